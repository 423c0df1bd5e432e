"""The work on a reaction path: each saddle is followed down both sides in the model's metric."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.ranks import Team
from torchgad.core.status import Status, Stop
from torchgad.estimators.measurements import MOST_VARIABLES
from torchgad.landscapes.network import Task
from torchgad.models.chart import host, norm
from torchgad.models.evaluation import energy_at
from torchgad.models.interfaces import Atomistic, Restrained
from torchgad.models.verification import ModelVerifier
from torchgad.pathways.connector import Connector, energy_tensor
from torchgad.pathways.fields import trace_exact, trace_sampled
from torchgad.pathways.pathway import Pathway
from torchgad.pathways.route import Link, Pair, Route
from torchgad.search.auto.choose import is_costly_and_exact, is_small_and_exact
from torchgad.search.problem import Problem
from torchgad.search.provenance import refine_result, update_result
from torchgad.search.result import Result

_NO_METRIC = f"With over {MOST_VARIABLES} variables it follows plain descents, with no metric."


class Tracer(Connector):
    """The v of each of the `saddles` points forwards, to its side 1. Searches finish its traces."""

    _PLAIN = (*Connector._PLAIN, "traces")

    _misnumbering = ""

    def __init__(
        self,
        problem: Problem,
        end: Problem,
        saddles: Sequence[Result],
        team: Team,
        run: Callable[[list[Problem]], list[Result]],
    ) -> None:
        super().__init__(problem, end, None, team, run)
        dynamics, self.descents = problem.dynamics, []
        for saddle in saddles:
            own: dict[str, Any] = {k: v for k, v in vars(saddle).items() if torch.is_tensor(v)}
            own = {name: value.to(dynamics.device) for name, value in own.items()}
            self._add_saddle(dataclasses.replace(saddle, **own))
        # As `trails`, with the replicas at the last point.
        self.traces: dict[Pair, tuple[Tensor, Tensor, Tensor, Tensor | None]] = {}
        # In a field, or with too many variables to map, there are only a descent's own steps.
        exact = is_small_and_exact(dynamics) or is_costly_and_exact(dynamics)
        self._traced = exact or (dynamics.sampled and dynamics.n <= MOST_VARIABLES)

    def update_inputs(self, verifier: ModelVerifier) -> None:
        """A cheap search is repeated in any case, as it also renews the saddle's modes."""
        saddles = []
        for index, given in enumerate(self.saddles.results):
            name = f"saddle {index} of pathway"
            if is_small_and_exact(self.dynamics):
                saddle = refine_result(self.problem, name, given, "it fails a new search")
            elif (saddle := update_result(self.problem, verifier, name, given)) is given:
                saddle = dataclasses.replace(given, energy=energy_at(self.dynamics, given.x))
            saddles.append(saddle)
        self.saddles.restore(saddles)

    def _advance(self) -> None:
        untraced = [task for task in self.descents if (task.source, task.turn) not in self.traces]
        if untraced and self._traced:
            self._follow(untraced[0])
        elif self.descents or self.unmeasured:
            super()._advance()
        elif self.failures.lost:
            self._recall()
        elif (route := self._route()) is None:
            raise Stop(Status.DIVERGED, "A descent from a saddle reached no stable point.")
        elif route.gaps:
            raise Stop(Status.DIVERGED, "In this metric its saddles lead to other minima.")
        elif self._lacks_heights(route):
            self._plan_heights(route)
        else:
            plain = isinstance(self.dynamics.model, Restrained) and not self._traced
            raise Stop(Status.CONVERGED, _NO_METRIC * plain)

    def _follow(self, task: Task) -> None:
        saddle, chart = self.saddles.results[task.source], self._alignment.chart
        way = saddle.v.double() * (-1) ** (task.turn + 1)
        problem = self._from(saddle.x.double(), saddle.y, way[None], 1)
        problem = self._metered(problem, int(self.meter.remaining), task.seed)
        try:
            with np.errstate(all="ignore"):
                trace = (trace_sampled if self.dynamics.sampled else trace_exact)(
                    problem, chart.array(way)
                )
        except Stop as stop:
            spent = stop.message == problem.dynamics.meter.spent
            raise Stop(stop.status, self.meter.spent) if spent else stop from None
        finally:
            self.meter.force_calls += problem.dynamics.meter.force_calls
            self.meter.derivative_calls += problem.dynamics.meter.derivative_calls
        self._keep(trace.measurements)
        if not trace.points:
            raise Stop(Status.DEGENERATE, "No path leaves the saddle. Is it one of this model?")
        rows = np.reshape([(point.x, point.value) for point in trace.points], (-1, 2, len(way)))
        x, force = chart.tensor(rows).unbind(1)
        energies = energy_tensor([point.energy for point in trace.points], x)
        self.traces[task.source, task.turn] = (
            self.dynamics.space.wrap(x),
            force,
            energies,
            trace.y,
        )

    def _descent(self, task: Task) -> Problem:
        if (task.source, task.turn) not in self.traces:
            return super()._descent(task)
        x, force, _, y = self.traces[task.source, task.turn]
        return self._from(x[-1], y, self.dynamics.space.unit(force[-1])[None], 0)

    def _note_descent(self, task: Task, result: Result) -> None:
        """Beside a minimum the steps of a sampled search are noise, so only its end is added."""
        super()._note_descent(task, result)
        if (key := (task.source, task.turn)) in self.traces:
            first = -1 if self.dynamics.sampled or len(self.trails[key][0]) == 1 else 1
            pairs = zip(self.traces[key][:3], self.trails[key], strict=True)
            self.trails[key] = tuple(torch.cat([own, later[first:]]) for own, later in pairs)

    def _route(self) -> Route | None:
        minima: list[int] = []
        links: list[Link | None] = []
        for number, (first, last) in enumerate(self.ends):
            if first is None or last is None:
                return None
            if minima[-1:] != [first]:
                links, minima = links + [None] * bool(minima), [*minima, first]
            links.append(Link(number, self.saddles.results[number].energy, True))
            minima.append(last)
        return Route(minima, links, 0.0)

    def outcome(self, stop: Stop) -> Pathway:
        pathway, model = super().outcome(stop), self.dynamics.model
        if not (isinstance(model, Atomistic) and len(pathway.path)):
            return pathway
        roots, path, lengths = np.sqrt(model._masses()), host(pathway.path), [0.0]
        for x, step in zip(path, np.diff(path, axis=0), strict=False):
            modes = (self._alignment.chart.restrictions(x)[1] * roots).T
            step = (
                step[self._alignment.order(x + step, x)] + x[self._alignment.order(x + step, x)] - x
            )
            lengths.append(
                norm(roots * step - modes @ np.linalg.lstsq(modes, roots * step, None)[0])
            )
        distance = pathway.distance.new_tensor(lengths).cumsum(0)
        units = pathway._units._replace(x=("amu½ Å",))
        return dataclasses.replace(pathway, distance=distance, _units=units)
