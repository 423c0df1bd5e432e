"""What GAD, HMM and SCM do around their path: average it, have it audited, and say how it ended."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchgad.core.confidence import QUANTILE, WITHIN_NOISE
from torchgad.core.status import Status, Stop, Unmixed
from torchgad.estimators.error import BIAS_SHARE
from torchgad.search import messages
from torchgad.search.classic.audit import Audit, limited
from torchgad.search.classic.average import PathAverage
from torchgad.search.classic.path import Ascending, Move, Path
from torchgad.search.classic.survey import STEP_TIMES_RATE
from torchgad.search.driver import Stepper
from torchgad.search.history import Report
from torchgad.search.problem import Problem
from torchgad.search.result import Finding

# Shares of the budget: held back for a last audit, and open to one in the course of the run.
_RESERVE, _AUDIT_SHARE = 0.15, 0.4
# An audit's own error may take this share of tol.
_AUDIT_TOL = 0.5
# It must stay so while the sample grows by this factor, as a young error bar is often too short.
_PATIENCE = 1.5
# A stable step this far below the relaxation time of the leading mode is worth a remark.
_STIFF = 1e-3


class AscentStepper(Stepper):
    """A subclass supplies `_advance`."""

    saved: tuple[str, ...] = ("path", "average", "audit", "at_rest", "audited", "suspected")
    saved += ("closing",)

    def __init__(self, problem: Problem, settings: Ascending, burn_in: float | None) -> None:
        problem.require_free_directions()
        self.problem, self.settings, self.burn_in = problem, settings, burn_in
        self.space, self.meter = problem.dynamics.space, problem.dynamics.meter
        self.path = Path(problem)
        self.average = PathAverage(trim=burn_in is None)
        self.audit = Audit(problem)
        self.at_rest = False  # the force is so small, noise included, that x itself may do
        self.audited: float = 0  # the step of the path at which the last audit began
        self.suspected = math.inf  # the weight of the average when it began to look biased
        self.closing: float | None = None  # the budget under which the path came to its end

    @abc.abstractmethod
    def _advance(self, most: float) -> Move | None:
        """Move the path on by at most this time, or only prepare to."""

    @property
    def _phase(self) -> str:
        return type(self.settings).__name__.lower()

    def _replicas(self) -> Tensor | None:
        return None

    def _sharpen(self, factor: float) -> bool:
        """Cut the bias by about this factor, if the settings leave that open."""
        return False

    def _instability(self) -> str:
        """A sentence on a step of the user's that is too long, if there is one."""
        return ""

    def _macro_instability(self, name: str, step: float | None) -> str:
        if step is None or step * STEP_TIMES_RATE <= self.path.stable:
            return ""
        return (
            f"{name}={step:g} is unstable here, where about {self.path.stable:.2g} would do: take "
            "a smaller one, or declare a stiff linear part as slow_operator. "
        )

    def _output(self) -> tuple[Tensor, Tensor | None]:
        mean = self.average.mean
        if mean is None or (self.at_rest and not self.average.settled and self.burn_in is None):
            return self.path.x, None
        return mean, self.average.stderr

    def _size(self, stderr: Tensor | None) -> float:
        return 0.0 if stderr is None else float(self.space.norm(stderr))

    def finding(self) -> Finding:
        path, point = self.path, self.audit.point
        x, stderr = self._output()
        own = Finding(x, stderr, y=self._replicas())
        if path.rates is not None:
            rates, w = path.rates.sort(descending=True).values, path.flow.dual(path.v, path.w)
            own = dataclasses.replace(own, eigenvalues=rates, v=path.v, w=w)
        if point is None or point.stderr is None or self._moved(x, stderr):
            return own
        gap = self.space.wrap(x - point.x)
        distance = self._size(gap)
        own = dataclasses.replace(own, error_bound=distance + point.error_bound)
        if stderr is None and distance > 10 * self.problem.tol:  # too far to share its index
            return dataclasses.replace(own, stderr=torch.hypot(gap, point.stderr))
        excess = 0.0 if stderr is None else max(0.0, distance - 2 * self._size(stderr))
        if stderr is None:
            stderr = torch.hypot(gap, point.stderr)
        else:  # where the audit shows more than noise, an error of noise alone would mislead
            stderr = stderr.hypot((gap.abs() - 2 * stderr.hypot(point.stderr)).clamp_min(0.0))
        error: dict[str, Any] = {"error_bound": own.error_bound, "bias": point.bias + excess}
        return dataclasses.replace(point, x=x, energy=None, stderr=stderr, y=own.y, **error)

    def resume(self, finding: Finding, leaving: bool, last: Report | None) -> bool:
        """The path goes on at its time. Its steps are measured, and its average taken, anew."""
        path = self.path
        if last is None:
            return False
        path.x, path.time = finding.x, last.time
        path.surveyed = self.audited = -math.inf  # so that both are due
        if finding.v is not None and finding.w is not None and finding.v.shape == path.v.shape:
            path.v, path.w = map(path.flow.orthonormal, (finding.v, finding.w))
            path.rates = path.x.new_full((len(path.v),), last.eigenvalue)
            path.leaving, path.aligned = leaving, True
        return False

    def explain(self, stop: Stop) -> str:
        if stop.status in (Status.NON_FINITE, Status.DIVERGED):
            return self._instability() + stop.message
        return stop.message

    def step(self) -> Report | None:
        if self.audit.running:
            self.audit.step()
            return None
        if self.closing == self.meter.limit:
            self._close()
            return None
        duration, start = self.settings.duration, self.path.time
        if duration is None and (self.at_rest or self.average.settled):
            self._review()
            if self.audit.running:
                return None
        most = math.inf if duration is None else duration - start
        point = self.audit.point
        final = point is not None and point.error_bound <= _AUDIT_TOL * self.problem.tol
        reserve = _RESERVE if self.settings.audit and not final else 0.0
        move, over = None, duration is not None and most <= 1e-9 * duration
        try:
            with limited(self.meter, (1 - reserve) * self.meter.limit):
                move = None if over else self._advance(most)
        except Stop as stop:
            if stop.status is not Status.BUDGET_EXHAUSTED:
                raise
            if not self.path.aligned:
                cause = stop.message if isinstance(stop, Unmixed) else self.meter.spent
                raise Stop(stop.status, cause) from None
            over = True
        if over:
            self.closing = self.meter.limit
        return move and self._record(move, self.path.time - start)

    def _record(self, move: Move, elapsed: float) -> Report:
        path = self.path
        assert path.rates is not None
        begun = self.burn_in is None or path.time > self.burn_in * (1 + 1e-9)
        if self.problem.dynamics.sampled and begun and not path.leaving:
            self.average.add(move.visited, move.weight, elapsed * STEP_TIMES_RATE / path.stable)
        force = self._size(path.flow.project(move.x, move.force)) + 2 * self._size(move.stderr)
        bearable = self.problem.tol / 4 * float(path.rates.abs().min())
        self.at_rest = force <= bearable and not path.leaving
        mean = self.average.mean
        return Report(
            self.space.wrap(move.x),
            move.force,
            move.stderr,
            float(path.rates.max()),
            "departure" if path.leaving else self._phase,
            time=path.time,
            average=None if mean is None else self.space.wrap(mean),
            settings=move.settings,
        )

    def _moved(self, x: Tensor, stderr: Tensor | None) -> bool:
        """The output has left both the place where the last audit began and what it found."""
        if self.audit.found is None:
            return True
        places = torch.stack([self.audit.start, self.audit.found.x])
        slack = self.problem.tol + 10 * max(self._size(stderr), self.audit.tol)
        apart = self._size(places.diff(dim=0)[0])
        return float(self.space.distance(x, places).min()) > slack + apart

    def _audit_if_due(self, share: float) -> bool:
        """Begin an audit unless the last one is as sharp as the output deserves."""
        x, stderr = self._output()
        tol, point = _AUDIT_TOL * self.problem.tol, self.audit.point
        error = self._size(stderr)
        fresh = point and (self.audit.loosened or point.error_bound <= max(tol, 2 * error))
        if (fresh and not self._moved(x, stderr)) or self.audited == self.path.steps:
            return False
        self.audited = self.path.steps
        self.audit.begin(x, self._replicas(), max(tol, error / 2), share)
        return True

    def _review(self) -> None:
        """The output has come to rest: audit it, then end the search or cure a bias."""
        tol, (x, stderr) = self.problem.tol, self._output()
        error = self._size(stderr)
        done = QUANTILE * error <= tol
        if not self.settings.audit:
            if done:
                self._unaudited()
            return
        # Audits are spaced by the length of the run, so that failing ones cost a bounded share.
        if self.path.steps >= 1.5 * self.audited and self._audit_if_due(_AUDIT_SHARE):
            return
        if self._moved(x, stderr):
            return
        self._verdict(done)
        point = self.audit.point
        if point is None or stderr is None:
            return
        distance = float(self.space.distance(x, point.x))
        bias = distance - point.error_bound - WITHIN_NOISE * error
        if bias <= 0 or distance <= BIAS_SHARE * tol:
            self.suspected = math.inf
            return
        self.suspected = min(self.suspected, self.average.weight)
        if self.average.weight >= _PATIENCE * self.suspected:
            self.suspected = math.inf
            if self._sharpen(distance / (BIAS_SHARE / 2 * tol)):  # aims well inside it
                self.average.clear()
            elif bias > tol:
                self._biased(distance)

    def _verdict(self, done: bool) -> None:
        """End the search if the last audit decides it."""
        audit, tol, index = self.audit, self.problem.tol, self.problem.index
        if audit.ending is None or audit.found is None:
            return
        if not done and audit.found.index in (index, None):
            return
        finding = self.finding()
        near = max(tol, 2 * WITHIN_NOISE * self._size(self._output()[1]))
        if audit.ending[0] == Status.DEGENERATE.name and done:
            raise Stop(Status.DEGENERATE, audit.ending[1])
        if finding.index not in (index, None) and finding.error_bound <= near + audit.tol:
            raise Stop(Status.WRONG_INDEX, messages.wrong_index(finding.index, index))
        if done and finding.index == index and finding.error_bound <= tol:
            message = messages.converged(finding.error_bound, self.problem.tol_text)
            raise Stop(Status.CONVERGED, message)

    def _biased(self, distance: float) -> NoReturn:
        raise Stop(
            Status.BUDGET_EXHAUSTED,
            f"The output lies {distance:.1e} from the stationary point, which is more than tol "
            "and than its sampling error explains. That is bias, which no longer run removes: "
            "take a smaller micro-step or a scheme of higher order, lessen the fluctuation of x "
            "with more replicas, or use method='auto'.",
        )

    def _unaudited(self) -> NoReturn:
        raise Stop(
            Status.BUDGET_EXHAUSTED,
            f"The run ended at time {self.path.time:.4g}. With audit=False neither its time-step "
            "bias nor its index is checked, so it is never called converged.",
        )

    def _close(self) -> None:
        """The time or the budget is used up: audit what there is, then say what is missing."""
        path, duration, tol = self.path, self.settings.duration, self.problem.tol
        if self.settings.audit and not path.leaving:
            if self._audit_if_due(1.0):
                return
            self._verdict(True)
        timed = duration is not None and path.time >= duration * (1 - 1e-9)
        if timed and not self.settings.audit:
            self._unaudited()
        finding, stderr = self.finding(), self._output()[1]
        cause = f"The duration of {duration:g} is over. Raise it." if timed else self.meter.spent
        if stderr is None and not self.at_rest:
            cause += f" x had not come to rest, at a distance of {path.travelled:.3g} from x0."
            rate = math.inf if path.rates is None else float(path.rates.abs().min())
            if path.stable * rate < _STIFF and path.flow.stiff is None:
                cause += (
                    " Stable steps are very short, as the slow drift is stiff or spirals: declare "
                    "a stiff linear part as slow_operator, or use method='auto'."
                )
        elif finding.bias > tol + WITHIN_NOISE * self._size(stderr):
            self._biased(finding.error_bound)
        elif self.settings.audit and self.audit.point is None and self.audit.ending is not None:
            cause += f" The audit of the output did not finish: {self.audit.ending[1]}"
        else:
            error = finding.error_bound if self.settings.audit else 2 * self._size(stderr)
            cause += f" The error is {error:.1e}: loosen tol = {tol:g}, or use method='auto'."
        raise Stop(Status.BUDGET_EXHAUSTED, self._instability() + cause)
