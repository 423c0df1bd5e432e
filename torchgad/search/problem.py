"""A checked request for one search."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.arguments import check_tolerance, choice, count, finite_tensor
from torchgad.core.seeds import Seeds
from torchgad.core.state import Array
from torchgad.estimators.choose import make_estimator
from torchgad.estimators.estimator import Estimator
from torchgad.estimators.force import Force
from torchgad.models.base import seed_for
from torchgad.models.binding import bind, require_model
from torchgad.models.chart import Chart
from torchgad.models.dynamics import Dynamics, Meter

# Default budgets in force calls, each a few minutes of one core. A sampled row costs about as
# much as it has fast variables, so the budget counts entries, within limits on the rows.
_DIRECT_BUDGET = 100_000
_SAMPLED_ENTRIES = 4e9
_SAMPLED_ROWS = (1e6, 3e8)


@dataclasses.dataclass
class Problem:
    dynamics: Dynamics
    x0: Tensor  # (n,) in float64
    y0: Tensor | None  # (replicas, m)
    v0: Tensor | None  # (k, n), unit rows in float64
    index: int
    tol: float  # a distance in the model's norm: with `axes`, the shortest of them
    seeds: Seeds
    compile: bool | str
    default_budget: bool  # the user gave no max_force_calls
    axes: Tensor | None = None  # (n,): a tol for each variable
    replicas: int | None = None
    known: tuple[Force, ...] = ()  # measured on this model by earlier calls
    expendable: bool = False  # it is one of many departures, so that no one of them matters
    satisfied: Callable[[Array], bool] | None = None  # a test of a costly force, in place of tol
    headroom: float = math.inf  # above the start: an energy beyond it is out of bounds
    # From a force and the length over which it bends: the minimum in whose well it lies, if known.
    landing: Callable[[Force, float], Force | None] | None = None
    ripple: float = 0.0  # an energy: a descent goes on along v0 from a well that is no deeper
    # For warm starts: what the last search has learned, which one that converges replaces.
    memory: dict[str, Any] = dataclasses.field(default_factory=dict)
    # x0, y0 and v0 of the first call of a warm search, which identify its checkpoint.
    cold_start: dict[str, Any] = dataclasses.field(default_factory=dict)
    former_x0: Tensor | None = None  # as bbf5d53 read it, with atoms at the images that were given

    def formerly(self) -> Problem:
        x0 = self.former_x0
        return self if x0 is None else dataclasses.replace(self, x0=x0.to(self.x0))

    def needs_mixing_tests(self, estimator: Estimator, x: Array) -> bool:
        """False only for a warm start whose fast dynamics at x are those that it last tested."""
        is_warm = "lesson" in self.memory
        return not (is_warm and estimator.has_been_heated_at(estimator.chart.tensor(x)))

    @property
    def tol_text(self) -> str:
        if self.axes is None:
            return f"{self.tol:g}"
        return "[" + ", ".join(f"{axis:g}" for axis in self.axes.tolist()) + "]"

    def semi_axes(self, chart: Chart) -> Array:
        """Of the ellipsoid within which the answer must lie, in the chart's coordinates."""
        return np.full(self.dynamics.n, self.tol) if self.axes is None else chart.array(self.axes)

    def estimator(self, y0: Tensor) -> Estimator:
        options = {"compile": self.compile, "replicas": self.replicas, "adaptive": True}
        return make_estimator(self.dynamics, y0, self.seeds, not self.default_budget, **options)

    def require_free_directions(self) -> None:
        chart = Chart(self.dynamics)
        moving, modes = chart.restrictions(chart.array(self.x0))
        free = int(moving.sum()) - len(modes)
        if free < max(self.index, 1):
            rest = "" if free else ", and at least one such direction must be left"
            raise ValueError(
                f"index must be at most {free}, the number of directions that are not zero modes, "
                f"but was {self.index}{rest}"
            )


def default_budget(dynamics: Dynamics) -> int:
    if dynamics.model._default_budget:
        return dynamics.model._default_budget
    if not dynamics.sampled:
        return _DIRECT_BUDGET
    return int(min(max(_SAMPLED_ENTRIES / dynamics.m, _SAMPLED_ROWS[0]), _SAMPLED_ROWS[1]))


def _directions(v0: Any, dynamics: Dynamics) -> Tensor:
    v = finite_tensor("v0", dynamics.model._plain("v0", v0), dynamics.device)
    if v.ndim not in (1, 2) or v.shape[-1] != dynamics.n:
        raise ValueError(
            f"v0 must have shape ({dynamics.n},) like x0, or one such row per direction, "
            f"but has shape {tuple(v.shape)}"
        )
    v = v.reshape(-1, dynamics.n)
    if not bool(v.any(1).all()):
        raise ValueError("v0 must be a non-zero direction, but was zero")
    return dynamics.space.unit(v / v.abs().amax(1, keepdim=True))


def _tolerance(tol: Any, dynamics: Dynamics) -> tuple[float, Tensor | None]:
    if not isinstance(tol, (list, tuple)) and not getattr(tol, "ndim", 0):
        return check_tolerance(tol), None
    axes = finite_tensor("tol", tol, dynamics.device)
    if isinstance(tol, Tensor) and tol.numel() == 1:
        return check_tolerance(tol), None
    if axes.shape != (dynamics.n,) or not bool((axes > 0).all()):
        raise ValueError(
            f"tol must be a positive number, or one for each of the {dynamics.n} variables, but "
            f"was {axes.tolist()!r:.80}"
        )
    check_tolerance(axes.max())
    return check_tolerance((axes * dynamics.space.weights.sqrt()).min()), axes


def replica_count(replicas: Any, dynamics: Dynamics) -> int | None:
    if replicas is not None and not dynamics.sampled:
        name = type(dynamics.model).__name__
        raise ValueError(f"replicas must be None, as a {name} has no fast variable")
    return None if replicas is None else dynamics.require_room(count("replicas", replicas))


def pose(
    model: Any,
    x0: Any,
    y0: Any,
    *,
    v0: Any = None,
    index: int = 1,
    tol: Any = 1e-3,
    max_force_calls: int | None = None,
    seed: int | None = None,
    compile: bool | str = "auto",
    replicas: int | None = None,
    device: torch.device | None = None,
) -> Problem:
    """Check the arguments. The model itself is evaluated later, by `check.examine`."""
    tol = require_model(model)._plain("tol", tol)
    index = count("index", index, least=0)
    choice("compile", compile, (True, False, "auto"))
    dynamics, x, y = bind(model, x0, y0, Meter(), device)
    if index > dynamics.n:
        raise ValueError(f"index must be at most n = {dynamics.n}, but was {index}")
    default = max_force_calls is None
    budget = default_budget(dynamics) if default else count("max_force_calls", max_force_calls)
    dynamics.meter.limit = budget
    v = None if v0 is None else _directions(v0, dynamics)
    tol, axes = _tolerance(tol, dynamics)
    replicas = replica_count(replicas, dynamics)
    seeds = Seeds(seed_for(dynamics.model, seed))
    problem = Problem(dynamics, x, y, v, index, tol, seeds, compile, default, axes, replicas)
    problem.former_x0 = model._former_point(x0)
    return problem
