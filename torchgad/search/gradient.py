"""The gradient of a stationary point, by implicit differentiation: dx/dθ = -DF⁻¹ ∂F/∂θ."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgad.core.status import Status, Stop
from torchgad.estimators.jacobian import Jacobian
from torchgad.estimators.window import covariance_factor
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.problem import Problem
from torchgad.search.result import Result
from torchgad.search.sensitivity import Sensitivity, attach, pulled_back
from torchgad.spectra.subspace import RESOLUTION, Subspace


def _gradients(
    problem: Problem, result: Result, cotangent: Tensor
) -> tuple[Sequence[Tensor], float]:
    x, last = result.x.double(), result.history[-1].settings if result.history else {}
    time = last.get("decorrelation", 0) * last.get("micro_step", 0.0) / 2
    work = Sensitivity.backward(problem, result.y, result.force_calls, time)
    dynamics, space = work.dynamics, work.dynamics.space
    length = max(min(float(space.norm(x)) / 10, last.get("radius", math.inf)), 20 * problem.tol)

    def solved(jacobian: Jacobian) -> tuple[Tensor, float]:
        """The multiplier DF⁻ᵀ cotangent, and its relative error."""
        subspace = Subspace(jacobian, x, work.dense, work.seeds, adjoint=True)
        chart = subspace.chart
        pull = chart.array(cotangent / space.weights)
        solution = subspace.refine(problem.index + 1, RESOLUTION, pull)
        if not subspace.converged:
            raise Stop(Status.BUDGET_EXHAUSTED, f"There is no gradient. {messages.STIFF_SLOW}")
        multiplier, error = chart.tensor(solution), 0.0
        if dynamics.sampled:
            noise = chart.array(covariance_factor(jacobian.adjoint(multiplier)))
            error = norm(subspace.respond(noise))
        return space.weights * multiplier, error / (norm(solution) or 1.0)

    def estimate(multiplier: Tensor) -> list[Tensor]:
        change = work.linearised(x, length, 1.0 + work.costly)
        with torch.enable_grad():
            projected = change(x.to(dynamics.dtype)).double() @ multiplier
            return pulled_back(projected, dynamics.parameters)

    def whole() -> tuple[Sequence[Tensor], float]:
        multiplier, error = solved(work.jacobian(x, length, lambda found: solved(found)[1]))
        means, spread = work.averaged(lambda: estimate(multiplier), floors)
        return means, math.hypot(error, spread)

    floors = [0.0] * len(dynamics.parameters)
    return work.with_bias(whole)


def with_gradient(problem: Problem, result: Result) -> Result:
    """Attach the gradient to a converged `result.x`, if the caller has gradients enabled."""
    if not (result.converged and problem.dynamics.parameters and torch.is_grad_enabled()):
        return result
    plain, report = dataclasses.replace(result, x=result.x.detach()), list[float]()
    work = functools.partial(_gradients, problem, plain)
    x = attach(problem.dynamics.model, work, report, plain.x, *problem.dynamics.parameters)
    return dataclasses.replace(plain, x=x, _gradient_errors=report)
