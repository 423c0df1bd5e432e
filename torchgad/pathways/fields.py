"""What a reaction path is traced on: an exact force, or a regression on windows along the path."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.engines.umbrella import make_umbrellas
from torchgad.estimators.estimator import LEAST_SIZE, Visit
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements
from torchgad.estimators.series import Series
from torchgad.models.chart import Chart, norm
from torchgad.models.fingerprint import Fingerprint
from torchgad.models.interfaces import Atomistic, Restrained
from torchgad.pathways.tracing import descend
from torchgad.regression.fitter import Fitter, first_lengths
from torchgad.search.auto.choose import choose_surrogate, is_small_and_exact
from torchgad.search.auto.interface import Linearisation
from torchgad.search.auto.surrogates.design import Fit
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem

# Windows lie this share of the kernel's length apart, if they are costly and if cheap.
_SPACINGS = (0.2, 0.1)
_MOST_WINDOWS = 200
# The structures over which M is averaged at most.
_MOST_STRUCTURES = 128


class Trace(NamedTuple):
    points: list[Force]
    y: Tensor | None  # at the last
    measurements: Measurements | None


def trace_exact(problem: Problem, way: Array) -> Trace:
    """From the saddle x0. For atoms M is one over their masses."""
    surrogate, model = choose_surrogate(problem), problem.dynamics.model
    masses = model._masses() if isinstance(model, Atomistic) else np.ones(len(way))
    mobility = masses.min() / masses

    def force(x: Array, region: TrustRegion | None) -> Force:
        found = surrogate.measure(x, region, None)
        assert found is not None
        return found

    top, length = surrogate.begin(force(surrogate.chart.array(problem.x0), None))
    region = TrustRegion.first(length)

    def field(x: Array, before: Linearisation) -> Linearisation:
        here = surrogate.visit(force(x, region), before, region)
        return surrogate.resolve(here, mobility * here.force.value, None)  # type: ignore[arg-type]

    options = (length, surrogate.symmetric, is_small_and_exact(problem.dynamics))
    return Trace(list(descend(field, lambda _: mobility, top, way, *options)), None, None)


class _Regression:
    """F from every window, and M from the structures of those along the path."""

    def __init__(self, problem: Problem) -> None:
        assert problem.y0 is not None
        dynamics, self._known = problem.dynamics, [item for item in problem.known if not item.hint]
        self.estimator, self._chart = problem.estimator(problem.y0), Chart(dynamics)
        self._engine = make_umbrellas(dynamics) if isinstance(dynamics.model, Restrained) else None
        self._fitter = Fitter(self._chart.periods, self.estimator.sampler.order)
        self._symmetric, self._top = bool(dynamics.model.is_gradient), self._chart.array(problem.x0)
        self.items: list[Force] = []
        self._metrics: list[Array] = []

    def _metric(self, y: Tensor) -> Array:
        """E[∇q m⁻¹ ∇qᵀ], in the chart's coordinates."""
        if self._engine is None:
            return np.eye(len(self._top))
        slopes, pushes = self._engine.gradients(y[-_MOST_STRUCTURES:], np.diag(self._chart.root))
        return np.einsum("rim,rjm->ij", slopes, pushes) / len(slopes)

    def measure(self, x: Array) -> None:
        """The first, at the saddle, sets the direction, and so gets more structures."""
        estimator, first = self.estimator, not self.items
        self.items.append(estimator.measure(Visit(x, 2 * LEAST_SIZE, len(self.items) % 2 == 1)))
        kept = estimator.sample(self._chart.tensor(x)).kept if first and self._engine else None
        self._metrics.append(self._metric(estimator.y if kept is None else kept.flatten(0, 1)))
        every = [*self._known, *estimator.revised(self.items)]
        places = np.array([item.x for item in self.items])
        if first:
            gaps = self._chart.wrap(np.array([item.x for item in every]) - x)
            self._fitter.begin(first_lengths(gaps), self._symmetric)
        # The path begins at the saddle as it was given, which the data might move within its error.
        root = dataclasses.replace(
            self.items[0], x=self._top, value=0 * x, noise=self.items[0].noise / 1e3
        )
        step = max(item.step for item in every) / 2 or 1.0
        process, items = self._fitter.posterior([root, *every], places, step, len(self.items))
        self.fit = Fit(process, items, self._fitter.lengths, self._chart, np.inf)

    def distances(self, x: Array) -> Array:
        """To each window on the path, in their spacing."""
        spacing = _SPACINGS[not isinstance(self.estimator, Series)] * self.fit.lengths
        return np.linalg.norm(
            self._chart.wrap(np.array([m.x for m in self.items]) - x) / spacing, axis=1
        )

    def mobility(self, x: Array) -> Array:
        squares = self.distances(x) ** 2
        weights = np.exp(2 * (squares.min() - squares))
        mean = np.tensordot(weights / weights.sum(), self._metrics, 1)
        largest = np.linalg.eigvalsh(self._metrics[0])[-1]
        return (mean + mean.T) / 2 / largest + 1e-9 * np.eye(len(x))

    def traced(self, way: Array) -> tuple[list[Force], bool]:
        """The path until it rests or leaves the windows, and whether it has left them."""
        fit, points = self.fit, []
        length, top = norm(fit.lengths) / len(way) ** 0.5 / 2, fit.at(self._top)
        path = descend(
            lambda x, _: fit.at(x), self.mobility, top, way, length, self._symmetric, True
        )
        for point in path:
            points.append(point)
            if self.distances(point.x).min() > 1:
                return points, True
        return points, False


def trace_sampled(problem: Problem, way: Array) -> Trace:
    """The path is traced again after each window, which is placed where it left the others."""
    regression, dynamics = _Regression(problem), problem.dynamics
    x = regression.estimator.chart.array(problem.x0)
    assert problem.y0 is not None
    estimator = regression.estimator
    fingerprint = Fingerprint.of(dynamics).probed(dynamics, problem.x0, problem.y0[0])
    for _ in range(_MOST_WINDOWS):
        regression.measure(x)
        position = estimator.chart.tensor(x)
        fingerprint = fingerprint.add_window_probe(dynamics, position, estimator.y[0])
        points, left = regression.traced(way)
        if not left:
            break
        x = points[-1].x
    else:
        raise Stop(Status.DIVERGED, f"The path has not come to rest in {_MOST_WINDOWS} windows.")
    measurements = Measurements(fingerprint.steady(dynamics), estimator.revised(regression.items))
    return Trace(points, estimator.y, measurements)
