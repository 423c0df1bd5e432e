"""Real molecules in OpenMM, counting every step.

python -m benchmarks.molecules [--seeds N] study

dipeptide     from the PDB file to the saddle, at 3°
landscape     three points and two barriers of the dipeptide, and metadynamics at equal steps
tetrapeptide  the saddle along six torsions, at 5°
ions          the saddle of Na⁺Cl⁻ in water, at 0.01 nm
restrained    the same saddle from long restrained runs of OpenMM alone
speed         a whole search beside a bare restrained integrator
"""

import argparse
import math
import statistics
import time
import warnings

import numpy as np
import openmm
import torch
from openmm import unit

import torchgad
from benchmarks import _molecules as molecules
from benchmarks._metadynamics import metadynamics

# From long restrained runs, good to 0.3° and 0.2 kJ/mol.
C7EQ, SADDLE, C7AX = np.array([[-79.4, 55.4], [-1.7, -34.3], [60.7, -40.7]])
BARRIERS = np.array([36.6, 29.8])
TETRAPEPTIDE_SADDLE = np.array([-77.3, 45.9, -76.2, 6.9, -80.9, 45.5])  # good to 2°
ONE_THREAD = {"Threads": "1"}


def degrees(result):
    return result.x.rad2deg().numpy()


def searches(model, positions, seeds, reference, scale, **options):
    results = []
    for seed in range(seeds):
        found = torchgad.find_saddle(model, model.cv(positions), positions, seed=seed, **options)
        results.append(found)
        x = scale * found.x.numpy()
        miss = "" if reference is None else f"off by {np.linalg.norm(x - reference):.1f}, "
        print(
            f"seed {seed}: {found.status.name} at {x.round(4 if scale == 1 else 1)}, {miss}"
            f"bound {scale * found.error_bound:.2g}, {found.force_calls:,} steps",
            flush=True,
        )
    calls = [found.force_calls for found in results]
    print(f"steps: median {statistics.median(calls):.2g}, most {max(calls):.2g}")


def dipeptide(seeds):
    options = {"v0": [1, -1], "tol": 3 * unit.degrees}
    searches(*molecules.dipeptide(), seeds or 20, SADDLE, 180 / math.pi, **options)


def tetrapeptide(seeds):
    options = {"v0": [0, 0, 1, -1, 0, 0], "tol": 5 * unit.degrees}
    searches(*molecules.tetrapeptide(), seeds or 5, TETRAPEPTIDE_SADDLE, 180 / math.pi, **options)


def ions(seeds):
    searches(*molecules.ion_pair(properties=ONE_THREAD), seeds or 3, None, 1, tol=0.01)


def restrained(seeds, places=(0.34, 0.365), blocks=20, readings=500):
    """The root of the line through two mean forces, each from 0.2 ns at 2 fs."""
    molecule, means, errors = molecules.plain_ion_pair(), [], []
    for x in places:
        context = molecules.bare(molecule, [x], 2e-3, "CPU", ONE_THREAD, cv_force=True)
        integrator, restraint = context.getIntegrator(), context.getSystem().getForces()[-1]
        integrator.step(5000)
        values = []
        for _ in range(blocks * readings):
            integrator.step(10)
            values += restraint.getCollectiveVariableValues(context)
        forces = molecule.kappa * (np.reshape(values, (blocks, -1)).mean(1) - x)
        means.append(forces.mean())
        errors.append(forces.std(ddof=1) / blocks**0.5)
        print(f"F({x}) = {means[-1]:.1f} ± {errors[-1]:.1f} kJ/mol/nm", flush=True)
    share, width = means[0] / (means[0] - means[1]), places[1] - places[0]
    error = math.hypot((1 - share) * errors[0], share * errors[1]) * width / np.ptp(means)
    print(f"saddle at {places[0] + share * width:.4f} ± {error:.4f} nm")


def landscape(seeds):
    model, positions = molecules.dipeptide()
    print("| Seed | Method | Steps | Saddle off by, ° | Worse barrier off by, kJ/mol |")
    for seed in range(seeds or 5):
        options = {"tol": 3 * unit.degrees, "seed": seed}
        first = torchgad.find_saddle(model, model.cv(positions), positions, index=0, **options)
        top = torchgad.find_saddle(model, first.x, first.y, v0=[1, -1], known=first, **options)
        beyond = top.x + 0.4 * top.v * torch.sign(top.v @ (top.x - first.x))
        second = torchgad.find_saddle(model, beyond, top.y, index=0, known=top, **options)
        walls = [torchgad.barrier(model, end, top, tol=1.0, seed=seed) for end in (first, second)]
        everything = [first, top, second, *walls]
        steps = sum(found.force_calls for found in everything)
        name = "torchgad" if all(found.converged for found in everything) else "not converged"
        ours = (degrees(top), np.array([wall.value.item() for wall in walls]))
        theirs = metadynamics(molecules.plain_dipeptide(), steps, seed, (C7EQ, SADDLE, C7AX))
        for method, (saddle, barriers) in ((name, ours), ("metadynamics", theirs)):
            misses = np.linalg.norm(saddle - SADDLE), np.abs(barriers - BARRIERS).max()
            row = f"| {seed} | {method} | {steps:.2g} | {misses[0]:.1f} | {misses[1]:.2f} |"
            print(row, flush=True)


def speed(seeds):
    """The bare integrator takes its steps between the search's, so that both meet the same load.

    It has the faster of two restraints.
    """
    molecule = molecules.plain_dipeptide()
    model, positions = molecules.modelled(molecule)
    x0, ratios = model.cv(positions), []
    contexts = [molecules.bare(molecule, x0.tolist(), 1e-3, cv_force=on) for on in (False, True)]
    seconds, steps = np.zeros(len(contexts)), [0]

    def keep_up(report):
        count = (report.force_calls - steps[0]) // 2
        for i, context in enumerate(contexts):
            began = time.perf_counter()
            context.getIntegrator().step(count)
            seconds[i] += time.perf_counter() - began
        steps[0] += 2 * count

    options = {"v0": [1, -1], "tol": 3 * unit.degrees, "callback": keep_up}
    for seed in range(seeds or 7):
        seconds[:], steps[0], began = 0.0, 0, time.perf_counter()
        found = torchgad.find_saddle(model, x0, positions, seed=seed, **options)
        ours = found.force_calls / (time.perf_counter() - began - seconds.sum())
        ratios.append(ours / (steps[0] / 2 / seconds.min()))
        print(f"seed {seed}: {ours:,.0f} steps/s, {ratios[-1]:.2f} of bare", flush=True)
    print(f"median {statistics.median(ratios):.2f}, with OpenMM {openmm.__version__}")


def main():
    studies = {f.__name__: f for f in (dipeptide, landscape, tetrapeptide, ions, restrained, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    studies[options.study](options.seeds)


if __name__ == "__main__":
    main()
