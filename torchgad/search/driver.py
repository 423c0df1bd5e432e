"""The one loop that runs every method, watched by observers."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence

from torchgad.core.state import Stateful
from torchgad.core.status import Status, Stop
from torchgad.models.evaluation import energy_at
from torchgad.models.interfaces import Restrained
from torchgad.search import messages
from torchgad.search.fit_error import include_fit_error
from torchgad.search.history import History, Report
from torchgad.search.problem import Problem
from torchgad.search.result import Finding, Result, assemble

# The phases in which a method leads x out of a minimum, and those that show nothing of its course.
_DEPARTING, _WAITING = ("depart", "departure"), ("pilot", "sample")
# The endings that another departure may avoid.
_LOST = (Status.DIVERGED, Status.NON_FINITE, Status.WRONG_INDEX, Status.DEGENERATE)


class Stepper(Stateful, abc.ABC):
    """A method in progress. Its constructor checks options but spends no force calls."""

    @abc.abstractmethod
    def step(self) -> Report | None:
        """Do a bounded amount of work. Raises `Stop` to end the search, converged or not."""

    @abc.abstractmethod
    def finding(self) -> Finding:
        """The last finite answer. It costs no force calls, and works before the first step."""

    def resume(self, finding: Finding, leaving: bool, last: Report | None) -> bool:
        """Before the first step: go on from a checkpoint's core. By default it begins again at x0.

        Args:
            finding: x, and v, w and the measurements if they are known. y is the problem's y0.
            leaving: x was still being led out of a minimum.
            last: the last report, if there was one.

        Returns whether departures from x0 remain to be tried, should this one fail.
        """
        return False

    def explain(self, stop: Stop) -> str:
        """The message for a `Stop`, to which the method may add what it knows."""
        return stop.message


class Method(abc.ABC):
    """The settings of a method, as a user passes them."""

    @abc.abstractmethod
    def _stepper(self, problem: Problem) -> Stepper: ...


class Search(Stateful):
    """A stepper with everything else that a resumed run needs.

    Attributes:
        leaving: x has not begun to move, or is being led out of a minimum.
        retry: the method with which to begin again at x0 if the stepper fails, after `resume`.
    """

    saved = ("stepper", "meter", "seeds", "history", "steps", "leaving")

    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        self.problem = problem
        self.stepper = stepper
        self.meter = problem.dynamics.meter
        self.seeds = problem.seeds
        self.history = History()
        self.steps = 0
        self.leaving = True
        self.retry: Method | None = None

    def resume(self, method: Method, finding: Finding) -> None:
        """Go on with a new stepper, once the history and the counts are in place."""
        y0 = self.problem.y0 if finding.y is None else finding.y.double()
        self.stepper = method._stepper(dataclasses.replace(self.problem, y0=y0))
        last = self.history[-1] if len(self.history) else None
        self.retry = method if self.stepper.resume(finding, self.leaving, last) else None

    def step(self) -> Report | None:
        try:
            report = self.stepper.step()
        except Stop as stop:
            if self.retry is None or stop.status not in _LOST:
                raise
            measurements, self.leaving = self.stepper.finding().measurements, True
            if any(item.hint for item in self.problem.known):  # they have led it astray
                known = tuple(item for item in self.problem.known if not item.hint)
                self.problem, measurements = dataclasses.replace(self.problem, known=known), None
            self.resume(self.retry, Finding(self.problem.x0, measurements=measurements))
            return None
        if report is not None:
            report = dataclasses.replace(
                report,
                step=self.steps,
                force_calls=self.meter.force_calls,
                derivative_calls=self.meter.derivative_calls,
            )
            self.steps += 1
            self.history.append(report)
            if report.phase not in _WAITING:
                self.leaving = report.phase in _DEPARTING
        return report

    def result(self, stop: Stop) -> Result:
        finding = self.stepper.finding()
        dynamics = self.problem.dynamics
        # A search that may be resumed must not spend a call that an unbroken one would not.
        over = stop.status not in (Status.INTERRUPTED, Status.BUDGET_EXHAUSTED)
        if finding.energy is None and over and not isinstance(self.stepper, Refused):
            finding = dataclasses.replace(finding, energy=energy_at(dynamics, finding.x))
        finding, stop = include_fit_error(self.problem, finding, stop)
        message = self.stepper.explain(stop)
        found = stop.status is Status.CONVERGED and self.problem.index == 1
        if found and isinstance(dynamics.model, Restrained):
            message = f"{message} {messages.UNTESTED} {messages.ONE_SADDLE}"
        return assemble(
            dataclasses.replace(finding, x=dynamics.space.wrap(finding.x)),
            stop.status,
            message,
            index=self.problem.index,
            dtype=dynamics.dtype,
            force_calls=self.meter.force_calls,
            derivative_calls=self.meter.derivative_calls,
            history=self.history,
            labels=dynamics.model._labels,
        )


class Refused(Stepper):
    """A search that was stopped while its model was being checked."""

    def __init__(self, problem: Problem, stop: Stop) -> None:
        self._problem = problem
        self._stop = stop

    def step(self) -> Report | None:
        raise self._stop

    def finding(self) -> Finding:
        return Finding(self._problem.x0, y=self._problem.y0)


class Observer:
    """Watches a search. It may end one by raising `Stop`, but changes nothing else."""

    def start(self, search: Search) -> None:
        """Before the first step."""

    def update(self, search: Search, report: Report | None) -> None:
        """After each step, when the search's state is whole."""

    def finish(self, search: Search, result: Result) -> None:
        """After the last step."""

    def close(self) -> None:
        """Always, even after an error."""


def drive(search: Search, observers: Sequence[Observer] = ()) -> Result:
    try:
        for observer in observers:
            observer.start(search)
        try:
            while True:
                report = search.step()
                for observer in observers:
                    observer.update(search, report)
        except Stop as stop:
            result = search.result(stop)
        except KeyboardInterrupt:
            advice = "Interrupted. With checkpoint= set, the same call resumes the search."
            result = search.result(Stop(Status.INTERRUPTED, advice))
        for observer in observers:
            observer.finish(search, result)
        return result
    finally:
        for observer in observers:
            observer.close()
