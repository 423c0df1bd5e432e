"""Checks that a result belongs to the current model, and refines it on that model if not."""

from __future__ import annotations

import dataclasses
import math

import torch

from torchgad.core.seeds import Seeds, derive
from torchgad.core.status import Status, Stop
from torchgad.models.check import examine
from torchgad.models.dynamics import Dynamics
from torchgad.models.fingerprint import PROBE_SPREAD, Probe
from torchgad.models.probes import ENERGY, FORCE
from torchgad.models.verification import ModelVerifier
from torchgad.search.auto.choose import is_small_and_exact
from torchgad.search.auto.stepper import AutoStepper
from torchgad.search.driver import Search, drive
from torchgad.search.history import History
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# Of a costly force, one stored row in this many is evaluated again, so that a check costs a small
# fraction of the work that it saves.
_COSTLY_STRIDE = 10


def select_probe_rows(dynamics: Dynamics, probe: Probe) -> Probe:
    """Return the rows of an exact probe that are affordable to check, always with the last."""
    x, _, values = probe
    stride = 1 if is_small_and_exact(dynamics) else _COSTLY_STRIDE
    rows = slice((len(x) - 1) % stride, None, stride)
    return x[rows], None, {name: value[rows] for name, value in values.items()}


def build_history_probe(
    dynamics: Dynamics, history: History, result: Result | None = None
) -> Probe:
    """Return the forces and energies that an exact search stored, as a probe.

    Args:
        history: of the search, with at least one report.
        result: its result if there is one, whose energy is added as a further row.
    """
    x, force = history.x.cpu(), history.force.cpu()
    energy = x.new_tensor([report.settings.get("energy", math.nan) for report in history.reports])
    x, _, values = select_probe_rows(dynamics, (x, None, {FORCE: force, ENERGY: energy}))
    if result is not None and result.energy is not None and not energy[-1].isfinite():
        x = torch.cat([x, result.x.detach().to(x)[None]])
        values[FORCE] = torch.cat([values[FORCE], math.nan * force[:1]])
        values[ENERGY] = torch.cat([values[ENERGY], x.new_tensor([result.energy])])
    if not values[ENERGY].isfinite().any():
        del values[ENERGY]
    return x, None, values


def find_result_difference(problem: Problem, verifier: ModelVerifier, result: Result) -> str | None:
    """Return why `result` is not known to belong to the model of `problem`, or None if it is."""
    dynamics, measurements = problem.dynamics, result._measurements
    if dynamics.sampled:
        if measurements is None or measurements.model is None:
            return "it holds no values of a sampled model to compare"
        return verifier.compare_fingerprint(measurements.model, same_sampling=False)
    if result.y is not None or not len(result.history):
        return "it holds no exact forces to compare"
    force_scale = float(result.history[0].force.abs().max())
    if dynamics.model._external and len(result.eigenvalues):  # the search may have begun at rest
        force_scale = max(force_scale, PROBE_SPREAD * float(result.eigenvalues.abs().max()))
    probe = build_history_probe(dynamics, result.history, result)
    return verifier.compare_probe(probe, force_scale)


def _get_tolerance(problem: Problem, result: Result) -> float:
    return max(problem.tol, result.error_bound if result.error_bound < math.inf else 0.0)


def refine_result(problem: Problem, name: str, result: Result, difference: str) -> Result:
    """Return the stationary point of the current model that continues `result`, with its index.

    It spends the budget of `problem`, and draws no seed from its stream.

    Args:
        name, difference: the argument's name and why it is refined, for the error message.

    Raises:
        ValueError: the model has no such point.
        Stop: the budget ran out, or the search was interrupted.
    """
    assert result.index is not None
    dynamics, x = dataclasses.replace(problem.dynamics), result.x.detach().to(problem.x0)
    y = result.y.to(x) if result.y is not None and result.y.shape[1] == dynamics.m else problem.y0
    if not dynamics.sampled and not dynamics.work:  # a call on results may have skipped this
        examine(dynamics, x, y)
    local_problem = dataclasses.replace(
        problem,
        dynamics=dynamics,
        x0=x,
        y0=y,
        index=result.index,
        tol=problem.tol if problem.axes is not None else _get_tolerance(problem, result),
        seeds=Seeds(derive(problem.seeds.root, *map(ord, name))),
    )
    calls_before = dynamics.meter.force_calls
    refined = drive(Search(local_problem, AutoStepper(local_problem, stay=True)))
    # Noise may keep an exact force from tol. Its point then still has an index and an error bound.
    noise_limited = refined.status is Status.BUDGET_EXHAUSTED and not dynamics.sampled
    if refined.converged or (noise_limited and refined.index == result.index):
        sign = 1 if float((refined.w * result.v.to(refined.w)).sum()) >= 0 else -1
        return dataclasses.replace(
            refined,
            v=sign * refined.v,
            w=sign * refined.w,
            force_calls=refined.force_calls - calls_before,
        )
    if refined.status in (Status.BUDGET_EXHAUSTED, Status.INTERRUPTED):
        message = f"{name} is not a result of this model ({difference}), and was being refined."
        raise Stop(refined.status, f"{message} {refined.message}")
    raise ValueError(
        f"{name} must come from a search on the same model, but {difference}, and this model has "
        f"no stationary point of index {result.index} near it. {refined.message}"
    )


def update_result(problem: Problem, verifier: ModelVerifier, name: str, result: Result) -> Result:
    """Return `result` itself if it belongs to the current model, and else `refine_result` of it."""
    difference = find_result_difference(problem, verifier, result)
    return result if difference is None else refine_result(problem, name, result, difference)


def require_stationary(
    problem: Problem, verifier: ModelVerifier, name: str, result: Result
) -> Result:
    """As `update_result`, but raise `ValueError` if the point has moved by more than its error."""
    updated = update_result(problem, verifier, name, result)
    positions = (point.x.detach().to(problem.x0) for point in (result, updated))
    distance = float(problem.dynamics.space.distance(*positions))
    allowed_distance = _get_tolerance(problem, result) + updated.error_bound
    if distance > allowed_distance:
        raise ValueError(
            f"{name} must be a stationary point of this model, but lies {distance:.3g} from one, "
            f"where the errors allow {allowed_distance:.3g}. It must come from a search on the "
            "same model: repeat that search after the model has changed"
        )
    return updated
