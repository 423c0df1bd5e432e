"""The entries that each kind and version of file must have.

A file that lacks one is at fault. Any other failure to use a file is not taken for the file's.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchgad.core.status import Status
from torchgad.storage.archive import Damaged

# An outline is a type, None, a dictionary of outlines, [the outline of each item of a list], a set
# of the texts that are allowed, or a tuple of outlines of which one must fit.
_NUMBER = (float, int, Tensor)
_TENSOR_OR_NONE = (Tensor, None)


def _each(names: str, outline: Any) -> dict[str, Any]:
    return dict.fromkeys(names.split(), outline)


_COUNTS = _each("force_calls derivative_calls", _NUMBER)
_REPORT = {
    **_each("x force force_stderr", Tensor),
    **_each("eigenvalue time step", _NUMBER),
    **_COUNTS,
    "phase": str,
    "average": _TENSOR_OR_NONE,
    "settings": dict,
}
# `steps` is how many reports there have been, and `spacing` the steps between those that are kept.
_HISTORY = {"reports": [_REPORT], "spacing": int, "steps": int}
# The fields of a `Force`, with its value as `force`. It may also have `tested`.
_WINDOW = {
    **_each("x force noise", Tensor),
    **_each("replicas step_effect jacobian", _TENSOR_OR_NONE),
    **_each("key step", _NUMBER),
}
# The fields of a `Fingerprint` name the model.
_MEASUREMENTS = {
    **_each("structure attributes", dict),
    "probes": [{"x": Tensor, "y": Tensor, "values": dict}],
    "windows": [_WINDOW],
}
# `model` is None for forces that the user gave as arrays.
MEASUREMENTS_OR_HINTS = {"model": (_MEASUREMENTS, None), "hints": [_WINDOW]}
_RESULT_1 = {
    **_each("x stderr eigenvalues eigenvalue_stderr v w", Tensor),
    **_each("error_bound bias", _NUMBER),
    **_COUNTS,
    "status": set(Status.__members__),
    "message": str,
    "index": (int, None),
    "y": _TENSOR_OR_NONE,
    "history": dict,
}
# It may also have its `energy`, the `labels` of its variables, and `gradient_errors`.
RESULT = _RESULT_1 | {"history": _HISTORY, "measurements": (_MEASUREMENTS, None)}
# No `position` stands for x0. `leaving` is true until x has been led out of a minimum, and `seeds`
# is the counter of the random stream.
_CORE = {
    **_each("position replicas", _TENSOR_OR_NONE),
    "direction": {"v": _TENSOR_OR_NONE, "w": _TENSOR_OR_NONE, "leaving": object},
    "measurements": (_MEASUREMENTS, None),
    "history": _HISTORY,
    "counts": _COUNTS | _each("steps seeds", int),
}
_IDENTITY = _each("settings structure attributes behaviour", dict)
# `run` names the run in its log. A search's `budget` is its last max_force_calls.
_RUN_1 = {"identity": {"fields": _IDENTITY}, "seed": int, "run": str}
_RUN = _RUN_1 | {"identity": _IDENTITY}
_NETWORK = _each("minima saddles", [RESULT]) | {
    "failures": {"suspects": list, "lost": dict, "error": str}
}
_JOB = {"measurements": (_MEASUREMENTS, None), "meter": _COUNTS, "seeds": _each("root drawn", int)}
_JOB["solver"] = {"layout": [str], "state": dict}
# A checkpoint may have `probes` of its model, and that of a job the `status` with which it ended.
_OPTIONAL = {
    "probes": [{"x": Tensor, "y": _TENSOR_OR_NONE, "values": dict}],
    "status": set(Status.__members__),
}

_OUTLINES: dict[tuple[str, int], dict[str, Any]] = {
    ("result", 1): {"result": _RESULT_1},
    ("result", 2): {"result": RESULT},
    # `api/schema.py` has the outline of each tagged type in it.
    ("tagged result", 1): {"value": (dict, list, tuple)},
    ("search checkpoint", 1): {
        **_RUN_1,
        "search": _each("stepper meter seeds history", dict),
        "budget": _NUMBER,
        "result": (_RESULT_1, None),
    },
    ("search checkpoint", 2): {
        **_RUN,
        "core": _CORE,
        "solver": ({"layout": [str], "state": object, "retry": object}, None),
        "budget": _NUMBER,
        "result": (RESULT, None),
    },
    ("landscape checkpoint", 1): _RUN_1 | {"state": _each("minima saddles", [_RESULT_1])},
    ("landscape checkpoint", 2): _RUN | {"state": _each("minima saddles", [RESULT])},
    ("landscape checkpoint", 3): _RUN | {"state": _NETWORK},
    ("pathway checkpoint", 1): _RUN | {"state": _each("minima saddles", [RESULT])},
    ("pathway checkpoint", 2): _RUN | {"state": _NETWORK},
    ("barrier checkpoint", 1): _RUN | {"state": _JOB},
}


def _fault(value: Any, outline: Any, place: str) -> str | None:
    if isinstance(outline, tuple):
        faults = [_fault(value, option, place) for option in outline]
        return faults[0] if all(faults) else None
    if isinstance(outline, dict) and isinstance(value, dict):
        found = (
            _fault(value[key], part, f"{place}/{key}")
            if key in value
            else f"{place}/{key} is missing"
            for key, part in outline.items()
        )
        return next(filter(None, found), None)
    if isinstance(outline, list) and isinstance(value, list):
        found = (_fault(item, outline[0], f"{place}/{i}") for i, item in enumerate(value))
        return next(filter(None, found), None)
    if isinstance(outline, set) and isinstance(value, str):
        return None if value in outline else f"{place} cannot be {value!r:.60}"
    fits = isinstance(value, outline) if isinstance(outline, type) else value is outline
    return None if fits else f"{place} cannot be of type {type(value).__name__}"


def check_entry(value: Any, outline: Any, location: str) -> None:
    """Raise `Damaged` unless `value`, the entry at `location` in a file, matches `outline`."""
    fault = _fault(value, outline, location)
    if fault:
        raise Damaged(f"its entry {fault.removeprefix('/')}")


def check_outline(kind: str, contents: dict[str, Any]) -> None:
    optional = {key: outline for key, outline in _OPTIONAL.items() if key in contents}
    check_entry(contents, _OUTLINES[kind, contents["version"]] | optional, "")
