"""The cost of one force call, judged from counted work and never from the clock."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchgad.core.modes import uncompiled

# A force call of this many multiply-adds takes some ten microseconds, so that the least sample of
# a wide batch would take seconds.
COSTLY = 2e5
# An entry that an operation writes costs about as much as this many multiply-adds of a product.
_PER_ENTRY = 8
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv")


class WorkCounter(TorchDispatchMode):
    """Counts the work of torch's operations in multiply-adds. It sees nothing outside torch."""

    def __init__(self) -> None:
        super().__init__()
        self.work = 0
        self.operation_count = 0
        self.drops = False  # it has seen dropout
        self._read: dict[int, weakref.ref[Tensor]] = {}
        self._made: set[int] = set()
        self._eager = uncompiled()

    def __enter__(self) -> WorkCounter:
        self._eager.__enter__()
        return super().__enter__()

    def __exit__(self, *raised: Any) -> None:
        super().__exit__(*raised)
        self._eager.__exit__(None, None, None)

    def held(self, *arguments: Tensor) -> list[Tensor]:
        """The tensors from before the call that it has read, but for its arguments."""
        alive = (reference() for reference in self._read.values())
        return [t for t in alive if t is not None and all(t is not other for other in arguments)]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use would import the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for read in tree_leaves((args, kwargs)):
            if isinstance(read, Tensor) and id(read) not in self._made:
                self._read[id(read)] = weakref.ref(read)
        output = func(*args, **(kwargs or {}))
        self.operation_count += 1
        self._made.update(id(t) for t in tree_leaves(output) if id(t) not in self._read)
        self.drops |= getattr(func, "__name__", "").startswith(("bernoulli", "native_dropout"))
        if not getattr(func, "is_view", False):
            entries = sum(t.numel() for t in tree_leaves(output) if isinstance(t, Tensor))
            self.work += entries * (_PER_ENTRY + _terms(func, args))
        return output


def _terms(func: Any, args: Any) -> int:
    """How many products are summed in each entry of the output."""
    name = getattr(func, "__name__", "").partition(".")[0]
    if name in _PRODUCTS:
        return [arg for arg in args if torch.is_tensor(arg)][-2].shape[-1]
    if name.startswith("convolution"):
        return args[2 if name.endswith("backward") else 1][0].numel()
    return 0
