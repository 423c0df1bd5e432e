"""The numbering of a product's atoms that changes the fewest bonds of its reactant."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from torchgad.ase import cell
from torchgad.ase.constraints import held_by
from torchgad.ase.displacements import TIE, LaboratoryFrame, MolecularFrame, assign_rows
from torchgad.ase.graph_matching import GraphPair, MappingSearch
from torchgad.ase.topology import (
    MAX_VALENCE,
    Stereochemistry,
    compute_bond_graph,
    count_bond_changes,
    find_branch_permutations,
    refine_colors,
)
from torchgad.core.state import Array
from torchgad.models.chart import norm
from torchgad.models.springs import BENDING_LENGTH

# In Å: an atom within this distance of a position, under half of any bond, occupies it.
_SITE_RADIUS = 0.35
# Atoms tried for a translation that most share. All miss it with a probability below 2⁻⁸.
_TRANSLATION_CANDIDATES = 8
# Search nodes for the fewest bond changes, and for other mappings with as few. These limit the
# time to seconds. Counts are used, not the clock, so that the result is reproducible.
_MAX_WORK, _MAX_TIE_WORK = 8000, 200
# Tied mappings are completed until they hold this many atoms together, and a quarter are refined.
_MAX_CANDIDATE_ATOMS = 1000
# A numbering is suspect if `match` leaves less than this fraction of its distance, or saves more
# bond changes than this, the most that it saves on any of 211 published mechanisms.
_SHORTER_FRACTION, _MAX_MECHANISM_EXCESS = 2 / 3, 4


def _kinds(atoms: Atoms) -> Array:
    """An isotope is not like the others."""
    return atoms.numbers * 10_000 + np.round(10 * atoms.get_masses())


def _locate_fixed_atoms(reactant: Atoms, product: Atoms, fixed: Array) -> tuple[Array, Array]:
    """Return the product's indices of the `fixed` atoms, and its translation (3,) as a whole.

    They keep their indices, unless like atoms of other indices occupy their positions.
    """
    vectors = LaboratoryFrame(reactant[fixed], product).pair_vectors
    is_alike = _kinds(reactant)[fixed, None] == _kinds(product)
    distances = np.where(is_alike, np.linalg.norm(vectors, axis=2), np.inf)
    rows, nearest = linear_sum_assignment(distances**2)
    offset = vectors[0, fixed[0]]
    residuals = find_mic(vectors[rows, fixed] - offset, reactant.cell, reactant.pbc)[1]
    is_translated = residuals.max() < _SITE_RADIUS
    is_occupied = distances[rows, nearest].max() < 2 * _SITE_RADIUS
    # A single atom fits any translation, which is therefore no evidence for its index.
    if is_alike[rows, fixed].all() and (not is_occupied or (is_translated and len(fixed) > 1)):
        return fixed, offset * is_translated
    return nearest, np.zeros(3)


def _estimate_translation(
    frame: LaboratoryFrame, reactant: Atoms, penalties: Array
) -> Array | None:
    """Return the displacement (3,) that most atoms share, if they have left their sites.

    The given numbering is tried first, and then the nearest like atoms.
    """
    (nearest,) = frame.find_nearest_orders(penalties)
    if np.median(np.linalg.norm(frame.compute_displacements(nearest), axis=1)) < _SITE_RADIUS:
        return None
    for order in (np.arange(len(nearest)), nearest):
        vectors = frame.compute_displacements(order)
        for candidate in vectors[:: -(-len(vectors) // _TRANSLATION_CANDIDATES)]:
            residuals = find_mic(vectors - candidate, reactant.cell, reactant.pbc)[1]
            if np.median(residuals) < _SITE_RADIUS:
                return candidate
    return None


class AtomMapper:
    """Finds the best `order`, in which atom i of `reactant` is atom `order[i]` of `product`.

    Orders are ranked by bonds changed, then tetrahedral centres inverted, then torsions reversed,
    then displacement. Both structures must have the same atoms and cell.
    """

    def __init__(self, reactant: Atoms, product: Atoms) -> None:
        reactant, product, held = reactant.copy(), product.copy(), held_by(reactant)
        product.cell, product.pbc, reactant.constraints = reactant.cell, reactant.pbc, []
        graphs = (compute_bond_graph(reactant), compute_bond_graph(product))
        self._graphs = GraphPair(*graphs, _kinds(reactant), _kinds(product))
        self._stereochemistry = Stereochemistry(reactant, product, graphs)
        self._identity = np.arange(len(reactant))
        self._penalties = np.where(_kinds(reactant)[:, None] == _kinds(product), 0.0, np.inf)
        self._anchors = np.full(len(reactant), -1)  # the partial order that is not searched
        self.frame: LaboratoryFrame | MolecularFrame
        open_axes = cell.open_axes(reactant)
        if not ((reactant.pbc & ~open_axes).any() or held.mask.any()):
            self.frame = MolecularFrame(reactant, product, open_axes)
            return
        offset, is_fixed = np.zeros(3), held.mask.reshape(-1, 3)
        if len(fixed := np.flatnonzero(is_fixed.all(1))):
            self._anchors[fixed], offset = _locate_fixed_atoms(reactant, product, fixed)
            self._penalties[fixed], self._penalties[:, self._anchors[fixed]] = np.inf, np.inf
            self._penalties[fixed, self._anchors[fixed]] = 0.0
        self.frame = LaboratoryFrame(reactant, product, offset)
        if not held.mask.any():
            translation = _estimate_translation(self.frame, reactant, self._penalties)
            if translation is not None:
                self.frame = LaboratoryFrame(reactant, product, translation)
        self._forbid_constrained_moves(self.frame, is_fixed & ~is_fixed.all(1, keepdims=True))
        self._anchor_spectators(self.frame)

    def _forbid_constrained_moves(self, frame: LaboratoryFrame, is_fixed: Array) -> None:
        """Forbid pairs that move a coordinate of `is_fixed` (atoms, 3), if any order avoids it."""
        is_moved = (np.abs(frame.pair_vectors) * is_fixed[:, None]).max(2) > _SITE_RADIUS
        rows, columns = linear_sum_assignment(self._penalties + is_moved)
        if not is_moved[rows, columns].any():
            self._penalties[is_moved] = np.inf

    def _anchor_spectators(self, frame: LaboratoryFrame) -> None:
        """Anchor the atoms that keep their sites and all their bonds.

        Otherwise a vacancy's hop would map to a translation of the crystal, which changes no bond.
        """
        (order,) = frame.find_nearest_orders(self._penalties)
        is_changed = self._graphs.first != self._graphs.second[np.ix_(order, order)]
        is_at_site = np.linalg.norm(frame.compute_displacements(order), axis=1) < _SITE_RADIUS
        self._anchors = np.where(is_at_site & ~is_changed.any(1), order, self._anchors)

    def count_covalent_changes(self, order: Array) -> int:
        """Return the bonds that `order` changes between atoms of at most `MAX_VALENCE` bonds."""
        first, second = self._graphs[:2]
        indices = np.flatnonzero(first.sum(1) <= MAX_VALENCE)
        return count_bond_changes(first[np.ix_(indices, indices)], second, order[indices])

    def _compute_rank(self, order: Array) -> tuple[float, ...]:
        """Return the sort key of `order`."""
        if np.isinf(self._penalties[self._identity, order]).any():
            return (np.inf,)
        misfit = norm(self.frame.compute_displacements(order)) ** 2
        misfit += TIE * np.count_nonzero(order != self._identity)
        bond_changes = count_bond_changes(self._graphs.first, self._graphs.second, order)
        return bond_changes, *self._stereochemistry.count_changes(order), misfit

    def _compute_dissimilarities(self) -> Array:
        """Return (atoms, atoms): the rounds of colour refinement in which two atoms differ."""
        graph, size = linalg.block_diag(*self._graphs[:2]), len(self._identity)
        rounds = refine_colors(graph, np.concatenate(self._graphs[2:]))
        return sum(
            (colors[:size, None] != colors[size:] for colors in rounds), np.zeros((size, size))
        )

    def _search_graphs(self, nearest_orders: list[Array]) -> list[Array]:
        """Return orders with few bond changes. The skeleton is mapped before terminal atoms."""
        graphs, max_count = self._graphs, max(_MAX_CANDIDATE_ATOMS // len(self._identity), 2)
        branching = np.concatenate([graphs[2 + i][graphs[i].sum(1) > 1] for i in (0, 1)])
        kinds = np.unique(graphs.first_kinds)
        is_hydrogen = kinds // 10_000 == 1
        terminal_kinds = kinds[is_hydrogen | ~np.isin(kinds, branching)]
        distances = self.frame.compute_squared_distances(nearest_orders[0])
        distances = distances / (1 + distances.max()) + self._penalties
        by_distance = MappingSearch(graphs, distances, terminal_kinds)
        by_color = MappingSearch(
            graphs, self._compute_dissimilarities() + distances, terminal_kinds
        )
        is_terminal = np.isin(graphs.first_kinds, terminal_kinds)
        skeletons = [
            *by_distance.find_mappings(self._anchors, _MAX_TIE_WORK, 0)[:max_count],
            *by_color.find_mappings(self._anchors, _MAX_WORK, _MAX_TIE_WORK)[:max_count],
            *(np.where(is_terminal, self._anchors, order) for order in nearest_orders[:2]),
        ]
        orders = []
        for skeleton in {each.tobytes(): each for each in skeletons}.values():
            penalties = (
                self.frame.compute_squared_distances(
                    skeleton if (skeleton >= 0).any() else nearest_orders[0]
                )
                + self._penalties
            )
            search = MappingSearch(graphs, penalties, np.zeros(0))
            orders += search.find_mappings(skeleton, _MAX_TIE_WORK, 0)[:1]
        return orders

    def _reassign_atoms(self, order: Array) -> Array:
        """Return the best order for each atom on its own, if its neighbours keep their partners."""
        distances = self.frame.compute_squared_distances(order)
        preserved = self._graphs.first.astype(np.float32) @ self._graphs.second[order]
        return assign_rows(distances + self._penalties - (1 + distances.sum()) * preserved)

    def _refine_order(
        self, order: Array, permutations: list[list[list[Array]]]
    ) -> tuple[tuple[float, ...], Array]:
        """Return the rank and the order after a local search.

        Args:
            permutations: `find_branch_permutations` of the reactant and of the product.
        """
        best, previous_rank = (self._compute_rank(order), order), None

        def select_best(orders: list[Array]) -> tuple[tuple[float, ...], Array]:
            ranked = [(self._compute_rank(each), each) for each in orders]
            return min(best, *ranked, key=lambda item: item[0])

        while best[0] != previous_rank:
            previous_rank = best[0]
            best = select_best([self._reassign_atoms(best[1])])
            for group in permutations[0]:
                best = select_best([best[1][permutation] for permutation in group])
            for group in permutations[1] if best[0][0] else ():  # else they are the reactant's
                best = select_best([permutation[best[1]] for permutation in group])
        return best

    def find_order(self) -> Array:
        """Return the best order found. It ranks no worse than the identity, if that is allowed."""
        nearest_orders = self.frame.find_nearest_orders(self._penalties)
        count = max(_MAX_CANDIDATE_ATOMS // (4 * len(self._identity)), 1)
        orders = [self._identity, *nearest_orders[:count], *self._search_graphs(nearest_orders)]
        ranks = {order.tobytes(): (self._compute_rank(order), order) for order in orders}
        fewest_changes = min(rank[0] for rank, _ in ranks.values())
        tied = [item for item in ranks.values() if item[0][0] == fewest_changes]
        # Refinement repairs the stereochemistry, so the nearest are tried as well as the best.
        selected = sorted(tied, key=lambda item: item[0][-1])[:count]
        selected.append(min(tied, key=lambda item: item[0]))
        permutations = [
            find_branch_permutations(self._graphs[i], self._graphs[2 + i]) for i in (0, 1)
        ]
        unique = {order.tobytes(): order for _, order in selected}
        refined = [self._refine_order(order, permutations) for order in unique.values()]
        return min(refined, key=lambda item: item[0])[1]


def describe_misnumbering(reactant: Atoms, product: Atoms, distance: float) -> str:
    """Return advice to use `match` if the product seems misnumbered, and otherwise "".

    Args:
        distance: in Å between the two, as they are numbered.
    """
    mapper = AtomMapper(reactant, product)
    order = mapper.find_order()
    matched_distance = norm(mapper.frame.compute_displacements(order))
    # An exchange of metal atoms changes many contacts, which is no sign of misnumbering.
    changes, matched_changes = map(mapper.count_covalent_changes, (np.arange(len(order)), order))
    # Renumbering would remove the reaction if it makes the ends equal, as for the rotation of a
    # methyl group, or if one bond shifts between copies of a molecule, as in Cope's rearrangement.
    if matched_distance <= BENDING_LENGTH or (changes, matched_changes) == (2, 0):
        return ""
    is_conformer = matched_changes == 0 < changes
    is_shorter = matched_distance < _SHORTER_FRACTION * distance
    if not (is_conformer or is_shorter or changes - matched_changes > _MAX_MECHANISM_EXCESS):
        return ""
    return (
        f"Renumbering like atoms would take the covalent bond changes from {changes} to "
        f"{matched_changes}, and the distance from {distance:.1f} Å to {matched_distance:.1f} Å. "
        "If their order is not intended, pass torchgad.ase.match(start, end) as the end."
    )


def match(reactant: Atoms, product: Atoms) -> Atoms:
    """A copy of the product, with its like atoms renumbered so that the fewest bonds change.

    Among such numberings it inverts the fewest centres and moves the atoms least. A free molecule
    is compared after superposition, and atoms in a cell at their nearest images. Fixed atoms keep
    their indices, and no atom is moved. The copy has the reactant's constraints.
    """
    for name, atoms in (("reactant", reactant), ("product", product)):
        if not isinstance(atoms, Atoms):
            raise TypeError(f"{name} must be an ase.Atoms, but was {type(atoms).__name__}")
        if not np.isfinite(atoms.positions).all():
            raise ValueError(f"{name} must have finite positions, but has NaN or infinity")
    if sorted(_kinds(reactant)) != sorted(_kinds(product)):
        formulas = " and ".join(atoms.get_chemical_formula() for atoms in (reactant, product))
        raise ValueError(
            f"reactant and product must hold the same elements and masses, but hold {formulas}"
        )
    if reactant.pbc.any() and not np.allclose(reactant.cell, product.cell, atol=1e-4):
        raise ValueError(f"product must have the reactant's cell, but has {product.cell}")
    plain = product.copy()
    plain.constraints = []
    renumbered = plain[AtomMapper(reactant, plain).find_order()]
    renumbered.constraints = reactant.copy().constraints
    return renumbered
