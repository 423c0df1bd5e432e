"""A noisy search that starts beside a saddle ends at that saddle."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torchgad
from tests.near_saddle import draw_quartic, draw_simulator


def compute_production_rate(x):
    return 0.25 + 8 * x**2 / (3.9 + x**2)


class PoissonCounts(torchgad.Simulator):
    def simulate(self, x, y, steps, seed):
        counts = np.random.default_rng(seed).poisson(compute_production_rate(x.item()), (steps, 1))
        return x.new_tensor(counts) - 1.62 * x, y


class CubicRelaxation(torchgad.SlowFast):
    """The README's model. A micro-step that suits y = 0 is unstable in the tail of y."""

    def slow_drift(self, x, y):
        return 5 * y - x - 0.5

    def fast_drift(self, x, y):
        return x - y - y**3

    def fast_diffusion(self, x, y):
        return 2**0.5


@pytest.mark.parametrize("seed", [0, 16])
def test_search_does_not_step_over_a_dip_that_is_within_the_noise(seed):
    expected = optimize.brentq(lambda x: compute_production_rate(x) - 1.62 * x, 0.5, 1.5)
    result = torchgad.find_saddle(PoissonCounts(), [1.1], [0.0], tol=0.05, seed=seed)
    assert result.converged and result.x.item() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("seed", [6, 8, 30])
def test_first_attempt_that_runs_off_is_repeated_at_a_higher_resolution(seed):
    problem = draw_simulator(seed)
    result = problem.run_search()
    assert result.converged and (result.x - problem.saddle).norm() < problem.options["tol"]


def test_search_in_24_variables_keeps_its_control_variates_and_stays_at_the_saddle():
    problem = draw_quartic(2, variable_count=24)
    result = problem.run_search(max_force_calls=30_000)
    assert result.converged and result.x.norm() < result.error_bound


def test_start_that_seems_stable_across_wide_offsets_is_measured_again():
    problem = draw_quartic(8)
    with pytest.warns(torchgad.SearchWarning, match="INTERRUPTED"):
        result = problem.run_search(callback=lambda report: report.phase != "pilot")
    assert result.history[-1].phase == "climb" and result.history[-1].eigenvalue > 0


def test_replica_that_diverges_in_the_pilot_does_not_collapse_the_micro_step():
    options = {"tol": 0.05, "seed": 0, "max_force_calls": 20_000_000}
    result = torchgad.find_saddle(CubicRelaxation(), [0.37], [0.0], method="hmm", **options)
    assert result.converged and result.x.item() == pytest.approx(0.377367, abs=0.05)
    options["callback"] = lambda report: True  # the SCM has the same pilot, and a slower path
    with pytest.warns(torchgad.SearchWarning, match="INTERRUPTED"):
        result = torchgad.find_saddle(CubicRelaxation(), [0.37], [0.0], method="scm", **options)
    assert result.history[0].time > 1e-4


def test_budget_that_ends_at_the_start_does_not_claim_that_x_has_come_to_rest():
    with pytest.warns(torchgad.SearchWarning, match="was being tested"):
        result = torchgad.find_saddle(
            PoissonCounts(), [0.69], [0], tol=1, seed=0, max_force_calls=1200
        )
    assert "come to rest" not in result.message


@pytest.mark.parametrize("tol", [1e-300, 1e200, [1e-3, 1e-200]])
def test_tol_whose_square_overflows_or_underflows_is_rejected(tol):
    model = torchgad.Potential(lambda x: x.cos().sum(1))
    with pytest.raises(ValueError, match=r"tol must be between 1e-100 and 1e\+100"):
        torchgad.find_saddle(model, torch.tensor([0.1, 3.0]), tol=tol)
