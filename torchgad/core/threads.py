"""The settings that torch keeps for each thread, and that a new thread would lose."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import overrides
from torch.utils import _python_dispatch as dispatch


class ThreadSettings:
    """Those of the thread that makes this, for work on `device`."""

    def __init__(self, device: torch.device) -> None:
        self._inference, self._grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        # The default device is one of the function modes.
        self._function_modes = overrides._get_current_function_mode_stack()
        self._dispatch_modes = dispatch._get_current_dispatch_mode_stack()
        self._autocast = {
            kind: torch.get_autocast_dtype(kind)
            for kind in ("cpu", device.type)
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        }
        self._autocast_cache = torch.is_autocast_cache_enabled()
        self._backend = backend = torch.get_device_module(device)
        self._stream = backend.current_stream(device) if hasattr(backend, "set_stream") else None
        self._index = backend.current_device() if hasattr(backend, "set_device") else None

    @contextlib.contextmanager
    def adopted(self) -> Iterator[None]:
        """For the whole life of a new thread."""
        if self._stream is not None:
            self._backend.set_stream(self._stream)
        if self._index is not None:  # second, since choosing a stream also chooses its device
            self._backend.set_device(self._index)
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.inference_mode(self._inference))
            stack.enter_context(torch.set_grad_enabled(self._grad))
            for kind, dtype in self._autocast.items():
                stack.enter_context(torch.autocast(kind, dtype, cache_enabled=self._autocast_cache))
            # The modes are pushed and not entered, since entering may reset what they have counted.
            for mode in self._function_modes:
                overrides._push_mode(mode)
                stack.callback(overrides._pop_mode)
            for mode in self._dispatch_modes:
                dispatch._push_mode(mode)
                stack.callback(dispatch._pop_mode, getattr(mode, "_mode_key", None))
            yield
