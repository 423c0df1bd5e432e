"""The entry points that let the springs go: the test of a saddle, and the rate."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import torch

from torchgad.api.jobs import run_between
from torchgad.core.arguments import count, function, positive
from torchgad.core.confidence import MODEL_ROUNDING
from torchgad.kinetics.committor import Committor, CommittorJob
from torchgad.kinetics.constants import Kinetics
from torchgad.kinetics.rate import KineticsJob
from torchgad.kinetics.states import States
from torchgad.models.base import Model
from torchgad.models.binding import require_model
from torchgad.models.interfaces import Restrained
from torchgad.pathways.pathway import Pathway
from torchgad.search.problem import Problem
from torchgad.search.result import Result
from torchgad.storage.jobs import Job

# The smallest relative tol of a rate: the rounding error of one model evaluation in float64.
_MIN_TOL = MODEL_ROUNDING * torch.finfo(torch.float64).eps


def _ends(model: Model, pathway: Pathway, what: str, advice: str = "") -> tuple[Result, Result]:
    """`advice` names another call, which only a gradient system is referred to."""
    if not isinstance(require_model(model), Restrained):
        advice = advice if model.is_gradient else ""
        raise TypeError(
            f"model must be an ExtendedLagrangian or an openmm.FreeEnergy to have {what}, as their "
            f"springs can be let go, but is a {type(model).__name__}{advice}"
        )
    if not isinstance(pathway, Pathway):
        raise TypeError(
            "pathway must be what connect returns, or for one saddle reaction_path, but was "
            f"{pathway!r:.60}"
        )
    if pathway.gaps or not pathway.saddles:
        raise ValueError(f"pathway must be a whole chain with a saddle, but: {pathway.message}")
    if pathway.energy is None:
        raise ValueError("pathway must be one of this model, but has no energies")
    if pathway.saddles[0].y is None:
        raise ValueError("pathway must be one of this model, but its points have no replicas")
    return pathway.minima[0], pathway.minima[-1]


def _saddle_point(pathway: Pathway, saddle: Any) -> int:
    """Its number among all points of the chain."""
    saddles = pathway.saddles
    if saddle is None:
        assert pathway.energy is not None
        saddle = int(pathway.energy[pathway._rows[1::2]].argmax())
    elif isinstance(saddle, Result):
        if not (same := [i for i, own in enumerate(saddles) if torch.equal(own.x, saddle.x)]):
            raise ValueError("saddle must be one of pathway.saddles, but is another result")
        saddle = same[0]
    elif count("saddle", saddle, least=-len(saddles)) >= len(saddles):
        raise ValueError(f"saddle must be below {len(saddles)}, their number, but was {saddle}")
    return 2 * (int(saddle) % len(saddles)) + 1


def committor(
    model: Model,
    pathway: Pathway,
    *,
    saddle: int | Result | None = None,
    features: Mapping[Any, Any] | None = None,
    structures: int = 64,
    shots: int = 20,
    seed: int | None = None,
    max_force_calls: int | None = None,
    known: Any = None,
    replicas: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Committor:
    """Test whether the structures at a saddle are transition states, by shots with no springs.

    Args:
        saddle: one of `pathway.saddles`, or its number. None means the highest.
        features: candidate variables by name. Each is a function of y (batch, m) that gives
            (batch,), or for OpenMM also a force, as in `cvs`.
        structures, shots: how many are drawn under the springs, and the shots from each.

    The other arguments are those of `find_saddle`.
    """
    ends, point = _ends(model, pathway, "a committor"), _saddle_point(pathway, saddle)
    sizes = count("structures", structures, least=2), count("shots", shots, least=2)
    if not isinstance(features := {} if features is None else features, Mapping):
        raise TypeError(f"features must be a dict of variables by name, but was {features!r:.60}")

    def build(first: Problem, last: Problem) -> Job:
        return CommittorJob(first, pathway, point, features, *sizes)

    settings = {"call": "committor", "path": pathway.path, "saddle": point, "shots": sizes}
    options: dict[str, Any] = {"seed": seed, "max_force_calls": max_force_calls, "known": known}
    options |= {"replicas": replicas, "log_dir": log_dir, "checkpoint": checkpoint}
    options |= {"pathway": pathway}
    return run_between(
        build, model, ends, None, settings, " structures", progress=progress, **options
    )


def rate(
    model: Model,
    pathway: Pathway,
    *,
    tol: float = 0.3,
    states: States | None = None,
    seed: int | None = None,
    max_force_calls: int | None = None,
    compile: bool | str = "auto",
    known: Any = None,
    replicas: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Kinetics:
    """The rate constants from the first minimum of a pathway to the last and back.

    They are those of the model's own dynamics with the springs off, so neither kappa nor the choice
    of the variables biases them. A channel that no replica visits is not counted.

    Args:
        tol: the share within which both rates must lie, at 95% confidence or more.
        states: the variables (batch, n) -> -1 in the start's core, +1 in the end's and 0 elsewhere.
            By default the cores are found, and a transition counts only if it lasts. With
            `states` every passage counts, and cores that define no rate raise a ValueError.

    The other arguments are those of `find_saddle`. The pathway's measurements are always used.
    """
    ends = _ends(model, pathway, "a rate", ". For this gradient system, see harmonic_rate")
    tol = positive("tol", tol)
    graph = torch.is_grad_enabled()
    if tol >= 1:
        raise ValueError(f"tol is a share of the rate, so it must be below 1, but was {tol:g}")
    if tol < _MIN_TOL:
        raise ValueError(
            f"tol must be at least {_MIN_TOL:.1e}, as rounding allows, but was {tol:g}"
        )
    if states is not None:
        function("states", states)

    def build(first: Problem, last: Problem) -> Job:
        return KineticsJob(first, pathway, tol, states, graph)

    settings = {"call": "rate", "path": pathway.path, "relative tol": tol}
    options: dict[str, Any] = {"seed": seed, "max_force_calls": max_force_calls, "compile": compile}
    options |= {"known": known, "replicas": replicas, "log_dir": log_dir, "checkpoint": checkpoint}
    options |= {"brought": pathway, "pathway": pathway, "progress": progress}
    return run_between(build, model, ends, None, settings, "k calls", **options)
