"""From two ends to the chain between them.

python -m benchmarks.pathways [--seeds N] study [reaction ...]

dipeptide  alanine dipeptide from C7eq to C7ax in OpenMM, at 3°
reactions  the small neutral reactions of Birkholz and Schlegel on GFN2-xTB
neb        the same by ASE's climbing-image NEB and then Sella, from the same relaxed ends

The last two need what `benchmarks.calculators` names.
"""

import argparse
import contextlib
import math
import statistics
import warnings

import numpy as np
import torch
from ase.build import minimize_rotation_and_translation
from ase.mep import NEB
from ase.optimize import BFGS, FIRE
from sella import Sella

import torchgad
from benchmarks._atoms import REACTIONS, Counting, birkholz, xtb
from benchmarks.calculators import FMAX, MOST_STEPS, NEGATIVE, exact

# The band's moving images, its force in eV/Å before and with the climbing image, and its steps.
IMAGES, ROUGH, CLIMBED, BAND_STEPS = 7, 0.5, 0.1, 300
BUDGET = 6000


def dipeptide(seeds, _):
    from benchmarks import _molecules, molecules

    model, positions = _molecules.dipeptide()
    ends = np.radians([molecules.C7EQ, molecules.C7AX])
    for seed in range(seeds or 5):
        found = torchgad.connect(model, *ends, positions, tol=math.radians(3), seed=seed)
        saddles = [molecules.degrees(saddle).round(1).tolist() for saddle in found.saddles]
        height = f"{found.barrier or math.nan:.2f} ± {found.barrier_stderr or math.nan:.2f}"
        print(seed, found.status.name, saddles, height, f"{found.force_calls:,}", flush=True)


def index(atoms):
    return int((exact(atoms)[0] < NEGATIVE).sum())


def reactions(seeds, numbers):
    print("| Reaction | Status | Saddles | Index 1 | Barrier, eV | For saddles | For descents |")
    rows = []
    for number in numbers:
        name, start, end = birkholz(number)
        start.calc = xtb()
        model = torchgad.ase.Potential(start)
        found = torchgad.connect(model, start, end, seed=seeds or 0, max_force_calls=BUDGET)
        checked = sum(index(model.to_atoms(saddle)) == 1 for saddle in found.saddles)
        calls = (found.force_calls - found.descent_calls, found.descent_calls)
        rows.append((found.converged, *calls))
        cells = (name, found.status.name, len(found.saddles), checked, f"{found.barrier or 0:.3f}")
        print("|", " | ".join(map(str, (*cells, *calls))), "|", flush=True)
    whole, *calls = zip(*rows, strict=True)
    print(sum(whole), "whole; medians", *map(statistics.median, calls), "sums", *map(sum, calls))


def neb(_, numbers):
    """The relaxation of the ends is not counted. Each image keeps a calculator of its own."""
    print("| Reaction | Index | Barrier, eV | Band | Sella |")
    totals = []
    for number in numbers:
        name, *ends = birkholz(number)
        for atoms in ends:
            atoms.calc = xtb()
            BFGS(atoms, logfile=None).run(5 * FMAX, MOST_STEPS)
        minimize_rotation_and_translation(*ends)
        images = [ends[0].copy() for _ in range(IMAGES)]
        band = NEB([ends[0], *images, ends[1]], method="improvedtangent")
        band.interpolate("idpp")
        for image in images:
            image.calc = Counting(xtb())
        found, height, before = None, math.nan, None
        with contextlib.suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
            for band.climb, fmax in ((False, ROUGH), (True, CLIMBED)):
                FIRE(band, logfile=None).run(fmax, BAND_STEPS)
            top = max(images, key=lambda image: image.get_potential_energy())
            before = sum(len(image.calc.largest) for image in images)
            if Sella(top, logfile=None).run(FMAX, MOST_STEPS):
                found = index(top)
                height = top.get_potential_energy() - ends[0].get_potential_energy()
        totals.append(sum(len(image.calc.largest) for image in images))
        before = before or totals[-1]
        print(f"| {name} | {found} | {height:.3f} | {before} | {totals[-1] - before} |", flush=True)
    print("median", statistics.median(totals), "sum", sum(totals))


def main():
    studies = {study.__name__: study for study in (dipeptide, reactions, neb)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("reactions", nargs="*", type=int, default=REACTIONS)
    parser.add_argument("--seeds", type=int, help="how many; for reactions, which one")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    studies[options.study](options.seeds, options.reactions)


if __name__ == "__main__":
    main()
