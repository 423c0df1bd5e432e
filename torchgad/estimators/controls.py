"""Control variates from the generator L of the fast process: E[Lψ] = 0 for every smooth ψ.

Subtracting β·Lψ from f leaves F unchanged at every x and for every parameter. So the reduced
drift serves for the derivatives of F as well as for F.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgad.core.seeds import Seeds, normal
from torchgad.core.state import record
from torchgad.engines.schemes import Scheme
from torchgad.estimators.cross_fitting import regress
from torchgad.models.dynamics import Dynamics

# High powers are taken of z / sqrt(1 + (z / 4)²), which is z in the bulk and bounded in the tails,
# so they have moments whatever the law of y.
_SQUASH = 4.0
# (most fast variables, degree in one of them, total degree in a pair). The count of controls grows
# as m² with pairs and as m without, and the regression needs several rows for each.
_DEGREES = ((1, 8, 0), (2, 6, 5), (4, 6, 4), (6, 5, 3), (12, 5, 2), (64, 4, 0), (128, 0, 0))
MOST_COORDINATES = _DEGREES[-1][0]
# Centres and width of the steps tanh((z - centre) / width), in standard deviations, and the most
# fast variables that get them.
_STEP_CENTRES, _STEP_WIDTH = (-2.0, -1.5, -1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0, 1.5, 2.0), 0.4
MOST_SHARP = 6
# The periods that an angle is tested for: radians, turns and degrees.
_PERIODS = (2 * math.pi, 1.0, 360.0)
# Powers of f itself are used for at most this many slow variables, and to this degree.
MOST_FORCES, _FORCE_DEGREE = 16, 3
# L acts on those through one Euler step, this many times shorter than the micro-step. Unlike
# autograd, a difference sees the kinks of f, and its bias shrinks with the measured one.
_SHORTER = 32.0


class Reduction(NamedTuple):
    """Linear maps from controls (..., q) to the part of f (..., n) that they explain."""

    held_out: Callable[[Tensor], Tensor]  # for the fitted replicas, on the last axis but one
    apply: Callable[[Tensor], Tensor]  # for any samples; differentiable


@record
@dataclasses.dataclass(frozen=True)
class Basis:
    """Where the controls are centred. Any choice is valid; a good one reduces more."""

    x: Tensor
    centre: Tensor  # (m,)
    scale: Tensor
    force_centre: Tensor  # (n,), or empty if powers of f are not used
    force_scale: Tensor
    frequency: Tensor  # (m,): 2π over the period of an angle that winds on, and else 0
    sharp: bool  # add steps, with which ψ can follow a barrier between wells
    light: Tensor | None = None  # (m,): whose tails allow z²; known only after the window


class Controls(abc.ABC):
    size: int
    stride: int  # steps between samples

    @abc.abstractmethod
    def __call__(self, x: Tensor, y: Tensor, drift: Tensor) -> Tensor:
        """(samples, size), with mean zero under the stationary law at x."""

    @abc.abstractmethod
    def fit(self, values: Tensor, controls: Tensor, stationary: Tensor) -> Reduction:
        """From time averages (batches, replicas, ·). `stationary` (m,) marks the usable y."""


def _squashed_powers(z: Tensor, degree: int) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """Values, first and second derivatives of t, t², … for the squashed t(z)."""
    u = (1 + (z / _SQUASH) ** 2).rsqrt()
    t, slope = z * u, u**3
    bend, slope2 = -3 / _SQUASH**2 * t * slope * u, slope**2
    values, firsts, seconds, lower = [t], [slope], [bend], None
    for k in range(2, degree + 1):
        previous = values[-1]
        firsts.append(k * previous * slope)
        curved = slope2 if lower is None else lower * slope2
        seconds.append(k * ((k - 1) * curved + previous * bend))
        values.append(previous * t)
        lower = previous
    return values[:degree], firsts[:degree], seconds[:degree]


def _waves(angle: Tensor, rate: Tensor, count: int) -> tuple[list[Tensor], ...]:
    """The same for sin, cos, sin 2·, …, where the angle changes by `rate` per unit of z."""
    phases = [(k // 2 + 1) * angle + k % 2 * math.pi / 2 for k in range(count)]
    rates = [(k // 2 + 1) * rate for k in range(count)]
    values = [phase.sin() for phase in phases]
    firsts = [r * phase.cos() for r, phase in zip(rates, phases, strict=True)]
    return values, firsts, [-r * r * value for r, value in zip(rates, values, strict=True)]


def frequencies(dynamics: Dynamics, x: Tensor, y: Tensor, wandering: Tensor) -> Tensor:
    """For each wandering entry of y, 2π over a period of both drifts in it, or else 0."""
    found, y = y.new_zeros(dynamics.m), y[:2]
    entries = wandering.nonzero()[:, 0].tolist()
    if len(entries) > _DEGREES[-2][0]:
        return found
    for i, period in itertools.product(entries, reversed(_PERIODS)):
        shifted = y.repeat(3, 1)
        shifted[2:4, i] += period
        shifted[4:, i] += 0.382 * period
        here, turned, between = dynamics.both(x, shifted).chunk(3)
        if (turned - here).norm() < 1e-3 * (between - here).norm():
            found[i] = 2 * math.pi / period
    return found


@functools.lru_cache(maxsize=16)
def _layout(m: int) -> tuple[int, list[tuple[int, int]], int]:
    """The degree, the pairs of table rows to multiply, and how many pairs are plain z_i z_j.

    Row k·m + i of the table is function k of coordinate i: z, z², then t, t², ….
    """
    degree, pair_degree = next((d, p) for most, d, p in _DEGREES if m <= most)
    plain = list(itertools.combinations(range(m), 2)) if pair_degree else []
    powers = [(a, b) for a in range(1, pair_degree) for b in range(1, pair_degree + 1 - a)]
    squashed = [((a + 1) * m + i, (b + 1) * m + j) for a, b in powers for i, j in plain]
    return degree, plain + (squashed if pair_degree > 2 else []), len(plain)


def polynomial_count(m: int) -> int:
    if m > MOST_COORDINATES:
        return 0
    degree, pairs, _ = _layout(m)
    return (2 + degree) * m + len(pairs)


class TableControls(Controls):
    """ψ from powers of single coordinates of y, from products of two, and from powers of f."""

    def __init__(
        self, scheme: Scheme, basis: Basis, step: float, seed: int, coordinates: bool = True
    ) -> None:
        """Powers of `coordinates` are valid only for those that are known to be stationary."""
        self._dynamics: Dynamics = scheme.dynamics
        self._basis = basis
        self._seeds = Seeds(seed)
        m, like = self._dynamics.m, basis.centre
        self._steps = len(_STEP_CENTRES) if basis.sharp else 0
        self._polynomials = (polynomial_count(m) + self._steps * m) * coordinates
        self._angles = bool(basis.frequency.any())
        self.size = self._polynomials + _FORCE_DEGREE * len(basis.force_centre)
        self.stride = 2 if self.size <= 128 else 4
        self._time = scheme.move(torch.ones_like(like), like.new_full((), step)).min() / _SHORTER
        if self._polynomials:
            self._degree, pairs, self._plain = _layout(m)
            rows = torch.tensor(pairs, dtype=torch.int64, device=like.device).reshape(-1, 2)
            self._left, self._right = rows.T.contiguous()

    def __call__(self, x: Tensor, y: Tensor, drift: Tensor) -> Tensor:
        sigma = self._dynamics.diffusion(x, y)
        parts = self._of_coordinates(y, drift, sigma) if self._polynomials else []
        if len(self._basis.force_centre):
            parts.append(self._of_forces(y, drift, sigma).T)
        return torch.cat(parts).T

    def _of_coordinates(self, y: Tensor, drift: Tensor, sigma: Tensor) -> list[Tensor]:
        """Blocks of shape (controls, samples), with all that is at most quadratic first."""
        basis, m = self._basis, y.shape[1]
        z = ((y - basis.centre) / basis.scale).T.contiguous()
        speed = (drift / basis.scale).T.contiguous()
        if sigma.ndim == 3:
            sigma = sigma / basis.scale[:, None]
            half = sigma.square().sum(-1).T / 2
        else:
            half = torch.atleast_2d(sigma / basis.scale).square().T.contiguous() / 2
        values, firsts, seconds = _squashed_powers(z, self._degree)
        if self._angles:
            frequency = basis.frequency[:, None]
            waves = _waves(frequency * y.T, frequency * basis.scale[:, None], self._degree)
            values, firsts, seconds = (
                [torch.where(frequency > 0, a, b) for a, b in zip(wave, power, strict=True)]
                for wave, power in zip(waves, (values, firsts, seconds), strict=True)
            )
        steps = []
        for centre in _STEP_CENTRES[: self._steps]:
            level = torch.tanh((z - centre) / _STEP_WIDTH)
            steps.append((1 - level**2) * (speed - 2 / _STEP_WIDTH * level * half))
        singles = [speed, 2 * (z * speed + half)]
        singles += [d * speed + dd * half for d, dd in zip(firsts, seconds, strict=True)]
        if not self._plain:
            return singles + steps
        table, acted = torch.cat([z, z * z, *values]), torch.cat(singles)
        left, right = self._left, self._right
        pairs = table.index_select(0, left) * acted.index_select(0, right)
        pairs = torch.addcmul(pairs, table.index_select(0, right), acted.index_select(0, left))
        if sigma.ndim == 3:
            slopes = torch.cat([torch.ones_like(z), 2 * z, *firsts])
            covariance = (sigma @ sigma.mT).permute(1, 2, 0)[left % m, right % m]
            pairs = pairs + covariance * slopes[left] * slopes[right]
        return [*singles[:2], pairs[: self._plain], *singles[2:], pairs[self._plain :], *steps]

    def _of_forces(self, y: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        dynamics, basis = self._dynamics, self._basis
        signs = normal((len(y), dynamics.channels), y, self._seeds.next()).sign()
        kick, moved = dynamics.noise(sigma, signs) * self._time.sqrt(), y + self._time * drift
        force = dynamics.slow(basis.x, torch.cat([moved + kick, moved - kick, y]))
        z = (force - basis.force_centre) / basis.force_scale
        t = z * (1 + (z / _SQUASH) ** 2).rsqrt()
        up, down, here = torch.cat([z, *(t**k for k in range(2, _FORCE_DEGREE + 1))], 1).chunk(3)
        return ((up + down) / 2 - here) / self._time

    def usable(self, stationary: Tensor) -> tuple[Tensor, list[slice]]:
        """Which controls rest on stationary coordinates alone, and the sets that may be fitted.

        Powers of f form a set of their own. Beside a polynomial that equals one of them, the fit
        would magnify the gap between the exact generator and its difference, whose mean is not 0.
        """
        m, blocks = len(stationary), []
        sets = [slice(self._polynomials), slice(self._polynomials, self.size)]
        if self._polynomials:
            bounded = stationary | (self._basis.frequency > 0)
            left, right, split = self._left % m, self._right % m, self._plain
            light = stationary if self._basis.light is None else stationary & self._basis.light
            plain = (light[left] & light[right])[:split]
            rest = (bounded[left] & bounded[right])[split:]
            blocks = [stationary, light, plain, bounded.repeat(self._degree), rest]
            blocks.append(stationary.repeat(self._steps))
            sets.insert(0, slice(2 * m + split))
        blocks.append(stationary.new_ones(self.size - self._polynomials))
        return torch.cat(blocks), sets

    def fit(self, values: Tensor, controls: Tensor, stationary: Tensor) -> Reduction:
        usable, sets = self.usable(stationary)
        fit = regress(values, controls, sets, usable)
        return Reduction(fit.correction, lambda c: c @ fit.coefficients.to(c))
