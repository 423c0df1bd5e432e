"""Moving replicas by hand: heating some into hidden wells, and rescuing those that are lost."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchgad.core.seeds import derive
from torchgad.core.status import NonFinite
from torchgad.engines.sampler import Ensemble, Request, Sampler
from torchgad.engines.schemes import Scheme
from torchgad.estimators.tails import compute_potential_gradient, select_stratified_indices
from torchgad.models.dynamics import Dynamics

# The factor on the noise, and the fewest copies that get it. Of more than are wanted, those that
# end furthest apart are kept.
_HEAT, _LEAST_HEATED = 2.5, 32
# The snapshots of the heated replicas that are taken, and how many states of those are remembered.
_SNAPSHOT_COUNT, _REGION_SIZE = 16, 64
# A restoring force that changes by this fraction keeps its sign, so no well forms there.
_STEEP_FRACTION = 0.25
# Larger systems are left alone, since a molecule or cluster would leave the state that is meant.
MOST_HEATED = 8
# A replica this many median deviations from the median is looked at.
_OUTLYING = 5.0
# It is running away if its drift points outwards and is this many times the usual one.
_RUNAWAY = 20.0
# A pole shows as a drift that grows by this factor over these rounds of zooming in on its peak.
_ZOOMS, _POINTS, _POLE = 3, 17, 30.0


@dataclasses.dataclass(frozen=True)
class HeatedRegion:
    """Where heated replicas have been, and the fast dynamics there at that time."""

    states: Tensor  # (k, m)
    potential_gradients: Tensor  # (k, m)

    @staticmethod
    def from_states(dynamics: Dynamics, x: Tensor, states: Tensor) -> HeatedRegion:
        drift = dynamics.drift(x, states)
        return HeatedRegion(states, compute_potential_gradient(dynamics, x, states, drift))

    def is_current(self, dynamics: Dynamics, x: Tensor) -> bool:
        """Whether heating at x would repeat the test, as no well can have formed or deepened.

        At every state, the work of the change in the force since then, on the way from the centre,
        must be below 1 kT, or below `_STEEP_FRACTION` of the work of the restoring force.
        """
        offsets = self.states - self.states.median(0).values
        current = self.from_states(dynamics, x, self.states).potential_gradients
        changes = ((current - self.potential_gradients) * offsets).abs().sum(1)
        limits = (_STEEP_FRACTION * (self.potential_gradients * offsets).sum(1)).clamp_min(1.0)
        return dynamics.elliptic and bool((changes <= limits).all())


def _behind_pole(dynamics: Dynamics, x: Tensor, home: Tensor, points: Tensor) -> Tensor:
    """Whether the drift is singular on the line from `home` (m,) to each of `points`."""
    fractions = torch.linspace(0, 1, _POINTS, dtype=home.dtype, device=home.device)[:, None, None]
    start, end, peaks = home.expand_as(points), points, []
    columns = torch.arange(len(points), dtype=torch.int64, device=home.device)
    for _ in range(_ZOOMS + 1):
        line = start + fractions * (end - start)
        sizes = dynamics.drift(x, line.flatten(0, 1)).norm(dim=1).unflatten(0, (_POINTS, -1))
        sizes = sizes.nan_to_num(nan=torch.inf, posinf=torch.inf)
        peak, at = sizes.max(0)
        peaks.append(sizes.topk(3, 0).values[-1])  # the third, as one point may be very close
        start, end = (line[(at + side).clamp(0, _POINTS - 1), columns] for side in (-1, 1))
    return ~(peaks[-1] <= _POLE * peaks[0]) | peak.isinf()


def replaced(ensemble: Ensemble, lost: Tensor) -> Ensemble:
    """With copies of other replicas where `lost` (replicas,) is true, if most are not."""
    gone, others = lost.nonzero()[:, 0], (~lost).nonzero()[:, 0]
    if len(gone) > len(others):
        return ensemble
    rows = torch.arange(len(lost), dtype=torch.int64, device=lost.device)
    rows[gone] = others[: len(gone)]
    return Ensemble(ensemble.y[rows], ensemble.carry[rows])


def _score_outliers(y: Tensor) -> Tensor:
    """Return each row's largest distance from the median, in median absolute deviations."""
    offsets = (y - y.median(0).values).abs()
    return (offsets / offsets.median(0).values).nan_to_num(0.0, 0.0).amax(1)


def replace_unstable(scheme: Scheme, x: Tensor, ensemble: Ensemble, step: float) -> Ensemble | None:
    """Replace the outlying replicas that diverge at `step` and have not overflowed yet.

    Returns None if there are none. A step that moves a replica by more than twice its distance from
    the centre overshoots, and leaves it further out on the other side.
    """
    y = ensemble.y
    scores = _score_outliers(y)
    moves = scheme.move(scheme.dynamics.drift(x, y), y.new_full((), step))
    is_stable = moves.norm(dim=1) <= 2 * (y - y[scores.argmin()]).norm(dim=1)
    unstable = (scores > _OUTLYING) & ~is_stable
    return replaced(ensemble, unstable) if bool(unstable.any()) else None


def rescue(dynamics: Dynamics, x: Tensor, ensemble: Ensemble) -> Ensemble | None:
    """Replace replicas that have stepped over a pole of the drift, or are running away.

    The true process cannot follow them past the pole of 1 / y, or out of its domain. Returns None
    if there are none.
    """
    y = ensemble.y
    scores = _score_outliers(y)
    suspects = (scores > _OUTLYING).nonzero()[:, 0]
    if not len(suspects):
        return None
    home = y[scores.argmin()]
    drift = dynamics.drift(x, y)
    sizes = drift.norm(dim=1)
    away = ((drift * (y - home)).sum(1) > 0) & (sizes > _RUNAWAY * sizes.nanmedian())
    lost = torch.zeros_like(away)
    lost[suspects] = away[suspects] | _behind_pole(dynamics, x, home, y[suspects])
    return replaced(ensemble, lost) if bool(lost.any()) else None


def _most_different(y: Tensor, others: Tensor, count: int) -> list[int]:
    """Rows of y that are each as far as can be from `others` and from those chosen before."""
    spread = torch.cat([y, others]).std(0).clamp_min(torch.finfo(y.dtype).tiny)
    gaps, chosen = ((y[:, None] - others) / spread).norm(dim=-1).amin(1), []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum(((y - y[chosen[-1]]) / spread).norm(dim=-1))
    return chosen


def heat(
    sampler: Sampler, cold: Ensemble, request: Request, count: int, longer: int = 1
) -> tuple[Ensemble, HeatedRegion | None]:
    """Return the replicas, the first `count` heated and cooled again, and the region they reached.

    The request is for the cooling, and the heating is `longer` times as long. If the heated
    replicas become non-finite, the result is `cold` and None.
    """
    count, dynamics = max(count, 1), sampler.dynamics
    hot, rest = cold.resized(max(count, _LEAST_HEATED)), slice(count, None)
    heating = dataclasses.replace(request, heat=_HEAT, steps=longer * request.steps)
    heating = dataclasses.replace(heating, seed=derive(request.seed, True), keep=_SNAPSHOT_COUNT)
    cooling = dataclasses.replace(request, seed=derive(request.seed, False))
    try:
        run = sampler.run(hot, heating)
        hot, states = sampler.run(run.ensemble, cooling).ensemble, run.kept.flatten(0, 1)
        hot = rescue(dynamics, request.x, hot) or hot
        rows = _most_different(hot.y, cold.y[-1:], count) if len(hot) > count else slice(None)
        y = torch.cat([hot.y[rows], cold.y[rest]])
        mixed = Ensemble(y, torch.cat([hot.carry[rows], cold.carry[rest]]))
        states = states[select_stratified_indices(_score_outliers(states), _REGION_SIZE)[0]]
        region = HeatedRegion.from_states(dynamics, request.x, states)
        return rescue(dynamics, request.x, mixed) or mixed, region
    except NonFinite:
        return cold, None
