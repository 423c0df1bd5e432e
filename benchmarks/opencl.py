"""A search and its resumes on OpenMM's OpenCL platform, with PoCL as devices of several sizes.

Install conda-forge's `pocl-cpu` and `ocl-icd` into a prefix, and run

    LD_LIBRARY_PATH=$PREFIX/lib OCL_ICD_VENDORS=$PREFIX/etc/OpenCL/vendors PATH=$PREFIX/bin:$PATH \
        python -m benchmarks.opencl

One atom crosses a double well whose hidden entropy moves the saddle, which is known by quadrature.
The others feel no force between them, so they move together only if they share their noise.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import openmm

import torchgad
from tests.restrained import smoothed, stationary

ATOMS, KAPPA, KT, TOL = 1000, 300.0, 2.4943388, 0.03
# The report after which the first run is stopped.
STOP = 1
# Each resume: the compute units and the precision that wrote the file, and those that read it.
RESUMES = [
    ((1, "single"), (1, "single")),
    ((1, "single"), (16, "single")),
    ((16, "single"), (1, "single")),
    ((1, "single"), (1, "double")),
]


def external(energy, atoms):
    force = openmm.CustomExternalForce(energy)
    for atom in atoms:
        force.addParticle(atom)
    return force


def exact():
    def energy(x):
        return smoothed(x, lambda u: 10 * (u**2 - 1) ** 2 + 1.5 * KT * u, kappa=KAPPA, kT=KT)

    return float(stationary(energy, -0.5, 0.5))


def work(path, precision, stop):
    """One process's part, since PoCL reads the size of its device once."""
    system = openmm.System()
    for _ in range(ATOMS):
        system.addParticle(10.0)
    system.addForce(external("10*(x^2-1)^2+50*exp(3*x)*y^2+50*z^2", [0]))
    system.addForce(external("50*(x^2+y^2+z^2)", range(1, ATOMS)))
    options = {"friction": 3, "platform": "OpenCL", "properties": {"Precision": precision}}
    model = torchgad.openmm.FreeEnergy(system, [external("x", [0])], KAPPA, 300, **options)
    y0 = np.zeros((ATOMS, 3))
    y0[0, 0] = -0.2
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    options = {"checkpoint": path, "callback": lambda report: report.step == stop}
    began = time.perf_counter()
    found = torchgad.find_saddle(model, [-0.2], y0, tol=TOL, seed=0, progress=False, **options)
    others = found.y.unflatten(1, (-1, 3))[:, 1:]
    return {
        "status": found.status.name,
        "x": found.x.item(),
        "bound": found.error_bound,
        "steps": found.force_calls,
        # The others' centre in standard errors, and their variance over the canonical one.
        "together": (others.mean(1) / others.std(1)).square().mean().mul(ATOMS - 1).sqrt().item(),
        "variance": others.var().item() / (KT / 100),
        "seconds": time.perf_counter() - began,
    }


def launch(path, units, precision, stop=-1):
    command = [sys.executable, "-m", "benchmarks.opencl", "--work", path, precision, str(stop)]
    environment = os.environ | {"POCL_CPU_MAX_CU_COUNT": str(units)}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main():
    saddle, rows = exact(), []
    print(f"OpenMM {openmm.__version__}. The saddle is at {saddle:.4f}, and tol is {TOL}.\n")
    print("| Run | Status | Error | Bound | Steps | Together | Variance | Unbroken's x | Seconds |")
    print("|---" * 9 + "|")

    def show(name, row):
        rows.append(row)
        print(
            f"| {name} | {row['status']} | {row['x'] - saddle:+.4f} | {row['bound']:.4f} | "
            f"{row['steps']:,} | {row['together']:.2f} | {row['variance']:.3f} | "
            f"{row['x'] == rows[0]['x']} | {row['seconds']:.0f} |",
            flush=True,
        )

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        show("Unbroken on 1 unit", launch(folder / "whole.pt", 1, "single"))
        for writer, reader in RESUMES:
            stopped = folder / "{}-{}.pt".format(*writer)
            if not stopped.exists():
                assert launch(stopped, *writer, STOP)["status"] == "INTERRUPTED"
            row = launch(shutil.copy(stopped, folder / "resumed.pt"), *reader)
            show("From {} {} to {} {}".format(*writer, *reader), row)
    right = all(row["status"] == "CONVERGED" and abs(row["x"] - saddle) < TOL for row in rows)
    if not right or max(row["together"] for row in rows) > 3 or rows[0]["x"] != rows[1]["x"]:
        sys.exit("A run is wrong, its atoms share their noise, or a resume did not repeat.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    if given := parser.parse_args().work:
        print(json.dumps(work(given[0], given[1], int(given[2]))))
    else:
        main()
