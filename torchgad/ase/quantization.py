"""Detection of rounded energies from the evaluations that a calculator has already made."""

from __future__ import annotations

import collections
import math

import numpy as np

from torchgad.core.confidence import MODEL_ROUNDING
from torchgad.core.state import Array
from torchgad.models.chart import norm
from torchgad.models.springs import BENDING_LENGTH

# Evaluations retained: enough for the searches of one pathway, whose energies span its barrier.
_HISTORY_LENGTH = 1024


class QuantizationMonitor:
    """Detects energies that stay bitwise equal over a step along which the forces do work.

    This holds for any unit conversion or offset that was applied after the rounding.
    """

    def __init__(self) -> None:
        self._energies = collections.deque[float](maxlen=_HISTORY_LENGTH)
        self._is_tied = collections.deque[bool](maxlen=_HISTORY_LENGTH)
        self._previous: tuple[Array, Array] | None = None  # the last positions and forces

    def record_evaluations(self, positions: Array, energies: Array, forces: Array) -> None:
        """Record `positions` (batch, n) in Å, `energies` (batch,) in eV and `forces` (batch, n)."""
        for x, energy, force in zip(positions, energies.tolist(), forces, strict=True):
            if not math.isfinite(energy):
                continue
            is_tied = False
            if self._previous is not None and energy == self._energies[-1]:
                step, mean_force = x - self._previous[0], (force + self._previous[1]) / 2
                rounding = MODEL_ROUNDING * math.ulp(max(abs(energy), 1.0))
                # The trapezoidal rule gives the work only over a short step.
                is_tied = norm(step) < BENDING_LENGTH and abs(step @ mean_force) > rounding
            self._energies.append(energy)
            self._is_tied.append(is_tied)
            self._previous = (x.copy(), force.copy())

    def estimate_spacing(self) -> float:
        """Return the smallest gap in eV between recent energies if they are rounded, or else 0."""
        if not any(self._is_tied):
            return 0.0
        return float(np.diff(np.unique(self._energies)).min(initial=math.inf))
