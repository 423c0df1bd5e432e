"""Is exp(-fast_energy) the stationary density of the fast equation?

With a = sigma Q sigmaᵀ, the probability current is rho·j, where j = b - ½ div a + ½ a grad U.
The density is stationary if div j = j · grad U, and the dynamics are reversible if j = 0.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgad.core.autograd import gradient, pull_back, push_forward, variable
from torchgad.core.seeds import normal
from torchgad.models.dynamics import Dynamics

# Traces are exact up to this many fast variables, and estimated from as many probes beyond.
_PROBES = 64


def _probes(y: Tensor) -> Tensor:
    """Vectors whose outer products sum to the identity, exactly or on average."""
    m = y.shape[1]
    if m <= _PROBES:
        return torch.eye(m, dtype=y.dtype, device=y.device)
    return normal((_PROBES, m), y, 4).sign() / math.sqrt(_PROBES)


def _times_covariance(dynamics: Dynamics, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    sigma = dynamics.diffusion(x, y)
    transposed = (sigma * z.unsqueeze(-1)).sum(-2) if sigma.ndim == 3 else sigma * z
    return dynamics.noise(sigma, dynamics.colour(transposed))


def _covariance_divergence(dynamics: Dynamics, x: Tensor, y: Tensor) -> Tensor:
    total = torch.zeros_like(y)
    for probe in [] if dynamics.additive else _probes(y):
        z = probe.expand_as(y)

        def column(at: Tensor, z: Tensor = z) -> Tensor:
            return _times_covariance(dynamics, x, at, z)

        total = total + push_forward(column, y, z)
    return total


def check_energy(dynamics: Dynamics, x: Tensor, y: Tensor) -> bool:
    """Raise if the energy contradicts b and sigma at these rows. Returns reversibility."""
    slack = max(1e-5, 10 * math.sqrt(dynamics.eps))  # constants in a model are often float32
    with torch.enable_grad():
        y = variable(y)
        slope = gradient(lambda z: dynamics.energy(x, z), y)
        drift = dynamics.drift(x, y)
        pull = _times_covariance(dynamics, x, y, slope) - _covariance_divergence(dynamics, x, y)
        current = drift + pull / 2
    size = drift.abs() + pull.abs() / 2
    floor = 1e3 * dynamics.eps * size.amax(1, keepdim=True) + 10 * dynamics.absolute_noise
    if bool((current.abs() <= slack * size + floor).all()):
        return True
    probes = [probe.expand_as(y) for probe in _probes(y)]
    terms = torch.stack([(pull_back(current, y, z) * z).sum(1) for z in probes])
    dynamics.meter.derivative_calls += len(probes) * len(y)
    residual = terms.sum(0) - (current * slope).sum(1)
    allowed = slack * (terms.abs().sum(0) + (size * slope.abs()).sum(1))
    if dynamics.m > _PROBES:
        allowed = allowed + 5 * terms.std(0) * math.sqrt(_PROBES)
    if int((residual.abs() > allowed).sum()) * 2 > len(y):
        raise ValueError(
            "fast_energy contradicts fast_drift and fast_diffusion: exp(-fast_energy) must be "
            "their stationary density. For b = -grad V and a constant sigma it is "
            "2 V / sigma**2. Correct it, or leave fast_energy out"
        )
    return False
