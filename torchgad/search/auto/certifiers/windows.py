"""The test of a point by a few long series: opposite windows around it, until its error fits.

The error of x rests on those windows alone, which get a level and a time-step bias of their own.
The rest of the data and the kernel supply DF, and are tested against them.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import scipy

from torchgad.core.confidence import AIM, FALSE_ALARM, FREEDOM
from torchgad.core.state import Array, record
from torchgad.estimators.error import ErrorBudget
from torchgad.estimators.estimator import Visit
from torchgad.estimators.force import Force, remaining_share
from torchgad.models.chart import norm, svd
from torchgad.regression import local
from torchgad.search.auto.interface import Certifier, Evidence, Linearisation, Need, Surrogate
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.surrogates import design
from torchgad.search.auto.surrogates.design import REACH, Fit
from torchgad.search.auto.surrogates.gaussian import Gaussian
from torchgad.search.auto.surrogates.tangent import Tangent
from torchgad.search.auto.surrogates.windowed import ROUND
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.auto.verdict import lacking, slope_error

# Windows count as local up to this many tol from the answer, or errors of it if those are larger.
LOCAL = 4.0
# The slope among them must be known to this share, along the longest axis of the error. It may
# differ from DF by this share beyond its noise.
_GAIN_ERROR, _GAIN_SLACK = 0.35, 0.1
# The search has arrived where noise gives such a force with this chance.
ARRIVED = 0.1
# A round adds at most this share to the sample, as the centre may still move.
_MOST_GROWTH = 0.5
# With fewer decorrelation times than this at the answer, the tests of the mixing have little power.
# They come to at least this many windows.
LEAST_TESTED, _TESTED_WINDOWS = 128, 8
# An eigenvalue is zero once it has had this many times the sample of all that came before.
INDEX_BUDGET = 30.0
# With work to go for this many of its least samples, a wide batch repays them with its controls.
_WIDE_SAMPLES = 10


@record
@dataclasses.dataclass(frozen=True)
class Appraisal:
    evidence: Evidence
    error: ErrorBudget
    centre: Array  # where the next windows belong
    unit: Array  # (n,): of their distances from it
    response: Array  # (n, n): from an error in F to the share of tol that it takes
    signed: bool  # every eigenvalue at the centre has a sign, if not yet all around it
    refuted: bool  # windows that it was not fitted to contradict the regression


def vanishes(here: Linearisation, chance: float) -> bool:
    """Whether noise alone would make the force this large, with at least this chance."""
    noise, force = here.basis @ here.force.noise.T, here.basis @ here.force.value
    scores = np.linalg.lstsq(noise, force, rcond=None)[0]
    return bool(scipy.special.chdtrc(len(force), scores @ scores) > chance)


def appraise(
    fit: Fit, here: Linearisation, axes: Array, index: int, order: int, bias: float, eps: float
) -> Appraisal:
    """`axes` are those of tol. The micro-step has the factor `bias`, of this order."""
    process, x, lengths = fit.process, here.x, fit.lengths
    response = here.basis.T @ here.modes.newton() @ here.basis
    scatter = here.force.noise @ response.T
    unit = np.minimum(axes * max(1.0, norm(scatter / axes)), REACH / 2 * lengths)
    gaps = fit.chart.wrap(process.data.x - x)
    near = np.linalg.norm(gaps / unit, axis=1) <= LOCAL
    near &= np.array([item.step < fit.longest for item in fit.items])
    chosen = [fit.items[i] for i in near.nonzero()[0]]
    windows, residuals = process.data.take(near), process.residuals()[near]
    excess, mixed = local.excess_noise(chosen, residuals, response / axes[:, None])
    more = max(excess / process.inflation, 1.0)  # than the regression has allowed for

    found = local.tangent(process, x, 0.0)
    level = local.level(process, near, found)
    step = response @ level.force
    noise = np.concatenate([level.noise * more**0.5, found.slope_noise @ step]) @ response.T
    ways = svd(noise / unit, full_matrices=False)[2][: len(here.basis)] * unit
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
    gain, gain_error = local.gains(windows, residuals, gaps[near], found.jacobian, ways)
    limit = scipy.special.ndtri(1 - FALSE_ALARM / 2 / len(gain)) * more**0.5
    steeper = bool((np.abs(gain) > limit * gain_error + _GAIN_SLACK).any())
    refuted = mixed and (steeper or level.score > more * level.limit)
    flatter = min(max(1 + gain[0] + gain_error[0], _GAIN_ERROR), 1.0)  # as far as they show it
    effect = remaining_share(order) * (2**order - 1) * bias * level.bias @ response.T
    error = ErrorBudget(
        noise=noise / flatter,
        freedom=FREEDOM,
        step_effect=effect[0],
        step_noise=effect[1:] * more**0.5,
        rounding=eps * np.abs(x),
        remainder=np.zeros_like(x),  # the posterior's noise covers the curvature too
        slope_error=slope_error(here.spectrum),
    )

    # Over the distance that may remain, no eigenvalue may change its sign.
    aside = ways[0] * min(math.hypot(norm(scatter), norm(step)), REACH * norm(ways[0] * lengths))
    change = fit.at(x + aside).modes.values.real - here.modes.values.real
    at_centre = here.spectrum.with_errors(here.errors * more**0.5)
    spectrum = at_centre.with_errors(np.hypot(at_centre.errors, change))
    trusted = spectrum.index is not None and norm(step / lengths) < REACH
    v, w = here.directions(index)
    evidence = Evidence(
        x=x + step if trusted else x,
        **error.summary(axes),
        values=spectrum.values,
        errors=spectrum.errors,
        v=v,
        w=w,
        near=True,
        mixed=mixed,
        confirmed=bool(trusted and gain_error[0] <= _GAIN_ERROR and not refuted),
    )
    signed = at_centre.index is not None
    return Appraisal(evidence, error, x, unit, response / axes[:, None], signed, refuted)


class ByWindows(Certifier):
    saved = ("arrival", "before", "index_size", "last", "tests_mixing")

    def __init__(self, surrogate: Gaussian) -> None:
        self._surrogate, self._source, self.problem = surrogate, surrogate.source, surrogate.problem
        self._series, self._fitter = surrogate.series, surrogate.fitter
        self.axes = self.problem.semi_axes(surrogate.chart)
        self.arrival: Array | None = None
        self.before = (0.0, 0.0)  # the decorrelation times and the time that were spent until then
        self.index_size = 0.0  # and the decorrelation times since then on eigenvalues
        self.last: Appraisal | None = None
        self.tests_mixing = True

    def ready(self, here: Linearisation, plan: Plan, region: TrustRegion) -> bool:
        short = not plan.limited and norm(plan.step @ here.basis / self.axes) < 0.5
        return short or vanishes(here, ARRIVED)

    def _pairs(self, centre: Array, unit: Array, size: float, ways: Array) -> None:
        """Queue opposite windows, along a direction that is drawn with the factor `ways`."""
        way = np.random.default_rng(self.problem.seeds.next()).standard_normal(len(ways)) @ ways
        self._source.queue = design.for_position(
            centre, unit, size, way, self._series.sampler.order
        )

    def _is_near(self, x: Array, item: Force) -> bool:
        return norm(self._source.chart.wrap(item.x - x) / self.axes) <= LOCAL

    def _tested_before(self, x: Array) -> bool:
        """Whether this point has passed the tests of mixing in an earlier call."""
        tested = (item for item in self._source.known if item.tested == "point")
        near = sum(self._is_near(x, item) for item in tested)
        return near >= _TESTED_WINDOWS or not self.tests_mixing

    def examine(
        self, here: Linearisation, plan: Plan, region: TrustRegion
    ) -> tuple[Linearisation, Evidence] | None:
        source, series, fitter = self._source, self._series, self._fitter
        if self.arrival is None:
            self.arrival = centre = here.root(plan)
            self.before = (series.size_done, series.time)
            source.identify(centre, series.y)
            self.tests_mixing = self.problem.needs_mixing_tests(series, centre)
            if source.hints:
                source.hints = ()
                fitter.expire()
            if not self._tested_before(centre):
                if source.free(centre):
                    fitter.expire()
                series.heat(source.chart.tensor(centre))
            unit = np.minimum(self.axes, REACH / 2 * fitter.lengths)
            self._pairs(centre, unit, 0.0, np.diag(unit))
        if not self._surrogate.looked_around():
            return None
        centre = self.arrival if self.last is None else self.last.centre
        here = (fit := self._surrogate.fit(centre)).root(centre, self.axes)
        if self._surrogate.lags(fit, here):
            return None
        step = (series.sampler.order, series.bias(False), source.dynamics.eps)
        self.last = found = appraise(fit, here, self.axes, self.problem.index, *step)
        source.mixed = found.evidence.mixed
        if found.refuted:  # F has features that the fit smoothed away
            fitter.narrow()
            unit = np.minimum(found.unit, REACH / 2 * fitter.lengths)
            if (unit < found.unit).any():
                self._pairs(found.centre, unit, 0.0, np.diag(unit))
            return None
        enough = series.size_done - self.before[0] >= LEAST_TESTED or self._tested_before(here.x)
        if enough and found.evidence.mixed and self.tests_mixing:
            source.vouch(functools.partial(self._is_near, here.x))
        if enough and lacking(found.evidence) is None:
            size = series.size_done - self.before[0]
            tail = series.estimate_tail_error(here.x, source.recent_states, size)
            error = found.error.cover_tail(tail @ found.response.T * self.axes, self.axes)
            evidence = dataclasses.replace(found.evidence, **error.summary(self.axes))
            self.last = found = dataclasses.replace(found, evidence=evidence, error=error)
        moved = norm((here.x - self.arrival) / fit.lengths) > 2 * REACH
        pulled = found.evidence.spectrum.index is None and not vanishes(here, FALSE_ALARM)
        changes = {"near": not (moved or pulled), "confirmed": found.evidence.confirmed and enough}
        return here, dataclasses.replace(found.evidence, **changes)  # type: ignore[arg-type]

    def _plan(self) -> tuple[int, float, float, float]:
        """For tol: the factor on the step, the samples wanted and allowed, and the calls."""
        found, series = self.last, self._series
        assert found is not None
        factor, growth = found.error.remedy(self.axes, series.sampler.order)
        error = norm(found.error.noise / self.axes)
        worth = design.size_for(series, found.centre, found.response, error)
        wanted = worth * max(growth / AIM**2 - 1, 0.1)
        size = max(_MOST_GROWTH * (series.time - self.before[1]) / series.decorrelation_time, ROUND)
        calls = series.cost(Visit(found.centre, wanted, False)) * (size > ROUND)
        return factor, wanted, size, calls

    def successor(self, here: Linearisation, need: Need) -> Surrogate | None:
        """A wide batch, if its controls would repay it within the calls that are foreseen."""
        series, (factor, _, _, foreseen) = self._series, self._plan()
        fixed = series.sampler.scheme is None or self.problem.replicas is not None
        if fixed or need is not Need.POSITION or factor > 1:
            return None
        wide = Tangent(dataclasses.replace(self.problem, y0=series.y.double()), series)
        wide.source.remember(self._source.measurements)
        assert wide.source.estimator is not None
        return wide if foreseen > _WIDE_SAMPLES * wide.source.estimator.price(1.0) else None

    def improve(self, need: Need, evidence: Evidence) -> bool:
        found, source, series = self.last, self._source, self._series
        assert found is not None
        if need is Need.MIXING:
            series.lengthen()
        ways, (factor, wanted, size, foreseen) = found.error.noise, self._plan()
        if need is Need.MIXING:
            size = max(min(wanted, size), ROUND)
        elif factor > 1:  # the coarse step is then too long for its bias to follow a power
            source.longest, size = 1.5 * series.step, ROUND
            series.refine(factor)
        elif need is Need.INDEX:
            if self.index_size > INDEX_BUDGET * self.before[0]:
                return False
            size = size if found.signed else max(self.index_size / 3, ROUND)
            self.index_size += size
            if not found.signed:
                fit = self._surrogate.fit(found.centre)
                source.queue = design.for_index(fit, series, found.centre, size)
                return True
        elif need is Need.CONFIRMATION:
            ways, size = (svd(ways / found.unit)[2][:1] * found.unit, max(size / 2, ROUND))
            if found.evidence.confirmed:  # only the tests of mixing need a larger sample
                size = LEAST_TESTED - (series.size_done - self.before[0])
        elif found.error.rounding_forbids(self.axes):
            return False
        else:
            source.require_budget(foreseen)
            size = min(wanted, size)
        self._pairs(found.centre, found.unit, size, ways)
        return True
