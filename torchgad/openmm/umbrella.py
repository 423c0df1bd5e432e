"""OpenMM's Langevin dynamics as `Umbrellas`, in the Context of a sampler with loose springs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchgad.core.seeds import derive
from torchgad.core.state import Array
from torchgad.engines.sampler import Ensemble
from torchgad.engines.umbrella import Springs, Umbrellas
from torchgad.models.chart import host
from torchgad.openmm.engine import Engine
from torchgad.openmm.sampler import FRICTION, OpenMMSampler
from torchgad.openmm.watch import watched_readings


class OpenMMUmbrellas(Umbrellas):
    saved = ("sampler",)
    stride, block = 8, 256
    state_copies = 6  # positions and velocities: before the run, after it, and stacked

    def __init__(self, sampler: OpenMMSampler) -> None:
        recipe, self.sampler = sampler.recipe, sampler
        sampler.hasten()
        kappa, periods = np.array(recipe.kappa), np.array(recipe.periods)
        super().__init__(sampler.dynamics, recipe.kT, kappa, periods, recipe.friction)
        self._off = Springs.off(len(kappa))
        self._unseeded = itertools.count(-1, -1)  # for work that draws nothing, and so replays none

    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        with self.sampler.running(derive(seed, 0)) as engine:
            engine.loosen(Springs(host(x), 1.0, self._off.normal))
        return self.sampler.start(x, y0, replicas, seed)

    def stable_step(self, ensemble: Ensemble, springs: Springs, seed: int) -> float:
        with self.sampler.running(seed) as engine:
            engine.loosen(springs)
            return self.sampler.suited_step(host(ensemble.y[:1]), springs.centre[None], seed)

    def least_decorrelation(self, step: float) -> int:
        return self.sampler.steps_in(1.0, step)

    def run(
        self,
        ensemble: Ensemble,
        springs: Sequence[Springs] | None,
        step: Array,
        strides: Sequence[int],
        seed: int,
    ) -> tuple[Ensemble, Array]:
        sampler, n, phases, readings = self.sampler, len(self.kappa), [], []
        self.dynamics.meter.spend(len(ensemble) * sum(strides))
        with sampler.running(seed) as engine:
            engine.integrator.setFriction(FRICTION if springs else sampler.recipe.friction)
            for i, (y, carry) in enumerate(
                zip(host(ensemble.y), host(ensemble.carry), strict=True)
            ):
                engine.place(y)
                engine.launch(carry[:-n])
                engine.loosen(springs[i] if springs else self._off)
                engine.integrator.setStepSize(step[i])
                readings.append(watched_readings(engine, strides))
                phases.append(sampler.tame_phase())
        return sampler.ensemble(phases, self._off.centre), np.stack(readings, 1)

    def _placed(self, y: Tensor, work: Callable[[Engine, int], Any]) -> Array:
        """`work(engine, row number)` at each row."""
        with self.sampler.running(next(self._unseeded)) as engine:
            found = []
            for i, row in enumerate(host(y)):
                engine.place(row)
                found.append(work(engine, i))
        return np.array(found)

    def shadow(self, y: Tensor, springs: Sequence[Springs], step: Array) -> Array:
        self.dynamics.meter.spend(len(y))

        def square(engine: Engine, i: int) -> float:
            engine.loosen(springs[i])
            force = engine.forces()
            return float((force * engine.tangent(force * engine.inverse_masses)).sum())

        return step**2 * self._placed(y, square) / (24 * self.kT)

    def variables(self, y: Tensor) -> Array:
        return self._placed(y, lambda engine, _: engine.variables())

    def gradients(self, y: Tensor, mixes: Array) -> tuple[Array, Array]:
        """From the force of a spring along each mix that is stretched by about its width."""
        self.dynamics.meter.derivative_calls += len(y) * len(mixes)

        def slopes(engine: Engine, _: int) -> list[list[Array]]:
            q, found = np.array(engine.variables()), []
            for mix in mixes:
                shift = np.sign(mix) * self.sampler.recipe.widths
                slope = engine.pull(Springs(q + shift, 0.0, mix)) / (mix @ shift)
                found.append([slope.ravel(), engine.tangent(slope * engine.inverse_masses).ravel()])
            return found

        both = self._placed(y, slopes)
        return both[:, :, 0], both[:, :, 1]

    def velocities(self, y: Tensor, seed: int) -> Array:
        random = np.random.default_rng(seed)

        def drawn(engine: Engine, _: int) -> Array:
            spreads = np.sqrt(self.kT * engine.inverse_masses)
            return engine.tangent(spreads * random.standard_normal((engine.atoms, 3))).ravel()

        return self._placed(y, drawn)

    def launch(self, y: Tensor, velocities: Array, step: Array) -> Ensemble:
        self.dynamics.meter.spend(len(y))

        def acceleration(engine: Engine, _: int) -> Array:
            engine.loosen(self._off)
            return (engine.forces() * engine.inverse_masses).ravel()

        before = velocities - step[:, None] / 2 * self._placed(y, acceleration)
        return self.sampler.ensemble(list(zip(host(y), before, strict=True)), self._off.centre)
