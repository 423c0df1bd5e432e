"""Models whose rate constants are known: exactly, or from transitions counted in plain dynamics.

All have kT = 1 and unit masses.
"""

import functools
import math
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import integrate

import torchgad


class Case(NamedTuple):
    profile: object  # the energy along the true coordinate, for tensors and arrays alike
    start: float
    end: float
    tops: tuple  # the start's basin ends at the first, and the end's begins at the last
    friction: float | None = None
    angle: float | None = None  # of the variable to the true coordinate, beside a harmonic one
    kappa: float = 300.0

    def potential(self, y):
        return self.profile(y[:, 0]) + (0.0 if self.angle is None else ACROSS / 2 * y[:, 1] ** 2)

    def model(self):
        turn = math.radians(self.angle or 0.0)
        way = torch.tensor([math.cos(turn), math.sin(turn)][: self.size], dtype=torch.float64)
        return torchgad.ExtendedLagrangian(
            self.potential, lambda y: y @ way[:, None], self.kappa, 1.0, friction=self.friction
        )

    @property
    def size(self):
        return 1 if self.angle is None else 2

    def connect(self, model=None, **options):
        x = np.array([[self.start], [self.end]]) * math.cos(math.radians(self.angle or 0.0))
        y0 = [self.start, 0.0][: self.size]
        return torchgad.connect(model or self.model(), *x, y0, **{"tol": 0.03, **options})


def rough_heights():
    """Heights to 1% are most of a pathway's cost, and these tests need none."""
    return mock.patch("torchgad.pathways.connector.NEGLIGIBLE", 0.2)


ACROSS = 40.0
# The temperature at which kT is 1 kJ/mol.
KELVIN = 120.27236


def particle(case):
    """The double well in OpenMM, for an inertial case, and the start."""
    import openmm

    system, cv = openmm.System(), openmm.CustomExternalForce("x")
    well = openmm.CustomExternalForce("7*(x^2-1)^2+x+20*(y^2+z^2)")
    system.addParticle(1.0)
    for force in (well, cv):
        force.addParticle(0)
    system.addForce(well)
    model = torchgad.openmm.FreeEnergy(system, [cv], case.kappa, KELVIN, friction=case.friction)
    return model, [[case.start, 0.0, 0.0]]


def double_well(u):
    return 7 * (u**2 - 1) ** 2 + u


def two_minima(u):
    """The start's basin has a second minimum behind it, over a barrier of about 2."""
    exp = torch.exp if torch.is_tensor(u) else np.exp
    return 7.5 * exp(-4 * u**2) + 2.5 * exp(-16 * (u + 1.5) ** 2) + 2 * ((u + 0.5) / 1.8) ** 8


def triple_well(u):
    return 45 * u**2 * (u**2 - 1) ** 2 - u**2 + 0.5 * u


CASES = {
    "overdamped": Case(double_well, -1.0, 1.0, (0.036,)),
    "low-friction": Case(double_well, -1.0, 1.0, (0.036,), friction=0.3),
    "high-friction": Case(double_well, -1.0, 1.0, (0.036,), friction=15.0),
    "oblique": Case(double_well, -1.0, 1.0, (0.036,), angle=40.0),
    "two-minima": Case(two_minima, -1.0, 1.0, (0.0,)),
    "intermediate": Case(triple_well, -1.0, 1.0, (-0.57, 0.57), kappa=1000.0),
}
# What `counted(case, 1500, dwell=5 / case.friction)` gives, in minutes. They are good to 1.3%.
COUNTED = {"low-friction": (1.729e-4, 1.200e-3), "high-friction": (1.205e-4, 8.457e-4)}


def _grid(case):
    u = np.linspace(-3.5, 3.5, 70_001)
    return u, np.minimum(case.profile(u), 200.0)


def free_energy(case):
    u, energy = _grid(case)
    weights = np.exp(-energy)
    return -math.log(weights[u > case.tops[-1]].sum() / weights[u < case.tops[0]].sum())


def first_passage(case):
    """The exact overdamped rates: one over the mean time from one minimum to the other."""
    u, energy = _grid(case)
    behind = integrate.cumulative_trapezoid(np.exp(-energy), u, initial=0.0)
    between = (u >= case.start) & (u <= case.end)
    weights = (behind, behind[-1] - behind)
    times = [(np.exp(energy) * weight)[between].sum() * (u[1] - u[0]) for weight in weights]
    return 1 / times[0], 1 / times[1]


class Thresholds(NamedTuple):
    """A `states` function: the start's core is q < low, and the end's is q >= high."""

    low: float
    high: float

    def __call__(self, q):
        return (q[:, 0] >= self.high).int() - (q[:, 0] < self.low).int()


# The case and the cores of the calibration's rows for `states`.
NEAR_SADDLE = {
    "overdamped": (CASES["overdamped"], Thresholds(-0.02, 0.09)),
    "high-friction": (CASES["high-friction"], Thresholds(-0.02, 0.09)),
}


@functools.cache
def compute_passage_rates(case, thresholds):
    """Return both rates of transition-path theory between the cores, counting every passage.

    Overdamped, they are exact. With inertia, the flux out of the start's core is exact, and the
    fraction of it that reaches the other core is simulated to about 1%. The weight between the
    cores is divided by the overdamped committor in both cases.
    """
    u, energy = _grid(case)
    low, high = thresholds
    resistance = np.cumsum(np.exp(energy) * ((u >= low) & (u <= max(high, low + 1e-4))))
    committor, weights = resistance / resistance[-1], np.exp(-energy) * (u[1] - u[0])
    flux = 1 / (resistance[-1] * (u[1] - u[0]))
    if case.friction is not None:
        flux = math.exp(-case.profile(np.array(low))) / math.sqrt(2 * math.pi)
        flux *= _simulate_arrival_fraction(case, low, high) if high > low else 1.0
    return flux / (weights @ (1 - committor)), flux / (weights @ committor)


def _simulate_arrival_fraction(case, low, high, shot_count=40_000, step=0.001):
    """Return the fraction of the equilibrium flux through `low` that reaches `high` first."""
    random, (u, energy) = np.random.default_rng(0), _grid(case)
    gradient, damping = np.gradient(energy, u), math.exp(-case.friction * step)
    y, v, arrival_count = np.full(shot_count, low), random.rayleigh(size=shot_count), 0
    while len(y):
        y += step / 2 * v
        v = damping * v + math.sqrt(1 - damping**2) * random.standard_normal(len(y))
        y += step / 2 * v
        v -= step * gradient[((y - u[0]) / (u[1] - u[0]) + 0.5).astype(int)]
        arrival_count += (y >= high).sum()
        y, v = (values[(y >= low) & (y < high)] for values in (y, v))
    return arrival_count / shot_count


def counted(case, time, replicas=20_000, step=0.01, dwell=0.0, seed=0):
    """Both rates and their relative standard error, from plain dynamics that start in equilibrium.

    It is Langevin's, by the splitting BAOAB. A replica is in the state whose minimum it last
    passed, once it has not reached the other one for the time `dwell`.
    """
    random, (u, energy) = np.random.default_rng(seed), _grid(case)
    slope, weights = np.gradient(energy, u), np.exp(-energy)
    y = random.choice(u, replicas, p=weights / weights.sum())
    v, kept = random.standard_normal(replicas), math.exp(-case.friction * step)
    last, since = y > case.tops[0], np.full(replicas, math.inf)
    state, transitions, right = last.copy(), 0, 0.0
    for _ in range(steps := round(time / step)):
        v -= step * slope[((y - u[0]) / (u[1] - u[0]) + 0.5).astype(int)]
        y += step / 2 * v
        v = kept * v + math.sqrt(1 - kept**2) * random.standard_normal(replicas)
        y += step / 2 * v
        now = (y >= case.end) | (last & (y > case.start))
        last, since = now, np.where(now == last, since + step, 0.0)
        changed = (since >= dwell) & (last != state)
        state, transitions = state ^ changed, transitions + changed.sum()
        right += state.mean() / steps
    each_way = transitions / 2 / (replicas * (time - dwell))
    # An independent transition within `dwell` hides one that took place.
    each_way *= math.exp(each_way * dwell / (right * (1 - right)))
    return each_way / (1 - right), each_way / right, transitions**-0.5
