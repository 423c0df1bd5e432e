"""Adds the error of a fitted model's own energy to a barrier that was evaluated on it."""

from __future__ import annotations

import dataclasses
import math

from torchgad.barriers.barrier import Barrier
from torchgad.barriers.line import DEFAULT_SHARE
from torchgad.core.confidence import QUANTILE
from torchgad.core.status import Status
from torchgad.models.chart import Chart
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Fitted

# Points of the line at which the range of W is evaluated, for the default tol.
_RANGE_POINT_COUNT = 33


def include_barrier_fit_error(dynamics: Dynamics, barrier: Barrier, tol: float | None) -> Barrier:
    """Return `barrier` with the fit's error, and unconverged if that exceeds `tol`.

    Args:
        tol: in units of energy. None means the default fraction of the range of W on the line.
    """
    model, profile = dynamics.model, barrier.profile
    if not isinstance(model, Fitted) or profile is None:
        return barrier
    start, end = profile.x[0], profile.x[-1]
    fit_stderr = float(model._compute_energy_stderr(Chart(dynamics).array(profile.x))[-1])
    stderr = barrier.stderr.new_full((), math.hypot(barrier.stderr.item(), fit_stderr))
    bound = barrier.error_bound + QUANTILE * fit_stderr
    if tol is None:
        fractions = start.new_tensor(range(_RANGE_POINT_COUNT)) / (_RANGE_POINT_COUNT - 1)
        energies = model(start + fractions[:, None] * (end - start))
        tol = DEFAULT_SHARE * float(energies.max() - energies.min())
    status, message = barrier.status, barrier.message
    if barrier.converged:
        message = f"The error of the fit leaves it within {bound:.1e} of the true difference."
        if bound > tol:
            status = Status.BUDGET_EXHAUSTED
            message += f" That exceeds tol = {tol:.2g}: add mean forces between the two ends."
    return dataclasses.replace(
        barrier,
        stderr=stderr,
        error_bound=bound,
        status=status,
        message=message,
        profile=dataclasses.replace(profile, force_stderr=model.stderr(profile.x)),
    )
