"""F from a wide batch of replicas, or exact, with DF measured beside it at every step.

DF comes from autograd where it can (see `Derivatives`): as a matrix, or for a field as products.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchgad.core.state import Array
from torchgad.estimators.estimator import Estimator
from torchgad.estimators.force import Force, error_of_mean, grouped
from torchgad.models.chart import norm
from torchgad.search.auto import trust
from torchgad.search.auto.departures import SOFT_MODES
from torchgad.search.auto.interface import Aim, Linearisation, Surrogate, Trial
from torchgad.search.auto.sources.batch import BatchSource
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem
from torchgad.spectra.modes import Spectrum
from torchgad.spectra.subspace import RESOLUTION, STEERING, Subspace, precondition

# Relative accuracy of a field's step while travelling. Its error leads off a line of symmetry, so
# it must be far below `asymmetry`.
_STEP_ACCURACY = 1e-4
# That asymmetry, by whether DF is matrix-free. Inexact steps add to what noise does.
_ASYMMETRY = {False: 0.003, True: 0.02}
# Most of the misfit of a field's ascent is in stiff modes, which the next step puts right.
_FIELD_SLACK = 4.0
# The sample of a travelling step grows no further than this: beyond it, the examination is better.
_MOST_TRAVEL_EFFORT = 16.0
# A real part below this share of the largest eigenvalue is zero.
_ZERO = 1e-8


def leading_spectrum(
    subspace: Subspace, count: int, accuracy: float
) -> tuple[Spectrum, Array, Array]:
    """The leading eigenvalues with their sampling errors, and the right and left eigenvectors."""
    right, left = subspace.eigenvectors(count, accuracy)
    values, errors = subspace.modes.values[:count], []
    for value, v, w in zip(values, right, left, strict=True):
        rows = subspace.quotients(v, w)
        errors.append(math.hypot(error_of_mean(rows), rows.mean() - value.real))
    floor = max(_ZERO, 30 * subspace.jacobian.dynamics.eps) * subspace.scale
    if not subspace.dense:
        floor = max(floor, RESOLUTION * float(np.abs(subspace.modes.values[: count + 1]).max()))
    return Spectrum(values, np.array(errors), floor), right, left


def linearised(force: Force, subspace: Subspace, errors: Array) -> Linearisation:
    basis, noise, least = subspace.basis, None, RESOLUTION * subspace.scale
    if subspace.noise is not None:
        noise, least = basis @ grouped(subspace.noise) @ basis.T, 0.0
    return Linearisation(force, basis, subspace.images, subspace.modes, errors, noise, least)


def step_noise(here: Linearisation, plan: Plan) -> float:
    return norm(here.force.noise @ here.basis.T @ plan.response.T)


class Tangent(Surrogate):
    saved = ("source", "scale", "warm", "last", "unused", "stalls")
    learned = ("source", "scale", "warm")
    source: BatchSource

    def __init__(self, problem: Problem, pilot: Estimator | None = None) -> None:
        super().__init__(BatchSource(problem, pilot))
        self.matrix_free = not self.source.derivatives.dense
        self.asymmetry = _ASYMMETRY[self.matrix_free]
        self._share = trust.aim(problem.index > 0)  # of a step, for noise or a stand-in
        self.scale = 0.0  # of a field's DF, apart from its declared part
        self.warm: Array | None = None  # and its last leading modes
        self.last: Array | None = None  # where the search stands
        self.unused = [i for i, item in enumerate(problem.known) if item.jacobian is not None]
        self.stalls = 0  # tiny steps that it did not predict
        self._here: Linearisation  # these two are what `measure` last found
        self._subspace: Subspace | None = None

    def _first_length(self, x: Array) -> float:
        return min(trust.first_length(self.problem.tol, norm(x)), self.chart.shortest_period / 4)

    def _stand_in(self, x: Array) -> Force | None:
        """A known measurement that is as good as one at x. Each serves once, lest steps stall."""
        known = self.problem.known
        reach = self.problem.tol if self.last is None else self._share * norm(x - self.last)
        gaps = {i: norm(self.chart.wrap(known[i].x - x)) for i in self.unused}
        nearest = min(gaps, key=gaps.__getitem__, default=None)
        if nearest is None or gaps[nearest] > reach:
            return None
        self.unused = [i for i in self.unused if i != nearest]
        return dataclasses.replace(known[nearest], x=x + self.chart.wrap(known[nearest].x - x))

    def measure(self, x: Array, region: TrustRegion | None, aim: Aim | None) -> Force | None:
        source, estimator, self._subspace = self.source, self.source.estimator, None
        if estimator is not None and estimator.pilot_decorrelation and estimator.window is None:
            plan = aim.plan if aim and not aim.departure else None
            if aim and plan and step_noise(aim.here, plan) > self._share * norm(plan.step):
                source.effort = min(2 * source.effort, _MOST_TRAVEL_EFFORT)
            if (item := self._stand_in(x)) is not None and item.jacobian is not None:
                estimator.allow(item.step)
                basis = self.chart.free_bases(self.chart.tensor(item.x)[None])[0]
                force = Force(item.x, item.value, item.noise)
                self._here = Linearisation.dense(force, basis, item.jacobian, self.symmetric)
                return force
        if (measurement := source.travelling(x)) is None:
            return None
        if estimator and region and not aim and not measurement.mixing.steady:
            estimator.lengthen()  # no trust region will catch a force that lags behind a jump
            return None
        radius = self._first_length(x) / 4 if region is None else region.radius
        subspace = self._subspace = source.differentiate(measurement, radius)
        count = min(self.problem.index + (1 if region else SOFT_MODES), subspace.size)
        subspace.refine(count, 3 * STEERING, warm=self.warm)
        count = max(count, min(subspace.unstable + 1, subspace.size, self.problem.index + 4))
        errors = leading_spectrum(subspace, count, math.inf)[0].errors
        self._here = linearised(measurement.record(self.chart), subspace, errors)
        source.note(measurement, subspace)
        return self._here.force

    def begin(self, force: Force) -> tuple[Linearisation, float]:
        here = self._moved()
        self.source.home = self.source.origin
        return here, self._first_length(force.x)

    def _moved(self) -> Linearisation:
        here, subspace = self._here, self._subspace
        self.last = here.x
        self.source.mark()
        if subspace is not None and not subspace.dense:
            self.scale = subspace.scale
            self.warm = here.modes.real_span(len(here.errors) + 1) @ here.basis
        return here

    def visit(
        self, force: Force, earlier: Linearisation | None, region: TrustRegion
    ) -> Linearisation:
        return self._moved()

    def update(self, force: Force | None, trial: Trial, region: TrustRegion) -> Linearisation:
        if force is None:
            self.source.go_back()
            return trial.origin
        self.stalls += norm(trial.step) < self.problem.tol and trial.misfit > 1 / 3
        return self._moved()

    def resolve(
        self, here: Linearisation, heading: Array | None, plan: Callable[[Linearisation], Plan]
    ) -> Linearisation:
        subspace, self._subspace = self._subspace, None
        if subspace is None or subspace.dense or here.basis is not subspace.basis:
            return here

        def widened() -> Linearisation:
            if heading is not None and norm(subspace.outside(heading)) > _STEP_ACCURACY:
                subspace.extend(heading[None])
            return linearised(here.force, subspace, here.errors)

        options: dict[str, Any] = {"rule": lambda: plan(widened()).step}
        options["step_accuracy"] = _STEP_ACCURACY if heading is None else STEERING
        subspace.refine(len(here.errors), STEERING, here.force.value, **options)
        return widened()

    def misfit(self, trial: Trial) -> float:
        """For a field, with roughly the step that the error causes outside the subspace."""
        if not self.matrix_free:
            return trial.misfit
        basis, operator = trial.origin.basis, self.dynamics.model.slow_operator
        outside = trial.errors - trial.errors @ basis.T @ basis
        outside = precondition(self.chart, operator, self.scale + trial.plan.damping, outside)
        shifts = np.hstack([trial.shifts[: len(outside)], outside])
        misfit = trust.misfit(shifts, norm(trial.step), self.problem.index > 0)
        return misfit / (_FIELD_SLACK if self.problem.index else 1.0)

    def restart(self, home: bool) -> None:
        self.source.slope_effort, self.stalls = 1, 0
        if home:
            self.warm = self.last = None
            self.source.go_back(home)
