"""The stored form of every type that `save` accepts.

Tags and stored keys are the file format and never change. Each row of a table is (stored key,
attribute name, outline), so renaming an attribute or a class changes only its own column.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.api.fitting import MeanForces
from torchgad.barriers.barrier import Barrier, Profile
from torchgad.barriers.rate import Rate
from torchgad.core.status import Status
from torchgad.estimators.measurements import Measurements
from torchgad.kinetics.committor import Committor
from torchgad.kinetics.constants import Kinetics, Step
from torchgad.landscapes.landscape import Connection, Landscape
from torchgad.models.interfaces import Units
from torchgad.pathways.pathway import Pathway
from torchgad.search.result import Result
from torchgad.storage import outline, results
from torchgad.storage.tagged import CODECS, RESULT_TYPES, Codec

_NUMBER = (float, int)
_SEQUENCE = (list, tuple)
_TAGGED = dict

_STATUS_BY_TAG = {
    "CONVERGED": Status.CONVERGED,
    "WRONG_INDEX": Status.WRONG_INDEX,
    "DEGENERATE": Status.DEGENERATE,
    "DIVERGED": Status.DIVERGED,
    "NON_FINITE": Status.NON_FINITE,
    "BUDGET_EXHAUSTED": Status.BUDGET_EXHAUSTED,
    "INTERRUPTED": Status.INTERRUPTED,
}
_TERMINATION = (
    ("status", "status", _TAGGED),
    ("message", "message", str),
    ("force_calls", "force_calls", _NUMBER),
)
_RATE_CONSTANTS = (
    ("value", "value", _NUMBER),
    ("stderr", "stderr", _NUMBER),
    ("reverse", "reverse", _NUMBER),
    ("reverse_stderr", "reverse_stderr", _NUMBER),
    ("free_energy", "free_energy", (*_NUMBER, Tensor)),
    ("free_energy_stderr", "free_energy_stderr", _NUMBER),
)
_MEAN_FORCES = (
    ("x", "x", Tensor),
    ("force", "force", Tensor),
    ("force_stderr", "force_stderr", Tensor),
)

# By tag: the class and its rows.
TABLES: dict[str, tuple[type, tuple[tuple[str, str, Any], ...]]] = {
    "units": (
        Units,
        (
            ("energy", "energy", str),
            ("x", "x", tuple),
            ("time", "time", str),
            ("seconds", "seconds", _NUMBER),
        ),
    ),
    "profile": (Profile, (*_MEAN_FORCES, ("energy", "energy", Tensor))),
    "barrier": (
        Barrier,
        (
            ("value", "value", Tensor),
            ("stderr", "stderr", Tensor),
            ("error_bound", "error_bound", _NUMBER),
            ("profile", "profile", (_TAGGED, None)),
            ("measurements", "_measurements", (_TAGGED, None)),
            ("gradient_errors", "_gradient_errors", _SEQUENCE),
            *_TERMINATION,
        ),
    ),
    "harmonic rate": (
        Rate,
        (
            ("value", "value", _NUMBER),
            ("stderr", "stderr", _NUMBER),
            ("prefactor", "prefactor", _NUMBER),
            ("barrier", "barrier", _TAGGED),
            ("units", "_units", _TAGGED),
            *_TERMINATION,
        ),
    ),
    "connection": (
        Connection,
        (
            ("saddle", "saddle", int),
            ("minima", "minima", tuple),
            ("barriers", "barriers", tuple),
            ("barrier_stderr", "barrier_stderr", tuple),
        ),
    ),
    "landscape": (
        Landscape,
        (
            ("minima", "minima", list),
            ("saddles", "saddles", list),
            ("connections", "connections", list),
            ("search_counts", "searches", _TAGGED),
            ("derivative_calls", "derivative_calls", _NUMBER),
            ("periods", "periods", Tensor),
            *_TERMINATION,
        ),
    ),
    "pathway": (
        Pathway,
        (
            ("minima", "minima", list),
            ("saddles", "saddles", list),
            ("gaps", "gaps", list),
            ("path", "path", Tensor),
            ("distance", "distance", Tensor),
            ("energy", "energy", (Tensor, None)),
            ("energy_stderr", "energy_stderr", (Tensor, None)),
            ("barrier", "barrier", (*_NUMBER, None)),
            ("barrier_stderr", "barrier_stderr", (*_NUMBER, None)),
            ("descent_calls", "descent_calls", _NUMBER),
            ("landscape", "landscape", _TAGGED),
            ("stationary_indices", "_rows", list),
            ("exact_energies", "_energies", tuple),
            ("measurements", "_measurements", tuple),
            ("mean_forces", "_forces", (tuple, None)),
            ("units", "_units", _TAGGED),
            ("norm_weights", "_weights", (*_NUMBER, _TAGGED)),
            ("labels", "_labels", tuple),
            *_TERMINATION,
        ),
    ),
    "kinetic step": (Step, (*_RATE_CONSTANTS, ("transmission", "transmission", _NUMBER))),
    "kinetics": (
        Kinetics,
        (
            *_RATE_CONSTANTS,
            ("steps", "steps", list),
            ("gradient_errors", "_gradient_errors", _SEQUENCE),
            ("units", "_units", _TAGGED),
            ("measurements", "_measurements", tuple),
            *_TERMINATION,
        ),
    ),
    "committor": (
        Committor,
        (
            ("values", "values", Tensor),
            ("y", "y", Tensor),
            ("mean", "mean", _NUMBER),
            ("standard_deviation", "spread", _NUMBER),
            ("adequate", "adequate", bool),
            ("ranking", "ranking", list),
            *_TERMINATION,
        ),
    ),
    "mean forces": (
        MeanForces,
        (*_MEAN_FORCES, ("measurements", "_measurements", _SEQUENCE)),
    ),
}


def _restore_mean_forces(**attributes: Any) -> MeanForces:
    """The constructor takes sources, which a file does not hold."""
    instance = object.__new__(MeanForces)
    vars(instance).update(attributes)
    return instance


def _build_codec(tag: str, construct: Callable[..., Any]) -> Codec:
    rows = TABLES[tag][1]
    return Codec(
        tag,
        {key: entry_outline for key, _, entry_outline in rows},
        lambda instance: {key: getattr(instance, attribute) for key, attribute, _ in rows},
        lambda entries: construct(**{attribute: entries[key] for key, attribute, _ in rows}),
    )


def register_codecs() -> None:
    """Make the types known to `save` and `load`, which lie below them in the import order."""
    for tag, (stored_type, _) in TABLES.items():
        construct = _restore_mean_forces if stored_type is MeanForces else stored_type
        CODECS[stored_type] = _build_codec(tag, construct)
    status_tags = {status: tag for tag, status in _STATUS_BY_TAG.items()}
    CODECS[Status] = Codec(
        "status",
        {"name": set(_STATUS_BY_TAG)},
        lambda status: {"name": status_tags[status]},
        lambda entries: _STATUS_BY_TAG[entries["name"]],
    )
    CODECS[dict] = Codec(
        "mapping",
        {"items": [tuple]},
        lambda mapping: {"items": list(mapping.items())},
        lambda entries: dict(entries["items"]),
    )
    CODECS[np.ndarray] = Codec(
        "array",
        {"values": Tensor},
        lambda array: {"values": torch.from_numpy(array.copy())},
        lambda entries: entries["values"].cpu().numpy(),
    )
    CODECS[Result] = Codec("result", outline.RESULT, results.pack, results.unpack, recursive=False)
    CODECS[Measurements] = Codec(
        "measurements",
        outline.MEASUREMENTS_OR_HINTS,
        results.pack_measurements_or_hints,
        results.unpack_measurements_or_hints,
        recursive=False,
    )
    public_types = (Result, Barrier, Rate, Landscape, Pathway, Kinetics, Committor, MeanForces)
    RESULT_TYPES.update({public_type.__name__: public_type for public_type in public_types})
