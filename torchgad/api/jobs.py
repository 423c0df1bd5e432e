"""What the entry points that run a `Job` share: their two ends, and the loop with its files."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

from torchgad.api.session import Session, search_bar
from torchgad.core.arguments import renaming
from torchgad.core.ranks import Team
from torchgad.core.status import SearchWarning, Status, Stop
from torchgad.estimators.measurements import adopt, lent_by
from torchgad.models.base import Direct, Model, evaluating
from torchgad.models.binding import position
from torchgad.models.check import assume_external, examine
from torchgad.models.device import choose_device
from torchgad.models.direct import Potential
from torchgad.models.verification import ModelVerifier
from torchgad.pathways.pathway import Pathway
from torchgad.pathways.provenance import require_current_pathway
from torchgad.reporting.board import JobLog
from torchgad.search.methods import Auto
from torchgad.search.problem import Problem, pose
from torchgad.search.result import Result
from torchgad.storage.identity import Identity, identify
from torchgad.storage.jobs import Job


def pose_ends(
    model: Model, start: Any, end: Any, y0: Any, y0_first: bool, y_end: Any = None, **options: Any
) -> list[Problem]:
    """A point starts from y0 or from the other's replicas, and a result from its own.

    With `y0_first`, a given y0 holds for the start in any case, as `y_end` does for the end.
    """
    held = [point.y if isinstance(point, Result) else None for point in (start, end)]
    held = [None, None] if isinstance(model, Direct) else held
    found = [y for y in held if y is not None]
    held[0] = None if y0_first and y0 is not None else held[0]
    if found:
        y0 = model._plain_states(found[0] if y0 is None else y0, beside=found)
    points = [point.x.detach() if isinstance(point, Result) else point for point in (start, end)]
    options["device"] = choose_device(model, start, *points, y0)
    ys = [y0 if y is None else y for y in held]
    with renaming("x0", "start"):
        first = pose(model, points[0], ys[0], index=0, **options)
    with renaming("x0", "end"), renaming("y0", "y0" if y_end is None else "y_end"):
        if y_end is not None:
            ys[1] = model._plain_states(y_end, beside=[] if first.y0 is None else [first.y0])
        x = model._beside(points[1], first.x0)
        position("end", model._plain_start(x, ys[1])[0], first.dynamics.space)
        last = pose(model, x, ys[1], index=0, **options)
    if (sizes := (first.dynamics.m, last.dynamics.m))[0] != sizes[1] and y_end is not None:
        raise ValueError(f"y_end must have the size of y0, {sizes[0]}, but has {sizes[1]}")
    last.former_x0 = model._former_point(points[1], first.former_x0)
    return [first, last]


def run_job(
    job: Job,
    session: Session,
    bar: Any,
    end: Problem | None,
    **settings: Any,
) -> Any:
    """Step to the end, and return the outcome. The file only holds the state between two steps.

    `end`, the job's `fingerprint` and `settings` tell this call from another.
    """
    problem, file, values = session.problem, session.file, job.fingerprint()

    def identified(asked: Problem) -> Identity:
        today = asked is problem
        ends = {"end": (end if today else end.formerly()).x0} if end else {}
        identity = identify(asked, Auto(), **settings, **ends)
        behaviour = identity.behaviour | (values if today else {})
        return dataclasses.replace(identity, behaviour=behaviour)

    session.resume(identified, lambda contents: job.unpack(contents["state"]))
    whole = job.pack() if file else None
    log = None if session.folder is None else JobLog(session.folder, session.run, job)
    stop = Stop(Status.INTERRUPTED, "Interrupted. With checkpoint= set, the same call resumes.")
    try:
        while True:
            job.step()
            if file is not None:
                whole = job.pack()
                if file.probes.advance_step():
                    file.probes.record_states(job.get_probe_states())
                if file.due:
                    file.write(problem.seeds.root, {"state": whole})
            done, curves = job.progress()
            shown = {tag.partition("/")[2]: v for tag, v in curves.items() if tag[0] == "1"}
            bar.set_postfix(shown, refresh=False)
            bar.update(max(done - bar.n, 0))
            if log is not None:
                log.update()
    except Stop as ending:
        stop = ending
    except KeyboardInterrupt as interrupt:
        session.team.leave(interrupt)
    finally:
        if file is not None:
            file.write(problem.seeds.root, {"state": whole, "status": stop.status.name})
        if log is not None:
            log.update(stop)
    return job.outcome(stop)


def _examine(problem: Problem, ends: tuple[Any, Any]) -> None:
    """Searches in a potential's present dtype have checked it, and other programs are dear."""
    dynamics, model = problem.dynamics, problem.dynamics.model
    found = {point.x.dtype if isinstance(point, Result) else None for point in ends}
    dtypes = found | {tensor.dtype for tensor in model.parameters()}
    if model._external and not dynamics.sampled:
        assume_external(dynamics)
    elif isinstance(model, Potential) and None not in dtypes and len(dtypes) == 1:
        dynamics.dtype = ends[0].x.dtype
    else:
        with renaming("x0", "start"):
            examine(dynamics, problem.x0, problem.y0)


def run_between(
    build: Callable[[Problem, Problem], Job],
    model: Model,
    ends: tuple[Any, Any],
    y0: Any,
    settings: dict[str, Any],
    unit: str,
    *,
    known: Any,
    log_dir: Any,
    checkpoint: Any,
    progress: bool | None,
    brought: Any = None,
    pathway: Pathway | None = None,
    **options: Any,
) -> Any:
    """A job on the problems at two ends. It gets their measurements, and those `brought`.

    A `pathway` on which the job relies must hold for the current model.
    """
    lent = list(lent_by(known))
    brought = lent_by([*(end for end in ends if isinstance(end, Result)), brought])
    with evaluating(model), search_bar(progress, Team(), None, unit) as bar:
        problem, last = pose_ends(model, *ends, y0, True, **options)
        seed, kind = options["seed"], "barrier checkpoint"
        session = Session(problem, Team(), seed, log_dir, checkpoint, kind)
        try:
            _examine(problem, ends)
            verifier = ModelVerifier(problem.dynamics)
            if problem.dynamics.sampled:
                problem.known = adopt(lent, problem.dynamics, problem.seeds, brought, verifier)
            job = build(problem, last)
            if pathway is not None:
                require_current_pathway(problem, verifier, pathway)
            job.update_inputs(verifier)
        except Stop as refusal:
            found = build(problem, last).outcome(refusal)
        else:
            found = run_job(job, session, bar, last, **settings)
    if not found.converged:
        warnings.warn(f"{found.status.name}: {found.message}", SearchWarning, stacklevel=3)
    return found
