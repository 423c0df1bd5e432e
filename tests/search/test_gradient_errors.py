"""Gradients through a kink, and gradients of which some tensors are zero."""

import pytest
import torch

import torchgad
from tests.kinks import Stommel, compute_stommel_saddle


class TiltedWell(torch.nn.Module):
    """`offset` adds a constant to the energy, as the output bias of a network does."""

    def __init__(self):
        super().__init__()
        self.tilt = torch.nn.Parameter(torch.tensor(0.3))
        self.offset = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, y):
        return 2 * (y[:, 0] ** 2 - 1) ** 2 + self.tilt * y[:, 0] + self.offset


@pytest.mark.parametrize("seed", [0, 2])
def test_saddle_gradient_with_abs_in_slow_drift(seed):
    model = Stommel(1.15)
    torchgad.find_saddle(model, [2.5, 2.3], [0.0, 0.0], tol=1e-2, seed=seed).x[1].backward()
    expected = (compute_stommel_saddle(1.1501) - compute_stommel_saddle(1.1499))[1] / 2e-4
    assert model.freshwater.grad.item() == pytest.approx(expected.item(), rel=0.03)


@pytest.mark.parametrize("call", ["find_saddle", "barrier"])
def test_additive_constant_does_not_inflate_gradient_error(call):
    energy = TiltedWell()
    model = torchgad.ExtendedLagrangian(energy, lambda y: y, kappa=100.0, kT=0.1)
    if call == "barrier":
        result = torchgad.barrier(model, [-1.0], [0.0], [-1.0], tol=0.1, seed=0)
        result.value.backward()
    else:
        result = torchgad.find_saddle(model, [0.1], [0.1], tol=0.02, seed=0)
        result.x.sum().backward()
    expected = 1.0 if call == "barrier" else 1 / 8  # without the spring and the temperature
    assert energy.tilt.grad.item() == pytest.approx(expected, rel=0.05)
    assert result.gradient_error < 0.01 and energy.offset.grad.abs() < 1e-3
