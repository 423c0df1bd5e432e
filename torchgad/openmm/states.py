"""From positions and OpenMM's States to rows y: the positions, and then the box if it is needed.

It is needed where a barostat changes it, and where it is not the System's default.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
import torch
from openmm import unit
from torch import Tensor

from torchgad.core.arguments import finite_tensor
from torchgad.models.device import CPU
from torchgad.openmm.units import plain

# In nm. Boxes this close are one box that has been through single precision.
_SAME_BOX = 1e-6


def are_states(given: Any) -> bool:
    listed = isinstance(given, (list, tuple)) and len(given) > 0
    return listed and all(isinstance(item, openmm.State) for item in given)


def same_box(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _SAME_BOX)


@dataclasses.dataclass(frozen=True)
class Layout:
    atoms: int
    default_box: np.ndarray  # (3, 3)
    periodic: bool  # a force or a variable feels the box
    barostat: bool
    parameters: dict[str, float]  # the System's global ones

    def rows(self, name: str, given: Any) -> Tensor:
        """(m,) or (replicas, m), from States or from positions that are flat or (atoms, 3)."""
        if isinstance(given, openmm.State):
            return self.rows(name, [given])[0]
        if are_states(given):
            y = finite_tensor(name, np.stack([self._row(name, state) for state in given]), CPU)
            usual = all(same_box(self.box(row), self.default_box) for row in y.numpy())
            return y if self.barostat or (self.periodic and not usual) else y[:, :-9]
        y = finite_tensor(name, plain(name, given, unit.nanometer), CPU)
        shape, size = tuple(y.shape), 3 * self.atoms
        if shape[-2:] == (self.atoms, 3):
            y = y.flatten(-2)
        if y.ndim not in (1, 2) or y.shape[-1] not in (size, size + 9 * self.periodic):
            raise ValueError(
                f"{name} must be an openmm.State, or hold the positions of the system's "
                f"{self.atoms} atoms with shape ({self.atoms}, 3), but has shape {shape}"
            )
        return self._in_box(y, self.default_box) if self.barostat else y

    def _row(self, name: str, state: openmm.State) -> np.ndarray:
        if not state.getDataTypes() & openmm.State.Positions:
            raise ValueError(f"{name} is a State with no positions: get it with getPositions=True")
        positions = plain(name, state.getPositions(asNumpy=True))
        if len(positions) != self.atoms:
            raise ValueError(
                f"{name} is a State of {len(positions)} atoms, but the system has {self.atoms}"
            )
        own = dict(state.getParameters()) if state.getDataTypes() & openmm.State.Parameters else {}
        if other := {k: own[k] for k, v in self.parameters.items() if own.get(k, v) != v}:
            warnings.warn(
                f"{name} is a State with the parameters {other}, which are not used. Make them "
                "the defaults of the system's forces",
                stacklevel=2,
            )
        return np.append(positions, plain(name, state.getPeriodicBoxVectors(asNumpy=True)))

    def has_box(self, y: Tensor | np.ndarray) -> bool:
        return y.shape[-1] > 3 * self.atoms

    def box(self, row: np.ndarray) -> np.ndarray:
        return row[-9:].reshape(3, 3) if self.has_box(row) else self.default_box

    def _in_box(self, y: Tensor, box: np.ndarray) -> Tensor:
        """Rows that bring no box get this one."""
        tail = y.new_tensor(box.ravel()).expand(*y.shape[:-1], -1)
        return y if self.has_box(y) else torch.cat([y, tail], -1)

    def require_one_box(self, rows: Sequence[np.ndarray], what: str) -> None:
        """At constant volume, another box is another free energy."""
        boxes = [self.box(row) for row in rows]
        for box in () if self.barostat else boxes:
            if not same_box(box, boxes[0]):
                raise ValueError(
                    f"{what} must share one box, since the system has no barostat, but have "
                    f"{boxes[0].round(6).tolist()} and {box.round(6).tolist()}"
                )

    def beside(self, y0: Any, others: Sequence[Tensor]) -> Tensor:
        """y0 as rows in the box of the results whose replicas are `others`."""
        y = self.rows("y0", y0)
        sizes = (3 * self.atoms, 3 * self.atoms + 9)
        rows = [other[0].cpu().numpy() for other in others if other.shape[1] in sizes]
        own = self.has_box(y) or isinstance(y0, openmm.State) or are_states(y0)
        first = [torch.atleast_2d(y)[0].numpy()] if own else []
        self.require_one_box(first + rows if self.periodic else [], "y0 and results given as ends")
        boxed = [row for row in rows if self.has_box(row)]
        return self._in_box(y, self.box(boxed[0])) if boxed and self.periodic else y
