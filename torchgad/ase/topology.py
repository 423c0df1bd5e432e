"""The bond graph of a structure, its local symmetries and its stereochemistry."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import find_mic

from torchgad.ase import cell
from torchgad.core.state import Array

# Two atoms are bonded within this multiple of the sum of their covalent radii.
_BOND_LENGTH_RATIO = 1.25
# An atom with more bonds than this, as in a metal, has no stereochemistry that is compared.
MAX_VALENCE = 4
# A centre or a torsion has no sign if its triple product or dot product of unit vectors is smaller
# than this. That of a tetrahedral angle is about 0.8.
_MIN_SIGNED_PRODUCT = 0.1


def compute_bond_graph(atoms: Atoms) -> Array:
    """Return the boolean adjacency matrix (atoms, atoms), with bonds to any periodic image."""
    first, second, *_ = cell.neighbours(atoms, _BOND_LENGTH_RATIO * covalent_radii[atoms.numbers])
    graph = np.zeros((len(atoms), len(atoms)), dtype=bool)
    graph[first, second] = True
    return graph


def count_bond_changes(first: Array, second: Array, order: Array) -> int:
    """Return the bonds broken and formed if atom i of graph `first` is `order[i]` of `second`."""
    return int(np.triu(first != second[np.ix_(order, order)], 1).sum())


def refine_colors(graph: Array, kinds: Array) -> Iterator[Array]:
    """Yield Weisfeiler-Lehman colours (atoms,), from `kinds` until they are stable.

    Atoms of equal colour in round k have equal surroundings within k bonds.
    """
    neighbors = [row.nonzero()[0].tolist() for row in graph]
    colors, color_count = np.unique(kinds, return_inverse=True)[1].tolist(), 0
    while len(set(colors)) > color_count:
        yield np.array(colors)
        color_count, table = len(set(colors)), dict[tuple[int, ...], int]()
        keys = [(colors[i], *sorted(colors[j] for j in row)) for i, row in enumerate(neighbors)]
        colors = [table.setdefault(key, len(table)) for key in keys]


def _swap_branches(
    graph: Array, colors: Array, centre: int, first: int, second: int
) -> Array | None:
    """Return an automorphism that fixes `centre` and exchanges two neighbours, if one is found."""
    images, pairs = {centre: centre, first: second, second: first}, [(first, second)]
    for source, target in pairs:  # a breadth-first search of both branches
        for atom in (graph[source] & ~graph[target]).nonzero()[0].tolist():
            candidates = (graph[target] & ~graph[source] & (colors == colors[atom])).nonzero()[0]
            image = next((index for index in candidates.tolist() if index not in images), None)
            if atom not in images and image is not None:
                images[atom], images[image] = image, atom
                pairs.append((atom, image))
    permutation, moved = np.arange(len(graph)), list(images)
    permutation[moved] = list(images.values())
    is_automorphism = np.array_equal(graph[permutation[moved]][:, permutation], graph[moved])
    return permutation if is_automorphism else None


def find_branch_permutations(graph: Array, kinds: Array) -> list[list[Array]]:
    """Return for each atom with equivalent branches the automorphisms that permute those.

    Examples are the hydrogens of a methyl group, and the two sides of a phenyl ring.
    """
    *_, colors = refine_colors(graph, kinds)
    groups = []
    for centre in (graph.sum(1) <= MAX_VALENCE).nonzero()[0].tolist():
        pairs = itertools.combinations(graph[centre].nonzero()[0].tolist(), 2)
        equivalent = ((a, b) for a, b in pairs if colors[a] == colors[b])
        candidates = (_swap_branches(graph, colors, centre, a, b) for a, b in equivalent)
        swaps = [swap for swap in candidates if swap is not None]
        # Two swaps compose to the rotations of three branches.
        products = [a[b] for a, b in itertools.permutations(swaps, 2)]
        if swaps:
            groups.append(list({each.tobytes(): each for each in swaps + products}.values()))
    return groups


class Stereochemistry:
    """The tetrahedral centres and the torsions of `reactant`, for comparison with `product`.

    Args:
        graphs: the bond graphs of the two.
    """

    def __init__(self, reactant: Atoms, product: Atoms, graphs: tuple[Array, Array]) -> None:
        self._product_vectors = self._tabulate_bond_vectors(product, graphs[1])
        graph, valences = graphs[0], graphs[0].sum(1)
        neighbors = [row.nonzero()[0].tolist() for row in graph]
        centres = [[(i, j) for j in row] for i, row in enumerate(neighbors) if len(row) == 4]
        is_axis = np.triu(graph, 1) & (np.maximum.outer(valences, valences) <= MAX_VALENCE)
        torsions = [
            [(j, i), (j, k), (k, m)]
            for j, k in np.argwhere(is_axis).tolist()
            for i, m in itertools.product(neighbors[j], neighbors[k])
            if len({i, j, k, m}) == 4
        ]
        self._centres = np.array(centres, dtype=int).reshape(-1, 4, 2)
        self._torsions = np.array(torsions, dtype=int).reshape(-1, 3, 2)
        self._volumes, self._phases = self._compute_stereo_descriptors(
            self._tabulate_bond_vectors(reactant, graph), np.arange(len(graph))
        )

    @staticmethod
    def _tabulate_bond_vectors(atoms: Atoms, graph: Array) -> Array:
        """Return the unit vectors (atoms, atoms, 3) of the bonds, and zeros for other pairs."""
        table, (first, second) = np.zeros((*graph.shape, 3), np.float32), graph.nonzero()
        if len(first):
            differences = atoms.positions[second] - atoms.positions[first]
            vectors, lengths = find_mic(differences, atoms.cell, atoms.pbc)
            table[first, second] = vectors / lengths[:, None].clip(1e-9)
        return table

    def _compute_stereo_descriptors(self, table: Array, order: Array) -> tuple[Array, Array]:
        """Return each centre's signed volume, and each torsion as a complex phase."""
        bonds = table[order[self._centres[..., 0]], order[self._centres[..., 1]]]
        volumes = np.linalg.det(bonds[:, 1:] - bonds[:, :1]) / 4 * bonds.any(2).all(1)
        bonds = table[order[self._torsions[..., 0]], order[self._torsions[..., 1]]]
        cosines = bonds @ bonds.swapaxes(1, 2)
        real = cosines[:, 0, 2] - cosines[:, 0, 1] * cosines[:, 1, 2]
        return volumes, (real + 1j * np.linalg.det(bonds)) * bonds.any(2).all(1)

    def count_changes(self, order: Array) -> tuple[int, int]:
        """Return the centres that `order` inverts, and the torsions that it turns beyond 90°.

        Only those whose bonds are all preserved are counted.
        """
        volumes, phases = self._compute_stereo_descriptors(self._product_vectors, order)
        inversions = volumes * self._volumes < -_MIN_SIGNED_PRODUCT
        rotations = (phases * self._phases.conj()).real < -_MIN_SIGNED_PRODUCT
        return int(inversions.sum()), int(rotations.sum())
