"""The check that no two workers share a calculator or its files."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

# A calculator with one of these methods exchanges files with an external program.
_FILE_METHODS = ("write_input", "write_inputfiles", "prepare_input_files", "read_run_parameters")
# The ASE calculators that name every file after their label. Others also use fixed file names.
_LABELLED_MODULES = tuple(f"ase.calculators.{name}" for name in ("gaussian", "mopac", "nwchem"))


class FileLocation(NamedTuple):
    """Where a calculator writes: the files of one `prefix`, or any file if that is None."""

    directory: Path
    prefix: str | None

    def may_share_file(self, other: FileLocation) -> bool:
        """Return whether the two can name the same file."""
        is_separated = None not in (self.prefix, other.prefix) and self.prefix != other.prefix
        return self.directory == other.directory and not is_separated


def find_calculators(value: Any, visited: set[int] | None = None) -> Iterator[Any]:
    """Yield `value` if it is a calculator, and every calculator that it wraps or combines.

    Args:
        visited: the ids of objects that were already searched.
    """
    visited = set() if visited is None else visited
    if id(value) in visited or isinstance(value, (Atoms, type)):
        return
    visited.add(id(value))
    is_calculator = all(
        hasattr(type(value), f"get_{name}") for name in ("forces", "potential_energy")
    )
    if is_calculator:
        yield value
    if is_calculator or type(value).__module__.startswith("ase.calculators."):
        value = getattr(value, "__dict__", ())
    children = value.values() if isinstance(value, dict) else value
    for child in list(children) if isinstance(value, (dict, list, tuple)) else ():
        yield from find_calculators(child, visited)


def find_file_locations(calculator: Any) -> list[FileLocation]:
    """Return where `calculator` and the calculators inside it write files."""
    locations = []
    for component in find_calculators(calculator):
        directory = getattr(component, "directory", None) or getattr(component, "_directory", None)
        directory = Path(directory if isinstance(directory, (str, os.PathLike)) else "")
        # Every ASE calculator has the directory ".". Only one that writes files is given another.
        if directory != Path() or any(hasattr(component, name) for name in _FILE_METHODS):
            is_labelled = type(component).__module__ in _LABELLED_MODULES
            prefix = component.prefix if is_labelled else None
            locations.append(FileLocation(directory.resolve(), prefix))
    return locations


def require_separate_files(locations: Mapping[int, list[FileLocation]]) -> None:
    """Raise if any two workers' file `locations`, given by worker index, overlap."""
    claims: dict[Path, list[tuple[int, FileLocation]]] = {}
    for index, worker_locations in locations.items():
        for location in worker_locations:
            for other_index, other in claims.setdefault(location.directory, []):
                if other_index != index and location.may_share_file(other):
                    raise ValueError(
                        "calculator must give each worker a directory of its own, but workers "
                        f"{other_index} and {index} share the directory {location.directory}"
                    )
            claims[location.directory].append((index, location))


def require_separate_objects(calculators: Mapping[int, Any]) -> None:
    """Raise if any two `calculators`, given by worker index, contain the same calculator."""
    owners: dict[int, int] = {}
    for index, calculator in calculators.items():
        for component in (calculator, *find_calculators(calculator)):
            if (owner := owners.setdefault(id(component), index)) != index:
                raise ValueError(
                    "calculator must return a new calculator for each index, but workers "
                    f"{owner} and {index} share one object of type {type(component).__name__}"
                )
