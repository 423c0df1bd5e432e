"""From two conformers of alanine dipeptide to a tested transition state, and the rate.

It starts from a PDB file and maps no surface. It needs the `openmm` extra.
"""

import argparse
import time
from pathlib import Path

from _alanine import molecule, structure
from openmm import unit

import torchgad

C7AX = [60, -40] * unit.degrees
CANDIDATES = {"θ": (5, 4, 6, 8), "ζ": (8, 14, 16, 17)}


def draw(path, found, steps):
    figure = path.plot()
    profile, plane = figure.axes[:2]
    plane.set(xlabel="φ (degrees)", ylabel="ψ (degrees)", title="Alanine dipeptide at 300 K")
    rate = f"({found.value * 1e7:.1f} ± {found.stderr * 1e7:.1f}) · 10⁵ per second"
    profile.set_title(f"{rate}, from {steps / 1e6:.1f} million MD steps")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="loosen tol, and cut the call short")
    parser.add_argument("--out", type=Path, default=Path("logs/alanine_dipeptide"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    began, (model, positions) = time.perf_counter(), molecule(options.quick, friction=1)
    shared = {"seed": options.seed, "log_dir": options.out}
    pathway = torchgad.connect(
        model,
        model.cv(positions),
        C7AX,
        positions,
        tol=(10 if options.quick else 3) * unit.degrees,
        max_force_calls=100_000 if options.quick else None,
        **shared,
    )
    print(pathway, end="\n\n")
    if not pathway.converged:
        pathway.plot().savefig(options.out / "pathway.png")
        if options.quick:
            return
        raise SystemExit(1)

    features = {name: torchgad.openmm.torsion(*atoms) for name, atoms in CANDIDATES.items()}
    print(test := torchgad.committor(model, pathway, features=features, **shared), end="\n\n")
    print(found := torchgad.rate(model, pathway, **shared), end="\n\n")
    path = torchgad.reaction_path(model, pathway, **shared)

    steps = pathway.force_calls + found.force_calls + path.force_calls
    draw(path, found, steps).savefig(options.out / "pathway.png")
    test.plot().savefig(options.out / "committor.png")
    model.write_pdb(options.out / "saddle.pdb", test, structure()[0].topology)
    print(f"{time.perf_counter() - began:.0f} s. Pictures, logs and structures: {options.out}")
    if not found.converged:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
