"""From the sums of a full window to a measurement: fit the controls, extrapolate, and test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgad.engines.sampler import Sampler
from torchgad.estimators.controls import Basis, Controls, TableControls
from torchgad.estimators.cross_fitting import FOLDS, jackknife
from torchgad.estimators.jacobian import ReducedDrift
from torchgad.estimators.mixing import (
    assess,
    expands,
    felt_memory,
    resting_coordinates,
    stationary_coordinates,
)
from torchgad.estimators.tails import probe_tails
from torchgad.estimators.window import Measurement, Window, rounding_of_state

# Beyond this kurtosis, the square of a coordinate may have no variance.
_HEAVY = 7.0


def light_tailed(kept: Tensor) -> Tensor:
    """For each entry of y, whether its square is safe as a control."""
    y = kept.flatten(0, 1).double()
    squares = (y - y.mean(0)).square()
    return squares.square().mean(0) <= _HEAVY * squares.mean(0).square()


def conclude(
    window: Window,
    end: Tensor,
    sampler: Sampler,
    step: float,
    spacing: float,
    make_controls: Callable[[Basis | None, float], Controls | None],
) -> Measurement:
    """`end` is y as the window closed, and `spacing` the steps between independent samples."""
    assert window.start is not None
    dynamics, n = sampler.dynamics, sampler.dynamics.n
    means = torch.stack(window.sums) / (window.samples / 4)
    plain, observed = means[..., :n], means[..., n:]
    resting = resting_coordinates(window.start, end)
    stationary = stationary_coordinates(window.start, end) & ~resting
    wandering = ~(stationary | resting)
    kept, tails = torch.cat(window.kept), None
    basis = window.basis and replace(window.basis, light=light_tailed(kept))
    controls = make_controls(basis, step)
    reduction = controls and controls.fit(plain, observed, stationary)
    reduced = plain - reduction.held_out(observed) if reduction else plain
    rows = at_step = reduced.mean(0)
    effect, offset = None, observed.mean((0, 1))
    if window.coupled_sums is not None:
        coarse = window.coupled_sums / window.coupled_samples
        effect = rows - coarse[:, :n] + (reduction.held_out(coarse[:, n:]) if reduction else 0)
        rows = rows + effect / (2**sampler.order - 1)
        offset = offset + (offset - coarse[:, n:].mean(0)) / (2**sampler.order - 1)
    rounding = dynamics.eps * plain.square().mean((0, 1)).sqrt()
    # Reduced values also hold what the ridge of the regression left of f.
    floor = 1e2 * rounding + max(1e-8, 1e3 * dynamics.eps) * plain.std((0, 1))
    drift = ReducedDrift(dynamics, controls, reduction.apply if reduction else None)
    if effect is not None and sampler.scheme is not None:  # only these windows give an error bar
        probe = probe_tails(dynamics, drift, window.x, kept.flatten(0, 1), stationary)
        sample_count = len(rows) * 4 * window.quarter / spacing
        tails = rows[:0] if probe is None else probe.compute_error(sample_count)
        if isinstance(controls, TableControls) and reduction:
            tails = torch.cat([tails, jackknife(reduction.held_out(offset.expand(FOLDS, -1)))])
    mixing = assess(plain, reduced, window.start, floor)
    if sampler.scheme is not None:
        if bool(wandering.any()):
            memory = felt_memory(dynamics, window.x, window.start, end, wandering)
            mixing = mixing._replace(memory=max(mixing.memory, memory))
        if not dynamics.reversible and expands(window.start[:, stationary], end[:, stationary]):
            mixing = mixing._replace(steady=False)
        rounding = rounding.hypot(rounding_of_state(dynamics, window.x, end))
    return Measurement(
        window.x,
        rows,
        rounding,
        mixing,
        step_effect=effect,
        order=sampler.order,
        at_step=at_step,
        quarters=plain,
        duration=4 * window.quarter * step,
        reduced=drift,
        kept=kept,
        coarse_kept=torch.cat(window.coupled_kept) if window.coupled_kept else None,
        tails=tails,
        stationary=stationary,
        resting=resting,
        production=window.production,
    )
