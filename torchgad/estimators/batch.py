"""Measures F on a wide batch of replicas, as suits a model whose force calls are cheap.

They are independent, so their spread gives the error. Control variates lower it, and a coupled run
at twice the micro-step gives the bias.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgad.core.status import NonFinite, Status, Stop, Unmixed
from torchgad.engines.sampler import BLOCK, Request, whole_blocks
from torchgad.estimators import controls as table
from torchgad.estimators.conclusion import conclude
from torchgad.estimators.controls import Basis, Controls, TableControls
from torchgad.estimators.estimator import (
    FIRST_DECORRELATION,
    LEAST_SIZE,
    LONG_DECORRELATION,
    SAMPLES_PER_DECORRELATION,
    Estimator,
    Visit,
)
from torchgad.estimators.force import Force
from torchgad.estimators.heating import rescue
from torchgad.estimators.linear_controls import LinearControls
from torchgad.estimators.mixing import Mixing
from torchgad.estimators.window import Measurement, Window

# An operation on up to this many entries costs little more than Python's overhead for it.
_FREE_ENTRIES = 2**14
# Up to this many fast variables, half the replicas still give the regression rows enough.
_FEW_VARIABLES = 2
# Enough replicas for the tests of mixing, though not for a long table of controls.
_NARROW = 64
# Fewer do for an ODE that comes to rest.
_RESTING = 16
# A production window, in decorrelation times of about five correlation times each.
_PRODUCTION_BURN, _PRODUCTION_WINDOW = 1.5, 2.0
# Stable steps in which the fastest motion is forgotten.
_SNAPSHOT_STEPS = 16
# Replicas are added only while each window keeps this size, so burn-in stays a small share.
_SIZE_PER_REPLICA = 8
# A piece of a window, in steps and in entries: a second or so between checkpoints and interrupts.
PIECE_STEPS, _PIECE_ENTRIES = 4096, 2**24

# Replicas behind A(x), whose relative error is about 1.5 over the root of their number.
_NOISE_REPLICAS = 2048


class Batch(Estimator):
    """A travelling window is one decorrelation time, after a burn-in of half of one.

    With `adaptive`, it takes few replicas until `widen` is called, and after that half of them for
    windows that are not for production, if the controls are few.
    """

    saved = (*Estimator.saved, "heated", "narrow", "resting", "drifting", "wandering", "window")
    learned = (*Estimator.learned, "heated", "narrow", "resting", "drifting", "wandering")
    damping = (6.0, LONG_DECORRELATION)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        dynamics, fixed = self.dynamics, self.fixed_replicas or self.sampler.replicas
        model, n, m, adaptive = dynamics.model, dynamics.n, dynamics.m, self.adaptive
        declared = model.fast_operator is not None or model.noise_covariance is not None
        self.linear = declared or (m > table.MOST_COORDINATES and n > table.MOST_FORCES)
        self._wide = fixed or self._enough_replicas()
        self._halved = adaptive and not (fixed or self.linear) and m <= _FEW_VARIABLES
        self.narrow = self.may_narrow = adaptive and not fixed and self._wide > _NARROW
        self._may_rest, self.resting = adaptive and not fixed and dynamics.noiseless, False
        self.most_replicas = fixed or max(self._wide, min(4096, _FREE_ENTRIES // m))
        self.decorrelation //= 1 + self.linear
        self.heated, self.drifting = False, True
        self.wandering: Tensor | None = None  # the entries of y that are not stationary, if any
        self.window: Window | None = None

    def _enough_replicas(self) -> int:
        m = self.dynamics.m
        if self.linear or m > table.MOST_COORDINATES:
            return 64 if m <= 256 and not self.linear else 32 if m <= 1024 else 16
        return 256 if table.polynomial_count(m) <= 128 else 512

    @property
    def replicas(self) -> int:
        return _RESTING if self.resting else _NARROW if self.narrow else self._wide

    def widen(self) -> None:
        self.narrow = False

    def settle(self, x: Tensor, mixing: Mixing | None = None) -> bool:
        """One round of the pilot, which doubles the decorrelation time until f mixes in it."""
        mixing = mixing or self.sample(x).mixing
        if not (mixing.decorrelated and mixing.steady):
            self.lengthen(self.forecast(mixing.memory))
        elif not self.free(x) and (self.heated or not self.heat(x)):
            self.pilot_decorrelation = self.decorrelation
        return self.pilot_decorrelation > 0

    def adapt(self, mixing: Mixing) -> None:
        """Follow the relaxation time while travelling, at a bounded cost."""
        if not mixing.decorrelated:
            longest = max(self.decorrelation, 4 * self.pilot_decorrelation)
            self.decorrelation = min(self.decorrelation * 3 // 2, longest)
        elif mixing.memory < 0.3 and mixing.mixed and self.decorrelation > FIRST_DECORRELATION:
            self.decorrelation = self.decorrelation * 2 // 3

    def forecast(self, memory: float) -> float:
        """For a window much shorter than the relaxation time, 1 - memory ≈ window / (4 time)."""
        return 1 / max(1 - memory, 1e-3) if self.decorrelation >= LONG_DECORRELATION else 1.0

    def price(self, effort: float) -> float:
        """The force calls of a production, paired window, roughly."""
        replicas, burn, quarter = self._plan(effort, True)
        return 1.5 * replicas * (burn + 4 * quarter) * self.sampler.stages

    def _effort(self, visit: Visit) -> float:
        """The least visit is the least window of a narrow batch."""
        return max(1.0, visit.size / LEAST_SIZE * min(1.0, _NARROW / self.replicas))

    def cost(self, visit: Visit) -> float:
        return self.price(self._effort(visit))

    def measure(self, visit: Visit) -> Force:
        x = self.chart.tensor(visit.x)
        if visit.size / LEAST_SIZE * _NARROW >= self._wide:
            self.widen()
        while not self.pilot_decorrelation:
            self.settle(x)
        before, found = self.decorrelation, self._mixed(x, self._effort(visit), patient=True)
        # One doubling may have been a false alarm.
        self.decorrelation = max(before, self.decorrelation // 2)
        self.last_size = (max(visit.size, LEAST_SIZE), len(found.rows) * found.duration)
        return found.record(self.chart, self.seeds.key)

    def extrapolated(self, x: Tensor, effort: float) -> Measurement:
        while not self.pilot_decorrelation:
            self.settle(x)
        self.heat(x)
        return self._mixed(x, effort, patient=False)

    def _mixed(self, x: Tensor, effort: float, patient: bool) -> Measurement:
        while not (found := self.sample(x, effort, True, True)).mixing.mixed:
            try:
                self.lengthen(self.forecast(found.mixing.memory))
            except Unmixed:
                if patient:
                    raise
                break
            effort = max(1.0, effort / 2)
        return found

    def _pilot_again(self) -> None:
        self.heated = self.resting = False

    def heat(self, x: Tensor) -> bool:
        self.heated = True
        steps = whole_blocks(min(3 * self.decorrelation, LONG_DECORRELATION))
        return self._heat(x, 1 / 4, steps, 1)

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved if name != "sampler"}

    def _plan(self, effort: float, production: bool) -> tuple[int, int, int]:
        halved = self._halved and not (production or self.narrow or self.resting)
        replicas = self.replicas // (1 + halved)
        size = effort * (_PRODUCTION_WINDOW if production else 1.0)
        while 4 * replicas <= self.most_replicas and size >= 4 * _SIZE_PER_REPLICA:
            replicas, size = 4 * replicas, size / 4
        unit = 2 if self.linear else 4
        quarter = size * self.decorrelation / 4
        burn = self.decorrelation * (_PRODUCTION_BURN if production else 0.5)
        # Whole blocks suit the compiled kernel, once rounding up to them costs little.
        burn, quarter = (whole_blocks(s, BLOCK if s > 4 * BLOCK else unit) for s in (burn, quarter))
        return replicas, burn, quarter

    def begin(
        self, x: Tensor, effort: float = 1.0, production: bool = False, paired: bool = False
    ) -> None:
        """Open a window with `effort` times the least sample. `paired` measures the step's bias."""
        x = x.to(self.dynamics.dtype).double()  # the point that the model will really see
        if self.pilot_decorrelation and self.free(x):
            while not self.settle(x):
                pass
        ensemble = self.measure_step(x, self.ensemble or self.start(x), not production)
        self.decorrelation = max(self.decorrelation, self._least_decorrelation())
        replicas, burn, quarter = self._plan(effort, production)
        ensemble = self.ensemble = ensemble.resized(replicas)
        coupled = ensemble if paired and self.sampler.biased else None
        self.window = Window(x, production, burn, quarter, ensemble, coupled)

    def sample(
        self, x: Tensor, effort: float = 1.0, production: bool = False, paired: bool = False
    ) -> Measurement:
        self.begin(x, effort, production, paired)
        while (measurement := self.advance()) is None:
            pass
        return measurement

    def advance(self) -> Measurement | None:
        """Sample a bounded amount of the open window. Returns the measurement when it is full."""
        window, work = self.window, 0
        assert window is not None
        limit = whole_blocks(min(PIECE_STEPS, _PIECE_ENTRIES / window.opening.y.numel()))
        try:
            while window.done < window.burn + 4 * window.quarter:
                if work >= limit:
                    self.window = window
                    return None
                before = window.done
                window = self._piece(window, limit)
                work += window.done - before
            measurement = self._conclude(window)
            if self.heatable and not measurement.mixing.mixed and self.fixed_step is None:
                self._require_none_lost(window.x)
        except NonFinite as stop:
            self.window = None
            opening = self._retry(stop, window.x, window.opening, window.retries)
            plan = (window.x, window.production, 2 * window.burn, 2 * window.quarter)
            coupled = window.coupled and opening
            self.window = Window(*plan, opening, coupled, retries=window.retries + 1)
            return None
        self.window = None
        return measurement

    def running_mean(self) -> Force | None:
        """The plain mean of f over what has been sampled of the open window."""
        if (window := self.window) is None or not window.samples:
            return None
        mean = torch.stack(window.sums).sum(0).mean(0)[: self.dynamics.n] / window.samples
        return Force.unjudged(self.chart.array(window.x), self.chart.array(mean))

    def noise_covariance(self, x: Tensor) -> Tensor:
        """By batch means, on copies of the replicas at a finer step."""
        sampler, ensemble, finer, means = self.sampler, self.ensemble, 1, []
        assert ensemble is not None
        if sampler.scheme is not None:
            many = min(_NOISE_REPLICAS, _FREE_ENTRIES // self.dynamics.m)
            ensemble, finer = ensemble.resized(max(len(ensemble), many)), 4 // sampler.order
        step, steps = self.step / finer, 2 * self.decorrelation * finer
        for _ in range(5):  # in the first, the copies part
            run = sampler.run(ensemble, Request(x, step, steps, self.seeds.next(), compile=False))
            ensemble = run.ensemble
            means.append(run.sums / run.samples)
        # Batches of length T fall short by a term in 1/T, which two lengths cancel.
        quarters = torch.stack(means[1:])
        halves = quarters.unflatten(0, (2, 2)).mean(1)
        long, short = (torch.atleast_2d(m.flatten(0, 1).T.cov()) for m in (halves, quarters))
        return (4 * long - short) * steps * step

    def _require_none_lost(self, x: Tensor) -> None:
        assert self.ensemble is not None
        if rescue(self.dynamics, x, self.ensemble) is not None:
            raise Stop(
                Status.NON_FINITE,
                "The fast process steps out of its domain, even with the micro-step "
                f"{self.step:.3g}. Change to a variable with no boundary, such as log y.",
            )

    def _basis(self, x: Tensor, y: Tensor) -> Basis:
        def spread(values: Tensor) -> Tensor:
            scale = values.std(0)
            return torch.where(scale > 0, scale, 1.0)

        force = y.new_zeros(2, 0)
        incomplete = self.dynamics.m > 2 or self.wandering is not None
        if incomplete and not self.linear and self.dynamics.n <= table.MOST_FORCES:
            force = self.dynamics.slow(x, y)
        scales = spread(force) if force.numel() else force[0]
        frequency = y.new_zeros(self.dynamics.m)
        if self.wandering is not None and not self.linear:
            frequency = table.frequencies(self.dynamics, x, y, self.wandering)
        sharp = self.dynamics.m <= table.MOST_SHARP and self.slow
        return Basis(x, y.mean(0), spread(y), force.mean(0), scales, frequency, sharp)

    def controls(self, basis: Basis | None, step: float) -> Controls | None:
        if basis is None or self.sampler.scheme is None:
            return None
        if self.linear:
            return LinearControls(self.dynamics, basis, self.decorrelation * step)
        return TableControls(self.sampler.scheme, basis, step, self.seeds.next())

    def _snapshots(self, window: Window, steps: int) -> int:
        """To keep from a quarter, for DF and the tails: more from a long one, if that is cheap."""
        more = min(steps // _SNAPSHOT_STEPS, _FREE_ENTRIES // window.opening.y.numel())
        return max(4 if window.production else 2, more)

    def _piece(self, window: Window, limit: int) -> Window:
        assert self.ensemble is not None
        burning = window.done < window.burn
        into = window.done if burning else (window.done - window.burn) % window.quarter
        left = (window.burn if burning else window.quarter) - into
        request = Request(window.x, self.step, min(left, limit), self.seeds.next(), not burning)
        request = replace(request, paced=self.fixed_step is None)
        if window.done == window.burn:
            basis = self._basis(window.x, self.ensemble.y) if self.reducing else None
            window = replace(window, start=self.ensemble.y, basis=basis)
        if not burning:
            controls = self.controls(window.basis, self.step)
            keep = self._snapshots(window, request.steps) if left <= limit else 0
            stride = controls.stride if controls else 2
            request = replace(request, controls=controls, stride=stride, keep=keep)
        run = self.sampler.run(self.ensemble, request)
        self.ensemble = run.ensemble
        if window.coupled is not None:
            controls = self.controls(window.basis, 2 * self.step)
            coarse = replace(request, coarse=True, controls=controls)
            other = self.sampler.run(window.coupled, coarse)
            before = 0.0 if window.coupled_sums is None else window.coupled_sums
            window = replace(
                window,
                coupled=other.ensemble,
                coupled_sums=None if burning else before + other.sums,
                coupled_samples=window.coupled_samples + other.samples,
                coupled_kept=window.coupled_kept + (other.kept,) * bool(request.keep),
            )
        if not burning:
            sums = (*window.sums[:-1], window.sums[-1] + run.sums) if into else None
            window = replace(
                window,
                sums=sums or (*window.sums, run.sums),
                samples=window.samples + run.samples,
                kept=(*window.kept, run.kept) if request.keep else window.kept,
            )
        return replace(window, done=window.done + request.steps)

    def _conclude(self, window: Window) -> Measurement:
        apart = self.decorrelation / SAMPLES_PER_DECORRELATION
        spacing = min(apart, _SNAPSHOT_STEPS / self.refinement)
        measurement = conclude(window, self.y, self.sampler, self.step, spacing, self.controls)
        assert measurement.stationary is not None and measurement.resting is not None
        self.drifting = not measurement.mixing.steady
        self.resting = self._may_rest and bool(measurement.resting.all())
        wandering = ~(measurement.stationary | measurement.resting)
        self.wandering = wandering if bool(wandering.any()) else None
        return measurement
