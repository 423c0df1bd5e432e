"""Everyday fast processes, with no option but tol."""

import math

import pytest
import torch

import torchgad
from tests import drawn, ordinary
from tests.descent import after, quietly
from tests.ordinary import EVERYDAY, QUARTIC_ROOT, Written
from tests.suite import gibbs_mean, tensor


def assert_finds(model, x0, y0, root, tol, **options):
    result = quietly(model, [x0], y0, tol=tol, compile=False, **{"seed": 0} | options)
    assert result.converged, result.message
    assert abs(result.x.item() - root) <= tol
    return result


@pytest.mark.parametrize("replicas", [None, 4])
def test_an_axis_that_repels_is_left(replicas):
    assert_finds(ordinary.convection(), 9.0, [0, 0, 0], 8.002, 0.02, index=0, replicas=replicas)


@pytest.mark.parametrize("x0", [2.0, -1.0])
def test_a_boundary_is_left_where_it_repels_even_if_it_attracted_at_the_start(x0):
    assert_finds(ordinary.logistic(0.5), x0, [0.0], 1.5625, 0.03, index=0)


def test_a_boundary_that_attracts_is_kept():
    dying = Written(lambda x, y: y - 1 - x, lambda x, y: y * (x - y), lambda x, y: y)
    assert not assert_finds(dying, -0.5, [0.0], -1.0, 1e-3, index=0).y.any()


def test_an_upper_boundary_is_left_downwards():
    share = Written(lambda x, y: 1 - x - y, lambda x, y: y * (1 - y) * (x - y), 0.0)
    assert_finds(share, 0.4, [1.0], 0.5, 1e-3, index=0)


def test_a_diagonal_that_repels_is_left():
    """Both feel one noise. Their gap settles at ±1, but only if it is not exactly 0."""

    def drift(x, y):
        gap = y - y.flip(1)
        return (gap - gap**3) / 2 - y.mean(1, keepdim=True)

    twins = Written(
        lambda x, y: x - y.diff() ** 2, drift, lambda x, y: y.new_ones(len(y), 2, 1) / 2
    )
    assert_finds(twins, 0.5, [0, 0], 1.0, 0.01)


@pytest.mark.parametrize("rate", [8.0, -8.0])
def test_the_rates_off_a_set_may_be_far_above_those_on_it(rate):
    """A focus at the origin, beside a slow process. If it repels, r² settles at 1."""

    def drift(x, y):
        z, own = y[:, :1], y[:, 1:]
        growth = rate - abs(rate) * own.square().sum(1, keepdim=True)
        return torch.cat([x - z, growth * own + own.flip(1) * y.new_tensor([-rate, rate])], 1)

    model = Written(
        lambda x, y: y[:, :1] - y[:, 1:].square().sum(1, keepdim=True),
        drift,
        lambda x, y: y.new_tensor([0.1, 0.0, 0.0]).expand_as(y),
    )
    assert_finds(model, 0.4, [0, 0, 0], float(rate > 0), 0.1)


def test_a_conserved_quantity_keeps_its_value():
    def drift(x, y):
        return (x + y.diff()) * y.new_tensor([1.0, -1.0])

    exchange = Written(
        lambda x, y: y[:, :1] - 2,
        drift,
        lambda x, y: y.new_tensor([[1.0], [-1]]).repeat(len(y), 1, 1),
    )
    result = assert_finds(exchange, 0.5, [1.0, 2.0], 1.0, 1e-3)
    assert (result.y.sum(1) - 3).abs().max() < 1e-10


def test_a_set_that_repels_with_nothing_that_attracts_is_never_converged():
    result = quietly(Written(lambda x, y: x + y, lambda x, y: y, 0.0), [0.1], [0.0], seed=0)
    assert not result.converged and "repels" in result.message


def test_inertia_with_a_weak_friction_that_depends_on_the_position():
    def friction(y):
        return 0.2 + 0.2 * y[:, :1].tanh() ** 2

    def drift(x, y):
        q, p = y.chunk(2, 1)
        return torch.cat([p, x - q - q**3 - friction(y) * p], 1)

    def sigma(x, y):
        return (2 * friction(y)).sqrt() * y.new_tensor([0.0, 1.0])

    model = Written(lambda x, y: 5 * y[:, :1] - x - 0.5, drift, sigma)
    assert_finds(model, 0.0, [0, 0], QUARTIC_ROOT, 0.03)


def test_chaos_from_one_start():
    assert_finds(ordinary.chaotic(), 0.2, [1, 1, 20], 0.0, 0.05)


def test_chaos_that_depends_on_x_has_a_true_eigenvalue():
    case = EVERYDAY["chaotic"]
    result = assert_finds(case.make(), 0.2, case.y0, 0.0, 0.01)
    assert abs(result.eigenvalues[0] - 1) < 4 * result.eigenvalue_stderr[0] + 0.02


@pytest.mark.parametrize(
    ("model", "x0", "y0"),
    [
        (ordinary.forced(), 0.8, [0, 0]),
        (ordinary.forced(3.0, 0.0), 0.8, [0, 0]),
        (ordinary.limit_cycle(), 0.6, [0, 0]),
        (ordinary.limit_cycle(1e-3), 0.6, [1, 0]),
        (Written(lambda x, y: 2 * x * y.cos() ** 2 - 1, lambda x, y: 7 + 0 * y, 0.0), 0.5, [0.0]),
    ],
    ids=["forced", "forced ODE", "cycle", "cycle with weak noise", "clock alone"],
)
def test_an_oscillation_is_averaged_over_its_phase(model, x0, y0):
    assert_finds(model, x0, y0, 1.0, 0.01)


@pytest.mark.parametrize("x0", [0.0, 0.3])
def test_a_variable_that_only_relaxes_is_cheap(x0):
    assert assert_finds(ordinary.relaxing(), x0, [0.0], 0.12747, 1e-3).force_calls < 1e5


@pytest.mark.parametrize(
    "model",
    [*map(ordinary.inertial, (1.0, 0.1)), *map(ordinary.two_scales, (30, 1000))],
    ids=["friction 1", "friction 0.1", "scales 30", "scales 1000"],
)
def test_a_gibbs_law_costs_what_its_overdamped_form_does(model):
    assert assert_finds(model, 0.0, [0, 0], QUARTIC_ROOT, 1e-3).force_calls < 1e6


def test_a_recast_search_resumes_bit_for_bit(tmp_path):
    def search(**options):
        return quietly(ordinary.inertial(), [0.0], [0, 0], tol=0.01, seed=0, **options)

    assert not search(checkpoint=tmp_path / "run.pt", callback=after(5)).converged
    assert torch.equal(search(checkpoint=tmp_path / "run.pt").x, search().x)


def test_a_drift_that_is_gibbs_only_near_the_start_is_sampled_as_it_is():
    """Beyond |y₁| = 1 the slow y₂ is pushed, and does not push back. Time averages that push."""

    def push(fast):
        return (fast.abs() - 1).clamp_min(0) ** 2

    def drift(x, y):
        fast, slow = y.chunk(2, 1)
        return torch.cat([-fast, (4 * push(fast) - slow) / 8], 1)

    driven = Written(lambda x, y: x - y[:, 1:], drift, [2**0.5, 0.1])
    root = 4 * gibbs_mean(push, lambda y: y**2 / 2).item()
    assert_finds(driven, 0.0, [0, 0], root, 0.05)


def test_a_tilted_washboard_keeps_its_own_mobilities():
    """Its drift has no curl, but it carries a current. The gap u obeys u' = 1/2 - 9/8 sin u."""

    def drift(x, y):
        spring = torch.sin(y[:, :1] - y[:, 1:])
        return torch.cat([0.5 - spring, spring / 8], 1)

    pair = Written(lambda x, y: x - torch.sin(y[:, :1] - y[:, 1:]), drift, [2**0.5, 0.5])
    u = torch.arange(200, dtype=torch.float64)[:, None] * math.tau / 200
    ahead = u + (u.T + math.pi / 200)
    density = torch.exp(u * 4 / 9 + u.cos() - ahead * 4 / 9 - ahead.cos()).sum(1)
    assert_finds(pair, 0.0, [0, 0], (density @ u.sin()[:, 0] / density.sum()).item(), 0.02)


@pytest.mark.parametrize(("sigma", "seed"), [(0.93, 2), (0.946, 2), (0.946, 3)])
def test_a_start_beside_a_soft_saddle_is_not_left(sigma, seed):
    assert_finds(ordinary.mean_field(sigma), 0.01, [0.0], 0.0, 0.01, seed=seed)


@pytest.mark.parametrize("x0", [0.0, 0.002])
def test_an_eigenvalue_below_its_time_step_bias_gets_its_true_sign(x0):
    result = quietly(ordinary.invasion(), [x0], [0.0], index=0, tol=0.01, seed=0, compile=False)
    assert result.converged and abs(result.x.abs().item() - 0.005**0.5) < 0.01


def test_the_error_of_an_eigenvalue_covers_its_time_step_bias():
    """f jumps, so that the controls leave most of the bias."""
    mean = gibbs_mean(
        lambda y: (y.abs() < 0.5).double(), lambda y: 9 * torch.log(1 + y**2 / 8), -60, 60, 120_000
    )
    model = Written(lambda x, y: x * (y.abs() < 0.5), lambda x, y: -y, ordinary.invasion().sigma)
    result = assert_finds(model, 0.0, [0.0], 0.0, 0.1)
    assert abs(result.eigenvalues - mean) < 3 * result.eigenvalue_stderr < 0.2


def test_an_operation_with_no_second_derivative_is_differenced():
    def distance(y):
        return torch.cdist(y.view(-1, 2, 2), y.view(-1, 2, 2))[:, 0, 1]

    depth = torch.nn.Parameter(tensor(48.0))

    def well(r):
        return depth * ((r - 1.5) ** 2 - 0.25) ** 2

    def root():
        """In a plane, the distance r has the weight r."""
        x = torch.linspace(1.4, 1.6, 201, dtype=torch.float64)
        force = gibbs_mean(
            lambda r: r - x, lambda r: 2 * well(r) + 300 * (r - x) ** 2 - r.log(), 0.5, 2.5
        )
        return x[force.abs().argmin()].item()

    pair = torchgad.ExtendedLagrangian(lambda y: well(distance(y)), distance, 300.0, 0.5)
    result = assert_finds(pair, 1.4, [0, 0, 1.4, 0], root(), 0.005)
    assert torch.autograd.grad(result.x.sum(), depth)[0].isfinite()


def test_an_angle_with_no_declared_period_is_held_across_its_cut():
    def angle(y):
        return torch.atan2(y[:, 1], y[:, 0])

    def ring(y):
        return 50 * (y.norm(dim=1) - 1) ** 2 - 3 * torch.cos(angle(y) - 0.05)

    model = torchgad.ExtendedLagrangian(ring, angle, 100.0, 1.0)
    assert_finds(model, 3.0, [-1.0, 0.1], math.pi + 0.05, 0.01)


def test_advice_follows_from_how_the_replicas_fail_to_mix():
    def message(model, y0):
        return quietly(model, [0.1], y0, seed=0, max_force_calls=300_000).message

    creeping = message(Written(lambda x, y: x - y, lambda x, y: 1 / (1 + y**2), 0.0), [0.0])
    apart = message(Written(lambda x, y: x - y, lambda x, y: y - y**3, 0.0), [[-1.0], [1.0]])
    assert "drifting together" in creeping and "different attractors" in apart
    assert not any(word in creeping + apart for word in ("fast_operator", "metastable", "tol"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("x0", [[2.0], [2.5, 0.2], [30.0, 0.1]])
def test_a_plateau_has_no_index_and_no_tol_would_help(x0, dtype):
    morse = torchgad.Potential(lambda x: (1 - (1 - x[:, 0]).exp()) ** 2 + (x[:, 1:] ** 2).sum(1))
    result = quietly(morse, torch.tensor(x0, dtype=dtype), seed=0)
    assert result.index is None and "tol" not in result.message.replace("told", "")


@pytest.mark.parametrize("seed", range(7))
def test_no_random_model_raises_or_converges_wrongly(seed):
    _, result, miss = drawn.search(seed)
    assert miss <= 1 if result.converged else result.status is torchgad.Status.BUDGET_EXHAUSTED


def test_a_replica_that_steps_over_a_repelling_boundary_does_not_end_the_search():
    model, result, miss = drawn.search(439)
    assert drawn.logistic in model.kinds and result.converged and miss <= 1


def test_inertia_beside_noise_that_depends_on_y():
    model, result, miss = drawn.search(131)
    assert model.kinds == [drawn.inertial, drawn.logistic] and result.converged and miss <= 1
