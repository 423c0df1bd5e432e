"""A first path between two points, which costs no force call.

In general it is a straight line with a slight bow. Atoms would pass through each other on that, so
theirs is the shortest path in scaled distances, after Zhu, Thompson and Martínez (J. Chem. Phys.
150, 164103).
"""

from __future__ import annotations

import numpy as np
import scipy

from torchgad.core.state import Array
from torchgad.models import springs
from torchgad.models.chart import Chart, norm
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Atomistic
from torchgad.models.rigid import RigidBodyModes
from torchgad.spectra.quasi_newton import MOST_DENSE

# That paper's coordinate of a pair at r times its bond length is exp(-α (r - 1)) + β / r.
_ALPHA, _BETA = 1.7, 0.01
# Pairs count up to this many bond lengths.
_CUTOFF = 3.0
# The weight of plain distance beside those, per bond length. It keeps the atoms from drifting.
_PLAIN = 0.02
# An atom takes part if it moves by this share of the longest move.
_ACTIVE = 0.1
_MOST_ITERATIONS = 300


class Ruler:
    """Plain distance, with each coordinate of the chart in units of `scales`."""

    def __init__(self, scales: Array | float = 1.0) -> None:
        self.scales = scales

    def lengths(self, points: Array) -> Array:
        """Of the steps between rows."""
        return np.linalg.norm(np.diff(points, axis=0) / self.scales, axis=1)

    def shortened(self, points: Array) -> Array:
        """The nearest path that is as short as can be. A bow is kept, as it breaks a symmetry."""
        return points


class AtomicRuler(Ruler):
    def __init__(self, chart: Chart, pairs: springs.Pairs, moves: Array) -> None:
        """Among many atoms, those that hardly take part in the `moves` keep to a straight line."""
        super().__init__()
        self._allowed, self._dim = chart.allowed, pairs[2].shape[1]
        sizes = np.linalg.norm(moves.reshape(-1, self._dim), axis=1)
        active = sizes >= _ACTIVE * sizes.max() * (len(moves) > MOST_DENSE)
        if not active.all():  # and their neighbours must give way
            ends = np.array(pairs[:2])
            active[ends[:, active[ends].any(0)]] = True
        kept = active[pairs[0]] | active[pairs[1]]
        first, second, self._shifts, self._bonds = (part[kept] for part in pairs)
        self._active = active.repeat(self._dim)
        rows, signs = np.tile(np.arange(len(first)), 2), np.repeat([-1.0, 1.0], len(first))
        shape = (len(first), len(chart.root) // self._dim)
        self._incidence = scipy.sparse.csr_array((signs, (rows, np.r_[first, second])), shape)
        self._plain = _PLAIN / float(np.median(self._bonds))

    def _scaled(self, points: Array) -> tuple[Array, Array]:
        """The coordinates (pairs, points), and their slopes (pairs, points, dim)."""
        atoms = points.reshape(len(points), -1, self._dim).swapaxes(0, 1)
        arms = (self._incidence @ atoms.reshape(len(atoms), -1)).reshape(-1, *atoms.shape[1:])
        arms = (arms + self._shifts[:, None]) / self._bonds[:, None, None]
        r = np.linalg.norm(arms, axis=2).clip(1e-3)
        near = np.exp(-_ALPHA * (r - 1))
        slopes = -(_ALPHA * near + _BETA / r**2) / (r * self._bonds[:, None])
        return near + _BETA / r, slopes[..., None] * arms

    def lengths(self, points: Array) -> Array:
        scaled = np.linalg.norm(np.diff(self._scaled(points)[0], axis=1), axis=0)
        return np.hypot(scaled, self._plain * super().lengths(points))

    def shortened(self, points: Array) -> Array:
        """The least sum of squares also spaces them evenly. Midpoints count, lest a clash hide."""
        count = len(points)
        places = np.arange(2 * count - 1)[:, None] / 2
        spread = (1 - np.abs(places - np.arange(count))).clip(0)
        steps = np.diff(np.eye(len(spread)), axis=0)

        def whole(inner: Array) -> Array:
            return np.vstack([points[0], inner.reshape(count - 2, -1), points[-1]])

        def action(inner: Array) -> tuple[float, Array]:
            fine = spread @ whole(inner)
            values, slopes = self._scaled(fine)
            changes, moves = values @ steps.T, self._plain * steps @ fine
            pulls = (slopes * (changes @ steps)[..., None]).reshape(len(values), -1)
            pulls = self._incidence.T @ pulls
            pulls = pulls.reshape(-1, len(fine), self._dim).swapaxes(0, 1).reshape(fine.shape)
            gradient = self._allowed(
                self._active * (spread.T @ (pulls + self._plain * steps.T @ moves))
            )
            return (norm(changes) ** 2 + norm(moves) ** 2) / 2, gradient[1:-1].ravel()

        options = {"maxiter": _MOST_ITERATIONS, "gtol": 0.0}
        start = points[1:-1].ravel()
        found = scipy.optimize.minimize(action, start, (), "L-BFGS-B", True, options=options)
        return whole(found.x)


def ruler_for(
    dynamics: Dynamics, chart: Chart, start: Array, end: Array, scales: Array | float = 1.0
) -> Ruler:
    model, points = dynamics.model, np.stack([start, (start + end) / 2, end])
    modes = model.zero_modes
    if isinstance(model, Atomistic):
        pairs = model._pairs(points, _CUTOFF)
    elif isinstance(modes, RigidBodyModes) and model.norm_weights is None:
        pairs = springs.unnamed_pairs(points.reshape(3, -1, modes.dim), _CUTOFF)
    else:
        return Ruler(scales)
    return AtomicRuler(chart, pairs, end - start) if len(pairs[0]) else Ruler(scales)


def bowed(start: Array, end: Array, count: int, bow: Array) -> Array:
    """`count` points, the ends included, whose middle lies off the line by `bow`."""
    shares = np.linspace(0, 1, count)[:, None]
    return start + shares * (end - start) + 4 * shares * (1 - shares) * bow
