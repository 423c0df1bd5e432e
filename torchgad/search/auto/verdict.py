"""From evidence to a verdict."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array, record
from torchgad.core.status import Status, Unmixed
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto.interface import Evidence, Linearisation, Need
from torchgad.search.problem import Problem
from torchgad.search.result import Finding
from torchgad.spectra.modes import Spectrum

# Of several failed attempts, the one that says most is reported.
_TELLING = ("NON_FINITE", "DIVERGED", "DEGENERATE", "WRONG_INDEX", "BUDGET_EXHAUSTED", "CONVERGED")


@record
@dataclasses.dataclass(frozen=True)
class Ending:
    """How one attempt ended."""

    finding: Finding
    status: str  # its name
    message: str

    def outranks(self, other: Ending | None) -> bool:
        return other is None or _TELLING.index(self.status) > _TELLING.index(other.status)


def lacking(evidence: Evidence) -> Need | None:
    """The first thing that the evidence lacks. Each is worth having only with those before it."""
    if not evidence.mixed:
        return Need.MIXING
    if evidence.spectrum.index is None:
        return Need.INDEX
    if not evidence.share <= 1:
        return Need.POSITION
    return None if evidence.confirmed else Need.CONFIRMATION


def drifts(
    here: Linearisation, evidence: Evidence, modes: Array, tol: float, max_force: float = np.inf
) -> bool:
    """Whether there is a force along the zero modes (k, n), beyond what the error of x explains."""
    rates, bound = np.abs(here.modes.values), evidence.bound
    softest = np.abs(here.modes.values.real).min()
    allowed = softest * tol + rates.max() * min(100 * bound, tol + bound)
    allowed = min(allowed, max_force)
    return norm(modes @ here.force.value) > allowed + SIGNIFICANT * norm(here.force.noise @ modes.T)


def outstanding(evidence: Evidence | None, index: int) -> str:
    """What a search that was cut short at its root still lacks, unless that is plain."""
    if evidence is None:
        return (
            "x was being tested as a stationary point, but its error and its index have not been "
            "measured yet."
        )
    if not evidence.share <= 1:
        return ""
    lacks = {
        Need.MIXING: "the replicas have yet to pass the tests of their mixing",
        Need.INDEX: "the sign of an eigenvalue, and so the index, is not established yet",
        Need.CONFIRMATION: "further forces have yet to confirm that F is linear there",
        None: f"it has not been seen to be a point of index {index}",
    }
    return f"x seems to be within tol, but {lacks[lacking(evidence)]}."


def judge(evidence: Evidence, problem: Problem) -> tuple[Status, str]:
    """The verdict on evidence that is complete, or that cannot be improved."""
    need, spectrum = lacking(evidence), evidence.spectrum
    if evidence.fault:
        return Status.DEGENERATE, evidence.fault
    if need is Need.MIXING:
        return Status.BUDGET_EXHAUSTED, Unmixed(".").message
    if need is Need.INDEX:
        worst = int(np.nan_to_num(spectrum.shortfalls, nan=math.inf).argmax())
        value, error = float(spectrum.values[worst].real), float(spectrum.errors[worst])
        return Status.DEGENERATE, messages.zero_eigenvalue(value, error, problem.dynamics)
    if need is Need.CONFIRMATION or not evidence.near:
        return Status.DEGENERATE, messages.NOT_LINEAR
    if spectrum.index != problem.index:
        return Status.WRONG_INDEX, messages.wrong_index(spectrum.index, problem.index)
    if need is Need.POSITION:
        cause = messages.limit(evidence.bound, evidence.noise, problem.dynamics)
        return Status.BUDGET_EXHAUSTED, cause
    return Status.CONVERGED, messages.converged(evidence.bound, problem.tol_text)


def slope_error(spectrum: Spectrum) -> float:
    """The relative error of the eigenvalue that DF⁻¹ magnifies most."""
    softest = int(np.abs(spectrum.values).argmin())
    return min(1.0, float(spectrum.errors[softest] / max(abs(spectrum.values[softest]), 1e-300)))
