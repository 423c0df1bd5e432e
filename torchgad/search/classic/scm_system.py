"""The boosted system of the seamless coupling method, as one equation for torchsde.

The state is one row: x, v, w, the running sums, and every stream of the fast process. All replicas
drive the same x. A block is a pure function of tensors, so that it can be compiled.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgad.core.autograd import pull_back
from torchgad.engines.schemes import Langevin, Scheme
from torchgad.engines.solve import solve
from torchgad.models.dynamics import Dynamics
from torchgad.search.classic.step import Flow

# The independent streams that each estimator of Cov(f, g) needs.
STREAMS = {"c2": 2, "half-c2": 2, "c3": 3}


def covariance_factors(estimator: str, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """a and b such that a ⊗ b has the mean Cov(f, g). The first axis counts the streams."""
    if estimator == "c2":
        return f[0] - f[1], g[0]
    if estimator == "half-c2":
        return f[0] - f[1], (g[0] - g[1]) / 2
    return f[0] - f[1], g[0] - g[2]


class Coupled:
    """With the estimator "difference", stream j runs at x + length e_j on the noise of stream 0."""

    def __init__(self, flow: Flow, scheme: Scheme, estimator: str) -> None:
        self.flow, self.scheme, self.estimator = flow, scheme, estimator
        self.dynamics: Dynamics = flow.dynamics
        self.common_noise = estimator == "difference"
        self.streams = 1 + self.dynamics.n if self.common_noise else STREAMS[estimator]

    def _rows(self, x: Tensor, length: Tensor, replicas: int) -> Tensor:
        if not self.common_noise:
            return x.to(self.dynamics.dtype).repeat(self.streams * replicas, 1)
        shifted = torch.cat([x[None], x + torch.diag(length.expand(len(x)))])
        return shifted.to(self.dynamics.dtype)[:, None].repeat(1, replicas, 1).flatten(0, 1)

    def _by_stream(self, rows: Tensor) -> Tensor:
        return rows.detach().double().unflatten(0, (self.streams, -1))

    def _differences(
        self, rows: Tensor, y: Tensor, v: Tensor, w: Tensor, length: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        means = self._by_stream(self.dynamics.slow(rows, y)).mean(1)
        columns = (means[1:] - means[0]) / length
        return means[0], (v[:, :, None] * columns).sum(1), (w[:, None] * columns).sum(2)

    def _covariances(
        self, rows: Tensor, y: Tensor, v: Tensor, w: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """f on the first stream, and the estimates of DF v and DFᵀ w."""
        both = not self.flow.symmetric
        right, left = [], []
        with torch.enable_grad():
            rows = rows.detach().requires_grad_()
            f, energy = self.dynamics.slow(rows, y), self.dynamics.energy(rows, y)
            g = -pull_back(energy, rows, torch.ones_like(energy))
            a, b = covariance_factors(self.estimator, self._by_stream(f), self._by_stream(g))
            for one_v, one_w in zip(v.unbind(0), w.unbind(0), strict=True):
                dual = one_w.to(f.dtype).repeat(len(f), 1).requires_grad_(both)
                back = pull_back(f, rows, dual, graph=both)
                left.append(back.detach().double().mean(0) + (b * (a * one_w).sum(1, True)).mean(0))
                if both:
                    ahead = pull_back(back, dual, one_v.to(f.dtype).expand_as(back))
                    right.append(ahead.double().mean(0) + (a * (b * one_v).sum(1, True)).mean(0))
        return self._by_stream(f)[0].mean(0), torch.stack(right or left), torch.stack(left)

    def _slow_changes(
        self, rows: Tensor, y: Tensor, v: Tensor, w: Tensor, step: Tensor, constants: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The changes of x, v and w, then the force and the rates that caused them."""
        flow, weights = self.flow, self.flow.space.weights
        _, gamma, length = constants.unbind(0)
        if self.common_noise:
            force, right, left = self._differences(rows, y, v, weights * w, length)
        else:
            force, right, left = self._covariances(rows, y, v, weights * w)
        left = left / weights
        turned = flow.turn(w, left, step / gamma, adjoint=not flow.symmetric)
        new_v = turned if flow.symmetric else flow.turn(v, right, step / gamma)
        change = flow.damp(flow.velocity(force, v, w), step)
        return change, new_v - v, turned - w, force, flow.space.inner(left, w)

    def block(
        self,
        slow: Tensor,
        y: Tensor,
        carry: Tensor,
        steps: Tensor,
        constants: Tensor,
        normals: Tensor,
    ) -> list[Tensor]:
        """One step of each length in `steps`, giving the new slow part, y and carry.

        `slow` comes from `pack`. `constants` are the micro-step, gamma and the length of a
        difference. `normals` is (steps, rows, k), with rows for one stream on common noise.
        """
        dynamics, scheme = self.dynamics, self.scheme
        micro, replicas = constants[0].to(y.dtype), len(y) // self.streams
        normals = normals.to(y.dtype).repeat(1, self.streams if self.common_noise else 1, 1)
        # A scheme with two stages or with velocities takes its own step inside this one.
        nested = scheme.stages > 1 or isinstance(scheme, Langevin)
        if not nested:
            normals, carry = scheme.shape_noise(normals, carry)
        carries, no_noise = [carry], torch.zeros_like(slow)

        def coefficients(i: int, state: Tensor) -> tuple[Tensor, Tensor]:
            x, v, w, *_ = self.unpack(state[0, : len(slow)])
            now = state[0, len(slow) :].reshape(y.shape).to(y.dtype)
            rows = self._rows(x, constants[2], replicas)
            if nested:
                path = scheme.advance(rows, now, carries[-1], micro, normals[i : i + 1])
                carries.append(path.carry)
                move, kick = path.y - now, torch.zeros_like(now)
            else:
                move = scheme.move(dynamics.fast_drift(rows, now), micro)
                kick = scheme.kick(dynamics.diffusion(rows, now), normals[i], micro)
            dx, dv, dw, force, rates = self._slow_changes(rows, now, v, w, steps[i], constants)
            parts = (dx, dv, dw, x + dx, force, rates, move.double())
            drift = torch.cat([part.flatten() for part in parts])
            return drift[None], torch.cat([no_noise, kick.double().flatten()])[None]

        # In float64 whatever the model's precision, as x moves by far less than its size.
        start = torch.cat([slow, y.double().flatten()])[None]
        end = solve(coefficients, start, start.new_ones(()).expand(len(steps), *start.shape))[0]
        return [end[: len(slow)], end[len(slow) :].reshape(y.shape).to(y.dtype), carries[-1]]

    @staticmethod
    def pack(x: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return torch.cat([x, v.flatten(), w.flatten(), x.new_zeros(2 * len(x) + len(v))])

    def unpack(self, slow: Tensor) -> list[Tensor]:
        """x, v and w, then the sums over the steps of x, the force and the rates."""
        n, k = self.dynamics.n, max(self.flow.index, 1)
        x, v, w, *sums = slow.split([n, k * n, k * n, n, n, k])
        return [x, v.reshape(k, n), w.reshape(k, n), *sums]
