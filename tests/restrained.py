"""Restrained systems whose free energy is a one-dimensional quadrature."""

import math

import torch
from scipy import optimize
from torch import nn

import torchgad
from tests.suite import F64, tensor

KAPPA, KT = 40.0, 0.4


def smoothed(x, energy, cv=lambda u: u, kappa=KAPPA, kT=KT, period=None, reach=3.0):
    """W(x) = -kT log ∫ exp(-(energy(u) + kappa/2 (cv(u) - x)²) / kT) du, for x of shape (1,)."""
    u = (torch.arange(4000, dtype=F64) / 2000 - 1) * (reach if period is None else period / 2)
    stretch = cv(u) - x
    if period is not None:
        stretch = torch.remainder(stretch + period / 2, period) - period / 2
    return -kT * torch.logsumexp(-(energy(u) + kappa / 2 * stretch**2) / kT, 0)


def stationary(free_energy, low, high):
    """The zero of W' between two points, (1,)."""

    def slope(x):
        return torch.autograd.functional.jacobian(free_energy, tensor([x])).item()

    return tensor([optimize.brentq(slope, low, high, xtol=1e-12)])


class HiddenEntropy(nn.Module):
    """A double well in y[0], whose saddle is at zero, and a spring in y[1] that it stiffens.

    The spring's entropy adds kT · tilt · y[0] to the free energy.
    """

    def __init__(self, height=1.0, tilt=1.0):
        super().__init__()
        self.height, self.tilt = nn.Parameter(tensor(height)), nn.Parameter(tensor(tilt))

    def well(self, u):
        return self.height * (u**2 - 1) ** 2

    def forward(self, y):
        return self.well(y[:, 0]) + 5 * torch.exp(2 * self.tilt * y[:, 0]) * y[:, 1] ** 2

    def free_energy(self, x, kappa=KAPPA, kT=KT):
        return smoothed(x, lambda u: self.well(u) + kT * self.tilt * u, kappa=kappa, kT=kT)


def first(y):
    return y[:, :1]


def hidden_entropy(potential=None, kappa=KAPPA, kT=KT, **options):
    return torchgad.ExtendedLagrangian(potential or HiddenEntropy(), first, kappa, kT, **options)


def rotor(u):
    """Its highest point is just beyond π."""
    return -torch.cos(u + 0.05) + 0.2 * torch.sin(2 * u) + 0.3 * torch.sin(u)


def restrained_rotor():
    return torchgad.ExtendedLagrangian(lambda y: rotor(y[:, 0]), first, KAPPA, KT, 2 * math.pi)


def rotor_free_energy(x):
    return smoothed(x, rotor, period=2 * math.pi)
