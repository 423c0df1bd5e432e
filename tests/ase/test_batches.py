"""Rows that go to a module, to torch-sim or to workers together."""

import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from ase.calculators.emt import EMT
from ase.calculators.gaussian import Gaussian
from ase.calculators.lj import LennardJones
from ase.calculators.orca import ORCA, OrcaProfile
from ase.calculators.vasp import Vasp
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms

import torchgad
from tests.ase.molecules import morse_energy
from tests.ase.test_bridge import Watched, adatom
from torchgad.ase import Potential


class Pairs(torch.nn.Module):
    """Morse's bonds in a box, with as much idle work as a network does."""

    def __init__(self, atoms, dtype=torch.float64):
        super().__init__()
        self.depth, self._rows = torch.nn.Parameter(torch.ones((), dtype=dtype)), []
        sides = np.where(atoms.pbc, atoms.cell.lengths(), 1e3)
        self.register_buffer("sides", torch.tensor(sides, dtype=dtype))
        self.register_buffer("idle", torch.zeros(3 * len(atoms), 6000, dtype=dtype))

    def forward(self, x):
        self._rows.append(len(x))
        first, second = torch.triu_indices(x.shape[1] // 3, x.shape[1] // 3, 1)
        arms = x.unflatten(1, (-1, 3))[:, first] - x.unflatten(1, (-1, 3))[:, second]
        waves = self.sides * torch.sin(torch.pi * arms / self.sides) / torch.pi
        return self.depth * morse_energy(1.25 * waves.norm(dim=-1)) + (x @ self.idle).sum(1)


def test_a_module_takes_batches_keeps_the_constraints_and_has_gradients():
    start, end = adatom(0), adatom(1)
    start.calc, module = None, Pairs(start)
    start.constraints = end.constraints = [FixAtoms(range(11))]
    model = Potential(start, energy=module)
    pathway = torchgad.connect(model, start, end, seed=0)
    assert pathway.converged and max(module._rows) >= 8
    assert sum(module._rows) == pathway.force_calls > 1.5 * len(module._rows)
    saddle, frame = pathway.saddles[0], model.to_atoms(pathway.saddles[0])
    assert np.array_equal(frame.positions[:8], start.positions[:8])
    assert np.abs(frame.get_forces()).max() < 0.01
    # The energy is proportional to the depth, so the barrier is too, and the saddle stays.
    height = torchgad.barrier(model, pathway.minima[0], saddle).value
    assert torch.autograd.grad(height, module.depth)[0].item() == pytest.approx(height.item())
    assert abs(torch.autograd.grad(saddle.x[-1], module.depth)[0]) < 0.01


def test_many_starts_share_their_passes_in_float32():
    atoms = adatom()
    module, starts = Pairs(atoms, torch.float32), np.tile(atoms.positions.ravel(), (8, 1))
    starts[:, -3:] += 0.05 * np.random.default_rng(0).normal(size=(8, 3))
    found = torchgad.find_saddles(Potential(atoms, energy=module), starts, tol=0.01, seed=0)
    assert all(each.converged and each.x.dtype == torch.float32 for each in found)
    assert np.mean(module._rows) > 4


class Alone(EMT):
    """It fails if it is used twice at once."""

    def __init__(self, busy):
        super().__init__()
        self.lock, self.busy = threading.Lock(), busy

    def calculate(self, *arguments, **options):
        assert self.lock.acquire(blocking=False)
        self.busy.append(1)
        time.sleep(0.003)
        super().calculate(*arguments, **options)
        self.busy.append(-1)
        self.lock.release()


def test_workers_run_side_by_side_each_with_its_own_calculator():
    numbers, busy = [], []
    with ThreadPoolExecutor(2) as pool:
        model = Potential(
            adatom(0), calculator=lambda i: numbers.append(i) or Alone(busy), executor=pool
        )
        pathway = torchgad.connect(model, adatom(0), adatom(1), seed=0)
    assert pathway.barrier == pytest.approx(0.3745, abs=1e-3)
    assert numbers == [0, 1] and np.cumsum(busy).max() == 2
    assert pathway.force_calls - 3 <= len(busy) / 2 <= pathway.force_calls


@pytest.mark.parametrize("fails", [lambda i, call: i == 0, lambda i, call: call % 7 == 0])
def test_a_worker_that_fails_loses_only_its_evaluation(fails):
    with ThreadPoolExecutor(2) as pool:
        make = lambda i: Watched(partial(fails, i))  # noqa: E731
        model = Potential(adatom(0), calculator=make, executor=pool)
        found = torchgad.connect(model, adatom(0), adatom(1), seed=0)
    assert found.converged and found.barrier == pytest.approx(0.3745, abs=1e-3)


class Mortal(EMT):
    """Its process dies once."""

    def __init__(self, folder, number):
        super().__init__()
        self.mark = folder / "died"

    def calculate(self, *arguments, **options):
        if not self.mark.exists():
            self.mark.touch()
            os._exit(1)
        super().calculate(*arguments, **options)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_that_dies_does_not_end_the_run(tmp_path):
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        model = Potential(adatom(), calculator=partial(Mortal, tmp_path), executor=pool)
        found = torchgad.find_saddle(model, adatom(), seed=0)
    assert found.converged and (tmp_path / "died").exists()
    assert pickle.loads(pickle.dumps(model))(found.x[None]).item() == pytest.approx(found.energy)


def test_workers_that_would_read_each_others_results_are_refused(tmp_path):
    def orca(folder):
        return ORCA(profile=OrcaProfile("orca"), directory=tmp_path / folder)

    one, threads = EMT(), ThreadPoolExecutor(2)
    with pytest.raises(ValueError, match="share one object"):
        Potential(adatom(), calculator=lambda _: one, executor=threads)
    for make in (lambda _: orca("all"), lambda _: Vasp(), lambda _: Gaussian(label="all")):
        for pool in (threads, ProcessPoolExecutor(2)):
            with pytest.raises(ValueError, match="share the directory"):
                Potential(adatom(), calculator=make, executor=pool)
    for make in (lambda i: orca(str(i)), lambda i: Gaussian(label=f"job{i}")):
        Potential(adatom(), calculator=make, executor=threads)
    Potential(adatom(), calculator=lambda _: one, executor=ThreadPoolExecutor(1))


def test_bad_sources_of_the_energy_are_named():
    atoms = adatom()
    for options, error, words in (
        ({"energy": 3}, TypeError, "energy"),
        ({"energy": Pairs(atoms), "calculator": EMT}, ValueError, "alone"),
        ({"executor": ThreadPoolExecutor(1)}, ValueError, "calculator="),
        ({"calculator": EMT()}, TypeError, "calculator"),
        ({"calculator": lambda _: None}, TypeError, "ASE calculator"),
    ):
        with pytest.raises(error, match=words):
            Potential(atoms, **options)
    with pytest.raises(ValueError, match="shape"):
        torchgad.find_saddle(Potential(atoms, energy=lambda x: x.sum()), atoms)


def test_a_torch_sim_model_agrees_with_ases_calculator():
    models = pytest.importorskip("torch_sim.models.lennard_jones")
    atoms, settings = Icosahedron("Ar", 2, 1.58), {"sigma": 1.0, "epsilon": 1.0}
    atoms.center(vacuum=20)
    atoms.calc = LennardJones(rc=15, **settings)
    theirs = models.LennardJonesModel(cutoff=15.0, dtype=torch.float64, **settings)
    starts = atoms.positions.ravel() + 0.03 * np.random.default_rng(0).normal(size=(3, 39))
    rows = []
    theirs.register_forward_hook(lambda _, given, found: rows.append(len(found["energy"])))
    model = Potential(atoms, energy=theirs)
    for found in torchgad.find_saddles(model, starts, index=0, seed=0):
        assert found.converged and found.energy == pytest.approx(-44.326801, abs=1e-3)
    assert max(rows) >= 3
    assert model.frequencies(found) == pytest.approx(Potential(atoms).frequencies(found), rel=1e-4)
