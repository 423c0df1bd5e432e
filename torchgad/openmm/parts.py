"""Variables that share the forces of a restraint, in OpenMM's own code."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import openmm
import torch

from torchgad.openmm import serial
from torchgad.openmm.callbacks import deserialized
from torchgad.openmm.molecules import Molecules
from torchgad.openmm.variables import KINDS
from torchgad.variables import Positions

# OpenMM gives each variable of a CustomCVForce one of its force groups.
MOST_FORCES = 32
SCALE = "torchgad_scale"
# OpenMM reads up to this many terms itself. For more it is faster to fetch the positions.
_MOST_READ = 4
# The share by which a reference is distorted for a difference. The error is its square, and the
# rounding grows as one over it.
_DISTORTION = 0.01


class Where(NamedTuple):
    """What all parts of a restraint are made from. A period of 0 is none."""

    system: openmm.System
    kappa: np.ndarray
    periods: np.ndarray
    loose: bool
    molecules: Molecules
    is_gpu: bool

    @property
    def is_wrapped(self) -> bool:
        """Whether the platform may wrap the System's molecules into the box."""
        return self.is_gpu and self.molecules.periodic

    def get_default_box(self) -> np.ndarray:
        """Return the System's default box, (3, 3) in nm."""
        return np.array([vector._value for vector in self.system.getDefaultPeriodicBoxVectors()])

    def scaled(self, force: Any, energy: str) -> Any:
        """The force with this energy, which a loose restraint can scale."""
        force.setEnergyFunction(f"{SCALE}*({energy})" if self.loose else energy)
        if self.loose:
            force.addGlobalParameter(SCALE, 1.0)
        return force


def summed(count: int) -> str:
    return "+".join(f"torchgad_q{i}" for i in range(count))


def positions_of(state: openmm.State) -> np.ndarray:
    """In nm. Converting would cost as much as a step."""
    return np.asarray(state.getPositions(asNumpy=True)._value)


def get_box(state: openmm.State) -> np.ndarray:
    """Return the box vectors as rows, (3, 3) in nm."""
    return np.asarray(state.getPeriodicBoxVectors(asNumpy=True)._value)


def _wrapped(gap: str, period: float) -> str:
    return f"({gap}-{period!r}*floor({gap}*{1 / period!r}+0.5))" if period else gap


class Part(abc.ABC):
    """With d = q - x in its `columns`, the energy of `springs` is Σ kappa d² / 2, up to a constant.

    It is read from the collective variables of its `reader`, or with none from the positions.
    """

    springs: Any
    reader: Any = None
    context: Any = None  # set by `Restraint.attach_context`

    def __init__(self, columns: Sequence[int], where: Where) -> None:
        self.columns, self._where = list(columns), where
        self._kappa, self._periods = where.kappa[self.columns], where.periods[self.columns]

    @abc.abstractmethod
    def plane(self) -> openmm.Force:
        """A new force whose energy is normal · d."""

    @abc.abstractmethod
    def centre(self, context: openmm.Context, x: np.ndarray) -> None: ...

    @abc.abstractmethod
    def tilt(self, context: Any, inner: Any, plane: Any, x: np.ndarray, normal: np.ndarray) -> None:
        """Set its `plane`, which is a force of the `inner` Context."""

    def look(self, context: openmm.Context, state: Any) -> Any:
        """The least that `values` needs, which is worked out for many readings at once."""
        return self.reader.getCollectiveVariableValues(context)

    def values(self, looks: Sequence[Any]) -> np.ndarray:
        return np.array(looks)


class Forces(Part):
    """Any forces, as the variables of one CustomCVForce."""

    def __init__(self, columns: Sequence[int], where: Where, cvs: Sequence[str]) -> None:
        super().__init__(columns, where)
        self._cvs, periods = cvs, where.periods.tolist()
        self._gaps = {i: _wrapped(f"(torchgad_q{i}-torchgad_x{i})", periods[i]) for i in columns}
        terms = (f"0.5*{float(where.kappa[i])!r}*{gap}^2" for i, gap in self._gaps.items())
        self.springs = self.reader = where.scaled(self._joint("x"), "+".join(terms))

    def _joint(self, *parameters: str) -> openmm.CustomCVForce:
        force = openmm.CustomCVForce("")
        for i in self.columns:
            force.addCollectiveVariable(f"torchgad_q{i}", deserialized(self._cvs[i]))
            for name in parameters:
                force.addGlobalParameter(f"torchgad_{name}{i}", 0.0)
        return force

    def plane(self) -> openmm.Force:
        force = self._joint("x", "normal")
        force.setEnergyFunction("+".join(f"torchgad_normal{i}*{d}" for i, d in self._gaps.items()))
        return force

    def _set(self, context: openmm.Context, name: str, values: np.ndarray) -> None:
        for i, value in zip(self.columns, values.tolist(), strict=True):
            context.setParameter(f"torchgad_{name}{i}", value)

    def centre(self, context: openmm.Context, x: np.ndarray) -> None:
        self._set(context, "x", x)

    def tilt(self, context: Any, inner: Any, plane: Any, x: np.ndarray, normal: np.ndarray) -> None:
        self._set(context, "normal", normal)


class Terms(Part):
    """Any number of torsions, angles or distances, as the terms of one force of their kind."""

    def __init__(
        self, columns: Sequence[int], where: Where, cvs: Sequence[str], kind: str, boxed: bool
    ) -> None:
        super().__init__(columns, where)
        self._kind, self._boxed = KINDS[kind], boxed
        self._atoms = [serial.terms(serial.parsed(cvs[i]))[0] for i in columns]
        self._rows = np.array(self._atoms)
        self._gap = _wrapped(f"({self._kind.value}-centre)", math.tau * (kind == "torsion"))
        self.springs = where.scaled(self._force(self._kappa), f"0.5*weight*{self._gap}^2")
        if len(columns) <= _MOST_READ:
            self.reader = openmm.CustomCVForce("0")
            for i in columns:
                (variable := deserialized(cvs[i])).setUsesPeriodicBoundaryConditions(boxed)
                self.reader.addCollectiveVariable(f"torchgad_q{i}", variable)

    def _force(self, weights: np.ndarray) -> Any:
        force, term = self._kind.force(""), self._kind.term
        force.setUsesPeriodicBoundaryConditions(self._boxed)
        for name in ("weight", "centre"):
            getattr(force, f"addPer{term}Parameter")(name)
        for atoms, weight in zip(self._atoms, weights.tolist(), strict=True):
            getattr(force, f"add{term}")(*self._kind.spelt(atoms), [weight, 0.0])
        return force

    def _set(self, context: openmm.Context, force: Any, weights: np.ndarray, x: np.ndarray) -> None:
        change, spelt = getattr(force, f"set{self._kind.term}Parameters"), self._kind.spelt
        for i, parameters in enumerate(zip(weights.tolist(), x.tolist(), strict=True)):
            change(i, *spelt(self._atoms[i]), parameters)
        force.updateParametersInContext(context)

    def plane(self) -> openmm.Force:
        (force := self._force(0 * self._kappa)).setEnergyFunction(f"weight*{self._gap}")
        return force

    def centre(self, context: openmm.Context, x: np.ndarray) -> None:
        self._set(context, self.springs, self._kappa, x)

    def tilt(self, context: Any, inner: Any, plane: Any, x: np.ndarray, normal: np.ndarray) -> None:
        self._set(inner, plane, normal, x)

    def look(self, context: openmm.Context, state: Any) -> Any:
        if self.reader is not None:
            return self.reader.getCollectiveVariableValues(context)
        box = get_box(state) if self._boxed else None
        return positions_of(state)[self._rows], box

    def values(self, looks: Sequence[Any]) -> np.ndarray:
        if self.reader is not None:
            return np.array(looks)
        places, boxes = map(np.array, zip(*looks, strict=True))
        arms = np.diff(places, axis=2)
        for axis in (2, 1, 0) if self._boxed else ():  # OpenMM's boxes are lower triangular
            edges = boxes[:, None, None, axis]
            arms -= np.rint(arms[..., axis] / edges[..., axis])[..., None] * edges
        return self._kind.module.of_arms(torch.from_numpy(arms)).numpy()


class Fitted(Part):
    """Positions under one kappa, through OpenMM's RMSDForce.

    Let M(r) be the least sum of squares between the atoms and a reference r. Its slope in r is
    -2 (q - r). So two RMSDs, from references that differ by a little of u, give u · (q - r).
    """

    def __init__(self, columns: Sequence[int], where: Where, module: Positions) -> None:
        super().__init__(columns, where)
        self._module, self._atoms = module, module.atoms.tolist()
        self._reference = module.reference.detach().cpu().double().numpy()
        self._size = _DISTORTION * float(np.linalg.norm(self._reference - self._reference.mean(0)))
        self._name = f"torchgad_{{}}{columns[0]}".format
        mean = f"{0.25 * len(self._atoms) * float(self._kappa[0])!r}*(plus^2+minus^2)"
        self.springs = where.scaled(self._pair("pull"), f"{mean}+{self._linear('pull')}")

    def _linear(self, name: str) -> str:
        return f"{self._name(name)}*(minus^2-plus^2)"

    def _whole(self, reference: np.ndarray) -> np.ndarray:
        places = np.zeros((self._where.system.getNumParticles(), 3))
        places[self._atoms] = reference
        return places

    def _pair(self, *parameters: str) -> openmm.CustomCVForce:
        force = openmm.CustomCVForce("")
        for side in ("plus", "minus"):
            rmsd = openmm.RMSDForce(self._whole(self._reference), self._atoms)
            force.addCollectiveVariable(side, rmsd)
        for name in parameters:
            force.addGlobalParameter(self._name(name), 0.0)
        return force

    def _aim(self, context: openmm.Context, pair: Any, u: np.ndarray) -> float:
        """Returns the factor with which `_linear` is then u · (q - r)."""
        u = u.reshape(-1, 3) - u.reshape(-1, 3).mean(0)
        ratio, inner = float(np.linalg.norm(u)) / self._size, pair.getInnerContext(context)
        for i, sign in enumerate((1, -1)):
            rmsd = inner.getSystem().getForce(i)
            rmsd.setReferencePositions(self._whole(self._reference + sign * u / (ratio or 1.0)))
            rmsd.updateParametersInContext(inner)
        return len(self._atoms) * ratio / 4

    def plane(self) -> openmm.Force:
        force = self._pair("normal", "offset")
        force.setEnergyFunction(f"{self._linear('normal')}+{self._name('offset')}")
        return force

    def centre(self, context: openmm.Context, x: np.ndarray) -> None:
        pull = self._kappa * (self._reference.ravel() - x)
        context.setParameter(self._name("pull"), self._aim(context, self.springs, pull))

    def tilt(self, context: Any, inner: Any, plane: Any, x: np.ndarray, normal: np.ndarray) -> None:
        context.setParameter(self._name("normal"), self._aim(inner, plane, normal))
        context.setParameter(self._name("offset"), float(normal @ (self._reference.ravel() - x)))

    def look(self, context: openmm.Context, state: Any) -> Any:
        return positions_of(state)[self._atoms]

    def values(self, looks: Sequence[Any]) -> np.ndarray:
        return self._module.fitted(torch.from_numpy(np.array(looks))).numpy()
