"""connect on ASE's calculators, and the coordinates in which molecules step."""

import ase.build
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.emt import EMT

import torchgad
from tests.ase.test_bridge import Watched, adatom
from torchgad.ase import Potential
from torchgad.landscapes.alignment import Alignment
from torchgad.models.curvilinear import Curvilinear
from torchgad.models.internals import Internals
from torchgad.pathways import guess
from torchgad.search.problem import pose


@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_an_adatom_hops_and_its_frames_are_written(noise, tmp_path):
    start, end = adatom(0.0, noise=noise), adatom(1.0)
    end.positions[[0, -2]] += end.cell[1]  # the same atoms, beyond a wall
    model = Potential(start)
    found = torchgad.connect(model, start, end, seed=0)
    assert found.converged and found.barrier == pytest.approx(0.3745, abs=1e-4)
    assert found.force_calls == start.calc.calls < 300 and len(found.saddles) == 1
    ase.io.write(tmp_path / "path.xyz", model.to_atoms(found))
    frames = np.array([frame.positions for frame in ase.io.read(tmp_path / "path.xyz", ":")])
    assert frames.reshape(len(frames), -1) == pytest.approx(found.path.numpy(), abs=1e-7)
    assert np.ptp(frames[:, :8], axis=0).max() == 0 and np.abs(np.diff(frames, axis=0)).max() < 0.5


def test_ends_with_other_atoms_are_refused():
    start, end = adatom(0.0), adatom(1.0)
    with pytest.raises(ValueError, match="end must hold the model's atoms"):
        torchgad.connect(Potential(start), start, end[:-1])
    end.symbols[-1] = "Cu"
    with pytest.raises(ValueError, match=r"end must hold the model's atoms.*Cu"):
        torchgad.connect(Potential(start), start, end)
    assert not start.calc.calls


def molecule(name):
    atoms = ase.build.molecule(name)
    atoms.calc = Watched()
    return atoms, pose(Potential(atoms), atoms, None).dynamics


def ethane(angle):
    atoms = ase.build.molecule("C2H6")
    atoms.rotate_dihedral(2, 0, 1, 5, angle, indices=[5, 6, 7])
    return atoms.positions.ravel()


def test_a_group_turns_in_curved_coordinates_without_stretching():
    (atoms, dynamics), x = molecule("C2H6"), ethane(0)
    curved = Curvilinear(Internals(dynamics.model._bonds(x)), lambda moves: moves)
    step = 20 * (ethane(0.5) - ethane(-0.5))  # the tangent of 20°
    stretches = [
        Atoms(atoms.symbols, (x + move).reshape(-1, 3)).get_distance(1, 5)
        - atoms.get_distance(1, 5)
        for move in (step, curved.move(step))
    ]
    assert abs(stretches[1]) < stretches[0] / 10
    made, jacobian = curved.step(step)
    nudge = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    assert curved.step(step + nudge)[0] - made == pytest.approx(jacobian @ nudge, abs=1e-10)


def test_twins_are_swapped_on_request_and_never_turn_a_centre_inside_out():
    (_, dynamics), x = molecule("C2H6"), ethane(0)
    assert Alignment(dynamics).distance(x, ethane(120)) > 1
    alike = Alignment(dynamics, swaps=True)
    assert alike.distance(x, ethane(120)) < 1e-4 and alike.distance(x, ethane(60)) > 1
    mixed = ethane(50).reshape(8, 3)[[0, 1, 2, 3, 4, 6, 5, 7]].ravel()
    volumes = [
        np.linalg.det(atoms[5:] - atoms[1])
        for atoms in (x.reshape(8, 3), mixed[alike.order(mixed, x)].reshape(8, 3))
    ]
    assert volumes[0] == pytest.approx(volumes[1])


def test_the_first_path_leads_an_atom_round_the_others():
    _, dynamics = molecule("HCN")
    start, end = (np.array([0, 0, 0, 0, 0, 1.16, 0, 0, z]) for z in (-1.07, 2.16))
    ruler = guess.ruler_for(dynamics, Alignment(dynamics).chart, start, end)
    bow = np.array([0, 0, 0, 0, 0, 0, 0.1, 0, 0])
    path = torch.tensor(ruler.shortened(guess.bowed(start, end, 12, bow))).reshape(12, 3, 3)
    assert min(torch.pdist(frame).min() for frame in path) > 0.9


class Rippled(EMT):
    """As a foundation model's surface is: tiny ripples outweigh the soft curvatures."""

    def __init__(self, seed):
        super().__init__()
        self.waves = 25 * np.random.default_rng(seed).normal(size=(24, 39))

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        phases = self.waves @ atoms.positions.ravel()
        for name in ("energy", "free_energy"):
            self.results[name] += 4e-4 * np.cos(phases).sum()
        self.results["forces"] += 4e-4 * (np.sin(phases) @ self.waves).reshape(-1, 3)


def test_ripples_are_followed_at_their_own_scale():
    start, end = adatom(0), adatom(1)
    start.calc = Rippled(1)
    model = Potential(start)
    found = torchgad.connect(model, start, end, seed=1, max_force_calls=1500)
    assert found.converged and found.barrier == pytest.approx(0.3745, abs=2e-3)
    assert all((model.frequencies(s, 1e-4) < 0).sum() == 1 for s in found.saddles)
    assert all(point.converged for point in found.minima + found.saddles)
