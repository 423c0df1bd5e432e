"""A regression read as F and DF, and the windows that would do most for what it lacks."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgad.core.state import Array
from torchgad.estimators.estimator import LEAST_SIZE, Visit
from torchgad.estimators.force import Force
from torchgad.estimators.series import Series
from torchgad.models.chart import Chart, norm
from torchgad.regression import local
from torchgad.regression.process import Process
from torchgad.search.auto import steps
from torchgad.search.auto.interface import Linearisation

# The longest step that a regression is trusted over, as a share of its kernel's length.
REACH = 0.3
# No mode counts as softer than this share of a typical one.
SOFT = 0.3
# The windows that fix the answer lie this many tol from it, so that they also test the slope.
_OFFSET = 0.8
# Distances at which an eigenvalue may be measured, as shares of the kernel's length.
_RINGS = (0.15, 0.3, 0.5)


class Fit(NamedTuple):
    """A posterior, and what is needed to read it."""

    process: Process
    items: Sequence[Force]  # its data
    lengths: Array  # over which it follows F
    chart: Chart
    longest: float  # micro-step from which a window may be extrapolated

    def linearised(self, x: Array, found: local.Slopes) -> Linearisation:
        basis = self.chart.free_bases(self.chart.tensor(x)[None])[0]
        force, slopes = (
            Force(x, found.force, found.noise),
            np.r_[[found.jacobian], found.slope_noise],
        )
        here = Linearisation.dense(force, basis, slopes, self.process.kernel.gradient)
        least = float(here.errors[np.abs(here.modes.values).argmin()]) / 2
        return dataclasses.replace(here, least_damping=least)

    def at(self, x: Array) -> Linearisation:
        """At the micro-step where the data are best, since extrapolation adds much noise."""
        return self.linearised(x, local.tangent(self.process, x, self.process.data.typical_bias))

    def root(self, x: Array, axes: Array) -> Linearisation:
        """A few of Newton's steps on the posterior mean, damped where a sign is unknown."""
        here = self.at(x)
        for _ in range(2):
            signs = 1.0 - 2 * (here.modes.values.real > 0)
            least = 0.0 if here.spectrum.index is not None else 2 * here.least_damping
            force = here.basis @ here.force.value
            step = steps.climb(here.modes, signs, force, math.inf, least).step @ here.basis
            if norm(step / axes) < 0.2:
                break
            here = self.at(here.x + step / max(1.0, 2 * norm(step / self.lengths) / REACH))
        return here


def for_step(
    fit: Fit, series: Series, x: Array, spacing: Array, share: float
) -> tuple[Linearisation, Visit | None]:
    """While travelling: the next step from x will be about `spacing` (n,) long.

    Returns the linearisation at x, and the window that would do most for that step. There is none
    once F around its end is known to this share of it.
    """
    n, process = len(x), fit.process
    around = np.concatenate([[x], x + np.diag(spacing), x - np.diag(spacing)])
    found = local.tangent(process, x, process.data.typical_bias, around, series.bias(True))
    here = fit.linearised(x, found)
    # The error of Newton's step from each point around x, but for modes that are very soft.
    rates = np.abs(here.modes.values) + SOFT * norm(here.modes.values) / n**0.5 + 1e-150
    response = here.modes.operator(1 / rates) @ here.basis
    targets = np.kron(np.eye(len(around), 4 * n + 2, 2 * n + 1), response)
    variance = ((targets @ found.prediction.covariance) * targets).sum() / len(around)
    gaps = fit.chart.wrap(process.data.x - x) / spacing
    seen = np.linalg.norm(gaps, axis=1).min() <= 1.01  # or a root might be stepped over
    if seen and variance <= (share * norm(spacing)) ** 2 / n:
        return here, None
    noise = series.covariance(Visit(x, 0.0, True))
    places = [slice(i, i + 1) for i in range(2 * n + 1, 4 * n + 2)]
    best = np.argmax([local.information(found.prediction, targets, p, noise) for p in places])
    return here, Visit(around[best], 0.0, True)


def fine_share(ratio: float) -> float:
    """Of the time, for extrapolating from a step that costs half and has `ratio` times the bias."""
    return ratio / (ratio + 2**0.5)


def for_position(centre: Array, unit: Array, size: float, way: Array, order: int) -> list[Visit]:
    """Opposite windows along `way` at both micro-steps, in the shares that extrapolate best.

    The coarse ones lie further out, just so that extrapolating to step zero also cancels any
    curvature of F between them.
    """
    offset, ratio = _OFFSET * way / max(norm(way / unit), 1e-300), 2**order
    fine = size * fine_share(ratio)
    pairs = ((offset * ratio**0.5, size - fine, True), (offset, fine, False))
    return [Visit(centre + side * o, s / 2, coarse) for o, s, coarse in pairs for side in (1, -1)]


def size_for(series: Series, x: Array, response: Array, error: float) -> float:
    """Those of `for_position` that, at today's noise, would leave this error in `response` @ F."""
    ratio, noise = 2**series.sampler.order, series.covariance(Visit(x, 0, False))
    fine = fine_share(ratio)
    extrapolation = (ratio**2 / fine + 1 / (1 - fine)) / (ratio - 1) ** 2
    variance = LEAST_SIZE * float((response @ noise * response).sum())
    return extrapolation**series.sampler.biased * variance / max(error**2, 1e-300)


def for_index(
    fit: Fit, series: Series, x: Array, size: float, mode: int | None = None
) -> list[Visit]:
    """The opposite windows that do most for a mode's eigenvalue, by default the least sure one."""
    here = fit.at(x)
    mode = int(here.spectrum.shortfalls.argmax()) if mode is None else mode
    right, left = here.modes.right[:, mode] @ here.basis, here.modes.left[mode] @ here.basis
    way = here.modes.real_span(len(here.basis))[mode] @ here.basis
    offsets = np.outer(np.outer(_RINGS, [1, -1]), way / norm(way / fit.lengths))
    visits = [Visit(x + offset, size / 2, True) for offset in offsets]
    near = local.tangent(fit.process, x, series.bias(True), x + offsets, series.bias(True))
    target = np.einsum("i,ijk,j->k", left, near.differences, right).real[None]
    noise, first = series.covariance(visits[0]), 2 * len(x) + 1

    def information(i: int) -> float:
        return local.information(near.prediction, target, slice(first + i, first + i + 2), noise)

    best = max(range(0, len(visits), 2), key=information)
    return visits[best : best + 2]
