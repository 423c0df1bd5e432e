"""method="auto" on forces that are evaluated exactly."""

import math

import numpy as np
import pytest
import torch

import torchgad
from tests.descent import after, assert_identical, quietly
from tests.suite import Case, muller_brown, tensor
from tests.surfaces import (
    MULLER_BROWN,
    MULLER_BROWN_MINIMA,
    MULLER_BROWN_SADDLES,
    PAPER_MINIMA,
    PAPER_SADDLES,
    Watched,
    field,
    nearest,
    potential,
)
from torchgad import Potential, Status, VectorField, find_saddle

PAPER = VectorField(torchgad.systems.TwoDimensional().averaged_force)
LORENZ = field(
    lambda x, y, z: 10 * (y - x),
    lambda x, y, z: x * (28 - z) - y,
    lambda x, y, z: x * y - 8 / 3 * z,
)
PRECISIONS = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)


def jacobian(model, x):
    return torch.autograd.functional.jacobian(lambda z: model.force(z[None])[0], x)


def test_convergence_is_superlinear_and_ends_at_rounding_whatever_tol_is():
    result = find_saddle(PAPER, [1.0, 3.0], tol=0.1)
    exact = Case(None, lambda x: PAPER.force(x[None])[0], [], [], PAPER_SADDLES[0]).saddle
    assert (result.x - exact).norm() < 1e-14 and result.error_bound < 1e-12
    errors = (result.history.x - exact).norm(dim=1)
    assert ((errors < 1e-3) & (errors > 1e-13)).sum() <= 5  # halving would take 33 steps


@pytest.mark.parametrize(
    ("minimum", "v0", "saddle"), [(0, [0, 1], 0), (1, [0, -1], 0), (1, [1, 0], 1), (2, [-1, 0], 1)]
)
def test_the_papers_four_paths_leave_along_v0(minimum, v0, saddle):
    result = find_saddle(PAPER, PAPER_MINIMA[minimum], v0=v0)
    assert result.x.tolist() == pytest.approx(PAPER_SADDLES[saddle], abs=1e-8)


def test_v0_that_leads_nowhere_is_not_swapped_for_another():
    result = quietly(PAPER, PAPER_MINIMA[2], v0=[1, 0])
    assert result.status is Status.DIVERGED and "v0" in result.message
    assert result.x.isfinite().all() and result.x[0] > 100


@pytest.mark.parametrize("side", [1, -1])
def test_v0_is_followed_along_a_direction_that_is_a_hundred_times_stiffer(side):
    model = potential(lambda x, y: -x.cos() - 100 * y.cos())
    result = find_saddle(model, [0.0, 0.0], v0=[0, side])
    assert result.x.tolist() == pytest.approx([0, side * math.pi], abs=1e-12)


@pytest.mark.parametrize("start", MULLER_BROWN_MINIMA)
def test_some_departure_from_each_minimum_finds_a_saddle(start):
    result = find_saddle(MULLER_BROWN, start, seed=0)
    assert result.converged and nearest(MULLER_BROWN_SADDLES, result.x)[1] < 1e-6


@pytest.mark.parametrize(("length", "energy"), [(1e-9, 1e-20), (1e3, 1.0), (1e6, 1e15)])
def test_units_change_neither_the_answer_nor_the_cost(length, energy):
    start = tensor(MULLER_BROWN_MINIMA[2])
    plain = find_saddle(MULLER_BROWN, start, seed=0)
    model = Potential(lambda x: energy * muller_brown(x / length))
    scaled = find_saddle(model, length * start, tol=1e-3 * length, seed=0)
    assert (scaled.x / length - plain.x).norm() < 1e-13
    assert abs(scaled.force_calls - plain.force_calls) <= 10  # only the last digits may differ


def test_a_start_at_zero_with_a_tiny_tol_still_finds_its_scale():
    result = find_saddle(potential(lambda x, y: -x.cos() + y**2), [1e-17, 0.0], tol=1e-12)
    assert abs(result.x[0]) == pytest.approx(math.pi, abs=1e-12)


@pytest.mark.parametrize("index", range(5))
def test_any_index_is_reached_from_a_minimum(index):
    model = Potential(lambda x: -(x.cos() * tensor([1, 2, 3, 4])).sum(1), period=2 * math.pi)
    result = find_saddle(model, [0.0] * 4, index=index, seed=0)
    assert result.index == index == int((result.x.abs() > 3).sum())
    assert result.x.abs().max() <= math.pi


def test_a_maximum_is_reached_though_its_modes_turn_unstable_one_by_one():
    model = Potential(lambda x: (tensor([0.3, 1, 3]) * (x * x - 1) ** 2).sum(1))
    result = find_saddle(model, [1.0] * 3, index=3, seed=0)
    assert result.converged and result.x.norm() < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_index_and_directions_of_a_random_flow_are_those_of_its_jacobian(seed):
    generator = torch.Generator().manual_seed(seed)
    matrix, (root, offset, weights) = torch.randn(8, 5, generator=generator).double().split([5, 3])
    values = np.linalg.eigvals(matrix.numpy())
    index = int((values.real > 0).sum())
    model = VectorField(lambda x: (x - root).sinh() @ matrix.T)
    model.norm_weights = weights = weights.exp()
    result = find_saddle(model, root + 0.1 * offset, index=index)
    assert (result.x - root).norm() < 1e-12 and result.index == index
    found = result.eigenvalues.numpy()
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(values), abs=1e-9)
    assert (np.diff(found.real) <= 0).all()
    v, w = result.v.view(index, 5), result.w.view(index, 5) * weights
    torch.testing.assert_close(w @ v.T, torch.eye(index).double())
    torch.testing.assert_close((weights * v * v).sum(1), torch.ones(index).double())
    # Both span invariant subspaces, on which the matrix has the unstable eigenvalues.
    reduced = w @ matrix @ v.T
    torch.testing.assert_close(matrix @ v.T, v.T @ reduced)
    torch.testing.assert_close(w @ matrix, reduced @ w)
    assert float(reduced.trace()) == pytest.approx(values.real.clip(0).sum())


def test_a_jordan_block_is_not_mistaken_for_a_zero_eigenvalue():
    model = field(lambda x, y, z: x + 5 * y, lambda x, y, z: z - y, lambda x, y, z: -z)
    assert find_saddle(model, [0.3, 0.2, 1.0]).x.norm() < 1e-12


@pytest.mark.parametrize("start", [[8.0, 8.0, 26.0], [72**0.5, 72**0.5, 27.0]])
def test_lorenz_spiral_is_reported_with_its_own_index(start):
    result = quietly(LORENZ, start)
    assert result.status is Status.WRONG_INDEX and result.index == 2
    assert complex(result.eigenvalues[0]) == pytest.approx(0.093956 + 10.194505j, abs=1e-6)
    assert find_saddle(LORENZ, start, index=2).converged


def test_descent_leaves_a_saddle_only_if_it_came_there_or_has_a_side():
    model = potential(lambda x, y: (x**2 - 1) ** 2 + y**2)
    assert quietly(model, [0.0, 0.0], index=0).status is Status.WRONG_INDEX
    assert find_saddle(model, [0.0, 0.0], v0=[-1, 0], index=0).x[0] == pytest.approx(-1)
    assert abs(find_saddle(model, [0.0, 1.0], index=0).x[0]) == pytest.approx(1)


def test_a_descent_on_a_ridge_of_symmetry_is_not_thrown_off_by_rounding():
    model = potential(lambda x, y: (x**2 + y**2 - 1) ** 2 + 0.1 * (0.6 * x + 0.8 * y))
    result = find_saddle(model, [0.3, 0.4], index=0, max_force_calls=1000)
    assert (result.x / result.x.norm()).tolist() == pytest.approx([-0.6, -0.8])


def test_descents_end_where_the_flow_does():
    generator = torch.Generator().manual_seed(0)
    starts = tensor([-1.4, -0.3]) + 2.3 * torch.rand(150, 2, generator=generator).double()
    x = starts
    with torch.no_grad():
        for _ in range(2000):  # Euler steps of the flow, no longer than 0.002
            force = MULLER_BROWN.force(x)
            x = x + force * (0.002 / force.norm(dim=1, keepdim=True)).clamp_max(2e-4)
    results = torchgad.find_saddles(MULLER_BROWN, starts, index=0)
    assert (torch.stack([result.x for result in results]) - x).norm(dim=1).max() < 1e-3


NO_ANSWER = {
    "bowl": (potential(lambda x: x**2), [0.0], 1),
    "slope": (potential(lambda x: 2 * x), [0.0], 1),
    "cubic": (potential(lambda x, y: x**3 + y**2), [-0.5, 0.3], 1),
    "quartic": (potential(lambda x, y: y**2 - x**4), [0.5, 0.3], 1),
    "at the quartic": (potential(lambda x, y: y**2 - x**4), [0.0, 0.0], 1),
    "flat minimum": (potential(lambda x, y: y**2 + x**4), [0.5, 0.3], 0),
    "noisy cubic": (field(lambda x: x**3 - 3 * x**2 + 3 * x - 1), [1.5], 1),
    "linear only far away": (field(lambda x: x.tanh() - x), [0.0], 0),
    "ring": (potential(lambda x, y: (x**2 + y**2 - 1) ** 2), [0.5, 0.3], 0),
    "ring of saddles": (potential(lambda x, y: -((x**2 + y**2 - 1) ** 2)), [0.8, 0.3], 1),
    "decay": (potential(lambda x: -torch.exp(-(x**2))), [0.1], 1),
    "centre": (field(lambda x, y: y, lambda x, y: -x), [0.3, 0.2], 0),
    "predator and prey": (field(lambda x, y: x - x * y, lambda x, y: x * y - y), [1.3, 1.2], 2),
    "Hopf point": (field(lambda x, y: y - x**3, lambda x, y: -x - y**3), [0.3, 0.2], 0),
}


@PRECISIONS
@pytest.mark.parametrize("name", NO_ANSWER)
def test_nothing_converges_without_an_isolated_point_with_an_index(name, dtype):
    model, start, index = NO_ANSWER[name]
    v0 = [1.0] + [0.0] * (len(start) - 1) if name == "at the quartic" else None
    result = quietly(model, torch.tensor(start, dtype=dtype), v0=v0, index=index, seed=0)
    assert result.status in (Status.DEGENERATE, Status.DIVERGED)
    assert result.index is None and result.error_bound == math.inf and result.x.isfinite().all()


@PRECISIONS
@pytest.mark.parametrize("power", [2, 3, 5])
def test_no_start_and_no_rotation_makes_a_zero_eigenvalue_converge(power, dtype):
    generator = torch.Generator().manual_seed(power)
    turn = torch.linalg.qr(torch.randn(3, 3, generator=generator)).Q.to(dtype)
    root = torch.randn(3, generator=generator).to(dtype) * (power != 3)

    def force(x):
        a, b, c = ((x - root) @ turn).unbind(1)
        return torch.stack([a**power, -b, -3 * c], 1) @ turn.T

    scales = torch.logspace(-6, 0, 40)[:, None]
    starts = root + (scales * torch.randn(40, 3, generator=generator)).to(dtype)
    with pytest.warns(torchgad.SearchWarning, match="40 of 40"):
        torchgad.find_saddles(VectorField(force), starts, v0=turn[:, 0], max_force_calls=200)


def test_every_budget_is_kept_and_counted_exactly():
    needed = find_saddle(MULLER_BROWN, [-0.8, 0.6]).force_calls
    for budget in [*range(1, needed, 3), needed - 1, needed]:
        energy = Watched(muller_brown)
        result = quietly(Potential(energy), [-0.8, 0.6], max_force_calls=budget)
        assert result.force_calls == sum(energy.batches) <= budget
        assert result.status is (Status.CONVERGED if budget == needed else Status.BUDGET_EXHAUSTED)


def test_a_larger_budget_goes_on_from_the_checkpoint(tmp_path):
    options = {"x0": MULLER_BROWN_MINIMA[0], "seed": 0}
    path = tmp_path / "run.pt"
    assert not quietly(MULLER_BROWN, checkpoint=path, max_force_calls=30, **options).converged
    assert not quietly(MULLER_BROWN, checkpoint=path, callback=after(40), **options).converged
    resumed = find_saddle(MULLER_BROWN, checkpoint=path, **options)
    assert_identical(resumed, find_saddle(MULLER_BROWN, **options))


def test_float32_errors_cover_the_distance_to_the_float64_answer():
    generator = torch.Generator().manual_seed(0)
    starts = torch.tensor(MULLER_BROWN_SADDLES[1]) + 0.03 * torch.randn(60, 2, generator=generator)
    # Large terms that cancel make the rounding far greater than the spacing of x.
    model = VectorField(lambda x: (MULLER_BROWN.force(x) + 1e5 * x.sin()) - 1e5 * x.sin())
    exact = find_saddle(MULLER_BROWN, starts[0].double()).x
    results = torchgad.find_saddles(model, starts)
    errors = torch.stack([result.x - exact for result in results])
    assert all(e.norm() <= r.error_bound < 1e-3 for e, r in zip(errors, results, strict=True))
    stated = torch.stack([result.stderr for result in results]).square().mean().sqrt()
    assert 0.25 < errors.square().mean().sqrt() / stated < 1.5
    result = quietly(model, starts[0], tol=1e-7)
    assert not result.converged and "float64" in result.message


def through_numpy(x):
    return torch.from_numpy(np.sin(x.numpy()) * [1.0, -1.0])


WRONG_DERIVATIVES = {
    "numpy": through_numpy,
    "detached": lambda x: through_numpy(x.detach()),
    "wrong sign": lambda x: 2 * x.detach() * tensor([1, 0]) - x,
    "wrong only near the root": lambda x: (
        x * tensor([1, -1])
        - 2 * (x - x.detach()) * tensor([1, 0]) * (x.norm(dim=1, keepdim=True) < 0.1)
    ),
}


@pytest.mark.parametrize("name", WRONG_DERIVATIVES)
def test_differences_replace_a_derivative_that_is_wrong_or_missing(name):
    force = Watched(WRONG_DERIVATIVES[name])
    result = find_saddle(VectorField(force), [0.3, 0.2])
    assert result.eigenvalues.tolist() == pytest.approx([1, -1], abs=1e-6)
    assert "finite differences" in result.message and result.force_calls == sum(force.batches)
    stable = quietly(VectorField(force), [0.0, 0.0], index=0)
    assert stable.status is Status.WRONG_INDEX and stable.index == 1


def test_a_wall_of_nan_ends_with_the_last_finite_point():
    result = quietly(potential(lambda x: x**2 + 0 * (1 - x).sqrt()), [0.0], v0=[1.0])
    assert result.status is Status.NON_FINITE and 0.9 < result.x[0] <= 1


def test_a_step_out_of_the_domain_is_taken_back():
    assert find_saddle(potential(lambda x: x.log() - 100 * x), [5.0]).x[0] == pytest.approx(0.01)


def test_a_saddle_across_the_cut_is_found_and_wrapped():
    model = potential(lambda x, y: (x - 3.3).cos() + y**2, period=[2 * math.pi, None])
    assert find_saddle(model, [2.8, 20.0]).x.tolist() == pytest.approx([3.3 - 2 * math.pi, 0])


def test_a_potential_is_a_gradient_in_its_own_inner_product():
    model = Potential(muller_brown)
    model.norm_weights = [4.0, 0.25]
    result = find_saddle(model, [0.2, 0.3])
    assert nearest(MULLER_BROWN_SADDLES, result.x)[1] < 1e-6
    scaled = jacobian(MULLER_BROWN, result.x) / tensor(model.norm_weights)[:, None]
    torch.testing.assert_close(scaled @ result.v, result.eigenvalues[0] * result.v)
    torch.testing.assert_close(result.v, result.w)


def test_no_tensor_is_made_on_the_default_device():
    model, start = potential(lambda x, y: x.cos() + y.cos(), period=2 * math.pi), tensor([3, 2])
    with torch.device("meta"):
        landscape = torchgad.explore(model, start, seed=0)
        spiral = find_saddle(LORENZ, start.new_tensor([8, 8, 26]), index=2)
    assert landscape.complete and spiral.converged
