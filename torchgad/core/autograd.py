"""Derivatives by plain autograd, and the differences that test them.

Plain autograd also works on modules that `torch.func` cannot transform.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

# The lengths of the differences that test a slope, as shares of the direction that is given. With a
# whole ratio, values that are rounded to a grid would give equal differences.
_LADDER = tuple(1e-2 / 3.71**rung for rung in range(6))
# A difference within this share of the slope confirms it. Four in a row refute it if they differ
# from each other by less than this share of their distance from it.
_AGREES, _SETTLED = 1e-3, 0.05


def variable(z: Tensor) -> Tensor:
    """A new node equal to `z`, so that a derivative with respect to it is a partial one."""
    z = z.clone() if torch.is_grad_enabled() else z.detach()
    return z if z.requires_grad else z.requires_grad_()


def pull_back(output: Tensor, source: Tensor, cotangent: Tensor, *, graph: bool = False) -> Tensor:
    """The product (d output / d source)ᵀ cotangent, which is zero where nothing connects them."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    (product,) = torch.autograd.grad(
        output, source, cotangent, retain_graph=True, create_graph=graph, allow_unused=True
    )
    return torch.zeros_like(source) if product is None else product


def gradient(energy: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The gradient of each row's energy, itself differentiable if gradients are enabled."""
    if torch._C._are_functorch_transforms_active():
        return torch.func.grad(lambda rows: energy(rows).sum())(z)
    graph = torch.is_grad_enabled()
    z = variable(z)
    with torch.enable_grad():
        value = energy(z)
        return pull_back(value, z, torch.ones_like(value), graph=graph)


def push_forward(function: Callable[[Tensor], Tensor], at: Tensor, tangent: Tensor) -> Tensor:
    """The product (d function / d at) tangent, differentiable if gradients are enabled."""
    graph = torch.is_grad_enabled()
    at = variable(at)
    with torch.enable_grad():
        output = function(at)
        dual = torch.zeros_like(output, requires_grad=True)
        transposed = pull_back(output, at, dual, graph=True)
    return pull_back(transposed, dual, tangent, graph=graph)


def nodes(outputs: Iterable[Tensor]) -> Iterator[Any]:
    """The graph behind the outputs, in an order that repeats."""
    pending = [t.grad_fn for t in outputs if t.grad_fn is not None]
    seen = set(pending)
    while pending:
        yield (node := pending.pop())
        for parent, _ in node.next_functions:
            if parent is not None and parent not in seen:
                seen.add(parent)
                pending.append(parent)


def leaves(outputs: Iterable[Tensor]) -> list[Tensor]:
    """Every tensor that `backward` on the outputs would give a gradient, closures' included."""
    outputs = list(outputs)
    found = [t for t in outputs if t.requires_grad and t.grad_fn is None]
    found += [node.variable for node in nodes(outputs) if hasattr(node, "variable")]
    return list({id(t): t for t in found}.values())


def hides_slope(energy: Callable[[Tensor], Tensor], point: Tensor, direction: Tensor) -> bool:
    """Whether autograd misses a part of the energy at `point` (n,), as under `detach`.

    A backward that is written by hand is taken at its word.
    """
    with torch.enable_grad():
        row = variable(point[None].detach())
        value = energy(row)
        slope = pull_back(value, row, torch.ones_like(value))[0] @ direction
    by_hand = any(isinstance(node, BackwardCFunction) for node in nodes([value]))
    return not by_hand and refutes(lambda rows: energy(rows).detach(), point, direction, slope)


def difference_length(size: float, length: float, eps: float) -> float:
    """Where the truncation and the rounding of a central difference are equal.

    The point has the norm `size`, and the function bends over `length`.
    """
    return max((eps * (size + length) * length**2) ** (1 / 3), 16 * eps * size)


def refutes(
    function: Callable[[Tensor], Tensor], point: Tensor, direction: Tensor, slope: Tensor
) -> bool:
    """Whether central differences settle on another derivative than `slope`, in any entry.

    `function` maps rows like `point` (n,) to rows like `slope`. Noise, rounding, a jump or a NaN
    keeps the differences from settling, and so refutes nothing.
    """
    lengths = point.new_tensor(_LADDER)[:, None]
    values = function(point + torch.cat([lengths, -lengths]) * direction)
    ahead, behind = values.double().reshape(2, len(lengths), -1)
    found = (ahead - behind) / (2 * lengths)
    misfit = (found - slope.double().flatten()).abs()
    scatter = found.diff(dim=0).abs().unfold(0, 3, 1).sum(2)
    settled = (scatter < _SETTLED * misfit[:-3]) & (found[:-3] != 0)
    return bool((settled.any(0) & ~(misfit <= _AGREES * found.abs()).any(0)).any())
