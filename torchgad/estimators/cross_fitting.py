"""Cross-fitted regression of time averages on controls whose mean is zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# A replica is corrected with coefficients fitted on the other folds, so its error stays honest.
FOLDS = 4
# On standardised columns: keeps collinear controls solvable and leaves an exact fit exact.
_RIDGE = 1e-12
# Balancing weights are not held out, so their ridge is large enough to keep them near one.
_WEIGHT_RIDGE = 1e-5
# A set of controls must cut the variance of the best before it to this, or chance could pick it.
_REQUIRED_GAIN = 0.9
# The share of the controls' mean that is taken to outlast the extrapolation to step zero.
_UNCANCELLED = 0.5


class ControlFit(NamedTuple):
    by_fold: Tensor  # (folds, q, n): the coefficients for the replicas of each fold
    coefficients: Tensor  # (q, n), for samples that were not in the fit

    def correction(self, controls: Tensor) -> Tensor:
        """(..., replicas, q) -> (..., replicas, n), each replica with its held-out coefficients."""
        parts = controls.tensor_split(FOLDS, dim=-2)
        return torch.cat([part @ beta for part, beta in zip(parts, self.by_fold, strict=True)], -2)


def jackknife(by_fold: Tensor) -> Tensor:
    """A covariance factor (folds, n) of a quantity, from its values with each fold left out.

    The time step gives the controls a small mean. Noise in the coefficients, times that mean, is an
    error that the replicas share, and so that their spread does not show.
    """
    return (by_fold - by_fold.mean(0)) * (1 - 1 / FOLDS) ** 0.5


def regress(values: Tensor, controls: Tensor, sets: Sequence[slice], usable: Tensor) -> ControlFit:
    """Fit values (batches, replicas, n) on controls (batches, replicas, q).

    Each output takes the one of the `sets` of columns that leaves it the least held-out
    variance, or none. Columns that are not `usable` (q,) are left out.
    """
    q, n = controls.shape[-1], values.shape[-1]
    spread = controls.std((0, 1))
    usable = usable & (spread > 1e-6 * controls.mean((0, 1)).abs())
    scale = torch.where(usable, 1 / spread, 0.0)
    design = ((controls - controls.mean((0, 1))) * scale).nan_to_num(0.0, 0.0, 0.0)
    target = values - values.mean((0, 1))
    pairs = zip(design.tensor_split(FOLDS, 1), target.tensor_split(FOLDS, 1), strict=True)
    folds = [(a.flatten(0, 1), b.flatten(0, 1)) for a, b in pairs]
    grams = torch.stack([a.T @ a for a, _ in folds])
    crosses = torch.stack([a.T @ b for a, b in folds])
    grams, crosses = grams.sum(0) - grams, crosses.sum(0) - crosses
    rows = design.shape[0] * design.shape[1]
    grams.diagonal(dim1=1, dim2=2).add_(_RIDGE * rows)
    best = values.new_zeros(FOLDS, q, n)
    least = target.mean(0).var(0)
    for chosen in sets:
        if not 0 < int(usable[chosen].sum()) < rows / 2:
            continue
        trial = torch.zeros_like(best)
        trial[:, chosen] = torch.linalg.solve_ex(grams[:, chosen, chosen], crosses[:, chosen])[0]
        variance = (target.mean(0) - ControlFit(trial, trial[0]).correction(design.mean(0))).var(0)
        shifts = jackknife((controls.mean((0, 1)) * scale).nan_to_num(0.0, 0.0, 0.0) @ trial)
        variance = variance + design.shape[1] * (_UNCANCELLED * shifts).square().sum(0)
        better = variance < _REQUIRED_GAIN * least
        best, least = torch.where(better, trial, best), torch.where(better, variance, least)
    best = best * scale[:, None]
    return ControlFit(best, best.mean(0))


def balancing_weights(controls: Tensor) -> Tensor:
    """Weights (samples, 1) of mean one under which the controls (samples, q) average to zero.

    A weighted mean is then the regression estimate, for any quantity and with no need to see it.
    """
    values = controls.detach().double()
    values = values / values.std(0).clamp_min(1e-300)
    mean = values.mean(0)
    centred = values - mean
    gram = centred.T @ centred / len(values)
    gram = gram + _WEIGHT_RIDGE * torch.ones_like(mean).diag()
    return (1 - centred @ torch.linalg.solve(gram, mean))[:, None].to(controls.dtype)
