"""torchgad beside Sella and ASE's dimer, on Lennard-Jones 7 and Müller-Brown.

All three get the same starts and the same torch energy, on one thread. A search succeeds if no
force component is left above 1e-4 and the exact Hessian has one negative eigenvalue, which is
checked here and charged to nobody. The peers stop at that force, while torchgad goes on to rounding
error and pays for its own check of the index. Evaluations are forces plus derivative products.

Needs the extra "benchmark":  python benchmarks/peers.py [--starts 100]
"""

import argparse
import contextlib
import math
import os
import statistics
import time
import warnings

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.mep import DimerControl, MinModeAtoms, MinModeTranslate
from sella import Constraints, Sella

import torchgad

FORCE = 1e-4
SPREAD = 0.1  # of the starts about a minimum, in each coordinate
MOST_CALLS = 1000  # for one search of a peer


def lennard_jones(x):
    atoms = x.unflatten(1, (-1, 3))
    i, j = torch.triu_indices(atoms.shape[1], atoms.shape[1], 1)
    attraction = (atoms[:, i] - atoms[:, j]).square().sum(-1) ** -3
    return 4 * (attraction.square() - attraction).sum(1)


TERMS = torch.tensor(
    [
        [-200, -1, 0, -10, 1, 0],
        [-100, -1, 0, -10, 0, 0.5],
        [-170, -6.5, 11, -6.5, -0.5, 1.5],
        [15, 0.7, 0.6, 0.7, -1, 1],
    ],
    dtype=torch.float64,
).T


def muller_brown(x):
    height, a, b, c, x0, y0 = TERMS
    u, v = x[:, :1] - x0, x[:, 1:] - y0
    return (height * torch.exp(a * u * u + b * u * v + c * v * v)).sum(1)


def cluster(count, generator):
    ring = [[math.cos(0.4 * math.pi * k), math.sin(0.4 * math.pi * k), 0] for k in range(5)]
    guess = np.ravel([*ring, [0, 0, 0.6], [0, 0, -0.6]])
    model = torchgad.Potential(lennard_jones, torchgad.rigid_body_modes())
    minimum = torchgad.find_saddle(model, guess, index=0).x.numpy()
    return model, minimum + SPREAD * generator.normal(size=(count, 21))


def surface(count, generator):
    minima = np.array([[-0.558224, 1.441726], [-0.050011, 0.466694], [0.623499, 0.028038]])
    starts = minima[np.arange(count) % 3] + SPREAD * generator.normal(size=(count, 2))
    return torchgad.Potential(muller_brown), starts


def is_saddle(model, x):
    x = torch.as_tensor(x)
    force = model.force(x[None]).detach()
    if not force.abs().max() <= FORCE:
        return False
    values = torch.linalg.eigvalsh(
        torch.autograd.functional.hessian(lambda z: model(z[None])[0], x)
    )
    flat = values.abs() < 100 * FORCE
    return int(flat.sum()) == (6 if model.zero_modes else 0) and int((values[~flat] < 0).sum()) == 1


class GaveUp(Exception):
    pass


class Counted(Calculator):
    """The energy as ASE takes it. A point in the plane is one atom, with no force along z."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, energy, n):
        super().__init__()
        self.energy, self.n, self.calls = energy, n, 0

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms, properties, system_changes)
        x = torch.tensor(atoms.positions.reshape(1, -1), requires_grad=True)
        energy = self.energy(x[:, : self.n])
        (slope,) = torch.autograd.grad(energy, x)
        self.calls += 1
        if self.calls >= MOST_CALLS or not slope.abs().max() < 1e12:
            raise GaveUp
        self.results = {"energy": energy.item(), "forces": -slope.view(-1, 3).numpy()}


def sella(atoms, _):
    constraints = None
    if len(atoms) == 1:
        constraints = Constraints(atoms)
        constraints.fix_translation(0, dim=2)
    free = {"proj_trans": False, "proj_rot": False} if constraints else {}
    Sella(atoms, order=1, constraints=constraints, logfile=None, **free).run(FORCE, MOST_CALLS)


def dimer(atoms, generator):
    mode = generator.normal(size=(len(atoms), 3)) * [1, 1, len(atoms) > 1]
    with DimerControl(logfile=None, eigenmode_logfile=None) as control:
        climbing = MinModeAtoms(atoms, control, eigenmodes=[mode / np.linalg.norm(mode)])
        with MinModeTranslate(climbing, logfile=None) as search:
            search.run(FORCE, MOST_CALLS)


def one_by_one(search):
    def run(model, starts):
        generator, ends, costs = np.random.default_rng(1), [], []
        for start in starts:
            positions = np.pad(start, (0, -len(start) % 3)).reshape(-1, 3)
            atoms = Atoms(f"Ar{len(positions)}", positions)
            atoms.calc = counter = Counted(model.energy, len(start))
            with contextlib.suppress(GaveUp, RuntimeError, ValueError):
                search(atoms, generator)
            ends.append(atoms.positions.ravel()[: len(start)])
            costs.append(counter.calls)
        return ends, costs

    return run


def batched(model, starts):
    results = torchgad.find_saddles(model, starts, seed=0, progress=False)
    ends = [result.x if result.converged else math.nan * result.x for result in results]
    return ends, [result.force_calls + result.derivative_calls for result in results]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=100)
    count = parser.parse_args().starts
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    searches = {"torchgad": batched, "Sella": one_by_one(sella), "ASE dimer": one_by_one(dimer)}
    print(
        "| System | Search | Saddles found | Median evaluations of a success "
        "| All evaluations per success | Wall time, s | CPU time, s |\n|-|-|-|-|-|-|-|"
    )
    for system, pose in {"LJ7": cluster, "Müller-Brown": surface}.items():
        model, starts = pose(count, np.random.default_rng(0))
        for name, search in searches.items():
            search(model, starts[:1])  # imports and first-call set-up are not timed
            wall, cpu = time.perf_counter(), time.process_time()
            ends, costs = search(model, starts)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            good = [cost for end, cost in zip(ends, costs, strict=True) if is_saddle(model, end)]
            median = statistics.median(good) if good else math.nan
            each = sum(costs) / len(good) if good else math.nan
            print(
                f"| {system} | {name} | {len(good)} of {count} | {median:.0f} | {each:.0f} "
                f"| {wall:.2f} | {cpu:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
