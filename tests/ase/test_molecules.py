"""Straight molecules, dissociations, and what an `Atoms` brings beside its positions."""

import functools
import math
import pickle

import ase.constraints
import ase.io
import ase.parallel
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.morse import MorsePotential
from ase.optimize import BFGS

import torchgad
from tests.ase.molecules import hinge, hinge_energy, morse_energy, tetramer
from tests.descent import quietly
from torchgad import SearchWarning, Status
from torchgad.ase import Optimizer, Potential

# Of a straight hinge: the bend's 2.88 eV/rad² moves three hydrogens with the weight 6.
BEND = 521.47 * (2.88 * 6 / 1.008) ** 0.5


def water(cosine):
    return 2 * (cosine + 0.25) ** 2


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_calculator_may_use_autograd_whatever_the_callers_mode(mode):
    with mode():
        found = torchgad.find_saddle(Potential(atoms := hinge(2.0)), atoms, seed=0)
    assert found.converged and found.energy == pytest.approx(0.512, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_straight_top_has_two_unstable_bends(seed):
    model = Potential(guess := hinge(2.6, water))
    found = quietly(model, guess, seed=seed, max_force_calls=150)
    assert not (model.to_atoms(found).get_angle(0, 1, 2) > 179 and found.converged)
    second = torchgad.find_saddle(model, hinge(3.1, water), index=2, seed=seed, max_force_calls=99)
    assert second.converged and second.energy == pytest.approx(1.125, abs=1e-5)


def test_the_optimizer_does_not_call_a_nearly_straight_top_a_transition_state():
    atoms = hinge(math.pi - 0.005, water)
    assert np.linalg.norm(atoms.get_forces(), axis=1).max() < 0.05
    assert not Optimizer(atoms, logfile=None).run(0.05, steps=1)
    assert Optimizer(hinge(math.pi - 0.005, water), index=2, logfile=None).run(0.05, 10)


@pytest.mark.parametrize("how", ["search", "roughly", "fixed", "boxed"])
def test_a_straight_minimum_has_both_bends(how):
    atoms = hinge(3.0)
    if how == "fixed":
        atoms.set_constraint(ase.constraints.FixCom())
    if how == "boxed":
        atoms.cell, atoms.pbc = [9, 9, 9], True
    model = Potential(atoms)
    rough = hinge(3.11)  # 2° from straight
    point = rough if how == "roughly" else torchgad.find_saddle(model, atoms, index=0, seed=0)
    frequencies = model.frequencies(point)
    assert len(frequencies) == 4 and frequencies[:2] == pytest.approx([BEND] * 2, rel=0.02)


def test_a_molecule_that_is_truly_a_little_bent_keeps_its_third_rotation():
    atoms = hinge(2.9, lambda cosine: 200 * (cosine - math.cos(2.95)) ** 2)
    found = torchgad.find_saddle(model := Potential(atoms), atoms, index=0, seed=0)
    assert found.converged and len(model.frequencies(found)) == 3


@pytest.mark.parametrize("angle", [1.75, 1.83, 1.9])
def test_a_long_newton_step_at_an_inflection_takes_no_rotation_away(angle):
    assert len(Potential(atoms := hinge(angle)).frequencies(atoms)) == 3


def test_the_rate_from_a_straight_minimum_is_that_of_its_ring_of_saddles():
    model, kT = Potential(hinge(3.0)), 0.01
    minimum = torchgad.find_saddle(model, hinge(3.0), index=0, seed=0)
    saddle = torchgad.find_saddle(model, hinge(2.2), seed=0)
    # Kramers' rate in the angle, whose weight is sin θ. The stiff bonds lessen its mobility.
    curvature, mobility = 4.8 * 0.8**2, 4 + 2 * 0.6 - 2 * 0.8**2 / (2 - 0.6)
    exact = mobility * 0.8 * (curvature * kT / math.tau) ** 0.5 / (kT / 2.88)
    rate = torchgad.harmonic_rate(model, minimum, saddle, kT=kT)
    assert rate.prefactor == pytest.approx(exact, rel=0.02)


def test_a_symmetry_of_the_users_own_is_no_zero_mode_at_its_fixed_point():
    noise = np.random.default_rng(0)

    def hat(x):
        x = x.numpy()
        return x * (1 - (x**2).sum(1, keepdims=True)) + 1e-6 * noise.normal(size=x.shape)

    def turn(x):
        return torch.stack([-x[:, 1], x[:, 0]], 1)[:, None]

    model = torchgad.VectorField(hat, is_gradient=True, zero_modes=turn)
    assert not quietly(model, [0.2, 0.1], seed=0, max_force_calls=200).converged


@pytest.mark.parametrize(("kind", "seed"), [("ase", 0), ("ase", 1), ("back", 3), ("torch", 0)])
def test_a_dissociation_with_no_barrier_gets_that_verdict_and_its_energy(kind, seed):
    ends, model = [tetramer(), tetramer(8.0)][:: -1 if kind == "back" else 1], Potential(tetramer())
    if kind == "torch":

        def energy(x):
            return morse_energy(torch.stack([torch.pdist(row.view(4, 3)) for row in x]))

        model = torchgad.Potential(energy, torchgad.rigid_body_modes())
    name = "start" if kind == "back" else "end"
    with pytest.warns(SearchWarning, match=f"no barrier on the way to {name}.* rises by 1.2 "):
        found = torchgad.connect(model, *ends, seed=seed, max_force_calls=3000)
    assert found.status is Status.DEGENERATE and len(found.minima) == 2 and not found.saddles
    assert abs(found.energy[-1]) == pytest.approx(1.2, abs=1e-3) and found.barrier is None


def test_a_dissociation_over_a_barrier_is_not_called_barrierless():
    def energy(x):
        r = x[:, 0]
        return morse_energy(x) + 0.3 * (1 - ((r - 5.0) / 0.6) ** 2).clip(0) ** 3

    found = torchgad.connect(torchgad.Potential(energy), [2.5], [8.0], seed=0)
    top = energy(torch.linspace(4, 6, 2001, dtype=torch.float64)[:, None]).max().item()
    assert found.converged and found.barrier == pytest.approx(top + 0.4, abs=1e-4)


def test_an_end_that_falls_back_says_how_far():
    found = torchgad.connect(Potential(tetramer()), tetramer(), stretched := tetramer(3.5), seed=0)
    fall = stretched.get_potential_energy() + 2.4
    assert found.converged and f"From end the energy falls by {fall:.4g}" in found.message


def test_each_structure_that_is_written_has_its_own_energy(tmp_path):
    model = Potential(atoms := hinge(1.4))
    pathway = torchgad.connect(model, atoms, hinge(3.0), seed=0)
    frames = [model.to_atoms(point) for point in (*pathway.saddles, *pathway.minima, hinge(2.0))]
    assert frames[-1].get_potential_energy() == pytest.approx(hinge(2.0).get_potential_energy())
    for name in ("path.xyz", "path.traj"):
        ase.io.write(tmp_path / name, frames + model.to_atoms(pathway))
        for frame in ase.io.read(tmp_path / name, ":"):
            exact = hinge_energy(torch.tensor(frame.positions)).item()
            assert frame.get_potential_energy() == pytest.approx(exact, abs=1e-5)
    assert len(pathway.path) > 5 and not model.to_atoms(hinge(1.0)).calc.results


def test_a_model_and_its_frames_can_be_pickled():
    model = Potential(atoms := trimer())
    model, frame = pickle.loads(pickle.dumps((model, model.to_atoms(atoms))))
    assert frame.get_potential_energy() == pytest.approx(atoms.get_potential_energy())


def test_atoms_keep_their_own_masses_in_frequencies():
    model, heavy = Potential(light := hinge(math.acos(0.2))), light.copy()
    heavy.set_masses(2 * light.get_masses())
    assert model.frequencies(heavy) == pytest.approx(model.frequencies(light) / 2**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda atoms: atoms.set_initial_charges([1, 0, 0]), "charge"),
        (lambda atoms: atoms.info.update(charge=1), "charge"),
        (lambda atoms: atoms.info.update(spin=2), "spin"),
        (lambda atoms: atoms.set_initial_magnetic_moments([1, 0, 0]), "spin"),
        (lambda atoms: atoms.set_masses([2, 1, 1]), "masses"),
        (lambda atoms: atoms.set_constraint(ase.constraints.FixAtoms([0])), "constraints"),
    ],
)
def test_what_a_point_says_against_the_model_is_not_dropped_in_silence(change, word):
    change(end := hinge(1.45))
    with pytest.warns(UserWarning, match=word):
        torchgad.connect(Potential(hinge(1.3)), hinge(1.3), end, seed=0)


def trimer(r0=1.0):
    return Atoms("Ar3", [[0, 0, 0], [1.1, 0, 0], [0.5, 0.9, 0.1]], calculator=MorsePotential(r0=r0))


def _another(atoms):
    atoms.calc = MorsePotential(r0=1.1)


def _retuned(atoms):
    atoms.calc.set(r0=1.1)
    atoms.calc.reset()


@pytest.mark.parametrize("steps", [1, 1000])
@pytest.mark.parametrize("change", [_another, _retuned, lambda atoms: atoms.set_constraint()])
def test_the_optimizer_follows_a_change_of_calculator_or_constraints(change, steps):
    atoms = trimer()
    atoms.set_constraint(ase.constraints.FixAtoms([0, 1]))
    optimizer = Optimizer(atoms, index=0, logfile=None)
    optimizer.run(1e-2, steps=steps)
    change(atoms)
    assert optimizer.run(1e-2) and np.linalg.norm(atoms.get_forces(), axis=1).max() < 1e-2


def test_the_optimizer_leaves_the_results_of_its_last_structure():
    assert Optimizer(atoms := hinge(2.0), logfile=None).run(1e-3)
    assert np.array_equal(atoms.calc.atoms.positions, atoms.positions)


def test_no_steps_move_no_atom():
    optimizer = Optimizer(atoms := hinge(math.acos(0.2)), logfile=None)
    assert not optimizer.run(0.05, steps=0) and optimizer.nsteps == 0
    assert np.array_equal(atoms.positions, hinge(math.acos(0.2)).positions)


def test_an_appended_trajectory_has_as_many_frames_as_that_of_bfgs(tmp_path):
    for name, make in (("a.traj", functools.partial(Optimizer, index=0)), ("b.traj", BFGS)):
        atoms, options = trimer(), {"trajectory": tmp_path / name, "append_trajectory": True}
        for _ in range(2):
            with make(atoms, logfile=None, **options) as optimizer:
                optimizer.run(1e-6, steps=2)
        assert len(ase.io.read(tmp_path / name, ":")) == 5


@pytest.mark.parametrize("call", ["find_saddle", "find_saddles"])
def test_the_ranks_of_a_parallel_calculator_search_alike(call, monkeypatch):
    monkeypatch.setattr(ase.parallel.world, "comm", type("Two", (), {"size": 2, "rank": 0})())
    found = []
    for rank in range(2):
        torch.manual_seed(rank)
        model, start = Potential(hinge(2.0)), hinge(2.0).positions.reshape(1, -1)
        many = call == "find_saddles"
        found += torchgad.find_saddles(model, start) if many else [quietly(model, start[0])]
    assert torch.equal(found[0].x, found[1].x)
