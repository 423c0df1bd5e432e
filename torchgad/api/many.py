"""Many starts as one batch."""

from __future__ import annotations

import collections
import contextlib
import os
import uuid
import warnings
from pathlib import Path
from typing import Any

import torch

from torchgad.api.session import agree, log_folder, search_bar
from torchgad.core.arguments import renaming, require_room
from torchgad.core.ranks import joined
from torchgad.core.seeds import Seeds, derive
from torchgad.core.status import SearchWarning, Stop
from torchgad.models.base import Model, evaluating, seed_for
from torchgad.models.binding import require_model
from torchgad.models.device import choose_device
from torchgad.reporting.board import Board
from torchgad.search.batch import examine_once, run_batch, stopped
from torchgad.search.driver import Method, Refused, Search
from torchgad.search.gradient import with_gradient
from torchgad.search.methods import resolve, with_replicas
from torchgad.search.problem import Problem, pose
from torchgad.search.result import Result
from torchgad.storage import files
from torchgad.storage.identity import identify

# Starts whose logs get figures too, which cost more than a direct search does.
_MOST_PICTURED = 4
# The least that a search and its result take, with their history.
_BYTES_PER_START = 20_000


def _depth(value: Any) -> int:
    """The number of axes of a tensor, an array, nested lists or a quantity with units."""
    if isinstance(getattr(value, "ndim", None), int):
        return value.ndim
    try:
        return 0 if isinstance(value, str) else 1 + _depth(value[0])
    except (TypeError, LookupError):
        return 0


def _per_start(name: str, value: Any, starts: int, shared_depth: int = 1) -> list[Any]:
    """A first axis of that length belongs to the starts, if the value has one to spare."""
    depth = _depth(value)
    if depth > shared_depth and len(value) == starts:
        return [value[i] for i in range(starts)]
    if depth > 2:
        raise ValueError(
            f"{name} has three axes, so the first must have one entry per start ({starts}), but "
            f"has {len(value)}"
        )
    return [value] * starts


def _pose_all(model: Model, starts: Any, y0: Any, v0: Any, **options: Any) -> list[Problem]:
    if _depth(starts) != 2 or not len(starts):
        raise ValueError(
            f"starts must have shape (starts, n) with at least one row, but was {starts!r:.60}"
        )
    require_room("starts", len(starts), _BYTES_PER_START, torch.device("cpu"))
    y0 = model._plain_states(y0, len(starts))
    ys = _per_start("y0", y0, len(starts), model._state_axes)
    device = choose_device(model, starts, y0)
    problems: list[Problem] = []
    for i, (y, v) in enumerate(zip(ys, _per_start("v0", v0, len(starts)), strict=True)):
        with renaming("x0", f"starts[{i}]"):
            problems.append(pose(model, starts[i], y, v0=v, seed=0, device=device, **options))
        sizes = [(problem.dynamics.n, problem.dynamics.m) for problem in (problems[0], problems[i])]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"starts and y0 must have rows of one size, but (n, m) is {sizes[0]} for the first "
                f"and {sizes[1]} for start {i}"
            )
    return problems


def _log(folder: Path, i: int, problem: Problem, result: Result, method: Method) -> None:
    search = Search(problem, Refused(problem, Stop(result.status, result.message)))
    search.history = result.history
    search.steps = result.history[-1].step + 1 if len(result.history) else 0
    board = Board(files.writable_folder("log_dir", folder / f"start-{i}"), uuid.uuid4().hex, method)
    with contextlib.closing(board):
        board.start(search)
        if i < _MOST_PICTURED:
            board.finish(search, result)


def find_saddles(
    model: Model,
    starts: Any,
    y0: Any = None,
    *,
    v0: Any = None,
    index: int = 1,
    tol: Any = 1e-3,
    method: str | Method = "auto",
    max_force_calls: int | None = None,
    seed: int | None = None,
    compile: bool | str = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    distributed: bool = True,
    replicas: int | None = None,
) -> list[Result]:
    """`find_saddle` from each row of `starts`, as one batch, with one warning for all that fail.

    Args:
        starts: (starts, n).
        y0, v0: what `find_saddle` takes, for all starts; or one of those for each start. A first
            of several axes is taken to be the starts' whenever it has their length.
        max_force_calls: for each start. The first also pays for the check of the model.
        log_dir: gets a TensorBoard run for each start, once the batch has ended.
        distributed: under torchrun, share the starts among the ranks, which all get every result.
    """
    with joined(distributed) as team, evaluating(require_model(model)):
        settings = resolve(method)
        options = {"index": index, "tol": tol, "max_force_calls": max_force_calls}
        problems = _pose_all(model, starts, y0, v0, compile=compile, replicas=replicas, **options)
        settings = with_replicas(settings, problems[0].replicas)
        folder, root = log_folder(log_dir, team), team.broadcast(Seeds(seed_for(model, seed)).root)
        for i, problem in enumerate(problems):
            problem.seeds = Seeds(derive(root, i))
        with search_bar(progress, team, -(-len(problems) // team.size)) as bar:
            stops = examine_once(problems)
            if team.size > 1 and len(stops) < len(problems):
                checked = next(p for i, p in enumerate(problems) if i not in stops)
                every = torch.stack([problem.x0 for problem in problems])
                agree(team, identify(checked, settings), starts=every, seed=seed, **options)

            def work(items: list[int]) -> list[Result]:
                chosen = [problems[i] for i in items if i not in stops]
                found = iter(run_batch(chosen, settings, bar.update))
                return [
                    stopped(problems[i], stops[i]) if i in stops else next(found) for i in items
                ]

            results = team.share_out(len(problems), work)
        if folder is not None:
            for i, result in enumerate(results):
                _log(folder, i, problems[i], result, settings)
    failed = [i for i, result in enumerate(results) if not result.converged]
    if failed:
        kinds = collections.Counter(results[i].status.name for i in failed)
        warnings.warn(
            f"{len(failed)} of {len(results)} searches failed "
            f"({', '.join(f'{number} {name}' for name, number in kinds.items())}). "
            f"Start {failed[0]}: {results[failed[0]].message}",
            SearchWarning,
            stacklevel=2,
        )
    return [with_gradient(*pair) for pair in zip(problems, results, strict=True)]
