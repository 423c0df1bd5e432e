"""Makes a variable take the nearest periodic image, as the System around it does."""

from __future__ import annotations

import itertools
from xml.etree.ElementTree import Element

import openmm
from openmm import NonbondedForce

from torchgad.openmm import serial
from torchgad.openmm.molecules import Molecules

# The forces over all pairs that number their `method` as NonbondedForce does.
_PAIRWISE = frozenset(
    {"NonbondedForce", "GBSAOBCForce", "GayBerneForce", "CustomGBForce"}
    | {"CustomNonbondedForce", "CustomHbondForce", "CustomManyParticleForce"}
)
# A list of this many pairs is still built in about a second.
_MOST_PAIRS = 10**5


def _participants(force: Element, atoms: int) -> list[int]:
    """Of a force over all pairs."""
    grouped = [int(p.attrib["index"]) for p in force.findall("InteractionGroups//Particle")]
    ends = (*force.findall("Donors/*"), *force.findall("Acceptors/*"))
    return grouped or [i for end in ends for i in serial.numbered(end) if i >= 0] or [*range(atoms)]


def _pair_list(force: openmm.CustomNonbondedForce) -> list[tuple[int, int, list[float]]] | None:
    """Each pair that interacts, with the parameters of both atoms. None if there are too many."""
    atoms = range(force.getNumParticles())
    sets = [force.getInteractionGroupParameters(i) for i in range(force.getNumInteractionGroups())]
    sets = sets or [(atoms, atoms)]
    if force.getNumComputedValues() or sum(len(a) * len(b) for a, b in sets) > _MOST_PAIRS:
        return None
    excluded = {frozenset(force.getExclusionParticles(i)) for i in range(force.getNumExclusions())}
    own = [force.getParticleParameters(i) for i in atoms]
    found = []
    for first, second in sets:
        shared = set(first) & set(second)
        for i, j in itertools.product(first, second):
            repeated = i >= j and i in shared and j in shared
            if not repeated and frozenset((i, j)) not in excluded:
                found.append((i, j, [*own[i], *own[j]]))
    return found


def _to_compound(element: Element) -> bool:
    """Rewrite a sum over pairs as a periodic CustomCompoundBondForce, if it can be."""
    force = openmm.XmlSerializer.deserialize(serial.written(element))
    energy = force.getEnergyFunction().strip().rstrip(";")
    compound = openmm.CustomCompoundBondForce(2, f"{energy}; r=distance(p1,p2)")
    compound.setUsesPeriodicBoundaryConditions(True)
    if isinstance(force, openmm.CustomBondForce):
        names = [force.getPerBondParameterName(i) for i in range(force.getNumPerBondParameters())]
        pairs = [force.getBondParameters(i) for i in range(force.getNumBonds())]
    elif (listed := _pair_list(force)) is None:
        return False
    else:
        pairs, indices = listed, range(force.getNumPerParticleParameters())
        names = [force.getPerParticleParameterName(i) + end for end in "12" for i in indices]
        for i in range(force.getNumTabulatedFunctions()):
            table = openmm.XmlSerializer.clone(force.getTabulatedFunction(i))
            compound.addTabulatedFunction(force.getTabulatedFunctionName(i), table)
    if {"p1", "p2", "x1", "x2", "y1", "y2", "z1", "z2"} & set(names):  # these are its own
        return False
    for name in names:
        compound.addPerBondParameter(name)
    for i in range(force.getNumGlobalParameters()):
        name, value = force.getGlobalParameterName(i), force.getGlobalParameterDefaultValue(i)
        compound.addGlobalParameter(name, value)
    for first, second, parameters in pairs:
        compound.addBond([first, second], parameters)
    rewritten = serial.parsed(openmm.XmlSerializer.serialize(compound))
    element.attrib, element[:] = rewritten.attrib, list(rewritten)
    return True


def follow_box(name: str, cv: Element, molecules: Molecules, barostat: bool) -> None:
    """Change, in place and at any depth, the forces of the variable that need it."""
    for force in serial.forces_in(cv):
        kind, terms = serial.kind(force), serial.terms(force)
        method = int(force.attrib["method"]) if kind in _PAIRWISE else None
        if terms and molecules.need_box(terms):
            force.set("usesPeriodic", "1")
            # A barostat would take the pairs for bonds, and count too few molecules.
            if barostat and kind == "CustomBondForce" and any(map(molecules.spans_several, terms)):
                _to_compound(force)
        elif method in (NonbondedForce.NoCutoff, NonbondedForce.CutoffNonPeriodic):
            if not molecules.spans_several(_participants(force, len(molecules.masses))):
                continue
            if method == NonbondedForce.CutoffNonPeriodic:
                force.set("method", str(NonbondedForce.CutoffPeriodic))
            elif kind != "CustomNonbondedForce" or not _to_compound(force):
                raise ValueError(
                    f"{name} must follow the periodic box, since it acts between molecules, but "
                    f"its {kind} has no cutoff. Give it one, with the method CutoffPeriodic"
                )
