"""F from a few replicas that run long, in the windows that a queue holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from torch import Tensor

from torchgad.core.state import Array
from torchgad.core.status import Status, Stop, Unmixed
from torchgad.estimators.estimator import Visit
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements, comparable
from torchgad.estimators.series import Series
from torchgad.search import messages
from torchgad.search.auto.sources.sampled import SampledSource
from torchgad.search.problem import Problem

# The windows whose states are kept for the tail error. A test of a point has at least so many.
_RECENT_WINDOW_COUNT = 8


class SeriesSource(SampledSource):
    """`queue`, `longest` and `hints` are requests. `mixed` is what the certifier has found."""

    saved = (*SampledSource.saved, "series", "queue", "jumps", "longest", "mixed", "home")
    saved += ("hints", "recent_states")
    learned = ("series",)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.y0 is not None
        self.series = cast(Series, problem.estimator(problem.y0))
        self.known = comparable(problem.known)
        self.hints = tuple(m for m in problem.known if m.hint)  # until a point is examined
        self.queue: list[Visit] = []
        # Of x before each window at the present decorrelation time, by key.
        self.jumps: dict[int, Array] = {}
        self.longest = math.inf  # micro-step whose windows count for the error of x
        self.mixed = True  # as far as is known
        self.home: dict[str, Any] = {}  # the replicas at the start
        self.recent_states: tuple[Tensor, ...] = ()  # visited in each of the last windows
        self._latest: Force | None = None

    def sample(self) -> bool:
        """Work on the windows that are wanted. True once there are none."""
        series, self._latest, decorrelation = self.series, None, self.series.decorrelation_time
        if series.stretch is None and self.queue:
            series.open(self.queue[0])
            self.queue = self.queue[1:]
        if (item := None if series.stretch is None else series.advance()) is not None:
            if self.items:
                jump = (item.key, self.chart.wrap(item.x - self.items[-1].x))
                self.jumps = dict([*self.jumps.items(), jump][-len(self.items) :])
            self.keep(item)
            self._latest = item
            if series.visited is not None:
                self.recent_states = (*self.recent_states, series.visited)[-_RECENT_WINDOW_COUNT:]
        # The rest of the round was planned for its time.
        if series.decorrelation_time > 1.5 * decorrelation:
            self.queue = [replace(v, size=v.size / 2) for v in self.queue]
        return series.stretch is None and not self.queue

    def free(self, x: Array) -> bool:
        """If the replicas lay on a set that repels, free them and drop their windows."""
        if freed := self.series.free(self.chart.tensor(x)):
            self.items, self.jumps = (), {}
        return freed

    def allow_for(self, drags: dict[int, Array]) -> None:
        """The burn-in was too short: double it, and widen each window's error by its drag."""
        self.series.lengthen()
        noises = (np.vstack([m.noise, 2 * drags.get(m.key, 0 * m.x)]) for m in self.items)
        self.items = tuple(replace(m, noise=n) for m, n in zip(self.items, noises, strict=True))
        self.jumps = {}

    def vouch(self, near: Callable[[Force], bool]) -> None:
        """The windows that are `near` have passed the tests of a point, which need no repeating."""
        self.items = tuple(replace(m, tested="point") if near(m) else m for m in self.items)

    def go_home(self) -> None:
        self.items = self.series.revised(self.items)
        self.series.restore(self.home)
        self.longest, self.jumps = math.inf, {}

    @property
    def replicas(self) -> Tensor:
        return self.series.y

    @property
    def measurements(self) -> Measurements | None:
        """None if they are known not to have mixed."""
        found = super().measurements if self.mixed else None
        return found and replace(found, items=self.series.revised(found.items))

    def progress(self) -> Force | None:
        return self._latest or self.series.running_mean()

    def settings(self) -> dict[str, Any]:
        used = {"micro_step": self.series.last_step, "replicas": len(self.series.y)}
        return used | {"decorrelation": self.series.decorrelation}

    def remarks(self, stop: Stop, index: int | None) -> list[str]:
        waiting = self.series.piloting and stop.status is Status.BUDGET_EXHAUSTED
        return [messages.UNSETTLED] if waiting and not isinstance(stop, Unmixed) else []
