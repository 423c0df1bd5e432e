"""The work that a failing model has spoilt, which is no evidence about the landscape."""

from __future__ import annotations

import math
from typing import Any

from torchgad.core.state import decode, encode
from torchgad.core.status import Status, Stop


class Failures:
    """A job that meets one is run again at once. If it fails again it is lost, until the end."""

    def __init__(self) -> None:
        self.suspects: list[Any] = []  # the keys of jobs that have failed
        self.lost: dict[str, list[Any]] = {}  # by the queue that they came from
        self.error = ""  # the last that the model raised
        self._recalled = math.inf  # not saved: a call that resumes tries them all again

    def state_dict(self) -> dict[str, Any]:
        return encode({"suspects": self.suspects, "lost": self.lost, "error": self.error})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(decode(state))

    def is_first(self, key: Any) -> bool:
        """Note that this job has failed, and say whether that is new."""
        first = key not in self.suspects
        self.suspects += [key] * first
        return first

    def lose(self, queue: str, job: Any, error: str | None) -> None:
        self.lost.setdefault(queue, []).append(job)
        self.error = error or self.error

    def verdict(self, error: str | None = None) -> Stop:
        error = error or self.error
        how = f"raised {error.rstrip('.')}" if error else "returned NaN or infinity"
        return Stop(
            Status.NON_FINITE,
            f"Some of the work failed at every try, as the model {how}. So points or heights may "
            "be missing. Mend the model: with checkpoint= set, the same call goes on from here.",
        )

    def recalled(self) -> dict[str, list[Any]]:
        """The lost jobs, for one more try. Raises if the last such try has not made them fewer."""
        count = sum(map(len, self.lost.values()))
        if count >= self._recalled:
            raise self.verdict()
        lost, self.lost, self._recalled = self.lost, {}, count
        return lost
