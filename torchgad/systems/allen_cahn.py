"""The second example of Gu and Zhou."""

from __future__ import annotations

from torch import Tensor

from torchgad.core.arguments import positive
from torchgad.models.base import SlowFast
from torchgad.models.operators import Laplacian


class AllenCahn(SlowFast):
    """A slow field u and a fast field φ on [0, 1], with Neumann ends and L² norms.

        du/dt = kappa² Δu + u - u³ + mu φ
        dφ = (Δφ - φ + mu u) dt + sigma dW,   W white in space and time

    `grid` holds the cell centres.
    """

    is_gradient = True
    _portable = ("grid",)

    def __init__(
        self, points: int = 200, kappa: float = 0.01, mu: float = 1.0, sigma: float = 0.3
    ) -> None:
        super().__init__()
        self.laplacian = Laplacian(points, "neumann")
        self.kappa = positive("kappa", kappa)
        self.mu = mu
        self.sigma = positive("sigma", sigma)
        self.norm_weights = self.laplacian.cell_volume
        self.slow_operator = self.kappa**2 * self.laplacian
        self.fast_operator = self.laplacian - 1.0
        self._response = self.fast_operator.map(lambda rate: -1 / rate)
        self.grid: Tensor
        self.register_buffer("grid", self.laplacian.coordinates()[0], persistent=False)

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return self.slow_operator(x) + x - x**3 + self.mu * y

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return self.fast_operator(y) + self.mu * x

    def fast_diffusion(self, x: Tensor, y: Tensor) -> float:
        return self.laplacian.white_noise(self.sigma)

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor:
        density = -y * (self.fast_operator(y) / 2 + self.mu * x)
        return 2 / self.sigma**2 * self.norm_weights * density.sum(-1)

    def averaged_force(self, x: Tensor) -> Tensor:
        """The closed form of F, for comparison. No search uses it."""
        return self.slow_drift(x, self.mu * self._response(x))

    def averaged_energy(self, x: Tensor) -> Tensor:
        """The closed form of W, for comparison. No search uses it."""
        quadratic = -x * (self.slow_operator(x) + self.mu**2 * self._response(x)) / 2
        return self.norm_weights * (quadratic + (x**2 - 1) ** 2 / 4).sum(-1)
