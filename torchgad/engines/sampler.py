"""Runs replicas of the fast process at frozen x, and sums what is observed on them."""

from __future__ import annotations

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgad.core.seeds import derive, normal
from torchgad.core.state import Stateful, record
from torchgad.core.status import NonFinite, Status
from torchgad.engines.compiler.costs import StepCost
from torchgad.engines.compiler.fuser import Fuser
from torchgad.engines.compiler.trace import Function
from torchgad.engines.noise import Noise, by_column, by_row
from torchgad.engines.schemes import Langevin, LeimkuhlerMatthews, Path, Scheme, choose_scheme
from torchgad.engines.stepsize import stable_step
from torchgad.models.dynamics import Dynamics

# Steps in one call of sdeint, enough to hide its set-up. A kernel unrolls at most so many.
BLOCK = 16
# compile="auto" waits until eager steps have cost about as much as compiling will. That is some
# ten seconds, or this many entries of y,
_REPAYING_ENTRIES = 6e8
# where dispatching one eager step costs as much as this many entries.
_STEP_OVERHEAD = 2500
# It never compiles for fewer force calls, which is more than most searches need in all,
_LEAST_CALLS = 3e7
# nor for a run of fewer blocks, such as a pilot, whose shape may not come again.
_LEAST_BLOCKS = 4
# A wide batch changes its width, so a large model runs it on a CPU in tiles of its usual first one.
_TILE_ROW_COUNT = 64

# How often work is begun again at a shorter step before a NaN is blamed on the model.
RETRIES = 3
# The most by which a paced step differs from the mean one, as a share of it.
_PACE = 0.3

# (x, y, b), each with one row per sample -> (samples, q)
Observable = Callable[[Tensor, Tensor, Tensor], Tensor]


def whole_blocks(steps: float, block: int = BLOCK) -> int:
    return block * max(1, math.ceil(steps / block))


@record
@dataclasses.dataclass(frozen=True)
class Ensemble:
    y: Tensor  # (replicas, m)
    carry: Tensor  # (replicas, c): the rest of the sampler's state, such as velocities

    def __len__(self) -> int:
        return len(self.y)

    def resized(self, replicas: int) -> Ensemble:
        """The first replicas, repeated if there are too few. Copies need a burn-in to part."""
        rows = torch.arange(replicas, device=self.y.device, dtype=torch.int64) % len(self)
        return Ensemble(self.y[rows], self.carry[rows])


@dataclasses.dataclass(frozen=True)
class Request:
    """One run of the replicas. Two requests with one seed and one size get the same noise."""

    x: Tensor  # (n,)
    step: float
    steps: int
    seed: int
    observe: bool = True  # False for a burn-in
    controls: Observable | None = None  # summed beside f
    stride: int = 1  # steps between samples of the controls, and then of f; divides BLOCK
    keep: int = 0  # how many evenly spaced snapshots of y to return, at most
    coarse: bool = False  # cover the same time and Brownian path in half as many steps
    paced: bool = False  # each replica may get a step of its own: see `TorchSampler.steps`
    damping: float = 0.0  # for a `TorchSampler` with inertia: the least friction, times the step
    heat: float = 1.0  # factor on the noise
    compile: bool | str | None = None  # in place of the sampler's own setting
    # For a `TorchSampler`: the first steps, in whole blocks, are a burn-in that shares the set-up.
    discard: int = 0


class Run(NamedTuple):
    ensemble: Ensemble
    sums: Tensor  # (replicas, n + q) in float64: f, then the controls
    samples: int  # how many samples each sum holds
    kept: Tensor  # (snapshots, replicas, m)


class Sampler(Stateful, abc.ABC):
    """What the averaging needs of a fast process. A model supplies its own through `_sampler`.

    One that cannot take a seed for each run lists its random stream in `saved`.
    """

    scheme: Scheme | None = None  # None if b and sigma are not torch functions
    biased = True  # its law depends on the step. If not, no run is coarse
    order = 2  # of the time-step bias
    stages = 1  # force calls per replica and step
    replicas: int | None = None  # a fixed number, if more of them are no cheaper than more time
    # For long runs. Each more costs a burn-in in every window; fewer hardly show a hidden state.
    few_replicas = 4
    probe_length = 0.0  # the least distance in x over which forces can be told apart
    # Stable steps that the process takes to follow x, where f cannot show that.
    least_decorrelation = 0

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def hasten(self) -> None:
        """Before the start: only the law of y matters, so any dynamics that keep it will do."""

    def plan_series(self, replica_count: int) -> None:
        """Before the start: expect many short runs, of up to `replica_count` replicas."""

    @abc.abstractmethod
    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        """Replicas from the rows of y0."""

    @abc.abstractmethod
    def stable_step(self, x: Tensor, ensemble: Ensemble, guess: float | None, seed: int) -> float:
        """A step that is accurate at x, and twice which is stable."""

    @abc.abstractmethod
    def integrate(self, ensemble: Ensemble, request: Request) -> Run:
        """Do the work of `run`, which has counted it and will check it."""

    def run(self, ensemble: Ensemble, request: Request) -> Run:
        steps = request.steps // 2 if request.coarse else request.steps
        self.dynamics.meter.spend(len(ensemble) * steps * self.stages)
        run = self.integrate(ensemble, request)
        self._require_finite(run.ensemble.y, run.sums, request)
        return run

    def _require_finite(self, y: Tensor, sums: Tensor, request: Request) -> None:
        finite = y.isfinite().all(1) & sums.isfinite().all(1)
        if not bool(finite.all()):
            stop = NonFinite(
                Status.NON_FINITE,
                f"The fast process or slow_drift became non-finite with the micro-step "
                f"{request.step:.3g}. Either that step is unstable, or the model returns NaN or "
                "infinity here. Check the model's domain, and that y cannot run off.",
            )
            stop.failed = ~finite
            raise stop

    def series(self, ensemble: Ensemble, request: Request, blocks: int) -> tuple[Ensemble, Tensor]:
        """`blocks` runs in a row, and the means of each: (blocks, replicas, n + q) in float64."""
        means = []
        for block in range(blocks):
            run = self.run(ensemble, dataclasses.replace(request, seed=derive(request.seed, block)))
            ensemble = run.ensemble
            means.append(run.sums / run.samples)
        return ensemble, torch.stack(means)


class TorchSampler(Sampler):
    """A `SlowFast` model, integrated by torchsde in blocks with no host synchronisation."""

    scheme: Scheme
    _series_replica_count = 0  # until `plan_series`

    def __init__(self, dynamics: Dynamics, scheme: str = "auto", compile: bool | str = False):
        super().__init__(dynamics)
        self.scheme = choose_scheme(dynamics, scheme)
        self.stages = self.scheme.stages
        irreversible = isinstance(self.scheme, LeimkuhlerMatthews) and not dynamics.reversible
        self.order = 1 if irreversible else self.scheme.order
        self.compile = compile
        self.fuser = Fuser(dynamics)

    @property
    def step_cost(self) -> StepCost:
        return StepCost(self.dynamics, self.stages)

    def plan_series(self, replica_count: int) -> None:
        self._series_replica_count = max(replica_count, 2)  # heating takes at least two

    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        y = Ensemble(y0, y0).resized(self.dynamics.require_room(replicas)).y.to(self.dynamics.dtype)
        return Ensemble(y, self.scheme.first_carry(y, seed))

    def stable_step(self, x: Tensor, ensemble: Ensemble, guess: float | None, seed: int) -> float:
        return stable_step(self.scheme, x, ensemble.y, guess, seed)

    def steps(self, request: Request, y: Tensor) -> Tensor:
        """The step, () or (replicas, 1).

        An oscillation never forgets its phase, so replicas that start alike stay alike. A random
        change of time for each run spreads them, and leaves the stationary law as it is. Reversible
        dynamics do not oscillate.
        """
        step = y.new_full((), request.step * (2 if request.coarse else 1))
        if not request.paced or self.dynamics.reversible or self.dynamics.model.fast_operator:
            return step
        return step * (1 + _PACE * normal((len(y), 1), y, derive(request.seed, -1)).erf())

    def _advance(self, *arguments: Tensor) -> Path:
        pool = self.dynamics.pool
        if pool is not None:
            return pool.advance(self.scheme, *arguments)
        return self.scheme.advance(*arguments)

    def may_fuse(self, compile: bool | str) -> bool:
        """False where steps are pooled or differentiated, and where "auto" expects no gain."""
        dynamics = self.dynamics
        if compile is False or dynamics.pool is not None or torch.is_grad_enabled():
            return False
        # The time of a field goes into its transforms, which the compiler leaves as they are.
        return compile is True or dynamics.model.fast_operator is None

    def _breaks_even(self, replicas: int, steps: int) -> bool:
        """From saved counts alone, so that a resumed search decides as the unbroken one did."""
        calls = self.dynamics.meter.force_calls
        entries = calls * (self.dynamics.m + _STEP_OVERHEAD / replicas)
        long = steps >= _LEAST_BLOCKS * BLOCK
        return long and calls >= _LEAST_CALLS and entries >= _REPAYING_ENTRIES

    def _get_kernel_row_count(self, y: Tensor) -> int | None:
        """Return the rows of a large model's single-step kernel, or None for a small model."""
        in_series = self._series_replica_count > 0
        if not self.step_cost.is_large(self.fuser.graph_size, in_series):
            return None
        tile_row_count = _TILE_ROW_COUNT if y.is_cpu else len(y)
        row_count = max(len(y), self._series_replica_count) if in_series else tile_row_count
        return row_count if self.step_cost.is_dispatch_bound(row_count) else len(y)

    def _prepare_fuser(self, request: Request, x: Tensor, y: Tensor, steps: int) -> bool:
        """Return whether to compile this run of `steps` steps, and if so refresh the fuser."""
        compile = request.compile if request.compile is not None else self.compile
        if not self.may_fuse(compile):
            return False
        warns = compile is True or self._breaks_even(len(y), steps)
        if not (warns or self._repays_series_kernel(len(y))):
            return False
        self.fuser.warns = warns  # a default search of ordinary length must not warn of its speed
        self.fuser.refresh(x, y)
        return True

    def _repays_series_kernel(self, replica_count: int) -> bool:
        """Whether eager steps have cost as much as the one kernel of a large model's series."""
        row_count, cost = self._series_replica_count, self.step_cost
        if replica_count > row_count or not cost.is_large(in_series=True):
            return False
        step_count = self.dynamics.meter.force_calls / (row_count * self.stages)
        return cost.is_dispatch_bound(row_count) and cost.repays_compilation(step_count)

    def _noise(self, request: Request, y: Tensor) -> Iterator[Tensor]:
        """The normals of each block. A coarse run pairs up those of the fine one."""
        source = Noise(request.seed, y.device)
        blocks = source.blocks(request.steps, len(y), self.dynamics.channels, BLOCK)
        for normals in blocks:
            if request.coarse:
                normals = torch.cat([normals, *itertools.islice(blocks, 1)])
                # Still float32, so one kernel serves both.
                normals = by_column((normals[0::2] + normals[1::2]) * 0.5**0.5)
            yield normals if request.heat == 1 else normals * request.heat

    def _damped(self, request: Request, y: Tensor, carry: Tensor, steps: int, key: int) -> Tensor:
        """The velocities after the friction that the model lacks, which keeps their law."""
        if not isinstance(self.scheme, Langevin):
            return carry
        lacking = request.damping - self.dynamics.model.friction * request.step
        if (kept := math.exp(-max(lacking, 0.0) * steps)) == 1:
            return carry
        fresh = self.scheme.first_carry(y, derive(request.seed, key, 1))
        return carry.mul(kept).add_(fresh, alpha=request.heat * math.sqrt(1 - kept**2))

    def _listed_step(
        self, normals: Tensor, y: Tensor, carry: Tensor, x: Tensor, step: Tensor
    ) -> list[Tensor]:
        """A step to compile, whose state and drift are then observed eagerly."""
        path = self.scheme.advance(self.dynamics.rows(x, y), y, carry, step, normals.to(y.dtype))
        return [path.y, path.carry, *path.states, *path.drifts]

    def _summed_step(
        self, normals: Tensor, y: Tensor, carry: Tensor, sums: Tensor, x: Tensor, step: Tensor
    ) -> list[Tensor]:
        """A step to compile, which adds f to the sums within the kernel."""
        return [*self._listed_step(normals, y, carry, x, step)[:2], sums + self.dynamics.slow(x, y)]

    def _observe(self, request: Request, states: list[Tensor], drifts: list[Tensor]) -> Tensor:
        """The sums over these states of f and the controls."""
        ys = torch.cat(states)
        xs = self.dynamics.rows(request.x, ys)
        parts = [self.dynamics.slow(xs, ys)]
        if request.controls is not None:
            parts.append(request.controls(xs, ys, torch.cat(drifts)))
        by_step = [part.unflatten(0, (len(states), -1)) for part in parts]
        return torch.cat([part.sum(0, dtype=torch.float64) for part in by_step], 1)

    @staticmethod
    def _snapshot_steps(first: int, last: int, keep: int, at_blocks: bool) -> range:
        """The numbers of steps after which y is kept, counted back from the end of the run."""
        if not keep:
            return range(0)
        if not at_blocks:
            return range(last - 1, first - 1, -math.ceil((last - first) / keep))
        spacing = BLOCK * ((last - first) // (keep * BLOCK))
        return range(last // BLOCK * BLOCK, first, -spacing)[:keep]

    def integrate(self, ensemble: Ensemble, request: Request) -> Run:
        y, carry = ensemble.y, ensemble.carry
        x = request.x.to(self.dynamics.dtype).contiguous()
        fold = 2 if request.coarse else 1
        step, steps = self.steps(request, y), request.steps // fold
        stride = max(1, request.stride // fold)
        discard = request.discard
        plain = not request.observe or (request.controls is None and stride == 1)
        # Snapshots at the ends of blocks let the kernel keep the states to itself.
        summed = plain and request.keep * BLOCK <= (steps - discard if request.observe else 0)
        snapshots = self._snapshot_steps(discard, steps, request.keep, summed)
        fused = self._prepare_fuser(request, x, y, steps)
        row_count = self._get_kernel_row_count(y) if fused else None
        sums_in_kernel = summed and not row_count
        sums = y.new_zeros(len(y), len(x) if summed else 1, dtype=torch.float64)
        done, samples, kept = 0, 0, []
        kernel: Function | None = None
        for normals in self._noise(request, y):
            start, done = done, done + normals.shape[0]
            if done - start < BLOCK and not row_count:
                kernel = None
            elif fused and not start:
                y, carry, sums = by_column(y), by_column(carry), by_column(sums)
                state = (y, carry, sums) if sums_in_kernel else (y, carry)
                body = self._summed_step if sums_in_kernel else self._listed_step
                # The kernel is compared with eager steps on a whole block, however short the run.
                whole = Request(x, request.step, BLOCK, request.seed)
                sample = normals if done == BLOCK else next(self._noise(whole, y))
                kernel = self.fuser.block(
                    body, len(state), sample, *state, x, step, kernel_row_count=row_count
                )
            if start == discard > 0:
                sums, samples = torch.zeros_like(sums), 0
            if kernel and sums_in_kernel:
                y, carry, sums = kernel(normals, y, carry, sums, x, step)
                samples += BLOCK
            else:
                if kernel:
                    y, carry, *stacks = kernel(normals, y, carry, x, step)
                    states, drifts = (list(stack.unbind(0)) for stack in stacks)
                else:
                    inputs = (self.dynamics.rows(x, y), y.contiguous(), carry.contiguous())
                    y, carry, states, drifts = self._advance(*inputs, step, by_row(normals, y))
                if request.observe:
                    sums = sums + self._observe(request, states[::stride], drifts[::stride])
                    samples += len(states[::stride])
                if not summed:
                    kept += [s.clone() for i, s in enumerate(states, start) if i in snapshots]
            carry = self._damped(request, y, carry, (done - start) * fold, done)
            if summed and done in snapshots:
                kept.append(y)
        end = Ensemble(y.contiguous(), carry.contiguous())
        if not request.observe:
            sums, samples = sums.new_zeros(len(y), 1), 0
        stacked = torch.stack(kept) if kept else y.new_zeros(0, *y.shape)
        return Run(end, sums.contiguous(), samples, stacked.contiguous())
