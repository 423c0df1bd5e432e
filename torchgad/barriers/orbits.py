"""The volume that a symmetry sweeps from a point, which is a factor of its harmonic weight."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgad.core.state import Array
from torchgad.models.chart import Chart, norm
from torchgad.models.rigid import RigidBodyModes

# The path of integration is bowed by this fraction of its length. A straight one may pass exactly
# through a point where a zero mode vanishes, such as the axis of a rotation.
_BOW_FRACTION = 0.1
# The absolute error of the logarithm at which the quadrature stops.
_QUADRATURE_TOLERANCE = 1e-3


def compute_log_rotation_volume(modes: Any, x: Tensor, zero_mode_count: int, kT: float) -> float:
    """Return the log of the volume that rotations of the atoms at x sweep, over √(2π kT) for each.

    It is 0 unless `modes` are rigid-body modes. Only its differences count, so the factor for the
    two rotations that every molecule has is left out.
    """
    if not isinstance(modes, RigidBodyModes):
        return 0.0
    atoms, rotation_count = x.reshape(-1, modes.dim), zero_mode_count - modes.dim
    squares = torch.linalg.eigvalsh((atoms - atoms.mean(0)).T @ (atoms - atoms.mean(0)))
    moments = torch.combinations(squares, 2).sum(1).topk(rotation_count).values
    return (float(moments.log().sum()) + (rotation_count - 2) * math.log(2 * math.pi / kT)) / 2


def integrate_log_orbit_volume(
    chart: Chart, start: Array, shift: Array, epsilon: float
) -> tuple[float, float]:
    """Return log(orbit volume at start + shift / that at start), and its quadrature error.

    The gradient of the log volume is minus the orbit's mean curvature vector. That follows from
    how the span of the zero modes turns along the orbit, however the modes are normalised.

    Args:
        start, shift: (n,), in the coordinates of `chart`.
        epsilon: the machine epsilon of the dtype in which the model gives its zero modes.
    """
    bow = chart.allowed(np.random.default_rng(0).standard_normal(len(start)))
    bow *= _BOW_FRACTION * norm(shift) / norm(bow)
    spacing = epsilon ** (1 / 3) * norm(shift)

    def project_on_orbit(x: Array, vector: Array) -> Array:
        modes = chart.restrictions(x, held=False)[1]
        return modes @ vector @ modes

    def compute_slope(fraction: float) -> float:
        x = start + fraction * shift + math.sin(math.pi * fraction) * bow
        velocity = shift + math.pi * math.cos(math.pi * fraction) * bow
        turns = (
            project_on_orbit(x + spacing * mode, mode) - project_on_orbit(x - spacing * mode, mode)
            for mode in chart.restrictions(x, held=False)[1]
        )
        return -sum(float(velocity @ turn) for turn in turns) / (2 * spacing)

    options = {"epsabs": _QUADRATURE_TOLERANCE, "full_output": True}  # which silences its warnings
    value, error, *_ = scipy.integrate.quad(compute_slope, 0.0, 1.0, **options)
    return value, error
