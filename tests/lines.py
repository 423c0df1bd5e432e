"""Barriers and black boxes with exact answers, drawn anew for each seed."""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchgad
from tests.restrained import KAPPA, smoothed, stationary


class Odd(torchgad.SlowFast):
    """The averaged force is exactly `force(x)`, as the noise is odd in independent variables."""

    is_gradient = True

    def __init__(self, force, noise=0.1):
        super().__init__()
        self.force, self.noise = force, noise

    def slow_drift(self, x, y):
        first, second = y.chunk(2, 1)
        return self.force(x) + x.new_tensor(self.noise) * torch.tanh(2 * first) * second

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return 2**0.5


def _valley(x):
    return (x[:, 0] ** 2 - 1) ** 2 + 0.2 * x[:, 0] + 2 * (x[:, 1] + 0.5 * (x[:, 0] ** 2 - 1)) ** 2


VALLEY = torchgad.Potential(_valley)


class Line(NamedTuple):
    arguments: tuple  # of `barrier` or `connect`
    exact: float
    tol: float


def smooth(seed):
    return Line((Odd(lambda x: -4 * x * (x**2 - 1), 0.3), [-1.0], [0.0], [0.0] * 2), 1.0, 0.02)


def rippled(seed, ripples=None, height=None, phase=None):
    """W = (x² − 1)² + height · sin(w (x + 1) + phase), with so many ripples on the line."""
    random = np.random.default_rng(seed)
    w = math.tau * (ripples or random.uniform(3, 35))
    height, phase = height or 10 ** random.uniform(-3.5, -1.6), phase or random.uniform(0, math.tau)
    model = Odd(lambda x: -4 * x * (x**2 - 1) - height * w * torch.cos(w * (x + 1) + phase))
    exact = 1 + height * (math.sin(w + phase) - math.sin(phase))
    return Line((model, [-1.0], [0.0], [0.0] * 2), exact, 0.02)


def _well(u):
    return 2 * (u**2 - 1) ** 2 + 0.3 * u


def _free_energy(x):
    return smoothed(x, _well, kT=0.3)


def restrained(seed):
    """A double well under a spring. Its controls leave a noise that is skewed."""
    model = torchgad.ExtendedLagrangian(lambda y: _well(y[:, 0]), lambda y: y, KAPPA, 0.3)
    return Line((model, [-1.0], [0.0], [-1.0]), float(_free_energy(0.0) - _free_energy(-1.0)), 0.05)


def chain(seed):
    """For `connect`: three wells, with the higher of the two saddles second."""

    def energy(x):
        return (1 - torch.cos(math.pi * x)) / 2 + 0.1 * x

    model = Odd(lambda x: -math.pi / 2 * torch.sin(math.pi * x) - 0.1, 0.1)
    low, high = (energy(stationary(energy, x - 0.4, x + 0.4)) for x in (0.0, 3.0))
    return Line((model, [0.0], [4.0], [0.0] * 2), float(high - low), 0.05)


def black_box(seed, n, gradient, noise, cubic=0.5):
    """A NumPy force with condition 100 and a start. Its only root is 0, with DF's 1 and -0.3."""
    random = np.random.default_rng(seed)
    rates = np.r_[1, -0.3, -np.geomspace(0.5, 30, n - 2)]
    modes = np.linalg.qr(random.normal(size=(n, n)))[0]
    modes = modes if gradient else modes + 0.5 * random.normal(size=(n, n)) / n**0.5
    inverse = np.linalg.inv(modes)

    def force(x):
        u = x.detach().numpy() @ inverse.T
        exact = (rates * u - cubic * u**3 * (rates < 0)) @ modes.T
        return exact + noise / n**0.5 * random.normal(size=u.shape)

    return torchgad.VectorField(force, is_gradient=gradient), 0.5 * random.normal(size=n) / n**0.5
