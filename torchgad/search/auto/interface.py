"""The parts of a search, and the records that pass between them.

A `Source` samples F, a `Surrogate` models it, and a `Certifier` tests the end of the path.
"""

from __future__ import annotations

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchgad.core.state import Array, Stateful, record
from torchgad.core.status import Stop
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements
from torchgad.models.chart import Chart
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem
from torchgad.spectra.modes import Modes, Spectrum, decompose, directions


@record
@dataclasses.dataclass(frozen=True)
class Linearisation:
    """F near a point, on the d directions in which the search may step."""

    force: Force
    basis: Array  # (d, n), orthonormal: all but the zero modes, or a field's subspace
    images: Array  # (d, n): DF on each of them
    modes: Modes  # of `matrix`
    errors: Array  # of the leading eigenvalues
    slope_noise: Array | None = None  # (k, d, d): a covariance factor of `matrix`, if known
    least_damping: float = 0.0  # a rate below this is not resolved, and so is not divided by
    fresh: bool = True  # DF was found here, and not carried here by secant updates

    @property
    def x(self) -> Array:
        return self.force.x

    @property
    def matrix(self) -> Array:
        return self.basis @ self.images.T

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.modes.values[: len(self.errors)], self.errors)

    @property
    def newton_step(self) -> Array:
        return self.modes.newton() @ (self.basis @ self.force.value) @ self.basis

    @staticmethod
    def dense(force: Force, basis: Array, slopes: Array, symmetric: bool) -> Linearisation:
        """From DF and then its covariance factor, (1 + k, n, n)."""
        matrices = basis @ slopes @ basis.T
        modes = decompose(matrices[0], symmetric)
        errors = modes.value_errors(matrices[1:])
        return Linearisation(force, basis, basis @ slopes[0].T, modes, errors, matrices[1:])

    def root(self, plan: Plan) -> Array:
        """The best guess of the stationary point: the step's end, unless it was cut short."""
        return self.x if plan.limited else self.x + plan.step @ self.basis

    def directions(self, count: int) -> tuple[Array, Array]:
        """v and w of the leading modes, each (count, n)."""
        right, left = self.modes.right.T[:count], self.modes.left[:count]
        return directions(self.modes.values, right @ self.basis, left @ self.basis)


@dataclasses.dataclass(frozen=True)
class Trial:
    """A step that was tried, and how the linearisation at its origin predicted it."""

    origin: Linearisation
    plan: Plan
    step: Array  # as it was really made
    errors: Array  # of the predicted force (NaN if the model failed), then its noise
    shifts: Array  # what those, and the noise of DF, would change in the step
    misfit: float  # as a multiple of what the trust region aims at

    @property
    def error(self) -> Array:
        return self.errors[0]


@record
@dataclasses.dataclass(frozen=True, kw_only=True)
class Evidence:
    """All that is known of the stationary point beside the end of a path."""

    x: Array
    stderr: Array
    bound: float  # on the distance to it
    bias: float  # the part of that bound that is allowed for the time step
    share: float  # the same bound as a share of tol, in the ellipsoid of a tol for each variable
    values: Array  # the leading eigenvalues
    errors: Array
    floor: float = 0.0  # below which a real part is zero
    v: Array  # (index, n)
    w: Array
    near: bool  # it lies where the linearisation holds
    mixed: bool
    confirmed: bool  # forces that the model was not built from bear it out
    fault: str = ""  # a message, if the model is not what it was declared to be
    noise: float = 0.0  # of each entry of an exact force, where that limits the bound

    @staticmethod
    def exact(here: Linearisation, index: int, found: Spectrum, **fields: Any) -> Evidence:
        """At a point where F is exact, so that nothing has to mix and no step has a bias."""
        fields |= {"values": found.values, "errors": found.errors}
        v, w = here.directions(index)
        return Evidence(x=here.x, bias=0.0, v=v, w=w, mixed=True, **fields)

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.values, self.errors, self.floor)


class Need(enum.Enum):
    """What evidence lacks for a verdict."""

    MIXING = enum.auto()
    INDEX = enum.auto()
    POSITION = enum.auto()
    CONFIRMATION = enum.auto()


@record
@dataclasses.dataclass(frozen=True)
class Departure:
    heading: Array  # a unit vector
    climbed: int  # the unstable modes that it began with
    least_steps: int  # that it must still take
    downhill: bool = False  # it leaves a point that has too many, and ends with those steps


class Aim(NamedTuple):
    """The step at whose end F is wanted."""

    here: Linearisation
    plan: Plan
    departure: Departure | None


class Source(Stateful):
    """Gives forces in the way that its surrogate asks for. The loop only looks on.

    Its surrogate and their certifier say what they want in the attributes that it calls requests.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dynamics, self.chart = problem, problem.dynamics, Chart(problem.dynamics)

    @property
    def replicas(self) -> Tensor | None:
        return None

    @property
    def measurements(self) -> Measurements | None:
        """What a later call could use."""
        return None

    def remember(self, measurements: Measurements | None) -> None:
        """Take back the `measurements` of a search that is being resumed."""

    def foresee(self, points: Array) -> None:
        """F will be wanted at each of these, so they may go to the model together."""

    def progress(self) -> Force | None:
        """The latest estimate of a force while work goes on. Its noise is NaN if it is unknown."""
        return None

    def settings(self) -> dict[str, Any]:
        """Numbers for the log."""
        return {}

    def remarks(self, stop: Stop, index: int | None) -> list[str]:
        """Sentences to add to the message with which the search ends."""
        return []


class Geometry:
    """The coordinates around a point in which steps are straight. These are the chart's own."""

    def __init__(self, chart: Chart) -> None:
        self.chart = chart

    def destination(self, x: Array, step: Array) -> Array:
        return x + step

    def pulled_back(self, x: Array, force: Force) -> tuple[Array, Array]:
        """The step from x to `force`, and that force, in the coordinates around x."""
        return self.chart.wrap(force.x - x), force.value


class Surrogate(Stateful, abc.ABC):
    """Models F around the search. Each call does a bounded amount of work.

    A subclass is made from the `Problem` alone. `begin`, `update` and `visit` directly follow the
    `measure` that gave their force, so that call may leave more for them than the force.
    """

    learned: tuple[str, ...] = ("source",)
    # The share of the way travelled by which a search may leave a line of symmetry by error alone.
    asymmetry = 0.0
    # DF is known only on a subspace, which holds no step but the one that it was resolved for.
    matrix_free = False
    # If not, a search may reach a point of too high an index unawares, and then goes on from it.
    sees_every_mode = True

    def __init__(self, source: Source) -> None:
        self.source, self.problem, self.dynamics = source, source.problem, source.dynamics
        self.chart, self.symmetric = source.chart, bool(source.dynamics.model.is_gradient)
        self.geometry = Geometry(self.chart)

    @abc.abstractmethod
    def measure(self, x: Array, region: TrustRegion | None, aim: Aim | None) -> Force | None:
        """F at x or close by, or None until it is called again. At the start there is no region."""

    @abc.abstractmethod
    def begin(self, force: Force) -> tuple[Linearisation, float]:
        """At the start: the linearisation, and a guess of the length over which F bends."""

    @abc.abstractmethod
    def update(self, force: Force | None, trial: Trial, region: TrustRegion) -> Linearisation:
        """At the force that the trial measured; or with None at its origin, as it was refused."""

    @abc.abstractmethod
    def visit(
        self, force: Force, earlier: Linearisation | None, region: TrustRegion
    ) -> Linearisation:
        """After a jump to a force. `earlier` is from a point nearby, if one has been visited."""

    def renew(self, here: Linearisation, region: TrustRegion) -> Linearisation:
        """A linearisation that is `fresh`, from a surrogate that gives any others."""
        raise NotImplementedError

    def resolve(
        self, here: Linearisation, heading: Array | None, plan: Callable[[Linearisation], Plan]
    ) -> Linearisation:
        """Widen a subspace until it holds the heading and the step that `plan` makes on it."""
        return here

    def reach(self, step: Array) -> float:
        """The longest step in this direction that it can follow."""
        return np.inf

    def misfit(self, trial: Trial) -> float:
        """What the trust region goes by."""
        return trial.misfit

    def restart(self, home: bool) -> None:
        """The search travels on from a point that it examined; or with `home`, from the start."""

    def increase_resolution(self) -> bool:
        """Take shorter steps on larger samples from now on. Returns False if that cannot help."""
        return False

    def reset_resolution(self) -> None:
        """Undo every `increase_resolution`."""


class Certifier(Stateful, abc.ABC):
    """Gathers `Evidence`, and never decides a status. Each point gets a new one."""

    needs_fresh = True  # it examines only a linearisation that is

    @abc.abstractmethod
    def ready(self, here: Linearisation, plan: Plan, region: TrustRegion) -> bool:
        """Whether further steps are lost in the noise, so that it is time for `examine`."""

    @abc.abstractmethod
    def examine(
        self, here: Linearisation, plan: Plan, region: TrustRegion
    ) -> tuple[Linearisation, Evidence] | None:
        """The best linearisation near the end of `plan` and the evidence, or None until then."""

    def successor(self, here: Linearisation, need: Need) -> Surrogate | None:
        """A surrogate that would supply what is needed better than its own, if there is one."""
        return None

    def improve(self, need: Need, evidence: Evidence) -> bool:
        """Plan for the next `examine` to supply what is needed. False if no more work can."""
        return False
