"""CUDA, HIP and OpenCL, which wrap molecules into the box, agree with the Reference platform."""

import functools

import numpy as np
import pytest
import torch
from torch import nn

from tests.descent import quietly
from tests.openmm.parts import (
    CUBE,
    SKEWED,
    FreeEnergy,
    centroid,
    compound,
    external,
    nested,
    openmm,
    pair,
    periodic,
    system_of,
)
from tests.openmm.test_barostats import measure_volume_ratio
from tests.openmm.test_molecules import contacts
from torchgad import Status
from torchgad.engines.umbrella import Springs
from torchgad.openmm import platforms, serial
from torchgad.openmm.engine import Engine
from torchgad.openmm.wrapping import depends_on_wrapping
from torchgad.variables import Distances

# Atom 0 lies outside the primary cell.
UNWRAPPED_POSITIONS = np.array([[0.5, 0.5, -0.3], [0.5, 0.5, 0.2], [1.0, 1.0, 1.0]])
# The pair is 0.48 nm apart across the boundary, and the saddle of its distance is at 0.4974 nm.
WELL_START, WELL_SADDLE = [[0.1, 0, 0], [-2.38, 0, 0], [1.0, 1.0, 1.0]], 0.4974

requires_python_force_on_gpu = pytest.mark.skipif(
    platforms.get_openmm_version() < (8, 6, 1), reason="an OpenMM before 8.6.1"
)


@functools.cache
def is_available(name):
    try:
        device = openmm.Platform.getPlatformByName(name)
        openmm.Context(system_of([1]), openmm.VerletIntegrator(1), device)
    except openmm.OpenMMException:
        return False
    return True


@pytest.fixture(params=["CUDA", "HIP", "OpenCL"], ids=str.lower)
def platform(request):
    if not is_available(request.param):
        pytest.skip(f"no {request.param} platform")
    return request.param


@pytest.fixture(params=["cpu", "cuda"], ids=["module_on_cpu", "module_on_gpu"])
def module_device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("torch has no GPU")
    return request.param


def make_cutoff_system(*forces, box=CUBE):
    """Three atoms with a periodic cutoff, which enables wrapping."""
    nonbonded = openmm.NonbondedForce()
    nonbonded.setNonbondedMethod(nonbonded.CutoffPeriodic)
    nonbonded.setCutoffDistance(0.6)
    for _ in range(3):
        nonbonded.addParticle(0.0, 0.1, 0.0)
    return system_of([20, 21, 22], nonbonded, *forces, box=box)


def make_double_well(cv, platform):
    system = make_cutoff_system(periodic(pair("10*(((r-0.5)/0.1)^2-1)^2")))
    return FreeEnergy(system, cv, 4e4, 300, platform=platform, replicas=2)


def make_distance_module(device):
    identity = nn.Linear(1, 1, bias=False)
    nn.init.ones_(identity.weight)
    return nn.Sequential(Distances([(0, 1)]), identity).to(device)


def compute_height(state):
    forces = np.zeros((3, 3))
    forces[0, 2] = -1
    return state.getPositions(asNumpy=True)._value[0, 2], forces


def make_rmsd():
    return openmm.RMSDForce(np.eye(3), [0, 1, 2])


@pytest.mark.parametrize("box", [CUBE, SKEWED], ids=["cubic", "triclinic"])
@requires_python_force_on_gpu
def test_values_and_forces_equal_those_on_reference_after_wrapping(platform, box):
    cvs = [
        external("z"),
        centroid("z1+x1", [0, 1]),
        make_rmsd(),
        nested("u", openmm.PythonForce(compute_height)),
        compound("z1-z2", (0, 2)),
        external("periodicdistance(x,y,z,0.1,0.2,0.3)"),
        contacts(0.6),
        make_distance_module("cpu"),
    ]
    results = []
    for name in ("Reference", platform):
        model = FreeEnergy(make_cutoff_system(box=box), cvs, 100, 300, platform=name)
        engine = Engine(model._recipe, None, 1, loose=True)
        with engine.running(b""):
            engine.place(UNWRAPPED_POSITIONS)
            engine.loosen(Springs(np.zeros(8), 0.5, np.arange(1.0, 9)))
            results.append(np.append(engine.variables(), engine.forces()))
    assert results[1][0] == pytest.approx(-0.3, abs=1e-5)
    assert results[1] == pytest.approx(results[0], rel=1e-3, abs=1e-4)


def test_variable_with_a_cutoff_does_not_wrap_the_atoms_of_another(platform):
    """Its inner Context wraps once in 250 evaluations. The RMSD is within one molecule."""
    bonds = pair("0", (0, 1), (1, 2))
    cvs = [make_rmsd(), contacts(0.6)]
    cvs[1].setNonbondedMethod(cvs[1].CutoffPeriodic)
    model = FreeEnergy(make_cutoff_system(bonds), cvs, 100, 300, platform=platform)
    engine = Engine(model._recipe, None)
    engine.place(UNWRAPPED_POSITIONS)
    assert np.ptp(engine.readings([0] * 300)[:, 0]) < 1e-5


@requires_python_force_on_gpu
def test_coordinate_is_restrained_outside_the_primary_cell_under_a_barostat(platform):
    system = make_cutoff_system(openmm.MonteCarloBarostat(20, 300, 50))
    model = FreeEnergy(system, external("z"), 1000, 300, platform=platform)
    engine = Engine(model._recipe, CUBE, 1)
    with engine.running(b""):
        engine.place(np.vstack([UNWRAPPED_POSITIONS, CUBE]))
        engine.centre(np.array([-0.3]))
        engine.thermalise(1)
        readings, y = engine.readings([100] * 10), engine.state()
    assert readings == pytest.approx(-0.3, abs=0.2)  # the restraint's width is 0.05 nm
    assert readings[-1, 0] == pytest.approx(y[2], abs=1e-5) and y[-1] != 2.0


@requires_python_force_on_gpu
def test_plane_restraint_of_a_module_matches_its_readings(platform, module_device):
    module = make_distance_module(module_device)
    model = FreeEnergy(make_cutoff_system(), module, 1000, 300, platform=platform)
    engine = Engine(model._recipe, None, 1, loose=True)
    with engine.running(b""):
        engine.place(UNWRAPPED_POSITIONS)
        engine.loosen(Springs(np.array([0.5]), 0.0, np.array([1000**0.5])))
        engine.thermalise(1)
        readings = engine.readings([100] * 10)
    assert readings.mean() == pytest.approx(0.5, abs=0.15)


def test_centroid_variable_preserves_the_isobaric_volume(platform):
    assert measure_volume_ratio(80, 200, platform=platform) == pytest.approx(1, abs=0.15)


def test_search_finds_the_saddle_and_a_resumed_one_repeats_it(platform, tmp_path):
    def search(**options):
        model = make_double_well(Distances([(0, 1)]), platform)
        return quietly(model, [0.48], WELL_START, tol=0.01, seed=0, **options)

    uninterrupted, path = search(), tmp_path / "run.pt"
    assert uninterrupted.converged
    assert uninterrupted.x.item() == pytest.approx(WELL_SADDLE, abs=0.01)
    first = search(checkpoint=path, callback=lambda report: report.step == 1)
    assert first.status is Status.INTERRUPTED
    resumed = search(checkpoint=path)
    assert resumed.converged and resumed.x.item() == pytest.approx(WELL_SADDLE, abs=0.01)
    assert torch.equal(resumed.y, uninterrupted.y)


@requires_python_force_on_gpu
def test_search_with_a_module_finds_the_saddle(platform, module_device):
    model = make_double_well(make_distance_module(module_device), platform)
    result = quietly(model, [0.48], WELL_START, tol=0.01, seed=0)
    assert result.converged and result.x.item() == pytest.approx(WELL_SADDLE, abs=0.01)


@pytest.mark.parametrize(
    ("make_variable", "expected"),
    [
        (lambda: external("z"), True),
        (lambda: external("periodicdistance(x, y, z, x0, y0, 1); x0=1; y0=1"), False),
        (lambda: external("periodicdistance(x,y,z,0,y,z)"), True),
        (lambda: centroid("abs(z1 - z2)", [0], [1]), False),
        (lambda: centroid("2*z1-z2", [0], [1]), True),
        (lambda: centroid("z1-z2^2", [0], [1]), True),
        (lambda: compound("z1-x2", (0, 1)), True),
        (lambda: compound("pointdistance(x1,y1,z1,x2,y2,z2)", (0, 1)), False),
        (lambda: compound("pointdistance(x1,y1,z1,0,y2,z2)", (0, 1)), True),
        (lambda: nested("u", make_rmsd()), True),
        (lambda: openmm.RMSDForce(np.eye(3), [0, 1]), False),
        (lambda: pair("r", (0, 2)), False),
    ],
)
def test_only_variables_that_wrapping_can_change_leave_the_device(make_variable, expected):
    model = FreeEnergy(make_cutoff_system(pair("0")), Distances([(0, 1)]), 1, 300)
    cv = serial.parsed(openmm.XmlSerializer.serialize(make_variable()))
    assert depends_on_wrapping(cv, model._molecules) is expected


@pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="an older OpenMM")
def test_python_force_is_refused_on_a_mock_of_a_gpu_before_openmm_8_6_1(monkeypatch):
    class MockPlatform:
        def getName(self):
            return "CUDA"

    installed = [MockPlatform(), openmm.Platform.getPlatformByName("Reference")]
    model = FreeEnergy(system_of([1] * 1000), make_distance_module("cpu"), 1, 300)
    monkeypatch.setattr(openmm, "__version__", "8.6")
    monkeypatch.setattr(platforms, "_allowed", lambda *_: installed)
    with pytest.warns(RuntimeWarning, match="Reference platform.*NaN.*8.6.1 or later"):
        assert model.cv(np.eye(1000, 3)).item() == pytest.approx(2**0.5)
    installed.pop()
    with pytest.raises(ValueError, match="NaN.*8.6.1 or later"):
        model.cv(np.eye(1000, 3))
    outer = system_of([1] * 3, openmm.PythonForce(compute_height), box=CUBE)
    inner = system_of([1] * 3, nested("u", openmm.PythonForce(compute_height)), box=CUBE)
    assert platforms.find_python_force_defect(outer, "OpenCL") is None
    assert "wrapped positions" in platforms.find_python_force_defect(inner, "OpenCL")
    assert platforms.find_python_force_defect(system_of([1]), "CUDA") is None
    monkeypatch.setattr(openmm, "__version__", "8.10")
    assert platforms.find_python_force_defect(outer, "CUDA") is None
