"""The path of a search, bounded in memory."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchgad.core.state import Stateful, record

# A history holds at most this many reports, and fewer of a long x, down to enough for a figure.
_MOST_REPORTS = 1024
_MOST_ENTRIES = 2**19
_LEAST_REPORTS = 32


@record
@dataclasses.dataclass(frozen=True)
class Report:
    """One step of a search, as callbacks and logs see it. Tensors are (n,) in float64."""

    x: Tensor  # where the force was measured
    force: Tensor
    force_stderr: Tensor  # NaN where the method has no honest error for one step
    eigenvalue: float  # real part of the leading one
    phase: str
    time: float = math.nan  # of the gentlest ascent dynamics, where a method integrates it
    average: Tensor | None = None  # the averaged output, once there is one
    settings: dict[str, float] = dataclasses.field(default_factory=dict)  # such as the micro-step
    step: int = 0  # the driver fills in these three
    force_calls: int = 0
    derivative_calls: int = 0


def _column(name: str) -> Any:
    def column(history: History) -> Tensor:
        values = [getattr(report, name) for report in history.reports]
        if values and isinstance(values[0], Tensor):
            return torch.stack(values)
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    return property(column)


class History(Stateful):
    """Evenly spaced reports, with the first and the last. Each property has one row per report."""

    saved = ("_reports", "_last", "_spacing", "_seen")

    def __init__(self) -> None:
        self._reports: list[Report] = []
        self._last: Report | None = None
        self._spacing = 1
        self._seen = 0

    def append(self, report: Report) -> None:
        due = self._seen % self._spacing == 0
        self._seen += 1
        self._last = None if due else report
        if due:
            self._reports.append(report)
            most = min(_MOST_REPORTS, max(_LEAST_REPORTS, _MOST_ENTRIES // len(report.x)))
            if len(self._reports) > most and len(self._reports) % 2:
                self._reports = self._reports[::2]
                self._spacing *= 2

    @property
    def reports(self) -> list[Report]:
        return self._reports + ([] if self._last is None else [self._last])

    def __len__(self) -> int:
        return len(self.reports)

    def __getitem__(self, index: int) -> Report:
        return self.reports[index]

    def __repr__(self) -> str:
        return f"History({len(self)} of {self._seen} steps)"

    x, force, force_stderr = map(_column, ("x", "force", "force_stderr"))
    eigenvalue, time, force_calls = map(_column, ("eigenvalue", "time", "force_calls"))
