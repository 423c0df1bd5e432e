"""The translations and rotations of a set of atoms."""

from __future__ import annotations

import dataclasses
import itertools
import math

import torch
from torch import Tensor

from torchgad.core.arguments import count

# A pair this much closer than atoms typically are to their second neighbour is named as a clash.
_CLASH = 0.4


@dataclasses.dataclass(frozen=True)
class RigidBodyModes:
    """x (batch, atoms * dim) -> orthonormal rows (batch, k, atoms * dim).

    A rotation that moves no atom, as about the axis of a linear molecule, is a row of zeros.
    """

    dim: int

    def atoms(self, x: Tensor) -> Tensor:
        if x.shape[-1] % self.dim:
            raise ValueError(
                f"x0 must hold {self.dim} coordinates for each atom, as rigid_body_modes(dim="
                f"{self.dim}) was given, but has {x.shape[-1]} entries"
            )
        return x.unflatten(-1, (-1, self.dim))

    def __call__(self, x: Tensor) -> Tensor:
        atoms = self.atoms(x.detach())
        axes = torch.eye(self.dim, dtype=x.dtype, device=x.device)
        shifts = axes.repeat(1, atoms.shape[-2]) / math.sqrt(atoms.shape[-2])
        shifts = shifts.expand(*x.shape[:-1], *shifts.shape)
        if self.dim == 1:
            return shifts
        arms = atoms - atoms.mean(-2, keepdim=True)
        turns = [
            (arms[..., i, None] * axes[j] - arms[..., j, None] * axes[i]).flatten(-2)
            for i, j in itertools.combinations(range(self.dim), 2)
        ]
        _, sizes, rows = torch.linalg.svd(torch.stack(turns, -2), full_matrices=False)
        # A bend that is below the square root of rounding changes the energy by less than rounding.
        moves = sizes > math.sqrt(torch.finfo(x.dtype).eps) * sizes[..., :1]
        return torch.cat([shifts, rows * moves.unsqueeze(-1)], -2)

    def shape(self, x: Tensor) -> Tensor:
        """The sorted distances between the atoms of x (batch, n), which no symmetry changes."""
        return torch.stack([torch.pdist(atoms) for atoms in self.atoms(x)]).sort(-1).values

    def clash(self, x: Tensor) -> str:
        """A sentence on the closest pair of atoms in x (n,), or nothing if it is not close."""
        atoms = self.atoms(x)
        if len(atoms) < 3:
            return ""
        gaps = (atoms[:, None] - atoms).norm(dim=-1).fill_diagonal_(math.inf)
        typical = float(gaps.sort(1).values[:, 1].median())
        i, j = divmod(int(gaps.argmin()), len(atoms))
        if gaps[i, j] > _CLASH * typical:
            return ""
        return (
            f"Atoms {i} and {j} clash at the start: they are {float(gaps[i, j]):.3g} apart, where "
            f"neighbours are typically {typical:.3g} apart. Move them, or relax with index=0 first."
        )


def rigid_body_modes(dim: int = 3) -> RigidBodyModes:
    """The `zero_modes` of free atoms in `dim` dimensions, stored flat, atom by atom."""
    return RigidBodyModes(count("dim", dim))
