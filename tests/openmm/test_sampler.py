import math

import torch

import torchgad
from tests.descent import quietly
from tests.openmm.test_free_energy import ROOT, app, openmm, particle, unit
from torchgad.engines.sampler import Request
from torchgad.engines.shared import make_sampler
from torchgad.search.problem import pose

TOL = 3 * unit.degrees


def dipeptide(**options):
    pdb = app.PDBFile(str(ROOT / "examples" / "alanine_dipeptide.pdb"))
    system = app.ForceField("amber99sb.xml").createSystem(pdb.topology, **options)
    angles = [torchgad.openmm.torsion(4, 6, 8, 14), torchgad.openmm.torsion(6, 8, 14, 16)]
    model = torchgad.openmm.FreeEnergy(system, angles, 1000, 300)
    return model, model.cv(pdb.positions), pdb.positions


def test_the_dipeptides_saddle_takes_few_steps_and_the_context_is_not_rebuilt(monkeypatch):
    start, built, context = dipeptide(), [], openmm.Context
    monkeypatch.setattr(context, "reinitialize", lambda *given: built.append(given))
    monkeypatch.setattr(openmm, "Context", lambda *given: built.append(given) or context(*given))
    found = torchgad.find_saddle(*start, v0=[1, -1], tol=[TOL, TOL], seed=0)
    assert found.converged and (found.x.rad2deg() - torch.tensor([-1.7, -34.3])).norm() < 3
    molecular = [given for given in built if not given or given[0].getNumParticles() == 22]
    assert found.force_calls < 5e5 and len(molecular) <= 2  # one checks the start


def test_heavy_hydrogens_with_constraints_get_a_long_step():
    def step(**options):
        found = quietly(*dipeptide(**options), tol=TOL, seed=0, max_force_calls=15_000)
        return found.history[0].settings["micro_step"]

    assert step() < 0.0022 and step(constraints=app.HBonds, hydrogenMass=4 * unit.amu) >= 0.004


def test_runs_share_their_noise_only_if_they_share_a_seed_whatever_else_runs_between():
    problem = pose(particle(), [0.0], [[0.0, 0, 0]])
    sampler, other = (make_sampler(problem.dynamics) for _ in range(2))
    start = sampler.start(problem.x0, problem.y0, 2, 0)

    def run(seed):
        return sampler.run(start, Request(problem.x0, 0.01, 50, seed)).sums

    first = run(1)
    other.start(problem.x0, problem.y0, 2, 5)
    assert torch.equal(run(1), first) and not torch.equal(run(2), first)
    assert not math.isclose(*first[:, 0].tolist())


def test_a_blow_up_that_stays_finite_as_on_a_gpu_is_a_blow_up():
    system, well, x = openmm.System(), *map(openmm.CustomExternalForce, ("0", "x"))
    system.addParticle(10.0)
    well.setEnergyFunction("1e9*(sqrt(1e8+y^2)-1e4)")  # the force saturates at 1e9
    for force in (well, x):
        force.addParticle(0)
    system.addForce(well)
    model = torchgad.openmm.FreeEnergy(system, [x], 300, 300, step=0.1)
    found = quietly(model, [0.0], [[0.0, 0.0, 0.0]], index=0, tol=0.1, seed=0)
    assert found.status is torchgad.Status.NON_FINITE


def test_the_noise_that_averaged_reports_is_that_of_the_models_own_friction():
    """A free particle on a spring has A = 2 kT m friction. A search samples at a quarter of it."""
    system, x = openmm.System(), openmm.CustomExternalForce("x")
    system.addParticle(10.0)
    x.addParticle(0)
    model = torchgad.openmm.FreeEnergy(system, [x], 1000, 300, friction=5, step=0.01)
    found = torchgad.Averaged(model, [[0.0, 0, 0]], seed=0).estimate([0.0])
    assert 0.5 < found.noise_covariance.item() / (2 * model.kT * 10 * 5) < 2
