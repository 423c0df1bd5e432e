"""The geometry of the slow variables: inner product and periods."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchgad.core.arguments import finite_tensor, positive


def periods_of(period: Any, n: int) -> list[float]:
    """One period per variable, with 0 for the non-periodic."""
    if hasattr(period, "tolist"):
        period = period.tolist()
    entries = list(period) if isinstance(period, (list, tuple)) else [period] * n
    if len(entries) != n:
        raise ValueError(f"period must be a number or have {n} entries, but has {len(entries)}")
    return [0.0 if entry is None else positive("period", entry) for entry in entries]


def wrap(x: Tensor, periods: Tensor) -> Tensor:
    """The image of x nearest to zero. Its derivative is the identity."""
    turns = torch.round(x.detach() / torch.where(periods > 0, periods, 1.0))
    return x - periods * turns


class Space:
    """Float64 geometry on the last axis of a tensor."""

    def __init__(self, n: int, weights: Any, period: Any, device: torch.device) -> None:
        self.n = n
        self.weights = finite_tensor("norm_weights", 1.0 if weights is None else weights, device)
        if self.weights.shape not in ((), (n,)) or not bool((self.weights > 0).all()):
            raise ValueError(
                f"norm_weights must be a positive number or {n} of them, but has shape "
                f"{tuple(self.weights.shape)} and least entry {float(self.weights.min())}"
            )
        self.weights = self.weights.expand(n)
        self.periods = torch.tensor(periods_of(period, n), dtype=torch.float64, device=device)
        self.periodic = bool(self.periods.any())

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return (self.weights * a * b).sum(-1)

    def norm(self, a: Tensor) -> Tensor:
        return torch.linalg.vector_norm(a * self.weights.sqrt(), dim=-1)

    def unit(self, a: Tensor) -> Tensor:
        return a / self.norm(a).unsqueeze(-1)

    def wrap(self, x: Tensor) -> Tensor:
        """Into [-period/2, period/2]. Applied to a difference, it gives the shortest one."""
        return wrap(x, self.periods) if self.periodic else x

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return self.norm(self.wrap(a - b))
