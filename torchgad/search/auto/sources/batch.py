"""F and DF from a wide batch of replicas; or for an exact field, from the model itself."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from torch import Tensor

from torchgad.core.state import Array, decode
from torchgad.core.status import Status, Stop, Unmixed
from torchgad.estimators import overdamped
from torchgad.estimators.batch import Batch
from torchgad.estimators.choose import MOST_IN_SERIES, is_costly
from torchgad.estimators.derivatives import Derivatives
from torchgad.estimators.estimator import Estimator
from torchgad.estimators.exact import ExactDerivatives, exact_measurement
from torchgad.estimators.force import Force, grouped
from torchgad.estimators.measurements import MOST_VARIABLES
from torchgad.estimators.window import Measurement, standard_error
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto.sources.sampled import SampledSource
from torchgad.search.problem import Problem
from torchgad.spectra.subspace import Subspace

# The replicas of a pilot spread as it goes on, so their Hessian is taken up to this often.
_MOST_PRECONDITIONINGS = 3
# A narrow batch does while its plain average, with no controls, places x to this share of tol.
_PLAIN_SHARE = 0.25
# A narrow batch has this fraction of the replicas, and at most its inverse times the error. So a
# warm start tries one if the last error was below this fraction of tol.
_NARROW_FRACTION = 0.25


class BatchSource(SampledSource):
    """`effort` and `slope_effort` request the samples of F and DF, as multiples of the least."""

    saved = (*SampledSource.saved, "derivatives", "effort", "slope_effort", "origin", "home")
    saved += ("preconditioning", "preconditionings")

    def __init__(self, problem: Problem, pilot: Estimator | None = None) -> None:
        """It may take the micro-step and the decorrelation time from a `pilot`."""
        super().__init__(problem)
        self.estimator: Batch | None = None
        # Of the fast dynamics, which the estimator runs.
        self.preconditioning: overdamped.Preconditioning | None = None
        self.preconditionings = _MOST_PRECONDITIONINGS  # that may still be made
        self.derivatives: Derivatives | ExactDerivatives = ExactDerivatives(self.dynamics)
        if problem.y0 is not None:
            self._sample_with(None, problem.y0)
            self.saved = ("estimator", *self.saved)
            self.learned = ("estimator", "derivatives", "preconditioning", "preconditionings")
        if self.estimator is not None and pilot is not None:
            changes = {"ensemble": None, "pilot_decorrelation": pilot.decorrelation}
            self.estimator.restore(Estimator.snapshot(pilot) | changes)
            self.estimator.widen()
        self.effort, self.slope_effort = 1.0, 1
        self.lean = False  # the batch stays narrow until that proves too few for tol
        self.origin: dict[str, Any] = {}  # the replicas before the step that is being tried
        self.home: dict[str, Any] = {}  # and at the start
        self._pilot: Force | None = None

    def _sample_with(self, preconditioning: overdamped.Preconditioning | None, y: Tensor) -> None:
        """A new estimator, of the model's own dynamics or of quicker ones with the same law."""
        problem, dynamics, self.preconditioning = self.problem, self.dynamics, preconditioning
        dynamics = (
            overdamped.preconditioned(dynamics, preconditioning) if preconditioning else dynamics
        )
        options: dict[str, Any] = {"compile": problem.compile, "replicas": problem.replicas}
        self.estimator = Batch(dynamics, y.double(), problem.seeds, adaptive=True, **options)
        self.derivatives = Derivatives(self.estimator)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.problem.y0 is not None:
            self._sample_with(decode(state["preconditioning"]), self.problem.y0)
        super().load_state_dict(state)

    def apply_lesson(self, lesson: dict[str, Any]) -> None:
        if self.problem.y0 is not None:
            self._sample_with(lesson["preconditioning"], self.problem.y0)
        super().apply_lesson(lesson)
        if (estimator := self.estimator) is not None:
            self.lean = estimator.narrow or self.problem.memory["share"] < _NARROW_FRACTION
            estimator.narrow |= self.lean and estimator.may_narrow

    def _precondition(self, measurement: Measurement) -> bool:
        """In the pilot, go over to quicker dynamics if there are any. True if it has."""
        assert self.estimator is not None
        y, slow = self.estimator.y, not measurement.mixing.decorrelated
        untried = not (self.dynamics.elliptic or self.preconditioning)
        if not (self.preconditionings and (slow or untried)):
            return False
        found = overdamped.find_preconditioning(self.dynamics, measurement.x, y, self.problem.tol)
        self.preconditionings -= 1
        if found is not None:
            self._sample_with(found, y)
        return found is not None

    def disproves(self, measurement: Measurement, radius: float) -> bool:
        """If samples contradict the preconditioning, go back to the model's own dynamics for good.

        A coordinate that wanders may carry a current, as on a tilted washboard, and no Gibbs law.
        """
        if self.preconditioning is None or self.estimator is None:
            return False
        assert measurement.kept is not None and measurement.stationary is not None
        x, kept, stationary = measurement.x, measurement.kept, bool(measurement.stationary.all())
        if stationary and overdamped.holds(
            self.dynamics, self.preconditioning, x, kept, radius / 100
        ):
            return False
        self._sample_with(None, self.estimator.y)
        while not self.estimator.settle(measurement.x):
            pass
        self.items, self.preconditionings, self.effort, self.slope_effort = (), 0, 1.0, 1
        self.home = self.origin = self.estimator.snapshot()
        return True

    def window(self, x: Array, production: bool) -> Measurement | None:
        estimator, point, self._pilot = self.estimator, self.chart.tensor(x), None
        if estimator is None:
            return exact_measurement(self.dynamics, point, production)
        if estimator.window is None:
            estimator.begin(point, self.effort, production, paired=production)
        return estimator.advance()

    def differentiate(self, measurement: Measurement, length: float) -> Subspace:
        def work() -> Subspace:
            jacobian = self.derivatives.jacobian(measurement, length, self.slope_effort)
            return Subspace(jacobian, measurement.x, self.derivatives.dense, self.problem.seeds)

        return work() if self.estimator is None else self.estimator.retrying(work)

    def travelling(self, x: Array) -> Measurement | None:
        """A window on the way, once the pilot is over and the window is full."""
        measurement, estimator = self.window(x, False), self.estimator
        if measurement is None or estimator is None:
            return measurement
        if estimator.pilot_decorrelation:
            estimator.adapt(measurement.mixing)
            return measurement
        force, decorrelation = measurement.record(self.chart), estimator.decorrelation
        changed = self._precondition(measurement)
        if changed or not estimator.settle(measurement.x, measurement.mixing):
            unknown = changed or estimator.decorrelation != decorrelation
            self._pilot = Force.unjudged(force.x, force.value) if unknown else force
            return None
        self.identify(x, estimator.y)
        return measurement

    def note(self, measurement: Measurement, subspace: Subspace) -> None:
        """Keep a measurement, with DF if it is a small one, and widen the batch if tol needs it."""
        estimator, axes = self.estimator, self.problem.semi_axes(self.chart)
        if estimator is None or measurement.quarters is None:
            return
        plain = self.chart.array(standard_error(measurement.quarters.mean(0)))
        watched = estimator.narrow and not self.lean
        if watched and norm(subspace.respond(np.diag(plain)) / axes) > _PLAIN_SHARE:
            estimator.widen()
        if subspace.noise is None or (measurement.production and not measurement.mixing.mixed):
            return
        item = measurement.record(self.chart, self.problem.seeds.key, estimator.step)
        if item.step_effect is None and len(item.x) <= MOST_VARIABLES:
            jacobian = np.r_[[subspace.images.T @ subspace.basis], grouped(subspace.noise)]
            item = dataclasses.replace(item, jacobian=jacobian)
        self.keep(item)

    def mark(self) -> None:
        """The search has moved, so that `go_back` leads here."""
        self.origin = self.estimator.snapshot() if self.estimator else {}

    def go_back(self, home: bool = False) -> None:
        if home:
            self.origin, self.effort = self.home, 1.0
        if self.estimator is not None:
            self.estimator.restore(self.origin)

    def choose_again(self) -> None:
        """The formula for DF that suited x0, or a shorter memory, may not suit any more."""
        if isinstance(self.derivatives, Derivatives):
            self.derivatives.formula = "auto"

    def force_nearby(self, x: Array, effort: float, production: bool) -> Array:
        """F at x, leaving the replicas where they were."""
        estimator, point = self.estimator, self.chart.tensor(x)
        if estimator is None:
            return self.chart.array(exact_measurement(self.dynamics, point).force)
        try:
            return self.chart.array(estimator.sample(point, effort, production).force)
        finally:
            self.go_back()

    @property
    def replicas(self) -> Tensor | None:
        return None if self.estimator is None else self.estimator.y

    def progress(self) -> Force | None:
        return (self.estimator and self.estimator.running_mean()) or self._pilot

    def settings(self) -> dict[str, Any]:
        settings, estimator = {"effort": self.effort}, self.estimator
        if estimator is None or estimator.ensemble is None:
            return settings
        return settings | {"micro_step": estimator.step, "replicas": len(estimator.ensemble)}

    def remarks(self, stop: Stop, index: int | None) -> list[str]:
        estimator = self.estimator
        costly = self.dynamics.n > MOST_IN_SERIES and is_costly(self.dynamics)
        remarks = [messages.WIDE] if estimator and costly else []
        if stop.status is not Status.BUDGET_EXHAUSTED or not estimator or isinstance(stop, Unmixed):
            return remarks
        if estimator.slow:
            return [*remarks, messages.SLOW, estimator.advice]
        return remarks if estimator.pilot_decorrelation else [*remarks, messages.UNSETTLED]
