"""The molecules of the benchmarks, and a bare restrained integrator to compare with."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from torchgad.openmm import FreeEnergy, torsion

HERE = Path(__file__).parent
TEMPERATURE = 300.0  # K
FRICTION = 5.0  # per ps, as FreeEnergy's default
WATERS = 100
# In nm. The box gives the waters their density, and the cutoff is just under half of it.
BOX, CUTOFF, PAIR_DISTANCE = 1.45, 0.7, 0.33


class Molecule(NamedTuple):
    """OpenMM's objects and plain numbers. A variable is two atoms or the four of a torsion."""

    system: openmm.System
    positions: np.ndarray  # (atoms, 3) in nm
    variables: list[tuple[int, ...]]
    kappa: float


def _peptide(path, residues, **options):
    pdb = app.PDBFile(str(path))
    system = app.ForceField("amber99sb.xml").createSystem(pdb.topology, **options)
    angles = [
        tuple(atom + 10 * residue for atom in atoms)
        for residue in range(residues)
        for atoms in [(4, 6, 8, 14), (6, 8, 14, 16)]
    ]
    positions = pdb.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    return Molecule(system, positions, angles, 1000.0)


def plain_dipeptide(**options):
    """Alanine dipeptide in vacuum, along φ and ψ. The options go to `createSystem`."""
    return _peptide(HERE.parent / "examples" / "alanine_dipeptide.pdb", 1, **options)


def plain_tetrapeptide(**options):
    """Alanine tetrapeptide in vacuum, along three pairs of φ and ψ."""
    return _peptide(HERE / "alanine_tetrapeptide.pdb", 3, **options)


def plain_decapeptide(**options):
    """Deca-alanine's helix in vacuum, along ten pairs of φ and ψ."""
    return _peptide(HERE / "deca_alanine.pdb", 10, **options)


def plain_ion_pair(**options):
    """Na⁺ and Cl⁻, atoms 0 and 1, in rigid TIP3P water with PME, along their distance."""
    topology = app.Topology()
    for name, element in [("NA", app.element.sodium), ("CL", app.element.chlorine)]:
        topology.addAtom(name, element, topology.addResidue(name, topology.addChain()))
    pair = [openmm.Vec3(side * PAIR_DISTANCE / 2, 0, 0) for side in (-1, 1)]
    field = app.ForceField("amber14/tip3p.xml")
    modeller = app.Modeller(topology, pair * unit.nanometer)
    modeller.addSolvent(field, numAdded=WATERS, neutralize=False)
    positions = np.array(modeller.positions.value_in_unit(unit.nanometer))
    # Modeller leaves gaps at the walls, so whole waters are drawn in with the box.
    width = modeller.topology.getUnitCellDimensions()[0].value_in_unit(unit.nanometer)
    positions[2:] += (BOX / width - 1) * positions[2::3].repeat(3, axis=0)
    modeller.topology.setUnitCellDimensions([BOX] * 3)
    system = field.createSystem(
        modeller.topology, nonbondedMethod=app.PME, nonbondedCutoff=CUTOFF, **options
    )
    return Molecule(system, _minimised(system, positions, fixed=[0, 1]), [(0, 1)], 3e4)


def _minimised(system, positions, fixed):
    """On the Reference platform, whose sums have one order."""
    system = openmm.XmlSerializer.clone(system)
    for atom in fixed:
        system.setParticleMass(atom, 0)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1e-3), reference)
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=100)
    state = context.getState(getPositions=True)
    return state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def _term(atoms, energy, boxed):
    if len(atoms) == 4:
        force = openmm.CustomTorsionForce(energy.format(q="theta"))
        force.addTorsion(*atoms)
    else:
        force = openmm.CustomBondForce(energy.format(q="r"))
        force.addBond(*atoms)
    force.setUsesPeriodicBoundaryConditions(boxed)
    return force


def modelled(molecule, **options):
    """(model, positions). The options go to `FreeEnergy`."""
    boxed = molecule.system.usesPeriodicBoundaryConditions()
    cvs = [torsion(*v) if len(v) == 4 else _term(v, "{q}", boxed) for v in molecule.variables]
    model = FreeEnergy(molecule.system, cvs, molecule.kappa, TEMPERATURE, **options)
    return model, molecule.positions


def dipeptide(**options):
    return modelled(plain_dipeptide(), **options)


def tetrapeptide(**options):
    return modelled(plain_tetrapeptide(), **options)


def ion_pair(**options):
    return modelled(plain_ion_pair(), **options)


def bare(molecule, x, step, platform="Reference", properties=None, *, cv_force=False, seed=1):
    """A Context of OpenMM alone, restrained at x, whose parameters x0, x1, ... move the restraint.

    The restraint is one plain custom force for each variable, or else one CustomCVForce.
    """
    system = openmm.XmlSerializer.clone(molecule.system)
    boxed = system.usesPeriodicBoundaryConditions()
    joint, energies = openmm.CustomCVForce(""), []
    for i, (atoms, centre) in enumerate(zip(molecule.variables, x, strict=True)):
        gap = f"abs({{q}}-x{i})"
        gap = f"min({gap},{2 * math.pi}-{gap})" if len(atoms) == 4 else f"({{q}}-x{i})"
        energy = f"{molecule.kappa / 2}*{gap}^2"
        if cv_force:
            joint.addCollectiveVariable(f"q{i}", _term(atoms, "{q}", boxed))
            joint.addGlobalParameter(f"x{i}", float(centre))
            energies.append(energy.format(q=f"q{i}"))
        else:
            force = _term(atoms, energy, boxed)
            force.addGlobalParameter(f"x{i}", float(centre))
            system.addForce(force)
    if cv_force:
        joint.setEnergyFunction("+".join(energies))
        system.addForce(joint)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION, step)
    integrator.setRandomNumberSeed(seed)
    platform = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system, integrator, platform, properties or {})
    context.setPositions(molecule.positions)
    context.setVelocitiesToTemperature(TEMPERATURE, seed)
    return context
