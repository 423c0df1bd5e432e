"""The search by regression. Four replicas make it treat a cheap model as a costly one."""

import math

import pytest
import torch

import torchgad
from tests.descent import after, quietly
from tests.suite import CASES, COSTLY, NonNormal, Quartic, tensor
from torchgad import Status, find_saddle

ZERO = [0.0, 0.0]


def search(case, tol, seed=0, **options):
    return quietly(case.make(), case.x0, case.y0, tol=tol, seed=seed, replicas=4, **options)


@pytest.mark.parametrize("name", ["six", "notch", "hidden-well"])
def test_each_stand_in_converges_to_its_exact_saddle(name):
    case, tol = COSTLY[name]
    result = search(case, tol, seed=2)
    assert result.converged and len(result.y) == 4
    assert (result.x - case.saddle).norm() <= result.error_bound <= tol


def test_a_well_that_no_replica_leaves_is_not_called_converged():
    result = search(*COSTLY["closed-well"], max_force_calls=100_000)
    assert not result.converged and "not mixed" in result.message
    assert result._measurements is None or result.error_bound == math.inf


def test_the_error_bar_is_true_and_w_is_the_left_direction():
    case, scores = CASES["non-normal"], []
    for seed in range(10):
        result = search(case, 0.03, seed)
        assert result.converged and (result.x - case.saddle).norm() < 0.03
        scores.append((result.x - case.saddle) / result.stderr)
    assert torch.cat(scores).square().mean().sqrt() < 1 + 3 / 20**0.5
    left = torch.linalg.eig(case.jacobian(case.saddle).T)
    left = left.eigenvectors[:, left.eigenvalues.real.argmax()].real
    assert abs(left @ result.w) > 0.97 * result.w.norm() > 1.4


class Terraces(torchgad.SlowFast):
    """Shallow ridges at x₂ = π/3, π, ... across a steep valley, under noise of mean zero."""

    is_gradient, period = True, 2 * math.pi

    def slow_drift(self, x, y):
        across, along = x.unbind(-1)
        return -torch.stack([8 * across.sin(), (3 * along).sin() / 2], -1) + 6 * (3 * y).sin()

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return math.sqrt(2)


@pytest.mark.parametrize("seed", range(4))
def test_an_oblique_departure_stops_at_the_first_shallow_ridge(seed):
    result = find_saddle(Terraces(), ZERO, ZERO, v0=[1, 1], tol=0.3, replicas=4, seed=seed)
    assert result.converged and (result.x - tensor([0, math.pi / 3])).norm() < 0.3


class Heavy(NonNormal):
    """A wide layer in the drift that changes nothing."""

    def fast_drift(self, x, y):
        return super().fast_drift(x, y) + 0 * (y.repeat(1, 256) @ y.new_ones(512, 512))[:, :2]


def test_counted_work_chooses_the_replicas_and_a_costly_model_takes_fewer_calls():
    cheap, costly = (find_saddle(m(), [0.2, 0], ZERO, tol=0.03, seed=0) for m in (NonNormal, Heavy))
    assert cheap.converged and costly.converged and len(cheap.y) >= 64 > len(costly.y)
    assert costly.force_calls < cheap.force_calls / 2


@pytest.mark.parametrize("replicas", [1, 3, 40])
def test_replicas_fixes_their_number(replicas):
    case = CASES["non-normal"]
    result = find_saddle(case.make(), case.x0, ZERO, tol=0.05, seed=0, replicas=replicas)
    assert result.converged and len(result.y) == replicas
    assert (result.x - case.saddle).norm() < 0.05


@pytest.mark.parametrize("replicas", [None, 4])
def test_a_looser_tol_costs_less(replicas):
    tols = (0.3, 0.03) if replicas else (0.3, 1e-3)
    loose, tight = (
        find_saddle(Quartic(), [0.3, 0], ZERO, tol=tol, seed=1, replicas=replicas) for tol in tols
    )
    assert loose.converged and loose.force_calls < tight.force_calls / 1.5


@pytest.mark.parametrize("replicas", [None, 4])
def test_a_tol_for_each_variable_is_an_ellipsoid(replicas):
    case, tol = CASES["quartic"], tensor([0.2, 0.02] if replicas else [0.02, 2e-5])
    result = find_saddle(Quartic(), case.x0, ZERO, tol=tol, seed=0, replicas=replicas)
    assert result.converged and ((result.x - case.saddle) / tol).norm() < 1
    assert (result.stderr / tol).norm() < 0.5


def test_bad_tols_and_replicas_are_refused_by_name():
    for options, words in [
        ({"tol": [0.1]}, "each of the 2 variables"),
        ({"tol": [0.1, 0.0]}, "positive"),
        ({"replicas": 0}, "replicas"),
        ({"replicas": 4, "method": torchgad.HMM(replicas=8)}, "4 in the call, but 8"),
    ]:
        with pytest.raises(ValueError, match=words):
            find_saddle(Quartic(), ZERO, ZERO, **options)
    with pytest.raises(ValueError, match="no fast variable"):
        find_saddle(torchgad.VectorField(lambda x: x), ZERO, replicas=4)


class Dragging(torchgad.SlowFast):
    """y follows x at once, and a second, silent coordinate only slowly. F = x."""

    def slow_drift(self, x, y):
        return torch.sin(3 * (y[:, :1] - x)) + x + 4 * (y[:, 1:] - x)

    def fast_drift(self, x, y):
        return (x - y) * y.new_tensor([1.0, 0.1])

    def fast_diffusion(self, x, y):
        return y.new_tensor([0.3, 1e-3]).expand_as(y)


def test_a_mode_that_shows_only_by_dragging_behind_x_does_not_spoil_the_index():
    result = find_saddle(Dragging(), [0.3], [0.3, 0.3], tol=0.05, seed=0, replicas=4)
    assert result.converged and abs(result.x) < 0.05
    assert abs(result.eigenvalues[0] - 1) < 4 * result.eigenvalue_stderr[0] + 0.2


def test_a_zero_eigenvalue_is_never_converged():
    class Flat(NonNormal):
        def slow_drift(self, x, y):
            return torch.stack([y[:, 0], torch.sin(5 * (y - x)[:, 1])], 1)

    result = quietly(Flat(), [0.3, 0], ZERO, tol=0.1, seed=0, replicas=4, max_force_calls=40_000)
    assert not result.converged and result.index is None


@pytest.mark.parametrize("stop", [0, 4, 12])
def test_the_pilot_reports_and_any_report_resumes_bit_for_bit(stop, tmp_path):
    case, file = CASES["non-normal"], tmp_path / "run.pt"
    whole, cut = search(case, 0.02), search(case, 0.02, checkpoint=file, callback=after(stop + 1))
    assert cut.status is Status.INTERRUPTED and cut.history[0].phase == "pilot"
    resumed = search(case, 0.02, checkpoint=file)
    assert torch.equal(resumed.x, whole.x) and resumed.force_calls == whole.force_calls


def test_a_domain_that_ends_close_to_the_saddle_only_shortens_the_reach():
    class Bounded(NonNormal):
        def slow_drift(self, x, y):
            return torch.where(x.abs() < 0.5, x * x.new_tensor([1, -1]) + (y - x).sign(), math.nan)

    result = find_saddle(Bounded(), [0.2, 0.1], ZERO, tol=0.15, seed=0, replicas=4)
    assert result.converged and result.x.norm() < 0.15


def test_a_zero_mode_is_left_alone():
    class Pair(torchgad.GradientSlowFast):
        zero_modes = staticmethod(lambda x: torch.ones_like(x)[:, None])

    def potential(x, y):
        gap = x[:, 0] - x[:, 1]
        return (y[:, 0] - gap) ** 2 / 2 + gap**4 / 4 - gap**2 / 2

    result = find_saddle(Pair(potential, 0.3), [1.2, 1.0], [0.0], tol=0.05, seed=0, replicas=4)
    assert result.converged and (result.x - 1.1).norm() < 0.05
