"""Trajectories with the springs off, from given states until they reach a core."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchgad.core.state import Array
from torchgad.engines.sampler import Ensemble
from torchgad.kinetics.cores import Cores
from torchgad.kinetics.windows import Windows

# The least steps between looks at the shots. Later they take this share of their age, if more.
MIN_SHOT_STEPS, _SHARE = 32, 1 / 8
# A shot is lost after this many times the steps in which a quarter of them have arrived.
_PATIENCE = 64
# A trajectory has settled once it keeps to one side for this many durations of a transition, and
# for as many times the wait after which only this share turned back.
SETTLING, _LATE = 3.0, 0.05
# In this many times 1 / friction it has surely lost the energy that took it over the barrier.
_COOLING = 5.0


class Shots(NamedTuple):
    """Each is (shots,), or has one row for each."""

    ends: Array  # the state, or -1 for one that was lost
    steps: Array  # until it was there
    exposure: Array  # the sum of the weight over its readings on the way
    q: Array  # where it was last seen
    ensemble: Ensemble  # at the end of the block in which it arrived
    overruns: list[tuple[Array, Array]]  # of each block: the rows that arrived, and their labels
    origins: Array  # the state in whose core it started, or -1
    first_states: Array  # the state of the first core at a later reading, or -1
    passage_counts: Array  # changes between the two sides of the gate, from that reading on


def fine_step(windows: Windows, stable: float) -> float:
    """The bias of overdamped kinetics is of first order in the step, and otherwise of second."""
    return windows.refinement * stable * (1.0 if windows.engine.inertial else 0.5)


def _fill_forward(labels: Array) -> Array:
    """Replace each -1 in labels (readings, shots) by the last other value in its column."""
    indices = np.where(labels >= 0, np.arange(len(labels))[:, None], 0)
    return np.take_along_axis(labels, np.maximum.accumulate(indices), 0)


class Flight:
    """Shots that run as one batch, each with its own step. `stride` steps lie between readings."""

    def __init__(self, windows: Windows, cores: Cores, step: Array, stride: int) -> None:
        self._windows, self._cores, self._step, self._stride = windows, cores, step, stride

    def _blocks(
        self, ensemble: Ensemble, active: Array
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        """The steps so far, the rows that ran, their q and their labels, until none is `active`.

        The ensemble is changed in place.
        """
        engine, age = self._windows.engine, 0
        while len(rows := active.nonzero()[0]):
            strides = [self._stride] * math.ceil(max(MIN_SHOT_STEPS, _SHARE * age) / self._stride)
            own, seed = torch.from_numpy(rows).to(ensemble.y.device), self._windows.seeds.next()
            start = Ensemble(ensemble.y[own], ensemble.carry[own])
            after, q = engine.run(start, None, self._step[rows], strides, seed)
            ensemble.y[own], ensemble.carry[own] = after.y, after.carry
            yield age, rows, q, self._cores(q.reshape(-1, q.shape[2])).reshape(q.shape[:2])
            age += sum(strides)

    def until_cores(
        self,
        start: Ensemble,
        time: float,
        weight: Callable[[Array], Array] | None = None,
        *,
        gate: int = 0,
        period: int = 1,
        phases: Array | int = 0,
        step_fraction: float = 1.0,
    ) -> Shots:
        """Run each shot until a reading after its start finds it in a core.

        Args:
            time: all shots are lost after it, unless a quarter have arrived by then.
            weight: q (..., n) -> the summand of `Shots.exposure`.
            gate: the gate whose passages are counted.
            period, phases: a shot ends only at a reading whose index, from 0 at its start, equals
                its phase modulo `period`.
            step_fraction: the step over its usual length, which extends the limit on the steps.
        """
        max_steps = time / self._step.min()
        ensemble = Ensemble(start.y.clone(), start.carry.clone())
        q = self._windows.engine.variables(start.y)
        origins, phases = self._cores(q), np.broadcast_to(phases, len(q))
        (ends, first_states, last_states), overruns = np.full((3, len(q)), -1), []
        steps, exposure, passage_counts = np.zeros((3, len(q)))
        active, paced = np.ones(len(q), bool), False
        for age, rows, path, labels in self._blocks(ensemble, active):
            indices, columns = np.arange(len(path))[:, None], np.arange(len(rows))
            on_grid = (age // self._stride + 1 + indices - phases[rows]) % period == 0
            flying = ((labels >= 0) & on_grid).cumsum(0) == 0
            last = np.minimum(flying.sum(0), len(path) - 1)
            arrived, visits = ~flying[-1], np.where(indices <= last, labels, -1)
            ends[rows] = np.where(arrived, labels[last, columns], -1)
            overruns.append((rows[arrived], np.where(flying, -1, labels)[:, arrived]))
            history = _fill_forward(np.vstack([last_states[rows], visits]))
            changed = (history[:-1] >= 0) & ((history[:-1] > gate) != (history[1:] > gate))
            passage_counts[rows] += changed.sum(0)
            earliest = visits[(visits >= 0).argmax(0), columns]
            first_states[rows] = np.where(history[0] < 0, earliest, first_states[rows])
            last_states[rows], q[rows] = history[-1], path[last, columns]
            steps[rows] = age + (last + 1) * self._stride
            exposure[rows] += 0.0 if weight is None else (weight(path) * flying).sum(0)
            outside_ends = ends[origins < 0]
            if not paced and (paced := 4 * (outside_ends >= 0).sum() >= len(outside_ends)):
                elapsed_steps = age + len(path) * self._stride
                max_steps = (
                    _PATIENCE * self._windows.chain.lingering * elapsed_steps / step_fraction
                )
            active &= (ends < 0) & (age < max_steps)
        return Shots(
            ends, steps, exposure, q, ensemble, overruns, origins, first_states, passage_counts
        )

    def onwards(
        self, shots: Shots, chosen: Array, time: float, gate: int
    ) -> tuple[Array, Array, float]:
        """Follow the chosen until each has kept to one side of the gate for this time, or longer.

        At a low friction they keep their energy, and turn back late. The time doubles while many
        do. Returns how often each changed sides, whether it went on to a further state, and that
        time.
        """
        sides, friction = shots.ends > gate, self._windows.engine.friction
        (changes, quiet, longest), further = np.zeros((3, len(sides))), np.zeros_like(chosen)
        active, most = chosen.copy(), max(time, _COOLING / friction if friction else 0.0)
        for rows, labels in shots.overruns:
            quiet[rows] = -(labels >= 0).argmax(0) * self._stride * self._step[rows]
        later = ((rows, labels) for _, rows, _, labels in self._blocks(shots.ensemble, active))
        for rows, labels in itertools.chain(shots.overruns, later):
            for row in np.where(chosen[rows], labels, -1):
                changed = (row >= 0) & ((row > gate) != sides[rows])
                further[rows] |= (quiet[rows] < time) & (row >= 0) & (np.abs(row - gate - 0.5) > 1)
                sides[rows] ^= changed
                changes[rows] += changed
                longest[rows] = np.maximum(longest[rows], changed * quiet[rows])
                quiet[rows] = np.where(changed, 0.0, quiet[rows] + self._stride * self._step[rows])
            if (longest > time / SETTLING).sum() > max(_LATE * chosen.sum(), 1):
                time = min(2 * time, most)
            # One that never settles, as behind no barrier at all, has told what it can.
            active[:] = chosen & (quiet < time) & (changes < _PATIENCE)
        return changes, further, time


def describe_lost_shots(fraction: float, q: Array, unit: str, advice: str = "") -> str:
    """Return the message for this fraction of the `unit` reaching no core, one of them at q."""
    return (
        f"About {100 * fraction:.3g}% of the {unit} end in neither state: one stayed near "
        f"{np.array2string(q, precision=3, threshold=8)}. If a basin lies there, connect through "
        f"it{advice}."
    )
