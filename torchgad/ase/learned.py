"""Models in torch as the energy of an `Atoms`."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from torch import Tensor, nn

from torchgad.ase.calculator import External
from torchgad.ase.conditions import convert_numeric
from torchgad.core.state import Array
from torchgad.models.base import evaluating, one_per_row
from torchgad.models.chart import host

# The first release that converts extras from ASE. 0.3.0 also evaluates a slab as a cluster.
_MIN_TORCH_SIM_VERSION = "0.6.0"
# torch-sim's name for an extra, and the entry of `info` or `arrays` that supplies it by default.
_EXTRA_ALIASES = {
    "charge": "total_charge",
    "total_charge": "charge",
    "spin": "total_spin",
    "total_spin": "spin",
    "partial_charges": "initial_charges",
    "magnetic_moments": "initial_magmoms",
}


def _map_extras(entries: Mapping[str, Any], reserved: set[str]) -> dict[str, str]:
    """Map the names of extras to the keys of the numeric `entries`, except `reserved`."""
    keys = [
        key
        for key, value in entries.items()
        if isinstance(key, str) and convert_numeric(value) is not None
    ]
    aliases = {name: key for name, key in _EXTRA_ALIASES.items() if key in keys}
    names = aliases | {key: key for key in keys}
    return {name: key for name, key in names.items() if name not in reserved}


def is_torch_sim(model: Any) -> bool:
    interface = sys.modules.get("torch_sim.models.interface")
    return interface is not None and isinstance(model, interface.ModelInterface)


class TorchSim(External, nn.Module):
    """Its models give forces and no graph, so they serve like a calculator that takes batches."""

    def __init__(self, atoms: Atoms, model: Any) -> None:
        nn.Module.__init__(self)
        from torch_sim.io import atoms_to_state

        if "atom_extras_map" not in inspect.signature(atoms_to_state).parameters:
            version = getattr(sys.modules["torch_sim"], "__version__", "unknown")
            raise ValueError(
                f"energy is a torch-sim model, which needs torch-sim {_MIN_TORCH_SIM_VERSION} or "
                f"later, but the installed version is {version}. Older releases drop charges, "
                "fields or periodic axes. Upgrade torch-sim-atomistic, which needs Python 3.12"
            )
        if not model.compute_forces:
            raise ValueError("energy must compute forces, but this torch-sim model is set not to")
        self.model, self._atoms = model, atoms.copy()
        self._atoms.constraints = []

    def _build_extras_maps(self) -> dict[str, dict[str, str]]:
        """Return the options of `atoms_to_state` that pass on `atoms.info` and `atoms.arrays`."""
        from torch_sim.io import atoms_to_state

        # An extra must not shadow an attribute of the state, such as positions or volume.
        reserved = {
            "numbers",
            *dir(atoms_to_state([self._atoms], self.model.device, self.model.dtype)),
        }
        system_map = _map_extras(self._atoms.info, reserved)
        atom_map = _map_extras(self._atoms.arrays, reserved | set(system_map))
        return {"system_extras_map": system_map, "atom_extras_map": atom_map}

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        from torch_sim.io import atoms_to_state

        finite, options = np.isfinite(x).all(1), self._build_extras_maps()
        frames = [self._atoms.copy() for _ in x[finite]]
        for frame, row in zip(frames, x[finite], strict=True):
            frame.positions = row.reshape(-1, 3)
        energies, forces = np.full(len(x), np.nan), np.nan * x
        if frames:
            with torch.inference_mode(False), torch.enable_grad():
                state = atoms_to_state(frames, self.model.device, self.model.dtype, **options)
                found = self.model(state)
            energies[finite] = host(found["energy"]).ravel()
            forces[finite] = host(found["forces"]).reshape(len(frames), -1)
        return energies, forces


class ModuleCalculator(Calculator):
    """For the structures that a model returns."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, energy: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._energy = energy

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        return all_changes  # the weights may have changed

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Any = ()
    ) -> None:
        super().calculate(atoms)
        module = self._energy if isinstance(self._energy, nn.Module) else nn.Module()
        held = (t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point())
        with evaluating(module), torch.enable_grad():
            x = torch.from_numpy(atoms.positions.reshape(1, -1).copy())
            x = x.to(next(held, x)).requires_grad_()
            energy = one_per_row("energy", self._energy(x), 1)
            forces = -host(torch.autograd.grad(energy, x)[0]).reshape(-1, 3)
        self.results = dict.fromkeys(("energy", "free_energy"), energy.item()) | {"forces": forces}
