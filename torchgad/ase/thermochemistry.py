"""Harmonic free energies, and the rate of transition-state theory."""

from __future__ import annotations

import math

import numpy as np
from ase import Atoms, units

from torchgad.ase.connectivity import require_connected
from torchgad.ase.expansion import STATIONARY_ENERGY, HarmonicExpansion
from torchgad.ase.hessian import Hessian
from torchgad.ase.vibrations import HBAR, compute_mode_energies
from torchgad.barriers.barrier import integrate_force
from torchgad.barriers.resolution import estimate_energy_resolution
from torchgad.core.confidence import ROUNDING
from torchgad.landscapes.alignment import Alignment
from torchgad.models.chart import norm, svd

# In kT: the error allowed in the barrier, which is the relative error that it adds to the rate.
_BARRIER_TOLERANCE = 0.05
# In kT: the largest energy change that Newton's step may add, as STATIONARY_ENERGY is at 300 K.
_MAX_NEWTON_CORRECTION = 0.2
# A singular value below this fraction of the largest is the rounding of float32 zero modes.
_RANK_TOLERANCE = 1e-4
# The measure of all orientations for 0 to 3 rotations: a point, a circle, a sphere and SO(3).
_ORIENTATION_VOLUMES = (1.0, 2 * math.pi, 4 * math.pi, 8 * math.pi**2)


def compute_rotational_partition_function(hessian: Hessian, atoms: Atoms, kT: float) -> float:
    """Return the classical partition function of the rotations among `hessian.zero_modes`.

    The constraints and the cell determine their number and their pivot: the centre of mass of a
    free molecule, a fixed atom, or the axis of a wire. `kT` is in eV.
    """
    root_masses = atoms.get_masses().repeat(3) ** 0.5
    arms = atoms.positions - atoms.get_center_of_mass()
    generators = np.cross(np.eye(3)[:, None], arms).reshape(3, -1) * root_masses
    _, root_moments, rotations = svd(generators, full_matrices=False)
    axis_count = int((root_moments > _RANK_TOLERANCE * root_moments[0]).sum())
    axis_count = min(axis_count, 2) if hessian.is_nearly_linear else axis_count
    if not (axis_count and len(hessian.zero_modes)):
        return 1.0
    # The angular velocities of mass-orthonormal zero modes have singular values 1 / sqrt(inertia).
    modes = svd(hessian.zero_modes * root_masses, full_matrices=False)[2]
    angular_velocities = modes @ rotations[:axis_count].T / root_moments[:axis_count]
    singular_values = svd(angular_velocities, full_matrices=False)[1]
    moments = singular_values[singular_values * root_moments[0] > _RANK_TOLERANCE] ** -2
    momentum_factor = float(np.prod(moments * kT / (2 * math.pi * HBAR**2))) ** 0.5
    return _ORIENTATION_VOLUMES[len(moments)] * momentum_factor


def _compute_thermal_free_energy(
    name: str, expansion: HarmonicExpansion, index: int, kT: float, quantum: bool
) -> float:
    """Return the free energy in eV of the stable modes and the rotations of the argument `name`.

    It must be a stationary point with `index` unstable modes. Translations cancel in a rate.
    """
    hessian = expansion.hessian
    energies = compute_mode_energies(hessian, expansion.atoms)
    lowest = f"The lowest frequencies are {(energies[:3] / units.invcm).round(1).tolist()} per cm"
    is_unresolved = np.abs(hessian.curvatures) <= hessian.curvature_errors
    if (unstable_count := int((energies <= 0).sum())) != index and not is_unresolved.any():
        raise ValueError(
            f"{name} must have {index} imaginary frequencies, but has {unstable_count}. {lowest}"
        )
    if is_unresolved.any():
        curvature, error = (
            values[is_unresolved][0] for values in (hessian.curvatures, hessian.curvature_errors)
        )
        raise ValueError(
            f"{name} has a mode whose curvature, {curvature:.2g} ± {error:.2g} eV/Å², is not "
            f"resolved: it is a free rotation, or the forces are too noisy. {lowest}"
        )
    expansion.require_stationary(name, min(STATIONARY_ENERGY, _MAX_NEWTON_CORRECTION * kT))
    reduced = energies[index:] / kT
    terms = reduced / 2 + np.log(-np.expm1(-reduced)) if quantum else np.log(reduced)
    rotations = compute_rotational_partition_function(hessian, expansion.atoms, kT)
    return kT * (float(terms.sum()) - math.log(rotations))


def _compute_barrier(
    minimum: HarmonicExpansion, saddle: HarmonicExpansion, tolerance: float
) -> tuple[float, float]:
    """Return the barrier to within `tolerance`, and the error of the model's energies, in eV."""
    evaluator, energies = minimum.evaluator, (minimum.energy, saddle.energy)
    dynamics, difference = evaluator.dynamics, saddle.energy - minimum.energy
    energy_error = estimate_energy_resolution(dynamics, energies)
    energy_error += ROUNDING / 2 * dynamics.eps * max(map(abs, energies))
    energy_error += max(minimum.entry.energy_noise, saddle.entry.energy_noise)
    if energy_error > tolerance:
        end = evaluator.model._near(saddle.evaluator.x, evaluator.x)
        shift = Alignment(dynamics).nearest(end, evaluator.x) - evaluator.x
        start, displacement = map(evaluator.chart.tensor, (evaluator.x, shift))
        integral = integrate_force(dynamics, start, displacement, tolerance)[1]
        if not integral.error_bound <= tolerance:
            raise ValueError(
                f"the barrier must be known within {tolerance:.2g} eV at this temperature, but the "
                f"energies are rounded or noisy by {energy_error:.2g} eV, and the integral of the "
                f"force over {norm(shift):.2g} Å has an error of {integral.error_bound:.2g} eV. "
                "Use float64, or converge the calculator further"
            )
        difference = float(integral.energy[-1])
    correction = float(saddle.energy_changes.sum() - minimum.energy_changes.sum())
    return difference + correction, energy_error


def compute_tst_rate(
    minimum: HarmonicExpansion, saddle: HarmonicExpansion, kT: float, quantum: bool
) -> float:
    """Return the harmonic rate per second from `minimum` through `saddle`, at `kT` in eV."""
    if not np.allclose(minimum.atoms.get_masses(), saddle.atoms.get_masses()):
        raise ValueError("minimum and saddle must have the same masses, but differ in them")
    minimum_term = _compute_thermal_free_energy("minimum", minimum, 0, kT, quantum)
    saddle_term = _compute_thermal_free_energy("saddle", saddle, 1, kT, quantum)
    barrier, energy_error = _compute_barrier(minimum, saddle, _BARRIER_TOLERANCE * kT)
    if barrier <= 0:
        raise ValueError(
            f"saddle must lie above minimum, but its energy is {-barrier:.3g} eV lower, so it is "
            "not a transition state of this minimum"
        )
    require_connected(minimum, saddle, energy_error)
    free_energy_barrier = barrier + saddle_term - minimum_term
    return kT * units._e / units._hplanck * math.exp(-free_energy_barrier / kT)
