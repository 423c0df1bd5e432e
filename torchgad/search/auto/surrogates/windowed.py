"""What the surrogates on a few long series share: the first scale of F, and windows that fail."""

from __future__ import annotations

import abc
import math

import numpy as np

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array
from torchgad.core.status import NonFinite
from torchgad.estimators.estimator import LEAST_SIZE, Visit
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search.auto.interface import Linearisation, Surrogate
from torchgad.search.auto.sources.series import SeriesSource
from torchgad.search.auto.surrogates.design import REACH
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem

# The share of a step to which it is known before it is taken: in an ascent, and in a descent, which
# must keep to the flow.
KNOWN = (0.6, 0.25)
# F is first taken to bend over this many times the least distance at which it is seen to change.
LENGTH_PER_PROBE = 6.0
# A force that has not changed after so many doublings of that distance is constant.
_MOST_DOUBLINGS = 40
# The windows double with it, up to this multiple of the least, lest a whole well hide in the noise.
_LONGEST_WINDOW = 16.0
# Windows beside the path that may meet NaN, each of which halves how far the next ones go.
_MOST_FAILURES = 8
# The least round of windows, in decorrelation times. A step waits for at most so many that may show
# a ridge.
ROUND, MOST_WAITS = 40.0, 3
# The resolution is doubled at most this often. Each time makes a path eight times as expensive.
_MAX_RESOLUTION_LEVEL = 3
# The replicas lag behind x if that is significant, and this share of the soft slope.
LAG_SHARE = 0.2


class Windowed(Surrogate):
    source: SeriesSource

    def __init__(self, problem: Problem) -> None:
        super().__init__(SeriesSource(problem))
        self.series = self.source.series
        self.probe: Array | None = None  # (n,): the distances over which F is seen to change
        self.waited = self.rounds = 0  # for the step that is being tried: windows, and rounds
        self.failures = 0
        self.resolution_level = 0  # each halves the first length scale
        self._here: Linearisation  # what `measure` last found

    @property
    @abc.abstractmethod
    def lengths(self) -> Array:
        """Over which F bends, (n,)."""

    @abc.abstractmethod
    def narrow(self) -> None:
        """Halve them, or with none yet take half of `probe`."""

    @property
    def window_size(self) -> float:
        """Of a window on the way. Half the distance needs four times the sample to resolve DF."""
        return LEAST_SIZE * 4.0**self.resolution_level

    @property
    def initial_lengths(self) -> Array:
        """The first guess of `lengths`, (n,)."""
        assert self.probe is not None
        return LENGTH_PER_PROBE * self.probe / 2**self.resolution_level

    def increase_resolution(self) -> bool:
        """Noise set the first length scale, so F may bend within it, down to the scale of tol."""
        if self.probe is None or self.resolution_level >= _MAX_RESOLUTION_LEVEL:
            return False
        axes = self.problem.semi_axes(self.chart)
        is_coarse = bool((self.probe / 2**self.resolution_level > axes).any())
        self.resolution_level += is_coarse
        return is_coarse

    def reset_resolution(self) -> None:
        self.resolution_level = 0

    def looked_around(self) -> bool:
        """As `source.sample`, for windows that may leave the model's domain at no harm."""
        try:
            return self.source.sample()
        except NonFinite:
            self.source.queue, self.failures = [], self.failures + 1
            if self.probe is None or self.failures > _MOST_FAILURES:
                raise
            self.narrow()
            return False

    def _sampled(self, x: Array) -> bool:
        """Whether the windows that were wanted are done. The first is at x."""
        source, series = self.source, self.series
        if not series.windows:  # in torch, y0 may say little about the stiffness to come
            source.queue = [Visit(x, 0.0, series.sampler.scheme is None)]
        # On the way, the trust region answers a NaN with a step back.
        return source.sample() if source.home else self.looked_around()

    def _find_scale(self, x: Array) -> bool:
        """Find how far x must move before F is seen to change, by doubling. True once it is."""
        series, source, periods = self.series, self.source, self.chart.periods
        if self.probe is None and source.free(x):
            source.queue = [Visit(x, 0.0, False)]
            return False
        longest = np.where(periods > 0, periods / 16, math.inf)
        earlier = (*source.known, *source.items[-series.windows : -1])
        seen = any(_differ(source.items[-1], item) for item in earlier)
        if self.probe is None:
            source.identify(x, series.y)
            axes = self.problem.semi_axes(self.chart)
            least = axes * max(1.0, 2 * series.sampler.probe_length / axes.min())
            self.probe, size = np.minimum(least, longest), 0.0
        else:
            seen = seen or bool((self.probe >= longest).all()) or series.windows > _MOST_DOUBLINGS
            self.probe = self.probe if seen else np.minimum(2 * self.probe, longest)
            size = LEAST_SIZE * min(2.0 ** (len(source.items) - 1), _LONGEST_WINDOW)
        if seen:
            return True
        v0 = self.problem.v0
        free = self.chart.free_bases(self.chart.tensor(x)[None])[0]
        way = self.probe * np.cos(np.arange(len(x)) * 2.0)  # on no line of symmetry
        if v0 is not None:
            way = way + 10 * norm(way) * self.chart.array(v0[0])
        way = free @ way @ free
        source.queue = [Visit(x + way / norm(way / self.probe), size, True)]
        return False

    def begin(self, force: Force) -> tuple[Linearisation, float]:
        self.source.home = self.series.snapshot()
        return self._here, float(self.lengths.max())

    def visit(
        self, force: Force, earlier: Linearisation | None, region: TrustRegion
    ) -> Linearisation:
        return self._here

    def reach(self, step: Array) -> float:
        return REACH * norm(step) / max(norm(step / self.lengths), 1e-300)

    def restart(self, home: bool) -> None:
        self.source.queue, self.source.mixed, self.waited = [], True, 0
        if home:
            self.source.go_home()
            self.failures = 0


def _differ(first: Force, second: Force) -> bool:
    noise = np.linalg.norm(np.concatenate([first.noise, second.noise]), axis=0)
    return bool((np.abs(second.value - first.value) > SIGNIFICANT * noise).any())
