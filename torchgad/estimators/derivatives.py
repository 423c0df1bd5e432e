"""Chooses, by measured variance, how the derivatives of F are estimated, and builds them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgad.core.arguments import choice
from torchgad.core.seeds import normal
from torchgad.core.state import Stateful
from torchgad.core.status import NonFinite
from torchgad.engines.sampler import Request
from torchgad.engines.shared import Portion
from torchgad.estimators.controls import TableControls
from torchgad.estimators.cross_fitting import regress
from torchgad.estimators.estimator import Estimator
from torchgad.estimators.heating import replaced
from torchgad.estimators.jacobian import (
    DifferenceJacobian,
    Jacobian,
    MatrixJacobian,
    MeanJacobian,
    Proxy,
    ReducedDrift,
    by_rows,
    graph_jacobian,
    pathwise,
    reweighting,
)
from torchgad.estimators.repellers import paths_diverge
from torchgad.estimators.smoothness import is_smooth
from torchgad.estimators.window import Measurement, standard_error

FORMULAS = ("auto", "covariance", "pathwise", "difference")
# Up to this many slow variables, with no declared operator, DF is formed as a matrix. A matrix-free
# solve takes about as many products.
_DENSE_SIZE = 128
# Entries that all the passes through one graph may touch: some tens of milliseconds.
_GRAPH_ENTRIES = 4e6
# A formula whose relative error is below this is kept without trying the dearer ones; or
# below the second, if it only steers.
_GOOD_ENOUGH, _STEERS = 0.05, 0.15
# The graph of a path is held in memory, so beyond a decorrelation time of this many steps
# differences are used.
_LONGEST_PATH = 2**10
# A difference of smooth paths takes this share of the length that others need.
_SHORT = 0.05
# With this much variance explained, the controls alone give a DF that is good enough to travel by.
_NEARLY_EXACT = 400.0


def _merged(rows: Tensor, size: int) -> Tensor:
    """`size` independent rows with the same mean, but for a remainder that is dropped."""
    return rows[: len(rows) // size * size].unflatten(0, (-1, size)).mean(0)


def _refitted(measurement: Measurement, rows: Tensor, means: Tensor) -> Tensor:
    """The entries of DF are averages too, which each replica's `means` of the controls reduce."""
    controls = measurement.reduced and measurement.reduced.controls
    if not isinstance(controls, TableControls) or measurement.stationary is None:
        return rows
    usable, sets = controls.usable(measurement.stationary)
    fit = regress(rows.flatten(1)[None], means[None], sets, usable)
    return rows - fit.correction(means).reshape(rows.shape)


class Derivatives(Stateful):
    saved = learned = ("formula", "secant", "chaotic", "smooth")

    def __init__(self, estimator: Estimator, formula: str = "auto", steering: bool = False) -> None:
        """A DF for `steering` alone may be rougher, as no error rests on it."""
        self.estimator, self._good_enough = estimator, _STEERS if steering else _GOOD_ENOUGH
        self.dynamics = dynamics = estimator.dynamics
        self.dense = dynamics.n <= _DENSE_SIZE and dynamics.model.slow_operator is None
        self.secant = 0.0  # the length of the differences behind the last DF, if any
        self.chaotic = False  # nearby paths part, so that common noise is of no use
        self.smooth = False  # paths depend smoothly on x, so that a short difference is no noisier
        self.valid = ["difference"]
        if estimator.sampler.scheme is not None and dynamics.differentiable:
            self.valid = ["covariance"] * dynamics.has_energy + ["pathwise", "difference"]
        self.formula = choice("jacobian", formula, FORMULAS)
        if formula not in ("auto", *self.valid):
            lacks = "fast_energy" if len(self.valid) > 1 else "differentiable dynamics"
            raise ValueError(f"jacobian={formula!r} needs {lacks}, which this model lacks")

    def choose(self, measurement: Measurement, length: float) -> None:
        """Compare the formulas along one direction. F is nearly linear over `length`."""
        dynamics, space = self.dynamics, self.dynamics.space
        self.formula = "difference"
        estimator, x = self.estimator, measurement.x
        v = space.unit(normal((space.n,), x, estimator.seeds.next()))
        scheme, ensemble = estimator.sampler.scheme, estimator.ensemble
        if scheme is not None and ensemble is not None and not dynamics.reversible:
            steps = 2 * estimator.decorrelation
            request = Request(x, estimator.step, steps, estimator.seeds.next())
            self.chaotic = paths_diverge(scheme, ensemble, request, self._nudge(x, length) * v)
        if len(self.valid) == 1 or measurement.kept is None:
            return
        self.smooth = False
        reach, least = self._length(x, math.inf), math.inf
        reach = reach if reach < math.inf else max(length, float(space.norm(x)))
        for name in self.valid:
            if name == "difference":
                if least < math.inf and not self.dense:
                    return
            elif name == "pathwise":
                usable = not (self.chaotic or self._too_long(measurement))
                self.smooth = usable and is_smooth(dynamics, x, measurement.kept, reach, True)
                if not self.smooth:
                    continue
            elif not is_smooth(dynamics, x, measurement.kept, reach, False):
                continue
            if name != "difference" and self._explained(measurement, True):
                self.formula = name
                return
            rows = self._build(name, measurement, length, True, False).apply(v)
            error = float(space.norm(standard_error(rows)).nan_to_num(math.inf, math.inf))
            # Differences cost two longer runs for each variable, and must win by the root of that.
            cost = 2 * math.sqrt(space.n) if name == "difference" else 1.0
            if error * cost < least:
                self.formula, least = name, error * cost
            if error <= self._good_enough * space.norm(rows.mean(0)):
                return

    def distrust(self) -> None:
        """F does not change as DF says, so autograd gives way to long differences."""
        if self.formula != "difference":
            self.formula, self.smooth = "difference", False

    def _too_long(self, measurement: Measurement) -> bool:
        long = self.dense and self.estimator.decorrelation > _LONGEST_PATH
        return long and not self._explained(measurement, True)

    def _nudge(self, x: Tensor, length: float) -> float:
        """A change of x that is far above rounding, and far below any curvature."""
        return self.dynamics.eps**0.5 * (float(self.dynamics.space.norm(x)) + min(length, 1.0))

    def _length(self, x: Tensor, length: float) -> float:
        """The step of a difference: short of curvature, and of a shift in y beyond its spread."""
        estimator, dynamics = self.estimator, self.dynamics
        if estimator.sampler.probe_length:  # a sampler outside torch knows its own scale
            return estimator.sampler.probe_length
        scheme, length = estimator.sampler.scheme, length / 4
        if self.chaotic:  # each run has its whole noise, so the difference must be long
            length *= 2
        elif scheme is not None:
            length *= _SHORT if self.smooth and not estimator.slow else 1.0
            y = estimator.y[:16]
            step = y.new_full((), estimator.step)
            normals = normal((len(y), dynamics.channels), y, 0)

            def kick(at: Tensor) -> Tensor:
                return scheme.kick(dynamics.diffusion(at, y), normals, step)

            rows = dynamics.rows(x, y)
            directions = dynamics.space.unit(normal(tuple(rows.shape), x, 1)).to(rows)
            nudge = self._nudge(x, length)
            ahead, here = (
                scheme.move(dynamics.drift(at, y), step) + kick(at)
                for at in (rows + nudge * directions, rows)
            )
            shift = (ahead - here) / nudge
            response = float(shift.norm()) * math.sqrt(estimator.decorrelation)
            if response > 0 and kick(rows).any():
                length = min(length, float(kick(rows).norm()) / response)
        rounding = dynamics.eps ** (1 / 3) * float(dynamics.space.norm(x)) / 10
        return max(length, rounding)

    def _proxy(
        self, name: str, measurement: Measurement, entries: float, production: bool, coarse: bool
    ) -> tuple[Proxy, int]:
        """A proxy whose graph holds about `entries` numbers, and its count of replicas."""
        estimator, reduced, kept = self.estimator, measurement.reduced, measurement.kept
        scheme, ensemble = estimator.sampler.scheme, estimator.ensemble
        assert reduced is not None and kept is not None and scheme and ensemble
        fewest = min(len(ensemble), 64 if self.dense else 8)
        frozen = self._explained(measurement, production)
        if name == "covariance" or frozen:
            kept = self._thinned(measurement, entries, fewest)
            own = kept[:, Portion(self.dynamics, kept.shape[1], sample=True).rows]
            proxy = reweighting(reduced, measurement.x, own, frozen=name != "covariance")
            return proxy, kept.shape[1]
        # With no controls, DF magnifies what a path has yet to forget, so that is made longer.
        longer = (1.0 if reduced.controls else 2.0) if production else 0.6
        steps = 2 * math.ceil(estimator.decorrelation * longer)
        replicas = int(min(len(ensemble), 512, max(fewest, entries / (steps * self.dynamics.m))))
        portion = Portion(self.dynamics, replicas, sample=True)
        start, seed = portion.of(ensemble.resized(replicas)), portion.seed(estimator.seeds.next())
        return pathwise(reduced, scheme, start, estimator.step, steps, seed, coarse), replicas

    def _explained(self, measurement: Measurement, production: bool) -> bool:
        """The reduced drift hardly depends on y, so the change of y's law adds nothing to DF."""
        exact = self.dynamics.eps**-0.75
        return measurement.variance_reduction > (exact if production else _NEARLY_EXACT)

    def _thinned(self, measurement: Measurement, entries: float, fewest: int) -> Tensor:
        kept, reduced = measurement.kept, measurement.reduced
        assert kept is not None and reduced is not None
        width = self.dynamics.m + self.dynamics.n + getattr(reduced.controls, "size", 0)
        samples = max(fewest, int(entries / width))
        replicas = min(kept.shape[1], samples)
        return kept[:: -(-len(kept) // (samples // replicas)), :replicas]

    def _build(
        self, name: str, measurement: Measurement, length: float, production: bool, coarse: bool
    ) -> Jacobian:
        dynamics, estimator, x = self.dynamics, self.estimator, measurement.x
        if name != "difference":
            entries = _GRAPH_ENTRIES / (dynamics.n if self.dense else _DENSE_SIZE)
            entries *= 4 if production else 1
            proxy, replicas = self._proxy(name, measurement, entries, production, coarse)
            return graph_jacobian(dynamics, proxy, x, replicas)
        assert estimator.ensemble is not None and measurement.reduced is not None
        ensemble, reduced = estimator.ensemble.resized(estimator.replicas), measurement.reduced
        steps = 4 * -(-estimator.decorrelation // 4)
        seeds = [estimator.seeds.next() for _ in range(2)]

        options: dict[str, Any] = {"coarse": coarse, "paced": estimator.fixed_step is None}

        def average(at: Tensor) -> Tensor:
            burn = Request(at, estimator.step, steps, seeds[0], False, **options)
            window = replace(burn, steps=steps * (1 + production), seed=seeds[1], observe=True)
            window = replace(window, controls=reduced.controls)
            try:
                run = estimator.sampler.run(estimator.sampler.run(ensemble, burn).ensemble, window)
            except NonFinite as stop:
                if stop.failed is not None:  # doomed already, perhaps, whatever step is tried next
                    estimator.ensemble = replaced(ensemble, stop.failed)
                raise
            means = run.sums / run.samples
            force, controls = means[:, : dynamics.n], means[:, dynamics.n :].to(dynamics.dtype)
            force = force - reduced.explain(controls) if reduced.explain else force
            return torch.cat([force, means[:, dynamics.n :]], 1)

        self.secant = self._length(x, length)
        long = production and self.secant > length / 8 and not estimator.sampler.probe_length
        refit = partial(_refitted, measurement)
        return DifferenceJacobian(dynamics, average, x, self.secant, refit, long)

    def _smoothed(self, rows: Tensor, measurement: Measurement) -> Tensor:
        """Rows of DF from the samples that were kept, less what the controls there explain."""
        controls = measurement.reduced and measurement.reduced.controls
        if not isinstance(controls, TableControls) or measurement.stationary is None:
            return rows
        kept = self._thinned(measurement, 4 * _GRAPH_ENTRIES / self.dynamics.n, len(rows))
        y = kept.flatten(0, 1)
        x = self.dynamics.rows(measurement.x, y)
        drift = by_rows(self.dynamics, lambda own: self.dynamics.drift(measurement.x, own), y)
        means = controls(x, y, drift).unflatten(0, kept.shape[:2]).mean(0)
        return _refitted(measurement, rows, means.double())

    def jacobian(self, measurement: Measurement, length: float, repeats: int = 1) -> Jacobian:
        """DF where the estimator last measured, from `repeats` times the least sample.

        After a paired measurement it comes at twice the micro-step too, unless the controls are
        exact and so leave no bias.
        """
        if self.formula == "auto":
            self.choose(measurement, length)
        production, name = measurement.production or repeats > 1, self.formula
        seeds = self.estimator.seeds
        explained = name != "difference" and self._explained(measurement, production)
        from_samples = name == "covariance" or explained
        paired = measurement.coarse_kept is not None and not explained
        self.secant = 0.0
        found: list[list[Jacobian]] = [[] for _ in range(1 + paired)]
        for repeat in range(repeats if self.dense else min(repeats, 4)):  # each keeps its graph
            if repeat and (from_samples or self.dynamics.noiseless):  # else new noise will do
                twinned = paired and from_samples
                fresh = self.estimator.sample(measurement.x, 1.0, from_samples, twinned)
                measurement = fresh if from_samples else measurement
            drawn = seeds.drawn
            for coarse, estimates in enumerate(found):
                seeds.drawn = drawn
                own = replace(measurement, kept=measurement.coarse_kept) if coarse else measurement
                part = self._build(name, own, length, production, bool(coarse))
                if self.dense:
                    rows = part.dense()
                    rows = self._smoothed(rows, own) if production and from_samples else rows
                    rows = _merged(rows, min(len(rows), self.estimator.replicas))
                    if estimates:  # a running mean, lest memory grow with the repeats
                        before = estimates.pop().dense()
                        size = min(len(rows), len(before))
                        rows = (repeat * _merged(before, size) + _merged(rows, size)) / (repeat + 1)
                    part = MatrixJacobian(self.dynamics, rows)
                estimates.append(part)
        fine, *others = (each[0] if len(each) == 1 else MeanJacobian(each) for each in found)
        fine.coarse = others[0] if paired else None
        return fine

    def linearised(self, measurement: Measurement, length: float) -> Callable[[Tensor], Tensor]:
        """A function of x (n,) that is zero, with the derivatives of F in x and the parameters."""
        if self.formula == "auto":
            self.choose(measurement, length)
        name = self.formula
        if name == "difference" and (self.dynamics.has_energy or self.smooth):
            name = "covariance" if self.dynamics.has_energy else "pathwise"
        if name == "difference":
            if any(p.requires_grad for p in self.dynamics.model.parameters()):
                raise ValueError(
                    "the parameters have no gradient here: differences reach x alone, and the "
                    "model has neither a fast_energy nor paths that can be differentiated. Give "
                    "it a fast_energy, or call model.requires_grad_(False)"
                )
            matrix = self._build(name, measurement, length, True, False).dense().mean(0)
            return lambda x: matrix.to(x) @ (x - x.detach())
        plain = ReducedDrift(self.dynamics)
        reduced = measurement.reduced if self.dynamics.differentiable else plain
        if reduced and isinstance(reduced.controls, TableControls):
            assert measurement.stationary is not None
            usable, sets = reduced.controls.usable(measurement.stationary)
            columns = torch.arange(len(usable), dtype=torch.int64, device=usable.device)
            found = [columns[chosen][usable[chosen]] for chosen in sets]
            reduced = replace(reduced, balanced=max(found, key=len))
        balanced = replace(measurement, reduced=reduced)
        proxy, replicas = self._proxy(name, balanced, _GRAPH_ENTRIES / 2, True, False)

        def change(x: Tensor) -> Tensor:
            sums, weights = proxy(x.repeat(replicas, 1))
            value = sums.mean(0) / weights.mean(0)
            return value - value.detach()

        return change
