"""Gu and Zhou's first example: four ascents, the variances of F and DF, and the SCM's spread."""

import argparse
import warnings
from pathlib import Path

import torch
from demo import exact_saddle
from matplotlib.figure import Figure

import torchgad

MODEL = torchgad.systems.TwoDimensional()
MINIMA = {"m1": (0.4643, 0.6985), "m2": (2.2038, 5.9804), "m3": (5.7109, 6.2369)}
SADDLES = {"s1": (1.2841, 3.4483), "s2": (3.5689, 6.0735)}
# A minimum, the first direction and the saddle that it leads to. Each path starts 0.3 along it.
PATHS = [("m1", (0, 1), "s1"), ("m2", (0, -1), "s1"), ("m2", (1, 0), "s2"), ("m3", (-1, 0), "s2")]
Y0 = [0.0, 0.0]


def vector(values):
    return torch.tensor(values, dtype=torch.float64)


def saddle(name):
    return exact_saddle(MODEL, vector(SADDLES[name]))


def draw_flow(axes):
    """The averaged flow, and the stable and unstable manifolds of its saddles."""
    ticks = torch.linspace(-0.5, 7.5, 80, dtype=torch.float64)
    flow = MODEL.averaged_force(torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), -1))
    axes.streamplot(ticks.numpy(), ticks.numpy(), *flow.permute(2, 0, 1).numpy(), color="0.85")
    for name in SADDLES:
        centre = saddle(name)
        jacobian = torch.autograd.functional.jacobian(MODEL.averaged_force, centre)
        values, vectors = torch.linalg.eigh(jacobian)
        points = [centre + 1e-2 * torch.cat([vectors.T, -vectors.T])]
        sense = values.sign().repeat(2)[:, None]
        for _ in range(800):
            points.append(
                (points[-1] + 0.02 * sense * MODEL.averaged_force(points[-1])).clamp(-2, 9)
            )
        axes.plot(*torch.stack(points).permute(2, 0, 1).numpy(), "-.", color="0.45", linewidth=0.8)
    for name, point in {**MINIMA, **SADDLES}.items():
        axes.plot(*point, "ko" if name in MINIMA else "k*", markersize=9, zorder=5)
        axes.annotate(name, point, (9, 9), textcoords="offset points", fontsize=13, zorder=5)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-0.5, 7.5), ylim=(-0.5, 7.5), aspect="equal")


def four_paths(out, quick):
    # The paper's steps and its 1,000 samples a macro-step, or coarser steps and a wider batch.
    times = {"macro_step": 0.15 if quick else 0.01, "gamma": 1, "duration": 24 if quick else 30}
    sampling = {"micro_steps": 8, "replicas": 512, "micro_step": 0.04, "audit": False}
    if not quick:
        sampling = {"micro_steps": 1000, "replicas": 1, "micro_step": 0.01, "scheme": "euler"}
    hmm = torchgad.HMM(**times, **sampling, burn_in=times["duration"] / 2)
    gad = torchgad.GAD(**times, audit=False)
    figure = Figure((7, 7), dpi=130, layout="constrained")
    axes = figure.subplots()
    draw_flow(axes)
    print("| Path | HMM output | Minus the saddle | stderr | error_bound | GAD's error |")
    print("|---" * 6 + "|")
    for number, (minimum, v0, goal) in enumerate(PATHS):
        x0, name = vector(MINIMA[minimum]) + 0.3 * vector(v0), f"{minimum} to {goal}"
        exact = torchgad.find_saddle(
            torchgad.VectorField(MODEL.averaged_force), x0, v0=v0, method=gad
        )
        log_dir = out / name.replace(" ", "-")
        found = torchgad.find_saddle(MODEL, x0, Y0, v0=v0, method=hmm, seed=number, log_dir=log_dir)
        axes.plot(*found.history.x.T, "--", color=f"C{number}", label=f"HMM, {name}", zorder=3)
        label = "GAD on the closed form" if number == 3 else None
        axes.plot(*exact.history.x.T, "k", linewidth=0.9, label=label, zorder=4)
        cells = [found.x, found.x - saddle(goal), found.stderr]
        cells = [", ".join(f"{value:.3f}" for value in cell) for cell in cells]
        error = (exact.x - saddle(goal)).norm()
        print(f"| {name} | {' | '.join(cells)} | {found.error_bound:.3f} | {error:.0e} |")
    axes.legend(loc="lower right")
    figure.savefig(out / "paths.png")


def sampled_variances(x, replicas):
    """Of f (2,) and of f ⊗ g (2, 2), on the replicas of one macro-step too short to move x."""
    method = torchgad.HMM(
        macro_step=1e-9,
        duration=1e-9,
        micro_step=0.06,
        micro_steps=64,
        replicas=replicas,
        audit=False,
    )
    y = torchgad.find_saddle(MODEL, x, Y0, method=method, seed=round(100 * float(x[1]))).y
    rows = x.repeat(len(y), 1).requires_grad_()
    (slope,) = torch.autograd.grad(MODEL.fast_energy(rows, y).sum(), rows)
    f, g = MODEL.slow_drift(x, y), slope.mean(0) - slope
    return f.var(0), (f[:, :, None] * g[:, None]).var(0)


def exact_variances(x):
    """y² is s (1 + u), where u is a centred χ² with the moments 2, 8 and 60. Then g is -c u."""
    gamma = 1 / (1 + (x - 5) ** 2)
    s, c, force = MODEL.sigma**2 * gamma / 2, (x - 5) * gamma, MODEL.averaged_force(x)
    apart = 2 * (2 * s**2 + force**2).outer(c**2)
    return 2 * s**2, apart.diagonal_scatter(c**2 * (56 * s**2 + 16 * s * force + 2 * force**2))


def variances(out, quick):
    def along(heights, measure):
        rows = [measure(vector([SADDLES["s1"][0], height])) for height in heights.tolist()]
        return torch.stack([torch.cat([f, product.flatten()]) for f, product in rows])

    fine, coarse = torch.linspace(3, 6, 200), torch.linspace(3, 6, 6 if quick else 15)
    exact = along(fine, exact_variances)
    sampled = along(coarse, lambda x: sampled_variances(x, 20_000 if quick else 200_000))
    figure = Figure((8, 5), dpi=130, layout="constrained")
    axes = figure.subplots()
    for i, name in enumerate(["F_1", "F_2", "DF_{11}", "DF_{12}", "DF_{21}", "DF_{22}"]):
        axes.semilogy(fine, exact[:, i], color=f"C{i}", label=f"${name}$")
        axes.semilogy(coarse, sampled[:, i], "o", color=f"C{i}")
    axes.set(xlabel="$x_2$, at $x_1$ = 1.2841", ylabel="variance of one sample", ylim=(1e-3, 1e3))
    axes.set_title("Sampled (dots) and exact (lines)")
    figure.legend(loc="outside right upper")
    figure.savefig(out / "variances.png")
    ratios = sampled / along(coarse, exact_variances)
    print(f"\nSampled ÷ exact variances: {ratios.min():.2f} to {ratios.max():.2f}\n")


def spread(quick):
    centre = saddle("s1")
    estimate = torchgad.Averaged(MODEL, Y0, seed=0, effort=8 if quick else 64).estimate(centre)
    print("| ε' | Spread of the SCM about s1 | Predicted from A(x) |\n|---|---|---|")
    for epsilon in [0.4] if quick else [0.2, 0.05]:
        duration = 20 if quick else 200
        method = torchgad.SCM(
            step=0.03 * epsilon, epsilon=epsilon, replicas=32, duration=duration, audit=False
        )
        history = torchgad.find_saddle(MODEL, centre, Y0, method=method, seed=0).history
        cells = [
            history.x[history.time > 3].std(0),
            method.predicted_covariance(estimate).diag().sqrt(),
        ]
        print(f"| {epsilon} | " + " | ".join(f"{a:.4f}, {b:.4f}" for a, b in cells) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="coarser steps and shorter runs")
    parser.add_argument("--out", type=Path, default=Path("logs/two_dimensional"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # These runs have the paper's fixed lengths, at which none reaches the default tol.
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    four_paths(options.out, options.quick)
    variances(options.out, options.quick)
    spread(options.quick)
    print(f"\nPictures and TensorBoard runs are in {options.out}")


if __name__ == "__main__":
    main()
