"""A State brings its box, and later calls keep it."""

import numpy as np
import pytest

import torchgad
from tests.descent import quietly
from tests.openmm.parts import (
    CUBE,
    FreeEnergy,
    external,
    openmm,
    pair,
    periodic,
    springs,
    state_of,
    system_of,
)
from torchgad import barrier, find_saddle

WIDE = 2.4 * np.eye(3)
START = [[0, 0, 0], [1.1, 0, 0]]


def tethered(*more):
    """The second atom is tied to the first's image at x = L: W is 500/1.1 (x - L + 1)²."""
    tether = openmm.CustomCompoundBondForce(2, "500*pointdistance(x1-1,y1,z1,x2,y2,z2)^2")
    tether.addBond([0, 1])
    system = system_of([0, 20], periodic(tether), *more, box=CUBE)
    return FreeEnergy(system, [external("x", 1)], 1e4, 300)


def minimum(y0, x0=1.1, **options):
    return find_saddle(tethered(), [x0], y0, index=0, tol=0.02, seed=0, **options)


@pytest.fixture(scope="module")
def found():
    return minimum(state_of(START, WIDE))


def test_box_of_a_state_is_used_and_travels_with_the_result(found, tmp_path):
    assert found.converged and found.x.item() == pytest.approx(1.4, abs=0.02)
    torchgad.save(found, tmp_path / "result.pt")
    again = minimum(torchgad.load(tmp_path / "result.pt").y, 1.3, known=found)
    assert again.converged and again.x.item() == pytest.approx(1.4, abs=0.02)
    usual = minimum(state_of(START, CUBE))
    assert usual.y.shape[1] == 6 and usual.x.item() == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize("y0", [None, START])
def test_barrier_takes_the_box_of_a_result_at_either_end(found, y0):
    rise = 500 / 1.1 * (0.1**2 - (found.x.item() - 1.4) ** 2)
    for ends, exact in [((found, [1.3]), rise), (([1.3], found), -rise)]:
        value = barrier(tethered(), *ends, y0, tol=0.7, seed=0)
        assert value.converged and value.value.item() == pytest.approx(exact, abs=0.7)


def test_two_boxes_are_never_mixed(found):
    other = state_of(START, 2.2 * np.eye(3))
    with pytest.warns(UserWarning, match="another model .box is"):
        assert minimum(other, known=found).x.item() == pytest.approx(1.2, abs=0.02)
    with pytest.raises(ValueError, match="share one box"):
        barrier(tethered(), [1.3], found, other)
    with pytest.raises(ValueError, match="share one box"):
        minimum([other, state_of(START, WIDE)])


def test_each_of_several_starts_and_an_average_take_their_own_state():
    states = [state_of(START, box) for box in (CUBE, WIDE)]
    both = torchgad.find_saddles(tethered(), [[1.1]] * 2, states, index=0, tol=0.02, seed=0)
    assert [result.x.item() for result in both] == pytest.approx([1.0, 1.4], abs=0.02)
    mean = torchgad.Averaged(tethered(), states[1], seed=0, effort=4).estimate(
        [1.2], jacobian=False
    )
    assert abs(mean.force.item() - 200 / 1.1) < 4 * mean.stderr < 90  # the default box gives -182


def test_barostat_starts_from_the_box_of_a_state():
    model = tethered(openmm.MonteCarloBarostat(1, 300, 10**6))
    y = quietly(model, [1.1], state_of(START, WIDE), seed=0, max_force_calls=8000).y
    assert len(y) > 1 and np.allclose(y[:, -9:], WIDE.ravel())


def test_cv_reads_each_state_in_its_own_box():
    distance = openmm.CustomBondForce("r")
    distance.addBond(0, 1)
    model = FreeEnergy(system_of([1, 1], box=CUBE), [distance], 1, 300)
    states = [state_of([[0, 0, 0], [1.8, 0, 0]], box) for box in (WIDE, CUBE)]
    assert model.cv(states[0]).tolist() == pytest.approx([0.6])
    assert model.cv(states).ravel().tolist() == pytest.approx([0.6, 0.2])


def test_state_that_does_not_fit_is_named():
    with pytest.raises(ValueError, match="y0 is a State with no positions"):
        minimum(state_of(START, WIDE, getPositions=False))
    with pytest.raises(ValueError, match="State of 3 atoms"):
        minimum(state_of(np.eye(3), WIDE))
    field = external("k*x")
    field.addGlobalParameter("k", 1.0)
    system = system_of([1], field)
    context = openmm.Context(system, openmm.VerletIntegrator(1e-3))
    context.setPositions([[0, 0, 0]])
    context.setParameter("k", 2.0)
    state = context.getState(getPositions=True, getParameters=True)
    with pytest.warns(UserWarning, match="'k': 2.0"):
        FreeEnergy(system, [external("x")], 1, 300).cv(state)


def test_replicas_are_written_as_models_with_their_box_and_whole_molecules(tmp_path):
    from openmm import app, unit

    topology = app.Topology()
    residue = topology.addResidue("UNK", topology.addChain())
    for name in ("C1", "C2"):
        topology.addAtom(name, app.element.carbon, residue)
    model = FreeEnergy(system_of([12, 12], springs((0, 1)), box=CUBE), [pair("r")], 1e4, 300)
    split = [[0.05, 0, 0], [1.9, 0, 0]]
    found = torchgad.find_saddle(model, [0.15], split, index=0, tol=0.02, seed=0)
    model.write_pdb(tmp_path / "replicas.pdb", found, topology)
    pdb = app.PDBFile(str(tmp_path / "replicas.pdb"))
    frames = [pdb.getPositions(True, i) / unit.nanometer for i in range(pdb.getNumFrames())]
    assert np.reshape(frames, (-1, 6)) == pytest.approx(found.y.numpy(), abs=1e-4)
    assert pdb.topology.getUnitCellDimensions()[0] / unit.nanometer == pytest.approx(2)
    assert topology.getPeriodicBoxVectors() is None
    with pytest.raises(ValueError, match="topology must have the system's 2 atoms"):
        model.write_pdb(tmp_path / "replicas.pdb", found, app.Topology())
    assert app.PDBFile(str(tmp_path / "replicas.pdb")).getNumFrames() == len(found.y)
