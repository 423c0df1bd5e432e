"""The integral of the mean force along a segment, from a regression on every window there is.

Every window on the segment is predicted from all the others, and the error grows by what that
misses. With many variables, the force along the segment is regressed alone.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.barriers import integral
from torchgad.barriers.integral import MOST_INTERVALS, Integral, Segment, clenshaw_curtis
from torchgad.core.confidence import FALSE_ALARM, WITHIN_NOISE
from torchgad.core.state import Array
from torchgad.estimators.force import Force, remaining_share
from torchgad.models.chart import norm
from torchgad.regression import local
from torchgad.regression.fitter import MOST_ENTRIES, Fitter

# Rounds of the iteration that shares a sample among the windows.
_ROUNDS = 12
# Nodes of the rule that integrates the posterior, for each length of its kernel and at least.
_NODES_PER_LENGTH, _LEAST_NODES = 4, 32


class Sweep(NamedTuple):
    """Windows that have not been sampled yet, as a regression sees them."""

    joint: Array  # (1 + k, 1 + k): the covariance of the integral and of the force in each window
    noise: float  # the variance of a window of unit length
    prices: Array  # (k,): the cost of a unit length of each

    def _weights(self, lengths: Array) -> Array:
        """Of the windows in the integral."""
        seen = self.joint[1:, 1:] + np.diag(self.noise / lengths)
        return np.linalg.lstsq(seen, self.joint[1:, 0], rcond=None)[0]

    def variance(self, lengths: Array) -> float:
        """Of the integral, once the windows have been sampled for so long."""
        return float(self.joint[0, 0] - self._weights(lengths) @ self.joint[1:, 0])

    def shared(self, total: float) -> Array:
        """Neyman's allocation: each length goes as the window's weight over the root of its price.

        The weights depend on the lengths, and so the two are iterated.
        """
        lengths = np.full(len(self.prices), total / len(self.prices))
        for _ in range(_ROUNDS):
            shares = np.abs(self._weights(lengths)) / self.prices**0.5 + 1e-300
            lengths = total * (shares / shares.sum()).clip(1e-9)
        return lengths

    def least(self, variance: float, totals: Array) -> Array | None:
        """The lengths for the first of these totals that reaches the variance, if any does."""
        plans = map(self.shared, totals)
        return next((lengths for lengths in plans if self.variance(lengths) <= variance), None)


def _projected(item: Force, place: float, shift: Array) -> Force:
    """With the one variable that runs along the segment."""
    way, names = shift[:, None] / norm(shift), ("value", "noise", "step_effect", "replicas")
    parts = {name: rows @ way for name in names if (rows := getattr(item, name)) is not None}
    return dataclasses.replace(item, x=np.array([place * norm(shift)]), **parts)


def is_flat(variables: int, windows: int) -> bool:
    """Whether they are too many for a regression on the whole force."""
    return variables * max(windows, _LEAST_NODES) > MOST_ENTRIES / 2


class LineFit:
    """Windows count as on the segment if they are at most `width` of its length aside.

    Attributes:
        excess: the factor by which the windows' errors have proved too small, squared.
        mixed: no replica stays apart from the others from window to window.
    """

    def __init__(
        self, segment: Segment, items: Sequence[Force], width: float, order: int, tol: float
    ) -> None:
        places = segment.places(items, width)
        on = places.argsort(kind="stable")[: np.isfinite(places).sum()]
        self._line, self._shown = segment, [items[i] for i in on]
        self._flat = is_flat(len(segment.start), len(on))
        if self._flat:
            pairs = zip(items, places, strict=True)
            items = [_projected(item, s, segment.shift) for item, s in pairs if s >= 0]
            segment = Segment(np.zeros(1), np.array([norm(segment.shift)]), np.zeros(1))
        self._segment, self._width, self._order = segment, width, order
        self._step = max(item.step for item in items) / 2 or 1.0
        fitter, shift = Fitter(segment.periods, order), segment.shift
        fitter.begin(np.full(len(shift), norm(shift) / 2), True)
        while True:  # the kernel is narrowed until it predicts the windows on the segment
            line = segment.at(np.linspace(0, 1, _LEAST_NODES))
            self._process, chosen = fitter.posterior(items, line, self._step, len(items))
            self._places = segment.places(chosen, width)
            own = np.isfinite(self._places)
            self._misses, spreads = (part[own] for part in self._process.held_out(shift))
            wanted = _NODES_PER_LENGTH * norm(shift / fitter.lengths)
            self.intervals = 2 ** math.ceil(math.log2(max(wanted, _LEAST_NODES)))
            misfit = norm(self._misses / spreads) ** 2
            fits = scipy.special.chdtrc(len(spreads), misfit) > FALSE_ALARM
            if fits or self.intervals >= MOST_INTERVALS // 2:
                break
            fitter.narrow()
        self._items, self._places = [chosen[i] for i in own.nonzero()[0]], self._places[own]
        tol = tol or 1e-3 * float(np.abs(self._process.data.force @ shift).mean()) + 1e-150
        residuals = self._process.residuals()[own]
        excess, self.mixed = local.excess_noise(self._items, residuals, shift[None] / tol)
        self.excess = max(excess / self._process.inflation, misfit / len(spreads), 1.0)

    def integral(self, eps: float) -> Integral:
        process, shift, rule = self._process, self._segment.shift, clenshaw_curtis(self.intervals)
        x, order = self._segment.at(rule.nodes), self._places.argsort()
        force, errors = process.marginals(x)
        slopes, errors = -force @ shift, self.excess**0.5 * errors
        # Of the integral at step zero, and of its change from the finer micro-step to the coarser.
        doubling = remaining_share(self._order) * (2**self._order - 1)
        sums = np.kron([[1.0, 0.0], [-doubling, doubling]], rule.weights)
        biases = np.repeat([0.0, 1.0], len(x))
        means, covariance = process.functionals(np.vstack([x, x]), biases, shift, sums)
        noise, step_noise = np.sqrt(self.excess * covariance.diagonal().clip(0))
        cells = np.diff(np.r_[0, np.convolve(self._places[order], [0.5, 0.5], "valid"), 1])
        effect = integral.step_effect([self._items[i] for i in order], cells, shift)
        effect = np.array([means[1], step_noise]) if process.data.bias.any() else effect
        # The kernel has one length all along, and so makes too little of a jump or a peak.
        chance = WITHIN_NOISE * np.array([norm(item.noise @ shift) for item in self._items])
        unresolved = cells @ (np.abs(self._misses) - chance).clip(0)[order]
        error = integral.error_of(noise, effect, eps * np.abs(slopes).max(), unresolved)
        places, energy = rule.nodes, rule.running @ slopes
        if self._flat:  # the whole force is known only where it was measured
            places = self._line.places(self._shown, self._width)
            energy = np.r_[np.interp(places[:-1], rule.nodes, energy), energy[-1]]
            force = np.array([item.value for item in self._shown])
            errors = np.array([np.linalg.norm(item.noise, axis=0) for item in self._shown])
        return Integral(places, energy, force, errors, error, self.intervals)

    def foreseen(self, places: Array, steps: Array, noise: float, prices: Array) -> Sweep:
        """Windows at these places and micro-steps, as `Sweep` takes them."""
        rule, segment = clenshaw_curtis(self.intervals), self._segment
        x = segment.at(np.r_[rule.nodes, places])
        weights = np.eye(len(x))[len(rule.nodes) - 1 :]
        weights[0, : len(rule.nodes)] = rule.weights
        bias = np.r_[0 * rule.nodes, (steps / self._step) ** self._order]
        joint = self._process.functionals(x, bias, segment.shift, weights)[1]
        return Sweep(joint, noise * self._process.inflation, prices)
