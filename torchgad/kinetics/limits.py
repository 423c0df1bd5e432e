"""Refusals of arguments that the memory or the default budget cannot hold, before any work."""

from __future__ import annotations

from torchgad.core.arguments import require_room
from torchgad.core.confidence import LIKELY
from torchgad.engines.umbrella import Umbrellas
from torchgad.search.problem import Problem


def require_memory(engine: Umbrellas, name: str, count: int, rows_each: int) -> None:
    """Raise unless `count` of the argument `name`, each `rows_each` trajectories, fit one batch."""
    dynamics = engine.dynamics
    row_bytes = dynamics.dtype.itemsize * engine.state_copies * dynamics.m
    row_bytes += 8 * engine.block // engine.stride * dynamics.n
    require_room(name, count, rows_each * row_bytes, dynamics.device)


def require_attainable_tol(problem: Problem, tol: float) -> None:
    """Raise if the default budget misses this relative tol even at one sample per force call."""
    budget = problem.dynamics.meter.limit
    if problem.default_budget and tol < (min_tol := LIKELY / budget**0.5):
        raise ValueError(
            f"tol must be at least {min_tol:.1e}, but was {tol:g}: a smaller one takes more than "
            f"the default max_force_calls, {budget:,.0f}"
        )


def require_budget(problem: Problem, name: str, count: int, min_calls_each: int) -> None:
    """Raise if `count` of the argument `name` cannot finish within the default budget.

    A budget that the user gave may cut the work short on purpose, to resume it from a checkpoint.
    """
    budget = problem.dynamics.meter.limit
    if problem.default_budget and count * min_calls_each > budget:
        raise ValueError(
            f"{name} must be at most {int(budget // min_calls_each):,}, but was {count:,}: each "
            f"takes at least {min_calls_each:,} force calls, and the default max_force_calls is "
            f"{budget:,.0f}"
        )
