"""F by a filter that follows the search, for a costly model with many variables.

Every window is one of an opposite pair, which is moved in all variables at once, and furthest along
the soft modes. So a pair gives F at its centre, and tells something of every entry of DF.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.estimators.estimator import LEAST_SIZE, LEAST_TURN, Visit
from torchgad.estimators.force import Force
from torchgad.models.chart import norm, svd
from torchgad.regression.fitter import PERIOD_SHARE
from torchgad.regression.pairs import Pairs, Scales, Slopes, offsets
from torchgad.regression.tracker import Tracker
from torchgad.search.auto import departures, trust
from torchgad.search.auto.interface import Aim, Linearisation, Trial
from torchgad.search.auto.surrogates.design import REACH, SOFT
from torchgad.search.auto.surrogates.windowed import KNOWN, LENGTH_PER_PROBE, MOST_WAITS, Windowed
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem

# The root mean square of an offset's parts along the modes, as a share of the largest.
_SPREAD = 0.5
# A step gets a pair for each so many variables, and at least two.
_VARIABLES_PER_PAIR = 10
# Pairs of earlier calls serve as a start within this many lengths.
_BORROWED = 2.0


def linearised(x: Array, force: Array, noise: Array, slopes: Slopes, basis: Array) -> Linearisation:
    least = float(slopes.errors[np.abs(slopes.modes.values).argmin()]) / 2
    parts = (slopes.modes, slopes.errors, slopes.noise, least)
    return Linearisation(Force(x, force, noise), basis, basis @ slopes.jacobian.T, *parts)


class Kalman(Windowed):
    """Its own distances are in units of tol."""

    saved = (
        *("source", "probe", "waited", "rounds", "failures", "length", "longest", "tracker"),
        *("origin", "home", "pending", "centre", "settled", "resolution_level"),
    )
    learned = ("source", "probe", "length", "tracker")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.scales = Scales(self.chart, problem.semi_axes(self.chart), self.symmetric)
        periods = np.where(self.chart.periods > 0, self.chart.periods, math.inf)
        self._longest = float((PERIOD_SHARE * periods / self.scales.x).min())
        self.length, self.longest = 0.0, self._longest  # over which F bends, and the most it may be
        # After the last round, the last step that was kept, and the start.
        self.tracker: Tracker | None = None
        self.origin: Tracker | None = None
        self.home: Tracker | None = None
        self.pending = 0  # the windows of the round in progress
        self.centre: Array | None = None  # of that
        self.settled = 0.0  # the decorrelation time, below which replicas have been seen to lag

    def apply_lesson(self, lesson: dict[str, Any]) -> None:
        """DF steers the first steps, and F is measured anew."""
        super().apply_lesson(lesson)
        assert (own := self.tracker) is not None
        covariance = np.pad(own.covariance[1:, 1:], (1, 0))
        covariance[0, 0] = (self.length * norm(own.rows[1:])) ** 2
        self.tracker = dataclasses.replace(own, covariance=covariance)

    @property
    def lengths(self) -> Array:
        return self.length * self.scales.x

    def amplitude(self, wanted: float) -> float:
        """The largest part of an offset along one mode, as far as F is linear."""
        return min(wanted, self.length / LENGTH_PER_PROBE)

    def narrow(self, amplitude: float = math.inf) -> None:
        """Also to half of this amplitude."""
        length = min(self.length or self._probed(), LENGTH_PER_PROBE * amplitude)
        self.length = self.longest = length / 2
        self.pending = 0

    def _probed(self) -> float:
        return float((self.initial_lengths / self.scales.x).min()) / LENGTH_PER_PROBE

    def _least_amplitude(self) -> float:
        """On the way: that of an offset of two probes, and more while a step waits."""
        wanted = max(2 * self._probed() / self.extent(1.0, len(self.scales.x)), 1.0)
        return self.amplitude(wanted * 2 ** (self.waited / 2))

    def basis(self, x: Array) -> Array:
        return self.chart.free_bases(self.chart.tensor(x)[None])[0]

    def extent(self, amplitude: float, free: int) -> float:
        """The length of an offset."""
        return amplitude * _SPREAD * free**0.5

    def pairs(self, x: Array) -> Pairs:
        """All that there are."""
        source = self.source
        return Pairs.among((*source.known, *self.series.revised(source.items)), x, self.scales)

    def slopes(self, basis: Array) -> Slopes:
        assert (own := self.tracker) is not None
        return Slopes.of(own.rows[1:], own.covariance[1:, 1:], own.noise, self.scales, basis)

    def modes(self, here: Linearisation) -> tuple[Array, Array, Array]:
        """DF's singular values, the least first, between its rows of inputs and of outputs."""
        ways = np.linalg.qr((here.basis / self.scales.x).T)[0].T
        images = (ways * self.scales.x) @ here.basis.T @ here.images * self.scales.force
        mixes, sizes, outputs = svd(images, full_matrices=False)
        return (mixes.T @ ways)[::-1], sizes[::-1], outputs[::-1]

    def plan(
        self, x: Array, here: Linearisation | None, amplitude: float, counts: Any, size: float
    ) -> None:
        """Queue a round: `counts` pairs at this amplitude, and then at half of it, and so on.

        Modes get equal energies, as far as no soft one would then exceed the amplitude.
        """
        if here is None:
            ways = np.linalg.qr((self.basis(x) / self.scales.x).T)[0].T
            sizes = np.full(len(ways), _SPREAD)
        else:
            ways, rates, _ = self.modes(here)
            sizes = (rates + 1e-6 * rates[-1] + 1e-300) ** -0.5
            for _ in ways:  # each round caps at least one more
                sizes = (sizes * self.extent(1.0, len(ways)) / norm(sizes)).clip(max=1.0)
        sizes = sizes * self.extent(amplitude, len(ways)) / norm(sizes)
        rings = (
            offsets(k, sizes / 2**i, ways, self.problem.seeds.next()) for i, k in enumerate(counts)
        )
        shifts = np.concatenate(list(rings)) * self.scales.x
        each = size / 2 / len(shifts)
        turns = enumerate(shifts, self.series.windows)
        visits = [Visit(x + side * d, each, True, turn) for turn, d in turns for side in (1, -1)]
        self.source.queue, self.pending = [*self.source.queue, *visits], len(visits)
        self.centre = x

    def absorb(self) -> None:
        """The round that has just ended, if any has."""
        items, self.pending = self.source.items[len(self.source.items) - self.pending :], 0
        if items and self.centre is not None:
            x, scales = self.centre, self.scales
            pairs = Pairs.among(items, x, scales)
            if not len(pairs.odd):
                raise rounded_away()
            if self.tracker is None:
                self.tracker = Tracker.of(pairs, x, scales)
            else:
                self.tracker = self.tracker.at(x, pairs, scales, self.length)

    def _borrowed(self, x: Array) -> Tracker | None:
        """From the nearest pairs of earlier calls, if they span all directions."""
        pairs, free = self.pairs(x), len(self.basis(x))
        distances = np.linalg.norm(pairs.centre, axis=1)
        nearest = distances.argsort(kind="stable")[: 4 * free]
        nearest = nearest[distances[nearest] <= _BORROWED * self.length][::-1]
        return Tracker.of(pairs.take(nearest), x, self.scales) if len(nearest) >= free else None

    def _tracked(self) -> Linearisation:
        assert (own := self.tracker) is not None
        scale, basis = self.scales.force, self.basis(own.x)
        noise = np.diag(own.covariance[0, 0] ** 0.5 * np.linalg.norm(own.noise, axis=0) / scale)
        return linearised(own.x, own.rows[0] / scale, noise, self.slopes(basis), basis)

    def measure(self, x: Array, region: TrustRegion | None, aim: Aim | None) -> Force | None:
        if not self._sampled(x):
            return None
        if not self.length:
            if not self._find_scale(x):
                return None
            self.length = min(LENGTH_PER_PROBE * self._probed(), self.longest)
            self.tracker = self._borrowed(x)
        first_size = 2 * LEAST_TURN * self.window_size / LEAST_SIZE  # of a pair at the start
        if self.tracker is None and not self.pending:
            count = max(len(self.basis(x)), 2)
            self.plan(x, None, self._least_amplitude(), [count], count * first_size)
            return None
        here, count = aim.here if aim else None, max(len(x) // _VARIABLES_PER_PAIR, 2)
        if self.pending:
            self.absorb()
            here = self._here = self._tracked()
            if self.waited >= MOST_WAITS or self._suffices(here, region, aim):
                self.waited = 0
                return here.force
            self.waited += 1
        size = 2 * count * self.window_size * 2 ** max(self.waited - 1, 0)
        if region is None and self.waited:  # the mode to climb is not known yet
            count, size = len(x), len(x) * first_size * 2 ** (self.waited - 1)
        self.plan(x, here or self._tracked(), self._least_amplitude(), [count], size)
        return None

    def _suffices(self, here: Linearisation, region: TrustRegion | None, aim: Aim | None) -> bool:
        """Whether the next step is known well enough, and so is whether a departure has ended."""
        index, values = self.problem.index, np.abs(here.modes.values)
        if aim and aim.departure and departures.may_be_over(aim.departure, here, index):
            return False
        if region is None and index and (here.spectrum.shortfalls[:index] > 2).any():
            return False
        rates = values + SOFT * np.median(values) + 1e-150
        scatter = here.force.noise @ here.basis.T @ here.modes.operator(1 / rates).T @ here.basis
        reach = min(
            REACH * self.length, region.radius / self.scales.x.max() if region else math.inf
        )
        return norm(scatter / self.scales.x) <= KNOWN[not index] * max(reach, 1.0)

    def misfit(self, trial: Trial) -> float:
        """Within the offsets of the pairs, a miss is the filter's fault and not the step's."""
        within = norm(trial.step / self.scales.x) < self._least_amplitude()
        return 0.0 if within and trial.misfit < math.inf else trial.misfit

    def begin(self, force: Force) -> tuple[Linearisation, float]:
        self.home = self.origin = self.tracker
        return super().begin(force)

    def update(self, force: Force | None, trial: Trial, region: TrustRegion) -> Linearisation:
        self.source.queue, self.waited, self.pending = [], 0, 0
        if force is None:
            self.tracker = self.origin
            return trial.origin
        assert self.tracker is not None
        self.origin, size = self.tracker, norm(trial.step / self.scales.x)
        if self.tracker.miss < trust.ASCENT:
            self.length = min(max(self.length, 2 * size / REACH), self.longest)
        elif trial.misfit > 1:
            self.length = max(self.length / 2, min(LENGTH_PER_PROBE * self._probed(), self.length))
        return self._here

    def restart(self, home: bool) -> None:
        super().restart(home)
        self.pending, self.origin = 0, self.tracker
        if home:
            # At a higher resolution, DF at the start is measured again.
            self.tracker = self.origin = None if self.resolution_level else self.home
            self.longest = self._longest
        elif not self.increase_resolution():  # the examination has seen a force that steps missed
            return
        first_length = min(LENGTH_PER_PROBE * self._probed(), self.longest)
        self.length = first_length if home else min(self.length, first_length)


def rounded_away() -> Stop:
    return Stop(
        Status.DEGENERATE,
        "The shifts of x that measure DF are lost in its rounding. Loosen tol, or use float64.",
    )
