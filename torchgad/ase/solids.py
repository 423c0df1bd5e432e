"""The states of a solid, and the likely ways out of one."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.data import covalent_radii
from torch import Tensor

from torchgad.ase.cell import neighbours
from torchgad.core.state import Array
from torchgad.models.chart import host
from torchgad.models.frozen import FrozenModes
from torchgad.models.interfaces import Lattice

# Hops are tried in so many directions, for the atoms that are least bound.
_DIRECTIONS, _MOST_ATOMS = 600, 48
# Morse's exponent, soft enough to allow for neighbours that give way.
_SOFTNESS = 3.0
# Two hops of one atom are one above this cosine.
_PARALLEL = 0.8
# In the energy of a bond: two hops are taken for copies within this, and each copy counts as this
# much higher than the last.
_ALIKE, _REPEAT = 0.05, 0.7
# Every so many departures move the neighbours of an atom too, at random.
_COLLECTIVE = 4


def _sphere(count: int) -> Array:
    """Fibonacci's even points."""
    numbers = np.arange(count)
    heights, turns = 1 - (2 * numbers + 1) / count, numbers * math.pi * (3 - 5**0.5)
    return np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(turns), np.sin(turns)], heights]


def _morse(stretches: Array) -> Array:
    near = np.exp(-_SOFTNESS * (stretches - 1))
    return (near * (near - 2)).sum(-1)


class Hop(NamedTuple):
    height: float
    atom: int
    way: Array
    beside: Array  # its neighbours


def _hops(atom: int, others: Array, arms: Array, bonds: Array) -> Iterator[Hop]:
    """The easiest ways for one atom to go half of a bond, among neighbours that stay."""
    ways, sizes = _sphere(_DIRECTIONS), np.linalg.norm(arms, axis=1) / bonds
    path = np.array([0.25, 0.5])[:, None, None, None] * ways[:, None] * np.median(bonds)
    heights = _morse(np.linalg.norm(path - arms, axis=-1) / bonds).max(0) - _morse(sizes)
    kept = ways[:0]
    for i in np.argsort(heights)[: _DIRECTIONS // 8]:
        if (kept @ ways[i] < _PARALLEL).all():
            kept = np.vstack([kept, ways[i]])
            yield Hop(heights[i], atom, ways[i], others[sizes < 1.2 * sizes.min()])


class Solid(Lattice):
    def __init__(self, atoms: Atoms, held: FrozenModes) -> None:
        self._atoms, self._held = atoms.copy(), held
        self._fixed = held.mask.reshape(-1, 3).min(axis=1)
        self._ranked = functools.lru_cache(maxsize=4)(self._rank)

    def shape(self, x: Tensor) -> Tensor:
        """For each two kinds of atom, their sorted distances, as chords along a periodic axis."""
        atoms, cell, places = self._atoms, self._atoms.cell.complete(), host(x).reshape(-1, 3)
        first, second = np.triu_indices(len(atoms), 1)
        shares = cell.scaled_positions(arms := places[second] - places[first]) * atoms.pbc
        chords = cell.lengths() * np.sin(math.pi * shares) / math.pi
        distances = np.sqrt(((arms - shares @ cell.array) ** 2 + chords**2).sum(1))
        kinds = np.sort((atoms.numbers + self._fixed / 2)[np.c_[first, second]]).T
        return torch.from_numpy(distances[np.lexsort([distances, *kinds])])

    def _rank(self, x: bytes) -> list[Hop]:
        """By their barriers in a pair potential, of the atoms least bound for their kind."""
        atoms, radii = self._atoms.copy(), covalent_radii[self._atoms.numbers]
        atoms.positions = np.frombuffer(x).reshape(-1, 3)
        first, second, _, arms = neighbours(atoms, 3 * radii)
        sizes = np.linalg.norm(arms, axis=1) / (radii[first] + radii[second])
        stars = [np.flatnonzero((first == i) & (second != i)) for i in range(len(atoms))]
        scale = np.median([sizes[star].min(initial=3.0) for star in stars])
        levels = np.array([_morse(sizes[star] / scale) for star in stars])
        kinds = [atoms.numbers == number for number in atoms.numbers]
        usual = [np.median(levels[kind]) if kind.sum() > 2 else -math.inf for kind in kinds]
        loosest = [i for i in np.argsort(usual - levels, kind="stable") if not self._fixed[i]]
        bonds, hops = scale * (radii[first] + radii[second]), list[Hop]()
        for i in [i for i in loosest if len(stars[i])][:_MOST_ATOMS]:
            hops += _hops(int(i), *(part[stars[i]] for part in (second, arms, bonds)))
        hops.sort(key=lambda hop: hop.height)
        traits = np.array([(hop.height, levels[hop.atom]) for hop in hops]).reshape(-1, 2)
        copies = np.tril(np.abs(traits[:, None] - traits).max(2) < _ALIKE, -1).sum(1)
        return [hops[i] for i in np.argsort(traits[:, 0] + _REPEAT * copies, kind="stable")]

    def departure(self, x: Array, turn: int, seed: int) -> Array:
        hops, (rounds, place) = self._ranked(x.tobytes()), divmod(turn, _COLLECTIVE)
        moves = np.random.default_rng(seed).standard_normal((len(self._atoms), 3))
        if hops:
            collective = place == _COLLECTIVE - 1
            hop = hops[(rounds if collective else turn - rounds) % len(hops)]
            shares = np.zeros((len(moves), 1))
            shares[hop.beside], shares[hop.atom] = collective / 2, collective or 0.02
            moves = moves * shares + np.outer(np.arange(len(moves)) == hop.atom, hop.way)
        return self._held.allowed(moves.ravel())
