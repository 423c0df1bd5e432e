"""The few free numbers of a regression, kept at their most probable values as the data grow."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchgad.core.state import Array, Stateful, record
from torchgad.estimators.force import Force
from torchgad.models.chart import wrapped
from torchgad.regression.process import Data, Kernel, Process

# The spreads about their first guesses of the logarithms in `Prior.fit`.
_SPREADS = np.array([1.0, 2.5, math.inf, 0.5])
# A longer length than this share of a period would smooth away the third harmonic of a torsion.
PERIOD_SHARE = 1 / 6
# Constants may be this many times the forces seen. Were they tied to the amplitude, small forces
# near a root would count as evidence of a short length.
_LEVEL = 20.0
# The moves of the search. A longer length needs a larger amplitude to keep the slope, hence the
# first. It starts from its last answer, and nothing depends on a sharp one.
_MOVES = ((0.4, 0.4, 0.0, 0.0), (0.0, 0.4, 0.0, 0.0), (0.0, 0.0, 0.0, 0.5), (0.0, 0.0, 0.25, 0.0))
_MOST_MOVES = 12
# The kernel is fitted again whenever the windows have grown by this factor.
_REFIT = 1.3
# Entries of the forces that enter the regression, the nearest first. Its cost goes as their cube.
MOST_ENTRIES = 900


def first_lengths(x: Array) -> Array:
    """A guess of those over which F bends, from the extent of some points (k, n)."""
    spread = np.ptp(x, axis=0) / 2
    return spread.clip(spread.max() / 10 or 1.0)


@record
@dataclasses.dataclass(frozen=True)
class Prior:
    """`fit` holds the logarithms of the length and of the amplitude over their guesses; the power
    of the guess's proportions that the lengths keep, 0 for a sphere; and the logarithm of a factor
    on the windows' variances, lest noise that they missed be taken for features of F.
    """

    guess: Array  # (n,): of the lengths
    periods: Array
    gradient: bool
    fit: tuple[float, ...] = (0.0, 0.5, 1.0, 0.0)
    longest: float = math.inf  # the most that the first of them may be

    @property
    def lengths(self) -> Array:
        typical = math.exp(np.log(self.guess).mean())
        lengths = typical * math.exp(self.fit[0]) * (self.guess / typical) ** self.fit[2]
        return np.minimum(lengths, np.where(self.periods > 0, PERIOD_SHARE * self.periods, np.inf))

    def posterior(self, data: Data) -> Process:
        lengths = self.lengths
        shape = lengths / lengths.max()
        squares = (data.force**2 + data.covariance.diagonal(axis1=1, axis2=2)).mean(0) + 1e-200
        if self.gradient:
            sizes = np.sqrt((squares * shape**2).mean()) / shape
        else:  # an entry may happen to be small wherever it has been seen
            sizes = np.sqrt(np.sqrt(squares * (squares / shape**2).mean()) * shape)
        amplitudes, levels = sizes * math.exp(self.fit[1]), sizes * _LEVEL
        kernel = Kernel(lengths, amplitudes, levels, self.periods, self.gradient)
        return Process(data, kernel, math.exp(self.fit[3]))

    def narrowed(self) -> Prior:
        """With half the length, which no fit may then undo."""
        typical = math.exp(np.log(self.lengths / self.guess).mean())
        length = round(math.log(typical / 2), 6)
        return dataclasses.replace(self, fit=(length, *self.fit[1:]), longest=length)

    def _score(self, data: Data) -> float:
        length, _, power, noise = self.fit
        if length > self.longest or not 0 <= power <= 1 or noise < 0:
            return -math.inf
        try:
            likelihood = self.posterior(data).log_likelihood
        except np.linalg.LinAlgError:
            return -math.inf
        return likelihood - float(np.square(self.fit / _SPREADS).sum()) / 2

    def fitted(self, data: Data) -> Prior:
        """With the most probable numbers, by a compass search."""
        moves = _MOVES if np.ptp(self.guess) > 0 else _MOVES[:-1]
        best, scores, failures = self, {self.fit: self._score(data)}, 0
        for move in itertools.islice(itertools.cycle(moves), _MOST_MOVES):
            failures += 1
            for sign in (1, -1):
                while True:
                    fit = tuple(round(p + sign * d, 6) for p, d in zip(best.fit, move, strict=True))
                    trial = dataclasses.replace(self, fit=fit)
                    if fit not in scores:
                        scores[fit] = trial._score(data)
                    if not scores[fit] > scores[best.fit]:
                        break
                    best, failures = trial, 1
            if failures >= len(moves):
                break
        return best


class Fitter(Stateful):
    """The time-step bias goes as the micro-step to the power `order`."""

    saved = ("prior", "fitted")
    learned = ("prior",)

    def __init__(self, periods: Array, order: int) -> None:
        self._periods, self._order = periods, order
        self.prior: Prior | None = None
        self.fitted = 0  # the windows when it last was

    def begin(self, lengths: Array, gradient: bool) -> None:
        """From a guess of the lengths over which F bends."""
        self.prior, self.fitted = Prior(lengths, self._periods, gradient), 0

    @property
    def lengths(self) -> Array:
        assert self.prior is not None
        return self.prior.lengths

    def narrow(self) -> None:
        assert self.prior is not None
        self.prior, self.fitted = self.prior.narrowed(), 0

    def expire(self) -> None:
        """The errors of the data have changed, so the kernel is fitted again."""
        self.fitted = 0

    def widen(self) -> None:
        if self.prior is not None:
            self.prior = dataclasses.replace(self.prior, longest=math.inf)

    def posterior(
        self, items: Sequence[Force], x: Array, step: float, windows: int
    ) -> tuple[Process, list[Force]]:
        """On the items nearest the points x, which it also returns. `step` has the unit bias."""
        assert self.prior is not None
        gaps = wrapped(np.array([item.x for item in items])[:, None] - x, self._periods)
        distances = np.linalg.norm(gaps / self.prior.guess, axis=2).min(1)
        rows = np.sort(distances.argsort(kind="stable")[: MOST_ENTRIES // x.shape[1]])
        chosen = [items[i] for i in rows]
        data = Data.of(chosen, step, self._order)
        if windows > _REFIT * self.fitted:
            self.prior, self.fitted = self.prior.fitted(data), windows
        return self.prior.posterior(data), chosen
