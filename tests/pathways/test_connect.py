"""connect, and the Pathway that it returns."""

import copy
import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgad
from tests import kinetic
from tests.descent import assert_identical
from tests.suite import CASES, muller_brown, tensor
from tests.surfaces import (
    BIPYRAMID,
    CLUSTER,
    MULLER_BROWN,
    MULLER_BROWN_MINIMA,
    MULLER_BROWN_SADDLES,
    PAPER_MINIMA,
    PAPER_SADDLES,
    Watched,
    field,
    lennard_jones,
    potential,
)
from torchgad import Potential, SearchWarning, Status, connect
from torchgad.core.status import Stop
from torchgad.models.check import examine
from torchgad.search.auto.stepper import AutoStepper
from torchgad.search.problem import pose

pytestmark = pytest.mark.xdist_group("connect")

DEEP = MULLER_BROWN_MINIMA[::2]


def chain(x):
    """Minima at -2, 0 and 2, and saddles of height 256/27 between them."""
    return (x**2 * (x**2 - 4) ** 2).sum(1)


def places(results):
    return torch.stack([result.x.detach() for result in results])


def assert_chain(pathway, minima, saddles, within):
    assert pathway.converged and not pathway.gaps
    for found, known in ((pathway.minima, minima), (pathway.saddles, saddles)):
        assert len(found) == len(known) and all(point.converged for point in found)
        assert (places(found) - tensor(known)).norm(dim=1).max() < within


def flow_from(force, x, duration):
    def slope(_, x):
        return force(tensor(x)[None])[0].detach().numpy()

    return tensor(solve_ivp(slope, (0, duration), x.numpy(), "LSODA", rtol=1e-7, atol=1e-9).y.T)


@pytest.fixture(scope="module")
def surface():
    return connect(MULLER_BROWN, [-0.5, 1.5], [0.6, 0.0], seed=0)


def test_muller_brown_is_crossed_through_its_intermediate(surface):
    assert_chain(surface, MULLER_BROWN_MINIMA, MULLER_BROWN_SADDLES, 1e-6)
    assert surface.barrier == pytest.approx(146.699517 - 40.664844, abs=1e-5)
    assert surface.barrier_stderr < 1e-9 and 0 < surface.descent_calls < surface.force_calls


def test_the_path_runs_along_the_flow_with_the_true_profile(surface):
    assert surface.path[[0, -1]].equal(places(surface.minima)[[0, -1]])
    lines = [
        flow_from(MULLER_BROWN.force, s.x + side * 1e-4 * s.v, 0.1)
        for s in surface.saddles
        for side in (1, -1)
    ]
    assert torch.cdist(surface.path, torch.cat(lines)).amin(1).max() < 0.03
    steps = surface.path.diff(dim=0).norm(dim=1)
    torch.testing.assert_close(surface.distance.diff(), steps)
    energy = muller_brown(surface.path)
    assert steps.max() < 0.3 and (surface.energy - energy + energy[0]).abs().max() < 1


def test_the_way_back_is_the_same_chain_with_its_own_barrier(surface):
    back = connect(MULLER_BROWN, surface.minima[-1], surface.minima[0], seed=1)
    assert_chain(back, MULLER_BROWN_MINIMA[::-1], MULLER_BROWN_SADDLES[::-1], 1e-6)
    assert back.barrier == pytest.approx(108.166724 - 40.664844, abs=1e-5)


def test_sampled_muller_brown():
    """The restraint smooths the surface, which moves its points by less than 0.02."""
    case = CASES["muller-brown"]
    with kinetic.rough_heights():
        found = connect(case.make(), *DEEP, DEEP[0], tol=0.01, seed=0, compile=False)
    assert_chain(found, MULLER_BROWN_MINIMA, MULLER_BROWN_SADDLES, 0.03)
    assert (places(found.saddles) - case.saddle).norm(dim=1).min() < 0.01


def test_the_papers_example_is_crossed_from_samples():
    found = connect(torchgad.systems.TwoDimensional(), *PAPER_MINIMA[::2], [0.0, 0.0], seed=0)
    assert_chain(found, PAPER_MINIMA, PAPER_SADDLES, 1e-3)


def test_the_barrier_of_a_sampled_model_is_a_free_energy():
    # A mode whose stiffness is exp(x) adds x / 2 to the free energy at this temperature.
    model = torchgad.GradientSlowFast(
        lambda x, y: (3 * (x**2 - 1) ** 2 + x.exp() * y**2 / 2).sum(1), math.sqrt(2)
    )
    found = connect(model, [1.0], [-1.0], [0.0], tol=1e-2, seed=0)
    x = torch.cat([found.saddles[0].x, found.minima[0].x])
    top, bottom = (3 * (x**2 - 1) ** 2 + x / 2).tolist()
    assert abs(found.barrier - (top - bottom)) < 4 * found.barrier_stderr + 1e-9 < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_on_a_random_flow_each_saddle_falls_to_its_neighbours(seed):
    """Odd seeds circulate, and so have no energy."""
    draw = np.random.default_rng(seed)
    waves, phases = tensor(1.6 * draw.normal(size=(10, 2))), tensor(draw.uniform(0, 6.3, 10))
    turn = tensor([[1, 0.5 * (seed % 2)], [-0.5 * (seed % 2), 1]])

    def force(x):
        return (0.5 * torch.sin(x @ waves.T + phases) @ waves - 0.3 * x) @ turn

    ends = tensor([[-3.0, -2.0], [3.0, 2.0]])
    found = connect(torchgad.VectorField(force), *ends, seed=seed)
    assert found.converged and found.saddles and found.barrier is found.energy is None
    minima = places(found.minima)
    assert (
        torch.stack([flow_from(force, x, 100)[-1] for x in ends]) - minima[[0, -1]]
    ).norm() < 1e-3
    for i, saddle in enumerate(found.saddles):
        fallen = [flow_from(force, saddle.x + side * 1e-4 * saddle.v, 100)[-1] for side in (1, -1)]
        assert torch.cdist(minima[i : i + 2], torch.stack(fallen)).amin(1).max() < 1e-3


def test_a_line_of_symmetry_through_a_maximum_is_left():
    ring = potential(lambda x, y: 5 * (x**2 + y**2 - 1) ** 2 + y**2)
    found = connect(ring, [-1.0, 0.0], [1.0, 0.0], seed=0)
    assert places(found.saddles).abs()[0].tolist() == pytest.approx([0, 0.9**0.5], abs=1e-9)


def test_a_periodic_variable_goes_the_short_way_round():
    model = potential(lambda x: -torch.cos(3 * x), period=2 * math.pi)
    found = connect(model, [2.0], [-2.0], seed=0)
    assert places(found.saddles).abs().tolist() == [[pytest.approx(math.pi)]]
    assert found.distance[-1] == pytest.approx(
        2 * math.pi / 3, rel=0.05
    ) and found.barrier == pytest.approx(2)


def test_a_field_is_connected_through_its_wall():
    laplacian = torchgad.fields.Laplacian(48)
    model = torchgad.VectorField(lambda u: 0.05 * laplacian(u) + u - u**3, is_gradient=True)
    model.slow_operator, model.norm_weights = 0.05 * laplacian, laplacian.cell_volume
    found = connect(model, [-1.0] * 48, [1.0] * 48, seed=0)
    (wall,) = found.saddles
    assert found.converged and (wall.x + wall.x.flip(0)).abs().max() < 1e-3 < wall.x[0].abs()
    density = (wall.x**2 - 1) ** 2 / 4 - 0.05 * wall.x * laplacian(wall.x) / 2
    assert found.barrier == pytest.approx(float(density.mean()))


def test_a_surface_of_300_variables_is_crossed():
    model = Potential(
        lambda x: muller_brown(x[:, :2]) + 100 * (x[:, 2:] - 0.1 * x[:, :1]).square().sum(1)
    )
    found = connect(model, *(end + [0] * 298 for end in DEEP), seed=0)
    assert (places(found.saddles)[:, :2] - tensor(MULLER_BROWN_SADDLES)).norm() < 1e-5
    assert found.converged and found.barrier == pytest.approx(146.699517 - 40.664844, abs=1e-5)


def test_a_descent_from_a_slight_shoulder_has_not_run_off():
    waves = tensor([1.5266, 10.5161, 8.9869, 1.3687])
    sizes, phases = (
        tensor([-0.4146, 0.0166, -0.0131, 0.1572]),
        tensor([5.5746, 0.3965, 5.0479, 0.4001]),
    )
    model = Potential(lambda x: torch.sin(waves * x + phases) @ sizes + 0.05 * x[:, 0] ** 4)
    found = connect(model, [-1.7], [1.7], seed=0)
    assert found.converged and places(found.saddles)[:, 0] == pytest.approx(
        [-0.4767, -0.1069], abs=1e-3
    )


@pytest.mark.parametrize(("end", "barrier"), [(-1.0, 0.0), (-2.0, 1.5**4)])
def test_ends_half_a_turn_apart_are_aligned(end, barrier):
    rings = potential(
        lambda x, y: ((x**2 + y**2 - 1) * (x**2 + y**2 - 4)) ** 2,
        zero_modes=lambda x: torch.stack([-x[:, 1], x[:, 0]], 1)[:, None],
    )
    assert connect(rings, [1.0, 0.0], [end, 0.0], seed=0).barrier == pytest.approx(barrier)


def turned(x, dim=3):
    """By nearly half a turn, and shifted."""
    rotation = torch.eye(dim).double()
    rotation[:2, :2] = torch.linalg.matrix_exp(tensor([[0, 3.0], [-3.0, 0]]))
    return (x.reshape(-1, dim) @ rotation + 2).flatten()


@pytest.mark.parametrize("named", [True, False])
def test_rigid_ends_are_aligned_and_the_chain_has_one_frame(named):
    """Two atoms of the cluster change places. Modes that are not named take another route."""
    modes = CLUSTER.zero_modes if named else lambda x: CLUSTER.zero_modes(x)
    end = BIPYRAMID.reshape(7, 3)[[5, 1, 2, 3, 4, 0, 6]].flatten()
    found = connect(Potential(lennard_jones, modes), BIPYRAMID, turned(end), seed=0)
    assert found.converged and found.path.diff(dim=0).norm(dim=1).max() < 0.3
    assert (torch.pdist(found.minima[-1].x.view(7, 3)) - torch.pdist(end.view(7, 3))).norm() < 0.05
    for saddle in found.saddles:
        hessian = torch.autograd.functional.hessian(lambda x: lennard_jones(x[None])[0], saddle.x)
        assert (hessian @ saddle.v + saddle.eigenvalues[0] * saddle.v).norm() < 0.01
    assert found.barrier == pytest.approx(max(s.energy for s in found.saddles) + 16.505384)


@pytest.mark.parametrize(
    ("model", "ends"),
    [
        (MULLER_BROWN, [DEEP[0]] * 2),
        (MULLER_BROWN, [[-0.5, 1.5], [-0.8, 1.2]]),
        (CLUSTER, [BIPYRAMID, turned(BIPYRAMID)]),
    ],
)
def test_ends_in_one_basin_give_one_minimum(model, ends):
    found = connect(model, *ends, seed=0)
    assert found.converged and (len(found.minima), found.saddles, found.barrier) == (1, [], 0)
    assert "same stable point" in repr(found) and len(found.path) == 1 and found.plot().axes


def test_ends_whose_curvature_is_in_doubt_are_not_one_basin_for_that(monkeypatch):
    """As on a rough surface, when a first ascent has failed."""
    monkeypatch.setattr("torchgad.pathways.bridge.flatness", lambda *_: 100.0)
    monkeypatch.setattr("torchgad.pathways.connector.Connector._negligible", lambda _: None)
    found = connect(Potential(lambda x: (x[:, 0] ** 2 - 1) ** 2), [-1.1], [1.1], seed=0)
    assert found.converged and found.barrier == pytest.approx(1)


def test_a_descriptor_makes_copies_one():
    assert not connect(Potential(chain), [-2.0], [2.0], descriptor=torch.abs).saddles


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        (([0.0, 1.0], [0.0]), "end must"),
        (([0.0, 1.0], [0.0, math.nan]), "end must"),
        (([math.nan, 1.0], [0.0, 0.0]), "start must"),
        (([0.0, 1.0], None), "end must"),
    ],
)
def test_a_faulty_end_is_named(ends, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        connect(MULLER_BROWN, *ends)


def test_an_end_that_flows_nowhere_is_reported():
    with pytest.warns(SearchWarning, match="end relaxes to no stable point"):
        found = connect(potential(lambda x: x**2 - x**3), [0.1], [2.0])
    assert found.status is Status.DIVERGED and len(found.minima) == 1 and found.barrier is None


def test_states_that_no_saddle_joins_are_not_called_connected():
    """A repelling cycle surrounds the origin, and the other state lies beyond a saddle outside."""

    def radial(x, y):
        return torch.tanh(x**2 + y**2 - 1)

    def blend(x, y):
        return torch.sigmoid(3 * (x**2 + y**2 - 6))

    model = field(
        lambda x, y: (1 - blend(x, y)) * (x * radial(x, y) - 3 * y) + blend(x, y) * (5 - x),
        lambda x, y: (1 - blend(x, y)) * (y * radial(x, y) + 3 * x) - blend(x, y) * y,
    )
    with pytest.warns(SearchWarning, match="lacks m0 – m1"):
        found = connect(model, [0.1, 0.0], [5.0, 0.0], seed=0)
    assert found.status is Status.DIVERGED and found.gaps == [0] and not found.saddles


@pytest.mark.parametrize("budget", [2, 20, 70, 130, 200])
def test_a_budget_is_kept_and_the_pieces_are_returned(budget):
    energy = Watched(muller_brown)
    with pytest.warns(SearchWarning, match="BUDGET_EXHAUSTED"):
        found = connect(Potential(energy), *DEEP, max_force_calls=budget, seed=0)
    assert not found.converged and found.force_calls == sum(energy.batches) <= budget
    assert len(found.minima) == (len(found.saddles) + len(found.gaps) + 1 if found.minima else 0)
    assert budget < 70 or (len(found.minima) >= 2 and "not whole" in found.message)
    assert found.barrier is None and "BUDGET" in repr(found) and found.plot().axes


def test_a_larger_budget_goes_on_from_the_checkpoint(tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    with pytest.warns(SearchWarning):
        connect(MULLER_BROWN, *DEEP, max_force_calls=200, **options)
    assert len(connect(MULLER_BROWN, *DEEP, **options).saddles) == 2
    before = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="end is"):
        connect(MULLER_BROWN, DEEP[0], MULLER_BROWN_MINIMA[1], **options)
    with pytest.raises(ValueError, match="it is a torchgad pathway checkpoint"):
        torchgad.explore(MULLER_BROWN, DEEP[0], **options)
    assert options["checkpoint"].read_bytes() == before


@pytest.mark.parametrize("call", [12, 40, 60, 80])
def test_an_interrupted_call_resumes_bit_for_bit(call, tmp_path):
    options = {"start": [-1.9], "end": [1.9], "seed": 0}
    with pytest.warns(SearchWarning, match="INTERRUPTED"):
        connect(Potential(Watched(chain, call)), checkpoint=tmp_path / "run.pt", **options)
    resumed = connect(Potential(Watched(chain)), checkpoint=tmp_path / "run.pt", **options)
    assert_identical(resumed, connect(Potential(chain), **options))


class Wells(torchgad.SlowFast):
    """F = x - x³. It is interrupted at one call, if asked."""

    is_gradient, _calls, _interrupt_at = True, 0, None

    def slow_drift(self, x, y):
        self._calls += 1
        if self._calls == self._interrupt_at:
            raise KeyboardInterrupt
        return y - x**3

    def fast_drift(self, x, y):
        return x - y

    def fast_diffusion(self, x, y):
        return 0.02


def test_a_sampled_call_resumes_and_its_measurements_serve_again(tmp_path):
    options = {"y0": [-1.0], "tol": 0.1, "replicas": 4, "seed": 0}
    whole, model = connect(counted := Wells(), [-1.0], [1.0], **options), Wells()
    assert abs(whole.barrier - 0.25) < 4 * whole.barrier_stderr + 1e-4
    model._interrupt_at = counted._calls // 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SearchWarning)
        assert not connect(model, [-1.0], [1.0], checkpoint=tmp_path / "a", **options).converged
    resumed = connect(Wells(), [-1.0], [1.0], checkpoint=tmp_path / "a", **options)
    assert (resumed.barrier, resumed.force_calls) == (whole.barrier, whole.force_calls)
    again = connect(Wells(), *whole.minima, known=whole, **options | {"y0": None})
    assert again.converged and again.force_calls < whole.force_calls


def test_the_log_has_the_profile(tmp_path):
    connect(Potential(chain), [-1.9], [1.9], log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("1_found/saddles")[-1].value == 2
    assert events.Tags()["images"] == ["figures/pathway"]


def test_the_points_carry_gradients():
    shift = tensor(0.3).requires_grad_()
    found = connect(potential(lambda x: ((x - shift) ** 2 - 1) ** 2), [-1.0], [1.0], seed=0)
    assert torch.autograd.grad(found.saddles[0].x[0], shift)[0] == pytest.approx(1)
    assert copy.deepcopy(found).barrier == pytest.approx(1)


def test_table_and_plot_show_the_chain_in_order(surface):
    names = [line.split()[0] for line in repr(surface).splitlines()[1:7]]
    assert names == ["m0", "s0", "m1", "s1", "m2", "barrier"]
    minima, saddles = surface.plot().axes[0].collections
    assert saddles.get_offsets()[0, 1] == pytest.approx(surface.barrier)
    assert minima.get_offsets()[-1, 0] == pytest.approx(float(surface.distance[-1]))


def test_a_barrier_that_is_not_resolved_is_not_blamed_on_the_budget():
    def force(x):
        radius = x.norm(dim=1, keepdim=True)
        ring = -10 * (radius - 1) * x / radius + 0.4 * x * x.new_tensor([1, -1])
        return ring + 400 * (2e4 * x).cos() * ((radius - 0.72).abs() < 0.05)

    model = torchgad.VectorField(force, is_gradient=True)
    found = torchgad.connect(model, [1.0, 0.1], [-1.0, 0.1], seed=0, max_force_calls=90_000)
    assert found.converged and "lost in its error" in found.message


@pytest.mark.parametrize("height", [0.3, 0.003])
def test_a_rough_curvature_at_the_ends_hides_no_barrier(height, monkeypatch):
    """The minima are reported as a noisy calculator may report them: flat to within 1."""
    monkeypatch.setattr("torchgad.pathways.bridge.flatness", lambda minimum: 1.0)
    model = Potential(lambda x: height * (x[:, 0] ** 2 - 1) ** 2 + x[:, 1] ** 2)
    pathway = connect(model, tensor([-1.0, 0.0]), tensor([1.0, 0.0]), seed=0)
    assert pathway.converged and len(pathway.saddles) == 1
    assert pathway.barrier == pytest.approx(height)


def test_two_ends_of_a_free_rotation_are_one_minimum():
    """The force is noisy, and the valley is a ring with a ripple that the noise hides."""
    noise = np.random.default_rng(0)

    def energy(x):
        value = (x[:, 0] ** 2 + x[:, 1] ** 2 - 1) ** 2 + 1e-6 * x[:, 0]
        return value + 1e-4 * ((x - x.detach()) * tensor(noise.standard_normal(x.shape))).sum(1)

    pathway = connect(Potential(energy), tensor([1.0, 0.0]), tensor([0.8, 0.6]), seed=0)
    assert pathway.converged and len(pathway.minima) == 1 and pathway.barrier == 0
    assert (pathway.path.norm(dim=1) - 1).abs().max() < 0.01 and len(pathway.path) > 2


@torch.no_grad()
def test_a_sampled_ascent_from_a_false_top_stays_below_the_ceiling():
    model = torchgad.ExtendedLagrangian(lambda y: 7 * (y[:, 0] ** 2 - 1) ** 2, lambda y: y, 300, 1)
    problem = pose(model, [0.75], [0.75], v0=[1.0], tol=0.1, seed=0)
    examine(problem.dynamics, problem.x0, problem.y0)
    stepper = AutoStepper(dataclasses.replace(problem, headroom=7.0))
    with pytest.raises(Stop) as stop:
        while stepper.step() is None or stepper.finding().x < 2:
            pass
    assert stop.value.status is Status.DIVERGED
