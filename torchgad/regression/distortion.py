"""Whether pairs of windows measure DF at their centre, or something else.

Each fault shows as a trend in the residuals of every mode. A soft mode's is noisy, so the softest
are also tested together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.confidence import FALSE_ALARM
from torchgad.core.state import Array
from torchgad.regression.pairs import Pairs

# The share by which wide offsets may change a slope, or move the root along it by its offset.
_DISTORTION = 0.25
# The share by which a lag may change it. A lag of the mean of a pair changes it this many times.
_LAG, _LAG_GAIN = 0.2, 1.5


class Distortion(NamedTuple):
    blurred: bool  # F is not linear over the offsets
    lagging: bool  # the replicas still felt the jumps of x
    excess: float  # the factor by which the differences scatter beyond their noise, squared


def _trends(columns: Array, residuals: Array, spreads: Array) -> tuple[Array, Array]:
    """Of each column of residuals in its own of `columns`, with the standard errors."""
    squares = (columns**2).sum(0) + 1e-300
    return (columns * residuals).sum(0) / squares, spreads / squares**0.5


def _softest(count: int) -> list[slice]:
    return [slice(4**k) for k in range(count) if 4**k < 2 * count] + [slice(None)]


def _shared(shares: Array, errors: Array, most: float) -> bool:
    """Whether the softest few have a common share that is surely there, and likely above `most`."""
    groups, weights = _softest(len(shares)), errors**-2.0
    limit = scipy.special.ndtri(1 - FALSE_ALARM / 2 / len(groups))
    sums = ((abs(weights[g] @ shares[g]), weights[g].sum()) for g in groups)
    return any(own > max(limit * total**0.5, most * total + total**0.5) for own, total in sums)


def _scattered(shares: Array, errors: Array, most: float) -> bool:
    """The same, for shares of either sign."""
    groups, scores, allowed = _softest(len(shares)), (shares / errors) ** 2, (most / errors) ** 2
    limits = (scipy.special.chdtri(len(scores[g]), FALSE_ALARM / len(groups)) for g in groups)
    pairs = zip(groups, limits, strict=True)
    return any(scores[g].sum() > limit + allowed[g].sum() for g, limit in pairs)


def _less_fit(design: Array, values: Array) -> Array:
    return values - design @ np.linalg.lstsq(design, values, rcond=1e-6)[0]


def distortion(
    pairs: Pairs, noise: Array, modes: tuple[Array, Array, Array], level: tuple[Array, float]
) -> Distortion:
    """`modes` are DF's inputs, singular values and outputs, the softest first.

    `level` is F at the origin and at the pairs' micro-step, with its `variance`.
    """
    (ways, rates, outputs), weights = modes, pairs.variance[:, None] ** -0.5
    parts, squares = pairs.offset @ ways.T, (pairs.offset**2).sum(1, keepdims=True)
    squares, rates = squares / squares.max(), rates + 1e-300
    odd = _less_fit(parts * weights, pairs.odd * weights)
    spreads = np.linalg.norm(noise @ outputs.T, axis=0)
    powers = ((odd @ outputs.T) ** 2).sum(0) / (len(odd) - len(ways))
    excess = max(float((powers / rates**2).sum() / (spreads**2 / rates**2).sum()), 1.0)
    cubes = _less_fit(parts * weights, squares * parts * weights)
    cubic, cubic_errors = _trends(cubes, odd @ outputs.T, spreads * excess**0.5)

    # The means, with the level as one more that has no offset. The jumps of x that led to the two
    # windows have a mean of minus half the offset, and a part that is independent of it.
    weights = np.vstack([weights, level[1] ** -0.5])
    means = np.vstack([pairs.even - pairs.centre @ ways.T * rates @ outputs, level[0]]) * weights
    squares, jumps = (np.pad(a, ((0, 1), (0, 0))) * weights for a in (squares, -parts / 2))
    design = np.hstack([weights, squares])
    even = _less_fit(design, means)
    spreads = np.maximum(spreads, np.sqrt(((even @ outputs.T) ** 2).mean(0)))
    blur, blur_errors = _trends(_less_fit(weights, squares), means @ outputs.T, spreads)
    lag, lag_errors = _trends(_less_fit(design, jumps), even @ outputs.T, spreads)
    reaches = rates * np.abs(parts).max()
    blurred = _shared(cubic / rates, cubic_errors / rates, _DISTORTION)
    blurred = blurred or _scattered(blur / reaches, blur_errors / reaches, _DISTORTION)
    # A lag makes a gradient system seem more stable, whatever the sign of a mode.
    signs = np.sign((ways * outputs).sum(1))
    lagging = _shared(signs * lag / rates, lag_errors / rates, _LAG / _LAG_GAIN)
    return Distortion(blurred, lagging, excess)
