"""The heterogeneous multiscale method: macro-steps of the ascent on sampled forces."""

from __future__ import annotations

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torchgad.core.arguments import choice
from torchgad.core.state import Stateful
from torchgad.engines.sampler import BLOCK, Ensemble, Request, whole_blocks
from torchgad.engines.schemes import SCHEME_NAMES
from torchgad.estimators.batch import PIECE_STEPS, Batch
from torchgad.estimators.derivatives import FORMULAS, Derivatives
from torchgad.estimators.jacobian import Jacobian
from torchgad.estimators.mixing import on_stiffness
from torchgad.estimators.window import Measurement
from torchgad.search.classic.path import Ascending, MacroStepping, Move, Sample
from torchgad.search.classic.stepper import AscentStepper
from torchgad.search.driver import Stepper
from torchgad.search.problem import Problem

# The default replicas leave the budget room for this many macro-steps, down to the fewest.
_MACRO_STEPS, _FEWEST_REPLICAS = 800, 16
# Samples for the covariance term of DF, which only steers, and the range of snapshots for them.
_COVARIANCE_SAMPLES, _SNAPSHOTS = 1024, (2, 64)
# Surveys from one test of the mixing to the next.
_MIXING_SPACING = 4
# Eager micro-steps that take about as long as compiling does, however few the replicas.
_BREAK_EVEN_STEPS = 200_000
# The sampler's own step is about an eighth of the one at which Euler's method blows up.
_STABILITY_LIMIT = 6.0
# One cure of a bias divides the micro-step by at most this. With a tol beyond the budget, a whole
# cure would leave too few macro-steps for any average.
_MOST_REFINEMENT = 8
# M starts to grow by this macro-step even if x has not settled, since noise may be what stirs it.
_LATEST_GROWTH = 2000


@dataclasses.dataclass(kw_only=True)
class Sampling(Ascending):
    """The settings that HMM and SCM share."""

    replicas: int | None = None
    scheme: str = "auto"
    burn_in: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_counts("replicas")
        self._check_numbers("burn_in", or_zero=True)
        choice("scheme", self.scheme, SCHEME_NAMES)
        if self.burn_in is not None and self.duration is not None and self.burn_in >= self.duration:
            raise ValueError(
                f"burn_in must be less than duration = {self.duration:g}, but was {self.burn_in:g}"
            )

    def _require_fast_variable(self, problem: Problem) -> None:
        if not problem.dynamics.sampled:
            raise ValueError(
                f"method {type(self).__name__.lower()!r} samples a fast variable, but a "
                f"{type(problem.dynamics.model).__name__} has none. Use 'gad' or 'auto'"
            )


@dataclasses.dataclass(kw_only=True)
class HMM(Sampling, MacroStepping):
    """Each macro-step takes F and DF from warm-started micro-steps. The output is x averaged.

    A setting that is left at None is measured from the model.

    Args:
        macro_step, gamma, direction_steps, duration, audit: as for `GAD`.
        micro_step: δt / ε, in the time of the fast equation.
        micro_steps: M, the steps of each replica that one macro-step averages.
        discard: steps before those, which are not averaged. None if `micro_steps` is given.
        growth: r in M ∝ t^r, from when the averaging starts. 1, or 0 if `micro_steps` is given.
        replicas: copies of the fast process, run as one batch.
        scheme: "auto", "euler", "predictor-corrector", "heun", "leimkuhler-matthews",
            "exponential" or "langevin".
        burn_in: the time from which x is averaged.
        jacobian: "auto", "covariance", "pathwise" or "difference".
        control_variates: reduce the variance with the generator. M is then rounded, and
            `discard` is measured.
    """

    micro_step: float | None = None
    micro_steps: int | None = None
    discard: int | None = None
    growth: float | None = None
    jacobian: str = "auto"
    control_variates: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("micro_step")
        self._check_numbers("growth", or_zero=True)
        self._check_counts("micro_steps")
        self._check_counts("discard", least=0)
        choice("jacobian", self.jacobian, FORMULAS)
        if choice("control_variates", self.control_variates, (True, False)):
            self._check_counts("replicas", least=_FEWEST_REPLICAS)  # they are the regression's data
            if self.discard is not None:
                raise ValueError(
                    f"discard must be None with control_variates, but was {self.discard}"
                )

    def _stepper(self, problem: Problem) -> Stepper:
        self._require_fast_variable(problem)
        return HMMStepper(problem, self, self)


class SampledForces(Stateful):
    """F and DF from micro-steps."""

    saved = (
        *("estimator", "derivatives", "ensemble", "replicas"),
        *("growth", "taken", "surveys", "safe_step", "steps"),
    )

    def __init__(self, problem: Problem, settings: HMM) -> None:
        assert problem.y0 is not None
        self.problem, self.settings, self.dynamics = problem, settings, problem.dynamics
        self.estimator = Batch(
            problem.dynamics,
            problem.y0,
            problem.seeds,
            compile=settings.control_variates and problem.compile,  # else it only pilots
            scheme=settings.scheme,
            controls=settings.control_variates,
            replicas=settings.replicas if settings.control_variates else None,
            step=settings.micro_step,
        )
        self.sampler = self.estimator.sampler
        self.derivatives = Derivatives(self.estimator, settings.jacobian, steering=True)
        self.ensemble: Ensemble | None = None
        self.replicas = settings.replicas or self.sampler.replicas or 0
        self.growth = 1.0  # the factor on M
        self.taken = 0  # micro-steps so far
        self.surveys = 0
        self.safe_step = math.inf  # what the sampler would take in place of the user's step
        self.steps = 0  # M of the last sample
        # Only given settings and the covariance formula need no relaxation time.
        covariance = settings.jacobian in ("auto", "covariance") and self.dynamics.has_energy
        given = settings.micro_step and settings.micro_steps and not settings.control_variates
        self.piloted = not (given and covariance and self.sampler.scheme is not None)
        if not self.piloted:
            self.derivatives.formula = "covariance"

    @property
    def y(self) -> Tensor:
        return self.estimator.y if self.ensemble is None else self.ensemble.y

    def prepare(self, x: Tensor) -> bool:
        """One round of the pilot. True once there is nothing left to prepare."""
        estimator = self.estimator
        if self.ensemble is not None:
            return True
        if estimator.ensemble is None:
            seed, count = self.problem.seeds.next(), max(estimator.replicas, self.replicas)
            estimator.ensemble = self.sampler.start(x, estimator.y0, count, seed)
        if self.settings.micro_step is not None and math.isinf(self.safe_step):
            self._check_step(x, estimator.ensemble)
        if self.piloted and not estimator.settle(x):
            return False
        if not self.replicas:
            steps = self._burn_in_steps() + self._sampled_steps()
            cost = _MACRO_STEPS * steps * self.sampler.stages
            self.replicas = affordable(self.dynamics.meter.remaining / cost, estimator.replicas)
        self.ensemble = estimator.ensemble.resized(self.replicas)
        return False

    def _check_step(self, x: Tensor, ensemble: Ensemble) -> None:
        guess = self.estimator.step if math.isinf(self.safe_step) else self.safe_step
        self.safe_step = self.sampler.stable_step(x, ensemble, guess, self.problem.seeds.next())

    def instability(self, name: str = "micro_step") -> str:
        step, declared = self.settings.micro_step, self.dynamics.model.fast_operator
        if step is None or step < _STABILITY_LIMIT * self.safe_step or declared:
            return ""
        return (
            f"The micro-step, {name} = {step:g}, is unstable here, where about "
            f"{self.safe_step:.2g} would do: take a smaller one.{on_stiffness(self.dynamics)} "
        )

    def sharpen(self, factor: float) -> bool:
        """Cut the time-step bias by about this factor, unless the user fixed the step."""
        if self.settings.micro_step is None:
            wanted = math.ceil(factor ** (1 / self.sampler.order))
            self.estimator.refine(min(max(wanted, 2), _MOST_REFINEMENT))
        return self.settings.micro_step is None

    def _sampled_steps(self) -> int:
        if self.settings.micro_steps is not None:
            return round(self.settings.micro_steps * self.growth)
        decorrelation = self.estimator.decorrelation  # a macro-step is one piece of work
        return whole_blocks(max(decorrelation, min(decorrelation * self.growth, PIECE_STEPS)))

    def _burn_in_steps(self) -> int:
        """Steps in which the replicas catch up with x, lest their lag make its steps unstable."""
        if self.settings.discard is not None:
            return self.settings.discard
        return whole_blocks(self.estimator.decorrelation / 2) * (self.settings.micro_steps is None)

    def window(self, x: Tensor, effort: float = 1.0) -> Measurement:
        """A measurement by the estimator, which also follows the micro-step and the mixing."""
        self.estimator.ensemble = self.ensemble
        measurement = self.estimator.sample(x, effort)
        if effort <= 1:
            self.estimator.adapt(measurement.mixing)
        return measurement

    def _time_average(self, x: Tensor) -> Measurement:
        assert self.ensemble is not None
        steps, discarded = self._sampled_steps(), self._burn_in_steps()
        wanted = min(max(_COVARIANCE_SAMPLES // self.replicas, _SNAPSHOTS[0]), _SNAPSHOTS[1])
        # Snapshots at the ends of blocks let the kernel keep the sums to itself.
        keep = min(wanted, steps // BLOCK)
        if keep * self.replicas < _SNAPSHOTS[1] // 2:
            keep = wanted
        compile = self.problem.compile
        if compile and self.taken >= _BREAK_EVEN_STEPS and not self.dynamics.model.fast_operator:
            compile = True
        ensemble, step, seeds = self.ensemble, self.estimator.step, self.problem.seeds
        joined = discarded if self.sampler.scheme is not None and discarded % BLOCK == 0 else 0
        if discarded > joined:
            burn_in = Request(x, step, discarded, seeds.next(), False, compile=compile)
            ensemble = self.sampler.run(ensemble, burn_in).ensemble
        request = Request(
            x, step, joined + steps, seeds.next(), keep=keep, compile=compile, discard=joined
        )
        run = self.sampler.run(ensemble, request)
        self.estimator.ensemble, self.taken = run.ensemble, self.taken + discarded + steps
        return Measurement.plain(self.dynamics, x, run.sums / steps, run.kept)

    def _measure(self, x: Tensor, survey: bool) -> Measurement:
        assert self.ensemble is not None
        if self.settings.control_variates:
            least = whole_blocks(self.estimator.decorrelation)
            return self.window(x, self._sampled_steps() / least)
        if survey:
            self.surveys += 1
            if self.settings.micro_steps is None and self.surveys % _MIXING_SPACING == 0:
                self.window(x)
            elif self.settings.micro_step is None:
                self.ensemble = self.estimator.measure_step(x, self.ensemble, may_grow=True)
            else:
                self._check_step(x, self.ensemble)
        return self.estimator.retrying(lambda: self._time_average(x))

    def _jacobian(self, measurement: Measurement) -> Jacobian:
        length = max(float(self.dynamics.space.norm(measurement.x)) / 10, 20 * self.problem.tol)
        return self.derivatives.jacobian(measurement, length)

    def differentiate(self, measurement: Measurement) -> Sample:
        jacobian = functools.partial(self._jacobian, measurement)
        weight = self._sampled_steps() * self.estimator.step * len(measurement.rows)
        dense = self.derivatives.dense
        return Sample(measurement.force, measurement.stderr, jacobian, dense, weight)

    def sample(self, x: Tensor, survey: bool) -> Sample:
        """With `survey`, also check that the micro-step and the burn-in still suit x."""
        measurement = self._measure(x.to(self.dynamics.dtype).to(torch.float64), survey)
        self.ensemble, self.steps = self.estimator.ensemble, self._sampled_steps()
        return self.differentiate(measurement)


def affordable(replicas: float, most: int) -> int:
    """A power of two, so that searches with similar budgets share a kernel."""
    return min(most, 2 ** int(math.log2(min(max(replicas, _FEWEST_REPLICAS), most))))


class HMMStepper(AscentStepper):
    """`settings` govern the run as a whole, and `forces.settings` its macro-steps."""

    saved: tuple[str, ...] = (*AscentStepper.saved, "forces", "growing")

    def __init__(self, problem: Problem, settings: Sampling, steps: HMM) -> None:
        super().__init__(problem, settings, settings.burn_in)
        self.forces = SampledForces(problem, steps)
        self.growing = 0  # the macro-step from which M grows

    def _replicas(self) -> Tensor:
        return self.forces.y

    def _sharpen(self, factor: float) -> bool:
        self.growing = 0
        return self.forces.sharpen(factor)

    def _instability(self) -> str:
        step = self.forces.settings.macro_step
        return self.forces.instability() or self._macro_instability("macro_step", step)

    def _advance(self, most: float) -> Move | None:
        return self._macro_step(self.forces, most)

    def _macro_step(self, forces: SampledForces, most: float) -> Move | None:
        path, settings = self.path, forces.settings
        if not forces.prepare(path.x):
            return None
        averaging = self.average.settled if self.burn_in is None else path.time >= self.burn_in
        if not self.growing and (averaging or path.steps >= _LATEST_GROWTH):
            self.growing = max(path.steps, 1)
        power = float(settings.micro_steps is None) if settings.growth is None else settings.growth
        forces.growth = max(1.0, path.steps / self.growing) ** power if self.growing else 1.0
        settled = self.average.stderr is not None
        move = path.advance(forces.sample(path.x, path.due(settled)), settings, settled, most)
        used = {"micro_step": forces.estimator.step, "micro_steps": forces.steps}
        return move._replace(settings={**move.settings, **used, "replicas": len(forces.y)})
