"""Which atoms are bonded, and how firmly, from their positions and sizes alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.state import Array

# A typical bond, in Å.
SHORT = 1.3
# The order of a bond falls as this power of its length, much as in Badger's rule. It is cut off at
# this many times the sum of the covalent radii, and at the order of a triple bond.
_POWER, _CUTOFF, _MOST_ORDER = 6, 1.7, 4.0
# Atoms are in contact up to this many Å beyond that sum.
CONTACT = 2.0
# Å over which the force of a bond bends.
BENDING_LENGTH = 0.4
# Of atoms with no names: the neighbours among which bonds are sought, and the weight that draws
# each radius to half a typical bond.
_CANDIDATES, _RIDGE = 8, 0.3

# Of atoms: the first, the second, what a cell adds to the arm between them, and their bond length.
Pairs = tuple[Array, Array, Array, Array]


class Bonds(NamedTuple):
    """Both directions of every pair that is in contact, sorted by `first`."""

    radii: Array  # (atoms,)
    first: Array
    second: Array
    arms: Array  # (k, 3), from the first atoms to the second
    unit: float = 1.0  # of x, for the ångström in which those are

    @property
    def orders(self) -> Array:
        lengths = np.linalg.norm(self.arms, axis=1).clip(1e-6)
        single = self.radii[self.first] + self.radii[self.second]
        return ((single / lengths) ** _POWER - _CUTOFF**-_POWER).clip(0, _MOST_ORDER)


def unnamed_radii(positions: Array) -> tuple[Array, float]:
    """Of free atoms of unknown elements, and the unit of length that makes them ångströms.

    The shortest tree through the atoms is taken for their bonds.
    """
    tree, count = scipy.spatial.KDTree(positions), len(positions)
    gaps, others = tree.query(positions, range(2, min(_CANDIDATES + 1, count) + 1))
    rows = np.arange(count).repeat(gaps.shape[1])
    graph = scipy.sparse.csr_array((gaps.ravel() + 1e-150, (rows, others.ravel())), (count, count))
    bonds = scipy.sparse.csgraph.minimum_spanning_tree(graph).tocoo()
    unit, each = float(np.median(bonds.data)) / SHORT, np.tile(np.arange(bonds.nnz), 2)
    ends = scipy.sparse.csr_array(
        (each * 0.0 + 1, (each, np.r_[bonds.row, bonds.col])), (bonds.nnz, count)
    )
    excess = scipy.sparse.linalg.lsqr(ends, bonds.data / unit - SHORT, damp=_RIDGE)[0]
    return (SHORT / 2 + excess).clip(SHORT / 5, SHORT), unit


def free_bonds(positions: Array, radii: Array, unit: float = 1.0) -> Bonds:
    """Of atoms that lie in no cell."""
    reach = (2 * radii.max() + CONTACT) * unit
    pairs = scipy.spatial.KDTree(positions).query_pairs(reach, output_type="ndarray")
    first, second = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).T
    arms = (positions[second] - positions[first]) / unit
    near = np.linalg.norm(arms, axis=1) < radii[first] + radii[second] + CONTACT
    return Bonds(radii, first[near], second[near], arms[near], unit)


def unnamed_pairs(frames: Array, cutoff: float) -> Pairs:
    """Those within `cutoff` bonds in any of the frames (k, atoms, dim), for unknown elements.

    A bond is the typical distance to the nearest neighbour in the first frame.
    """
    trees = [scipy.spatial.KDTree(frame) for frame in frames]
    bond = float(np.median(trees[0].query(frames[0], [2])[0]))
    near = [tree.query_pairs(cutoff * bond, output_type="ndarray") for tree in trees]
    first, second = np.unique(np.concatenate(near), axis=0).T
    return first, second, np.zeros((len(first), frames.shape[2])), np.full(len(first), bond)
