"""The entry points that join stable points by saddles."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgad.api.jobs import pose_ends, run_job
from torchgad.api.session import Session, search_bar
from torchgad.core.arguments import function, renaming
from torchgad.core.ranks import Team, joined
from torchgad.core.status import SearchWarning, Status, Stop
from torchgad.estimators.measurements import Measurements, adopt, lent_by
from torchgad.landscapes.explorer import Explorer
from torchgad.landscapes.landscape import Landscape
from torchgad.landscapes.network import Network
from torchgad.models.base import Model, evaluating
from torchgad.models.binding import require_model
from torchgad.models.chart import host
from torchgad.models.check import examine
from torchgad.models.space import wrap
from torchgad.models.verification import ModelVerifier
from torchgad.pathways.connector import Connector
from torchgad.pathways.pathway import Pathway
from torchgad.pathways.reaction import Tracer
from torchgad.search.batch import run_batch
from torchgad.search.gradient import with_gradient
from torchgad.search.methods import Auto
from torchgad.search.problem import Problem, default_budget, pose
from torchgad.search.result import Result

_Found = TypeVar("_Found", Landscape, Pathway)

# The default budget of the whole call, in default budgets of one search.
_SEARCH_BUDGETS = 10


def _run(
    build: Callable[..., Network],
    session: Session,
    descriptor: Any,
    known: tuple[list[Measurements], list[Measurements]],
    progress: bool | None,
    end: Problem | None = None,
    **settings: Any,
) -> Any:
    """`known` holds what the user lent, and what the ends brought."""
    problem, team = session.problem, session.team
    if descriptor is not None:
        function("descriptor", descriptor)
    if problem.default_budget:
        problem.dynamics.meter.limit = _SEARCH_BUDGETS * default_budget(problem.dynamics)
    with search_bar(progress, team, None) as bar:
        run = functools.partial(run_batch, method=Auto(), tick=bar.update)
        try:
            examine(problem.dynamics, problem.x0, problem.y0)
        except Stop as refusal:
            return build(descriptor, team, run).outcome(refusal)
        verifier = ModelVerifier(problem.dynamics)
        problem.known = adopt(known[0], problem.dynamics, problem.seeds, known[1], verifier)
        network = build(descriptor, team, run)
        try:
            network.update_inputs(verifier)
        except Stop as stop:
            return network.outcome(stop)
        name = getattr(descriptor, "__name__", type(descriptor).__name__)
        return run_job(network, session, bar, end, descriptor=name, **settings)


def _delivered(problem: Problem, found: _Found) -> _Found:
    """With the gradients of its points, and a warning if the work is not done."""
    if found.status is not Status.CONVERGED:
        warnings.warn(f"{found.status.name}: {found.message}", SearchWarning, stacklevel=3)
    minima, saddles = (
        [with_gradient(dataclasses.replace(problem, index=index), result) for result in results]
        for index, results in enumerate((found.minima, found.saddles))
    )
    return dataclasses.replace(found, minima=minima, saddles=saddles)


def explore(
    model: Model,
    x0: Any,
    y0: Any = None,
    *,
    tol: Any = 1e-3,
    descriptor: Callable[[Tensor], Any] | None = None,
    max_force_calls: int | None = None,
    seed: int | None = None,
    compile: bool | str = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    distributed: bool = True,
    known: Any = None,
    replicas: int | None = None,
) -> Landscape:
    """Find the stable points and index-1 saddles that can be reached from x0.

    It goes on until nothing new appears or the budget ends, and warns in the second case.

    Args:
        tol: the distance in x within which each point must lie, or one for each variable.
        descriptor: x (1, n) -> numbers that are equal for copies of one point, and change smoothly
            with x. With `rigid_body_modes` the default is the sorted distances between atoms.
        max_force_calls: for the whole exploration. None means a finite default.
        checkpoint: a file that is written between batches, and from which the same call resumes.
        known: as in `find_saddle`. Each search also uses what those before it measured.

    The other arguments are those of `find_saddles`.
    """
    with joined(distributed) as team, evaluating(require_model(model)):
        options: dict[str, Any] = {"tol": tol, "max_force_calls": max_force_calls, "seed": seed}
        problem = pose(model, x0, y0, index=0, compile=compile, replicas=replicas, **options)
        lent = list(lent_by(known))
        session = Session(problem, team, seed, log_dir, checkpoint, "landscape checkpoint")
        build = functools.partial(Explorer, problem)
        landscape: Landscape = _run(build, session, descriptor, (lent, []), progress)
    return _delivered(problem, landscape)


def connect(
    model: Model,
    start: Any,
    end: Any,
    y0: Any = None,
    *,
    y_end: Any = None,
    tol: Any = 1e-3,
    descriptor: Callable[[Tensor], Any] | None = None,
    max_force_calls: int | None = None,
    seed: int | None = None,
    compile: bool | str = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    distributed: bool = True,
    known: Any = None,
    replicas: int | None = None,
) -> Pathway:
    """Find a chain of index-1 saddles, and the stable points between them, from start to end.

    If the chain is not whole, it returns the pieces and warns.

    Args:
        start, end: points (n,), or results of this model. Each is first relaxed to a stable point.
        y0: the fast variable at `start`. An end that is a result brings its own.
        y_end: a structure of the product, like y0. The chain is then whole only if it ends in that
            structure's state, and variables that cannot tell the two apart are noticed at once.
        descriptor: as in `explore`, but by default atoms keep their labels.

    The other arguments are those of `explore`.
    """
    with joined(distributed) as team, evaluating(require_model(model)):
        options: dict[str, Any] = {"tol": tol, "max_force_calls": max_force_calls, "seed": seed}
        options |= {"compile": compile, "replicas": replicas}
        problem, last = pose_ends(model, start, end, y0, False, y_end, **options)
        results = [point for point in (start, end) if isinstance(point, Result)]
        lent = (list(lent_by(known)), list(lent_by(results)))
        session = Session(problem, team, seed, log_dir, checkpoint, "pathway checkpoint")
        build = functools.partial(Connector, problem, last, product=y_end is not None)
        settings = {} if y_end is None else {"y_end": last.y0}
        with renaming("x0", "start"):
            pathway: Pathway = _run(build, session, descriptor, lent, progress, last, **settings)
    return _delivered(problem, pathway)


def _forwards(found: Any) -> list[Result]:
    """The saddles of a whole pathway or the one that is given, with each v pointing onwards."""
    if isinstance(found, Result):
        if found.index != 1 or found.v.ndim != 1:
            raise ValueError(f"a saddle must have index 1, but this result has index {found.index}")
        return [dataclasses.replace(found, x=found.x.detach())]
    if not isinstance(found, Pathway):
        raise TypeError(
            f"pathway must be a Pathway or the Result of a saddle, but was {found!r:.60}"
        )
    if found.gaps or not found.saddles:
        raise ValueError(f"pathway must be a whole chain with a saddle, but: {found.message}")
    saddles, periods = [], found.landscape.periods
    for saddle, row in zip(found.saddles, found._rows[1::2], strict=True):
        chord = wrap((found.path[row + 1] - found.path[row - 1]).double(), periods)
        sign = float(host(chord * saddle.w) @ (found._weights * np.ones(len(chord))) > 0) * 2 - 1
        saddles.append(
            dataclasses.replace(saddle, x=saddle.x.detach(), v=sign * saddle.v, w=sign * saddle.w)
        )
    return saddles


def reaction_path(
    model: Model,
    pathway: Pathway | Result,
    *,
    tol: Any = None,
    max_force_calls: int | None = None,
    seed: int | None = None,
    compile: bool | str = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    known: Any = None,
    replicas: int | None = None,
) -> Pathway:
    """Follow a saddle, or each of a pathway, down both sides in the metric of the model's masses.

    For an ASE potential that is the intrinsic reaction coordinate, and for collective variables the
    minimum free-energy path. Any other model has no masses, and its own flow is followed.

    Args:
        tol: for the minima. None means 1e-3, or the error of the points that are given if larger.

    The other arguments are those of `connect`. The measurements of `pathway` are always used.
    A saddle that was found on another model is first refined on this one.
    """
    saddles = _forwards(pathway)
    ends = [pathway.minima[0], pathway.minima[-1]] if isinstance(pathway, Pathway) else saddles * 2
    bounds = [point.error_bound for point in (*saddles, *ends) if point.error_bound < math.inf]
    with evaluating(require_model(model)):
        options: dict[str, Any] = {"tol": max(1e-3, *bounds) if tol is None else tol, "seed": seed}
        options |= {"max_force_calls": max_force_calls, "compile": compile, "replicas": replicas}
        problem, last = pose_ends(model, ends[0], ends[1], None, False, **options)
        session = Session(problem, Team(), seed, log_dir, checkpoint, "pathway checkpoint")

        def build(_: None, team: Team, run: Any) -> Network:
            return Tracer(problem, last, saddles, team, run)

        lent, tops = (
            (list(lent_by(known)), list(lent_by(pathway))),
            torch.stack([s.x for s in saddles]),
        )
        path: Pathway = _run(build, session, None, lent, progress, last, saddles=tops)
    return _delivered(problem, path)
