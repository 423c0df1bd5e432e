"""The one rule for the device on which a call runs, which docs/models.md states."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

CPU = torch.device("cpu")
# The attribute in which a model keeps an empty tensor on the device that it was sent to. Being
# private and no buffer, it is in no state_dict or fingerprint. Being a tensor, it obeys the
# `map_location` of `torch.load`.
_MARK = "_sent_to"


def note_move(model: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Remember where `convert` sends tensors, unless it leaves them in place as `double` does."""
    mark = convert(torch.empty(0, dtype=torch.uint8, device=CPU))
    if mark.device != CPU or _fetches_to_cpu(convert):
        vars(model)[_MARK] = mark


def _fetches_to_cpu(convert: Callable[[Tensor], Tensor]) -> bool:
    """Only a tensor that lies elsewhere can tell, and "meta" is the one such place everywhere."""
    try:
        return not convert(torch.empty(0, dtype=torch.uint8, device="meta")).is_meta
    except NotImplementedError:  # it tried to copy the data, of which there is none
        return True
    except RuntimeError:  # it works in place, as `share_memory` does
        return False


def _marks(model: nn.Module) -> list[Tensor]:
    return [vars(module)[_MARK] for module in model.modules() if _MARK in vars(module)]


def _held(model: nn.Module) -> list[Tensor]:
    """Parameters and buffers, less the portable constants that still lie where they were made."""
    portable = {
        id(module._buffers.get(name))
        for module in model.modules()
        for name in getattr(type(module), "_portable", ())
    }
    tensors = (*model.parameters(), *model.buffers())
    return [tensor for tensor in tensors if not (tensor.is_cpu and id(tensor) in portable)]


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from _tensors_in(item)


def accelerator_of(tensors: Iterable[Tensor]) -> torch.device | None:
    """The first of their devices that is not the CPU."""
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), None)


def _preferred(model: nn.Module, start: list[Tensor], others: list[Tensor]) -> torch.device:
    held, marks = _held(model), _marks(model)
    if device := accelerator_of([*(held or marks), *start]):
        return device
    # torch mixes a CPU tensor that has no axes with any device, so that does not tie a model down.
    if marks or any(tensor.ndim for tensor in held):
        return CPU
    if given := [*others, *start, *held]:
        return accelerator_of(given) or CPU
    return torch.empty(0, dtype=torch.uint8).device  # get_default_device misses `with` in torch 2.6


def choose_device(model: nn.Module, start: Any, *others: Any) -> torch.device:
    """Where to work, from the call's arguments as the user gave them.

    Args:
        start: x0, which takes a model that is on the CPU to its own device.
        others: y0, further points and the tensors of results, which follow the model if it has a
            place.
    """
    device = _preferred(model, list(_tensors_in(start)), list(_tensors_in(others)))
    if device.type == "meta":
        raise ValueError(
            "the model, its start or torch's default device is on 'meta', which holds no numbers. "
            "Give the model and the start a real device"
        )
    require_float64(device)
    return device


def require_float64(device: torch.device) -> None:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "float64" not in str(error):
            raise
        raise TypeError(
            f"the device {device} has no float64, in which torchgad keeps positions and sums even "
            "for a float32 model. Use the CPU, with model.cpu() and tensors on the CPU, or a "
            "device that has float64, such as CUDA"
        ) from error


def require_float64_where_sent(model: nn.Module) -> None:
    for mark in _marks(model):
        require_float64(mark.device)
