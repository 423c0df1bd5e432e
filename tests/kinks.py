"""Drifts whose only non-linearity in y lies far out in its tail, with their exact saddles."""

import math

import numpy as np
import torch
from scipy import optimize, special

import torchgad
from tests.near_saddle import DrawnProblem


class Stommel(torchgad.SlowFast):
    """Stommel's box model, with Ornstein-Uhlenbeck noise in the exchange and the freshwater flux.

    Its saddle meets a minimum at a `freshwater` just above 1.22, where the kink of the exchange is
    3.8 standard deviations away.
    """

    def __init__(self, freshwater):
        super().__init__()
        self.freshwater = torch.nn.Parameter(torch.tensor(freshwater, dtype=torch.float64))

    def slow_drift(self, x, y):
        temperature, salinity = x.unbind(1)
        flow = (temperature - salinity + 0.1 * y[:, 0]).abs()
        flux = self.freshwater + 0.5 * y[:, 1]
        return torch.stack([3 - temperature * (1 + flow), flux - salinity * (0.3 + flow)], 1)

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return 2**0.5


def compute_stommel_saddle(freshwater):
    """From the mean of the folded normal distribution, for 1.051 < freshwater <= 1.22."""

    def compute_flow(q):
        return 0.1 * math.sqrt(2 / math.pi) * math.exp(-50 * q * q) + q * math.erf(q / 0.02**0.5)

    def compute_residual(q):
        return 3 / (1 + compute_flow(q)) - freshwater / (0.3 + compute_flow(q)) - q

    q = optimize.brentq(compute_residual, 0.0276, 0.3919, xtol=1e-15)
    temperature = 3 / (1 + compute_flow(q))
    return torch.tensor([temperature, temperature - q], dtype=torch.float64)


class DistantThreshold(torchgad.SlowFast):
    """F = x + the mean of a ramp, or a step, at `threshold` along a unit `direction` of y."""

    def __init__(self, threshold, direction, is_step=False):
        super().__init__()
        self.threshold, self.is_step = threshold, is_step
        self.direction = torch.as_tensor(direction, dtype=torch.float64)

    def slow_drift(self, x, y):
        excess = y @ self.direction[:, None] - self.threshold
        return x + y[:, :1] + ((excess > 0).to(y) if self.is_step else excess.relu())

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return 2**0.5

    def compute_saddle(self):
        tail = special.ndtr(-self.threshold)
        density = math.exp(-(self.threshold**2) / 2) / math.sqrt(2 * math.pi)
        return torch.tensor([-tail if self.is_step else self.threshold * tail - density])


def draw_fold(seed):
    """Stommel's model near its fold, where the kink moves the saddle by about `tol`."""
    freshwater = np.random.default_rng([seed, 3]).uniform(1.219, 1.22)
    model, options = Stommel(freshwater).requires_grad_(False), {"tol": 3e-4, "seed": seed}
    return DrawnProblem(model, [2.2, 1.84], [0.0, 0.0], compute_stommel_saddle(freshwater), options)


def draw_threshold(seed, replicas=None):
    """A ramp or a step 3.5 to 5.5 standard deviations out, along a line in 1 to 10 variables."""
    generator = np.random.default_rng([seed, 4])
    direction = generator.standard_normal(generator.choice([1, 2, 4, 10]))
    direction /= np.linalg.norm(direction)
    model = DistantThreshold(generator.uniform(3.5, 5.5), direction, bool(seed % 2))
    options = {"tol": 0.01, "seed": seed, "replicas": replicas}
    return DrawnProblem(model, [0.1], 0 * direction, model.compute_saddle(), options)
