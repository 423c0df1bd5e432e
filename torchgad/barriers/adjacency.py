"""The test that a saddle lies on the boundary of a given minimum's basin."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from torchgad.barriers.barrier import Profile
from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.seeds import Seeds, derive
from torchgad.core.status import Status
from torchgad.search.auto.stepper import AutoStepper
from torchgad.search.driver import Search, drive
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# As a fraction of the distance from the saddle to the minimum: the offset at which a descent
# starts, and the distance from the minimum within which it must end.
_DESCENT_FRACTION = 0.02


def _rises_monotonically(problem: Problem, profile: Profile, shift: Tensor) -> bool:
    """Whether no interior point of `profile` has a significant force along `shift`, (n,)."""
    weighted = problem.dynamics.space.weights * shift
    forces, stderrs = profile.force[1:-1].to(shift), profile.force_stderr[1:-1].to(shift)
    is_downhill = forces @ weighted > SIGNIFICANT * (stderrs * weighted).norm(dim=1)
    return len(forces) > 0 and not bool(is_downhill.any())


def require_adjacent(
    problem: Problem, minimum: Result, saddle: Result, profile: Profile | None, energy_tol: float
) -> None:
    """Raise `ValueError` if both descents from `saddle` end elsewhere than at `minimum`.

    It spends the budget of `problem`, but only if `profile`, of the line from `minimum` to
    `saddle`, does not show a steady rise. A minimum whose exact energy is that of `minimum` within
    `energy_tol` counts as a symmetric copy of it.
    """
    dynamics, space = problem.dynamics, problem.dynamics.space
    bottom, top = (point.x.detach().to(problem.x0) for point in (minimum, saddle))
    shift = space.wrap(top - bottom)
    if profile is not None and _rises_monotonically(problem, profile, shift):
        return
    if dynamics.model.zero_modes is not None and minimum.energy is None:
        return  # positions alone do not identify a minimum
    radius = max(_DESCENT_FRACTION * float(space.norm(shift)), 2 * saddle.error_bound)
    mode, ends = saddle.v.to(top), []
    mode = -mode if space.inner(mode, shift) > 0 else mode
    for side, direction in enumerate((mode, -mode)):
        descent = dataclasses.replace(
            problem,
            dynamics=dataclasses.replace(dynamics),
            x0=top + radius * direction,
            y0=None if saddle.y is None else saddle.y.to(top),
            v0=direction[None],
            index=0,
            tol=max(radius / 2, minimum.error_bound),
            axes=None,
            seeds=Seeds(derive(problem.seeds.root, -2, side)),
        )
        end = drive(Search(descent, AutoStepper(descent)))
        if end.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if end.status is Status.DIVERGED:
            ends.append("at no minimum")
            continue
        distance = float(space.distance(end.x.to(top), bottom))
        if not end.converged or distance <= radius + end.error_bound + minimum.error_bound:
            return
        energies = [point.energy for point in (end, minimum) if point.energy is not None]
        if len(energies) == 2 and abs(energies[0] - energies[1]) <= energy_tol:
            return
        ends.append(f"{distance:.3g} from it")
    raise ValueError(
        f"saddle must be a transition state of minimum, but its descents end {' and '.join(ends)}. "
        "reaction_path(model, saddle) gives its own minima"
    )
