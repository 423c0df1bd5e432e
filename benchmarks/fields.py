"""method="auto" on Allen-Cahn with its true noise, to an L² error of 1e-5, as the mesh is refined.

    python -m benchmarks.fields

Each search runs in a process of its own, so that its peak memory can be read.
"""

import math
import multiprocessing
import resource
import time

import torch
from scipy.sparse import linalg

import torchgad

STARTS = {
    "cos πx": lambda x: torch.cos(math.pi * x),
    "cos πx + 0.3": lambda x: torch.cos(math.pi * x) + 0.3,
}


def distance_to_root(model, u):
    """The L² size of Newton's step on the closed form, by SciPy's MINRES."""
    inverse = model.slow_operator.map(lambda rate: 1 / (1 - rate))

    def operator(apply):
        return linalg.LinearOperator(
            (len(u),) * 2, lambda z: apply(torch.tensor(z)).numpy(), dtype=float
        )

    slope = operator(lambda z: torch.func.jvp(model.averaged_force, (u,), (z,))[1])
    step, _ = linalg.minres(slope, model.averaged_force(u).numpy(), M=operator(inverse), rtol=1e-6)
    return float((step**2).mean() ** 0.5)


def search(points, start):
    torch.set_num_threads(1)
    model = torchgad.systems.AllenCahn(points)
    x0 = STARTS[start](model.grid)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.perf_counter()
    result = torchgad.find_saddle(model, x0, torch.zeros_like(x0), tol=1e-5, seed=0)
    seconds = time.perf_counter() - began
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    values = ", ".join(f"{value:.6f}" for value in result.eigenvalues.tolist())
    return (
        f"| {points:,} | {start} | {result.status.name} | {distance_to_root(model, result.x):.0e} "
        f"| {model.averaged_energy(result.x):.8f} | {values} | {result.force_calls:,} "
        f"| {seconds:.1f} | {megabytes:.0f} |"
    )


def main():
    print(
        "| Points | Start | Status | L² error | Energy | Eigenvalues | Force calls | Seconds "
        "| Memory added, MB |\n|---|---|---|---|---|---|---|---|---|"
    )
    runs = [(200, "cos πx + 0.3"), (200, "cos πx"), (2_000, "cos πx"), (20_000, "cos πx")]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for run in runs:
            print(pool.apply(search, run), flush=True)


if __name__ == "__main__":
    main()
