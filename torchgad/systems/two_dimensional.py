"""The first example of Gu and Zhou."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgad.core.arguments import finite_tensor, positive
from torchgad.models.base import SlowFast


class TwoDimensional(SlowFast):
    """f = y² - D x and b = -y / Γ(x), where Γ = 1 / (1 + (x - centre)²) and D is `coupling`."""

    _portable = ("coupling",)

    def __init__(
        self,
        sigma: float = math.sqrt(10.0),
        coupling: Sequence[Sequence[float]] = ((0.8, -0.2), (-0.2, 0.5)),
        centre: float = 5.0,
    ) -> None:
        super().__init__()
        self.sigma = positive("sigma", sigma)
        self.centre = centre
        matrix = finite_tensor("coupling", coupling, torch.device("cpu"))
        if matrix.shape != (2, 2):
            raise ValueError(f"coupling must have shape (2, 2), but has {tuple(matrix.shape)}")
        self.coupling: Tensor
        self.register_buffer("coupling", matrix)

    def _rate(self, x: Tensor) -> Tensor:
        return 1 + (x - self.centre) ** 2

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return y**2 - x @ self.coupling.to(x).T

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return -self._rate(x) * y

    def fast_diffusion(self, x: Tensor, y: Tensor) -> float:
        return self.sigma

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor:
        return (self._rate(x) * y**2).sum(-1) / self.sigma**2

    def averaged_force(self, x: Tensor) -> Tensor:
        """The closed form of F, for comparison. No search uses it."""
        return self.sigma**2 / (2 * self._rate(x)) - x @ self.coupling.to(x).T
