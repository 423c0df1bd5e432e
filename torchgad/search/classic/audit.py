"""Checks the output of GAD, HMM or SCM against the stationary point beside it.

A path cannot show its own time-step bias or the index of its end. The finish of method="auto" can,
so it is run from the output, and the distance between the two bounds the output's error.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchgad.core.state import Stateful
from torchgad.core.status import Status, Stop
from torchgad.models.dynamics import Meter
from torchgad.search.auto.stepper import AutoStepper
from torchgad.search.problem import Problem
from torchgad.search.result import Finding

# This share of an audit's budget is kept for finishing at a looser tol, should the first not do.
_SPARE = 0.6


@contextlib.contextmanager
def limited(meter: Meter, limit: float) -> Iterator[None]:
    """Lower the budget for a while."""
    whole = meter.limit
    meter.limit = min(whole, limit)
    try:
        yield
    finally:
        meter.limit = whole


class Audit(Stateful):
    """One audit at a time, in bounded steps. `found` and `ending` are those of the last one."""

    saved = ("start", "y", "tol", "limit", "spare", "loosened", "found", "ending")

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start = problem.x0
        self.y: Tensor | None = None
        self.tol = math.inf
        self.limit = math.inf
        self.spare = 0.0
        self.loosened = False  # it has settled for the error that its budget allowed
        self.found: Finding | None = None
        self.ending: tuple[str, str] | None = None  # the name of a status, and its message
        self._stepper: AutoStepper | None = None

    @property
    def running(self) -> bool:
        return self._stepper is not None

    @property
    def point(self) -> Finding | None:
        """The stationary point, if it has passed every check but perhaps that of its index."""
        passed = self.ending and self.ending[0] in (Status.CONVERGED.name, Status.WRONG_INDEX.name)
        return self.found if passed else None

    def _open(self, state: dict[str, Any] | None = None) -> None:
        problem = dataclasses.replace(
            self.problem,
            x0=self.start,
            y0=self.y,
            v0=None,
            tol=self.tol,
            axes=None,
            replicas=None,
            compile=False,  # it is short and changes its replicas, so no kernel would repay
            default_budget=True,  # which makes it give up early on a tol beyond its means
        )
        self._stepper = AutoStepper(problem, stay=True)
        if state is not None:
            self._stepper.load_state_dict(state)

    def begin(self, x: Tensor, y: Tensor | None, tol: float, share: float) -> None:
        """Start from x, with this share of the force calls that remain."""
        meter = self.problem.dynamics.meter
        self.start, self.y, self.tol, self.loosened = x, y, tol, False
        self.spare = _SPARE * share * meter.remaining
        self.limit = meter.force_calls + share * meter.remaining - self.spare
        self._open()

    def step(self) -> None:
        stepper = self._stepper
        assert stepper is not None
        try:
            with limited(self.problem.dynamics.meter, self.limit):
                stepper.step()
        except Stop as stop:
            found = dataclasses.replace(stepper.finding(), y=None, measurements=None)
            spent = stop.status is Status.BUDGET_EXHAUSTED
            if spent and not self.loosened:
                self.limit, self.loosened = self.limit + self.spare, True
                if math.isfinite(found.error_bound):
                    self.tol = max(self.tol, 2 * found.error_bound)
                self._open(stepper.state_dict())
                return
            if not spent or self.point is None:
                cause = "it ran out of force calls." if spent else stop.message
                self.found, self.ending = found, (stop.status.name, cause)
            self._stepper, self.y = None, None

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "stepper": self._stepper and self._stepper.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._stepper = None
        if state["stepper"] is not None:
            self._open(state["stepper"])
