"""method="auto": measure F, update a model of it, step in a trust region, and give a verdict.

A search is a series of attempts from its start. Each travels until its steps are lost in the
noise, and is then examined until the evidence decides it.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from torchgad.core.state import Array, record
from torchgad.core.status import NonFinite, Status, Stop
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto import departures, steps, trust, verdict
from torchgad.search.auto.choose import CERTIFIERS, choose_surrogate
from torchgad.search.auto.departures import Track
from torchgad.search.auto.interface import (
    Aim,
    Departure,
    Evidence,
    Linearisation,
    Need,
    Surrogate,
    Trial,
)
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.auto.verdict import Ending
from torchgad.search.driver import Stepper
from torchgad.search.history import Report
from torchgad.search.problem import Problem
from torchgad.search.result import Finding

# Within this fraction of the length over which F bends, a stationary point is taken whatever its
# index. An attempt that ends on a plateau this many lengths from its start has only run off.
_CAPTURE, _AWAY = 1e-6, 10.0
# An attempt may take this many steps, and so many more per square root of n. The only attempt of a
# search has nothing better to turn to, and gets several times as many.
_STEPS, _MORE_STEPS, _ONLY_ATTEMPT = 110, 15, 6
# An attempt gives up after this many trials that met NaN or infinity.
_MOST_INVALID = 12
# Steps that a later departure takes in any case, so that it does not repeat the first.
_LEAST_PUSHES = 4
# And the most that lead out of a ripple.
_RIPPLE_PUSHES = 8
# The first step of the first warm start, in tol. Every error bar takes F to be linear that far.
_FIRST_WARM_STEP = 4.0
# No step is longer than this share of a period, lest it pass over a whole ridge.
_PERIOD_SHARE = 1 / 12


@record
@dataclasses.dataclass(frozen=True)
class Attempt:
    """One try from the start. `plan` is the next step from `here`, or the last one."""

    number: int
    here: Linearisation
    region: TrustRegion
    track: Track
    departure: Departure | None = None
    plan: Plan | None = None
    arrived: bool = False
    departed: bool = False  # it had too few unstable modes at some time
    steps: int = 0
    invalid: int = 0
    rise: float = 0.0  # of the energy since the start


class AutoStepper(Stepper):
    """With `stay`, it converges to the stationary point beside x0, whatever its index."""

    saved: tuple[str, ...] = ("surrogate", "certifier", "start", "direction", "home", "attempt")
    saved += ("evidence", "best", "ending", "retry_count")

    def __init__(self, problem: Problem, stay: bool = False) -> None:
        self._warm = "start" in problem.memory
        self.problem, self.index, self._stay = problem, problem.index, stay or self._warm
        problem.require_free_directions()
        self._adopt(problem.memory.get("surrogate", choose_surrogate)(problem))
        if "lesson" in problem.memory:
            self.surrogate.apply_lesson(problem.memory["lesson"])
        self.chart, self._meter = self.surrogate.chart, problem.dynamics.meter
        self.start = self.chart.array(problem.x0)
        # A descent must keep to its basin, so a long variable may not hide a leap in a short one.
        axes = problem.semi_axes(self.chart)
        self._shape = None if problem.axes is None or self.index else axes / axes.max()
        # The way to leave the start, if it is not left to the search.
        self.direction = None if problem.v0 is None else self.chart.array(problem.v0.sum(0))
        self.home: Attempt | None = None  # as every attempt begins
        self.attempt: Attempt | None = None
        self.evidence: Evidence | None = None
        self.best: Ending | None = None  # of the attempts that have ended
        self.ending: Ending | None = None  # of the search
        self.retry_count = 0  # restarts at a higher resolution
        only = not self.index or (problem.v0 is not None and not problem.expendable)
        climbs = max(self.index, 1)  # each unstable mode may need a departure of its own
        each = _STEPS + _MORE_STEPS * len(self.start) ** 0.5
        self._most_steps = climbs * each * _ONLY_ATTEMPT**only

    def _adopt(self, surrogate: Surrogate) -> None:
        """With a certifier that has seen nothing yet."""
        self.surrogate, self.source = surrogate, surrogate.source
        self.certifier = CERTIFIERS[type(surrogate)](surrogate)

    def _restart(self, home: bool) -> None:
        self.surrogate.restart(home)
        self._adopt(self.surrogate)
        self.evidence = None

    @property
    def _departures(self) -> int:
        """How many there are to choose from. One more attempt repeats the first, with patience."""
        if self.home is None or not self.index or self.direction is not None or self._stay:
            return 0
        return departures.attempts(len(self.home.here.basis))

    def state_dict(self) -> dict[str, Any]:
        kind, resolution = type(self.surrogate).__name__, self.problem.dynamics.resolution
        return super().state_dict() | {"kind": kind, "resolution": resolution}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["kind"] != type(self.surrogate).__name__:
            self._adopt(next(k for k in CERTIFIERS if k.__name__ == state["kind"])(self.problem))
        super().load_state_dict(state)
        self.problem.dynamics.resolution = state.get("resolution", 0.0)

    def resume(self, finding: Finding, leaving: bool, last: Report | None) -> bool:
        """The attempt that was under way goes on as the only one, as the others begin at x0."""
        problem, chart = self.problem, self.chart
        self.source.remember(finding.measurements)
        self.start = chart.array(finding.x)
        travelled = chart.wrap(self.start - chart.array(problem.x0))
        if last is None or norm(travelled) <= problem.tol:
            return False
        if self.index and not leaving and finding.v is not None:
            # Uphill, as the ascent goes. It matters only if too few modes are unstable here.
            mode = chart.array(finding.v[-1])
            dual = mode if finding.w is None else chart.array(finding.w[-1])
            slope = (dual @ chart.array(last.force)) * (dual @ mode)
            self.direction = -mode if slope > 0 else mode
        elif self.direction is None:
            self.direction = travelled
        return self.index > 0 and problem.v0 is None

    def step(self) -> Report | None:
        if self.ending is not None:
            raise Stop(Status[self.ending.status], self.ending.message)
        try:
            with np.errstate(all="ignore"):  # a run-off may overflow, and is then stopped
                if self.attempt is None:
                    return self._begin()
                return (self._examine if self.attempt.arrived else self._travel)(self.attempt)
        except Stop as stop:
            if stop.status not in (Status.DIVERGED, Status.NON_FINITE, Status.DEGENERATE):
                raise
            self._meter.note(self._meter.failing or isinstance(stop, NonFinite))
            departed = self.attempt is not None and self.attempt.departed
            final = stop.status is Status.DEGENERATE and not departed
            self._end(Ending(self._position(), stop.status.name, stop.message), final)
            return None

    def _begin(self) -> Report | None:
        force = self.surrogate.measure(self.start, None, None)
        if force is None:
            return self._progress()
        here, length = self.surrogate.begin(force)
        length = self.problem.memory.get("length", length)
        if here.spectrum.unstable < self.index and self._drop_zero_mode(here, 0.0, length):
            return None  # it begins again, and may now see the mode that it lacks
        coarser = None if self.home is None else self.home.here
        self.home = Attempt(0, here, TrustRegion.first(length), Track.first(length, not self.index))
        if here.spectrum.unstable < self.index and self.direction is None:
            if not departures.has_converged_spectrum(here, coarser, self.index):
                if self._restart_at_higher_resolution():
                    return None
            elif self.retry_count == 1:  # the first resolution has proved sufficient
                self.surrogate.reset_resolution()
                self._restart(home=True)
        self.attempt = self._planned(self._departing(self.home))
        radius = self.home.region.radius
        if self.attempt.departure and departures.may_be_saddle(here, self.index, radius):
            self.attempt = dataclasses.replace(self.attempt, arrived=True)
        return self._report(self.attempt)

    def _departing(self, attempt: Attempt) -> Attempt:
        """An attempt at the start, with a departure if the gentlest ascent would not do."""
        here, unstable = attempt.here, attempt.here.spectrum.unstable
        number = attempt.number % (self._departures or 1)
        if self._stay or (unstable >= self.index and not number):
            return attempt
        uphill = -here.newton_step
        climbed, departure = min(unstable, self.index - 1), None
        if self.direction is not None:
            departure = Departure(self.direction / max(norm(self.direction), 1e-300), climbed, 0)
        elif number or not norm(uphill) > attempt.region.radius:
            heading = departures.heading(here, climbed, number, uphill, self.problem.seeds.root)
            departure = Departure(heading, climbed, _LEAST_PUSHES if number else 0)
        return dataclasses.replace(attempt, departure=departure, departed=unstable < self.index)

    def _leaving(self, attempt: Attempt, unstable: int) -> Attempt:
        """Push off a stationary point that has too few unstable modes, or any if none is wanted."""
        here = attempt.here
        side = here.force.value if self.direction is None else self.direction
        first = min(unstable, self.index, len(here.basis) - 1)
        heading = departures.heading(here, first, 0, side, 0)
        departure = Departure(heading, first, 1, unstable > self.index)
        region = TrustRegion.first(attempt.region.length)
        departed = attempt.departed or not (departure.downhill and self.index)
        return dataclasses.replace(attempt, departure=departure, region=region, departed=departed)

    def _plan(self, here: Linearisation, departure: Departure | None, region: TrustRegion) -> Plan:
        force, modes, least = here.basis @ here.force.value, here.modes, here.least_damping
        radius = min(region.radius, _PERIOD_SHARE * self.chart.shortest_period)
        if departure is not None:
            heading = here.basis @ departure.heading
            if norm(heading) > self.problem.dynamics.eps**0.5:  # else it lies in the zero modes
                heading, climbed = heading / norm(heading), departure.climbed
                symmetric = self.surrogate.symmetric
                return steps.push(here.matrix, force, heading, climbed, radius, symmetric, least)
        with np.errstate(divide="ignore", invalid="ignore"):  # a flat mode captures nothing
            parts = np.abs(modes.left @ force / modes.values)  # of Newton's step
        unstable = modes.values.real > 0
        captured = norm(parts) < max(_CAPTURE, 100 * self.problem.dynamics.eps) * region.length
        if captured or self._stay:
            plan = steps.climb(modes, 1.0 - 2 * unstable, force, radius, least)
            return dataclasses.replace(plan, captured=captured)
        if not self.index:
            return steps.flow(modes, force, radius, least)
        signs = modes.signs(self.index)
        if self.surrogate.asymmetry:  # a symmetric start keeps to its symmetric stationary point
            signs[unstable & (parts < self.surrogate.asymmetry * norm(here.x - self.start))] = -1.0
        return steps.climb(modes, signs, force, radius, least)

    def _within(
        self, here: Linearisation, departure: Departure | None, region: TrustRegion, plan: Plan
    ) -> Plan:
        """Shortened until its `_size` about fits the radius. It turns as it is shortened."""
        while (excess := self._size(plan.step @ here.basis) / region.radius) > 1.2:
            length = norm(plan.step)
            plan = self._plan(here, departure, dataclasses.replace(region, radius=length / excess))
            if not norm(plan.step) < length:
                break
        return plan

    def _limit_warm_step(self, here: Linearisation) -> float:
        """Return the longest step that cannot carry a warm start to another saddle unnoticed.

        Newton's step is arbitrarily long near a fold. So a step at most doubles a distance over
        which the index has been seen to hold: that travelled in this call, or in the last.
        """
        if not self._warm:
            return math.inf
        travelled = norm(self.chart.wrap(here.x - self.start))
        tol = float(self.problem.semi_axes(self.chart).max())
        displacement = self.problem.memory.get("displacement", 0.0)
        return max(travelled, 2 * displacement, _FIRST_WARM_STEP * tol)

    def _planned(self, attempt: Attempt) -> Attempt:
        """With its next step. The end of a departure or of the way needs a fresh DF."""
        here, departure, region = attempt.here, attempt.departure, attempt.region
        surrogate = self.surrogate
        if self._warm and not here.spectrum.allows(self.index):
            here = here if here.fresh else surrogate.renew(here, region)
            if not here.spectrum.allows(self.index):
                raise Stop(Status.DEGENERATE, "An eigenvalue has changed its sign on the way.")
        over = departure is not None and departures.is_over(departure, here, self.index)
        if over and here.fresh:
            departure, over = None, False

        def planner(linearisation: Linearisation) -> Plan:
            return self._plan(linearisation, departure, region)

        here = surrogate.resolve(here, None if departure is None else departure.heading, planner)
        plan = planner(here)
        reach = min(surrogate.reach(plan.step @ here.basis), self._limit_warm_step(here))
        if norm(plan.step) > reach:
            plan = self._plan(here, departure, dataclasses.replace(region, radius=reach))
        plan = plan if self._shape is None else self._within(here, departure, region, plan)
        arrived = departure is None and self.certifier.ready(here, plan, region)
        caught = arrived or (departure is None and region.radius < self.problem.tol / 2)
        if caught and not attempt.departed and abs(attempt.rise) < self.problem.ripple:
            assert self.direction is not None and self.home is not None
            onward = Departure(self.direction / norm(self.direction), 0, _RIPPLE_PUSHES)
            pushed: dict[str, Any] = {"departure": onward, "region": self.home.region}
            return self._planned(dataclasses.replace(attempt, here=here, departed=True, **pushed))
        if (over or (arrived and self.certifier.needs_fresh)) and not here.fresh:
            here, region = surrogate.renew(here, region), region.renewed()
            return self._planned(dataclasses.replace(attempt, here=here, region=region))
        changes: dict[str, Any] = {"here": here, "departure": departure, "plan": plan}
        return dataclasses.replace(attempt, arrived=arrived, **changes)

    def _trial(self, here: Linearisation, plan: Plan, force: Force) -> Trial:
        """Compare the force at the end of a step with what was predicted."""
        step, value = self.surrogate.geometry.pulled_back(here.x, force)
        local = here.basis @ step
        error = value - here.force.value - local @ here.images
        forces = np.concatenate([error[None], force.noise, here.force.noise])
        shifts = forces @ here.basis.T
        if here.slope_noise is not None:
            shifts = np.concatenate([shifts, here.slope_noise @ local])
        shifts = shifts @ plan.response.T
        misfit = trust.misfit(shifts, norm(step), self.index > 0)
        trial = Trial(here, plan, step, forces, shifts, misfit)
        misfit = self.surrogate.misfit(trial)
        if self._shape is not None:
            shaped = shifts @ here.basis / self._shape
            misfit = max(misfit, trust.misfit(shaped, self._size(step), False))
        return dataclasses.replace(trial, misfit=misfit)

    def _size(self, step: Array) -> float:
        """As the trust region measures it."""
        return norm(step if self._shape is None else step / self._shape)

    def _rise(self, attempt: Attempt, force: Force) -> float:
        """Of the energy from the start to `force`. That of a sampled gradient is the work done."""
        assert self.home is not None
        start, last = self.home.here.force.energy, attempt.here.force
        if start is not None and force.energy is not None:
            return force.energy - start
        if not (self.problem.dynamics.sampled and self.surrogate.symmetric):
            return 0.0
        return attempt.rise - (last.value + force.value) @ self.chart.wrap(force.x - last.x) / 2

    def _travel(self, attempt: Attempt) -> Report | None:
        here, plan, region, surrogate = attempt.here, attempt.plan, attempt.region, self.surrogate
        assert plan is not None and self.home is not None
        target = surrogate.geometry.destination(here.x, plan.step @ here.basis)
        invalid = attempt.invalid
        try:
            force = surrogate.measure(target, region, Aim(here, plan, attempt.departure))
            if force is None:
                return self._progress()
            self._meter.note(False)
            too_high = self._rise(attempt, force) > self.problem.headroom  # as bad as a NaN
            barred = Stop(Status.DIVERGED, messages.RAN_OFF) if too_high else None
        except NonFinite as stop:
            self._meter.note(True)
            barred = stop
        if barred is not None:
            if (invalid := invalid + 1) >= _MOST_INVALID:
                raise barred
            force = Force(target, math.nan * target, here.force.noise)
        assert force is not None
        trial = self._trial(here, plan, force)
        # Next to a root a smaller force is progress, however rough a secant model is.
        closer = plan.captured and not plan.limited and norm(force.value) < norm(here.force.value)
        # The way out of a ripple is rough, which is no reason to shorten its steps.
        rippling = attempt.departure and abs(self._rise(attempt, force)) < self.problem.ripple
        if (here.fresh or not plan.captured) and not rippling:
            size = self._size(trial.step) or norm(plan.step)
            region = region.after(size, trial.misfit, plan.limited, here.fresh, self.index > 0)
        departure, track, rise = attempt.departure, attempt.track, attempt.rise
        if trial.misfit < trust.REFUSED or closer or rippling:
            distance = norm(self.chart.wrap(force.x - self.start))
            there, rise = surrogate.update(force, trial, region), self._rise(attempt, force)
            may_yield = departure is None and attempt.number < self._departures
            astray = may_yield and not there.spectrum.maybe_unstable
            track = track.after(force, norm(trial.step), distance, trial.misfit > 1 / 3, astray)
            if departure is not None:
                left = (departure.least_steps - 1) * (not 0 < self.problem.ripple < abs(rise))
                departure = dataclasses.replace(departure, least_steps=left)
        else:
            there = surrogate.update(None, trial, region)
        taken = attempt.steps + 1
        if taken > self._most_steps:
            raise Stop(Status.DIVERGED, messages.WANDERED)
        region = region.renewed() if there.fresh and not here.fresh else region
        changes: dict[str, Any] = {"departure": departure, "steps": taken, "invalid": invalid}
        changes |= {"region": region, "track": track, "rise": rise}
        attempt = dataclasses.replace(attempt, here=there, **changes)
        if there is here and surrogate.matrix_free:  # backtrack
            shorter = plan.step * (region.radius / self._size(plan.step @ here.basis))
            plan = dataclasses.replace(plan, step=shorter, limited=True, captured=False)
            self.attempt = dataclasses.replace(attempt, plan=plan)
        else:
            self.attempt = self._planned(attempt)
        landing, length = self.problem.landing, min(region.length, self.home.region.length)
        if landing and not departure and (known := landing(there.force, length)):
            found = Finding(self.chart.tensor(known.x), error_bound=0.0, energy=known.energy)
            self._end(Ending(found, Status.CONVERGED.name, "It has reached a known well."), True)
        return self._report(self.attempt)

    def _examine(self, attempt: Attempt) -> Report | None:
        assert attempt.plan is not None and self.home is not None
        examined = self.certifier.examine(attempt.here, attempt.plan, attempt.region)
        if examined is None:
            return self._progress()
        here, evidence = examined
        modes = self.chart.restrictions(here.x)[1]
        tol, max_force = self.problem.tol, self.problem.dynamics.model._max_zero_mode_force
        if not evidence.fault and verdict.drifts(here, evidence, modes, tol, max_force):
            evidence = dataclasses.replace(evidence, fault=messages.NOT_SYMMETRIES)
        attempt = self.attempt = dataclasses.replace(attempt, here=here)
        self.evidence, report = evidence, self._report(attempt)
        need = verdict.lacking(evidence)
        if not evidence.fault and need is not Need.MIXING:
            onward = self._onward(attempt, evidence)
            if onward is not None:
                self._restart(home=False)
                steps_taken = attempt.steps + _STEPS // 4
                if steps_taken > self._most_steps:
                    raise Stop(Status.DIVERGED, messages.WANDERED)
                attempt = self._planned(dataclasses.replace(onward, steps=steps_taken))
                self.attempt = dataclasses.replace(attempt, arrived=False)
                return report
        if need is not None and not evidence.fault and not evidence.spectrum.vanishes:
            if (successor := self.certifier.successor(here, need)) is not None:
                self._adopt(successor)
            if successor or self.certifier.improve(need, evidence):
                return report
        status, message = verdict.judge(evidence, self.problem)
        finding = self._finding(evidence, status is not Status.DEGENERATE)
        away = norm(self.chart.wrap(evidence.x - self.start)) > _AWAY * self.home.region.length
        # Another attempt is worth making unless this is the point that the start aimed at.
        plateau = status is Status.DEGENERATE and evidence.spectrum.unstable < max(self.index, 1)
        aimed = not attempt.departed and not (away and plateau)
        final = aimed or status in (Status.CONVERGED, Status.BUDGET_EXHAUSTED)
        self._end(Ending(finding, status.name, message), final)
        if status is Status.CONVERGED and self.problem.memory:
            length = self.home.region.length if self._warm else attempt.region.length
            lesson = {"lesson": self.surrogate.lesson(), "linearisation": here, "length": length}
            self.problem.memory.update(lesson, surrogate=type(self.surrogate), share=evidence.share)
        return report

    def _drop_zero_mode(self, here: Linearisation, error: float, length: float) -> bool:
        """If the root may lack a zero mode that x has, count it as a mode, and say so."""
        dynamics = self.problem.dynamics
        if dynamics.model.zero_modes is None or dynamics.model.slow_operator is not None:
            return False  # the symmetries of a field are derivatives, which any noise turns
        before = dynamics.resolution
        dynamics.resolution = self.chart.resolution(here.x, here.newton_step, error, length)
        return dynamics.resolution > before

    def _onward(self, attempt: Attempt, evidence: Evidence) -> Attempt | None:
        """The attempt as it travels on, if this is no point to stop at."""
        index = evidence.spectrum.index
        error = float(np.minimum(evidence.stderr, self.problem.semi_axes(self.chart)).max())
        settled = index is not None and evidence.near
        if settled and self._drop_zero_mode(attempt.here, error, attempt.region.length):
            return attempt
        if not evidence.near or (attempt.departure and index is not None and index < self.index):
            return attempt
        if index is None and evidence.spectrum.unstable > self.index:  # whatever the others are
            index = evidence.spectrum.unstable
        if self._stay or index is None or index == self.index:
            return None
        # An exact start on an unstable point has no side to fall to.
        away = norm(self.chart.wrap(evidence.x - self.start))
        moved = away > 1e3 * _CAPTURE * attempt.region.length
        if index > self.index > 0 and (self.surrogate.sees_every_mode or not moved):
            return None
        if not (self.index or moved or self.direction is not None or self.problem.dynamics.sampled):
            return None
        return self._leaving(attempt, index)

    def _restart_at_higher_resolution(self) -> bool:
        """Begin again with shorter steps and larger samples. Returns False if that cannot help."""
        if self._stay or self.problem.expendable or any(item.hint for item in self.problem.known):
            return False  # a search that hints have misled is first repeated without them
        if not self.surrogate.increase_resolution():
            return False
        self._restart(home=True)
        self.problem.dynamics.resolution = 0.0
        self.attempt, self.retry_count = None, self.retry_count + 1
        return True

    def _may_have_missed_saddle(self) -> bool:
        """Whether a first attempt has failed from a start that is not known to be a minimum."""
        if self.attempt is None or self.home is None or self.attempt.number or not self.index:
            return False
        return not self.retry_count or self._departing(self.home).departure is None

    def _end(self, ending: Ending, final: bool = False) -> None:
        """Close an attempt, and begin the next or end the search."""
        self.best = ending if ending.outranks(self.best) else self.best
        assert self.best is not None
        if not final and self._may_have_missed_saddle() and self._restart_at_higher_resolution():
            return
        home, tried = self.home, 1 if self.attempt is None else self.attempt.number + 1
        if home and tried <= self._departures and not final:
            self.surrogate.reset_resolution()
            self._restart(home=True)
            self.problem.dynamics.resolution = 0.0
            self.attempt = self._planned(self._departing(dataclasses.replace(home, number=tried)))
            return
        status = Status[self.best.status]
        if self._meter.failing and status in (Status.DIVERGED, Status.DEGENERATE):
            # What has not been found, or not been resolved, may be the failure's doing.
            status = Status.NON_FINITE
            self.best = Ending(self.best.finding, status.name, messages.INVALID)
        message = messages.after_attempts(status, self.best.message, min(tried, self._departures))
        self.ending = dataclasses.replace(self.best, message=message)

    def explain(self, stop: Stop) -> str:
        finding = self.finding()
        remarks = self.source.remarks(stop, finding.index)
        if self.ending is None and finding.error_bound < math.inf:
            looser = ", which a looser tol would accept" * (finding.error_bound > self.problem.tol)
            remarks.append(f"The error so far is {finding.error_bound:.1e}{looser}.")
        if self.ending is None and self.attempt is not None and self.attempt.arrived:
            remarks.append(verdict.outstanding(self.evidence, self.index))
        if self._warm and stop.status in (Status.DEGENERATE, Status.DIVERGED, Status.WRONG_INDEX):
            remarks.append(messages.FOLD)
        return " ".join(filter(None, [stop.message, *remarks]))

    def finding(self) -> Finding:
        if self.ending is not None:
            finding = self.ending.finding
        else:
            finding = self._position() if self.evidence is None else self._finding(self.evidence)
        source = self.source
        return dataclasses.replace(finding, y=source.replicas, measurements=source.measurements)

    def _position(self) -> Finding:
        """Where the search stands while it travels."""
        if self.attempt is None:
            return Finding(self.chart.tensor(self.start))
        here = self.attempt.here
        found = Finding.at(self.chart, here.x, here.spectrum, *here.directions(self.index))
        return dataclasses.replace(found, energy=here.force.energy)

    def _finding(self, evidence: Evidence, sound: bool = True) -> Finding:
        """An error bar is given only for a point whose index is known."""
        found = Finding.at(self.chart, evidence.x, evidence.spectrum, evidence.v, evidence.w)
        if self.attempt is not None and np.array_equal(self.attempt.here.x, evidence.x):
            found = dataclasses.replace(found, energy=self.attempt.here.force.energy)
        if not (sound and evidence.mixed and evidence.near and evidence.spectrum.index is not None):
            return found
        return dataclasses.replace(
            found,
            stderr=self.chart.tensor(evidence.stderr),
            error_bound=evidence.bound,
            bias=evidence.bias,
            index=evidence.spectrum.index,
        )

    def _report(self, attempt: Attempt) -> Report:
        phase = "climb" if self.index else "descend"
        phase = "finish" if self.evidence else "depart" if attempt.departure else phase
        leading = float(attempt.here.modes.values[0].real)
        settings = {"radius": attempt.region.radius, **self.source.settings()}
        return self._reported(attempt.here.force, leading, phase, settings)

    def _progress(self) -> Report | None:
        found = self.source.progress()
        if found is None:
            return None
        leading = math.nan if self.attempt is None else self.attempt.here.modes.values[0].real
        phase = "pilot" if self.attempt is None else "sample"
        return self._reported(found, float(leading), phase, self.source.settings())

    def _reported(self, force: Force, leading: float, phase: str, settings: Any) -> Report:
        point, errors = self.chart.wrap(force.x), np.sqrt((force.noise**2).sum(0))
        x, value, stderr = map(self.chart.tensor, (point, force.value, errors))
        settings = settings if force.energy is None else settings | {"energy": force.energy}
        return Report(x, value, stderr, leading, phase, settings=settings)
