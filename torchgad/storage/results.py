"""Results, histories and measurements under the keys that docs/formats.md lists.

The keys are spelt out here, so that a rename elsewhere cannot change a file.
"""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import torch

from torchgad.core.state import encode
from torchgad.core.status import Status
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements
from torchgad.models.device import require_float64
from torchgad.models.fingerprint import Fingerprint, Probe
from torchgad.search.history import History, Report
from torchgad.search.result import Result
from torchgad.storage import files, tagged

_REPORT = (
    *("x", "force", "force_stderr", "eigenvalue", "phase", "time", "average", "settings"),
    *("step", "force_calls", "derivative_calls"),
)
_WINDOW_ARRAYS = ("x", "noise", "replicas", "step_effect", "jacobian")
_FIELDS = (
    *("x", "stderr", "message", "error_bound", "bias", "index", "eigenvalues"),
    *("eigenvalue_stderr", "v", "w", "force_calls", "derivative_calls", "y"),
)


def pack_history(history: History) -> dict[str, Any]:
    reports = [{key: encode(getattr(report, key)) for key in _REPORT} for report in history.reports]
    return {"reports": reports, "spacing": history._spacing, "steps": history._seen}


def unpack_history(packed: dict[str, Any]) -> History:
    history = History()
    history._spacing, history._seen = packed["spacing"], packed["steps"]
    history._reports = [Report(**{key: row[key] for key in _REPORT}) for row in packed["reports"]]
    if (packed["steps"] - 1) % packed["spacing"]:  # the last step is not one of the evenly spaced
        history._last = history._reports.pop()
    return history


def _pack_window(item: Force) -> dict[str, Any]:
    arrays = {key: getattr(item, key) for key in _WINDOW_ARRAYS} | {"force": item.value}
    tensors = {key: None if a is None else torch.from_numpy(a) for key, a in arrays.items()}
    return {"key": int(item.key), "step": float(item.step), "tested": item.tested, **tensors}


def _unpack_window(packed: dict[str, Any]) -> Force:
    arrays: dict[str, Any] = {
        key: None if packed[key] is None else packed[key].cpu().numpy() for key in _WINDOW_ARRAYS
    }
    arrays |= {"value": packed["force"].cpu().numpy(), "tested": packed.get("tested", "")}
    return Force(key=packed["key"], step=packed["step"], **arrays)


def pack_probe(probe: Probe) -> dict[str, Any]:
    return dict(zip(("x", "y", "values"), probe, strict=True))


def unpack_probe(packed: dict[str, Any]) -> Probe:
    values = {name: value.cpu() for name, value in packed["values"].items()}
    return packed["x"].cpu(), None if packed["y"] is None else packed["y"].cpu(), values


def pack_measurements(measurements: Measurements | None) -> dict[str, Any] | None:
    if measurements is None or measurements.model is None:
        return None
    model = measurements.model
    return {
        "structure": model.structure,
        "attributes": model.attributes,
        "probes": list(map(pack_probe, model.probes)),
        "windows": [_pack_window(item) for item in measurements.items],
    }


def unpack_measurements(packed: dict[str, Any] | None) -> Measurements | None:
    if packed is None:
        return None
    probes = tuple(map(unpack_probe, packed["probes"]))
    model = Fingerprint(packed["structure"], packed["attributes"], probes)
    return Measurements(model, tuple(map(_unpack_window, packed["windows"])))


def pack_measurements_or_hints(measurements: Measurements) -> dict[str, Any]:
    """As `pack_measurements`, but also for forces that the user gave, which have no model."""
    hints = measurements.items if measurements.model is None else ()
    return {"model": pack_measurements(measurements), "hints": list(map(_pack_window, hints))}


def unpack_measurements_or_hints(packed: dict[str, Any]) -> Measurements:
    hints = (dataclasses.replace(_unpack_window(window), hint=True) for window in packed["hints"])
    return unpack_measurements(packed["model"]) or Measurements(None, tuple(hints))


def _alone(value: Any) -> Any:
    """With no graph attached. A view would store the whole of its base."""
    return value.detach().clone() if isinstance(value, torch.Tensor) else encode(value)


def pack(result: Result) -> dict[str, Any]:
    return {key: _alone(getattr(result, key)) for key in _FIELDS} | {
        "status": result.status.name,
        "history": pack_history(result.history),
        "measurements": pack_measurements(result._measurements),
        "energy": result.energy,
        "labels": list(result._labels),
        "gradient_errors": encode(result._gradient_errors),
    }


def unpack(packed: dict[str, Any]) -> Result:
    return Result(
        **{key: packed[key] for key in _FIELDS},
        status=Status[packed["status"]],
        history=unpack_history(packed["history"]),
        _measurements=unpack_measurements(packed["measurements"]),
        energy=packed.get("energy"),
        _gradient_errors=packed.get("gradient_errors", ()),
        _labels=tuple(packed.get("labels", ())),
    )


def _require_result_type(value: Any, name: str) -> None:
    if isinstance(value, (list, tuple)) and type(value) not in tagged.CODECS:
        for index, item in enumerate(value):
            _require_result_type(item, f"{name}[{index}]")
    elif not isinstance(value, tuple(tagged.RESULT_TYPES.values())):
        raise TypeError(
            f"{name} must be a {', '.join(tagged.RESULT_TYPES)} or a list of them, but has type "
            f"{type(value).__name__}"
        )


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, without its gradient, to a file that later releases of `load` open.

    Args:
        result: a `Result`, a barrier, a harmonic rate, a `Landscape`, a `Pathway`, a `Kinetics`, a
            `Committor`, a `MeanForces`, or a list of these.
        path: the file, which is replaced atomically.
    """
    _require_result_type(result, "result")
    if isinstance(result, Result):  # in the format that earlier releases read too
        kind, contents = "result", {"result": pack(result)}
    else:
        kind, contents = "tagged result", {"value": tagged.encode_tree(result)}
    files.write(files.writable_file("path", path), kind, contents)


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """Return the object that `save` wrote to `path`, with its tensors on `device`.

    No code in the file is run, and no tensor has a gradient.
    """
    file = files.location("path", path)
    # An absent device fails here, where it cannot be mistaken for a fault of the file.
    device = torch.empty(0, dtype=torch.uint8, device=device).device
    require_float64(device)
    contents = files.read(file, "result", device, other_kinds=["tagged result"])
    with files.report_file_errors(file, "result"), files.intact(file, "result"):
        if contents["format"] == "torchgad result":
            return unpack(contents["result"])
        return tagged.decode_tree(contents["value"])
