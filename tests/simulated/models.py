"""Small models for the simulated device, and a look at where a result's tensors lie."""

import dataclasses
import math

import torch
from torch import nn

import torchgad
from tests.suite import F64


def on(device, values, dtype=F64):
    return torch.tensor(values, dtype=dtype, device=device)


def places(value):
    """The devices of the tensors among the fields of a result."""
    found = set()
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        if isinstance(item, torch.Tensor):
            found.add(item.device)
    return found


class Linear(torchgad.SlowFast):
    """F = x - shift, whose saddle is at `shift`. It has parameters only if `shift` is one."""

    is_gradient = True

    def __init__(self, shift=0.3):
        super().__init__()
        self.shift = shift

    def slow_drift(self, x, y):
        return 2 * y - x + self.shift

    def fast_drift(self, x, y):
        return x - self.shift - y

    def fast_diffusion(self, x, y):
        return 0.1

    def fast_energy(self, x, y):
        return 100 * (x - self.shift - y).square().sum(1)


def learned_shift():
    return Linear(nn.Parameter(on("cpu", [0.3])))


def cosine(x):
    """A saddle at 0 and a minimum at π, which lies 2 lower."""
    return x.cos().sum(1)


def ring():
    return torchgad.Potential(cosine, period=2 * math.pi)
