"""The test that a saddle is a transition state of a given minimum."""

from __future__ import annotations

import numpy as np

from torchgad.ase.expansion import STATIONARY_ENERGY, HarmonicExpansion
from torchgad.core.state import Array
from torchgad.core.status import Stop
from torchgad.landscapes.alignment import Alignment
from torchgad.models.chart import host, norm
from torchgad.search.methods import Auto, prepare
from torchgad.search.problem import pose
from torchgad.search.result import Result

# As a fraction of the distance from the saddle to the minimum: the offset at which a descent
# starts, and the distance from the minimum at which it has arrived.
_DESCENT_FRACTION = 0.1
# In Å: the largest offset, within the harmonic range of a bond, and the tolerance of a descent.
_MAX_OFFSET, _DESCENT_TOLERANCE = 0.05, 0.01
# Force calls of a descent: several times the cost of a typical one, which a dissociation exceeds.
_DESCENT_BUDGET = 300


def _compute_sorted_distances(expansion: HarmonicExpansion, x: Array) -> Array:
    """Return the interatomic distances at x (n,), which all symmetric copies of x share."""
    atoms = expansion.evaluator.model._at(x)
    return np.sort(atoms.get_all_distances(mic=True)[np.triu_indices(len(atoms), 1)])


def _may_be_copy(
    end: Result, minimum: HarmonicExpansion, saddle: HarmonicExpansion, energy_error: float
) -> bool:
    """Return whether the descent `end` leads to a symmetric copy of `minimum`, or is undecided."""
    x, tolerance = host(end.x), 2 * STATIONARY_ENERGY + energy_error
    excess = minimum.evaluator.evaluate_points(x[None])[0][0] - minimum.energy
    if not end.converged:
        return bool(excess > -tolerance)
    points = (minimum.evaluator.x + minimum.newton_step, x, saddle.evaluator.x)
    expected, at_end, at_saddle = (_compute_sorted_distances(minimum, point) for point in points)
    # The errors of the positions enter every distance, which the second term allows for.
    limit = norm(at_saddle - expected) / 2 + _DESCENT_TOLERANCE * len(minimum.atoms) ** 0.5
    return bool(abs(excess) <= tolerance and norm(at_end - expected) <= limit)


def require_connected(
    minimum: HarmonicExpansion, saddle: HarmonicExpansion, energy_error: float
) -> None:
    """Raise if both descents from `saddle` end in states other than that of `minimum`.

    Symmetric copies are one state. So are conformers, if the saddle changes bonds.

    Args:
        energy_error: of a difference of the model's energies, in eV.
    """
    if minimum.entry in saddle.entry.connected_minima:
        return
    model, alignment = minimum.evaluator.model, Alignment(minimum.evaluator.dynamics)
    top, bottom = saddle.evaluator.x + saddle.newton_step, minimum.evaluator.x
    target = alignment.nearest(model._near(bottom, top), top)
    radius = _DESCENT_FRACTION * norm(target - top)

    def run_descent(direction: Array) -> Result | None:
        """Return the end of the descent, or None once it is within `radius` of the minimum."""
        start = top + min(radius, _MAX_OFFSET) * direction
        problem = pose(
            model,
            start,
            None,
            v0=direction,
            index=0,
            tol=_DESCENT_TOLERANCE,
            max_force_calls=_DESCENT_BUDGET,
            seed=0,
        )
        search = prepare(problem, Auto())
        try:
            while True:
                report = search.step()
                if report is not None and alignment.distance(host(report.x), target) < radius:
                    return None
        except Stop as stop:
            return search.result(stop)

    unstable_mode, ends = saddle.hessian.eigenvectors[0], []
    unstable_mode = np.copysign(1.0, unstable_mode @ (target - top)) * unstable_mode
    for direction in (unstable_mode, -unstable_mode):
        end = run_descent(direction)
        if end is None or _may_be_copy(end, minimum, saddle, energy_error):
            break
        ends.append(end)
    else:
        graph = model._graph(bottom)
        if sum(np.array_equal(model._graph(host(end.x)), graph) for end in ends) != 1:
            heights = " and ".join(
                f"{(end.energy or np.nan) - minimum.energy:+.3g}" for end in ends
            )
            raise ValueError(
                "saddle must be a transition state of minimum, but both descents from it end at "
                f"other structures, {heights} eV from minimum. reaction_path(model, saddle) gives "
                "its own minima"
            )
    saddle.entry.connected_minima.add(minimum.entry)
