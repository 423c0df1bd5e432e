"""A model with no fast variable, behind the interfaces of `Batch` and `Derivatives`."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchgad.core.autograd import difference_length, hides_slope, refutes
from torchgad.core.seeds import normal
from torchgad.core.state import Stateful, cached
from torchgad.core.status import Status, Stop
from torchgad.estimators.jacobian import DifferenceJacobian, GraphJacobian, Jacobian
from torchgad.estimators.window import Measurement
from torchgad.models.direct import Potential
from torchgad.models.dynamics import Dynamics, batches


def require_finite(force: Tensor) -> Tensor:
    if not bool(force.isfinite().all()):
        raise Stop(Status.NON_FINITE, "The force is not finite here. Check the model's domain.")
    return force


def force_graph(dynamics: Dynamics, x: Tensor) -> GraphJacobian:
    """DF by autograd, whose `output` is F as one row."""
    return GraphJacobian(dynamics, lambda rows: (dynamics.force(rows), rows.new_ones(1, 1)), x, 1)


def exact_measurement(dynamics: Dynamics, x: Tensor, production: bool = False) -> Measurement:
    x = x.to(dynamics.dtype).double()
    rows = require_finite(dynamics.force(x[None]).double())
    return dataclasses.replace(Measurement.plain(dynamics, x, rows, None), production=production)


class _Columns(DifferenceJacobian):
    """The columns of a whole DF go to the model together."""

    @cached
    def _matrix(self) -> Tensor:
        dynamics, steps = self.dynamics, (self._length / self.dynamics.space.weights.sqrt()).diag()
        points = torch.cat([self._x + steps, self._x - steps])
        ahead, behind = torch.cat(list(map(dynamics.force, batches(points)))).double().chunk(2)
        dynamics.meter.derivative_calls += dynamics.n
        return ((ahead - behind).T / (2 * steps.diagonal()))[None]


class ExactDerivatives(Stateful):
    dense = False
    secant = 0.0

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def _direction(self, x: Tensor, length: float) -> Tensor:
        """With a like share of every entry, so that a fault in any one shows."""
        space = self.dynamics.space
        return (float(space.norm(x)) + length) * space.unit(normal((space.n,), x, 0).sign())

    def _force(self, rows: Tensor) -> Tensor:
        return self.dynamics.force(rows).double()

    def _by_autograd(self, measurement: Measurement, length: float) -> Jacobian | None:
        """None if autograd cannot follow the force, or in a production test misses a part of it."""
        x = measurement.x
        try:
            graph = force_graph(self.dynamics, x)
            if not graph.output.requires_grad:
                return None
            if not measurement.production:
                return graph
            direction = self._direction(x, length)
            return None if refutes(self._force, x, direction, graph.apply(direction)) else graph
        except Stop:
            raise
        except RuntimeError:  # NumPy inside
            return None

    def jacobian(self, measurement: Measurement, length: float, repeats: int = 1) -> Jacobian:
        """By autograd where it serves, and else by differences. F bends over `length`."""
        dynamics, x, self.secant = self.dynamics, measurement.x, 0.0
        graph = None if dynamics.model._external else self._by_autograd(measurement, length)
        if graph is not None:
            return graph
        rounded = difference_length(float(dynamics.space.norm(x)), length, dynamics.eps)
        self.secant = max(rounded, (dynamics.relative_noise / 10) ** (1 / 3) * length)
        return _Columns(dynamics, lambda at: self._force(at[None]), x, self.secant)

    def hides_slope(self, x: Tensor, length: float) -> bool:
        """Whether the model has an energy of which its force is not the slope."""
        dynamics, model = self.dynamics, self.dynamics.model
        if not isinstance(model, Potential) or model._external:
            return False

        def energy(rows: Tensor) -> Tensor:
            dynamics.meter.spend(len(rows))
            return model(rows.to(dynamics.dtype))

        return hides_slope(energy, x, self._direction(x, length))
