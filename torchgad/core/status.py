"""How a search ends."""

from __future__ import annotations

import enum
from typing import Any


class Status(enum.Enum):
    """Why a search ended. `Result.message` gives the cause and what to try."""

    CONVERGED = "converged"
    WRONG_INDEX = "wrong index"
    DEGENERATE = "degenerate"
    DIVERGED = "diverged"
    NON_FINITE = "non-finite"
    BUDGET_EXHAUSTED = "budget exhausted"
    INTERRUPTED = "interrupted"


class Stop(RuntimeError):
    """Ends a search from any depth. The driver turns it into a `Result`."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.message = message

    def __new__(cls, *arguments: Any) -> Stop:
        return super().__new__(NonFinite if arguments[0] is Status.NON_FINITE else cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stop, (self.status, self.message)


class Unmixed(Stop):
    """The budget does not cover the mixing of the replicas, so no other cause is to be added."""

    def __init__(self, detail: str) -> None:
        super().__init__(Status.BUDGET_EXHAUSTED, f"The replicas have not mixed{detail}")


class Unresolved(Stop):
    """More force calls would not help, although the error is above tol."""


class NonFinite(Stop):
    """Every `Stop` with the status NON_FINITE: the one that a shorter step may cure."""

    failed: Any = None  # which replicas, as a boolean tensor, where a run of them raised it


class NonFiniteStart(ValueError):
    """The model is not finite at a start. A batch goes on with its other starts."""


class SearchWarning(UserWarning):
    """A search ended without converging."""
