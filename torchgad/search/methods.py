"""From the `method` argument to a search that is ready to run."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from torchgad.core.status import Stop
from torchgad.estimators.measurements import Measurements, adopt
from torchgad.models.check import examine
from torchgad.search.auto.stepper import AutoStepper
from torchgad.search.classic.gad import GAD
from torchgad.search.classic.hmm import HMM
from torchgad.search.classic.scm import SCM
from torchgad.search.driver import Method, Refused, Search, Stepper
from torchgad.search.problem import Problem


class Auto(Method):
    def _stepper(self, problem: Problem) -> Stepper:
        return AutoStepper(problem)

    def __repr__(self) -> str:
        return "auto"


_NAMED: dict[str, type[Method]] = {"auto": Auto, "gad": GAD, "hmm": HMM, "scm": SCM}


def resolve(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in _NAMED:
        return _NAMED[method]()
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        "method must be 'auto', 'hmm', 'scm', 'gad', or an instance of HMM, SCM or GAD, "
        f"but was {method!r}"
    )


def with_replicas(method: Method, replicas: int | None) -> Method:
    """The method with the call's `replicas`, if it has a setting of that name."""
    if replicas is None or not isinstance(method, (HMM, SCM)):
        return method
    if method.replicas not in (None, replicas):
        raise ValueError(f"replicas is {replicas} in the call, but {method.replicas} in the method")
    return dataclasses.replace(method, replicas=replicas)


def prepare(problem: Problem, method: Method, lent: Sequence[Measurements] = ()) -> Search:
    """Check the model and set the method up. Call it, like `drive`, inside `evaluating`."""
    try:
        examine(problem.dynamics, problem.x0, problem.y0)
        problem.known = adopt(lent, problem.dynamics, problem.seeds)
    except Stop as stop:
        return Search(problem, Refused(problem, stop))
    search = Search(problem, method._stepper(problem))
    if any(item.hint for item in problem.known):  # wrong ones may lead it astray
        search.retry = method
    return search
