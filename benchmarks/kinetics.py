"""Rates, committors and reaction paths of real molecules, counting every step from the PDB file.

python -m benchmarks.kinetics [--seeds N] [--first 0] [--record FILE] study

dipeptide  alanine dipeptide's two rates at 300 K and 1/ps, along φ and ψ
hot        the same at 400 K
phi        at 300 K along φ alone
psi        connect along ψ alone, given a structure of the product
committor  at the saddle in φ and ψ, with all heavy-atom torsions as features; then with the best
path       the direction in which the minimum free-energy path leaves that saddle
ions       the dissociation of Na⁺Cl⁻ in water
escapes    the same, counted in plain dynamics of OpenMM alone
hcn        the intrinsic reaction coordinate of HCN on GFN2-xTB, beside Sella's

The first three end with the mean over the seeds. With --record they append each seed to that file
and skip those that it holds, so several processes can share the seeds and a last call prints all.
"""

import argparse
import functools
import itertools
import json
import math
import warnings
from pathlib import Path

import numpy as np
import openmm
import torch
from openmm import app

import torchgad
from benchmarks import _molecules as molecules
from torchgad.openmm import FreeEnergy, torsion

PHI, PSI = molecules.plain_dipeptide().variables
C7AX, TOL, BUDGET = {PHI: 60.0, PSI: -40.0}, math.radians(3), 10_000_000
# By umbrella sampling and shots in a separate program, per second and in kJ/mol: the rate from
# C7eq, the rate back, and C7ax's basin above the other, each with its standard error. At 400 K the
# rate back is from 149 counted escapes. At 300 K the basins are from 640 ns under a flattening bias
# along φ, divided at 0° and 128°.
REFERENCE = {
    300: ((6.9e5, 0.48e5), (2.9e7, 0.23e7), (9.12, 0.02)),
    400: ((2.4e7, 0.26e7), (6.0e8, 0.48e8), (10.4, 0.2)),
}
# In nm: the ions are in contact below the first, and apart above the second.
CONTACT, APART = 0.30, 0.45
ONE_THREAD = {"Threads": "1"}


def connected(variables, seed, temperature=300, friction=1, **options):
    system, positions, *_ = molecules.plain_dipeptide()
    cvs = [torsion(*atoms) for atoms in variables]
    model = FreeEnergy(system, cvs, 1000, temperature, friction=friction)
    start = model.cv(positions)
    end = [
        math.radians(C7AX[v]) if v in C7AX else float(x)
        for v, x in zip(variables, start, strict=True)
    ]
    options |= {"tol": TOL, "seed": seed, "max_force_calls": BUDGET}
    return model, torchgad.connect(model, start, end, positions, **options)


def compute_rate_record(seed, variables, temperature):
    """Return one seed's status and steps, and its (value, stderr) pairs as in `REFERENCE`."""
    model, pathway = connected(variables, seed, temperature)
    record = {"seed": seed, "status": "connect", "steps": [pathway.force_calls]}
    if not pathway.converged:
        return record | {"message": pathway.message}
    kinetics = torchgad.rate(model, pathway, seed=seed, max_force_calls=BUDGET)
    return record | {
        "status": kinetics.status.name,
        "message": kinetics.message,
        "steps": [pathway.force_calls, kinetics.force_calls],
        "transmissions": [step.transmission for step in kinetics.steps],
        "estimates": [
            (1e12 * kinetics.value, 1e12 * kinetics.stderr),
            (1e12 * kinetics.reverse, 1e12 * kinetics.reverse_stderr),
            (float(kinetics.free_energy), kinetics.free_energy_stderr),
        ],
    }


def format_estimates(estimates, temperature):
    """Return the cells of three (value, stderr) pairs, and of their scores against `REFERENCE`."""
    pairs = zip(estimates, REFERENCE[temperature], strict=True)
    scores = ", ".join(f"{(a - b) / math.hypot(da, db):+.1f}" for (a, da), (b, db) in pairs)
    return [*(f"{value:.3g} ± {stderr:.2g}" for value, stderr in estimates), scores]


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_rates(seeds, record_path=None, variables=(PHI, PSI), temperature=300):
    """Print each seed, and the mean of the converged ones with the standard error of their spread.

    Args:
        record_path: a file of JSON lines, one for each finished seed of this study.
    """
    print("| Seed | Status | Rate | Reverse | Basins | Off by, errors | Transmission | Steps |")
    values = []
    for seed in seeds:
        lines = record_path.read_text().splitlines() if record_path and record_path.exists() else []
        record = {item["seed"]: item for item in map(json.loads, lines)}.get(seed)
        if record is None:
            record = compute_rate_record(seed, variables, temperature)
            if record_path:
                with record_path.open("a") as file:
                    file.write(json.dumps(record) + "\n")
        cells = []
        if "estimates" in record:
            cells = format_estimates(record["estimates"], temperature)
            cells.append(", ".join(f"{value:.2f}" for value in record["transmissions"]))
        print_row(seed, record["status"], *cells, " + ".join(f"{n:.2e}" for n in record["steps"]))
        if record["status"] == "CONVERGED":
            values.append([value for value, _ in record["estimates"]])
        else:
            print(record["message"])
    if len(values) > 1:
        stderrs = np.std(values, 0, ddof=1) / len(values) ** 0.5
        means = list(zip(np.mean(values, 0), stderrs, strict=True))
        print_row("Mean", f"{len(values)} converged", *format_estimates(means, temperature))


def psi(seeds):
    model, positions = molecules.dipeptide()
    product = torchgad.find_saddle(
        model, np.radians([60, -40]), positions, index=0, tol=0.2, seed=0
    ).y[0]
    for seed in seeds:
        found = connected([PSI], seed, y_end=product)[1]
        print(seed, found.status.name, f"{found.force_calls:,}", found.message, flush=True)


def heavy_torsions():
    topology = app.PDBFile(
        str(molecules.HERE.parent / "examples" / "alanine_dipeptide.pdb")
    ).topology
    heavy = [atom.index for atom in topology.atoms() if atom.element is not app.element.hydrogen]
    bonds = {frozenset((a.index, b.index)) for a, b in topology.bonds()}
    chains = (atoms for atoms in itertools.permutations(heavy, 4) if atoms[1] < atoms[2])
    return [c for c in chains if all(frozenset(pair) in bonds for pair in itertools.pairwise(c))]


def committor(seeds):
    features = {atoms: torsion(*atoms) for atoms in heavy_torsions() if atoms not in (PHI, PSI)}
    for seed in seeds:
        model, pathway = connected([PHI, PSI], seed, friction=5)
        print(test := torchgad.committor(model, pathway, features=features, seed=seed), flush=True)
        model, pathway = connected([PHI, PSI, test.ranking[0][0]], seed, friction=5)
        print(pathway, torchgad.committor(model, pathway, seed=seed), sep="\n", flush=True)


def path(seeds):
    for seed in seeds:
        found = torchgad.reaction_path(*connected([PHI, PSI], seed), seed=seed)
        top = int(found.energy.argmax())
        across, up = (found.path[top + 1] - found.path[top - 1]).abs().tolist()
        angle = math.degrees(math.atan2(up, across))
        print(seed, found.status.name, f"{angle:.1f}°", f"{found.force_calls:,} steps", flush=True)


def ions(seeds):
    """The budget of connect covers its chain, but not the heights, which a rate does not need."""

    def states(q):
        return (q[:, 0] > APART).int() - (q[:, 0] < CONTACT).int()

    model, positions = molecules.ion_pair(friction=1, properties=ONE_THREAD)
    for seed in seeds:
        options = {"seed": seed, "max_force_calls": 1_000_000}
        pathway = torchgad.connect(model, [0.27], [0.5], positions, tol=0.02, **options)
        print(pathway, flush=True)
        print(torchgad.rate(model, pathway, states=states, tol=0.6, seed=seed), flush=True)


def escapes(seeds, time=4000, step=0.002, stride=5):
    """Plain dynamics, with a wall inside the outer core, so that the ions soon meet again."""
    molecule = molecules.plain_ion_pair()
    wall = openmm.CustomBondForce(f"50000*max(r-{APART + 0.002},0)^2")
    wall.addBond(0, 1)
    wall.setUsesPeriodicBoundaryConditions(True)
    molecule.system.addForce(wall)
    integrator = openmm.LangevinMiddleIntegrator(molecules.TEMPERATURE, 1.0, step)
    integrator.setRandomNumberSeed(77 + seeds[0])
    context = openmm.Context(
        molecule.system, integrator, openmm.Platform.getPlatformByName("CPU"), ONE_THREAD
    )
    context.setPositions(molecule.positions)
    context.setVelocitiesToTemperature(molecules.TEMPERATURE, 5 + seeds[0])
    integrator.step(round(20 / step))
    stays, stay = [], 0.0
    for _ in range(round(time / step / stride)):
        integrator.step(stride)
        first, second = context.getState(getPositions=True).getPositions(asNumpy=True)._value[:2]
        gap = second - first
        r = np.linalg.norm(gap - molecules.BOX * np.round(gap / molecules.BOX))
        if stay and r > APART:
            stays, stay = [*stays, stay], 0.0
        elif stay or r < CONTACT:
            stay += step * stride
    mean, error = np.mean(stays), np.std(stays, ddof=1) / len(stays) ** 0.5
    print(f"{len(stays)} escapes: {1 / mean:.3g} ± {error / mean**2:.1g} per ps")


def hcn(_):
    """Structures are compared by their three distances, at Sella's points."""
    import ase
    from scipy.spatial import KDTree, distance
    from sella import IRC

    from benchmarks._atoms import Counting, xtb

    atoms = ase.Atoms("HCN", [[-1.0, 0, 0.6], [0, 0, 0], [0, 0, 1.19]], calculator=xtb())
    model = torchgad.ase.Potential(atoms)
    saddle = torchgad.find_saddle(model, atoms, seed=0)
    print(found := torchgad.reaction_path(model, saddle, seed=0))
    ours = np.array([distance.pdist(x.reshape(-1, 3)) for x in found.path.numpy()])
    fine = np.linspace(0, float(found.distance[-1]), 10_000)
    curve = KDTree(np.stack([np.interp(fine, found.distance, own) for own in ours.T], 1))
    for direction in ("forward", "reverse"):
        start, theirs = model.to_atoms(saddle), []
        start.calc = Counting(xtb())
        irc = IRC(start, dx=0.05, logfile=None)
        irc.attach(
            lambda start=start, theirs=theirs: theirs.append(distance.pdist(start.positions))
        )
        irc.run(fmax=0.05, steps=200, direction=direction)
        gap, calls = curve.query(theirs)[0].max(), len(start.calc.largest)
        print(f"{direction}: Sella's {len(theirs)} points ({calls} calls) are {gap:.4f} Å off")


STUDIES = {
    "dipeptide": (print_rates, 10),
    "hot": (functools.partial(print_rates, temperature=400), 3),
    "phi": (functools.partial(print_rates, variables=[PHI]), 2),
    **{study.__name__: (study, 3) for study in (psi, path)},
    **{study.__name__: (study, 1) for study in (committor, ions, escapes, hcn)},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--record", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    study, seeds = STUDIES[options.study]
    keywords = {"record_path": options.record} if options.record else {}
    study(range(options.first, options.first + (options.seeds or seeds)), **keywords)


if __name__ == "__main__":
    main()
