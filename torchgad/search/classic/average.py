"""The time average of a noisy path, with its error from batch means, in bounded memory."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchgad.core.state import Stateful

# Batches merge in pairs at this count, and are judged from half of it on.
_MOST_BATCHES = 64
# Correlations of neighbouring batches. Up to the first, the path spans enough relaxation times to
# act on its error. Beyond the second, no error can be told from it.
_SETTLED_CORRELATION, _MOST_CORRELATION = 0.4, 0.8
# A shorter path, which spans some twenty relaxation times at best, often looks calm by chance.
_FEWEST_POINTS = 80


class PathAverage(Stateful):
    """With `trim`, the start is dropped as far as that lowers the error (the MSER rule)."""

    saved = (
        *("sums", "weights", "open_sum", "open_weight", "quota"),
        *("points", "relaxed", "first", "total", "mean", "stderr", "settled"),
    )

    def __init__(self, trim: bool) -> None:
        self.trim = trim
        self.clear()

    def clear(self) -> None:
        self.sums: list[Tensor] = []
        self.weights: list[float] = []
        self.open_sum: Any = 0.0
        self.open_weight = 0.0
        self.quota = 0.0  # the weight at which a batch closes
        self.points = 0
        self.relaxed = 0.0
        self.first: int | None = None if self.trim else 0  # None while the path still drifts
        self.total: Tensor | float = 0.0  # of the sums from the first on
        self.mean: Tensor | None = None
        self.stderr: Tensor | None = None
        self.settled = False

    @property
    def weight(self) -> float:
        return sum(self.weights, self.open_weight)

    def add(self, x: Tensor, weight: float, relaxed: float = math.inf) -> None:
        """The sampling that went into this point, and its time multiplied by the fastest rate."""
        self.relaxed += relaxed
        self.open_sum = self.open_sum + weight * x
        self.open_weight, self.points = self.open_weight + weight, self.points + 1
        self.quota = self.quota or weight
        if self.open_weight >= self.quota:
            self._close_batch()
        weight = sum(self.weights[self.first :], self.open_weight)
        self.mean = None if self.first is None else (self.total + self.open_sum) / weight

    def _close_batch(self) -> None:
        sums, weights = [*self.sums, self.open_sum], [*self.weights, self.open_weight]
        self.open_sum, self.open_weight = 0.0, 0.0
        if len(sums) == _MOST_BATCHES:
            sums = [a + b for a, b in zip(sums[::2], sums[1::2], strict=True)]
            weights = [a + b for a, b in zip(weights[::2], weights[1::2], strict=True)]
            self.quota = sum(weights) / len(weights)
        self.sums, self.weights = sums, weights
        if 2 * len(sums) >= _MOST_BATCHES:
            self._batch_means_error()
        self.total = torch.stack(sums[self.first :]).sum(0)

    def _batch_means_error(self) -> None:
        sums = torch.stack(self.sums)
        weights = sums.new_tensor(self.weights)[:, None]
        means = sums / weights
        # A coordinate that has stopped moving varies by rounding alone, which is no drift.
        floor = (1e-14 * means[-1].abs().max()).square() + 1e-300
        if self.trim:
            self.first = _mser_truncation(means, floor)
        self.stderr, self.settled = None, False
        if self.first is None:
            return
        means, shares = means[self.first :], weights[self.first :] / weights[self.first :].sum()
        count = len(means)
        covariance_factor = (means - (shares * means).sum(0)) * shares
        variance = covariance_factor.square().sum(0) + floor
        # The autocorrelation at lag 1.
        rho = (covariance_factor[1:] * covariance_factor[:-1]).sum(0) / variance
        rho = rho + (1 + 3 * rho) / count  # a short series shows less than there is
        pooled = float(torch.maximum(rho.mean(), (rho * variance).sum() / variance.sum()))
        if pooled < _MOST_CORRELATION:
            rho = rho.clamp(0.0, (1 + _MOST_CORRELATION) / 2)
            # The measured correlation is noisy, and no mode forgets faster than the fastest one.
            length = max(self.relaxed / len(sums), 1e-3)
            least = 1 / (1 + math.expm1(-length) / length)
            inefficiency = ((1 + rho) / (1 - rho)).clamp_min(least)
            self.stderr = (variance * count / (count - 1) * inefficiency).sqrt()
            self.settled = pooled < _SETTLED_CORRELATION and self.points >= _FEWEST_POINTS


def _mser_truncation(means: Tensor, floor: Tensor) -> int | None:
    """How many batches to drop, or None if that would be half of them."""
    half = len(means) // 2
    scaled = (means - means[half:].mean(0)) / (means[half:].var(0) + floor).sqrt()
    counts = torch.arange(1, len(means) + 1, dtype=means.dtype, device=means.device)
    backward = scaled.flip(0)
    squares = backward.square().sum(1).cumsum(0) - backward.cumsum(0).square().sum(1) / counts
    best = int((squares / counts**2).flip(0)[: half + 1].argmin())
    # One more, for the tail of the transient, which is below a batch's noise but not the mean's.
    return best + 1 if best < half else None
