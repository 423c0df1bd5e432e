"""The forces that hold the variables near x, and that read them."""

from __future__ import annotations

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import openmm
from torch import nn

from torchgad.openmm import serial
from torchgad.openmm.host import ReferenceForces
from torchgad.openmm.network import Network
from torchgad.openmm.parts import MOST_FORCES, SCALE, Fitted, Forces, Part, Terms, Where, summed
from torchgad.openmm.variables import kind_of, native_kind, resolve_torsion_images
from torchgad.openmm.wrapping import depends_on_wrapping, has_periodic_cutoff
from torchgad.variables import Positions


def _make_force_parts(columns: Sequence[int], where: Where, cvs: Sequence[str]) -> list[Part]:
    """Return the parts for these `columns` of `cvs`, which are the XML of arbitrary forces."""
    host_columns, cutoff_columns, other_columns = [], [], []
    for column in columns:
        cv = serial.parsed(cvs[column])
        if where.is_gpu and depends_on_wrapping(cv, where.molecules):
            host_columns.append(column)
        elif where.is_gpu and has_periodic_cutoff(cv):  # its inner Context would wrap the others
            cutoff_columns.append(column)
        else:
            other_columns.append(column)
    if host_columns and not hasattr(openmm, "PythonForce"):
        raise ValueError(
            f"cvs[{host_columns[0]}] depends on coordinates, which a GPU platform wraps into the "
            "periodic box. Install OpenMM 8.6.1 or later, or pass platform='CPU'"
        )
    parts: list[Part] = [
        Forces(group[start : start + MOST_FORCES], where, cvs)
        for group in (other_columns, cutoff_columns)
        for start in range(0, len(group), MOST_FORCES)
    ]
    return [*parts, ReferenceForces(host_columns, where, cvs)] if host_columns else parts


def _parts(
    cvs: Sequence[str], modules: Sequence[tuple[range, nn.Module]], where: Where
) -> list[Part]:
    parts: list[Part] = []
    for columns, module in modules:
        fitted = type(module) is Positions and not np.ptp(where.kappa[columns])
        parts.append((Fitted if fitted else Network)(columns, where, module))  # type: ignore[arg-type]
    cvs = [resolve_torsion_images(text, where.molecules) for text in cvs]
    taken, kinds = {i for columns, _ in modules for i in columns}, collections.defaultdict(list)
    for i, cv in ((i, serial.parsed(text)) for i, text in enumerate(cvs) if i not in taken):
        kinds[native_kind(cv, where.periods[i])].append(i)
    others = kinds.pop(None, [])
    parts += [Terms(columns, where, cvs, *kind) for kind, columns in kinds.items() if kind]
    return parts + _make_force_parts(others, where, cvs)


class Restraint:
    """Adds itself to the system. A `loose` one is any `Springs`, and otherwise the model's own.

    The variables are given as XML, but for those in the columns of `modules`.

    Attributes:
        groups: the force groups of the system itself, of the springs, and of a loose one's plane.
            A force that only reads is in none, if there is a group to spare.
        forces: those that it has added to the system.
        imaged_distance_columns: the ready-made distances that take the minimum image.
    """

    def __init__(
        self, cvs: Sequence[str], modules: Sequence[tuple[range, nn.Module]], where: Where
    ) -> None:
        system, self._n, self._parts = where.system, len(cvs), _parts(cvs, modules, where)
        forces = system.getForces()
        used = {force.getForceGroup() for force in forces}
        used |= {
            f.getReciprocalSpaceForceGroup() for f in forces if isinstance(f, openmm.NonbondedForce)
        }
        spare = sorted(set(range(32)) - used)[-3:]
        *_, reading, plane, springs = [0, 0, 0, *spare]
        self.groups = (set(range(32)) - set(spare), {springs}, {plane})
        for part in self._parts:
            part.springs.setForceGroup(springs)
            system.addForce(part.springs)
            if part.reader not in (None, part.springs):
                part.reader.setForceGroup(reading)
                system.addForce(part.reader)
        if where.loose:
            energy = f"0.5*(1-{SCALE})*({summed(len(self._parts))})^2"
            self._plane = openmm.CustomCVForce(energy)
            self._plane.addGlobalParameter(SCALE, 1.0)
            for i, part in enumerate(self._parts):
                self._plane.addCollectiveVariable(f"torchgad_q{i}", part.plane())
            self._plane.setForceGroup(plane)
            system.addForce(self._plane)
        self.forces = system.getForces()[len(forces) :]
        self.imaged_distance_columns = [
            column
            for column, text in enumerate(cvs)
            if kind_of(cv := serial.parsed(text)) == "distance" and serial.follows_box(cv)
        ]

    def attach_context(self, context: openmm.Context) -> None:
        """Give the parts the Context of the system, before any force is evaluated."""
        for part in self._parts:
            part.context = context

    def centre(self, context: openmm.Context, x: np.ndarray) -> None:
        for part in self._parts:
            part.centre(context, x[part.columns])

    def loosen(
        self, context: openmm.Context, x: np.ndarray, scale: float, normal: np.ndarray
    ) -> None:
        context.setParameter(SCALE, scale)
        self.centre(context, x)
        inner = self._plane.getInnerContext(context)
        for i, part in enumerate(self._parts):  # the inner Context has copies of their forces
            copy = inner.getSystem().getForce(i)
            part.tilt(context, inner, copy, x[part.columns], normal[part.columns])

    def readings(
        self, context: openmm.Context, step: Callable[[int], Any], strides: Sequence[int]
    ) -> np.ndarray:
        """The variables after each of these calls of `step`, (readings, n)."""
        parts, seen = self._parts, []
        placed = any(part.reader is None for part in parts)
        for stride in strides:
            step(stride)
            state = context.getState(getPositions=True) if placed else None
            seen.append([part.look(context, state) for part in parts])
        q = np.empty((len(strides), self._n))
        for part, looks in zip(parts, zip(*seen, strict=True), strict=False):
            q[:, part.columns] = part.values(looks)
        return q
