"""Collective variables: OpenMM forces whose energy is the variable."""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import openmm

from torchgad.core.arguments import count
from torchgad.openmm import serial
from torchgad.openmm.barostat import bonds_molecules
from torchgad.openmm.forces import KNOWN, OPAQUE, check_variable
from torchgad.openmm.images import follow_box
from torchgad.openmm.isolated import Isolated
from torchgad.openmm.jumps import Survey, is_multiple, survey
from torchgad.openmm.molecules import Molecules
from torchgad.variables import Angles, Distances, Torsions, term_name

# In nm: so wide a box that no atom of a survey meets its walls.
_NO_WALLS = 1e6 * np.eye(3)
# A sum over all pairs, or over more terms than this, is too dear to survey and is no angle.
_MOST_TERMS = 100
_PIECEWISE = re.compile(r"\b(step|delta|select|floor|ceil)\s*\(")


class Kind(NamedTuple):
    """How OpenMM spells one of `torchgad.variables`."""

    module: Any
    force: Callable[[str], Any]  # from its energy
    term: str  # in the names of its methods
    value: str
    spelt: Callable[[list[int]], Any] = tuple  # the arguments that name a term's atoms


KINDS = {
    "torsion": Kind(Torsions, openmm.CustomTorsionForce, "Torsion", "theta"),
    "angle": Kind(Angles, openmm.CustomAngleForce, "Angle", "theta"),
    # A barostat would take the pairs of a CustomBondForce for bonds.
    "distance": Kind(
        Distances,
        functools.partial(openmm.CustomCompoundBondForce, 2),
        "Bond",
        "distance(p1,p2)",
        lambda atoms: [atoms],
    ),
}


def _term(name: str, atoms: list[int]) -> Any:
    kind = KINDS[name]
    force = kind.force(kind.value)
    getattr(force, f"add{kind.term}")(*kind.spelt(atoms))
    force.setName(f"torchgad {name}")
    return force


def torsion(i: int, j: int, k: int, l: int) -> openmm.CustomTorsionForce:  # noqa: E741
    """The dihedral angle of four atoms, counted from zero. It is in radians, with period 2π."""
    atoms = [count("an atom index", atom, least=0) for atom in (i, j, k, l)]
    if len(set(atoms)) < 4:
        raise ValueError(f"a torsion needs four different atom indices, but got {atoms}")
    return _term("torsion", atoms)


def as_forces(cv: Any) -> list[openmm.Force] | None:
    """One for each of its variables, or None for a module that must run in torch."""
    if isinstance(cv, openmm.Force):
        return [cv]
    if hasattr(cv, "cell"):  # OpenMM's forces know only the System's box
        return None
    names = (name for name, kind in KINDS.items() if type(cv) is kind.module)
    return [_term(name, atoms) for name in names for atoms in cv.atoms.tolist()] or None


def kind_of(cv: Element) -> str | None:
    """Its name in `KINDS`, if it is as this module made it."""
    name = cv.get("name", "").removeprefix("torchgad ")
    plain = name in KINDS and cv.get("energy", "").strip(" ;") == KINDS[name].value
    return name if plain and cv.get("name") != name and len(serial.terms(cv)) == 1 else None


def resolve_torsion_images(text: str, molecules: Molecules) -> str:
    """Return the XML of a variable, made periodic if it is a torsion that takes minimum images."""
    cv = serial.parsed(text)
    if kind_of(cv) != "torsion" or not molecules.is_imaged_torsion(serial.terms(cv)[0]):
        return text
    cv.set("usesPeriodic", "1")
    return serial.written(cv)


def native_kind(cv: Element, period: float) -> tuple[str, bool] | None:
    """With whether it follows the box, if it can share a force with others of that kind."""
    name = kind_of(cv)
    if name is None or period != math.tau * (name == "torsion"):
        return None
    return name, serial.follows_box(cv)


def label(cv: Element) -> str:
    """For a user to know it by: its atoms, or the name that was given to the force."""
    if name := kind_of(cv):
        return term_name(name, serial.terms(cv)[0])
    return "" if cv.get("name") == serial.kind(cv) else cv.get("name", "")


def is_dihedral(cv: Element) -> bool:
    """Whether it is one dihedral angle to the letter, so that nothing need be measured."""
    plain = serial.kind(cv) == "CustomTorsionForce" and cv.attrib["energy"].strip(" ;") == "theta"
    return plain and len(serial.terms(cv)) == 1


@dataclasses.dataclass(frozen=True)
class Variable:
    """A user's force as it is restrained."""

    text: str  # its XML
    period: float  # 0 for none
    centre: float  # of its values, if it is periodic
    watched: bool  # it may jump by other than whole periods
    direct: list[list[int]]  # the atoms of each term that ignores the box
    is_revised: bool = False  # earlier releases may have sampled another distribution under it


def _fitted(name: str, text: str, masses: np.ndarray, box: np.ndarray) -> Isolated:
    """Raise unless OpenMM accepts the force on the system's particles."""
    try:
        return Isolated([text], masses, box)
    except openmm.OpenMMException as error:
        index, atoms = "index" in str(error).lower(), len(masses)
        cause = "has an atom index out of range for" if index else "does not fit"
        raise ValueError(
            f"{name} {cause} the system, whose {atoms} atoms are numbered 0 to {atoms - 1}. "
            f"OpenMM says: {error}"
        ) from error


def _may_hide_jumps(force: Element) -> bool:
    """Jumps that may be too small or too local for a survey to meet."""
    opaque = serial.kind(force) in OPAQUE or serial.kind(force) not in KNOWN
    truncated = force.get("method", "0") != "0" and force.get("useSwitchingFunction") != "1"
    tabulated = force.find("Functions/*") is not None
    return opaque or truncated or tabulated or bool(_PIECEWISE.search(force.get("energy", "")))


def prepared(
    name: str,
    text: str,
    period: float | None,
    molecules: Molecules,
    box: np.ndarray,
    barostat: bool,
) -> Variable:
    """From the XML of a user's force. A period of None is measured."""
    cv, atoms = serial.parsed(text), len(molecules.masses)
    check_variable(name, cv)
    alone = _fitted(name, text, molecules.masses, box)
    if molecules.periodic and kind_of(cv) != "torsion":
        before = serial.written(cv)
        follow_box(name, cv, molecules, barostat)
        if serial.written(cv) != before:
            text = serial.written(cv)
            alone = _fitted(name, text, molecules.masses, box)
    elif molecules.periodic:
        resolved = resolve_torsion_images(text, molecules)  # as the restraint will
        cv, text = serial.parsed(resolved), text if period in (None, math.tau) else resolved
    forces = serial.forces_in(cv)
    watched = any(map(_may_hide_jumps, forces))
    imaged = [term for f in forces if serial.follows_box(f) for term in serial.terms(f)]
    between = [term for term in imaged if molecules.spans_several(term)]
    if is_dihedral(cv):
        found, watched = Survey((), (math.tau,)), bool(between)
    elif kind_of(cv):
        found, watched = Survey((), ()), any(len(term) > 2 for term in between)
    elif any("method" in f.attrib or len(serial.terms(f)) > _MOST_TERMS for f in forces):
        found = Survey((), ())
        watched |= any(map(_has_signed_angle, forces)) or any(len(term) > 2 for term in between)
    else:
        at_walls = survey(alone.energy, atoms).jumps if between else ()
        alone.context.setPeriodicBoxVectors(*_NO_WALLS)
        found = survey(alone.energy, atoms)
        watched |= not all(is_multiple(jump, found.period) for jump in at_walls)
    period = found.period if period is None else period
    watched |= not all(is_multiple(jump, period) for jump in found.jumps)
    direct = [term for f in forces if not serial.follows_box(f) for term in serial.terms(f)]
    centre = float(np.mean(found.values)) if found.period and found.values else 0.0
    is_revised = molecules.periodic and kind_of(cv) == "torsion" and bool(direct)
    is_revised |= barostat and bonds_molecules(cv, molecules)
    return Variable(text, period, centre, watched, direct, is_revised)


def _has_signed_angle(force: Element) -> bool:
    signed = re.search(r"dihedral|atan", force.get("energy", ""))
    return serial.kind(force) == "CustomTorsionForce" or bool(signed)
