"""Joins the model's work for several searches into one tensor batch.

Each search runs in a thread, which only keeps its place: exactly one thread runs at a time, in a
fixed order. So the result does not depend on timing, and the model need not be thread-safe.
"""

from __future__ import annotations

import contextvars
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgad.core.state import T
from torchgad.core.threads import ThreadSettings
from torchgad.engines.schemes import Path, Scheme

# Beyond this many entries of y, a larger batch only leaves the processor's cache.
_MOST_ENTRIES = {"cpu": 2**15, "cuda": 2**24}


class _Cancelled(BaseException):
    """Unwinds a search after another has raised."""


class _Worker(threading.Thread):
    def __init__(
        self, job: Callable[[], None], back: queue.SimpleQueue[None], device: torch.device
    ) -> None:
        super().__init__(daemon=True)
        self.job, self.back = job, back
        self.context, self.settings = contextvars.copy_context(), ThreadSettings(device)
        self.answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.request: tuple[Any, Callable[[Sequence], list], Any] | None = None  # None at the end
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            with self.settings.adopted():
                self.context.run(self.job)
        except BaseException as error:
            self.error = error
        finally:
            self.request = None
            self.back.put(None)


class Pool:
    """What a search finds as `dynamics.pool`. All its searches must be of one model.

    At most `size` of them are in progress at once.
    """

    def __init__(self, size: int, device: torch.device) -> None:
        self._size, self._device = size, device
        self._back: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._ending: type[BaseException] | None = None

    def call(self, key: Any, work: Callable[[Sequence], list[T]], item: Any) -> T:
        """`work([item])[0]`, from one call of `work` for all the searches that give this key."""
        worker = threading.current_thread()
        if torch.is_grad_enabled() or not isinstance(worker, _Worker):
            return work([item])[0]
        if self._ending is None:
            worker.request = (key, work, item)
            self._back.put(None)
            answer = worker.answers.get()
        if self._ending is not None:
            raise self._ending
        return answer

    def advance(self, scheme: Scheme, *arguments: Tensor) -> Path:
        """`scheme.advance`, joined with the blocks of the same scheme and length."""

        def work(blocks: Sequence[Sequence[Tensor]]) -> list[Path]:
            return [path for group in _groups(blocks) for path in _advance_together(scheme, group)]

        return self.call((type(scheme), len(arguments[-1])), work, arguments)

    def run(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Run the jobs to their ends, each with the calling thread's settings of torch.

        An error in one ends them all, and is raised here. Ctrl-C is raised in each, and then here.
        """
        queued = list(reversed(jobs))
        workers: list[_Worker] = []
        try:
            while queued or workers:
                while queued and len(workers) < self._size:
                    workers.append(_Worker(queued.pop(), self._back, self._device))
                    workers[-1].start()
                    self._wait(workers[-1], workers)
                self._serve(workers)
        except BaseException as error:
            self._ending = KeyboardInterrupt if isinstance(error, KeyboardInterrupt) else _Cancelled
            for worker in workers:
                worker.answers.put(None)
                if worker.ident is not None:
                    worker.join()
            raise

    def _serve(self, workers: list[_Worker]) -> None:
        """Answer every request that is waiting, with one call for each key."""
        waiting: dict[Any, list[tuple[_Worker, Any, Any]]] = {}
        for worker in workers:
            assert worker.request is not None
            waiting.setdefault(worker.request[0], []).append((worker, *worker.request[1:]))
        for requests in waiting.values():
            group, works, items = zip(*requests, strict=True)
            for worker, answer in zip(group, works[0](items), strict=True):
                worker.answers.put(answer)
                self._wait(worker, workers)

    def _wait(self, worker: _Worker, workers: list[_Worker]) -> None:
        self._back.get()
        if worker.request is None:
            worker.join()
            workers.remove(worker)
        if worker.error is not None:
            raise worker.error


def _groups(blocks: Sequence[Sequence[Tensor]]) -> Iterator[list[Sequence[Tensor]]]:
    group: list[Sequence[Tensor]] = []
    entries = 0
    for block in blocks:
        y = block[1]
        if group and entries + y.numel() > _MOST_ENTRIES.get(y.device.type, _MOST_ENTRIES["cpu"]):
            yield group
            group, entries = [], 0
        group.append(block)
        entries += y.numel()
    yield group


def _advance_together(scheme: Scheme, blocks: Sequence[Sequence[Tensor]]) -> list[Path]:
    if len(blocks) == 1:
        return [scheme.advance(*blocks[0])]
    xs, ys, carries, steps, normals = zip(*blocks, strict=True)
    sizes = [len(y) for y in ys]
    step = torch.cat([step.expand(size, 1) for step, size in zip(steps, sizes, strict=True)])
    x, y, carry = (torch.cat(parts) for parts in (xs, ys, carries))
    path = scheme.advance(x, y, carry, step, torch.cat(normals, 1))
    states, drifts = (torch.stack(parts).split(sizes, 1) for parts in (path.states, path.drifts))
    shares = zip(path.y.split(sizes), path.carry.split(sizes), states, drifts, strict=True)
    return [Path(y.clone(), c.clone(), list(own), list(b)) for y, c, own, b in shares]
