"""What a call must undo of the user's modes of torch: compilation, and inference tensors.

Compiled graphs have no second derivative, and our many shapes and dispatch modes would make the
compiler give up on them for good. So they run as plain Python, and are left as they were.
"""

from __future__ import annotations

import contextlib
import itertools
import sys
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

# The compiler's stance is the whole process's, so the last call to leave puts it back.
_LOCK, _STANCE, _CALLS = threading.Lock(), contextlib.ExitStack(), set[object]()


def _note(call: object, entering: bool) -> None:
    with _LOCK:
        if entering and not _CALLS:
            _STANCE.enter_context(torch.compiler.set_stance("force_eager"))
        (_CALLS.add if entering else _CALLS.discard)(call)
        if not _CALLS:
            _STANCE.close()


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and to import it takes seconds
        yield
        return
    note, call = torch.compiler.disable(_note), object()  # the caller itself may be compiled
    try:
        note(call, True)
        yield
    finally:
        note(call, False)


class _OrdinaryCopies(TorchFunctionMode):
    """Autograd refuses inference tensors, and those in a closure can only be caught in use."""

    def __init__(self) -> None:
        super().__init__()
        self._copies = WeakIdKeyDictionary()

    def _ordinary(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._ordinary, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if value not in self._copies:
            self._copies[value] = value.detach().clone()
        return self._copies[value]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.is_inference_mode_enabled():  # the model has entered it itself
            return func(*args, **(kwargs or {}))
        named = {name: self._ordinary(value) for name, value in (kwargs or {}).items()}
        return func(*self._ordinary(args), **named)


def differentiable(model: nn.Module) -> contextlib.AbstractContextManager[Any]:
    """A context that slows every operation, and so is empty unless inference tensors are likely."""
    held = itertools.chain(model.parameters(), model.buffers())
    likely = torch.is_inference_mode_enabled() or any(tensor.is_inference() for tensor in held)
    return _OrdinaryCopies() if likely else contextlib.nullcontext()
