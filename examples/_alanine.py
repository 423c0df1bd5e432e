"""What the examples on alanine dipeptide share: the molecule, and its Ramachandran plot."""

import math
import warnings
from pathlib import Path

import torch
from openmm import app, unit

import torchgad

PERIODS = torch.full((2,), 2 * math.pi, dtype=torch.float64)
TORSIONS = (4, 6, 8, 14), (6, 8, 14, 16)  # φ and ψ
KAPPA = 1000.0  # kJ/mol/rad²


def structure():
    """The PDB file, and its System in vacuum."""
    pdb = app.PDBFile(str(Path(__file__).with_name("alanine_dipeptide.pdb")))
    return pdb, app.ForceField("amber99sb.xml").createSystem(pdb.topology)


def molecule(quick, **options):
    """The free energy along φ and ψ, and the positions in the PDB file."""
    pdb, system = structure()
    torsions = [torchgad.openmm.torsion(*atoms) for atoms in TORSIONS]
    if quick:
        print("Quick mode: every call is cut short, so these are rough answers, not converged.")
        warnings.simplefilter("ignore", torchgad.SearchWarning)
    model = torchgad.openmm.FreeEnergy(system, torsions, KAPPA, 300 * unit.kelvin, **options)
    return model, pdb.positions


def wrapped(angles):
    return torch.remainder(angles.detach() + math.pi, 2 * math.pi) - math.pi


def degrees(angles):
    return "(" + ", ".join(f"{angle:.1f}" for angle in wrapped(angles).rad2deg()) + ")"


def label_axes(axes, title):
    ticks = range(-180, 181, 60)
    axes.set(xlabel="φ (degrees)", ylabel="ψ (degrees)", xticks=ticks, yticks=ticks, title=title)
    axes.set(xlim=(-180, 180), ylim=(-180, 180), aspect="equal")
