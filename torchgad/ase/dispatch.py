"""The assignment of structures to the calculators on an executor.

Each calculator has a worker index, and evaluates one structure at a time.
"""

from __future__ import annotations

import abc
import collections
import threading
import uuid
import weakref
from collections.abc import Callable, Collection
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

from ase import Atoms

from torchgad.ase.calculator import Energy
from torchgad.ase.directories import FileLocation, find_file_locations, require_separate_files
from torchgad.core.state import Array

# The energy in eV and the flat forces in eV/Å, or the error that the calculator raised.
Outcome = tuple[float, Array] | BaseException


def create_calculator(factory: Callable[[int], Any], index: int) -> Any:
    """Return `factory(index)`, which must be an ASE calculator."""
    calculator = factory(index)
    if not hasattr(calculator, "get_forces"):
        raise TypeError(
            f"calculator must return an ASE calculator for each index, but gave {calculator!r:.60}"
        )
    return calculator


class Dispatcher(abc.ABC):
    """Evaluates rows on `executor`, with calculators from `factory` on copies of `atoms`.

    A task that is running when a call is interrupted is not waited for. Its worker index is not
    used again until it has ended.
    """

    def __init__(self, atoms: Atoms, factory: Callable[[int], Any], executor: Any) -> None:
        self._atoms, self._factory, self._executor = atoms.copy(), factory, executor
        self._running: dict[futures.Future[Any], int | None] = {}  # with the index each may use

    @abc.abstractmethod
    def evaluate_rows(
        self, x: Array, failed_index: int | None = None
    ) -> list[tuple[int | None, Outcome]]:
        """Return the worker index, if known, and the outcome for each row of `x` (batch, n).

        Args:
            failed_index: the worker on which these rows failed. Another is used if there is one.
        """

    def cancel_pending(self) -> None:
        """Cancel the tasks that have not started."""
        self._running = {task: index for task, index in self._running.items() if not task.cancel()}

    def _wait_for_completion(self) -> list[futures.Future[Any]]:
        """Return the tasks that have ended, in order of submission, once there is at least one."""
        completed = futures.wait(self._running, None, futures.FIRST_COMPLETED).done
        return [task for task in self._running if task in completed]


class ThreadDispatcher(Dispatcher):
    """Assigns rows to workers in turn, so that each calculator's history is reproducible.

    Args:
        calculators: those already created, by worker index.
    """

    def __init__(
        self,
        atoms: Atoms,
        factory: Callable[[int], Any],
        executor: Any,
        calculators: dict[int, Any],
    ) -> None:
        super().__init__(atoms, factory, executor)
        self._energies = {index: Energy(atoms, each) for index, each in calculators.items()}
        self._indices = list(range(executor._max_workers))  # those that have failed come last

    def _evaluate_row(self, index: int, x: Array) -> Outcome:
        energy = self._energies.pop(index, None)
        energy = energy or Energy(self._atoms, create_calculator(self._factory, index))
        outcome = energy.one(x)
        self._energies[index] = energy  # a calculator that has failed is created again
        return outcome

    def evaluate_rows(
        self, x: Array, failed_index: int | None = None
    ) -> list[tuple[int | None, Outcome]]:
        self._indices.sort(key=lambda index: index == failed_index)
        busy = {index for task, index in self._running.items() if not task.done()}
        indices = [index for index in self._indices if index not in busy] or self._indices
        waiting = {row: indices[row % len(indices)] for row in range(len(x))}
        rows, outcomes = dict[futures.Future[Any], int](), dict[int, tuple[int | None, Outcome]]()
        while len(outcomes) < len(x):
            for row, index in list(waiting.items()):
                if index not in self._running.values():
                    task = self._executor.submit(self._evaluate_row, waiting.pop(row), x[row])
                    self._running[task], rows[task] = index, row
            for task in self._wait_for_completion():
                worker_index = self._running.pop(task)
                if task in rows:
                    outcomes[rows[task]] = (worker_index, task.exception() or task.result())
        return [outcomes[row] for row in range(len(x))]


class _Request(NamedTuple):
    """A task for whichever process of the pool takes it."""

    owner: str  # the id of the dispatcher
    live_owners: frozenset[str]  # the calculators of all others are released
    factory: Callable[[int], Any]
    atoms: Atoms
    x: Array
    offered_index: int | None  # for a process that has no calculator yet
    generations: dict[int, int]  # how often each index was revoked


class _Lease(NamedTuple):
    """A process's calculator, which is valid until its index is revoked."""

    worker_index: int
    generation: int
    energy: Energy
    locations: list[FileLocation]


# In a worker process: its leases by owner and thread. In the parent: the dispatchers that exist.
_LEASES: dict[str, dict[int, _Lease]] = {}
_LIVE_OWNERS: set[str] = set()


def _serve_request(request: _Request) -> tuple[int, list[FileLocation], Outcome] | None:
    """Return the worker index, its file locations and the outcome, or None if it has no index."""
    for owner in set(_LEASES) - request.live_owners:
        _LEASES.pop(owner, None)
    leases = _LEASES.setdefault(request.owner, {})
    lease = leases.pop(threading.get_ident(), None)
    if lease and lease.generation != request.generations.get(lease.worker_index, 0):
        lease = None
    if (index := lease.worker_index if lease else request.offered_index) is None:
        return None
    try:
        if lease is None:
            calculator, generation = (
                create_calculator(request.factory, index),
                request.generations.get(index, 0),
            )
            energy = Energy(request.atoms, calculator)
            lease = _Lease(index, generation, energy, find_file_locations(calculator))
        outcome = lease.energy.one(request.x)
    except Exception as error:  # the lease ends, so the calculator is created again
        return index, [], error
    leases[threading.get_ident()] = lease
    return index, lease.locations, outcome


def _release_owner(owner: str) -> None:
    _LIVE_OWNERS.discard(owner)
    _LEASES.pop(owner, None)


class ProcessDispatcher(Dispatcher):
    """For an executor whose tasks cannot be addressed to a process.

    Each process holds one calculator. Every task offers an unused worker index, if there is one,
    which a process without a calculator takes. A task that such a process cannot serve is requeued.
    """

    def __init__(self, atoms: Atoms, factory: Callable[[int], Any], executor: Any) -> None:
        super().__init__(atoms, factory, executor)
        self._owner, self._max_workers = uuid.uuid4().hex, getattr(executor, "_max_workers", None)
        self._leased: dict[int, list[FileLocation]] = {}  # by worker index
        self._generations = collections.Counter[int]()
        self._failure_counts = collections.Counter[int]()
        _LIVE_OWNERS.add(self._owner)
        weakref.finalize(self, _release_owner, self._owner)

    def _find_unused_index(self, excluded: Collection[int | None]) -> int | None:
        """Return the index with the fewest failures that is not leased, offered or `excluded`."""
        used = {*self._leased, *self._running.values(), *excluded}
        unused = [index for index in range(self._max_workers or len(used) + 1) if index not in used]
        return min(unused, key=self._failure_counts.__getitem__, default=None)

    def _revoke_leases(self) -> None:
        self._generations.update(list(self._leased))
        self._leased.clear()

    def _submit_row(self, x: Array, excluded: Collection[int | None]) -> futures.Future[Any]:
        index, owners = self._find_unused_index(excluded), frozenset(_LIVE_OWNERS)
        request = _Request(
            self._owner, owners, self._factory, self._atoms, x, index, dict(self._generations)
        )
        try:
            task = self._executor.submit(_serve_request, request)
        except BrokenProcessPool:  # a process has died, which ends its pool
            broken = self._executor
            self._executor = futures.ProcessPoolExecutor(
                broken._max_workers, broken._mp_context, broken._initializer, broken._initargs
            )
            weakref.finalize(self, self._executor.shutdown, False)
            self._revoke_leases()
            task = self._executor.submit(
                _serve_request, request._replace(generations=dict(self._generations))
            )
        self._running[task] = index
        return task

    def _collect_result(self, task: futures.Future[Any]) -> tuple[int | None, Outcome] | None:
        """Update the leases from an ended `task`. Return None if no worker served it."""
        del self._running[task]
        if (error := task.exception()) is not None:
            return None, error
        if (response := task.result()) is None:
            return None
        index, locations, outcome = response
        if isinstance(outcome, BaseException):
            self._leased.pop(index, None)
            self._failure_counts[index] += 1
        else:
            self._leased[index] = locations
            require_separate_files(self._leased)
        return index, outcome

    def evaluate_rows(
        self, x: Array, failed_index: int | None = None
    ) -> list[tuple[int | None, Outcome]]:
        waiting, deferred = collections.deque(range(len(x))), list[int]()
        rows, outcomes = dict[futures.Future[Any], int](), dict[int, tuple[int | None, Outcome]]()
        # A worker that fails quickly would otherwise take most of the rows.
        excluded = {failed_index} if self._max_workers != 1 else set()
        while len(outcomes) < len(x):
            if deferred and not self._running:
                # All usable indices are leased to processes that are idle, or were replaced.
                if self._find_unused_index(excluded) is None:
                    self._revoke_leases()
                if self._find_unused_index(excluded) is None:
                    excluded.clear()
                waiting.extendleft(deferred)
                deferred.clear()
            capacity = (self._max_workers or len(x) + len(self._running)) - len(deferred)
            while waiting and len(self._running) < capacity:
                row = waiting.popleft()
                rows[self._submit_row(x[row], excluded)] = row
            for task in self._wait_for_completion():
                result = self._collect_result(task)
                if task not in rows:
                    continue
                if result is None:
                    deferred.append(rows[task])
                    continue
                outcomes[rows[task]] = result
                if isinstance(result[1], BaseException):
                    excluded.add(result[0])
                waiting.extendleft(deferred)
                deferred.clear()
        return [outcomes[row] for row in range(len(x))]
