"""Searches on restrained systems, and their gradients, against quadrature."""

import math

import pytest
import torch
from torch import nn

import torchgad
from tests.restrained import (
    KAPPA,
    KT,
    hidden_entropy,
    restrained_rotor,
    rotor_free_energy,
    smoothed,
    stationary,
)
from tests.suite import F64, muller_brown, tensor
from torchgad import find_saddle

SAMPLERS = pytest.mark.parametrize(
    "options", [{}, {"mass": [1.0, 2.0], "friction": 6.0}], ids=["overdamped", "underdamped"]
)


def assert_found(result, exact, tol):
    assert result.converged, result.message
    assert (result.x - exact).norm() <= tol


def implicit_gradient(energy, x, parameters):
    """Of x[0], where `energy` is stationary."""
    x = x.detach().requires_grad_()
    (slope,) = torch.autograd.grad(energy(x), x, create_graph=True)
    response = torch.autograd.functional.hessian(energy, x).inverse()[0]
    return torch.autograd.grad(-response @ slope, parameters)


@SAMPLERS
def test_hidden_entropy_moves_the_saddle_off_that_of_the_potential(options):
    model = hidden_entropy(**options)
    exact = stationary(model.potential.free_energy, -0.5, 0.5)
    assert exact > 0.1  # the potential's own saddle is at zero
    assert_found(find_saddle(model, [-1.0], [-1.0, 0.0], v0=[1.0], tol=2e-3, seed=0), exact, 2e-3)


def test_saddle_and_barrier_have_the_exact_gradient_for_a_network_as_the_variable():
    network = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1)).double()
    values = tensor([0.6, 1.5, 0.2, -0.4, 1.5, 0.4, 0.1])
    nn.utils.vector_to_parameters(values, network.parameters())
    parameters = list(network.parameters())

    def well(u):
        return (u**2 - 1) ** 2 + 0.2 * u

    def free_energy(x):
        return smoothed(x, well, lambda u: network(u[:, None])[:, 0])

    def assert_near(got, wanted):
        got, wanted = (torch.cat([g.flatten() for g in parts]) for parts in (got, wanted))
        assert (got - wanted).norm() < 0.02 * wanted.norm()

    model = torchgad.ExtendedLagrangian(lambda y: well(y[:, 0]), network, KAPPA, KT)
    exact = stationary(free_energy, -0.4, 0.8)
    saddle = find_saddle(model, [0.0], [0.0], seed=0)
    assert_found(saddle, exact, 1e-3)
    wanted = implicit_gradient(free_energy, exact, parameters)
    assert_near(torch.autograd.grad(saddle.x[0], parameters), wanted)
    height = torchgad.barrier(model, [-0.5], saddle, seed=0).value
    wanted = torch.autograd.grad(free_energy(exact) - free_energy(-0.5), parameters)
    assert_near(torch.autograd.grad(height, parameters), wanted)


def test_saddle_of_a_potential_has_the_exact_gradient():
    tilt = nn.Parameter(torch.zeros(2, dtype=F64))
    saddle = find_saddle(torchgad.Potential(lambda x: muller_brown(x) + x @ tilt), [0.2, 0.3])
    wanted = implicit_gradient(lambda x: muller_brown(x[None])[0] + x @ tilt, saddle.x, [tilt])
    torch.testing.assert_close(torch.autograd.grad(saddle.x[0], [tilt]), wanted, rtol=1e-4, atol=0)


@pytest.mark.parametrize("start", [2.6, -2.8])
def test_saddle_at_the_cut_is_found_from_either_side(start):
    exact = stationary(rotor_free_energy, -3.6, -2.5)
    assert math.pi - exact.abs() < math.sqrt(KT / KAPPA)  # the samples straddle the cut
    assert_found(find_saddle(restrained_rotor(), [start], [start], seed=0), exact, 1e-3)


def test_start_far_from_the_fast_variable_is_pulled_in():
    model = hidden_entropy().requires_grad_(False)
    exact = stationary(model.potential.free_energy, -0.5, 0.5)
    assert_found(find_saddle(model, [0.2], [-3.0, 1.0], tol=2e-3, seed=0), exact, 2e-3)


def test_degrees_for_radians_are_named():
    with pytest.raises(ValueError, match="degrees"):
        find_saddle(restrained_rotor(), [170.0], [3.0])
