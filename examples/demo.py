"""The two saddles of Gu and Zhou's first example, found from its minima with no tuning."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgad

# For each saddle: a minimum to start from, and the direction in which to leave it.
DEPARTURES = {"s1": ([0.4643, 0.6985], [0.0, 1.0]), "s2": ([5.7109, 6.2369], [-1.0, 0.0])}


def exact_saddle(model, x):
    """Newton's method on the closed form of the average, which the search never sees."""
    for _ in range(20):
        jacobian = torch.autograd.functional.jacobian(model.averaged_force, x)
        x = x - torch.linalg.solve(jacobian, model.averaged_force(x))
    return x


def draw(model, results, path):
    figure = Figure((6.4, 6.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    ticks = torch.linspace(-0.5, 7.5, 80, dtype=torch.float64)
    flow = model.averaged_force(torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), -1))
    axes.streamplot(ticks.numpy(), ticks.numpy(), *flow.permute(2, 0, 1).numpy(), color="0.8")
    for name, result in results.items():
        points = torch.cat([result.history.x, result.x[None]]).numpy()
        (line,) = axes.plot(*points.T, ".-", label=f"search for {name}", zorder=3)
        axes.plot(*points[0], "o", color=line.get_color(), markersize=9, zorder=3)
        axes.plot(*points[-1], "*", color="crimson", markersize=16, zorder=4)
        axes.annotate(name, points[-1], (8, 8), textcoords="offset points", fontsize=13)
    axes.set(xlabel="x[0]", ylabel="x[1]", xlim=(-0.5, 7.5), ylim=(-0.5, 7.5), aspect="equal")
    axes.set_title("From two minima (dots) to the saddles (stars) of the averaged flow")
    axes.legend(loc="lower right")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="ask for fewer digits")
    parser.add_argument("--out", type=Path, default=Path("logs/demo"))
    options = parser.parse_args()

    model = torchgad.systems.TwoDimensional()
    tol = 1e-2 if options.quick else 1e-4
    results = {}
    for seed, (name, (x0, v0)) in enumerate(DEPARTURES.items()):
        began = time.perf_counter()
        result = torchgad.find_saddle(
            model, x0, [0.0, 0.0], v0=v0, tol=tol, seed=seed, log_dir=options.out / name
        )
        print(f"{name}, from the minimum at {x0}, in {time.perf_counter() - began:.1f} s")
        print(result)
        if not result.converged:
            raise SystemExit(1)
        error = (result.x - exact_saddle(model, result.x)).norm()
        print(f"true error   {error:.1e}, against the closed form (tol is {tol:g})\n")
        results[name] = result

    draw(model, results, options.out / "saddles.png")
    print(f"Picture:     {options.out / 'saddles.png'}")
    print(f"TensorBoard: tensorboard --logdir {options.out}")


if __name__ == "__main__":
    main()
