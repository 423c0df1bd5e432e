"""The entry points, where a search meets its observers."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from torchgad.api.session import Session, run_search
from torchgad.core.arguments import choice
from torchgad.core.ranks import joined
from torchgad.core.status import SearchWarning, Status
from torchgad.estimators.measurements import lent_by
from torchgad.models.base import Model, evaluating
from torchgad.models.binding import require_model
from torchgad.search.driver import Method
from torchgad.search.gradient import with_gradient
from torchgad.search.history import Report
from torchgad.search.methods import Auto, resolve, with_replicas
from torchgad.search.problem import Problem, pose
from torchgad.search.result import Result
from torchgad.storage import files

# The entries of a warm start's memory that hold whatever the options and the dtype are.
_POSITION_KEYS = {"calls", "start", "cold_start", "displacement"}
# After these, the same call continues from its checkpoint.
_RESUMABLE = (Status.INTERRUPTED, Status.BUDGET_EXHAUSTED, Status.NON_FINITE)


def find_saddle(
    model: Model,
    x0: Any,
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
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    callback: Callable[[Report], Any] | None = None,
    distributed: bool = True,
    known: Any = None,
    replicas: int | None = None,
) -> Result:
    """Find a stationary point of the averaged force with `index` unstable directions.

    A search that fails returns its last finite state and warns. A mistake in the call raises
    `ValueError` or `TypeError` before the work starts.

    Args:
        x0: the start, (n,).
        y0: the fast variable's start, (m,), or (replicas, m) to warm-start.
        v0: the first direction. From a minimum, the search leaves on the side it points to.
        index: 1 for a transition state, 0 for a stable point.
        tol: the distance in x, in the model's norm, within which the answer must lie. With one
            entry for each variable, they are the semi-axes of an ellipsoid.
        method: "auto", "hmm", "scm", "gad", or an instance of `HMM`, `SCM` or `GAD`.
        max_force_calls: a limit that is never passed. None means a finite default.
        seed: fixes the result. With None, `torch.manual_seed` governs.
        compile: True, False, or "auto" to compile once the counted work would repay it.
        log_dir: a folder for TensorBoard.
        checkpoint: a file that is written at intervals, and from which the same call resumes.
        progress: show a progress bar. None shows one on a terminal.
        callback: called with the `Report` of each step. Returning True ends the search.
        distributed: under torchrun, share the replicas among the ranks, which must all make this
            call. False lets each rank run a search of its own.
        known: results, barriers or `MeanForces` of this model, whose measurements are used and not
            paid for again. Those of another model are left out, with a warning.
        replicas: the copies of the fast process. None chooses them by the cost of a force call.
    """
    return _search(**locals(), memory={})[0]


def _search(
    model: Model,
    x0: Any,
    y0: Any,
    memory: dict[str, Any],
    method: str | Method,
    log_dir: Any,
    checkpoint: Any,
    progress: bool | None,
    callback: Callable[[Report], Any] | None,
    distributed: bool,
    known: Any,
    **options: Any,
) -> tuple[Result, Problem]:
    """Return the result and the checked arguments. `memory` is empty but for a warm start."""
    with joined(distributed) as team, evaluating(require_model(model)):
        settings, problem = resolve(method), pose(model, x0, y0, **options)
        problem.memory = memory if isinstance(settings, Auto) else {}
        problem.cold_start = memory.get("cold_start", {})
        problem.seeds.drawn += memory.get("calls", 0) << 32  # or one seed would repeat its noise
        settings, lent = with_replicas(settings, problem.replicas), list(lent_by(known))
        session = Session(problem, team, options["seed"], log_dir, checkpoint, "search checkpoint")
        result = run_search(session, settings, lent, progress, callback)
    if not result.converged:
        warnings.warn(f"{result.status.name}: {result.message}", SearchWarning, stacklevel=3)
    return with_gradient(dataclasses.replace(problem, memory={}), result), problem


class SaddleSearch(nn.Module):
    """`find_saddle` as a module, whose parameters are the model's. It takes the same options.

    With `warm_start`, a call follows the point of the last one that converged, from its replicas,
    time scales and DF, in place of x0, y0 and v0. Its error bar rests on its own samples. A
    `checkpoint` holds the latest call.
    """

    warm_start = False
    _finished_checkpoint: Path | None = None  # holds the last call, which needs no resuming

    def __init__(self, model: Model, *, warm_start: bool = False, **options: Any) -> None:
        super().__init__()
        self.model, self.options = require_model(model), _checked(options)
        self.warm_start = choice("warm_start", warm_start, (True, False))
        self.reset()

    def reset(self) -> None:
        """The next call begins at its x0."""
        self._memory: dict[str, Any] = {}

    def forward(self, x0: Any, y0: Any = None, **options: Any) -> Result:
        """Search from x0. Options given here replace the stored ones for this call."""
        options = {**(find_saddle.__kwdefaults__ or {}), **self.options, **_checked(options)}
        if not self.warm_start:
            return find_saddle(self.model, x0, y0, **options)
        memory = dict(self._memory) if self._memory.get("index") == options["index"] else {}
        if memory:
            x0, y0, options["v0"] = memory["start"]
        # The rest of what it learned holds only in the same precision, place and units of tol.
        tensors = [(t.dtype, t.device) for t in (*self.model.parameters(), *self.model.buffers())]
        setting = repr([tensors, *(options[name] for name in ("tol", "method", "replicas"))])
        # Different rows of y0 are the user's test for hidden wells, so each call starts from them.
        first_y0 = memory.get("cold_start", {}).get("y0")
        is_dispersed = first_y0 is not None and bool((first_y0 != first_y0[0]).any())
        if is_dispersed or memory.get("setting") != setting:
            memory = {name: memory[name] for name in memory.keys() & _POSITION_KEYS}
        memory.setdefault("calls", 0)
        checkpoint = options["checkpoint"]
        path = None if checkpoint is None else files.location("checkpoint", checkpoint)
        if path is not None and path == self._finished_checkpoint:
            path.unlink(missing_ok=True)
        self._finished_checkpoint = None
        y0 = first_y0 if is_dispersed else y0
        result, problem = _search(self.model, x0, y0, memory, **options)
        self._finished_checkpoint = None if result.status in _RESUMABLE else path
        if result.converged:
            self._memory = memory | {"index": options["index"], "setting": setting}
            self._remember_position(result, problem)
        return result

    def _remember_position(self, result: Result, problem: Problem) -> None:
        """Store the converged `result` of `problem` as the start of the next call."""
        memory, x = self._memory, result.x.detach()
        if "start" in memory:
            memory["displacement"] = float(problem.dynamics.space.distance(x.double(), problem.x0))
        else:
            memory["cold_start"] = {"x0": problem.x0, "y0": problem.y0, "v0": problem.v0}
        memory["start"] = (x, result.y, result.v if problem.index else None)
        memory["calls"] += 1


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    known = sorted(find_saddle.__kwdefaults__ or ())
    for name in options.keys() - set(known):
        raise TypeError(f"{name} is not an option; the options are {', '.join(known)}")
    return options
