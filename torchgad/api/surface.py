"""What the measurements say of a model, as a cheap exact model in torch."""

from __future__ import annotations

import abc
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgad.api.fitting import MeanForces
from torchgad.core.arguments import finite_tensor
from torchgad.core.confidence import SINGULAR
from torchgad.core.seeds import Seeds
from torchgad.core.state import Array
from torchgad.engines.shared import make_sampler
from torchgad.estimators.force import Force, factor_of
from torchgad.estimators.measurements import Measurements, adopt, lent_by, rescaled
from torchgad.models.base import Direct, Model, evaluating
from torchgad.models.binding import bind, require_model
from torchgad.models.chart import host
from torchgad.models.check import examine
from torchgad.models.device import choose_device
from torchgad.models.direct import Potential, VectorField
from torchgad.models.dynamics import Meter
from torchgad.models.interfaces import Fitted
from torchgad.models.probes import FORCE, find_changed_value
from torchgad.models.space import Space
from torchgad.regression.fitter import MOST_ENTRIES, Prior, first_lengths
from torchgad.regression.process import Data, Process
from torchgad.search.provenance import select_probe_rows

# Entries of the forces that the surface holds. Building it costs as their cube.
_MOST_ENTRIES = 4000
# The error of DF is that of a central difference over this fraction of the kernel's length.
_DIFFERENCE = 0.02


class _Mean(nn.Module):
    """x (batch, n) -> the posterior mean of a Gaussian process: W for a gradient, and else F."""

    def __init__(self, process: Process, root: Array) -> None:
        super().__init__()
        self.process, self._root = process, root

    def forward(self, x: Tensor) -> Tensor:
        kernel, process = self.process.kernel, self.process
        arrays = (self._root, process.data.x, process.coefficients, kernel.lengths)
        root, points, weights, lengths = (torch.from_numpy(a).to(x.device) for a in arrays)
        sizes = root.new_tensor(kernel.amplitudes)
        at, level = x.double() * root, root.new_tensor(kernel.levels**2) * weights.sum(0)
        periods, gaps = root.new_tensor(kernel.periods), at[:, None] - points
        rate = torch.where(periods > 0, 2 * torch.pi / periods, 1.0)
        chords = torch.where(periods > 0, 2 * (rate * gaps / 2).sin() / rate, gaps) / lengths
        base = 1 / (1 + chords.square().sum(2, keepdim=True) / 4)
        if not kernel.gradient:
            return ((sizes**2 * (base**2 * weights).sum(1) + level) / root).to(x.dtype)
        slopes = torch.where(periods > 0, (rate * gaps).sin() / rate, gaps)
        energy = -(sizes**2 * base**3 * slopes * weights).sum((1, 2)) - at @ level
        # Large terms cancel in the sum. A search infers the rounding error of an energy from its
        # last significant bit, so the bits below that error are cleared, with no effect on F.
        term_sum = (np.abs(process.coefficients) * kernel.amplitudes**2 * kernel.lengths).sum()
        resolution = 2.0 ** math.frexp(np.finfo(float).eps * term_sum + 1e-200)[1]
        rounding = (energy - (energy / resolution).round() * resolution).detach()
        return (energy - rounding).to(x.dtype)

    def stderr(self, x: Any) -> Tensor:
        points = finite_tensor("x", x, torch.device("cpu"))
        if points.ndim not in (1, 2) or points.shape[-1] != len(self._root):
            raise ValueError(
                f"x must have rows of {len(self._root)}, not shape {tuple(points.shape)}"
            )
        errors = self.process.marginals(np.atleast_2d(points.numpy()) * self._root)[1] / self._root
        errors = torch.from_numpy(errors).reshape(points.shape)
        return errors.to(x) if isinstance(x, Tensor) and x.is_floating_point() else errors


class _ProcessErrors(Fitted):
    """The errors of a model whose one submodule is the posterior mean."""

    @property
    @abc.abstractmethod
    def _mean(self) -> Any: ...

    def stderr(self, x: Any) -> Tensor:
        return self._mean.stderr(x)

    def _compute_force_factor(self, x: Array) -> Array:
        return factor_of(self._mean.process.predict(x[None], 0.0).covariance)

    def _compute_jacobian_stderr(self, x: Array, weights: Array) -> float:
        """By central differences along the singular vectors of `weights`, which are usually few."""
        process = self._mean.process
        left, values, right = np.linalg.svd(weights)
        significant = values >= SINGULAR * values[0]
        outputs, directions = (left * values).T[significant], right[significant]
        spacings = (
            _DIFFERENCE / np.linalg.norm(directions / process.kernel.lengths, axis=1)[:, None]
        )
        points = np.concatenate([x + spacings * directions, x - spacings * directions])
        coefficients = np.concatenate([outputs / spacings, -outputs / spacings]).ravel() / 2
        variance = coefficients @ process.predict(points, 0.0).covariance @ coefficients
        return math.sqrt(abs(variance))  # rounding may leave it negative, and of its own size

    def _compute_energy_stderr(self, points: Array) -> Array:
        covariance = self._mean.process.energies(points)[1]
        return np.sqrt(np.abs(covariance.diagonal() - 2 * covariance[0] + covariance[0, 0]))


class FittedPotential(Potential, _ProcessErrors):
    @property
    def _mean(self) -> Any:
        return self.energy


class FittedField(VectorField, _ProcessErrors):
    @property
    def _mean(self) -> Any:
        return self.field


def _windows(model: Model, lent: list[Measurements]) -> tuple[tuple[Force, ...], int]:
    """Those of this model, and the order of their time-step bias."""
    if isinstance(model, Direct):
        raise ValueError(
            f"the sources must come from this model, an exact {type(model).__name__}, but hold "
            "the mean forces of a sampled one"
        )
    x, y, _ = next(source.model.probes[0] for source in lent if source.model)
    assert y is not None
    with evaluating(model):
        y = y[:1].to(choose_device(model, None))
        dynamics, start, y0 = bind(model, x[0].tolist(), y, Meter())
        examine(dynamics, start, y0)
        return adopt(lent, dynamics, Seeds(0)), make_sampler(dynamics).order


def _require_exact_rows(model: Model, table: MeanForces) -> None:
    """Raise `ValueError` unless `model` reproduces the exact forces that results have supplied.

    Rows that the user gave as arrays are the user's own responsibility.
    """
    given_keys = {item.key for source in lent_by(table) for item in source.items}
    measured = torch.tensor([item.key not in given_keys for item in table._rows()], device="cpu")
    x, force = table.x.cpu(), table.force.cpu()
    # A pathway gives its minima a nominal force of zero.
    selected = measured & ~table.force_stderr.cpu().any(1) & force.any(1)
    if not selected.any():
        return
    difference: str | None = "they hold the forces of an exact model"
    if isinstance(model, Direct):
        with evaluating(model):
            dynamics, start, _ = bind(model, x[selected][0].tolist(), None, Meter())
            examine(dynamics, start, None)
            probe = select_probe_rows(dynamics, (x[selected], None, {FORCE: force[selected]}))
            force_scale = float(force[selected].abs().amax(1).quantile(0.75))
            difference = find_changed_value(dynamics, probe, force_scale)
    if difference:
        raise ValueError(f"the sources must come from this model, but {difference}")


def surface(model: Model, *sources: Any) -> FittedPotential | FittedField:
    """A Gaussian process on the mean forces in `sources`, which are what `MeanForces` takes.

    It is a `Potential`, up to a constant, for a gradient system, and else a `VectorField`. Its
    `stderr(x)` grows away from the measurements. Searches, barriers and pathways on it include
    that error, and converge only where the data support them.
    """
    require_model(model)
    lent = list(lent_by(sources))
    if fingerprints := [source.model for source in lent if source.model]:
        items, order = _windows(model, lent)
        variable_count = fingerprints[0].probes[0][0].shape[1]
    else:
        _require_exact_rows(model, table := MeanForces(*sources))
        order, variable_count = 2, table.x.shape[1]
    weights = model.norm_weights
    space = Space(variable_count, weights, model.period, torch.device("cpu"))
    root = np.sqrt(host(space.weights))
    if not fingerprints:
        items = rescaled(table._rows(), root)
    if not items:
        raise ValueError("the sources hold no mean force of this model")
    chosen = np.random.default_rng(0).permutation(len(items))[: _MOST_ENTRIES // space.n]
    data = Data.of([items[i] for i in chosen], max(item.step for item in items) / 2 or 1.0, order)
    prior = Prior(first_lengths(data.x), host(space.periods) * root, bool(model.is_gradient))
    few = data.take(np.arange(min(len(chosen), max(MOST_ENTRIES // space.n, 2))))
    mean = _Mean(prior.fitted(few).fitted(few).posterior(data), root)
    found = (FittedPotential if model.is_gradient else FittedField)(mean)
    found._declare(period=model.period, norm_weights=weights, zero_modes=model.zero_modes)
    return found
