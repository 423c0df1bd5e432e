"""The committor test: do structures at a saddle fall to either side equally often?"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.arguments import require_room
from torchgad.core.confidence import LIKELY
from torchgad.core.state import Array
from torchgad.core.status import NonFinite, Status, Stop
from torchgad.engines.umbrella import make_umbrellas
from torchgad.kinetics.chain import Chain
from torchgad.kinetics.cores import Cores
from torchgad.kinetics.limits import require_budget, require_memory
from torchgad.kinetics.shots import MIN_SHOT_STEPS, Flight, describe_lost_shots, fine_step
from torchgad.kinetics.windows import Windows
from torchgad.models.chart import wrapped
from torchgad.pathways.pathway import Pathway
from torchgad.search.problem import Problem
from torchgad.storage.jobs import Job
from torchgad.storage.probes import ProbeStates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Committors that lie further than this from a half, or spread by more at one x, are not those of a
# transition state. A flat histogram has a spread of 0.29.
_NARROW = 0.2
# The most shots that may be lost, and the least gain of a variable that is recommended.
_SMALL = 0.1
# Structures for each term of a regression, at least.
_PER_TERM = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Committor:
    """What `committor` found.

    Attributes:
        values, y: of each structure, the share of its shots that reached the product's side; and
            those structures, (structures, m).
        mean, spread: of the true committors, so with the binomial noise taken out.
        adequate: whether the variables describe this step. The spread that the width of the springs
            explains does not count against them.
        ranking: (name, gain) for each feature, best first. The gain is the share of the squared
            spread that it explains beyond x.
        status, message: why the work ended, and the verdict in words.
    """

    values: Tensor
    y: Tensor
    mean: float
    spread: float
    adequate: bool
    ranking: list[tuple[Any, float]]
    status: Status
    message: str
    force_calls: int

    @property
    def converged(self) -> bool:
        """Every structure has had its shots, whatever they show."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        gains = ", ".join(f"{name} {gain:.2f}" for name, gain in self.ranking[:5])
        return (
            f"committor  mean {self.mean:.2f}, spread {self.spread:.2f}\n"
            + f"ranking    {gains}\n" * bool(gains)
            + f"cost       {self.force_calls:,} force calls\n"
            f"status     {self.status.name}: {self.message}"
        )

    def plot(self, axes: Axes | None = None) -> Figure:
        """The histogram, on a new figure unless `axes` is given."""
        from torchgad.landscapes.plot import canvas, figure_of

        axes = canvas(axes)
        axes.hist(self.values.tolist(), np.linspace(0, 1 + 1e-9, 8).tolist(), edgecolor="white")
        axes.set(xlabel="committor", ylabel="structures", xlim=(0, 1))
        return figure_of(axes)


def unexplained(values: Array, columns: Array) -> float:
    """The variance that a linear regression on the columns leaves, without its bias."""
    columns = columns - columns.mean(0)
    design = np.c_[np.ones(len(values)), columns / np.maximum(columns.std(0), 1e-300)]
    fit, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    return float(((values - design @ fit) ** 2).sum() / max(len(values) - rank, 1))


def _terms(values: Array, period: float) -> Array:
    """A feature and its square. An angle is taken about its own mean, away from its cut."""
    if period:
        middle = np.angle(np.exp(2j * np.pi * values / period).mean()) * period / (2 * np.pi)
        values = wrapped(values - middle, np.array(period))
    return np.c_[values, (values - values.mean()) ** 2]


class CommittorJob(Job):
    """At the point `saddle` of the chain. Free windows first show where the shots may end."""

    saved = ("engine", "windows", "y", "counts", "spacing", "stray")

    def __init__(
        self,
        problem: Problem,
        pathway: Pathway,
        saddle: int,
        features: Mapping[Any, Any],
        structures: int,
        shots: int,
    ) -> None:
        super().__init__(problem)
        self._features, self._structures, self._shots = features, structures, shots
        self.engine = make_umbrellas(problem.dynamics)
        self.chain = Chain(pathway, self.engine, [saddle])
        self._gate = self.chain.gates.index(saddle)
        self.windows = Windows(problem, self.engine, self.chain, math.inf)
        self.windows.require_capacity(problem, len(self.chain.anchors) + 1)
        require_room("structures", structures, 8 * problem.dynamics.m, problem.dynamics.device)
        require_memory(self.engine, "shots", shots, min(self.windows.replicas, structures))
        require_budget(problem, "structures * shots", structures * shots, MIN_SHOT_STEPS)
        self.y = self.chain.results[saddle].y.to(problem.x0.device, problem.dynamics.dtype)
        self._measured()  # a faulty one fails before the work
        self.y, self.counts = self.y[:0], np.zeros((0, 2))  # shots to each side
        self.spacing, self.stray = 0.0, np.zeros((0, problem.dynamics.n))

    def _measured(self) -> dict[Any, tuple[Array, float]]:
        model = self.problem.dynamics.model
        return {
            name: model._feature(f"features[{name!r}]", feature, self.y)
            for name, feature in self._features.items()
        }

    def get_probe_states(self) -> list[ProbeStates]:
        return self.windows.get_probe_states()

    def step(self) -> None:
        try:
            self._sample()
        except NonFinite as failure:
            self.windows.refine(failure)
            self.spacing = 0.0

    def _sample(self) -> None:
        windows, chain = self.windows, self.chain
        if len(windows.items) < len(chain.anchors):
            windows.open_at(chain.anchors[len(windows.items)], 0.0)
        elif len(windows.items) == len(chain.anchors):
            windows.open_at(chain.gates[self._gate], 1.0)
        elif not self.spacing:
            lacking = {i: windows.lacking(i) for i in range(len(windows.items))}
            # A core needs no exact weights, so a basin that mixes slowly is not waited for.
            young = {
                i: s for i, s in lacking.items() if windows.items[i].steps < 2 * windows.least(i)
            }
            windows.advance({i: steps for i, steps in young.items() if steps})
            self.spacing = 0.0 if any(young.values()) else windows.least(len(chain.anchors))
        elif len(self.y) < self._structures:
            self._shoot()
        elif (lost := 1 - self.counts.sum() / (len(self.y) * self._shots)) > _SMALL:
            raise Stop(Status.DEGENERATE, describe_lost_shots(lost, self.stray[0], "shots"))
        else:
            raise Stop(Status.CONVERGED, "")

    def _shoot(self) -> None:
        """From one more structure of each replica."""
        windows, engine, top = self.windows, self.engine, len(self.chain.anchors)
        count = min(windows.replicas, self._structures - len(self.y))
        y = windows.structures(top, 1, self.spacing)[0, :count]
        many, stable = y.repeat_interleave(self._shots, 0), min(w.stable for w in windows.items)
        step = np.full(len(many), fine_step(windows, stable))
        start = engine.launch(many, engine.velocities(many, windows.seeds.next()), step)
        flight = Flight(windows, Cores(windows, range(top), self._gate), step, engine.stride)
        shots = flight.until_cores(start, 16 * max(map(windows.patience, range(top + 1))))
        ends = shots.ends.reshape(count, -1)
        sides = [((ends >= 0) & (ends <= self._gate)).sum(1), (ends > self._gate).sum(1)]
        self.y, self.counts = torch.cat([self.y, y]), np.r_[self.counts, np.stack(sides, 1)]
        self.stray = np.r_[self.stray, shots.q[shots.ends < 0]][:1]
        self.spacing = max(self.spacing, 2 * float(np.median(shots.steps)))

    def progress(self) -> tuple[int, dict[str, float]]:
        return len(self.y), {"1_committor/structures": len(self.y)}

    def _analysed(self, values: Array) -> tuple[float, bool, list[tuple[Any, float]], str]:
        """The spread, whether the variables are adequate, the ranking and the verdict."""
        totals, known = self.counts.sum(1), self.counts.sum(1) > 1
        values, count = values[known], int(known.sum())
        binomial = float((values * (1 - values) / (totals[known] - 1)).mean())
        spread = math.sqrt(max(values.var(ddof=1) - binomial, 0.0))
        gaps = self.chain.gaps(self.engine.variables(self.y)[known], self.chain.gates[self._gate])
        own = (
            gaps
            if gaps.shape[1] * _PER_TERM <= count
            else gaps @ self.chain.normal(self._gate)[:, None]
        )
        left, whole = unexplained(values, own), max(spread**2, binomial, 1e-300)
        gains = {
            name: left - unexplained(values, np.c_[own, _terms(feature[known], period)])
            for name, (feature, period) in self._measured().items()
        }
        ranking = [
            (name, min(max(gains[name] / whole, 0.0), 1.0))
            for name in sorted(gains, key=gains.__getitem__, reverse=True)
        ]
        hidden = math.sqrt(max(left - binomial, 0.0))
        # The variance of a variance is at most that of a normal law, as committors are bounded.
        wide = left * (1 - math.sqrt(2 / count)) - binomial > _NARROW**2
        aside = abs(values.mean() - 0.5) - LIKELY * values.std() / count**0.5 > _NARROW
        if not (wide or aside):
            verdict = (
                f"The variables describe this step: at one x the committors spread by {hidden:.2f}."
            )
            return spread, True, ranking, verdict
        cause = (
            f"at one x the committors spread by {hidden:.2f}"
            if wide
            else f"the mean committor is {values.mean():.2f}"
        )
        advice = "Pass candidates as features= to rank them."
        if ranking:
            advice = (
                f"Add {ranking[0][0]}." if ranking[0][1] > _SMALL else "No feature explains that."
            )
        verdict = (
            f"The variables do not describe this step: {cause}, so many of these structures are no "
            f"transition states. {advice} Poor variables only make `rate` more costly."
        )
        return spread, False, ranking, verdict

    def outcome(self, stop: Stop) -> Committor:
        with np.errstate(invalid="ignore"):
            values = self.counts[:, 1] / self.counts.sum(1)
        mean, found = math.nan, (math.nan, False, list[tuple[Any, float]](), "")
        if (self.counts.sum(1) > 1).sum() > 1:
            mean, found = float(np.nanmean(values)), self._analysed(values)
        spread, adequate, ranking, verdict = found
        calls, done = self.problem.dynamics.meter.force_calls, stop.status is Status.CONVERGED
        ending = (stop.status, verdict if done else stop.message, calls)
        return Committor(
            self.y.new_tensor(values), self.y, mean, spread, adequate and done, ranking, *ending
        )
