"""Many searches of one model, run together."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from torchgad.core.status import NonFiniteStart, Status, Stop
from torchgad.engines.pool import Pool
from torchgad.models.base import SlowFast
from torchgad.models.check import examine
from torchgad.models.dynamics import Dynamics, Meter
from torchgad.search.auto.choose import is_costly_and_exact, is_small_and_exact
from torchgad.search.driver import Method, Refused, Search, drive
from torchgad.search.methods import Auto
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# Searches in progress at once: sampled ones, each of which holds its replicas in memory, and exact
# ones, within a limit on the entries of all their dense Jacobians.
_MOST_SAMPLED, _MOST_EXACT, _MOST_ENTRIES = 64, 256, 2**21
# And costly ones, whose rows a network must hold together.
_MOST_COSTLY = 32
_INTERRUPTED = "Interrupted before this start had ended."


def examine_once(problems: Sequence[Problem]) -> dict[int, Stop]:
    """Check the model at the first start where it is finite, and tell the others what was found.

    Returns how the starts before that one end. With no such start, the first one's error is raised.
    """
    stops: dict[int, Stop] = {}
    errors: list[ValueError] = []
    for i, problem in enumerate(problems):
        try:
            examine(problem.dynamics, problem.x0, problem.y0)
        except Stop as stop:  # every start has this budget
            return stops | dict.fromkeys(range(i, len(problems)), stop)
        except NonFiniteStart as error:
            errors.append(error)
            stops[i] = Stop(Status.NON_FINITE, f"{error}.")
            continue
        for other in problems:
            other.dynamics = metered(problem.dynamics, other.dynamics.meter)
        return stops
    raise errors[0]


def metered(dynamics: Dynamics, meter: Meter) -> Dynamics:
    return dataclasses.replace(dynamics, meter=meter)


def stopped(problem: Problem, stop: Stop) -> Result:
    """The result of a search that never began."""
    return Search(problem, Refused(problem, stop)).result(stop)


def _run_each(
    problems: Sequence[Problem], method: Method, deliver: Callable[[int, Result], None]
) -> None:
    def job(i: int) -> None:
        problem = problems[i]
        result = drive(Search(problem, method._stepper(problem)))
        deliver(i, result)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt

    first = problems[0]
    size = 1
    if isinstance(method, Auto) and is_small_and_exact(first.dynamics):
        size = min(_MOST_EXACT, _MOST_ENTRIES // first.dynamics.n**2)
    elif isinstance(method, Auto) and is_costly_and_exact(first.dynamics):
        size = 1 if first.dynamics.model._serial else _MOST_COSTLY
    # Joined blocks change shape as searches end, so they are never compiled.
    elif isinstance(first.dynamics.model, SlowFast) and first.compile is not True:
        size = _MOST_SAMPLED
    if min(size, len(problems)) == 1:
        for i in range(len(problems)):
            job(i)
        return
    pool = Pool(size, first.dynamics.device)
    for problem in problems:
        problem.dynamics.pool = pool
    try:
        pool.run([functools.partial(job, i) for i in range(len(problems))])
    finally:
        for problem in problems:
            problem.dynamics.pool = None


def run_batch(
    problems: Sequence[Problem],
    method: Method,
    tick: Callable[[], Any] = lambda: None,
) -> list[Result]:
    """The results of examined problems that differ only in their starts, seeds and meters.

    After Ctrl-C, those that had not ended are INTERRUPTED. Call it inside `evaluating`.

    Args:
        tick: called as each search ends.
    """
    results: dict[int, Result] = {}

    def deliver(i: int, result: Result) -> None:
        results[i] = result
        tick()

    with contextlib.suppress(KeyboardInterrupt):
        if problems:
            _run_each(problems, method, deliver)
    stop = Stop(Status.INTERRUPTED, _INTERRUPTED)
    return [results.get(i) or stopped(problem, stop) for i, problem in enumerate(problems)]
