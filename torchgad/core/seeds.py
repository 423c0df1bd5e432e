"""Random numbers that never touch the global generators."""

from __future__ import annotations

import hashlib

import torch
from torch import Tensor

from torchgad.core.arguments import count
from torchgad.core.state import Stateful


def derive(*keys: int) -> int:
    """A seed that is unrelated to the seed of any other keys."""
    digest = hashlib.blake2b(repr(keys).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device=device).manual_seed(seed)


def normal(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    source = generator(seed, like.device)
    dtype, device = like.dtype, like.device
    with torch._C._DisableFuncTorch():  # vmap refuses to draw, though a seeded draw is a constant
        return torch.randn(shape, generator=source, dtype=dtype, device=device)


class Seeds(Stateful):
    """Hands out one seed for each draw, so a search's whole random state is two integers."""

    saved = ("root", "drawn")

    def __init__(self, seed: int | None) -> None:
        if seed is None:
            seed = int(torch.randint(2**62, (), dtype=torch.int64, device="cpu"))
        self.root = count("seed", seed, least=-(2**63))
        self.drawn = 0

    @property
    def key(self) -> int:
        """Names this place in the sequence, and draws nothing."""
        return derive(self.root, self.drawn, 1)

    def next(self) -> int:
        self.drawn += 1
        return derive(self.root, self.drawn)
