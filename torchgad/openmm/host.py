"""Variables that are evaluated in Python, on unwrapped positions, through OpenMM's PythonForce."""

from __future__ import annotations

import abc
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm

from torchgad.models.chart import wrapped
from torchgad.openmm.callbacks import relayed
from torchgad.openmm.isolated import Isolated
from torchgad.openmm.parts import SCALE, Part, Where, get_box, positions_of

# OpenMM copies a force by pickling its function, which holds only a key to this. So copies agree.
_HOST_PARTS: weakref.WeakValueDictionary[int, HostPart] = weakref.WeakValueDictionary()


def _compute_restraint(key: int, plane: bool, state: openmm.State) -> tuple[float, np.ndarray]:
    return _HOST_PARTS[key].compute_restraint(state, plane)


class HostPart(Part):
    """Its forces are not declared periodic, since a GPU platform would then pass wrapped positions.

    They get no box for the same reason, so it is read from the Context, a barostat's trial box too.

    Args:
        needs_box: whether `compute_values` takes the box, or None.
    """

    def __init__(self, columns: Sequence[int], where: Where, needs_box: bool) -> None:
        super().__init__(columns, where)
        self._needs_box = needs_box
        self._x = self._normal = np.zeros(len(columns))
        self._positions, self._values = np.zeros(0), np.zeros(0)
        self._box: np.ndarray | None = None
        _HOST_PARTS[id(self)] = self
        self.springs = self._make_force(False, {SCALE: 1.0} if where.loose else {})

    @abc.abstractmethod
    def compute_values(self, positions: np.ndarray, box: np.ndarray | None) -> np.ndarray:
        """Return the variables (k,) at `positions` (atoms, 3) in `box` (3, 3), both in nm."""

    @abc.abstractmethod
    def compute_forces(self, slopes: np.ndarray) -> np.ndarray:
        """Return the forces (atoms, 3) of the energy slopes · q, at the last `compute_values`."""

    def _make_force(self, plane: bool, parameters: dict[str, float]) -> openmm.Force:
        function = relayed(functools.partial(_compute_restraint, id(self), plane))
        return openmm.PythonForce(function, parameters)

    def _read_values(self, state: openmm.State) -> np.ndarray:
        """Return q, cached so that a reading and the step after it share one evaluation."""
        positions = positions_of(state)
        box = get_box(self.context.getState()) if self._needs_box else None
        is_same_box = box is None or np.array_equal(box, self._box)  # type: ignore[arg-type]
        if not (is_same_box and np.array_equal(positions, self._positions)):
            self._values = self.compute_values(positions, box)
            self._positions, self._box = positions, box
        return self._values

    def compute_restraint(self, state: openmm.State, plane: bool) -> tuple[float, np.ndarray]:
        """Return the energy and the forces (atoms, 3) of the `plane`, or else of the springs."""
        scale = state.getParameters()[SCALE] if self._where.loose and not plane else 1.0
        if plane and self._where.is_wrapped:  # the inner Context of a CustomCVForce cannot unwrap
            state = self.context.getState(getPositions=True)
        gaps = wrapped(self._read_values(state) - self._x, self._periods)
        slopes = self._normal if plane else scale * self._kappa * gaps
        return float(slopes @ gaps) / (1 if plane else 2), self.compute_forces(slopes)

    def plane(self) -> openmm.Force:
        return self._make_force(True, {})

    def centre(self, context: openmm.Context, x: np.ndarray) -> None:
        self._x = x

    def tilt(self, context: Any, inner: Any, plane: Any, x: np.ndarray, normal: np.ndarray) -> None:
        self._normal = normal

    def look(self, context: openmm.Context, state: Any) -> Any:
        return self._read_values(state)


class ReferenceForces(HostPart):
    """Forces whose value a GPU platform's wrapping would change, on the Reference platform.

    Args:
        cvs: the XML of all variables, of which `columns` are these.
    """

    def __init__(self, columns: Sequence[int], where: Where, cvs: Sequence[str]) -> None:
        super().__init__(columns, where, needs_box=True)
        box = where.get_default_box()
        self._variables = [Isolated([cvs[i]], where.molecules.masses, box) for i in columns]
        self._forces = np.zeros(0)

    def compute_values(self, positions: np.ndarray, box: np.ndarray | None) -> np.ndarray:
        assert box is not None
        results = [cv.compute_energy_and_forces(positions, box) for cv in self._variables]
        values, self._forces = map(np.array, zip(*results, strict=True))
        return values

    def compute_forces(self, slopes: np.ndarray) -> np.ndarray:
        return np.einsum("k,kij->ij", slopes, self._forces)
