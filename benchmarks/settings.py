"""The README's connect on alanine dipeptide, under settings that are drawn at random.

python -m benchmarks.settings [draw ...]

Each draw fixes the force field, the constraints, the solvent, the temperature, the friction and the
seed. Every step is counted, from the PDB file on.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from openmm import app, unit

import torchgad

PDB = Path(__file__).parent.parent / "examples" / "alanine_dipeptide.pdb"
FIELDS = ("amber96", "amber99sb", "amber03", "amber14-all")
CONSTRAINTS = (None, app.HBonds, app.AllBonds)
SOLVENTS = (None, None, "obc2", "gbn2")
BUDGET = 4_000_000


def drawn(number):
    random = np.random.default_rng([2026, number])
    picks = [options[random.integers(len(options))] for options in (FIELDS, CONSTRAINTS, SOLVENTS)]
    return *picks, round(random.uniform(270, 500)), round(0.5 * 20 ** random.random(), 1)


def connect(field, constraints, solvent, temperature, friction, seed):
    pdb, files = app.PDBFile(str(PDB)), [field, *([f"implicit/{solvent}"] if solvent else [])]
    forces = app.ForceField(*(f"{name}.xml" for name in files))
    system = forces.createSystem(pdb.topology, constraints=constraints)
    phi, psi = torchgad.openmm.torsion(4, 6, 8, 14), torchgad.openmm.torsion(6, 8, 14, 16)
    model = torchgad.openmm.FreeEnergy(system, [phi, psi], 1000, temperature, friction=friction)
    start, end = model.cv(pdb.positions), [60, -40] * unit.degrees
    options = {"tol": 3 * unit.degrees, "seed": seed, "max_force_calls": BUDGET}
    return torchgad.connect(model, start, end, pdb.positions, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", nargs="*", type=int, default=range(12))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    print("| Draw | Field | Constraints | Solvent | K | Friction | Status | Saddles |", end="")
    print(" Barrier, kJ/mol | Steps | CPU seconds |")
    for number in parser.parse_args().draws:
        settings, began = drawn(number), time.process_time()
        found = connect(*settings, number)
        height = f"{found.barrier:.1f} ± {found.barrier_stderr:.1f}" if found.barrier else "–"
        cost = (f"{found.force_calls:.1e}", round(time.process_time() - began))
        cells = (number, *settings, found.status.name, len(found.saddles), height, *cost)
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        if not found.converged:
            print(found, found.landscape, sep="\n", flush=True)


if __name__ == "__main__":
    main()
