"""The error that a sample cannot show: the contribution of the tail that it has not reached.

Control variates can fit every sample exactly and still miss a kink just beyond the outermost one.
The sample is then biased and has no variance. So the reduced drift is evaluated on stretched copies
of the sample, each weighted by an upper estimate of its probability.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgad.core.confidence import CONFIDENCE, LIKELY, QUANTILE
from torchgad.core.status import NonFinite
from torchgad.models.dynamics import Dynamics

# The number of stretched copies. Each lowers the probability of a power-law tail by a factor e, so
# the last reaches about 7 standard deviations of a Gaussian.
_LEVEL_COUNT = 6
# The states that are stretched: at most so many, and with at most so many entries, but enough
# that some lie two standard deviations out along any direction.
_MAX_STATES, _MAX_ENTRIES, _MIN_STATES = 256, 2**15, 64
# The order statistics in Hill's estimator of the tail exponent, and the rows of the result.
_EXTREME_COUNT = 8
# The exponent of a bounded law, such as that of a limit cycle, is taken as this.
_MAX_EXPONENT = 50.0
# N independent samples miss a region of probability -log(1 - CONFIDENCE) / N with a probability of
# 1 - CONFIDENCE. Dividing by QUANTILE converts that bound to the scale of a standard error.
_UNSAMPLED_MASS = -math.log(1 - CONFIDENCE) / QUANTILE


def compute_potential_gradient(dynamics: Dynamics, x: Tensor, y: Tensor, drift: Tensor) -> Tensor:
    """Return -2 b / a in float64, (states, m), where a is the variance rate of each entry of y.

    For reversible dynamics with additive noise, this is the gradient of -log(density). An entry
    with no noise gets -2 b.
    """
    sigma = dynamics.diffusion(x, y).double()
    variance = sigma.square().sum(-1) if sigma.ndim == 3 else sigma.square()
    return -2 * drift.double() / torch.where(variance > 0, variance, 1.0)


@dataclasses.dataclass(frozen=True)
class TailProbe:
    """The reduced drift on stretched states, in float64."""

    residuals: Tensor  # (levels, states, n): less its mean on the unstretched states
    probabilities: Tensor  # (levels, states): the probability mass that each state represents

    def compute_error(self, sample_count: float) -> Tensor:
        """Return a covariance factor (k, n) for a mean of `sample_count` independent samples.

        The unsampled probability mass is assigned to the largest residuals, as far as their own
        probabilities allow. Every level estimates the same tail, so the largest estimate is used.
        """
        magnitudes, order = self.residuals.abs().sort(1, descending=True)
        masses = self.probabilities[..., None].expand_as(order).gather(1, order)
        totals = masses.cumsum(1).clamp_max(_UNSAMPLED_MASS / sample_count)
        masses = totals.diff(dim=1, prepend=torch.zeros_like(totals[:, :1]))
        errors = (masses * magnitudes).sum(1).amax(0)
        # The states that contribute most give the correlations between the entries of F.
        terms = torch.zeros_like(magnitudes).scatter(1, order, masses * magnitudes)
        rows = (terms * self.residuals.sign() / errors).nan_to_num(0.0).flatten(0, 1)
        largest = rows[rows.norm(dim=1).topk(_EXTREME_COUNT).indices]
        largest[0] += (largest == 0).all(0)
        return largest / largest.norm(dim=0) * errors


def select_stratified_indices(radii: Tensor, state_count: int) -> tuple[Tensor, Tensor]:
    """Return indices into `radii` (states,), the largest first, and their probability masses.

    The sample is stratified: half are the outermost states, and half are spread over the others.
    """
    order, half = radii.argsort(descending=True), state_count // 2
    probabilities = radii.new_full((min(len(radii), 2 * half),), 1 / len(radii))
    if len(radii) <= 2 * half:
        return order, probabilities
    spaced = half + torch.arange(half, device=radii.device) * (len(radii) - half) // half
    probabilities[half:] *= (len(radii) - half) / half
    return torch.cat([order[:half], order[spaced]]), probabilities


def _estimate_tail_exponent(scores: Tensor, state_count: int) -> float:
    """Return a lower bound on -d log P(score > r) / d log r, from absolute standard `scores`.

    It is Hill's estimate less its likely error, taken where the outermost of `state_count` states
    lie along a typical direction.
    """
    extreme_count = min(scores.numel() * _EXTREME_COUNT // state_count, scores.numel() // 2)
    largest = scores.flatten().topk(max(extreme_count, _EXTREME_COUNT) + 1).values
    inverse = float((largest[:-1] / largest[-1]).log().mean().nan_to_num(0.0, 1.0))
    return 1 / max(inverse * (1 + LIKELY / math.sqrt(len(largest))), 1 / _MAX_EXPONENT)


def probe_tails(
    dynamics: Dynamics,
    reduced_drift: Callable[[Tensor, Tensor, Tensor], Tensor],
    x: Tensor,
    y: Tensor,
    stationary: Tensor,
    is_costly: bool = False,
) -> TailProbe | None:
    """Evaluate the reduced drift beyond a sample. Returns None if no state can be stretched.

    Args:
        reduced_drift: maps rows of x, y and b to f less its control variates, (states, n).
        x: the slow variable, (n,).
        y: states from the stationary law at x, (states, m).
        stationary: (m,), true for the entries of y that have a stationary law.
        is_costly: stretch the fewest states, to save force calls.
    """
    if len(y) <= _EXTREME_COUNT or not bool(stationary.any()):
        return None
    affordable = 0 if is_costly else min(_MAX_STATES, _MAX_ENTRIES // dynamics.m)
    offsets = torch.where(stationary, y - y.mean(0), 0.0)
    scores = (offsets / y.std(0))[:, stationary].nan_to_num(0.0).abs().double()
    indices, masses = select_stratified_indices(scores.amax(1), max(affordable, _MIN_STATES))
    y, offsets = y[indices], offsets[indices]
    exponent = _estimate_tail_exponent(scores, len(indices))
    levels = torch.arange(_LEVEL_COUNT + 1, dtype=torch.float64, device=y.device)
    stretches = (levels / exponent).exp()[:, None]
    rows, values_by_level, slopes_by_level = dynamics.rows(x, y), [], []
    try:
        for stretch in stretches:  # one level at a time, to bound the memory of a field
            points = y + offsets * (stretch - 1).to(y)
            drift = dynamics.drift(rows, points)
            values_by_level.append(reduced_drift(rows, points, drift).double())
            slopes_by_level.append(compute_potential_gradient(dynamics, rows, points, drift))
    except NonFinite:  # an external calculator has rejected a stretched structure
        return None
    values, slopes = torch.stack(values_by_level), torch.stack(slopes_by_level) * stationary

    # The local exponent is proportional to the radius times the restoring force: constant in a
    # power-law tail, and quadratic in a Gaussian one. Hill's estimate is its mean on the extremes.
    forces = (slopes / (masses @ slopes[0].square()).sqrt().clamp_min(1e-150)).norm(dim=2)
    virials = stretches * scores[indices].norm(dim=1) * forces
    is_extreme = masses.cumsum(0) <= _EXTREME_COUNT / len(indices)
    growth = (virials / virials[0, is_extreme].mean()).nan_to_num(1.0).clamp_min(1 / exponent)
    probabilities = torch.cumulative_trapezoid(-growth, dim=0).exp() * masses
    residuals = (values[1:] - masses @ values[0]).nan_to_num(0.0, 0.0, 0.0)
    return TailProbe(residuals, probabilities)
