"""Tells whether a model still runs the program that its kernels were traced from.

A program holds no value of a tensor. It is the same wherever the function is evaluated and however
that rounds, and differs if any number does, even one that has no effect there.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchgad.core.confidence import ROUNDING

_PLAIN = frozenset(
    {bool, int, float, complex, str, type(None), type(...)}
    | {torch.dtype, torch.device, torch.layout, torch.memory_format}
)


def layout(tensor: Tensor) -> tuple[Any, ...]:
    """All that a kernel assumes about a tensor."""
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device


class Program(NamedTuple):
    """Calls in order, each with its arguments. A tensor is named by where it first appeared."""

    words: list[Any]  # flat, so that it is quick to compare
    captured: list[Tensor]  # those that the function is not given and does not compute

    def same_words(self, other: Program, eps: float) -> bool:
        """Whether one kernel serves both, given the captured tensors of each."""
        if self.words == other.words:
            return True
        return len(self.words) == len(other.words) and all(
            _same_word(a, b, eps) for a, b in zip(self.words, other.words, strict=True)
        )

    def uses_dtype(self, dtype: torch.dtype) -> bool:
        """Whether any call names `dtype`, or returns a tensor of it."""
        return any(word is dtype for word in self.words)

    def same(self, other: Program, eps: float) -> bool:
        return self.same_words(other, eps) and all(map(operator.is_, self.captured, other.captured))


def _same_word(a: Any, b: Any, eps: float) -> bool:
    if type(a) is not type(b):
        return False
    if not isinstance(a, (float, np.floating)):
        return bool(a == b)
    return math.isclose(a, b, rel_tol=ROUNDING * eps) or (math.isnan(a) and math.isnan(b))


class _Recorder(TorchDispatchMode):
    """Sees the operations that reach torch's dispatcher, which are what a trace records."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would slow every operation

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.words: list[Any] = []
        self.captured: list[Tensor] = []
        self._names = {id(tensor): -1 - i for i, tensor in enumerate(arguments)}
        self._alive: list[Any] = []  # so that no id is used twice

    def _write(self, value: Any) -> None:
        words, kind = self.words, type(value)
        if kind in _PLAIN:
            # To Python, 1 equals 1.0 and True, and 0.0 equals -0.0.
            words += (kind, value or str(value))
        elif id(value) in self._names:
            words.append(self._names[id(value)])
        elif isinstance(value, (list, tuple)):
            words += (kind, len(value))
            for item in value:
                self._write(item)
        elif kind is slice:
            words.append(kind)
            self._write((value.start, value.stop, value.step))
        elif isinstance(value, Tensor):
            self._names[id(value)] = len(words)
            words.append(layout(value))
            self.captured.append(value)
        else:
            words += (kind, value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.ops.aten.lift_fresh.default:  # from Python's numbers, and known by them
            self.words += (layout(args[0]), *args[0].flatten().tolist())
            self._names[id(args[0])] = len(self.words)
        self._write((func, args, [*(kwargs or {}).items()]))
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, (tuple, list)) else [result]:
            if isinstance(part, Tensor):
                self._names[id(part)] = len(self.words)
                self.words.append(part.dtype)  # in which torch's defaults and autocast have a say
                self._alive.append(part)
        return result


def _program(function: Callable[..., Any], rows: Sequence[Tensor]) -> Program:
    with _Recorder(rows) as recorder:
        results = function(*rows)
    recorder._write(results)
    return Program(recorder.words, recorder.captured)


def _outline(function: Callable[..., Any], rows: Sequence[Tensor]) -> list[Any]:
    """The operations, without their sizes and numbers."""
    function(*rows)  # fills the model's caches
    return [word for word in _program(function, rows).words if callable(word)]


class Guard:
    """The program of `function(x, y)`, whose results may include plain values, as it is now.

    Attributes:
        program: its operations on `rows`.
        rows, other_rows: two pairs of arguments.
        steady: whether it runs one program on both.
    """

    def __init__(self, function: Callable[..., Any], x: Tensor, y: Tensor, eps: float) -> None:
        self._eps = eps
        # A few rows show the program. With one, torch would take short cuts that hide strides.
        self.rows = [t[[i % len(t) for i in range(4)]].contiguous() for t in (x, y)]
        whole = [x.clone(), y.contiguous().clone()]
        if _outline(function, self.rows) != _outline(function, whole):
            self.rows = whole  # it treats a wide batch in another way
        function(*self.rows)
        self.program = _program(function, self.rows)
        self.other_rows = [t * 1.01 + 0.01 * t.abs().mean() for t in self.rows]
        self.steady = _program(function, self.other_rows).same(self.program, eps)

    def holds(self, function: Callable[..., Any]) -> bool:
        try:
            return _program(function, self.rows).same(self.program, self._eps)
        except Exception:  # it did not raise before
            return False
