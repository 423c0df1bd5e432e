"""Models of which autograd sees only a part, or nothing."""

import math

import numpy as np
import pytest
import torch

import torchgad
from tests.descent import quietly
from tests.suite import tensor
from torchgad import ExtendedLagrangian, Potential, Status, VectorField, find_saddle
from torchgad.core.autograd import hides_slope

STIFFNESS = torch.cat([tensor([-1.0]), torch.linspace(1, 3, 249).double()])


def tilted(y):
    return ((y**2 - 1) ** 2 + 0.8 * y.detach()).sum(1)


@pytest.mark.parametrize(
    "model",
    [
        ExtendedLagrangian(tilted, lambda y: y, 50.0, 0.3),
        ExtendedLagrangian(lambda y: tilted(y).detach(), lambda y: y, 50.0, 0.3),
        torchgad.GradientSlowFast(lambda x, y: tilted(x) + (y - x).square().sum(1), 1.0),
    ],
)
def test_a_sampled_potential_that_hides_a_term_is_refused(model):
    with pytest.raises(ValueError, match="autograd misses a part"):
        find_saddle(model, [0.3], [0.3])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("offset", [0.0, 1e3, 1e7])
def test_rounding_kinks_and_steps_are_not_taken_for_a_hidden_term(dtype, offset):
    generator = torch.Generator().manual_seed(0)
    for _ in range(40):
        weights, (point, signs) = torch.randn(12, 4, generator=generator).double().split([10, 2])
        scale = 10 ** float(3 * torch.rand((), generator=generator) - 1)

        def energy(y, weights=scale * weights):
            inner = y.to(dtype) @ weights.T.to(dtype)
            return ((inner.sin() + inner.relu() + (inner > 0)).sum(1) + offset).double()

        assert not hides_slope(energy, point, point * signs.sign())


def test_a_large_energy_that_hides_a_term_does_not_converge():
    model = Potential(lambda x: (STIFFNESS * x**2 / 2).sum(1) + 0.5 * x[:, 5].detach())
    result = quietly(model, [0.05] * 250, seed=0)
    assert result.status is Status.DEGENERATE and "slope of the energy" in result.message


def test_an_unstable_mode_that_autograd_misses_is_counted_in_a_large_field():
    hidden = 3.0 * (torch.arange(250) == 5)
    model = VectorField(lambda x: hidden * x.detach() - STIFFNESS * x - 0.1 * x**3)
    result = quietly(model, 0.05 * (hidden == 0).double(), seed=0)
    slopes = hidden - STIFFNESS - 0.3 * result.x**2
    assert not result.converged or (slopes > 0).sum() == 1


def test_gradient_and_rate_see_the_whole_slope():
    tilt = torch.nn.Parameter(tensor(0.0))
    model = VectorField(lambda x: 2 * x - x.detach() - x**3 + tilt, is_gradient=True)
    saddle, minimum = find_saddle(model, [0.1]), find_saddle(model, [0.9], index=0)
    assert torch.autograd.grad(saddle.x.sum(), tilt)[0].item() == pytest.approx(-1)
    rate = torchgad.harmonic_rate(model, minimum, saddle, kT=0.05)
    assert rate.prefactor == pytest.approx(2**0.5 / (2 * math.pi))


@pytest.mark.parametrize(
    ("centre", "dtype"), [(0.0, torch.float64), (1e5, torch.float64), (100.0, torch.float32)]
)
def test_the_rate_of_a_numpy_field_does_not_depend_on_the_origin(centre, dtype):
    model = VectorField(lambda x: np.sin(3 * (x.detach().numpy() - centre)), is_gradient=True)
    saddle = find_saddle(model, torch.tensor([centre], dtype=dtype))
    minimum = find_saddle(model, torch.tensor([centre + 1], dtype=dtype), index=0)
    rate = torchgad.harmonic_rate(model, minimum, saddle, kT=0.05)
    assert rate.prefactor == pytest.approx(3 / (2 * math.pi), rel=2e-3)


def test_gad_climbs_a_numpy_field():
    model = VectorField(lambda x: x.detach().numpy() * [1, -1])
    result = find_saddle(model, [0.3, 0.4], method="gad", seed=0, max_force_calls=2000)
    assert result.converged and result.x.norm() < 1e-3
