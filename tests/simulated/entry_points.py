"""Every public name, on the simulated device."""

import json
import math

import pytest
import torch
from torch import nn

import torchgad
from tests.kinetic import rough_heights
from tests.simulated.device import DEVICE, HOST
from tests.simulated.models import Linear, cosine, learned_shift, on, places, ring
from tests.suite import F64
from torchgad import Status, barrier, find_saddle
from torchgad.search import sensitivity

# A log that fails, or measurements that are left out, only warn.
pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::UserWarning", "ignore::torchgad.SearchWarning"
)

QUICK = {"tol": 0.2, "seed": 0, "compile": False}
SHORT_SCM = torchgad.SCM(epsilon=0.3, duration=4.0, burn_in=2.0)


def assert_found(result, expected, device=DEVICE):
    assert result.converged and places(result) == {device}
    assert result.x.tolist() == pytest.approx(expected, abs=max(result.error_bound, 1e-6))
    assert result.history.x.device == device and "CONVERGED" in repr(result)


def moved(result, device, folder):
    torchgad.save(result, folder / "result.pt")
    return torchgad.load(folder / "result.pt", device)


@pytest.fixture(scope="module")
def sampled():
    return find_saddle(Linear().to(DEVICE), [0.0], [0.0], replicas=4, **QUICK)


@pytest.fixture(scope="module")
def minimum_and_saddle():
    return [find_saddle(ring().to(DEVICE), [x], index=i, seed=0) for x, i in ((3.0, 0), (0.3, 1))]


@pytest.mark.parametrize("method", ["auto", "gad"])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_exact_search(method, dtype):
    model = torchgad.Potential(cosine)
    result = find_saddle(model, on(DEVICE, [0.3, 3.0], dtype), v0=[1, 0], method=method, seed=0)
    assert_found(result, [0.0, math.pi])


def test_exact_search_with_complex_eigenvalues_and_with_zero_modes():
    matrix = on(DEVICE, [[1.0, 2.0], [-2.0, 1.0]])
    spiral = torchgad.VectorField(lambda x: x @ matrix).to(DEVICE)
    assert_found(find_saddle(spiral, [0.3, 0.1], index=2, tol=[1e-3, 1e-2], seed=0), [0.0, 0.0])
    bond = torchgad.Potential(
        lambda x: ((x[:, :2] - x[:, 2:]).norm(dim=1) - 1).square(), torchgad.rigid_body_modes(2)
    )
    result = find_saddle(bond.to(DEVICE), [-0.6, 0.0, 0.6, 0.0], index=0, seed=0)
    assert_found(result, [-0.5, 0.0, 0.5, 0.0])


@pytest.mark.parametrize("method", ["hmm", SHORT_SCM], ids=["hmm", "scm"])
def test_the_papers_methods(method):
    assert_found(find_saddle(Linear().to(DEVICE), [0.0], [0.0], method=method, **QUICK), [0.3])


def test_field():
    model = torchgad.systems.AllenCahn(points=24, kappa=0.05).to(DEVICE)
    result = find_saddle(model, torch.cos(math.pi * model.grid), [0.0] * 24, **QUICK)
    assert result.converged and places(result) == {DEVICE}
    assert float(model.averaged_force(result.x).abs().mean()) < 0.2


def test_inertia_and_a_period():
    model = torchgad.ExtendedLagrangian(cosine, lambda y: y, 20.0, 0.5, 2 * math.pi, friction=4.0)
    assert_found(find_saddle(model, [0.3], on(DEVICE, [0.3]), **QUICK), [0.0])


def test_both_drifts_from_one_potential():
    model = torchgad.GradientSlowFast(lambda x, y: ((y - x) ** 2 - x**2).sum(1) / 2, 0.1)
    assert_found(find_saddle(model.to(DEVICE), [0.3], [0.0], **QUICK), [0.0])


def test_molecule():
    openmm = pytest.importorskip("openmm")
    system, variable = openmm.System(), openmm.CustomExternalForce("x")
    spring = openmm.CustomExternalForce("50 * (x^2 + y^2 + z^2)")
    system.addParticle(12.0)
    for force in (spring, variable):
        force.addParticle(0, [])
    system.addForce(spring)
    model = torchgad.openmm.FreeEnergy(system, [variable], 2000.0, 300.0, platform="Reference")
    result = find_saddle(model.to(DEVICE), [0.1], [[0.1, 0.0, 0.0]], index=0, **QUICK)
    assert_found(result, [0.0])


@pytest.mark.parametrize("replicas", [None, 4])
def test_sampled_search_as_a_module_and_its_gradient(replicas):
    search = torchgad.SaddleSearch(learned_shift(), replicas=replicas, **QUICK).to(DEVICE)
    result = search([0.0], [0.0])
    assert_found(result, [0.3])
    result.x.sum().backward()
    assert search.model.shift.grad.tolist() == pytest.approx([1.0], abs=0.05)


@pytest.mark.parametrize("home", [DEVICE, HOST])
def test_gradient_of_an_exact_search(home):
    shift = on(home, 0.2).requires_grad_()
    model = torchgad.Potential(lambda x: cosine(x - shift)).to(DEVICE)
    find_saddle(model, [0.3], seed=0).x.sum().backward()
    assert shift.grad.device == home and shift.grad.item() == pytest.approx(1.0)


class Careless(Linear):
    """It makes a constant on the default device."""

    def slow_drift(self, x, y):
        return super().slow_drift(x, y) * torch.ones(1, dtype=x.dtype)


def test_many_searches_keep_the_default_device():
    careless = torchgad.Potential(lambda x: cosine(x * torch.ones(1, dtype=x.dtype)))
    with DEVICE:
        for result in torchgad.find_saddles(Careless(), [[0.0], [0.5]], [0.0], **QUICK):
            assert_found(result, [0.3])
    torch.set_default_device(DEVICE)
    try:
        for result in torchgad.find_saddles(careless, [[0.3], [-0.3]], seed=0):
            assert_found(result, [0.0])
    finally:
        torch.set_default_device(None)


@pytest.mark.parametrize("jacobian", ["covariance", "pathwise", "difference"])
def test_averaged_force_and_its_derivatives(jacobian):
    options = {"effort": 1, "replicas": 64, "jacobian": jacobian, "seed": 0, "compile": False}
    averaged = torchgad.Averaged(learned_shift(), [0.0], **options).to(DEVICE)
    x = on(HOST, [1.0]).requires_grad_()
    averaged(x).sum().backward()
    estimate = averaged.estimate(x)
    assert places(estimate) == {DEVICE}
    found = [estimate.force, estimate.jacobian, x.grad, averaged.model.shift.grad]
    assert [value.item() for value in found] == pytest.approx([0.7, 1.0, 1.0, -1.0], abs=0.3)
    assert torchgad.SCM(epsilon=0.1, replicas=1).predicted_covariance(estimate).device == DEVICE


def test_averaged_force_in_forward_mode():
    averaged = torchgad.Averaged(Linear(), [0.0], effort=1, replicas=64, seed=0, compile=False)
    force, change = torch.func.jvp(averaged, (on(DEVICE, [1.0]),), (on(DEVICE, [2.0]),))
    assert force.device == DEVICE and change.item() == pytest.approx(2.0, abs=0.3)


@pytest.fixture
def brief_gradients(monkeypatch):
    monkeypatch.setattr(sensitivity, "_MOST_REPEATS", 2)
    monkeypatch.setattr(sensitivity, "_ALLOWANCE", 0)


class Fetching(Linear):
    """Its parameter stays on the CPU."""

    def slow_drift(self, x, y):
        return 2 * y - x + self.shift.to(x)

    def fast_drift(self, x, y):
        return x - self.shift.to(x) - y

    def fast_energy(self, x, y):
        return 100 * self.fast_drift(x, y).square().sum(1)


def test_barrier_from_a_wide_batch_and_its_gradient(brief_gradients):
    model, end = Fetching(nn.Parameter(on(HOST, [0.3]))), on(HOST, [1.0]).requires_grad_()
    found = barrier(model, on(DEVICE, [0.0]), end, [0.0], **QUICK)
    assert found.converged and places(found) == places(found.profile) == {DEVICE}
    found.value.backward()
    values = [found.value.item(), end.grad.item(), model.shift.grad.item()]
    assert values == pytest.approx([-0.2, -0.7, 1.0], abs=0.2)
    assert torchgad.MeanForces(found).x.device == DEVICE and "CONVERGED" in repr(found)


def test_barrier_from_long_runs_its_gradient_and_its_rate(brief_gradients):
    height = on(DEVICE, 1.0).requires_grad_()
    model = torchgad.ExtendedLagrangian(lambda y: height * cosine(y), lambda y: y, 20.0, 0.2)
    options = {"replicas": 4, **QUICK}
    low, high = (
        find_saddle(model, on(DEVICE, [x]), [x], index=index, **options)
        for index, x in enumerate((3.0, 0.2))
    )
    found = barrier(model, low, high, **options)
    found.value.backward()
    assert [found.value.item(), height.grad.item()] == pytest.approx([2.0, 2.0], abs=0.2)
    rate = torchgad.harmonic_rate(model, low, high, barrier=found, seed=0)
    assert rate.prefactor == pytest.approx(1 / (2 * math.pi), rel=0.2)


def test_exact_barrier_between_any_kinds_of_ends(minimum_and_saddle, tmp_path):
    _, saddle = minimum_and_saddle
    scale = on(DEVICE, [1.0])
    energy = torchgad.Potential(lambda x: cosine(scale * x))
    force = torchgad.VectorField(lambda x: scale * x.sin())
    force.is_gradient = True
    for model in (energy, force):
        for start in ([math.pi], on(HOST, [math.pi])):
            found = barrier(model, start, saddle)
            assert places(found) == {DEVICE} and found.value.item() == pytest.approx(2.0)
        assert barrier(model, moved(saddle, HOST, tmp_path), saddle.x).value.device == DEVICE
    assert barrier(ring().cpu(), saddle, [math.pi]).value.device == HOST


def test_sampled_barrier_from_a_list_to_a_result(sampled):
    found = barrier(Linear(), [0.0], sampled, replicas=4, **QUICK)
    assert found.converged and places(found) == {DEVICE}


def test_rate_from_results_on_any_devices(minimum_and_saddle, tmp_path):
    low, high = minimum_and_saddle
    scale = on(DEVICE, [1.0])
    there = torchgad.Potential(lambda x: cosine(scale * x), period=2 * math.pi)
    calls = [
        (there, moved(low, HOST, tmp_path), high, DEVICE),
        (there, low, moved(high, HOST, tmp_path), DEVICE),
        (ring().cpu(), low, high, HOST),
    ]
    for model, minimum, saddle, device in calls:
        rate = torchgad.harmonic_rate(model, minimum, saddle, kT=0.5, mobility=[1.0])
        assert rate.value == pytest.approx(math.exp(-4) / (2 * math.pi), rel=1e-3)
        assert places(rate.barrier) == {device}


@pytest.mark.parametrize("device", [DEVICE, HOST])
def test_what_is_known_on_one_device_serves_on_another(device, sampled, tmp_path):
    known = sampled if device == HOST else moved(sampled, HOST, tmp_path)
    again = find_saddle(Linear().to(device), [0.0], [0.0], replicas=4, known=known, **QUICK)
    assert_found(again, [0.3], device)
    assert again.force_calls < sampled.force_calls


@pytest.mark.parametrize("device", [DEVICE, HOST])
def test_forces_from_two_devices_fit_a_network_on_either(device, sampled, tmp_path):
    data = torchgad.MeanForces(moved(sampled, HOST, tmp_path), sampled)
    assert data[0][0].device == DEVICE and len(data) == 2 * len(torchgad.MeanForces(sampled))
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).to(device)
    assert torchgad.fit_forces(network, data, steps=40, floor=0.3) < 2


@pytest.mark.parametrize("device", [DEVICE, HOST])
def test_a_saved_result_opens_on_either_device(device, sampled, tmp_path):
    loaded = moved(sampled, device, tmp_path)
    assert_found(loaded, [0.3], device)
    assert loaded.y.tolist() == sampled.y.tolist()


@pytest.mark.parametrize(("first", "second"), [(DEVICE, HOST), (HOST, DEVICE)])
@pytest.mark.parametrize("options", [{}, {"replicas": 4}, {"method": "hmm"}], ids=str)
def test_a_checkpoint_resumes_on_either_device(first, second, options, tmp_path):
    def search(device, callback):
        model, file = Linear().to(device), tmp_path / "search.pt"
        return find_saddle(
            model, [0.0], [0.0], checkpoint=file, callback=callback, **options, **QUICK
        )

    steps = []
    assert search(first, lambda report: report.step == 1).status is Status.INTERRUPTED
    assert_found(search(second, lambda report: steps.append(report.step)), [0.3], second)
    assert 0 not in steps


def test_logs_and_the_progress_bar(tmp_path):
    model = torchgad.Potential(cosine).to(DEVICE)
    find_saddle(model, [0.3, 3.0], log_dir=tmp_path / "one", progress=True, seed=0)
    torchgad.find_saddles(model, [[0.3]], log_dir=tmp_path / "many", progress=True, seed=0)
    for name in ("one", "many"):
        (events,) = (tmp_path / name).rglob("*tfevents*")
        assert b"figures/force" in events.read_bytes()


def test_exploration_its_checkpoint_and_its_exports(tmp_path):
    model = torchgad.Potential(cosine, period=2 * math.pi).to(DEVICE)
    options = {"checkpoint": tmp_path / "explore.pt", "descriptor": torch.cos, "seed": 0}
    assert not torchgad.explore(model, [3.0, 3.0], max_force_calls=60, **options).complete
    landscape = torchgad.explore(model, [3.0, 3.0], log_dir=tmp_path / "log", **options)
    assert landscape.complete and (len(landscape.minima), len(landscape.saddles)) == (1, 2)
    assert all(places(point) == {DEVICE} for point in (*landscape.minima, *landscape.saddles))
    assert landscape.connections[0].barriers == pytest.approx((2.0, 2.0))
    assert len(json.loads(landscape.to_json())["saddles"]) == 2 and "s1" in repr(landscape)
    assert landscape.plot(kind="map").axes and landscape.plot(kind="energy").axes


def test_exploration_of_a_sampled_model():
    class Stable(Linear):
        def slow_drift(self, x, y):
            return -y

    landscape = torchgad.explore(Stable(), [0.0], on(DEVICE, [0.0]), max_force_calls=1e5, **QUICK)
    assert_found(landscape.minima[0], [0.3])


@pytest.mark.parametrize("sampled", [False, True])
def test_connect(sampled):
    def energy(x):
        return ((x**2 - 1) ** 2).sum(1)

    model, y0 = torchgad.Potential(energy), None
    if sampled:
        model, y0 = torchgad.GradientSlowFast(lambda x, y: energy(x) + y[:, 0] ** 2, 0.1), [0.0]
    found = torchgad.connect(model.to(DEVICE), [-1.0], [1.0], y0, **QUICK)
    assert_found(found.saddles[0], [0.0])
    assert found.path.device == DEVICE and found.barrier == pytest.approx(1, abs=0.05)
    assert "s0" in repr(found) and found.plot().axes


@rough_heights()
def test_reaction_path_committor_and_rate():
    def energy(y):
        return 6 * (y[:, 0] ** 2 - 1) ** 2

    model = torchgad.ExtendedLagrangian(energy, lambda y: y, 100.0, 1.0, mass=[1.0], friction=8.0)
    options = {"replicas": 16, "seed": 0}
    # The long searches and lines have their own tests here, so the host runs them.
    pathway = torchgad.connect(model, [-1], [1], [-1], tol=0.2, **options)
    options |= {"known": torchgad.rate(model, pathway, tol=0.9, **options)}
    model = model.to(DEVICE)
    begun = torchgad.connect(model, [-1], [1], [-1], y_end=[1], max_force_calls=6000, seed=0)
    path = torchgad.reaction_path(model, pathway, **options)
    test = torchgad.committor(model, path, features={"y": abs}, structures=4, shots=4, seed=0)
    found = torchgad.rate(model, path, tol=0.9, states=lambda q: q.round().sign(), **options)
    assert begun.status is Status.BUDGET_EXHAUSTED
    assert path.converged and test.converged and found.converged
    assert {t.device for t in (path.energy_stderr, test.values, found.free_energy)} == {DEVICE}
