"""Shows that a file of `torch.save` holds only tensors and plain values, before torch sees it.

`weights_only=True` is not enough. Before torch 2.10 it lets a pickle write into tensors and
misstate the size of a storage, which corrupts memory and may run code (CVE-2026-24747). So the
pickle is first followed here, where nothing that it names is imported or called.
"""

from __future__ import annotations

import dataclasses
import io
import pickletools
import struct
import zipfile
import zlib
from typing import Any

_ZIP_SIGNATURE = b"PK\x03\x04"
# What `zipfile` raises on bytes in memory that are not a whole archive.
_ZIP_FAULTS = (
    *(zipfile.BadZipFile, zlib.error, struct.error),
    *(EOFError, ValueError, OverflowError, NotImplementedError),
)
_ENCRYPTED = 0x1  # a flag of an entry
_ENTRY_BYTES = {
    f"torch {name}Storage": size
    for size, names in {
        1: "Bool Byte Char",
        2: "Short Half BFloat16",
        4: "Int Float",
        8: "Long Double ComplexFloat",
        16: "ComplexDouble",
    }.items()
    for name in names.split()
}
_BUILDERS = {
    *("torch._utils _rebuild_tensor_v2", "torch._utils _rebuild_parameter"),
    *("collections OrderedDict", "__builtin__ complex"),
}
_LITERALS = {"BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
# How many values an instruction takes off the stack. None is all those since the last mark.
_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "TUPLE": None}
_ADDITIONS = {"APPEND": 1, "APPENDS": None, "SETITEM": 2, "SETITEMS": None}
_SCALARS = (type(None), bool, int, float, str)


class Damaged(Exception):
    """The file contradicts itself, or its format."""


class Foreign(Exception):
    """The file may be healthy, but is not of the sort that was asked for."""


@dataclasses.dataclass(frozen=True)
class _Name:
    """Stands for what a pickle would import."""

    name: str


@dataclasses.dataclass(frozen=True)
class _Storage:
    entries: int


# These stand for what a pickle would build. Nothing can be added to either.
_TENSOR, _NO_HOOKS = object(), object()


def _counts(values: tuple[Any, ...]) -> bool:
    return all(type(value) is int and 0 <= value < 2**63 for value in values)


def _check_view(storage: _Storage, offset: Any, shape: tuple, strides: tuple) -> None:
    if len(shape) != len(strides) or not _counts((offset, *shape, *strides)):
        raise Damaged("a tensor has an impossible shape")
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if 0 not in shape and last >= storage.entries:
        raise Damaged("a tensor reaches beyond its data")


def _tensor(arguments: tuple[Any, ...]) -> bool:
    """Whether these are the arguments of a plain tensor, which must lie within its storage."""
    match arguments:
        case _Storage() as storage, offset, tuple(shape), tuple(strides), bool(), hooks, *flags:
            _check_view(storage, offset, shape, strides)
            return hooks is _NO_HOOKS and flags in ([], [{"conj": True}], [{"neg": True}])
    return False


def _built(function: Any, arguments: Any) -> object:
    """Stands for `function(*arguments)`, if that is a way to make a tensor or a number."""
    match function, arguments if type(arguments) is tuple else None:
        case _Name("torch._utils _rebuild_tensor_v2"), tuple() if _tensor(arguments):
            return _TENSOR
        case _Name("torch._utils _rebuild_parameter"), (data, bool(), hooks):
            if data is _TENSOR and hooks is _NO_HOOKS:
                return _TENSOR
        case _Name("collections OrderedDict"), ():
            return _NO_HOOKS
        case _Name("__builtin__ complex"), (float(), float()):
            return complex(*arguments)
    raise Foreign("it holds more than tensors and plain values")


class _Walk:
    """Follows a pickle as `torch.load` will, with stand-ins for all but plain values."""

    def __init__(self, records: dict[str, bytes]) -> None:
        self._records = records
        self.storages: dict[str, Any] = {}  # the kind of each, by the name of its record
        self._stacks: list[list[Any]] = [[]]  # each mark begins another
        self._memo: dict[int, Any] = {}

    def _take(self, count: int | None) -> list[Any]:
        if count is None:
            return self._stacks.pop()
        return [self._stacks[-1].pop() for _ in range(count)][::-1]

    def _storage(self, description: Any) -> _Storage:
        match description:
            case "storage", _Name(kind), str(key), str(), int(entries) if kind in _ENTRY_BYTES:
                name = f"data/{key}"
                if not key.isdigit() or self.storages.setdefault(name, kind) != kind:
                    raise Damaged(f"its record {name:.60} is misnamed")
                if len(self._records[name]) != entries * _ENTRY_BYTES[kind]:
                    raise Damaged(f"its record {name:.60} has another size than is stated")
                return _Storage(entries)
        raise Foreign("it holds an unknown sort of storage")

    def _add(self, instruction: str) -> None:
        items = self._take(_ADDITIONS[instruction])
        target = self._stacks[-1][-1]
        if type(target) is not (list if instruction.startswith("APPEND") else dict):
            raise Foreign("it fills something that is not a plain list or dictionary")
        if isinstance(target, list):
            target += items
            return
        for key, value in zip(items[::2], items[1::2], strict=True):
            if not all(type(part) in _SCALARS for part in (key if type(key) is tuple else [key])):
                raise Foreign("it has a key that is not a plain value")
            target[key] = value

    def _value(self, instruction: str, argument: Any) -> Any:
        if instruction in _LITERALS:
            return argument
        if instruction in ("BINGET", "LONG_BINGET"):
            return self._memo[argument]
        if instruction in _CONSTANTS:
            return _CONSTANTS[instruction]
        if instruction in _TUPLES:
            return tuple(self._take(_TUPLES[instruction]))
        if instruction in ("EMPTY_LIST", "EMPTY_DICT"):
            return [] if instruction == "EMPTY_LIST" else {}
        if instruction == "GLOBAL":
            if argument not in _ENTRY_BYTES and argument not in _BUILDERS:
                raise Foreign(f"it holds more than tensors and plain values ({argument:.60})")
            return _Name(argument)
        if instruction == "REDUCE":
            return _built(*self._take(2))
        if instruction == "BINPERSID":
            return self._storage(*self._take(1))
        raise Foreign(f"it holds more than tensors and plain values (pickle's {instruction})")

    def follow(self) -> None:
        for opcode, argument, _ in pickletools.genops(self._records["data.pkl"]):
            instruction: str = opcode.name
            if instruction in ("BINPUT", "LONG_BINPUT"):
                self._memo[int(argument or 0)] = self._stacks[-1][-1]
            elif instruction == "MARK":
                self._stacks.append([])
            elif instruction in _ADDITIONS:
                self._add(instruction)
            elif instruction == "STOP":
                self._take(1)
            elif instruction != "PROTO":
                value = self._value(instruction, argument)
                self._stacks[-1].append(value)


def _read(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """It compares the checksum, which `torch.load` does not."""
    plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if entry.flag_bits & _ENCRYPTED or not plain:
        raise Foreign("it is encrypted or packed in another way, or was damaged in a copy")
    if not entry.CRC:  # torch can be told to write none
        del entry.CRC
    return archive.read(entry)


def _records(data: bytes) -> dict[str, bytes]:
    """By their names within the archive's one folder."""
    if _ZIP_SIGNATURE.startswith(data[:4]):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                entries = {e.filename.partition("/")[2]: e for e in archive.infolist()}
                if "data.pkl" in entries:
                    return {name: _read(archive, entry) for name, entry in entries.items()}
        except _ZIP_FAULTS as error:
            raise Damaged(f"{type(error).__name__}: {error!s:.120}") from error
    raise Foreign("it is another sort of file, or was damaged in a copy")


def vetted(data: bytes) -> io.BytesIO:
    """An archive of just the records that were checked, so that torch can find no others."""
    records = _records(data)
    walk = _Walk(records)
    try:
        walk.follow()
    except (LookupError, ValueError) as error:
        raise Damaged(f"its pickle breaks off or refers to nothing: {error!s:.120}") from error
    if records.get("byteorder") not in (b"little", b"big"):
        raise Foreign("it states no byte order, so it is an older PyTorch file or has lost a part")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in ("data.pkl", "byteorder", *walk.storages):
            archive.writestr(zipfile.ZipInfo(f"archive/{name}"), records[name])
        archive.writestr(zipfile.ZipInfo("archive/version"), "3\n")  # of torch's container
    buffer.seek(0)
    return buffer
