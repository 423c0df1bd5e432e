"""The ASE bridge on EMT. References are ASE's own NEB value, optimiser and vibrations."""

import ase.build
import ase.constraints
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.calculator import CalculationFailed
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from ase.optimize import BFGS
from ase.vibrations import Vibrations

import torchgad
from tests.descent import after, quietly
from torchgad.ase import Optimizer, Potential


class Watched(EMT):
    """Counts its calls, fails on those that `fails` picks, and may add noise."""

    def __init__(self, fails=lambda call: False, noise=0.0):
        super().__init__()
        self.calls, self.fails, self.noise = 0, fails, noise

    def calculate(self, *args, **options):
        self.calls += 1
        if self.fails(self.calls):
            raise CalculationFailed("no convergence")
        super().calculate(*args, **options)
        forces = self.results["forces"]
        forces += self.noise * np.random.default_rng(self.calls).normal(size=forces.shape)


def adatom(share=0.4, **options):
    """Gold on Al(100), this share of the way over a barrier of 0.3745 eV."""
    slab = ase.build.fcc100("Al", size=(2, 2, 3))
    ase.build.add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.center(axis=2, vacuum=4.0)
    slab.set_constraint(ase.constraints.FixAtoms(mask=slab.get_tags() > 1))
    slab.positions[-1, 0] += share * slab.cell[0, 0] / 2
    slab.calc = Watched(**options)
    return slab


def vacancy(share):
    crystal = ase.build.bulk("Cu", a=3.59, cubic=True).repeat(3)
    crystal.positions[1] += share * (crystal.positions[0] - crystal.positions[1])
    del crystal[0]
    crystal.calc = Watched()
    return crystal


def relaxed(atoms):
    BFGS(atoms, logfile=None).run(1e-4)
    return atoms


@pytest.fixture(scope="module")
def hop():
    atoms = adatom()
    model = Potential(atoms)
    return model, torchgad.find_saddle(model, atoms, seed=0), atoms.calc.calls


def test_an_adatom_hops_and_every_call_is_counted(hop):
    model, saddle, calls = hop
    assert saddle.converged and saddle.force_calls == calls < 46
    top = model.to_atoms(saddle)
    assert top.get_potential_energy() == pytest.approx(saddle.energy, abs=1e-10)
    assert np.array_equal(top.positions[:8], adatom().positions[:8])
    bottom = relaxed(adatom(0.0))
    before = top.calc.calls
    height = torchgad.barrier(model, bottom, saddle)
    assert height.force_calls == 2 >= top.calc.calls - before
    assert height.converged and height.value.item() == pytest.approx(0.3745, abs=2e-4)


def test_frequencies_are_those_of_ase(hop, tmp_path):
    model, saddle, _ = hop
    vibrations = Vibrations(model.to_atoms(saddle), range(8, 13), name=tmp_path / "vib")
    vibrations.run()
    expected = vibrations.get_frequencies()
    found = model.frequencies(saddle)
    assert found == pytest.approx(np.sort(expected.real - expected.imag), abs=0.5)
    assert found[0] < 0 < found[1]


def test_a_result_keeps_its_energy_in_a_file(hop, tmp_path):
    torchgad.save(hop[1], tmp_path / "saddle.pt")
    assert torchgad.load(tmp_path / "saddle.pt").energy == hop[1].energy


def test_a_vacancy_hops_in_few_calls_and_the_atoms_stay_as_they_were():
    atoms = vacancy(0.4)
    model = Potential(atoms)
    saddle = torchgad.find_saddle(model, atoms, seed=0)
    minimum = torchgad.find_saddle(model, vacancy(0.0), index=0, seed=0)
    assert saddle.converged and minimum.converged and saddle.force_calls < 40
    assert saddle.energy - minimum.energy == pytest.approx(0.7912, abs=2e-4)
    assert atoms == vacancy(0.4)


@pytest.mark.parametrize(
    ("pbc", "fixed", "count"),
    [
        *[("", [], 6), ("x", [], 4), ("xy", [], 3), ("xyz", [], 3)],
        *[("", [0], 3 + 3), ("", [0, 1], 6 + 1), ("", [0, 1, 2], 9), ("xyz", [0], 3)],
    ],
)
def test_zero_modes_are_all_the_symmetries_that_the_cell_and_the_constraints_leave(
    pbc, fixed, count
):
    positions = 1.6 * np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1.1, 1]])
    atoms = Atoms("Cu4", positions, cell=[4.5] * 3, pbc=[axis in pbc for axis in "xyz"])
    atoms.calc, atoms.constraints = EMT(), [ase.constraints.FixAtoms(fixed)] if fixed else []
    model, x = Potential(atoms), torch.tensor(positions).reshape(1, -1)
    modes = model.zero_modes(x)[0]
    assert torch.linalg.matrix_rank(modes, rtol=1e-8) == count
    assert (modes @ model.force(x)[0]).abs().max() < 1e-9
    assert len(model.frequencies(atoms)) == 12 - count


def test_a_diatomic_has_the_frequency_of_its_closed_form():
    atoms = Atoms("HO", [[0, 0, 0], [0.3, 0.4, 1.0]], calculator=MorsePotential(rho0=2.0))
    model = Potential(atoms)
    bond = torchgad.find_saddle(model, atoms, index=0, tol=1e-5, seed=0)
    omega = (2 * 2.0**2 * (1 / atoms.get_masses()).sum()) ** 0.5
    assert model.frequencies(bond) == pytest.approx([521.47 * omega], rel=1e-3)


@pytest.mark.parametrize("every", [3, 7])
def test_a_calculator_that_fails_now_and_then_loses_nothing(hop, every):
    atoms = adatom(fails=lambda call: call % every == 0)
    found = torchgad.find_saddle(Potential(atoms), atoms, seed=0)
    assert found.converged and (found.x - hop[1].x).norm() < 2e-3


def test_a_calculator_that_fails_for_good_leaves_the_last_point_and_its_error():
    atoms = adatom(fails=lambda call: call > 8)
    found = quietly(Potential(atoms), atoms, seed=0)
    assert found.status is torchgad.Status.NON_FINITE and "no convergence" in found.message
    assert found.x.isfinite().all() and found.energy < adatom().get_potential_energy()


def test_a_noisy_calculator_resumes_from_a_checkpoint(hop, tmp_path):
    def search(atoms, **options):
        return quietly(Potential(atoms), atoms, tol=0.01, checkpoint=tmp_path / "run.pt", **options)

    atoms = adatom(noise=5e-5)
    assert not search(atoms, callback=after(3), seed=0).converged
    found = search(atoms)
    assert found.converged and (found.x - hop[1].x).norm() < found.error_bound + 1e-3


def test_the_optimizer_follows_the_conventions_of_ase(hop, tmp_path):
    atoms, seen = adatom(), []
    with Optimizer(atoms, logfile=tmp_path / "log", trajectory=tmp_path / "hop.traj") as optimizer:
        optimizer.attach(lambda: seen.append(atoms.get_potential_energy()))
        assert not optimizer.run(1e-3, steps=2) and optimizer.nsteps == 2
        assert optimizer.run(0.05) and optimizer.run(1e-3) is True and optimizer.converged()
    frames = ase.io.read(tmp_path / "hop.traj", ":")
    lines = (tmp_path / "log").read_text().splitlines()
    assert len(frames) == len(seen) == len(lines) - 1 == optimizer.nsteps + 1
    assert [frame.get_potential_energy() for frame in frames] == seen
    assert np.linalg.norm(atoms.get_forces(), axis=1).max() < 1e-3
    assert np.array_equal(frames[-1].positions, atoms.positions)
    assert seen[-1] == pytest.approx(hop[1].energy, abs=1e-5)


def test_the_optimizer_does_not_take_a_minimum_for_a_saddle(hop):
    atoms, push = relaxed(adatom(0.0)), np.zeros((13, 3))
    assert Optimizer(atoms, index=0, logfile=None).run(1e-3)
    assert not Optimizer(atoms, logfile=None).run(1e-3, steps=0)
    push[-1, 0] = 1.0
    atoms = relaxed(adatom(0.0))
    assert Optimizer(atoms, v0=push, logfile=None).run(1e-3)
    assert atoms.get_potential_energy() == pytest.approx(hop[1].energy, abs=1e-5)


def test_bad_input_is_refused_by_name():
    atoms = adatom()
    with pytest.raises(ValueError, match="atoms.calc is None"):
        Potential(atoms.copy())
    with pytest.raises(ValueError, match="model's atoms"):
        torchgad.find_saddle(Potential(atoms), atoms[::-1])
    moved = adatom()
    moved.positions[2] += 0.1
    with pytest.raises(ValueError, match="fixed atoms .* atom 2"):
        torchgad.find_saddle(Potential(atoms), moved)
    iron = Atoms("Fe2", [[0, 0, 0], [0, 0, 2]], calculator=EMT())
    with pytest.raises(ValueError, match="No EMT-potential for Fe"):
        torchgad.find_saddle(Potential(iron), iron)
    atoms.set_constraint(ase.constraints.FixInternals(angles_deg=[[None, [10, 11, 12]]]))
    for make in (Potential, Optimizer):
        with pytest.raises(ValueError, match="FixInternals is not"):
            make(atoms)


def test_a_calculator_is_the_potential_of_a_free_energy():
    """An atom passes between two fixed ones. Symmetry puts the top in their plane."""

    class Fussy(MorsePotential):
        def calculate(self, atoms, *args, **options):
            if abs(atoms.positions[2, 0]) > 1:  # as the first trial of a time step goes
                raise CalculationFailed("no convergence")
            super().calculate(atoms, *args, **options)

    atoms = Atoms("Ar3", [[0, -0.8, 0], [0, 0.8, 0], [0.1, 0, 0.5]], calculator=Fussy(rho0=3))
    held = [ase.constraints.FixAtoms([0, 1]), ase.constraints.FixCartesian(2, [0, 1, 0])]
    atoms.set_constraint([*held, ase.constraints.FixCartesian(2, [0, 0, 1])])
    atoms.positions[2, 2] = 0.0

    def across(y):
        return y[:, 6] - y[:, 0]

    model = torchgad.ExtendedLagrangian(Potential(atoms), across, 200.0, 1000 * units.kB)
    found = torchgad.find_saddle(model, [0.1], atoms, tol=0.03, seed=0)
    assert found.converged and abs(found.x.item()) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_is_not_yet_known_does_not_shrink_the_steps_for_ever(seed):
    atoms = adatom(0.0, noise=2e-3)
    found = quietly(Potential(atoms), atoms, index=0, tol=1e-4, seed=seed, max_force_calls=300)
    assert found.index == 0 and "noise" in found.message and found.force_calls < 150
