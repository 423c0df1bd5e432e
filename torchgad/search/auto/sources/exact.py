"""An exact F, and its DF by autograd, or by differences where autograd is missing or wrong."""

from __future__ import annotations

import math

import numpy as np

from torchgad.core.autograd import difference_length
from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.models.direct import Potential
from torchgad.models.evaluation import Evaluator, Values
from torchgad.models.rigid import RigidBodyModes
from torchgad.search import messages
from torchgad.search.auto.interface import Source
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem


class ExactSource(Source):
    """`differenced` is a request: autograd's DF has proved wrong. `bases` asks for `basis`."""

    saved = ("noise", "differenced", "differenced_at_home", "kink")

    def __init__(self, problem: Problem, bases: bool) -> None:
        super().__init__(problem)
        self.evaluator, self._bases = Evaluator(problem.dynamics, self.chart, bases), bases
        self.noise = problem.dynamics.absolute_noise  # the length of the error in one force
        self.differenced = self.differenced_at_home = False
        self.kink = ""
        self.basis: Array  # the free directions where `measure` last was
        self._foreseen: dict[bytes, Values] = {}

    def foresee(self, points: Array) -> None:
        """A row that fails is left to `measure`."""
        if (
            not (self._bases or self.dynamics.model._serial)
            and len(points) <= self.dynamics.meter.remaining
        ):
            energies, forces, basis = self.evaluator.values(
                self.chart.rounded(self.chart.wrap(points))
            )
            rows = np.isfinite(forces).all(1).nonzero()[0]
            self._foreseen = {
                points[i].tobytes(): Values(energies[i, None], forces[i, None], basis) for i in rows
            }

    def measure(self, x: Array, region: TrustRegion | None) -> Force:
        known, x = self._foreseen.pop(x.tobytes(), None), self.chart.rounded(self.chart.wrap(x))
        energies, forces, self.basis = known or self.evaluator.values(x[None])
        if not math.isfinite(norm(forces)):
            raise Stop(Status.NON_FINITE, messages.INVALID if region else messages.INVALID_START)
        energy = float(energies[0]) if isinstance(self.dynamics.model, Potential) else None
        return Force(x, forces[0], np.zeros((0, len(x))), energy)

    def by_autograd(self, x: Array, basis: Array) -> Array:
        """DF on each row of the basis, which is NaN where autograd fails."""
        found = self.evaluator.derivative(x, basis)
        self.kink = self.kink or found.kink
        return basis @ found.jacobian.T

    def images(self, x: Array, basis: Array, length: float) -> Array:
        """The same by whichever way serves. F bends over `length`."""
        if not self.differenced and np.isfinite(images := self.by_autograd(x, basis)).all():
            return images
        self.differenced, spacing = True, difference_length(norm(x), length, self.dynamics.eps)
        steps, values = self.evaluator.around(x, spacing * np.concatenate([basis, -basis]))
        spans, changes = (np.subtract(*np.split(rows, 2)) for rows in (steps, values.forces))
        if not np.isfinite(changes).all():
            raise Stop(Status.NON_FINITE, messages.INVALID)
        return np.linalg.lstsq(spans @ basis.T, changes, rcond=None)[0]

    def settings(self) -> dict[str, float]:
        return {} if self._bases else {"force_noise": self.noise / self.dynamics.n**0.5}

    def remarks(self, stop: Stop, index: int | None) -> list[str]:
        kinked = self.kink == "rectifier" or (bool(self.kink) and index is None)
        # At a degenerate point no DF predicts the force, which is not autograd's fault.
        degenerate = stop.status is Status.DEGENERATE
        differenced = self.differenced_at_home if degenerate else self.differenced
        remarks = [messages.KINKED * kinked, messages.DIFFERENCED * differenced]
        if stop.status is Status.CONVERGED:
            return remarks
        modes, failure = self.dynamics.model.zero_modes, self.evaluator.failure
        clash = modes.clash(self.problem.x0) if isinstance(modes, RigidBodyModes) else ""
        return [clash, failure and f"The last evaluation that failed raised {failure}", *remarks]
