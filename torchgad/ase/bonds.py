"""ASE's constraints on distances: bonds of a fixed length, and Hookean springs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic
from torch import Tensor

from torchgad.core.confidence import SINGULAR
from torchgad.core.state import Array
from torchgad.models.chart import host
from torchgad.models.frozen import FrozenModes

# Newton's steps that bring the bonds to their lengths, from as far as a first path strays.
_ITERATIONS = 8


def _shortest(atoms: Atoms, arms: Tensor) -> Tensor:
    """The nearest images of vectors (..., 3)."""
    if not atoms.pbc.any():
        return arms
    plain = host(arms.nan_to_num(0.0, 0.0, 0.0)).reshape(-1, 3)
    return arms + arms.new_tensor(find_mic(plain, atoms.cell, atoms.pbc)[0] - plain).view_as(arms)


def uses_minimum_image(constraint: Any) -> bool:
    """Return whether ASE measures the bonds of `constraint` between nearest images."""
    return bool(getattr(constraint, "mic", True))


def fixed_bonds(atoms: Atoms, name: str, constraint: Any) -> list[tuple[float, int, int]] | None:
    """The length and the atoms of each, or None if this constraint holds anything else."""
    if name == "FixBondLengths":
        lengths, pairs = constraint.bondlengths, constraint.pairs
        given = zip([None] * len(pairs) if lengths is None else lengths, pairs, strict=True)
    elif name == "FixInternals" and constraint.n == len(constraint.bonds):
        given = constraint.bonds
    else:
        return None
    mic = uses_minimum_image(constraint)
    return [(size or atoms.get_distance(i, j, mic=mic), i, j) for size, (i, j) in given]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class HeldBonds(FrozenModes):
    """Every point stands for the one that `pinned` gives, so a stretch changes no energy."""

    curved = True
    atoms: Atoms
    bonds: list[tuple[float, int, int]]
    direct_indices: tuple[int, ...] = ()  # of the bonds that do not use the minimum image

    def _compute_direct_vectors(self, positions: Array) -> Array:
        """Return the vectors (d, 3) of the direct bonds at `positions` (atoms, 3)."""
        pairs = np.array([self.bonds[index][1:] for index in self.direct_indices], dtype=int)
        return np.diff(positions[pairs.reshape(-1, 2)], axis=1)[:, 0]

    def changes_direct_bond(self, x: Array) -> bool:
        """Return whether x (n,), which has `atoms` at other images, changes a direct bond."""
        return not np.allclose(
            self._compute_direct_vectors(x.reshape(-1, 3) - self.atoms.positions), 0
        )

    def _select_images(self, vectors: Tensor) -> Tensor:
        """Return the image of each of `vectors` (..., k, 3) whose length is constrained.

        That of a direct bond is the vector itself, unless an atom was moved to another image. The
        image beside the bond's vector in `atoms` is then closer to the constrained length.
        """
        selected, indices = _shortest(self.atoms, vectors), list(self.direct_indices)
        if not (indices and self.atoms.pbc.any()):
            return selected
        direct = vectors[..., indices, :]
        initial = vectors.new_tensor(self._compute_direct_vectors(self.atoms.positions))
        unwrapped = initial + _shortest(self.atoms, direct - initial)
        lengths = vectors.new_tensor([[self.bonds[index][0]] for index in indices])
        errors = [(each.norm(dim=-1, keepdim=True) - lengths).abs() for each in (direct, unwrapped)]
        selected[..., indices, :] = torch.where(errors[0] <= errors[1], direct, unwrapped)
        return selected

    def _stretches(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(..., k), and the parts of their slopes (..., k, n) that the other constraints allow."""
        lengths, *ends = map(list, zip(*self.bonds, strict=True))
        first, second = (
            torch.eye(len(self.atoms), dtype=x.dtype, device=x.device)[i] for i in ends
        )
        arms = self._select_images((second - first) @ x.unflatten(-1, (-1, 3)))
        sizes = arms.norm(dim=-1, keepdim=True)
        slopes = ((second - first)[..., None] * (arms / sizes)[..., None, :]).flatten(-2)
        return sizes[..., 0] - x.new_tensor(lengths), super().pinned(slopes, 0.0 * self.mask)

    def pinned(self, x: Tensor, home: Any) -> Tensor:
        return self.retracted(super().pinned(x, home))

    def retracted(self, x: Tensor) -> Tensor:
        """A ridge allows bonds that are held twice, as between two fixed atoms."""
        ridge = torch.finfo(x.dtype).eps ** 0.5 * torch.eye(len(self.bonds), dtype=x.dtype)
        for _ in range(_ITERATIONS):
            stretches, slopes = self._stretches(x)
            pulls = torch.linalg.solve_ex(slopes @ slopes.mT + ridge.to(x.device), stretches)[0]
            x = x - (pulls[..., None] * slopes).sum(-2)
        return x

    def normals(self, x: Tensor) -> Tensor:
        return torch.cat([super().normals(x), self._stretches(x.detach())[1]], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Hookeans:
    """x (batch, n) -> the energy of these springs, each given as its `todict` has it."""

    atoms: Atoms
    springs: list[dict[str, Any]]

    def _extension(self, x: Tensor, a1: int, a2: Any, rt: float | None, **_: Any) -> Tensor:
        places = x.unflatten(1, (-1, 3))
        other = x.new_tensor(np.asarray(a2, dtype=float)) if np.ndim(a2) else places[:, a2]
        if np.size(a2) == 4:  # a plane
            return ((places[:, a1] @ other[:3] + other[3]) / other[:3].norm()).clamp(min=0)
        squares = _shortest(self.atoms, other - places[:, a1]).square().sum(1)
        return (squares.clamp(min=SINGULAR**2).sqrt() - (rt or 0.0)).clamp(min=0)

    def _energies(self, x: Tensor) -> list[Tensor]:
        return [spring["k"] / 2 * self._extension(x, **spring) ** 2 for spring in self.springs]

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack(self._energies(x)).sum(0)

    @property
    def anchored(self) -> bool:
        """Whether any ties an atom to the laboratory."""
        return any(np.ndim(spring["a2"]) for spring in self.springs)

    def pulls(self, x: Tensor) -> Tensor:
        """(batch, springs, n): the direction of each one's force, or zero if it is slack."""
        with torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            slopes = [torch.autograd.grad(part.sum(), x)[0] for part in self._energies(x)]
        return torch.nn.functional.normalize(torch.stack(slopes, 1), dim=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class SlackMotions:
    """The parts of rigid motions that stretch no spring."""

    motions: Callable[[Tensor], Tensor]
    springs: Hookeans

    def __call__(self, x: Tensor) -> Tensor:
        every = self.motions(x)
        work = every @ self.springs.pulls(x).mT
        return every - work @ torch.linalg.pinv(work, atol=torch.finfo(x.dtype).eps ** 0.5) @ every
