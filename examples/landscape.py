"""Every minimum and saddle around one state: the Müller-Brown surface, and seven argon atoms."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgad


def muller_brown(x):
    u, v = x.unbind(-1)
    return (
        -200 * torch.exp(-((u - 1) ** 2) - 10 * v**2)
        - 100 * torch.exp(-(u**2) - 10 * (v - 0.5) ** 2)
        - 170 * torch.exp(-6.5 * (u - v + 2) ** 2 - 2 * (u + 0.5) * (v - 1.5))
        + 15 * torch.exp(0.7 * (u + 1) ** 2 + 0.6 * (u + 1) * (v - 1) + 0.7 * (v - 1) ** 2)
    )


def cluster(x):
    """Lennard-Jones atoms in reduced units, stored flat."""
    atoms = x.view(len(x), -1, 3)
    first, second = torch.combinations(torch.arange(atoms.shape[1])).T
    r = (atoms[:, first] - atoms[:, second]).norm(dim=-1)
    return 4 * (r**-12 - r**-6).sum(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four atoms instead of seven")
    parser.add_argument("--out", type=Path, default=Path("logs/landscape"))
    options = parser.parse_args()
    count = 4 if options.quick else 7
    cube = 1.1 * torch.cartesian_prod(*[torch.arange(2.0, dtype=torch.float64)] * 3)
    jitter = torch.randn(count, 3, generator=torch.Generator().manual_seed(0))
    studies = {
        "Müller-Brown": (torchgad.Potential(muller_brown), [-0.5, 1.5]),
        f"LJ{count}": (
            torchgad.Potential(cluster, zero_modes=torchgad.rigid_body_modes()),
            (cube[:count] + 0.05 * jitter).flatten(),
        ),
    }
    figure = Figure(figsize=(10, 4.2), dpi=130, layout="constrained")
    panels = figure.subplots(1, 2)
    grid = torch.meshgrid(torch.linspace(-1.5, 1.1, 90), torch.linspace(-0.3, 2, 90), indexing="xy")
    panels[0].contour(*grid, muller_brown(torch.stack(grid, -1)), range(-140, 40, 12), alpha=0.5)
    for axes, (name, (model, x0)) in zip(panels, studies.items(), strict=True):
        folder = options.out / name.lower().replace("ü", "u")
        landscape = torchgad.explore(model, x0, seed=0, log_dir=folder)
        print(f"{name}\n{landscape}\n")
        landscape.to_json(folder / "landscape.json")
        landscape.plot(axes)
        axes.set_title(name)
    panels[0].margins(0)
    figure.savefig(options.out / "landscapes.png")
    print(f"The picture is {options.out / 'landscapes.png'}")


if __name__ == "__main__":
    main()
