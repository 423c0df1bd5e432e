"""What the posterior says near one point, and how far the samples there bear it out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.confidence import FALSE_ALARM
from torchgad.core.state import Array
from torchgad.estimators.force import Force, factor_of
from torchgad.models.chart import norm, wrapped
from torchgad.regression.process import Data, Prediction, Process

# DF is a central difference of the posterior, over this share of the kernel's lengths.
_DIFFERENCE = 0.02
# The slowest cosines of the residuals that test the mixing, and that check the size of the noise.
_TESTED, _CHECKED = 1, 3
# A window that is off by this share of tol does no harm, however small its noise.
_NEGLIGIBLE = 0.02
# The standard error of a gain along which no windows lie.
_ANY_GAIN = 10.0


class Slopes(NamedTuple):
    """F and DF at a point, with their covariance factors, and the prediction behind them."""

    force: Array
    noise: Array  # (k, n)
    jacobian: Array
    slope_noise: Array  # (k, n, n)
    differences: Array  # (n, n, points n): DF from the entries of that prediction
    prediction: Prediction


def tangent(
    process: Process,
    x: Array,
    bias: float,
    more: Array | None = None,
    more_bias: Array | float = 0.0,
) -> Slopes:
    """The prediction holds x, its 2 n neighbours, and then the points `more`."""
    n, spacing = len(x), _DIFFERENCE * process.kernel.lengths
    more = np.zeros((0, n)) if more is None else more
    points = np.concatenate([[x], x + np.diag(spacing), x - np.diag(spacing), more])
    biases = np.concatenate([np.full(2 * n + 1, bias), np.broadcast_to(more_bias, len(more))])
    prediction, stencil = process.predict(points, biases), np.zeros((n, len(points)))
    stencil[:, 1 : 2 * n + 1] = np.hstack([np.diag(0.5 / spacing), np.diag(-0.5 / spacing)])
    differences = np.einsum("jp,ik->ijpk", stencil, np.eye(n)).reshape(n * n, -1)
    slope_noise = factor_of(differences @ prediction.covariance @ differences.T)
    return Slopes(
        force=prediction.mean[0],
        noise=factor_of(prediction.covariance[:n, :n]),
        jacobian=(stencil @ prediction.mean).T,
        slope_noise=slope_noise.reshape(-1, n, n),
        differences=differences.reshape(n, n, -1),
        prediction=prediction,
    )


def information(prediction: Prediction, targets: Array, points: slice, noise: Array) -> float:
    """By how much windows at these points would lower the summed variance of `targets` @ F."""
    n = prediction.mean.shape[1]
    rows = slice(points.start * n, points.stop * n)
    links = targets @ prediction.covariance[:, rows]
    seen = prediction.covariance[rows, rows] + np.kron(np.eye(points.stop - points.start), noise)
    return float((links * np.linalg.lstsq(seen, links.T, rcond=None)[0].T).sum())


class Level(NamedTuple):
    """F at a point and at step zero, with its level taken from the windows there alone."""

    force: Array
    noise: Array
    bias: Array  # (1 + k, n): that of the unit step, and its covariance factor
    score: float  # chi-square, of that level against what the other windows predicted
    limit: float  # which chance seldom passes


def level(process: Process, local: Array, found: Slopes) -> Level:
    """`local` (points,) marks those windows, and `found` is the tangent there at step zero.

    They get a free offset and a free bias of their own. So all that the rest of the data and the
    kernel still do is to carry their forces the short way to the point.
    """
    data, n = process.data, len(found.force)
    columns = np.kron(np.stack([local, local * data.bias], 1), np.eye(n))
    terms, covariance, whitened = process.free_terms(columns, np.tile(process.kernel.amplitudes, 2))
    lever = np.eye(n, 2 * n) - found.prediction.weights[:, :n].T @ whitened
    variance = found.noise.T @ found.noise + lever @ covariance @ lever.T
    # The bias, by weighted least squares on those windows' residuals at step zero.
    rows = data.take(local)
    residuals = rows.force - process.predict(rows.x, 0.0).mean if len(rows.x) else rows.force
    weights = 1 / np.trace(rows.covariance, axis1=1, axis2=2).clip(1e-300)
    centred = weights * (rows.bias - weights @ rows.bias / max(weights.sum(), 1e-300))
    shares = centred / (centred @ rows.bias) if len(set(rows.bias)) > 1 else 0 * centred
    bias = [(shares @ residuals)[None], factor_of(np.tensordot(shares**2, rows.covariance, 1))]
    score = terms @ np.linalg.lstsq(covariance, terms, rcond=None)[0]
    force, limit = found.force + lever @ terms, scipy.special.chdtri(2 * n, FALSE_ALARM)
    return Level(force, factor_of(variance), np.concatenate(bias), score, limit)


def gains(
    data: Data, residuals: Array, gaps: Array, jacobian: Array, ways: Array
) -> tuple[Array, Array]:
    """How much steeper F is among these windows than DF says, along each unit row of `ways`.

    Returns those shares and their standard errors, by weighted least squares with a free level and
    bias. `gaps` (points, n) are from the centre.
    """
    n = gaps.shape[1]
    slopes = (gaps @ ways.T)[:, None] * (jacobian @ ways.T)
    terms = np.stack([np.ones_like(data.bias), data.bias], 1)
    levels = terms[:, None, :, None] * np.eye(n)[:, None]
    columns = np.concatenate([slopes, levels.reshape(len(gaps), n, 2 * n)], 2)
    whiten = np.linalg.inv(np.linalg.cholesky(data.covariance))
    columns = (whiten @ columns).reshape(gaps.size, len(ways) + 2 * n)
    slopes, levels = np.split(columns, [len(ways)], 1)
    slopes = slopes - levels @ np.linalg.lstsq(levels, slopes, rcond=None)[0]
    covariance = np.linalg.inv(slopes.T @ slopes + np.eye(len(ways)) / _ANY_GAIN**2)
    found = covariance @ slopes.T @ (whiten @ residuals[..., None]).ravel()
    return found, np.sqrt(covariance.diagonal())


def excess_noise(items: Sequence[Force], residuals: Array, response: Array) -> tuple[float, bool]:
    """The factor by which the noise of these windows is too small, and whether they have mixed.

    Each window's own noise sees only memory that is shorter than itself. Here every replica's
    residuals are followed through all the windows, as one series, and weighed by `response`,
    which turns a force into a share of tol.
    """
    runs = [
        (item.replicas + row, item.noise)
        for item, row in zip(items, residuals, strict=True)
        if item.replicas is not None
    ]
    runs = [run for run in runs if len(run[0]) == len(runs[-1][0])]
    if len(runs) < 2:
        return 1.0, True
    series, replicas = np.array([means for means, _ in runs]) @ response.T, len(runs[0][0])
    squares = np.array([norm(noise @ response.T) ** 2 for _, noise in runs])
    variances = replicas * (squares + _NEGLIGIBLE**2)
    weights = 1 / variances / (1 / variances).sum()
    series = series - np.tensordot(weights, series.mean(1), 1)
    times = weights.cumsum() - weights / 2
    waves = weights * np.cos(np.pi * np.arange(min(_CHECKED + 1, len(runs)))[:, None] * times)
    powers = (np.tensordot(waves, series, 1) ** 2).sum((1, 2)) / (waves**2 @ variances)
    tested, checked = (max(replicas * len(part) - 1, 1) for part in (powers[: _TESTED + 1], powers))
    slowest = float(powers[: _TESTED + 1].sum()) / tested
    if slowest > scipy.special.fdtri(tested, 100, 1 - FALSE_ALARM):
        return slowest, False
    return max(1.0, float(powers.sum()) / checked), True


def lag(process: Process, jumps: Array) -> tuple[float, Array]:
    """Whether windows still felt the `jumps` (points, n) of x that led to them.

    A slow mode may hardly show in the noise at rest, and yet drag behind a moving x. By the
    fluctuation-dissipation theorem that drag is a multiple of the noise's covariance times the
    jump. Returns the multiple in its standard errors, and the drag on each window.

    The same term in x itself is fitted too, or a slope that the kernel lacks would pass for it.
    """
    places = wrapped(process.data.x - process.data.x[-1], process.kernel.periods)
    drags, pulls = -(process.data.covariance @ np.stack([jumps, places], 2)).transpose(2, 0, 1)
    if not drags.any():
        return 0.0, drags
    spread = 10 * norm(process.kernel.amplitudes) / np.abs(drags).max()
    columns = np.stack([drags.ravel(), pulls.ravel()], 1)
    multiple, variance, _ = process.free_terms(columns, np.full(2, spread))
    return float(multiple[0] / variance[0, 0] ** 0.5), multiple[0] * drags
