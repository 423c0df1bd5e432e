"""The file from which the same call resumes a run.

A search has in it a core that every release resumes from, and the solver's own state.
"""

from __future__ import annotations

import copy
import dataclasses
import time
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchgad.core.state import layout
from torchgad.core.status import Status
from torchgad.legacy.migrations import translated
from torchgad.legacy.names import current_state
from torchgad.models.fingerprint import renewed, settings_of
from torchgad.search.driver import Method, Observer, Search
from torchgad.search.history import History, Report
from torchgad.search.problem import Problem
from torchgad.search.result import Finding, Result
from torchgad.storage import files, results
from torchgad.storage.identity import Identity
from torchgad.storage.probes import ProbeLog, find_model_change, select_states

# The pause between writes is this share of the time run so far, so little work is ever at risk,
_SHARE_AT_RISK = 0.1
# within these seconds,
_PAUSES = (0.5, 60.0)
# and long enough that writing takes at most this share of the time, however slow the disk.
_SHARE_WRITING = 0.05


class Snapshot:
    """A search between two steps. Whatever costs more than a cheap step waits for `pack`."""

    def __init__(self, search: Search) -> None:
        self.finding, self._leaving = search.stepper.finding(), search.leaving
        self._state, self._retry = search.stepper.state_dict(), search.retry is not None
        self._history = copy.copy(search.history)
        self._history._reports = search.history._reports.copy()
        self._counts = {
            "force_calls": search.meter.force_calls,
            "derivative_calls": search.meter.derivative_calls,
            "steps": search.steps,
            "seeds": search.seeds.drawn,
        }

    def pack(self) -> dict[str, Any]:
        finding = self.finding
        core = {
            "position": finding.x,
            "direction": {"v": finding.v, "w": finding.w, "leaving": self._leaving},
            "replicas": finding.y,
            "measurements": results.pack_measurements(finding.measurements),
            "history": results.pack_history(self._history),
            "counts": self._counts,
        }
        solver = {"layout": layout(self._state), "state": self._state, "retry": self._retry}
        return {"core": core, "solver": solver}


def restore(search: Search, method: Method, contents: dict[str, Any]) -> Result | None:
    """Put the search in its stored state. Returns its result if it has nothing left to do."""
    core, solver = contents["core"], contents["solver"]
    result = None if contents["result"] is None else results.unpack(contents["result"])
    if result is not None and result.status is Status.BUDGET_EXHAUSTED:
        result = None if search.meter.limit > contents["budget"] else result
    state = solver and current_state(solver)
    exact = state is not None
    if result is not None and result.status is Status.NON_FINITE:
        # The model may have been mended, so its last finite point goes on with no memory of that.
        result, exact = None, False
    if exact and result is None:
        search.stepper.load_state_dict(state)
        search.retry = method if solver["retry"] else None
    counts, direction = core["counts"], core["direction"]
    search.meter.force_calls = counts["force_calls"]
    search.meter.derivative_calls = counts["derivative_calls"]
    search.steps, search.seeds.drawn = counts["steps"], counts["seeds"]
    search.history, search.leaving = results.unpack_history(core["history"]), direction["leaving"]
    if not exact and result is None:
        finding = Finding(
            search.problem.x0 if core["position"] is None else core["position"],
            v=direction["v"],
            w=direction["w"],
            y=core["replicas"],
            measurements=results.unpack_measurements(core["measurements"]),
        )
        search.resume(method, finding)
    return result


def _has_failed(contents: dict[str, Any]) -> bool:
    """Whether the stored run ended as NON_FINITE. Earlier releases stored no status for a job."""
    if "core" in contents:
        status = (contents["result"] or {}).get("status")
    elif (status := contents.get("status")) is None:
        return bool(contents["state"].get("failures", {}).get("lost"))
    return status == Status.NON_FINITE.name


class CheckpointFile:
    """A path that is proved writable, what it holds, and the pace at which it is written.

    Attributes:
        contents: what it held when it was opened, or None for a new run.
        run: names the run across restarts, so that its log continues.
        seed: the root seed of the stored run, which a call with no seed must take.
        probes: the model's values where the run has been, once the file is claimed.
    """

    def __init__(self, path: Any, kind: str, device: torch.device) -> None:
        self.path = files.writable_file("checkpoint", path)
        self.contents: dict[str, Any] | None = None
        self.run = uuid.uuid4().hex
        self.seed: int | None = None
        self.kind = kind
        self._opened = self._next_write = time.monotonic()
        self._warned = False
        if self.path.exists():
            try:
                self.contents = files.read(self.path, kind, device)
            except OSError as error:
                raise ValueError(f"checkpoint must be readable, but: {error}") from error
            self.run, self.seed = self.contents["run"], self.contents["seed"]

    def claim(
        self,
        identity: Identity,
        problem: Problem,
        seed: int | None,
        identified: Callable[[Problem], Identity],
    ) -> None:
        """Raise if another run wrote the file. Call it before `write`, with the user's seed."""
        self._identity, self._dynamics = identity, problem.dynamics
        self.probes = ProbeLog(problem.dynamics)
        if self.contents is None:
            return
        with files.intact(self.path, self.kind):
            there = self._renewed(Identity(**self.contents["identity"]), self.contents)
            difference = identity.difference(there)
            if difference and problem.former_x0 is not None:
                former = identified(problem.formerly())
                probes = {k: v for k, v in there.behaviour.items() if k in former.behaviour}
                if not former.difference(dataclasses.replace(there, behaviour=probes)):
                    shift = problem.x0 - problem.formerly().x0
                    difference, self.contents = None, translated(self.contents, shift)
        if not difference and seed not in (None, self.seed):
            difference = f"other settings: seed is {self.seed} there, {seed} here"
        difference = difference or self._verify_contents(self.contents)
        if difference:
            raise ValueError(
                f"checkpoint {self.path} was written for {difference}. The file is left untouched: "
                "repeat the first call to resume, or name another file to start again"
            )

    def _verify_contents(self, contents: dict[str, Any]) -> str | None:
        """Return how the model differs from the stored values, or None if the run can continue.

        After NON_FINITE a change is taken for a repair, and only the stale values are discarded.
        """
        failed = _has_failed(contents)
        change = find_model_change(self._dynamics, contents, allow_failure=failed)
        if change is None:
            self.probes = ProbeLog(self._dynamics, contents.get("probes", ()))
        elif not failed:
            return f"another model: {change}"
        elif "core" in contents:
            core = contents["core"] | {"measurements": None}
            core["history"] = results.pack_history(History())
            self.contents = contents | {"core": core, "solver": None, "result": None}
        else:
            self.contents = None
        return None

    def _renewed(self, there: Identity, contents: dict[str, Any]) -> Identity:
        """In today's terms. Of a model that was then sampled wrongly, only the place is kept."""
        structure, sound = renewed(there.structure, self._dynamics.model)
        if not sound:
            if "core" not in contents:
                return there
            core = contents["core"] | {"measurements": None}
            self.contents = contents | {"core": core, "solver": None, "result": None}
        return dataclasses.replace(there, structure=structure)

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_write

    def write(self, seed: int, contents: dict[str, Any]) -> None:
        """A failure, such as a full disk, warns once: it must not cost the run itself."""
        began = time.monotonic()
        # An attribute that has changed during the run is a counter or a cache, not a setting.
        steady = dict(self._identity.attributes.items() & settings_of(self._dynamics).items())
        identity = vars(dataclasses.replace(self._identity, attributes=steady))
        del identity["relative_noise"]
        header = {"identity": identity, "seed": seed, "run": self.run, "probes": self.probes.pack()}
        try:
            files.write(self.path, self.kind, header | contents)
        except OSError as error:
            if not self._warned:
                self._warned = True
                message = f"checkpoint {self.path} was not written, and the run goes on: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        pause = min(max(_SHARE_AT_RISK * (now - self._opened), _PAUSES[0]), _PAUSES[1])
        self._next_write = now + max(pause, (now - began) / _SHARE_WRITING)


class Checkpointer(Observer):
    """Keeps the state after the last whole step, since a search may end in the middle of one."""

    def __init__(self, file: CheckpointFile) -> None:
        self._file = file
        self._unwritten = False

    def start(self, search: Search) -> None:
        self._search = search
        # Until a step is whole a stored search stays as it is, since a solver that has just been
        # built from a core does not yet hold all of that.
        self._whole = Snapshot(search) if self._file.contents is None else None

    def update(self, search: Search, report: Report | None) -> None:
        self._whole, self._unwritten = Snapshot(search), True
        dynamics, finding = search.problem.dynamics, self._whole.finding
        # The history of an exact search holds its own values.
        if report is not None and finding.y is not None and self._file.probes.advance_step():
            self._file.probes.record_states([select_states(dynamics, report.x, finding.y)])
        if self._file.due:
            self._write(None)

    def finish(self, search: Search, result: Result) -> None:
        if result.index is not None and result.status is not Status.INTERRUPTED:
            states = select_states(search.problem.dynamics, result.x, result.y)
            self._file.probes.record_states([states])
        self._write(None if result.status is Status.INTERRUPTED else result)

    def close(self) -> None:
        if self._unwritten:
            self._write(None)

    def _write(self, result: Result | None) -> None:
        state = self._file.contents if self._whole is None else self._whole.pack()
        assert state is not None
        contents = {
            "core": state["core"],
            "solver": state["solver"],
            "budget": self._search.meter.limit,
            "result": None if result is None else results.pack(result),
        }
        self._file.write(self._search.seeds.root, contents)
        self._unwritten = False
