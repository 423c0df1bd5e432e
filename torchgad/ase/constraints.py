"""What ASE's constraints hold. The linear ones each forbid some constant directions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from scipy import linalg

from torchgad.ase.bonds import HeldBonds, Hookeans, fixed_bonds, uses_minimum_image
from torchgad.core.confidence import SINGULAR
from torchgad.core.state import Array
from torchgad.models.chart import svd
from torchgad.models.frozen import FrozenModes


def kind_of(constraint: Any) -> str:
    """Nothing for a subclass, which may hold anything."""
    return type(constraint).__name__ if type(constraint).__module__.startswith("ase.") else ""


def _normals(atoms: Atoms, constraint: Any) -> Iterator[tuple[Any, Array]]:
    """Each forbidden direction, as the atoms that it moves and its entries (atoms, 3) for them."""
    name = kind_of(constraint)
    if name in ("FixCom", "FixSubsetCom"):
        masses = atoms.get_masses()[constraint.index]
        yield from ((constraint.index, np.outer(masses, axis)) for axis in np.eye(3))
        return
    if name == "FixedMode":
        yield slice(None), constraint.mode.reshape(-1, 3)
        return
    if name in ("FixAtoms", "FixCartesian"):
        axes = np.eye(3)[np.broadcast_to(getattr(constraint, "mask", True), 3)]
    elif name == "FixScaled":
        axes = np.linalg.inv(atoms.cell.complete()).T[constraint.mask]
        axes = np.eye(3) if len(axes) == 3 else axes
    elif name == "FixedPlane":
        axes = constraint.dir[None]
    elif name == "FixedLine":
        axes = linalg.null_space(constraint.dir[None]).T
    else:
        raise ValueError(
            f"the constraint {type(constraint).__name__} is not supported: only FixAtoms, "
            "FixCartesian, FixScaled, FixedPlane, FixedLine, FixedMode, FixCom, FixSubsetCom, "
            "FixBondLengths, FixInternals with bonds alone, and Hookean are. Remove it from "
            "atoms.constraints"
        )
    yield from (([i], axis[None]) for i in constraint.index for axis in axes)


def held_by(atoms: Atoms) -> FrozenModes:
    """What its constraints hold. A direction along one axis of one atom joins the mask."""
    mask, rows = np.zeros(3 * len(atoms), dtype=bool), []
    bonds: list[tuple[float, int, int]] = []
    direct_indices: list[int] = []
    for constraint in atoms.constraints:
        own = fixed_bonds(atoms, kind_of(constraint), constraint)
        if own and not uses_minimum_image(constraint):
            direct_indices += range(len(bonds), len(bonds) + len(own))
        bonds += own or []
        if own is not None or kind_of(constraint) == "Hookean":
            continue
        for moved, entries in _normals(atoms, constraint):
            row = np.zeros((len(atoms), 3))
            row[moved] = entries / np.linalg.norm(entries)
            # Smaller entries of a unit vector are the rounding of a file.
            if (felt := np.abs(row.ravel()) > SINGULAR).sum() == 1:
                mask |= felt
            else:
                rows.append(row.ravel())
    _, sizes, axes = svd(np.reshape(rows, (-1, len(mask))) * ~mask, full_matrices=False)
    kept = axes[sizes > SINGULAR] * ~mask
    linear = (mask, None, kept if len(kept) else None)
    if not bonds:
        return FrozenModes(*linear)
    return HeldBonds(*linear, atoms=atoms.copy(), bonds=bonds, direct_indices=tuple(direct_indices))


def springs_of(atoms: Atoms) -> Hookeans | None:
    springs = [c.todict()["kwargs"] for c in atoms.constraints if kind_of(c) == "Hookean"]
    return Hookeans(atoms.copy(), springs) if springs else None
