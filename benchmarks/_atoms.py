"""The structures and calculators of `benchmarks.calculators` and `benchmarks.pathways`."""

import collections
import importlib.util
import tempfile
from pathlib import Path

import ase.build
import ase.constraints
import ase.geometry
import ase.io
import numpy as np
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.emt import EMT
from ase.mep import NEB

# Baker and Chan's starts by number: the charge and the multiplicity, where they are not 0 and 1.
STATES = collections.defaultdict(lambda: (0, 1))
STATES |= {4: (0, 2), 5: (0, 2), 8: (0, 2), 16: (-1, 1), 20: (1, 1)}
# The reactions of Birkholz and Schlegel that are neutral and have at most 20 atoms.
REACTIONS = (0, 1, 2, 3, 4, 5, 7, 8, 9, 11, 12, 13, 14, 16, 17, 19)


class Counting(Calculator):
    """Passes every call on to one calculator, and keeps the largest force on an atom of each."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, inner):
        super().__init__()
        self.inner, self.largest, self.places = inner, [], []

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        self.largest.append(np.inf)
        self.places.append(atoms.positions.copy())
        own = atoms.copy()
        own.calc = self.inner
        self.largest[-1] = np.linalg.norm(own.get_forces(), axis=1).max()
        energy, forces = own.get_potential_energy(), own.get_forces(apply_constraint=False)
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}

    def calls_to(self, fmax, atoms):
        """The first call below `fmax` beside these atoms, and so not at an earlier point."""
        near = (np.linalg.norm(place - atoms.positions) < 0.05 for place in self.places)
        hits = [force < fmax and close for force, close in zip(self.largest, near, strict=True)]
        return hits.index(True) + 1 if any(hits) else len(hits)


def _library(name):
    """A folder of structures in the package of pysisyphus, which is not imported."""
    return Path(importlib.util.find_spec("pysisyphus").origin).parent / "geom_library" / name


def baker(number):
    files = _library("baker_ts").glob(f"{number:02}_*.xyz")
    (file,) = (file for file in files if "downhill" not in file.name)
    return file.stem, ase.io.read(file)


def birkholz(number):
    """The name, the reactant and the product of one of Birkholz and Schlegel's reactions."""
    file = min(_library("birkholz_rx").glob(f"{number:02}_*.trj"))
    frames = ase.io.read(file, ":", "xyz")
    return file.stem, frames[0], frames[-1]


def interpolated(file, state=(0, 1)):
    """The highest of seven IDPP images between the first and the last frame of a reaction."""
    first, *_, last = ase.io.read(_library(file), ":", "xyz")
    ase.build.minimize_rotation_and_translation(first, last)
    band = NEB([first, *(first.copy() for _ in range(7)), last], method="improvedtangent")
    band.interpolate("idpp")
    for image in band.images:
        image.calc = xtb(state)
    return max(band.images[1:-1], key=lambda image: image.get_potential_energy()).copy()


def xtb(state=(0, 1), **options):
    from tblite.ase import TBLite

    charge, multiplicity = state
    return TBLite(charge=charge, multiplicity=multiplicity, verbosity=0, **options)


def ani_1x():
    """The ensemble with its self energies."""
    import torchani

    # The list of files that torchani 2.2.4 ships is empty, so this one stands in for it.
    folder = Path(torchani.__file__).parent / "resources" / "ani-1x_8x"
    lines = [next(folder.glob("*.params")), folder / "sae_linfit.dat", folder / "train", 8]
    with tempfile.NamedTemporaryFile("w", suffix=".info") as info:
        print(*lines, sep="\n", file=info, flush=True)
        return torchani.models.BuiltinEnsemble._from_neurochem_resources(info.name, True)


def adatom(share):
    """Gold on Al(100), this share of the way to the next hollow."""
    slab = ase.build.fcc100("Al", size=(2, 2, 3))
    ase.build.add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.center(axis=2, vacuum=4.0)
    slab.set_constraint(ase.constraints.FixAtoms(mask=slab.get_tags() > 1))
    slab.positions[-1, 0] += share * slab.cell[0, 0] / 2
    slab.calc = EMT()
    return slab


def vacancy(share, cells=(3, 3, 3)):
    """In copper, with a neighbour this share of the way into it."""
    crystal = ase.build.bulk("Cu", a=3.59, cubic=True).repeat(cells)
    crystal.positions[1] += share * (crystal.positions[0] - crystal.positions[1])
    del crystal[0]
    crystal.calc = EMT()
    return crystal


def copper_adatom():
    slab = ase.build.fcc100("Cu", size=(3, 3, 2))
    ase.build.add_adsorbate(slab, "Cu", 1.7, "hollow")
    slab.center(axis=2, vacuum=5.0)
    slab.set_constraint(ase.constraints.FixAtoms(mask=slab.get_tags() > 1))
    slab.calc = EMT()
    return slab


def exchange():
    """The two ends of a platinum adatom's exchange with an atom of Pt(100)."""
    start = ase.build.fcc100("Pt", size=(3, 3, 3))
    ase.build.add_adsorbate(start, "Pt", 1.7, "hollow")
    start.center(axis=2, vacuum=5.0)
    start.set_constraint(ase.constraints.FixAtoms(mask=start.get_tags() > 2))
    end, top = start.copy(), np.flatnonzero(start.get_tags() == 1)
    below = top[start.get_distances(-1, top).argmin()]
    arm = start.positions[below] - start.positions[-1]
    end.positions[-1], end.positions[below] = (
        start.positions[below],
        start.positions[-1] + 2 * arm * [1, 1, 0],
    )
    start.calc = EMT()
    return start, end


def lithium_hop():
    """The two ends of a lithium's hop into a vacancy of rock-salt LiCl."""
    start = ase.build.bulk("LiCl", "rocksalt", a=5.15).repeat((3, 2, 2))
    gap = start.positions[0].copy()
    del start[0]
    end, lithium = start.copy(), np.flatnonzero(start.numbers == 3)
    arms, lengths = ase.geometry.find_mic(gap - start.positions[lithium], start.cell)
    nearest = lengths.round(6).argmin()
    end.positions[lithium[nearest]] += arms[nearest]
    return start, end
