"""The work on the rate constants of a pathway, which goes where it lowers their error most.

Lines join the model's own windows along the chain. A ladder loosens each into a whole basin or a
dividing plane, and shots from each plane count the transitions.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.barriers.line import Line
from torchgad.core.confidence import AIM, LIKELY, QUANTILE, WITHIN_NOISE
from torchgad.core.state import Array, decode, encode
from torchgad.core.status import NonFinite, Status, Stop, Unmixed
from torchgad.engines.umbrella import make_umbrellas
from torchgad.estimators.batch_means import BATCHES, Part
from torchgad.estimators.choose import FEWEST_IN_BATCH, MOST_IN_SERIES
from torchgad.kinetics import ladder
from torchgad.kinetics.appraisal import Appraisal, Task, Term
from torchgad.kinetics.chain import Chain
from torchgad.kinetics.constants import Kinetics, Step
from torchgad.kinetics.cores import Cores
from torchgad.kinetics.flux import Flux, Pairs, flux_of, shoot, transmission
from torchgad.kinetics.gradient import gradients
from torchgad.kinetics.limits import require_attainable_tol, require_memory
from torchgad.kinetics.shots import describe_lost_shots
from torchgad.kinetics.states import States, UserCores
from torchgad.kinetics.windows import NO_SEPARATION, Windows
from torchgad.models.chart import host
from torchgad.pathways.pathway import Pathway
from torchgad.search import messages
from torchgad.search.problem import Problem
from torchgad.search.sensitivity import attach
from torchgad.storage.jobs import Job
from torchgad.storage.probes import ProbeStates

# A window keeps this many readings over the square of tol, which leaves them a small share of it.
_READINGS = 6e3
# Between two checkpoints: the most steps of a window's replicas, and the most structures of each.
_MOST_STEPS, _MOST_STRUCTURES = 4096, 32
# A round adds at least this share to a task, and at most doubles it.
_LEAST_GROWTH = 0.15
# It goes to the tasks whose gain for a force call is this share of the best.
_ALIKE = 0.6
# A further sweep of a line pays for every burn-in again, and so gains only this share as much.
_LINE_WORTH = 0.5
# With transitions under way for more than this share of the time, no state has a rate of its own.
_MOST_TRANSIT = 0.15
# The bias, or what no sampling removes, may take this share of the allowed error.
_FIXED_SHARE = 0.7
# Structures of each replica before a run may converge. The first estimate comes from half as many.
_MIN_STRUCTURES = 2 * BATCHES
# The shortest step of the shots, over their usual one. It resolves the narrowest gap that
# `UserCores` accepts on the path, so only cores that touch beside the path need less.
_MIN_STEP_FRACTION = 4.0**-9
# A plane's force constant is halved at most this often. At the second time it equals the barrier's
# curvature, and soon after that the window splits in two.
_MAX_WIDENINGS = 3


class KineticsJob(Job):
    """`tol` is relative. With `graph`, the free energy gets a gradient."""

    saved = ("engine", "windows", "lines", "waiting", "ladders", "pairs", "costs")

    def __init__(
        self, problem: Problem, pathway: Pathway, tol: float, states: States | None, graph: bool
    ) -> None:
        super().__init__(problem)
        require_attainable_tol(problem, tol)
        self._graph, self._allowed = graph, tol / LIKELY
        self.engine = engine = make_umbrellas(problem.dynamics)
        self.chain = chain = Chain(pathway, engine)
        self._path = host(pathway.path)
        self.windows = Windows(problem, engine, chain, _READINGS / min(tol, 0.3) ** 2)
        self.windows.require_capacity(problem, 2 * (len(chain.anchors) + len(chain.gates)))
        require_memory(engine, "replicas", self.windows.replicas, 2 * BATCHES)
        self._template = template = problem.x0.to(problem.dynamics.dtype)
        self._user_cores = cores = (
            None if states is None else UserCores(states, self.windows, template)
        )
        gates = range(len(chain.gates))
        self._internal = np.array([bool(cores and not cores.is_between_cores(i)) for i in gates])
        self._step_fractions = [1.0] * len(gates)  # of the shots from each gate
        self._earlier_rows: tuple[Array, Array] | None = None  # from before samples were discarded
        self._legs = range(chain.anchors[0], chain.anchors[-1])
        self.lines = [self._line(point) for point in self._legs]
        self.waiting = list(range(len(self.lines)))  # the lines that have not met their tol
        self.ladders: list[list[int]] = []  # the windows of each state, and then of each gate
        self.pairs: list[Pairs | None] = [None] * len(chain.gates)
        self.costs: dict[Task, float] = {}
        # What a line has cost that the pathway's sweeps cover.
        self._inherited = (pathway.force_calls - pathway.descent_calls) / (len(chain.x) - 2)
        self._appraised: tuple[object, Appraisal] | None = None

    def _line(self, point: int) -> Line:
        """From the saddle down, as `connect` measures it. It may first take most of the error."""
        top, bottom = (point, point + 1) if point % 2 else (point + 1, point)
        x, results = self.problem.x0.new_tensor(self.chain.x), self.chain.results
        y0, y_end = (results[i].y.to(x) for i in (top, bottom))
        # A wide batch keeps a low friction, and then waits long in every window.
        few = self.engine.inertial and not self.windows.costly and len(x[top]) <= MOST_IN_SERIES
        replicas = FEWEST_IN_BATCH * 2 if few else self.problem.replicas
        problem = dataclasses.replace(self.problem, x0=x[top], y0=y0, replicas=replicas)
        return Line(problem, x[bottom] - x[top], y_end, QUANTILE * self._allowed * self.engine.kT)

    def fingerprint(self) -> dict[str, Tensor]:
        if self._user_cores is None:
            return {}
        labels = self._user_cores.compute_labels(self._path, wrap=False)
        return {"states": self._template.new_tensor(labels)}

    def pack(self) -> dict[str, Any]:
        """Return the checkpoint's state, with entries beside the solver's that a file may lack."""
        labels = self._user_cores and self._user_cores.probe_labels
        entries = {"earlier_rows": self._earlier_rows, "step_fractions": self._step_fractions}
        return super().pack() | encode(entries | {"probe_labels": labels})

    def unpack(self, packed: dict[str, Any]) -> None:
        """Resume. Shots count only for the cores that they ended in, and windows for any cores."""
        super().unpack(packed)
        cores = self._user_cores
        if cores and not np.array_equal(decode(packed.get("probe_labels")), cores.probe_labels):
            self._discard_shots(range(len(self.pairs)))
        else:
            self._earlier_rows = decode(packed.get("earlier_rows"))
            self._step_fractions = packed.get("step_fractions", self._step_fractions)

    def get_probe_states(self) -> list[ProbeStates]:
        return self.windows.get_probe_states()

    def step(self) -> None:
        if self.waiting:
            return self._sweep(self.waiting[0])
        try:
            self._sample()
        except NonFinite as failure:
            self._refine(failure)

    def _paid(self, task: Task, before: int) -> None:
        spent = self.problem.dynamics.meter.force_calls - before
        self.costs = self.costs | {task: self.costs.get(task, 0.0) + spent}

    def _sweep(self, number: int) -> None:
        before = self.problem.dynamics.meter.force_calls
        try:
            self.lines[number].step()
        except Stop as stop:
            if stop.status is not Status.CONVERGED:
                raise self._explain_line_failure(number, stop) from None
            self.waiting = self.waiting[1:]
            before -= 0 if self.lines[number].items else round(self._inherited)
        self._paid(("line", number), before)

    def _explain_line_failure(self, index: int, stop: Stop) -> Stop:
        """Return `stop`, whose message may cite the line's own tol, with a note on that line."""
        if stop.message != self.problem.dynamics.meter.spent:
            point = self._legs[index]
            stop.message += (
                f" This concerns the mean force between minimum {(point + 1) // 2} and saddle "
                f"{point // 2}, whose integral has a tolerance in units of energy."
            )
        return stop

    def _refine(self, failure: NonFinite | None = None) -> None:
        self._keep_estimate()
        self.windows.refine(failure)
        self._discard_shots(range(len(self.pairs)))

    def _refine_shots(self, gate: int) -> None:
        """Quarter the step of this gate's shots, whose readings miss too many visits to a core."""
        if self._step_fractions[gate] <= _MIN_STEP_FRACTION:
            raise ValueError(
                "states must leave a wider gap between its cores: the count of passages still "
                f"grows at {_MIN_STEP_FRACTION:.0e} of the usual time step"
            )
        self._keep_estimate()
        self._discard_shots([gate])
        self._step_fractions = [
            fraction / 4 if i == gate else fraction
            for i, fraction in enumerate(self._step_fractions)
        ]

    def _discard_shots(self, gates: Sequence[int]) -> None:
        self.pairs = [None if i in gates else pairs for i, pairs in enumerate(self.pairs)]
        tasks = {(kind, gate) for kind in ("shots", "follow") for gate in gates}
        self.costs = {task: cost for task, cost in self.costs.items() if task not in tasks}

    def _keep_estimate(self) -> None:
        """Store the estimate before its samples are discarded, in case the budget then runs out."""
        self._earlier_rows = self._select_rows()

    def _select_rows(self) -> tuple[Array, Array]:
        """Return the present `_rows` or the stored ones, whichever has the more precise rates."""

        def compute_relative_error(rows: tuple[Array, Array]) -> float:
            values, errors = rows[0][0, :4].reshape(2, 2).T
            return float(np.nan_to_num(errors / values, nan=math.inf, posinf=1e300).max())

        return min(filter(None, (self._rows(), self._earlier_rows)), key=compute_relative_error)

    def _lacking(self) -> dict[int, float]:
        wanted = {i: self.windows.lacking(i) for i in range(len(self.windows.items))}
        return {number: min(steps, _MOST_STEPS) for number, steps in wanted.items() if steps}

    def _sample(self) -> None:
        """The first thing that is lacking, and after that whatever gains most."""
        windows, chain = self.windows, self.chain
        if not self.ladders:
            normals = [None] * len(chain.anchors) + list(map(chain.normal, range(len(chain.gates))))
            points = zip((*chain.anchors, *chain.gates), normals, strict=True)
            self.ladders = [
                [windows.open_at(i, scale, normal) for scale in (1.0, 0.0)] for i, normal in points
            ]
        longer = (
            self.ladders
            if any(self.pairs)
            else [ladder.extended(windows, own) for own in self.ladders]
        )
        if longer != self.ladders:
            self.ladders = longer
        elif lacking := self._lacking():
            windows.advance(lacking)
        elif not any(self.pairs) and self._fit_windows_to_user_cores():
            return
        elif (structure_counts := self._count_structures()).min() < _MIN_STRUCTURES:
            self._shoot(int(structure_counts.argmin()), BATCHES, True)
        else:
            self._improve(self._appraisal())

    def _count_structures(self) -> Array:
        """Return for each gate the number of structures that each replica has shot from."""
        return np.array([len(pairs.flux) if pairs else 0 for pairs in self.pairs])

    def _get_basin_windows(self) -> list[int]:
        return [indices[-1] for indices in self.ladders[: len(self.chain.anchors)]]

    def _fit_windows_to_user_cores(self) -> bool:
        """Check the user's cores, and return whether a plane was widened to cover their gap."""
        cores, windows = self._user_cores, self.windows
        if cores is None:
            return False
        cores.require_consistent_basins(self._get_basin_windows())
        for gate in filter(cores.count_adjacent_cores, range(len(self.pairs))):
            if cores.is_gap_covered(self._plane(gate)):
                continue
            row, plane = len(self.chain.anchors) + gate, windows.items[self._plane(gate)]
            if sum(not windows.items[i].springs.scale for i in self.ladders[row]) > _MAX_WIDENINGS:
                raise ValueError(
                    "states must separate its cores at the barrier, but one core covers saddle "
                    f"{self.chain.gates[gate] // 2} and both of its slopes"
                )
            springs = dataclasses.replace(plane.springs, normal=plane.springs.normal / 2**0.5)
            widened = [*self.ladders[row], windows.open(springs, plane.state, plane.ensemble)]
            self.ladders = [*self.ladders[:row], widened, *self.ladders[row + 1 :]]
            return True
        return False

    def _plane(self, gate: int) -> int:
        return self.ladders[len(self.chain.anchors) + gate][-1]

    def _shoot(self, gate: int, count: int, follow: bool) -> None:
        windows, plane = self.windows, self._plane(gate)
        cores = Cores(windows, self._get_basin_windows(), gate, self._user_cores)
        sides = [own[-1] for own in self.ladders[gate : gate + 2]]
        stable = min(windows.items[number].stable for number in (plane, *sides))
        meter = self.problem.dynamics.meter
        earlier = self.pairs[gate]
        follow = follow and cores.user_core_count < 2
        before = meter.force_calls - windows.cost(plane)
        found = shoot(
            windows, plane, cores, gate, count, stable, earlier, follow, self._step_fractions[gate]
        )
        self.pairs = [found if i == gate else pairs for i, pairs in enumerate(self.pairs)]
        before += windows.cost(plane)  # the structures serve the plane too
        self._paid(("shots", gate), before)
        if follow:
            self._paid(("follow", gate), before)

    def _fluxes(self) -> list[Flux]:
        return [
            flux_of(p, ("follow", i) in self.costs, self.engine.inertial)
            for i, p in enumerate(self.pairs)
            if p
        ]

    def _appraisal(self) -> Appraisal:
        """Once every part has been sampled."""
        key = self.problem.dynamics.meter.force_calls
        if self._appraised is None or self._appraised[0] != key:
            settling = np.array([pairs.settling for pairs in self.pairs if pairs])
            self._appraised = (
                key,
                Appraisal(self._terms(), self._fluxes(), settling, self._internal),
            )
        return self._appraised[1]

    def _terms(self) -> list[Term]:
        chain, kT, terms = self.chain, self.engine.kT, []
        points = np.array([*chain.anchors, *chain.gates])
        for i, (point, line) in enumerate(zip(self._legs, self.lines, strict=True)):
            assert line.integral is not None
            rise, error = line.integral.energy[-1] * (1 if point % 2 else -1), line.integral.stderr
            part = Part((error / kT) ** 2, 0.0)  # its bias is within that
            terms.append(Term(-rise / kT, 1.0 * (points > point), {("line", i): part}))
        for enters, own in zip(np.eye(len(points)), self.ladders, strict=True):
            value, parts = ladder.weigh(self.windows, own)
            terms.append(Term(value, enters, {("window", i): part for i, part in parts.items()}))
        for gate, flux in enumerate(self._fluxes()):
            # With no transition so far, one that is tiny makes its gate the next to be worked on.
            value = math.log(flux.value * flux.staying or 1e-100)
            enters = points == chain.gates[gate]
            tasks = zip((("shots", gate), ("follow", gate)), flux.parts, strict=True)
            terms.append(Term(value, 1.0 * enters, dict(tasks)))
        return terms

    def _cost(self, task: Task) -> float:
        return self.windows.cost(task[1]) if task[0] == "window" else self.costs.get(task, 1.0)

    def _improve(self, found: Appraisal) -> None:
        """End the work, or add to the tasks that would lower the worse rate's variance most."""
        worse = (0, int(found.stderr[0, :2].argmax()))
        noise, bias, allowed = found.noise[worse], abs(found.bias[worse]), self._allowed
        reading_errors = np.array([flux.reading_error for flux in self._fluxes()])
        if reading_errors.max() > _FIXED_SHARE * allowed / 2:
            return self._refine_shots(int(reading_errors.argmax()))
        self._require_rate(found, noise)
        if found.stderr[worse] <= allowed:
            raise Stop(Status.CONVERGED, "")
        # The coarse shots are half as many, so the bias has a third of the variance of the others.
        shots = sum(
            own[worse] for task, own in found.variances.items() if task[0] in ("shots", "follow")
        )
        # A few shots know their noise poorly, and more are needed anyway: so it must then be surer.
        sure = WITHIN_NOISE * max(noise / allowed, 1.0)
        if bias > max(_FIXED_SHARE * allowed, sure * math.sqrt(shots / 3)):
            return self._refine()
        variances = {task: float(own[worse]) for task, own in found.variances.items()}
        # Most of what the shots show as bias is noise, which more of them remove.
        worth = {"shots": 1 + bias**2 / max(shots, 1e-300), "line": _LINE_WORTH}
        gains = {t: worth.get(t[0], 1.0) * own / self._cost(t) for t, own in variances.items()}
        roots = sum(math.sqrt(variance * self._cost(task)) for task, variance in variances.items())
        meter = self.problem.dynamics.meter
        if self.problem.default_budget and meter.hopeless(foreseen := (roots / allowed) ** 2):
            raise Stop(
                Status.BUDGET_EXHAUSTED, messages.too_costly(f"{LIKELY * allowed:g}", foreseen)
            )
        growth = min(max((found.stderr[worse] / (AIM * allowed)) ** 2 - 1, _LEAST_GROWTH), 1.0)
        self._grow(
            [task for task, gain in gains.items() if gain >= _ALIKE * max(gains.values())], growth
        )

    def _grow(self, tasks: list[Task], growth: float) -> None:
        windows = self.windows
        steps = {i: growth * windows.items[i].steps for kind, i in tasks if kind == "window"}
        windows.advance({i: min(count, _MOST_STEPS) for i, count in steps.items()})
        for kind, i in tasks:
            if kind == "line":
                self._keep_estimate()
                self.lines[i].sharpen((1 + min(growth, 0.5)) ** -0.5)
                self.waiting = [*self.waiting, i]
            elif kind == "follow" or (kind == "shots" and ("follow", i) not in tasks):
                pairs = self.pairs[i]
                assert pairs is not None
                share = self._cost((kind, i)) / self._cost(("shots", i))
                count = min(math.ceil(growth * share * len(pairs.flux)), _MOST_STRUCTURES)
                self._shoot(i, count, kind == "follow")

    def _require_rate(self, found: Appraisal, noise: float) -> None:
        """Stop once it is plain that no further sampling could give one."""
        doubts = {cause: float(own[0, :2].max()) for cause, own in found.doubts.items()}
        cause, doubt = max(doubts, key=doubts.__getitem__), float(found.doubt[0, :2].max())
        transit = float(found.transit[found.fluxes.argmin()])
        if transit * math.exp(-noise) > _MOST_TRANSIT:
            cause = "transit"
        elif doubt < max(_FIXED_SHARE * self._allowed, noise):
            return
        if cause == "lost":
            pairs = max(filter(None, self.pairs), key=lambda own: own.lost.mean())
            advice = ", or let states= include it in one of the two cores"
            advice += ". Otherwise enlarge the cores of states" * bool(self._user_cores)
            fraction = float(pairs.lost.mean())
            message = describe_lost_shots(fraction, pairs.stray[0], "pairs of shots", advice)
            raise Stop(Status.DEGENERATE, message)
        region = "between the states"
        if self._user_cores:
            region = "between the cores of states, or in a core on the far side of the saddle"
        detail = {
            "transit": f"the system spends {100 * min(transit, 1):.3g}% of its time {region}",
            "skipping": "transitions fly on through an intermediate before they have settled in it",
        }
        raise Stop(Status.DEGENERATE, f"{NO_SEPARATION} to this tol: {detail[cause]}.")

    @property
    def _whole(self) -> bool:
        """Whether every part has a value."""
        return None not in self.pairs and all(line.integral for line in self.lines)

    def progress(self) -> tuple[int, dict[str, float]]:
        done = self.problem.dynamics.meter.force_calls // 1000
        if not self._whole or self.waiting:
            return done, {}
        found = self._appraisal()
        curves = {"value": np.exp(found.values[0, 0]), "relative_error": found.stderr[0, :2].max()}
        return done, {f"1_rate/{name}": float(value) for name, value in curves.items()}

    def _rows(self) -> tuple[Array, Array]:
        """The first six fields of the whole and of each gate's `Step`; and their transmissions."""
        gates, kT = len(self.pairs), self.engine.kT
        if not self._whole:
            return np.tile([math.nan, math.inf], (1 + gates, 3)), np.full(gates, math.nan)
        found, fluxes = self._appraisal(), self._fluxes()
        values = np.c_[np.exp(found.values[:, :2]), -kT * found.values[:, 2]]
        errors = found.stderr * np.c_[values[:, :2], np.full(1 + gates, kT)]
        unobserved = np.array([not flux.value for flux in fluxes])
        errors[1:][unobserved] = math.inf
        if not all(line.mixed for line in self.lines) or (unobserved & ~self._internal).any():
            errors[:] = math.inf
        through = [
            transmission(self.windows, self._plane(gate), pairs, flux.value * flux.staying)
            for gate, (pairs, flux) in enumerate(zip(filter(None, self.pairs), fluxes, strict=True))
        ]
        return np.stack([values, errors], 2).reshape(-1, 6), np.array(through)

    def _remark(self, stop: Stop, through: Array) -> str:
        if stop.status is Status.CONVERGED:
            error = LIKELY * self._appraisal().stderr[0, :2].max()
            return f"Both rates are within {100 * error:.2g}%, through the channel of this pathway."
        if stop.status is not Status.BUDGET_EXHAUSTED:
            return ""
        if (lowest := through[~self._internal].min()) < _MOST_TRANSIT / 3:
            causes = (
                "High friction lowers it, and so do poor variables: `committor` ranks better ones."
            )
            if self._user_cores:
                causes += (
                    " So does a gap between the cores of states that is narrow or off the saddle."
                )
            return (
                f"The transmission is {lowest:.1g}, which is too low to afford within this budget: "
                f"few shots join the two states. {causes}"
            )
        unmixed = any(
            self.windows.items[i].steps > 4 * self.windows.least(i) for i in self._lacking()
        )
        return "A basin or a dividing plane mixes slowly, as if it hid a barrier." * unmixed

    def outcome(self, stop: Stop) -> Kinetics:
        # Any other ending either confirms the present estimate or casts doubt on the earlier one.
        cut_short = stop.status in (Status.BUDGET_EXHAUSTED, Status.INTERRUPTED)
        cut_short &= not isinstance(stop, Unmixed)
        (whole, *rows), through = self._select_rows() if cut_short else self._rows()
        dynamics, errors = self.problem.dynamics, list[float]()
        by_saddle = dict(zip(self.chain.gates, np.c_[rows, through].tolist(), strict=True))
        steps = [Step(*by_saddle.get(i, [math.nan] * 7)) for i in range(1, len(self.chain.x), 2)]
        value, stderr, reverse, reverse_stderr, height, height_stderr = whole.tolist()
        energy = self.problem.x0.new_full((), height, dtype=dynamics.dtype)
        if self._graph and dynamics.parameters and self._whole and height_stderr < math.inf:
            basins = self._get_basin_windows()
            signed = np.diff(self._appraisal().shares, axis=0)[0]
            work = functools.partial(gradients, self.problem, self.windows, basins, signed, height)
            with torch.enable_grad():
                energy = attach(dynamics.model, work, errors, energy, *dynamics.parameters)
        message = " ".join(filter(None, [stop.message, self._remark(stop, through)]))
        measured = tuple(line.measurements for line in self.lines if line.mixed)
        return Kinetics(
            *(value, stderr, reverse, reverse_stderr, energy, height_stderr, steps),
            status=stop.status,
            message=message,
            force_calls=dynamics.meter.force_calls,
            _units=dynamics.model._units,
            _measurements=measured,
            _gradient_errors=errors,
        )
