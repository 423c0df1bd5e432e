"""Everyday fast processes that are not overdamped diffusions, each with an independent answer."""

import math

import numpy as np
import torch

import torchgad
from tests.suite import Case, gibbs_mean


class Written(torchgad.SlowFast):
    """From f, b and sigma: a function, a number, or a list with one strength for each entry."""

    def __init__(self, f, b, sigma):
        super().__init__()
        self.f, self.b, self.sigma = f, b, sigma

    def slow_drift(self, x, y):
        return self.f(x, y)

    def fast_drift(self, x, y):
        return self.b(x, y)

    def fast_diffusion(self, x, y):
        if callable(self.sigma):
            return self.sigma(x, y)
        return y.new_tensor(self.sigma).expand_as(y) if isinstance(self.sigma, list) else self.sigma


def lorenz(y, rho):
    u, v, w = y.unbind(1)
    return torch.stack([10 * (v - u), rho * u - v - u * w, u * v - 8 * w / 3], 1)


def convection():
    """The axis u = v = 0 repels. Off it E w = x - 1 to within 0.005, and the root is 8.002."""
    return Written(lambda x, y: 15 - x - y[:, 2:], lambda x, y: lorenz(y, x[:, 0]), [0, 0, 0.5])


def chaotic():
    """E v = 0 by symmetry, so F = x - x³."""
    return Written(lambda x, y: x - x**3 + 4 / 90 * y[:, 1:2], lambda x, y: lorenz(y, 28), 0.0)


def forced(frequency=1.0, noise=1.0):
    """z is driven by a clock, so that E z² = x² + (1 + noise²) / 2."""

    def drift(x, y):
        push = math.hypot(1, frequency) * torch.cos(frequency * y[:, 1])
        return torch.stack([x[:, 0] - y[:, 0] + push, torch.ones_like(push)], 1)

    return Written(lambda x, y: y[:, :1] ** 2 - 1.5 - noise**2 / 2, drift, [noise, 0.0])


def limit_cycle(noise=0.0):
    """Hopf's normal form, with r² = x and a frequency that grows with r. F = x - 1."""

    def drift(x, y):
        square = y.square().sum(1, keepdim=True)
        return (x - square) * y + (2 + square) * y.flip(1) * y.new_tensor([-1.0, 1.0])

    return Written(lambda x, y: 2 * y[:, :1] ** 2 + y[:, 1:] - 1, drift, noise)


def relaxing():
    """The root has y + y³ = x, and is 0.12747."""
    return Written(lambda x, y: 5 * y - x - 0.5, lambda x, y: x - y - y**3, 0.0)


def logistic(sigma=1.0):
    """The boundary y = 0 repels once x > sigma² / 2, and then E y = x - sigma² / 2."""
    return Written(lambda x, y: 3 - x - y, lambda x, y: y * (x - y), lambda x, y: sigma * y)


# Of 5 E[y] - x - 0.5 under exp(x y - y²/2 - y⁴/4), by quadrature.
QUARTIC_ROOT = 0.37736734


def inertial(friction=1.0):
    def drift(x, y):
        q, p = y.unbind(1)
        return torch.stack([p, x[:, 0] - q - q**3 - friction * p], 1)

    return Written(lambda x, y: 5 * y[:, :1] - x - 0.5, drift, [0.0, (2 * friction) ** 0.5])


def two_scales(ratio):
    def drift(x, y):
        return y.new_tensor([1, 1 / ratio]) * (x - y - y**3)

    slow = lambda x, y: 5 * y.mean(1, keepdim=True) - x - 0.5  # noqa: E731
    return Written(slow, drift, [2**0.5, (2 / ratio) ** 0.5])


def mean_field(sigma):
    """Desai and Zwanzig's model. Its saddle at 0 turns stable at sigma = 0.956."""
    return Written(lambda x, y: y - x, lambda x, y: x - y**3, sigma)


def invasion(rate=0.005):
    """F = rate x - x³, where the time step biases the rate by more than that."""
    grid = np.linspace(-60, 60, 200_001)
    mean = np.average(np.exp(-4 * grid**2), weights=(1 + grid**2 / 8) ** -9.0)
    return Written(
        lambda x, y: x * (torch.exp(-4 * y**2) - mean + rate) - x**3,
        lambda x, y: -y,
        lambda x, y: (1 + y**2 / 8).sqrt(),
    )


def _quartic_force(x):
    return 5 * gibbs_mean(lambda y: y, lambda y: y**4 / 4 + y**2 / 2 - x * y) - x - 0.5


def _mean_field_force(x, sigma=0.93):
    return gibbs_mean(lambda y: y, lambda y: (y**4 / 2 - 2 * x * y) / sigma**2) - x


def _steered_chaos():
    """x sets the Rayleigh number, so that derivatives of paths explode. E v is still 0."""
    return Written(
        lambda x, y: x - x**3 + y[:, 1:2] / 500, lambda x, y: lorenz(y, 28 + x[:, 0]), 0.0
    )


# The rows that these add to the calibration study.
EVERYDAY = {
    "chaotic": Case(_steered_chaos, lambda x: x - x**3, [0.2], [1.0, 1.0, 20.0], [0.0]),
    "forced": Case(forced, lambda x: x**2 - 1, [0.8], [0.0, 0.0], [1.0]),
    "inertial": Case(lambda: inertial(0.3), _quartic_force, [0.0], [0.0, 0.0], [0.4]),
    "near-critical": Case(lambda: mean_field(0.93), _mean_field_force, [0.01], [0.0], [0.0]),
}
