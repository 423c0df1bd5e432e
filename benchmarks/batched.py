"""Learned potentials in batches, and solids from their ends.

python -m benchmarks.batched study

passes    rows in a pass of ANI-1x, for find_saddles of 16 starts and for connect
workers   connect on one and on two workers, with a calculator that sleeps
lithium   the hop in LiCl on CHGNet, through its stock calculator and as a module
surfaces  on EMT: Vineyard's rate, explore on Cu(100), and Pt's exchange beside NEB
large     the package's own time for each call of a connect on 319 atoms

`passes` needs what `benchmarks.learned_potential` names, and `lithium` needs chgnet.
"""

import argparse
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from ase import units
from ase.calculators.emt import EMT
from ase.mep import NEB
from ase.optimize import BFGS

import torchgad
from benchmarks import _atoms
from benchmarks._atoms import Counting


class Ani(torch.nn.Module):
    """In eV, without the self energies. It keeps the rows of each pass."""

    def __init__(self, numbers):
        super().__init__()
        whole, self._rows = _atoms.ani_1x(), []
        self.features, self.networks = whole.aev_computer, whole.neural_networks
        self.register_buffer("species", torch.tensor([[(1, 6, 7, 8).index(z) for z in numbers]]))

    def forward(self, x):
        self._rows.append(len(x))
        inputs = (self.species.expand(len(x), -1), x.unflatten(1, (-1, 3)))
        return self.networks(self.features(inputs)).energies * units.Hartree


def _timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def passes():
    """It uses only what every release has, so that an older one can be run beside it."""
    guess, (_, start, end) = _atoms.baker(14)[1], _atoms.birkholz(5)
    starts = guess.positions.ravel() + 0.03 * np.random.default_rng(0).normal(size=(16, 21))
    calls = {
        "find_saddles": (guess, lambda model: torchgad.find_saddles(model, starts, seed=0)),
        "connect": (start, lambda model: [torchgad.connect(model, start, end, seed=0)]),
    }
    for name, (atoms, call) in calls.items():
        network = Ani(atoms.numbers).requires_grad_(False)
        model = torchgad.Potential(network, torchgad.rigid_body_modes())
        found, seconds = _timed(lambda: call(model))  # noqa: B023
        rows, products = (
            network._rows,
            sum(getattr(f, "landscape", f).derivative_calls for f in found),
        )
        print(
            f"{name}: {sum(f.converged for f in found)} converged, {len(rows)} passes of "
            f"{np.mean(rows):.1f} rows, {products} products, {seconds:.1f} s"
        )


class Sleepy(EMT):
    def calculate(self, *arguments, **options):
        time.sleep(0.2)
        super().calculate(*arguments, **options)


def workers():
    start, end, seconds = _atoms.adatom(0), _atoms.adatom(1), []
    for count in (1, 2):
        with ThreadPoolExecutor(count) as pool:
            model = torchgad.ase.Potential(start, calculator=lambda _: Sleepy(), executor=pool)
            found, own = _timed(lambda: torchgad.connect(model, start, end, seed=0))  # noqa: B023
        print(count, found.status.name, found.force_calls, f"calls in {own:.1f} s")
        seconds.append(own)
    print(f"{seconds[0] / seconds[1]:.2f} times as fast")


class Chgnet(torch.nn.Module):
    """CHGNet's own graphs, whose fractional coordinates are replaced by those of x."""

    def __init__(self, atoms):
        from chgnet.model import CHGNet

        super().__init__()
        self.network, self._atoms = CHGNet.load(use_device="cpu", verbose=False), atoms.copy()

    def forward(self, x):
        from pymatgen.io.ase import AseAtomsAdaptor

        inverse, graphs = x.new_tensor(np.linalg.inv(self._atoms.cell.array)), []
        for row in x.unflatten(1, (-1, 3)):
            self._atoms.positions = row.detach().numpy()
            graphs.append(self.network.graph_converter(AseAtomsAdaptor.get_structure(self._atoms)))
            graphs[-1].atom_frac_coord = (row @ inverse).float()
        return self.network(graphs, task="e")["e"] * len(self._atoms)


def lithium():
    from chgnet.model.dynamics import CHGNetCalculator

    start, end = _atoms.lithium_hop()
    start.calc, module = CHGNetCalculator(use_device="cpu"), Chgnet(start)
    for energy in (None, module):
        model = torchgad.ase.Potential(start, energy=energy)
        found, seconds = _timed(lambda: torchgad.connect(model, start, end, tol=0.01, seed=0))  # noqa: B023
        print(found, f"{seconds:.0f} s", sep="\n", flush=True)
        for saddle in found.saddles:
            print("lowest frequencies", model.frequencies(saddle)[:3].round(), flush=True)
    top = max(found.saddles, key=lambda saddle: saddle.energy)
    torchgad.barrier(model, found.minima[0], top).value.backward()
    # A step along that gradient should raise the barrier by 0.01 eV.
    moved = [p for p in module.parameters() if p.grad is not None]
    with torch.no_grad():
        square = sum(p.grad.square().sum() for p in moved)
        for parameter in moved:
            parameter += 0.01 * parameter.grad / square
    ends = [
        torchgad.find_saddle(model, point.x.detach(), index=point.index, tol=0.01, seed=0)
        for point in (found.minima[0], top)
    ]
    print(f"The barrier rises by {ends[1].energy - ends[0].energy - found.barrier:.4f} eV")


def _band(start, end):
    """Its barrier and its calls, with the ends' relaxation, by five images to 0.01 eV/Å."""
    images = [start.copy() for _ in range(6)] + [end.copy()]
    for image in images:
        image.calc = Counting(EMT())
    for image in (images[0], images[-1]):
        BFGS(image, logfile=None).run(0.01)
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    BFGS(band, logfile=None).run(0.01, 300)
    energies = [image.get_potential_energy() for image in images]
    return max(energies) - energies[0], sum(len(image.calc.largest) for image in images)


def surfaces():
    model = torchgad.ase.Potential(_atoms.adatom(0))
    ends = [torchgad.find_saddle(model, _atoms.adatom(0.4 * i), index=i, seed=0) for i in (0, 1)]
    print(f"Au on Al(100): {model.tst_rate(*ends, 300):.3g} per second")
    for seed in range(3):
        slab = _atoms.copper_adatom()
        found = torchgad.explore(torchgad.ase.Potential(slab), slab, max_force_calls=400, seed=seed)
        exits = [round(s.energy - found.minima[0].energy, 3) for s in found.saddles]
        print(f"Cu on Cu(100): {len(found.minima)} minima, and saddles at {exits} eV")
    start, end = _atoms.exchange()
    found = torchgad.connect(torchgad.ase.Potential(start), start, end, seed=0)
    print(
        f"Pt: {found.barrier:.3f} eV in {found.force_calls} calls, {found.descent_calls} descending"
    )
    print("NEB: {:.3f} eV in {} calls".format(*_band(start, end)))


class Timed(EMT):
    seconds = 0.0

    def calculate(self, *arguments, **options):
        self.seconds += _timed(lambda: EMT.calculate(self, *arguments, **options))[1]


def large():
    start, end = (_atoms.vacancy(share, (4, 4, 5)) for share in (0, 1))
    start.calc = Timed()
    found, seconds = _timed(
        lambda: torchgad.connect(torchgad.ase.Potential(start), start, end, seed=0)
    )
    own = (seconds - start.calc.seconds) / found.force_calls
    print(f"{found.status.name}: {len(start)} atoms, {found.force_calls} calls, {own:.3f} s each")


def main():
    studies = {study.__name__: study for study in (passes, workers, lithium, surfaces, large)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    studies[parser.parse_args().study]()


if __name__ == "__main__":
    main()
