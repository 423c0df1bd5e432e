"""Why a search ended, and what to try."""

from __future__ import annotations

import torch

from torchgad.core.status import Status
from torchgad.estimators.choose import MOST_IN_SERIES
from torchgad.models.base import Direct
from torchgad.models.dynamics import Dynamics

RAN_OFF = "The search ran off with the force still growing, and met no stationary point."
CIRCLES = "The search circles where the force does not vanish."
WANDERED = (
    "The search did not settle. It may be circling, as on a limit cycle, or following a force "
    "that only decays with distance."
)
FOLD = (
    "The point that was being followed has gone, as at a fold, or the model has changed by too "
    "much at once. The next call begins at the last point that converged, or after reset() at x0."
)
INVALID = (
    "The model returned NaN or infinity wherever the search tried to go on; x is the last finite "
    "point. Check the model's domain there, or leave in another direction with v0."
)
INVALID_START = (
    "The force or its derivative is not finite at the start. Check it for clashing atoms, or for "
    "a point outside the model's domain."
)
UNSETTLED = "It ran out before the replicas had mixed."
SLOW = "The replicas mix slowly."
UNTESTED = "The variables are untested: committor(model, pathway) shows if they describe the step."
ONE_SADDLE = "For one saddle, reaction_path(model, saddle) gives that pathway."
WIDE = f"With more than {MOST_IN_SERIES} variables, even a costly model is sampled as a wide batch."
STIFF_SLOW = (
    "The eigenvalues of DF did not converge, which happens when the slow drift is stiff. Declare "
    "its stiff linear part as slow_operator."
)
NOT_SYMMETRIES = (
    "A force remains along the declared zero_modes, so they are not symmetries of this model. "
    "Declare only directions along which nothing changes."
)
NOT_CONSERVATIVE = (
    "The gradient that autograd gives is not the slope of the energy. Look for detach(), NumPy, "
    "or an autograd.grad without create_graph=True inside the energy."
)
NOT_LINEAR = (
    "The force vanishes here within its error, but does not change as its derivative predicts, so "
    "the point is degenerate (a zero eigenvalue, a fold, or a force that only fades away) or the "
    "drift is not differentiable. Perturb the model's parameters, or start elsewhere."
)
KINKED = (
    "The model uses ReLU or another piecewise linear function, which has no second derivative at "
    "its kinks and adds no curvature between them. In a network, use a smooth activation such as "
    "SiLU, Softplus or Tanh."
)
DIFFERENCED = (
    "DF comes from finite differences, as autograd's derivative of the force is missing or does "
    "not match it (detach, NumPy, or a backward that is only once differentiable)."
)


def converged(error: float, tol: str) -> str:
    return f"Within {error:.1e} of the stationary point (tol = {tol})."


def wrong_index(found: int | None, asked: int) -> str:
    return (
        f"This stationary point has index {found}, but index {asked} was asked for. Start "
        f"elsewhere or off any line of symmetry, give another v0, or pass index={found} if it is "
        "the point you want."
    )


def zero_eigenvalue(value: float, error: float, dynamics: Dynamics) -> str:
    cause = f"An eigenvalue's real part, {value:.2g} ± {error:.1g}, cannot be told from zero, so "
    cause += "there is no isolated point with an index here. The force may be flat or not smooth"
    cause += ", or fade with distance" if dynamics.n == 1 else ", fade with distance, or circulate"
    cause += ", or the model may be near a bifurcation. Start elsewhere, or change its parameters."
    if dynamics.n > 1:
        atoms = isinstance(dynamics.model, Direct) and dynamics.n % 3 == 0
        cause += " If it has a symmetry, declare that as zero_modes"
        cause += ", for atoms with rigid_body_modes()." if atoms else "."
    if dynamics.dtype == torch.float32:
        cause += " If rounding is the cause, work in float64."
    return cause


def too_costly(tol: str, needed: float) -> str:
    return (
        f"Reaching tol = {tol} would take about {needed:.1e} more force calls, which the budget "
        "does not cover. Raise max_force_calls, or loosen tol."
    )


def rounding(error: float, dynamics: Dynamics) -> str:
    remedy = "Use float64, or loosen tol" if dynamics.dtype == torch.float32 else "Loosen tol"
    precision = str(dynamics.dtype).removeprefix("torch.")
    return f"Rounding in {precision} alone leaves an error of up to {error:.1e}. {remedy}."


def limit(error: float, noise: float, dynamics: Dynamics) -> str:
    """What keeps the error of an answer above tol: the noise of exact forces, or else rounding."""
    if not noise:
        return rounding(error, dynamics)
    remedy = "Use float64" if dynamics.dtype == torch.float32 else "Converge the forces further"
    return (
        f"The forces have a noise of {noise:.1e} in each entry, which leaves an error of up to "
        f"{error:.1e}. {remedy}, or loosen tol."
    )


def after_attempts(status: Status, cause: str, tried: int) -> str:
    if status is Status.DIVERGED:
        cause += " There may be none with this index. Start nearer to one, or give another v0."
    if status is not Status.CONVERGED and tried > 1:
        cause += f" {tried} departures from the start were tried."
    return cause
