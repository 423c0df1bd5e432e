"""Classic GAD, and the step that all three methods share."""

import math

import pytest
import torch

import torchgad
from tests.suite import CASES, F64, muller_brown, tensor
from torchgad import GAD, Status, VectorField, find_saddle
from torchgad.models.operators import Laplacian
from torchgad.search.classic.average import PathAverage

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
PAPER = VectorField(torchgad.systems.TwoDimensional().averaged_force)
M1, M2, M3 = tensor([[0.46434425, 0.69847661], [2.20384074, 5.98041583], [5.71092279, 6.23693304]])
S1, S2 = tensor([[1.28418887, 3.44839363], [3.56893225, 6.07350792]])


def linear(rows):
    return VectorField(lambda x: x @ tensor(rows).T)


@pytest.mark.parametrize(
    ("start", "v0", "saddle"),
    [(M1, [0, 1], S1), (M2, [0, -1], S1), (M2, [1, 0], S2), (M3, [-1, 0], S2)],
)
def test_the_papers_four_departures_reach_their_saddles(start, v0, saddle):
    for x0, method in ((start, "gad"), (start + 0.3 * tensor(v0), GAD(gamma=1, macro_step=0.1))):
        result = find_saddle(PAPER, x0, v0=v0, method=method, seed=0)
        assert result.converged
        assert (result.x - saddle).norm() <= result.error_bound + 1e-8 <= 1e-3


@pytest.mark.parametrize("gamma", [None, 0])
def test_path_of_a_sheared_saddle_is_straight_as_only_w_makes_it(gamma):
    """With eigenvalues ±1 the reflected flow is -x, whatever the shear."""
    method = GAD(macro_step=0.1, gamma=gamma, duration=1.0, audit=False)
    result = find_saddle(linear([[1, 3], [0, -1]]), [0.5, 1.0], v0=[1, 0], method=method, seed=0)
    torch.testing.assert_close(result.x, 0.9**10 * tensor([0.5, 1.0]))
    torch.testing.assert_close(result.w, tensor([1, 1.5]))
    assert not result.converged


@pytest.mark.parametrize(
    ("options", "steps", "length"),
    [({"gamma": 2}, 10, 0.05), ({"direction_steps": 3}, 30, 0.1), ({"gamma": 0.25}, 40, 0.1)],
)
def test_direction_turns_at_the_rate_that_gamma_and_k_set(options, steps, length):
    method = GAD(macro_step=0.1, duration=1.0, audit=False, **options)
    model = torchgad.Potential(lambda x: (x[:, 1] ** 2 - x[:, 0] ** 2) / 4)
    result = find_saddle(model, [1.0, 1.0], v0=[1, 0.01], method=method, seed=0)
    assert float(result.v[1] / result.v[0]) == pytest.approx(0.01 * (1 - length) ** steps, rel=1e-3)


def test_gradient_model_spends_half_the_products():
    method = GAD(macro_step=1e-4, gamma=1, duration=1e-2, audit=False)
    potential = torchgad.Potential(muller_brown)
    one, both = (
        find_saddle(model, [0.15, 0.35], v0=[1, -1], method=method, seed=0)
        for model in (potential, VectorField(potential.force))
    )
    torch.testing.assert_close(one.x, both.x)
    assert both.derivative_calls - one.derivative_calls == 100


@pytest.mark.parametrize("index", [0, 1, 2, 3])
def test_any_index_is_found_in_a_flow_that_is_not_normal(index):
    basis = torch.eye(4, dtype=F64) + 0.3 * torch.arange(16, dtype=F64).sin().reshape(4, 4)
    values = tensor([1.0, 2.0, 3.0][:index] + [-1.0, -2.0, -3.0, -1.5][index:])
    matrix = basis @ values.diag() @ basis.inverse()
    result = find_saddle(linear(matrix.tolist()), [1.0] * 4, index=index, method="gad", seed=0)
    assert result.converged and result.index == index and result.x.norm() <= 1e-3


def test_saddle_across_the_cut_of_a_periodic_variable_is_wrapped():
    model = torchgad.Potential(
        lambda x: x[:, 1] ** 2 - torch.cos(x[:, 0] - 0.2), period=[2 * math.pi, None]
    )
    result = find_saddle(model, [0.2, 0.0], v0=[1, 0], method="gad", seed=0)
    assert result.converged
    assert (result.x - tensor([0.2 - math.pi, 0])).norm() <= 1e-3


def test_zero_modes_are_neither_climbed_nor_counted():
    def energy(x):
        return torch.cos(x[:, 0] - x[:, 1]) + x[:, 2] ** 2

    model = torchgad.Potential(energy, lambda x: x.new_tensor([1, 1, 0]).expand(len(x), 1, 3))
    result = find_saddle(model, [2.0, 0.0, 0.3], method="gad", seed=0)
    assert result.converged and (result.x - tensor([1, 1, 0])).norm() <= 1e-3


def test_stiff_advected_field_takes_long_steps_and_finds_w_in_its_own_inner_product():
    points = 96
    laplacian = Laplacian(points, "dirichlet")
    (grid,) = laplacian.coordinates()

    def field(u):
        padded = torch.cat([-u[:, :1], u, -u[:, -1:]], 1)
        return laplacian(u) - points * (padded[:, 2:] - padded[:, :-2]) + 25 * u

    model = VectorField(field)
    model.slow_operator, model.norm_weights = laplacian, (1 + grid) / points
    result = find_saddle(model, grid * (1 - grid), method=GAD(audit=False), tol=1e-6, seed=0)
    assert result.x.abs().max() < 1e-5
    assert result.history[-1].settings["macro_step"] > 100 / (2 * points**2)
    matrix = field(torch.eye(points, dtype=F64)).T
    value = torch.linalg.eigvals(matrix).real.max()
    for vector, operator in ((result.v, matrix), (model.norm_weights * result.w, matrix.T)):
        assert (operator @ vector - value * vector).norm() < 1e-2 * value * vector.norm()


def test_stationary_point_of_another_index_is_not_converged():
    result = find_saddle(linear([[1, 0], [0, 2]]), [0.0, 0.0], method="gad", seed=0)
    assert (result.status, result.index) == (Status.WRONG_INDEX, 2)


def test_zero_eigenvalue_is_not_converged():
    model = VectorField(lambda x: torch.stack([x[:, 0], -(x[:, 1] ** 3)], 1))
    assert find_saddle(model, [0.1, 0.1], method="gad", seed=0).status is Status.DEGENERATE


def test_departure_that_runs_off_ends_with_advice_and_a_finite_state():
    result = find_saddle(PAPER, M3, v0=[1, 0], method="gad", seed=0)
    assert result.status is Status.DIVERGED and "another v0" in result.message
    assert result.x.isfinite().all()


def test_unstable_macro_step_is_named():
    case = CASES["muller-brown"]
    result = find_saddle(torchgad.Potential(muller_brown), case.x0, method=GAD(macro_step=0.1))
    assert not result.converged and "macro_step=0.1 is unstable" in result.message


def test_error_of_a_path_average_is_calibrated_despite_memory_and_a_transient():
    source = torch.Generator().manual_seed(0)
    x, average = torch.full((400,), 30.0, dtype=F64), PathAverage(trim=True)
    for _ in range(1500):
        x = 0.9 * x + torch.randn(400, generator=source, dtype=F64)
        average.add(x, 1.0)
    assert average.settled and len(average.sums) < 64
    assert 0.85 < (average.mean / average.stderr).square().mean().sqrt() < 1.15


def test_drifting_path_has_no_average():
    average = PathAverage(trim=True)
    for step in range(500):
        average.add(tensor([math.exp(-step / 300)]), 1.0)
    assert average.mean is None and average.stderr is None


def test_the_energy_is_that_of_the_paths_own_end():
    model = torchgad.Potential(lambda x: (x[:, 0] ** 2 - 1) ** 2 + 3 * x[:, 1] ** 2)
    result = find_saddle(model, [0.3, 0.4], method="gad", tol=0.2, seed=0)
    assert result.energy == pytest.approx(model(result.x[None]).item(), abs=1e-12)
