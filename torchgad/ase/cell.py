"""Which image of each atom is meant, in a periodic cell."""

from __future__ import annotations

import itertools

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from torchgad.core.state import Array

# Atoms that are this many Å from all their images do not feel the cell. It is about the cutoff of
# learned potentials, and the least vacuum that plane waves are given.
_VACUUM = 5.0
# Another image of an atom is meant if it is nearer by this factor. A hop may be half of a cell.
_NEARER = 0.7
# The atoms whose own move is tried as the shift of the whole.
_CANDIDATES = 16


def neighbours(atoms: Atoms, radii: Array) -> tuple[Array, Array, Array, Array]:
    """What ASE's `neighbor_list` gives for "ijSD", by a tree, which is many times faster."""
    cell, reach = atoms.cell.complete(), 2 * radii.max()
    walls = np.floor(cell.scaled_positions(atoms.positions)).astype(int) * atoms.pbc
    counts = np.ceil(reach * cell.reciprocal().lengths()).astype(int) * atoms.pbc
    shifts = np.array(list(itertools.product(*(range(-k, k + 1) for k in counts))))
    inside = atoms.positions - walls @ cell.array
    images = (inside + (shifts @ cell.array)[:, None]).reshape(-1, 3)
    trees = KDTree(inside), KDTree(images, balanced_tree=False)
    found = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    first, (image, second) = found["i"], np.divmod(found["j"], len(atoms))
    near = (found["v"] < radii[first] + radii[second]) & ((first != second) | shifts[image].any(1))
    rows = near.nonzero()[0][np.lexsort([found["j"][near], first[near]])]
    first, second, arms = first[rows], second[rows], images[found["j"][rows]] - inside[first[rows]]
    return first, second, shifts[image[rows]] + walls[first] - walls[second], arms


def _joined(atoms: Atoms) -> tuple[Array, Array]:
    """The cells (atoms, 3) to move each atom by, so that it lies beside its neighbours.

    Also, for each axis of the cell, whether the atoms reach their own images along it. Of several
    pieces that cannot be known, since they may meet.
    """
    first, second, shifts, _ = neighbours(atoms, np.full(len(atoms), _VACUUM / 2))
    cells, size = np.zeros((len(atoms), 3), dtype=int), (len(atoms),) * 2
    _, once = np.unique(first * len(atoms) + second, return_index=True)
    links = sparse.csr_array((once + 1, (first[once], second[once])), size)
    pieces, labels = csgraph.connected_components(links)
    for root in np.unique(labels, return_index=True)[1]:
        order, parents = csgraph.breadth_first_order(links, root)
        for atom in order[1:]:
            cells[atom] = cells[parents[atom]] + shifts[links[parents[atom], atom] - 1]
    loops = cells[first] + shifts - cells[second]
    return cells, loops.any(0) if pieces == 1 else atoms.pbc


def open_axes(atoms: Atoms) -> Array:
    """(3,): the periodic axes that vacuum makes as good as open, so that the atoms may turn."""
    if not atoms.pbc.any():
        return atoms.pbc.copy()
    felt = _joined(atoms)[1]
    return atoms.pbc & ~felt & (felt.sum() < 2)


def whole(atoms: Atoms, axes: Array) -> Array:
    """The flat positions, with no molecule split by the walls across these axes (3,)."""
    if not axes.any():
        return atoms.positions.flatten()
    return (atoms.positions + _joined(atoms)[0] * axes @ atoms.cell.array).ravel()


def unwrapping(atoms: Atoms, moves: Array) -> Array:
    """The flat lattice vectors that make the moves (atoms, 3) shortest, where that is clear."""
    least, lengths = find_mic(moves, atoms.cell, atoms.pbc)
    return ((least - moves) * (lengths < _NEARER * np.linalg.norm(moves, axis=1))[:, None]).ravel()


def beside(atoms: Atoms, x: Array, reference: Array, fixed: Array) -> Array:
    """Each atom of x at the image that moves least from `reference`, but for a shift of them all.

    Where two are as near, it stays. That shift is the move of an atom that is `fixed` (atoms,), or
    else the one from which the other moves differ least.
    """
    moves = (x - reference).reshape(-1, 3)

    def shortest(vectors: Array) -> tuple[Array, Array]:
        return find_mic(vectors, atoms.cell, atoms.pbc)

    tried = moves[fixed][:1] if fixed.any() else moves[:: -(-len(moves) // _CANDIDATES)]
    rest = moves - min(shortest(tried)[0], key=lambda shift: shortest(moves - shift)[1].sum())
    return x + unwrapping(atoms, rest)
