"""Random surfaces in the plane, with unequal scales and a model that may fail.

What `connect` and `explore` say of them is checked by Newton's method and by integrated descents.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, optimize

import torchgad
from tests.lines import Odd

KINDS = ("exact", "noisy", "sampled")
FAILURES = ("none", "raises", "nan", "burst", "flaky")
# Of each variable, in its own scale.
TOL = 0.03


class Surface:
    """W of u = x / scales: a tilted double well in each entry, coupled, with two bumps."""

    def __init__(self, random, decades):
        self.scales = 10 ** random.uniform(-decades, decades, 2)
        self.heights, self.tilt = random.uniform(0.7, 1.5, 2), random.uniform(-0.2, 0.2, 2)
        self.coupling, self.bumps = random.uniform(-0.3, 0.3), random.uniform(-0.3, 0.3, 2)
        self.centres = random.uniform(-1, 1, (2, 2))

    def energy(self, u):
        bumps = self.bumps @ np.exp(-2 * ((u - self.centres) ** 2).sum(1))
        return self.heights @ (u**2 - 1) ** 2 + self.tilt @ u + self.coupling * u.prod() + bumps

    def slope(self, u):
        """In u, of rows (..., 2)."""
        gaps = u[..., None, :] - self.centres
        bumps = -4 * (self.bumps * np.exp(-2 * (gaps**2).sum(-1)))[..., None] * gaps
        wells = 4 * self.heights * u * (u**2 - 1)
        return wells + self.tilt + self.coupling * u[..., ::-1] + bumps.sum(-2)

    def hessian(self, u):
        return (self.slope(u + 1e-6 * np.eye(2)) - self.slope(u - 1e-6 * np.eye(2))) / 2e-6

    def root(self, u):
        return optimize.fsolve(self.slope, u, fprime=self.hessian, xtol=1e-10)

    def descent(self, u):
        """Where the flow of x leads, in which a short variable is far the quicker."""
        rates = (self.scales.max() / self.scales) ** 2
        options = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-10}
        return integrate.solve_ivp(lambda _, u: -rates * self.slope(u), (0, 300), u, **options).y.T[
            -1
        ]

    def ends(self, saddle):
        """Against and along the unstable direction, which is returned too."""
        way = np.linalg.eigh(self.hessian(saddle) / self.scales / self.scales[:, None])[1][:, 0]
        step = 1e-4 * way / self.scales / np.linalg.norm(way / self.scales)
        return [self.descent(saddle + side * step) for side in (-1, 1)], way


class Failing:
    """The force. From call `first` it fails for good, for a while, or now and then."""

    def __init__(self, surface, how, first, noise, random):
        self.surface, self.how, self.first, self.noise = surface, how, first, noise
        self.random, self.calls, self.failed = random, 0, False

    def __call__(self, x):
        self.calls += 1
        since, scales = self.calls - self.first, self.surface.scales
        fails = {"none": False, "burst": since < 30, "flaky": since % 11 == 0}.get(self.how, True)
        if since >= 0 and fails:
            self.failed = True
            if self.how == "nan":
                return math.nan * x
            raise MemoryError("out of memory")
        slope = self.surface.slope(x.detach().numpy() / scales)
        return torch.from_numpy(-(slope + self.noise * self.random.normal(size=x.shape)) / scales)


def faults(surface, found, ends):
    """What is wrong with the points, the connections and the heights that were reported."""
    landscape, wrong = getattr(found, "landscape", found), set()

    def true(result, index):
        u = result.x.numpy() / surface.scales
        root = surface.root(u)
        unstable = (np.linalg.eigvalsh(surface.hessian(root)) < 0).sum()
        # One bound in a hundred may fail, but none by half.
        if result.converged and (np.linalg.norm(u - root) > 1.5 * TOL or unstable != index):
            wrong.add("point")
        return root

    minima = [true(minimum, 0) for minimum in landscape.minima]
    if any(np.linalg.norm(a - b) < 1e-4 for i, a in enumerate(minima) for b in minima[:i]):
        wrong.add("twice")
    for link, saddle in zip(landscape.connections, landscape.saddles, strict=True):
        reached, way = surface.ends(top := true(saddle, 1))
        reached = reached if way @ saddle.v.numpy() > 0 else reached[::-1]
        for end, number, *height in zip(reached, *link[1:], strict=True):
            if number is not None and np.linalg.norm(minima[number] - end) > 1e-3:
                wrong.add("connection")
            elif number is not None and height[0] is not None:
                exact = surface.energy(top) - surface.energy(end)
                if abs(height[0] - exact) > 4 * height[1] + 1e-9:
                    wrong.add("height")
    if ends is not None and found.converged:
        termini = [true(minimum, 0) for minimum in (found.minima[0], found.minima[-1])]
        if np.abs(np.subtract(termini, [surface.descent(end) for end in ends])).max() > 1e-3:
            wrong.add("ends")
    return wrong


class Outcome(NamedTuple):
    call: str
    failure: str
    found: object
    wrong: set


def search(seed, kind, checkpoint):
    """A model that has failed for good is mended, and the call goes on from `checkpoint`."""
    random = np.random.default_rng(seed)
    surface = Surface(random, 1.5 if kind == "exact" else 1.0)
    how, call = FAILURES[seed % len(FAILURES)], ("connect", "explore")[seed % 2]
    first = int(random.integers(15, 250) * (100 if kind == "sampled" else 1))
    force = Failing(surface, how, first, 1e-5 * (kind == "noisy"), random)
    ends = np.array([[1, 1], [[-1, 1], [1, -1], [-1, -1]][random.integers(3)]], dtype=float)
    options = {"tol": list(TOL * surface.scales), "seed": seed, "checkpoint": checkpoint}
    if kind == "sampled":
        model, call = Odd(force, list(0.1 / surface.scales)), "connect"
        options |= {"y0": [0.0] * 4, "replicas": 4, "compile": False, "max_force_calls": 2_000_000}
    else:
        model = torchgad.VectorField(force, is_gradient=True)
    points = (ends * surface.scales)[: 1 + (call == "connect")]

    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchgad.SearchWarning)
            try:
                return getattr(torchgad, call)(model, *points, **options)
            except MemoryError:  # it may end the call, which must then resume
                return None

    found, wrong = run(), set()
    if force.failed and (
        how in ("raises", "nan") or found is None or found.status.name == "NON_FINITE"
    ):
        if how in ("raises", "nan") and found is not None and found.status.name != "NON_FINITE":
            wrong.add("failure not reported")
        force.how = "none"
        found = run()
    wrong |= faults(surface, found, ends if call == "connect" else None)
    return Outcome(call, how, found, wrong)
