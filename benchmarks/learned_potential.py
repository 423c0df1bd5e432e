"""Free-energy saddles on ANI-1x at 300 K, through ExtendedLagrangian. Most lie at 0 by symmetry.

python -m benchmarks.learned_potential [molecule ...] [--seeds 5] [--dynamics overdamped masses]

It needs torchani 2.2.4, whose package holds the weights of ANI-1x:

pip install --no-deps torchani==2.2.4
pip install lark requests h5py importlib_metadata "setuptools<81"

"""

import argparse
import math
import time
import warnings
from pathlib import Path

import torch

import torchgad

KT, KAPPA, TOL = 0.025852, 10.0, 0.1  # eV, eV/rad² and rad
HARTREE = 27.211386  # eV
MASSES = {"H": 1.008, "C": 12.011, "N": 14.007, "O": 15.999}
FRICTION = 1.0  # per 10 fs, the unit of time that eV, Å and daltons make


class ANI(torch.nn.Module):
    """The first network of the ANI-1x ensemble: positions in Å to an energy in eV."""

    def __init__(self, symbols):
        super().__init__()
        import torchani

        folder = Path(torchani.__file__).parent / "resources" / "ani-1x_8x"
        constants = torchani.neurochem.Constants(str(next(folder.glob("*.params"))))
        self.features = torchani.AEVComputer(**constants)
        self.network = torchani.neurochem.load_model(
            constants.species, str(folder / "train0" / "networks")
        )
        self.register_buffer("species", constants.species_to_tensor(symbols)[None])
        self.double().requires_grad_(False)

    def forward(self, y):
        atoms = (self.species.expand(len(y), -1), y.unflatten(1, (-1, 3)))
        return HARTREE * self.network(self.features(atoms)).energies


def rotor(symbols, bond, arm, angle, twist):
    """Two heavy atoms on z, with their hydrogens evenly around it."""
    count, reach, rise = (len(symbols) - 2) // 2, arm * math.sin(angle), -arm * math.cos(angle)

    def hydrogens(turn, z):
        turns = [turn + 2 * math.pi * i / count for i in range(count)]
        return [[reach * math.cos(t), reach * math.sin(t), z] for t in turns]

    low, high = hydrogens(0.0, -rise), hydrogens(twist, bond + rise)
    return symbols, [low[0], [0, 0, 0], [0, 0, bond], high[0], *low[1:], *high[1:]]


def alcohol():
    """Methanol, whose variable is the hydroxyl torsion."""
    symbols, places = rotor("HCOHHHHH", 1.42, 1.09, math.radians(109), START)
    places[3] = [0.91 * math.cos(START), 0.91 * math.sin(START), 1.72]
    return symbols[:6], places[:6]


def amine():
    """Methylamine. The variable turns its methyl group, and no symmetry fixes its saddle."""
    symbols, places = rotor("HCNHHHHH", 1.47, 1.05, math.radians(110), START)
    return symbols[:7], places[:7]


START = math.radians(15)
MOLECULES = {
    "peroxide": rotor("HOOH", 1.46, 0.97, math.radians(104), START),
    "ethane": rotor("HCCHHHHH", 1.54, 1.09, math.radians(111), START),
    "methanol": alcohol(),
    "methylamine": amine(),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=list(MOLECULES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--dynamics", nargs="*", default=["overdamped", "masses"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| Molecule | Dynamics | Seed | Status | Angle, rad | Force calls | Seconds |")
    for name in options.molecules:
        symbols, positions = MOLECULES[name]
        y0 = torch.tensor(positions, dtype=torch.float64).flatten()
        masses = [MASSES[symbol] for symbol in symbols for _ in range(3)]
        for kind in options.dynamics:
            more = {"overdamped": {}, "masses": {"mass": masses, "friction": FRICTION}}[kind]
            model = torchgad.ExtendedLagrangian(
                ANI(symbols), torchgad.variables.Torsions([0, 1, 2, 3]), KAPPA, KT, **more
            )
            for seed in range(options.seeds):
                began = time.perf_counter()
                found = torchgad.find_saddle(model, [START], y0, tol=TOL, seed=seed)
                print(
                    f"| {name} | {kind} | {seed} | {found.status.name} | {found.x.item():.3f} ± "
                    f"{found.stderr.item():.3f} | {found.force_calls:,} | "
                    f"{time.perf_counter() - began:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
