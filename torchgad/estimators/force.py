"""F at one point with its error, which is what every estimator gives.

Vectors are NumPy arrays in the orthonormal coordinates of `Chart`. An error is held as a covariance
factor: rows d whose dᵀd is its covariance, so that a linear map of the rows carries it along.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from torchgad.core.confidence import WITHIN_NOISE
from torchgad.core.state import Array, record


@record
@dataclasses.dataclass(frozen=True)
class Force:
    x: Array
    value: Array
    noise: Array  # (k, n), with no rows for an exact force
    energy: float | None = None  # where the model has an exact one
    # Of a window of sampling:
    key: int = 0  # tells it from every other, so that none is counted twice
    step: float = 0.0  # the micro-step, or 0 if the value is extrapolated to that
    step_effect: Array | None = None  # (1 + k, n): what that may leave, and its noise
    replicas: Array | None = None  # (replicas, n): the mean of each long series, less `value`
    jacobian: Array | None = None  # (1 + k, n, n): DF, and its noise
    hint: bool = False  # the user gave it, so it may guide a search, and no error rests on it
    tested: str = ""  # "point" or "line", if it is part of one whose tests of mixing were passed

    @staticmethod
    def unjudged(x: Array, value: Array) -> Force:
        """With an error that is not known yet."""
        return Force(x, value, math.nan * value[None])


def remaining_share(order: int) -> float:
    """The share of the effect of doubling the micro-step that extrapolation may leave.

    It assumes the scheme's order, and rough coefficients halve that.
    """
    return 1 / (2 ** (order / 2) - 1) - 1 / (2**order - 1)


def error_of_mean(values: Array) -> float:
    """Of independent numbers."""
    return float(values.std()) / max(len(values) - 1, 1) ** 0.5


def compact(rows: Array) -> Array:
    """A factor of the same covariance, with no more rows than there are variables."""
    return np.asarray(np.linalg.qr(rows, "r")) if len(rows) > rows.shape[1] else rows


def factor_of(covariance: Array) -> Array:
    """Rows d with dᵀd equal to the covariance, but for what rounding has made negative."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0))).T


def grouped(rows: Array, most: int = 16) -> Array:
    """Fewer rows with the same covariance on average, where each would cost a solve or a matrix."""
    return np.array([part.sum(0) for part in np.array_split(rows, min(most, len(rows)))])


def within_noise(force: Force) -> bool:
    """No entry of the force is told apart from zero, beyond what chance gives so many entries."""
    scores, n = np.nan_to_num(force.value / np.linalg.norm(force.noise, axis=0)), len(force.x)
    largest, mean_square = np.abs(scores).max(), (scores**2).mean()
    return bool(
        largest < WITHIN_NOISE + math.sqrt(2 * math.log(n)) and mean_square < 1.2 + 5 / math.sqrt(n)
    )
