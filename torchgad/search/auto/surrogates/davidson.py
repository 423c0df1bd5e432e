"""An exact force that is costly or noisy: no whole DF is ever measured.

Every step updates a guess at DF, and a few differences find its leading modes. The search stops
once `tol` is met, and `ByProducts` then tests the point.
"""

from __future__ import annotations

import math

import numpy as np

from torchgad.core.state import Array
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search.auto.interface import Aim, Linearisation, Surrogate, Trial
from torchgad.search.auto.probes import BENT, RESCALINGS
from torchgad.search.auto.sources.exact import ExactSource
from torchgad.search.auto.surrogates import inertia
from torchgad.search.auto.surrogates.inertia import Products
from torchgad.search.auto.surrogates.quasi_newton import QuasiNewton
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem

# While travelling, a difference is this share of the length over which F bends.
_SPACING = 0.01
# The first direction strays by this share, so that the seed breaks a symmetry, and not rounding.
_ASYMMETRY = 0.01
# Products for each leading mode at one point, and the chance of missing it while travelling.
_MOST_PRODUCTS, _OVERLOOKED = 10, 0.3
# The leading modes are measured again after this many steps with too few unstable ones, or this
# many that were poorly predicted.
_PATIENCE, _POOR_STEPS = 4, 6
# The relative error in the work along a step that the trust region aims at.
_WORK_ERROR = 0.25
# A step that the radius has cut is tiny only below this share of a difference.
_CRAMPED = 0.1
# No entry of x moves by more than this share of that length, if it is known beforehand.
_REACH = 0.4


class Davidson(Surrogate):
    """It may go on from the dense DF of another surrogate, `before`."""

    saved = ("source", "jacobian", "length", "doubts", "stalls", "least_force", "departing")
    learned = ("jacobian", "length")
    sees_every_mode = False
    source: ExactSource

    def __init__(self, problem: Problem, before: Linearisation | None = None) -> None:
        super().__init__(ExactSource(problem, False))
        self.geometry = self.jacobian = QuasiNewton(self.source)
        if before is not None:
            self.jacobian.scale = float(np.median(np.abs(before.modes.values))) or 1.0
        self.length = self.jacobian.length
        self.doubts, self.stalls = 0.0, 0
        self.least_force, self.departing = math.inf, False

    def measure(self, x: Array, region: TrustRegion | None, aim: Aim | None) -> Force:
        return self.source.measure(x, region)

    def spacing(self, x: Array, region: TrustRegion | None = None) -> float:
        self.length = min(self.length, region.length if region else math.inf)
        return max(_SPACING * self.length, 100 * self.dynamics.eps * norm(x))

    def _leading(self, here: Linearisation, starts: Array, insist: bool) -> Products:
        """Davidson's method from these directions, which may miss a mode that they hardly hold.

        With `insist`, it goes on from a random one while it has too few unstable modes.
        """
        jacobian, count, guess = self.jacobian, self.problem.index, self.jacobian.guess(here.x)
        known, waiting = Products.none(len(here.x)), list(guess.project(starts))
        target = jacobian.random(here.x, 1)
        spacing = self.spacing(here.x)
        while len(known) < min(max(_MOST_PRODUCTS * count * (1 + insist), 1), guess.size):
            if waiting:
                direction = known.beyond(waiting.pop(0))
            else:
                direction = inertia.next_for_modes(known, guess, count, self.symmetric)
                if direction is None and insist and known.unstable(self.symmetric) < count:
                    direction = inertia.next_for_index(known, target, guess.solve, _OVERLOOKED)
                if direction is None:
                    break
            # What is left of a vector that the products hold is rounding, in the zero modes too.
            if direction is not None:
                if norm(guess.project(direction)) < 0.5:
                    break
                known = known.joined(direction, jacobian.product(here.force, direction, spacing))
        self.doubts = 0.0
        return known

    def _first_length(self, force: Force, way: Array) -> float:
        """Over which F bends along `way`, from its second difference.

        A long vector hides what happens in a few entries, so it is at most what one entry of x
        measures, or of the step to a root.
        """
        size, noise = float(np.abs(force.x).max()), self.dynamics.absolute_noise
        reach = max(_SPACING * size, self.problem.tol)
        for _ in range(RESCALINGS):  # shorter if the difference is bent, and longer if as noisy
            steps = np.outer([reach, 2 * reach], way / norm(way))
            near, far = self.source.evaluator.around(force.x, steps)[1].forces - force.value
            bend = max(norm(far - 2 * near) - 4 * noise, 0.0) / (norm(near) + 1e-300)
            if not bend < BENT:
                reach /= 10
            elif norm(near) < noise / BENT:
                reach *= 10
            else:
                break
        root = reach * float(np.abs(force.value).max()) / (norm(near) + 1e-300)
        return min(reach / (bend if bend > 0 else 1e-300), max(size, root, reach / _SPACING))

    def begin(self, force: Force) -> tuple[Linearisation, float]:
        jacobian, v0 = self.jacobian, self.problem.v0
        if (before := self.problem.memory.get("linearisation")) is not None:
            return jacobian.carried(before, force), self.length
        guess = jacobian.guess(force.x)
        starts = guess.solve(force.value) if v0 is None else guess.project(self.chart.array(v0))
        stray = jacobian.random(force.x, 0)
        starts = np.atleast_2d(starts + (_ASYMMETRY * norm(starts) or 1.0) * stray / norm(stray))
        if self.length == math.inf:
            self.length = self._first_length(force, starts.sum(0))
        known = self._leading(jacobian.guessed(force), starts, v0 is None)
        jacobian.calibrate(force.x, known)
        return jacobian.measured(jacobian.guessed(force), known), self.length

    def renew(self, here: Linearisation, region: TrustRegion) -> Linearisation:
        self.spacing(here.x, region)
        starts = here.modes.real_span(max(self.problem.index, 1)) @ here.basis
        return self.jacobian.measured(here, self._leading(here, starts, not self.departing))

    def resolve(self, here: Linearisation, heading: Array | None, plan: object) -> Linearisation:
        self.departing = heading is not None
        return here if heading is None else self.jacobian.holding(here, heading)

    def reach(self, step: Array) -> float:
        length = self.jacobian.length
        return _REACH * length * norm(step) / np.abs(step).max() if step.any() else math.inf

    def misfit(self, trial: Trial) -> float:
        """For a gradient, the usual test of the energy. The error across a step only teaches DF.

        Learned potentials are rough, so for a model in torch the whole error counts.
        """
        here = trial.origin
        if not self.symmetric or self.dynamics.differentiable or trial.misfit == math.inf:
            return trial.misfit
        step, force = np.array([trial.step, here.force.value]) @ here.basis.T @ here.modes.right
        work = np.abs(here.modes.values) @ step**2 + np.abs(step) @ np.abs(force)
        return float(abs(trial.step @ trial.error) / (_WORK_ERROR * work + 1e-300))

    def update(self, force: Force | None, trial: Trial, region: TrustRegion) -> Linearisation:
        if force is None and trial.misfit == math.inf:
            return trial.origin
        origin, force = trial.origin, force or trial.origin.force
        pull = norm(force.value)
        # Noise that has not been measured yet looks like a misfit, and shrinks the radius.
        tiny = norm(trial.step) < self.spacing(origin.x, region) * _CRAMPED**trial.plan.limited
        self.stalls = (self.stalls + 1) * (tiny and pull > 0.9 * self.least_force)
        self.least_force = min(self.least_force, pull) if tiny else pull
        change = trial.error + trial.step @ origin.basis.T @ origin.images
        here = self.jacobian.stepped(origin, force, trial.step, change)
        if not self.departing:
            self.doubts += (here.spectrum.unstable < self.problem.index) / _PATIENCE
            self.doubts += (trial.misfit > 1) / _POOR_STEPS
        if self.doubts >= 1 and self.problem.index:
            return self.renew(here, region)
        return here

    def visit(
        self, force: Force, earlier: Linearisation | None, region: TrustRegion
    ) -> Linearisation:
        self.jacobian.anchor(force.x)
        if earlier is None:
            return self.jacobian.guessed(force)
        step, value = self.jacobian.pulled_back(earlier.x, force)
        return self.jacobian.stepped(earlier, force, step, value - earlier.force.value)

    def restart(self, home: bool) -> None:
        self.doubts, self.stalls, self.least_force = 0, 0, math.inf
