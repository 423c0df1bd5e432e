"""Slow-fast systems whose averaged force is known exactly, for the tests and the benchmarks.

Each exact force is a closed form or a quadrature, and shares no code with the package.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize

import torchgad

F64 = torch.float64


def tensor(values):
    return torch.tensor(values, dtype=F64, device="cpu")


def gibbs_mean(observable, energy, low=-8.0, high=8.0, points=4001):
    """E[observable] under exp(-energy) on a line. Both map (points, 1) to (points, k)."""
    y = torch.linspace(low, high, points, dtype=F64)[:, None]
    return (observable(y) * torch.softmax(-energy(y), 0)).sum(0)


@dataclasses.dataclass
class Case:
    make: Callable
    force: Callable  # the exact F, (n,) -> (n,), differentiable
    x0: list
    y0: list
    near: list  # a point from which Newton's method reaches the saddle
    gaussian: bool = False
    unit: float = 1.0  # of x, by which tol is multiplied
    mixes: bool = True

    def jacobian(self, x):
        return torch.autograd.functional.jacobian(self.force, x.detach().to(F64))

    def root(self, near):
        found = optimize.root(
            lambda x: self.force(tensor(x)).numpy(),
            np.array(near, dtype=float),
            jac=lambda x: self.jacobian(tensor(x)).numpy(),
            tol=1e-14,
        )
        return tensor(found.x)

    @functools.cached_property
    def saddle(self):
        return self.root(self.near)


def paper_force(x):
    return 5 / (1 + (x - 5) ** 2) - tensor([[0.8, -0.2], [-0.2, 0.5]]) @ x


class Restated(torchgad.SlowFast):
    """Another model with x times `length`, y times `size` and the fast time times `time`."""

    def __init__(self, inner, length=1e3, time=1e-3, size=1.0):
        super().__init__()
        self.inner, self.length, self.time, self.size = inner, length, time, size

    def slow_drift(self, x, y):
        return self.length * self.inner.slow_drift(x / self.length, y / self.size)

    def fast_drift(self, x, y):
        return self.size / self.time * self.inner.fast_drift(x / self.length, y / self.size)

    def fast_diffusion(self, x, y):
        sigma = self.inner.fast_diffusion(x / self.length, y / self.size)
        return self.size / math.sqrt(self.time) * sigma

    def fast_energy(self, x, y):
        return self.inner.fast_energy(x / self.length, y / self.size)


class NonNormal(torchgad.SlowFast):
    """y is Gaussian about x. All of the instability, and the shear, is in Cov(f, g)."""

    def slow_drift(self, x, y):
        first = 2 * y[:, 0] + 3 * y[:, 1] - x[:, 0] - 0.1 * y[:, 0] ** 2 - 0.5
        return torch.stack([first, 0.3 - y[:, 1]], 1)

    def fast_drift(self, x, y):
        return x - y

    def fast_diffusion(self, x, y):
        return 0.5

    def fast_energy(self, x, y):
        return ((y - x) ** 2).sum(1) / 0.25


def non_normal_force(x):
    return torch.stack([x[0] + 3 * x[1] - 0.1 * (x[0] ** 2 + 0.125) - 0.5, 0.3 - x[1]])


class Quartic(torchgad.SlowFast):
    """Each y has the law exp(-y⁴/4 - y²/2 + x y). One slow variable climbs; the rest follow it."""

    def __init__(self, well=-0.5):
        super().__init__()
        self.well = well

    @staticmethod
    def combine(x, mean, square):
        first = 5 * mean[..., :1] - x[..., :1] + 0.3 * square[..., 1:2] - 0.9
        return torch.cat([first, square[..., 1:] - 1.5 * x[..., 1:] + 0.3 * mean[..., :-1]], -1)

    def slow_drift(self, x, y):
        return self.combine(x, y, y**2)

    def fast_drift(self, x, y):
        return x - y**3 + 2 * self.well * y

    def fast_diffusion(self, x, y):
        return math.sqrt(2)

    def fast_energy(self, x, y):
        return (y**4 / 4 - self.well * y**2 - x * y).sum(1)


def quartic_force(x):
    def energy(y):
        return y**4 / 4 + y**2 / 2 - x * y

    return Quartic.combine(x, gibbs_mean(lambda y: y, energy), gibbs_mean(torch.square, energy))


class DoubleWell(torchgad.SlowFast):
    """y hops over a barrier of `height` kT, and x tilts the wells."""

    def __init__(self, height=3.0):
        super().__init__()
        self.height = height

    def slow_drift(self, x, y):
        return 2 * y - 0.5 * x - 0.3

    def fast_drift(self, x, y):
        return x - 4 * self.height * y * (y**2 - 1)

    def fast_diffusion(self, x, y):
        return math.sqrt(2)

    def fast_energy(self, x, y):
        return (self.height * (y**2 - 1) ** 2 - x * y).sum(1)


def double_well_force(x, height=3.0):
    return 2 * gibbs_mean(lambda y: y, lambda y: height * (y**2 - 1) ** 2 - x * y) - 0.5 * x - 0.3


class Swirling(torchgad.SlowFast):
    """Non-reversible, with no density given. The swirl leaves exp(-V) stationary."""

    def slow_drift(self, x, y):
        return Quartic.combine(x, y, y**2)

    def fast_drift(self, x, y):
        slope = y**3 + y - x
        return -slope + torch.stack([slope[:, 1], -slope[:, 0]], 1)

    def fast_diffusion(self, x, y):
        return math.sqrt(2)


class Multiplicative(torchgad.SlowFast):
    """dy = (x - y) dt + sqrt(1 + y² / 8) dW: skewed, with power tails and no density given."""

    def slow_drift(self, x, y):
        first = 2 * torch.sin(y[:, 0]) - 0.4 * x[:, 0] + 0.2 * y[:, 1] ** 2 - 0.5
        return torch.stack([first, torch.cos(y[:, 1]) - x[:, 1] + 0.3 * y[:, 0]], 1)

    def fast_drift(self, x, y):
        return x - y

    def fast_diffusion(self, x, y):
        return torch.sqrt(1 + y**2 / 8)


def multiplicative_force(x):
    def mean(observable):
        def energy(y):
            return 9 * torch.log(1 + y**2 / 8) - 2 * math.sqrt(8) * x * torch.atan(y / math.sqrt(8))

        return gibbs_mean(observable, energy, -60.0, 60.0, 12001)

    first = 2 * mean(torch.sin)[0] - 0.4 * x[0] + 0.2 * mean(torch.square)[1] - 0.5
    return torch.stack([first, mean(torch.cos)[1] - x[1] + 0.3 * x[0]])


def muller_brown(y):
    height, a, b, c, first, second = (
        y.new_tensor(row)
        for row in (
            [-200.0, -100.0, -170.0, 15.0],
            [-1.0, -1.0, -6.5, 0.7],
            [0.0, 0.0, 11.0, 0.6],
            [-10.0, -10.0, -6.5, 0.7],
            [1.0, 0.0, -0.5, -1.0],
            [0.0, 0.5, 1.5, 1.0],
        )
    )
    u, v = y[:, :1] - first, y[:, 1:] - second
    return (height * torch.exp(a * u**2 + b * u * v + c * v**2)).sum(1)


def restrained_muller_brown_force(x, kappa=5000.0, kT=10.0):
    line = torch.linspace(-0.5, 0.5, 161, dtype=F64)
    y = x.detach() + torch.cartesian_prod(line, line)
    weights = torch.softmax(-(muller_brown(y) + kappa / 2 * ((y - x) ** 2).sum(1)) / kT, 0)
    return kappa * (weights @ y - x)


class Washboard(torchgad.SlowFast):
    """An angle driven round a circle, so that y itself has no stationary law."""

    def slow_drift(self, x, y):
        return x + 2 * torch.sin(y) - 1.5

    def fast_drift(self, x, y):
        return 1 - (1 + 0.5 * x) * torch.sin(y)

    def fast_diffusion(self, x, y):
        return 1.0


def washboard_force(x):
    """The stationary density is ∫ exp(V(y + s) - V(y)) ds over one turn."""
    nodes, weights = (tensor(a) for a in np.polynomial.legendre.leggauss(64))
    y = torch.arange(128, dtype=F64)[:, None] * (2 * math.pi / 128)

    def potential(y):
        return -2 * (y + (1 + 0.5 * x) * torch.cos(y))

    density = torch.exp(potential(y + math.pi * (nodes + 1)) - potential(y)) @ weights
    return x + 2 * (torch.sin(y[:, 0]) @ density) / density.sum() - 1.5


def notch(x):
    """On the first variable, 0.03 wide. It moves Quartic's saddle by twice as much."""
    depth = 0.1 * torch.exp(-((x[..., :1] - 0.61) ** 2) / (2 * 0.03**2))
    return torch.cat([depth, 0 * depth], -1)


class Notched(Quartic):
    def slow_drift(self, x, y):
        return super().slow_drift(x, y) - notch(x)


class HiddenWell(DoubleWell):
    """Replicas that stay in the well where they start put the saddle at 0.4, and not at 0."""

    def slow_drift(self, x, y):
        return x - 0.4 * y


def hidden_well_force(x, height):
    return x - 0.4 * gibbs_mean(lambda y: y, lambda y: height * (y**2 - 1) ** 2 - x * y)


def _restrained_muller_brown():
    return torchgad.ExtendedLagrangian(muller_brown, lambda y: y, 5000.0, 10.0)


ZERO = [0.0, 0.0]
CASES = {
    "paper": Case(
        torchgad.systems.TwoDimensional, paper_force, [1.0, 3.0], ZERO, [1.3, 3.4], gaussian=True
    ),
    "non-normal": Case(NonNormal, non_normal_force, [0.2, 0.0], ZERO, ZERO, gaussian=True),
    "quartic": Case(Quartic, quartic_force, [0.3, 0.0], ZERO, [0.5, 0.4]),
    "restated": Case(
        lambda: Restated(Quartic()),
        lambda x: 1e3 * quartic_force(x / 1e3),
        [300.0, 0.0],
        ZERO,
        [500.0, 400.0],
        unit=1e3,
    ),
    "swirling": Case(Swirling, quartic_force, [0.3, 0.0], ZERO, [0.5, 0.4]),
    "multiplicative": Case(Multiplicative, multiplicative_force, [0.5, 0.3], ZERO, [0.2, 0.6]),
    "muller-brown": Case(
        _restrained_muller_brown,
        restrained_muller_brown_force,
        [0.15, 0.35],
        [0.15, 0.35],
        [0.21, 0.29],
    ),
    "washboard": Case(Washboard, washboard_force, [0.0], [0.0], [0.5]),
    "fifty": Case(Quartic, quartic_force, [0.3] + [0.0] * 49, [0.0] * 50, [0.5] + [0.4] * 49),
    "double-well": Case(DoubleWell, double_well_force, [0.4], [1.0], [0.2], mixes=False),
}

# Cheap stand-ins for models whose force calls are costly, each with its tol. Four replicas make a
# search treat them as such.
COSTLY = {
    "six": (Case(Quartic, quartic_force, [0.3] + [0.0] * 5, [0.0] * 6, [0.5] + [0.4] * 5), 0.1),
    "notch": (
        Case(Notched, lambda x: quartic_force(x) - notch(x), [0.3, 0.0], ZERO, [0.64, 0.4]),
        0.03,
    ),
    "hidden-well": (
        Case(lambda: HiddenWell(2.0), lambda x: hidden_well_force(x, 2.0), [0.5], [1.0], [0.0]),
        0.2,
    ),
    "closed-well": (
        Case(
            lambda: HiddenWell(9.0),
            lambda x: hidden_well_force(x, 9.0),
            [0.5],
            [1.0],
            [0.0],
            mixes=False,
        ),
        0.2,
    ),
}
