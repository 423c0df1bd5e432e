"""Random models with exact answers: independent fast blocks, in random units, started at zero.

Each block is driven by one number u that is linear in x, and has one observable with a known mean.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

import torchgad
from tests.suite import Case, gibbs_mean, tensor

# The tol of a search in the unit of x, and its budget.
TOL, BUDGET = 0.03, 3_000_000


class Block(NamedTuple):
    size: int
    drift: Callable  # (u, y) -> b, with u (batch, 1)
    sigma: Callable  # y -> (batch, size)
    observed: Callable  # y -> (batch, 1)
    mean: Callable  # u (1,) -> (1,), differentiable


def constant(*strengths):
    return lambda y: y.new_tensor(strengths).expand_as(y)


def first(y):
    return y[:, :1]


def quartic_mean(u):
    return gibbs_mean(lambda y: y, lambda y: y**4 / 4 + y**2 / 2 - u * y, points=401)


def linear(random):
    """With a swirl, and noise on some of its coordinates or none."""
    size = int(random.integers(1, 4))
    swirl = random.normal(size=(size, size))
    matrix = np.diag(random.uniform(0.5, 2, size)) + (swirl - swirl.T) / 2
    noise = random.uniform(0.3, 1, size) * (random.random(size) < 0.6)
    variance = linalg.solve_continuous_lyapunov(matrix, np.diag(noise**2))[0, 0]
    return Block(
        size,
        lambda u, y: (u - y) @ y.new_tensor(matrix.T),
        constant(*noise),
        lambda y: first(y) + 0.2 * first(y) ** 2,
        lambda u: u + 0.2 * (u**2 + variance),
    )


def quartic(random):
    return Block(1, lambda u, y: u - y - y**3, constant(2**0.5), first, quartic_mean)


def inertial(random):
    friction = 10 ** random.uniform(-0.5, 0.5)

    def drift(u, y):
        q, p = y.chunk(2, 1)
        return torch.cat([p, u - q - q**3 - friction * p], 1)

    return Block(2, drift, constant(0.0, (2 * friction) ** 0.5), first, quartic_mean)


def relaxing(random):
    return Block(1, lambda u, y: u - y.sinh(), constant(0.0), first, torch.asinh)


def logistic(random):
    """Its start is a boundary that repels."""
    noise = random.uniform(0, 0.6)
    return Block(
        1,
        lambda u, y: y * (1.5 + u.tanh() - y),
        lambda y: noise * y,
        first,
        lambda u: 1.5 + u.tanh() - noise**2 / 2,
    )


def cycle(random):
    """Its start is a focus that repels."""
    speed = random.uniform(0.5, 3)

    def drift(u, y):
        growth = 1 + u.tanh() / 2 - y.square().sum(1, keepdim=True)
        return growth * y + y.flip(1) * y.new_tensor([-speed, speed])

    return Block(
        2, drift, constant(0.0, 0.0), lambda y: 2 * first(y) ** 2, lambda u: 1 + u.tanh() / 2
    )


def forced(random):
    speed, noise = random.uniform(0.5, 3), random.uniform(0, 1) * (random.random() < 0.5)

    def drift(u, y):
        z, phase = y.chunk(2, 1)
        return torch.cat([u - z + phase.cos(), speed + 0 * z], 1)

    variance = (noise**2 + 1 / (1 + speed**2)) / 2
    return Block(
        2,
        drift,
        constant(noise, 0.0),
        lambda y: first(y) + 0.3 * first(y) ** 2,
        lambda u: u + 0.3 * (u**2 + variance),
    )


KINDS = (linear, quartic, inertial, relaxing, logistic, cycle, forced)


class Drawn(torchgad.SlowFast):
    """F has a root of a random index at `centre`, in the unit `length` of x."""

    def __init__(self, seed):
        super().__init__()
        random = np.random.default_rng(seed)
        n, count = int(random.integers(1, 5)), int(random.integers(1, 3))
        self.kinds = [KINDS[i] for i in random.integers(len(KINDS), size=count)]
        self.blocks = [kind(random) for kind in self.kinds]
        self.length, self.size, time = 10 ** random.uniform(-3, 3, 3)
        self.rates = (10 ** random.uniform(-0.3, 0.3, count) / time).tolist()
        self.index = int(random.integers(0, min(n, 2) + 1))
        self.centre = tensor(random.uniform(-0.4, 0.4, n))
        self.drive, self.gain = tensor(random.normal(size=(2, n, count)) / n**0.5)
        axes = np.linalg.qr(random.normal(size=(n, n)))[0] + 0.1 * random.normal(size=(n, n))
        values = random.uniform(0.7, 2, n) * np.where(np.arange(n) < self.index, 1, -1)
        through_y = self.gain @ torch.autograd.functional.jacobian(self.means, self.centre)
        self.slope = tensor(axes * values @ np.linalg.inv(axes)) - through_y
        self.offset = self.means(self.centre)

    def means(self, x):
        drives = (x @ self.drive).split(1)
        return torch.cat([block.mean(u) for block, u in zip(self.blocks, drives, strict=True)])

    def combined(self, x, observed):
        return (x - self.centre) @ self.slope.T + (observed - self.offset) @ self.gain.T

    def parts(self, y):
        parts = (y / self.size).split([block.size for block in self.blocks], 1)
        return zip(self.blocks, self.rates, parts, strict=True)

    def slow_drift(self, x, y):
        observed = torch.cat([block.observed(own) for block, _, own in self.parts(y)], 1)
        return self.combined(x / self.length, observed)

    def fast_drift(self, x, y):
        pairs = zip((x / self.length @ self.drive).split(1, 1), self.parts(y), strict=True)
        return torch.cat([self.size * r * block.drift(u, own) for u, (block, r, own) in pairs], 1)

    def fast_diffusion(self, x, y):
        return torch.cat([self.size * r**0.5 * b.sigma(own) for b, r, own in self.parts(y)], 1)


class Outcome(NamedTuple):
    model: Drawn
    result: torchgad.Result
    miss: float  # of a converged result, in tol; infinite if the nearest root has another index


def search(seed):
    model = Drawn(seed)
    x0, y0 = [0.0] * len(model.centre), [0.0] * sum(block.size for block in model.blocks)
    options = {"index": model.index, "tol": TOL * model.length, "max_force_calls": BUDGET}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        result = torchgad.find_saddle(model, x0, y0, seed=seed, compile=False, **options)
    if not result.converged:
        return Outcome(model, result, math.nan)
    exact, x = (
        Case(None, lambda x: model.combined(x, model.means(x)), x0, y0, x0),
        result.x / model.length,
    )
    root = exact.root(x.tolist())
    index = int((torch.linalg.eigvals(exact.jacobian(root)).real > 0).sum())
    sound = index == model.index and exact.force(root).norm() < 1e-8
    return Outcome(model, result, float((x - root).norm()) / TOL if sound else math.inf)
