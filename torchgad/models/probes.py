"""Values of a model at stored states, and their comparison with the current model.

Probes detect a change to a function or a closure, which no parameter or attribute reveals.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import MODEL_ROUNDING, ROUNDING, SEEN_NOISE
from torchgad.models.base import Direct, SlowFast
from torchgad.models.chart import Chart
from torchgad.models.direct import Potential
from torchgad.models.dynamics import Dynamics, Meter, batches
from torchgad.models.evaluation import Evaluator
from torchgad.models.fingerprint import Probe, behaviour
from torchgad.models.interfaces import Restrained

# The names of an exact model's values, (rows, n) and (rows,). They are keys in files.
FORCE, ENERGY = "the force", "the energy"
# Evaluations that measure the noise at a deviating row. Gaussian noise exceeds SEEN_NOISE times
# their range with a probability of about 1e-6.
_REPEAT_COUNT = 5
# Their relative displacement. It defeats a calculator's cache and changes float32 rounding.
_JITTER = torch.finfo(torch.float32).eps
# In Å. An external calculator's energy is allowed the work of its force noise over this length.
_EXTERNAL_LENGTH = 1.0


def _evaluate_exact(dynamics: Dynamics, x: Tensor) -> dict[str, Tensor]:
    """A row at which the model raises is NaN. The meter counts the rows but not their failures."""
    dynamics.meter.spend(len(x))
    chart = Chart(dynamics)
    evaluator = Evaluator(dataclasses.replace(dynamics, meter=Meter(), pool=None), chart, False)
    outputs = []
    for points in map(chart.array, batches(x)):
        output = evaluator.values(points)
        if len(points) > 1 and np.isnan(output.forces).all():  # one row may have failed the batch
            outputs += [evaluator.values(point[None]) for point in points]
        else:
            outputs.append(output)
    energies, forces, _ = (np.concatenate(column) for column in zip(*outputs, strict=True))
    values = {FORCE: torch.from_numpy(forces / chart.root)}
    if isinstance(dynamics.model, Potential):
        values[ENERGY] = torch.from_numpy(energies)
    return values


def evaluate_probe(dynamics: Dynamics, x: Tensor, y: Tensor | None) -> Probe:
    """Return the model's values at x (rows, n) and y (rows, m), which is None if it is exact."""
    values = behaviour(dynamics, x, y) if dynamics.sampled else _evaluate_exact(dynamics, x)
    return x.detach().cpu().clone(), None if y is None else y.detach().cpu().clone(), values


def _compute_deviation(reference: Tensor, value: Tensor, group_count: int) -> Tensor:
    """The largest difference in each group of entries, (group_count,).

    Non-finite entries of `reference` are ignored. Other non-finite entries of `value` give inf.
    """
    difference = (reference - value).double().abs().nan_to_num(math.inf, math.inf)
    return difference.where(reference.isfinite(), 0.0).reshape(group_count, -1).amax(1)


def _compute_tolerance(
    dynamics: Dynamics, name: str, stored: Tensor, group_count: int, force_scale: float
) -> Tensor:
    """The deviation that rounding and the model's known noise explain, (group_count,)."""
    magnitude = _compute_deviation(stored, torch.zeros_like(stored), group_count)
    relative_noise = SEEN_NOISE * dynamics.relative_noise
    if name == ENERGY:
        noise = relative_noise * force_scale * _EXTERNAL_LENGTH * dynamics.model._external
        return ROUNDING * dynamics.eps * magnitude + noise
    relative = max(MODEL_ROUNDING * dynamics.eps, relative_noise)
    return (relative * magnitude.clamp_min(force_scale)).clamp_min(
        SEEN_NOISE * dynamics.absolute_noise
    )


def _jitter_rows(rows: Tensor, repeat_index: int) -> Tensor:
    """Displace each entry by about one float32 rounding unit, with no random generator."""
    rows, counts = rows.double(), torch.arange(rows.shape[1], device=rows.device).double()
    scale = rows.abs() + rows.abs().median(0).values
    pattern = 2 * ((counts + 1) * (repeat_index + 1)).square().sin()
    return rows + _JITTER * pattern * scale.where(scale > 0, _JITTER)


def find_changed_value(
    dynamics: Dynamics, probe: Probe, force_scale: float = 0.0, allow_failure: bool = False
) -> str | None:
    """Describe a value of `probe` that the model no longer reproduces, or return None.

    A deviation beyond rounding is measured again, and counts only if noise does not explain it.

    Args:
        force_scale: a typical magnitude of an exact force. Near a stationary point the force is a
            small difference of such terms, and has their rounding error and noise.
        allow_failure: ignore rows at which the model is now non-finite or raises.
    """
    x, y, stored = probe
    x, y = x.cpu(), None if y is None else y.cpu()
    stored = {name: value.cpu() for name, value in stored.items()}
    if not stored:
        return None
    current = evaluate_probe(dynamics, x, y)[2]
    for name, value in stored.items():
        if name not in current or current[name].shape != value.shape:
            return f"{name} is absent or has another shape"
    # The rows of an exact model are judged separately, as their magnitudes differ by decades.
    group_count = 1 if dynamics.sampled else len(x)
    tolerances, deviations = {}, {}
    for name, value in stored.items():
        tolerances[name] = _compute_tolerance(dynamics, name, value, group_count, force_scale)
        deviations[name] = _compute_deviation(value, current[name], group_count)
        if allow_failure:
            deviations[name] = deviations[name].nan_to_num(posinf=0.0)
    excess = torch.stack([deviations[name] - tolerances[name] for name in stored]).amax(0)
    suspects = excess.argsort(descending=True)[: int((excess > 0).sum())]
    # A Simulator's state may be discrete, and its probe is stored only if it repeats exactly.
    repeat_count = _REPEAT_COUNT * isinstance(dynamics.model, (Direct, SlowFast, Restrained))
    for indices in filter(len, (suspects[:1], suspects[1:])):  # the first usually decides
        rows = slice(None) if dynamics.sampled else indices
        repeats = [
            evaluate_probe(
                dynamics,
                _jitter_rows(x, index)[rows],
                None if y is None else _jitter_rows(y, index),
            )[2]
            for index in range(repeat_count)
        ]
        for name, value in stored.items():
            reference = value if dynamics.sampled else value[indices]
            deviation, noise = deviations[name][indices], torch.zeros_like(excess[indices])
            for repeat in repeats:
                again = _compute_deviation(reference, repeat[name], len(indices))
                scatter = _compute_deviation(repeats[0][name], repeat[name], len(indices))
                deviation = deviation.minimum(again)
                noise = noise.maximum(scatter.nan_to_num(posinf=0.0))
            changed = deviation > tolerances[name][indices] + SEEN_NOISE * noise
            if changed.any():
                position = x[int(indices[changed][0])].tolist()
                entries = [f"{entry:.4g}" for entry in position[:4]] + ["…"] * (len(position) > 4)
                change = "has other values" if deviation[changed][0] < math.inf else "is non-finite"
                return f"{name} {change} at x = [{', '.join(entries)}]"
    return None
