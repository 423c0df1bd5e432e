"""The current model's energies for structures that are returned to the user."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from torchgad.ase.hessian import ForceEvaluator
from torchgad.core.status import Stop
from torchgad.models.base import evaluating
from torchgad.pathways.pathway import Pathway

# Stored energies are current if they repeat to this fraction of their range along the path.
_ENERGY_TOLERANCE = 1e-3


def compute_energies(model: Any, frames: Sequence[Atoms]) -> Sequence[float | None]:
    """Return the energy in eV of each frame on an `ase.Potential`, or all None if that fails.

    Structures can thus be exported on a machine where the calculator does not run.
    """
    points = np.stack([frame.positions.ravel() for frame in frames])
    try:
        with evaluating(model):
            return ForceEvaluator(model, points[0]).evaluate_points(points)[0].tolist()
    except (Stop, ValueError):
        return [None] * len(frames)


def attach_pathway_energies(model: Any, frames: Sequence[Atoms], pathway: Pathway) -> None:
    """Give each of the `frames` of `pathway` a calculator that holds its energy, if that is known.

    The stored energies are checked at the minima and saddles, for one force call each. If they are
    not those of `model`, every frame is evaluated again.
    """
    stored = np.array(pathway._energies)
    indices = np.isfinite(stored).nonzero()[0].tolist()
    if not indices:
        return
    checked = [index for index in pathway._rows if index in indices] or indices[:1]
    current = np.array(compute_energies(model, [frames[i] for i in checked]), dtype=float)
    energies: Sequence[float | None] = stored.tolist()
    if not np.abs(current - stored[checked]).max() <= _ENERGY_TOLERANCE * np.ptp(stored[indices]):
        energies = compute_energies(model, frames)
    for frame, energy in zip(frames, energies, strict=False):
        if energy is not None and math.isfinite(energy):
            frame.calc = SinglePointCalculator(frame, energy=energy)
