"""Integrates the gentlest ascent dynamics in macro-steps, on forces from any source."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgad.core.arguments import choice, count, positive
from torchgad.core.seeds import normal
from torchgad.core.state import Stateful, cached
from torchgad.core.status import Status, Stop
from torchgad.estimators.estimator import STEP_GROWTH
from torchgad.estimators.jacobian import Jacobian
from torchgad.search.classic.step import Flow
from torchgad.search.classic.survey import STEP_TIMES_RATE, dense_rate, leading_modes, power_rate
from torchgad.search.driver import Method
from torchgad.search.problem import Problem

# Steps between surveys of the stiffness, while x travels and once it has settled.
_SURVEY_SPACING, _RESTING_SPACING = 4, 32
# DF does not change while x rests, so in a long run the spacing is this share of the steps taken.
_RESTING_SHARE = 0.125
# In units of the size of the problem: the longest move of a default step, and a runaway.
_LONGEST_MOVE, _DIVERGENCE = 0.25, 1e3
# A departure moves at least as fast as it would this many tol from the minimum.
_LEAST_DISPLACEMENT = 10.0


@dataclasses.dataclass(kw_only=True)
class Ascending(Method):
    """The settings that GAD, HMM and SCM share."""

    gamma: float | None = None
    duration: float | None = None
    audit: bool = True

    def __post_init__(self) -> None:
        self._check_numbers("duration")
        self._check_numbers("gamma", or_zero=True)
        choice("audit", self.audit, (True, False))

    def _check_numbers(self, *names: str, or_zero: bool = False) -> None:
        for name in names:
            if getattr(self, name) is not None:
                setattr(self, name, positive(name, getattr(self, name), or_zero=or_zero))

    def _check_counts(self, *names: str, least: int = 1) -> None:
        for name in names:
            if getattr(self, name) is not None:
                setattr(self, name, count(name, getattr(self, name), least=least))


@dataclasses.dataclass(kw_only=True)
class MacroStepping(Ascending):
    """And those of the two that take macro-steps."""

    macro_step: float | None = None
    direction_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("macro_step")
        self._check_counts("direction_steps")
        if self.gamma == 0 and self.direction_steps is not None:
            raise ValueError(
                "direction_steps must be None with gamma=0, which solves for the directions, "
                f"but was {self.direction_steps}"
            )


@dataclasses.dataclass
class Sample:
    force: Tensor
    stderr: Tensor
    differentiate: Callable[[], Jacobian]
    dense: bool  # DF is held as a matrix
    weight: float = 1.0  # how much sampling went into the force

    @cached
    def jacobian(self) -> Jacobian:
        return self.differentiate()


class Move(NamedTuple):
    """What a step saw, and what it adds to the averaged output."""

    x: Tensor
    force: Tensor
    stderr: Tensor
    visited: Tensor
    weight: float
    settings: dict[str, float]


class Path(Stateful):
    """x, v and w in time. At least one direction is followed, for its eigenvalue."""

    saved = (
        *("x", "v", "w", "rates", "time", "steps"),
        *("stable", "probe", "surveyed", "leaving", "aligned"),
    )

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, problem.dynamics.space
        self.flow = Flow(problem.dynamics, problem.index)
        self.x = problem.x0
        shape = (max(problem.index, 1), len(self.x))
        guess = normal(shape, self.x, problem.seeds.next())
        given = guess[:0] if problem.v0 is None else problem.v0[: len(guess)]
        self.v = self.w = self.flow.orthonormal(torch.cat([given, guess[len(given) :]]))
        if len(given) and int(torch.linalg.matrix_rank(given)) < len(given):
            raise ValueError("the rows of v0 must be independent directions, but are not")
        self.rates: Tensor | None = None  # <v, DF v>
        self.time, self.steps = 0.0, 0
        self.stable = math.inf  # the macro-step that the last survey found
        self.probe = self.space.unit(normal(shape[1:], self.x, problem.seeds.next()))
        self.surveyed: float = 0  # the step of the last survey
        self.leaving = False  # x is being led out of a minimum
        self.aligned = False
        self._travelled = self.x, 0.0  # the last x whose distance was asked for

    @property
    def travelled(self) -> float:
        if self._travelled[0] is not self.x:
            self._travelled = self.x, float(self.space.distance(self.x, self.problem.x0))
        return self._travelled[1]

    @cached
    def size(self) -> float:
        """A length of the problem, for safeguards only: the units of x are unknown."""
        return max(float(self.space.norm(self.problem.x0)), 1.0, 100 * self.problem.tol)

    def due(self, settled: bool) -> bool:
        """Whether the next step begins with a survey."""
        resting = max(_RESTING_SPACING, self.steps * _RESTING_SHARE)
        spacing = resting if settled else _SURVEY_SPACING
        return not self.aligned or self.steps - self.surveyed >= spacing

    def _longest_move(self) -> float:
        length = max(self.size, self.travelled)
        if self.space.periodic:
            periods = (self.space.periods * self.space.weights.sqrt())[self.space.periods > 0]
            length = min(length, float(periods.min()) / 4)
        return _LONGEST_MOVE * length

    def survey(self, sample: Sample) -> None:
        """Measure the stable macro-step."""
        speed = float(self.space.norm(sample.force))
        step = self.stable * STEP_GROWTH  # DF may only be passing through zero
        cold = math.isinf(step)
        if cold and self.flow.stiff is None and speed:
            step = self._longest_move() / speed
        if sample.dense:
            rate = dense_rate(self.flow, sample.jacobian)
        else:
            # The shortest step leaves all of the undeclared part explicit, which is safe.
            trial = 1e-100 if cold else self.stable
            rate, self.probe = power_rate(self.flow, sample.jacobian, self.probe, trial, cold)
        if not math.isfinite(rate):
            raise Stop(Status.NON_FINITE, "The derivative of the force is not finite here.")
        step = min(step, STEP_TIMES_RATE / rate) if rate else step
        self.stable, self.surveyed = step if math.isfinite(step) else 1.0, self.steps

    def _modes(self, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
        seeds = self.problem.seeds
        return leading_modes(self.flow, sample.jacobian, self.x, sample.dense, seeds, self.v)

    def align(self, sample: Sample, free: bool) -> None:
        """Choose the first directions, and notice a minimum. A `free` v starts from v0 as it is."""
        problem = self.problem
        self.rates, v, w = self._modes(sample)
        self.leaving = problem.index == 1 and float(self.rates[0]) < 0
        if problem.v0 is None:
            uphill = -1.0 if float(self.space.inner(w[0], sample.force)) > 0 else 1.0
            self.v, self.w = uphill * v, uphill * w
        elif not free and not self.leaving:
            self.v, self.w = v, w
        self.aligned = True

    def _departure(self, sample: Sample, held: bool) -> Tensor | None:
        """The velocity while x leaves a minimum, where the ascent alone picks no side or stalls.

        A `held` direction is kept until DF has an unstable mode. Otherwise the push lasts only
        until the ascent itself is faster.
        """
        assert self.rates is not None
        if held:
            self.rates, v, w = self._modes(sample)
        along = float(self.space.inner(self.flow.dual(self.v, self.w)[0], sample.force))
        noise = float(self.space.norm(sample.stderr).nan_to_num())
        displacement = max(_LEAST_DISPLACEMENT * self.problem.tol, 1e-6 * self.size)
        least = -float(self.rates[0]) * displacement
        if least <= 0 or (not held and -along > least + noise):
            self.leaving = False
            if held:
                self.v, self.w = v, w
            return None
        return sample.force + (max(abs(along), least) - along) * self.v[0]

    def _rotate(self, jacobian: Jacobian, step: float, settings: MacroStepping) -> None:
        flow, gamma = self.flow, settings.gamma
        steps = settings.direction_steps or math.ceil(1 / (gamma or 1.0))
        size = self.x.new_full((), step / (gamma * steps) if gamma else step)
        v, w = self.v, self.w
        for _ in range(steps):
            left = torch.stack([jacobian.adjoint(row).mean(0) for row in w])
            rates = self.space.inner(left, w)
            w = flow.turn(w, flow.project(self.x, left), size, adjoint=not flow.symmetric)
            if flow.symmetric:
                v = w
            else:
                right = torch.stack([jacobian.apply(row).mean(0) for row in v])
                v = flow.turn(v, flow.project(self.x, right), size)
        self.place(self.x, v, w, rates)

    def place(self, x: Tensor, v: Tensor, w: Tensor, rates: Tensor | None) -> None:
        """Take a new state, unless it is lost."""
        if self.problem.dynamics.model.zero_modes is not None:
            v, w = (self.flow.orthonormal(self.flow.project(self.x, rows)) for rows in (v, w))
        limit = torch.finfo(self.problem.dynamics.dtype).max
        if not float(torch.cat([x[None], v, w]).abs().max()) < limit:  # as with a NaN
            raise Stop(
                Status.NON_FINITE,
                "The force or its derivative is not finite here. Check the model's domain.",
            )
        self.x, self.v, self.w, self.rates = x, v, w, rates
        if self.travelled > _DIVERGENCE * self.size:
            raise Stop(
                Status.DIVERGED,
                f"x ran off to a distance of {self.travelled:.3g} from x0. The gentlest ascent "
                "converges only locally: start closer to the saddle, give another v0, or use "
                "method='auto', which tries several departures.",
            )

    def advance(self, sample: Sample, settings: MacroStepping, settled: bool, most: float) -> Move:
        """One macro-step on a sample at x, no longer than `most`."""
        x, survey = self.x, self.due(settled)
        if survey:
            self.survey(sample)
        free = settings.gamma is not None or settings.direction_steps is not None
        if not self.aligned:
            self.align(sample, free)
        held = not free and self.problem.v0 is not None
        if settings.gamma == 0:
            self.rates, self.v, self.w = self._modes(sample)
        velocity = self._departure(sample, held) if self.leaving else None
        # Directions that had seen this sample would correlate with its noise, and bias the mean.
        if velocity is None:
            velocity = self.flow.velocity(sample.force, self.v, self.w)
        step = min(settings.macro_step or self.stable, most)
        change = self.flow.project(x, self.flow.damp(velocity, x.new_full((), step)))
        if settings.macro_step is None:
            length, longest = float(self.space.norm(change)), self._longest_move()
            if length > longest:
                step, change = longest / length * step, longest / length * change
        # Once x is at rest so are v and w, and products may cost more than the force does.
        resting = settled and not survey and not free
        if settings.gamma != 0 and not resting and not (self.leaving and held):
            self._rotate(sample.jacobian, step, settings)
        self.place(x + change, self.v, self.w, self.rates)
        self.time, self.steps = self.time + step, self.steps + 1
        return Move(x, sample.force, sample.stderr, self.x, sample.weight, {"macro_step": step})
