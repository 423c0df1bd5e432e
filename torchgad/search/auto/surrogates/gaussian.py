"""F by regression on every mean force so far, for a model whose force calls are costly.

No run is made for DF alone: each window lies where it tells most, and serves F and DF together.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.regression import local
from torchgad.regression.fitter import Fitter
from torchgad.search.auto import departures
from torchgad.search.auto.interface import Aim, Linearisation, Trial
from torchgad.search.auto.surrogates import design
from torchgad.search.auto.surrogates.design import REACH, Fit
from torchgad.search.auto.surrogates.windowed import (
    KNOWN,
    LAG_SHARE,
    MOST_WAITS,
    ROUND,
    Windowed,
)
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem

# In kernel lengths: the distance beyond which the correlation of two forces is negligible.
_KERNEL_RANGE = 3.0


class Gaussian(Windowed):
    saved = ("source", "fitter", "probe", "waited", "rounds", "failures", "resolution_level")
    learned = ("source", "fitter", "probe")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.fitter = Fitter(self.chart.periods, self.series.sampler.order)

    @property
    def lengths(self) -> Array:
        return self.fitter.lengths

    def narrow(self) -> None:
        if self.fitter.prior is None:
            assert self.probe is not None
            self.fitter.begin(self.probe, self.symmetric)
        self.fitter.narrow()

    def fit(self, x: Array) -> Fit:
        series, source = self.series, self.source
        every = (*source.hints, *source.known, *series.revised(source.items))
        if self.resolution_level:  # the forces of a run-off would set the kernel's amplitude
            offsets = self.chart.wrap(np.array([item.x for item in every]) - x) / self.lengths
            distances = np.linalg.norm(offsets, axis=1)
            every = tuple(itertools.compress(every, distances <= distances.min() + _KERNEL_RANGE))
        process, items = self.fitter.posterior(every, x[None], series.reference, series.windows)
        return Fit(process, items, self.fitter.lengths, self.chart, source.longest)

    def lags(self, fit: Fit, here: Linearisation) -> bool:
        """Whether the burn-in has proved too short for the jumps of x, which is then put right."""
        if len(fit.items) <= 2 * (len(here.x) + 1):  # too few to tell it from a slope
            return False
        jumps = np.array([self.source.jumps.get(item.key, 0 * item.x) for item in fit.items])
        score, drags = local.lag(fit.process, jumps)
        softest = float(np.abs(here.modes.values).min())
        if score < SIGNIFICANT or norm(drags) < LAG_SHARE * softest * norm(jumps):
            return False
        self.source.allow_for({item.key: drag for item, drag in zip(fit.items, drags, strict=True)})
        self.fitter.expire()
        return True

    def measure(self, x: Array, region: TrustRegion | None, aim: Aim | None) -> Force | None:
        source, series, index = self.source, self.series, self.problem.index
        if not self._sampled(x):
            return None
        if self.fitter.prior is None:
            if not self._find_scale(x):
                return None
            self.fitter.begin(self.initial_lengths, self.symmetric)
        fit = self.fit(x)
        spacing = np.minimum(REACH / 2 * fit.lengths, region.radius / 2 if region else math.inf)
        here, visit = design.for_step(fit, series, x, spacing, KNOWN[not index])
        self._here = here
        if self.lags(fit, here):
            self.waited = 0
            return None
        if visit is not None and self.waited < len(x) * (1 if region and index else 2):
            source.queue = [dataclasses.replace(visit, size=self.window_size)]
            self.waited += 1
            return None
        departure, self.waited = aim.departure if aim else None, 0
        waits = departure and self.rounds < MOST_WAITS
        if departure and waits and departures.may_be_over(departure, here, index):
            source.queue = design.for_index(fit, series, x, ROUND, departure.climbed)
            self.rounds += 1
            return None
        return here.force

    def update(self, force: Force | None, trial: Trial, region: TrustRegion) -> Linearisation:
        self.source.queue, self.waited, self.rounds = [], 0, 0
        return self._here if force else self.fit(trial.origin.x).at(trial.origin.x)

    def restart(self, home: bool) -> None:
        super().restart(home)
        if home and self.resolution_level:
            self.fitter.begin(2 * self.initial_lengths, self.symmetric)
            self.fitter.narrow()
        elif home:
            self.fitter.widen()
