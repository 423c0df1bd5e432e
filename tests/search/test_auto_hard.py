"""Fast processes on which a plausible sampler gives a wrong answer, or none."""

import copy
import warnings

import pytest
import torch

import torchgad
from tests.suite import Quartic, gibbs_mean, tensor


def model(slow, fast, sigma=2**0.5):
    class Written(torchgad.SlowFast):
        def slow_drift(self, x, y):
            return slow(x, y)

        def fast_drift(self, x, y):
            return fast(x, y)

        def fast_diffusion(self, x, y):
            return sigma(y) if callable(sigma) else sigma

    return Written()


def search(written, x0, y0, tol, seed=0, budget=2e7):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        return torchgad.find_saddle(
            written, x0, y0, tol=tol, seed=seed, compile=False, max_force_calls=budget
        )


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("direct", [True, False])
def test_a_coordinate_that_is_still_relaxing_is_not_taken_as_mixed(noise, direct):
    def slow(x, y):
        return y[:, :1] ** 3 - 4 + 0.5 * direct * y[:, 1:]

    def fast(x, y):
        return torch.cat([x - y[:, :1] + 0.1 * (not direct) * y[:, 1:], 1e-5 * (1 - y[:, 1:])], 1)

    written = model(slow, fast, lambda y: y.new_tensor([2**0.5, noise]).expand_as(y))
    result = search(written, [0.7], [0.0, 0.0], 1e-2, budget=2e6)
    if noise:  # the law is then Gaussian, and is reached by quicker dynamics
        assert result.converged and abs(result.x - (0.91299 if direct else 0.89975)) < 1e-3
    else:
        assert not result.converged and "not mixed" in result.message


def test_a_narrow_well_is_not_stepped_over():
    def well(y):
        return 2 * torch.exp(-(y**2) / (2 * 0.05**2))

    written = model(lambda x, y: x - y**2, lambda x, y: -y - y / 0.05**2 * well(y))
    result = search(written, [0.5], [1.0], 0.05, seed=2, budget=1e8)
    exact = gibbs_mean(torch.square, lambda y: y**2 / 2 - well(y))
    assert result.converged and abs(result.x - exact) < 0.05


def test_noise_that_jumps_converges_within_tol():
    written = model(lambda x, y: x - (y > 0).to(y), lambda x, y: -y, lambda y: 1 + (y > 0).to(y))
    result = search(written, [0.5], [0.0], 0.02)
    assert result.converged and abs(result.x - 1 / 3) < 0.02


def test_a_drift_that_saturates_is_followed_from_afar():
    result = search(model(lambda x, y: y - 1, lambda x, y: torch.tanh(x - y)), [0.5], [30.0], 0.02)
    assert result.converged and abs(result.x - 1) < 0.02


def test_heating_does_not_strand_replicas_behind_a_pole():
    result = search(model(lambda x, y: y**2 - 9, lambda x, y: x / y - y), [7.0], [3.0], 0.02)
    assert result.converged and abs(result.x - 8) < 0.02  # E[y²] = x + 1


@pytest.mark.parametrize("seed", range(6))
def test_a_positive_process_survives_a_first_step_that_is_too_long(seed):
    logistic = model(lambda x, y: y - 1, lambda x, y: y * (x - y), lambda y: 0.5 * y)
    result = search(logistic, [1.3], [0.9], 0.01, seed)
    assert result.converged and abs(result.x - 1.125) < 0.01  # E[y] = x - sigma² / 2


def test_the_rounding_of_a_large_y_is_in_the_error():
    written = model(lambda x, y: (y - 1e4) ** 2 - 2, lambda x, y: 1e4 + x - y)
    result = search(written, torch.tensor([0.7]), [1e4], 1e-2)
    assert result.converged and abs(result.x - 1) < result.error_bound


def test_a_result_with_a_gradient_can_be_copied():
    result = search(Quartic(torch.nn.Parameter(tensor(-0.5))), [0.3, 0.0], [0.0, 0.0], 1e-2)
    assert result.x.requires_grad and torch.equal(copy.deepcopy(result).x, result.x)
