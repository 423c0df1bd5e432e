"""One ensemble's replicas, divided among the ranks of a job.

Every rank holds the whole ensemble and gets the whole of every run, so all make the same decisions
and no method needs to know that there are several.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgad.core.ranks import Team, current_team
from torchgad.core.seeds import derive
from torchgad.core.state import T
from torchgad.core.status import Status, Stop
from torchgad.engines.sampler import Ensemble, Request, Run, Sampler, TorchSampler
from torchgad.models.dynamics import Dynamics

# Work that draws on a rank's replicas as a sample is divided only if each gets this many. The
# micro-step rests on their spread, and a covariance about their mean errs by one part in so many.
_LEAST_SAMPLE = 32


class _Note(NamedTuple):
    """What a rank tells the others about its part of the work."""

    task: tuple[Any, ...]  # equal on ranks that are still in step
    value: Any
    stop: tuple[Status, str] | None
    force_calls: int
    derivative_calls: int


class Portion:
    """This rank's `rows` of some replicas: all of them, if its part is too small as a `sample`."""

    def __init__(self, dynamics: Dynamics, replicas: int, *, sample: bool = False) -> None:
        team = current_team()
        enough = not sample or replicas >= _LEAST_SAMPLE * team.size
        self._team = team if dynamics.shared and enough else Team()
        self._meter, self._device = dynamics.meter, dynamics.device
        self._replicas = replicas
        self.whole = self._team.size == 1
        rank, (each, extra) = self._team.rank, divmod(replicas, self._team.size)
        self.count = each + (rank < extra)
        first = rank * each + min(rank, extra)
        self.rows = slice(first, first + self.count)

    def of(self, ensemble: Ensemble) -> Ensemble:
        return Ensemble(ensemble.y[self.rows], ensemble.carry[self.rows])

    def seed(self, seed: int) -> int:
        return seed if self.whole else derive(seed, self._team.rank)

    def _attempt(self, task: tuple[Any, ...], work: Callable[[], Any], share: float) -> _Note:
        """Do work that may stop or count on this rank only, and leave both for `_settle`."""
        meter = self._meter
        limit, forces, derivatives = meter.limit, meter.force_calls, meter.derivative_calls
        value, stop = None, None
        try:
            if share < 1:  # the others spend at the same time
                meter.limit = forces + share * meter.remaining
            value = work()
        except Stop as error:
            stop = (error.status, error.message)
        finally:
            spent = (meter.force_calls - forces, meter.derivative_calls - derivatives)
            meter.limit, meter.force_calls, meter.derivative_calls = limit, forces, derivatives
        return _Note(task, value, stop, *spent)

    def _settle(self, notes: list[_Note], counted: int | None = None) -> None:
        """Count and stop alike on all ranks, from the notes of the first `counted` of them."""
        if any(note.task != notes[0].task for note in notes):
            raise RuntimeError(
                f"the ranks have fallen out of step ({[note.task for note in notes]}): they must "
                "round alike, so give them one kind of processor and one number of threads"
            )
        self._meter.derivative_calls += sum(note.derivative_calls for note in notes[:counted])
        self._meter.spend(sum(note.force_calls for note in notes[:counted]))
        for status, message in filter(None, (note.stop for note in notes)):
            if status is Status.BUDGET_EXHAUSTED:  # name the whole budget, not a rank's share
                self._meter.spend(int(self._meter.remaining) + 1)
            raise Stop(status, message)

    def repeat(self, task: tuple[Any, ...], work: Callable[[], T]) -> T:
        """Rank 0's answer to work that all do alike: an engine outside torch may not be exact."""
        notes = self._team.exchange(self._attempt(task, work, 1.0))
        self._settle(notes, 1)
        return notes[0].value

    def gather(
        self, task: tuple[Any, ...], work: Callable[[], tuple[Sequence[Tensor], T]]
    ) -> tuple[Sequence[Tensor], T]:
        """From `work`'s tensors of this rank's rows and its value, all rows and rank 0's value."""
        if self.whole:
            return work()
        share = self.count / self._replicas
        note = self._attempt((*task, self._replicas), work if self.count else lambda: None, share)
        tensors, value = note.value or ((), None)
        notes, joined = self._team.concatenate(note._replace(value=value), tensors, self._device)
        self._settle(notes)
        return joined, notes[0].value


class SharedSampler(Sampler):
    """Every rank also holds the state of every rank's sampler, if that has one."""

    saved = ("states",)

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner.dynamics)
        self._inner, self._team = inner, current_team()
        self.scheme, self.order, self.stages = inner.scheme, inner.order, inner.stages
        self.biased, self.probe_length, ranks = inner.biased, inner.probe_length, self._team.size
        self.few_replicas = inner.few_replicas + -inner.few_replicas % ranks  # as many for each
        if inner.replicas is not None:
            self.replicas = inner.replicas + -inner.replicas % ranks
        self.states: list[dict[str, Any]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"states": self.states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.states = state.get("states", [])
        if len(self.states) == self._team.size:
            self._inner.load_state_dict(self.states[self._team.rank])

    def hasten(self) -> None:
        self._inner.hasten()

    def plan_series(self, replica_count: int) -> None:
        self._inner.plan_series(-(-replica_count // self._team.size))

    def _noted(self, answer: T) -> T:
        if self._inner.saved:
            self.states = self._team.exchange(self._inner.state_dict())
        return answer

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._inner, name)

    @property
    def least_decorrelation(self) -> int:  # type: ignore[override]
        return self._inner.least_decorrelation

    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        portion = Portion(self.dynamics, replicas)
        own = seed if self._team.leads else portion.seed(seed)  # it may begin a random stream
        task = ("start", replicas, seed)
        return self._noted(portion.repeat(task, lambda: self._inner.start(x, y0, replicas, own)))

    def stable_step(self, x: Tensor, ensemble: Ensemble, guess: float | None, seed: int) -> float:
        portion = Portion(self.dynamics, len(ensemble), sample=True)
        if portion.whole:
            portion = Portion(self.dynamics, len(ensemble))
            own = seed if self._team.leads else portion.seed(seed)
            return portion.repeat(
                ("stable_step", seed), lambda: self._inner.stable_step(x, ensemble, guess, own)
            )

        def work() -> tuple[list[Tensor], None]:
            step = self._inner.stable_step(x, portion.of(ensemble), guess, portion.seed(seed))
            return [x.new_full((portion.count,), step, dtype=torch.float64)], None

        return float(portion.gather(("stable_step", seed), work)[0][0].min())

    def integrate(self, ensemble: Ensemble, request: Request) -> Run:
        portion = Portion(self.dynamics, len(ensemble))

        def work() -> tuple[list[Tensor], int]:
            own = dataclasses.replace(request, seed=portion.seed(request.seed))
            end, sums, samples, kept = self._inner.integrate(portion.of(ensemble), own)
            return [end.y, end.carry, sums, kept.transpose(0, 1)], samples

        task = ("run", request.steps, request.stride, request.keep, request.seed)
        (y, carry, sums, kept), samples = self._noted(portion.gather(task, work))
        return Run(Ensemble(y, carry), sums, samples, kept.transpose(0, 1).contiguous())

    def series(self, ensemble: Ensemble, request: Request, blocks: int) -> tuple[Ensemble, Tensor]:
        portion = Portion(self.dynamics, len(ensemble))

        def work() -> tuple[list[Tensor], None]:
            own = dataclasses.replace(request, seed=portion.seed(request.seed))
            end, means = self._inner.series(portion.of(ensemble), own, blocks)
            return [end.y, end.carry, means.transpose(0, 1)], None

        task = ("series", request.steps, blocks, request.seed)
        (y, carry, means), _ = self._noted(portion.gather(task, work))
        return Ensemble(y, carry), means.transpose(0, 1).contiguous()


def make_sampler(dynamics: Dynamics, scheme: str = "auto", compile: bool | str = False) -> Sampler:
    if (sampler := dynamics.model._sampler(dynamics, scheme)) is None:
        sampler = TorchSampler(dynamics, scheme, False if dynamics.model._external else compile)
    return SharedSampler(sampler) if dynamics.shared else sampler
