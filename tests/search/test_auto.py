import math

import pytest
import torch

import torchgad
from tests.suite import CASES, DoubleWell, NonNormal, Quartic, Restated, tensor
from torchgad import Status, find_saddle
from torchgad.systems import TwoDimensional

ZERO = [0.0, 0.0]
M1, M2, M3 = [0.46434425, 0.69847661], [2.20384074, 5.98041583], [5.71092279, 6.23693304]
S1, S2 = [1.28418887, 3.44839363], [3.56893225, 6.07350792]


class Noisy(torchgad.SlowFast):
    """F = field(x), seen through noise that the controls remove all of, or only a part of."""

    def __init__(self, field, exact=False):
        super().__init__()
        self.field, self.exact = field, exact

    def slow_drift(self, x, y):
        return self.field(x) + (y if self.exact else 0.3 * torch.sin(6 * y))

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return 1.0

    def fast_energy(self, x, y):
        return (y**2).sum(1)


def lorenz(x):
    a, b, c = x.T
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1)


def failure(*arguments, **options):
    with pytest.warns(torchgad.SearchWarning):
        result = find_saddle(*arguments, seed=0, compile=False, **options)
    assert not result.converged
    assert result.x.isfinite().all()
    return result


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.mixes])
def test_each_system_converges_with_no_option_but_tol(name):
    case = CASES[name]
    result = find_saddle(case.make(), case.x0, case.y0, tol=1e-3 * case.unit, seed=0)
    assert result.converged and result.index == 1
    assert (result.x - case.saddle).norm() <= result.error_bound <= 1e-3 * case.unit
    exact = torch.linalg.eigvals(case.jacobian(case.saddle)).real.max()
    assert abs(result.eigenvalues[0].real - exact) < 5 * result.eigenvalue_stderr[0] + 0.03 * exact


def test_the_error_bar_is_calibrated():
    scores = []
    for name in ("quartic", "swirling", "multiplicative", "washboard"):
        case = CASES[name]
        for seed in range(1, 6):
            result = find_saddle(case.make(), case.x0, case.y0, seed=seed)
            assert result.converged and (result.x - case.saddle).norm() < 1e-3
            scores.append((result.x - case.saddle) / result.stderr)
    assert 0.6 < torch.cat(scores).square().mean().sqrt() < 1.4


def test_the_time_step_bias_is_measured_and_brought_inside_tol():
    class Kinked(torchgad.SlowFast):
        """Euler's bias is large here, and no smooth control takes it away."""

        def slow_drift(self, x, y):
            return x - 3 * (y.abs() < 0.15).to(y)

        def fast_drift(self, x, y):
            return -y

        def fast_diffusion(self, x, y):
            return torch.sqrt(0.1 + y**2)

    y = torch.linspace(-200, 200, 4_000_001, dtype=torch.float64)
    density = (0.1 + y**2) ** -2
    exact = 3 * density[y.abs() < 0.15].sum() / density.sum()
    result = find_saddle(Kinked(), [1.0], [0.0], tol=4e-3, seed=0, compile=False)
    steps = [report.settings["micro_step"] for report in result.history.reports]
    assert result.converged and abs(result.x - exact) < 4e-3
    assert steps[-1] < steps[0] / 1.5


@pytest.mark.parametrize(
    ("start", "v0", "saddle"),
    [
        (M1, [0, 1], S1),
        (M2, [0, -1], S1),
        (M2, [1, 0], S2),
        (M3, [-1, 0], S2),
        (M1, None, S1),
        (M3, None, S2),
    ],
)
def test_a_minimum_is_left_along_v0_or_by_trying_departures(start, v0, saddle):
    result = find_saddle(TwoDimensional(), start, ZERO, v0=v0, seed=0)
    assert result.converged
    assert (result.x - tensor(saddle)).norm() < result.error_bound + 1e-8


def test_a_departure_that_the_user_chose_is_not_replaced():
    result = failure(TwoDimensional(), M3, ZERO, v0=[1, 0])
    assert result.status is Status.DIVERGED and "v0" in result.message


def test_v_and_w_are_the_right_and_left_eigenvectors():
    case = CASES["non-normal"]
    result = find_saddle(NonNormal(), case.x0, case.y0, seed=0)
    matrix, value = case.jacobian(case.saddle), result.eigenvalues[0]
    assert torch.allclose(matrix @ result.v, value * result.v, atol=1e-4)
    assert torch.allclose(result.w @ matrix, value * result.w, atol=1e-4)
    assert float(result.v @ result.v) == pytest.approx(1) == float(result.w @ result.v)
    assert result.w.norm() > 1.5


@pytest.mark.parametrize(("length", "time", "size"), [(1e3, 1e-3, 1.0), (1e-6, 1e5, 1e-4)])
def test_units_change_neither_the_answer_nor_the_cost(length, time, size):
    case = CASES["quartic"]
    plain = find_saddle(Quartic(), case.x0, ZERO, seed=0)
    model = Restated(Quartic(), length, time, size)
    scaled = find_saddle(model, tensor(case.x0) * length, ZERO, tol=1e-3 * length, seed=0)
    assert scaled.converged and (scaled.x / length - case.saddle).norm() < 1e-3
    assert 0.5 < scaled.force_calls / plain.force_calls < 2


def test_index_zero_descends_from_a_saddle_on_the_side_of_v0():
    for v0, minimum in (([0, 1], M2), ([0, -1], M1)):
        result = find_saddle(TwoDimensional(), S1, ZERO, index=0, v0=v0, seed=0)
        assert result.converged and result.index == 0 and result.v.shape == (0, 2)
        assert (result.x - tensor(minimum)).norm() < 1e-3


def test_index_two_is_found_with_a_complex_pair_and_from_a_minimum():
    result = find_saddle(Noisy(lorenz), [8.0, 8.0, 27.0], [0.0] * 3, index=2, tol=1e-2, seed=0)
    assert result.converged and (result.x - tensor([72**0.5, 72**0.5, 27])).norm() < 1e-2
    assert abs(result.eigenvalues[0] - complex(0.093956, 10.194505)) < 0.02
    assert torch.allclose(result.w @ result.v.T, torch.eye(2, dtype=torch.float64), atol=1e-8)
    wells = Noisy(lambda x: (x - x**3) * tensor([1.0, 2.0, 3.0]), exact=True)
    result = find_saddle(wells, [1.0] * 3, [0.0] * 3, index=2, seed=0)
    assert result.converged and int((result.x.abs() < 1e-3).sum()) == 2


def test_an_index_two_point_is_not_passed_off_as_a_saddle():
    result = failure(Noisy(lorenz), [8.5, 8.4, 27.0], [0.0] * 3, tol=1e-2)
    assert result.status is Status.WRONG_INDEX and result.index == 2
    assert "index=2" in result.message


def test_a_system_with_no_saddle_diverges():
    assert failure(Noisy(lambda x: -x), [0.1], [0.0]).status is Status.DIVERGED


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "field",
    [
        lambda x: torch.stack([x[:, 0] ** 3, -x[:, 1]], 1),
        lambda x: torch.stack([x[:, 0], -(x[:, 1] ** 3)], 1),
        lambda x: torch.stack([x[:, 0], 0 * x[:, 1]], 1),
        lambda x: torch.stack([x[:, 0] ** 2, -x[:, 1]], 1),
    ],
)
def test_a_zero_eigenvalue_is_degenerate(field, exact):
    result = failure(Noisy(field, exact), [0.5, 0.2], ZERO, tol=0.15)
    assert result.status is Status.DEGENERATE and result.index is None


class Counting(Quartic):
    rows = 0

    def fast_drift(self, x, y):
        self.rows += len(y)
        return super().fast_drift(x, y)


@pytest.mark.parametrize("budget", [3, 500, 50_000, 800_000])
def test_a_small_budget_is_kept_and_named(budget):
    model = Counting()
    result = failure(model, [0.3, 0.0], ZERO, tol=1e-6, max_force_calls=budget)
    assert result.status is Status.BUDGET_EXHAUSTED and "max_force_calls" in result.message
    assert model.rows == result.force_calls <= budget


def test_every_row_that_the_drift_sees_is_counted():
    model = Counting()
    assert find_saddle(model, [0.3, 0.0], ZERO, seed=0).force_calls == model.rows


def test_a_tol_below_rounding_is_not_claimed():
    result = failure(TwoDimensional(), torch.tensor([1.0, 3.0]), ZERO, tol=1e-9)
    assert "float64" in result.message


@pytest.mark.parametrize(("height", "x0", "index"), [(8.0, 0.4, 1), (20.0, 3.0, 0)])
def test_replicas_that_have_not_mixed_say_so(height, x0, index):
    result = failure(DoubleWell(height), [x0], [1.0], index=index, max_force_calls=3e6)
    assert result.status is Status.BUDGET_EXHAUSTED and "mix" in result.message


def test_a_double_well_that_mixes_converges():
    case = CASES["double-well"]
    result = find_saddle(case.make(), case.x0, case.y0, tol=1e-2, seed=0, compile=False)
    assert result.converged and (result.x - case.saddle).norm() < 1e-2


def test_a_weak_slow_mode_is_waited_for():
    class TwoRates(Noisy):
        def slow_drift(self, x, y):
            return y[:, :1] ** 3 + 0.05 * y[:, 1:] - 1

        def fast_drift(self, x, y):
            return (x - y) * y.new_tensor([1, 0.02])

        def fast_diffusion(self, x, y):
            return y.new_tensor([1, 0.03]).expand_as(y)

        fast_energy = None

    result = find_saddle(TwoRates(None), [0.5], [0.0, -2.0], seed=0, compile=False)
    x = float(result.x)
    assert result.converged and abs(x**3 + 1.55 * x - 1) / (3 * x**2 + 1.55) < 1e-3


def test_nan_in_mid_run_ends_with_the_last_finite_state():
    class Failing(Counting):
        def slow_drift(self, x, y):
            return super().slow_drift(x, y) * (math.nan if self.rows > 200_000 else 1.0)

    result = failure(Failing(), [-2.0, 3.0], ZERO, v0=[1, 0], tol=1e-5)
    assert result.status is Status.NON_FINITE and "NaN" in result.message
    assert result.y.isfinite().all() and len(result.history) > 0


def test_one_seed_gives_one_result_and_leaves_the_global_generator():
    def run(seed):
        return find_saddle(Quartic(), [0.3, 0.0], ZERO, seed=seed).x

    state = torch.get_rng_state()
    assert torch.equal(run(1), run(1)) and torch.equal(state, torch.get_rng_state())
    unseeded = []
    for seed in (5, 5, 6):
        torch.manual_seed(seed)
        unseeded.append(run(None))
    assert torch.equal(unseeded[0], unseeded[1]) and not torch.equal(unseeded[0], unseeded[2])


def test_the_module_is_the_same_search():
    search = torchgad.SaddleSearch(Quartic(), seed=2)
    with torch.no_grad():
        result = search([0.3, 0.0], ZERO)
    assert torch.equal(result.x, find_saddle(Quartic(), [0.3, 0.0], ZERO, seed=2).x)
    assert all(word in str(result) for word in ("±", "index", "force calls", "CONVERGED"))
    with pytest.raises(TypeError, match="tolerance is not an option"):
        torchgad.SaddleSearch(Quartic(), tolerance=1)
