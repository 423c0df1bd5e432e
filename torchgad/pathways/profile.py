"""The free energy along a path with its errors, and around it, from a regression on the forces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from torchgad.core.state import Array
from torchgad.estimators.force import Force
from torchgad.models.chart import norm, wrapped
from torchgad.regression.fitter import Fitter, first_lengths
from torchgad.regression.process import Process

# A map has this many points each way. It shows what lies within this share of the kernel's length
# of a measurement.
_PIXELS, _REACH = 64, 0.4


def unwrapped(path: Array, periods: Array) -> Array:
    return path[0] + wrapped(np.diff(path, axis=0, prepend=path[:1]), periods).cumsum(0)


def regression(items: Sequence[Force], path: Array, periods: Array, order: int = 2) -> Process:
    """Of a gradient system, on the windows nearest to the path."""
    fitter, step = Fitter(periods, order), max(item.step for item in items) / 2 or 1.0
    fitter.begin(first_lengths(path), True)
    return fitter.posterior(items, path, step, 1)[0]


def pinned(
    process: Process, path: Array, rows: Sequence[int], rises: Sequence[tuple[float, float] | None]
) -> tuple[Array, Array]:
    """W along the path and its standard error, both zero at the first point.

    From each of the `rows` to the next it rises as was measured with an error, where it was.
    """
    mean, covariance = process.energies(path)
    # Between close points rounding is all that is left of it, as its negative part shows.
    relative = covariance - covariance[0] - covariance[:, :1] + covariance[0, 0]
    values, vectors = np.linalg.eigh(relative)
    covariance = vectors * values.clip(abs(values[0])) @ vectors.T
    misses, spreads = process.held_out(np.ones(path.shape[1]))
    excess = max(norm(misses / spreads) ** 2 / len(misses), 1.0)
    energy, variance = np.zeros(len(path)), np.zeros(len(path))
    for (a, b), rise in zip(itertools.pairwise(rows), rises, strict=True):
        own = np.eye(len(path))[a : b + 1] - np.eye(len(path))[a]
        shares = np.abs(np.diff(own @ mean, prepend=0.0)).cumsum()
        shares = shares / (shares[-1] or 1.0) * (rise is not None)
        own, (height, error) = own - shares[:, None] * own[-1], rise or (0.0, 0.0)
        energy[a : b + 1] = energy[a] + own @ mean + shares * height
        added = excess * ((own @ covariance) * own).sum(1).clip(0) + (shares * error) ** 2
        variance[a : b + 1] = variance[a] + added
    return energy, np.sqrt(variance)


def contours(process: Process, path: Array) -> tuple[Array, Array, Array]:
    """In a plane: a grid around the path, and W above its first point, or NaN far from data."""
    kernel = process.kernel
    margin = np.minimum(kernel.lengths * _REACH, first_lengths(path))
    ranges = zip(path.min(0) - margin, path.max(0) + margin, strict=True)
    across, up = np.meshgrid(*(np.linspace(low, high, _PIXELS) for low, high in ranges))
    points = np.c_[across.ravel(), up.ravel()]
    energy = process.energy(np.r_[path[:1], points])
    gaps = wrapped(points[:, None] - process.data.x, kernel.periods) / kernel.lengths
    seen = np.linalg.norm(gaps, axis=2).min(1) < _REACH
    return across, up, np.where(seen, energy[1:] - energy[0], math.nan).reshape(across.shape)
