"""Runs a block of steps on a kernel that was built for other numbers of steps and replicas."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgad.engines.compiler.trace import Function
from torchgad.engines.noise import by_column


def loop_kernel(kernel: Function, carried: int, step_count: int) -> Function:
    """Extend a kernel for `repeat` over `step_count` steps to any multiple of that number.

    Args:
        kernel: takes normals (step_count, replicas, k), the state, and further arguments.
        carried: the number of tensors in the state.
    """

    def run_steps(normals: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        if len(normals) == step_count:
            return kernel(normals, *arguments)
        state, constants = arguments[:carried], arguments[carried:]
        outputs = []
        for chunk in normals.split(step_count):
            results = kernel(chunk, *state, *constants)
            state = tuple(results[:carried])
            outputs.append(results[carried:])
        return [*state, *map(torch.cat, zip(*outputs, strict=True))]

    return run_steps


def select_replicas(tensors: Sequence[Tensor], start: int, count: int) -> list[Tensor]:
    """Return `count` replicas of each tensor from the index `start` on, wrapping round at the end.

    Replicas lie along the last axis but one. A tensor with fewer axes is shared, and is kept as is.
    """
    selected = list(tensors)
    for index, tensor in enumerate(tensors):
        if tensor.ndim >= 2 and (start, count) != (0, tensor.shape[-2]):
            rows = torch.arange(start, start + count, device=tensor.device) % tensor.shape[-2]
            selected[index] = by_column(tensor.index_select(-2, rows))
    return selected


def tile_kernel(kernel: Function, argument_count: int, row_count: int) -> Function:
    """Adapt a kernel for `row_count` replicas to any number of them, as they do not interact.

    Args:
        kernel: takes normals (steps, row_count, k), further arguments, and captured tensors.
        argument_count: the number of its arguments before the captured tensors.
    """

    def run_tiles(*tensors: Tensor) -> Sequence[Tensor]:
        arguments, captured = tensors[:argument_count], tensors[argument_count:]
        replica_count = arguments[0].shape[1]
        tiles = [
            kernel(*select_replicas(arguments, start, row_count), *captured)
            for start in range(0, replica_count, row_count)
        ]
        results = (torch.cat(parts, -2) for parts in zip(*tiles, strict=True))
        return [by_column(result[..., :replica_count, :]) for result in results]

    return run_tiles
