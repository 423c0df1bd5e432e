"""Have the replicas mixed? Tests on the four quarters of a window, and advice if they fail."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from torchgad.core.confidence import FALSE_ALARM
from torchgad.core.seeds import normal
from torchgad.estimators.cross_fitting import FOLDS
from torchgad.models.base import SlowFast
from torchgad.models.dynamics import Dynamics
from torchgad.models.operators import LEAST_FIELD

# Wider vectors are tested through their sum and a few random projections.
_MOST_COLUMNS, _PROJECTIONS = 64, 8
# The variance of a window's mean over that of a quarter's is 1/4 for white noise and 1 for frozen
# replicas. At this value the window spans about five correlation times.
_LONGEST_MEMORY = 0.52
# The memory that is put down for replicas that are still drifting together.
_FROZEN = 0.95
# The replicas of a coordinate that comes to rest draw together by this factor within a window.
_CONTRACTION = 5.0
# With fewer replicas that ratio is too noisy for one output alone, so the outputs are pooled.
_MANY_REPLICAS = 128


class Mixing(NamedTuple):
    memory: float  # the variance ratio above
    steady: bool  # no trend from the first half to the second
    forgetful: bool  # a replica's start does not predict its end

    @property
    def decorrelated(self) -> bool:
        return self.memory <= _LONGEST_MEMORY

    @property
    def mixed(self) -> bool:
        return self.decorrelated and self.steady and self.forgetful


@functools.lru_cache(maxsize=256)
def _threshold(tests: int, freedom: int) -> float:
    return float(scipy.special.stdtrit(freedom, 1 - FALSE_ALARM / (2 * tests)))


def _narrow(values: Tensor) -> Tensor:
    if values.shape[-1] <= _MOST_COLUMNS:
        return values
    directions = normal((values.shape[-1], _PROJECTIONS), values, 0).sign()
    return torch.cat([values.sum(-1, keepdim=True), values @ directions], -1)


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(0)
    return centred / centred.norm(dim=0).clamp_min(1e-300)


def assess(plain: Tensor, reduced: Tensor, start: Tensor, floor: Tensor) -> Mixing:
    """`plain` and `reduced` are (4, replicas, n), `start` is y when the window opened.

    The reduced values show a weak slow mode that the noise of f would hide, and the plain ones a
    strong one that the regression could absorb. Differences below `floor` (n,) are rounding.
    """
    replicas = plain.shape[1]
    # Each fold has its own coefficients, and so its own share of the time-step bias.
    reduced = torch.cat([fold - fold.mean((0, 1)) for fold in reduced.tensor_split(FOLDS, 1)], 1)
    live = [(q - q.mean((0, 1))).abs().amax((0, 1)) > floor for q in (plain, reduced)]
    sets = [_narrow(q[..., keep]) for q, keep in zip((plain, reduced), live, strict=True)]
    quarters = torch.cat(sets, -1)
    if not quarters.shape[-1] or replicas < 2 * FOLDS:
        return Mixing(0.25, True, True)
    ratios = quarters.mean(0).var(0) / quarters.var(1).mean(0).clamp_min(1e-300)
    ratios = ratios[: sets[0].shape[-1] or None]
    memory = float(ratios.max() if replicas >= _MANY_REPLICAS else ratios.mean())
    change = quarters[2:].mean(0) - quarters[:2].mean(0)
    noise = change.std(0) / math.sqrt(replicas)
    steady = bool((change.mean(0).abs() <= _threshold(len(noise), replicas - 1) * noise).all())
    place = _standardised(_narrow(start.double()))
    late = _standardised(quarters[3])
    own = (_standardised(quarters[0]) * late).sum(0)
    correlations = torch.cat([own, (place.T @ late).flatten()])
    t = _threshold(len(correlations), replicas - 2)
    forgetful = float(correlations.abs().max()) <= t / math.sqrt(replicas - 2 + t * t)
    return Mixing(memory, steady, forgetful)


def stationary_coordinates(start: Tensor, end: Tensor) -> Tensor:
    """Which entries of y forgot their start and kept their spread between two snapshots.

    E[Lψ] = 0 fails for a function of one that did not, such as an angle that winds on for ever
    or the centre of mass of a free molecule.
    """
    start, end = start.double(), end.double()
    memory = (_standardised(start) * _standardised(end)).sum(0)
    before, after = ((y - y.mean(0)).abs().mean(0) for y in (start, end))
    slack = 1 / math.sqrt(len(start))
    return (memory < 0.5 + slack) & (after < (1.2 + 3 * slack) * before) & (before > 0)


def resting_coordinates(start: Tensor, end: Tensor) -> Tensor:
    """Which entries of y come to one value in all replicas, and quickly, between two snapshots.

    Their spread is what is left of a transient. It is no memory, and no scale for a control.
    """
    unit = torch.finfo(end.dtype).eps * end.abs().mean(0)
    still = ((end - start).abs().mean(0) <= 10 * unit) & (end.std(0) <= 1e3 * unit)
    return still | (end.std(0) < start.std(0) / _CONTRACTION)


def expands(start: Tensor, end: Tensor) -> bool:
    """Whether the replicas have moved outwards between two snapshots.

    Around a focus that slowly repels, f oscillates about a steady mean, and the controls put that
    mean at the focus. The distance from it, in the norm of the cloud, shows the least growth.
    """
    replicas, m = start.shape
    if not 0 < m <= replicas // 4:
        return False
    both = torch.cat([start, end]).double()
    live = both.std(0) > 1e3 * torch.finfo(start.dtype).eps * both.abs().mean(0)
    axes, sizes, _ = torch.linalg.svd(_standardised(both) * live, full_matrices=False)
    before, after = axes[:, sizes > 1e-6].square().sum(1).chunk(2)
    change = after - before
    return bool(change.mean() > _threshold(1, replicas - 1) * change.std() / math.sqrt(replicas))


def felt_memory(
    dynamics: Dynamics, x: Tensor, start: Tensor, end: Tensor, wandering: Tensor
) -> float:
    """How much the drifts remember, from 0 to 1, through the wandering entries of y alone.

    A slow coordinate that is still far from equilibrium changes f by less in one window than the
    noise of the others does, so those are held still here. An angle or a centre of mass wanders
    too, but the drifts forget it or never feel it.
    """
    pairs = torch.cat([start[:_MANY_REPLICAS], end[:_MANY_REPLICAS]])
    y = torch.where(wandering, pairs, end[0])
    felt = dynamics.slow(x, y)
    if not bool(wandering.all()):
        felt = torch.cat([felt, dynamics.drift(x, y)[:, ~wandering]], 1)
    felt = felt.double().nan_to_num(0.0, 0.0, 0.0)
    live = (felt - felt[0]).abs().amax(0) > 1e2 * dynamics.eps * felt.abs().amax(0)
    if not bool(live.any()):
        return 0.0
    before, after = _narrow(felt[:, live]).chunk(2)
    chance = 4.5 / math.sqrt(len(before))
    change = after - before
    if bool((change.mean(0).abs() > (0.5 + chance) * change.std(0)).any()):
        return _FROZEN
    correlation = float((_standardised(before) * _standardised(after)).sum(0).max())
    return correlation if correlation > 0.2 + chance else 0.0


def on_stiffness(dynamics: Dynamics) -> str:
    """A sentence, for a model that could use it."""
    model = dynamics.model
    if isinstance(model, SlowFast) and dynamics.m >= LEAST_FIELD and model.fast_operator is None:
        return " If y is a stiff field, declare its linear part as fast_operator."
    return ""


def on_mixing(dynamics: Dynamics, drifting: bool) -> str:
    """The replicas are `drifting` if their mean still moves, and otherwise stay apart."""
    if drifting:
        return (
            "They are still drifting together, so y relaxes slowly or has no stationary law. Start "
            f"y0 nearer to that law, or raise max_force_calls.{on_stiffness(dynamics)}"
        )
    if dynamics.noiseless:
        return (
            "They stay apart, and with no noise they may lie on different attractors or differ in "
            "a conserved quantity. Start them on one, or make that quantity part of x."
        )
    return (
        "They stay apart so far. Raise max_force_calls. If they still do, the fast process has "
        f"a hidden state or a slow coordinate: make that part of x.{on_stiffness(dynamics)}"
    )
