"""A slow-fast field of your own, on a 64 x 64 grid: the critical nucleus in a corner.

The fast field has a cubic term and coloured noise, so no control variate is exact.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgad
from torchgad.fields import Laplacian


class Nucleation(torchgad.SlowFast):
    def __init__(self, points):
        super().__init__()
        self.laplacian = Laplacian((points, points), "neumann")
        self.norm_weights = self.laplacian.cell_volume
        self.slow_operator = 0.05**2 * self.laplacian
        self.fast_operator = 0.01 * self.laplacian - 1
        # In two dimensions, white noise would make the mean of φ³ diverge as the mesh is refined.
        self.noise_covariance = self.laplacian.map(lambda k: 1 / (1 - 0.01 * k))

    def slow_drift(self, u, phi):
        return self.slow_operator(u) + u - u**3 + 0.2 * phi + 0.15

    def fast_drift(self, u, phi):
        return self.fast_operator(phi) - 0.3 * phi**3 + u

    def fast_diffusion(self, u, phi):
        return self.laplacian.white_noise(0.05)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a 16 x 16 grid and a loose tol")
    parser.add_argument("--out", type=Path, default=Path("logs/field_2d"))
    options = parser.parse_args()
    points, tol = (16, 1e-2) if options.quick else (64, 1e-3)

    model = Nucleation(points)
    across, along = model.laplacian.coordinates()
    guess = torch.tanh((0.3 - torch.hypot(1.2 * across, along)) / 0.1)
    result = torchgad.find_saddle(model, guess, guess, tol=tol, seed=0, log_dir=options.out)
    print(result)

    panels = {
        "start": guess,
        "saddle": result.x,
        "unstable mode": result.v,
        "stderr": result.stderr,
    }
    figure = Figure(figsize=(13, 3), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        image = axes.imshow(field.reshape(points, points).T, origin="lower", extent=(0, 1, 0, 1))
        figure.colorbar(image)
        axes.set_title(title)
    figure.savefig(options.out / "nucleus.png", dpi=110)


if __name__ == "__main__":
    main()
