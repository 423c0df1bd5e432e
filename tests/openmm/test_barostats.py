"""Monte Carlo barostats keep the isobaric distribution under any variable and in short runs."""

import functools

import numpy as np
import pytest
import torch

from tests.descent import quietly
from tests.openmm.parts import (
    CUBE,
    KT,
    FreeEnergy,
    centroid,
    nested,
    openmm,
    pair,
    periodic,
    springs,
    system_of,
)
from torchgad import Status
from torchgad.engines.sampler import Request
from torchgad.engines.shared import make_sampler
from torchgad.openmm.engine import Engine
from torchgad.search.problem import pose
from torchgad.storage import files
from torchgad.variables import Distances

BAR = 0.0602214  # in kJ/mol/nm³
STAR_PAIRS = [(0, index) for index in range(1, 6)]


def make_barostat(kind, pressure, frequency):
    if kind == "isotropic":
        return openmm.MonteCarloBarostat(pressure, 300, frequency)
    if kind == "anisotropic":
        pressures = openmm.Vec3(pressure, pressure, pressure)
        return openmm.MonteCarloAnisotropicBarostat(pressures, 300, True, True, True, frequency)
    if kind == "flexible":
        return openmm.MonteCarloFlexibleBarostat(pressure, 300, frequency)
    membrane = openmm.MonteCarloMembraneBarostat
    return membrane(pressure, 0, 300, membrane.XYIsotropic, membrane.ZFree, frequency)


def make_gas_positions(atom_count):
    positions = np.random.default_rng(0).uniform(0, 2, (atom_count, 3))
    positions[1] = positions[0] + [0.3, 0, 0]
    return positions


def measure_volume_ratio(atom_count, sample_count, **options):
    """Return an ideal gas's mean volume over its exact one, with half of it in a centroid."""
    pressure = (atom_count + 1) * KT / (8 * BAR)
    system = system_of([20] * atom_count, make_barostat("isotropic", pressure, 1), box=CUBE)
    distance = centroid("distance(g1,g2)", [0], range(1, atom_count // 2 + 1))
    engine, volumes = (
        Engine(FreeEnergy(system, distance, 1e-3, 300, **options)._recipe, CUBE, 1),
        [],
    )
    with engine.running(b""):
        engine.place(np.vstack([make_gas_positions(atom_count), CUBE]))
        for _ in range(sample_count):
            engine.advance_steps(10)
            volumes.append(engine.state()[-9::4].prod())
    return np.mean(volumes[sample_count // 4 :]) / 8


def test_centroid_variable_preserves_the_isobaric_volume():
    assert measure_volume_ratio(80, 300) == pytest.approx(1, abs=0.1)


def make_reserved_parameter_bonds():
    force = pair("x1*r", *STAR_PAIRS)
    force.addPerBondParameter("x1")  # which a CustomCompoundBondForce cannot have
    for index, atoms in enumerate(STAR_PAIRS):
        force.setBondParameters(index, *atoms, [1.0])
    return force


@pytest.mark.parametrize("loose", [False, True])
@pytest.mark.parametrize(
    "make_variable",
    [
        lambda: springs(*STAR_PAIRS, k=1.0),
        make_reserved_parameter_bonds,
        lambda: nested("2*u", centroid("angle(g1,g2,g3)", [0, 1], [2, 3], [4, 5])),
    ],
)
def test_variable_that_defines_bonds_leaves_the_molecules_unchanged(make_variable, loose):
    forces, positions = [springs((0, 1), length=0.3)], make_gas_positions(8)
    constant_volume = FreeEnergy(system_of([20] * 8, *forces, box=CUBE), make_variable(), 1, 300)
    forces = [springs((0, 1), length=0.3), make_barostat("isotropic", 1, 1)]
    model = FreeEnergy(system_of([20] * 8, *forces, box=CUBE), make_variable(), 1, 300)
    engine = Engine(model._recipe, None, loose=loose)
    with engine.running(b""):
        engine.place(positions)
        assert len(engine.context.getMolecules()) == 7
        assert engine.variables() == pytest.approx(constant_volume.cv(positions).numpy())


def test_variable_whose_bonds_cannot_be_excluded_is_refused():
    variable = openmm.ATMForce("u0")
    variable.addForce(centroid("distance(g1,g2)", [0], [1, 2]))
    for _ in range(3):
        variable.addParticle(openmm.Vec3(0, 0, 0))
    system = system_of([20] * 3, make_barostat("isotropic", 1, 1), box=CUBE)
    with pytest.raises(ValueError, match="scale 1 molecules instead of 3"):
        FreeEnergy(system, variable, 1, 300).cv(make_gas_positions(3))


def test_checkpoint_that_counted_too_few_molecules_resumes_without_its_result(tmp_path):
    system = system_of([20, 20], periodic(springs((0, 1), length=0.3)), box=CUBE)
    system.addParticle(20)
    system.addForce(make_barostat("isotropic", 20, 100))
    model = FreeEnergy(system, centroid("distance(g1,g2)", [0], [1], [2]), 4e4, 300, replicas=2)
    path, start = tmp_path / "run.pt", make_gas_positions(3)
    search = functools.partial(quietly, model, [0.3], start, index=0, tol=0.03, checkpoint=path)
    first = search(seed=0)
    assert first.converged and search().force_calls == first.force_calls
    stored = files.read(path, "search checkpoint", torch.device("cpu"))
    del stored["identity"]["structure"]["treatment of the periodic box"]
    files.write(path, "search checkpoint", stored)
    assert search(max_force_calls=first.force_calls + 50).status is Status.BUDGET_EXHAUSTED


def make_compressed_gas(kind, frequency, **options):
    """At 1000 bar every small compression is accepted."""
    forces = springs((0, 1), length=0.3), make_barostat(kind, 1000, frequency)
    system = system_of([20] * 20, *forces, box=CUBE)
    return FreeEnergy(system, Distances([(0, 1)]), 1e4, 300, **options), make_gas_positions(20)


def test_search_whose_runs_are_shorter_than_the_barostat_interval_changes_the_volume():
    model, positions = make_compressed_gas("isotropic", 500)
    options = {"index": 0, "tol": 1e-4, "method": "hmm", "seed": 0, "max_force_calls": 40_000}
    assert (quietly(model, [0.31], positions, **options).y[:, -1] != 2.0).sum() >= 4


@pytest.mark.parametrize("kind", ["isotropic", "anisotropic", "membrane", "flexible"])
def test_every_replica_gets_volume_moves_when_its_runs_divide_the_interval(kind):
    """With one counter for all replicas, every move would go to the last."""
    model, positions = make_compressed_gas(kind, 40, step=1e-3)
    problem = pose(model, [0.3], positions)
    sampler = make_sampler(problem.dynamics)
    phase = np.append(positions, CUBE), np.zeros(60)
    ensemble = sampler.ensemble([phase] * 4, np.array([0.3]))
    for seed in range(40):
        ensemble = sampler.run(ensemble, Request(problem.x0, 1e-3, 10, seed)).ensemble
    assert (ensemble.y[:, -9::4].prod(1) != 8).all()


def test_barostat_moves_at_its_frequency_and_a_frequency_of_zero_disables_it():
    def count_compressions(frequency):
        model, positions = make_compressed_gas("isotropic", frequency)
        engine, volumes = Engine(model._recipe, CUBE), []
        engine.centre(np.array([0.3]))
        for seed in range(400):
            engine._schedule.reseed(seed)
            engine.place(np.vstack([positions, CUBE]))
            engine.advance_steps(5)
            volumes.append(engine.state()[-9::4].prod())
        return (np.array(volumes) < 8).sum()

    # A run has a move with probability 0.23, and half of the moves are compressions.
    assert count_compressions(20) == pytest.approx(48, abs=18)
    assert count_compressions(0) == 0
