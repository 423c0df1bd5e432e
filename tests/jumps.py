"""Simulators with exact answers: Gillespie's algorithm, and Metropolis Monte Carlo."""

import math
import random

import numpy as np
import torch
from scipy import optimize

import torchgad


class Reactions(torchgad.Simulator):
    """∅ → A → B → ∅ at the rates 5 exp(x₀), A and B, read at even times. Both counts are Poisson.

    So F = (exp(2 x₀) − 1, exp(x₀) − 0.5 − x₁).
    """

    x0, y0, saddle = [0.3, 0.0], [0, 0], torch.tensor([0.0, 0.5], dtype=torch.float64)

    def simulate(self, x, y, steps, seed):
        draw, birth, (a, b), counts = random.Random(seed), 5 * math.exp(x[0]), y.tolist(), []
        for _ in range(steps):
            left = 0.2
            while (left := left - draw.expovariate(birth + a + b)) > 0:
                pick = draw.random() * (birth + a + b) - birth
                a, b = (a + 1, b) if pick < 0 else (a - 1, b + 1) if pick < a else (a, b - 1)
            counts.append((a, b))
        a, b = np.array(counts).T
        return np.stack([b * (b - 1) / 25 - 1, a / 5 - 0.5 - float(x[1])], 1), counts[-1]


class Ising(torchgad.Simulator):
    """A ring of spins in the field x, which their magnetisation feeds. A step is one sweep."""

    is_gradient, x0, y0, coupling = True, [0.15], [1] * 16, 0.4

    def simulate(self, x, y, steps, seed):
        draw, spins, field, sums = random.Random(seed), y.tolist(), float(x), []
        for _ in range(steps):
            for i in draw.choices(range(16), k=16):
                local = self.coupling * (spins[i - 1] + spins[i - 15]) + field
                if draw.random() < math.exp(-2 * spins[i] * local):
                    spins[i] *= -1
            sums.append(sum(spins))
        return torch.tensor(sums) / 8 - field + 0.1, spins

    def free_energy(self, field):
        """By the transfer matrix."""
        s = np.array([1.0, -1.0])
        matrix = np.exp(self.coupling * np.outer(s, s) + field * (s + s[:, None]) / 2)
        return field**2 / 2 - 0.1 * field - math.log((np.linalg.eigvalsh(matrix) ** 16).sum()) / 8

    @property
    def saddle(self):
        top = optimize.minimize_scalar(lambda h: -self.free_energy(h), bounds=(-0.3, 0.3))
        return torch.tensor([top.x])
