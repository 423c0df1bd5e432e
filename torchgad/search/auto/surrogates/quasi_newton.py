"""Keeps a quasi-Newton DF in step with the forces that a search measures.

Its whole state lies in the `Linearisation`, whose basis holds the correction to the guess.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchgad.core.confidence import WITHIN_NOISE
from torchgad.core.seeds import derive
from torchgad.core.state import Array, Stateful
from torchgad.core.status import Status, Stop
from torchgad.estimators.force import Force
from torchgad.models import springs
from torchgad.models.base import Model
from torchgad.models.chart import norm
from torchgad.models.curvilinear import Curvilinear
from torchgad.models.interfaces import Atomistic
from torchgad.models.internals import Internals, is_covalent
from torchgad.models.rigid import RigidBodyModes
from torchgad.search import messages
from torchgad.search.auto.departures import SOFT_MODES
from torchgad.search.auto.interface import Geometry, Linearisation
from torchgad.search.auto.sources.exact import ExactSource
from torchgad.search.auto.surrogates.inertia import Products
from torchgad.spectra.quasi_newton import MOST_DENSE, QuasiJacobian, Stiffness, factored

# A few products judge the scale of the guess to this factor. A molecule in eV is guessed better.
_PLAUSIBLE = 5.0


def _bonding(model: Model, x: Array) -> Callable[[Array], springs.Bonds] | None:
    """If the model is of atoms, their bonds at any point."""
    if isinstance(model, Atomistic):
        return model._bonds
    atoms = model.zero_modes == RigidBodyModes(3) and len(x) > 3
    if not (atoms and model.is_gradient and model.norm_weights is None):
        return None
    sizes = springs.unnamed_radii(x.reshape(-1, 3))
    return lambda x: springs.free_bonds(x.reshape(-1, 3), *sizes)


class _Surroundings(NamedTuple):
    """What is known of a point before any force call."""

    guess: Stiffness  # with a scale of 1
    curved: Curvilinear | None


class QuasiNewton(Stateful, Geometry):
    """For atoms, its steps are straight in coordinates that follow the bonds."""

    saved = learned = ("scale",)

    def __init__(self, source: ExactSource) -> None:
        problem, chart, self._source = source.problem, source.chart, source
        self.chart, self._evaluator, self._dynamics = chart, source.evaluator, problem.dynamics
        self.symmetric = bool(problem.dynamics.model.is_gradient)
        self._count, self._seeds = problem.index + SOFT_MODES, problem.seeds
        self.scale = 1.0  # on the guess
        start = chart.array(problem.x0)
        self._bonds = _bonding(problem.dynamics.model, start)
        self._matrices: tuple[Any, Any] = (None, None)
        self.length = math.inf
        if self._bonds is not None:
            self.length = springs.BENDING_LENGTH * self._bonds(start).unit
        self._curved = self._bonds is not None and len(start) <= MOST_DENSE
        self._known: dict[tuple[bytes, float], _Surroundings] = {}  # at the last few points
        self.anchor(start)

    def anchor(self, x: Array) -> None:
        """A large DF is a correction to the springs at one point, which changes only at a jump."""
        if self._bonds is not None and not self._curved:
            matrix = Internals(self._bonds(x)).stiffness()
            self._matrices = matrix, factored(matrix, self.chart.restrictions(x)[0])

    def _surroundings(self, x: Array) -> _Surroundings:
        if (key := (x.tobytes(), self._dynamics.resolution)) not in self._known:
            (moving, modes), matrices, curved = self.chart.restrictions(x), self._matrices, None
            if self._bonds is not None and self._curved:
                internals = Internals(self._bonds(x))
                matrices = (matrix := internals.stiffness().toarray()), factored(matrix, moving)
                curved = Curvilinear(internals, self.chart.allowed)
            found = (key, _Surroundings(Stiffness(moving, modes, *matrices, 1.0), curved))
            self._known = dict([*self._known.items(), found][-3:])
        return self._known[key]

    def guess(self, x: Array) -> Stiffness:
        return dataclasses.replace(self._surroundings(x).guess, scale=self.scale)

    def destination(self, x: Array, step: Array) -> Array:
        curved = self._surroundings(x).curved
        return x + (step if curved is None else curved.move(step))

    def pulled_back(self, x: Array, force: Force) -> tuple[Array, Array]:
        curved, move = self._surroundings(x).curved, self.chart.wrap(force.x - x)
        if curved is None:
            return move, force.value
        step, jacobian = curved.step(move)
        return step, np.linalg.solve(jacobian.T, force.value)

    def random(self, x: Array, key: int) -> Array:
        """Standard normal on the free directions. One key gives one vector."""
        generator = np.random.default_rng(derive(self._seeds.root, key))
        return self.guess(x).project(generator.standard_normal(len(x)))

    def calibrate(self, x: Array, known: Products) -> None:
        """Scale the guess to the stiffness that the first products met."""
        guess = self.guess(x)
        met = (known.images * guess.solve(known.images)).sum(1)
        guessed = (known.directions * guess.apply(known.directions)).sum(1)
        factor = float(np.median(met / guessed)) ** 0.5 or 1.0
        model, plausible = self._dynamics.model, 1 / _PLAUSIBLE < factor < _PLAUSIBLE
        if not (plausible and isinstance(model, Atomistic) and is_covalent(model._bonds(x))):
            self.scale *= factor

    def probe(self, force: Force, steps: Array) -> tuple[Array, Array, list[Force]]:
        """The steps that were really made from `force`, F pulled back from there, and F itself."""
        moves = np.array([self.destination(force.x, step) for step in steps]) - force.x
        moves, values = self._evaluator.around(force.x, moves)
        if not np.isfinite(values.forces).all():
            raise Stop(Status.NON_FINITE, messages.INVALID)
        energies = [None if force.energy is None else float(e) for e in values.energies]
        rows = zip(force.x + moves, values.forces, energies, strict=True)
        ends = [Force(x, value, force.noise, energy) for x, value, energy in rows]
        made, pulled = zip(*(self.pulled_back(force.x, end) for end in ends), strict=True)
        return np.array(made), np.array(pulled), ends

    def product(self, force: Force, direction: Array, spacing: float) -> Array:
        """DF on a unit vector, by a forward difference."""
        (step,), (value,), _ = self.probe(force, spacing * direction[None])
        if not step @ direction:
            raise Stop(Status.DEGENERATE, messages.NOT_LINEAR)  # F bends within the rounding of x
        return self.guess(force.x).project(value - force.value) / (step @ direction)

    def _at(
        self, force: Force, jacobian: QuasiJacobian, more: Array, fresh: bool, memory: int = 0
    ) -> Linearisation:
        jacobian = dataclasses.replace(jacobian, guess=self.guess(force.x))
        basis, images, modes = jacobian.restricted(force.value, self._count, more, memory)
        return Linearisation(force, basis, images, modes, np.zeros(len(basis)), fresh=fresh)

    def _jacobian(self, here: Linearisation) -> QuasiJacobian:
        return QuasiJacobian.of(self.guess(here.x), here.basis, here.images, self.symmetric)

    def _updated(self, here: Linearisation, steps: Array, changes: Array) -> QuasiJacobian:
        guess, stiff = self.guess(here.x), None
        if self.symmetric:
            local, pushed = steps @ here.basis.T, guess.apply(steps)
            stiff = local @ here.modes.operator(np.abs(here.modes.values)) @ here.basis
            stiff = stiff + pushed - guess.apply(local @ here.basis) @ here.basis.T @ here.basis
        return self._jacobian(here).updated(steps, changes, stiff)

    def guessed(self, force: Force) -> Linearisation:
        none = np.zeros((0, len(force.x)))
        jacobian = QuasiJacobian(self.guess(force.x), none, none, self.symmetric)
        return self._at(force, jacobian, none, False)

    def carried(self, before: Linearisation, force: Force) -> Linearisation:
        """With the DF of an earlier model at this point."""
        return self._at(force, self._jacobian(before), force.value[None], False)

    def measured(self, here: Linearisation, known: Products) -> Linearisation:
        """With a DF that agrees with these products."""
        jacobian = self._updated(here, known.directions, known.images)
        return self._at(here.force, jacobian, known.directions, True, len(jacobian.left))

    def holding(self, here: Linearisation, vector: Array) -> Linearisation:
        """With a basis that holds this vector."""
        free = self.guess(here.x).project(vector)
        if norm(free - here.basis @ free @ here.basis) < 1e-6:
            return here
        return self._at(here.force, self._jacobian(here), vector[None], here.fresh)

    def stepped(
        self, origin: Linearisation, force: Force, step: Array, change: Array
    ) -> Linearisation:
        """At `force`, after a step from `origin` over which F has changed by `change`."""
        guess, jacobian = self.guess(origin.x), self._jacobian(origin)
        step, change = guess.project(step[None]), guess.project(change[None])
        rounding = self._dynamics.eps * norm(origin.x) * np.abs(origin.modes.values).max()
        noise = WITHIN_NOISE * (self._source.noise + rounding)
        if noise < norm(change - jacobian.apply(step)) < math.inf:
            jacobian = self._updated(origin, step, change)
        if (curved := self._surroundings(origin.x).curved) is not None:
            carry, axes = curved.step(force.x - origin.x)[1], np.eye(len(force.x))
            images = jacobian.apply(guess.project(carry.T)) @ carry
            jacobian = QuasiJacobian.of(self.guess(force.x), axes, images, self.symmetric)
        return self._at(force, jacobian, step[:0], False)
