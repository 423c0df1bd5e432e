"""What reaches a torch-sim model. Only the test of the version runs without torch-sim."""

import sys
import types

import numpy as np
import pytest
import torch
from ase import Atoms

from torchgad.ase import Potential


def test_release_without_extras_is_refused(monkeypatch):
    class ModelInterface(torch.nn.Module):
        compute_forces = True

    for name, attributes in {
        "torch_sim": {"__version__": "0.3.0"},
        "torch_sim.io": {"atoms_to_state": lambda atoms, device, dtype: None},
        "torch_sim.models.interface": {"ModelInterface": ModelInterface},
    }.items():
        monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(**attributes))
    with pytest.raises(ValueError, match=r"0\.6\.0 or later.*0\.3\.0"):
        Potential(Atoms("H"), energy=ModelInterface())


@pytest.mark.parametrize("row_count", [1, 2, 3])
def test_info_and_arrays_reach_the_model(row_count):
    interface = pytest.importorskip("torch_sim.models.interface")
    states = []

    class FieldModel(interface.ModelInterface):
        def __init__(self):
            torch.nn.Module.__init__(self)
            self._device, self._dtype = torch.device("cpu"), torch.float64
            self._compute_forces, self._compute_stress = True, False

        def forward(self, state, **_):
            states.append(state)
            forces = state.partial_charges[:, None] * state.external_E_field[state.system_idx]
            energies = -(forces * state.positions).reshape(state.n_systems, -1).sum(1)
            return {"energy": energies, "forces": forces}

    info = {"charge": 1, "spin": 2, "external_E_field": [0, 0, 0.1], "volume": 3.0, "name": "HF"}
    atoms = Atoms("HF", [[0, 0, 0], [0, 0, 1]], charges=[1.4, -0.4], masses=[2, 19], info=info)
    atoms.cell, atoms.pbc = [3, 3, 9], (True, True, False)
    atoms.new_array("born_effective_charges", np.ones((2, 3, 3)))
    rows = torch.tensor(atoms.positions).reshape(1, -1).repeat(row_count, 1)
    forces = Potential(atoms, energy=FieldModel()).force(rows)
    assert forces[-1].tolist() == pytest.approx([0, 0, 0.14, 0, 0, -0.04])
    (state,) = states
    assert state.charge.tolist() == state.total_charge.tolist() == [1] * row_count
    assert state.spin.tolist() == [2] * row_count
    assert state.born_effective_charges.shape == (2 * row_count, 3, 3)
    assert state.pbc.reshape(-1, 3)[0].tolist() == [True, True, False]
