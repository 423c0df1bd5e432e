"""The check of a molecule's start, before any step is taken."""

from __future__ import annotations

import numpy as np
import openmm
import torch

from torchgad.core.autograd import refutes
from torchgad.openmm import serial
from torchgad.openmm.callbacks import calling
from torchgad.openmm.engine import Engine, Recipe
from torchgad.openmm.isolated import Isolated
from torchgad.openmm.units import plain

# In kJ/mol/nm, about a hundred times the thermal force in a bond. Beyond it, relaxing the start
# could push atoms through each other and so change the isomer.
_CLASH = 2e5
# A constrained distance that is wrong by this share is in another unit, or of another molecule.
_BROKEN_CONSTRAINT = 0.5
# In nm, the largest entry of the direction along which a PythonForce is differentiated. The longest
# difference is a hundredth of it, which is well within a bond's thermal spread.
_DIRECTION_LENGTH = 0.1


def _has_inconsistent_forces(force: Isolated, positions: np.ndarray, box: np.ndarray) -> bool:
    """Whether differences of its energy refute its forces at `positions`, (atoms, 3) in nm."""
    forces = force.compute_energy_and_forces(positions, box)[1]
    direction = np.random.default_rng(0).uniform(
        -_DIRECTION_LENGTH, _DIRECTION_LENGTH, forces.shape
    )

    def compute_energies(rows: torch.Tensor) -> torch.Tensor:
        return rows.new_tensor([force.energy(row.reshape(-1, 3)) for row in rows.numpy()])

    arrays = (positions.ravel(), direction.ravel(), np.array([-(forces * direction).sum()]))
    return refutes(compute_energies, *map(torch.from_numpy, arrays))


def check_python_forces(recipe: Recipe, positions: np.ndarray, box: np.ndarray) -> None:
    """Raise if a PythonForce's forces are not minus the gradient of its energy.

    Args:
        positions, box: (atoms, 3) and (3, 3), in nm.
    """
    texts = {"system": recipe.system} | {f"cvs[{i}]": cv for i, cv in enumerate(recipe.cvs)}
    for name, text in texts.items():
        for force_xml in serial.list_python_forces(text):
            force = Isolated([force_xml], recipe.molecules.masses, box)
            if _has_inconsistent_forces(force, positions, box):
                raise ValueError(
                    f"{name} has a PythonForce whose forces at y0 are not minus the gradient of "
                    "its energy. Check their sign, and that they are in kJ/mol/nm"
                )


def check_positions(engine: Engine, y: np.ndarray) -> None:
    units = "Plain positions must be in nm, not ångströms, and in the order of the system's atoms"
    system, places = engine.system, y.reshape(-1, 3)
    for i in range(system.getNumConstraints()):
        first, second, length = system.getConstraintParameters(i)
        found, length = np.linalg.norm(places[first] - places[second]), plain("length", length)
        if abs(found - length) > _BROKEN_CONSTRAINT * length:
            raise ValueError(
                f"y0 must nearly keep the constraints, but atoms {first} and {second} are "
                f"{found:.3g} nm apart and not {length:.3g} nm. {units}"
            )
    try:
        with calling():
            engine.place(y)
            values = np.array(engine.variables())
            engine.centre(np.nan_to_num(values))
            forces = engine.forces()
    except openmm.OpenMMException as error:
        raise ValueError(f"y0 was refused by OpenMM: {error}") from error
    sizes = np.nan_to_num(np.linalg.norm(forces, axis=1), nan=np.inf, posinf=np.inf)
    if sizes.max() > _CLASH:
        worst = sorted(np.argsort(-sizes, kind="stable")[: min(4, (sizes > _CLASH).sum())].tolist())
        raise ValueError(
            f"y0 has clashing atoms or overstretched bonds: the force on atoms {worst} reaches "
            f"{sizes.max():.1e} kJ/mol/nm. Repair the structure, or minimise its energy and check "
            f"its stereochemistry. {units}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"cvs must be finite at y0, but are {values.tolist()}")
