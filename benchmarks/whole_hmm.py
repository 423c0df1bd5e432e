"""Replica-steps per second of a whole compiled `method="hmm"` search, beside a Numba loop.

The search is timed from the call of `find_saddle` to its return, with its pilot, its derivatives
and its audit, once an earlier call has built the kernels. The loop takes as many steps of the same
scheme (Leimkuhler-Matthews) and replicas at the saddle, sums f, and does nothing else. Needs the
`benchmark` extra.
"""

from __future__ import annotations

import argparse
import math
import statistics
import time
import warnings

import numba
import numpy as np
import torch
from torch import Tensor

import torchgad

COUPLING = 0.3
START = (0.0, 0.0)
# The default of the method, and a batch wide enough to hide the cost of each macro-step.
REPLICAS = (None, 4096)
# Each is one search and one loop in turn, so that both meet the same load on the machine.
SEEDS = (1, 2, 3)


class Wells(torchgad.SlowFast):
    """Two coupled quartic wells, written one coordinate at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.coupling = torch.nn.Parameter(torch.tensor(COUPLING, dtype=torch.float64))

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        (x0, x1), (a, b) = x.unbind(-1), y.unbind(-1)
        return torch.stack([5 * a - x0 - 0.5, b**2 - x1], -1)

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        (x0, x1), (a, b) = x.unbind(-1), y.unbind(-1)
        c = self.coupling
        return torch.stack([x0 - a - a**3 + c * b, x1 - b - b**3 + c * a], -1)

    def fast_diffusion(self, x: Tensor, y: Tensor) -> float:
        return math.sqrt(2)

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor:
        (x0, x1), (a, b) = x.unbind(-1), y.unbind(-1)
        wells = (a**4 + b**4) / 4 + (a**2 + b**2) / 2
        return wells - self.coupling * a * b - x0 * a - x1 * b


# Written as in `throughput`: replicas innermost, and normals from a Generator's ziggurat.
@numba.njit(fastmath=True)
def loop(x0, x1, c, step, steps, y, source):
    sums, last = np.zeros(y.shape), source.standard_normal(y.shape)
    kick = math.sqrt(2 * step) / 2
    for _ in range(steps):
        for i in range(len(y)):
            a, b = y[i, 0], y[i, 1]
            sums[i, 0] += 5 * a - x0 - 0.5
            sums[i, 1] += b * b - x1
            first, second = source.standard_normal(), source.standard_normal()
            y[i, 0] = a + step * (x0 - a - a * a * a + c * b) + kick * (last[i, 0] + first)
            y[i, 1] = b + step * (x1 - b - b * b * b + c * a) + kick * (last[i, 1] + second)
            last[i, 0], last[i, 1] = first, second
    return sums / steps


def search(replicas: int | None, seed: int) -> torchgad.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        warnings.simplefilter("error", torchgad.CompileWarning)
        return torchgad.find_saddle(
            Wells(), START, START, method="hmm", replicas=replicas, compile=True, seed=seed
        )


def compare(replicas: int | None, seed: int) -> tuple[torchgad.Result, float, float]:
    """A search, its replica-steps per second, and those of the loop."""
    # On one thread, processor time is wall time without what other programs took.
    start = time.process_time()
    result = search(replicas, seed)
    ours = result.force_calls / (time.process_time() - start)
    y, step = result.y.numpy().copy(), result.history[-1].settings["micro_step"]
    steps, source = result.force_calls // len(y), np.random.default_rng(seed)
    start = time.process_time()
    means = loop(*result.x.tolist(), COUPLING, step, steps, y, source)
    theirs = steps * len(y) / (time.process_time() - start)
    # F is zero there, up to the search's error times DF, whose norm is below 2.
    slack = 5 * means.std(0) / math.sqrt(len(y)) + 2 * result.error_bound
    if (abs(means.mean(0)) > slack).any():
        raise SystemExit(f"the loop finds the force {means.mean(0)} at the search's saddle")
    return result, ours, theirs


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    print("Millions of replica-steps per second: medians, and the range of the ratio.\n")
    print("| Replicas | Converged | Force calls | Search | Numba | Search ÷ Numba | Range |")
    print("|---" * 7 + "|")
    for replicas in REPLICAS:
        compare(replicas, 0)  # compiles both
        results, ours, theirs = zip(*(compare(replicas, seed) for seed in SEEDS), strict=True)
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        cells = [
            f"{len(results[0].y):,}" + " (default)" * (replicas is None),
            f"{sum(result.converged for result in results)} of {len(results)}",
            f"{statistics.median(result.force_calls for result in results):.1e}",
            *(f"{statistics.median(rates) / 1e6:.3g}" for rates in (ours, theirs)),
            f"{statistics.median(ratios):.2f}",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
