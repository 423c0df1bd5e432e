"""Linear operators on fields that a fast transform makes diagonal."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgad.core.arguments import choice, count, positive

# From this many variables on, a vector that declares no operator may still be a field.
LEAST_FIELD = 16
# Reflecting a field with this sign about its last wall makes it periodic on twice the length.
_MIRROR = {"neumann": 1, "dirichlet": -1, "periodic": 0}


def _per_axis(name: str, value: Any, axes: int) -> list[Any]:
    entries = list(value) if isinstance(value, (list, tuple)) else [value] * axes
    if len(entries) != axes:
        raise ValueError(f"{name} must have one entry per axis ({axes}), but was {value!r}")
    return entries


class Operator:
    """A function of a `Laplacian`, applied to the last axis of a tensor in O(n log n).

    `2.0 * laplacian - 1.0` is the operator 2Δ - I. A list in place of a number gives each
    component of the field its own coefficient. Operators are constants: they hold no parameters.
    """

    def __init__(self, shape: tuple[int, ...], mirrors: tuple[int, ...], symbol: Tensor) -> None:
        self.shape = shape
        self.mirrors = mirrors
        self.symbol = symbol  # (components, *frequencies), float64 on the CPU
        self.size = len(symbol) * math.prod(shape)
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def eigenvalues(self, like: Tensor) -> Tensor:
        """The symbol, with the dtype and device of `like`."""
        key = (like.dtype, like.device)
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = self.symbol.to(device=like.device, dtype=like.dtype)
        return self._copies[key]

    def filter(self, field: Tensor, gains: Tensor) -> Tensor:
        """Multiply each eigenmode of `field` by its entry of `gains`, shaped like the symbol."""
        if field.shape[-1] != self.size:
            raise ValueError(
                f"the operator acts on fields of size {self.size} (grid {self.shape}), "
                f"but the field has size {field.shape[-1]}"
            )
        axes = tuple(range(-len(self.shape), 0))
        grid = field.unflatten(-1, (len(self.symbol), *self.shape))
        for axis, sign in zip(axes, self.mirrors, strict=True):
            if sign:
                grid = torch.cat([grid, grid.flip(axis) if sign > 0 else -grid.flip(axis)], axis)
        sizes = grid.shape[axes[0] :]
        grid = torch.fft.irfftn(torch.fft.rfftn(grid, dim=axes) * gains, s=sizes, dim=axes)
        for axis, points in zip(axes, self.shape, strict=True):
            grid = grid.narrow(axis, 0, points)
        return grid.reshape(field.shape)

    def __call__(self, field: Tensor) -> Tensor:
        return self.filter(field, self.eigenvalues(field))

    def map(self, function: Callable[[Tensor], Tensor]) -> Operator:
        """The operator with eigenvalues function(λ): `map(lambda k: 1 / (1 - k))` is (I - Δ)⁻¹."""
        symbol = function(self.symbol)
        if symbol.shape != self.symbol.shape or not bool(symbol.isfinite().all()):
            raise ValueError("the function must give one finite value for each eigenvalue")
        return Operator(self.shape, self.mirrors, symbol)

    def same_grid(self, other: Operator) -> bool:
        return (self.shape, self.mirrors, self.size) == (other.shape, other.mirrors, other.size)

    def _operand(self, other: Any) -> Tensor:
        if isinstance(other, Operator):
            if not self.same_grid(other):
                raise ValueError("operators must share a grid and boundaries to be combined")
            return other.symbol
        value = torch.as_tensor(other, dtype=torch.float64, device="cpu")
        if value.requires_grad:
            raise TypeError(
                "an operator's coefficients must be constants: declare it with float(value), and "
                "use the parameter itself in the drift, as in value * laplacian(u)"
            )
        if value.numel() not in (1, len(self.symbol)):
            raise ValueError(
                f"a coefficient must be a number or one per component ({len(self.symbol)}), "
                f"but has {value.numel()} entries"
            )
        return value.reshape(-1, *[1] * len(self.shape))

    def __mul__(self, other: Any) -> Operator:
        return self.map(lambda symbol: symbol * self._operand(other))

    def __add__(self, other: Any) -> Operator:
        return self.map(lambda symbol: symbol + self._operand(other))

    def __sub__(self, other: Any) -> Operator:
        return self.map(lambda symbol: symbol - self._operand(other))

    def __neg__(self) -> Operator:
        return self * -1.0

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    __rmul__ = __mul__
    __radd__ = __add__

    def __repr__(self) -> str:
        low, high = float(self.symbol.min()), float(self.symbol.max())
        return f"Operator(grid={self.shape}, eigenvalues from {low:.6g} to {high:.6g})"


class Laplacian(Operator):
    """The central-difference Laplacian on a cell-centred grid.

    Fields are stored flat: component by component, each in row-major order.

    Args:
        points: cells along each axis, a number or a pair.
        boundary: "neumann", "dirichlet" or "periodic", for all axes or for each.
        length: the side of the domain, for all axes or for each.
        components: how many fields share the grid.
    """

    def __init__(
        self,
        points: int | Sequence[int],
        boundary: str | Sequence[str] = "neumann",
        length: float | Sequence[float] = 1.0,
        components: int = 1,
    ) -> None:
        sides = points if isinstance(points, Sequence) else [points]
        shape = tuple(count("points", side, least=2) for side in sides)
        ends = [choice("boundary", b, _MIRROR) for b in _per_axis("boundary", boundary, len(shape))]
        lengths = [positive("length", side) for side in _per_axis("length", length, len(shape))]
        self.spacing = tuple(side / cells for side, cells in zip(lengths, shape, strict=True))
        self.cell_volume = math.prod(self.spacing)
        symbol = torch.zeros(count("components", components), dtype=torch.float64, device="cpu")
        for axis, (cells, end, dx) in enumerate(zip(shape, ends, self.spacing, strict=True)):
            extended = 2 * cells if _MIRROR[end] else cells
            last = axis == len(shape) - 1
            waves = (torch.fft.rfftfreq if last else torch.fft.fftfreq)(
                extended, dtype=torch.float64, device="cpu"
            )
            if end == "dirichlet":  # an odd field has no constant mode: keep the symbol invertible
                waves[0] = waves[1]
            symbol = symbol.unsqueeze(-1) - (2 * torch.sin(math.pi * waves) / dx) ** 2
        super().__init__(shape, tuple(_MIRROR[end] for end in ends), symbol)

    def coordinates(self) -> tuple[Tensor, ...]:
        """The cell centres along each axis, each flat like one component of a field, in float64."""
        centres = [
            (torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5) * dx
            for cells, dx in zip(self.shape, self.spacing, strict=True)
        ]
        return tuple(axis.reshape(-1) for axis in torch.meshgrid(*centres, indexing="ij"))

    def white_noise(self, sigma: Any) -> Any:
        """What `fast_diffusion` returns for space-time white noise of strength `sigma`."""
        return sigma / math.sqrt(self.cell_volume)
