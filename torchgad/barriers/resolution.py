"""The resolution of energies that were rounded to fewer digits than their dtype holds."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchgad.models.dynamics import Dynamics

# A rounded float32 value ends in this many zero bits with probability 2⁻¹². Distinct energies that
# all do, such as 0 and 1, are exact.
_EXACT_TRAILING_BITS = 12


def _estimate_float32_spacing(energies: Sequence[float]) -> float:
    """Return the float32 spacing at `energies` if all were rounded to float32, and otherwise 0."""
    with np.errstate(over="ignore"):
        rounded = np.array(energies, dtype=np.float32)
    if rounded.tolist() != list(energies):
        return 0.0
    has_trailing_zeros = rounded.view(np.uint32) % 2**_EXACT_TRAILING_BITS == 0
    if has_trailing_zeros.all() and np.ptp(rounded) > 0:
        return 0.0
    return float(np.spacing(np.abs(rounded).max())) if rounded.any() else 0.0


def estimate_energy_resolution(dynamics: Dynamics, energies: Sequence[float]) -> float:
    """Return the error that rounding inside the model leaves in a difference of `energies`.

    A float32 network behind a float64 interface is the usual cause. The rounding of
    `dynamics.dtype` itself is not included.

    Args:
        dynamics: of a `Potential`.
        energies: values that it returned, in its energy unit.

    Returns:
        The spacing of the model's energies, 0 if they have full precision, or infinity if all
        were rounded to one value by an unknown spacing.
    """
    spacing = _estimate_float32_spacing(energies) if dynamics.dtype == torch.float64 else 0.0
    observed_spacing = dynamics.model._get_observed_energy_spacing()
    return spacing if spacing and math.isinf(observed_spacing) else max(spacing, observed_spacing)
