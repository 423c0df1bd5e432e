"""Workers keep their files apart, create few calculators, and do not delay an interrupt."""

import functools
import gc
import os
import signal
import threading
from concurrent import futures
from multiprocessing import get_context

import ase.build
import numpy as np
import pytest
import torch
from ase.calculators.dftb import Dftb
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator

import torchgad
from torchgad.ase import Potential

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def build_crystal():
    return ase.build.bulk("Cu", cubic=True)


def build_rows(row_count):
    noise = np.random.default_rng(0).normal(0, 0.05, (row_count, 12))
    return torch.tensor(build_crystal().positions.ravel() + noise)


def compute_expected_energies(rows):
    return Potential(build_crystal(), calculator=lambda _: EMT())(rows)


def create_process_pool(worker_count):
    return futures.ProcessPoolExecutor(worker_count, get_context("fork"))


def create_dftb(**options):
    return Dftb(command="true", slako_dir=".", **options)


SHARED_DIRECTORY_FACTORIES = {
    "labels": lambda index: create_dftb(label=f"worker{index}"),
    "nested": lambda index: SumCalculator([EMT(), SumCalculator([create_dftb()])]),
    "last_pair": lambda index: create_dftb(directory=str(min(index, 2))),
}


@pytest.mark.parametrize("create_executor", [futures.ThreadPoolExecutor, create_process_pool])
@pytest.mark.parametrize("name", SHARED_DIRECTORY_FACTORIES)
def test_workers_that_share_a_directory_are_refused(name, create_executor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with create_executor(4) as executor, pytest.raises(ValueError, match="share the directory"):
        Potential(build_crystal(), calculator=SHARED_DIRECTORY_FACTORIES[name], executor=executor)


def test_threads_must_not_share_a_nested_calculator(tmp_path):
    def create_separate(index):
        return SumCalculator([create_dftb(directory=tmp_path / str(index)), EMT()])

    shared, executor = EMT(), futures.ThreadPoolExecutor(3)
    Potential(build_crystal(), calculator=create_separate, executor=executor)
    with pytest.raises(ValueError, match="share one object"):
        Potential(build_crystal(), calculator=lambda _: SumCalculator([shared]), executor=executor)


class LoggedCalculator(EMT):
    """Appends its worker index to `log_path` when created, and always fails at `broken_index`."""

    def __init__(self, log_path, broken_index, index):
        super().__init__()
        self.is_broken = index == broken_index
        with open(log_path, "a") as log_file:
            print(index, file=log_file)

    def calculate(self, *arguments, **options):
        if self.is_broken:
            raise RuntimeError("no device")
        super().calculate(*arguments, **options)


def count_live_calculators():
    gc.collect()
    return sum(type(item) is LoggedCalculator for item in gc.get_objects())


def test_process_pool_creates_one_calculator_for_each_index(tmp_path):
    factory, rows = functools.partial(LoggedCalculator, tmp_path / "log", None), build_rows(12)
    with create_process_pool(3) as executor:
        model = Potential(build_crystal(), calculator=factory, executor=executor)
        energies = torch.cat([model(batch) for batch in rows.split([1, 1, 7, 3])])
    assert torch.allclose(energies, compute_expected_energies(rows))
    indices = (tmp_path / "log").read_text().split()[1:]  # the first is the parent's
    assert len(set(indices)) == len(indices) and set(indices) <= set("012")


@pytest.mark.parametrize("broken_index", [0, 1])
def test_process_pool_retries_on_another_index(broken_index, tmp_path):
    factory = functools.partial(LoggedCalculator, tmp_path / "log", broken_index)
    rows = build_rows(12)
    with create_process_pool(2) as executor:
        model = Potential(build_crystal(), calculator=factory, executor=executor)
        energies = torch.cat([model(batch) for batch in rows.split([1, 6, 1, 4])])
    assert torch.allclose(energies, compute_expected_energies(rows))


def test_worker_process_releases_the_calculators_of_deleted_models(tmp_path):
    factory = functools.partial(LoggedCalculator, tmp_path / "log", None)
    with create_process_pool(1) as executor:
        initial_count = executor.submit(count_live_calculators).result()
        for _ in range(4):
            Potential(build_crystal(), calculator=factory, executor=executor)(build_rows(1))
        assert executor.submit(count_live_calculators).result() <= initial_count + 1


@pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
def test_interrupt_returns_while_a_worker_is_blocked_and_the_model_stays_usable():
    is_blocked, release, timed_out = threading.Event(), threading.Event(), []

    class BlockingCalculator(EMT):
        call_count = 0

        def calculate(self, *arguments, **options):
            self.call_count += 1
            if self.call_count == 3 and not is_blocked.is_set():
                is_blocked.set()
                threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
                timed_out.append(not release.wait(timeout=20))
            super().calculate(*arguments, **options)

    rows, previous_handler = build_rows(3), signal.signal(signal.SIGINT, signal.default_int_handler)
    with futures.ThreadPoolExecutor(2) as executor:
        model = Potential(
            build_crystal(), calculator=lambda _: BlockingCalculator(), executor=executor
        )
        try:
            result = torchgad.find_saddle(model, rows[0], index=0, seed=0)
            energies = model(rows)
        finally:
            release.set()
            signal.signal(signal.SIGINT, previous_handler)
    assert result.status is torchgad.Status.INTERRUPTED and timed_out == [False]
    assert torch.allclose(energies, compute_expected_energies(rows))
