"""Former names: of the modules in a pickle, and of the classes and fields in a solver's state."""

from __future__ import annotations

import importlib
import importlib.abc
import importlib.machinery
import re
import sys
import types
from typing import Any

from torchgad.core.state import is_current, signature

# The modules and packages that are gone.
_FORMER = "_api _random _status analysis averaging fitting sampling regression.measurements"
# Where their classes are now.
_MOVED = {
    "SaddleSearch": "api.single",
    "Seeds": "core.seeds",
    **dict.fromkeys(("SearchWarning", "Status"), "core.status"),
    **dict.fromkeys(("Barrier", "Profile"), "barriers.barrier"),
    "Rate": "barriers.rate",
    "MeanForces": "api.fitting",
    **dict.fromkeys(("Connection", "Landscape"), "landscapes.landscape"),
    **dict.fromkeys(("Averaged", "Estimate"), "estimators.averaged"),
    "Measurements": "estimators.measurements",
    "CompileWarning": "engines.compiler.fuser",
}
# Of classes and of what they save.
_NAMES = {
    **{"Averager": "Batch", "averager": "estimator", "estimator": "formula"},
    **{"span": "decorrelation", "settled_span": "pilot_decorrelation", "careful": "production"},
    **{f"shadow{end}": f"coupled{end}" for end in ("", "_sums", "_samples", "_kept")},
}


class Obsolete:
    """Holds the attributes of a private class, as of the work in progress of an `Averaged`."""

    def __new__(cls, *fields: Any) -> Obsolete:
        return super().__new__(cls)


class _MeanForce:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(value=state.pop("force"), **state)
        self.__class__ = _found("Force", "estimators.force")


def _found(name: str, module: str) -> Any:
    return getattr(importlib.import_module(f"torchgad.{module}"), name)


def _class(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    if name in _MOVED:
        return _found(name, _MOVED[name])
    return _MeanForce if name == "MeanForce" else Obsolete


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if f"{name}.".startswith(tuple(f"torchgad.{former}." for former in _FORMER.split())):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = _class


def register() -> None:
    sys.meta_path.insert(0, _Finder())  # first, as a folder of stale bytecode passes for a package


def _today(name: str) -> str:
    return _NAMES.get(name, name)


def _renamed(state: Any) -> Any:
    if isinstance(state, (list, tuple)):
        return type(state)(map(_renamed, state))
    if not isinstance(state, dict):
        return state
    return {_today(key): _renamed(value) for key, value in state.items()}


def current_state(solver: dict[str, Any]) -> Any:
    """The state of a stored solver as this release loads it, or None if its classes differ."""
    if is_current(solver["layout"]):
        return solver["state"]
    parts = ([*map(_today, re.findall(r"\w+", old))] for old in solver["layout"])
    same = is_current(signature(name, saved) for name, *saved in parts)
    return _renamed(solver["state"]) if same else None
