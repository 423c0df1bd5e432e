"""Peak memory of a search, and of one ten times as long. Each run has a process of its own."""

from __future__ import annotations

import argparse
import math
import resource
import subprocess
import sys
import tempfile
import warnings

import torch

import torchgad
from torchgad import HMM, SCM

SAMPLING = {"micro_step": 0.02, "replicas": 256, "audit": False}
# What grows tenfold: (the method for a given length, compile, whether on the Allen-Cahn field).
CASES = {
    "HMM, macro-steps": (
        lambda k: HMM(**SAMPLING, micro_steps=16, macro_step=0.05, duration=20 * k),
        False,
        False,
    ),
    "HMM, micro-steps": (
        lambda k: HMM(**SAMPLING, micro_steps=4000 * k, macro_step=0.05, duration=0.2),
        False,
        False,
    ),
    "HMM compiled, micro-steps": (
        lambda k: HMM(**SAMPLING, micro_steps=2**15 * k, macro_step=0.05, duration=0.2),
        True,
        False,
    ),
    "SCM, steps": (
        lambda k: SCM(step=0.002, epsilon=0.1, replicas=256, duration=4 * k, audit=False),
        False,
        False,
    ),
    "HMM on a field of 2,000 points, macro-steps": (
        lambda k: HMM(
            micro_step=0.5, micro_steps=2, replicas=8, macro_step=0.1, duration=30 * k, audit=False
        ),
        False,
        True,
    ),
    "auto by regression, force calls": (lambda k: "auto", False, False),
}


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(name: str, length: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    method, compile, field = CASES[name]
    model = torchgad.systems.AllenCahn(2000) if field else torchgad.systems.TwoDimensional()
    x0 = torch.cos(math.pi * model.grid) if field else torch.tensor([1.0, 3.0], dtype=torch.float64)
    before = peak_megabytes()
    with tempfile.TemporaryDirectory() as logs:
        options = {"compile": compile, "seed": 0, "log_dir": logs, "max_force_calls": 10**10}
        if method(length) == "auto":  # with a tol that it cannot meet
            options |= {"replicas": 4, "tol": 1e-4, "max_force_calls": 50_000 * length}
        result = torchgad.find_saddle(model, x0, 0 * x0, method=method(length), **options)
    print(before, peak_megabytes(), result.force_calls)


def run(name: str, length: int) -> list[float]:
    command = [sys.executable, __file__, "--measure", name, str(length)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [float(word) for word in output.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure[0], int(options.measure[1]))
    print("| What grows | Force calls | After imports, MB | Peak, MB | Ten times as long | Ratio |")
    print("|---" * 6 + "|")
    for name, (_, compile, _) in CASES.items():
        if compile:  # so that both runs find the kernel on disk
            run(name, 1)
        (before, short, few), (_, long, many) = run(name, 1), run(name, 10)
        cells = f"{few:.1e}, {many:.1e} | {before:.0f} | {short:.0f} | {long:.0f}"
        print(f"| {name} | {cells} | {long / short:.3f} |", flush=True)


if __name__ == "__main__":
    main()
