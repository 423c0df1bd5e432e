"""From numbers with OpenMM's units to plain ones: nm, ps, radians, kelvin and kJ/mol."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from openmm import unit

from torchgad.openmm.dimensions import Dimension


def plain(name: str, value: Any, expected: Any = None) -> Any:
    """`value` without units, at any depth of lists. A unit must be of the kind `expected`."""
    if unit.is_quantity(value):
        if expected is not None and not value.unit.is_compatible(expected):
            raise ValueError(f"{name} must be in a unit like {expected}, but is in {value.unit}")
        return value.value_in_unit_system(unit.md_unit_system)
    if isinstance(value, (list, tuple)):
        return [plain(name, item, expected) for item in value]
    return value


def _suits(given: unit.Unit, dimension: Dimension | None, stiffness: bool) -> bool:
    """Radians may be left out, and a unit with no dimension is as good as none."""
    if not any(power for _, power in given.iter_base_dimensions()):
        return True
    own, root = (unit.kilojoule_per_mole / given, 2) if stiffness else (given, 1)
    powers = {base.name: power / root for base, power in own.iter_base_dimensions() if power}
    length, angle = powers.pop("length", 0), powers.pop("angle", 0)
    if dimension is not None:
        return not powers and length == dimension.length and angle in (0, dimension.angle)
    # Any function of a structure is made of lengths, angles, charges, and molar masses or energies.
    molar = powers.get("mass", 0) == -powers.get("amount", 0) and not powers.get("time", 0) % 2
    return molar and powers.keys() <= {"charge", "mass", "amount", "time"}


def _example(dimension: Dimension | None, stiffness: bool) -> str:
    if dimension is None:
        return "kJ/mol over the square of its unit" if stiffness else "that of its value"
    own = unit.nanometer**dimension.length * unit.radian**dimension.angle
    return str(unit.kilojoule_per_mole / own**2 if stiffness else own)


def per_variable(
    name: str, value: Any, dimensions: Sequence[Dimension | None], stiffness: bool = False
) -> Any:
    """`plain`, for one number or for rows with an entry for each variable.

    Each is in its variable's unit, or with `stiffness` in an energy over the square of that. One
    number for variables of several kinds may be in the unit of any, and a zero beside them too.
    """

    def converted(value: Any, variables: Sequence[int]) -> Any:
        if isinstance(value, (list, tuple)):
            own = len(value) == len(variables)
            return [
                converted(item, [variables[i]] if own and not _has_entries(item) else variables)
                for i, item in enumerate(value)
            ]
        numbers = plain(name, value)
        if not unit.is_quantity(value):
            return numbers
        wrong = [i for i in variables if not _suits(value.unit, dimensions[i], stiffness)]
        if 0 < len(wrong) < len(variables):
            entries = np.array(numbers.tolist() if hasattr(numbers, "tolist") else numbers, object)
            each = entries.shape[-1:] == (len(variables),)
            wrong = [i for i in wrong if each and entries[..., i].astype(bool).any()]
        if wrong:
            raise ValueError(
                f"{name} must be in a unit that suits cvs[{wrong[0]}], like "
                f"{_example(dimensions[wrong[0]], stiffness)}, but is in {value.unit}"
            )
        return numbers

    return converted(value, range(len(dimensions)))


def mobility(value: Any) -> Any:
    """`plain`, for a number, a vector or a matrix in x² over a time and a molar energy."""
    if isinstance(value, (list, tuple)):
        return [mobility(item) for item in value]
    if unit.is_quantity(value):
        square = value.unit * unit.picosecond * unit.kilojoule_per_mole
        if any(base.name not in ("length", "angle") for base, _ in square.iter_base_dimensions()):
            raise ValueError(
                "mobility must be in a unit like radian**2 / (picosecond * kilojoule_per_mole), "
                f"which is a diffusion constant over kT, but is in {value.unit}"
            )
    return plain("mobility", value)


def _has_entries(value: Any) -> bool:
    bare = value._value if unit.is_quantity(value) else value
    return isinstance(bare, (list, tuple)) or getattr(bare, "ndim", 0) > 0
