"""Train a potential with torch.optim until its saddle and its barrier are where we want them."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchgad

TARGET_SADDLE = torch.tensor([0.25, 0.4], dtype=torch.float64)
TARGET_BARRIER = 1.6


class Surface(nn.Module):
    """A double well with its saddle at the origin, plus Gaussians whose heights are learned."""

    def __init__(self):
        super().__init__()
        ticks = torch.linspace(-1.0, 1.0, 4, dtype=torch.float64)
        self.register_buffer("centres", torch.cartesian_prod(ticks, ticks))
        self.heights = nn.Parameter(torch.zeros(len(self.centres), dtype=torch.float64))

    def forward(self, x):
        bumps = torch.exp(-(x[:, None] - self.centres).square().sum(-1) / 0.8)
        return (x[:, 0] ** 2 - 1) ** 2 + 2 * x[:, 1] ** 2 + bumps @ self.heights


def draw(surface, saddles, losses, path):
    figure = Figure((10, 4.4), dpi=130, layout="constrained")
    plane, curve = figure.subplots(1, 2)
    ticks = torch.linspace(-1.5, 1.5, 120, dtype=torch.float64)
    energy = surface(torch.cartesian_prod(ticks, ticks)).detach().reshape(120, 120).T
    levels = (energy.min() + torch.linspace(0, 5, 21)).tolist()
    shading = plane.contourf(ticks, ticks, energy, levels, cmap="Blues_r", extend="max")
    figure.colorbar(shading, label="energy")
    plane.plot(*torch.stack(saddles).T, ".-", color="C1", ms=3, label="saddle while training")
    plane.plot(*TARGET_SADDLE, "*", color="crimson", markersize=14, label="target")
    plane.set(xlabel="x[0]", ylabel="x[1]", aspect="equal", title="The trained surface")
    plane.legend(loc="lower right")
    curve.semilogy(losses)
    curve.set(xlabel="step of Adam", ylabel="loss", title="Squared miss of saddle and barrier")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at a larger loss")
    parser.add_argument("--out", type=Path, default=Path("logs/inverse_design"))
    options = parser.parse_args()

    surface = Surface()
    model = torchgad.Potential(surface)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03, betas=(0.6, 0.999))
    # Each call begins at the point of the last.
    low, high = (
        torchgad.SaddleSearch(model, warm_start=True, index=index, tol=1e-8, seed=0)
        for index in (0, 1)
    )
    saddles, losses = [], []
    with SummaryWriter(options.out) as writer:
        for step in range(500):
            minimum, saddle = low([-1.0, 0.0]), high([0.0, 0.0])
            if not (minimum.converged and saddle.converged):
                raise SystemExit("a search failed")
            height = torchgad.barrier(model, minimum, saddle).value
            loss = (saddle.x - TARGET_SADDLE).square().sum() + (height - TARGET_BARRIER) ** 2
            saddles.append(saddle.x.detach())
            losses.append(loss.item())
            writer.add_scalar("design/loss", loss.item(), step)
            writer.add_scalar("design/log10_loss", loss.log10().item(), step)
            writer.add_scalar("design/barrier", height.item(), step)
            if loss < (1e-3 if options.quick else 1e-8):
                break
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        else:
            raise SystemExit(f"the loss stayed at {losses[-1]:.1e}")

    print(f"The loss fell from {losses[0]:.2f} to {losses[-1]:.1e} in {step} steps.")
    print(f"saddle   {saddles[-1].numpy().round(4)}, target {TARGET_SADDLE.numpy()}")
    print(f"barrier  {height.item():.4f}, target {TARGET_BARRIER}")
    draw(surface, saddles, losses, options.out / "design.png")
    print(f"Picture:     {options.out / 'design.png'}")
    print(f"TensorBoard: tensorboard --logdir {options.out}")


if __name__ == "__main__":
    main()
