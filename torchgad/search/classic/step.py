"""One step of the gentlest ascent dynamics, which GAD, HMM and SCM all take.

          dx/dt = F - 2 v <w, F> / <w, v>
    gamma dv/dt = DF v - alpha v
    gamma dw/dt = DF* w - beta w

For index k, v and w have k rows and the reflection is that of their span. Steps are Euler's,
exponential in a declared slow_operator. Nothing here reads a tensor's value, so it can be traced.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgad.engines.schemes import phi
from torchgad.models.dynamics import Dynamics

# While v and w settle, their overlap may pass through zero. No true one is resolved below this.
_LEAST_OVERLAP = 1e-3


class Flow:
    """x and F are (n,), v and w are (k, n) with orthonormal rows; all float64."""

    def __init__(self, dynamics: Dynamics, index: int) -> None:
        self.dynamics, self.space, self.index = dynamics, dynamics.space, index
        self.symmetric = bool(dynamics.model.is_gradient)  # then w is v
        operator = dynamics.model.slow_operator
        self.stiff = operator and operator.map(lambda rates: rates.clamp_max(0.0))

    def overlaps(self, a: Tensor, b: Tensor) -> Tensor:
        """<a_i, b_j>."""
        return self.space.inner(a[:, None], b[None])

    def damp(self, rate: Tensor, step: Tensor, adjoint: bool = False) -> Tensor:
        """The change that a rate of change makes in one step. It vanishes only with the rate."""
        if self.stiff is None:
            return step * rate
        weights = self.space.weights if adjoint else 1.0
        gains = step * phi(step * self.stiff.eigenvalues(rate))
        return self.stiff.filter(weights * rate, gains) / weights

    def dual(self, v: Tensor, w: Tensor) -> Tensor:
        """The rows in the span of w with <w_i, v_j> = δ_ij."""
        overlaps = self.overlaps(w, v)
        if len(v) > 1:
            return torch.linalg.solve_ex(overlaps, w)[0]
        return w / overlaps.abs().clamp_min(_LEAST_OVERLAP).copysign(overlaps)

    def velocity(self, force: Tensor, v: Tensor, w: Tensor) -> Tensor:
        if self.index == 0:
            return force
        return force - 2 * (self.space.inner(self.dual(v, w), force)[:, None] * v).sum(0)

    def orthonormal(self, vectors: Tensor) -> Tensor:
        rows: list[Tensor] = []
        for row in vectors.unbind(0):
            for earlier in rows:
                row = row - self.space.inner(row, earlier) * earlier
            rows.append(self.space.unit(row))
        return torch.stack(rows)

    def turn(self, v: Tensor, image: Tensor, step: Tensor, adjoint: bool = False) -> Tensor:
        """v after a step, given image = DF v; or w, given DF* w. `step` is the time over gamma."""
        along = (self.overlaps(image, v)[:, :, None] * v).sum(1)
        return self.orthonormal(v + self.damp(image - along, step, adjoint))

    def project(self, x: Tensor, vectors: Tensor) -> Tensor:
        """Without their parts along the model's zero modes at x."""
        zero_modes = self.dynamics.model.zero_modes
        if zero_modes is None:
            return vectors
        modes = zero_modes(x.to(self.dynamics.dtype)[None])[0].double()
        inverse = torch.linalg.pinv(self.overlaps(modes, modes), rtol=1e-10, hermitian=True)
        return vectors - (vectors * self.space.weights) @ modes.T @ inverse @ modes
