"""What surrounds a call: the other ranks, its checkpoint, its log and its observers."""

from __future__ import annotations

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchgad.core.arguments import function
from torchgad.core.ranks import Team
from torchgad.core.state import T
from torchgad.core.status import Status
from torchgad.estimators.measurements import Measurements
from torchgad.models.fingerprint import described
from torchgad.reporting.board import Board
from torchgad.reporting.live import Callback, ProgressBar, wants_bar
from torchgad.search.driver import Method, Observer, Refused, drive
from torchgad.search.history import Report
from torchgad.search.methods import prepare
from torchgad.search.problem import Problem
from torchgad.search.result import Result
from torchgad.storage import files
from torchgad.storage.checkpoint import Checkpointer, CheckpointFile, restore
from torchgad.storage.identity import Identity, identify


def log_folder(log_dir: Any, team: Team) -> Path | None:
    """The folder, proved writable, on the rank that logs."""
    if log_dir is None or not team.leads:
        return None
    return files.writable_folder("log_dir", files.location("log_dir", log_dir))


@contextlib.contextmanager
def search_bar(
    progress: bool | None, team: Team, total: int | None, unit: str = " searches"
) -> Iterator[Any]:
    from tqdm import tqdm

    shown = wants_bar(progress) and team.leads
    with tqdm(total=total, unit=unit, disable=not shown, leave=progress is True) as bar:
        yield bar


def agree(team: Team, identity: Identity, **more: Any) -> None:
    """Raise unless all ranks have this identity, and equal values of `more`."""
    # Plain attributes, such as the name of a device, may rightly differ between ranks.
    own = dataclasses.replace(identity, settings=identity.settings | described(more), attributes={})
    team.agree(own, own.difference)


class Session:
    """Checks the files before any work, and gives the problem the seed of its checkpoint and team.

    Attributes:
        file, folder: the checkpoint and the log's folder, on the rank that writes them.
        run: the name of the run in its log.
    """

    def __init__(
        self, problem: Problem, team: Team, seed: Any, log_dir: Any, checkpoint: Any, kind: str
    ) -> None:
        self.problem, self.team = problem, team
        self._seed = None if seed is None else problem.seeds.root
        self.file: CheckpointFile | None = None
        if checkpoint is not None and team.leads:
            self.file = CheckpointFile(checkpoint, kind, problem.dynamics.device)
            if self.file.seed is not None and seed is None:
                problem.seeds.root = self.file.seed
        self.folder = log_folder(log_dir, team)
        self.run = uuid.uuid4().hex if self.file is None else self.file.run
        problem.seeds.root = team.broadcast(problem.seeds.root)

    def resume(
        self, identified: Callable[[Problem], Identity], load: Callable[[dict[str, Any]], T]
    ) -> T | None:
        """Raise unless the file and all ranks are of this run. Returns `load` of what is stored."""
        file, team, dynamics = self.file, self.team, self.problem.dynamics
        if file is None and team.size == 1:
            return None
        identity = identified(self.problem)
        agree(team, identity, seed=self._seed, max_force_calls=dynamics.meter.limit)
        if file is not None:
            file.claim(identity, self.problem, self._seed, identified)
        contents = team.broadcast(None if file is None else file.contents)
        if contents is None:
            return None
        with contextlib.nullcontext() if file is None else files.intact(file.path, file.kind):
            return load(contents)


def run_search(
    session: Session,
    method: Method,
    lent: list[Measurements],
    progress: bool | None,
    callback: Callable[[Report], Any] | None,
) -> Result:
    problem, team = session.problem, session.team
    if callback is not None:
        function("callback", callback)
    observers: list[Observer] = []
    if wants_bar(progress) and team.leads:
        observers.append(ProgressBar(leave=progress is True))
    if session.folder is not None:
        observers.append(Board(session.folder, session.run, method))
    problem.dynamics.shared, problem.dynamics.sealed = team.size > 1, callback is None
    search = prepare(problem, method, lent)
    if isinstance(search.stepper, Refused):  # it has no state to store or to share
        return drive(search, observers)
    stored = session.resume(
        lambda asked: identify(dataclasses.replace(asked, **asked.cold_start), method),
        lambda kept: restore(search, method, kept),
    )
    if stored is not None:
        return stored
    if session.file is not None:
        observers.insert(0, Checkpointer(session.file))
    if any(team.exchange(callback is not None)):
        observers.append(Callback(callback, team))  # last, as it may end the search
    result = drive(search, observers)
    if result.status is Status.INTERRUPTED:
        team.leave(KeyboardInterrupt())
    return result
