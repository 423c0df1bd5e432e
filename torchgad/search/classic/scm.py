"""The seamless coupling method: x, its directions and the fast process move together."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import scipy
import torch
from torch import Tensor

from torchgad.core.arguments import choice, count, positive
from torchgad.core.status import Status, Stop
from torchgad.engines.compiler.fuser import Fuser
from torchgad.engines.noise import Noise
from torchgad.engines.sampler import Ensemble, TorchSampler
from torchgad.estimators.averaged import Estimate
from torchgad.estimators.jacobian import GraphJacobian, reweighting
from torchgad.models.chart import host
from torchgad.search.classic.hmm import HMM, HMMStepper, SampledForces, Sampling, affordable
from torchgad.search.classic.path import Move
from torchgad.search.classic.scm_system import STREAMS, Coupled
from torchgad.search.classic.survey import STEP_TIMES_RATE, power_rate
from torchgad.search.driver import Stepper
from torchgad.search.problem import Problem
from torchgad.spectra.modes import decompose

# Steps in one call of sdeint. Each holds several passes of autograd, so more compile too slowly.
_BLOCK = 4
# The range of steps in a segment, which otherwise lasts about one macro-step of the HMM.
_SEGMENT_STEPS = (16, 256)
# The default ε' lets x move this many stable macro-steps while the fast process mixes. Beyond
# about ten, y lags so far that it no longer holds x back along v.
_STEPS_PER_DECORRELATION = 2.5
# The default replicas leave the budget room for this many steps.
_PLANNED_STEPS = 50_000
# Eager steps that take about as long as compiling a block does.
_BREAK_EVEN_STEPS = 20_000
# Differences need a stream for each slow variable. Beyond this many the HMM is far cheaper.
_MOST_DIFFERENCES = 64


@dataclasses.dataclass(kw_only=True)
class SCM(Sampling):
    """One equation for x, v, w and the fast streams, in one step. The output is x averaged.

    A setting that is left at None is measured from the model.

    Args:
        step: the common time step. The fast equation sees the micro-step `step` / `epsilon`.
        epsilon: ε', the boosted ratio of the time scales. x fluctuates as its square root.
        estimator: of Cov(f, g): "c2", "half-c2" or "c3" from independent streams, or "difference"
            from n more streams on common noise. "auto" takes "half-c2", or with no `fast_energy`
            "difference".
        replicas: copies of each stream, whose mean drives x.
        decay, decay_from: from the time `decay_from`, the k-th step and its ε' are k^-decay of
            the first.
        handover, then: from the time `handover`, go on with the `HMM` given as `then`.
        gamma, duration, audit, scheme, burn_in: as for `HMM`, except that gamma is not 0.
    """

    step: float | None = None
    epsilon: float | None = None
    estimator: str = "auto"
    decay: float = 0.0
    decay_from: float = 0.0
    handover: float | None = None
    then: HMM | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("step", "epsilon", "gamma", "handover")
        self.decay = positive("decay", self.decay, or_zero=True)
        self.decay_from = positive("decay_from", self.decay_from, or_zero=True)
        choice("estimator", self.estimator, ("auto", *STREAMS, "difference"))
        if self.decay > 1:
            raise ValueError(f"decay must be at most 1, or time stands still, but was {self.decay}")
        if self.then is None:
            return
        if not isinstance(self.then, HMM):
            raise TypeError(f"then must be an HMM, but was {self.then!r}")
        if self.handover is None:
            raise ValueError("handover must be the time at which `then` takes over, but was None")
        if (self.then.duration, self.then.burn_in, self.then.audit) != (None, None, True):
            raise ValueError("duration, burn_in and audit must be set on the SCM, not on `then`")
        self.then_settings: dict[str, Any] = vars(self.then)  # for logs and checkpoints

    def _stepper(self, problem: Problem) -> Stepper:
        self._require_fast_variable(problem)
        return SCMStepper(problem, self)

    def predicted_covariance(self, estimate: Estimate, index: int = 1) -> Tensor:
        """The covariance (n, n) of x about a saddle, from `Averaged.estimate` at that saddle.

        It solves J C + C Jᵀ + ε' R A Rᵀ / replicas = 0, where R reflects the unstable modes and
        J = R DF. It holds while `step` and the micro-step resolve the slow and fast motions.
        """
        if self.epsilon is None or self.replicas is None:
            raise ValueError("epsilon and replicas must be given to predict the spread")
        if estimate.jacobian is None or estimate.noise_covariance is None:
            raise ValueError("estimate must hold DF and A(x), but was made with jacobian=False")
        jacobian, noise = host(estimate.jacobian), host(estimate.noise_covariance)
        modes = decompose(jacobian, symmetric=False)
        unstable = modes.unstable
        if unstable != count("index", index, least=0):
            raise ValueError(f"estimate must be at a point of index {index}, but has {unstable}")
        mirror = modes.operator(modes.signs(index))
        forcing = self.epsilon / self.replicas * mirror @ noise @ mirror.T
        covariance = scipy.linalg.solve_continuous_lyapunov(mirror @ jacobian, -forcing)
        return torch.from_numpy(covariance).to(estimate.jacobian)


class SCMStepper(HMMStepper):
    """Macro-steps lead x out of a minimum, and take over again at a handover."""

    settings: SCM
    saved = (*HMMStepper.saved, "streams", "taken", "decayed", "frozen", "cures", "handed", "later")

    def __init__(self, problem: Problem, settings: SCM) -> None:
        dynamics = problem.dynamics
        micro = settings.step and settings.epsilon and settings.step / settings.epsilon
        before = HMM(gamma=settings.gamma, scheme=settings.scheme, micro_step=micro, growth=0)
        super().__init__(problem, settings, before)
        scheme, estimator = self.forces.sampler.scheme, settings.estimator
        if scheme is None:
            raise ValueError(
                "method 'scm' needs fast dynamics written in torch. Use 'hmm' or 'auto'"
            )
        if estimator == "auto":
            estimator = "half-c2" if dynamics.has_energy else "difference"
        if estimator in STREAMS and not dynamics.has_energy:
            raise ValueError(f"estimator={estimator!r} needs fast_energy, which this model lacks")
        if estimator == "difference" and dynamics.n > _MOST_DIFFERENCES:
            raise ValueError(
                f"the SCM by differences takes at most {_MOST_DIFFERENCES} slow variables, but "
                f"there are {dynamics.n}. Give the model a fast_energy, or use 'hmm' or 'auto'"
            )
        self.system = Coupled(self.path.flow, scheme, estimator)
        self.fuser = Fuser(dynamics, energy=True)
        self.streams: Ensemble | None = None
        self.taken = 0  # coupled steps so far
        self.decayed = 0  # and since the decay began
        self.frozen = math.inf  # the stable step of x with y held fixed
        self.cures = 0
        self.handed = False
        self.later = SampledForces(problem, settings.then or HMM(scheme=settings.scheme))

    @property
    def _phase(self) -> str:
        return "hmm" if self.handed else "scm"

    def _replicas(self) -> Tensor:
        if self.handed:
            return self.later.y
        return self.forces.y if self.streams is None else self._first_stream().y

    def _first_stream(self) -> Ensemble:
        assert self.streams is not None
        return self.streams.resized(len(self.streams) // self.system.streams)

    def _sharpen(self, factor: float) -> bool:
        if self.handed:
            return self.later.sharpen(factor)
        if self.settings.step is not None:  # a shorter micro-step would then mean a larger ε'
            return False
        self.cures += 1
        return self.forces.sharpen(factor)

    def _instability(self) -> str:
        if self.handed:
            step = self.later.settings.macro_step
            return self.later.instability() or self._macro_instability("macro_step", step)
        fast = self.forces.instability("step / epsilon")
        return fast or self._macro_instability("step", self.settings.step)

    def _advance(self, most: float) -> Move | None:
        path, settings = self.path, self.settings
        if settings.handover is not None and path.time >= settings.handover * (1 - 1e-9):
            if not self.handed:
                self.later.estimator.start(path.x, self._replicas())
                self.handed = True
            return self._macro_step(self.later, most)
        if not self.forces.prepare(path.x):
            return None
        given = settings.step is not None and settings.epsilon is not None
        if self.streams is None or (not given and path.due(self.average.stderr is not None)):
            if path.leaving:
                return self._macro_step(self.forces, most)
            self._survey()
            if path.leaving:
                return None
        if self.streams is None:
            self._split_streams()
        for event in (settings.handover, settings.burn_in, settings.decay_from):
            if event is not None and path.time < event * (1 - 1e-9):
                most = min(most, event - path.time)
        return self.forces.estimator.retrying(lambda: self._segment(most))

    def _survey(self) -> None:
        path, forces = self.path, self.forces
        if self.streams is not None:
            forces.ensemble = self._first_stream()
        measurement = forces.window(path.x)
        sample = forces.differentiate(measurement)
        path.survey(sample)
        if not path.aligned:
            path.align(sample, self.settings.gamma is not None)
        assert measurement.reduced is not None and measurement.kept is not None
        kept = measurement.kept[-1:]
        proxy = reweighting(measurement.reduced, path.x, kept, frozen=True)
        jacobian = GraphJacobian(forces.dynamics, proxy, path.x, kept.shape[1])
        rate, _ = power_rate(path.flow, jacobian, path.probe, path.stable, cold=True)
        self.frozen = STEP_TIMES_RATE / rate if rate > 0 else math.inf

    def _split_streams(self) -> None:
        """Split the pilot's replicas into streams."""
        estimator, system = self.forces.estimator, self.system
        assert estimator.ensemble is not None
        cost = _PLANNED_STEPS * system.streams * system.scheme.stages
        most = affordable(self.meter.remaining / cost, estimator.replicas)
        replicas = self.settings.replicas or most
        estimator.dynamics.require_room(replicas)
        first = estimator.ensemble.resized(replicas) if system.common_noise else estimator.ensemble
        self.streams = first.resized(system.streams * replicas)

    def _step_sizes(self) -> tuple[float, float]:
        """The step and the micro-step."""
        settings, estimator = self.settings, self.forces.estimator
        stable, micro = min(self.path.stable, self.frozen), estimator.step
        if settings.step is not None:
            return settings.step, micro
        if settings.epsilon is not None:
            step = min(settings.epsilon * micro, stable)
            return step, step / settings.epsilon
        # A bias that outlasts one cure may come from the fluctuation of x instead.
        shrunk = 2 ** max(0, self.cures - 1)
        return stable * _STEPS_PER_DECORRELATION / estimator.decorrelation / shrunk, micro

    def _schedule(self, step: float, most: float) -> tuple[list[float], bool]:
        """The lengths of the steps of one segment, and whether they are decaying."""
        settings = self.settings
        decaying = settings.decay > 0 and self.path.time >= settings.decay_from * (1 - 1e-9)
        shrunk = (self.decayed + 1) ** -settings.decay
        wanted = min(max(self.path.stable / (step * shrunk), _SEGMENT_STEPS[0]), _SEGMENT_STEPS[1])
        lengths: list[float] = []
        for k in range(1, int(wanted) // _BLOCK * _BLOCK + 1):
            lengths.append(step * (self.decayed + k) ** -settings.decay if decaying else step)
            most -= lengths[-1]
            if most <= 1e-6 * lengths[-1]:
                lengths[-1] += most
                break
        return lengths, decaying

    def _segment(self, most: float) -> Move:
        path, system, sampler = self.path, self.system, cast(TorchSampler, self.forces.sampler)
        dynamics, x, streams = system.dynamics, path.x, self.streams
        assert streams is not None
        step, micro = self._step_sizes()
        lengths, decaying = self._schedule(step, most)
        replicas = len(streams) // system.streams
        self.meter.spend(len(streams) * len(lengths) * system.scheme.stages)
        products = 1 + len(path.v) * (1 if path.flow.symmetric else 2)
        products *= not system.common_noise
        self.meter.derivative_calls += len(streams) * len(lengths) * products
        difference = max(self.problem.tol, dynamics.eps ** (1 / 3) * float(x.abs().max()) / 10)
        constants = x.new_tensor([micro, self.settings.gamma or 1.0, difference])
        fused = sampler.may_fuse(self.problem.compile) and (
            self.problem.compile is True or self.taken >= _BREAK_EVEN_STEPS
        )
        if fused:
            self.fuser.refresh(x, streams.y)
        noise = Noise(self.problem.seeds.next(), x.device)
        state: Sequence[Tensor] = [system.pack(x, path.v, path.w), streams.y, streams.carry]
        driven = replicas if system.common_noise else len(streams)
        blocks = noise.blocks(len(lengths), driven, dynamics.channels, _BLOCK)
        for steps, normals in zip(x.new_tensor(lengths).split(_BLOCK), blocks, strict=True):
            if fused and sampler.step_cost.is_large(self.fuser.graph_size):  # one step a kernel
                for length, row in zip(steps.split(1), normals.split(1), strict=True):
                    state = self.fuser.run("scm", system.block, *state, length, constants, row)
            elif fused and len(steps) == _BLOCK:
                state = self.fuser.run("scm", system.block, *state, steps, constants, normals)
            else:
                state = system.block(state[0], state[1], state[2], steps, constants, normals)
        slow, y, carry = (tensor.contiguous() for tensor in state)
        if not bool(slow.isfinite().all() & y.isfinite().all()):
            raise Stop(
                Status.NON_FINITE,
                f"The coupled system became non-finite with the step {lengths[0]:.3g} and the "
                f"micro-step {micro:.3g}. Either one of them is unstable (take smaller ones), or "
                "the model returns NaN or infinity here.",
            )
        end, v, w, *sums = system.unpack(slow)
        visited, force, rates = (total / len(lengths) for total in sums)
        path.place(x + path.flow.project(x, end - x), v, w, rates)
        path.time, path.steps = path.time + sum(lengths), path.steps + 1
        self.streams, self.taken = Ensemble(y, carry), self.taken + len(lengths)
        self.decayed += len(lengths) * decaying
        used = {"step": lengths[0], "epsilon": lengths[0] / micro, "micro_step": micro}
        weight, unknown = len(lengths) * micro * replicas, torch.full_like(x, math.nan)
        return Move(path.x, force, unknown, visited, weight, {**used, "replicas": replicas})
