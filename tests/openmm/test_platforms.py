"""The platform suits the work, is never swapped in silence, and has its properties checked."""

import functools

import numpy as np
import pytest
import torch

from tests.descent import quietly
from tests.openmm.parts import FreeEnergy, external, nested, openmm, pair, system_of
from tests.openmm.test_free_energy import ROOT, app
from torchgad.engines.sampler import Request
from torchgad.engines.shared import make_sampler
from torchgad.openmm import torsion
from torchgad.search.problem import pose

pytestmark = pytest.mark.skipif(openmm.Platform.getNumPlatforms() < 2, reason="Reference alone")


def gas(atoms, **options):
    trap = external("100*(x^2+y^2+z^2)", *range(atoms))
    return FreeEnergy(system_of([10] * atoms, trap), [external("x")], 1e3, 300, **options)


def dipeptide(*solvent, place=lambda force: force):
    pdb = app.PDBFile(str(ROOT / "examples" / "alanine_dipeptide.pdb"))
    system = app.ForceField("amber99sb.xml", *solvent).createSystem(pdb.topology)
    forces = [place(openmm.XmlSerializer.clone(force)) for force in system.getForces()]
    masses = [system.getParticleMass(i) for i in range(22)]
    return FreeEnergy(system_of(masses, *forces), [torsion(4, 6, 8, 14)], 1000, 300), pdb.positions


@functools.cache
def solvent():
    """32 molecules in a box of 1 nm."""
    field, box = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
    box.addSolvent(field, boxSize=openmm.Vec3(1, 1, 1))
    return field, box


def water(method, *more):
    field, box = solvent()
    system = field.createSystem(box.topology, nonbondedMethod=method, nonbondedCutoff=0.4)
    for force in more:
        system.addForce(force)
    return FreeEnergy(
        system, [pair("r", (0, 3))], 1000, 300, step=1e-3, friction=500
    ), box.positions


@pytest.fixture
def chosen(monkeypatch):
    """The platform of the last Context that reading the variables builds, and its threads."""
    for name in ("OPENMM_DEFAULT_PLATFORM", "OPENMM_CPU_THREADS"):
        monkeypatch.delenv(name, raising=False)
    built, context = [], openmm.Context
    monkeypatch.setattr(openmm, "Context", lambda *given: built.append(given) or context(*given))

    def choice(model, positions=((0, 0, 0),)):
        model.cv(positions)
        return built[-1][2].getName(), built[-1][3].get("Threads")

    return choice


@pytest.mark.skipif(openmm.Platform.getNumPlatforms() > 2, reason="a device would be chosen")
def test_default_platform_follows_the_work_and_not_the_number_of_atoms(chosen):
    for light in (dipeptide(), dipeptide("amber99_obc.xml"), (gas(300), np.ones((300, 3)))):
        assert chosen(*light) == ("Reference", None)
    hidden = dipeptide("implicit/obc1.xml", place=lambda force: nested("u", force))
    for heavy in (dipeptide("implicit/gbn2.xml"), hidden, water(app.CutoffPeriodic)):
        assert chosen(*heavy) == ("CPU", "1")
    pairs = openmm.NonbondedForce()
    for _ in range(700):
        pairs.addParticle(0, 0.3, 0)
    large = FreeEnergy(system_of([10] * 700, pairs), [torsion(0, 1, 2, 3)], 1000, 300)
    assert chosen(large, np.eye(700, 3)) == ("CPU", None)


def test_environment_names_the_platform_and_the_threads_unless_the_user_does(chosen, monkeypatch):
    monkeypatch.setenv("OPENMM_DEFAULT_PLATFORM", "CPU")
    assert chosen(gas(1)) == ("CPU", "1")
    assert chosen(gas(1, properties={"CpuThreads": 2})) == ("CPU", None)
    assert chosen(gas(1, platform="Reference")) == ("Reference", None)
    monkeypatch.setenv("OPENMM_CPU_THREADS", "2")
    assert chosen(gas(1)) == ("CPU", None)
    monkeypatch.setenv("OPENMM_DEFAULT_PLATFORM", "Reference")
    assert chosen(gas(1000), np.ones((1000, 3))) == ("Reference", None)
    monkeypatch.setenv("OPENMM_DEFAULT_PLATFORM", "Abacus")
    with pytest.raises(ValueError, match="OPENMM_DEFAULT_PLATFORM must be one of.*Abacus"):
        gas(1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: water(app.CutoffPeriodic),
        lambda: water(app.PME, openmm.MonteCarloBarostat(1.0, 300, 2)),
    ],
)
def test_run_on_the_cpu_resumes_bit_for_bit_in_a_new_context(make):
    model, positions = make()
    problem = pose(model, model.cv(positions), positions)
    first, second = (make_sampler(problem.dynamics) for _ in range(2))
    start = first.start(problem.x0, problem.y0, 1, 0)
    start = first.run(start, Request(problem.x0, 1e-3, 24, 1)).ensemble
    second.load_state_dict(first.state_dict())
    ends = [one.run(start, Request(problem.x0, 1e-3, 24, 2)).ensemble.y for one in (first, second)]
    assert torch.equal(*ends) and not torch.equal(ends[0], start.y)


def test_platform_that_fails_is_replaced_with_a_warning_unless_it_was_named(monkeypatch):
    context = openmm.Context

    def deviceless(system, integrator, platform, *properties):
        if platform.getName() != "Reference":
            raise openmm.OpenMMException("no device")
        return context(system, integrator, platform, *properties)

    monkeypatch.setattr(openmm, "Context", deviceless)
    with pytest.warns(RuntimeWarning, match=r"Reference.*CPU platform failed \(no device\)"):
        assert gas(1000).cv(np.ones((1000, 3))).item() == 1
    with pytest.raises(ValueError, match=r"CPU platform failed \(no device\)"):
        gas(1, platform="CPU").cv([[0, 0, 0]])


def test_property_that_the_platform_lacks_is_refused_when_the_model_is_made():
    for atoms, options, words in [
        (1, {"platform": "Reference", "properties": {"Threads": "1"}}, "Reference lacks.*Threads"),
        (1, {"platform": "CPU", "properties": {"Precision": "mixed"}}, "Precision.*has Threads"),
        (101, {"properties": {"Thread": "1"}}, "CPU lacks"),
    ]:
        with pytest.raises(ValueError, match=words):
            gas(atoms, **options)
    gas(1, properties={"CpuThreads": "1"}).cv([[0, 0, 0]])


def test_cpu_platform_repeats_on_a_small_system():
    def replicas(seed):
        model = gas(2, platform="CPU", replicas=2, friction=50)
        return quietly(model, [0.0], np.zeros((2, 3)), seed=seed, max_force_calls=200).y

    first = replicas(0)
    assert torch.equal(first, replicas(0)) and not torch.equal(first, replicas(1))
