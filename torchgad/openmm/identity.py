"""What tells one molecular model from another, whichever release of OpenMM runs it."""

from __future__ import annotations

import copyreg
import dataclasses
import functools
import hashlib
import math
import pickle
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from openmm import unit
from torch import Tensor

from torchgad.models.fingerprint import describe
from torchgad.openmm import modules, serial
from torchgad.openmm.engine import Recipe
from torchgad.openmm.isolated import Isolated, scattered
from torchgad.openmm.variables import is_dihedral

_ATOMS = (type(None), bool, int, float, complex, str)
# The last in which an array reduces to plain bytes.
_PROTOCOL = 4


def _parts(value: Any, digest: _Digest) -> Iterable[bytes]:
    if type(value) in _ATOMS:
        return [repr(value).encode()]
    if type(value) in (bytes, bytearray):
        return [value]
    if isinstance(value, Tensor):
        numbers = value.dequantize() if value.is_quantized else value
        return [f"{value.dtype} {describe(numbers)}".encode()]
    if unit.is_unit(value):  # it caches a hash, and the conversions that have been asked of it
        return [value.get_name().encode()]
    if isinstance(value, torch.device):  # where a force runs is no part of it
        return []
    if isinstance(value, (type, types.FunctionType)):
        return [f"{value.__module__} {value.__qualname__}".encode()]
    if type(value) in (list, tuple):
        return map(digest, value)
    if type(value) is dict:
        return map(digest, value.items())
    if type(value) in (set, frozenset):
        return sorted(map(digest, value))
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(_PROTOCOL)
    if isinstance(recipe, str):
        return [recipe.encode()]
    return (digest(list(part) if isinstance(part, Iterator) else part) for part in recipe)


class _Digest:
    """Follows each object as pickle does, once however often it is held."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, bytes]] = {}  # kept alive, lest its id be used again

    def __call__(self, value: Any) -> bytes:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"
            hashed = hashlib.blake2b(type(value).__name__.encode(), digest_size=16)
            for part in _parts(value, self):
                hashed.update(part)
            self._seen[id(value)] = value, hashed.digest()
        return self._seen[id(value)][1]


def contents(pickled: bytes) -> bytes:
    """A hash of what it holds. Its bytes also hold tensors' addresses and the order of sets."""
    return _Digest()(pickle.loads(pickled))


@functools.lru_cache(maxsize=1)  # a run asks at every probe, and a large System is slow to parse
def _list_python_forces(texts: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(xml for text in texts for xml in serial.list_python_forces(text))


def list_python_forces(recipe: Recipe) -> tuple[str, ...]:
    """Return the XML of each PythonForce in the System and the variables."""
    return _list_python_forces((recipe.system, *recipe.cvs))


def _python_energies(recipe: Recipe, masses: np.ndarray, box: np.ndarray) -> list[str]:
    """XML holds only the name of a PythonForce's function, so its values must show an edit."""
    positions, found = scattered(len(masses)), []
    for force in list_python_forces(recipe):
        alone = Isolated([force], masses, box)
        found += [f"{alone.energy(scale * positions):.4e}" for scale in (1, 4)]
    return found


def texts(recipe: Recipe, function: Callable[[bytes], bytes]) -> dict[str, Any]:
    """The XML, in which the pickle of each PythonForce is known by what `function` makes of it."""
    system, *cvs = (
        serial.with_functions(serial.without_versions(text), function)
        for text in (recipe.system, *recipe.cvs)
    )
    return {"system": system, "cvs": cvs}


def identity(recipe: Recipe, masses: np.ndarray, box: np.ndarray) -> dict[str, Any]:
    named = {
        name: getattr(recipe, name) for name in ("kappa", "periods", "temperature", "friction")
    }
    named |= texts(recipe, contents)
    if energies := _python_energies(recipe, masses, box):
        named["PythonForce"] = energies
    for columns, module in recipe.modules:
        named[f"the module of x[{columns[0]}]"] = modules.identity(module, recipe.molecules, box)
    return named


@dataclasses.dataclass(frozen=True)
class Former:
    """The model as older files know it: by the user's XML as it stood, with OpenMM's version."""

    system: str
    cvs: tuple[str, ...]
    periods: tuple[float, ...]

    @staticmethod
    def of(system: str, cvs: tuple[str, ...], periods: list[float] | None) -> Former:
        literal = [math.tau * is_dihedral(serial.parsed(cv)) for cv in cvs]
        return Former(system, cvs, tuple(periods or literal))

    def identities(self) -> Iterator[dict[str, Any]]:
        """The entries that differ from today's. None is one that they lacked."""
        for signed in serial.in_each_release(self.system):
            yield {"system": signed, "cvs": self.cvs, "periods": self.periods, "PythonForce": None}

    def had_variables_of(self, recipe: Recipe) -> bool:
        return (self.cvs, self.periods) == (recipe.cvs, recipe.periods) and not recipe.watched
