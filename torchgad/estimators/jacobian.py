"""Products with DF, one estimate per replica, so that each comes with its error.

A proxy is a differentiable function of x whose derivatives at the sampled point estimate
those of F, in x and in the model's parameters alike.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgad.core.autograd import gradient, pull_back
from torchgad.core.seeds import normal
from torchgad.core.state import cached
from torchgad.engines.sampler import BLOCK, Ensemble, Observable
from torchgad.engines.schemes import Scheme
from torchgad.engines.shared import Portion
from torchgad.estimators.cross_fitting import balancing_weights
from torchgad.models.dynamics import Dynamics

# x (replicas, n) -> sums (replicas, n) and weights (replicas, 1). The estimate of F(x), up to a
# constant, is the mean of the sums over the mean of the weights.
Proxy = Callable[[Tensor], tuple[Tensor, Tensor]]
# Times at which a differentiated path is observed. More would add cost faster than information.
_PATH_SAMPLES = 16
# Samples are weighted only if there are this many for each control, as the bias goes as 1 / that.
_SAMPLES_PER_WEIGHT = 20


class Jacobian(abc.ABC):
    """Vectors are (n,) in float64. Products are (replicas, n), and their mean is the estimate."""

    coarse: Jacobian | None = None  # the same on the same noise at twice the micro-step

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @abc.abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """DF v."""

    @abc.abstractmethod
    def transpose(self, w: Tensor) -> Tensor:
        """DFᵀ w, the plain transpose."""

    def adjoint(self, w: Tensor) -> Tensor:
        """The transpose in the model's inner product."""
        weights = self.dynamics.space.weights
        return self.transpose(weights * w) / weights

    def _axes(self) -> Tensor:
        return torch.eye(self.dynamics.n, dtype=torch.float64, device=self.dynamics.device)

    def dense(self) -> Tensor:
        """(replicas, n, n)."""
        return torch.stack([self.transpose(axis) for axis in self._axes()], 1)


class MatrixJacobian(Jacobian):
    def __init__(self, dynamics: Dynamics, rows: Tensor) -> None:
        super().__init__(dynamics)
        self._rows = rows

    def apply(self, v: Tensor) -> Tensor:
        return self._rows @ v

    def transpose(self, w: Tensor) -> Tensor:
        return w @ self._rows

    def dense(self) -> Tensor:
        return self._rows


class GraphJacobian(Jacobian):
    """Builds a proxy's graph once; every product is a pass back through it."""

    def __init__(self, dynamics: Dynamics, proxy: Proxy, x: Tensor, replicas: int) -> None:
        super().__init__(dynamics)
        self._x = x.to(dynamics.dtype).repeat(replicas, 1).requires_grad_()
        with torch.enable_grad():
            self.output = proxy(self._x)[0]

    @cached
    def _transposed(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            dual = torch.zeros_like(self.output, requires_grad=True)
            return pull_back(self.output, self._x, dual, graph=True), dual

    def _product(self, output: Tensor, source: Tensor, vector: Tensor) -> Tensor:
        self.dynamics.meter.derivative_calls += len(source)
        return pull_back(output, source, vector.to(output).expand_as(output)).double()

    def apply(self, v: Tensor) -> Tensor:
        return self._product(*self._transposed, v)

    def transpose(self, w: Tensor) -> Tensor:
        return self._product(self.output, self._x, w)


class DifferenceJacobian(Jacobian):
    """Central differences. `average(x)` gives each replica's mean of f on one fixed noise.

    Any further columns are controls, from which `refit(rows, controls)` reduces a difference.
    A `long` one is taken at twice the length too, and extrapolated to none (Richardson).
    """

    def __init__(
        self,
        dynamics: Dynamics,
        average: Callable[[Tensor], Tensor],
        x: Tensor,
        length: float,
        refit: Callable[[Tensor, Tensor], Tensor] = lambda rows, controls: rows,
        long: bool = False,
    ) -> None:
        super().__init__(dynamics)
        self._average, self._x, self._length, self._refit = average, x, length, refit
        self._long = long

    def apply(self, v: Tensor) -> Tensor:
        rows = self._difference(v, self._length)
        return (4 * rows - self._difference(v, 2 * self._length)) / 3 if self._long else rows

    def _difference(self, v: Tensor, length: float) -> Tensor:
        scale, n = length / self.dynamics.space.norm(v).clamp_min(1e-300), self.dynamics.n
        ahead, behind = self._average(self._x + scale * v), self._average(self._x - scale * v)
        self.dynamics.meter.derivative_calls += len(ahead)
        return self._refit((ahead - behind)[:, :n] / (2 * scale), (ahead + behind)[:, n:] / 2)

    @cached
    def _matrix(self) -> Tensor:
        return torch.stack([self.apply(axis) for axis in self._axes()], 2)

    def dense(self) -> Tensor:
        return self._matrix

    def transpose(self, w: Tensor) -> Tensor:
        if self.dynamics.model.is_gradient:
            weights = self.dynamics.space.weights
            return weights * self.apply(w / weights)
        return w @ self._matrix


class MeanJacobian(Jacobian):
    def __init__(self, parts: Sequence[Jacobian]) -> None:
        super().__init__(parts[0].dynamics)
        self._parts = parts

    def apply(self, v: Tensor) -> Tensor:
        return torch.stack([part.apply(v) for part in self._parts]).mean(0)

    def transpose(self, w: Tensor) -> Tensor:
        return torch.stack([part.transpose(w) for part in self._parts]).mean(0)


@dataclasses.dataclass(frozen=True)
class ReducedDrift:
    """f minus its control variates, as a function of (x, y)."""

    dynamics: Dynamics
    controls: Observable | None = None
    explain: Callable[[Tensor], Tensor] | None = None
    balanced: Tensor | None = None  # the columns of the controls by which samples are weighted

    def __call__(self, x: Tensor, y: Tensor, drift: Tensor | None = None) -> Tensor:
        return self.weighted(x, y, drift)[0]

    def weighted(self, x: Tensor, y: Tensor, drift: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The values, and weights (samples, 1) that reduce the noise of their derivatives."""
        force = self.dynamics.slow(x, y)
        weights = y.new_ones(len(y), 1)
        if self.controls is None or self.explain is None:
            return force, weights
        controls = self.controls(x, y, self.dynamics.drift(x, y) if drift is None else drift)
        if self.balanced is not None and 0 < _SAMPLES_PER_WEIGHT * len(self.balanced) <= len(y):
            weights = balancing_weights(controls[:, self.balanced])
        return force - self.explain(controls), weights


def reweighting(reduced: ReducedDrift, x0: Tensor, kept: Tensor, *, frozen: bool = False) -> Proxy:
    """Samples `kept` (snapshots, replicas, m) drawn at x0, weighted by exp(U(x0, y) - U(x, y)).

    The derivative at x0 is E[D_x f] + Cov(f, g). `frozen` leaves the weights out, which needs no
    density and is close enough to travel by when the controls explain nearly all of f.
    """
    dynamics, (snapshots, replicas, _) = reduced.dynamics, kept.shape
    y = kept.flatten(0, 1)
    if not frozen:
        # U may hold any function of x. Its slope cancels in the mean, but not in one replica.
        with torch.no_grad():
            slope = gradient(lambda z: dynamics.energy(z, y), dynamics.rows(x0, y)).mean(0)

    def proxy(x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.repeat(snapshots, 1)
        values, weights = reduced.weighted(x, y)
        # On the other replicas' mean, as a covariance about a replica's own would be too small.
        own = (weights * values.detach()).unflatten(0, (snapshots, replicas)).mean(0)
        centre = (own.mean(0) - (own - own.mean(0)) / max(replicas - 1, 1)).repeat(snapshots, 1)
        if not frozen:
            energy = dynamics.energy(x, y) - (x - x.detach()) @ slope
            weights = weights * torch.exp(energy.detach() - energy)[:, None]
        sums = weights * (values - centre)
        shape = (snapshots, replicas)
        return sums.unflatten(0, shape).mean(0), weights.unflatten(0, shape).mean(0)

    return proxy


def pathwise(
    reduced: ReducedDrift,
    scheme: Scheme,
    ensemble: Ensemble,
    step: float,
    steps: int,
    seed: int,
    coarse: bool = False,
) -> Proxy:
    """Differentiates through the solve. `steps` is even, and two thirds of it cover relaxation."""
    dynamics = reduced.dynamics

    def proxy(x: Tensor) -> tuple[Tensor, Tensor]:
        y, carry = ensemble.y, ensemble.carry
        normals, size = normal((steps, len(y), dynamics.channels), y, seed), y.new_full((), step)
        if coarse:
            normals, size = (normals[0::2] + normals[1::2]) * 0.5**0.5, 2 * size
        dynamics.meter.spend(len(y) * len(normals) * scheme.stages)
        states: list[Tensor] = []
        drifts: list[Tensor] = []
        for block in normals.split(4 * BLOCK):
            y, carry, visited, pushed = scheme.advance(x, y, carry, size, block)
            states, drifts = states + visited, drifts + pushed
        fold, spacing = 1 + coarse, max(2, steps // (6 * _PATH_SAMPLES) * 2)
        late = slice((steps - 2) // fold, (2 * steps // 3 - 1) // fold, -spacing // fold)
        ys = torch.cat(states[late])
        xs = x.repeat(len(ys) // len(x), 1)
        values, weights = reduced.weighted(xs, ys, torch.cat(drifts[late]))
        return (weights * values).unflatten(0, (-1, len(x))).mean(0), x.new_ones(len(x), 1)

    return proxy


def by_rows(dynamics: Dynamics, work: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`work(rows)`, which gives one row for each, with every rank doing its share."""
    portion = Portion(dynamics, len(rows), sample=True)
    return portion.gather(("rows",), lambda: ([work(rows[portion.rows])], None))[0][0]


class _SharedJacobian(Jacobian):
    def __init__(self, dynamics: Dynamics, proxy: Proxy, x: Tensor, portion: Portion):
        super().__init__(dynamics)
        self._portion = portion

        def build() -> tuple[list[Tensor], None]:
            self._own = GraphJacobian(dynamics, proxy, x, portion.count)
            return [], None

        portion.gather(("graph",), build)

    def _rows(self, product: str, *vectors: Tensor) -> Tensor:
        own = getattr(self._own, product)
        return self._portion.gather((product,), lambda: ([own(*vectors)], None))[0][0]

    def apply(self, v: Tensor) -> Tensor:
        return self._rows("apply", v)

    def transpose(self, w: Tensor) -> Tensor:
        return self._rows("transpose", w)

    def dense(self) -> Tensor:
        return self._rows("dense")


def graph_jacobian(dynamics: Dynamics, proxy: Proxy, x: Tensor, replicas: int) -> Jacobian:
    """The proxy must be of this rank's `Portion` of the replicas."""
    portion = Portion(dynamics, replicas, sample=True)
    if portion.whole:
        return GraphJacobian(dynamics, proxy, x, replicas)
    return _SharedJacobian(dynamics, proxy, x, portion)
