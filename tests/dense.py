"""Sampled systems of many variables with a dense DF, whose saddle is known by construction."""

import numpy as np
import torch

import torchgad

F64 = torch.float64
# The tol of each variable. That of all is this times the root of their number.
EACH = 0.03


class Dense(torchgad.SlowFast):
    """y follows x with unit variance, so the terms in y - x have mean zero and lag behind a jump.

    At `saddle`, DF has the eigenvalues 1, `second`, and the rest from -1 to -10. F bends over a
    length of about one, along the modes and along each variable. With `walls`, it is also pulled
    back by the cube of the distance.
    """

    def __init__(self, n, seed, gradient=True, second=-0.5, walls=0.0):
        super().__init__()
        random = torch.Generator().manual_seed(seed)

        def normal(*shape):
            return torch.randn(shape, generator=random, dtype=F64, device="cpu")

        self.is_gradient, self.walls, self.tol = gradient, walls, EACH * n**0.5
        self.saddle, self.ways = normal(n), torch.linalg.qr(normal(n, n))[0]
        self.rates = torch.cat(
            [self.saddle.new_tensor([1, second]), -(10 ** (torch.arange(n - 2) / (n - 3)))]
        )
        self.wells = torch.eye(n, dtype=F64)[1] * (second > 0)  # end the slope of an unstable one
        # A triangular part keeps the eigenvalues, and makes the modes oblique.
        self.coupling = (not gradient) * normal(n, n).triu(1) * 2 / n**0.5
        self.mixing = 0.2 * (torch.eye(n, dtype=F64) + 0.7 * normal(n, n) / n**0.5)
        self.start = self.saddle + 0.1 * normal(n) + 0.4 * self.ways[:, 0]

    def slow_drift(self, x, y):
        gap, lag = x - self.saddle, y - x
        z = gap @ self.ways
        along = (
            self.rates * (z.sin() + z + 0.4 * (z.cos() - 1)) / 2
            + z @ self.coupling
            - self.wells * z**3
        )
        pull = (
            0.6 * self.rates[1].abs() * (gap.cos() - 1)
            - self.walls * gap.square().sum(1, keepdim=True) * gap
        )
        return along @ self.ways.T + pull + (lag + 0.3 * (lag**2 - 1)) @ self.mixing

    def fast_drift(self, x, y):
        return x - y

    def fast_diffusion(self, x, y):
        return 2**0.5

    def root(self, near):
        """The stationary point beside this one, and its index."""

        def force(x):  # y = x leaves out a mean of 0.3 in the square
            return self.slow_drift(x[None], x[None])[0] + 0.3 * self.mixing.sum(0)

        x = near.detach()
        for _ in range(30):
            slope = torch.autograd.functional.jacobian(force, x, vectorize=True)
            x = x - torch.linalg.solve(slope, force(x))
        return x, int((torch.linalg.eigvals(slope).real > 0).sum())

    def search(self, **options):
        options = {"tol": self.tol, "replicas": 4} | options
        return torchgad.find_saddle(self, self.start, self.start, **options)


class Drawn(torchgad.Simulator):
    """`Dense` with independent noise, which costs little time. Its x is in these `units`."""

    def __init__(self, dense, units=1.0):
        super().__init__()
        self.dense, self.units, self.is_gradient = dense, units, dense.is_gradient

    def simulate(self, x, y, steps, seed):
        x, mixing = x[None] / self.units, self.dense.mixing
        mean = self.dense.slow_drift(x, x) + 0.3 * mixing.sum(0)
        noise = torch.from_numpy(np.random.default_rng(seed).standard_normal((steps, len(mixing))))
        return (mean + 2 * noise @ mixing) / self.units, y
