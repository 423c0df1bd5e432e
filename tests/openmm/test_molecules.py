"""Variables and molecules at the walls of a periodic box."""

import math

import numpy as np
import pytest

from tests.descent import quietly
from tests.openmm.parts import (
    CUBE,
    KT,
    SKEWED,
    FreeEnergy,
    centroid,
    compound,
    external,
    nested,
    openmm,
    pair,
    periodic,
    rotor,
    springs,
    system_of,
    turned,
    wrapped,
)
from tests.processes import ROOT
from torchgad import find_saddle
from torchgad.openmm.engine import Engine


def read(system, positions, *cvs):
    return FreeEnergy(system, cvs, 1e3, 300).cv(positions).tolist()


def test_saddle_of_a_distance_through_the_wall():
    system = system_of([20, 20], periodic(pair("10*(((r-0.5)/0.1)^2-1)^2")), box=CUBE)
    model = FreeEnergy(system, [pair("r")], 4e4, 300)
    found = find_saddle(model, [0.48], [[0.1, 0, 0], [1.62, 0, 0]], tol=0.004, seed=0)
    assert found.converged and found.x.item() == pytest.approx(0.4974, abs=0.004)


def contacts(cutoff=None):
    force = openmm.CustomNonbondedForce("c*w1*w2*r")
    force.addGlobalParameter("c", 0.5)
    force.addPerParticleParameter("w")
    for weight in (1, 2, 3):
        force.addParticle([weight])
    force.addInteractionGroup([0, 1], [0, 1, 2])
    force.addExclusion(1, 2)
    if cutoff:
        force.setNonbondedMethod(force.CutoffNonPeriodic)
        force.setCutoffDistance(cutoff)
    return force


@pytest.mark.parametrize("box", [CUBE, SKEWED])
def test_variables_between_molecules_take_the_nearest_image(box):
    positions = np.array([[0, 0, 0], [0.3, 0, 0], [0, 0.4, 0]]) + [[0, 0, 0], box[2], -box[1]]
    angle = openmm.CustomAngleForce("theta")
    angle.addAngle(1, 0, 2)
    cvs = [nested("2*\n u", pair("r")), centroid("distance(g1,g2)", [1], [2]), angle]
    cvs += [compound("distance(p1,p2)", (0, 2)), contacts(), contacts(0.9)]
    expected = [0.6, 0.5, math.pi / 2, 0.4, 0.9, 0.9]
    assert read(system_of([1] * 3, box=box), positions, *cvs) == pytest.approx(expected)
    assert read(system_of([1] * 3), positions, pair("r"))[0] > 1.5  # there is no box


def test_variable_that_cannot_follow_the_box_is_refused():
    energy = openmm.NonbondedForce()
    for _ in range(2):
        energy.addParticle(1, 0.1, 0)
    with pytest.raises(ValueError, match=r"cvs\[0\] must follow the periodic box"):
        read(system_of([1, 1], box=CUBE), np.eye(2, 3), energy)


def test_variable_between_molecules_leaves_a_barostat_its_count_of_them():
    system = system_of([40] * 16, openmm.MonteCarloBarostat(40, 300, 1), box=CUBE)
    model = FreeEnergy(system, [pair("exp(-r^2)", *((0, i) for i in range(1, 16)))], 1e-9, 300)
    engine, volumes = Engine(model._recipe, CUBE), []
    engine.place(np.append(np.arange(48.0) % 1.9, CUBE))
    for _ in range(200):
        engine.integrator.step(20)
        volumes.append(np.prod(engine.state()[-9::4]))
    assert np.mean(volumes) * 40 * 0.0602214 / KT == pytest.approx(16 + 1, abs=2.0)


def test_minimum_of_a_molecule_whose_constraint_crosses_the_wall():
    system = system_of([20] * 3, periodic(springs((1, 2), length=0.1, k=1e5)), box=CUBE)
    system.addConstraint(0, 1, 0.1)
    model = FreeEnergy(system, [pair("r", (1, 2))], 4e5, 300)
    start = [[1.95, 0, 0], [0.05, 0, 0], [0.15, 0, 0]]
    found = find_saddle(model, [0.1], start, index=0, tol=0.002, seed=0)
    assert found.converged and found.x.item() == pytest.approx(0.1005, abs=0.002)


BONDS = [(i, i + 1) for i in range(11)]
CHAINS = {
    "harmonic": lambda: springs(*BONDS),
    "periodic": lambda: periodic(springs(*BONDS)),
    "morse": lambda: pair("30*(1-exp(-20*(r-0.15)))^2", *BONDS),
    "fene": lambda: pair("-log(1-(r/0.3)^2)", *BONDS),
    "nested": lambda: nested("u", springs(*BONDS)),
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("box", [CUBE, SKEWED])
def test_split_chain_longer_than_half_the_box_keeps_its_length(name, box):
    line = np.outer(np.arange(12) - 4.3, [0.1, 0.1, 0.05])
    system = system_of([12] * 12, CHAINS[name](), box=box)
    cvs = pair("r", (0, 11)), centroid("distance(g1,g2)", range(6), range(6, 12))
    assert read(system, wrapped(line, box), *cvs) == pytest.approx([1.65, 0.9])


def test_long_bond_that_ignores_the_box_is_not_taken_for_a_split_one():
    for force, r in [
        (springs((0, 1), length=1.7), 1.7),
        (pair("1e3*(r-1.7)^2"), 1.7),
        (pair("r"), 1.3),
    ]:
        system = system_of([1, 1], force, box=CUBE)
        assert read(system, [[0, 0, 0], [r, 0, 0]], pair("r")) == pytest.approx([r])


def test_virtual_site_lies_between_its_parents_when_they_are_split():
    system = system_of([1, 1, 0, 1], box=CUBE)
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
    positions = [[1.9, 0, 0], [0.1, 0, 0], [1.0, 0, 0], [0, 0.3, 0]]
    assert read(system, positions, pair("r", (2, 3))) == pytest.approx([0.3])


SPLIT = [[1.95, 0, 0], [0.1, 0, 0]]


def test_atoms_that_are_tied_to_the_laboratory_stay_where_they_are():
    def places(bond, *fields):
        system = system_of([1, 1], bond, *fields, box=CUBE)
        return FreeEnergy(system, [pair("r")], 1, 300)._whole(np.ravel(SPLIT))[::3].tolist()

    assert places(springs((0, 1)), external("x", 0)) == pytest.approx([1.95, 2.1])
    assert places(springs((0, 1)), external("x", 1)) == pytest.approx([-0.05, 0.1])
    assert places(springs((0, 1)), external("1e3*x^2", 0, 1)) == pytest.approx([-0.05, 0.1])
    assert places(periodic(springs((0, 1))), external("x", 0, 1)) == [1.95, 0.1]
    assert places(periodic(springs((0, 1))), external("z", 0, 1)) == pytest.approx([1.95, 2.1])
    system = system_of([1, 1], springs((0, 1)), box=CUBE)
    assert read(system, SPLIT, external("x", 1), pair("r")) == pytest.approx([0.1, 0.15])
    system = system_of([1, 1], periodic(springs((0, 1))), box=CUBE)
    assert read(system, SPLIT, external("x", 0), external("x", 1)) == [1.95, 0.1]
    assert read(system, SPLIT, centroid("x1", [0, 1])) == pytest.approx([2.025])


def test_rotor_whose_fixed_atoms_are_split_too():
    model = FreeEnergy(rotor(box=SKEWED), [compound("dihedral(p1,p2,p3,p4)")], 300, 300)
    start = wrapped(turned(2.8) - 0.07, SKEWED)
    found = find_saddle(model, model.cv(start), start, tol=0.05, seed=0)
    assert found.converged and found.x.item() == pytest.approx(0.1 - math.pi, abs=0.05)


def test_chain_that_is_bonded_to_its_own_image_is_left_split():
    ring = [(i, (i + 1) % 10) for i in range(10)]
    system = system_of([1] * 10, periodic(springs(*ring, length=0.2)), box=CUBE)
    line = np.outer(np.arange(10), [0.2, 0, 0])
    cvs = pair("r", (0, 9)), pair("r", (1, 5))
    assert read(system, line, *cvs) == pytest.approx([0.2, 0.8])
    with pytest.raises(ValueError, match="cannot be made whole"):
        read(system, line, pair("r", (0, 6)))


def test_dipeptide_wrapped_atom_by_atom_is_sampled_as_the_whole_one_is():
    app = pytest.importorskip("openmm.app")
    pdb = app.PDBFile(str(ROOT / "examples" / "alanine_dipeptide.pdb"))
    pdb.topology.setPeriodicBoxVectors(1.2 * SKEWED)
    options = {"nonbondedMethod": app.CutoffPeriodic, "constraints": app.HBonds}
    system = app.ForceField("amber99sb.xml").createSystem(pdb.topology, **options)
    model = FreeEnergy(system, [pair("r", (1, 18))], 1e4, 300)
    whole = pdb.getPositions(asNumpy=True)._value
    split = wrapped(whole - whole.mean(0), 1.2 * SKEWED)
    assert model.cv(split).item() == pytest.approx(np.linalg.norm(whole[1] - whole[18]))
    y = quietly(model, model.cv(split), split, seed=0, max_force_calls=6000).y.reshape(-1, 22, 3)
    assert len(y) > 1 and (y - y.mean(1, keepdim=True)).norm(dim=2).max() < 0.7
