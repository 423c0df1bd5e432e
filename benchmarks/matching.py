"""`torchgad.ase.match` on the reactions that pysisyphus ships, and on large systems.

python -m benchmarks.matching [--libraries NAME ...] [--shuffles N]
"""

import argparse
import time

import ase.build
import ase.cluster
import ase.io
import numpy as np

from benchmarks import _atoms
from tests.ase.test_matching import build_alkane_conformers
from torchgad.ase import match
from torchgad.ase.topology import compute_bond_graph

LIBRARIES = ("birkholz_rx", "xtb_rx", "zimmerman", "zimmerman_xtb")


def count_bond_changes(reactant, product):
    return int(np.triu(compute_bond_graph(reactant) != compute_bond_graph(product), 1).sum())


def shuffle_atoms(atoms, generator):
    """Return a copy in a random order, and rotated unless it is periodic."""
    shuffled = atoms[generator.permutation(len(atoms))]
    if not atoms.pbc.any():
        shuffled.rotate(generator.uniform(0, 360), generator.normal(size=3))
    return shuffled


def measure_pair(reactant, product, shuffle_count):
    """Return the most bond changes beyond the given numbering's, and each call's seconds."""
    generator, excesses, seconds = np.random.default_rng(0), [], []
    for candidate in (product, *(shuffle_atoms(product, generator) for _ in range(shuffle_count))):
        start_time = time.process_time()
        matched = match(reactant, candidate)
        seconds.append(time.process_time() - start_time)
        excesses.append(
            count_bond_changes(reactant, matched) - count_bond_changes(reactant, product)
        )
    return max(excesses), seconds


def build_large_pairs():
    """Yield a name, a reactant and a product with the right numbering."""
    yield "vacancy in Cu", *(_atoms.vacancy(fraction, (5, 5, 5)) for fraction in (0, 1))
    cluster = ase.cluster.Icosahedron("Cu", 5)
    yield "icosahedral Cu", cluster, cluster.copy()
    yield "alkane conformer", *build_alkane_conformers(100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", nargs="*", default=LIBRARIES)
    parser.add_argument("--shuffles", type=int, default=2)
    options = parser.parse_args()
    for library in options.libraries:
        results = {}
        for path in sorted(_atoms._library(library).glob("*.trj")):
            reactant, *_, product = ase.io.read(path, ":", "xyz")
            results[path.stem] = measure_pair(reactant, product, options.shuffles)
        excesses = np.array([excess for excess, _ in results.values()])
        seconds = np.concatenate([times for _, times in results.values()])
        print(
            f"{library}: {len(results)} pairs; more bond changes than the authors' numbering in "
            f"{(excesses > 0).sum()}, fewer in {(excesses < 0).sum()}; median "
            f"{np.median(seconds):.2f} s, at most {seconds.max():.1f} s",
            *(name for name, (excess, _) in results.items() if excess > 0),
            flush=True,
        )
    for name, reactant, product in build_large_pairs():
        excess, seconds = measure_pair(reactant, product, options.shuffles)
        print(f"{name}: {len(reactant)} atoms, {excess} more changes, at most {max(seconds):.1f} s")


if __name__ == "__main__":
    main()
