"""Force matching: a network for W, fitted to the mean forces that have been paid for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgad.barriers.barrier import Barrier
from torchgad.core.arguments import count, finite_tensor, positive
from torchgad.core.seeds import derive
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements, lent_by
from torchgad.models.base import evaluating
from torchgad.models.chart import host
from torchgad.models.device import accelerator_of
from torchgad.models.direct import Potential
from torchgad.models.fingerprint import changed
from torchgad.models.verification import drop_sampling_settings
from torchgad.pathways.pathway import Pathway
from torchgad.search.result import Result

# Iterations of L-BFGS between looks at the misfit, which are few so that it stops at the noise.
_ROUND = 10
# The least error that a point is given, as a share of the typical force.
_FLOOR = 0.003


def _tables(sources: Iterable[Any]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    for source in sources:
        if isinstance(source, Result):
            table: Any = source.history if len(source.history) else None
        elif isinstance(source, Barrier):
            table = source.profile if source.stderr.isfinite() else None
        elif isinstance(source, MeanForces):
            table = source
        elif isinstance(source, Pathway):
            points = source.minima + source.saddles
            yield from [source._forces] if source._forces else _tables(points)
            continue
        elif isinstance(source, (list, tuple)):
            yield from _tables(source)
            continue
        else:
            raise TypeError(
                "each source must be a Result, a barrier, a Pathway or a list of them, but got "
                f"{source!r:.60}"
            )
        if table is not None:
            yield table.x, table.force, table.force_stderr


def _given(x: Any, force: Any, stderr: Any) -> Tensor:
    """The user's arrays as one table, (points, 3, n)."""
    if x is None or force is None:
        raise ValueError("x and force must be given together, each with shape (points, n)")
    device = accelerator_of(t for t in (x, force) if isinstance(t, Tensor)) or torch.device("cpu")
    x, force = finite_tensor("x", x, device), finite_tensor("force", force, device)
    stderr = finite_tensor("force_stderr", 0.0 if stderr is None else stderr, device)
    if x.ndim != 2 or force.shape != x.shape or stderr.shape not in ((), x.shape[1:], x.shape):
        shapes = ", ".join(str(tuple(column.shape)) for column in (x, force, stderr))
        raise ValueError(
            f"x, force and force_stderr must have shape (points, n), but have {shapes}"
        )
    if bool((stderr < 0).any()):
        raise ValueError(f"force_stderr must not be negative, but holds {float(stderr.min()):g}")
    return torch.stack([x, force, stderr.expand_as(x)], 1)


def _hints(table: Tensor) -> tuple[Force, ...]:
    rows = host(table)
    errors = rows[:, 2].clip(_FLOOR * np.sqrt((rows[:, 1] ** 2).mean()))
    keys = [derive(*row.view(np.int64).ravel().tolist()) for row in rows]
    parts = zip(rows[:, 0], rows[:, 1], map(np.diag, errors), keys, strict=True)
    return tuple(Force(x, value, noise, key=key, hint=True) for x, value, noise, key in parts)


def _require_one_model(sources: Iterable[Measurements]) -> None:
    """Raise `ValueError` if the fingerprints of two sources name different averaged forces."""
    merged: dict[str, str] = {}
    for fingerprint in filter(None, (source.model for source in sources)):
        settings = drop_sampling_settings(fingerprint.structure | fingerprint.attributes)
        settings.pop("dtype", None)
        if difference := changed(merged, settings, shared=True):
            raise ValueError(f"the sources must come from one model, but {difference}")
        merged |= settings


class MeanForces(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """The forces that searches and barriers measured on their way, as (x, force, force_stderr).

    Points with no known error, and barriers whose replicas did not mix, are left out. The
    attributes of the same names hold all the rows, (points, n) in float64. They lie on the CPU
    unless a source lies elsewhere.

    Args:
        x, force, force_stderr: further rows, each (points, n), such as old umbrella windows. As
            `known=` they guide a search with a few replicas, and no error bar rests on them.
    """

    _measurements: tuple[Any, ...] = ()  # what `known=` takes from it

    def __init__(
        self, *sources: Any, x: Any = None, force: Any = None, force_stderr: Any = None
    ) -> None:
        tables = [torch.stack(table, 1).detach().double() for table in _tables(sources)]
        given = [] if x is force is force_stderr is None else [_given(x, force, force_stderr)]
        tables += given
        sizes = sorted({table.shape[-1] for table in tables})
        if len(sizes) > 1:
            raise ValueError(f"the sources must share one x, but have x of sizes {sizes}")
        device = accelerator_of(tables) or "cpu"
        rows = [table[table.isfinite().flatten(1).all(1)].to(device) for table in tables]
        if not sum(map(len, rows)):
            raise ValueError(
                "the sources hold no mean force with a known error. Searches with method='auto' "
                "and converged barriers have them"
            )
        self.x, self.force, self.force_stderr = torch.cat(rows).unbind(1)
        _require_one_model(lent_by(sources))
        self._measurements = (*lent_by(sources), *(Measurements(None, _hints(t)) for t in given))

    def _rows(self) -> tuple[Force, ...]:
        return _hints(torch.stack([self.x, self.force, self.force_stderr], 1))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        return self.x[index], self.force[index], self.force_stderr[index]


def fit_forces(
    network: nn.Module, data: MeanForces, *, steps: int = 1000, floor: float = _FLOOR
) -> float:
    """Fit `network`, an energy x (batch, n) -> (batch,) or (batch, 1), so that -grad is the force.

    It is least squares weighted by the errors, in evaluation mode, and stops once the misfit is no
    larger than the errors, since more would fit the noise. Only the parameters change.

    Args:
        network: a module, or a `Potential` that declares the model's `norm_weights`.
        steps: the most iterations of L-BFGS.
        floor: the least error that a point is given, as a share of the typical force.

    Returns:
        The root mean square of misfit over error. Far above 1, the network cannot hold the surface.
    """
    if not isinstance(network, nn.Module):
        raise TypeError(f"network must be an nn.Module, but was {network!r:.60}")
    if not isinstance(data, MeanForces):
        raise TypeError(f"data must be a MeanForces, but was {data!r:.60}")
    steps, floor = count("steps", steps), positive("floor", floor)
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError("network must have parameters that require a gradient, but has none")
    model = network if isinstance(network, Potential) else Potential(network)
    least = floor * float(data.force.square().mean().sqrt()) or 1.0
    errors = (data.force_stderr.square() + least**2).sqrt()
    x, force, errors = (column.to(parameters[0]) for column in (data.x, data.force, errors))
    optimiser = torch.optim.LBFGS(
        parameters, max_iter=min(steps, _ROUND), history_size=30, line_search_fn="strong_wolfe"
    )

    def misfit() -> Tensor:
        return ((model.force(x) - force) / errors).square().mean()

    def closure() -> Tensor:
        loss = misfit()
        slopes = torch.autograd.grad(loss, parameters, materialize_grads=True)
        for parameter, slope in zip(parameters, slopes, strict=True):
            parameter.grad = slope.contiguous()
        return loss.detach()

    held = [parameter.grad for parameter in parameters]
    with evaluating(model):
        try:
            square = float(misfit())
            if not math.isfinite(square):
                raise ValueError("network must have a finite force at every point, but has not")
            for _ in range(math.ceil(steps / _ROUND)):
                if square <= 1:
                    break
                before = [parameter.clone() for parameter in parameters]
                optimiser.step(closure)
                if not (found := float(misfit())) < square:
                    for parameter, value in zip(parameters, before, strict=True):
                        parameter.copy_(value)
                    break
                square = found
        finally:
            for parameter, grad in zip(parameters, held, strict=True):
                parameter.grad = grad
    return math.sqrt(square)
