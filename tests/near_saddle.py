"""Randomly drawn noisy systems whose search starts beside a known saddle."""

import math
from typing import NamedTuple

import numpy as np
import scipy.signal
import torch

import torchgad


class DrawnProblem(NamedTuple):
    model: object
    x0: object
    y0: object
    saddle: torch.Tensor
    options: dict

    def run_search(self, **options):
        return torchgad.find_saddle(self.model, self.x0, self.y0, **self.options | options)


class NoisyForce(torchgad.Simulator):
    """`force(x)` plus zero-mean noise: skewed and independent, or Gaussian and autocorrelated."""

    def __init__(self, force, noise_level, autocorrelation):
        super().__init__()
        self.force, self.noise_level, self.autocorrelation = force, noise_level, autocorrelation

    def simulate(self, x, y, steps, seed):
        generator, rho = np.random.default_rng(seed), self.autocorrelation
        if rho:
            innovations = generator.standard_normal(steps) * (1 - rho**2) ** 0.5
            noise = scipy.signal.lfilter([1], [1, -rho], innovations, zi=[rho * y.item()])[0]
        else:
            noise = generator.poisson(1.0, steps) - 1.0
        return self.force(x.item()) + self.noise_level * noise[:, None], noise[-1:]


def draw_simulator(seed):
    """A bistable force in one variable, with one shallow side and units over four decades.

    The noise of one step is 2 to 20 times the largest force between the saddle and the nearer
    minimum. The start is within the interval around the saddle where the slope is positive.
    """
    generator = np.random.default_rng([seed, 1])
    length, strength = 10 ** generator.uniform(-2, 2, 2)
    saddle, side = length * generator.uniform(-3, 3), generator.choice([-1, 1])
    far_minimum, saturation = generator.uniform(1, 7), generator.uniform(0, 0.5)

    def compute_force(x):
        u = side * (x - saddle) / length
        return side * strength * u * (1 + u) * (1 - u / far_minimum) / (1 + saturation * u**2)

    grid = saddle + side * length * np.linspace(-1, far_minimum, 2001)
    forces = side * compute_force(grid)
    x0 = saddle + 0.9 * (grid[generator.integers(forces.argmin(), forces.argmax())] - saddle)
    noise_level = -forces.min() * 2 * 10 ** generator.uniform(0, 1)
    model = NoisyForce(compute_force, noise_level, generator.choice([0.0, 0.5]))
    options = {"tol": 0.1 * length, "seed": seed}
    return DrawnProblem(model, [x0], [0.0], torch.tensor([saddle]), options)


def draw_quartic(seed, variable_count=None):
    """A rotated quartic in 20 to 100 variables with its saddle at 0, sampled by four replicas.

    The start is 0.1 from the saddle in each variable, as a root mean square. Along the unstable
    mode it is at most half way to a minimum.
    """
    generator = np.random.default_rng([seed, 2])
    n = variable_count or round(20 * 5 ** generator.uniform())
    rotation = torch.from_numpy(np.linalg.qr(generator.standard_normal((n, n)))[0])
    unstable = -generator.uniform(2, 4)
    stiffness = torch.tensor([unstable, *10 ** generator.uniform(0.2, 1.2, n - 1)])

    def compute_energy(y):
        modes = y @ rotation
        return (stiffness * modes**2 / 2 + modes**4 / 2).sum(1)

    start_modes = 0.1 * generator.standard_normal(n)
    start_modes[0] = generator.uniform(-0.5, 0.5) * math.sqrt(-unstable / 2)
    x0 = rotation @ torch.from_numpy(start_modes)
    model = torchgad.ExtendedLagrangian(compute_energy, lambda y: y, 100.0, 0.2)
    options = {"tol": 0.03 * n**0.5, "replicas": 4, "seed": seed, "compile": False}
    options["max_force_calls"] = 500_000
    return DrawnProblem(model, x0, x0, torch.zeros(n, dtype=torch.float64), options)
