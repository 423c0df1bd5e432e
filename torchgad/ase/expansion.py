"""The harmonic expansion at a point, whose cached Hessian is checked against the model."""

from __future__ import annotations

import contextlib
import dataclasses
import weakref
from typing import Any

import numpy as np
from ase import Atoms

from torchgad.ase.hessian import ForceEvaluator, Hessian, compute_newton_step, measure_hessian
from torchgad.ase.symmetry import generic_move
from torchgad.core.confidence import ROUNDING, SIGNIFICANT
from torchgad.core.state import Array
from torchgad.models.chart import norm

# A point is stationary if Newton's step from it changes the energy by less than this, in eV.
STATIONARY_ENERGY = 5e-3
# The Hessians cached for each energy source, and the decimals of Å that identify their points.
_CACHE_SIZE, _KEY_DECIMALS = 4, 9


@dataclasses.dataclass(frozen=True, eq=False)
class CacheEntry:
    """A Hessian, and the model's response at a probe displacement when it was measured.

    Attributes:
        probe_force: (n,) in eV/Å.
        force_noise, energy_noise: the change of the force and the energy between two evaluations
            at the probe, one before the measurement and one after.
        connected_minima: of a saddle, the entries of minima that descents from it have reached.
    """

    hessian: Hessian
    probe_force: Array
    force_noise: float
    energy_noise: float
    connected_minima: weakref.WeakSet[CacheEntry] = dataclasses.field(
        default_factory=weakref.WeakSet
    )


_CACHES: weakref.WeakKeyDictionary[Any, dict[bytes, CacheEntry]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class HarmonicExpansion:
    """The current model to second order about `atoms`.

    Attributes:
        energy, force: at `atoms`, in eV and (n,) in eV/Å.
        newton_step: (n,) in Å, from `atoms` to the stationary point.
        energy_changes: (k,) in eV, of each mode along that step.
    """

    atoms: Atoms
    evaluator: ForceEvaluator
    entry: CacheEntry
    energy: float
    force: Array
    newton_step: Array
    energy_changes: Array

    @property
    def hessian(self) -> Hessian:
        return self.entry.hessian

    def require_stationary(self, name: str, tolerance: float = STATIONARY_ENERGY) -> None:
        """Raise for the argument `name` unless it is within `tolerance` eV of stationarity."""
        force = norm(self.hessian.zero_modes @ self.force)
        if force > self.evaluator.model._max_zero_mode_force:
            raise ValueError(
                f"{name} must be a stationary point, but a force of {force:.2g} eV/Å acts along "
                "its zero modes. If a field or a trap causes it, set model.zero_modes = None"
            )
        if (residual := np.abs(self.energy_changes).sum()) > tolerance:
            raise ValueError(
                f"{name} must be a stationary point of the current model, but its energy is about "
                f"{residual:.2g} eV from that of one, and the limit is {tolerance:.2g} eV. Search "
                "from it on this model first"
            )


def compute_expansion(model: Any, atoms: Atoms, delta: float, source: Any) -> HarmonicExpansion:
    """Expand an `ase.Potential` about `atoms`. With a cached Hessian it takes two force calls.

    No description of a model covers its closures or its calculator's state. So a cached Hessian
    is used only if the force at a displacement along every mode is unchanged.

    Args:
        delta: the initial displacement in Å.
        source: the calculator or module whose cache is used.
    """
    x, cache = atoms.positions.flatten(), dict[bytes, CacheEntry]()
    with contextlib.suppress(TypeError):  # source may not support weak references
        cache = _CACHES.setdefault(source, cache)
    evaluator = ForceEvaluator(model, x)
    basis = evaluator.compute_bases()[0]
    probe = x + delta * basis @ generic_move(len(x)) @ basis
    # The probe also identifies delta, the constraints and the zero modes. Adding 0 removes -0.
    key = (np.r_[x, probe].round(_KEY_DECIMALS) + 0.0).tobytes()

    # The probe and x alternate, so that no calculator answers from its own last results.
    def evaluate_point(point: Array) -> tuple[float, Array]:
        energies, forces = evaluator.evaluate_points(point[None])
        return float(energies[0]), forces[0]

    probe_energy, probe_force = evaluate_point(probe)
    energy, force = evaluate_point(x)
    entry = cache.pop(key, None)
    rounding = ROUNDING * evaluator.dynamics.eps * norm(probe_force)
    if entry and norm(probe_force - entry.probe_force) > SIGNIFICANT * entry.force_noise + rounding:
        entry = None
    if entry is None:
        hessian = measure_hessian(evaluator, force, delta)
        repeated_energy, repeated_force = evaluate_point(probe)
        noise = (norm(repeated_force - probe_force), abs(repeated_energy - probe_energy))
        entry = CacheEntry(hessian, repeated_force, *noise)
        energy, force = evaluate_point(x)
    cache[key] = entry
    for expired_key in list(cache)[:-_CACHE_SIZE]:
        del cache[expired_key]
    newton = compute_newton_step(entry.hessian.curvatures, entry.hessian.eigenvectors, force)
    return HarmonicExpansion(atoms, evaluator, entry, energy, force, *newton)
