"""Passages between cores that lie near the barrier, where the interval between readings matters.

A trajectory can touch a core between two readings, so a discrete count is too low. Passages are
counted at every step and, on the same trajectories, at every `SPARSE_PERIOD`-th step. The ratio of
the two fluxes extrapolates to continuous time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchgad.core.confidence import LIKELY
from torchgad.core.state import Array
from torchgad.estimators.batch_means import variance_of_mean

SPARSE_PERIOD = 4
# What the dense readings add to 1 / flux, over what the sparse ones add beyond that.
# Overdamped: discrete readings move a boundary outwards by the mean overshoot, which for Leimkuhler
# and Matthews's scheme is 0.888 standard deviations of a Brownian step, and 1.302 at every fourth.
# Inertial: the middle scheme loses 1/4 of friction · step, and 11/16 at every fourth step.
_OVERDAMPED_RATIO, _INERTIAL_RATIO = 0.888 / (1.302 - 0.888), 4 / 7
# Beyond this fraction of 1 / flux the step is longer than the gap, and the expansion is invalid.
_MAX_MISSED_FRACTION = 0.75


class Extrapolation(NamedTuple):
    """All values are on the scale of the logarithm of the flux."""

    correction: float  # to add to the logarithm of the dense flux
    influences: Array  # of each pair on the corrected logarithm
    remainder: float  # the error that the correction leaves
    min_remainder: float  # the same, if sampling noise has inflated the correction


def extrapolate_flux(dense: Array, sparse: Array, inertial: bool) -> Extrapolation:
    """Extrapolate a flux to continuous readings.

    Args:
        dense, sparse: (structures, replicas), each pair's estimate from the two counts.
        inertial: whether the dynamics have velocities. The loss then has an order between 1 and 2
            in the interval, so all of the correction is uncertain. Otherwise its square is.
    """
    ratio, order = (_INERTIAL_RATIO, 1) if inertial else (_OVERDAMPED_RATIO, 2)
    if not sparse.any():
        return Extrapolation(0.0, np.zeros_like(dense), 1.0, 0.0)
    influences = dense / dense.mean()
    gain = float(dense.mean() / sparse.mean())
    missed = ratio * (gain - 1)
    missed_influences = ratio * gain * (influences - sparse / sparse.mean())
    # A few pairs can show no variance at all, so that of two more pairs is the lower limit.
    stderr = math.hypot(variance_of_mean(missed_influences) ** 0.5, LIKELY / (sparse > 0).sum())
    correction, min_correction = (
        -math.log1p(-float(np.clip(value, 0.0, _MAX_MISSED_FRACTION)))
        for value in (missed, missed - stderr)
    )
    influences = influences + math.exp(correction) * missed_influences
    return Extrapolation(correction, influences, correction**order, min_correction**order)
