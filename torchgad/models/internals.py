"""Redundant internal coordinates of any set of atoms, each with a guess at its stiffness.

The guess follows Lindh et al. (Chem. Phys. Lett. 241, 423), and for solids Packwood et al.
(J. Chem. Phys. 144, 164109). It only preconditions a search: no answer depends on it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.state import Array
from torchgad.models.springs import CONTACT, SHORT, Bonds

# These five are fitted to GFN2-xTB Hessians of organic molecules. In eV/Å²: a single bond, and a
# contact at that length. In eV/rad²: an angle, a torsion, and a fold out of a plane.
_STRETCH, _REPULSION, _BEND, _TWIST, _FOLD = 24.0, 7.0, 3.2, 0.03, 0.22
# Å over which a contact fades.
_FADING = 0.44
# In eV/Å², for atoms that make no angles and for those that do: across each bond, and on each atom.
_ACROSS, _TETHER = np.array([0.3, 0.1]), np.array([0.1, 0.03])
# Bonds of a lower order than this make no angles, and nor do atoms with more neighbours than this,
# whose bonding is not directional.
_BONDED, _MOST_NEIGHBOURS = 0.1, 6
# An angle is straight below this cosine. It then bends in two ways, and turns no torsion.
_STRAIGHT = -0.96


def _lengths(arms: Array) -> Array:
    return np.linalg.norm(arms, axis=-1, keepdims=True).clip(1e-6)


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(-1, keepdims=True)


def _stretches(arms: Array) -> tuple[Array, Array]:
    return _lengths(arms).ravel(), arms / _lengths(arms)


def _angles(arms: Array) -> tuple[Array, Array]:
    """Between two arms that leave one atom."""
    units = arms / _lengths(arms)
    turns = units * (cosines := _dot(units, units[:, ::-1])) - units[:, ::-1]
    return np.arccos(cosines[:, 0, 0].clip(-1, 1)), turns / _lengths(turns) / _lengths(arms)


def _bends(ways: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Of straight angles, each towards one of these unit vectors (k, 1, 3)."""

    def bends(arms: Array) -> tuple[Array, Array]:
        parts = _dot(units := arms / _lengths(arms), ways)
        return parts.sum((1, 2)), (ways - parts * units) / _lengths(arms)

    return bends


def _torsions(arms: Array) -> tuple[Array, Array]:
    """About the middle one of three arms in a row."""
    first, axis, last = arms.swapaxes(0, 1)
    near, far, size = np.cross(first, axis), np.cross(axis, last), _lengths(axis)
    values = np.arctan2(size * _dot(first, far), _dot(near, far)).ravel()
    near, far = (size * normal / _lengths(normal) ** 2 for normal in (near, far))
    middle = -(near * _dot(first, axis) + far * _dot(last, axis)) / size**2
    return values, np.stack([near, middle, far], 1)


class _Kind(NamedTuple):
    of_arms: Callable[[Array], tuple[Array, Array]]  # the values, and their slopes in the arms
    bonds: Array  # (k, arms)
    signs: Array | float  # that turn some of those round
    stiffness: Array  # (k,)


def _rows(rows: list, size: int) -> Array:
    return np.array(rows, dtype=int).reshape(-1, size)


def _stars(bonds: Bonds) -> tuple[list[list[int]], Array]:
    """Of each atom: the bonds that make angles at it, and whether its bonding is directional."""
    made = (bonds.orders > _BONDED).nonzero()[0]
    stars = np.split(made, np.searchsorted(bonds.first[made], np.arange(1, len(bonds.radii))))
    directional = [len(star) <= _MOST_NEIGHBOURS for star in stars]
    return [s.tolist() * ok for s, ok in zip(stars, directional, strict=True)], np.array(
        directional
    )


def is_covalent(bonds: Bonds) -> bool:
    """Most of these atoms have no more bonds than carbon."""
    return bool(np.median(np.bincount(bonds.first, bonds.orders > _BONDED, len(bonds.radii))) <= 4)


def _stretching(bonds: Bonds) -> _Kind:
    """Large atoms are softer."""
    single = bonds.radii[bonds.first] + bonds.radii[bonds.second]
    gaps, smallness = (_lengths(bonds.arms).ravel() - single).clip(0), (SHORT / single).clip(max=1)
    contact = _REPULSION * (np.exp(-gaps / _FADING) - math.exp(-CONTACT / _FADING)) * smallness
    stiffness = _STRETCH * bonds.orders**1.25 * smallness**3 + contact
    once = (bonds.first < bonds.second).nonzero()[0]
    return _Kind(_stretches, once[:, None], 1.0, stiffness[once])


def _bending(bonds: Bonds, stars: list[list[int]]) -> Iterator[_Kind]:
    pairs = _rows([pair for star in stars for pair in itertools.combinations(star, 2)], 2)
    units = (bonds.arms / _lengths(bonds.arms))[pairs]
    stiffness = _BEND * bonds.orders.clip(max=1)[pairs].prod(1) ** 0.6
    straight = units.prod(1).sum(1) < _STRAIGHT
    yield _Kind(_angles, pairs[~straight], 1.0, stiffness[~straight])
    across = np.linalg.svd(np.diff(units[straight], axis=1))[2]
    for ways in (across[:, 1:2], across[:, 2:]):
        yield _Kind(_bends(ways), pairs[straight], 1.0, stiffness[straight])


def _twisting(bonds: Bonds, stars: list[list[int]]) -> _Kind:
    """About each bond; and of three bonds of one atom about each other, which keeps it planar."""
    first, second, orders = bonds.first.tolist(), bonds.second.tolist(), bonds.orders
    axes = (b for star in stars for b in star if first[b] < second[b])
    chains = [(a, b, c) for b in axes for a in stars[first[b]] for c in stars[second[b]]]
    chains = [(a, b, c) for a, b, c in chains if second[a] != second[c]]
    fans = [(*star[i:], *star[:i]) for star in stars if len(star) == 3 for i in range(3)]
    rows, units = _rows(chains + fans, 3), bonds.arms / _lengths(bonds.arms)
    about = orders[rows[: len(chains), 1]]  # a double bond hardly turns
    stiffness = np.r_[
        _TWIST * about.clip(1, 2.5) ** 4.5 * about.clip(max=1) ** 0.5, [_FOLD] * len(fans)
    ]
    cosines = (units[rows[:, 1:]] * units[rows[:, :-1]]).sum(2)
    stiffness *= orders.clip(max=1)[rows].prod(1) ** 0.5 * (1 - cosines**2).prod(1)
    kept = np.abs(cosines).max(1, initial=0.0) < -_STRAIGHT
    return _Kind(_torsions, rows[kept], np.array([[-1.0], [1], [1]]), stiffness[kept])


class Internals:
    """Stretches, angles and torsions around one structure. Moves are flat, in the units of x.

    Attributes:
        slopes, weights: Wilson's matrix, and the stiffness of each of its rows.
        plain: (n, n), the stiffness of Cartesian springs beside those, so that no mode is free.
    """

    def __init__(self, bonds: Bonds) -> None:
        self._bonds, (stars, directional), count = bonds, _stars(bonds), len(bonds.radii)
        self._kinds = [_stretching(bonds), *_bending(bonds, stars), _twisting(bonds, stars)]
        self.weights = np.concatenate([kind.stiffness for kind in self._kinds])
        self._values, self.slopes = self._measured(np.zeros(3 * count))
        ends = (bonds.first, bonds.second)
        across = _ACROSS[directional[np.array(ends)].prod(0)] * bonds.orders.clip(max=1)
        links = scipy.sparse.csr_array((across, ends), (count, count))
        plain = scipy.sparse.diags(links.sum(1) + _TETHER[1 * directional]) - links
        self.plain = scipy.sparse.csr_array(scipy.sparse.kron(plain, np.eye(3), "csr"))

    def _measured(self, move: Array) -> tuple[Array, scipy.sparse.csr_array]:
        _, first, second, arms, unit = self._bonds
        moves = move.reshape(-1, 3) / unit
        arms, parts = arms + moves[second] - moves[first], []
        for of_arms, bonds, signs, _ in self._kinds:
            values, slopes = of_arms(signs * arms[bonds])
            columns = 3 * np.hstack([second[bonds], first[bonds]])[..., None] + np.arange(3)
            entries, sizes = np.hstack([signs * slopes, -signs * slopes]), 6 * bonds.shape[1]
            parts.append((values, entries.ravel(), columns.ravel(), np.full(len(bonds), sizes)))
        values, entries, columns, counts = map(np.concatenate, zip(*parts, strict=True))
        layout = (entries, columns, np.r_[0, counts.cumsum()])
        return values, scipy.sparse.csr_array(layout, (len(values), len(move)))

    def at(self, move: Array) -> tuple[Array, scipy.sparse.csr_array]:
        """How each has changed, and their slopes there."""
        values, slopes = self._measured(move)
        changes, torsions = (
            values - self._values,
            slice(len(values) - len(self._kinds[-1].bonds), None),
        )
        changes[torsions] -= math.tau * np.round(changes[torsions] / math.tau)
        return self._bonds.unit * changes, slopes

    def stiffness(self) -> scipy.sparse.csr_array:
        """(n, n) in eV/Å², and positive definite."""
        return scipy.sparse.csr_array(
            self.slopes.T @ self.slopes.multiply(self.weights[:, None]) + self.plain
        )
