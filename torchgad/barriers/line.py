"""Samples the mean force along a segment until the error of its integral fits.

The replicas sweep forwards and backwards in turn, each time through new nodes. Those are drawn at
random, one in each of some equal cells, since a ripple can pass for a constant on any fixed grid.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy
from torch import Tensor

from torchgad.barriers import integral
from torchgad.barriers.integral import MOST_INTERVALS, SHARE, Integral, Segment
from torchgad.barriers.regression import LineFit, is_flat
from torchgad.core.confidence import AIM, FALSE_ALARM, FREEDOM, SIGNIFICANT
from torchgad.core.state import Array, Stateful
from torchgad.core.status import Status, Stop, Unmixed, Unresolved
from torchgad.estimators.estimator import LEAST_SIZE, Visit
from torchgad.estimators.force import Force, compact
from torchgad.estimators.measurements import Measurements, comparable
from torchgad.models.chart import norm
from torchgad.models.fingerprint import Fingerprint
from torchgad.search import messages
from torchgad.search.problem import Problem

# The intervals of the first sweep. The second has twice as many.
_FIRST = 8
# A window lies on the line within this share of its length, which allows float32. Those of an
# earlier line serve within the second, as when its ends were found again.
_ON_LINE, _BESIDE = 1e-4, 0.05
# A sweep adds at most this many times what there is, so that a narrow feature, a bias or a hidden
# state shows before the main cost.
_MOST_GROWTH = 4.0
# Twice the time must cut a disagreement or an error to this share, or waiting will not cure it.
_FADING = 0.8
# This many times the calls should cut an error to an eighth. One that has not fallen never will.
_IN_VAIN = 64
# With no tol: this share of the range of W, or on a flat line this share of the first error.
DEFAULT_SHARE, _DEFAULT_GAIN = 0.01, 0.1
# A regression resolves no less than this share of the force. Finer work is by a rule.
_FINEST = 1e-4


class Line(Stateful):
    """`integral` is the best answer so far, and its error holds if the replicas have `mixed`."""

    saved: tuple[str, ...] = ("estimator", "fingerprint", "integral", "mixed", "tol", "ends", "lag")
    saved += ("items", "sizes", "queue", "sweep", "sweeps", "size", "best", "intervals")

    def __init__(
        self, problem: Problem, shift: Tensor, y_end: Tensor | None, tol: float | None
    ) -> None:
        """`y_end` holds replicas at the far end, if any are known, to begin the way back with."""
        assert problem.y0 is not None
        self.problem, self.dynamics, self._y_end = problem, problem.dynamics, y_end
        self.estimator = problem.estimator(problem.y0)
        chart = self.estimator.chart
        self.segment = Segment(chart.array(problem.x0), chart.array(shift), chart.periods)
        self.fingerprint = Fingerprint.of(self.dynamics)
        self.integral: Integral | None = None
        self.mixed, self.tol = False, tol or 0.0
        self.ends = (problem.y0, problem.y0 if y_end is None else y_end)  # the last replicas there
        self.items: tuple[Force, ...] = ()  # of whole sweeps
        self.sizes: tuple[tuple[float, float], ...] = ()  # `last_size` of this sweep's windows
        self.queue: list[Visit] = []
        self.sweep: tuple[Force, ...] = ()
        self.sweeps, self.size = 0, 0.0
        self.lag = 0.0  # by which the way out and the way back have differed
        self.best = (math.inf, math.inf)  # the least error, and the force calls that it took
        self.intervals = 0  # of the rule, once one is used

    @property
    def known(self) -> tuple[Force, ...]:
        return comparable(self.problem.known) if self.estimator.refinement == 1 else ()

    @property
    def measurements(self) -> Measurements:
        whole = [dataclasses.replace(item, tested="line" * self.mixed) for item in self.items]
        own = self.estimator.revised((*whole, *self.sweep))
        return Measurements(self.fingerprint.steady(self.dynamics), own)

    def step(self) -> None:
        """One window, or the decision after a sweep. Raises `Stop` when the work is over."""
        try:
            (self._measure if self.queue else self._decide if self.sweep else self._begin)()
        except Stop as stop:
            self.mixed &= not isinstance(stop, Unmixed)
            spent = stop.status is Status.BUDGET_EXHAUSTED and not isinstance(stop, Unmixed)
            if self.lag and spent:
                raise self._hysteresis() from None
            raise

    def _begin(self) -> None:
        segment, chart = self.segment, self.estimator.chart
        for s, y in enumerate(self.ends):
            x = chart.tensor(segment.at(s))
            self.fingerprint = self.fingerprint.probed(self.dynamics, x, y[0].double())
        if segment.shift.any() and self._is_known(width := self._width()):
            fit = LineFit(segment, self.known, width, self.estimator.sampler.order, self.tol)
            found = fit.integral(self.dynamics.eps)
            if fit.mixed and found.error_bound <= (self.tol or self._default_tol(found)):
                self.integral, self.mixed = found, True
                raise Stop(Status.CONVERGED, "")
        self._set_out()

    def _width(self) -> float:
        """A regression on the line alone cannot carry a force over from beside it."""
        beside = np.isfinite(self.segment.places(self.known, _BESIDE)).sum()
        return _ON_LINE if is_flat(self.dynamics.n, beside) else _BESIDE

    def _is_known(self, width: float) -> bool:
        """Whether earlier sweeps, which passed the tests of mixing, cover it as two would."""
        places = self.segment.places([item for item in self.known if item.tested == "line"], width)
        gaps = np.diff(np.r_[0, np.sort(places[np.abs(places - 0.5) < 0.5 - _BESIDE]), 1])
        return (gaps > _ON_LINE).sum() > 1.5 * _FIRST and gaps.max() < 2 / _FIRST

    def _default_tol(self, found: Integral) -> float:
        first = _DEFAULT_GAIN * found.error.noise_radius(1.0) + 8 * norm(found.error.rounding)
        least = self.dynamics.model._least_energy_tol
        return max(DEFAULT_SHARE * float(np.ptp(found.energy)), first, least)

    def _random(self, count: int) -> Array:
        return np.random.default_rng(self.problem.seeds.next()).random(count)

    def _visits(self, places: Array, size: Array | float = LEAST_SIZE, run: int = 1) -> list[Visit]:
        """At the two micro-steps in turn, which change after each `run` of windows."""
        sizes = np.broadcast_to(size, len(places)).tolist()
        coarse = ((np.arange(len(places)) // run + run) % 2 == 1).tolist()
        return list(map(Visit, self.segment.at(places), sizes, coarse))

    def _go(self, visits: list[Visit]) -> None:
        self.queue, self.sweep, self.sizes = visits[:: (-1) ** self.sweeps], (), ()
        if self.sweeps % 2 and self._y_end is not None:
            self.estimator.start(self.estimator.chart.tensor(self.segment.at(1.0)), self._y_end)

    def _set_out(self) -> None:
        self.items, self.sweeps, self.size, self.mixed = (), 0, 0.0, False
        self.estimator.start(self.problem.x0)
        self.intervals = 0 if self.segment.shift.any() else 1
        inner = (np.arange(1, _FIRST) + self._random(_FIRST - 1) - 0.5) / _FIRST
        self._go(self._visits(np.r_[0, inner[: _FIRST * (not self.intervals)], 1]))

    def _measure(self) -> None:
        estimator, (visit, *rest), first = self.estimator, self.queue, not self.sweeps
        x = estimator.chart.tensor(visit.x)
        if first and (len(self.sweep) == 1 or not rest):
            estimator.heat(x)
        item = estimator.measure(visit)
        if first and not (self.sweep and rest):
            item = estimator.measure(visit) if estimator.free(x) else item
            self.ends = (estimator.y, self.ends[1]) if rest else (self.ends[0], estimator.y)
        self.fingerprint = self.fingerprint.add_window_probe(self.dynamics, x, estimator.y[0])
        self.sweep, self.sizes = (*self.sweep, item), (*self.sizes, estimator.last_size)
        self.queue, self.size = rest, self.size + estimator.last_size[0]

    def _pooled(self) -> list[Force]:
        """The sweep's windows, each with the mean noise of itself and its neighbours at that step.

        A skewed force makes a window that errs to one side look quiet. Weighted by their own
        noise, such windows would bias the integral.
        """
        items, times, pooled = self.sweep, [time for _, time in self.sizes], []
        rates = [item.noise * time**0.5 for item, time in zip(items, times, strict=True)]
        for i, item in enumerate(items):
            alike = [j for j, m in enumerate(items) if abs(m.step - item.step) <= item.step / 3]
            nearest = sorted(alike, key=lambda j: abs(j - i))[:3]  # noqa: B023
            noise = compact(np.concatenate([rates[j] for j in nearest]))
            pooled.append(dataclasses.replace(item, noise=noise / (len(nearest) * times[i]) ** 0.5))
        return pooled

    def _hysteresis(self) -> Unmixed:
        return Unmixed(
            f": the way out and the way back differ by {self.lag:.3g}, so the fast process stays "
            "in a hidden state. Make its slow coordinate part of x."
        )

    def _lag(self, items: tuple[Force, ...]) -> float:
        """By how much the first two sweeps differ beyond chance, at the nodes that they share.

        A hidden state that all the replicas are in shows only so. The regression has no say, as it
        would take that difference for a feature of F.
        """
        out, back, shift = items[: _FIRST + 1], items[:_FIRST:-1], self.segment.shift
        weights = np.diff(np.r_[0, self.segment.places(back[1::2], _ON_LINE), 1])
        pairs = list(zip(out, back[::2], strict=True))
        lag = abs(weights @ [(a.value - b.value) @ shift for a, b in pairs])
        spreads = [norm(np.vstack([a.noise, b.noise]) @ shift) for a, b in pairs]
        allowed = scipy.special.stdtrit(FREEDOM, 1 - FALSE_ALARM / 2) * norm(weights * spreads)
        return float(lag) if lag > allowed + SHARE * self.tol else 0.0

    def _go_back(self, out: Sequence[Force]) -> None:
        """Through the nodes of the way out, with a new one between each two, as `_lag` expects."""
        places = self.segment.places(out, _ON_LINE)
        between = places[:-1] + np.diff(places) * (0.25 + self._random(_FIRST) / 2)
        self._go(self._visits(np.sort(np.r_[places, between]), run=2))

    def _decide(self) -> None:
        """After a sweep: integrate, test the mixing, and then stop or plan the next."""
        estimator, segment, pooled = self.estimator, self.segment, self._pooled()
        items, fit, order = estimator.revised((*self.items, *pooled)), None, estimator.sampler.order
        if self.intervals:
            found = integral.by_rule(
                pooled[:: (-1) ** self.sweeps], segment.shift, self.dynamics.eps
            )
        else:
            fit = LineFit(segment, (*self.known, *items), _ON_LINE, order, self.tol)
            found = fit.integral(self.dynamics.eps)
        self.integral, self.items, self.sweeps = found, (*self.items, *pooled), self.sweeps + 1
        self.sweep = ()
        if fit and self.sweeps == 1:
            return self._go_back(pooled)
        self.tol = self.tol or self._default_tol(found)
        if fit and self.sweeps == 2:
            self.lag, before = self._lag(items), self.lag
            if self.lag > _FADING * before > 0:
                raise self._hysteresis()
        self.mixed = not self.lag and (fit is None or fit.mixed)
        if not self.mixed:
            estimator.lengthen()
            return self._set_out()
        if found.error_bound <= self.tol:
            raise Stop(Status.CONVERGED, "")
        self._require_gain(found)
        self._plan(fit, found)

    def sharpen(self, share: float) -> None:
        """After it has converged: plan one more sweep, which aims at this share of its error."""
        assert self.integral is not None
        if not self.items:  # what was known did
            return self._set_out()
        enough, order = self.tol, self.estimator.sampler.order
        self.tol = share * self.integral.error_bound
        every = (*self.known, *self.estimator.revised(self.items))
        fit = None if self.intervals else LineFit(self.segment, every, _ON_LINE, order, self.tol)
        try:
            self._plan(fit, self.integral)
        finally:
            self.tol = enough

    def _plan(self, fit: LineFit | None, found: Integral) -> None:
        """The next sweep."""
        estimator, segment, order = self.estimator, self.segment, self.estimator.sampler.order
        factor, growth = found.error.remedy(np.array([self.tol]), order)
        # The first sweeps are so short that one stray window can pass for a bias.
        sure = fit is None or self.sweeps > 2 or found.error.bias(1.0, 2 * SIGNIFICANT)
        if factor > 1 and sure:  # the windows so far are too biased to extrapolate from
            estimator.refine(factor)
            return self._set_out()
        fine = (
            self.tol < _FINEST * np.abs(found.force @ segment.shift).max()
            and not self.items[-1].step
        )
        if fit is None or fine:
            return self._go(self._affordable(found, self._by_rule(found, growth), 0.0))
        self._go(self._by_regression(fit, found))

    def _require_gain(self, found: Integral) -> None:
        calls, rounding = self.dynamics.meter.force_calls, norm(found.error.rounding)
        if rounding > SHARE * self.tol:
            raise Unresolved(Status.BUDGET_EXHAUSTED, messages.rounding(rounding, self.dynamics))
        if found.error_bound < _FADING * self.best[0]:
            self.best = (found.error_bound, calls)
        elif calls > _IN_VAIN * self.best[1]:
            raise Unresolved(
                Status.BUDGET_EXHAUSTED,
                f"The error stays near {found.error_bound:.1e} although the sample has grown "
                f"{_IN_VAIN}-fold, so longer runs keep meeting slower or rarer motion. Make its "
                "coordinate part of x, or loosen tol.",
            )

    def _by_rule(self, found: Integral, growth: float) -> list[Visit]:
        """The next sweep, whose windows alone will count."""
        size = self.sizes[-1][0] if self.intervals else LEAST_SIZE
        allowed = max(SHARE * self.tol, found.error.noise_radius(1.0))
        if not self.intervals or found.quadrature > allowed:
            if self.intervals == MOST_INTERVALS:
                raise integral.unresolved()
            self.intervals = 2 * (self.intervals or _FIRST)
        else:
            size *= min(max(growth / (AIM - SHARE) ** 2, 2.0), _MOST_GROWTH**2)
        return self._visits(integral.clenshaw_curtis(self.intervals).nodes, size)

    def _by_regression(self, fit: LineFit, found: Integral) -> list[Visit]:
        """The sweep that reaches tol at the least cost."""
        estimator, count = self.estimator, min(fit.intervals // 2, MOST_INTERVALS // 4)
        places, size = (np.arange(count) + self._random(count)) / count, None
        visits, radius = self._visits(places), found.error.noise_radius(1.0)
        if found.quadrature <= 2 * SHARE * self.tol:
            left = max(self.tol - (found.error_bound - radius), SHARE * self.tol)
            allowed = (AIM * left * norm(found.error.noise) / radius) ** 2 / fit.excess
            steps, prices = np.array([(estimator.step_of(v), estimator.cost(v)) for v in visits]).T
            last = zip(self.items[-len(self.sizes) :], self.sizes, strict=True)
            noise = np.mean([norm(m.noise @ self.segment.shift) ** 2 * own for m, (own, _) in last])
            # Even the least sweep must tell.
            totals = self.size * np.geomspace(0.1, 1e10, 140)
            size = fit.foreseen(places, steps, float(noise), prices).least(allowed, totals)
        if size is None:  # it lacks nodes, and not time at them
            if (count := len(self.items)) > MOST_INTERVALS // 2:
                raise integral.unresolved()
            return self._visits((np.arange(count) + self._random(count)) / count)
        needed = float(prices @ size) / LEAST_SIZE
        size = size * min(1.0, _MOST_GROWTH * self.size / size.sum())
        least = min(LEAST_SIZE / 4, np.sort(size)[-2])
        visits = [visit for visit in self._visits(places, size) if visit.size >= least]
        return self._affordable(found, visits, needed)

    def _affordable(self, found: Integral, visits: list[Visit], needed: float) -> list[Visit]:
        """As far as the budget goes. Reaching tol is foreseen to take `needed` force calls."""
        meter, price = self.dynamics.meter, self.estimator.cost
        if (cost := sum(map(price, visits))) > meter.remaining:
            share = meter.remaining / cost / 2
            visits = [dataclasses.replace(v, size=v.size * share) for v in visits]
        hopeless = self.problem.default_budget and meter.hopeless(needed)
        if hopeless or sum(map(price, visits)) > meter.remaining:
            cause = messages.too_costly(f"{self.tol:g}", max(needed, cost))
            raise Stop(Status.BUDGET_EXHAUSTED, f"The error is {found.error_bound:.1e}. {cause}")
        return visits
