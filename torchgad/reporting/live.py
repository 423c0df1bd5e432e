"""What follows each step of a search on the spot: the progress bar, and the user's callback."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.arguments import choice
from torchgad.core.ranks import Team
from torchgad.core.status import Status, Stop
from torchgad.search.driver import Observer, Search
from torchgad.search.history import Report
from torchgad.search.result import Result

# The budget is a limit and not a forecast, so the bar gives no time to go.
_LAYOUT = "{desc} |{bar}| {n_fmt}/{total_fmt} calls [{elapsed}{postfix}]"


def wants_bar(progress: bool | None) -> bool:
    """What the `progress` argument means here: None asks for a bar on a terminal."""
    if choice("progress", progress, (None, True, False)) is None:
        return bool(getattr(sys.stderr, "isatty", bool)())
    return bool(progress)


class ProgressBar(Observer):
    """The share of the budget that is spent, with the phase, the force and the eigenvalue."""

    def __init__(self, *, leave: bool) -> None:
        self._leave = leave
        self._bar: Any = None

    def start(self, search: Search) -> None:
        from tqdm import tqdm

        self._bar = tqdm(
            desc="starting",
            total=search.meter.limit,
            initial=min(search.meter.force_calls, search.meter.limit),
            unit_scale=True,
            miniters=0,
            bar_format=_LAYOUT,
            dynamic_ncols=True,
            leave=self._leave,
        )

    def update(self, search: Search, report: Report | None) -> None:
        if report is not None:
            force = float(search.problem.dynamics.space.norm(report.force))
            self._bar.set_description_str(report.phase, refresh=False)
            summary = f"force {force:.1e}, eigenvalue {report.eigenvalue:+.3g}"
            self._bar.set_postfix_str(summary, refresh=False)
        self._advance(search)

    def finish(self, search: Search, result: Result) -> None:
        self._bar.set_description_str(result.status.value, refresh=False)
        self._advance(search)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _advance(self, search: Search) -> None:
        self._bar.update(min(search.meter.force_calls, search.meter.limit) - self._bar.n)


def _says_stop(answer: Any) -> bool:
    """True, as a comparison of tensors or arrays gives it too; not the count that `write` gives."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and answer.numel() == 1 and bool(answer)
    return isinstance(answer, (bool, np.bool_)) and bool(answer)


def _copied(report: Report) -> Report:
    """The search shares a report's tensors, so the user's function must not get those."""
    fields: dict[str, Any] = {k: v.clone() for k, v in vars(report).items() if torch.is_tensor(v)}
    return dataclasses.replace(report, settings=dict(report.settings), **fields)


class Callback(Observer):
    """Ends the search on every rank once the function returns True on any."""

    def __init__(self, function: Callable[[Report], Any] | None, team: Team) -> None:
        self._function = function
        self._team = team

    def update(self, search: Search, report: Report | None) -> None:
        if report is None:
            return
        stop = self._function is not None and _says_stop(self._function(_copied(report)))
        if any(self._team.exchange(stop)):
            raise Stop(
                Status.INTERRUPTED,
                "The callback ended the search. With checkpoint= set, the same call resumes it.",
            )
