"""The normal modes of a Hessian for given masses."""

from __future__ import annotations

import numpy as np
from ase import Atoms, units
from ase.vibrations import VibrationsData

from torchgad.ase.hessian import Hessian
from torchgad.core.confidence import MODEL_ROUNDING
from torchgad.core.state import Array
from torchgad.models.chart import svd

# ħ in eV times ASE's unit of time, which converts the root of eV / (Å² dalton) to eV.
HBAR = units._hbar * units.m / (units._e * units._amu) ** 0.5


class ProjectedVibrationsData(VibrationsData):
    """`VibrationsData` that omits the null space of its Hessian from the energies and modes.

    ASE's thermochemistry counts any positive energy as a vibration, however small.
    """

    def get_energies_and_modes(self, all_atoms: bool = False) -> tuple[Array, Array]:
        """Return the energies (k,) in eV and the modes (k, atoms, 3) of the k vibrations."""
        energies, modes = super().get_energies_and_modes(all_atoms)
        eigenvalues = np.abs(energies) ** 2
        is_vibration = eigenvalues > MODEL_ROUNDING * np.spacing(eigenvalues.max(initial=0.0))
        return energies[is_vibration], modes[is_vibration]


def _project_mass_weighted(hessian: Hessian, atoms: Atoms) -> tuple[Array, Array]:
    """Return mass-weighted orthonormal rows (k, n) of the vibrations, and the Hessian on them."""
    root_masses = atoms.get_masses().repeat(3) ** 0.5
    excluded = np.vstack([hessian.zero_modes * root_masses, hessian.normals / root_masses])
    basis = np.zeros((hessian.is_free.sum() - len(excluded), len(root_masses)))
    basis[:, hessian.is_free] = svd(excluded[:, hessian.is_free])[2][len(excluded) :]
    overlaps = (basis / root_masses) @ hessian.eigenvectors.T
    return basis, overlaps * hessian.curvatures @ overlaps.T


def compute_mode_energies(hessian: Hessian, atoms: Atoms) -> Array:
    """Return ħω (k,) in eV for the masses of `atoms`, rising, with imaginary values negative."""
    eigenvalues = np.linalg.eigvalsh(_project_mass_weighted(hessian, atoms)[1])
    return HBAR * np.sign(eigenvalues) * np.abs(eigenvalues) ** 0.5


def build_vibrations_data(hessian: Hessian, atoms: Atoms) -> ProjectedVibrationsData:
    """Return the projected Hessian of those `atoms` that have a free coordinate."""
    basis, matrix = _project_mass_weighted(hessian, atoms)
    is_mobile = hessian.is_free.reshape(-1, 3).max(axis=1)
    rows = (basis * atoms.get_masses().repeat(3) ** 0.5)[:, is_mobile.repeat(3)]
    indices = is_mobile.nonzero()[0].tolist()
    return ProjectedVibrationsData.from_2d(atoms, rows.T @ matrix @ rows, indices)  # type: ignore[return-value]
