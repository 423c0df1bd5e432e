"""A peptide's force field as a torch module, from its PDB file to a saddle on the compiled path.

python -m benchmarks.compiled_molecule [--device cuda] [--dtype float32] [--molecule tetrapeptide]

Each dtype runs in a new process with empty compiler caches. Times are processor seconds, with
those of the compiler's subprocesses. Compiling includes tracing and the comparison with eager
steps. The exit status is 1 if a search misses the saddle, or a target for compiling.
"""

import argparse
import collections
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import torch

import torchgad
from benchmarks import _molecules as molecules
from benchmarks._force_field import ForceField
from benchmarks.molecules import SADDLE, TETRAPEPTIDE_SADDLE
from torchgad.engines.compiler import fuser

BOLTZMANN_CONSTANT = 0.00831446262  # kJ / (mol K)
# The molecule, v0, and the reference saddle and tol in degrees.
CASES = {
    "dipeptide": (molecules.plain_dipeptide, [1, -1], SADDLE, 3.0),
    "tetrapeptide": (molecules.plain_tetrapeptide, [0, 0, 1, -1, 0, 0], TETRAPEPTIDE_SADDLE, 5.0),
}
COMPILE_MODES = {"true": True, "auto": "auto", "false": False}
# Targets for compile=True.
MAX_COMPILE_SECONDS, MIN_KERNEL_FRACTION = 60.0, 0.9


def get_processor_time():
    """Return the seconds used by this process and by its subprocesses that have ended."""
    return sum(os.times()[:4])


def install_counters():
    """Return a Counter that follows the compiler's seconds and kernels, and their force calls."""
    totals = collections.Counter()

    def time_method(name):
        method = getattr(fuser.Fuser, name)

        def run_timed(*arguments, **options):
            start = get_processor_time()
            result = method(*arguments, **options)
            totals[name] += get_processor_time() - start
            return result

        setattr(fuser.Fuser, name, run_timed)

    def build_counted(graph, inputs, build=fuser._build):
        totals["kernels"] += 1
        return build(graph, inputs)

    def get_counted_block(self, *arguments, get_block=fuser.Fuser.block, **options):
        kernel = get_block(self, *arguments, **options)

        def run_counted(normals, *tensors):
            totals["kernel_calls"] += normals.shape[0] * normals.shape[1]
            return kernel(normals, *tensors)

        return kernel and run_counted

    fuser._build, fuser.Fuser.block = build_counted, get_counted_block
    for name in ("block", "_start_afresh"):
        time_method(name)
    return totals


def run_search(options):
    """Print one search, and return whether it met every target."""
    make_molecule, v0, reference, tol = CASES[options.molecule]
    molecule, totals = make_molecule(), install_counters()
    force_field = ForceField(molecule.system)
    torsions = torchgad.variables.Torsions(molecule.variables)
    positions = np.asarray(molecule.positions).ravel()
    x0 = torsions(torch.tensor(positions)[None])[0].numpy()
    kT = BOLTZMANN_CONSTANT * molecules.TEMPERATURE
    model = torchgad.ExtendedLagrangian(
        force_field,
        torsions,
        molecule.kappa,
        kT,
        mass=force_field.masses,
        friction=molecules.FRICTION,
    ).to(options.device, getattr(torch, options.dtype))
    warnings.simplefilter("error", torchgad.CompileWarning)
    compile = COMPILE_MODES[options.compile]
    start, wall_start = get_processor_time(), time.perf_counter()
    result = torchgad.find_saddle(
        model, x0, positions, v0=v0, tol=math.radians(tol), seed=options.seed, compile=compile
    )
    seconds, wall_seconds = get_processor_time() - start, time.perf_counter() - wall_start
    degrees = result.x.detach().cpu().double().rad2deg().numpy()
    distance = np.linalg.norm(degrees - reference)
    compile_seconds = totals["block"] + totals["_start_afresh"]
    kernel_fraction = totals["kernel_calls"] / result.force_calls
    print(
        f"{options.molecule}, {result.y.dtype} on {result.y.device}: {result.status.name} at "
        f"{degrees.round(1)}, {distance:.1f}° from the reference, with a bound of "
        f"{math.degrees(result.error_bound):.1f}°\n"
        f"  {result.force_calls:,} force calls, {kernel_fraction:.1%} of them in kernels\n"
        f"  {seconds:.0f} s ({wall_seconds:.0f} s of wall time), of which {compile_seconds:.1f} s "
        f"compiled {totals['kernels']} kernel(s)",
        flush=True,
    )
    is_fast = compile_seconds < MAX_COMPILE_SECONDS and kernel_fraction > MIN_KERNEL_FRACTION
    return result.converged and distance < tol and (is_fast or compile is not True)


def spawn_search(dtype):
    """Run one search in a process with empty caches, and return its exit status."""
    with tempfile.TemporaryDirectory() as cache_directory:
        # Precompiled headers are kept under TMPDIR. A pool of compilers would hide its time.
        names = ("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR", "TMPDIR")
        environment = os.environ | dict.fromkeys(names, cache_directory)
        environment |= {"TORCHINDUCTOR_COMPILE_THREADS": "1", "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--dtype", dtype]
        return subprocess.run([*command, "--in-process"], env=environment).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=["float32", "float64"], help="by default both")
    parser.add_argument("--molecule", choices=CASES, default="dipeptide")
    parser.add_argument("--compile", choices=COMPILE_MODES, default="true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.in_process:
        sys.exit(not run_search(options))
    dtypes = [options.dtype] if options.dtype else ["float32", "float64"]
    sys.exit(any([spawn_search(dtype) for dtype in dtypes]))  # noqa: C419 (each must run)


if __name__ == "__main__":
    main()
