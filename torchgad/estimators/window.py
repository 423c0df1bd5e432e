"""An estimate of F at one point, and the window of sampling that it comes from."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchgad.core.seeds import normal
from torchgad.core.state import record
from torchgad.engines.sampler import Ensemble
from torchgad.estimators.controls import Basis
from torchgad.estimators.force import Force, compact, remaining_share
from torchgad.estimators.jacobian import ReducedDrift
from torchgad.estimators.mixing import Mixing
from torchgad.models.chart import Chart
from torchgad.models.dynamics import Dynamics


def covariance_factor(rows: Tensor) -> Tensor:
    """Rows d such that dᵀd is the covariance of the mean of independent `rows`."""
    return (rows - rows.mean(0)) / math.sqrt(len(rows) * max(len(rows) - 1, 1))


def standard_error(rows: Tensor) -> Tensor:
    return covariance_factor(rows).norm(dim=0)


def rounding_of_state(dynamics: Dynamics, x: Tensor, y: Tensor) -> Tensor:
    """The change of f, (n,), that a quarter of y's last digit makes, which may not cancel."""
    y = y[:8]
    nudged = y * (1 + 4 * dynamics.eps * normal(tuple(y.shape), y, 0).sign())
    here, there = dynamics.slow(x, torch.cat([y, nudged])).double().chunk(2)
    return (there - here).abs().median(0).values.nan_to_num(0.0, 0.0) / 16


@record
@dataclasses.dataclass(frozen=True)
class Window:
    """A burn-in and four quarters of sampling at one x, done in bounded pieces."""

    x: Tensor
    production: bool
    burn: int  # steps
    quarter: int
    opening: Ensemble  # to start again from, if the step proves unstable
    coupled: Ensemble | None  # the same replicas on the same noise, at twice the step
    done: int = 0
    retries: int = 0
    start: Tensor | None = None  # y after the burn-in
    basis: Basis | None = None
    sums: tuple[Tensor, ...] = ()  # one (replicas, n + q) for each quarter begun
    samples: int = 0
    coupled_sums: Tensor | None = None
    coupled_samples: int = 0
    kept: tuple[Tensor, ...] = ()
    coupled_kept: tuple[Tensor, ...] = ()


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Float64 throughout. Replicas are independent, so their spread covers autocorrelation."""

    x: Tensor
    rows: Tensor  # (replicas, n): each replica's estimate, extrapolated to step zero if paired
    rounding: Tensor  # (n,): the error that no sampling removes
    mixing: Mixing
    step_effect: Tensor | None = None  # (replicas, n): at the step, minus at twice the step
    order: int = 2  # of the time-step bias
    at_step: Tensor | None = None  # (replicas, n): the rows before that extrapolation
    quarters: Tensor | None = None  # (4, replicas, n): plain means of f
    duration: float = math.inf  # of the window, in fast time
    reduced: ReducedDrift | None = None
    kept: Tensor | None = None  # (snapshots, replicas, m)
    coarse_kept: Tensor | None = None  # the same at twice the step, if paired
    stationary: Tensor | None = None  # (m,)
    resting: Tensor | None = None  # (m,). Entries that are neither wander
    production: bool = False
    tails: Tensor | None = None  # (k, n): an error that the spread of the rows cannot show

    @staticmethod
    def plain(dynamics: Dynamics, x: Tensor, rows: Tensor, kept: Tensor | None) -> Measurement:
        """With no controls and no test of the mixing. One sampled row has no known error."""
        rounding = x.new_full((len(x),), 0.0 if len(rows) > 1 or kept is None else math.nan)
        untested = Mixing(0.0, True, True)
        return Measurement(x, rows, rounding, untested, reduced=ReducedDrift(dynamics), kept=kept)

    @property
    def force(self) -> Tensor:
        return self.rows.mean(0)

    @property
    def stderr(self) -> Tensor:
        error = standard_error(self.rows).hypot(self.rounding)
        return error if self.tails is None else error.hypot(self.tails.norm(dim=0))

    def record(self, chart: Chart, key: int = 0, step: float = 0.0) -> Force:
        """`step` is the micro-step, which a paired measurement no longer depends on."""
        parts = [covariance_factor(self.rows), self.rounding[None]]
        parts += [] if self.tails is None else [self.tails]
        noise = compact(np.concatenate([chart.array(part) for part in parts]))
        x, value = chart.array(self.x), chart.array(self.force)
        if self.step_effect is None:
            return Force(x, value, noise, key=key, step=step)
        effect = remaining_share(self.order) * self.step_effect
        mean, rows = chart.array(effect.mean(0)), chart.array(covariance_factor(effect))
        left = np.vstack([mean, compact(rows)])
        return Force(x, value, noise, key=key, step_effect=left)

    @property
    def variance_reduction(self) -> float:
        if self.quarters is None:
            return 1.0
        return float(self.quarters.mean(0).var(0).sum() / self.rows.var(0).sum().clamp_min(1e-300))
