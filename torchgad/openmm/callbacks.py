"""A user's code that OpenMM calls: it may use autograd, and what it raises comes out as it is.

OpenMM keeps only the text of an exception in a PythonForce, and that of Ctrl-C is empty.
"""

from __future__ import annotations

import contextlib
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import openmm
import torch

from torchgad.openmm import serial

# Exceptions on their way through OpenMM, by the text that stands for each. On a GPU they are raised
# in a thread of OpenMM's own.
_RAISED: dict[str, BaseException] = {}


class _Relay:
    """Stands in for a PythonForce's function, which it unpickles at the first call.

    OpenMM copies a force several times, and crashes if unpickling fails.
    """

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self._function: Callable[[openmm.State], Any] | None = None

    def __call__(self, state: openmm.State) -> Any:
        try:
            if self._function is None:
                self._function = pickle.loads(self._pickled)
            return self._function(state)
        except BaseException as error:
            text = f"a PythonForce raised the {type(error).__name__} at {id(error):#x}"
            _RAISED[text] = error
            raise RuntimeError(text) from None


def relayed(function: Callable[[openmm.State], Any]) -> Callable[[openmm.State], Any]:
    """For a PythonForce of our own, to be evaluated within `calling`."""
    return _Relay(pickle.dumps(function))


def deserialized(text: str) -> Any:
    """The System or force of this XML, to be evaluated within `calling`."""
    text = serial.with_functions(text, lambda pickled: pickle.dumps(_Relay(pickled)))
    return openmm.XmlSerializer.deserialize(text)


@contextlib.contextmanager
def _noting_interrupts() -> Iterator[list[BaseException]]:
    """Ctrl-C during OpenMM's own work is raised as the relay is entered, before it can catch it."""
    noted: list[BaseException] = []
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield noted
        return

    def noting(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            noted.append(interrupt)
            raise

    try:
        signal.signal(signal.SIGINT, noting)
        yield noted
    finally:
        signal.signal(signal.SIGINT, handler)


@contextlib.contextmanager
def calling() -> Iterator[None]:
    """Around whatever has OpenMM evaluate a force."""
    with _noting_interrupts() as interrupts, torch.inference_mode(False), torch.enable_grad():
        try:
            yield
        except openmm.OpenMMException as error:
            raised = _RAISED.pop(str(error), interrupts[-1] if interrupts else None)
            if raised is None:
                raise
            raise raised from raised.__cause__
