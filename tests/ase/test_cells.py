"""Periodic images and linear constraints. ASE's own optimiser is the reference."""

import shutil
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from ase import Atoms, constraints
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.optimize import BFGS

import torchgad
from tests.ase.molecules import tetramer
from tests.ase.test_bridge import adatom
from tests.fixtures import cells
from torchgad.ase import Optimizer, Potential

HOP = 0.3745  # eV


def test_a_poscar_with_one_direction_fixed(tmp_path):
    guess = adatom()
    guess.set_constraint(
        [constraints.FixAtoms(range(4)), constraints.FixScaled(range(4, 8), (False, False, True))]
    )
    ase.io.write(tmp_path / "POSCAR", guess)
    read = ase.io.read(tmp_path / "POSCAR")
    read.calc, guess.constraints[1] = EMT(), constraints.FixCartesian(range(4, 8), (0, 0, 1))
    found, same = (torchgad.find_saddle(Potential(a), a, seed=0) for a in (read, guess))
    assert found.converged and found.energy == pytest.approx(same.energy, abs=1e-4)


@pytest.mark.parametrize(
    ("held", "modes"),
    [
        ([constraints.FixedPlane(range(4), (1, 2, 0.5))], 5),
        ([constraints.FixAtoms([0, 1]), constraints.FixedLine([3], (1, 1, 3))], 4),
        ([constraints.FixedLine([0], (1, 0, 1)), constraints.FixedLine([1], (0, 1, 1))], 6),
        ([constraints.FixScaled(range(4), (True, False, False))], 5),
        ([constraints.FixCom()], 6),
    ],
)
def test_a_linear_constraint_gives_the_minimum_that_ase_finds(held, modes):
    atoms = tetramer(2.5)
    atoms.cell, atoms.constraints = [[9, 0, 0], [3, 9, 0], [1, 2, 9]], held
    atoms.set_masses([1, 5, 20, 60])
    model, start = Potential(atoms), atoms.copy()
    found = torchgad.find_saddle(model, atoms, index=0, seed=0)
    start.set_positions(found.x.reshape(4, 3).numpy())  # which ASE would correct
    assert found.converged and np.abs(start.positions.ravel() - found.x.numpy()).max() < 1e-9
    assert len(model.frequencies(found)) == modes
    start.calc = atoms.calc
    assert BFGS(atoms, logfile=None).run(1e-4) and Optimizer(start, 0, logfile=None).run(1e-3)
    assert found.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-5)


def test_a_fixed_centre_of_mass_changes_no_frequency():
    free, held = tetramer(), tetramer()
    for atoms in (free, held):
        atoms.set_masses([1, 5, 20, 60])
    held.set_constraint(constraints.FixCom())
    assert Potential(held).frequencies(held) == pytest.approx(
        Potential(free).frequencies(free), rel=1e-3
    )


@pytest.mark.parametrize("shift", [0.0, 1.9])
def test_a_start_may_have_its_atoms_at_any_image(shift):
    guess, model = adatom(), Potential(adatom(0.0))
    guess.positions += [shift, -shift, 0.3 * shift]
    guess.wrap()
    guess.positions[0] += guess.cell[0]
    found, plain = (torchgad.find_saddle(model, start, seed=0) for start in (guess, adatom()))
    assert found.converged and found.energy == pytest.approx(plain.energy, abs=1e-5)


def test_an_end_of_a_slab_may_be_shifted_whole_and_wrapped():
    end = adatom(1.0)
    end.positions += [2.6, 3.1, 0.0]
    end.wrap()
    found = torchgad.connect(Potential(adatom(0.0)), adatom(0.0), end, seed=0)
    assert found.barrier == pytest.approx(HOP, abs=1e-4) and len(found.saddles) == 1


def test_a_crystal_that_was_shifted_by_half_its_cell_is_the_same_state():
    start = ase.build.bulk("Cu", a=3.59, cubic=True).repeat((2, 1, 1))
    start.calc, end = EMT(), start.copy()
    end.rattle(0.03, seed=0)
    end.positions += start.cell.sum(0) / 2
    end.wrap()
    found = torchgad.connect(Potential(start), start, end, seed=0, max_force_calls=300)
    assert found.converged and len(found.minima) == 1


@pytest.mark.parametrize("corner", [7.0, -1.0])
def test_a_molecule_in_a_large_box_turns_freely_even_across_its_walls(corner):
    atoms = tetramer()
    atoms.cell, atoms.pbc = [14, 14, 14], True
    atoms.positions += corner
    atoms.wrap()
    found = torchgad.find_saddle(model := Potential(atoms), atoms, index=0, seed=0)
    assert found.converged and found.energy == pytest.approx(-2.4, abs=1e-4)
    assert model.frequencies(atoms) == pytest.approx(
        Potential(tetramer()).frequencies(tetramer()), rel=1e-3
    )


def resumed(name, tmp_path, **options):
    stored = Path(cells.__file__).with_name(f"{name}.pt")
    return cells.call(name, checkpoint=shutil.copy(stored, tmp_path), **options)


def test_a_released_search_of_a_split_molecule_goes_on_whole(tmp_path):
    found = resumed("boxed-search", tmp_path)
    assert found.converged and len(found.history) > 2
    assert np.ptp([*found.history.x.numpy(), found.x.numpy()]) < 4


@pytest.mark.parametrize("name", ["boxed-pathway", "vacancy-pathway"])
def test_a_released_pathway_across_a_wall_goes_on(name, tmp_path):
    found, anew = resumed(name, tmp_path), cells.call(name)
    assert found.converged and found.barrier == pytest.approx(anew.barrier, abs=1e-3)
    assert found.path.diff(dim=0).abs().max() < 1


def test_a_released_exploration_of_a_split_molecule_opens(tmp_path):
    with pytest.warns(torchgad.SearchWarning, match="BUDGET_EXHAUSTED"):
        assert resumed("boxed-landscape", tmp_path, max_force_calls=100).minima


def test_a_released_file_of_another_start_is_still_refused(tmp_path):
    start = cells.ends("boxed")[1]
    stored = shutil.copy(Path(cells.__file__).with_name("boxed-search.pt"), tmp_path)
    with pytest.raises(ValueError, match="x0 is"):
        torchgad.find_saddle(Potential(start), start, index=0, tol=0.01, checkpoint=stored)


def test_atoms_that_feel_their_images_across_a_vacuum_do_not_turn_freely():
    atoms = Atoms("Cu2", [[0, 0, 0], [2.2, 0.3, 0.2]], cell=[7.25] * 3, pbc=True)
    atoms.calc = LennardJones(sigma=2.3, epsilon=0.4, rc=9.0, smooth=True)
    found = torchgad.find_saddle(model := Potential(atoms), atoms, index=0, tol=1e-5, seed=0)
    assert found.converged and np.abs(model.to_atoms(found).get_forces()).max() < 1e-4


def test_the_optimizer_leaves_a_fixed_atom_at_its_image():
    atoms = tetramer(2.4)
    atoms.cell, atoms.pbc, atoms.constraints = [14, 14, 14], True, [constraints.FixAtoms([1])]
    atoms.positions -= 1.0
    atoms.wrap()
    before = atoms.positions.copy()
    assert Optimizer(atoms, 0, logfile=None).run(1e-3) and abs(atoms.positions - before).max() < 1
    assert atoms.positions[1] == pytest.approx(before[1], abs=1e-12)


def test_fixed_atoms_have_no_frequencies_in_a_field_either():
    model = Potential(atoms := adatom())
    model.zero_modes = None
    assert len(model.frequencies(atoms)) == 15
