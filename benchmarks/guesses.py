"""From a guess to the saddle on GFN2-xTB, beside Sella in internal coordinates.

python -m benchmarks.guesses study [--only torchgad | Sella] [--folder FOLDER]

reactions  eight reactions of 12 to 27 atoms, from the highest image of an IDPP interpolation
more       the same for every third of Zimmerman's other reactions
baker      Baker and Chan's 25 starts
starts     the first 25 singlets and 25 doublets of Sella's own 500 starts. FOLDER is
           data/sella_si of TheochemUI/gpr_sella_repro

Both stop at a force of 0.01 eV/Å, and a whole Hessian checks each answer. It needs what
`benchmarks.calculators` names.
"""

import argparse
import contextlib
import statistics
import warnings
from pathlib import Path

import ase.io
import numpy as np
import torch

import torchgad
from benchmarks._atoms import STATES, Counting, baker, interpolated, xtb
from benchmarks.calculators import MOST_STEPS, NEGATIVE, exact

FMAX = 0.01  # eV/Å
ZIMMERMAN = (0, 7, 35, 24, 41, 58)


def _zimmerman(numbers):
    for number in numbers:
        yield f"{number:02}", interpolated(f"zimmerman_xtb/{number:02}_zm_xtb.trj"), (0, 1)


def reactions(_):
    yield from _zimmerman(ZIMMERMAN)
    for name, state in (("06_dacp2", (0, 1)), ("15_oxirane", (-1, 1))):
        yield name, interpolated(f"birkholz_rx/{name}.trj", state), state


def more(_):
    yield from _zimmerman([number for number in range(65) if number not in ZIMMERMAN][::3])


def bakers(_):
    yield from ((*baker(number), STATES[number]) for number in range(1, 26))


def starts(folder):
    for multiplicity, kind in enumerate(("singlets", "doublets"), 1):
        for file in sorted((folder / kind).glob("*.xyz"))[:25]:
            yield f"{kind[0]}{file.stem}", ase.io.read(file), (0, multiplicity)


def ours(atoms):
    return torchgad.ase.Optimizer(atoms, logfile=None).run(FMAX, MOST_STEPS)


def sella(atoms):
    from sella import Sella

    return Sella(atoms, internal=True, logfile=None).run(FMAX, MOST_STEPS)


SEARCHES = {"torchgad": ours, "Sella": sella}
STUDIES = {"reactions": reactions, "more": more, "baker": bakers, "starts": starts}


def run(search, start, state):
    """The index of what it claims or None, its calls to the force, and all its calls."""
    atoms, index = start.copy(), None
    counter = atoms.calc = Counting(xtb(state))
    with contextlib.suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
        if search(atoms):
            index = int((exact(atoms, state)[0] < NEGATIVE).sum())
    return index, counter.calls_to(FMAX, atoms), len(counter.largest)


def summarise(rows):
    """Sums are over the starts from which every search found a true saddle."""
    shared = np.all([[index == 1 for index, *_ in found] for found in rows.values()], 0)
    print(
        f"| Search | Index 1 | False | On {shared.sum()} shared: to the force | In all | Median |"
    )
    for name, found in rows.items():
        indices, reach, total = map(np.array, zip(*found, strict=True))
        false = sum(index not in (None, 1) for index in indices)
        cells = ((indices == 1).sum(), false, reach[shared].sum(), total[shared].sum())
        print("|", name, *(f"| {c}" for c in cells), f"| {statistics.median(total[shared]):g} |")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--only", choices=SEARCHES)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    if options.study == "starts" and options.folder is None:
        parser.error("starts needs --folder")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    rows = {name: [] for name in SEARCHES if options.only in (None, name)}
    for label, start, state in STUDIES[options.study](options.folder):
        for name, found in rows.items():
            found.append(run(SEARCHES[name], start, state))
        print(label, len(start), *(found[-1] for found in rows.values()), flush=True)
    summarise(rows)


if __name__ == "__main__":
    main()
