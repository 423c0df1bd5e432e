import functools

import numpy as np
import pytest
import torch
from scipy import integrate

import torchgad
from tests import kinetic
from tests.kinetic import CASES
from torchgad import committor

FEW = {"replicas": 16, "tol": 0.1, "seed": 0}


@functools.cache
@kinetic.rough_heights()
def beside_a_bystander():
    case = CASES["overdamped"]._replace(angle=0.0, kappa=100.0)
    return case.model(), case.connect(**FEW)


def true_committor(u):
    grid = np.linspace(-1, 1, 2001)
    rise = integrate.cumulative_trapezoid(np.exp(kinetic.double_well(grid)), grid, initial=0)
    return torch.from_numpy(np.interp(u, grid, rise / rise[-1]))


@pytest.mark.xdist_group("committor")
def test_an_exact_variable_raises_no_alarm_although_a_soft_spring_spreads_the_committors():
    model, pathway = beside_a_bystander()
    found = committor(model, pathway, features={"bystander": lambda y: y[:, 1]}, seed=0)
    exact = true_committor(found.y[:, 0])
    assert found.converged and found.adequate and "describe this step" in found.message
    assert found.y.shape == (64, 2) and found.ranking[0][1] < 0.1 and found.plot().axes
    assert abs((found.values - exact).mean()) < 4 * 0.5 / 1280**0.5
    # The binomial noise moves a spread by about 2 · 0.1 / (2 √64).
    assert (
        found.spread == pytest.approx(float(exact.std()), abs=4 * 0.1 / 8) and found.spread > 0.15
    )
    assert "untested" in pathway.message and "untested" in pathway.saddles[0].message


def test_a_variable_askew_is_found_out_and_what_it_lacks_ranks_first():
    """An angle that lies on its cut must do as well as the coordinate that it stands for."""

    def potential(y):
        return kinetic.double_well(y[:, 0]) + 20 * y[:, 1:].square().sum(1)

    model = torchgad.ExtendedLagrangian(potential, lambda y: y[:, :1] + 0.9 * y[:, 1:2], 300.0, 1.0)
    options = {"tol": 0.1, "seed": 0, "max_force_calls": 1_800_000}
    with pytest.warns(torchgad.SearchWarning, match="joined, but the barrier"):
        pathway = torchgad.connect(model, [-1.0], [1.0], [-1.0, 0.0, 0.0], **options)
    # By quadrature. On the string, the replicas relax ten times as slowly there as at its start.
    assert pathway.saddles[0].x.item() == pytest.approx(0.0418, abs=0.01)
    features = {"idle": lambda y: y[:, 2], "angle": lambda y: torch.atan2(y[:, 1], y[:, 2] - 2)}
    found = committor(model, pathway, features=features, seed=0)
    assert found.converged and not found.adequate and "Add angle." in found.message
    assert found.ranking[0][1] > 0.3 and found.ranking[1][1] < 0.1


@kinetic.rough_heights()
def test_openmm_takes_forces_and_functions_as_features_and_writes_the_structures(tmp_path):
    openmm = pytest.importorskip("openmm")
    pytest.importorskip("openmm.app")
    model, y0 = kinetic.particle(CASES["high-friction"])
    (height := openmm.CustomExternalForce("z")).addParticle(0)
    pathway = torchgad.connect(model, [-1.0], [1.0], y0, tol=0.1, seed=0)
    features = {"force": height, "function": lambda y: y[:, 2]}
    found = committor(model, pathway, features=features, structures=24, shots=10, seed=0)
    assert found.adequate and found.ranking[0][1] == pytest.approx(found.ranking[1][1])
    assert found.mean == pytest.approx(0.5, abs=4 * 0.2 / 24**0.5)
    topology = openmm.app.Topology()
    topology.addAtom("AR", openmm.app.element.argon, topology.addResidue("AR", topology.addChain()))
    model.write_pdb(tmp_path / "saddle.pdb", found, topology)
    assert openmm.app.PDBFile(str(tmp_path / "saddle.pdb")).getNumFrames() == 24


@pytest.mark.filterwarnings("ignore:overflow")
@kinetic.rough_heights()
def test_an_atom_on_a_calculator_has_a_committor_although_its_first_step_is_unstable():
    ase = pytest.importorskip("ase")
    from ase.calculators.calculator import Calculator

    class Wells(Calculator):
        implemented_properties = ("energy", "forces")

        def calculate(self, atoms, *_):
            ((u, *rest),) = atoms.positions
            forces = -np.array([[28 * u * (u**2 - 1) + 1, *(40 * np.array(rest))]])
            energy = kinetic.double_well(u) + 20 * np.square(rest).sum()
            self.atoms, self.results = atoms.copy(), {"energy": energy, "forces": forces}

    atoms = ase.Atoms("H", [[-1, 0, 0]], calculator=Wells())
    (potential := torchgad.ase.Potential(atoms)).zero_modes = None
    model = torchgad.ExtendedLagrangian(potential, lambda y: y[:, :1], 300.0, 1.0, friction=15.0)
    torch_model = torchgad.ExtendedLagrangian(
        lambda y: kinetic.double_well(y[:, 0]) + 20 * y[:, 1:].square().sum(1), model.cv, 300.0, 1.0
    )
    pathway = torchgad.connect(torch_model, [-1.0], [1.0], [-1.0, 0.0, 0.0], **FEW)
    found = committor(model, pathway, structures=6, shots=8, seed=0)
    assert found.converged and found.mean == pytest.approx(0.5, abs=4 * 0.5 / 48**0.5)
    frames = potential.to_atoms(found)
    assert [frame.info["committor"] for frame in frames] == found.values.tolist()
