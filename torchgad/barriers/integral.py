"""The integral of a force along a segment, and its value by nested Clenshaw-Curtis rules."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from torchgad.core.confidence import FREEDOM, LIKELY
from torchgad.core.state import Array, record
from torchgad.core.status import Status, Unresolved
from torchgad.estimators.error import ErrorBudget
from torchgad.estimators.force import Force
from torchgad.models.chart import norm, wrapped

# The most intervals of a rule, which resolve 0.3% of the line.
MOST_INTERVALS = 512
# The share of tol that the quadrature, or rounding, may take.
SHARE = 0.25


class Rule(NamedTuple):
    nodes: Array  # (k,), rising. Doubling the intervals keeps every node, bit for bit
    running: Array  # (k, k): values -> the integral from 0 to each node
    null: Array  # (rules, k): values -> a vector whose norm estimates the error

    @property
    def weights(self) -> Array:
        return self.running[-1]


class Segment(NamedTuple):
    """In the coordinates of a chart with these periods."""

    start: Array
    shift: Array
    periods: Array

    def at(self, places: Array | float) -> Array:
        return self.start + np.multiply.outer(places, self.shift)

    def places(self, items: Sequence[Force], width: float) -> Array:
        """The share of the way at which each lies, or NaN if it is over `width` of it aside."""
        gaps = np.array([item.x for item in items]).reshape(-1, len(self.start)) - self.at(0.5)
        gaps = np.stack([gaps, wrapped(gaps, self.periods)])  # it may be longer than a period
        along = (gaps @ self.shift / norm(self.shift) ** 2).clip(-0.5, 0.5)
        aside = np.linalg.norm(gaps - along[..., None] * self.shift, axis=2)
        direct, turned = np.where(aside <= width * norm(self.shift), along + 0.5, math.nan)
        return np.where(np.isnan(direct), turned, direct)


@record
@dataclasses.dataclass(frozen=True)
class Integral:
    """W and F at some places on the way, and the error of the last W."""

    places: Array
    energy: Array  # from zero
    force: Array  # (places, n)
    force_stderr: Array
    error: ErrorBudget
    intervals: int  # of a rule that resolves the force

    @property
    def quadrature(self) -> float:
        return norm(self.error.remainder)

    @property
    def stderr(self) -> float:
        error = self.error
        return math.hypot(norm(error.noise), self.quadrature, error.bias(1.0), norm(error.rounding))

    @property
    def error_bound(self) -> float:
        return self.error.bound(1.0)


def unresolved() -> Unresolved:
    return Unresolved(
        Status.BUDGET_EXHAUSTED,
        f"The mean force is not resolved by {MOST_INTERVALS + 1} points on the line, so it jumps "
        "or has very narrow features. Split the line at them, or loosen tol.",
    )


def error_of(noise: float, effect: Array, rounding: float, quadrature: float) -> ErrorBudget:
    """`effect` (2,) is what the time step may leave, and the standard error of that."""
    parts = np.array([noise, *effect, rounding, quadrature])[:, None]
    return ErrorBudget(parts[:1], FREEDOM, parts[1], parts[2:3], parts[3], parts[4])


def step_effect(items: Sequence[Force], weights: Array, shift: Array) -> Array:
    """Of a weighted sum of windows that have each been extrapolated: as `error_of` takes it."""
    pairs = zip(weights, items, strict=True)
    rows = [w * item.step_effect @ shift for w, item in pairs if item.step_effect is not None]
    return np.array([sum(row[0] for row in rows), math.hypot(*(norm(row[1:]) for row in rows))])


@functools.lru_cache(maxsize=8)
def clenshaw_curtis(intervals: int) -> Rule:
    points = np.array([-math.cos(math.pi * j / intervals) for j in range(intervals + 1)])
    basis = chebyshev.chebvander(points, intervals)
    integrals = chebyshev.chebint(np.linalg.inv(basis), lbnd=-1, scl=0.5)
    running = chebyshev.chebvander(points, intervals + 1) @ integrals
    # The top quarter of the degrees, as the last few would be blind to a kink between two nodes.
    # They are orthonormal under the weights, so that each is about as noisy as the rule itself.
    roots = np.sqrt(running[-1])[:, None]
    null = (roots * np.linalg.qr(roots * basis)[0])[:, 3 * intervals // 4 :].T
    return Rule((points + 1) / 2, running, LIKELY / math.sqrt(len(null)) * null)


def by_rule(items: Sequence[Force], shift: Array, rounding: float, off: float = 0.0) -> Integral:
    """From forces at the nodes of a rule, each `off` and rounded by this share of the largest."""
    rule, values = clenshaw_curtis(len(items) - 1), np.array([item.value for item in items])
    slopes, noise = -values @ shift, np.array([norm(item.noise @ shift) for item in items])
    beyond = norm(rule.null @ slopes) ** 2 - (LIKELY * norm(rule.null * noise)) ** 2
    effect, least = step_effect(items, rule.weights, shift), rounding * np.abs(slopes).max()
    least += off * norm(shift)
    error = error_of(norm(rule.weights * noise), effect, least, max(beyond, 0.0) ** 0.5)
    errors = np.array([np.linalg.norm(item.noise, axis=0) for item in items])
    return Integral(rule.nodes, rule.running @ slopes, values, errors, error, len(items) - 1)
