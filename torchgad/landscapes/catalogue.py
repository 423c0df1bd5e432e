"""Whether two results are one stationary point."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import LIKELY, MODEL_ROUNDING
from torchgad.core.state import Array
from torchgad.estimators.force import Force
from torchgad.landscapes.alignment import Alignment
from torchgad.models.chart import host, norm
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# Directions in which a descriptor's slope is measured.
_SLOPES = 16
# The factor within which the energy in a well follows a parabola.
_PARABOLA = 1.3


class Catalogue:
    """The distinct points of one kind, in the order in which they were found.

    Distances are in units of tol, each variable in its own. A point is allowed `least_error`,
    whatever its own bound.
    """

    def __init__(
        self,
        problem: Problem,
        descriptor: Callable[[Tensor], Any] | None,
        least_error: float,
        alignment: Alignment,
    ) -> None:
        self._dynamics, self._descriptor = problem.dynamics, descriptor
        self._least_error = least_error
        self._alignment, self._axes = alignment, problem.semi_axes(alignment.chart)
        self.results: list[Result] = []
        self._keys: list[Array] = []
        self._slacks: list[Array] = []

    def describe(self, x: Tensor) -> Tensor:
        """The descriptor of x (n,), flat and in float64."""
        if self._descriptor is None:
            return x
        value = self._descriptor(x[None].to(self._dynamics.dtype, copy=True))
        try:
            key = torch.as_tensor(value, dtype=x.dtype, device=x.device).detach().flatten()
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"descriptor must return numbers, but returned {value!r:.60}") from None
        if not key.numel() or not bool(key.isfinite().all()):
            raise ValueError(f"descriptor must return finite numbers, but returned {value!r:.60}")
        if self._keys and len(key) != len(self._keys[0]):
            raise ValueError(
                f"descriptor must always return the same number of entries, but returned "
                f"{len(self._keys[0])} and then {len(key)}"
            )
        return key

    def _key(self, result: Result) -> tuple[Array, Array]:
        """What is compared, and how far its errors may move it: in all, or else each entry."""
        chart, eps, axes = self._alignment.chart, self._dynamics.eps, self._axes
        x, bound = chart.array(result.x), result.error_bound if result.error_bound < math.inf else 0
        # A landscape makes many comparisons, so a point may well lie beyond its bound.
        error = min(LIKELY * bound / axes.min(), 1.0 if result.converged else math.inf)
        error = max(error, self._least_error) + MODEL_ROUNDING * eps * norm(x / axes)
        if self._descriptor is None:
            return x, np.array(error)
        key, reach = host(self.describe(result.x.double())), max(error, eps**0.5 * norm(x / axes))
        ways = np.random.default_rng(0).standard_normal((_SLOPES, len(x)))
        moves = reach * axes * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        changes = np.array([host(self.describe(chart.tensor(x + move))) - key for move in moves])
        slopes = np.sqrt(len(x) * (changes**2).mean(0)) / (reach or 1.0)
        return key, slopes * error + MODEL_ROUNDING * eps * norm(key) + 1e-300

    def _apart(self, key: Array, slack: Array, number: int) -> float:
        """As a multiple of what the errors of both explain."""
        other, slack = self._keys[number], slack + self._slacks[number]
        if self._descriptor is not None:
            return float((np.abs(other - key) / slack).max())
        return self._alignment.distance(key, other, self._axes) / max(float(slack), 1e-300)

    def place(self, result: Result) -> tuple[int, bool]:
        """The number of this point, and whether it is new."""
        key, slack = self._key(result)
        with np.errstate(over="ignore"):
            apart = [self._apart(key, slack, number) for number in range(len(self._keys))]
        if min(apart, default=math.inf) <= 1:
            return int(np.argmin(apart)), False
        self._add(result, key, slack)
        return len(self.results) - 1, True

    def well_of(self, force: Force, length: float) -> Force | None:
        """The copy of a minimum that is near, if a parabola to it has the force and the energy."""
        alignment = self._alignment
        for number, result in enumerate(self.results):
            if result.energy is None or force.energy is None:
                continue
            if not 0 < (fall := force.energy - result.energy) < norm(force.value) * length:
                continue
            x = alignment.chart.array(result.x)
            way = alignment.nearest(x[alignment.order(x, force.x)], force.x) - force.x
            if norm(way) < length / 2 and 1 / _PARABOLA < force.value @ way / 2 / fall < _PARABOLA:
                x = force.x + way
                key = (
                    x
                    if self._descriptor is None
                    else host(self.describe(alignment.chart.tensor(x)))
                )
                if self._apart(key, np.zeros(()), number) <= 1:
                    return Force(x, 0 * way, force.noise, result.energy)
        return None

    def restore(self, results: list[Result]) -> None:
        self.results, self._keys, self._slacks = [], [], []
        for result in results:
            self._add(result, *self._key(result))

    def _add(self, result: Result, key: Array, slack: Array) -> None:
        self.results.append(result)
        self._keys.append(key)
        self._slacks.append(slack)
