"""The normals that drive the fast process, which cost more than its compiled steps do."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgad.core.seeds import generator

# A row shorter than this fills no vector register, so kernels run along the replicas instead.
NARROW = 16
# Normals that are transformed together, few enough for all the passes over them to stay in cache.
_CHUNK = 2**16
# 2³² over the golden ratio, as a signed word. A random word and its product with this form a
# lattice that fills the square evenly, so one word gives both the radius and the angle of a pair.
_GOLDEN = np.int32(0x9E3779B9 - 2**32)


def _box_muller(source: np.random.BitGenerator, pairs: np.ndarray) -> None:
    """Fill (rows, 2, count) from NumPy's bits, in half the time of torch's CPU generator."""
    rows, _, count = pairs.shape
    bits = source.random_raw((rows, -(-count // 2))).view(np.int32)[:, :count]
    radius = bits.astype(np.float32)
    bits *= _GOLDEN
    angle = bits.astype(np.float32)
    np.abs(radius, out=radius)
    radius += 0.5
    radius *= 2.0**-31
    np.log2(radius, out=radius)
    radius *= -2 * math.log(2)
    np.sqrt(radius, out=radius)
    angle *= math.pi * 2.0**-31
    np.sin(angle, out=pairs[:, 0])
    np.cos(angle, out=pairs[:, 1])
    pairs *= radius[:, None]


class Noise:
    """A stream of standard normals in float32, which are several times cheaper than float64.

    On a CPU one 32-bit word gives a pair of them, which reach 6.6 standard deviations.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self._device = device
        self._source = (
            np.random.SFC64(seed % 2**64) if device.type == "cpu" else generator(seed, device)
        )

    def _flat(self, draws: int, count: int) -> Tensor:
        """(draws, count), each row as if it were drawn alone."""
        source = self._source
        if isinstance(source, torch.Generator):
            flat = torch.empty(draws, count, dtype=torch.float32, device=self._device)
            for row in flat:
                row.normal_(generator=source)
            return flat
        values = np.empty((draws, count + count % 2), dtype=np.float32)
        for start in range(0, count, _CHUNK):
            _box_muller(source, values[:, start : start + _CHUNK].reshape(draws, 2, -1))
        return torch.from_numpy(values[:, :count])

    def blocks(self, steps: int, replicas: int, channels: int, length: int) -> Iterator[Tensor]:
        """Normals for `steps` steps, as tensors (length, replicas, channels) laid out by column.

        The last may be shorter. Small ones are drawn together, which does not change their values.
        """
        while steps:
            length = min(length, steps)
            count = length * replicas * channels
            draws = max(1, min(steps // length, _CHUNK // count))
            flat, steps = self._flat(draws, count), steps - draws * length
            if channels < NARROW:
                yield from flat.view(draws, length, channels, replicas).mT.unbind(0)
            else:
                yield from flat.view(draws, length, replicas, channels).unbind(0)


def by_column(tensor: Tensor) -> Tensor:
    """The same values as kernels take them: short rows are stored one column after another."""
    if tensor.ndim < 2 or tensor.shape[-1] >= NARROW:
        return tensor.contiguous()
    return tensor.mT.contiguous().mT


def by_row(normals: Tensor, like: Tensor) -> Tensor:
    """Normals as eager steps take them: contiguous, and in the dtype of `like`."""
    if normals.is_contiguous() or normals.shape[-1] >= NARROW:
        return normals.to(like.dtype)
    # A copy for each channel is several times faster than one whose inner loop is this short.
    rows = like.new_empty(normals.shape)
    for target, source in zip(rows.unbind(-1), normals.unbind(-1), strict=True):
        target.copy_(source)
    return rows
