"""Real calculators, beside Sella and ASE's dimer. Each search reuses one calculator.

python -m benchmarks.calculators study

bounds    find_saddle from Baker's 25 starts on GFN2-xTB, against a tightly converged field
solids    a gold adatom, and a vacancy in copper crystals of two sizes, on EMT
ani       eight of those starts on ANI-1x as it ships, and in float64
ammonia   the free-energy saddle of ammonia's inversion on GFN2-xTB at 300 K

Beside the extra "benchmark" it needs `pip install --no-deps pysisyphus==1.0.0` for the starts, and
for `ani` what `benchmarks.learned_potential` names.
"""

import argparse
import contextlib
import statistics
import time
import tracemalloc
import warnings

import ase.build
import numpy as np
import torch
from ase import units
from ase.mep import DimerControl, MinModeAtoms, MinModeTranslate
from scipy import linalg
from sella import Sella

import torchgad
from benchmarks._atoms import STATES, Counting, adatom, ani_1x, baker, vacancy, xtb

FMAX, MOST_STEPS = 1e-3, 300  # eV/Å
# An eigenvalue counts as negative below this, in eV/Å²: about 30i/cm for a hydrogen.
NEGATIVE = -3e-3


def ours(atoms, push):
    return torchgad.ase.Optimizer(atoms, logfile=None).run(FMAX, MOST_STEPS)


def sella(atoms, push):
    return Sella(atoms, logfile=None).run(FMAX, MOST_STEPS)


def dimer(atoms, push):
    mask = [True] * len(atoms)
    options = {"initial_eigenmode_method": "displacement", "displacement_method": "vector"}
    with DimerControl(mask=mask, logfile=None, **options) as control:
        climber = MinModeAtoms(atoms, control, random_seed=0)
        climber.displace(displacement_vector=0.01 * push / np.linalg.norm(push))
        with MinModeTranslate(climber, logfile=None) as search:
            return search.run(FMAX, MOST_STEPS)


SEARCHES = {"torchgad": ours, "Sella": sella, "dimer": dimer}


def run(search, atoms, push):
    """Whether it claims a saddle, its calls to FMAX, and all its calls."""
    counter = atoms.calc = Counting(atoms.calc)
    claimed = False
    with contextlib.suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
        claimed = bool(search(atoms, push))
    return claimed, counter.calls_to(FMAX, atoms), len(counter.largest)


def exact(atoms, state=(0, 1)):
    """The Hessian's eigenvalues and Newton's step, from a field that is converged tightly."""
    own = atoms.copy()
    own.calc = xtb(state, accuracy=1e-4)
    model, x = torchgad.ase.Potential(own), torch.tensor(atoms.positions).reshape(1, -1)
    basis = torch.from_numpy(linalg.null_space(model.zero_modes(x)[0], 1e-6).T)
    with torch.no_grad():
        slopes = (model.force(x - 1e-3 * basis) - model.force(x + 1e-3 * basis)) @ basis.T / 2e-3
        hessian = (slopes + slopes.T) / 2
        step = torch.linalg.solve(hessian, basis @ model.force(x)[0])
    return torch.linalg.eigvalsh(hessian).numpy(), float(step.norm())


def study_bounds():
    calls, within, scores = [], [], []
    for number in range(1, 26):
        label, atoms = baker(number)
        atoms.calc = xtb(STATES[number])
        model = torchgad.ase.Potential(atoms)
        found = torchgad.find_saddle(model, atoms, seed=0)
        if not found.converged:
            print(label, found.message)
            continue
        values, miss = exact(model.to_atoms(found), STATES[number])
        calls.append(found.force_calls)
        within.append((miss <= 1e-3, miss <= found.error_bound, (values < 0).sum() == 1))
        scores += (
            (found.eigenvalues.numpy() + values[:2]) / found.eigenvalue_stderr.numpy()
        ).tolist()
        print(label, calls[-1], f"{miss:.0e} of {found.error_bound:.0e}", np.round(scores[-2:], 1))
    print(f"{len(calls)} converged in a median of {statistics.median(calls)} calls")
    print("within tol, within error_bound, of index 1:", np.sum(within, 0))
    print("eigenvalues within two stderr:", sum(abs(s) < 2 for s in scores), "of", len(scores))


def study_solids():
    print("| System | Search | Barrier, eV | Calls to the force | Calls after it | Seconds |")
    systems = {"Au": adatom, "Cu 107": vacancy, "Cu 1007": lambda s: vacancy(s, (6, 6, 7))}
    for label, build in systems.items():
        minimum = build(0.0)
        bottom = torchgad.find_saddle(torchgad.ase.Potential(minimum), minimum, index=0, seed=0)
        for name, search in SEARCHES.items():
            if name == "Sella" and len(minimum) > 200:  # it diagonalises n × n at every step
                continue
            atoms, began = build(0.4), time.perf_counter()
            claimed, reach, total = run(search, atoms, atoms.positions - build(0.0).positions)
            height = atoms.get_potential_energy() - bottom.energy if claimed else np.nan
            seconds = time.perf_counter() - began
            print(
                f"| {label} | {name} | {height:.4f} | {reach} | {total - reach} | {seconds:.1f} |"
            )
    atoms = build(0.4)
    tracemalloc.start()
    found = torchgad.find_saddle(torchgad.ase.Potential(atoms), atoms, seed=0)
    peak, square = tracemalloc.get_traced_memory()[1], 8 * found.x.numel() ** 2
    print(f"{found}\npeak {peak / 1e6:.0f} MB, EMT's own included; n × n is {square / 1e6:.0f} MB")


class Shipped(torch.nn.Module):
    """The ANI-1x ensemble with its self energies, in hartrees."""

    def __init__(self, numbers):
        super().__init__()
        self.model = ani_1x()
        self.register_buffer("numbers", torch.tensor(numbers)[None])

    def forward(self, x):
        return self.model((self.numbers.expand(len(x), -1), x.unflatten(1, (-1, 3)))).energies


def study_ani():
    print("| Start | float32 | Calls | float64 | Calls | Apart, Å |")
    for number in (1, 2, 3, 11, 12, 14, 21, 24):
        label, atoms = baker(number)
        network, modes, found = Shipped(atoms.numbers), torchgad.rigid_body_modes(), []
        for dtype in (torch.float32, torch.float64):
            model = torchgad.Potential(network.double() if found else network, modes)
            found.append(torchgad.find_saddle(model, atoms, seed=0))
            assert found[-1].x.dtype == dtype
        apart = modes.shape(torch.stack([f.x.detach().double() for f in found])).diff(dim=0)
        cells = " | ".join(f"{f.status.name} | {f.force_calls + f.derivative_calls}" for f in found)
        print(f"| {label} | {cells} | {apart.abs().max():.0e} |", flush=True)


def height(y):
    """Of the nitrogen above the plane of the hydrogens."""
    nitrogen, a, b, c = y.unflatten(1, (4, 3)).unbind(1)
    normal = torch.nn.functional.normalize(torch.linalg.cross(b - a, c - a), dim=1)
    return ((nitrogen - a) * normal).sum(1)


def study_ammonia():
    for seed in range(3):
        atoms, began = ase.build.molecule("NH3"), time.perf_counter()
        atoms.calc, masses = xtb(), np.repeat(atoms.get_masses(), 3)
        potential = torchgad.ase.Potential(atoms)
        model = torchgad.ExtendedLagrangian(potential, height, 40.0, 300 * units.kB, mass=masses)
        found = torchgad.find_saddle(model, [0.1], atoms, tol=0.02, seed=seed)
        print(f"{found}\n{time.perf_counter() - began:.0f} s", flush=True)


def main():
    studies = {name[6:]: f for name, f in globals().items() if name.startswith("study_")}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    studies[parser.parse_args().study]()


if __name__ == "__main__":
    main()
