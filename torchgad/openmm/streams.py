"""OpenMM's random numbers, which can be read and set only through a Context's checkpoint."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import threading
import zlib
from collections.abc import Iterator

import numpy as np
import openmm

from torchgad.openmm.platforms import settings

_LOCK = threading.RLock()
_LABEL_BYTES = 8


def _two_atoms(integrator: openmm.Integrator) -> openmm.Context:
    system = openmm.System()
    for _ in range(2):
        system.addParticle(1.0)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))


@functools.cache
def _settled() -> bytes:
    """A fixed state of the generator with no normal waiting. They come in pairs, and six are drawn.

    A checkpoint from before any draw leaves a waiting normal in place, so this is loaded first.
    """
    integrator = openmm.LangevinMiddleIntegrator(300.0, 1.0, 1e-3)
    integrator.setRandomNumberSeed(1)
    context = _two_atoms(integrator)
    context.setPositions(np.zeros((2, 3)))
    integrator.step(1)
    return context.createCheckpoint()


class Generator:
    """The one that the whole process shares: the Reference platform's, and every barostat's.

    Building a Context may seed it, and loading a checkpoint on any platform overwrites it.
    """

    def __init__(self) -> None:
        self._handle = _two_atoms(openmm.VerletIntegrator(1.0))  # which seeds nothing

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """What is drawn within neither depends on other simulations nor shows in them."""
        with _LOCK:
            theirs = self._handle.createCheckpoint()
            try:
                self._handle.loadCheckpoint(_settled())
                yield
            finally:
                self._handle.loadCheckpoint(_settled())
                self._handle.loadCheckpoint(theirs)


class Streams:
    """The checkpoints of a Context that has just been built, each labelled with what it fits.

    OpenMM reads as many generators as the device has, or makes as many as the writer had threads,
    and checks neither. Both show in the length of a new Context's checkpoint.
    """

    def __init__(self, context: openmm.Context) -> None:
        self._context, self._first = context, context.createCheckpoint()
        kind = context.getPlatform().getName(), settings(context).get("Precision")
        self._shape = (openmm.__version__, *kind, len(self._first))

    def _label(self, checkpoint: bytes) -> bytes:
        text = repr((self._shape, zlib.crc32(checkpoint)))
        return hashlib.blake2b(text.encode(), digest_size=_LABEL_BYTES).digest()

    def save(self) -> bytes:
        checkpoint = self._context.createCheckpoint()
        return self._label(checkpoint) + checkpoint

    def load(self, stream: bytes) -> None:
        """In place of one that does not fit, go back to the Context's seed."""
        label, checkpoint = stream[:_LABEL_BYTES], stream[_LABEL_BYTES:]
        fits = label == self._label(checkpoint)
        self._context.loadCheckpoint(checkpoint if fits else self._first)
