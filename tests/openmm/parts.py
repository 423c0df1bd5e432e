"""Small OpenMM systems and variables for the tests."""

import math

import numpy as np
import pytest

import torchgad

openmm = pytest.importorskip("openmm")
FreeEnergy = torchgad.openmm.FreeEnergy

KT = 2.4943388
CUBE = 2.0 * np.eye(3)
SKEWED = np.array([[2.0, 0, 0], [0.7, 2.1, 0], [-0.6, 0.9, 1.9]])


def system_of(masses, *forces, box=None):
    """With a box it is periodic, through a force that has no terms."""
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    for force in forces:
        system.addForce(force)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
        system.addForce(periodic(openmm.HarmonicAngleForce()))
    return system


def periodic(force):
    force.setUsesPeriodicBoundaryConditions(True)
    return force


def external(energy, *atoms):
    force = openmm.CustomExternalForce(energy)
    for atom in atoms or [0]:
        force.addParticle(atom)
    return force


def pair(energy, *pairs):
    force = openmm.CustomBondForce(energy)
    for atoms in pairs or [(0, 1)]:
        force.addBond(*atoms)
    return force


def springs(*pairs, length=0.15, k=1e4):
    force = openmm.HarmonicBondForce()
    for atoms in pairs:
        force.addBond(*atoms, length, k)
    return force


def twist(energy):
    force = openmm.CustomTorsionForce(energy)
    force.addTorsion(0, 1, 2, 3)
    return force


def compound(energy, atoms=(0, 1, 2, 3)):
    force = openmm.CustomCompoundBondForce(len(atoms), energy)
    force.addBond(list(atoms))
    return force


def centroid(energy, *groups):
    force = openmm.CustomCentroidBondForce(len(groups), energy)
    force.addBond([force.addGroup(list(group), [1.0] * len(group)) for group in groups])
    return force


def nested(energy, inner):
    force = openmm.CustomCVForce(energy)
    force.addCollectiveVariable("u", inner)
    return force


def rotor(**options):
    """An atom that turns about three fixed ones. W peaks at the dihedral 0.1 - π."""
    angle = openmm.HarmonicAngleForce()
    angle.addAngle(1, 2, 3, math.pi / 2, 500)
    forces = springs((2, 3), k=5e4), angle, twist("-30*cos(theta-0.1)")
    return system_of([0, 0, 0, 20], *forces, **options)


def turned(angle):
    arm = [0.15 * math.cos(angle), 0.15 * math.sin(angle), 0.15]
    return np.array([[0.15, 0, 0], [0, 0, 0], [0, 0, 0.15], arm])


def state_of(positions, box, **contents):
    context = openmm.Context(
        system_of([1.0] * len(positions), box=box),
        openmm.VerletIntegrator(1e-3),
        openmm.Platform.getPlatformByName("Reference"),
    )
    context.setPositions(positions)
    return context.getState(**{"getPositions": True, **contents})


def wrapped(positions, box):
    """Atom by atom into the first cell."""
    return (np.asarray(positions) @ np.linalg.inv(box)) % 1 @ box
