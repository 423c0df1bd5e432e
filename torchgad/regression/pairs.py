"""Linear regression on opposite windows, for many variables.

Half the difference of two is DF times their offset, with no error of second order and no time-step
bias. Each pair informs all outputs alike, so one n × n covariance serves the whole of DF.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.state import Array
from torchgad.estimators.force import Force, compact, factor_of, grouped
from torchgad.models.chart import Chart, norm
from torchgad.spectra.modes import Modes, decompose

# No difference counts as better than this share of itself, since F is not quite linear.
_FLOOR = 0.01
# Before it is measured, a slope may be this many times a typical one.
_VAGUE = 1e3
# Two pairs have one centre within this share of their offset, which allows float32.
_SAME = 0.02
# The latest pairs give the correlations of the noise.
_POOLED = 96
# Random errors of DF: those for first-order effects, and those whose eigenvalues are found too.
_DRAWS, _DECOMPOSED = 48, 6


class Scales(NamedTuple):
    """A regression sees x over `x`, and F times `force`. For a gradient that keeps DF symmetric."""

    chart: Chart
    x: Array
    symmetric: bool

    @property
    def force(self) -> Array:
        return self.x if self.symmetric else 1 / self.x

    def gaps(self, points: Array, origin: Array) -> Array:
        return self.chart.wrap(points - origin) / self.x


class Pairs(NamedTuple):
    """Each array has a row for every pair, in the units of its `Scales`."""

    windows: Array  # (pairs, 2): their `Force`s
    centre: Array  # from the origin
    offset: Array  # of the first window
    odd: Array  # half the difference of the forces
    even: Array  # their mean
    variance: Array  # (pairs,): of a typical entry of `odd` or `even`

    @staticmethod
    def among(items: Sequence[Force], origin: Array, scales: Scales) -> Pairs:
        """Two windows in a row are a pair if the two before or after them have the same centre."""
        n = len(origin)
        places = np.reshape([item.x for item in items], (-1, n))
        moves = scales.gaps(places[1:], places[:-1])
        centres, sizes = places[1:] - moves * scales.x / 2, np.linalg.norm(moves, axis=1) / 2
        apart = np.linalg.norm(scales.gaps(centres[2:], centres[:-2]), axis=1)
        alike = apart < _SAME * np.minimum(sizes[2:], sizes[:-2])
        first = np.flatnonzero((np.r_[alike, 0, 0] + np.r_[0, 0, alike])[: len(moves)])
        windows = np.empty((len(first), 2), dtype=object)
        windows[:, 0], windows[:, 1] = ([items[i + k] for i in first.tolist()] for k in (0, 1))
        values = np.reshape([item.value for item in windows.flat], (-1, 2, n)) * scales.force
        odd = (values[:, 0] - values[:, 1]) / 2
        noise = np.reshape([norm(m.noise * scales.force) ** 2 for m in windows.flat], (-1, 2))
        variance = (noise.sum(1) / 4 + _FLOOR**2 * (odd**2).sum(1)) / n + 1e-300
        centre = scales.gaps(centres[first], origin)
        return Pairs(windows, centre, -moves[first] / 2, odd, values.mean(1), variance)

    def take(self, rows: Array) -> Pairs:
        return Pairs(*(column[rows] for column in self))

    def noise(self, scales: Scales) -> Array:
        """The covariance factor of `odd` or `even`, for a `variance` of one."""
        last = self.take(np.arange(len(self.odd))[-_POOLED:])
        spreads = 2 * np.sqrt(len(last.odd) * last.variance.repeat(2))
        rows = np.concatenate(
            [m.noise / s for m, s in zip(last.windows.flat, spreads, strict=True)]
        )
        rows, n = rows * scales.force, len(scales.x)
        floor = max(1 - norm(rows) ** 2 / n, 1e-12) ** 0.5
        return compact(np.concatenate([rows, floor * np.eye(n)]))

    def slopes(self) -> tuple[Array, Array]:
        """DF transposed by least squares, and the covariance of each of its columns."""
        weighted = self.offset.T / self.variance
        typical = (norm(self.odd) ** 2 + self.variance.sum()) / norm(self.offset) ** 2
        prior = np.eye(len(weighted)) / (_VAGUE**2 * typical)
        covariance = np.linalg.inv(weighted @ self.offset + prior)
        return covariance @ (weighted @ self.odd), covariance


def symmetrised(slopes: Array, covariance: Array) -> Array:
    """The nearest symmetric matrices to (..., n, n), given the covariance of each column."""
    variances, axes = np.linalg.eigh(covariance)
    variances = variances.clip(1e-12 * variances[-1])
    own = axes.T @ slopes @ axes * variances
    return axes @ ((own + own.swapaxes(-1, -2)) / (variances + variances[:, None])) @ axes.T


@dataclasses.dataclass(frozen=True)
class Slopes:
    """DF with its errors, in the chart's coordinates."""

    jacobian: Array
    noise: Array  # (k, d, d): a covariance factor of it on the free directions
    modes: Modes  # on those
    errors: Array  # of their eigenvalues

    @staticmethod
    def of(slopes: Array, covariance: Array, noise: Array, scales: Scales, basis: Array) -> Slopes:
        """From a regression whose outputs have the covariance factor `noise`.

        Noise in so many entries drives the eigenvalues apart, by far more than the error of first
        order. So each one's error includes how far more such noise would drive it.
        """
        normals = np.random.default_rng(0).standard_normal((_DRAWS, len(slopes), len(noise)))
        both = np.concatenate([[slopes], factor_of(covariance).T @ normals @ noise])
        both = symmetrised(both, covariance) if scales.symmetric else both
        both = both.swapaxes(1, 2) / np.outer(scales.force, scales.x)
        free = both if len(basis) == len(slopes) else basis @ both @ basis.T
        modes, draws = decompose(free[0], scales.symmetric), free[1:]
        values = np.linalg.eigvalsh if scales.symmetric else np.linalg.eigvals
        trials = np.concatenate([draws[: _DECOMPOSED // 2], -draws[: _DECOMPOSED // 2]]) + free[0]
        moves = np.sort(values(trials).real)[:, ::-1] - modes.values.real
        # In a cluster of oblique modes, the first order far exceeds any move that is seen.
        seen = 2 * np.maximum.accumulate(np.abs(moves).max(0))
        errors = np.hypot(np.minimum(modes.value_errors(draws) / _DRAWS**0.5, seen), moves.mean(0))
        return Slopes(both[0], grouped(draws, _DECOMPOSED) / _DRAWS**0.5, modes, errors)


def offsets(count: int, sizes: Array, ways: Array, seed: int) -> Array:
    """Rows that are as near to orthogonal as their number allows, with about `sizes` along `ways`.

    All have one length. They are waves, so none goes much further along a way than the others.
    """
    random, length = np.random.default_rng(seed), max(count, len(sizes))
    waves = scipy.fft.dct(np.eye(length), 4)[random.permutation(length)[:count]]
    rows = waves[:, random.permutation(length)[: len(sizes)]] * random.choice([-1, 1], len(sizes))
    rows = rows * sizes
    return rows * (norm(sizes) / np.linalg.norm(rows, axis=1, keepdims=True)) @ ways
