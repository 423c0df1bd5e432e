"""Models with no fast variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgad.core.arguments import choice, function
from torchgad.core.autograd import variable
from torchgad.models.base import Direct, one_per_row
from torchgad.models.rigid import RigidBodyModes

_NO_GRADIENT = (
    "energy must be differentiable by autograd, but its value is not connected to x. Look for "
    "detach(), no_grad(), item() or NumPy in it. If it has its own forces, pass those to "
    "VectorField instead"
)


class Potential(Direct):
    """F = -grad energy, where `energy(x)` returns (batch,) or (batch, 1).

    Args:
        zero_modes: x (batch, n) -> (batch, k, n), directions along which the energy is constant.
        period: a number, or one per variable with None for the non-periodic.
    """

    is_gradient = True

    def __init__(
        self,
        energy: Callable[[Tensor], Tensor],
        zero_modes: Callable[[Tensor], Tensor] | None = None,
        period: float | Sequence[float | None] | None = None,
    ) -> None:
        super().__init__()
        self.energy = function("energy", energy)
        self._declare(zero_modes=zero_modes, period=period)

    def forward(self, x: Tensor) -> Tensor:
        """The energy of each row, (batch,)."""
        graph = torch.is_grad_enabled()
        with torch.enable_grad():  # the energy may call autograd itself
            energy = self._total(variable(x))
        return energy if graph else energy.detach()

    def _total(self, x: Tensor) -> Tensor:
        return one_per_row("energy", self.energy(x), len(x))

    def energy_and_force(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both from one call, and differentiable if gradients are enabled."""
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            x = variable(x)
            energy = self(x)
            slope = None
            if energy.requires_grad:
                (slope,) = torch.autograd.grad(
                    energy.sum(), x, create_graph=graph, retain_graph=True, allow_unused=True
                )
        if slope is None:
            raise ValueError(_NO_GRADIENT)
        # Autograd would silently round the force of an energy that changes precision inside.
        return (energy if graph else energy.detach()), self._as_force(slope).to(energy.dtype)

    def force(self, x: Tensor) -> Tensor:
        return self.energy_and_force(x)[1]

    def _check_start(self, x0: Tensor, y0: Tensor | None) -> None:
        if isinstance(self.zero_modes, RigidBodyModes):
            self.zero_modes.atoms(x0)


class VectorField(Direct):
    """dx/dt = field(x), where `field(x)` returns (batch, n) as a tensor or a NumPy array.

    `is_gradient` declares that it is minus a gradient. The rest is as in `Potential`.
    """

    def __init__(
        self,
        field: Callable[[Tensor], Tensor],
        period: float | Sequence[float | None] | None = None,
        *,
        is_gradient: bool = False,
        zero_modes: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.field = function("field", field)
        self._declare(zero_modes=zero_modes, period=period)
        if choice("is_gradient", is_gradient, (True, False)):  # a subclass may declare it too
            self.is_gradient = True

    def force(self, x: Tensor) -> Tensor:
        graph = torch.is_grad_enabled()
        with torch.enable_grad():  # the field may call autograd itself, or write to its argument
            force = self.field((x if graph else x.detach()).clone())
        if isinstance(force, np.ndarray):
            return torch.tensor(np.ascontiguousarray(force), device=x.device)
        return force if graph or not isinstance(force, Tensor) else force.detach()
