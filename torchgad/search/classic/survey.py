"""What the ascent needs to know of DF besides products: its leading modes and a stable step."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchgad.core.seeds import Seeds
from torchgad.estimators.jacobian import Jacobian
from torchgad.search.classic.step import Flow
from torchgad.spectra.subspace import STEERING, Subspace

# Step times the fastest undeclared rate. Euler's limit is 2 for x but 1 for v, whose rates are
# differences of eigenvalues, and DF changes between surveys.
STEP_TIMES_RATE = 0.4
# A spiral needs a step in proportion to its damping, but one that crosses zero must not stall x.
_LEAST_DAMPING = 0.02
# Rounds of power iteration from a random start, and from the last survey's iterate.
_COLD_ROUNDS, _WARM_ROUNDS = 12, 2


def leading_modes(
    flow: Flow, jacobian: Jacobian, x: Tensor, dense: bool, seeds: Seeds, near: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The real parts of the leading eigenvalues, then v and w, shaped and signed like `near`."""
    subspace, count = Subspace(jacobian, x, dense, seeds), len(near)
    chart = subspace.chart
    subspace.refine(count, STEERING, warm=chart.array(near))
    values = subspace.modes.values[:count]
    frames = []
    for vectors in subspace.eigenvectors(count, STEERING):
        real = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
        frame = flow.orthonormal(chart.tensor(real))
        near = torch.where(flow.space.inner(frame, near)[:, None] < 0, -frame, frame)
        frames.append(near)
    return x.new_tensor(values.real.tolist()), frames[0], frames[1]


def dense_rate(flow: Flow, jacobian: Jacobian) -> float:
    """The rate that limits an Euler step, from DF as a matrix."""
    root = flow.space.weights.sqrt()
    matrix = root[:, None] * jacobian.dense().mean(0) / root
    if not bool(matrix.isfinite().all()):
        return math.nan
    values = torch.linalg.eigvals(matrix)
    damping = torch.cos(values.angle()).abs().clamp_min(_LEAST_DAMPING)
    return float((values.abs() / damping).max())


def power_rate(
    flow: Flow, jacobian: Jacobian, probe: Tensor, step: float, cold: bool
) -> tuple[float, Tensor]:
    """The same by power iteration, for what a step of this size leaves explicit.

    Also returns the last iterate, from which the next survey starts.
    """
    size, growth = probe.new_full((), step), []
    for _ in range(_COLD_ROUNDS if cold else _WARM_ROUNDS):
        image = jacobian.adjoint(probe).mean(0)
        if flow.stiff is not None:
            weights = flow.space.weights
            image = flow.damp(image - flow.stiff(weights * probe) / weights, size, True) / step
        growth.append(float(flow.space.norm(image)))
        if not 0 < growth[-1] < math.inf:
            return growth[-1], probe
        probe = image / growth[-1]
    return max(growth[-2:]), probe  # two, because a complex pair makes the growth alternate
