"""How far a saddle lies above the end of a descent, where no energy says so."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torchgad.barriers.barrier import BarrierJob
from torchgad.core.confidence import QUANTILE
from torchgad.core.status import Status, Stop, Unresolved
from torchgad.estimators.measurements import Measurements
from torchgad.models.dynamics import Dynamics
from torchgad.search.problem import Problem


class Height(NamedTuple):
    spent: bool  # more force calls might do better
    force_calls: int
    value: float
    stderr: float
    failed: bool  # the model was not finite on the way
    measurements: Measurements | None


def misplaced(dynamics: Dynamics, force: Tensor, axes: Tensor) -> float:
    """The standard error of an energy at a point with this force, within `axes` of the root."""
    work = float((dynamics.space.weights * force * axes).norm()) / 2
    return work / QUANTILE


def height_above(problem: Problem, x: Tensor, axes: Tensor, tol: float | None) -> Height:
    """Of x0, along the straight line to x as it stands, which on a washboard may be the long way.

    Both ends may be off by the semi-axes `axes`, which the error allows for.
    """
    job, dynamics = BarrierJob(problem, x - problem.x0, None, tol), problem.dynamics
    try:
        while True:
            job.step()
    except Stop as ending:
        stop, found = ending, job.outcome(ending)
    spent = stop.status is Status.BUDGET_EXHAUSTED and not isinstance(stop, Unresolved)
    ends = list(found.profile.force[[0, -1]]) if found.profile else []
    stderr = math.hypot(found.stderr, *(misplaced(dynamics, force, axes) for force in ends))
    failed = stop.status is Status.NON_FINITE
    value, measured = -float(found.value), found._measurements
    return Height(spent, found.force_calls, value, stderr, failed, measured)
