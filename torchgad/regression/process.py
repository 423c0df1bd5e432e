"""Gaussian process regression on mean forces, each weighted by its own error.

The equations are those of Rasmussen and Williams, chapter 2. Stecher, Bernstein and Csányi
(arXiv:1312.4419) apply them to free energies.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.state import Array, record
from torchgad.estimators.force import Force

# Before it is measured, the time-step bias may be any constant, plus this share of F's variation.
_VARYING_BIAS = 0.02
# No force counts as better than this share of the prior's spread, which keeps the matrix regular.
_JITTER = 1e-6


@record
@dataclasses.dataclass(frozen=True)
class Kernel:
    """The prior on F: rational quadratic, which is a mixture of Gaussians of all widths.

    For a gradient system it is that of W, and F is its slope. Otherwise each entry of F has it
    independently. A periodic variable enters through the chord of its circle.
    """

    lengths: Array  # (n,): over which F bends
    amplitudes: Array  # (n,): of each entry of F. For a gradient they go as 1 / lengths
    levels: Array  # (n,): of a constant in F, as on a tilted washboard, and of one in its bias
    periods: Array  # 0 for the non-periodic
    gradient: bool

    def _terms(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """For each pair of points: the root of the kernel, and the derivatives that F takes."""
        gaps = (a[:, None] - b) / self.lengths
        # Half the squared distance, and its first and second derivatives in each variable.
        half, slopes, bends = gaps**2 / 2, gaps, np.ones_like(gaps)
        if self.periods.any():
            turns = 2 * np.pi * self.lengths / np.where(self.periods > 0, self.periods, np.inf)
            on, rate = turns > 0, np.where(turns > 0, turns, 1.0)
            sine = np.sin(rate * gaps / 2)
            half = np.where(on, 2 * (sine / rate) ** 2, half)
            slopes = np.where(on, np.sin(rate * gaps) / rate, gaps)
            bends = np.where(on, 1 - 2 * sine**2, 1.0)
        return 1 / (1 + half.sum(-1) / 2), slopes, bends

    def of_energies(self, a: Array) -> Array:
        """The covariance of W at the points a, which are not wrapped, less a constant."""
        size, tilts = float(self.amplitudes[0] * self.lengths[0]), (a - a[0]) * self.levels
        return size**2 * self._terms(a, a)[0] ** 2 + tilts @ tilts.T

    def with_energies(self, b: Array, a: Array) -> Array:
        """That of the forces at b (q, n) with those energies, as a (q n, p) matrix."""
        base, slopes, _ = self._terms(a, b)
        blocks = base[..., None] ** 3 * slopes * self.amplitudes**2 * self.lengths
        return -(blocks + ((a - a[0]) * self.levels**2)[:, None]).reshape(len(a), -1).T

    def __call__(self, a: Array, a_bias: Array, b: Array, b_bias: Array) -> Array:
        """The covariance of the forces at points a (p, n) and b (q, n), as a (p n, q n) matrix.

        Each point has a factor on the bias, which is the micro-step to the scheme's order.
        """
        (base, slopes, bends), n = self._terms(a, b), len(self.lengths)
        biases = a_bias[:, None] * b_bias
        scaled = (1 + _VARYING_BIAS**2 * biases) * base * base
        if self.gradient:
            scaled, slopes = scaled * base, slopes * self.amplitudes
            left = slopes * (-1.5 * scaled * base)[..., None]
            blocks = left.transpose(0, 2, 1)[..., None] * slopes[:, None]
            diagonal = scaled[..., None] * bends
        else:
            blocks, diagonal = np.zeros((len(a), n, len(b), n)), scaled[..., None]
        diagonal = diagonal * self.amplitudes**2 + (1 + biases)[..., None] * self.levels**2
        for i in range(n):
            blocks[:, i, :, i] += diagonal[..., i]
        return blocks.reshape(len(a) * n, len(b) * n)


class Data(NamedTuple):
    x: Array  # (points, n)
    bias: Array  # (points,): the factor on the time-step bias
    force: Array  # (points, n)
    covariance: Array  # (points, n, n)

    @staticmethod
    def of(items: Sequence[Force], step: float, order: int) -> Data:
        """The bias is that of the micro-step `step`, and goes as this power of it."""
        return Data(
            np.array([item.x for item in items]),
            np.array([(item.step / step) ** order for item in items]),
            np.array([item.value for item in items]),
            np.array([item.noise.T @ item.noise for item in items]),
        )

    @property
    def typical_bias(self) -> float:
        """The factor at which the forces are known best."""
        weights = 1 / np.trace(self.covariance, axis1=1, axis2=2).clip(1e-200)
        return float(weights @ self.bias / weights.sum())

    def take(self, rows: Array) -> Data:
        return Data(*(column[rows] for column in self))


class Prediction(NamedTuple):
    mean: Array  # (points, n)
    covariance: Array  # (points n, points n)
    weights: Array  # of the whitened data in each entry of the mean


class Process:
    """The posterior of F, given data whose variances are raised by the factor `inflation`."""

    def __init__(self, data: Data, kernel: Kernel, inflation: float = 1.0) -> None:
        jitter = np.diag(_JITTER**2 * (kernel.amplitudes**2 + kernel.levels**2))
        self.data = data = data._replace(covariance=inflation * data.covariance + jitter)
        self.inflation = inflation
        self.kernel, (points, n) = kernel, data.x.shape
        matrix, rows = kernel(data.x, data.bias, data.x, data.bias), np.arange(points)
        matrix.reshape(points, n, points, n)[rows, :, rows] += data.covariance
        self._factor = scipy.linalg.cholesky(
            matrix, lower=True, overwrite_a=True, check_finite=False
        )
        self._whitened = self._whiten(data.force.ravel())

    def _whiten(self, columns: Array) -> Array:
        return scipy.linalg.solve_triangular(self._factor, columns, lower=True, check_finite=False)

    @property
    def log_likelihood(self) -> float:
        return -float(self._whitened @ self._whitened / 2 + np.log(self._factor.diagonal()).sum())

    def predict(self, x: Array, bias: Array | float) -> Prediction:
        bias = np.broadcast_to(bias, len(x))
        weights = self._whiten(self.kernel(self.data.x, self.data.bias, x, bias))
        covariance = self.kernel(x, bias, x, bias) - weights.T @ weights
        return Prediction((self._whitened @ weights).reshape(x.shape), covariance, weights)

    def marginals(self, x: Array) -> tuple[Array, Array]:
        """F at step zero and its standard errors, each (points, n), without their correlations."""
        zero = np.zeros(len(x))
        weights = self._whiten(self.kernel(self.data.x, self.data.bias, x, zero))
        prior = np.tile(self.kernel(x[:1], zero[:1], x[:1], zero[:1]).diagonal(), len(x))
        errors = np.sqrt((prior - (weights**2).sum(0)).clip(0))
        return (self._whitened @ weights).reshape(x.shape), errors.reshape(x.shape)

    def energy(self, x: Array) -> Array:
        """W of a gradient system at step zero, up to a constant."""
        return self.coefficients.ravel() @ self.kernel.with_energies(self.data.x, x)

    def energies(self, x: Array) -> tuple[Array, Array]:
        """The same with its covariance, which means something only for differences."""
        weights = self._whiten(self.kernel.with_energies(self.data.x, x))
        return self._whitened @ weights, self.kernel.of_energies(x) - weights.T @ weights

    def functionals(self, x: Array, bias: Array, way: Array, weights: Array) -> tuple[Array, Array]:
        """The mean and the covariance of weighted sums (k, points) of <F, way> at the points x."""
        rows, found = np.kron(weights, way), self.predict(x, bias)
        return rows @ found.mean.ravel(), rows @ found.covariance @ rows.T

    def held_out(self, way: Array) -> tuple[Array, Array]:
        """For each window, the error of <F, way> as all the others predict it, and its spread."""
        points, n = self.data.x.shape
        inverse = self._whiten(np.eye(points * n)).reshape(-1, points, n)
        spreads = np.linalg.inv(np.einsum("kpi,kpj->pij", inverse, inverse)) @ way
        errors = (np.tensordot(self._whitened, inverse, 1) * spreads).sum(1)
        return errors, np.sqrt(spreads @ way)

    @property
    def coefficients(self) -> Array:
        """Of each window's kernel in the posterior mean, (points, n)."""
        solved = scipy.linalg.solve_triangular(self._factor.T, self._whitened, check_finite=False)
        return solved.reshape(self.data.x.shape)

    def residuals(self) -> Array:
        """The data less the posterior mean, (points, n)."""
        return (self.data.covariance @ self.coefficients[..., None])[..., 0]

    def free_terms(self, columns: Array, spreads: Array) -> tuple[Array, Array, Array]:
        """Fit further terms (points n, p) by generalised least squares, under a wide prior.

        Returns their coefficients, the covariance of those, and the whitened columns.
        """
        whitened = self._whiten(columns)
        scaled = whitened * spreads
        inverse = np.linalg.inv(scaled.T @ scaled + np.eye(len(spreads)))
        covariance = spreads[:, None] * inverse * spreads
        return covariance @ (whitened.T @ self._whitened), covariance, whitened
