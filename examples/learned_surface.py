"""A small network learns alanine dipeptide's free energy from forces that were already paid for.

A few rough searches and barriers leave their mean forces behind. The network's saddles then cost
no molecular dynamics, and one of them is refined on the molecule. It needs the `openmm` extra.
"""

import argparse
import warnings
from pathlib import Path

import torch
from _alanine import PERIODS, degrees, label_axes, molecule, wrapped
from matplotlib.figure import Figure
from openmm import unit
from torch import nn

import torchgad

# Ways out of the first conformer. Each search is cut short, as only its forces are wanted.
DEPARTURES = ([1.0, -1.0], [1.0, 0.7], [-0.6, 1.0])
# In radians: further than this from every measured force, the network is only guessing.
TRUSTED = 0.4


class PeriodicNetwork(nn.Module):
    """W in kJ/mol, from the sines and cosines of the angles."""

    def __init__(self, width=24):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(4, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )

    def forward(self, angles):
        return 30 * self.layers(torch.cat([angles.sin(), angles.cos()], -1))


def gaps(points, others):
    """From each of `points` to the nearest of `others`."""
    return wrapped(points[:, None] - others).norm(dim=-1).amin(1)


def survey(model, positions, quick):
    """Rough searches from the PDB file's structure, and the lines back from where they end."""
    start, sources = model.cv(positions), []
    if quick:  # no time to search, so cross the ridge at φ = 0 and then run along it
        lines = (([-0.7, -0.6], [0.7, -0.6]), ([0.0, -1.5], [0.0, 0.3]))
        return [torchgad.barrier(model, *ends, positions, tol=20.0, seed=0) for ends in lines]
    for seed, v0 in enumerate(DEPARTURES):
        search = torchgad.find_saddle(
            model, start, positions, v0=v0, tol=0.05, max_force_calls=800_000, seed=seed
        )
        beyond = search.x + 0.4 * wrapped(search.x - start)
        line = torchgad.barrier(
            model, start, beyond, positions, tol=5.0, max_force_calls=2_000_000, seed=seed
        )
        sources += [search, line]
    return sources


def saddles_of(network, data):
    """The distinct saddles that lie among the data, found in one batch."""
    surface = torchgad.Potential(network, period=PERIODS)
    distinct = []
    for found in torchgad.find_saddles(surface, data.x[::3], tol=1e-4, seed=0):
        known = distinct and gaps(found.x[None], torch.stack(distinct)) < 0.01
        if found.converged and not known and gaps(found.x[None], data.x) < TRUSTED:
            distinct.append(found.x)
    return distinct


def draw(network, data, saddles, refined, path):
    figure = Figure((7.4, 6.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    ticks = torch.linspace(-torch.pi, torch.pi, 145, dtype=torch.float64)
    grid = torch.cartesian_prod(ticks, ticks)
    energy = (network(grid) - network(data.x).min()).flatten()
    energy[gaps(grid, data.x) > 1.5 * TRUSTED] = torch.nan
    shading = axes.contourf(
        *[ticks.rad2deg()] * 2, energy.reshape(145, 145).T, range(0, 65, 4), extend="both"
    )
    figure.colorbar(shading, label="the network's W (kJ/mol)")
    axes.plot(*wrapped(data.x).rad2deg().T, ".", color="white", mec="0.3", label="mean forces")
    axes.plot(*torch.stack(saddles).rad2deg().T, "X", color="C1", ms=12, label="network's saddles")
    axes.plot(*refined.x.rad2deg(), "*", color="crimson", ms=11, label="refined on the molecule")
    label_axes(axes, "A learned surface, drawn only near its data")
    axes.legend(loc="lower right")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="cut every call short")
    parser.add_argument("--out", type=Path, default=Path("logs/learned_surface"))
    options = parser.parse_args()

    model, positions = molecule(options.quick)
    torch.manual_seed(0)
    network = PeriodicNetwork().double()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        sources = survey(model, positions, options.quick)
        data = torchgad.MeanForces(sources)
        print(f"{len(data)} mean forces, from {sum(s.force_calls for s in sources):,} MD steps")
        print(f"The fit misses them by {torchgad.fit_forces(network, data):.2f} standard errors.")
        network.requires_grad_(False)
        saddles = saddles_of(network, data)
    if not saddles:
        raise SystemExit("The network has no saddle among its data.")
    floor = network(model.cv(positions)[None]).item()
    for x in saddles:
        height = network(x[None]).item() - floor
        print(f"saddle of the network at {degrees(x)}, {height:.1f} kJ/mol above the start")

    guess = min(saddles, key=lambda x: x[0].abs())  # where φ changes sign, on the way to C7ax
    refined = torchgad.find_saddle(
        model,
        guess,
        positions,
        tol=3 * unit.degrees,
        max_force_calls=35_000 if options.quick else None,
        seed=7,
        log_dir=options.out,
    )
    miss = wrapped(refined.x - guess).norm().rad2deg()
    if refined.converged:
        error = refined.stderr.norm().rad2deg()
        print(f"On the molecule it is at {degrees(refined.x)} ({refined.force_calls:,} MD steps).")
        print(f"The network was off by {miss:.1f} ± {error:.1f} degrees.")
    else:
        print(f"The refinement on the molecule did not finish. {refined.message}")
    draw(network, data, saddles, refined, options.out / "surface.png")
    print(f"Picture: {options.out / 'surface.png'}")
    if not (refined.converged or options.quick):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
