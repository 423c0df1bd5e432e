"""Adds the error of a fitted model to a pathway, and tests that the data establish its descents."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import QUANTILE
from torchgad.core.status import Status
from torchgad.models.chart import Chart
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Fitted
from torchgad.pathways.pathway import Pathway

# Points tested in each step of a descent, which may be long enough to cross a gap in the data.
_POINTS_PER_STEP = 8


def _find_unsupported_point(dynamics: Dynamics, pathway: Pathway) -> Tensor | None:
    """Return a point (n,) of the path at which the data allow a further stationary point."""
    model, space, path = dynamics.model, dynamics.space, pathway.path.double()
    fractions = path.new_tensor(range(_POINTS_PER_STEP))[:, None, None] / _POINTS_PER_STEP
    points = (path[:-1] + fractions * space.wrap(path.diff(dim=0))).flatten(0, 1)
    points = torch.cat([points, path[-1:]])
    unsupported = space.norm(model.force(points)) <= QUANTILE * space.norm(model.stderr(points))
    for result in (*pathway.minima, *pathway.saddles):
        x = result.x.double()
        if result.index is None:
            return x
        # The force is within its error up to half this distance from a known stationary point.
        radius = 2 * QUANTILE * space.norm(model.stderr(x)) / result.eigenvalues.real.abs().min()
        unsupported &= space.distance(points, x) > radius
    return points[unsupported][0] if unsupported.any() else None


def include_pathway_fit_error(dynamics: Dynamics, pathway: Pathway) -> Pathway:
    """Return `pathway` with the errors of a `Fitted` model, and the status that they support."""
    model = dynamics.model
    if not isinstance(model, Fitted) or not len(pathway.path):
        return pathway
    if pathway.energy is not None:
        errors = model._compute_energy_stderr(Chart(dynamics).array(pathway.path))
        pathway = dataclasses.replace(pathway, energy_stderr=pathway.energy.new_tensor(errors))
        if pathway.barrier is not None and pathway.saddles:
            rows = pathway._rows[1::2]
            assert pathway.energy is not None
            top_row = rows[int(pathway.energy[rows].argmax())]
            pathway = dataclasses.replace(pathway, barrier_stderr=float(errors[top_row]))
    if (point := _find_unsupported_point(dynamics, pathway)) is None:
        return pathway
    message = (
        "The data do not establish this chain: the fitted force is within its error of zero at "
        f"x = {np.round(point.tolist(), 4).tolist()}, so points may be missing there. Add mean "
        "forces measured along the path."
    )
    if not pathway.converged:
        return dataclasses.replace(pathway, message=f"{pathway.message} {message}")
    status = Status.DEGENERATE
    landscape = dataclasses.replace(pathway.landscape, status=status, message=message)
    return dataclasses.replace(
        pathway,
        status=status,
        message=message,
        barrier=None,
        barrier_stderr=None,
        landscape=landscape,
    )
