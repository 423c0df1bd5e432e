"""Measures F with a few replicas that run long, as suits a model whose force calls are costly.

The replicas are steered from window to window, and never start again. So few of them cannot give
an error from their spread alone. It comes from the slowest waves of each one's series as well.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgad.core.confidence import FALSE_ALARM
from torchgad.core.state import Array, record
from torchgad.core.status import NonFinite, Unmixed
from torchgad.engines.sampler import Ensemble, Request
from torchgad.engines.schemes import Langevin
from torchgad.estimators.controls import Basis, TableControls
from torchgad.estimators.estimator import (
    LEAST_SIZE,
    LEAST_TURN,
    SAMPLES_PER_DECORRELATION,
    Estimator,
    Visit,
)
from torchgad.estimators.force import Force, factor_of, grouped
from torchgad.estimators.measurements import MOST_VARIABLES, most_kept
from torchgad.estimators.multitaper import contrasts, exceeds, shrunk, tapers
from torchgad.estimators.running_controls import RunningControls
from torchgad.estimators.tails import probe_tails
from torchgad.estimators.window import Measurement
from torchgad.models.chart import host

# Decorrelation times in a window of the pilot, over all replicas.
_PILOT_SIZE = 32
# Decorrelation times of heating: the few copies then have as much in all as a wide batch has.
_HEATING = 6
# A window has a block for each independent sample, up to this many.
_MOST_BLOCKS = 64
# Force calls between reports, and their work at most, as far as whole blocks allow.
_PIECE, _PIECE_WORK = 20_000, 3e9
# Windows between measurements of the micro-step.
_STEP_SPACING = 16
# The noise of a window is pooled with this many degrees of freedom from the windows before it.
# It has changed once it is surely lower by this factor.
_POOLED, _QUIETER = 48.0, 8.0
# If f forgets in a fifth of a decorrelation time, its slow waves have about this many times the
# power of those with that period. More than that lengthens the time.
_SLOW_POWER = 2.0
# The chance of a false alarm in the pilot, where it costs little.
_PILOT_ALARM = 0.05
# With the default budget, a time that has grown this much since the pilot will never do.
_MOST_LENGTHENING = 64


@record
@dataclasses.dataclass(frozen=True)
class Stretch:
    """A window in progress."""

    visit: Visit
    opening: Ensemble  # to start again from, if the step proves unstable
    basis: Basis | None = None
    means: Tensor | None = None  # (blocks, replicas, n + q), or None before the burn-in
    retries: int = 0


class Series(Estimator):
    """`advance` works on the open window. Until the replicas have mixed, it is lengthened."""

    saved = (*Estimator.saved, "controls", "visited", "stretch", "noise", "piloting", "reference")
    saved += ("last_step", "windows", "size_done", "time", "lengths")
    learned = (*Estimator.learned, "controls", "visited", "noise", "piloting", "reference")
    # No answer depends on the friction, so it is raised to this, and fourfold in a burn-in.
    damping = (0.5, 128)

    def __init__(self, *arguments: Any, patient: bool = True, **options: Any) -> None:
        """A `patient` one waits for the replicas to mix for as long as the budget lasts."""
        super().__init__(*arguments, **options)
        self._patient = patient
        if self.adaptive:
            self.sampler.hasten()
        self.sampler.plan_series(self.replicas)
        self.reference = 0.0  # the micro-step whose bias is the unit of all others
        self.piloting, self.controls = True, RunningControls(self.dynamics)
        self.visited: Tensor | None = None  # more states than there are replicas, for the step
        self.stretch: Stretch | None = None
        # By `Visit.coarse`: A(x) of late, and its degrees of freedom.
        self.noise: dict[bool, tuple[Array, float]] = {}
        self.windows, self.last_step = 0, math.nan
        self.size_done = 0.0  # in windows that passed the test of their memory
        # By key: a window's time, and its decorrelation time's.
        self.lengths: dict[int, tuple[float, float]] = {}
        self.time = 0.0  # in all windows, over all replicas

    @property
    def replicas(self) -> int:
        return self.fixed_replicas or self.sampler.few_replicas

    @property
    def settling(self) -> float:
        return 4 * self.damping[0] / max(self._least_decorrelation(), 1)

    @property
    def decorrelation_time(self) -> float:
        return self.decorrelation * self.step if self.stable else 0.0

    def step_of(self, visit: Visit) -> float:
        return self.step * (1 + visit.coarse) * self.sampler.biased

    def bias(self, coarse: bool) -> float:
        """The time-step bias of a window, as a multiple of that at `reference`."""
        ratio = self.step * (1 + coarse) / self.reference
        return ratio**self.sampler.order * self.sampler.biased

    def _rows(self, visit: Visit) -> list[int]:
        """The replicas that run in this window."""
        replicas = len(self.ensemble or ()) or self.replicas
        if visit.turn is None or self.piloting:
            return list(range(replicas))
        count = min(max(int(visit.size / LEAST_TURN), 1), replicas)
        return sorted((visit.turn * count + i) % replicas for i in range(count))

    def _shape(self, visit: Visit) -> tuple[int, int, int]:
        """The burn-in, the blocks, and the length of each. Lengths are in fine steps."""
        least = _PILOT_SIZE if self.piloting else LEAST_SIZE * (visit.turn is None)
        size = max(max(visit.size, least) / len(self._rows(visit)), LEAST_TURN)
        blocks = min(math.ceil(SAMPLES_PER_DECORRELATION * size), _MOST_BLOCKS)
        steps = 4 * math.ceil(size * self.decorrelation / blocks / 4)
        return self.decorrelation + self.decorrelation % 2, blocks, steps

    def cost(self, visit: Visit) -> int:
        burn, blocks, steps = self._shape(visit)
        calls = self.replicas * (burn + blocks * steps) * self.sampler.stages
        return calls // (1 + (visit.coarse and self.sampler.biased))

    def noise_covariance(self, x: Tensor) -> Tensor:
        return x.new_tensor(self.noise[False][0] / np.outer(self.chart.root, self.chart.root))

    def covariance(self, visit: Visit) -> Array:
        """Of the force that this window will give."""
        noise = self.noise.get(visit.coarse) or self.noise[not visit.coarse]
        return noise[0] / (max(visit.size, LEAST_SIZE) * self.decorrelation_time)

    def open(self, visit: Visit) -> None:
        coarse = visit.coarse and self.sampler.biased
        visit = dataclasses.replace(visit, x=self.chart.rounded(visit.x), coarse=coarse)
        x, last = self.chart.tensor(visit.x), self.stable
        ensemble = seen = self.ensemble or self.start(x)
        if not self.pilot_decorrelation or self.windows % _STEP_SPACING == 1:
            if self.visited is not None:
                seen = Ensemble(self.visited, seen.resized(len(self.visited)).carry)
            self.measure_step(x, seen, self.refinement == 1)
            if self.pilot_decorrelation and last and self.stable:
                self.decorrelation = math.ceil(self.decorrelation * last / self.stable)
            self.decorrelation = max(self.decorrelation, self._least_decorrelation())
        self.stretch, self.windows = Stretch(visit, ensemble), self.windows + 1
        self.last_step = self.step_of(visit)

    def lengthen(self, forecast: float = 2.0) -> None:
        hopeless = self.decorrelation >= _MOST_LENGTHENING * self.pilot_decorrelation > 0
        super().lengthen(math.inf if hopeless and not self._patient else forecast)
        self.noise = {coarse: (noise, 0.0) for coarse, (noise, _) in self.noise.items()}

    def revised(self, items: Sequence[Force]) -> tuple[Force, ...]:
        """With no less than today's noise in those whose burn-in has since proved too short."""
        pooled = max(self.noise.values(), key=lambda pool: pool[1], default=None)

        def revise(item: Force) -> Force:
            time, decorrelation_time = self.lengths.get(item.key, (0.0, math.inf))
            if pooled is None or 1.5 * decorrelation_time >= self.decorrelation_time:
                return item
            missing = pooled[0].diagonal() / time / (item.noise**2).sum(0)
            return dataclasses.replace(item, noise=item.noise * np.sqrt(missing.clip(1.0)))

        return tuple(map(revise, items))

    def free(self, x: Tensor, seen: Tensor | None = None) -> bool:
        return super().free(x, self.visited)

    def _pilot_again(self) -> None:
        self.visited, self.piloting = None, True

    def heat(self, x: Tensor) -> bool:
        self.piloting |= (heated := self._heat(x, 1 / 2, 2 * self.decorrelation, _HEATING))
        return heated

    def estimate_tail_error(self, x: Array, states: Sequence[Tensor], size: float) -> Array:
        """Return a covariance factor (k, n) of F at x for the tail that no window has reached.

        `states` are values of `visited` near x, and `size` is the sample that F rests on, in
        decorrelation times.
        """
        scheme, point = self.sampler.scheme, self.chart.tensor(x)
        if scheme is None or self.visited is None or not states:
            return np.zeros((0, len(x)))
        basis, y = self.controls.basis(point, self.visited), torch.cat(list(states))
        controls = TableControls(scheme, basis, self.step, self.seeds.next(), False)

        def reduce_drift(x: Tensor, y: Tensor, drift: Tensor) -> Tensor:
            values = torch.cat([self.dynamics.slow(x, y), controls(x, y, drift)], 1)
            return point.new_tensor(self.controls.reduced(host(values)))

        probe = probe_tails(self.dynamics, reduce_drift, point, y, y.std(0) > 0, is_costly=True)
        if probe is None:
            return np.zeros((0, len(x)))
        return self.chart.array(probe.compute_error(size * SAMPLES_PER_DECORRELATION))

    def running_mean(self) -> Force | None:
        """The plain mean of f over what has been sampled of the open window."""
        if self.stretch is None or self.stretch.means is None or not len(self.stretch.means):
            return None
        mean = self.stretch.means.mean((0, 1))[: self.dynamics.n]
        return Force.unjudged(self.stretch.visit.x, self.chart.array(mean))

    def measure(self, visit: Visit) -> Force:
        self.open(visit)
        while (item := self.advance()) is None:
            pass
        return item

    def sample(
        self, x: Tensor, effort: float = 1.0, production: bool = False, paired: bool = False
    ) -> Measurement:
        if self.piloting:
            self.measure(Visit(self.chart.array(x), 0.0, False))
        assert self.ensemble is not None
        if isinstance(self.sampler.scheme, Langevin):  # derivatives follow the model's own friction
            damped = math.ceil(2 / (self.dynamics.model.friction * self.step))
            self.decorrelation = max(self.decorrelation, damped)
        size = math.ceil(effort * _PILOT_SIZE / self.replicas)
        request = Request(x, self.step, self.decorrelation, self.seeds.next(), False, paced=True)
        steps, keep = size * self.decorrelation, size * SAMPLES_PER_DECORRELATION
        window = Request(x, self.step, steps, self.seeds.next(), keep=keep, paced=True)
        run = self.sampler.run(self.sampler.run(self.ensemble, request).ensemble, window)
        self.ensemble = run.ensemble
        found = Measurement.plain(self.dynamics, x, run.sums / run.samples, run.kept)
        return dataclasses.replace(found, production=production)

    def extrapolated(self, x: Tensor, effort: float) -> Measurement:
        found, point, mixed = self.sample(x, 1.0, True), self.chart.array(x), True
        self.heat(x)
        size, windows, time = effort * _PILOT_SIZE, [], 0.0
        try:
            while self.decorrelation_time > 1.5 * time:  # until both pass the test of their memory
                time = self.decorrelation_time
                windows = [self.measure(Visit(point, size, coarse)) for coarse in (False, True)]
        except Unmixed:
            windows, mixed = [found.record(self.chart)] * 2, False
        fine, coarse = (self.chart.tensor(window.value) for window in windows)
        noise, other = (self.chart.tensor(window.noise) for window in windows)
        order = self.sampler.order
        share = (self.fixed_step is None) / (2**order - 1) if self.sampler.biased else -0.5
        return dataclasses.replace(
            found,
            rows=(fine + share * (fine - coarse))[None],
            rounding=found.rounding.nan_to_num(),
            tails=torch.cat([(1 + share) * noise, share * other]),
            step_effect=(fine - coarse)[None] * self.sampler.biased,
            order=order,
            mixing=found.mixing._replace(steady=mixed),
        )

    def advance(self) -> Force | None:
        """Sample a bounded amount. Returns the measurement once a window is full and has mixed."""
        stretch = self.stretch
        assert stretch is not None
        try:
            stretch = self.stretch = self._piece(stretch)
        except NonFinite as stop:
            self.stretch = self.visited = None
            x = self.chart.tensor(stretch.visit.x)
            if stretch.visit.turn is not None:  # its rows are not those of all the replicas
                stop.failed = None
            opening = self._retry(stop, x, stretch.opening, stretch.retries)
            self.stretch = Stretch(stretch.visit, opening, retries=stretch.retries + 1)
            return None
        assert stretch.means is not None and self.ensemble is not None
        if len(stretch.means) < self._shape(stretch.visit)[1]:
            return None
        self.stretch = None
        item, remembers = self._conclude(stretch.visit, host(stretch.means))
        if self.piloting and remembers:
            self.open(stretch.visit)
            return None
        self.pilot_decorrelation = self.pilot_decorrelation or self.decorrelation
        self.piloting = False
        self.ensemble = self.ensemble.resized(self.replicas)
        self.reference = self.reference or self.step
        return item

    def _piece(self, stretch: Stretch) -> Stretch:
        whole, sampler, visit = self.ensemble, self.sampler, stretch.visit
        assert whole is not None
        rows = torch.tensor(self._rows(visit), device=whole.y.device)
        ensemble = Ensemble(whole.y[rows], whole.carry[rows])
        burn, blocks, steps = self._shape(visit)
        x, step = self.chart.tensor(visit.x), self.step
        options: dict[str, Any] = {"coarse": visit.coarse, "paced": True}
        options["damping"] = self.settling / 4 * self.adaptive
        request = Request(x, step, steps, self.seeds.next(), **options)
        if stretch.means is None:
            changes: dict[str, Any] = {"steps": burn, "seed": self.seeds.next(), "observe": False}
            changes["damping"] = self.settling
            burning = dataclasses.replace(request, keep=8 * bool(sampler.scheme), **changes)
            ensemble, _, _, kept = sampler.run(ensemble, burning)
            if len(kept):
                earlier = [] if self.visited is None else [self.visited]
                self.visited = torch.cat([*earlier, kept.flatten(0, 1)])[-len(kept) * len(whole) :]
            if self.visited is not None and self.reducing:
                stretch = dataclasses.replace(stretch, basis=self.controls.basis(x, self.visited))
        if stretch.basis is not None and sampler.scheme is not None:
            step, seed = self.step_of(visit), self.seeds.next()
            controls = TableControls(sampler.scheme, stretch.basis, step, seed, False)
            request = dataclasses.replace(request, controls=controls, stride=controls.stride)
        done = [] if stretch.means is None else [stretch.means]
        calls = min(_PIECE, _PIECE_WORK / max(self.dynamics.work, 1)) * (1 + visit.coarse)
        count = min(blocks - sum(map(len, done)), max(1, int(calls / (len(ensemble) * steps))))
        ensemble, means = sampler.series(ensemble, request, count)
        pairs = ((whole.y, ensemble.y), (whole.carry, ensemble.carry))
        self.ensemble = Ensemble(*(old.index_copy(0, rows, new) for old, new in pairs))
        return dataclasses.replace(stretch, means=torch.cat([*done, means]))

    def _conclude(self, visit: Visit, means: Array) -> tuple[Force, bool]:
        """The measurement, and whether f outlasted the decorrelation time, which then doubles."""
        blocks, replicas, n = len(means), means.shape[1], self.dynamics.n
        size = blocks * self._shape(visit)[2] / self.decorrelation
        weights = tapers(blocks, min(2 * round(size) + 1, blocks - 1))
        duration = size * self.decorrelation_time / (blocks * (weights[0] ** 2).sum())
        terms = np.tensordot(weights, means, 1)
        rows = contrasts(terms)
        own, reduced = (self.controls.reduced(part) * self.chart.root for part in (terms[0], rows))
        self.controls.learn(rows * duration**0.5)
        rounding = self.dynamics.eps * np.abs(means[..., :n]).max((0, 1)) * self.chart.root + 1e-150
        both = np.hstack([rows[:, :n] * self.chart.root, reduced])

        def slow_rows(size: float) -> int:
            return replicas * (min(max(round(size / 2), 1), blocks // 4) + 1) - 1

        low, high = np.split(np.hypot(both, 1e2 * np.tile(rounding, 2)), [slow_rows(size)])
        remembers = exceeds(low, high, _SLOW_POWER, _PILOT_ALARM if self.piloting else FALSE_ALARM)
        remembers = remembers or exceeds(low[: replicas - 1], high, _SLOW_POWER, FALSE_ALARM)
        self.time += size * replicas * self.decorrelation_time
        if remembers:
            self.lengthen()
        else:
            self.size_done += size * replicas
        slow, time = reduced[: slow_rows(size / (1 + remembers))], replicas * duration
        noise = self._pool(slow.T @ slow / len(slow) * duration, len(slow), visit.coarse)
        if n <= MOST_VARIABLES:
            noise = factor_of(noise / time + np.diag(rounding**2))
        else:  # its own few rows give the correlations, as a whole matrix would fill the memory
            slow = grouped(np.vstack([slow, rounding]))
            sizes = np.sqrt(noise.diagonal() / time + rounding**2)
            noise = slow * sizes / np.linalg.norm(slow, axis=0)
        key, force, step = self.seeds.key, own.mean(0), self.step_of(visit)
        self.last_size = (size * replicas, time)
        lengths = [*self.lengths.items(), (key, (time, self.decorrelation_time / (1 + remembers)))]
        self.lengths = dict(lengths[-most_kept(n) :])
        return Force(visit.x, force, noise, key=key, step=step, replicas=own - force), remembers

    def _pool(self, own: Array, freedom: float, coarse: bool) -> Array:
        """A(x) for a window, from itself and the last few at its step.

        Rare excursions make most windows look quieter than they are, so the pool starts again only
        where the noise has fallen by far. A window that is plainly noisier keeps its own.
        """
        before, weight = self.noise.get(coarse) or (self.noise.get(not coarse, (own,))[0], freedom)
        ratios = own.diagonal() / before.diagonal().clip(1e-300)
        quieter = (scipy.special.fdtr(freedom, weight, _QUIETER * ratios) < FALSE_ALARM).any()
        weight = 0.0 if quieter or self.piloting else min(weight, _POOLED)
        pooled = (freedom * own + weight * before) / (freedom + weight)
        self.noise = self.noise | {coarse: (pooled, freedom + weight)}
        noisier = (scipy.special.fdtrc(freedom, _POOLED, ratios) < FALSE_ALARM).any()
        return shrunk((own + pooled) / 2 if noisier else pooled, freedom + weight)

    def apply_lesson(self, lesson: dict[str, Any]) -> None:
        super().apply_lesson(lesson)
        self.noise = {coarse: (noise, 0.0) for coarse, (noise, _) in self.noise.items()}

    def snapshot(self) -> dict[str, Any]:
        own = {"noise": self.noise, "visited": self.visited, "stretch": None, "piloting": False}
        return super().snapshot() | own
