"""A sampled model whose saddle moves with a parameter, for warm starts."""

import functools
import itertools

import numpy as np
import torch

import torchgad
from tests.suite import Case, Quartic, quartic_force

# The tol and the replicas of a cheap model and of a costly one, and a step that moves the saddle by
# about tol or more. The last has so tight a tol that fresh samples are most of any search.
KINDS = {"cheap": (1e-3, None, 0.01), "costly": (0.1, 4, 0.3), "costly-tight": (0.03, 4, 0.1)}


class Tilted(Quartic):
    def __init__(self):
        super().__init__()
        self.tilt = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def slow_drift(self, x, y):
        return super().slow_drift(x, y) + self.tilt


def follow(kind, seed=0, warm_start=True):
    """For ever, as the tilt steps up and down: the result, and the true saddle."""
    model, (tol, replicas, step) = Tilted(), KINDS[kind]
    search = torchgad.SaddleSearch(model, warm_start=warm_start, tol=tol, replicas=replicas)
    for i, steps in enumerate(itertools.cycle((0, 1, 0, -1))):
        torch.nn.init.constant_(model.tilt, steps * step)
        with torch.no_grad():
            found = search([0.3, 0.0], [0.0, 0.0], seed=seed + i * (not warm_start), compile=False)
        yield found, saddle(steps * step)


@functools.cache
def saddle(tilt):
    return Case(Tilted, lambda x: quartic_force(x) + tilt, [0.3, 0], [0, 0], [0.5, 0.4]).saddle


WELL_TOL = 0.1


class TiltedFastWell(torchgad.SlowFast):
    """The saddle is x = E[y] under the energy height * (y**2 - 1)**2 + tilt * y."""

    def __init__(self, height, tilt):
        super().__init__()
        self.height, self.tilt = height, tilt

    def slow_drift(self, x, y):
        return x - y

    def fast_drift(self, x, y):
        return -4 * self.height * y * (y**2 - 1) - self.tilt

    def fast_diffusion(self, x, y):
        return 2**0.5

    def compute_mean(self):
        y = np.linspace(-2.5, 2.5, 5001)
        return np.average(y, weights=np.exp(-self.height * (y**2 - 1) ** 2 - self.tilt * y))


def follow_across_wells(seed, replicas=None):
    """Return the result and the true saddle, once the tilt has reversed in one to three steps.

    At first the upper well is too shallow to hold a replica. At the end it is the lower well,
    behind a barrier of up to 11 kT. A search must then sample both, or not converge.
    """
    generator = np.random.default_rng([seed, 5])
    model = TiltedFastWell(12 ** generator.uniform(), 0.0)
    options = {"tol": WELL_TOL, "replicas": replicas, "seed": seed, "compile": False}
    options["max_force_calls"] = 60_000 if replicas else 800_000
    search = torchgad.SaddleSearch(model, warm_start=True, **options)
    for tilt in np.linspace(1.2 * model.height + 2, -1.0, generator.integers(2, 5)):
        model.tilt = float(tilt)
        result = search([-1.0], [-1.0])
    return result, model.compute_mean()
