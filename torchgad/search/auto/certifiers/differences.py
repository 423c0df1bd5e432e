"""The test of a point whose forces are exact and cheap: central differences all around it."""

from __future__ import annotations

import functools

import numpy as np

from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto import probes
from torchgad.search.auto.interface import Certifier, Evidence, Linearisation, Need, Surrogate
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.surrogates.davidson import Davidson
from torchgad.search.auto.surrogates.secant import Secant
from torchgad.search.auto.trust import MOST_STALLS, TrustRegion


class ByDifferences(Certifier):
    def __init__(self, surrogate: Secant) -> None:
        self._surrogate, self._source, self.problem = surrogate, surrogate.source, surrogate.problem

    def ready(self, here: Linearisation, plan: Plan, region: TrustRegion) -> bool:
        lost = norm(plan.step) <= self._surrogate.rounding(here, region)
        return lost or self._surrogate.last_steps >= MOST_STALLS

    def examine(
        self, here: Linearisation, plan: Plan, region: TrustRegion
    ) -> tuple[Linearisation, Evidence]:
        sample, tol = functools.partial(self._source.evaluator.around, here.x), self.problem.tol
        found = probes.certify(sample, here, region.length, tol, self.problem.dynamics.eps)
        # DF that does not predict the probes is replaced, and the search goes on with that one.
        doubted, fault = not found.faithful and not self._source.differenced, ""
        if doubted:
            self._source.differenced = True
            here = self._surrogate.renew(here, region)
        elif not found.conservative and found.bound < probes.NEAR * region.length:
            fault = messages.NOT_CONSERVATIVE
        spectrum, reach = found.spectrum, min(tol, probes.LINEAR * region.length)
        if not (found.faithful and found.conservative):
            spectrum = spectrum.with_errors(spectrum.errors.clip(np.abs(spectrum.values).min()))
        probed = not doubted and spectrum.index is not None and reach > 100 * found.bound
        tests = {"near": not doubted, "fault": fault}
        tests["confirmed"] = not probed or probes.holds_at(sample, here, reach)
        error = {"stderr": found.stderr, "bound": found.bound, "share": found.bound / tol}
        return here, Evidence.exact(here, self.problem.index, spectrum, **error, **tests)

    def successor(self, here: Linearisation, need: Need) -> Surrogate | None:
        """A black box that fails the probes may have more noise than its dtype explains."""
        noisy = need is Need.CONFIRMATION or not self.problem.dynamics.differentiable
        return Davidson(self.problem, here) if noisy else None
