"""Collective variables of atoms, as modules from flat positions (batch, 3 atoms) to (batch, k).

Each has a `period` and a name for every output. Atoms are counted from zero. Inside a model with
a periodic cell they use that cell, at any depth of a module.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgad.core.arguments import count, finite_tensor, function
from torchgad.core.cell import Cell, cell_context

__all__ = ["Angles", "Distances", "Positions", "Torsions", "apply_minimum_image", "get_cell"]

# A reference whose second moment across its axis is below this share of that along it is a line.
_STRAIGHT = 1e-6


def _indices(name: str, given: Any, size: int | None) -> Tensor:
    """Rows of `size` different atoms, of which one may stand alone; or with None, one such row."""
    rows = given.tolist() if hasattr(given, "tolist") else given
    try:
        rows = list(rows)
        rows = [list(row) for row in rows] if size and hasattr(rows[0], "__len__") else [rows]
    except (TypeError, IndexError):
        raise ValueError(f"{name} must be a list of atom indices, but was {given!r:.60}") from None
    for row in rows:
        atoms = {count(f"an atom index in {name}", atom, least=0) for atom in row}
        if len(atoms) < len(row) or len(row) != (size or max(len(row), 3)):
            wanted = f"rows of {size}" if size else "at least 3"
            raise ValueError(f"{name} must hold {wanted} different atoms, but holds {row!r:.60}")
    return torch.tensor(rows if size else rows[0], dtype=torch.long, device="cpu")


def get_cell() -> Tensor | None:
    """Return the periodic cell of the model that is evaluating the calling variable, or None.

    It is (3, 3) in float64 on the CPU, with one lattice vector a row, in the unit of the positions.
    A non-periodic axis has a row of zeros. Under a barostat it changes between calls.
    """
    return None if cell_context.cell is None else torch.as_tensor(cell_context.cell.vectors).clone()


def apply_minimum_image(displacements: Tensor) -> Tensor:
    """Return the shortest periodic image of each of `displacements`, (..., 3), in `get_cell()`.

    They are returned unchanged if there is no cell.
    """
    if displacements.shape[-1:] != (3,):
        shape = tuple(displacements.shape)
        raise ValueError(f"displacements must have shape (..., 3), but has shape {shape}")
    if cell_context.cell is None or not cell_context.images_enabled:
        return displacements
    return displacements - cell_context.cell.find_translations(displacements.detach())


def _parse_cell(cell: Any, pbc: Any) -> np.ndarray:
    """Return the lattice vectors (3, 3), with a row of zeros for each non-periodic axis."""
    cell = _in_nanometres(list(cell) if isinstance(cell, tuple) else cell)
    vectors = finite_tensor("cell", cell, torch.device("cpu")).numpy()
    if vectors.shape not in ((3,), (3, 3)):
        raise ValueError(f"cell must have shape (3,) or (3, 3), but has shape {vectors.shape}")
    flags = np.array(pbc.tolist() if isinstance(pbc, Tensor) else pbc)
    if flags.shape not in ((), (3,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"pbc must be one boolean or three, but was {pbc!r:.60}")
    vectors = (np.diag(vectors) if vectors.ndim == 1 else vectors) * flags.reshape(-1, 1)
    if np.linalg.matrix_rank(vectors) < vectors.any(axis=1).sum():
        raise ValueError(f"cell must have linearly independent rows, but is {vectors.tolist()}")
    return vectors


class _OfAtoms(nn.Module):
    _portable = ("atoms", "reference")
    atoms: Tensor

    def __init__(self, atoms: Tensor, names: list[str], period: float | None = None) -> None:
        super().__init__()
        self.register_buffer("atoms", atoms, persistent=False)
        self.names, self.period = names, [period] * len(names)
        self._last = int(atoms.max())

    def _unflatten_positions(self, y: Tensor) -> Tensor:
        """Return the positions (..., atoms, 3) of flat ones, (..., 3 atoms)."""
        if y.shape[-1] % 3 or y.shape[-1] <= 3 * self._last:
            raise ValueError(
                f"{type(self).__name__} names atom {self._last}, so it needs flat positions of at "
                f"least {self._last + 1} atoms, but got shape {tuple(y.shape)}"
            )
        return y.unflatten(-1, (-1, 3))

    def _compute_periodic_arms(self, positions: Tensor, is_rigid: bool = False) -> Tensor | None:
        """Return `Cell.compute_arms` in its own cell or else the active one, if there is any."""
        cell = getattr(self, "_cell", None) or cell_context.cell
        if cell is None or not cell_context.images_enabled:
            return None
        terms = self.atoms[None] if is_rigid else self.atoms
        return cell.compute_arms(positions, terms, tuple(self.names), is_rigid)

    def extra_repr(self) -> str:
        return f"{len(self.names)} variables"


class _Terms(_OfAtoms):
    """Each is a function of the arms (..., atoms - 1, 3) from one of its atoms to the next.

    Args:
        cell: three edge lengths, or three lattice vectors as rows, in the unit of the positions.
            Every arm then takes the minimum image in it, whatever the model's cell.
        pbc: which axes of `cell` are periodic: one boolean, or three. False disables all images.
    """

    of_arms: Callable[[Tensor], Tensor]

    def __init__(
        self, kind: str, atoms: Tensor, cell: Any, pbc: Any, period: float | None = None
    ) -> None:
        super().__init__(atoms, [term_name(kind, row) for row in atoms.tolist()], period)
        if cell is not None or pbc is False:
            vectors = _parse_cell([0, 0, 0] if cell is None else cell, pbc)
            self._cell = Cell(vectors)
            self.cell = vectors.tolist()  # public, so part of a model's identity
        elif pbc is not True:
            raise ValueError(f"pbc={pbc!r:.60} requires a cell, but cell is None")

    def forward(self, y: Tensor) -> Tensor:
        positions = self._unflatten_positions(y)
        arms = self._compute_periodic_arms(positions)
        if arms is None:
            points = positions[..., self.atoms.to(y.device), :]
            arms = points[..., 1:, :] - points[..., :-1, :]
        return self.of_arms(arms)


def term_name(kind: str, atoms: Sequence[int]) -> str:
    return f"{kind} {'-'.join(map(str, atoms))}"


class Torsions(_Terms):
    """The dihedral angle of each four atoms, in radians with period 2π, and with IUPAC's sign."""

    def __init__(self, quads: Any, *, cell: Any = None, pbc: Any = True) -> None:
        super().__init__("torsion", _indices("quads", quads, 4), cell, pbc, math.tau)

    @staticmethod
    def of_arms(arms: Tensor) -> Tensor:  # type: ignore[override]
        first, axis, last = arms.unbind(-2)
        near, far = torch.linalg.cross(first, axis), torch.linalg.cross(axis, last)
        return torch.atan2(axis.norm(dim=-1) * (first * far).sum(-1), (near * far).sum(-1))


class Angles(_Terms):
    """The angle at the middle one of each three atoms, from 0 to π."""

    def __init__(self, triples: Any, *, cell: Any = None, pbc: Any = True) -> None:
        super().__init__("angle", _indices("triples", triples, 3), cell, pbc)

    @staticmethod
    def of_arms(arms: Tensor) -> Tensor:  # type: ignore[override]
        first, last = arms.unbind(-2)
        return torch.atan2(torch.linalg.cross(first, last).norm(dim=-1), -(first * last).sum(-1))


class Distances(_Terms):
    """The distance between each two atoms."""

    def __init__(self, pairs: Any, *, cell: Any = None, pbc: Any = True) -> None:
        super().__init__("distance", _indices("pairs", pairs, 2), cell, pbc)

    @staticmethod
    def of_arms(arms: Tensor) -> Tensor:  # type: ignore[override]
        return arms[..., 0, :].norm(dim=-1)


class Positions(_OfAtoms):
    """The coordinates of `atoms`, after the shift and the turn that fit them best to `reference`.

    `reference` holds the positions of the whole system, or of these atoms alone. Six combinations
    of the outputs never change. Under a restraint they are stiff, and so need no `zero_modes`.
    """

    reference: Tensor

    def __init__(self, atoms: Any, reference: Any) -> None:
        atoms = _indices("atoms", atoms, None)
        super().__init__(atoms, [f"{axis} of atom {i}" for i in atoms.tolist() for axis in "xyz"])
        places = finite_tensor("reference", _in_nanometres(reference), torch.device("cpu"))
        shape, size = tuple(places.shape), places.numel() / 3
        if shape[1:] not in ((), (3,)) or size % 1 or not (size > self._last or size == len(atoms)):
            raise ValueError(
                f"reference must hold the positions of all atoms, or of these {len(atoms)} alone, "
                f"as (atoms, 3) or flat, but has shape {shape}"
            )
        places = places.reshape(-1, 3)[atoms if size > self._last else slice(None)]
        extents = torch.linalg.svdvals(places - places.mean(0)) ** 2
        if not extents[1] > _STRAIGHT * extents[0]:
            raise ValueError("reference must fix a turn, but these atoms lie on one line in it")
        self.register_buffer("reference", places, persistent=False)

    def forward(self, y: Tensor) -> Tensor:
        positions = self._unflatten_positions(y)
        arms = self._compute_periodic_arms(positions, is_rigid=True)
        if arms is None:
            return self.fitted(positions[..., self.atoms.to(y.device), :])
        return self.fitted(nn.functional.pad(arms[..., 0, :, :].cumsum(-2), (0, 0, 1, 0)))

    def fitted(self, places: Tensor) -> Tensor:
        """From (..., atoms, 3), by Kabsch's method.

        Its decomposition has no derivative at a symmetric structure. Two of Newton's steps on
        Eckart's condition change nothing, and carry the first three derivatives instead.
        """
        centre = (reference := self.reference.to(places)).mean(0)
        target, arms = reference - centre, places - places.mean(-2, keepdim=True)
        left, _, right = torch.linalg.svd((arms.detach().mT @ target).nan_to_num(0.0, 0.0, 0.0))
        mirror = (
            left[..., 2:]
            @ right[..., 2:, :]
            * (torch.linalg.det(left @ right) < 0)[..., None, None]
        )
        arms = arms @ (left @ right - 2 * mirror)
        eye = torch.eye(3, dtype=arms.dtype, device=arms.device)
        for _ in range(2):
            moments = arms.mT @ target
            inertia = moments.diagonal(0, -2, -1).sum(-1)[..., None, None] * eye - moments
            torque = torch.linalg.cross(arms, target.expand_as(arms)).sum(-2)
            half = torch.linalg.solve_ex(inertia, torque / 2)[0].unsqueeze(-2).expand_as(arms)
            swept = torch.linalg.cross(half, arms)  # Cayley's form of a turn is smooth at zero
            turned = swept + torch.linalg.cross(half, swept)
            arms = arms + 2 * turned / (1 + half.square().sum(-1, keepdim=True))
        return (arms + centre).flatten(-2)


def _in_nanometres(positions: Any) -> Any:
    """OpenMM's are a quantity, or a list of them. Others are left as they are."""
    if hasattr(positions, "value_in_unit"):
        from openmm import unit

        return positions.value_in_unit(unit.nanometer)
    return list(map(_in_nanometres, positions)) if isinstance(positions, list) else positions


class Joined(nn.Module):
    """The outputs of several modules or functions, side by side."""

    def __init__(self, parts: Sequence[Any]) -> None:
        super().__init__()
        if not parts:
            raise ValueError("cv must hold at least one variable, but is empty")
        self._parts = [function(f"cv[{i}]", part) for i, part in enumerate(parts)]
        self.parts = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))

    def forward(self, y: Tensor) -> Tensor:
        outputs = (part(y) for part in self._parts)
        return torch.cat([q.unsqueeze(-1) if q.ndim < y.ndim else q for q in outputs], -1)


def declared(cv: Any, name: str) -> list[Any] | None:
    """The `period` or the `names` of all outputs, if each comes from this module's classes."""
    parts = cv._parts if isinstance(cv, Joined) else [cv]
    if not all(isinstance(part, _OfAtoms) for part in parts):
        return None
    return [entry for part in parts for entry in getattr(part, name)]
