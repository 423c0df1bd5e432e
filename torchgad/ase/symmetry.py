"""The motions of an `Atoms` that change no energy, or that its constraints forbid."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchgad.ase.bonds import Hookeans, SlackMotions
from torchgad.core.state import Array
from torchgad.models.chart import host, norm
from torchgad.models.frozen import FrozenModes
from torchgad.models.rigid import RigidBodyModes

# In eV/Å: a force along the rotations is a torque if it exceeds this, and also this many times the
# force along the translations, which shows the calculator's noise.
_LEAST_TORQUE, _NOISES = 1e-4, 10.0


@dataclasses.dataclass(frozen=True, eq=False)
class Motions:
    """Rigid motions, each a row of six numbers: a translation, and a rotation about `pivot`."""

    twists: Array
    pivot: Array

    def __call__(self, x: Tensor) -> Tensor:
        shifts, axes = x.new_tensor(self.twists)[None, :, None].chunk(2, -1)
        arms = (x.detach().unflatten(1, (-1, 3)) - x.new_tensor(self.pivot))[:, None]
        return (shifts + torch.linalg.cross(axes, arms)).flatten(2)


@dataclasses.dataclass(frozen=True, eq=False)
class HeldMotions:
    """The `count` combinations of the motions that move nothing which is held.

    Which those are depends on x, since an atom that is held to a line or a plane slides along it.
    """

    motions: Motions
    held: FrozenModes
    home: Array
    count: int

    def __call__(self, x: Tensor) -> Tensor:
        every = host(self.motions(self.held.pinned(x, self.home)))
        allowed = self.held.allowed(every)
        mixes = np.linalg.svd(every - allowed, full_matrices=False)[0][..., -self.count :]
        return x.new_tensor(mixes.swapaxes(1, 2) @ allowed)


def generic_move(size: int) -> Array:
    """A fixed move of all entries, which no symmetry or constraint is likely to single out."""
    return np.sin(np.arange(1.0, size + 1) ** 2)


def feels_torque(motions: Callable[[Tensor], Tensor], x: Array, force: Array) -> bool:
    modes = linalg.orth(host(motions(torch.tensor(x[None], device="cpu")))[0].T, 1e-8)
    drift = norm(force.reshape(-1, 3).sum(0)) / (len(x) / 3) ** 0.5
    # With fixed atoms the net force is no noise, but then neither does a translation count.
    drift *= bool(np.allclose(modes @ modes.sum(0), 1))
    return norm(force @ modes) > _LEAST_TORQUE + _NOISES * drift


def zero_modes(
    home: Array, axes: Array, held: FrozenModes, springs: Hookeans | None
) -> Callable[[Tensor], Tensor] | None:
    """What is held, and the rigid motions that move neither that nor the periodic `axes` (k, 3)."""
    anchored = springs is not None and springs.anchored
    free = held.rows is None and not (held.mask.any() or held.curved or anchored)
    if free and not len(axes):
        return RigidBodyModes(3)
    turned = np.cross(np.eye(3), axes[:, None]).swapaxes(1, 2).reshape(-1, 3)
    turns = linalg.null_space(turned, 1e-8).T if len(axes) else np.eye(3)
    motions = Motions(linalg.block_diag(np.eye(3), turns), home.reshape(-1, 3).mean(0))
    if free:
        return motions
    # Counted away from home, where more may seem allowed because the atoms happen to line up.
    generic = home + held.allowed(generic_move(len(home)))
    every = host(motions(torch.tensor(generic[None], device="cpu")))[0]
    count = len(every) - int(np.linalg.matrix_rank(every - held.allowed(every), 1e-6))
    others: Any = HeldMotions(motions, held, home, count) if count and len(home) > 3 else None
    if others and springs and anchored:
        others = SlackMotions(others, springs)
    return dataclasses.replace(held, others=others)
