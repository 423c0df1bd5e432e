"""Errors and the test of mixing for the series of a few replicas, from the means of their batches.

A series is (readings, replicas, ...).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgad.core.state import Array

# Of each replica, after one more that is its burn-in.
BATCHES = 4
# The variance of a batch's mean over that of a reading, where a batch spans 4.5 correlation times.
_MOST_MEMORY = 0.35


class Part(NamedTuple):
    """What some sampling adds to the error of a logarithm."""

    variance: float
    bias: float  # that the time step leaves


def settled(series: Array, most: float = np.inf) -> Array:
    """Without a burn-in of one batch, or of `most` readings if that is less."""
    return series[int(min(len(series) // (BATCHES + 1), most)) :]


def _means(series: Array) -> Array:
    batches = series[len(series) % BATCHES :].reshape(BATCHES, -1, *series.shape[1:])
    return batches.mean(1).reshape(-1, *series.shape[2:])


def _memory(series: Array) -> Array:
    return _means(series).var(0, ddof=1) / np.maximum(series.var((0, 1)), 1e-300)


def has_mixed(series: Array) -> bool:
    return bool(np.all(_memory(series) <= _MOST_MEMORY))


def variance_of_mean(series: Array) -> float:
    """Of a series of numbers. It allows for the correlation of neighbouring batches."""
    means = _means(series)
    variance = means.var(ddof=1) / len(means) / (1 - min(float(_memory(series)), 1.0) / 2)
    return float(max(variance, series.var() / series.size))
