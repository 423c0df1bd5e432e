"""What an `Atoms` says of its surface and its motion, beside its elements and positions."""

from __future__ import annotations

from typing import Any

import numpy as np
from ase import Atoms

from torchgad.ase.constraints import held_by, springs_of
from torchgad.ase.symmetry import generic_move
from torchgad.core.state import Array
from torchgad.models.chart import norm
from torchgad.models.fingerprint import describe

# The entries of `info` from which calculators read the electronic state, and what none means.
_STATE = {"charge": 0, "spin": None, "multiplicity": None}


def find_external_fields(atoms: Atoms, calculator: Any) -> list[Array]:
    """Return the unit vector (3,) of each field in `atoms.info` or the calculator's parameters.

    A field is a nonzero vector with "field" in its name, such as torch-sim's `external_E_field`.
    """
    entries = [*atoms.info.items(), *dict(getattr(calculator, "parameters", None) or {}).items()]
    arrays = (convert_numeric(value) for name, value in entries if "field" in str(name).lower())
    vectors = (array for array in arrays if array is not None and array.shape == (3,))
    return [vector / norm(vector) for vector in vectors if vector.any()]


def convert_numeric(value: Any) -> Array | None:
    """Return `value` as a float array, or None if it is not a number or an array of numbers."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def _hold_alike(first: Atoms, second: Atoms) -> bool:
    move, first = generic_move(3 * len(first)), first.copy()
    first.set_masses(second.get_masses())  # FixCom is the same constraint for any isotope
    try:
        held = (held_by(first), held_by(second))
        bonds = [[pair for _, *pair in getattr(own, "bonds", ())] for own in held]
        springs = [describe(own and own.springs) for own in map(springs_of, (first, second))]
        linear = norm(held[0].allowed(move) - held[1].allowed(move)) < 1e-6
        return linear and bonds[0] == bonds[1] and springs[0] == springs[1]
    except ValueError:  # one is of a kind that the other cannot have
        return False


def differences(given: Atoms, own: Atoms) -> list[str]:
    """The names of what differs between two structures of the same atoms.

    Most files hold no constraints and no spin, so where `given` has none it differs in nothing.
    """
    pairs: dict[str, tuple[Any, Any]] = {
        "masses": (given.get_masses(), own.get_masses()),
        "initial charges": (given.get_initial_charges(), own.get_initial_charges()),
        "initial magnetic moments (spin)": tuple(  # type: ignore[dict-item]
            atoms.get_initial_magnetic_moments() for atoms in (given, own)
        ),
        "pbc": (given.pbc, own.pbc),
    }
    found = [
        name
        for name, (a, b) in pairs.items()
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-4, atol=1e-6)
    ]
    for name, default in _STATE.items():
        stated = given.info.get(name, default)
        if stated is not None and not np.array_equal(stated, own.info.get(name, default)):
            found.append(f"info[{name!r}]")
    return found + ["constraints"] * bool(given.constraints and not _hold_alike(given, own))
