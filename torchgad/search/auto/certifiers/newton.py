"""The test of a point by a wide batch: Newton's steps on growing samples, then a probe."""

from __future__ import annotations

import dataclasses
import math

from torchgad.core.confidence import AIM, WITHIN_NOISE
from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.estimators.batch import Batch
from torchgad.estimators.derivatives import Derivatives
from torchgad.estimators.exact import ExactDerivatives
from torchgad.estimators.force import within_noise
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto.certifiers.candidate import Candidate, candidate, responds_linearly
from torchgad.search.auto.interface import Certifier, Evidence, Linearisation, Need
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.surrogates.tangent import Tangent, linearised, step_noise
from torchgad.search.auto.trust import MOST_STALLS, TrustRegion

# The examination begins when Newton's step is within this many tol, or within its noise.
_NEAR = 5.0
# One round multiplies the sample by at most this, since the step that it leaves must be small too.
_MOST_GROWTH = 24.0
# Rounds of the examination that may be inconclusive before the point is called degenerate.
_MOST_RETRIES = 5


class ByNewton(Certifier):
    saved = ("target", "candidate", "memory", "probing", "retries")

    def __init__(self, surrogate: Tangent) -> None:
        self._surrogate, self._source, self.problem = surrogate, surrogate.source, surrogate.problem
        self.axes = self.problem.semi_axes(surrogate.chart)
        self.target: Array | None = None  # where it measures next
        self.candidate: Candidate | None = None  # and what it last found
        self.memory = 0.0  # of the replicas in that measurement
        self.probing, self.retries = False, 0.0

    def ready(self, here: Linearisation, plan: Plan, region: TrustRegion) -> bool:
        tol, length, noise = self.problem.tol, norm(plan.step), step_noise(here, plan)
        # Where noise allows it, one more cheap step brings the examination's DF closer to x.
        near = _NEAR if here.spectrum.unstable == self.problem.index else 0.1
        near = min(near * tol, max(30 * noise, tol / 30))
        if self._source.estimator is None:  # Newton's steps are cheap and exact: go on to rounding
            near = min(near, self.problem.dynamics.eps**0.7 * norm(here.x))
            return length <= near or (length < tol and self._surrogate.stalls >= MOST_STALLS)
        short = not plan.limited and length <= max(near, WITHIN_NOISE * noise)
        return short or within_noise(here.force)

    def _spend(self, force: float, slope: int = 1, retries: float = 0.0) -> bool:
        """Set the sample of F and multiply that of DF. False after too many retries."""
        self._source.effort, self.retries = force, self.retries + retries
        self._source.slope_effort *= slope
        return self.retries <= _MOST_RETRIES

    def examine(
        self, here: Linearisation, plan: Plan, region: TrustRegion
    ) -> tuple[Linearisation, Evidence] | None:
        source, problem = self._source, self.problem
        if self.target is None:
            self.target = here.root(plan)
            if source.estimator is not None:
                if problem.needs_mixing_tests(source.estimator, self.target):
                    source.estimator.heat(source.chart.tensor(self.target))
                    source.choose_again()
                source.identify(self.target, source.estimator.y)
        if self.probing:
            return self._probe(here, region)
        measurement = source.window(self.target, True)
        if measurement is None or source.disproves(measurement, region.radius):
            return None
        subspace = source.differentiate(measurement, region.radius)
        earlier = [item for item in (*problem.known, *source.items) if item.step_effect is not None]
        found = candidate(measurement, subspace, here, earlier, region.radius, problem)
        source.note(measurement, subspace)
        source.mark()
        self.target, self.candidate = found.evidence.x, found
        self.memory = measurement.mixing.memory
        force = measurement.record(source.chart)
        return linearised(force, subspace, found.value_errors), found.evidence

    def _probe(
        self, here: Linearisation, region: TrustRegion
    ) -> tuple[Linearisation, Evidence] | None:
        found, derivatives, self.probing = self.candidate, self._source.derivatives, False
        assert found is not None
        effort = self._source.effort if self._source.estimator else None
        lengths = (region.radius, self.problem.tol, derivatives.secant)
        x = self._source.chart.tensor(found.origin)
        if isinstance(derivatives, ExactDerivatives) and derivatives.hides_slope(x, region.length):
            return here, dataclasses.replace(found.evidence, fault=messages.NOT_CONSERVATIVE)
        if responds_linearly(found, self._source.force_nearby, effort, *lengths):
            return here, dataclasses.replace(found.evidence, confirmed=True)
        if not self._spend(3 * self._source.effort, retries=1.5):
            raise Stop(Status.DEGENERATE, messages.NOT_LINEAR)
        if self.retries > 1.5 and isinstance(derivatives, Derivatives) and derivatives.dense:
            derivatives.distrust()
        return None

    def improve(self, need: Need, evidence: Evidence) -> bool:
        estimator, found, effort = self._source.estimator, self.candidate, self._source.effort
        assert found is not None
        if need is Need.MIXING and estimator is not None:
            estimator.lengthen(estimator.forecast(self.memory))
            self._source.choose_again()
            self._spend(max(1.0, effort / 2))
        elif need is Need.INDEX:
            return self._sharpen(found, evidence)
        elif need is Need.CONFIRMATION:
            self.probing = True
        elif (error := found.error).rounding_forbids(self.axes):
            return False
        elif estimator and error.noise_radius(self.axes) + error.bias(self.axes) >= 0.25:
            lean = self._source.lean and estimator.narrow
            estimator.widen() if lean else self._grow(estimator, found)
        elif not self._spend(effort, retries=1 / 8):  # only Newton's last step was too long
            raise Stop(Status.DEGENERATE, messages.NOT_LINEAR)
        return True

    def _sharpen(self, found: Candidate, evidence: Evidence) -> bool:
        """Cut the largest error of the eigenvalues: the time step's, DF's, or the last step's."""
        estimator, effort, spectrum = self._source.estimator, self._source.effort, evidence.spectrum
        if estimator is None or spectrum.with_errors(found.value_errors).index is not None:
            return self._spend(2 * effort, retries=1.0)
        biased = found.value_bias * (found.value_bias > found.value_errors / 2)
        if (shortfall := spectrum.with_errors(biased).shortfalls.max()) > 0.7:
            estimator.refine(2 if shortfall < 1.4 else 4)
            return self._spend(effort, retries=0.5)
        if estimator.narrow:
            estimator.widen()
            return True
        self._source.choose_again()
        return self._spend(effort * (1 + (evidence.share > 0.5)), 3, 1.0)

    def _grow(self, estimator: Batch, found: Candidate) -> None:
        """Shrink the micro-step and enlarge the sample, as far as the budget allows."""
        factor, growth = found.error.remedy(self.axes, estimator.sampler.order)
        estimator.refine(factor)
        now, growth = self._source.effort, growth / AIM**2
        rounds = max(1, math.ceil(math.log(max(growth, 1.0), _MOST_GROWTH)))
        effort = now * max(growth / _MOST_GROWTH ** (rounds - 1), 1.3)
        self._source.require_budget(estimator.price(now * growth), 1.25 * estimator.price(now))
        remaining = self.problem.dynamics.meter.remaining
        self._spend(min(effort, effort * 0.8 * remaining / estimator.price(effort)))
