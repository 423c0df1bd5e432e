"""The processes of a torch.distributed job, working on one call.

Ranks talk only through `Team.exchange`, and each leaves with a last exchange. So whatever a rank
is waiting for, it hears at once that another has failed or stopped.
"""

from __future__ import annotations

import atexit
import contextlib
import contextvars
import dataclasses
import datetime
import functools
import io
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchgad.core.arguments import choice, positive
from torchgad.core.state import T

# Seconds to wait for a rank that is alive but silent: more than a compilation or a long run of
# the replicas sets ranks apart. A rank that dies is noticed at once.
_PATIENCE = 600.0
# Ranks with separate shares of a batch may finish days apart.
_LONG_PATIENCE = 30 * 86400.0
# A message begins with its length. Up to this many bytes, it needs no second collective.
_SHORT_MESSAGE = 1024
_LAUNCHER_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")

_OPT_OUT = "Every rank must make the same call; pass distributed=False for unrelated searches"

_current: contextvars.ContextVar[Team | None] = contextvars.ContextVar("team", default=None)


@dataclasses.dataclass(frozen=True)
class _Farewell:
    reason: str
    interrupted: bool


def _patience() -> float:
    text = os.environ.get("TORCHGAD_TIMEOUT", _PATIENCE)
    try:
        return positive("TORCHGAD_TIMEOUT", float(text))
    except ValueError:
        raise ValueError(f"TORCHGAD_TIMEOUT must be some seconds, but was {text!r}") from None


@functools.cache
def _group(world: Any, backend: str, seconds: float) -> Any:
    """A group of our own, whose messages cannot meet those of the user's collectives."""
    return dist.new_group(backend=backend, timeout=datetime.timedelta(seconds=seconds))


def _shut_down() -> None:
    _group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """Hold Ctrl-C back, since a rank that left between two collectives would garble the next."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


class _Pickler(pickle.Pickler):
    """A tensor on a GPU arrives on the receiver's own GPU."""

    def reducer_override(self, value: Any) -> Any:
        on_gpu = isinstance(value, Tensor) and value.is_cuda
        return (_to_own_gpu, (value.detach().cpu(),)) if on_gpu else NotImplemented


def _to_own_gpu(tensor: Tensor) -> Tensor:
    return tensor.cuda()


class Team:
    """Every rank must call the same methods in the same order. A team of one sends nothing."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank = rank
        self.size = size
        self._ended: BaseException | None = None  # what any further exchange raises

    @property
    def leads(self) -> bool:
        """Whether this is the rank that reads and writes files."""
        return self.rank == 0

    def _gather(self, data: Tensor, longest: int, seconds: float) -> list[Tensor]:
        """Every rank's bytes, padded to one length."""
        padded = data.new_zeros(longest)
        padded[: len(data)] = data
        parts = [torch.empty_like(padded) for _ in range(self.size)]
        try:
            group = _group(dist.group.WORLD, "nccl" if data.is_cuda else "gloo", seconds)
            if padded.numel():
                dist.all_gather(parts, padded, group=group)
        except RuntimeError as error:
            self._ended = RuntimeError(
                f"rank {self.rank} lost contact with another rank, which has died or has not "
                f"answered in {seconds:g} s (TORCHGAD_TIMEOUT). {_OPT_OUT}. With checkpoint= "
                f"set, the same call resumes. The cause: {error}"
            )
            raise self._ended from error
        return parts

    def exchange(self, value: T, *, patient: bool = False) -> list[T]:
        """Every rank's value, in order of rank. Raises if one of them has left instead."""
        if self.size == 1:
            return [value]
        if self._ended is not None:
            raise self._ended
        seconds = _LONG_PATIENCE if patient else _patience()
        buffer = io.BytesIO()
        _Pickler(buffer).dump(value)
        message = bytearray(buffer.tell().to_bytes(8, "little")) + buffer.getbuffer()
        data = torch.frombuffer(message, dtype=torch.uint8)
        with _undisturbed():
            parts = self._gather(data[:_SHORT_MESSAGE], _SHORT_MESSAGE, seconds)
            longest = 8 + max(int.from_bytes(part.numpy()[:8], "little") for part in parts)
            if longest > _SHORT_MESSAGE:
                parts = self._gather(data, longest, seconds)
            # These come from the job's own processes, as in torch's all_gather_object.
            values = [pickle.loads(part.numpy()[8:].data) for part in parts]
            for rank, other in enumerate(values):
                if isinstance(other, _Farewell):
                    left = RuntimeError(f"rank {rank} {other.reason}")
                    self._ended = KeyboardInterrupt() if other.interrupted else left
                    raise self._ended
        return values

    def concatenate(
        self, note: T, tensors: Sequence[Tensor], device: torch.device
    ) -> tuple[list[T], list[Tensor]]:
        """All notes, and each tensor joined with the other ranks' along its first axis.

        A rank with nothing to add passes no tensors.
        """
        layout = [(tuple(t.shape), t.dtype, t.numel() * t.element_size()) for t in tensors]
        data = [torch.empty(0, dtype=torch.uint8, device=device)]
        data += [t.detach().contiguous().view(-1).view(torch.uint8) for t in tensors if t.numel()]
        with _undisturbed():
            notes, layouts = zip(*self.exchange((note, layout)), strict=True)
            longest = max(sum(size for *_, size in layout) for layout in layouts)
            parts = self._gather(torch.cat(data), longest, _patience())
        pieces: dict[int, list[Tensor]] = {}
        for part, layout in zip(parts, layouts, strict=True):
            for i, (shape, dtype, size) in enumerate(layout):
                piece, part = part[:size], part[size:]
                pieces.setdefault(i, []).append(piece.clone().view(dtype).view(shape))
        return list(notes), [torch.cat(column) for column in pieces.values()]

    def broadcast(self, value: Any) -> Any:
        """The value of rank 0."""
        return self.exchange(value if self.leads else None)[0]

    def agree(self, value: T, difference: Callable[[T], str | None]) -> None:
        """Raise on every rank if, on any, `difference(the value of rank 0)` finds one."""
        if self.size == 1:
            return
        for rank, found in enumerate(self.exchange(difference(self.broadcast(value)))):
            if found:
                raise ValueError(
                    f"the ranks were given different problems. Seen from rank {rank}, rank 0 has "
                    f"{found}. {_OPT_OUT}"
                )

    def share_out(self, count: int, work: Callable[[list[int]], list[T]]) -> list[T]:
        """One value for each of `count` items, where each rank calls `work` on its own items."""
        mine = list(range(self.rank, count, self.size))
        if self.size == 1:
            return work(mine)
        self.exchange(None)
        self.exchange(None, patient=True)  # connects that group while all are known to be here
        try:
            done = work(mine) if mine else []
        except BaseException as error:
            self.leave(error, patient=True)
            raise
        shares = self.exchange(done, patient=True)
        return [shares[item % self.size][item // self.size] for item in range(count)]

    def leave(self, error: BaseException | None = None, *, patient: bool = False) -> None:
        """The last exchange. Ranks that are still at work raise, and name the error."""
        if self._ended is not None:
            return
        reason = f"failed with {type(error).__name__}: {error}" if error else "finished early"
        try:
            self.exchange(_Farewell(reason, isinstance(error, KeyboardInterrupt)), patient=patient)
        except (RuntimeError, KeyboardInterrupt) as ending:
            if ending is not self._ended:
                raise


def current_team() -> Team:
    """The team of the call in progress."""
    return _current.get() or Team()


def _job() -> Team:
    if not dist.is_available():
        return Team()
    if not dist.is_initialized():
        launched = all(name in os.environ for name in _LAUNCHER_VARIABLES)
        if not launched or os.environ["WORLD_SIZE"] == "1":
            return Team()
        try:
            dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=_patience()))
        except RuntimeError as error:
            raise RuntimeError(
                f"the ranks did not all meet. {_OPT_OUT}. The cause: {error}"
            ) from error
        atexit.register(_shut_down)
    return Team(dist.get_rank(), dist.get_world_size())


@contextlib.contextmanager
def joined(distributed: bool = True) -> Iterator[Team]:
    """All ranks of the job, if there is one. A call inside another call works alone."""
    together = choice("distributed", distributed, (True, False)) and _current.get() is None
    team = _job() if together else Team()
    token = _current.set(team)
    try:
        yield team
    except BaseException as error:
        team.leave(error)
        raise
    else:
        team.leave()
    finally:
        _current.reset(token)
