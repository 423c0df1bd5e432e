"""DF on a subspace that holds its leading eigenvectors and the next step.

For a few slow variables the subspace is everything. For a field it is grown by preconditioned
residuals (Davidson's method), from products alone, and the same dense step rule applies on it.
Vectors are in the orthonormal coordinates of `Chart`.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchgad.core.seeds import Seeds
from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.estimators.jacobian import Jacobian
from torchgad.estimators.window import covariance_factor
from torchgad.models.chart import Chart, norm
from torchgad.models.operators import Operator
from torchgad.spectra.modes import decompose
from torchgad.spectra.quasi_newton import outside

# The subspace restarts at this size, beyond which its own eigenproblem costs more than products.
_LARGEST = 60
# Products that one refinement may spend, with a declared operator and without.
_MOST_PRODUCTS = {True: 600, False: 3000}
# Random vectors look converged if most eigenvalues are alike, and so get these rounds anyway.
_KRYLOV_ROUNDS = 3
# DF of a gradient system is symmetric to this share, beyond its noise.
_SKEW = 0.02
# A Ritz value is resolved to this fraction of the scale of DF, and no finer.
RESOLUTION = 1e-5
# The relative accuracy of modes that only steer a search.
STEERING = 0.04


def precondition(chart: Chart, operator: Operator | None, scale: float, vectors: Array) -> Array:
    """Roughly -DF⁻¹, from its declared stiff part and the size of the rest."""
    if operator is None or not len(vectors):
        return vectors / (scale or 1.0)
    fields = chart.tensor(vectors)
    rates = operator.eigenvalues(fields)
    return chart.array(operator.filter(fields, 1 / ((scale or 1.0) + rates.max() - rates)))


class Subspace:
    """`basis` (d, n) is orthonormal, and `images` is DF on it. `noise` is a dense DF's own."""

    def __init__(
        self, jacobian: Jacobian, x: Tensor, dense: bool, seeds: Seeds, adjoint: bool = False
    ) -> None:
        dynamics = jacobian.dynamics
        self.jacobian, self.dense, self.chart = jacobian, dense, Chart(dynamics)
        self._x, self._seeds, self._adjoint = x, seeds, adjoint
        self.symmetric = bool(dynamics.model.is_gradient)
        self._operator = dynamics.model.slow_operator
        self._self_adjoint: bool | None = None
        self._products = 0
        self.converged = True
        self.noise: Array | None = None  # (k, n, n) covariance factor
        self.basis = self.images = np.zeros((0, len(x)))
        self.excluded = self.chart.zero_axes(x)
        self.size = len(x) - len(self.excluded)
        if not dense:
            self.scale = self._measure_scale()
            return
        rows = jacobian.dense()
        matrix = self.chart.matrices(rows.mean(0))
        self.noise = self.chart.matrices(covariance_factor(rows))
        # As declared, which must not decide the index if it is false.
        excess = norm(matrix - matrix.T) - 5 * norm(self.noise - self.noise.transpose(0, 2, 1))
        self.symmetric &= not excess > _SKEW * norm(matrix)
        self.basis = self._orthonormal(np.eye(len(x)))
        self.images = self.basis @ (matrix if adjoint else matrix.T)
        self._decompose()
        self.scale = float(np.abs(self.modes.values).max())

    def outside(self, vectors: Array) -> Array:
        """Without their parts in the subspace and along the zero modes."""
        for known in (self.excluded, self.basis):
            vectors = vectors - vectors @ known.T @ known if len(known) else vectors
        return vectors

    def _orthonormal(self, vectors: Array) -> Array:
        return outside(vectors, np.concatenate([self.excluded, self.basis]))

    def rows(self, v: Array) -> Tensor:
        """Each replica's DF v, (replicas, n), in the model's own coordinates."""
        return self.jacobian.apply(self.chart.tensor(v))

    def quotients(self, v: Array, w: Array, jacobian: Jacobian | None = None) -> Array:
        """Each replica's real part of w · DF v, by this DF or another. v and w may be complex."""
        chart, apply = self.chart, (jacobian or self.jacobian).apply
        image = chart.array(apply(chart.tensor(v.real)))
        if v.imag.any():
            image = image + 1j * chart.array(apply(chart.tensor(v.imag)))
        return (image @ w).real

    def _product(self, v: Array) -> Array:
        self._products += 1
        chart, jacobian = self.chart, self.jacobian
        if not (self.symmetric or self._adjoint):
            return chart.array(self.rows(v).mean(0))
        left = chart.array(jacobian.adjoint(chart.tensor(v)).mean(0))
        if self._self_adjoint or not self.symmetric:
            return left
        right = chart.array(self.rows(v).mean(0))  # sampling noise is not symmetric
        if self._self_adjoint is None:
            self._self_adjoint = norm(left - right) < jacobian.dynamics.eps**0.5 / 10 * norm(left)
        return (left + right) / 2

    def _random(self, count: int) -> Array:
        return np.random.default_rng(self._seeds.next()).standard_normal((count, len(self._x)))

    def _measure_scale(self) -> float:
        """The size of DF apart from its declared part, on smooth vectors."""
        z, operator, chart = self._random(1)[0], self._operator, self.chart
        if operator is None:
            return norm(self._product(z)) / norm(z)
        rates = operator.eigenvalues(self._x)
        slow = rates.flatten().topk(min(8, rates.numel())).values
        smooth = operator.filter(chart.tensor(z), (rates >= slow[-1]).double())
        z = chart.array(smooth)
        rest = norm(self._product(z) - chart.array(operator(smooth))) / norm(z)
        return max(rest, float(slow[0] - slow[-1]) / 50)

    def precondition(self, vectors: Array) -> Array:
        return precondition(self.chart, self._operator, self.scale, vectors)

    def _decompose(self) -> None:
        matrix = self.basis @ self.images.T
        if not np.isfinite(matrix).all():
            raise Stop(Status.NON_FINITE, "The derivative of the force is not finite here.")
        self.modes = decompose(matrix, self.symmetric)

    def extend(self, vectors: Array) -> bool:
        new = vectors[:0] if self.dense else self._orthonormal(vectors)
        if len(new):
            self.basis = np.concatenate([self.basis, new])
            self.images = np.concatenate([self.images, [self._product(v) for v in new]])
            self._decompose()
        return len(new) > 0

    def _restart(self, count: int, keep: Array) -> None:
        mix = np.linalg.qr(np.concatenate([self.modes.real_span(count), keep @ self.basis.T]).T)[0]
        self.basis, self.images = mix.T @ self.basis, mix.T @ self.images
        self._decompose()

    @property
    def unstable(self) -> int:
        return self.modes.unstable if len(self.basis) else 0

    def _gap(self, count: int) -> float:
        """The least rate outside the subspace, relative to what the preconditioner assumes."""
        if self._operator is not None:
            return 1.0
        leading = float(np.abs(self.modes.values[:count]).max())
        return min(1.0, max(leading / (self.scale or 1.0), 1e-9))

    def _eigen_corrections(self, count: int, accuracy: float) -> Array:
        span = self.modes.real_span(count)
        corrections = self.precondition(self.outside(span @ self.images))
        values = np.abs(self.modes.values[: len(span)])
        allowed = accuracy * values.clip(0.03 * values.max())
        return corrections[self.scale * np.linalg.norm(corrections, axis=1) > allowed]

    def refine(
        self,
        count: int,
        accuracy: float,
        force: Array | None = None,
        rule: Callable[[], Array] | None = None,
        warm: Array | None = None,
        step_accuracy: float | None = None,
    ) -> Array:
        """Resolve the leading `count` modes and the step for `force`, which is returned.

        `rule` gives that step on the subspace as it stands, and is Newton's by default. A first
        call with no `warm` vectors starts from random ones, so no symmetry can hide a mode.
        """
        force = np.zeros(len(self._x)) if force is None else force
        if not len(self.basis):
            start = self.precondition(self.precondition(self._random(count if warm is None else 1)))
            self.extend(start if warm is None else np.concatenate([warm, start]))
            for _ in range(_KRYLOV_ROUNDS if warm is None else 0):
                self.extend(self._eigen_corrections(1, 0.0))
        allowed = step_accuracy or accuracy / 4
        limit = self._products + _MOST_PRODUCTS[self._operator is not None]
        while True:
            local = rule() if rule else self.modes.newton() @ (self.basis @ force)
            step = local @ self.basis
            if self.dense:
                return step
            corrections = self._eigen_corrections(count, accuracy)
            missing = self.precondition(self.outside(force + local @ self.images))
            if norm(missing) > allowed * self._gap(count) * norm(step):
                corrections = np.concatenate([corrections, missing[None]])
            if len(self.basis) < min(count, self.size):
                corrections = np.concatenate([corrections, self.precondition(self._random(1))])
            if not len(corrections):
                return step
            if self._products > limit:
                self.converged = False
                return step
            largest = max(min(_LARGEST, self.size // 2), 5 * count)
            if len(self.basis) + len(corrections) > largest:
                self._restart(max(count + 1, largest // 3), step[None])
            if not self.extend(corrections):
                return step

    def respond(self, forces: Array) -> Array:
        """Roughly -DF⁻¹ on each row, with no further products."""
        steps = forces @ self.basis.T @ self.modes.newton().T @ self.basis
        return steps if self.dense else steps + self.precondition(self.outside(forces))

    def solve(self, forces: Array, accuracy: float) -> Array:
        """-DF⁻¹ on each row."""
        if self.dense:
            return self.respond(forces)
        return np.array([self.refine(self.unstable + 1, accuracy, force) for force in forces])

    def eigenvectors(self, count: int, accuracy: float = math.inf) -> tuple[Array, Array]:
        """Right and left eigenvectors (count, n), with Σ left·right = 1 and no conjugate.

        With a finite `accuracy`, a field's left vectors come from products with the adjoint.
        """
        span = self.modes.real_span(count)
        right = self.modes.right.T[: len(span)] @ self.basis
        if self.dense or self.symmetric or accuracy == math.inf:
            return right[:count], self.modes.left[:count] @ self.basis
        other = Subspace(self.jacobian, self._x, False, self._seeds, adjoint=True)
        other.refine(count, accuracy, warm=span @ self.basis)
        self.converged &= other.converged
        left = other.modes.right.T[: len(span)] @ other.basis
        return right[:count], (np.linalg.pinv(left @ right.T) @ left)[:count]
