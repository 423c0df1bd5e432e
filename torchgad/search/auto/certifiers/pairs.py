"""The test of a point in many variables: windows on it for its place, and pairs around it for DF.

The index rests on pairs alone that lie about the point, span all directions, and go no further
along any mode than about tol. So a mode that changes its sign within them does so within tol.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchgad.core.confidence import AIM, FALSE_ALARM, FREEDOM, WITHIN_NOISE
from torchgad.core.state import Array, record
from torchgad.estimators.error import ErrorBudget
from torchgad.estimators.estimator import LEAST_TURN, Visit
from torchgad.estimators.force import Force, compact, remaining_share
from torchgad.models.chart import norm
from torchgad.regression import local
from torchgad.regression.distortion import Distortion, distortion
from torchgad.regression.pairs import Pairs, Slopes
from torchgad.search.auto import steps
from torchgad.search.auto.certifiers.windows import ARRIVED, INDEX_BUDGET, LEAST_TESTED, vanishes
from torchgad.search.auto.interface import Certifier, Evidence, Linearisation, Need
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.surrogates import design
from torchgad.search.auto.surrogates.design import REACH
from torchgad.search.auto.surrogates.kalman import Kalman, linearised
from torchgad.search.auto.surrogates.windowed import ROUND
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.auto.verdict import slope_error

# Pairs count if their centre is within this many amplitudes. Beyond those that span all directions,
# this share more test the fit.
_NEAR, _SPARE = 1.25, 0.5
# A round adds at least and at most these multiples of the sample: on the centre, and of the pairs,
# where one poor direction may be all that is lacking.
_GROWTH, _PAIRS_GROWTH = (0.3, 1.5), (0.25, 1.0)
# The share of an amplitude by which F may bend over one, unseen by `distortion`. A window speaks
# for a point no further off than this share, since a soft mode may bend far more.
_BEND, _CARRIED = 0.25, 1 / 3


class Level(NamedTuple):
    """F at the centre, from the windows on it or close by."""

    items: list[Force]
    gap: Array  # their mean place, from the centre
    force: Array  # (1 + k, n): at step zero, and its covariance factor
    effect: Array  # the same, of doubling the micro-step
    residuals: Array

    @staticmethod
    def of(items: list[Force], gaps: Array, biases: Array, slopes: Array, unit: Array) -> Level:
        """By weighted least squares on the `biases`, if these differ. `unit` weighs the outputs."""
        weights = 1 / np.array([norm(item.noise * unit) + 1e-150 for item in items])
        values = np.array([item.value for item in items]) - gaps @ slopes.T
        design = np.c_[np.ones(len(items)), biases * (np.ptp(biases) > biases.max() / 2)]
        shares = np.linalg.pinv(design * weights[:, None]) * weights

        def combined(own: Array) -> Array:
            noise = np.concatenate([share * m.noise for share, m in zip(own, items, strict=True)])
            return np.vstack([own @ values, compact(noise)])

        force, effect = map(combined, shares)
        return Level(items, shares[0] @ gaps, force, effect, values - design @ shares @ values)


@record
@dataclasses.dataclass(frozen=True)
class Standing:
    """What the next round is planned from."""

    here: Linearisation
    error: ErrorBudget
    spanned: bool  # DF is that of the pairs that count
    sizes: tuple[float, float]  # of the windows on the centre, and of those pairs
    moved: bool  # the centre has, by enough to need windows of its own


class ByPairs(Certifier):
    saved = ("arrival", "centre", "scatter", "index_size", "last")

    def __init__(self, surrogate: Kalman) -> None:
        self._surrogate, self._source, self.problem = surrogate, surrogate.source, surrogate.problem
        self._series, self._scales = surrogate.series, surrogate.scales
        self.arrival: Array | None = None
        self.centre = np.zeros(0)  # of the windows
        self.scatter = 0.0  # of the root, in tol
        self.index_size = 0.0  # the decorrelation times that pairs have had
        self.last: Standing | None = None

    @property
    def _amplitude(self) -> float:
        return self._surrogate.amplitude(1.0)

    def ready(self, here: Linearisation, plan: Plan, region: TrustRegion) -> bool:
        if not plan.limited and norm(plan.step @ here.basis / self._scales.x) < 0.5:
            return True
        return _vanishes(here, ARRIVED, 2 / 3 * WITHIN_NOISE)

    def _on_centre(self, size: float) -> None:
        """Queue windows at both micro-steps, in the shares that extrapolate best."""
        fine = design.fine_share(2**self._series.sampler.order)
        parts = ((fine / 2, False), (1 - fine, True), (fine / 2, False))
        self._source.queue = [Visit(self.centre, size * share, coarse) for share, coarse in parts]

    def _level(self, items: Sequence[Force], jacobian: Array) -> Level | None:
        series, scales = self._series, self._scales
        places = np.array([item.x for item in items])
        again = (places[1:] == places[:-1]).all(1)
        gaps = scales.chart.wrap(places - self.centre)
        reach = max(_CARRIED * self._amplitude, self.scatter)
        near = np.linalg.norm(gaps / scales.x, axis=1) <= reach
        near &= (np.r_[False, again] | np.r_[again, False]) & self._allowed(items)
        chosen = [items[i] for i in near.nonzero()[0]]
        biases = np.array([(item.step / series.step) ** series.sampler.order for item in chosen])
        return Level.of(chosen, gaps[near], biases, jacobian, scales.force) if chosen else None

    def _allowed(self, items: Iterable[Force]) -> Array:
        return np.array([item.step < self._source.longest for item in items], dtype=bool)

    def _counted(self, free: int) -> Pairs:
        pairs, amplitude = self._surrogate.pairs(self.centre), self._amplitude
        longest = 1.05 * self._surrogate.extent(amplitude, free)
        near = np.linalg.norm(pairs.centre, axis=1) <= _NEAR * amplitude
        near &= np.linalg.norm(pairs.offset, axis=1) <= longest
        near &= self._allowed(pairs.windows[:, 0])
        # Those of this call count only if they had today's burn-in.
        recent = self._series.lengths
        times = np.array([recent.get(m.key, (0, math.inf))[1] for m in pairs.windows[:, 0]])
        return pairs.take(near & (1.5 * times >= self._surrogate.settled))

    def _size(self, items: Sequence[Force]) -> float:
        """In decorrelation times. Those of earlier calls count as the least."""
        lengths, time = self._series.lengths, self._series.decorrelation_time
        return sum(lengths[m.key][0] / time if m.key in lengths else LEAST_TURN for m in items)

    def examine(
        self, here: Linearisation, plan: Plan, region: TrustRegion
    ) -> tuple[Linearisation, Evidence] | None:
        source, series, surrogate = self._source, self._series, self._surrogate
        if self.arrival is None:
            self.arrival = self.centre = here.root(plan)
            source.identify(self.centre, series.y)
            if self.problem.needs_mixing_tests(series, self.centre):
                source.free(self.centre)
                series.heat(source.chart.tensor(self.centre))
            self._on_centre(ROUND)
        if not surrogate.looked_around():
            return None
        surrogate.absorb()
        basis, scales = surrogate.basis(self.centre), self._scales
        slopes, pairs = surrogate.slopes(basis), self._counted(len(basis))
        items = (*source.known, *series.revised(source.items))
        if (level := self._level(items, slopes.jacobian)) is None:
            self._on_centre(ROUND)
            return None
        here = linearised(self.centre, level.force[0], level.force[1:], slopes, basis)
        found = None
        if len(pairs.odd) >= (1 + _SPARE) * len(basis):
            found = self._tested(pairs, here, level)
            if found.lagging:
                series.lengthen()
                surrogate.settled = series.decorrelation_time
            elif found.blurred:
                surrogate.narrow(self._amplitude)
            if found.lagging or found.blurred:
                return None
            fit, covariance = pairs.slopes()
            own = Slopes.of(fit, found.excess * covariance, pairs.noise(scales), scales, basis)
            level = self._level(items, own.jacobian) or level
            here = linearised(self.centre, level.force[0], level.force[1:], own, basis)
        return here, self._appraise(here, level, pairs, found)

    def _tested(self, pairs: Pairs, here: Linearisation, level: Level) -> Distortion:
        scale, order = self._scales.force, self._series.sampler.order
        coarse = [m for m in level.items if m.step >= 0.75 * max(m.step for m in level.items)]
        variance = 1 / sum(len(scale) / (norm(m.noise * scale) ** 2 + 1e-300) for m in coarse)
        force = (level.force[0] + 2**order * level.effect[0]) * scale
        noise, modes = pairs.noise(self._scales), self._surrogate.modes(here)
        return distortion(pairs, noise, modes, (force, max(variance, 1e-4 * pairs.variance.min())))

    def _appraise(
        self, here: Linearisation, level: Level, pairs: Pairs, found: Distortion | None
    ) -> Evidence:
        axes, basis, order = self._scales.x, here.basis, self._series.sampler.order
        signs, spectrum = 1.0 - 2 * (here.modes.values.real > 0), here.spectrum
        least = 0.0 if spectrum.index is not None else 2 * here.least_damping
        newton = steps.climb(here.modes, signs, basis @ here.force.value, math.inf, least)
        step, response = newton.step @ basis, basis.T @ newton.response @ basis
        excess, mixed = local.excess_noise(level.items, level.residuals, response / axes[:, None])
        way, amplitude = step - level.gap, self._amplitude
        assert here.slope_noise is not None
        carried = here.slope_noise @ (basis @ way) @ basis
        effect = remaining_share(order) * (2**order - 1) * level.effect @ response.T
        error = ErrorBudget(
            noise=np.vstack([level.force[1:] * excess**0.5, carried]) @ response.T,
            freedom=FREEDOM,
            step_effect=effect[0],
            step_noise=effect[1:] * excess**0.5,
            rounding=self._source.dynamics.eps * np.abs(here.x),
            remainder=way * _BEND * norm(way / axes) / amplitude,
            slope_error=slope_error(spectrum),
        )
        self._source.mixed, self.scatter = mixed, norm(level.force[1:] @ response.T / axes)
        # The centre follows only what noise does not explain, so that the pairs go on counting.
        distance, reach = norm(step / axes), REACH * self._surrogate.length
        shift = min(max(distance - self.scatter**2 / max(distance, 1e-300), 0.0), reach)
        self.centre = here.x + step * shift / max(distance, 1e-300)
        sizes = (self._size(level.items), self._size(list(pairs.windows.flat)))
        moved = shift > _CARRIED * amplitude
        confirmed = found is not None and distance <= amplitude and sizes[0] >= LEAST_TESTED
        if confirmed and not moved and spectrum.index is not None and error.bound(axes) <= 1:
            tail = self._series.estimate_tail_error(here.x, self._source.recent_states, sizes[0])
            error = error.cover_tail(tail @ response.T, axes)
        self.last = Standing(here, error, found is not None, sizes, moved)
        assert self.arrival is not None
        # A precise force differs from zero even where the root lies well within tol.
        pulled = spectrum.index is None and distance > 1
        pulled = pulled and not _vanishes(here, FALSE_ALARM, WITHIN_NOISE + 1)
        v, w = here.directions(self.problem.index)
        return Evidence(
            x=here.x + step * (spectrum.index is not None and distance < reach),
            **error.summary(axes),
            values=spectrum.values,
            errors=spectrum.errors,
            v=v,
            w=w,
            near=not pulled and norm((self.centre - self.arrival) / axes) <= 2 * reach,
            mixed=mixed,
            confirmed=confirmed and not moved,
        )

    def improve(self, need: Need, evidence: Evidence) -> bool:
        last, source, series, axes = self.last, self._source, self._series, self._scales.x
        assert last is not None
        factor, growth = last.error.remedy(axes, series.sampler.order)
        if need is Need.MIXING:
            series.lengthen()
        elif factor > 1:  # the coarse step is then too long for its bias to follow a power
            source.longest = 1.5 * series.step
            series.refine(factor)
        elif need is Need.POSITION:
            if last.error.rounding_forbids(axes):
                return False
            source.require_budget(series.cost(Visit(self.centre, growth * last.sizes[0], False)))
        if need is Need.MIXING or factor > 1:
            self._on_centre(ROUND)
            return True
        paired = need is Need.INDEX or (need is Need.CONFIRMATION and not last.spanned)
        if last.moved or not paired or not evidence.share <= 1:
            wanted = np.clip(growth / AIM**2 - 1, *_GROWTH) * last.sizes[0]
            self._on_centre(max(wanted, ROUND))
        if not paired:
            return True
        if self.index_size > INDEX_BUDGET * (series.size_done - self.index_size):
            return False
        self._around(last, sum(visit.size for visit in source.queue))
        return True

    def _around(self, last: Standing, beside: float) -> None:
        """Queue pairs. While the root is known less well than tol, they go as far as its error."""
        surrogate, free = self._surrogate, len(last.here.basis)
        amplitude = surrogate.amplitude(max(self.scatter, 1.0))
        shortfall = float(last.here.spectrum.shortfalls.max())
        size = max(np.clip(shortfall**2 / AIM**2 - 1, *_PAIRS_GROWTH) * last.sizes[1], beside)
        count = max(size / LEAST_TURN / 2 / (1 + _SPARE), 4.0)
        count = min(count, free) if last.spanned or amplitude > self._amplitude else free
        counts = (math.ceil(count), math.ceil(_SPARE * count))
        self.index_size += max(size, 2 * LEAST_TURN * sum(counts))
        surrogate.plan(self.centre, last.here, amplitude, counts, size)


def _vanishes(here: Linearisation, chance: float, errors: float) -> bool:
    """A force along the leading mode would hide among the many others, so it has its own test."""
    dual = here.directions(1)[1][0]
    spreads = np.linalg.norm(here.force.noise, axis=0)
    alone = dataclasses.replace(here, force=Force(here.x, here.force.value, np.diag(spreads)))
    return abs(dual @ here.force.value) < errors * norm(here.force.noise @ dual) and vanishes(
        alone, chance
    )
