"""The difference in (free) energy between two points of a gradient system."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.barriers import integral
from torchgad.barriers.gradient import gradients
from torchgad.barriers.integral import MOST_INTERVALS, SHARE, Integral
from torchgad.barriers.line import DEFAULT_SHARE, Line
from torchgad.barriers.resolution import estimate_energy_resolution
from torchgad.core.confidence import ROUNDING
from torchgad.core.status import Status, Stop, Unresolved
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements
from torchgad.models.base import Model
from torchgad.models.binding import require_model
from torchgad.models.chart import Chart, host, norm
from torchgad.models.direct import Potential
from torchgad.models.dynamics import Dynamics
from torchgad.search import messages
from torchgad.search.problem import Problem
from torchgad.search.result import Differentiable
from torchgad.search.sensitivity import attach
from torchgad.storage.jobs import Job

# An energy that has changed by less than this share of the barrier is taken to be noisy.
_NOISY = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """Points on the line, with one row for each.

    Attributes:
        x, force, force_stderr: (points, n). A periodic x runs on across its cut.
        energy: W(x) - W(start), (points,).
    """

    x: Tensor
    energy: Tensor
    force: Tensor
    force_stderr: Tensor


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Barrier(Differentiable):
    """W(end) - W(start).

    Attributes:
        value: a scalar tensor that carries the gradient with respect to the model's parameters
            and the two ends. It is NaN if the line was not covered even once.
        stderr: sampling, quadrature, time-step and rounding errors together. It is infinite
            unless the replicas are known to have mixed.
        error_bound: the error at 95% confidence or more.
        status, message: why the work ended, and what to try.
        force_calls: all of them, apart from those that `backward` will make.
        profile: W and the mean force along the line, or None where there is no value.
    """

    value: Tensor
    stderr: Tensor
    error_bound: float
    status: Status
    message: str
    force_calls: int
    profile: Profile | None
    _measurements: Measurements | None = None  # what `known=` takes from it
    _gradient_errors: Sequence[float] = ()

    @property
    def converged(self) -> bool:
        """The value is within `tol` of the true difference."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"barrier  {self.value.item():.7g} ± {self.stderr.item():.1e}\n"
            f"cost     {self.force_calls:,} force calls\n"
            f"status   {self.status.name}: {self.message}"
        )


def require_gradient(model: Any, what: str) -> Model:
    if not require_model(model).is_gradient:
        raise ValueError(
            f"model must be a gradient system to have {what}, but this {type(model).__name__} is "
            "not known to be one: its work along a path may depend on the path. If its averaged "
            "force is minus a gradient, declare is_gradient = True"
        )
    return model


def integrate_force(
    dynamics: Dynamics, start: Tensor, shift: Tensor, tol: float, relative_tol: float = 0.0
) -> tuple[Tensor, Integral]:
    """Return W(start + shift) - W(start) by quadrature of an exact force, and its `Integral`.

    Args:
        start, shift: (n,) in float64. The value carries their gradients.
        tol, relative_tol: the error allowed, as an energy and as a fraction of the range of W.
            The larger applies. With both 0, the rule is refined until rounding dominates.
    """
    chart, no_noise = Chart(dynamics), np.zeros((0, dynamics.n))
    errors = (ROUNDING / 2 * dynamics.eps, ROUNDING / 2 * dynamics.absolute_noise)
    for intervals in (2**k for k in range(5, MOST_INTERVALS.bit_length())):
        rule = integral.clenshaw_curtis(intervals)
        x = start + start.new_tensor(rule.nodes)[:, None] * shift
        if not bool((force := dynamics.force(x).double()).isfinite().all()):
            raise Stop(Status.NON_FINITE, "The force is not finite all along the line.")
        nodes = zip(chart.array(x), chart.array(force), strict=True)
        estimate = integral.by_rule(
            [Force(*node, no_noise) for node in nodes], chart.array(shift), *errors
        )
        allowed_error = max(tol, relative_tol * float(np.ptp(estimate.energy)))
        if estimate.quadrature <= max(2 * norm(estimate.error.rounding), SHARE * allowed_error):
            break
    value = -start.new_tensor(rule.weights) @ dynamics.space.inner(force, shift)
    return value.to(dynamics.dtype), estimate


class BarrierJob(Job):
    """The work on one barrier, from x0 to x0 + `shift`.

    Args:
        ends: the two points as they were given, with their graphs. By default they have none.
        energies: of the two by earlier calls, which show how well an exact energy repeats.
    """

    saved = ("line",)

    def __init__(
        self,
        problem: Problem,
        shift: Tensor,
        y_end: Tensor | None,
        tol: float | None,
        ends: Sequence[Tensor] = (),
        energies: Sequence[float | None] = (),
    ) -> None:
        super().__init__(problem)
        self._shift, self._tol, self._energies = shift, tol, energies
        self._ends, self._chart = ends or (problem.x0, problem.x0 + shift), Chart(problem.dynamics)
        self._graph = bool(ends)
        self.line = Line(problem, shift, y_end, tol) if problem.dynamics.sampled else None
        self._exact: tuple[Tensor, Integral] | None = None
        self._energy_resolution = 0.0

    def step(self) -> None:
        if self.line is not None:
            return self.line.step()
        dynamics = self.problem.dynamics
        with torch.set_grad_enabled(self._graph):
            ends = torch.stack([point.to(self._shift) for point in self._ends])
            from_energies = isinstance(dynamics.model, Potential)
            self._exact = _, found = (self._by_energies if from_energies else self._by_rule)(ends)
        rounding = 2 * norm(found.error.rounding)
        tol = self._tol or max(DEFAULT_SHARE * float(np.ptp(found.energy)), 2 * rounding)
        if found.error_bound > tol and rounding > found.quadrature:
            message = messages.rounding(rounding, dynamics)
            if self._energy_resolution:
                message = (
                    f"The model rounds its energies by {self._energy_resolution:.1e}, which leaves "
                    f"an error of up to {rounding:.1e}. Compute them in float64, or loosen tol."
                )
            raise Unresolved(Status.BUDGET_EXHAUSTED, message)
        raise integral.unresolved() if found.error_bound > tol else Stop(Status.CONVERGED, "")

    def _by_energies(self, ends: Tensor) -> tuple[Tensor, Integral]:
        dynamics = self.problem.dynamics
        dynamics.meter.spend(2)
        energy, force = dynamics.model.energy_and_force(ends.to(dynamics.dtype))
        if not bool(energy.isfinite().all()):
            raise ValueError("energy must be finite at end, but is not. Look for clashing atoms")
        plain, forces = host(energy), self._chart.array(force)
        changes = [abs(a - b) for a, b in zip(self._energies, plain, strict=False) if a is not None]
        noise = sum(c for c in changes if c < _NOISY * np.ptp(plain))  # else it is another model's
        rounding = ROUNDING / 2 * (dynamics.eps * np.abs(plain).max() + noise)
        self._energy_resolution = estimate_energy_resolution(dynamics, plain.tolist())
        error = integral.error_of(0.0, np.zeros(2), rounding + self._energy_resolution, 0.0)
        found = Integral(np.arange(2.0), plain - plain[0], forces, 0 * forces, error, 1)
        value = energy[1] - energy[0]
        is_rounded = self._energy_resolution > 0 or dynamics.dtype == torch.float32
        if is_rounded and found.error_bound > (self._tol or DEFAULT_SHARE * np.ptp(plain)):
            # Forces do not contain the large constant that limits the precision of the energies.
            tolerances = (self._tol, 0.0) if self._tol else (0.0, DEFAULT_SHARE)
            with contextlib.suppress(Stop), torch.no_grad():  # the energies remain the estimate
                work, estimate = integrate_force(dynamics, ends[0], self._shift, *tolerances)
                found = estimate if estimate.error_bound < found.error_bound else found
            if found.intervals > 1:
                value = work + (value - value.detach())
        return value, found

    def _by_rule(self, ends: Tensor) -> tuple[Tensor, Integral]:
        """For a `VectorField` that is declared to be a gradient."""
        gap = ends[1] - ends[0]
        shift = self._shift + (gap - gap.detach())
        return integrate_force(self.problem.dynamics, ends[0], shift, self._tol or 0.0)

    @property
    def measurements(self) -> Measurements | None:
        return self.line.measurements if self.line and not self.line.lag else None

    def progress(self) -> tuple[int, dict[str, float]]:
        found, line = self.line and self.line.integral, self.line
        curves = {"value": found.energy[-1], "error_bound": found.error_bound} if found else {}
        steps = len(line.items) + len(line.sweep) if line else 0
        return steps, {f"1_barrier/{name}": float(value) for name, value in curves.items()}

    def outcome(self, stop: Stop) -> Barrier:
        problem, line, chart, errors = self.problem, self.line, self._chart, list[float]()
        dynamics, profile, stderr, bound = problem.dynamics, None, math.inf, math.inf
        unknown = problem.x0.new_full((), math.nan, dtype=dynamics.dtype)
        value, found = self._exact or (unknown, line.integral if line else None)
        if found is not None:
            x = problem.x0 + problem.x0.new_tensor(found.places)[:, None] * self._shift
            forces = map(chart.tensor, (found.force, found.force_stderr))
            profile = Profile(x, x.new_tensor(found.energy), *forces)
            value = value.new_full((), found.energy[-1]) if line else value
        if found is not None and (line is None or line.mixed):
            stderr, bound = found.stderr, found.error_bound
        if line and line.mixed and self._graph:
            work = functools.partial(gradients, line, [end.requires_grad for end in self._ends])
            with torch.enable_grad():
                inputs = (*self._ends, *dynamics.parameters)
                value = attach(dynamics.model, work, errors, value, *inputs)
        message = stop.message or f"Within {bound:.1e} of the true difference."
        error, calls = value.detach().new_full((), stderr), dynamics.meter.force_calls
        sound = line and (line.mixed or stop.status is Status.INTERRUPTED)
        measured = self.measurements if sound else None
        return Barrier(value, error, bound, stop.status, message, calls, profile, measured, errors)
