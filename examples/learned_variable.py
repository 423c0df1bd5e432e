"""A network learns what φ and ψ lack at alanine dipeptide's saddle, and becomes a third variable.

Shots from the saddle give its training data. Shots from the new saddle then test it. It needs the
`openmm` extra.
"""

import argparse
from pathlib import Path

import torch
from _alanine import KAPPA, TORSIONS, molecule, structure
from matplotlib.figure import Figure
from openmm import unit
from torch import nn

import torchgad
from torchgad.variables import Torsions

C7AX = [1.05, -0.7]
# Torsions of the backbone that are not φ or ψ: about the same two bonds, and the peptide bonds.
OTHERS = (
    (5, 4, 6, 8),
    (1, 4, 6, 8),
    (4, 6, 8, 10),
    (10, 8, 14, 16),
    (8, 14, 16, 18),
    (15, 14, 16, 18),
)


class Logit(nn.Module):
    """Of the committor, over `scale`, which makes its changes about those of an angle."""

    scale = 10.0

    def __init__(self, width=6):
        super().__init__()
        self.torsions = Torsions(OTHERS)
        self.layers = nn.Sequential(nn.Linear(len(OTHERS), width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, y):
        return self.layers(self.torsions(y).sin())


def trained(y, committors, steps):
    network = Logit().double()
    optimizer = torch.optim.AdamW(network.parameters(), 0.01, weight_decay=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        logits = Logit.scale * network(y)[:, 0]
        nn.functional.binary_cross_entropy_with_logits(logits, committors).backward()
        optimizer.step()
    return network


def tested(model, positions, end, quick, structures, **options):
    """The pathway from the PDB file's structure, and the committor of its saddle if it is whole."""
    budget = 20_000 if quick else None
    start, tol = model.cv(positions), 0.08
    pathway = torchgad.connect(
        model, start, end, positions, tol=tol, max_force_calls=budget, **options
    )
    print(pathway, end="\n\n")
    if not pathway.converged:
        return pathway, None
    print(test := torchgad.committor(model, pathway, structures=structures, **options), end="\n\n")
    return pathway, test


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="cut the first call short, and stop")
    parser.add_argument("--out", type=Path, default=Path("logs/learned_variable"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(options.seed)

    model, positions = molecule(options.quick)
    shared = {"seed": options.seed, "log_dir": options.out}
    pathway, before = tested(model, positions, C7AX, options.quick, 192, **shared)
    if before is None:
        if options.quick:
            return
        raise SystemExit(1)

    cvs = [Torsions(TORSIONS), trained(before.y, before.values, 500)]
    model = torchgad.openmm.FreeEnergy(structure()[1], cvs, KAPPA, 300 * unit.kelvin)
    end = model.cv(pathway.minima[-1].y[0])
    if (after := tested(model, positions, end, False, 96, **shared)[1]) is None:
        raise SystemExit(1)

    figure = Figure(figsize=(8, 3), layout="constrained")
    names = ("φ and ψ", "With the network")
    for test, axes, name in zip((before, after), figure.subplots(1, 2), names, strict=True):
        test.plot(axes)
        axes.set_title(f"{name}: spread {test.spread:.2f}")
    figure.savefig(options.out / "committors.png")
    print(f"The spread falls from {before.spread:.2f} to {after.spread:.2f}. See {options.out}")


if __name__ == "__main__":
    main()
