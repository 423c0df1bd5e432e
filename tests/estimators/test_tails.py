"""An error bound covers the tail of the fast variable that no sample has reached."""

import math
import warnings

import pytest
import torch

import torchgad
from tests.kinks import DistantThreshold, Stommel, compute_stommel_saddle, draw_threshold
from torchgad.core.confidence import QUANTILE
from torchgad.estimators.tails import TailProbe, select_stratified_indices


@pytest.mark.parametrize("seed", [1, 2])
def test_bound_near_fold_covers_kink_at_3_8_standard_deviations(seed):
    model, options = Stommel(1.22).requires_grad_(False), {"max_force_calls": 1_500_000}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        result = torchgad.find_saddle(model, [2.2, 1.84], [0, 0], tol=1e-4, seed=seed, **options)
    error = (result.x - compute_stommel_saddle(1.22)).norm()
    assert error <= result.error_bound and (error <= 1e-4 or not result.converged)


@pytest.mark.parametrize(("seed", "replicas"), [(0, None), (7, None), (9, None), (11, 4)])
def test_bound_covers_distant_ramp_or_step(seed, replicas):
    problem = draw_threshold(seed, replicas)
    result = problem.run_search()
    assert result.converged and (result.x - problem.saddle).norm() <= result.error_bound


def test_averaged_stderr_covers_distant_ramp():
    model = DistantThreshold(4.5, [1.0])
    estimate = torchgad.Averaged(model, [0.0], seed=0).estimate(model.compute_saddle().double())
    assert estimate.force.abs() <= QUANTILE * estimate.stderr < 1e-3


def test_unreachable_threshold_leaves_exact_controls_exact():
    result = torchgad.find_saddle(DistantThreshold(12.0, [1.0]), [0.1], [0.0], tol=1e-8, seed=0)
    assert result.converged and result.x.abs() < 1e-8


def test_tail_error_assigns_at_most_the_unsampled_mass_to_the_largest_residuals():
    residuals = torch.zeros(1, 10, 1, dtype=torch.float64)
    residuals[0, :2, 0] = torch.tensor([-5.0, 2.0])
    probe = TailProbe(residuals, torch.full((1, 10), 1e-3, dtype=torch.float64))
    assert probe.compute_error(10).norm() == pytest.approx(7e-3)
    assert probe.compute_error(1e6).norm() == pytest.approx(5e-6 * math.log(100) / QUANTILE)


@pytest.mark.parametrize("sample_count", [9, 32, 33, 1000])
def test_selected_states_are_distinct_and_represent_the_whole_sample(sample_count):
    radii = torch.rand(sample_count, dtype=torch.float64)
    indices, probabilities = select_stratified_indices(radii, 32)
    assert len(indices.unique()) == min(sample_count, 32) and radii.argmax() in indices
    assert probabilities.sum() == pytest.approx(1)
