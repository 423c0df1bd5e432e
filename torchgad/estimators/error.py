"""The parts of the error of a sampled answer, its bound, and what to do if that is too large.

A position and a barrier both use it, so there is one rule for the time-step bias.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from torchgad.core.confidence import CONFIDENCE, LIKELY, SIGNIFICANT
from torchgad.core.state import Array, record
from torchgad.models.chart import norm

# The micro-step shrinks while its bias takes more than this share of tol. That is dear and is
# considered often, so the bias must also be significant.
BIAS_SHARE = 0.4


@record
@dataclasses.dataclass(frozen=True)
class ErrorBudget:
    """Vectors are in the coordinates of the answer. `axes` are the semi-axes of a tol."""

    noise: Array  # (k, n), a covariance factor
    freedom: float  # of that estimate
    step_effect: Array  # how far it moves with the micro-step, times the share that may remain
    step_noise: Array  # (k, n), the factor of that
    rounding: Array  # of each entry
    remainder: Array  # what the last Newton step, or the quadrature, may have got wrong at most
    slope_error: float = 0.0  # the relative error of an eigenvalue that was divided by
    curvature: float = 0.0  # the likely length of the remainder

    def noise_radius(self, axes: Array | float) -> float:
        """The quantile of |noise / axes|, by matching two moments of its square to an F law."""
        rows = self.noise / axes
        gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
        total = float(gram.trace())
        if not 0 < total < math.inf:
            return total if total == 0 else math.inf
        dimensions = 1 / float(((gram / total) ** 2).sum())
        quantile = scipy.special.fdtri(dimensions, dimensions * self.freedom, CONFIDENCE)
        # Dividing by a noisy slope widens the tail by this factor, to second order.
        return math.sqrt(total * quantile) * (1 + 4 * self.slope_error**2)

    def bias(self, axes: Array | float, errors: float = LIKELY) -> float:
        """An effect of the step within so many standard errors is no evidence of bias."""
        excess = norm(self.step_effect / axes) ** 2 - norm(errors * self.step_noise / axes) ** 2
        return math.sqrt(max(excess, 0.0))

    def bound(self, axes: Array | float) -> float:
        fixed = 2 * norm(self.rounding / axes) + norm(self.remainder / axes)
        return self.noise_radius(axes) + self.bias(axes) + fixed

    def cover_tail(self, tail: Array, axes: Array) -> ErrorBudget:
        """Return a budget whose noise is no less than the covariance factor `tail`, (k, n)."""
        if norm(tail / axes) <= norm(self.noise / axes):
            return self
        return dataclasses.replace(self, noise=np.vstack([self.noise, tail]))

    def rounding_forbids(self, axes: Array) -> bool:
        """Whether rounding alone takes half of a tol with these semi-axes, so no sample helps."""
        return 2 * norm(self.rounding / axes) > 0.5

    def summary(self, axes: Array) -> dict[str, Any]:
        """The fields of `Evidence`, for a tol with these semi-axes."""
        variance = (self.noise**2).sum(0) * (1 + 3 * self.slope_error**2) + self.rounding**2
        variance = variance + self.curvature**2 / len(variance)
        bound, bias, share = self.bound(1.0), self.bias(1.0), self.bound(axes)
        bound = min(bound, share * float(axes.max()))
        return {"stderr": np.sqrt(variance), "bound": bound, "bias": bias, "share": share}

    def remedy(self, axes: Array, order: int) -> tuple[int, float]:
        """The factors by which the micro-step must shrink and the sample grow, to meet tol."""
        noise, bias, factor = self.noise_radius(axes), self.bias(axes), 1
        if bias > BIAS_SHARE and self.bias(axes, SIGNIFICANT):
            factor = 4 if bias > BIAS_SHARE * 2**order else 2
        return factor, (noise / (1 - min(bias / factor**order, BIAS_SHARE))) ** 2
