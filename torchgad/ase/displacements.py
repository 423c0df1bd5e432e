"""The displacements from a reactant to a product under a mapping of their atoms."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from torchgad.ase import cell
from torchgad.core.state import Array
from torchgad.landscapes.alignment import superposed
from torchgad.models.chart import norm

# In Å²: a smaller gain is a tie, which keeps the order that was given.
TIE = 1e-6
# Initial orientations are refined until they hold this many atoms together: all 85 up to 14 atoms.
_MAX_REFINED_ATOMS = 1200
# Of larger structures they are chosen after this many cheap fits to the nearest atoms.
_SCREENING_STEPS = 10


def assign_rows(costs: Array) -> Array:
    """Return the column of each row that minimises `costs` (n, n). Ties prefer the diagonal."""
    return linear_sum_assignment(costs - TIE * np.eye(len(costs)))[1]


class LaboratoryFrame:
    """For atoms in a periodic cell or with fixed atoms, which are compared at nearest images.

    Attributes:
        pair_vectors: (atoms, atoms, 3) in Å, from each reactant atom to each product atom.
    """

    def __init__(self, reactant: Atoms, product: Atoms, offset: Array | float = 0.0) -> None:
        end = product.positions - offset
        # One row at a time, since find_mic holds every candidate image of its input.
        rows = (
            find_mic(end - start, reactant.cell, reactant.pbc)[0] for start in reactant.positions
        )
        self.pair_vectors = np.array(list(rows))
        self._squared_distances = (self.pair_vectors**2).sum(2)

    def compute_displacements(self, order: Array) -> Array:
        """Return (atoms, 3) in Å, where reactant atom i is product atom `order[i]`."""
        return self.pair_vectors[np.arange(len(order)), order]

    def compute_squared_distances(self, order: Array) -> Array:
        """Return (atoms, atoms) in Å², between reactant atoms and product atoms."""
        return self._squared_distances

    def find_nearest_orders(self, penalties: Array) -> list[Array]:
        """Return the order of least displacement. `penalties` is 0, or infinite if forbidden."""
        return [assign_rows(self._squared_distances + penalties)]


class MolecularFrame:
    """For a free molecule, which is superposed first. The methods are `LaboratoryFrame`'s.

    Args:
        open_axes: (3,), the periodic axes across which molecules are made whole.
    """

    def __init__(self, reactant: Atoms, product: Atoms, open_axes: Array) -> None:
        self._start, self._end = (
            cell.whole(each, open_axes).reshape(-1, 3) for each in (reactant, product)
        )

    def compute_displacements(self, order: Array) -> Array:
        return superposed(self._end[order], self._start) - self._start

    def compute_squared_distances(self, order: Array) -> Array:
        """Superpose on the atoms that `order` assigns, which are those where it is not -1."""
        is_assigned = order >= 0
        start = self._start[is_assigned]
        positions = superposed(
            np.vstack([self._end[order[is_assigned]], self._end]),
            np.vstack([start, self._start]),
            np.r_[np.ones(len(start)), np.full(len(order), TIE)],
        )
        return cdist(self._start, positions[len(start) :], "sqeuclidean")

    def find_nearest_orders(self, penalties: Array) -> list[Array]:
        """Return local minima of the displacement, best first, by iterated assignment."""
        start, end = (each - each.mean(0) for each in (self._start, self._end))
        start_axes, end_axes = (np.linalg.eigh(each.T @ each)[1] for each in (start, end))
        end_axes = end_axes * np.linalg.det(start_axes @ end_axes)
        rotations = np.concatenate([Rotation.create_group(name).as_matrix() for name in "OI"])
        orientations, tree = end @ end_axes @ rotations @ start_axes.T, KDTree(start)
        if (count := _MAX_REFINED_ATOMS // len(end)) < len(orientations):
            for _ in range(_SCREENING_STEPS):
                targets = start[tree.query(orientations)[1]]
                orientations = np.array(list(map(superposed, orientations, targets)))
        misfits = (tree.query(orientations)[0] ** 2).sum(1)
        best = orientations[np.argsort(misfits, kind="stable")[:count]]
        minima: dict[bytes, tuple[float, Array]] = {}
        for positions in (superposed(end, start), end, *best):
            order, previous = (
                assign_rows(cdist(start, positions, "sqeuclidean") + penalties),
                np.inf,
            )
            while order.tobytes() not in minima:
                misfit = norm(self.compute_displacements(order)) ** 2
                minima[order.tobytes()] = (misfit, order)
                if misfit < previous - TIE:
                    order = assign_rows(self.compute_squared_distances(order) + penalties)
                previous = misfit
        return [order for _, order in sorted(minima.values(), key=lambda item: item[0])]
