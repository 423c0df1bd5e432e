"""Checks of arguments. Each error names the argument, what it was and what it must be."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Where the system does not say: more than any one machine has.
_ANY_MACHINE = 2**44
# Sample sizes go as (error / tol)², which must neither overflow nor underflow in float64.
_MIN_TOLERANCE, _MAX_TOLERANCE = 1e-100, 1e100


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    kind = "non-negative" if or_zero else "positive"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a {kind} number, but was {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be a finite {kind} number, but was {value!r}")
    return number


def check_tolerance(value: Any) -> float:
    """Return the argument `tol` as a float, or raise if it is outside the supported range."""
    tolerance = positive("tol", value)
    if not _MIN_TOLERANCE <= tolerance <= _MAX_TOLERANCE:
        raise ValueError(
            f"tol must be between {_MIN_TOLERANCE:g} and {_MAX_TOLERANCE:g}, but was {tolerance:g}"
        )
    return tolerance


def count(name: str, value: Any, *, least: int = 1) -> int:
    """A whole number. A float such as 1e6 passes if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, but was {value!r}")
    whole = value if isinstance(value, numbers.Integral) else float(value)
    if not math.isfinite(whole) or int(whole) != whole or int(whole) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but was {value!r}")
    return int(whole)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if not any(type(value) is type(option) and value == option for option in options):
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}, but was {value!r}")
    return value


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function or an nn.Module, but was {value!r}")
    return value


def finite_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    """A float64 copy of a tensor, an array, a (nested) list or ASE's atoms, with no graph."""
    if hasattr(value, "get_positions"):
        value = value.get_positions().ravel()
    if isinstance(value, (list, tuple)) and value and all(isinstance(v, Tensor) for v in value):
        value = [row.tolist() for row in value]
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a list of numbers, but was {value!r:.80}"
            ) from error
    if value.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {value.dtype}")
    tensor = value.detach().to(device=device, dtype=torch.float64, copy=True)
    if tensor.numel() == 0:
        raise ValueError(f"{name} must not be empty, but has shape {tuple(tensor.shape)}")
    bad = (~tensor.isfinite()).nonzero()
    if len(bad):
        where = tuple(bad[0].tolist())
        raise ValueError(f"{name} must be finite, but entry {list(where)} is {tensor[where]}")
    return tensor


@contextlib.contextmanager
def renaming(old: str, new: str) -> Iterator[None]:
    """Around checks that know an argument by another name than the user does."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (error.args[0].replace(old, new),)
        raise


def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _ANY_MACHINE


def require_room(name: str, number: int, bytes_each: int, device: torch.device) -> None:
    if number * bytes_each > (capacity := _capacity(device)):
        raise ValueError(
            f"{name} must fit in memory, but {number:,} of them take at least "
            f"{number * bytes_each / 1e9:,.0f} GB, and the device {device} has "
            f"{capacity / 1e9:,.0f} GB"
        )
