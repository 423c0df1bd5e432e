"""The path of steepest descent from a saddle in a metric, dx/dt = M F, on any model of F.

Each step is the arc of Gonzalez and Schlegel: half a step along the flow to a pivot, and then to
the point at that distance where the flow leads straight away from it. That is stable in any valley.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from torchgad.core.state import Array
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search.auto.interface import Linearisation
from torchgad.spectra.modes import decompose

# As shares of the length over which F bends: the first step, the longest, and the shortest.
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.25, 1e-3
# The angle in radians by which the path may turn in a step, where forces are costly and cheap.
_TURNS = (0.2, 0.05)
# A point is corrected up to so many times, until it moves by less than this share of that angle.
_CORRECTIONS, _SETTLED = 6, 0.2
_MOST_STEPS = 1000

# (x, the linearisation at the point before) -> the one at x
Field = Callable[[Array, Linearisation], Linearisation]
# x -> M, (n, n), or its diagonal. Its largest eigenvalue is about 1.
Mobility = Callable[[Array], Array]


class _Whitened:
    """A linearisation in coordinates where M is the identity."""

    def __init__(self, here: Linearisation, mobility: Array) -> None:
        pushed = mobility @ here.basis.T if mobility.ndim == 2 else (mobility * here.basis).T
        root = np.linalg.cholesky(here.basis @ pushed)
        self.axes, self.dual = root.T @ here.basis, np.linalg.solve(root, here.basis)
        self.force, self.matrix = self.axes @ here.force.value, root.T @ here.matrix @ root

    def onward(self, to_pivot: Array, radius: float, symmetric: bool) -> tuple[Array, bool]:
        """The move from the pivot, and whether the flow comes to rest there, within the radius."""
        modes = decompose(self.matrix, symmetric)
        amplitudes = modes.left @ (self.force + self.matrix @ self.dual @ to_pivot)

        def move(damping: float) -> Array:
            return (modes.right @ (amplitudes / (damping - modes.values))).real

        low, width = max(float(modes.values[0].real), 0.0), np.abs(amplitudes).sum() / radius
        low += 1e-12 * (low + width) + 1e-300
        if not (rests := not norm(move(low)) > radius):
            low = scipy.optimize.brentq(lambda d: radius / norm(move(d)) - 1, low, low + 2 * width)
        return move(low) @ self.axes, rests


def descend(
    field: Field,
    mobility: Mobility,
    top: Linearisation,
    way: Array,
    length: float,
    symmetric: bool,
    cheap: bool,
) -> Iterator[Force]:
    """The points from the saddle `top` on the side of `way`, until the flow is about to rest.

    F bends over `length`. With `cheap` forces DF is a true one, whose misfit limits the steps.
    """
    own = _Whitened(top, mobility(top.x))
    mode = decompose(own.matrix, symmetric).right[:, 0].real
    heading = mode @ own.axes * math.copysign(1.0, mode @ own.axes @ way)
    here, x, chord, size, turn, largest = top, top.x, heading, _FIRST * length, _TURNS[cheap], 0.0
    for _ in range(_MOST_STEPS):
        pivot, there, z, misfit = x + size / 2 * heading, here, x, math.nan
        for _ in range(_CORRECTIONS + 1):
            move, rests = _Whitened(there, mobility(z)).onward(pivot - z, size / 2, symmetric)
            settled = norm(pivot + move - z) < _SETTLED * turn * size
            if settled or (rests and cheap):  # a guess of DF must be borne out first
                break
            z, there = pivot + move, field(pivot + move, there)
            if math.isnan(misfit):
                foreseen = here.force.value + here.basis @ (z - x) @ here.images
                misfit = norm(there.force.value - foreseen) / max(largest, norm(foreseen), 1e-300)
        if rests and size < 2 * _FIRST * length:
            return
        error = math.inf
        if settled and not rests:
            cosine = chord @ (z - x) / (norm(chord) * norm(z - x))
            # The first direction comes from DF, which may be only a guess.
            angle = math.acos(min(max(cosine, -1.0), 1.0)) * (here is not top or cosine < 0)
            error = max(angle, cheap * math.sqrt(misfit)) / turn
        # No shorter step removes the kink at a point that a guess of DF has left beside the valley.
        if error < 3 or (error < math.inf and not cheap and size < _FIRST * length):
            yield (force := there.force)
            own, largest = _Whitened(there, mobility(z)), max(largest, norm(force.value))
            here, x, chord, heading = (
                there,
                z,
                z - x,
                own.force @ own.axes / max(norm(own.force), 1e-300),
            )
        size = min(size * min(max(1 / max(error, 1e-9), 0.5), 1.5), _LONGEST * length)
        if size < _SHORTEST * length:
            return
