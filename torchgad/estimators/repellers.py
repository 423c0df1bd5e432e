"""Replicas on an invariant set stay there, even where it repels. This finds that, and frees them.

Such a set is a direction in which the replicas have no spread. Twins of a few of them are nudged
along it, and run on the same noise. The replicas are left as they are unless the twins part from
them, so a conserved quantity keeps its value, and a set that attracts is kept.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchgad.core.seeds import derive, normal
from torchgad.core.status import Status, Stop
from torchgad.engines.sampler import BLOCK, RETRIES, Ensemble, Request
from torchgad.engines.schemes import Scheme
from torchgad.engines.stepsize import stable_step
from torchgad.models.dynamics import Dynamics

# The nudge, as a share of the distance over which the drifts bend, and the twins on each side.
_NUDGE, _TWINS = 1e-3, 8
# The coefficients bend where their second difference is this share of their first.
_BENT = 0.1
# A gap has left once its logarithm has risen by the first, and has closed once it has fallen by the
# second. A change below the third in a whole run is none.
_LEFT, _CLOSED, _NEUTRAL = 3.0, 7.0, 1e-3
# Each run is twice as long as the last, so exponential growth rises by more than this factor.
_ACCELERATING = 1.1
# Paths part widely if their gap grows by this factor in half a run. With shear alone it doubles.
_PARTING = 3.0

_BLOWN_UP = (
    "The replicas lie on an invariant set that repels, and those that leave it run off to "
    "infinity. Start y0 where the fast process has a stationary law."
)


def _bending_length(dynamics: Dynamics, x: Tensor, y: Tensor, way: Tensor) -> float:
    """Along `way` from y, both (m,). The units of y are unknown, so it tries many decades."""
    lengths = torch.logspace(-12, 6, 19, dtype=y.dtype, device=y.device)
    points = y + lengths[:, None, None] * y.new_tensor([0.0, 1.0, 2.0])[:, None] * way
    here, near, far = dynamics.both(x, points.flatten(0, 1)).unflatten(0, (-1, 3)).unbind(1)
    # The terms that cancel in one output may be as large as those of any.
    terms = (near - here).abs().amax(1, keepdim=True) * y.abs().max() / lengths[:, None]
    rounding = 1e2 * dynamics.eps * (here.abs() + terms)
    bends = ((far - 2 * near + here).abs() - rounding).clamp_min(0)
    # An output that starts flat, as y² does, bends at every length, and so does not count.
    bent = ~(bends <= _BENT * (near - here).abs())
    straight = ~bent & (near != here)
    bent = (bent & (straight.cumsum(0) > 0)).any(1)
    return float(lengths[bent][0]) if bool(bent.any()) else float(y.abs().max()) or 1.0


class _Pair:
    """Replicas and their twins, on the same noise."""

    def __init__(
        self, scheme: Scheme, base: Ensemble, nudge: Tensor, request: Request, shift: Any = 0.0
    ) -> None:
        """The twins differ by `nudge` in y, and by `shift` in x."""
        self._x = torch.stack([request.x, request.x + shift]).repeat_interleave(_TWINS, 0)
        self._scheme, self._request, self._blocks = scheme, request, 0
        self._y, self._carry = torch.cat([base.y, base.y + nudge]), base.carry.repeat(2, 1)

    @property
    def twins(self) -> Ensemble:
        return Ensemble(self._y[_TWINS:], self._carry[_TWINS:])

    @property
    def gaps(self) -> Tensor:
        return (self._y[_TWINS:] - self._y[:_TWINS]).double()

    @property
    def finite(self) -> bool:
        return bool(self._y.isfinite().all())

    def advance(self) -> None:
        scheme, request, y, self._blocks = self._scheme, self._request, self._y, self._blocks + 1
        dynamics, seed = scheme.dynamics, derive(request.seed, self._blocks)
        dynamics.meter.spend(len(y) * BLOCK * scheme.stages)
        normals = normal((BLOCK, _TWINS, dynamics.channels), y, seed).repeat(1, 2, 1)
        x, step = dynamics.rows(self._x, y), y.new_full((), request.step)
        self._y, self._carry, *_ = scheme.advance(x, y, self._carry, step, normals)


def _rise(pair: _Pair, spanned: Tensor, steps: int) -> float:
    """Of the logarithm of the gaps outside the rows of `spanned`, run until they stop growing.

    If they become non-finite, it is the rise until then.
    """

    def gaps() -> Tensor:
        return (pair.gaps - pair.gaps @ spanned.T @ spanned).norm(dim=1).clamp_min(1e-300).log()

    first = before = gaps()
    blocks, last, rise = -(-steps // BLOCK), math.nan, 0.0
    while True:
        for _ in range(blocks):
            pair.advance()
            if not bool((now := gaps()).isfinite().all()):
                return rise
            if (rise := float((now - first).median())) < -_CLOSED:
                return rise
        change, before = now - before, now
        growth = float(change.mean() + 2 * change.std() / _TWINS**0.5)
        # A fall may be that of the stable directions, which hides a slow rise behind it.
        slowing = last > 0 and growth < _ACCELERATING * last
        if slowing or abs(growth) < _NEUTRAL or (rise > _LEFT and growth < 0):
            return rise
        blocks, last = 2 * blocks, growth


def _nudged(
    scheme: Scheme, base: Ensemble, nudge: Tensor, spanned: Tensor, request: Request
) -> tuple[_Pair, float]:
    """The twins and their rise. The step that suits the set says nothing of the rates off it."""
    for _ in range(RETRIES):
        pair = _Pair(scheme, base, nudge, request)
        rise = _rise(pair, spanned, request.steps)
        if pair.finite:
            break
        try:
            own = stable_step(scheme, request.x, base.y + nudge, request.step, request.seed)
        except Stop as stop:
            if stop.status is not Status.NON_FINITE:
                raise
            break  # this side is outside the model's domain
        request = dataclasses.replace(request, step=min(own, request.step / 4))
    return pair, rise


def freed(scheme: Scheme, ensemble: Ensemble, seen: Tensor, request: Request) -> Ensemble | None:
    """Replicas that have left a repelling set, or None if there is none.

    `seen` (samples, m) are states of the replicas, and the request gives a first run. The side on
    which the coordinates grow is tried first, since the other is often outside the model's domain.
    """
    dynamics, base = scheme.dynamics, ensemble.resized(_TWINS)
    ways = normal(tuple(base.y.shape), base.y, request.seed).exp() / dynamics.m**0.5
    length = _NUDGE * _bending_length(dynamics, request.x, base.y[0], ways[0])
    _, spreads, axes = torch.linalg.svd((seen - seen.mean(0)).double(), full_matrices=False)
    spanned = axes[spreads > length * len(seen) ** 0.5]
    if len(spanned) == dynamics.m:
        return None
    nudge = torch.maximum(length * ways, 1e2 * dynamics.eps * base.y.abs())
    blown_up = False
    for sign in (1, -1):
        pair, rise = _nudged(scheme, base, sign * nudge, spanned, request)
        if rise > _LEFT and pair.finite:
            return pair.twins.resized(len(ensemble))
        blown_up |= rise > _LEFT
        if rise < -_CLOSED:
            break
    if blown_up:
        raise Stop(Status.NON_FINITE, _BLOWN_UP)
    return None


def paths_diverge(scheme: Scheme, ensemble: Ensemble, request: Request, shift: Tensor) -> bool:
    """Whether most paths at x and at x + `shift` part ever faster on one noise, as in chaos."""
    base, spread = ensemble.resized(_TWINS), ensemble.y.std(0)
    pair, sizes = _Pair(scheme, base, torch.zeros_like(base.y), request, shift), []
    for _ in range(2):
        for _ in range(-(-request.steps // (2 * BLOCK))):
            pair.advance()
        sizes.append((pair.gaps / spread).nan_to_num(0.0, 0.0, 0.0).norm(dim=1))
    return bool((sizes[1] / sizes[0]).nan_to_num(0.0).median() > _PARTING)
