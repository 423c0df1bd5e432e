import math

import numpy as np
import pytest
import torch
from torch import nn

import torchgad
from tests.restrained import (
    KAPPA,
    KT,
    HiddenEntropy,
    hidden_entropy,
    restrained_rotor,
    rotor_free_energy,
    smoothed,
)
from tests.suite import DoubleWell, NonNormal, muller_brown, tensor
from torchgad import SearchWarning, Status, barrier
from torchgad.barriers.integral import clenshaw_curtis

MINIMUM, SADDLE = [-0.558224, 1.441726], [-0.822002, 0.624313]


def assert_right(found, exact, tol):
    assert found.converged, found.message
    error = abs(found.value.item() - torch.as_tensor(exact).item())
    assert error <= 4 * found.stderr.item() and error <= tol
    assert found.stderr.item() <= found.error_bound <= tol


@pytest.mark.parametrize("intervals", [8, 16, 64])
def test_null_rules_bound_the_error_on_kinks_and_vanish_on_polynomials(intervals):
    rule = clenshaw_curtis(intervals)
    assert rule.running @ rule.nodes**5 == pytest.approx(rule.nodes**6 / 6, abs=1e-13)
    assert np.abs(rule.null @ rule.nodes**5).max() < 1e-13
    assert set(rule.nodes) <= set(clenshaw_curtis(2 * intervals).nodes)
    for kink in np.random.default_rng(intervals).uniform(0.1, 0.9, 50):
        values = np.abs(rule.nodes - kink)
        error = rule.weights @ values - (kink**2 + (1 - kink) ** 2) / 2
        assert abs(error) <= 2 * np.linalg.norm(rule.null @ values)


def test_barrier_of_a_potential_is_its_two_energies_with_their_gradients():
    scale = nn.Parameter(tensor(2.0))
    start = tensor([-0.5, 1.3]).requires_grad_()
    found = barrier(torchgad.Potential(lambda x: scale * muller_brown(x)), start, SADDLE)
    exact = scale * (muller_brown(tensor([SADDLE])) - muller_brown(start[None]))[0]
    assert_right(found, exact, 1e-10)
    got, wanted = (torch.autograd.grad(value, [scale, start]) for value in (found.value, exact))
    torch.testing.assert_close(got, wanted)


def test_vector_field_declared_a_gradient_is_integrated():
    model = torchgad.VectorField(torchgad.Potential(muller_brown).force)
    model.is_gradient = True
    exact = muller_brown(tensor([MINIMUM, SADDLE])).diff()
    assert_right(barrier(model, MINIMUM, SADDLE, tol=1e-8), exact, 1e-8)


def test_barrier_holds_the_hidden_entropy_with_inertia():
    model = hidden_entropy(mass=[1.0, 2.0], friction=6.0)
    found = barrier(model, [-1.0], [0.1], [-1.0, 0.0], tol=0.01, seed=0)
    exact = torch.stack([model.potential.free_energy(x) for x in found.profile.x]).detach()
    assert_right(found, exact[-1] - exact[0], 0.01)
    torch.testing.assert_close(found.profile.energy, exact - exact[0], atol=0.02, rtol=0)


def test_periodic_variable_goes_the_short_way_round():
    found = barrier(restrained_rotor(), [2.0], [-2.9], [2.0], tol=1e-3, seed=0)
    assert_right(found, rotor_free_energy(-2.9) - rotor_free_energy(2.0), 1e-3)
    assert found.profile.x[-1].item() == pytest.approx(2 * math.pi - 2.9)


def test_field_is_integrated_in_its_own_inner_product():
    model = torchgad.systems.AllenCahn(points=32, kappa=0.1)
    start, end = torch.full_like(model.grid, 2**0.5), torch.cos(math.pi * model.grid)
    found = barrier(model, start, end, start, tol=1e-4, seed=0)
    assert_right(found, model.averaged_energy(end) - model.averaged_energy(start), 1e-4)


def test_results_supply_the_points_and_the_replicas():
    model = torchgad.systems.TwoDimensional()
    model.is_gradient = True
    low = torchgad.find_saddle(model, [0.5, 0.7], [0.0, 0.0], index=0, seed=0)
    high = torchgad.find_saddle(model, [1.3, 3.4], [0.0, 0.0], seed=0)
    found = barrier(model, low, high, seed=0)
    assert found.converged
    assert found.value.item() == pytest.approx(14.277866 - 13.624200, abs=1e-5 + found.error_bound)


def test_narrow_feature_makes_the_quadrature_finer():
    def potential(x, y):
        return (torch.tanh(8 * (x - 0.37)) + (y - x) ** 2).sum(1)

    found = barrier(
        torchgad.GradientSlowFast(potential, 1.0), [0.0], [1.0], [0.0], tol=2e-3, seed=0
    )
    assert_right(found, math.tanh(8 * 0.63) + math.tanh(8 * 0.37), 2e-3)
    assert len(found.profile.x) > 17


class Tilted(torchgad.SlowFast):
    """Multiplicative noise, so Euler's bias is of first order. y is Gaussian about `gain` x."""

    is_gradient = True

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(tensor(0.8))

    def slow_drift(self, x, y):
        return torch.cos(2 * y)

    def fast_drift(self, x, y):
        return -(2 + torch.sin(y)) * (y - self.gain * x) + torch.cos(y)

    def fast_diffusion(self, x, y):
        return torch.sqrt(4 + 2 * torch.sin(y))

    def exact(self, x):
        return -math.exp(-2) * torch.sin(2 * self.gain * x) / (2 * self.gain)


def test_first_order_scheme_and_a_model_with_no_density_give_value_and_gradient():
    model = Tilted()
    found = barrier(model, [0.0], [1.5], [0.0], tol=2e-3, seed=0)
    assert_right(found, model.exact(1.5), 2e-3)
    got, wanted = (torch.autograd.grad(v, model.gain)[0] for v in (found.value, model.exact(1.5)))
    assert got.item() == pytest.approx(wanted.item(), rel=0.015)


def test_gradient_reaches_the_potential_the_restraint_the_temperature_and_the_ends():
    kappa, kT = nn.Parameter(tensor(KAPPA)), nn.Parameter(tensor(KT))
    potential = HiddenEntropy()
    start, end = tensor([-1.3]).requires_grad_(), tensor([-0.3]).requires_grad_()
    sources = [potential.height, potential.tilt, kappa, kT, start, end]
    found = barrier(hidden_entropy(potential, kappa, kT), start, end, [-1.3, 0.0], seed=0)
    exact = potential.free_energy(end, kappa, kT) - potential.free_energy(start, kappa, kT)
    assert_right(found, exact.detach(), 0.01)
    got, wanted = (torch.autograd.grad(3 * value, sources) for value in (found.value, exact))
    torch.testing.assert_close(got, wanted, rtol=0.015, atol=0)


def test_gradient_reaches_a_tensor_in_a_closure_and_the_noise():
    depth, sigma = tensor(1.5).requires_grad_(), tensor(0.9).requires_grad_()

    def potential(x, y):
        return (depth * y**4 + (y - x) ** 2).sum(1)

    def exact(x):
        return smoothed(x, lambda u: depth * u**4, kappa=2.0, kT=sigma**2 / 2)

    found = barrier(torchgad.GradientSlowFast(potential, sigma), [0.0], [1.5], [0.0], seed=0)
    got, wanted = (
        torch.autograd.grad(value, [depth, sigma]) for value in (found.value, exact(1.5) - exact(0))
    )
    torch.testing.assert_close(got, wanted, rtol=0.015, atol=0)


def test_replicas_stuck_in_one_well_give_no_confident_answer():
    model = DoubleWell(height=12.0)
    model.is_gradient = True
    with pytest.warns(SearchWarning, match="not mixed"):
        found = barrier(model, [-1.0], [1.0], [1.0], seed=0, max_force_calls=1_000_000)
    assert not found.converged and found.stderr.isinf()
    assert found.force_calls <= 1_000_000


def test_hysteresis_of_all_replicas_together_is_caught():
    """The hidden well flips halfway and never flips back. y is too large to be heated."""

    def potential(x, y):
        return 3 * (y[:, 0] ** 2 - 1) ** 2 - x[:, 0] * y[:, 0] + 15 * y[:, 1:].square().sum(1)

    model = torchgad.GradientSlowFast(potential, 0.05)
    with pytest.warns(SearchWarning, match="way out and the way back"):
        found = barrier(model, [0.0], [10.0], [-1.0] + [0.0] * 12, seed=0, max_force_calls=15e5)
    assert found.stderr.isinf()


def test_small_budget_is_kept_and_the_error_is_still_true():
    with pytest.warns(SearchWarning, match="max_force_calls"):
        found = barrier(restrained_rotor(), [0], [1], [0], tol=1e-11, seed=0, max_force_calls=8e5)
    assert found.status is Status.BUDGET_EXHAUSTED and found.force_calls <= 8e5
    assert abs(found.value - rotor_free_energy(1) + rotor_free_energy(0)) < 4 * found.stderr < 1e-4


def test_seed_fixes_the_value_and_spares_the_global_generator():
    state = torch.get_rng_state()
    with torch.no_grad():
        runs = [barrier(restrained_rotor(), [0.0], [0.5], [0.0], seed=3) for _ in range(2)]
    assert runs[0].value == runs[1].value and not runs[0].value.requires_grad
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("model", "arguments", "options", "words"),
    [
        (NonNormal(), ([0, 0], [1, 1], [0, 0]), {}, "gradient system"),
        (torchgad.VectorField(lambda x: -x), ([0], [1]), {}, "gradient system"),
        (restrained_rotor(), ([0], [1]), {}, "y0 is missing"),
        (restrained_rotor(), ([0], [1, 2], [0]), {}, r"end must have shape \(1,\)"),
        (restrained_rotor(), ([math.nan], [1], [0]), {}, "start must be finite"),
        (restrained_rotor(), ([0], [60], [0]), {}, "degrees"),
        (restrained_rotor(), ([0], [1], [0]), {"tol": 0}, "tol must be"),
        (torchgad.Potential(lambda x: x.log().sum(1)), ([1.0], [-1.0]), {}, "finite at end"),
    ],
)
def test_bad_calls_are_refused_by_name(model, arguments, options, words):
    with pytest.raises(ValueError, match=words):
        barrier(model, *arguments, **options)
