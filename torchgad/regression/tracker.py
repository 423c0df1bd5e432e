"""F and DF along a path, by a Kalman filter on pairs of windows.

A step makes it forget the slope along that step, as far as the force at its end comes as a
surprise. The other slopes, which are most of them, last much longer.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from torchgad.core.confidence import WITHIN_NOISE
from torchgad.core.state import Array, record
from torchgad.models.chart import norm
from torchgad.regression.pairs import Pairs, Scales


@record
@dataclasses.dataclass(frozen=True)
class Tracker:
    """But for x, in the units of its `Scales`."""

    x: Array
    rows: Array  # (1 + n, n): F, and then DF transposed
    covariance: Array  # (1 + n, 1 + n): of each column, for a typical output
    noise: Array  # the covariance factor of the outputs, relative to that
    miss: float = math.inf  # of F after the last step, with its noise, as a share of the change

    @staticmethod
    def of(pairs: Pairs, origin: Array, scales: Scales) -> Tracker:
        """At the centre of the last of the pairs."""
        slopes, spread = pairs.slopes()
        same = pairs.take(np.abs(pairs.centre - pairs.centre[-1]).max(1) < 0.1)
        variance = 1 / (1 / same.variance).sum()
        covariance = np.pad(spread, (1, 0))
        covariance[0, 0] = variance
        rows = np.vstack([variance / same.variance @ same.even, slopes])
        return Tracker(origin + pairs.centre[-1] * scales.x, rows, covariance, pairs.noise(scales))

    def at(self, x: Array, pairs: Pairs, scales: Scales, length: float) -> Tracker:
        """After these pairs about x. F bends over about `length`."""
        step, n, noise = scales.gaps(x, self.x), len(x), pairs.noise(scales)
        carry = np.eye(1 + n)
        carry[0, 1:] = step
        rows, covariance = carry @ self.rows, carry @ self.covariance @ carry.T
        variance, miss = 1 / (1 / pairs.variance).sum(), self.miss
        level = variance / pairs.variance @ pairs.even
        if (size := norm(step)) > 0:
            way, change, error = step / size, norm(step @ self.rows[1:]), level - rows[0]
            miss = math.hypot(norm(error), (n * variance) ** 0.5) / max(change, 1e-300)
            # F is likeliest to bend along the step, or else in a single variable.
            along = (error @ way / norm(noise @ way)) ** 2
            single = (error**2 / (noise**2).sum(0)).max() / (1 + 2 * math.log(n))
            least = (change * size / length / 2) ** 2
            bend = max(max(along, single) - covariance[0, 0] - variance, least)
            # The slope along the step makes a random walk, and F is its integral. A step that is
            # shorter than the offsets says little of that slope.
            turn = step / max(size**2, norm(pairs.offset) ** 2 / len(pairs.offset))
            walk = np.array([np.r_[1, 1.5 * turn], np.r_[0, 0.75**0.5 * turn]])
            covariance = covariance + bend * walk.T @ walk
            covariance[1:, 1:] += np.eye(n) * (change / length / n) ** 2
        seen = np.vstack([np.eye(1, 1 + n), np.pad(pairs.offset, ((0, 0), (1, 0)))])
        errors = np.vstack([level, pairs.odd]) - seen @ rows
        variances = np.r_[variance, pairs.variance]
        expected = ((seen @ covariance) * seen).sum(1)[1:].sum() + pairs.variance.sum()
        excess = norm(errors[1:]) ** 2 / n - expected * (1 + WITHIN_NOISE / errors.size**0.5)
        covariance[1:, 1:] += np.eye(n) * max(excess, 0.0) / norm(pairs.offset) ** 2
        gain = np.linalg.solve(seen @ covariance @ seen.T + np.diag(variances), seen @ covariance).T
        kept = np.eye(1 + n) - gain @ seen  # Joseph's form stays positive
        covariance = kept @ covariance @ kept.T + gain * variances @ gain.T
        return Tracker(x, rows + gain @ errors, covariance, noise, miss)
