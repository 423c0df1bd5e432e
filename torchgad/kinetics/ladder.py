"""The weight of a whole basin or dividing plane, over that of the model's own window on its point.

The springs are loosened in a few windows, and Bennett's acceptance ratio joins each to the next.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.confidence import LIKELY
from torchgad.core.state import Array
from torchgad.estimators.batch_means import Part, variance_of_mean
from torchgad.kinetics.windows import Windows

# Two windows that overlap by this much need none between them. A new one keeps at least this share
# of the springs.
_OVERLAP, _LEAST_SHARE = 0.12, 0.02
# Bennett's ratio is right for any shift, so that need only be near its optimum.
_ROUNDS = 4


def _compute_energy_differences(windows: Windows, tight: int, loose: int) -> tuple[Array, Array]:
    """Return the tight window's restraint energy less the loose one's, over kT.

    The two windows share a centre. The result holds the samples of each, (readings, replicas).
    """

    def compute_energy(index: int, displacements: Array) -> Array:
        springs, engine = windows.items[index].springs, windows.engine
        point, plane = displacements**2 @ engine.kappa, (displacements @ springs.normal) ** 2
        return (springs.scale * point + (1 - springs.scale) * plane) / (2 * engine.kT)

    first, second = (
        compute_energy(tight, displacements) - compute_energy(loose, displacements)
        for displacements in (windows.gaps(tight), windows.gaps(loose))
    )
    return first, second


def extended(windows: Windows, ladder: Sequence[int]) -> list[int]:
    """With one more window before the last, if the two that end it have run and hardly overlap.

    Where the springs dominate, n variables then take about √n windows for each e-fold of the scale.
    """
    *_, tight, last = ladder
    item = windows.items[tight]
    too_short = windows.lacking(tight) or windows.items[last].steps < windows.least(last)
    if too_short or not item.springs.scale:
        return list(ladder)
    own, free = _compute_energy_differences(windows, tight, last)
    if bennett(own, free).overlap > _OVERLAP or free.mean() < 1:
        return list(ladder)
    share = max(math.exp(-2 / max(float(own.std()), 1e-9)), _LEAST_SHARE)
    springs = dataclasses.replace(item.springs, scale=item.springs.scale * share)
    return [*ladder[:-1], windows.open(springs, item.state, item.ensemble), last]


class Ratio(NamedTuple):
    log: float  # of the loose window's weight over the tight one's
    influences: tuple[Array, Array]  # on it, of each reading of the two
    overlap: float  # 1/2 for equal windows


def bennett(tight: Array, loose: Array) -> Ratio:
    """Both series hold the energy by which the tight window exceeds the loose one, over kT."""
    shift = ratio = float(np.median(tight) + np.median(loose)) / 2
    for _ in range(_ROUNDS):
        shift = ratio
        up, down = scipy.special.expit(tight - shift), scipy.special.expit(shift - loose)
        means = up.mean() + 1e-300, down.mean() + 1e-300
        ratio = shift + math.log(means[0] / means[1])
    return Ratio(ratio, (up / means[0], -down / means[1]), math.sqrt(means[0] * means[1]))


def weigh(windows: Windows, ladder: Sequence[int]) -> tuple[float, dict[int, Part]]:
    """The log of the last window's weight over the first one's, and each part of its error."""
    total, influences = 0.0, {number: np.zeros_like(windows.shadows(number)) for number in ladder}
    for tight, loose in itertools.pairwise(ladder):
        ratio, (first, second), _ = bennett(*_compute_energy_differences(windows, tight, loose))
        total += ratio
        influences[tight] += first
        influences[loose] += second
    return total, {i: _part(series, windows.shadows(i)) for i, series in influences.items()}


def _part(influence: Array, shadows: Array) -> Part:
    """A small change of the energy moves a mean by their covariance, which counts beyond noise."""
    known = np.isfinite(shadows)
    own, change = (series[known] - series[known].mean() for series in (influence, shadows))
    products = own * change
    beyond = max(products.mean() ** 2 - LIKELY**2 * products.var() / len(products), 0.0)
    # A window that lingers near its point errs low and also looks quiet. So, as in Wilson's
    # interval, the variance is that at the far end.
    variance = variance_of_mean(influence)
    variance *= (1 + LIKELY * min(variance**0.5, 0.5)) ** 2
    return Part(variance, math.copysign(beyond**0.5, products.mean()))
