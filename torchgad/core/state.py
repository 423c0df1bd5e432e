"""Snapshots of running objects as trees that `torch.load(weights_only=True)` opens.

A snapshot shares its tensors with the live object, which makes it cheap enough to take at every
step. So a saved tensor or array is never changed in place: it is replaced.

Its layout is the names of the classes in it and of what each saves, so renaming any of them tells
older snapshots apart. Rename whatever changes its meaning.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch

Array = np.ndarray

T = TypeVar("T")
_LABEL = "saved by"  # no attribute can have this name
_PLAIN = frozenset({type(None), bool, int, float, str})
_RECORDS: dict[str, type] = {}
_FIELDS: dict[type, tuple[str, ...]] = {}
_SIGNATURES: set[str] = set()  # of every record and `Stateful` that has been defined


def signature(name: str, saved: Iterable[str]) -> str:
    return f"{name}({', '.join(sorted(saved))})"


def record(cls: type[T]) -> type[T]:
    """Let a dataclass appear in snapshots. Its name and fields are part of their layout."""
    assert dataclasses.is_dataclass(cls)
    other = _RECORDS.get(cls.__name__, cls)
    assert other.__module__ == cls.__module__, f"{other.__module__} has a record of that name"
    _RECORDS[cls.__name__] = cls
    _FIELDS[cls] = tuple(field.name for field in dataclasses.fields(cls))
    _SIGNATURES.add(signature(cls.__name__, _FIELDS[cls]))
    return cls


def encode(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray):
        return {"array": torch.from_numpy(value)}
    if type(value) in _FIELDS:
        fields = {name: encode(getattr(value, name)) for name in _FIELDS[type(value)]}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, np.generic):  # weights_only refuses NumPy's own types
        return value.item()
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return tuple(encode(item) for item in value)
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, torch.Tensor):
        return value
    raise TypeError(f"a {type(value).__name__} cannot go into a snapshot")


def decode(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(decode(item) for item in value)
    if isinstance(value, dict):
        if value.keys() == {"record", "fields"}:
            return _RECORDS[value["record"]](**decode(value["fields"]))
        if value.keys() == {"array"}:
            return value["array"].cpu().numpy()
        return {key: decode(item) for key, item in value.items()}
    return value


def labelled(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """The snapshot of a `Stateful` with this name that saves just these entries."""
    return {_LABEL: signature(name, state), **state}


def _signatures(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if value.keys() == {"record", "fields"}:
            yield signature(value["record"], value["fields"])
        elif _LABEL in value:
            yield value[_LABEL]
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        for item in value:
            yield from _signatures(item)


def layout(snapshot: dict[str, Any]) -> list[str]:
    """The signatures of the classes in a snapshot. No other class has a say in it."""
    return sorted(set(_signatures(snapshot)))


def is_current(signatures: Iterable[str]) -> bool:
    """Whether this release loads a snapshot of that layout."""
    return _SIGNATURES.issuperset(signatures)


def _are_stateful(value: Any) -> bool:
    """Whether it is a list of them, which a constructor has made."""
    return type(value) is list and bool(value) and isinstance(value[0], Stateful)


class Stateful:
    """An object whose future depends only on its constructor and the attributes in `saved`."""

    saved: tuple[str, ...] = ()
    # Those of them that still serve after a small change of the model, and are no evidence.
    learned: tuple[str, ...] = ()
    _signature: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._signature = signature(cls.__name__, cls.saved)
        _SIGNATURES.add(cls._signature)

    def lesson(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.learned}
        return {k: v.lesson() if isinstance(v, Stateful) else v for k, v in values.items()}

    def apply_lesson(self, lesson: dict[str, Any]) -> None:
        for name in filter(lesson.__contains__, self.learned):
            if isinstance(own := getattr(self, name), Stateful):
                own.apply_lesson(lesson[name])
            else:
                setattr(self, name, lesson[name])

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {_LABEL: self._signature}
        for name in self.saved:
            value = getattr(self, name)
            if _are_stateful(value):
                state[name] = [item.state_dict() for item in value]
            else:
                state[name] = value.state_dict() if isinstance(value, Stateful) else encode(value)
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.saved:
            current = getattr(self, name, None)
            if _are_stateful(current):
                for item, own in zip(current or (), state[name], strict=True):
                    item.load_state_dict(own)
            elif isinstance(current, Stateful):
                current.load_state_dict(state[name])
            else:
                setattr(self, name, decode(state[name]))


class cached(Generic[T]):
    """Before Python 3.12, `functools.cached_property` has one lock for all instances.

    A search of a batch that waits for the others while it holds that lock would wait for ever.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
