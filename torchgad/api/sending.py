"""What the entry points return goes from one process to another by value.

torch would send each tensor as a file descriptor that the receiver must fetch from the sender.
That fails once the sender has exited, and a long history takes more of them than a process has.
"""

from __future__ import annotations

import io
import pickle
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import Tensor

from torchgad.api.fitting import MeanForces
from torchgad.barriers.barrier import Barrier, Profile
from torchgad.barriers.rate import Rate
from torchgad.core.state import Array
from torchgad.estimators.averaged import Estimate
from torchgad.kinetics.committor import Committor
from torchgad.kinetics.constants import Kinetics
from torchgad.landscapes.landscape import Landscape
from torchgad.pathways.pathway import Pathway
from torchgad.search.history import History, Report
from torchgad.search.result import Result

RETURNED: tuple[type, ...] = (Result, History, Report, Barrier, Profile, Rate, Estimate)
RETURNED += (MeanForces, Landscape, Pathway, Committor, Kinetics)


def _tensor(values: Array, device: torch.device) -> Tensor:
    return torch.from_numpy(values).to(device)


class _ByValue(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """As arrays, which are quicker than torch's own pickles and hold no more than a view."""
        if not isinstance(value, Tensor):
            return NotImplemented
        return _tensor, (value.detach().cpu().numpy(force=True), value.device)


def _reduce(value: Any) -> tuple[Any, ...]:
    buffer = io.BytesIO()
    _ByValue(buffer).dump(value)
    return pickle.loads, (buffer.getvalue(),)


def register() -> None:
    """With the pickler of `multiprocessing`, which `concurrent.futures` uses too."""
    for kind in RETURNED:
        ForkingPickler.register(kind, _reduce)
