"""A search, or a `Job`, as a TensorBoard run."""

from __future__ import annotations

import math
import textwrap
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgad.core.status import Status, Stop
from torchgad.reporting.writer import Writer
from torchgad.search.driver import Method, Observer, Search
from torchgad.search.history import Report
from torchgad.search.result import Result
from torchgad.storage.jobs import Job

# The first 2**8 steps are all logged, and then half as many each time that the run doubles.
_DENSE_BITS = 8
# Variables that get a curve each. A longer x gets its distance from the start, and at the end a
# curve for each variable that carries the unstable mode.
_MOST_CURVES = 8
# Seconds until the first figures, which take about half of one. The wait then doubles each time.
_FIRST_FIGURES = 20.0
_OUTCOMES = ("converged", "error_bound", "force_calls")


def logged(step: int) -> bool:
    return step % (1 << max(0, step.bit_length() - _DENSE_BITS)) == 0


def _scalars(search: Search, report: Report) -> dict[str, float]:
    """TensorBoard sorts the groups by name and opens the first two, hence their numbers."""
    space = search.problem.dynamics.space
    force = float(space.norm(report.force))
    values = {
        "2_force/norm": force,
        "2_force/log10_norm": math.log10(force) if force else math.nan,
        "2_force/stderr": float(space.norm(report.force_stderr)),
        "3_eigenvalue/leading": report.eigenvalue,
        "4_cost/force_calls": report.force_calls,
        "4_cost/derivative_calls": report.derivative_calls,
        "4_cost/simulated_time": report.time,
    }
    for stem, x in (("1_position/", report.x), ("1_position/averaged_", report.average)):
        if x is not None and space.n <= _MOST_CURVES:
            values |= {f"{stem}x{i}": value for i, value in enumerate(space.wrap(x).tolist())}
        elif x is not None:
            values[f"{stem}from_start"] = float(space.distance(x, search.problem.x0))
    return values | {f"5_settings/{name}": value for name, value in report.settings.items()}


def _table(rows: Iterable[tuple[str, Any]]) -> str:
    lines = [f"| {name} | {str(value).replace('|', '&#124;')} |" for name, value in rows]
    return "\n".join(["| | |", "|-|-|", *lines])


class Board(Observer):
    """Writes a log whose size grows only with the logarithm of the run's length."""

    def __init__(self, log_dir: Path, run: str, method: Method) -> None:
        self._log_dir, self._run, self._method = log_dir, run, method
        self._writer: Any = None
        self._skipped: Report | None = None
        self._began, self._figures_after = time.monotonic(), _FIRST_FIGURES

    def start(self, search: Search) -> None:
        self._writer = Writer(self._log_dir, self._run, search.steps)
        if not self._writer.continued:
            self._writer.write(self._hyperparameters, search, self._writer.folder)
            for report in search.history.reports:  # of a run that resumes with a new log
                self._curves(search, report)

    def update(self, search: Search, report: Report | None) -> None:
        if report is None:
            return
        self._skipped = None if logged(report.step) else report
        if self._skipped is None:
            self._curves(search, report)
        if (elapsed := time.monotonic() - self._began) > self._figures_after:
            self._figures_after = 2 * elapsed
            self._writer.write(self._figures, search, report.x)

    def finish(self, search: Search, result: Result) -> None:
        if self._skipped is not None:
            self._curves(search, self._skipped)
        writer, step = self._writer, max(search.steps - 1, 0)
        writer.write(writer.scalars, {f"result/{n}": getattr(result, n) for n in _OUTCOMES}, step)
        rows = [line.partition(" ")[::2] for line in repr(result).splitlines()]
        writer.write(lambda: writer.events.add_text("result", _table(rows), step))
        writer.write(self._figures, search, result.x)
        for i in result._carriers() if len(result.x) > _MOST_CURVES else ():
            name = f"1_position/x{i} {''.join(result._labels[i : i + 1])}".strip()
            for report in (report for report in search.history.reports if logged(report.step)):
                writer.write(writer.scalars, {name: float(report.x[i])}, report.step)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _curves(self, search: Search, report: Report) -> None:
        self._writer.write(self._writer.scalars, _scalars(search, report), report.step)

    def _hyperparameters(self, search: Search, folder: Path) -> None:
        from tensorboard.plugins.hparams import summary_v2 as hparams

        problem, dynamics = search.problem, search.problem.dynamics
        values = {
            "model": type(dynamics.model).__name__,
            "method": type(self._method).__name__.lower(),
            "tol": problem.tol,
            "index": problem.index,
            "seed": str(problem.seeds.root),  # too long for the float that a number becomes
        }
        more = {
            "max_force_calls": search.meter.limit,
            "dtype": str(dynamics.dtype).removeprefix("torch."),
            "device": str(dynamics.device),
        }
        # The table opens with the first five columns by name, so the rest are named to follow.
        for name, value in (vars(self._method) | more).items():
            if isinstance(value, (bool, int, float, str)):
                values[f"with.{name}"] = value
        columns = [hparams.HParam(name) for name in values]
        outcomes = [hparams.Metric(f"result/{name}", display_name=name) for name in _OUTCOMES]
        row = f"{folder.name} in {folder.parent.name} ({self._run[:6]})"
        events = self._writer.events
        events.file_writer.add_summary(hparams.hparams_config_pb(columns, outcomes), 0)
        events.file_writer.add_summary(hparams.hparams_pb(values, trial_id=row), 0)
        events.add_text("settings", _table(values.items()), 0)

    def _figures(self, search: Search, end: Tensor) -> None:
        from torchgad.reporting import figures

        reports, dynamics = search.history.reports, search.problem.dynamics
        if not reports:
            return
        name = "path" if figures.field_shape(dynamics) is None else "profiles"
        self._writer.figure(name, figures.path_figure(reports, end, dynamics), reports[-1].step)
        self._writer.figure("force", figures.force_figure(reports, dynamics), reports[-1].step)


class JobLog:
    """A job's curves against the pieces of work done, with its outcome as text and any plot."""

    def __init__(self, log_dir: Path, run: str, job: Job) -> None:
        self._job, self._writer = job, Writer(log_dir, run, job.progress()[0] + 1)
        self._next_figure = time.monotonic() + _FIRST_FIGURES

    def update(self, ending: Stop | None = None) -> None:
        self._writer.write(self._write, ending)
        if ending is not None:
            self._writer.close()

    def _write(self, ending: Stop | None) -> None:
        (step, curves), meter = self._job.progress(), self._job.problem.dynamics.meter
        self._writer.scalars(curves | {f"2_cost/{n}": getattr(meter, n) for n in meter.saved}, step)
        if ending is not None or time.monotonic() > self._next_figure:
            self._next_figure = time.monotonic() + _FIRST_FIGURES
            shown = self._job.outcome(ending or Stop(Status.INTERRUPTED, "It has not ended yet."))
            name = type(shown).__name__.lower()
            self._writer.events.add_text(name, textwrap.indent(repr(shown), "    "), step)
            if hasattr(shown, "plot"):
                self._writer.figure(name, shown.plot(), step)
