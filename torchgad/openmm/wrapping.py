"""Which variables are affected when a GPU platform wraps molecules into the periodic box.

Under a periodic cutoff, CUDA, HIP and OpenCL translate each molecule into the primary cell every
few hundred steps. Forces see the wrapped positions. The atoms of one bonded term move together.
"""

from __future__ import annotations

import re
from xml.etree.ElementTree import Element

from torchgad.openmm import serial
from torchgad.openmm.forces import KNOWN, OPAQUE
from torchgad.openmm.molecules import Molecules

# They read plain differences of the positions of their atoms, but do not make them one molecule.
_RIGID_BODY_FORCES = frozenset({"RMSDForce", "RGForce", "OrientationRestraintForce"})
_COORDINATE, _NUMBERED_COORDINATE = re.compile(r"\b[xyz]\b"), re.compile(r"\b[xyz][1-9]\d*\b")
# Uses of coordinates that are invariant: an atom's periodic distance from a point,
_PERIODIC_DISTANCE = re.compile(r"periodicdistance\(x,y,z,")
# and within a bonded term, a difference that is a whole operand, or the geometry of whole points.
_RELATIVE_COORDINATES = re.compile(
    r"(?<![^(,=;])([xyz])\d+-\1\d+(?![^),;])"
    r"|point(?:distance|angle|dihedral)\((?:,?x(\d+),y\2,z\2)+\)"
)


def has_periodic_cutoff(cv: Element) -> bool:
    """Whether a force of the variable may make its own inner Context wrap molecules."""
    return any(force.get("method", "0") not in ("0", "1") for force in serial.forces_in(cv))


def _reads_coordinates(force: Element) -> bool:
    """Whether its energy may change when one molecule, with the terms that link it, is wrapped."""
    kind = serial.kind(force)
    if kind in OPAQUE or kind not in KNOWN:
        return kind == "PythonForce" or not serial.follows_box(force)
    if kind == "CustomGBForce":  # its computed values and energy terms may read x, y and z
        expressions = [element.get("expression", "") for element in force.iter()]
        return any(map(_COORDINATE.search, expressions))
    expression = re.sub(r"\s", "", force.get("energy", ""))
    if kind == "CustomExternalForce":
        return bool(_COORDINATE.search(_PERIODIC_DISTANCE.sub("(", expression)))
    if kind in ("CustomCompoundBondForce", "CustomCentroidBondForce"):
        return bool(_NUMBERED_COORDINATE.search(_RELATIVE_COORDINATES.sub("0", expression)))
    return kind == "CustomManyParticleForce" and bool(_NUMBERED_COORDINATE.search(expression))


def depends_on_wrapping(cv: Element, molecules: Molecules) -> bool:
    """Whether the variable `cv` could have another value on a GPU platform than on Reference."""
    # An inner Context has none of the System's bonds, so it wraps every atom separately.
    wraps_atoms = has_periodic_cutoff(cv)
    if not (molecules.periodic or wraps_atoms):
        return False
    for force in serial.forces_in(cv):
        if _reads_coordinates(force):
            return True
        if serial.kind(force) in _RIGID_BODY_FORCES:
            atoms = [int(particle.attrib["index"]) for particle in force.findall("Particles/*")]
            if wraps_atoms or molecules.spans_several(atoms or range(len(molecules.masses))):
                return True
    return False
