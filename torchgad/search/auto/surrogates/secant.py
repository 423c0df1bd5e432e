"""An exact force with a dense DF, which secant updates carry along between true ones."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from torchgad.core.confidence import MODEL_ROUNDING, SEEN_NOISE
from torchgad.core.state import Array, record
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search.auto import probes
from torchgad.search.auto.interface import Aim, Linearisation, Surrogate, Trial
from torchgad.search.auto.sources.exact import ExactSource
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem
from torchgad.spectra.modes import decompose
from torchgad.spectra.quasi_newton import secant_correction

# Secant updates give way to a true DF after this many refused steps in a row, or once the poorly
# predicted steps number this many times the square root of the number of directions.
_REFUSALS, _POOR_STEPS = 2, 3.0


@record
@dataclasses.dataclass(frozen=True)
class Age:
    """What has happened since DF was a true one."""

    distance: float = 0.0
    misfits: float = 0.0  # their sum, with at most 1 for each step
    refusals: int = 0  # in a row


def secant_update(here: Linearisation, step: Array, error: Array, symmetric: bool) -> Array:
    """The least change of DF that removes the `error` of its prediction along `step`, all (d,)."""
    matrix, modes = here.matrix, here.modes
    stiff = (modes.operator(np.abs(modes.values)) @ step)[None] if symmetric else None
    left, right = secant_correction(step[None], (matrix @ step + error)[None], error[None], stiff)
    update = left.T @ right
    return matrix + update if math.isfinite(norm(update)) else matrix


class Secant(Surrogate):
    saved = ("source", "age", "last_steps")
    source: ExactSource

    def __init__(self, problem: Problem) -> None:
        super().__init__(ExactSource(problem, True))
        self.age = Age()
        self.last_steps = 0  # taken with the force at the level of rounding

    def measure(self, x: Array, region: TrustRegion | None, aim: Aim | None) -> Force:
        return self.source.measure(x, region)

    def rounding(self, here: Linearisation, region: TrustRegion) -> float:
        return self.dynamics.eps * (norm(here.x) + region.length)

    def _linearisation(
        self, force: Force, basis: Array, images: Array, fresh: bool
    ) -> Linearisation:
        modes = decompose(basis @ images.T, self.symmetric)
        return Linearisation(force, basis, images, modes, np.zeros(len(basis)), fresh=fresh)

    def _true(self, force: Force, basis: Array, length: float) -> Linearisation:
        images, self.age = self.source.images(force.x, basis, length), Age()
        return self._linearisation(force, basis, images, True)

    def begin(self, force: Force) -> tuple[Linearisation, float]:
        source, basis = self.source, self.source.basis
        missing = not np.isfinite(images := source.by_autograd(force.x, basis)).all()
        here = self._linearisation(force, basis, np.zeros_like(basis) if missing else images, True)
        sample = functools.partial(source.evaluator.around, force.x)
        length, wrong = probes.bending_length(sample, here, self.problem.tol)
        source.differenced = source.differenced_at_home = missing or wrong
        return self._true(force, basis, length) if source.differenced else here, length

    def renew(self, here: Linearisation, region: TrustRegion) -> Linearisation:
        return self._true(here.force, here.basis, region.length)

    def update(self, force: Force | None, trial: Trial, region: TrustRegion) -> Linearisation:
        """By a secant update, or with a true DF if that is due."""
        origin, age, size, taken = trial.origin, self.age, norm(trial.step), force is not None
        force, basis = (origin.force, origin.basis) if force is None else (force, self.source.basis)
        rounding, refusals = self.rounding(origin, region), 0 if taken else age.refusals + 1
        lost = norm(origin.basis @ origin.force.value) <= rounding * norm(origin.images)
        self.last_steps += lost or (trial.plan.captured and age.refusals > 0)
        # A true DF that has failed over one step is still right at its own point.
        telling = size > MODEL_ROUNDING * rounding and trial.misfit < math.inf
        learns = (taken or not origin.fresh) and telling
        distance = age.distance + size * (taken or learns)
        self.age = Age(distance, age.misfits + (min(trial.misfit, 1.0) if learns else 0), refusals)
        due = refusals >= _REFUSALS or self.age.misfits >= _POOR_STEPS * len(basis) ** 0.5
        if not origin.fresh and due:
            return self._true(force, basis, region.length)
        matrix = origin.matrix
        if learns:
            local = (origin.basis @ trial.step, origin.basis @ trial.error)
            matrix = secant_update(origin, *local, self.symmetric)
        images = basis @ origin.basis.T @ matrix.T @ origin.basis
        return self._linearisation(force, basis, images, distance <= SEEN_NOISE * rounding)

    def visit(
        self, force: Force, earlier: Linearisation | None, region: TrustRegion
    ) -> Linearisation:
        return self._true(force, self.source.basis, region.length)

    def restart(self, home: bool) -> None:
        self.last_steps = 0
        if home:
            self.age, self.source.differenced = Age(), self.source.differenced_at_home
