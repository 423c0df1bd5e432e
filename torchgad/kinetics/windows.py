"""Umbrella windows that run side by side, and keep the series of their variables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchgad.core.seeds import Seeds
from torchgad.core.state import Array, Stateful, record
from torchgad.core.status import NonFinite, Status, Stop
from torchgad.engines.sampler import RETRIES, Ensemble
from torchgad.engines.umbrella import Springs, Umbrellas
from torchgad.estimators.batch_means import BATCHES, has_mixed, settled
from torchgad.estimators.choose import is_costly
from torchgad.kinetics.chain import Chain
from torchgad.kinetics.limits import require_budget, require_memory
from torchgad.search.problem import Problem
from torchgad.storage.probes import ProbeStates, select_states

# Replicas where force calls are costly, which is also the fewest, and where they are cheap.
_FEW, _MANY = 6, 32
# A window with no springs of the model's has its whole region to find, so it runs this much longer.
_LAST = 4
NO_SEPARATION = "There is no separation of time scales, and so no rate constant"


@record
@dataclasses.dataclass(frozen=True)
class Umbrella:
    springs: Springs
    state: int  # to which its replicas are confined, or -1
    stable: float  # the step that the engine allows
    ensemble: Ensemble
    # (readings, replicas, n + 1): q less the centre, and the shadow at the end of a block or NaN.
    readings: Array
    steps: int = 0  # of each replica
    thinning: int = 1  # readings for each that is kept
    burn_in: float = math.inf  # in steps, once it has been seen to mix


def embedded(gaps: Array, periods: Array) -> Array:
    """Each periodic variable as the two coordinates of its circle."""
    radii = periods[periods > 0] / (2 * np.pi)
    angles = gaps[..., periods > 0] / radii
    circles = (radii * np.sin(angles), radii * np.cos(angles))
    return np.concatenate([gaps[..., periods == 0], *circles], -1)


class Windows(Stateful):
    """Each keeps at most `most` readings in all. Their steps are `refinement` times the stable."""

    saved = ("items", "refinement")

    def __init__(self, problem: Problem, engine: Umbrellas, chain: Chain, most: float) -> None:
        self.engine, self.chain, self._most = engine, chain, most
        self.seeds: Seeds = problem.seeds
        self.costly = is_costly(problem.dynamics) or (problem.replicas or _MANY) < _MANY
        self.replicas = max(problem.replicas or (_FEW if self.costly else _MANY), _FEW)
        self.items: list[Umbrella] = []
        self.refinement = 1.0

    def require_capacity(self, problem: Problem, window_count: int) -> None:
        """Raise unless the replicas of this many windows fit the memory and the default budget."""
        require_memory(self.engine, "replicas", self.replicas, window_count)
        min_steps = (BATCHES + 1) * self.engine.block
        require_budget(problem, "replicas", self.replicas, window_count * min_steps)

    def _step(self, window: Umbrella) -> float:
        """Loose windows have most of the cost, so where that counts they take twice the step."""
        return self.refinement * window.stable * (1 + (self.costly and window.springs.scale < 1))

    def open(self, springs: Springs, state: int, ensemble: Ensemble) -> int:
        """Returns the number of the new window."""
        stable = self.engine.stable_step(ensemble, springs, self.seeds.next())
        none = np.zeros((0, self.replicas, len(springs.centre) + 1))
        self.items = [*self.items, Umbrella(springs, state, stable, ensemble, none)]
        return len(self.items) - 1

    def open_at(self, point: int, scale: float, normal: Array | None = None) -> int:
        """From the replicas of a point of the chain."""
        result, x = self.chain.results[point], self.chain.x[point]
        y = result.y.to(self.engine.dynamics.device)
        start = self.engine.start(
            torch.from_numpy(x).to(y.device), y, self.replicas, self.seeds.next()
        )
        springs = Springs(x, scale, 0 * x if normal is None else normal)
        return self.open(springs, int(self.chain.owners[point]), start)

    def get_probe_states(self) -> list[ProbeStates]:
        """Return the centre and some replicas of each window, for a checkpoint to probe."""
        dynamics = self.engine.dynamics
        return [
            select_states(dynamics, torch.from_numpy(window.springs.centre), window.ensemble.y)
            for window in self.items
        ]

    def least(self, number: int) -> int:
        """The fewest steps of each replica from which a window is judged."""
        engine = self.engine
        decorrelation = engine.least_decorrelation(self._step(self.items[number]))
        batches = (BATCHES + 1) * (1 if self.items[number].springs.scale else _LAST)
        return batches * max(decorrelation, engine.block)

    def _settled(self, item: Umbrella) -> Array:
        return settled(item.readings, item.burn_in / (item.thinning * self.engine.stride))

    def gaps(self, number: int) -> Array:
        return self._settled(self.items[number])[..., :-1]

    def shadows(self, number: int) -> Array:
        return self._settled(self.items[number])[..., -1]

    def lacking(self, number: int) -> float:
        """The steps that a window must still run before it is trusted, as far as can be told."""
        item = self.items[number]
        if item.steps < (least := self.least(number)):
            return least - item.steps
        return 0 if item.burn_in < math.inf else item.steps / 2

    def patience(self, number: int) -> float:
        """The time that a window has run, or more if the model's friction is above its own."""
        engine, step = self.engine, self._step(self.items[number])
        slower = engine.friction * step * engine.least_decorrelation(step)
        return self.items[number].steps * step * max(slower, 1.0)

    def cost(self, number: int) -> int:
        return self.items[number].steps * self.replicas

    def advance(self, steps: Mapping[int, float]) -> None:
        """Run each of these windows for about so many more steps, all in one batch."""
        engine, size = self.engine, self.replicas
        blocks = {number: math.ceil(count / engine.block) for number, count in steps.items()}
        items = {number: self.items[number] for number in blocks}
        series: dict[int, list[Array]] = {number: [] for number in blocks}
        strides = [engine.stride] * (engine.block // engine.stride)
        for block in range(max(blocks.values(), default=0)):
            active = {number: items[number] for number in blocks if blocks[number] > block}
            y = torch.cat([item.ensemble.y for item in active.values()])
            carry = torch.cat([item.ensemble.carry for item in active.values()])
            springs = [item.springs for item in active.values() for _ in range(size)]
            step = np.repeat([self._step(item) for item in active.values()], size)
            after, q = engine.run(Ensemble(y, carry), springs, step, strides, self.seeds.next())
            shadows = np.full((*q.shape[:2], 1), math.nan)
            shadows[-1, :, 0] = engine.shadow(after.y, springs, step)
            for i, (number, item) in enumerate(active.items()):
                rows = i * size + self._survivors(q[:, i * size : (i + 1) * size], item.state)
                own = torch.from_numpy(rows).to(y.device)
                ensemble = Ensemble(after.y[own], after.carry[own])
                items[number] = dataclasses.replace(item, ensemble=ensemble)
                gaps = engine.wrap(q[:, rows] - item.springs.centre)
                series[number].append(np.concatenate([gaps, shadows[:, rows]], 2))
        new = {i: self._tested(self._extended(items[i], series[i]), self.least(i)) for i in blocks}
        self.items = [new.get(number, item) for number, item in enumerate(self.items)]

    def _survivors(self, q: Array, state: int) -> Array:
        """A replica that leaves its state gives way to a copy of another (Fleming and Viot)."""
        rows = np.arange(self.replicas)
        if state < 0 or not (left := self.chain.has_left(q, state).any(0)).any():
            return rows
        if left.all():
            cause = "all replicas left a basin at once"
            raise Stop(Status.DEGENERATE, f"{NO_SEPARATION}: {cause}.")
        donors = rows[~left][np.abs(rows[~left] - rows[:, None]).argmin(1)]
        return np.where(left, donors, rows)

    def _extended(self, item: Umbrella, blocks: list[Array]) -> Umbrella:
        new, thinning = np.concatenate(blocks), item.thinning
        readings = np.concatenate([item.readings, new[(len(new) - 1) % thinning :: thinning]])
        if readings[..., 0].size > self._most:
            readings, thinning = readings[1::2].copy(), 2 * thinning
        steps = item.steps + len(new) * self.engine.stride
        return dataclasses.replace(item, readings=readings, steps=steps, thinning=thinning)

    def _tested(self, item: Umbrella, least: int) -> Umbrella:
        """A window that has mixed keeps its burn-in as it grows, unless slower motion shows."""
        gaps = self._settled(item)[..., :-1]
        mixed = item.steps >= least and has_mixed(embedded(gaps, self.engine.periods))
        burn_in = min(item.burn_in, item.steps / (BATCHES + 1)) if mixed else math.inf
        return dataclasses.replace(item, burn_in=burn_in)

    def structures(self, number: int, count: int, spacing: float) -> Tensor:
        """So many further states of each replica, (count, replicas, m)."""
        found = []
        for _ in range(count):
            self.advance({number: spacing})
            found.append(self.items[number].ensemble.y)
        return torch.stack(found)

    def refine(self, failure: NonFinite | None = None) -> None:
        """Halve every step, and drop what was sampled. A failure that outlasts this is raised."""
        if failure and self.refinement <= 2.0**-RETRIES:
            raise failure
        self.refinement /= 2
        self.items = [
            Umbrella(w.springs, w.state, w.stable, w.ensemble, w.readings[:0]) for w in self.items
        ]
