"""The gradient of a sampled barrier with respect to the model's parameters and its two ends."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgad.barriers.integral import clenshaw_curtis
from torchgad.barriers.line import Line
from torchgad.estimators.controls import TableControls
from torchgad.estimators.cross_fitting import balancing_weights
from torchgad.estimators.window import Measurement
from torchgad.models.base import Model
from torchgad.models.chart import norm
from torchgad.models.dynamics import Dynamics
from torchgad.models.gradient import ExtendedLagrangian, GradientSlowFast
from torchgad.search.sensitivity import Sensitivity, pulled_back

# The window at each end, as a multiple of the least. Its snapshots are then nearly independent.
_EFFORT = 3.0
# With fewer samples for each control, the regression would add more noise than it removes.
_SAMPLES_PER_CONTROL = 10


def thermal_energy(model: Model) -> Tensor | float | None:
    """kT, if the model's W is -kT log of the integral of exp(-fast_energy) as it stands."""
    for base in (ExtendedLagrangian, GradientSlowFast):
        methods = ("slow_drift", "fast_energy")
        if all(getattr(type(model), name, None) is getattr(base, name) for name in methods):
            return model.kT if base is ExtendedLagrangian else model.sigma**2 / 2
    return None


def _sample_weights(dynamics: Dynamics, measurement: Measurement, y: Tensor) -> Tensor:
    """Weights of sum one that apply the control variates to every parameter's derivative."""
    controls = measurement.reduced and measurement.reduced.controls
    if not isinstance(controls, TableControls) or measurement.stationary is None:
        return y.new_full((len(y),), 1 / len(y), dtype=torch.float64)
    x = dynamics.rows(measurement.x, y)
    values = controls(x, y, dynamics.drift(x, y))
    usable, sets = controls.usable(measurement.stationary)
    values = max((values[:, part][:, usable[part]] for part in sets), key=Tensor.numel)
    return balancing_weights(values[:, : len(y) // _SAMPLES_PER_CONTROL].double())[:, 0] / len(y)


def _from_ends(dynamics: Dynamics, ends: Sequence[Measurement], height: float) -> Tensor:
    """W = -kT log Z, so its derivative is an average at one point and needs no path."""
    means = []
    for end in ends:
        assert end.kept is not None
        y = end.kept.flatten(0, 1)
        weights = _sample_weights(dynamics, end, y)
        with torch.enable_grad():
            means.append(weights @ dynamics.energy(end.x, y).double())
    with torch.enable_grad():
        kT = torch.as_tensor(thermal_energy(dynamics.model), dtype=y.dtype, device=y.device)
        return (kT.detach() * (means[1] - means[0]) + height * kT.log()).sum()


def gradients(line: Line, wanted: Sequence[bool], cotangent: Tensor) -> tuple[list[Tensor], float]:
    """For the two ends, of which some are `wanted`, and then for each parameter."""
    integral, own, calls = line.integral, line.estimator, line.dynamics.meter.force_calls
    assert integral is not None
    time = own.decorrelation * own.step if own.stable else 0.0
    work = Sensitivity.backward(line.problem, line.ends[0], calls, time)
    assert work.derivatives is not None
    dynamics, estimator, chart = work.dynamics, work.derivatives.estimator, own.chart
    rule = clenshaw_curtis(max(integral.intervals // (4 if work.costly else 2), 1))
    shift, by_ends = chart.tensor(line.segment.shift), thermal_energy(dynamics.model) is not None
    points, slopes = chart.tensor(line.segment.at(rule.nodes)), dynamics.space.weights * shift
    ensembles = [estimator.start(x, y) for x, y in zip(points[[0, -1]], line.ends, strict=True)]

    def at_end(side: int) -> Measurement:
        estimator.ensemble = ensembles[side]
        found = work.sample(points[-side], _EFFORT if by_ends or wanted[side] else 1.0)
        ensembles[side] = estimator.ensemble
        return found

    def estimate() -> list[Tensor]:
        ends, tensors = [at_end(1), at_end(0)][::-1], dynamics.parameters
        totals = pulled_back(shift.new_zeros(()), tensors)
        if by_ends:
            totals = pulled_back(_from_ends(dynamics, ends, integral.energy[-1]), tensors)
        elif tensors and shift.any():
            for x, weight in zip(points, rule.weights.tolist(), strict=True):
                change = work.linearised(x, norm(line.segment.shift) / 10, 1.0)
                with torch.enable_grad():
                    parts = pulled_back(change(x.to(dynamics.dtype)).double() @ slopes, tensors)
                totals = [total - weight * part for total, part in zip(totals, parts, strict=True)]
        weights = dynamics.space.weights
        return [weights * ends[0].force, -weights * ends[1].force, *totals]

    # The force vanishes at a stationary end, so it is judged beside the force on the way.
    typical = float(np.linalg.norm(integral.force * chart.root, axis=1).mean())
    floors = [typical if used else math.inf for used in wanted] + [0.0] * len(dynamics.parameters)
    means, error = work.with_bias(lambda: work.averaged(estimate, floors))
    return [cotangent.to(mean) * mean for mean in means], error
