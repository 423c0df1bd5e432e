"""What a model of another program may tell the package. Every method has a default, or is abstract.

The names begin with an underscore, so that they clash with no attribute of a user's own model.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchgad.core.state import Array
from torchgad.models import springs


class Units(NamedTuple):
    """The names of a model's units, where it has any."""

    energy: str = ""
    x: tuple[str, ...] = ()  # of each variable, or one for all
    time: str = ""
    seconds: float = 0.0  # in that unit of time

    def rate(self, value: float, stderr: float) -> str:
        text = f"{value:.4g} ± {stderr:.1e}"
        if not self.seconds:
            return text
        return f"{text} per {self.time}, or {value / self.seconds:.3g} per second"


class Arguments:
    """From a call's arguments, in the model's own types and units, to plain numbers."""

    _state_axes = 1  # of one replica of y0, as the user gives it
    _default_budget: int | None = None
    _least_energy_tol = 0.0  # by default
    _max_zero_mode_force = math.inf  # beyond noise, at a converged point, whatever tol is
    _units: Units = Units()
    _labels: tuple[str, ...] = ()  # what each variable is, where that is known

    def _plain(self, name: str, value: Any) -> Any:
        """`name` is "tol" or "v0", in the units of x, or "energy" or "mobility"."""
        return value

    def _plain_start(self, x0: Any, y0: Any) -> tuple[Any, Any]:
        return x0, y0

    def _plain_states(self, y0: Any, starts: int = 0, beside: Sequence[Tensor] = ()) -> Any:
        """y0 for so many `starts`, or in the surroundings of the replicas `beside` it."""
        return y0

    def _beside(self, point: Any, reference: Tensor) -> Any:
        """The copy of an end that is nearest to the start."""
        return point

    def _check_start(self, x0: Tensor, y0: Tensor | None) -> None:
        """Raise if this kind of model cannot start from x0 (n,) and y0 (replicas, m)."""

    def _get_observed_energy_spacing(self) -> float:
        """Return the spacing to which an external program was seen to round energies, or 0."""
        return 0.0

    def _common_seed(self) -> int | None:
        """For a call with no seed, where several processes must agree on one."""
        return None


class Identified:
    """What tells one model from another, beside its tensors, attributes and values."""

    def _identity(self) -> dict[str, Any]:
        return {}

    def _conditions(self, y0: Tensor | None) -> dict[str, Any]:
        """What the start adds to that, such as a box."""
        return {}

    def _probe(self, x: Tensor, y: Tensor, meter: Any) -> dict[str, Tensor]:
        """Values at x (n,) and y (m,) that show a change, where the drifts are not in torch."""
        return {}

    def _former_identities(self) -> Iterator[tuple[dict[str, Any], bool]]:
        """The entries that older files have in its place, and whether those sampled this law."""
        return iter(())

    def _former_point(self, point: Any, reference: Tensor | None = None) -> Tensor | None:
        """As older checkpoints name a start, or an end beside that `reference`, if otherwise."""
        return None


class Restrained(abc.ABC):
    """A real system y, whose variables are held near x by springs that can be let go."""

    @abc.abstractmethod
    def _feature(self, name: str, feature: Any, y: Tensor) -> tuple[Array, float]:
        """A candidate variable on the rows of y, and its period or 0."""

    @abc.abstractmethod
    def _skeletons(self, y: Tensor, meter: Any) -> tuple[Array, bool]:
        """For each row of y, the places (k, dim) that tell its state, and whether they may turn.

        Solvent and light atoms are left out, and so is a shift that changes nothing.
        """


class Fitted(abc.ABC):
    """An exact model that estimates another from data, and knows the error of that estimate.

    Arrays are in the coordinates of the `Chart`.
    """

    @abc.abstractmethod
    def stderr(self, x: Any) -> Tensor:
        """Return the standard error of the force at x, (n,) or (batch, n), in the shape of x."""

    @abc.abstractmethod
    def _compute_force_factor(self, x: Array) -> Array:
        """Return a covariance factor (k, n) of the force at x (n,)."""

    @abc.abstractmethod
    def _compute_jacobian_stderr(self, x: Array, weights: Array) -> float:
        """Return the standard error of the sum of `weights` (n, n) times DF at x (n,)."""

    @abc.abstractmethod
    def _compute_energy_stderr(self, points: Array) -> Array:
        """Return the standard errors (k,) of W at `points` (k, n), less W at the first."""


class Lattice(abc.ABC):
    """What helps to explore a solid."""

    @abc.abstractmethod
    def shape(self, x: Tensor) -> Tensor:
        """A descriptor of x (1, n), which no lattice translation or swap of like atoms changes."""

    @abc.abstractmethod
    def departure(self, x: Array, turn: int, seed: int) -> Array:
        """A way out of a minimum that moves few atoms. Early turns are likely to be the lowest."""


class Atomistic(abc.ABC):
    """A potential whose x is the flat positions of atoms of known elements."""

    @abc.abstractmethod
    def _bonds(self, x: Array) -> springs.Bonds:
        """For a first guess of DF."""

    @abc.abstractmethod
    def _pairs(self, points: Array, cutoff: float) -> springs.Pairs:
        """Those within `cutoff` bonds at any of the points, for a first path."""

    @abc.abstractmethod
    def _graph(self, x: Array) -> Array:
        """(atoms, atoms): whether two are bonded."""

    @abc.abstractmethod
    def _twins(self, x: Array) -> list[tuple[list[int], Array]]:
        """Groups of like atoms whose only bond is to one centre, or to each other.

        With each comes the number of bonds from that centre to every atom.
        """

    @abc.abstractmethod
    def _describe_misnumbering(self, start: Array, end: Array, distance: float) -> str:
        """Return advice to renumber the atoms of `end`, `distance` Å from `start`, if needed."""

    @abc.abstractmethod
    def _lattice(self) -> Lattice | None:
        """If the atoms feel their images."""

    @abc.abstractmethod
    def _get_periodic_structure(self) -> tuple[Array, Array]:
        """Return the lattice vectors (3, 3), zero if non-periodic, and the positions (atoms, 3)."""

    @abc.abstractmethod
    def _masses(self) -> Array:
        """One for each entry of x."""

    @abc.abstractmethod
    def _pinned(self, x: Tensor) -> Tensor:
        """With all that the constraints hold in its place."""
