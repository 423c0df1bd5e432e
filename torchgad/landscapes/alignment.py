"""Among the copies of a point that its zero modes and periods make, the one beside another."""

from __future__ import annotations

import itertools

import numpy as np

from torchgad.core.state import Array
from torchgad.models.chart import Chart, norm
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Atomistic
from torchgad.models.rigid import RigidBodyModes

# Steps along zero modes of an unknown kind, and the share of the gap that they may leave.
_STEPS, _CLOSE = 60, 1e-5
# The iterations of each step, and their relative accuracy.
_ITERATIONS, _ACCURACY = 30, 1e-14
# A share of the gap by which a point is first moved along them, if nothing draws it either way.
_KICK = 0.1
# Of atoms in the fit of a group of twins, by the bonds between them and its centre. The nearest
# count most, as the wrong order would turn that centre inside out.
_WEIGHTS = np.array([1.0, 1.0, 0.05, 0.002])


def superposed(atoms: Array, reference: Array, weights: Array | None = None) -> Array:
    """By Kabsch's rotation, which never reflects. Both are (atoms, dim)."""
    weights = np.ones(len(atoms)) if weights is None else weights
    arms, centre = atoms - np.average(atoms, 0, weights), np.average(reference, 0, weights)
    left, _, right = np.linalg.svd(arms.T * weights @ (reference - centre))
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return arms @ left @ right + centre


class Alignment:
    """Points are in the coordinates of `chart`.

    With `swaps`, copies also arise by swapping twins, such as the hydrogens of a methyl group.
    """

    def __init__(self, dynamics: Dynamics, swaps: bool = False) -> None:
        self.chart, self._model, self.swaps = Chart(dynamics), dynamics.model, swaps
        self._modes, self._dtype = dynamics.model.zero_modes, dynamics.dtype

    def order(self, x: Array, reference: Array) -> Array:
        """Of the entries of x, with its twins swapped so that it best fits `reference`."""
        if not (self.swaps and isinstance(self._model, Atomistic)):
            return np.arange(len(x))
        atoms, target, order = x.reshape(-1, 3), reference.reshape(-1, 3), np.arange(len(x) // 3)
        for twins, bonds_away in 2 * self._model._twins(x):
            weights, misfits = _WEIGHTS[np.minimum(bonds_away, len(_WEIGHTS) - 1)], {}
            for swapped in itertools.permutations(order[twins]):
                order[twins] = swapped
                gaps = superposed(atoms[order], target, weights) - target
                misfits[swapped] = weights @ (gaps**2).sum(1)
            order[twins] = min(misfits, key=misfits.__getitem__)
        return (3 * order[:, None] + np.arange(3)).ravel()

    def _along_modes(self, x: Array, vector: Array) -> Array:
        modes = self.chart.restrictions(x, False)[1]
        return modes @ vector @ modes

    def _speed(self, x: Array) -> float:
        """The size of the zero modes as the model gives them."""
        modes = getattr(self._modes, "others", self._modes)
        point = self.chart.tensor(x)[None].to(self._dtype)
        return 0.0 if modes is None else float(modes(point).norm())

    def _slide(self, x: Array, wanted: Array) -> Array:
        """By an implicit midpoint step, which is exact for translations and rotations."""
        step = wanted
        for _ in range(_ITERATIONS):
            step, last = self._along_modes(x + step / 2, wanted), step
            if norm(step - last) <= _ACCURACY * norm(wanted):
                return x + step
        return self._slide(x, wanted / 2) if norm(wanted) > _ACCURACY * norm(x) else x

    def _slid(self, x: Array, reference: Array) -> Array:
        share, least = 1.0, _CLOSE * norm(reference - x)
        if norm(self._along_modes(x, reference - x)) <= least:  # it may as well be the farthest
            x = self._slide(
                x, _KICK * norm(reference - x) * self.chart.restrictions(x, False)[1].sum(0)
            )
        for _ in range(_STEPS):
            if norm(wanted := self._along_modes(x, reference - x)) <= least:
                break
            new = self._slide(x, share * wanted)
            gain = share * norm(wanted) ** 2 / 2
            if norm(reference - new) ** 2 < norm(reference - x) ** 2 - gain:
                x = new
            else:
                share /= 2
        return x

    def nearest(self, x: Array, reference: Array) -> Array:
        """The copy of x that lies nearest to `reference`. It may lie beyond a periodic cut."""
        x, root = reference + self.chart.wrap(x - reference), self.chart.root
        if isinstance(self._modes, RigidBodyModes):
            pair = (np.reshape(point / root, (-1, self._modes.dim)) for point in (x, reference))
            return superposed(*pair).ravel() * root
        return x if self._modes is None else self._slid(x, reference)

    def distance(self, x: Array, other: Array, axes: Array | float = 1.0) -> float:
        """In units of `axes`. It is zero between copies, and exact for points that nearly are."""
        if isinstance(self._modes, RigidBodyModes):
            return norm((self.nearest(other[self.order(other, x)], x) - x) / axes)
        # The chord between two copies is a zero mode of their midpoint, for rotations too.
        chord = self.chart.wrap(other - x)
        if self._modes is not None and self._speed(x + chord / 2) < _KICK * self._speed(x):
            chord = self.nearest(other, x) - x  # half a turn apart, with the axis between
        return norm((chord - self._along_modes(x + chord / 2, chord)) / axes)
