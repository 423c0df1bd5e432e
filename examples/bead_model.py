"""A network over six beads learns alanine dipeptide, and leads the way to its transition state.

1. OpenMM samples atomistic forces between the two conformers, on the ridge too.
2. An invariant network on top of a harmonic prior is fitted to them by force matching.
3. Its free-energy saddle along φ and ψ starts the atomistic search.
4. Its barrier is differentiated in the weights, and tuned to the atomistic one.

It needs the `openmm` extra. Units are nm, ps, daltons, radians and kJ/mol.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import openmm
import torch
from _alanine import KAPPA, TORSIONS, degrees, label_axes, molecule, structure, wrapped
from matplotlib.figure import Figure
from openmm import unit
from torch import nn

import torchgad
from torchgad.variables import Torsions

BEADS = [4, 6, 8, 10, 14, 16]  # the atoms C, N, CA, CB, C and N
PHI, PSI, CHIRALITY = (0, 1, 2, 4), (1, 2, 4, 5), (1, 4, 2, 3)
# The prior's springs: the bonds, and the distances across their angles.
SPRINGS = [(0, 1), (1, 2), (2, 3), (2, 4), (4, 5), (0, 2), (1, 3), (1, 4), (3, 4), (2, 5)]
KT = 2.4943
# The umbrellas cover this box of φ and ψ, in degrees, and have this strength.
BOX, UMBRELLA = ((-110, 90), (-90, 100)), 200.0


def sample(side, frames):
    """Bead positions and forces, each (side² frames, 6, 3), under a square grid of umbrellas.

    An umbrella acts on the beads alone, so it leaves the mean force at given beads as it is.
    """
    pdb, system = structure()
    umbrella = openmm.CustomTorsionForce(f"-{UMBRELLA} * cos(theta - centre)")
    umbrella.addPerTorsionParameter("centre")
    for atoms in TORSIONS:
        umbrella.addTorsion(*atoms, [0.0])
    umbrella.setForceGroup(1)
    system.addForce(umbrella)
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.001)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(pdb.positions)
    positions, forces = [], []
    phis, psis = (np.radians(np.linspace(*limits, side)) for limits in BOX)
    for row, phi in enumerate(phis):
        for psi in psis[:: (-1) ** (row + 1)]:
            for number, centre in enumerate((phi, psi)):
                umbrella.setTorsionParameters(number, *TORSIONS[number], [centre])
            umbrella.updateParametersInContext(context)
            integrator.step(500)
            for _ in range(frames):
                integrator.step(20)
                state = context.getState(getPositions=True, getForces=True, groups={0})
                positions.append(state.getPositions(True).value_in_unit(unit.nanometer))
                forces.append(state.getForces(True).value_in_unit_system(unit.md_unit_system))
    positions, forces = torch.tensor(np.array(positions)), torch.tensor(np.array(forces))
    # At given beads the other atoms' forces have a mean of zero. So any share of them may be added,
    # and the best shares cancel much of the noise (Krämer et al., J. Phys. Chem. Lett. 14, 3970).
    others = [atom for atom in range(forces.shape[1]) if atom not in BEADS]
    own, rest = (forces[:, atoms].mT.flatten(0, 1) for atoms in (BEADS, others))
    own = own - rest @ torch.linalg.lstsq(rest, own).solution
    return positions[:, BEADS], own.unflatten(0, (-1, 3)).mT


class BeadModel(nn.Module):
    """The energy of flat bead positions, which no translation or rotation changes."""

    def __init__(self, positions, width=48):
        super().__init__()
        self.register_buffer("pairs", torch.tensor(SPRINGS))
        lengths = self.lengths(positions)
        self.register_buffer("rest", lengths.mean(0))
        self.register_buffer("spread", lengths.std(0))
        self.network = nn.Sequential(
            nn.Linear(len(SPRINGS) + 6, width),
            nn.Tanh(),
            nn.Linear(width, width),
            nn.Tanh(),
            nn.Linear(width, 1, bias=False),
        )

    def lengths(self, beads):
        return (beads[:, self.pairs[:, 0]] - beads[:, self.pairs[:, 1]]).norm(dim=-1)

    def forward(self, y):
        beads = y.unflatten(1, (-1, 3))
        strains = (self.lengths(beads) - self.rest) / self.spread
        angles = Torsions([PHI, PSI, CHIRALITY])(beads.flatten(1))
        features = torch.cat([strains / 6, 2 * angles.sin(), 2 * angles.cos()], 1)
        return KT * (strains.square().sum(1) / 2 + 20 * self.network(features)[:, 0])


def match_forces(energy, positions, forces, steps):
    """Returns the root mean square of the misfit, and of the forces."""
    optimiser = torch.optim.Adam(energy.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    y, targets, potential = positions.flatten(1), forces.flatten(1), torchgad.Potential(energy)
    for _ in range(steps):
        rows = torch.randint(len(y), (512,))
        optimiser.zero_grad()
        (potential.force(y[rows]) - targets[rows]).square().mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return (potential.force(y) - targets).square().mean().sqrt(), targets.square().mean().sqrt()


def climb(model, places, y0, tols, **options):
    """The minimum and the saddle near the two places, and the barrier between them."""
    minimum, saddle = (
        torchgad.find_saddle(model, x.detach(), y, index=index, tol=tols[0], **options)
        for index, (x, y) in enumerate(zip(places, y0, strict=True))
    )
    return minimum, saddle, torchgad.barrier(model, minimum, saddle, tol=tols[1], **options)


def newton_step(barrier, target, weights):
    """The least change of the weights that takes the barrier to the target, to first order."""
    slopes = torch.autograd.grad(barrier.value, weights)
    with torch.no_grad():
        scale = (barrier.value - target) / sum(slope.square().sum() for slope in slopes)
        for weight, slope in zip(weights, slopes, strict=True):
            weight -= scale * slope


def draw(angles, points, path):
    figure = Figure((6.4, 6.0), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.hexbin(*angles.rad2deg().T, gridsize=50, cmap="Greys", mincnt=1, alpha=0.5)
    for (label, results), marker in zip(points.items(), "ox+", strict=True):
        places = torch.stack([wrapped(result.x) for result in results]).rad2deg()
        axes.plot(*places.T, marker, ms=11, mew=2, mfc="none", label=label)
    label_axes(axes, "The minimum and the saddle, over the training data")
    axes.legend(loc="lower right")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="cut every stage short")
    parser.add_argument("--out", type=Path, default=Path("logs/bead_model"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    quick, began = options.quick, time.monotonic()

    def say(text):
        print(f"{time.monotonic() - began:4.0f} s  {text}", flush=True)

    def tell(name, minimum, saddle, height):
        ended = (
            "" if minimum.converged and saddle.converged and height.converged else ", unfinished"
        )
        say(
            f"{name}: minimum {degrees(minimum.x)}, saddle {degrees(saddle.x)}, barrier "
            f"{height.value.item():.1f} ± {height.stderr.item():.1f} kJ/mol{ended}"
        )

    torch.manual_seed(options.seed)
    atomistic, atoms = molecule(quick)
    positions, forces = sample(*((6, 25) if quick else (12, 500)))
    energy = BeadModel(positions).double()
    misfit, size = match_forces(energy, positions, forces, 300 if quick else 10_000)
    say(f"{len(forces):,} frames. Forces of {size:.0f} kJ/mol/nm are matched to {misfit:.0f}")

    beads = torchgad.ExtendedLagrangian(
        energy, Torsions([PHI, PSI]), KAPPA, KT, mass=14.0, friction=10.0
    )
    frames, tols = positions.flatten(1), (math.radians(3), 1.0)
    angles = Torsions([PHI, PSI])(frames)
    places = atomistic.cv(atoms), torch.zeros(2).double()  # the file's conformer, and the ridge
    nearby = [frames[wrapped(angles - x).norm(dim=1).argmin()] for x in places]
    common = {"seed": options.seed, "max_force_calls": 8_000 if quick else None}
    # A step costs much the same for 24 replicas as for one, and a few that run long suffice.
    few = common | {"replicas": 24}
    coarse = climb(beads, places, nearby, tols, **few)
    tell("beads", *coarse)
    fine = climb(atomistic, [end.x for end in coarse[:2]], [atoms] * 2, tols, **common)
    tell("atoms", *fine)
    miss = wrapped(coarse[1].x - fine[1].x).norm().rad2deg()
    say(f"The beads' saddle is off by {miss:.1f}°. Refining it took {fine[1].force_calls:,} steps")

    tuned, target = coarse, fine[2].value.item()
    for _ in range(3):
        if not (tuned[2].converged and fine[2].converged):
            say("A barrier is unfinished, so there is nothing to tune")
            break
        newton_step(tuned[2], target, list(energy.parameters()))
        tuned = climb(
            beads, [end.x for end in tuned[:2]], [end.y for end in tuned[:2]], tols, **few
        )
        tell("tuned", *tuned)
        if abs(tuned[2].value - target) < 2 * tuned[2].stderr:
            break

    options.out.mkdir(parents=True, exist_ok=True)
    points = {"atoms": fine[:2], "beads": coarse[:2], "tuned beads": tuned[:2]}
    draw(angles, points, options.out / "beads.png")
    print(f"Picture: {options.out / 'beads.png'}")
    if not (quick or all(found.converged for found in (*coarse, *fine, *tuned))):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
