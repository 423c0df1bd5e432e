"""Vibrations, rates, constraints on distances, and the numbering of atoms."""

import ase.build
import ase.constraints
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list
from ase.optimize import BFGS
from ase.thermochemistry import IdealGasThermo
from ase.vibrations import Vibrations
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgad
from tests.ase.molecules import hinge, tetramer
from tests.ase.test_bridge import adatom
from torchgad.ase import Optimizer, Potential, match
from torchgad.ase.cell import neighbours
from torchgad.models.internals import Internals


def test_gold_hops_at_vineyards_rate_and_an_isotope_costs_no_hessian(tmp_path):
    atoms = adatom(0)
    model = Potential(atoms)
    ends = [torchgad.find_saddle(model, adatom(0.4 * i), index=i, seed=0) for i in (0, 1)]
    assert (rate := model.tst_rate(*ends, 300)) == pytest.approx(2.72e6, rel=0.01)
    calls = atoms.calc.calls
    assert model.tst_rate(*ends, 3e4, True) == pytest.approx(model.tst_rate(*ends, 3e4), rel=1e-4)
    heavy = [model.to_atoms(end) for end in ends]
    for each in (*heavy, atoms):
        each.set_masses(4 * each.get_masses())
    assert model.tst_rate(*heavy, 300) == pytest.approx(rate / 2)
    assert Potential(atoms).tst_rate(*ends, 300) == pytest.approx(rate / 2)
    ours = model.vibrations(ends[1])
    assert atoms.calc.calls - calls <= 4 * 4 + 2 + 2  # checks: 4 a rate, 1 a frame, 2 a Hessian
    theirs = Vibrations(model.to_atoms(ends[1]), range(8, 13), name=tmp_path / "v")
    theirs.run()
    assert ours.get_energies() == pytest.approx(theirs.get_energies(), abs=2e-5)
    with pytest.raises(ValueError, match="minimum must have 0 imaginary"):
        model.tst_rate(*ends[::-1], 300)
    with pytest.raises(ValueError, match="minimum must be a stationary point"):
        model.tst_rate(adatom(0.1), ends[1], 300)
    with pytest.raises(ValueError, match="same masses"):
        model.tst_rate(heavy[0], ends[1], 300)


@pytest.mark.parametrize("angle", [1.4, 3.1], ids=["bent", "linear"])
def test_a_molecules_rate_is_that_of_ases_ideal_gas(angle):
    atoms = hinge(angle)
    atoms.set_masses([1, 12, 16])
    model, levels = Potential(atoms), []
    points = [hinge(a).positions for a in (angle, 2.2)]
    ends = [torchgad.find_saddle(model, x, index=i, tol=1e-5, seed=0) for i, x in enumerate(points)]
    for index, end in enumerate(ends):
        linear = angle > 3 and not index
        quanta = np.sort(model.vibrations(end).get_energies().real)[-(3 + linear - index) :]
        shape = ("nonlinear", "linear")[linear]
        options = {"atoms": model.to_atoms(end), "symmetrynumber": 1, "spin": 0}
        gas = IdealGasThermo(quanta, shape, end.energy, vib_selection="all", **options)
        levels.append(gas.get_gibbs_energy(400, 1e5, verbose=False))
    kT = 400 * units.kB
    eyring = kT * units._e / units._hplanck * np.exp((levels[0] - levels[1]) / kT)
    assert model.tst_rate(*ends, 400, quantum=True) == pytest.approx(eyring, rel=1e-4)


CONSTRAINTS = {
    "bond": lambda: ase.constraints.FixBondLength(12, 8),
    "internals": lambda: ase.constraints.FixInternals(bonds=[[2.9, [12, 8]]], epsilon=1e-10),
    "pair": lambda: ase.constraints.Hookean(12, 8, k=3.0, rt=2.0),
    "point": lambda: ase.constraints.Hookean(12, [0.0, 1.0, 10.0], k=1.0, rt=0.5),
    "plane": lambda: ase.constraints.Hookean(12, (0, 0, 1, -9.0), k=1.0),
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_constraint_on_a_distance_gives_the_minimum_of_ases_optimiser(kind):
    theirs, ours = adatom(0.1), adatom(0.1)
    for atoms in (theirs, ours):
        atoms.constraints = [*atoms.constraints, CONSTRAINTS[kind]()]
    theirs.set_positions(theirs.positions)
    found = torchgad.find_saddle(model := Potential(ours), ours, index=0, seed=0)
    BFGS(theirs, logfile=None).run(1e-4, 200)
    assert found.converged and np.linalg.norm(found.x.numpy() - theirs.positions.ravel()) < 2e-3
    assert found.energy == pytest.approx(theirs.get_potential_energy(), abs=1e-5)
    assert len(model.frequencies(found)) == 15 - (kind in ("bond", "internals"))
    assert Optimizer(ours, index=0, logfile=None).run(1e-3)
    assert ours.get_potential_energy() == pytest.approx(found.energy, abs=1e-5)


def test_a_molecule_with_stretched_rigid_bonds_bends_over_its_barrier():
    start, end = hinge(1.4), hinge(2.9)
    start.set_constraint(ase.constraints.FixBondLengths([(0, 1), (1, 2)], bondlengths=[1.1, 1.1]))
    model = Potential(start)
    pathway = torchgad.connect(model, start, end, seed=0)
    assert pathway.converged and pathway.barrier == pytest.approx(0.512, abs=1e-4)
    for x in pathway.path.reshape(-1, 3, 3):
        assert (x[::2] - x[1]).norm(dim=1).tolist() == pytest.approx([1.1, 1.1], abs=1e-6)
    # Two unit masses swing about a third at 1.1 Å, where the energy has this curvature.
    curvature, masses = -4.8 * 0.64, start.get_masses()
    # Wilson's G for the angle, less what the two rigid bonds take of it.
    inverse_inertia = (5.2 - 2 * 0.64 / 1.4) / masses[0] / 1.1**2
    quantum = units._hbar * units.m * (-curvature * inverse_inertia / units._e / units._amu) ** 0.5
    assert model.frequencies(pathway.saddles[0]) == pytest.approx(
        [-quantum / units.invcm], rel=2e-3
    )
    with pytest.raises(ValueError, match="fixed length"):
        torchgad.ExtendedLagrangian(model, lambda y: y[:, 0], 1.0, 1.0)


@pytest.mark.parametrize("reach", [0.5, 9.0], ids=["taut", "slack"])
def test_a_tether_leaves_a_cluster_the_motions_that_do_not_stretch_it(reach):
    atoms = tetramer()
    atoms.constraints = [
        ase.constraints.Hookean(i, [x, 0.0, 0.0], k=1.0, rt=reach) for i, x in ((0, -2), (1, 5))
    ]
    found = torchgad.find_saddle(Potential(atoms), atoms, index=0, seed=0)
    assert found.converged and (found.energy > -2.39) == (reach < 1)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["C2H6", "CH3CH2OH", "C6H6", "slab"]))
def test_match_undoes_a_renumbering(seed, name):
    random, free = np.random.default_rng(seed), name != "slab"
    reactant = ase.build.molecule(name) if free else adatom(0)
    product = reactant.copy()
    product.positions += (moves := 0.1 * random.normal(size=(len(product), 3)))
    product = product[random.permutation(len(product))]
    if free:
        product.rotate(random.uniform(0, 360), random.normal(size=3))
    else:
        product.positions += random.integers(-1, 2, (len(product), 2)) @ product.cell[:2]
    found = match(reactant, product)
    assert sorted(found.positions.tolist()) == sorted(product.positions.tolist())
    if free:
        ase.build.minimize_rotation_and_translation(reactant, found)
    left = ase.geometry.find_mic(found.positions - reactant.positions, found.cell, found.pbc)[0]
    assert (found.numbers == reactant.numbers).all()
    assert np.linalg.norm(left) <= np.linalg.norm(moves) + 1e-9


def test_connect_says_when_the_numbering_makes_the_way_long():
    start, end = adatom(0), adatom(1)
    end.positions[[8, 11]] = end.positions[[11, 8]]
    with pytest.warns(UserWarning) as caught:
        found = torchgad.connect(Potential(start), start, end, max_force_calls=5)
    assert "ase.match" in str(caught[0].message) and "to 2.9 Å" in found.message
    assert np.allclose(match(start, end).positions, adatom(1).positions)
    with pytest.raises(ValueError, match="Al12Au and H2O"):
        match(start, ase.build.molecule("H2O"))


def test_explore_finds_an_adatoms_hop_first_and_knows_the_next_site_for_a_copy():
    slab = ase.build.fcc100("Cu", size=(3, 3, 2), vacuum=5.0)
    ase.build.add_adsorbate(slab, "Cu", 1.7, "hollow")
    slab.set_constraint(ase.constraints.FixAtoms(mask=slab.get_tags() > 1))
    slab.calc = EMT()
    with pytest.warns(torchgad.SearchWarning):
        found = torchgad.explore(Potential(slab), slab, max_force_calls=250, seed=0)
    assert found.saddles[0].energy - found.minima[0].energy == pytest.approx(0.424, abs=1e-3)
    assert found.connections[0].minima == (0, 0)
    shape = Potential(slab)._lattice().shape
    x = found.minima[0].x.reshape(-1, 3)
    assert torch.allclose(shape(x[[*range(9), 18, *range(10, 18), 9]]), shape(x))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.tuples(*[st.booleans()] * 3))
def test_neighbours_are_those_of_ase_in_any_cell(seed, pbc):
    random = np.random.default_rng(seed)
    cell, radii = 4 * np.eye(3) + random.normal(size=(3, 3)), random.uniform(1, 3, 5)
    atoms = Atoms("H5", 4 * random.normal(size=(5, 3)), cell=cell, pbc=pbc)
    tables = (neighbours(atoms, radii), neighbor_list("ijSD", atoms, radii))
    ours, theirs = (sorted(np.column_stack(table).round(8).tolist()) for table in tables)
    assert np.allclose(ours, theirs)


@pytest.mark.parametrize("name", ["CH3CN", "C6H6", "H2CO", "CO2", "H2"])
def test_internals_have_their_slopes_and_a_turn_of_the_whole_costs_little(name):
    atoms = ase.build.molecule(name, calculator=EMT())
    atoms.rattle(0.02, seed=1)
    internals = Internals(Potential(atoms)._bonds(x := atoms.positions.ravel()))
    move, nudge = np.random.default_rng(0).normal(size=(2, len(x))) * [[0.05], [1e-7]]
    values, slopes = internals.at(move)
    assert internals.at(move + nudge)[0] - values == pytest.approx(slopes @ nudge, abs=1e-11)
    turn = np.cross(atoms.positions - atoms.positions.mean(0), [1.0, 2, 3]).ravel()
    stiffness = internals.stiffness().toarray()
    assert 0 < np.linalg.eigvalsh(stiffness)[0] < turn @ stiffness @ turn / (turn @ turn) < 0.5
