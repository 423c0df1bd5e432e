"""The outward search from one state: waves of departures from every minimum that is found."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgad.core.ranks import Team
from torchgad.core.status import Status, Stop
from torchgad.landscapes.landscape import Landscape
from torchgad.landscapes.network import BATCH, Network, Task
from torchgad.models.chart import host
from torchgad.models.interfaces import Atomistic, Fitted
from torchgad.models.rigid import RigidBodyModes
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# Departures in one wave from a minimum: this many for each variable, up to a limit that is lower
# where a search is costly. A minimum is left alone after this many waves that found no new saddle.
_PER_VARIABLE = 4
_WAVE = {"dense": 48, "costly": 8}
_PATIENCE = {"dense": 2, "costly": 1}


class Explorer(Network):
    _PLAIN = (*Network._PLAIN, "waves", "ascents")

    def __init__(
        self,
        problem: Problem,
        descriptor: Callable[[Tensor], Any] | None,
        team: Team,
        run: Callable[[list[Problem]], list[Result]],
    ) -> None:
        model, n = problem.dynamics.model, problem.dynamics.n
        if descriptor is None and isinstance(model.zero_modes, RigidBodyModes):
            descriptor = model.zero_modes.shape
        self._lattice = model._lattice() if isinstance(model, Atomistic) else None
        self._own_shape = descriptor is None and self._lattice is not None
        if descriptor is None and self._lattice is not None:
            descriptor = self._lattice.shape
        super().__init__(problem, descriptor, team, run)
        self._wave = min(_PER_VARIABLE * n, _WAVE[self._kind]) if n > 1 else 2
        self.waves: list[list[int]] = []  # of each minimum: departures made, and since a new saddle
        self.ascents: list[Task] = []

    def fingerprint(self) -> dict[str, Tensor]:
        """A solid's default descriptor is no setting of the call, so its files name none."""
        start = {"the descriptor": self.problem.x0.to(self.dynamics.dtype)}
        return start if self._own_shape else super().fingerprint()

    def outcome(self, stop: Stop) -> Landscape:
        return self.landscape(stop)

    def step(self) -> None:
        if self.unmeasured:
            self._measure()
        elif self.descents:
            self._search("descents", self._descent, self._landed)
        elif self.ascents or self._plan_waves():
            self._search("ascents", self._ascent, self._climbed)
        elif self.failures.lost:
            self._recall()
        else:
            self._require_data_coverage()
            message = (
                "Nothing new appeared: the last departures from every minimum met no new saddle."
            )
            loose = sum(ends.count(None) for ends in self.ends)
            if loose:
                message += f" {loose} of the descents from the saddles reached no stable point."
            if edges := self.outcomes.get(Status.NON_FINITE.name):
                message += f" {edges} searches ended where the model was not finite."
            raise Stop(Status.CONVERGED, message)

    def _require_data_coverage(self) -> None:
        """On a fitted surface, a search that found no point may only have lacked data."""
        resolved = (Status.CONVERGED.name, Status.WRONG_INDEX.name)
        unresolved_count = sum(
            count for name, count in self.outcomes.items() if name not in resolved
        )
        if unresolved_count and isinstance(self.dynamics.model, Fitted):
            raise Stop(
                Status.DEGENERATE,
                f"The data support the listed points, but {unresolved_count} searches ended where "
                f"they establish no point within tol = {self.problem.tol_text}, so others may be "
                "missing. Add mean forces over a wider region, or pass a larger tol.",
            )

    def _plan_waves(self) -> bool:
        """Queue a wave from each minimum that is not exhausted, the least searched first."""
        patience = _PATIENCE[self._kind] * self._wave
        directions = 2 if self.dynamics.n == 1 else math.inf
        for source in sorted(range(len(self.waves)), key=lambda i: self.waves[i][0]):
            made, fruitless = self.waves[source]
            if fruitless < patience and made < directions:
                turns = range(made, made + self._wave)
                self.ascents += [Task(source, turn, self.problem.seeds.next()) for turn in turns]
                self.waves[source] = [made + self._wave, fruitless + self._wave]
            if len(self.ascents) + self._wave > BATCH[self._kind]:
                break
        return bool(self.ascents)

    def _ascent(self, task: Task) -> Problem:
        minimum = self.minima.results[task.source]
        way, space = self._direction(task.source, task.turn), self.dynamics.space
        if self._lattice is not None:
            moves = self._lattice.departure(host(minimum.x), task.turn, task.seed)
            way = space.unit(way.new_tensor(moves))[None]
        elif self.problem.axes is not None:  # the long variables lead, and then the short ones
            way = space.unit(way * (self._axes * space.weights.sqrt()) ** (-1) ** (task.turn // 2))
        return self._from(minimum.x.double(), minimum.y, way, 1)

    def _climbed(self, task: Task, result: Result) -> None:
        if result.converged and self._add_saddle(result):
            self.waves[task.source][1] = 0

    def _landed(self, task: Task, result: Result) -> None:
        if not result.converged:
            if task.source < 0:
                raise Stop(result.status, f"No stable point was found from x0. {result.message}")
            return
        if self._add_minimum(task, result)[1]:
            self.waves.append([0, 0])
        gradient = self.dynamics.model.is_gradient
        if task.source >= 0 and gradient and self.heights[task.source][task.turn] is None:
            # The copy that the descent reached, which is not always the one in the list.
            trail = torch.cat([result.history.x.double(), result.x.double()[None]])
            self.unmeasured.append((task.source, task.turn, self._reached(task.source, trail)))
