"""The tests of mixing neither cry wolf nor set the price."""

import torch

import torchgad
from tests.lines import Odd


def test_32_independent_variables_mix():
    rates = torch.cat([torch.ones(1), -torch.linspace(1, 3, 15)]).double()
    model = Odd(lambda x: rates * torch.tanh(x))
    model.is_gradient = False
    found = torchgad.find_saddle(model, [0.3] * 16, [0.0] * 32, tol=0.05, replicas=4, seed=0)
    assert found.converged and found.x.norm() < found.error_bound and found.force_calls < 5e4


class Lorenz96(torchgad.SlowFast):
    """Its root, 7.735, is from a long Runge-Kutta run."""

    def slow_drift(self, x, y):
        return 10 - x - y.mean(1, keepdim=True)

    def fast_drift(self, x, y):
        return y.roll(1, 1) * (y.roll(-1, 1) - y.roll(2, 1)) - y + x

    def fast_diffusion(self, x, y):
        return 0.0


def test_chaos_that_starts_on_a_fixed_point_mixes():
    found = torchgad.find_saddle(Lorenz96(), [8.0], [0.0] * 10, index=0, tol=0.15, seed=6)
    assert found.converged and abs(found.x - 7.735) < found.error_bound and found.force_calls < 4e6


def test_a_low_friction_does_not_set_the_price():
    """With as many coordinates as three atoms have, which are too many to heat."""

    def energy(y):
        return 20 * y[:, 1:].square().sum(1) - (y[:, 0] - 0.1) ** 2

    model = torchgad.ExtendedLagrangian(energy, lambda y: y[:, :1], 20.0, 0.1, friction=0.01)
    found = torchgad.find_saddle(model, [0.3], [0.3] + [0.0] * 8, tol=0.05, replicas=4, seed=0)
    assert found.converged and abs(found.x - 0.1) < found.error_bound and found.force_calls < 5e4
