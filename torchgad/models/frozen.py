"""Coordinates, or combinations of them, that are held fixed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchgad.core.state import Array


@dataclasses.dataclass(frozen=True, eq=False)
class FrozenModes:
    """As `zero_modes`: an axis for each true entry of `mask` (n,), the `rows`, and any `others`.

    A search that must form no large matrix reads the mask instead.
    """

    curved = False  # some of what it holds is not linear
    mask: Array
    others: Callable[[Tensor], Tensor] | None = None  # which move nothing that is held
    rows: Array | None = None  # (k, n): orthonormal, and zero on the mask

    def allowed(self, moves: Array) -> Array:
        """The parts of moves (..., n) that change nothing that is held."""
        moves = moves * ~self.mask
        return moves if self.rows is None else moves - moves @ self.rows.T @ self.rows

    def pinned(self, x: Tensor, home: Array) -> Tensor:
        """The nearest points (..., n) that have all that is held as `home` has it."""
        x = torch.where(torch.from_numpy(self.mask).to(x.device), x.new_tensor(home), x)
        if self.rows is None:
            return x
        rows = x.new_tensor(self.rows)
        return x - (x - x.new_tensor(home)) @ rows.T @ rows

    def retracted(self, x: Tensor) -> Tensor:
        """After a step along all that is free, the point at which the constraints hold."""
        return x

    def normals(self, x: Tensor) -> Tensor:
        """What is held beside the mask, (batch, k, n)."""
        rows = x.new_zeros(0, x.shape[1]) if self.rows is None else x.new_tensor(self.rows)
        return rows.expand(len(x), -1, -1)

    def unmasked(self, x: Tensor) -> Tensor:
        """All but the axes of the mask."""
        rows = self.normals(x)
        return rows if self.others is None else torch.cat([rows, self.others(x)], 1)

    def __call__(self, x: Tensor) -> Tensor:
        held = torch.from_numpy(self.mask.nonzero()[0]).to(x.device)
        axes = torch.eye(len(self.mask), dtype=x.dtype, device=x.device)[held]
        return torch.cat([axes.expand(len(x), -1, -1), self.unmasked(x)], 1)
