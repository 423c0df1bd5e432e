"""The derivatives of F at an answer, for gradients and rates, from the estimator that suits."""

from __future__ import annotations

import dataclasses
import itertools
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.seeds import Seeds, derive
from torchgad.core.state import Array
from torchgad.core.status import SearchWarning
from torchgad.estimators.choose import make_estimator, wants_series
from torchgad.estimators.derivatives import Derivatives
from torchgad.estimators.estimator import Visit
from torchgad.estimators.exact import ExactDerivatives, exact_measurement
from torchgad.estimators.jacobian import Jacobian, MatrixJacobian
from torchgad.estimators.series import Series
from torchgad.estimators.window import Measurement
from torchgad.models.base import Model, evaluating
from torchgad.models.dynamics import Meter
from torchgad.search.problem import Problem, default_budget
from torchgad.spectra.quasi_newton import MOST_DENSE

# Independent estimates are averaged until their standard error is this share of their mean, so
# that it is right to a per cent. A zero gradient never gets there, hence the most of a wide batch.
_ACCURACY, _LEAST_REPEATS, _MOST_REPEATS = 0.004, 4, 48
# On a costly model, `backward` begins no work that would pass this multiple of the forward call,
# and then takes a third as much at twice the micro-step.
_ALLOWANCE = 3.0
# A gradient with a larger relative error than this is announced.
_ROUGH = 0.1

# Gives a gradient for each input, and their largest relative error.
_Work = Callable[..., tuple[Sequence[Tensor], float]]


class Sensitivity:
    """`y` holds replicas that have mixed, and `time` their decorrelation time if it is known."""

    def __init__(self, problem: Problem, y: Tensor | None, time: float = 0.0) -> None:
        self.dynamics, self.seeds = dynamics, _ = problem.dynamics, problem.seeds
        self.allowance, self._time, self.costly = math.inf, time, False
        self.dense = dynamics.n <= MOST_DENSE and dynamics.model.slow_operator is None
        self.derivatives: Derivatives | None = None
        if y is not None:
            replicas = problem.replicas if wants_series(dynamics, problem.replicas) else None
            estimator = make_estimator(dynamics, y.double(), self.seeds, replicas=replicas)
            self.derivatives, self.costly = Derivatives(estimator), isinstance(estimator, Series)
            self.dense = self.derivatives.dense
        self._error_scales = np.ones(0)  # of the tensors that `averaged` last returned
        self._most = sys.maxsize if self.costly else _MOST_REPEATS

    @staticmethod
    def backward(problem: Problem, y: Tensor | None, calls: int, time: float) -> Sensitivity:
        """With a meter and seeds of its own, after a forward call that made so many `calls`."""
        meter = Meter(default_budget(problem.dynamics))
        seeds = Seeds(derive(problem.seeds.root, -1))
        dynamics = dataclasses.replace(problem.dynamics, pool=None, shared=False, meter=meter)
        work = Sensitivity(dataclasses.replace(problem, dynamics=dynamics, seeds=seeds), y, time)
        work.allowance = min(_ALLOWANCE * calls if work.costly else math.inf, meter.limit / 2)
        return work

    def sample(self, x: Tensor, effort: float = 1.0) -> Measurement:
        assert self.derivatives is not None
        estimator = self.derivatives.estimator
        if not estimator.pilot_decorrelation:
            estimator.measure(Visit(estimator.chart.array(x), 0.0, False))
            known = round(self._time / estimator.step)
            estimator.decorrelation = max(estimator.decorrelation, known)
        return estimator.sample(x, effort, production=True)

    def _for_derivatives(self, x: Tensor, effort: float) -> Measurement:
        """A few long series need only a burn-in where new paths give the derivatives."""
        formula = self.derivatives and self.derivatives.formula
        paths = formula == "pathwise" or (formula == "difference" and not self.dynamics.has_energy)
        return self.sample(x, 1 / 8 if self.costly and paths else effort)

    def _repeats(self, share: float) -> Iterator[int]:
        """Counts, for as long as one more is within this share of the allowance."""
        meter, last = self.dynamics.meter, 0
        for count in itertools.count(1):
            before = meter.force_calls
            over = before + last > share * self.allowance
            if count > 2 and (over or count > self._most):
                return
            yield count
            last = meter.force_calls - before

    def jacobian(
        self, x: Tensor, length: float, error: Callable[[Jacobian], float], goal: float = _ACCURACY
    ) -> Jacobian:
        """DF, sampled until its `error` meets the goal. F is nearly linear over `length`."""
        if self.derivatives is None:
            measurement = exact_measurement(self.dynamics, x, production=True)
            return ExactDerivatives(self.dynamics).jacobian(measurement, length)
        if not self.costly:
            return self.derivatives.jacobian(self.sample(x, 2.0), length, min(self._most, 8))
        rows = []
        for count in self._repeats(1 / 2):
            rows.append(self.derivatives.jacobian(self._for_derivatives(x, 2.0), length).dense())
            found = MatrixJacobian(self.dynamics, torch.cat(rows))
            if count >= _LEAST_REPEATS and error(found) <= goal:
                break
        return found

    def linearised(self, x: Tensor, length: float, effort: float) -> Callable[[Tensor], Tensor]:
        """A function of x with the derivatives of F there, from a new sample."""
        if self.derivatives is None:
            return lambda point: self.dynamics.force(point[None])[0]
        return self.derivatives.linearised(self._for_derivatives(x, effort), length)

    def averaged(
        self, estimate: Callable[[], list[Tensor]], floors: Sequence[float]
    ) -> tuple[list[Tensor], float]:
        """The means of independent estimates, and their largest relative standard error."""
        if self.derivatives is None:
            return estimate(), 0.0
        means: list[Any] = [0.0] * len(floors)
        squares, error = np.zeros(len(floors)), math.inf
        for count in self._repeats(1.0):
            gaps = [part - mean for part, mean in zip(estimate(), means, strict=True)]
            means = [mean + gap / count for mean, gap in zip(means, gaps, strict=True)]
            squares += np.array([float(gap.norm()) ** 2 for gap in gaps]) * (count - 1) / count
            # Student's law has more variance than the spread of so few shows.
            freedom = count * max(count - 3, 0.5)
            stderrs = np.sqrt(squares / freedom)
            self._error_scales = _compute_error_scales(stderrs, means, floors)
            error = float((stderrs / self._error_scales).max())
            if count >= _LEAST_REPEATS ** (1 + self.costly) and error <= _ACCURACY:
                break
        return means, error

    def with_bias(self, work: _Work) -> tuple[Sequence[Tensor], float]:
        """`work()`, whose error then holds the bias that a few repeats at twice the step show."""
        parts, error = work()
        if self.derivatives is None:
            return parts, error
        estimator, self._most = self.derivatives.estimator, _LEAST_REPEATS
        self.allowance *= 4 / 3
        estimator.refine(0.5)
        scales = self._error_scales
        others, noise = work()
        gaps = np.array([float((a - b).norm()) for a, b in zip(parts, others, strict=True)])
        effect = max(float((gaps / scales).max()) ** 2 - error**2 - noise**2, 0.0) ** 0.5
        return parts, math.hypot(error, effect / (2**estimator.sampler.order - 1), _ACCURACY / 4)


def _compute_error_scales(stderrs: Any, parts: Sequence[Tensor], floors: Sequence[float]) -> Array:
    """Return, for each gradient tensor in `parts`, the norm to which its error is relative.

    That is its own norm, or its entry of `floors` if that is larger. A tensor that is zero within
    its entry of `stderrs`, such as that of an additive constant in the energy, has no relative
    error of its own. It gets the norm of the whole gradient.
    """
    norms = np.array([float(part.norm()) for part in parts])
    total_norm = np.linalg.norm(norms[np.isfinite(floors)])
    norms = np.where(norms <= SIGNIFICANT * np.asarray(stderrs), total_norm, norms)
    return np.maximum(norms, floors).clip(1e-300)


def largest_share(stderrs: Any, parts: Sequence[Tensor], floors: Sequence[float]) -> float:
    """Return the largest of the standard errors of `parts`, relative to their error scales."""
    return float((stderrs / _compute_error_scales(stderrs, parts, floors)).max())


def pulled_back(value: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The gradient of a scalar in each tensor, in float64."""
    if not (value.requires_grad and tensors):
        return [torch.zeros_like(tensor, dtype=torch.float64) for tensor in tensors]
    parts = torch.autograd.grad(value, tensors, retain_graph=True, materialize_grads=True)
    return [part.double() for part in parts]


class _Deferred(torch.autograd.Function):
    """The work is done in `backward`, so a call whose gradient is not used pays nothing."""

    @staticmethod
    def forward(ctx: Any, work: Callable[[Tensor], Any], value: Tensor, *inputs: Tensor) -> Tensor:
        ctx.work = work
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors  # raises if a parameter has changed since the forward call
        pairs = zip(ctx.work(cotangent.double()), inputs, strict=True)
        return (None, None, *(part.to(tensor) for part, tensor in pairs))


def attach(model: Model, work: _Work, errors: list, value: Tensor, *inputs: Tensor) -> Tensor:
    """`value` with the gradient `work(cotangent)`, whose error is then added to `errors`."""

    def stated(cotangent: Tensor) -> Sequence[Tensor]:
        with evaluating(model):
            parts, error = work(cotangent)
        errors.append(error)
        if error > _ROUGH:
            message = f"This gradient has a standard error of {error:.0%}. A tighter tol lowers it."
            warnings.warn(message, SearchWarning, stacklevel=2)
        return parts

    return _Deferred.apply(stated, value, *inputs)
