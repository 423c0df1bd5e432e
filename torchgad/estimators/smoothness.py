"""Does autograd see all of the change in the drifts? It misses a jump, and a detached branch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgad.core.autograd import push_forward
from torchgad.core.seeds import normal
from torchgad.estimators.jacobian import by_rows
from torchgad.models.dynamics import Dynamics

# The displacement, as a share of the spread of y and of the length in x. About this share of the
# samples then straddle a jump, where a difference is a hundred times the typical slope.
_SHARE = 1e-2
# Differences may depart from the derivative by this much, in the mean square. A kink gives 0.03.
_MISFIT = 0.1
# Where that test fails, the derivative is integrated over this many intervals of the displacement.
# That divides the misfit of a kink by as much, and leaves that of a jump or a detached branch.
_INTERVAL_COUNT = 8
# The states at which a drift is examined at most, and their entries.
MOST_STATES, _MOST_ENTRIES = 1024, 2**16


def _responses(
    dynamics: Dynamics, drift: Callable[[Tensor, Tensor], Tensor], pairs: Tensor
) -> Tensor:
    """For rows (point, shift): the drift ahead, behind and there, and its derivative."""
    point, shift = pairs.unbind(1)

    def call(at: Tensor) -> Tensor:
        return drift(at[:, : dynamics.n].contiguous(), at[:, dynamics.n :].contiguous())

    dynamics.meter.derivative_calls += len(point)
    values = call(torch.cat([point + shift, point - shift, point])).chunk(3)
    return torch.stack([*values, push_forward(call, point, shift)], 1)


def _integrate_derivative(
    compare: Callable[[Tensor], Tensor], point: Tensor, shift: Tensor
) -> Tensor:
    """Return the mean derivative along `shift` from point - shift to point + shift, per row."""
    fractions = [(2 * i + 1) / _INTERVAL_COUNT - 1 for i in range(_INTERVAL_COUNT)]
    pairs = torch.cat([torch.stack([point + f * shift, shift], 1) for f in fractions])
    return compare(pairs)[:, -1].unflatten(0, (_INTERVAL_COUNT, -1)).mean(0)


def is_smooth(
    dynamics: Dynamics,
    x: Tensor,
    kept: Tensor,
    length: float,
    along_y: bool,
    drifts: Sequence[Callable[[Tensor, Tensor], Tensor]] = (),
) -> bool:
    """Whether `drifts`, by default f and b, change as their derivatives say, in x or in (x, y)."""
    y = kept.flatten(0, 1)[: max(4, min(MOST_STATES, _MOST_ENTRIES // dynamics.m))]
    rows = dynamics.rows(x, y)
    across = length * dynamics.space.unit(normal(tuple(rows.shape), x, 0)).to(y)
    along = y.std(0) * normal(tuple(y.shape), y, 1) if along_y else torch.zeros_like(y)
    point = torch.cat([rows, y], 1)
    shift = (point + _SHARE * torch.cat([across, along], 1)) - point
    for drift in drifts or (dynamics.slow, dynamics.drift):
        compare = functools.partial(
            by_rows, dynamics, functools.partial(_responses, dynamics, drift)
        )
        ahead, behind, here, predicted = compare(torch.stack([point, shift], 1)).unbind(1)
        rounding = 1e2 * dynamics.eps * ahead.nan_to_num(0.0, 0.0, 0.0).norm()
        curved = ((ahead + behind) / 2 - here).abs().nanmedian() * ahead.numel() ** 0.5
        allowed = _MISFIT * predicted.nan_to_num(0.0, 0.0, 0.0).norm() + rounding + curved
        change = (ahead - behind) / 2
        misfits = (change - predicted).nan_to_num(0.0, 0.0, 0.0)
        if misfits.norm() <= allowed:
            continue
        rows = misfits.norm(dim=1).topk(max(len(y) // _INTERVAL_COUNT, 1)).indices
        integral = _integrate_derivative(compare, point[rows], shift[rows])
        misfits[rows] = (change[rows] - integral).nan_to_num(0.0, 0.0, 0.0)
        if misfits.norm() > allowed:
            return False
    return True
