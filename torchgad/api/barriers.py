"""The entry points for the difference in (free) energy between two points, and its rate."""

from __future__ import annotations

import os
from typing import Any

import torch

from torchgad.api.jobs import run_between
from torchgad.barriers.barrier import Barrier, require_gradient
from torchgad.barriers.ends import RefiningBarrierJob
from torchgad.barriers.gradient import thermal_energy
from torchgad.barriers.rate import Rate, RateJob
from torchgad.core.arguments import check_tolerance, finite_tensor, positive
from torchgad.models.base import Model
from torchgad.models.device import choose_device
from torchgad.search.problem import Problem
from torchgad.search.result import Result
from torchgad.storage.jobs import Job

# A determinant needs the whole of DF, once for each replica.
_MOST_VARIABLES = 1024


def barrier(
    model: Model,
    start: Any,
    end: Any,
    y0: Any = None,
    *,
    tol: Any = None,
    seed: int | None = None,
    max_force_calls: int | None = None,
    compile: bool | str = "auto",
    known: Any = None,
    replicas: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Barrier:
    """W(end) - W(start), where the averaged force is F = -grad W.

    The mean force is integrated along the straight line, the short way round in each periodic
    variable. A `Potential` needs only its two energies, unless their rounding exceeds `tol`. Work
    that fails returns what it has, with an error to match, and warns.

    Args:
        start, end: points (n,), or `Result`s, which bring their measurements. A result of another
            model is first refined to the stationary point of this one.
        y0: the fast variable at `start`, (m,) or (replicas, m). By default, a result's replicas.
        tol: the energy within which the value must lie. None means 1% of the range of W on the way.

    The other arguments are those of `find_saddle`.
    """
    require_gradient(model, "a barrier")
    tol = None if tol is None else check_tolerance(model._plain("energy", tol))
    graph = torch.is_grad_enabled()

    def build(first: Problem, last: Problem) -> Job:
        return RefiningBarrierJob((first, last), (start, end), tol, graph)

    options: dict[str, Any] = {"seed": seed, "max_force_calls": max_force_calls, "compile": compile}
    options |= {"known": known, "replicas": replicas, "log_dir": log_dir, "checkpoint": checkpoint}
    return run_between(
        build,
        model,
        (start, end),
        y0,
        {"energy tol": tol},
        " windows",
        progress=progress,
        **options,
    )


def harmonic_rate(
    model: Model,
    minimum: Result,
    saddle: Result,
    *,
    kT: Any = None,
    mobility: Any = 1.0,
    barrier: Barrier | None = None,
    seed: int | None = None,
    max_force_calls: int | None = None,
    compile: bool | str = "auto",
    known: Any = None,
    replicas: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Rate:
    """The rate λ / 2π · sqrt(det H_minimum / |det H_saddle|) · exp(-barrier / kT).

    It assumes overdamped, memoryless motion on the free energy,
    dx = mobility F dt + sqrt(2 kT mobility) dW, and a barrier of many kT. H is the Hessian of W,
    and λ the unstable eigenvalue of mobility · DF. It counts the way through this saddle alone.

    Args:
        minimum, saddle: converged results of index 0 and 1, which must be stationary on this model.
        kT: in the units of W. By default, the temperature of the fast process, where there is one.
        mobility: diffusion constant over kT: a number, one per variable, or a matrix.
        barrier: a sampled one of this model from the minimum to the saddle. Otherwise it is
            measured.

    The other arguments are those of `find_saddle`.
    """
    require_gradient(model, "a harmonic rate")
    for index, (name, point) in enumerate((("minimum", minimum), ("saddle", saddle))):
        if not isinstance(point, Result):
            raise TypeError(f"{name} must be the Result of a search, but was {point!r:.60}")
        if not point.converged or point.index != index:
            raise ValueError(
                f"{name} must be a converged point of index {index}, but has status "
                f"{point.status.name} and index {point.index}"
            )
    if (n := len(saddle.x)) > _MOST_VARIABLES:
        raise ValueError(f"a rate needs all of DF, so n must be at most {_MOST_VARIABLES}, not {n}")
    if kT is None and (kT := getattr(model, "kT", None) or thermal_energy(model)) is None:
        raise ValueError("kT is missing: this model does not say what its temperature is")
    kT = positive("kT", model._plain("energy", kT))
    device = choose_device(model, None, minimum.x, saddle.x)
    speeds = finite_tensor("mobility", model._plain("mobility", mobility), device)
    matrix = speeds.expand(n).diag() if speeds.shape in ((), (n,)) else speeds
    symmetric = matrix.shape == (n, n) and torch.allclose(matrix, matrix.T)
    if not symmetric or torch.linalg.cholesky_ex(matrix).info:
        raise ValueError(
            f"mobility must be a positive number, {n} of them, or a symmetric positive definite "
            f"matrix of that size, but was {speeds}"
        )
    if not isinstance(barrier, (Barrier, type(None))):
        raise TypeError(f"barrier must be what barrier() returns, but was {barrier!r:.60}")

    def build(first: Problem, last: Problem) -> Job:
        return RateJob(first, (minimum, saddle), kT, torch.linalg.cholesky(matrix), barrier)

    options: dict[str, Any] = {"seed": seed, "max_force_calls": max_force_calls, "compile": compile}
    options |= {"known": known, "replicas": replicas, "log_dir": log_dir, "checkpoint": checkpoint}
    settings = {"kT": kT, "mobility": speeds}
    return run_between(
        build, model, (minimum, saddle), None, settings, " windows", progress=progress, **options
    )
