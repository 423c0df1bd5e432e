"""Our noise and the user's stay apart, and a stored stream is used only where it fits."""

import numpy as np
import pytest
import torch

from tests.descent import quietly
from tests.openmm.parts import KT, FreeEnergy, external, openmm, state_of, system_of
from torchgad.engines.sampler import Request
from torchgad.engines.shared import make_sampler
from torchgad.search.problem import pose

TRAP = "500*((x-0.3)^2+y^2+z^2)"
PLATFORMS = [openmm.Platform.getPlatform(i) for i in range(openmm.Platform.getNumPlatforms())]
needs_cpu = pytest.mark.skipif(len(PLATFORMS) < 2, reason="Reference alone")


def trapped(atoms=1, *more, **options):
    system = system_of([10] * atoms, external(TRAP, *range(atoms)), *more, box=3 * np.eye(3))
    return FreeEnergy(system, [external("x")], 4e3, 300, **options), [[0.25, 0, 0]] * atoms


def simulation():
    """The user's own. Its one atom draws an odd number of normals at each step."""
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.004)
    integrator.setRandomNumberSeed(7)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system_of([10], external(TRAP)), integrator, reference)
    context.setPositions([[0.25, 0, 0]])

    def advance(steps=1):
        integrator.step(steps)
        return context.getState(getPositions=True).getPositions(asNumpy=True)._value.tolist()

    return advance


def test_reading_the_variables_leaves_another_simulation_its_thermal_spread():
    (model, _), advance = trapped(), simulation()
    values = [model.cv(advance(500)).item() for _ in range(60)]
    assert np.std(values[10:]) == pytest.approx((KT / 1000) ** 0.5, rel=0.4)


@pytest.mark.parametrize(
    ("platform", "before"),
    [("Reference", 0), ("Reference", 1), pytest.param("CPU", 1, marks=needs_cpu)],
)
def test_search_and_simulation_that_take_turns_each_run_as_if_alone(platform, before):
    brief = {"platform": platform, "replicas": 2, "friction": 50}

    def search(between):
        model, y0 = trapped(1, openmm.MonteCarloBarostat(1.0, 300, 5), **brief)
        between()
        model.cv(state_of(y0, 3 * np.eye(3)))
        options = {"callback": lambda report: between() or report.step == 1, "seed": 0}
        return quietly(model, [0.25], y0, index=0, tol=0.04, **options).y

    alone, advance, path = search(lambda: None), simulation(), []
    advance(before)
    assert torch.equal(search(lambda: path.append(advance())), alone)
    path.append(advance())
    advance = simulation()
    advance(before)
    assert len(path) == 4 and path == [advance() for _ in path]


def kicks(state=None, **options):
    """The sideways noise of one step of 200 atoms at rest, in its own units, and the new state."""
    model, y0 = trapped(200, friction=1e4, step=1e-3, **options)
    problem = pose(model, [0.25], y0)
    sampler = make_sampler(problem.dynamics)
    rest = sampler.ensemble([(np.ravel(y0), np.zeros(600))], np.array([0.25]))
    if state is not None:
        sampler.load_state_dict(state)
    after = sampler.run(rest, Request(problem.x0, 1e-3, 1, 0)).ensemble
    sideways = after.carry[0, :-1].reshape(-1, 3)[:, 1:].ravel()
    return sideways / (KT / 10) ** 0.5, sampler.state_dict()


def assert_new_noise(noise, *used):
    assert abs(noise.mean()) < 0.2 and abs(noise.std() - 1) < 0.15 and len(noise.unique()) == 400
    assert all(abs((noise * other).mean()) < 0.2 for other in used)


@needs_cpu
def test_stream_of_other_threads_or_another_platform_gives_way_to_unused_noise():
    """Each run has the same seed, so falling back to the seed alone would repeat the first."""
    one, three = ({"platform": "CPU", "properties": {"Threads": n}} for n in (1, 3))
    used, state = [], None
    for options in (one, three, one, {"platform": "Reference"}, one):
        noise, state = kicks(state, **options)
        assert_new_noise(noise, *used)
        used.append(noise)


def test_stream_of_another_length_or_release_gives_way_to_unused_noise(monkeypatch):
    first, state = kicks()
    second, stream = kicks(state)[0], state["stream"]["array"]
    assert torch.equal(kicks(state)[0], second)
    for other in (stream[:-1024], torch.cat([stream, stream[-1024:]]), stream[8:]):
        assert_new_noise(kicks(state | {"stream": {"array": other}})[0], first, second)
    monkeypatch.setattr(openmm, "__version__", "12.3")
    assert_new_noise(kicks(state)[0], first, second)
