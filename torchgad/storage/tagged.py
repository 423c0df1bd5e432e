"""Converts objects to and from trees of tensors and plain values, in which tags name the types.

Every dictionary in a tree is `{"type": tag, **entries}`. Only registered tags are decoded, so a
file cannot name any other class.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchgad.storage.archive import Damaged
from torchgad.storage.outline import check_entry

_TAG_KEY = "type"
_SCALAR_TYPES = (type(None), bool, int, float, str)
# The public types that `save` accepts, alone or in a list, by the names that errors show.
RESULT_TYPES: dict[str, type] = {}


class Codec(NamedTuple):
    """The stored form of one type.

    Attributes:
        tag: the name of the type in a file.
        outline: the outline of each stored key, as in `storage/outline.py`.
        to_entries, from_entries: convert an instance to a dictionary of those keys, and back.
        recursive: whether the entries are themselves encoded. If not, they are already plain.
    """

    tag: str
    outline: Mapping[str, Any]
    to_entries: Callable[[Any], dict[str, Any]]
    from_entries: Callable[[dict[str, Any]], Any]
    recursive: bool = True


CODECS: dict[type, Codec] = {}


def encode_tree(root: Any) -> Any:
    """Return `root` as a tree with no autograd graph. An object that recurs is stored once."""
    cache: dict[int, tuple[Any, Any]] = {}  # holds each object, so that its id is not reused

    def encode_value(value: Any) -> Any:
        if type(value) in _SCALAR_TYPES:
            return value
        if isinstance(value, np.generic):
            return encode_value(value.item())
        if isinstance(value, Tensor):
            return value.detach().clone()  # a view would store the whole of its base
        if id(value) not in cache:
            cache[id(value)] = value, encode_container(value)
        return cache[id(value)][1]

    def encode_container(value: Any) -> Any:
        codec = next((CODECS[base] for base in type(value).__mro__ if base in CODECS), None)
        if codec is not None:
            entries = codec.to_entries(value)
            if codec.recursive:
                entries = {key: encode_value(entry) for key, entry in entries.items()}
            return {_TAG_KEY: codec.tag, **entries}
        if isinstance(value, (list, tuple)):
            return (list if isinstance(value, list) else tuple)(map(encode_value, value))
        raise TypeError(
            f"result contains a value of type {type(value).__name__}, which cannot be saved: "
            f"{value!r:.60}"
        )

    return encode_value(root)


def decode_tree(root: Any) -> Any:
    """Invert `encode_tree`. Raise `Damaged` for an unknown tag or a missing or mistyped entry."""
    codecs = {codec.tag: codec for codec in CODECS.values()}
    cache: dict[int, Any] = {}

    def decode_value(node: Any, location: str) -> Any:
        if isinstance(node, (list, tuple)):
            items = (decode_value(item, f"{location}/{index}") for index, item in enumerate(node))
            return type(node)(items)
        if not isinstance(node, dict):
            return node
        if id(node) not in cache:
            check_entry(node, {_TAG_KEY: str}, location)
            if (codec := codecs.get(node[_TAG_KEY])) is None:
                raise Damaged(f"its entry {location} has the unknown type {node[_TAG_KEY]!r:.60}")
            check_entry(node, dict(codec.outline), location)
            entries = node
            if codec.recursive:
                entries = {k: decode_value(node[k], f"{location}/{k}") for k in codec.outline}
            cache[id(node)] = codec.from_entries(entries)
        return cache[id(node)]

    return decode_value(root, "value")
