"""Real OpenMM on tiny systems whose free energy is a quadrature."""

import copy
import math
import runpy
import sys

import numpy as np
import pytest
import torch

import torchgad
from tests.processes import ROOT
from tests.restrained import smoothed, stationary
from torchgad import SearchWarning, Status, barrier, find_saddle

openmm = pytest.importorskip("openmm")
app = pytest.importorskip("openmm.app")
unit = openmm.unit
FreeEnergy, torsion = torchgad.openmm.FreeEnergy, torchgad.openmm.torsion

KT, KAPPA = 2.4943388, 300.0
CHAIN = [[0.15, 0.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.15], [0.0, 0.15, 0.15]]  # at +90°


def chain(constrained=False, box=None):
    """Four atoms. Bonds and angles do not couple to the torsion, so its own term is its W."""
    system = openmm.System()
    for _ in range(4):
        system.addParticle(12.0)
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    for i in range(3):
        bonds.addBond(i, i + 1, 0.15, 2e4)
    if constrained:  # the middle bond's metric does not depend on the torsion
        system.addConstraint(1, 2, 0.15)
    for i in range(2):
        angles.addAngle(i, i + 1, i + 2, math.pi / 2, 400.0)
    twist = openmm.CustomTorsionForce("-10*cos(theta+0.04)")
    twist.addTorsion(0, 1, 2, 3)
    for force in (bonds, angles, twist):
        force.setUsesPeriodicBoundaryConditions(box is not None)
        system.addForce(force)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*(box * np.eye(3)))
    return system


def chain_energy(x):
    return smoothed(x, lambda u: -10 * torch.cos(u + 0.04), kappa=KAPPA, kT=KT, period=2 * math.pi)


def twisted(system=None, **options):
    return FreeEnergy(system or chain(), [torsion(0, 1, 2, 3)], KAPPA, 300, **options)


def alanine():
    pdb = app.PDBFile(str(ROOT / "examples" / "alanine_dipeptide.pdb"))
    system = app.ForceField("amber99sb.xml").createSystem(pdb.topology)
    model = FreeEnergy(system, [torsion(4, 6, 8, 14), torsion(6, 8, 14, 16)], 1000, 300)
    return model, pdb.getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def test_saddle_at_the_cut_with_a_constraint_and_atoms_across_a_box_leaves_the_system_alone():
    system, cv = chain(constrained=True, box=2.0), torsion(0, 1, 2, 3)
    before = [openmm.XmlSerializer.serialize(thing) for thing in (system, cv)]
    model = FreeEnergy(system, [cv], KAPPA, 300)
    positions = np.array(CHAIN) + [[2.0, 0, 0], [0, 0, 0], [0, 0, 0], [0, -2.0, 0]]
    found = find_saddle(model, [-2.6], positions, tol=0.05, seed=0)
    assert found.converged and found.index == 1
    assert abs(math.remainder(found.x.item() - (math.pi - 0.04), 2 * math.pi)) < 0.05
    assert abs(found.eigenvalues[0] - 10) < 4 * found.eigenvalue_stderr[0] + 0.5
    atoms = found.y.reshape(-1, 4, 3)
    assert ((atoms[:, 1] - atoms[:, 2]).norm(dim=1) - 0.15).abs().max() < 1e-5
    assert before == [openmm.XmlSerializer.serialize(thing) for thing in (system, cv)]


def test_barrier_in_units_agrees_with_quadrature():
    kappa = (KAPPA / 4.184) * unit.kilocalorie_per_mole / unit.radian**2
    model = FreeEnergy(chain(), [torsion(0, 1, 2, 3)], kappa, 300 * unit.kelvin)
    positions, tol = 10 * np.array(CHAIN) * unit.angstrom, 0.15 * unit.kilocalorie_per_mole
    found = barrier(model, [90 * unit.degree], [-170] * unit.degree, positions, tol=tol, seed=0)
    exact = chain_energy(math.radians(-170)) - chain_energy(math.pi / 2)
    assert found.converged and abs(found.value - exact) < 4 * found.stderr < 1


def particle():
    """One atom in a double well along x that stiffens a spring along y."""
    system, cv = openmm.System(), openmm.CustomExternalForce("x")
    system.addParticle(10.0)
    well = openmm.CustomExternalForce("10*(x^2-1)^2+50*exp(3*x)*y^2+50*z^2")
    for force in (well, cv):
        force.addParticle(0)
    system.addForce(well)
    return FreeEnergy(system, [cv], KAPPA, 300, friction=3 / unit.picosecond)


def particle_energy(x):
    return smoothed(x, lambda u: 10 * (u**2 - 1) ** 2 + 1.5 * KT * u, kappa=KAPPA, kT=KT)


@pytest.mark.parametrize("method", ["auto", "hmm"])
def test_hidden_entropy_moves_the_saddle(method):
    found = find_saddle(particle(), [-0.2], [[-0.2, 0, 0]], tol=0.02, method=method, seed=0)
    exact = stationary(particle_energy, -0.5, 0.5)
    assert found.converged and exact > 0.09 and abs(found.x - exact) < 0.02


def test_seed_gives_one_result_even_across_a_checkpoint_and_a_copy(tmp_path):
    def search(model, seed=0, **options):
        return find_saddle(model, [0.0], [[0.0, 0, 0]], tol=0.05, seed=seed, **options)

    whole, file = search(particle(), log_dir=tmp_path / "log"), tmp_path / "search.pt"
    with pytest.warns(SearchWarning):
        search(particle(), checkpoint=file, callback=lambda report: report.step == 1)
    resumed = search(copy.deepcopy(particle()), checkpoint=file)
    assert torch.equal(whole.x, resumed.x) and whole.force_calls == resumed.force_calls
    assert not torch.equal(whole.x, search(particle(), seed=1).x)
    other = particle()
    other._recipe = type(other._recipe)(**{**vars(other._recipe), "temperature": 310.0})
    with pytest.raises(ValueError, match="another model: temperature"):
        search(other, checkpoint=file)


def test_barostat_gives_an_ideal_gas_its_volume_and_the_box_travels_with_the_replicas():
    system = chain(box=3.0)
    positions = CHAIN + [[0.1 * i, 1.0, 1.0] for i in range(18)]
    for _ in range(18):
        system.addParticle(40.0)
    system.addForce(openmm.MonteCarloBarostat(40.0, 300.0, 2))
    averaged = torchgad.Averaged(twisted(system), positions, seed=0, effort=1)
    found = averaged.estimate([1.5], jacobian=False)
    exact = -torch.autograd.functional.jacobian(chain_energy, torch.tensor(1.5).double())
    assert abs(found.force - exact) < 4 * found.stderr
    with pytest.warns(SearchWarning):
        y = find_saddle(twisted(system), [1.5], positions, seed=0, max_force_calls=20_000).y
    volumes = y[:, -9:].reshape(-1, 3, 3).det()
    unit_volume = KT / (40.0 * 0.0602214)  # kT / p in nm³; 19 molecules have 20 of it on average
    assert abs(volumes.mean() / unit_volume - 20) < 4 * math.sqrt(20 / len(y))
    with pytest.raises(ValueError, match="MonteCarloBarostat, 300 K"):
        FreeEnergy(system, [torsion(0, 1, 2, 3)], KAPPA, 350)


def handedness(y):
    atoms = torch.as_tensor(y).reshape(-1, 22, 3)
    return (atoms[:, [6, 10, 14]] - atoms[:, 8:9]).det().sign()


def test_far_start_and_strained_atoms_are_eased_in_without_changing_the_isomer():
    model, positions = alanine()
    positions[7] += 0.8 * (positions[7] - positions[6])
    with pytest.warns(SearchWarning, match="budget"):
        found = find_saddle(model, [1.06, -0.7], positions, seed=0, max_force_calls=45_000)
    assert found.force_calls <= 45_000
    assert (model.cv(found.y) - found.x).abs().max() < 0.4
    assert (handedness(found.y) == handedness(positions)).all()


def test_start_that_the_molecule_cannot_reach_ends_with_a_message():
    length = openmm.CustomBondForce("r")
    length.addBond(1, 2)
    model = FreeEnergy(chain(constrained=True), [length], 1e4, 300)
    with pytest.warns(SearchWarning, match=r"too far from q\(y0\)"):
        assert find_saddle(model, [1.5], CHAIN, seed=0).status is Status.DIVERGED


def test_bad_starts_are_refused_by_name():
    model, positions = alanine()
    clashing, coinciding = positions.copy(), positions.copy()
    clashing[15], coinciding[15] = positions[5] + 0.04, positions[5]
    for x0, y0, words in [
        ([0, 0], clashing, r"clashing atoms.*\b15\b"),
        ([0, 0], coinciding, "clashing atoms"),
        ([0, 0], 10 * positions, "not ångströms"),
        ([0, 0], positions[:-1], r"22 atoms.*\(21, 3\)"),
        ([0, 0], positions * unit.kelvin, "y0 must be in a unit like"),
        ([0, 0], None, "y0 is missing"),
        ([0, 0, 0], positions, "each of the 2 cvs"),
        ([-79, 55], positions, "degrees"),
    ]:
        with pytest.raises(ValueError, match=words):
            find_saddle(model, x0, y0)


def test_bad_models_are_refused_by_name():
    for make, words in [
        (lambda: FreeEnergy(chain(), [torsion(0, 1, 2, 4)], 1, 300), r"cvs\[0\].*out of range"),
        (lambda: torsion(0, 1, 2, -1), "atom index"),
        (lambda: torsion(0, 1, 2, 1), "four different"),
        (lambda: FreeEnergy(chain(), [(0, 1, 2, 3)], 1, 300), "cvs must be"),
        (lambda: FreeEnergy("system.xml", [torsion(0, 1, 2, 3)], 1, 300), "system must be"),
        (lambda: FreeEnergy(chain(), [torsion(0, 1, 2, 3)], [1, 2], 300), "kappa must be"),
        (lambda: FreeEnergy(chain(), [torsion(0, 1, 2, 3)], 1, 300 * unit.nanometer), "kelvin"),
        (lambda: twisted(platform="Abacus"), "platform must be"),
        (lambda: find_saddle(twisted(), [0.0], CHAIN, method="scm"), "(?i)scm"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            make()


def test_openmm_that_is_absent_or_too_old_is_explained(monkeypatch):
    monkeypatch.setattr(openmm, "__version__", "8.10.1")
    runpy.run_path(torchgad.openmm.__file__)
    monkeypatch.setattr(openmm, "__version__", "8.2")
    with pytest.raises(ImportError, match=r"8.3 or later \(this is 8.2\)"):
        runpy.run_path(torchgad.openmm.__file__)
    monkeypatch.setitem(sys.modules, "openmm", None)
    with pytest.raises(ImportError, match="pip install"):
        runpy.run_path(torchgad.openmm.__file__)


def test_norm_weights_leave_the_barrier_as_it_is():
    model = twisted()
    model.norm_weights = 4.0
    found = barrier(model, [0.0], [1.5], CHAIN, tol=1.0, seed=0)
    exact = chain_energy(torch.tensor(1.5).double()) - chain_energy(torch.tensor(0.0).double())
    assert abs(found.value - exact) <= found.error_bound <= 1.0


def test_the_barrier_between_the_dipeptides_minima_converges_with_rigid_bonds():
    pdb = app.PDBFile(str(ROOT / "examples" / "alanine_dipeptide.pdb"))
    system = app.ForceField("amber99sb.xml").createSystem(pdb.topology, constraints=app.HBonds)
    model = FreeEnergy(system, [torsion(4, 6, 8, 14), torsion(6, 8, 14, 16)], 1000, 300)
    ends = [
        find_saddle(model, np.radians(x), pdb.positions, index=0, tol=math.radians(4), seed=0)
        for x in ([-70, 45], [50, -30])
    ]
    found = barrier(model, *ends, tol=1.5, seed=0, max_force_calls=1_500_000)
    assert found.converged and found.value.item() == pytest.approx(6.8, abs=2)
