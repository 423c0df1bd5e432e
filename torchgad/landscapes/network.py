"""Stable points and the saddles between them: what `explore` and `connect` both build.

Every saddle that is found is followed down both sides, and every point is listed once.
"""

from __future__ import annotations

import dataclasses
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgad.barriers.resolution import estimate_energy_resolution
from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.ranks import Team
from torchgad.core.seeds import Seeds, derive, normal
from torchgad.core.state import decode, encode, record
from torchgad.core.status import Status, Stop
from torchgad.estimators.measurements import Measurements, lent_by
from torchgad.landscapes.alignment import Alignment
from torchgad.landscapes.catalogue import Catalogue
from torchgad.landscapes.failures import Failures
from torchgad.landscapes.heights import Height, height_above, misplaced
from torchgad.landscapes.landscape import Connection, Landscape
from torchgad.models.dynamics import Meter
from torchgad.models.interfaces import Fitted
from torchgad.search.auto.choose import is_costly_and_exact, is_small_and_exact
from torchgad.search.batch import metered
from torchgad.search.problem import Problem, default_budget
from torchgad.search.result import Result
from torchgad.storage import results
from torchgad.storage.jobs import Job
from torchgad.storage.probes import ProbeStates, select_states
from torchgad.storage.results import pack, unpack

# One point in this many of the searches' paths is probed, so a checkpoint adds few evaluations.
_PROBE_STRIDE = 8
# Searches in one batch. A checkpoint is written between batches.
BATCH = {"dense": 256, "costly": 16}
# A batch is cut so that each search may cost this many times a typical one that converges.
_HEADROOM = 4
# A descent starts this fraction of the way to the nearest minimum off its saddle: short enough to
# be on the unstable manifold, and for a noisy force long enough to be felt.
_OFFSET = {"dense": 1e-3, "costly": 3e-2}


@record
@dataclasses.dataclass(frozen=True)
class Task:
    """A search for a saddle, or a descent from one side of one (-1 for a point that was given)."""

    source: int
    turn: int  # which departure, or which side
    seed: int


def _left_domain(queue: str, result: Result, error: str | None) -> bool:
    """Whether a search climbed into NaN as up a wall: no mode has lost half of its stiffness."""
    if queue != "ascents" or error or not (len(result.eigenvalues) and len(result.history)):
        return False
    known = (rate for rate in result.history.eigenvalue.tolist() if math.isfinite(rate))
    return float(result.eigenvalues[0].real) < min(next(known, 0.0), 0.0) / 2


class Network(Job):
    """The points found so far, and the work that remains. Every rank holds the same state."""

    # The attributes that a checkpoint holds as they are.
    _PLAIN: tuple[str, ...] = ("ends", "heights", "descents", "unmeasured", "outcomes", "typical")

    def __init__(
        self,
        problem: Problem,
        descriptor: Callable[[Tensor], Any] | None,
        team: Team,
        run: Callable[[list[Problem]], list[Result]],
        swaps: bool = False,
    ) -> None:
        super().__init__(problem)
        self._team, self._run = team, run
        self.dynamics = dynamics = problem.dynamics
        self.meter = dynamics.meter
        self._kind = "dense" if is_small_and_exact(dynamics) else "costly"
        # A statistical bound may by chance be far too small, but hardly by more than tol.
        least_error = 0.0 if is_small_and_exact(dynamics) else 0.5
        self._alignment = Alignment(dynamics, swaps)
        self.minima, self.saddles = (
            Catalogue(problem, descriptor, least_error, self._alignment) for _ in range(2)
        )
        # The unit of each variable, in which all distances are judged.
        self._axes = self._alignment.chart.tensor(problem.semi_axes(self._alignment.chart))
        self.failures = Failures()
        self._packed: dict[int, dict[str, Any]] = {}
        self.ends: list[list[int | None]] = []  # of each saddle: the minima on its two sides
        self.heights: list[list[tuple[float, float] | None]] = []  # above them, with errors
        self.descents = [Task(-1, 0, problem.seeds.next())]
        self.unmeasured: list[tuple[int, int, Tensor]] = []  # saddle, side and where it led
        self.outcomes: dict[str, int] = {}  # searches by status
        self.typical = 0
        self.spare: list[Measurements] = []  # of work that gave no new point
        self._latest_results: Sequence[Result] = ()  # of the last batch, whatever their status

    def pack(self) -> dict[str, Any]:
        for result in (*self.minima.results, *self.saddles.results):
            if id(result) not in self._packed:
                self._packed[id(result)] = pack(result)
        return {name: encode(getattr(self, name)) for name in self._PLAIN} | {
            "minima": [self._packed[id(result)] for result in self.minima.results],
            "saddles": [self._packed[id(result)] for result in self.saddles.results],
            "spare": list(map(results.pack_measurements, self.spare)),
            "failures": self.failures.state_dict(),
            "meter": self.meter.state_dict(),
            "seeds": self.problem.seeds.state_dict(),
        }

    def unpack(self, state: dict[str, Any]) -> None:
        for name in self._PLAIN:
            setattr(self, name, decode(state[name]))
        self._packed = {}
        self.minima.restore([unpack(packed) for packed in state["minima"]])
        self.saddles.restore([unpack(packed) for packed in state["saddles"]])
        self.spare = list(filter(None, map(results.unpack_measurements, state.get("spare", ()))))
        self.failures.load_state_dict(state["failures"])
        self.meter.load_state_dict(state["meter"])
        self.problem.seeds.load_state_dict(state["seeds"])

    def fingerprint(self) -> dict[str, Tensor]:
        """The descriptor at the start: a faulty one fails here, and a changed one shows."""
        return {"the descriptor": self.minima.describe(self.problem.x0).to(self.dynamics.dtype)}

    def get_probe_states(self) -> list[ProbeStates]:
        """Around each stationary point, and along the searches that the checkpoint omits."""
        dynamics, points = self.dynamics, [*self.minima.results, *self.saddles.results]
        if dynamics.sampled:
            points += [result for result in self._latest_results if result.converged]
        states = [select_states(dynamics, point.x, point.y) for point in points]
        if is_small_and_exact(dynamics):
            paths = [result.history.x for result in self._latest_results if len(result.history)]
            states += [(torch.cat(paths)[::_PROBE_STRIDE], None)] if paths else []
        return states

    def landscape(self, stop: Stop) -> Landscape:
        connections = []
        for saddle, (ends, heights) in enumerate(zip(self.ends, self.heights, strict=False)):
            values, errors = zip(*(height or (None, None) for height in heights), strict=True)
            connections.append(Connection(saddle, (ends[0], ends[1]), values, errors))
        return Landscape(
            list(self.minima.results),
            self.saddles.results[: len(connections)],  # Ctrl-C may have come between the two
            connections,
            stop.status,
            stop.message,
            {Status[name]: number for name, number in self.outcomes.items()},
            self.meter.force_calls,
            self.meter.derivative_calls,
            self.dynamics.space.periods,
        )

    def progress(self) -> tuple[int, dict[str, float]]:
        curves = {"1_found/minima": len(self.minima.results)}
        curves["1_found/saddles"] = len(self.saddles.results)
        curves |= {f"3_searches/{name}": count for name, count in self.outcomes.items()}
        return sum(self.outcomes.values()), dict(curves)

    def _share(self, waiting: int) -> tuple[int, int]:
        """How many jobs to run now, and the force calls that each may make."""
        remaining = int(self.meter.remaining)
        most = default_budget(self.dynamics)
        need = min(_HEADROOM * self.typical, most) or 1
        jobs = max(1, min(waiting, BATCH[self._kind], remaining // need))
        return jobs, min(most, remaining // jobs)

    def _cut_short(self, jobs: int, limit: int, last: Result | None = None) -> bool:
        """Whether a job that ran out had only a share of the budget, and so is to be done again."""
        if limit >= default_budget(self.dynamics):
            return False
        if jobs == 1:
            soft = ""
            if last is not None and last.index is not None:
                soft = (
                    f" The last search had placed a point within {last.error_bound:.1e}, which a "
                    "looser tol would accept. Its cost goes as 1 / (tol times its softest "
                    f"eigenvalue, {float(last.eigenvalues.abs().min()):.2g})²."
                )
            raise Stop(
                Status.BUDGET_EXHAUSTED,
                f"The budget of {self.meter.limit:,.0f} force calls ran out with work left to do, "
                "so points or heights may be missing. Raise max_force_calls: with checkpoint= set, "
                f"that call goes on from here.{soft}",
            )
        return True

    def _metered(self, problem: Problem, limit: int, seed: int) -> Problem:
        """As one job, with a budget and a seed of its own."""
        problem.dynamics, problem.seeds = metered(self.dynamics, Meter(limit)), Seeds(seed)
        problem.default_budget = limit >= default_budget(self.dynamics)
        return problem

    def _recall(self) -> None:
        """Before the work ends: queue again what the model's failures have spoilt, or raise."""
        for queue, jobs in self.failures.recalled().items():
            setattr(self, queue, getattr(self, queue) + jobs)

    def _search(
        self, queue: str, pose: Callable[[Task], Problem], note: Callable[[Task, Result], None]
    ) -> None:
        """Run the first of the tasks in the attribute `queue`, and leave those that remain."""
        tasks: list[Task] = getattr(self, queue)
        jobs, limit = self._share(len(tasks))

        def work(items: list[int]) -> list[tuple[Result, str | None]]:
            problems = [self._metered(pose(tasks[i]), limit, tasks[i].seed) for i in items]
            pairs = zip(self._run(problems), problems, strict=True)
            return [(result, problem.dynamics.meter.failure) for result, problem in pairs]

        results, errors = zip(*self._team.share_out(jobs, work), strict=True)
        self.meter.force_calls += sum(result.force_calls for result in results)
        self.meter.derivative_calls += sum(result.derivative_calls for result in results)
        if any(result.status is Status.INTERRUPTED for result in results):
            raise KeyboardInterrupt
        self._latest_results = results
        again, doubted = [], []
        for task, result, error in zip(tasks, results, errors, strict=False):
            # A search that ends with an index has not lacked force calls, but precision.
            precise = result.index is not None and not self.dynamics.sampled
            spent = result.status is Status.BUDGET_EXHAUSTED and not precise
            if spent and self._cut_short(jobs, limit, result):
                again.append(task)
                continue
            failed = result.status is Status.NON_FINITE
            spoilt = failed or (result.status is Status.DEGENERATE and error is not None)
            if spoilt and self.failures.is_first(task.seed):
                doubted.append(task)
                continue
            name = result.status.name
            self.outcomes[name] = self.outcomes.get(name, 0) + 1
            if failed and task.source >= 0 and not _left_domain(queue, result, error):
                self.failures.lose(queue, task, error)
            else:
                note(task, result)
        costs = [result.force_calls for result in results if result.converged]
        if costs or again:
            self.typical = statistics.median_high(costs) if costs else limit
        setattr(self, queue, tasks[jobs:] + again + doubted)

    def _from(self, x: Tensor, y: Tensor | None, v0: Tensor | None, index: int) -> Problem:
        y0 = None if y is None else y.double()
        known = [item for source in self._measured() for item in source.items]
        changes: dict[str, Any] = {"x0": x, "y0": y0, "v0": v0, "index": index, "expendable": True}
        return dataclasses.replace(self.problem, known=(*self.problem.known, *known), **changes)

    def _measured(self) -> list[Measurements]:
        if not self.dynamics.sampled:
            return []
        return [*lent_by([*self.minima.results, *self.saddles.results]), *self.spare]

    def _keep(self, *measurements: Measurements | None) -> None:
        self.spare = [*self.spare, *filter(None, measurements)]

    def _direction(self, source: int, turn: int) -> Tensor:
        """Opposite pairs: at random, or in a plane at angles that fill the circle evenly."""
        x, space, pair = self.problem.x0, self.dynamics.space, turn // 2
        seed = derive(self.problem.seeds.root, source, 0 if space.n == 2 else pair)
        direction = normal((space.n,), x, seed)
        if space.n == 2:
            halves = int(f"{pair:016b}"[::-1], 2) / 2**16
            angle = math.atan2(*direction.tolist()) + math.pi * halves
            direction = x.new_tensor([math.cos(angle), math.sin(angle)])
        operator = self.dynamics.model.slow_operator
        if operator is not None:  # white noise would lie almost wholly in a field's stiff modes
            rates = operator.eigenvalues(x).abs()
            soft = rates[rates > 0].min() if bool(rates.any()) else 1.0
            direction = operator.filter(direction, 1 / (soft + rates))
        return space.unit(direction / space.weights.sqrt())[None] * (-1) ** turn

    def _descent(self, task: Task) -> Problem:
        if task.source < 0:  # the direction matters only if the start is an unstable point
            return dataclasses.replace(self.problem, v0=self._direction(-1, 0), index=0)
        saddle = self.saddles.results[task.source]
        x, v = saddle.x.double(), saddle.v.double() * (-1) ** (task.turn + 1)
        # With no minimum yet, as for a field's one saddle, zero stands in for one.
        known = torch.stack([minimum.x.double() for minimum in self.minima.results] or [0 * x])
        space, bound = self.dynamics.space, saddle.error_bound
        # How far along v the nearest minimum would lie, and the saddle itself may.
        gaps = (space.wrap(known - x) / self._axes).norm(dim=1)
        nearest = float(gaps.min() / (v / self._axes).norm())
        error = float((space.weights * saddle.w.double() * self._axes).norm())
        error = min(bound, error) if saddle.converged or bound == math.inf else bound
        least = 0.0 if self.minima.results else self.problem.tol
        offset = max(_OFFSET[self._kind] * nearest, SIGNIFICANT * error, least)
        problem = self._from(x + offset * v, saddle.y, v[None], 0)
        # A costly descent ends in the well of a minimum that is known, and tests it no further.
        problem.landing = self.minima.well_of if is_costly_and_exact(self.dynamics) else None
        return problem

    def _add_saddle(self, result: Result) -> bool:
        """Whether it is new, in which case its descents are queued."""
        number, new = self.saddles.place(result)
        if new:
            self.ends.append([None, None])
            self.heights.append([None, None])
            self.descents += [Task(number, side, self.problem.seeds.next()) for side in (0, 1)]
        return new

    def _add_minimum(self, task: Task, result: Result) -> tuple[int, bool]:
        """The end of a descent: its number, and whether it is new."""
        number, new = self.minima.place(result)
        if task.source >= 0:
            self.ends[task.source][task.turn] = number
            saddle = self.saddles.results[task.source]
            result = result if result.index is not None else self.minima.results[number]
            if saddle.energy is not None and result.energy is not None:
                error = self._energy_error(saddle) + self._energy_error(result)
                error += estimate_energy_resolution(self.dynamics, (saddle.energy, result.energy))
                if isinstance(model := self.dynamics.model, Fitted):
                    points = self._alignment.chart.array(torch.stack([saddle.x, result.x]))
                    error += float(model._compute_energy_stderr(points)[1])
                self.heights[task.source][task.turn] = (saddle.energy - result.energy, error)
        return number, new

    def _energy_error(self, point: Result) -> float:
        """From rounding, and from the error in its place."""
        loose = not point.converged and point.index is not None
        beyond = point.error_bound / self.problem.tol if loose else 1.0
        miss = misplaced(self.dynamics, point.history[-1].force, beyond * self._axes)
        return 2 * self.dynamics.eps * abs(point.energy or 0.0) + miss

    def _reached(self, saddle: int, trail: Tensor) -> Tensor:
        """The end of a descent (points, n), with the turns that it made about periodic axes."""
        points = torch.cat([self.saddles.results[saddle].x.double()[None], trail])
        return points[0] + self.dynamics.space.wrap(points.diff(dim=0)).sum(0)

    def _height_tol(self, saddle: int) -> float | None:
        return None

    def _measure(self) -> None:
        """The heights of the first saddles that wait for one."""
        # One that is cut short is lost, so each rank has one at a time, and the most calls for it.
        most = self._team.size if self.dynamics.sampled else len(self.unmeasured)
        jobs, limit = self._share(min(most, len(self.unmeasured)))
        waiting, seeds = self.unmeasured, [self.problem.seeds.next() for _ in range(jobs)]

        def height(item: int) -> Height:
            saddle, _, x = waiting[item]
            top = self.saddles.results[saddle]
            problem = self._metered(self._from(top.x.double(), top.y, None, 1), limit, seeds[item])
            return height_above(problem, x, self._axes, self._height_tol(saddle))

        measured = self._team.share_out(jobs, lambda items: [height(item) for item in items])
        self.meter.force_calls += sum(height.force_calls for height in measured)
        self._keep(*(height.measurements for height in measured))
        again, doubted = [], []
        for (saddle, side, x), found in zip(waiting, measured, strict=False):
            if found.spent and self._cut_short(jobs, limit):
                again.append((saddle, side, x))
            elif found.failed and self.failures.is_first((saddle, side)):
                doubted.append((saddle, side, x))
            elif found.failed:
                self.failures.lose("unmeasured", (saddle, side, x), None)
            elif math.isfinite(found.value):
                self.heights[saddle][side] = (found.value, found.stderr)
        self.typical = limit if len(again) == jobs else self.typical
        self.unmeasured = waiting[jobs:] + again + doubted
