"""The ASE calculators of torchani and CHGNet, as they ship, each on a saddle.

python -m benchmarks.stock [ani] [chgnet]

Central differences of the same calculator check each answer: its index, its two leading
eigenvalues, and Newton's step from it. It needs `pip install chgnet`, and what
`benchmarks.calculators` names for ANI-1x.
"""

import argparse
import warnings

import ase.build
import numpy as np
import torch
from scipy import linalg

import torchgad
from benchmarks._atoms import adatom, ani_1x, baker


def ani():
    calculator = ani_1x().ase()
    for number in (1, 2, 3, 12):
        label, atoms = baker(number)
        atoms.calc = calculator
        yield label, atoms, 1e-3


def chgnet():
    from chgnet.model.dynamics import CHGNetCalculator

    calculator = CHGNetCalculator(use_device="cpu")
    slab = adatom(0.4)
    slab.pbc, slab.calc = True, calculator
    yield "Au on Al(100)", slab, 1e-2
    ammonia = ase.build.molecule("NH3", vacuum=6.0, pbc=True)
    ammonia.positions[0, 2] -= 0.3
    ammonia.calc = calculator
    yield "NH3 in a box", ammonia, 1e-2


def checked(model, x, delta=0.01):
    """The eigenvalues of DF, falling, and the length of Newton's step."""
    basis = torch.from_numpy(linalg.null_space(model.zero_modes(x[None])[0], 1e-6).T)
    with torch.no_grad():
        slopes = (model.force(x + delta * basis) - model.force(x - delta * basis)) @ basis.T
        slopes = (slopes + slopes.T) / (4 * delta)
        step = torch.linalg.solve(slopes, basis @ model.force(x[None])[0])
    return torch.linalg.eigvalsh(slopes).flip(0).numpy(), float(step.norm())


def main():
    studies = {"ani": ani, "chgnet": chgnet}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(
        "| Calculator | Start | Status | Calls | Index | Off by, Å | Bound | Eigenvalues | True |"
    )
    for name in parser.parse_args().studies:
        for label, atoms, tol in studies[name]():
            model = torchgad.ase.Potential(atoms)
            found = torchgad.find_saddle(model, atoms, tol=tol, seed=0)
            values, miss = checked(model, found.x)
            pairs = zip(found.eigenvalues[:2], found.eigenvalue_stderr, strict=False)
            ours = ", ".join(f"{value:.2f} ± {error:.2f}" for value, error in pairs)
            cells = (name, label, found.status.name, found.force_calls, (values > 0).sum())
            cells += (f"{miss:.0e}", f"{found.error_bound:.0e}", ours, np.round(values[:2], 2))
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
