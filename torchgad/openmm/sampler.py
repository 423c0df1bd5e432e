"""OpenMM's Langevin dynamics as a `Sampler`. The replicas take turns in one Context.

A replica's carry is its velocities, and then the centre of the restraint that it last felt.
"""

from __future__ import annotations

import contextlib
import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.seeds import derive
from torchgad.core.state import T
from torchgad.core.status import NonFinite, Status, Stop
from torchgad.engines.sampler import Ensemble, Request, Run, Sampler
from torchgad.models.chart import host, norm
from torchgad.models.dynamics import Dynamics
from torchgad.openmm.engine import Engine, Recipe
from torchgad.openmm.watch import watched_readings

# The replicas of `Averaged` and of the paper's HMM, whose errors come from their spread alone.
BATCH = 16
# The step times the highest frequency: 1 fs for bonds to hydrogen, and stable at twice that. With
# those bonds constrained, the fastest are between heavy atoms, which are more nearly harmonic.
_PHASE, _CONSTRAINED_PHASE = 0.6, 0.75
# In ps. With rigid groups it is collisions that limit the step, and no frequency shows those: the
# limit for plain hydrogens, and the most that it grows with the root of the lightest mass.
_COLLISION_STEP, _MOST_COLLISION_STEP = 0.002, 0.0025
# Per ps: near the quickest at which a small molecule follows its restraint. Another friction is
# the user's model of the dynamics, and would only make each replica wait longer to settle.
FRICTION = 5.0
# The thermostat's kicks are most of the noise in a mean force in vacuum, and go as the friction. At
# this share of that they are no longer, and less would only slow the mixing.
_LIGHT = 0.25
# The runs of a difference or of a pair share a seed, and lie at most this many runs apart.
_REPLAYS = 2
# The power iteration for that frequency: its replicas, its rounds and its displacement in nm.
_PROBED_REPLICAS, _POWER_ROUNDS, _NUDGE = 2, 12, 1e-4
# Steps between readings of the variables, by the phase of a step. The fastest vibration turns by
# under a whole period in that time, at twice the step too, or it could pass for a constant. A step
# that the user gave is only known to be stable.
_READING_STEPS = {_PHASE: 8, _CONSTRAINED_PHASE: 6, None: 4}
# Lengths in units of the restraint's width: the half-length of a difference of forces, the largest
# jump of x that needs no steering, and the steered distance for each reading.
_PROBE, _JUMP, _PACE = 1.5, 2.5, 0.5
# At this lag in widths the restraint holds 200 kT. Steering waits some readings, then gives up.
_MOST_LAG, _PATIENCE = 20.0, 200
# In units of 1 / friction, and at most in steps: the first warming, and the shortest decorrelation
# time.
_WARMING, _DECORRELATION, _MOST_STEPS = 3.0, 2.0, 2000
# A strained start is relaxed until no force exceeds this many kJ/mol/nm, a few times the thermal
# force in a bond, in at most this many moves of this many nm.
_STRAIN, _RELAXING_MOVES, _RELAXING_MOVE = 1e4, 400, 1e-3


def _strides(steps: int, spacing: int) -> list[int]:
    return [steps % spacing] * bool(steps % spacing) + [spacing] * (steps // spacing)


class OpenMMSampler(Sampler):
    """Its noise is one stream. A run with the seed of one just before it replays that one's."""

    saved = ("stream",)

    def __init__(
        self,
        dynamics: Dynamics,
        recipe: Recipe,
        replicas: int | None,
        step: float | None,
        box: np.ndarray | None,
        whole: Callable[[np.ndarray], np.ndarray],
        loose: bool = False,
    ) -> None:
        """`box` is the start's, if its rows hold one, and `whole` joins split molecules."""
        super().__init__(dynamics)
        self._loose = loose  # as `Restraint` takes it
        self._settling = max(recipe.friction, FRICTION)
        self.few_replicas = replicas or self.few_replicas
        self.replicas = max(replicas or BATCH, BATCH // 2)
        self.recipe, self._given_step, self._box, self._whole = recipe, step, box, whole
        self._widths, self._kappa = recipe.widths, np.array(recipe.kappa)
        self.probe_length = _PROBE * float(self._widths.min())
        # Read by the estimator after each `stable_step`. The restraint oscillates, so f seems to
        # mix long before the rest of the molecule has followed x.
        self.least_decorrelation = 0
        self.stream = np.zeros(0, np.uint8)
        self._recent: dict[int, bytes] = {}  # the stream as it was before the last runs
        self._engine: Engine
        self._friction = recipe.friction  # of its series

    def hasten(self) -> None:
        self._settling, self._friction = FRICTION, _LIGHT * FRICTION

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "stream" in state:  # a run on another number of ranks has none for this one
            super().load_state_dict(state)
            self._recent = {}
            vars(self).pop("_engine", None)  # its seed is spent

    @contextlib.contextmanager
    def running(self, seed: int) -> Iterator[Engine]:
        if not hasattr(self, "_engine"):
            # Should a stored stream not fit, the noise must be new even if this seed has been used.
            unused = derive(seed, zlib.crc32(self.stream.data)) if len(self.stream) else seed
            self._engine = Engine(self.recipe, self._box, unused, self._loose)
        engine, replayed = self._engine, self._recent.get(seed)
        try:
            with engine.running(replayed or self.stream.tobytes(), seed):
                before = engine.streams.save()
                try:
                    yield engine
                finally:
                    if replayed is None:
                        self._recent = dict([*self._recent.items(), (seed, before)][-_REPLAYS:])
                        self.stream = np.frombuffer(engine.streams.save(), np.uint8).copy()
        except Exception as error:
            if isinstance(error, Stop) or not engine.has_blown_up():
                raise
            raise self._blown_up() from error

    def _blown_up(self) -> NonFinite:
        return NonFinite(
            Status.NON_FINITE,
            "OpenMM's positions became non-finite or ran away. Either the step is too long (pass a "
            "shorter step to FreeEnergy), or x pulls the molecule to where it cannot go.",
        )

    def tame_phase(self) -> tuple[np.ndarray, np.ndarray]:
        """That of the engine, unless it has blown up."""
        if self._engine.is_wild(*(phase := self._engine.phase())):
            raise self._blown_up()
        return phase

    @property
    def _spacing(self) -> int:
        phase = _CONSTRAINED_PHASE if self._engine.system.getNumConstraints() else _PHASE
        return _READING_STEPS[phase if self._given_step is None else None]

    def steps_in(self, damping_times: float, step: float) -> int:
        return min(math.ceil(damping_times / (self._settling * step)), _MOST_STEPS)

    def _advance(self, steps: int) -> None:
        """Steps that no `Request` has counted."""
        self.dynamics.meter.spend(steps)
        self._engine.advance_steps(steps)

    def _forces(self) -> np.ndarray:
        self.dynamics.meter.spend(1)
        return self._engine.forces()

    def ensemble(self, phases: list[tuple[np.ndarray, np.ndarray]], x: np.ndarray) -> Ensemble:
        states, carries = [y for y, _ in phases], [np.concatenate([v, x]) for _, v in phases]
        dtype, device = self.dynamics.dtype, self.dynamics.device
        y, carry = (torch.from_numpy(np.stack(r)).to(device, dtype) for r in (states, carries))
        return Ensemble(y, carry)

    def _relax(self, y: np.ndarray) -> np.ndarray:
        """Steepest descent, lest the heat of a strained start change the molecule's isomer."""
        engine = self._engine
        y = y.copy()
        for _ in range(_RELAXING_MOVES):
            engine.place(y)
            engine.constrain()
            engine.centre(np.array(engine.variables()))
            y, forces = engine.state(), self._forces() * (engine.inverse_masses > 0)
            if not np.abs(forces).max() > _STRAIN:
                break
            motion = engine.tangent(forces * engine.inverse_masses).ravel()
            y[: len(motion)] += _RELAXING_MOVE * motion / max(np.abs(motion).max(), 1e-300)
        return y

    def _frequency(self, y: np.ndarray, seed: int) -> float:
        """Of the fastest vibration at y, by power iteration on differences of forces."""
        engine = self._engine
        masses = 1 / np.where(engine.inverse_masses > 0, engine.inverse_masses, np.inf)
        engine.place(y)
        here, size = self._forces(), 3 * engine.atoms
        normals = np.random.default_rng(seed).standard_normal(here.shape)
        motion, square = engine.tangent(normals * engine.inverse_masses**0.5), 0.0
        for _ in range(_POWER_ROUNDS):
            if not np.abs(motion).max() > 0:
                break
            motion = motion * (_NUDGE / np.abs(motion).max())
            engine.place(np.concatenate([y[:size] + motion.ravel(), y[size:]]))
            change = engine.tangent((self._forces() - here) * engine.inverse_masses)
            square = math.sqrt((masses * change**2).sum() / (masses * motion**2).sum())
            motion = change
        return math.sqrt(square)

    def suited_step(self, states: np.ndarray, centres: np.ndarray, seed: int) -> float:
        if self._given_step is not None:
            return self._given_step
        frequencies = []
        for i, (y, centre) in enumerate(zip(states, centres, strict=True)):
            self._engine.centre(centre)
            frequencies.append(self._frequency(y, derive(seed, i)))
        if not 0 < (fastest := float(np.max(frequencies))) < math.inf:
            raise Stop(
                Status.NON_FINITE,
                "No step suits the system: its forces are not finite here, or nothing can move.",
            )
        if not self._engine.system.getNumConstraints():
            return _PHASE / fastest
        heavier = max(1.0, float(self._engine.inverse_masses.max()) ** -0.5)
        return min(_CONSTRAINED_PHASE / fastest, _COLLISION_STEP * heavier, _MOST_COLLISION_STEP)

    def stable_step(self, x: Tensor, ensemble: Ensemble, guess: float | None, seed: int) -> float:
        few = ensemble.resized(min(len(ensemble), _PROBED_REPLICAS))
        with self.running(seed):
            step = self.suited_step(host(few.y), host(few.carry[:, -len(x) :]), seed)
        step = guess if guess is not None and 0.7 < guess / step < 1.15 else step
        self.least_decorrelation = self.steps_in(_DECORRELATION, step)
        return step

    def _measure_steering_stride(self, shift: np.ndarray) -> int:
        """Return the steps for each move of the restraint in the direction `shift`, (n,).

        The restraint moves no faster than the variables' thermal speed, which in widths is its own
        angular frequency. A faster one would leave its work in the molecule as heat.
        """
        engine = self._engine
        values, forces = engine.variables(), []
        for sign in (1, -1):
            engine.centre(values + sign * shift / norm(shift / self._widths))
            forces.append(self._forces())
        pull = (forces[0] - forces[1]) / 2
        frequency = math.sqrt((pull**2 * engine.inverse_masses).sum() / self.recipe.kT)
        if not frequency > 0:  # the variables have no gradient here
            return self._spacing
        steps = _PACE / (frequency * engine.integrator.getStepSize()._value)
        return self._spacing * max(1, round(min(steps, _MOST_STEPS) / self._spacing))

    def _steer(self, origin: np.ndarray, x: np.ndarray) -> None:
        """Drag the restraint to x. Moving it at once would strike the molecule with its energy."""
        engine = self._engine
        shift = engine.wrap(x - origin)
        distance = norm(shift / self._widths)
        moves = math.ceil(distance / _PACE) if distance > _JUMP else 0
        stride = self._measure_steering_stride(shift) if moves else 0
        for move in range(1, moves + 1):
            centre = origin + shift * (move / moves)
            engine.centre(centre)
            if stride > self._spacing:
                self._advance(stride - self._spacing)
            for _ in range(_PATIENCE):
                self.dynamics.meter.spend(self._spacing)
                reached = watched_readings(engine, [self._spacing])[0]
                lag = norm(engine.wrap(reached - centre) / self._widths)
                if lag**2 <= _MOST_LAG**2 + len(x):  # heat alone gives each variable one width
                    break
                if not math.isfinite(lag) or engine.has_blown_up():
                    raise self._blown_up()
            else:
                raise Stop(
                    Status.DIVERGED,
                    f"The molecule cannot be steered from q = {origin.round(3).tolist()} to x = "
                    f"{x.round(3).tolist()}: it stays at {reached.round(3).tolist()}. If this x is "
                    "the start, it is too far from q(y0): plain numbers are in radians and nm, not "
                    "degrees or ångströms. Otherwise raise kappa.",
                )
        engine.centre(x)

    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        target, phases, replicas = host(x), [], self.dynamics.require_room(replicas)
        with self.running(seed) as engine:
            starts = []
            for y in host(y0[:replicas]):
                engine.place(y := self._relax(self._whole(y)))
                starts.append((y, np.array(engine.variables())))
            step = self.suited_step(starts[0][0][None], starts[0][1][None], seed)
            engine.integrator.setStepSize(step)
            engine.integrator.setFriction(self._settling)
            for i in range(replicas):
                y, origin = starts[i % len(starts)]
                engine.place(y)
                # OpenMM shifts new velocities by half a step of the current forces, so the
                # restraint must be at this replica's origin, not at the previous one's target.
                engine.centre(origin)
                engine.thermalise(derive(seed, i))
                self._steer(origin, target)
                if len(y0) == 1:  # several rows are replicas that are warm already
                    self._advance(self.steps_in(_WARMING, step))
                phases.append(engine.phase())
        return self.ensemble(phases, target)

    def _each_replica(
        self, ensemble: Ensemble, request: Request, friction: float, work: Callable[[Engine], T]
    ) -> tuple[Ensemble, list[T]]:
        """Steer each replica to x and do the work on it at this friction."""
        x, phases, found = host(request.x), [], []
        with self.running(request.seed) as engine:
            for y, carry in zip(host(ensemble.y), host(ensemble.carry), strict=True):
                engine.place(y)
                engine.launch(carry[: -len(x)])
                engine.integrator.setStepSize(request.step)
                engine.integrator.setFriction(self._settling)
                self._steer(carry[-len(x) :], x)
                engine.integrator.setFriction(friction)
                engine.integrator.setStepSize(request.step * (2 if request.coarse else 1))
                found.append(work(engine))
                phases.append(self.tame_phase())
        return self.ensemble(phases, x), found

    def _sums(self, x: np.ndarray, steps: int, fold: int, blocks: int = 1) -> np.ndarray:
        """Run blocks of steps that are `fold` times the fine one, and sum f over each: (blocks, n).

        The readings keep one pace through all blocks, as any pattern in it would alias too.
        """
        strides = _strides(steps * blocks, self._spacing // fold)
        gaps = self._engine.wrap(watched_readings(self._engine, strides) - x)
        # Each reading stands for the steps since the last, so that every step counts as a sample.
        running = np.repeat(gaps, strides, axis=0)
        sums = running.reshape(blocks, steps, len(x)).sum(1)
        return self._kappa * sums / host(self.dynamics.space.weights)

    def integrate(self, ensemble: Ensemble, request: Request) -> Run:
        x, fold = host(request.x), 2 if request.coarse else 1
        steps = request.steps // fold
        parts = _strides(steps, max(1, -(-steps // max(request.keep, 1))))

        def work(engine: Engine) -> tuple[np.ndarray, list[np.ndarray]]:
            sums, kept = np.zeros(len(x)), []
            for part in parts:
                if request.observe:
                    sums += self._sums(x, part, fold)[0]
                else:
                    engine.advance_steps(part)
                kept += [engine.state()] if request.keep else []
            return sums, kept

        friction = self.recipe.friction if request.observe else self._settling
        after, found = self._each_replica(ensemble, request, friction, work)
        sums, kept = (np.array(column) for column in zip(*found, strict=True))
        frames = after.y.new_tensor(kept.reshape(len(after), -1, after.y.shape[1]).swapaxes(0, 1))
        return Run(after, torch.from_numpy(sums).to(frames.device), steps * request.observe, frames)

    def series(self, ensemble: Ensemble, request: Request, blocks: int) -> tuple[Ensemble, Tensor]:
        x, fold = host(request.x), 2 if request.coarse else 1
        steps = request.steps // fold
        self.dynamics.meter.spend(len(ensemble) * steps * blocks)

        after, sums = self._each_replica(
            ensemble, request, self._friction, lambda _: self._sums(x, steps, fold, blocks)
        )
        return after, torch.from_numpy(np.stack(sums, 1) / steps).to(after.y.device)
