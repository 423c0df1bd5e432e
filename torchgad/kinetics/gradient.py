"""The gradient of the free energy between two basins, from the mean of ∂V/∂θ in each."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgad.core.seeds import Seeds, derive
from torchgad.core.state import Array
from torchgad.engines.umbrella import make_umbrellas
from torchgad.estimators.batch_means import BATCHES
from torchgad.kinetics.windows import Windows
from torchgad.models.base import one_per_row
from torchgad.models.dynamics import Meter
from torchgad.search.problem import Problem
from torchgad.search.sensitivity import largest_share, pulled_back

# Independent estimates, each from one batch of further sampling, and its structures a replica.
_REPEATS, _STRUCTURES = 12, 16


def gradients(
    problem: Problem,
    sampled: Windows,
    basins: Sequence[int],
    shares: Array,
    height: float,
    cotangent: Tensor,
) -> tuple[list[Tensor], float]:
    """`shares` are those of the `basins` in the end's weight, less those in the start's."""
    dynamics, windows = dataclasses.replace(problem.dynamics, meter=Meter()), copy.copy(sampled)
    windows.engine, windows.seeds = make_umbrellas(dynamics), Seeds(derive(problem.seeds.root, -1))
    windows.costly = False  # so it takes the fine step
    model = dynamics.model
    wanted = [(i, s) for i, s in zip(basins, shares.tolist(), strict=True) if s]

    def estimate() -> list[Tensor]:
        """-kT log Z has the derivative of kT times the mean of V / kT, and of its own factor."""
        spacings = {i: sampled.items[i].steps / BATCHES / _STRUCTURES for i, _ in wanted}
        states = [windows.structures(i, _STRUCTURES, spacings[i]).flatten(0, 1) for i in spacings]
        with torch.enable_grad():
            kT = torch.as_tensor(model.kT).to(states[0]).reshape(())
            means = [one_per_row("potential", model.potential(y), len(y)).mean() for y in states]
            total = sum(share * mean for (_, share), mean in zip(wanted, means, strict=True))
            return pulled_back(kT.detach() * total / kT + height * kT.log(), dynamics.parameters)

    found = [
        torch.stack(parts) for parts in zip(*(estimate() for _ in range(_REPEATS)), strict=True)
    ]
    means = [parts.mean(0) for parts in found]
    # Student's law has more variance than the spread of so few shows.
    errors = [float(parts.var(0).sum() / (_REPEATS - 2)) ** 0.5 for parts in found]
    return [cotangent.to(mean) * mean for mean in means], largest_share(
        errors, means, [0.0] * len(means)
    )
