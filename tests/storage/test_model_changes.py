"""A checkpoint, and `known=`, detect a model that has changed only far from the start."""

import math
import shutil

import pytest
import torch

import torchgad
from tests import kinetic
from tests.descent import after, assert_identical
from tests.fixtures.write import FOLDER, RUNS, double_well, named
from tests.lines import Odd
from tests.suite import muller_brown
from torchgad import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
SAMPLED = {"replicas": 4, "seed": 0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def compute_bump(u, centre=0.0, half_width=0.25):
    """Smooth, 1 at `centre`, and exactly zero beyond `half_width`."""
    return (1 - ((u - centre) / half_width) ** 2).relu() ** 4


def build_exact_model(height, centre=0.0):
    return torchgad.Potential(lambda x: double_well(x) + height * compute_bump(x[:, 0], centre))


def build_sampled_model(height, centre=0.0):
    return Odd(lambda x: -4 * x * (x**2 - 1) + height * compute_bump(x, centre))


def assert_change_is_refused(run_call, path):
    """`run_call(height)` writes `path`. Only the height 0 may resume it, with the same outcome."""
    first = run_call(0.0)
    contents = path.read_bytes()
    with pytest.raises(ValueError, match=r"another model: .* at x = \["):
        run_call(0.3)
    assert path.read_bytes() == contents
    assert run_call(0.0).force_calls >= first.force_calls
    return first


def test_connect_checkpoint_detects_a_changed_barrier_height(path):
    def compute_barrier(height):
        def compute_energy(x):
            return 7 * (x[:, 0] ** 2 - 1) ** 2 + height * torch.exp(-(x[:, 0] ** 2) / 0.02)

        model = torchgad.Potential(compute_energy)
        return torchgad.connect(model, [-1.0], [1.0], seed=0, checkpoint=path).barrier

    assert compute_barrier(0.0) == pytest.approx(7.0)
    with pytest.raises(ValueError, match="another model"):
        compute_barrier(3.0)


EXACT_CALLS = {
    "auto": lambda model, **options: torchgad.find_saddle(model, [-1, 0], v0=[1, 0], **options),
    "gad": lambda model, **options: torchgad.find_saddle(model, [-0.5, 0], method="gad", **options),
    "explore": lambda model, **options: torchgad.explore(model, [-1, 0], **options),
}


@pytest.mark.parametrize("name", EXACT_CALLS)
def test_exact_checkpoint_detects_a_change_at_the_saddle(name, path):
    def run_call(height):
        return EXACT_CALLS[name](build_exact_model(height), seed=0, checkpoint=path)

    assert assert_change_is_refused(run_call, path).status is Status.CONVERGED


def test_unfinished_search_checkpoint_detects_a_change_on_its_path(path):
    def run_call(height):
        options = {"callback": lambda report: report.x[0] > -0.5, "checkpoint": path}
        return EXACT_CALLS["auto"](build_exact_model(height, -0.5), seed=0, **options)

    assert assert_change_is_refused(run_call, path).status is Status.INTERRUPTED


@pytest.mark.parametrize("call", ["find_saddle", "harmonic_rate"])
def test_checkpoint_detects_a_change_of_the_transverse_curvature_alone(call, path):
    """The searches keep to x[1] = 0, where neither the energy nor the force changes."""
    starts, model = ([-0.9, 0.0], [0.4, 0.0]), build_exact_model(0.0)
    points = [torchgad.find_saddle(model, x, index=index) for index, x in enumerate(starts)]

    def run_call(height):
        model = torchgad.Potential(
            lambda x: double_well(x) + height * compute_bump(x[:, 0]) * x[:, 1] ** 2
        )
        if call == "find_saddle":
            return torchgad.find_saddle(model, starts[1], checkpoint=path)
        return torchgad.harmonic_rate(model, *points, kT=0.1, checkpoint=path)

    assert assert_change_is_refused(run_call, path).converged


def test_noisy_force_resumes_but_its_changed_barrier_is_refused(path):
    generator = torch.Generator().manual_seed(0)

    def run_call(height):
        def compute_force(x):
            noise = 1e-4 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
            return -4 * x * (x**2 - 1) + height * compute_bump(x) + noise

        model = torchgad.VectorField(compute_force)
        return torchgad.connect(model, [-1.0], [1.0], tol=0.01, seed=0, checkpoint=path)

    assert assert_change_is_refused(run_call, path).converged


def test_float32_network_with_an_energy_offset_resumes(path):
    network = torch.nn.Sequential(torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1))
    model = torchgad.Potential(lambda x: double_well(x) + (0.2 * network(x)[:, 0] + 1e3) - 1e3)
    ends = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])
    with torch.no_grad():
        first, second = (torchgad.connect(model, *ends, seed=0, checkpoint=path) for _ in range(2))
    assert first.converged and second.barrier == first.barrier


SAMPLED_CALLS = {
    "auto": lambda model, **options: torchgad.find_saddle(
        model, [-1.0], [0, 0], v0=[1.0], tol=0.1, **options
    ),
    "hmm": lambda model, **options: torchgad.find_saddle(
        model, [-0.4], [0, 0], tol=0.1, method="hmm", callback=after(8), **options
    ),
    "barrier": lambda model, **options: torchgad.barrier(
        model, [-1.0], [1.0], [0, 0], tol=0.3, **options
    ),
    "unfinished barrier": lambda model, **options: torchgad.barrier(
        model, [-1.0], [1.0], [0, 0], tol=0.3, max_force_calls=24_000, **options
    ),
}


@pytest.mark.parametrize("name", SAMPLED_CALLS)
def test_sampled_checkpoint_detects_a_change_between_the_ends(name, path):
    centre = -0.05 if name == "hmm" else -0.5

    def run_call(height):
        return SAMPLED_CALLS[name](build_sampled_model(height, centre), checkpoint=path, **SAMPLED)

    assert_change_is_refused(run_call, path)


def test_known_barrier_is_dropped_after_a_change_between_its_ends():
    before = SAMPLED_CALLS["barrier"](build_sampled_model(0.0), **SAMPLED)
    with pytest.warns(UserWarning, match="another model"):
        changed = SAMPLED_CALLS["barrier"](build_sampled_model(-5.0, 0.4), known=before, **SAMPLED)
    expected = 5.0 * 0.25 * 256 / 315  # the integral of the bump
    assert changed.converged and abs(changed.value - expected) < changed.error_bound


@pytest.mark.parametrize("call", [torchgad.rate, torchgad.committor])
def test_kinetics_checkpoint_detects_a_change_that_only_its_windows_sampled(call, path):
    pathway, known = torchgad.load(named("tagged result", 1))[1][:2]

    def run_call(compute_profile):
        model = kinetic.CASES["overdamped"]._replace(profile=compute_profile).model()
        return call(model, pathway, known=known, seed=0, checkpoint=path, max_force_calls=150_000)

    first = run_call(kinetic.double_well)
    assert run_call(kinetic.double_well).force_calls == first.force_calls
    sampled_y = float(torch.load(path, weights_only=True)["probes"][0]["y"].min())
    with pytest.raises(ValueError, match=r"another model: .* at x = \["):
        run_call(lambda u: kinetic.double_well(u) + compute_bump(u, sampled_y + 1e-4, 1e-3))


def test_released_checkpoints_are_checked_against_their_stored_forces(tmp_path):
    model = build_exact_model(0.3, centre=0.96 + 0.2)  # it vanishes within 10% of the start
    for version in (1, 2, 3):
        copy = shutil.copy(FOLDER / f"landscape-checkpoint-{version}.pt", tmp_path)
        with pytest.raises(ValueError, match=r"another model: .* at x = \["):
            torchgad.explore(model, [0.8, 0.1], seed=0, checkpoint=copy)
    for version in (1, 2):
        copy = shutil.copy(named("search gad", version), tmp_path)
        position = RUNS["gad"](callback=after(5)).history[-1].x

        def compute_energy(x, position=position):
            return muller_brown(x) + compute_bump(x[:, 0], float(position[0]) + 0.002, 0.005)

        run = RUNS["gad"]._replace(make=lambda energy=compute_energy: torchgad.Potential(energy))
        with pytest.raises(ValueError, match=r"another model: .* at x = \["):
            run(checkpoint=copy)


@pytest.mark.parametrize("name", ["auto", "explore"])
def test_repair_that_changes_measured_values_gives_the_repaired_models_answer(name, path):
    def compute_broken_energy(x):
        return double_well(x) + torch.where(x[:, 0] > -0.3, math.nan, 0.0)

    options = {"seed": 0, "checkpoint": path}
    broken = EXACT_CALLS[name](torchgad.Potential(compute_broken_energy), **options)
    assert broken.status is Status.NON_FINITE
    model = torchgad.Potential(lambda x: double_well(x) + 0.5 * compute_bump(x[:, 0], 0.0, 0.8))
    repaired = EXACT_CALLS[name](model, **options)
    saddle = repaired if name == "auto" else repaired.saddles[0]
    assert repaired.status is Status.CONVERGED and saddle.energy == pytest.approx(1.5)
    assert_identical(EXACT_CALLS[name](model, **options).force_calls, repaired.force_calls)


TRAP_SETTINGS = {"bump_height": 0.0}


def compute_trap(state):
    """A harmonic trap at x = 0.3 nm, with a bump that is confined to the trapped region."""
    displacement = state.getPositions(asNumpy=True)._value - [0.3, 0.0, 0.0]
    overlap = max(1 - (displacement[0, 0] / 0.15) ** 2, 0.0) * (abs(displacement[0, 1]) < 0.1)
    height, force = TRAP_SETTINGS["bump_height"], -4000 * displacement
    force[0, 0] += 4 * height * overlap * displacement[0, 0] / 0.15**2
    return 2000 * (displacement**2).sum() + height * overlap**2, force


def test_openmm_checkpoint_detects_a_python_force_that_changed_where_it_was_sampled(
    path, monkeypatch
):
    if not hasattr(openmm := pytest.importorskip("openmm"), "PythonForce"):
        pytest.skip("this OpenMM has no PythonForce")
    from tests.openmm.parts import FreeEnergy, external, system_of

    def run_call(height):
        monkeypatch.setitem(TRAP_SETTINGS, "bump_height", height)
        system = system_of([10], openmm.PythonForce(compute_trap))
        model = FreeEnergy(system, [external("x")], 4e3, 300)
        options = {"index": 0, "tol": 0.04, "seed": 0, "max_force_calls": 4000}
        return torchgad.find_saddle(model, [0.25], [[0.25, 0, 0]], checkpoint=path, **options)

    assert_change_is_refused(run_call, path)
