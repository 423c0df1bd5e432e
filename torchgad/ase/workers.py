"""Calculators on an executor, as the energy of a batch of structures."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from concurrent import futures
from typing import Any

import numpy as np
from ase import Atoms

from torchgad.ase.calculator import Energy, External, failed
from torchgad.ase.directories import (
    find_file_locations,
    require_separate_files,
    require_separate_objects,
)
from torchgad.ase.dispatch import Dispatcher, ProcessDispatcher, ThreadDispatcher, create_calculator
from torchgad.core.state import Array


def _create_dispatcher(
    atoms: Atoms, factory: Callable[[int], Any], executor: Any, first: Any
) -> Dispatcher:
    """Return the dispatcher for `executor`, after checking every pair of workers for conflicts.

    Processes create their own calculators, so those that write no files are not created here.
    """
    uses_threads, calculators = isinstance(executor, futures.ThreadPoolExecutor), {0: first}
    if uses_threads or find_file_locations(first):
        for index in range(1, getattr(executor, "_max_workers", None) or 2):
            with contextlib.suppress(Exception):  # it fails again as a worker, and is passed over
                calculators[index] = create_calculator(factory, index)
    require_separate_files({i: find_file_locations(each) for i, each in calculators.items()})
    if not uses_threads:
        return ProcessDispatcher(atoms, factory, executor)
    require_separate_objects(calculators)
    return ThreadDispatcher(atoms, factory, executor, calculators)


class Workers(External):
    """Evaluates the rows of a batch concurrently. A row that fails is retried on another worker.

    Args:
        factory: returns a new calculator for a worker index.
        executor: of `concurrent.futures`.
        first: `factory(0)`.
    """

    def __init__(
        self, atoms: Atoms, factory: Callable[[int], Any], executor: Any, first: Any
    ) -> None:
        self._atoms, self._factory = atoms.copy(), factory
        self._dispatcher = _create_dispatcher(atoms, factory, executor, first)

    def __reduce__(self) -> tuple[Any, ...]:
        """An executor cannot be stored, so a copy works alone."""
        return Energy, (self._atoms, create_calculator(self._factory, 0))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        energies, forces, errors = np.full(len(x), np.nan), np.nan * x, []
        try:
            for row, (index, outcome) in enumerate(self._dispatcher.evaluate_rows(x)):
                if isinstance(outcome, BaseException):
                    ((_, outcome),) = self._dispatcher.evaluate_rows(x[row, None], index)
                if isinstance(outcome, BaseException):
                    errors.append(outcome)
                else:
                    energies[row], forces[row] = outcome
        finally:
            self._dispatcher.cancel_pending()
        if len(errors) == len(x):
            raise failed(errors[-1]) from errors[-1]
        self.error = errors[-1] if errors else None
        return energies, forces
