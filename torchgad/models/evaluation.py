"""Exact forces and Jacobians. The searches of a batch have theirs evaluated as one tensor."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgad.core.autograd import nodes, pull_back, variable
from torchgad.core.state import Array, T
from torchgad.core.status import Stop
from torchgad.models.chart import Chart, host
from torchgad.models.direct import Potential
from torchgad.models.dynamics import Dynamics

# Derivative products in one vectorised backward pass, whose memory grows with their number.
_PRODUCTS_AT_ONCE = 32
# A difference whose evaluation raised is tried again at these shares of its length.
_SECOND_TRIES = (1.0, 0.999, 0.5)
# Autograd's nodes for functions that are piecewise linear.
_RECTIFIERS = ("Relu", "LeakyRelu", "Prelu", "Rrelu", "Threshold", "Hardtanh")
_OTHER_KINKS = ("Clamp", "Abs", "MaxPool")


class Values(NamedTuple):
    """At k points. Where the energy is not finite the force is NaN, whatever autograd says."""

    energies: Array  # (k,), zero if the model has none
    forces: Array  # (k, n)
    basis: Array  # the free directions at the first point, if they were asked for


class Derivative(NamedTuple):
    jacobian: Array  # NaN where autograd fails
    kink: str  # "rectifier" or "other" if the energy has a piecewise linear function


def _kink(output: Tensor) -> str:
    names = {type(node).__name__ for node in nodes([output])}
    if any(name.startswith(_RECTIFIERS) for name in names):
        return "rectifier"
    return "other" if any(name.startswith(_OTHER_KINKS) for name in names) else ""


def _products(force: Tensor, x: Tensor, cotangents: Tensor) -> Tensor:
    """cotangents (k, rows, n) times DF."""
    if not force.requires_grad:
        return torch.zeros_like(cotangents)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*performance drop")
            (products,) = torch.autograd.grad(
                force, x, cotangents, retain_graph=True, allow_unused=True, is_grads_batched=True
            )
        return torch.zeros_like(cotangents) if products is None else products
    except RuntimeError:  # a hand-written backward that cannot be vectorised
        return torch.stack([pull_back(force, x, cotangent) for cotangent in cotangents])


class Evaluator:
    """Counts each row on its own search's meter. Points are in the coordinates of the chart."""

    def __init__(self, dynamics: Dynamics, chart: Chart, bases: bool) -> None:
        self._dynamics, self._chart, self._bases = dynamics, chart, bases
        self.failure = self._raised = ""  # the model's last error, and that of the last call

    def values(self, points: Array) -> Values:
        """An evaluation that raises gives NaN."""
        self._dynamics.meter.spend(len(points))
        key = ("values", self._bases, self._bases and self._dynamics.resolution)
        found, self._raised = self._joined(key, self._values, points)
        self.failure = self._raised or self.failure
        self._dynamics.meter.note(not np.isfinite(found.forces).all(), self._raised)
        return found

    def around(self, x: Array, steps: Array) -> tuple[Array, Values]:
        """The steps (k, n) from x that were really made, and the values there."""
        chart = self._chart
        points = chart.rounded(chart.wrap(x + steps))
        found = self.values(points)
        for row in (~np.isfinite(found.forces).all(1)).nonzero()[0] if self._raised else ():
            for share in _SECOND_TRIES:
                points[row] = chart.rounded(chart.wrap(x + share * steps[row]))
                (found.energies[row],), (found.forces[row],), _ = self.values(points[row, None])
                if not self._raised:
                    break
        return chart.wrap(points - x), found

    def derivative(self, x: Array, basis: Array) -> Derivative:
        """DF by autograd, which is zero along the directions that `basis` leaves out."""
        self._dynamics.meter.spend(1)
        found = self._joined(("derivative", len(basis)), self._derivatives, (x, basis))
        if np.isfinite(found.jacobian).any():
            self._dynamics.meter.derivative_calls += len(basis)
        return found

    def _joined(self, key: object, work: Callable[[Sequence], list[T]], item: object) -> T:
        pool = self._dynamics.pool
        return work([item])[0] if pool is None else pool.call(key, work, item)

    def _call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        model = self._dynamics.model
        if isinstance(model, Potential):
            return model.energy_and_force(x)
        return x.new_zeros(len(x)), model.force(x)

    def _rows(self, x: Tensor) -> tuple[Array, Array, str]:
        """Energies, forces, and the error if the model raised one for any row."""
        try:
            energy, force = self._call(x)
        except Exception as error:
            cause = (isinstance(error, Stop) and error.__cause__) or error
            nothing = np.full(x.shape, np.nan)
            return nothing[:, 0], nothing, f"{type(cause).__name__}: {cause}"
        energies, forces = host(energy), self._chart.array(force)
        lost = self._dynamics.model._error()
        failure = "" if lost is None else f"{type(lost).__name__}: {lost}"
        return energies, np.where(np.isfinite(energies)[:, None], forces, np.nan), failure

    def _values(self, items: Sequence[Array]) -> list[tuple[Values, str]]:
        x = self._chart.tensor(np.concatenate(items)).to(self._dynamics.dtype)
        energies, forces, failure = self._rows(x)
        if failure and len(items) > 1 and np.isnan(energies).all():  # one may have failed them all
            return [self._values([points])[0] for points in items]
        ends = np.cumsum([len(points) for points in items]).tolist()
        starts = [0, *ends[:-1]]
        bases = [forces[:0]] * len(items)
        if self._bases:
            firsts = torch.stack([x[i] for i in starts]).nan_to_num(0.0, 0.0, 0.0)
            bases = self._chart.free_bases(firsts)
        parts = zip(starts, ends, bases, strict=True)
        found = [Values(energies[a:b].copy(), forces[a:b].copy(), basis) for a, b, basis in parts]
        return [(own, failure * bool(np.isnan(own.energies).any())) for own in found]

    def _derivatives(self, items: Sequence[tuple[Array, Array]]) -> list[Derivative]:
        points, bases = (np.stack(column) for column in zip(*items, strict=True))
        root, kink = self._chart.root, ""
        jacobians = np.full((*points.shape, points.shape[1]), np.nan)
        try:
            with torch.enable_grad():
                x = variable(self._chart.tensor(points).to(self._dynamics.dtype))
                energy, force = self._call(x)
            kink = _kink(energy)
            ways = torch.from_numpy(bases * root).transpose(0, 1).to(force)
            chunks = ways.split(_PRODUCTS_AT_ONCE)
            products = host(torch.cat([_products(force, x, chunk) for chunk in chunks])) / root
            jacobians = bases.transpose(0, 2, 1) @ products.transpose(1, 0, 2)
        except RuntimeError:  # NumPy inside, or a backward that cannot be differentiated
            pass
        return [Derivative(jacobian.copy(), kink) for jacobian in jacobians]


def energy_at(dynamics: Dynamics, x: Tensor) -> float | None:
    """If the model has an exact one, and the budget covers the call."""
    if not isinstance(dynamics.model, Potential) or dynamics.meter.remaining < 1:
        return None
    chart = Chart(dynamics := dataclasses.replace(dynamics, pool=None))
    return float(Evaluator(dynamics, chart, False).values(chart.array(x)[None]).energies[0])
