"""The search between two states: a string across each gap, until descents join them all."""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.ranks import Team
from torchgad.core.state import cached
from torchgad.core.status import Status, Stop
from torchgad.landscapes.network import Network, Task
from torchgad.models.chart import host
from torchgad.models.direct import Potential
from torchgad.models.interfaces import Atomistic, Fitted
from torchgad.pathways.assembly import Leg, assemble, rise
from torchgad.pathways.bridge import NEGLIGIBLE, Gap, Traced, bonds_differ, flatness, misnumbering
from torchgad.pathways.fit_error import include_pathway_fit_error
from torchgad.pathways.pathway import Pathway
from torchgad.pathways.product import require_arrival, require_distinct
from torchgad.pathways.route import MOST_TRIES, Atlas, Link, Pair, Route
from torchgad.search.auto.choose import is_costly_and_exact
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# The work ends after this many strings that have not narrowed the gaps.
_PATIENCE = 16
# Strings that may seek a way round a saddle that is far higher than the rest.
_MOST_DETOURS = 6
# A sampled barrier is measured to what is negligible. The saddles beyond the highest are measured
# to this many times that share of the whole range.
_ROUGHER = 4.0


def energy_tensor(energies: list[float | None], like: Tensor) -> Tensor:
    return like.new_tensor([math.nan if energy is None else energy for energy in energies])


class Connector(Network):
    """With `product`, the end's y0 is a structure of it, in whose state the chain must end."""

    _PLAIN = (*Network._PLAIN, "termini", "tops", "ascents", "trails", "floors", "tries")
    _PLAIN += ("narrowest", "fruitless", "descent_calls", "height_tols", "detours", "drops")

    def __init__(
        self,
        problem: Problem,
        end: Problem,
        descriptor: Callable[[Tensor], Any] | None,
        team: Team,
        run: Callable[[list[Problem]], list[Result]],
        product: bool = False,
    ) -> None:
        # Twins count as alike only in a reaction, or a rotor's barrier could not be asked for.
        reacts = bonds_differ(problem.dynamics.model, host(problem.x0), host(end.x0))
        super().__init__(problem, descriptor, team, run, swaps=reacts)
        self._given = (problem, dataclasses.replace(end, dynamics=problem.dynamics))
        self._product = product
        self.descents.append(Task(-1, 1, problem.seeds.next()))
        self.termini: list[int | None] = [None, None]  # the minima to which the two ends relax
        self.tops: list[tuple[Tensor, Tensor, Tensor | None, float]] = []  # each a `Top`
        self.ascents: list[Task] = []  # from them
        self.drops = [0.0, 0.0]  # of their exact energies as they do
        self.trails: dict[Pair, tuple[Tensor, ...]] = {}  # by saddle and side: x, F and the energy
        self.floors: list[tuple[int, int, tuple[Tensor, Tensor, bool]]] = []  # minima, and `Floor`
        self.tries: dict[Pair, int] = {}
        self.narrowest, self.fruitless, self.descent_calls = math.inf, 0, 0
        self.detours = 0  # strings since the chain was whole
        self.height_tols: dict[int, float | None] = {}  # by saddle, once the chain is whole
        self._widths: dict[Pair, float] = {}

    def step(self) -> None:
        try:
            self._advance()
        except Stop as stop:
            if self.detours and stop.status is Status.BUDGET_EXHAUSTED:  # it was already whole
                message = "The budget ran out before a lower way was found."
                raise Stop(Status.CONVERGED, message) from None
            raise

    @cached
    def _misnumbering(self) -> str:
        ends = (host(given.x0) for given in self._given)
        return misnumbering(self.dynamics.model, self._alignment, *ends)

    def _advance(self) -> None:
        if self.descents:
            if not self.outcomes and self._misnumbering:  # before the work that it would spare
                warnings.warn(self._misnumbering, stacklevel=6)
            if self._product and not self.outcomes:
                require_distinct(*self._given)
            before = self.meter.force_calls
            try:
                self._search("descents", self._descent, self._landed)
            finally:
                self.descent_calls += self.meter.force_calls - before
        elif self.ascents:
            self._search("ascents", self._ascent, self._climbed)
        elif self.unmeasured:
            self._measure()
        elif (route := (atlas := self._atlas()).route()).gaps:
            if self._has_hope(route):
                self._bridge(route)
            else:
                self._give_up()
        elif self.detours < _MOST_DETOURS and (detour := atlas.detour(route)) is not None:
            self.detours += 1
            self._bridge(detour)
        elif self._lacks_heights(route):
            self._plan_heights(route)
        elif "unmeasured" in self.failures.lost:
            self._recall()
        else:
            raise self._verdict(route)

    def _verdict(self, route: Route) -> Stop:
        """On a route that has no gap."""
        if self._product:
            ends = [self.minima.results[i] for i in route.minima]
            tops = [self.saddles.results[link.number] for link in route.saddles]
            chain = [*itertools.chain(*zip(ends, tops, strict=False)), ends[-1]]
            require_arrival(*self._given, [point.x.double() for point in chain])
        for link, pair in zip(route.links, itertools.pairwise(route.minima), strict=True):
            if link is not None and (leg := self._leg(link)).slope:
                rise = float(leg.energy[-1] - leg.energy[0])
                name = ("start", "end")[pair[rise > 0] != self.termini[0]]
                stretch = "last step" if route.saddles else "way"
                return Stop(
                    Status.DEGENERATE,
                    f"There is no barrier on the {stretch} to {name}: the energy rises by "
                    f"{abs(rise):.4g} to a plateau, as in a barrierless dissociation.",
                )
        if self.detours and self.failures.lost:
            return Stop(Status.CONVERGED, "The model failed in some searches for a lower way.")
        drop, name = max(zip(self.drops, ("start", "end"), strict=True))
        fall = f"From {name} the energy falls by {drop:.4g} to it, with no barrier on the way."
        return Stop(Status.CONVERGED, fall * (len(route.minima) == 1 and drop > 0))

    def _lacks_heights(self, route: Route) -> bool:
        model = self.dynamics.model
        measured = model.is_gradient and not isinstance(model, Potential)
        return measured and bool(route.saddles) and not self.height_tols

    def _plan_heights(self, route: Route) -> None:
        """Of both sides of its saddles. No sample is spent on the last, which leads to no other."""
        links = route.saddles
        sides = [(s.number, int(s.forwards == after)) for s in links for after in (False, True)]
        self.height_tols = dict.fromkeys(link.number for link in links)
        if self.dynamics.sampled:
            sides, levels = sides[:-1], [np.zeros(1)]
            for link in links:
                levels.append(levels[-1][-1] + rise(self.dynamics, self._leg(link)))
            highest = int(np.argmax([level.max() for level in levels[1:]]))
            least = self.dynamics.model._least_energy_tol
            fine = max(NEGLIGIBLE * float(levels[highest + 1].max()), least)
            rough = _ROUGHER * max(NEGLIGIBLE * float(np.ptp(np.concatenate(levels))), least)
            for i, link in enumerate(links):
                self.height_tols[link.number] = (rough if i > highest else fine) or None
        self.unmeasured = [(*side, self._reached(side[0], self.trails[side][0])) for side in sides]

    def _height_tol(self, saddle: int) -> float | None:
        return self.height_tols[saddle]

    def _stands(self, result: Result, index: int) -> bool:
        """Noise in an exact force may keep a point from tol, and hide how flat a floor is."""
        if result.converged or self.dynamics.sampled:
            return result.converged
        if result.status is Status.BUDGET_EXHAUSTED:
            return result.index == index
        if isinstance(self.dynamics.model, Fitted):  # an unresolved mode shows a lack of data
            return False
        # In a cheap force it shows a symmetry that was not declared, unless an end is a plateau.
        plateau = not index and not all(end.converged for end in self._termini())
        return (plateau or is_costly_and_exact(self.dynamics)) and flatness(result, index) > 0

    def _termini(self) -> list[Result]:
        return [self.minima.results[i] for i in self.termini if i is not None]

    def _descent(self, task: Task) -> Problem:
        if task.source >= 0:
            problem, top = super()._descent(task), self.saddles.results[task.source].energy
            if problem.landing and isinstance(self.dynamics.model, Atomistic) and top is not None:
                floor = max(end.energy or 0.0 for end in self._termini())
                problem.ripple = NEGLIGIBLE * max(top - floor, 0.0)
            return problem
        given = self._given[task.turn]
        return self._from(given.x0, given.y0, self._direction(-1, 0), 0)

    def _ascent(self, task: Task) -> Problem:
        x, tangent, y, height = self.tops[task.source]
        return dataclasses.replace(self._from(x, y, tangent[None], 1), headroom=height)

    def _climbed(self, task: Task, result: Result) -> None:
        if not (self._stands(result, 1) and self._add_saddle(result)):
            self._keep(result._measurements)
        if flatness(result) and self._stands(result, 0):  # a top too flat to be one splits the gap
            self.minima.place(result)

    def _landed(self, task: Task, result: Result) -> None:
        stands = self._stands(result, 0)
        uncertain = is_costly_and_exact(self.dynamics) or isinstance(self.dynamics.model, Fitted)
        if task.source < 0 and not uncertain and flatness(result) > 0:
            # One end may lie on a plateau, but not both.
            stands = result.energy is not None and all(end.converged for end in self._termini())
        if not stands:
            if task.source < 0:
                name = ("start", "end")[task.turn]
                raise Stop(result.status, f"{name} relaxes to no stable point. {result.message}")
            return
        if task.source >= 0:  # first, so that Ctrl-C never leaves a link without its descent
            self._note_descent(task, result)
        number, new = self._add_minimum(task, result)
        if not new:
            self._keep(result._measurements)
        if task.source < 0:
            self.termini[task.turn] = number
            if result.energy is not None and len(result.history):
                first = result.history[0].settings.get("energy", result.energy)
                self.drops[task.turn] = first - result.energy

    def _note_descent(self, task: Task, result: Result) -> None:
        steps = [r for r in result.history.reports if r.phase in ("descend", "depart")]
        x = torch.stack([*(report.x for report in steps), result.x.double()])
        force = torch.stack([*(report.force for report in steps), 0 * x[0]])
        moved = torch.cat([(x[1:] != x[:-1]).any(1), x.new_ones(1, dtype=torch.bool)])
        energies = [*(report.settings.get("energy") for report in steps), result.energy]
        self.trails[task.source, task.turn] = (
            x[moved],
            force[moved],
            energy_tensor(energies, x)[moved],
        )

    def _gap(self, pair: Pair, tries: int = 0) -> Gap:
        first, last = (self.minima.results[i] for i in pair)
        return Gap(self.problem, self._alignment, first, last, tries)

    def _atlas(self) -> Atlas:
        start, end = self.termini
        assert start is not None and end is not None
        widths = np.zeros((len(self.minima.results),) * 2)
        for pair in itertools.combinations(range(len(widths)), 2):
            if pair not in self._widths:
                self._widths[pair] = self._gap(pair).width
            widths[pair] = self._widths[pair]
        links = [
            (a, b, Link(i, self.saddles.results[i].energy, True))
            for i, (a, b) in enumerate(self.ends)
            if a is not None and b is not None
        ]
        links += [(a, b, Link(i, None, False)) for i, (a, b, *_) in enumerate(self.floors)]
        bottom = self.minima.results[start].energy
        return Atlas(widths + widths.T, links, self.tries, (start, end), bottom)

    def _has_hope(self, route: Route) -> bool:
        spent = any(self.tries.get(pair, 0) >= MOST_TRIES for pair in route.gaps)
        return not spent and (self.fruitless < _PATIENCE or route.width < self.narrowest)

    def _give_up(self) -> None:
        if self.failures.lost:
            return self._recall()
        loose = sum(ends.count(None) for ends in self.ends)
        raise Stop(
            Status.DIVERGED,
            f"{sum(self.tries.values())} paths were tried, and their saddles do not join the "
            "ends. Try another seed, or connect each end to a state between them."
            + f" {loose} of the descents reached no stable point."
            * bool(loose),
        )

    def _recall(self) -> None:
        """The tops of earlier strings are gone, so those strings are laid again."""
        super()._recall()
        self.ascents, self.tries, self.fruitless = [], {}, 0

    def _bridge(self, route: Route) -> None:
        """Lay a string across the widest gap, which is the likeliest to change the route."""
        pair, limit = max(route.gaps, key=self._widths.__getitem__), self._share(1)[1]
        seed, tries = self.problem.seeds.next(), self.tries.get(pair, 0)
        (traced,) = self._team.share_out(
            1, lambda jobs: [self._trace(pair, tries, limit, seed) for _ in jobs]
        )
        self.meter.force_calls += traced.force_calls
        self.meter.derivative_calls += traced.derivative_calls
        if traced.status is Status.BUDGET_EXHAUSTED:
            self._cut_short(1, limit)
        if traced.status is Status.NON_FINITE and self.detours:  # it fails even at a minimum
            raise self.failures.verdict(traced.failure)
        if traced.failure is not None:
            self.failures.lose("ascents", Task(0, 0, seed), traced.failure)
        self._keep(traced.measurements)
        self.tries[pair] = tries + 1
        self.fruitless = 0 if route.width < self.narrowest else self.fruitless + 1
        self.narrowest = min(self.narrowest, route.width)
        if traced.floor is not None:
            self.floors.append((*pair, (*traced.floor,)))
            return
        self.tops = [(*top,) for top in traced.tops]
        self.ascents = [Task(i, 0, self.problem.seeds.next()) for i in range(len(self.tops))]

    def _trace(self, pair: Pair, tries: int, limit: int, seed: int) -> Traced:
        first = self.minima.results[pair[0]]
        way = self._direction(-2 - sum(pair), tries - tries % 2)
        problem = self._metered(self._from(first.x.double(), first.y, way, 0), limit, seed)
        given = [number in self.termini for number in pair]
        return self._gap(pair, tries).trace(problem, self._negligible(), given)

    def _negligible(self) -> float | None:
        """The rise that is no barrier, or None if searches have found none to compare it with."""
        if not self.tries:  # the first top is searched, however flat the ends seem
            return 0.0
        heights = [height[0] for sides in self.heights for height in sides if height]
        return NEGLIGIBLE * max(heights) if heights else None

    def _leg(self, link: Link) -> Leg:
        if not link.is_saddle:
            *rows, slope = self.floors[link.number][2]
            x, energy = (row if link.forwards else row.flip(0) for row in rows)
            return Leg(x, 0 * x, energy, slope=slope)
        saddle, order = self.saddles.results[link.number], (0, 1) if link.forwards else (1, 0)
        up, down = (self.trails[link.number, side] for side in order)
        top = (saddle.x.double()[None], 0 * up[1][:1], energy_tensor([saddle.energy], up[0]))
        x, force, energy = (torch.cat([up[i].flip(0), top[i], down[i]]) for i in range(3))
        heights = tuple(self.heights[link.number][side] for side in order)
        return Leg(x, force, energy, saddle, len(up[0]), heights)

    def _route(self) -> Route | None:
        return None if None in self.termini else self._atlas().route()

    def outcome(self, stop: Stop) -> Pathway:
        stop = Stop(stop.status, f"{stop.message} {self._misnumbering}".strip())
        landscape, legs = self.landscape(stop), []
        minima = [i for i in self.termini if i is not None]
        if (route := self._route()) is not None:
            minima, legs = route.minima, [link and self._leg(link) for link in route.links]
        results = [self.minima.results[i] for i in minima]
        measured, chart = tuple(self._measured()), self._alignment.chart
        known = {m.key: m for m in (*self.problem.known, *(m for s in measured for m in s.items))}
        problem = dataclasses.replace(self.problem, known=tuple(known.values()))
        pathway = assemble(problem, self._alignment, results, legs, landscape)
        rows = [
            (m.x, m.value, np.linalg.norm(m.noise, axis=0)) for m in problem.known if not m.hint
        ]
        table = chart.tensor(np.array(rows)).unbind(1) if rows else None
        if self.trails and not self.dynamics.sampled:
            x, force, _ = map(torch.cat, zip(*self.trails.values(), strict=True))
            table = (x, force, 0 * x)
        changes = {"descent_calls": self.descent_calls, "_measurements": measured, "_forces": table}
        pathway = dataclasses.replace(pathway, **changes)  # type: ignore[arg-type]
        return include_pathway_fit_error(self.dynamics, pathway)
