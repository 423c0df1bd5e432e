"""An OpenMM System in vacuum as a batched torch module: a real molecule for the torch engine."""

import itertools

import numpy as np
import openmm
import torch

COULOMB_CONSTANT = 138.935456  # kJ nm / (mol e²)


def read_table(get_row, row_count):
    """Return the rows of an OpenMM force as an array (row_count, columns), in OpenMM's units."""
    rows = map(get_row, range(row_count))
    return np.array([[getattr(value, "_value", value) for value in row] for row in rows], float)


def read_pair_table(force):
    """Return rows (atom, atom, charge product, sigma, epsilon) of the pairs that interact."""
    charge, sigma, epsilon = read_table(force.getParticleParameters, force.getNumParticles()).T
    pairs = {
        (i, j): (charge[i] * charge[j], (sigma[i] + sigma[j]) / 2, (epsilon[i] * epsilon[j]) ** 0.5)
        for i, j in itertools.combinations(range(len(charge)), 2)
    }
    for i, j, *values in read_table(force.getExceptionParameters, force.getNumExceptions()):
        pairs[int(min(i, j)), int(max(i, j))] = values
    return np.array([[*atoms, *row] for atoms, row in pairs.items() if row[0] or row[2]])


def compute_torsion(a, b, c):
    """Return the dihedral angle (...) in radians of three successive bond vectors (..., 3)."""
    first, second = torch.linalg.cross(a, b), torch.linalg.cross(b, c)
    return torch.atan2(b.square().sum(-1).sqrt() * (a * second).sum(-1), (first * second).sum(-1))


class ForceField(torch.nn.Module):
    """Maps flat positions in nm, (batch, 3 atoms), to energies in kJ/mol, (batch,).

    Args:
        system: has harmonic bonds and angles, periodic torsions, and pairs with no cutoff.

    Attributes:
        masses: (3 atoms,) in daltons.
    """

    def __init__(self, system):
        super().__init__()
        forces = {type(force): force for force in system.getForces()}
        bond, angle = forces[openmm.HarmonicBondForce], forces[openmm.HarmonicAngleForce]
        torsion = forces[openmm.PeriodicTorsionForce]
        for name, atom_count, table in (
            ("bond", 2, read_table(bond.getBondParameters, bond.getNumBonds())),
            ("angle", 3, read_table(angle.getAngleParameters, angle.getNumAngles())),
            ("torsion", 4, read_table(torsion.getTorsionParameters, torsion.getNumTorsions())),
            ("pair", 2, read_pair_table(forces[openmm.NonbondedForce])),
        ):
            self.register_buffer(f"{name}_atoms", torch.tensor(table[:, :atom_count].T).long())
            self.register_buffer(f"{name}_parameters", torch.tensor(table[:, atom_count:].T.copy()))
        masses = [system.getParticleMass(i)._value for i in range(system.getNumParticles())]
        self.masses = np.repeat(masses, 3)

    def forward(self, y):
        positions = y.view(len(y), -1, 3)

        def get_bond_vectors(atoms):
            return positions[:, atoms].diff(dim=1).unbind(1)

        (vector,), (length, stiffness) = get_bond_vectors(self.bond_atoms), self.bond_parameters
        bonds = stiffness / 2 * (vector.square().sum(-1).sqrt() - length) ** 2

        (a, b), (rest_angle, stiffness) = get_bond_vectors(self.angle_atoms), self.angle_parameters
        cosine = -(a * b).sum(-1) * (a.square().sum(-1) * b.square().sum(-1)).rsqrt()
        angles = stiffness / 2 * (cosine.acos() - rest_angle) ** 2

        multiplicity, phase, amplitude = self.torsion_parameters
        dihedral = compute_torsion(*get_bond_vectors(self.torsion_atoms))
        torsions = amplitude * (1 + torch.cos(multiplicity * dihedral - phase))

        charge_product, sigma, epsilon = self.pair_parameters
        inverse = get_bond_vectors(self.pair_atoms)[0].square().sum(-1).rsqrt()
        sixth = (sigma * inverse) ** 6
        pairs = COULOMB_CONSTANT * charge_product * inverse + 4 * epsilon * sixth * (sixth - 1)
        return bonds.sum(1) + angles.sum(1) + torsions.sum(1) + pairs.sum(1)
