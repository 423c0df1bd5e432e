"""The energy of a few forces, apart from the rest of their System."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import openmm

from torchgad.openmm import serial
from torchgad.openmm.callbacks import calling, deserialized
from torchgad.openmm.forces import OPAQUE


def scattered(atoms: int) -> np.ndarray:
    """Positions at about a liquid's density, from no generator that a release could change."""
    return 0.15 * atoms ** (1 / 3) * np.sin(np.arange(1.0, 3 * atoms + 1).reshape(-1, 3) ** 2)


class Isolated:
    """The forces are given as XML. It is on the Reference platform, and so in double precision."""

    def __init__(self, forces: Sequence[str], masses: np.ndarray, box: np.ndarray) -> None:
        system = openmm.System()
        system.setDefaultPeriodicBoxVectors(*box)
        for mass in masses.tolist():
            system.addParticle(mass)
        for text in forces:
            system.addForce(deserialized(text))
        kinds = {serial.kind(f) for text in forces for f in serial.forces_in(serial.parsed(text))}
        # It costs more than the energy of a simple variable, which a survey takes thousands of.
        self._calling = calling if kinds & OPAQUE else contextlib.nullcontext
        reference = openmm.Platform.getPlatformByName("Reference")
        self.context = openmm.Context(system, openmm.VerletIntegrator(1.0), reference)

    def compute_energy_and_forces(
        self, positions: np.ndarray, box: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return kJ/mol and (atoms, 3) in kJ/mol/nm, at `positions` (atoms, 3) in `box` (3, 3)."""
        self.context.setPeriodicBoxVectors(*box)
        self.context.setPositions(positions)
        with self._calling():
            state = self.context.getState(getEnergy=True, getForces=True)
        return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value

    def energy(self, positions: np.ndarray) -> float:
        """Infinite wherever it is not defined."""
        self.context.setPositions(positions)
        try:
            with self._calling():
                energy = self.context.getState(getEnergy=True).getPotentialEnergy()._value
        except Exception:  # a user's function may refuse a random structure in any way
            return math.inf
        return energy if math.isfinite(energy) else math.inf
