"""Periodic cells, and the active one, which a model sets while it evaluates its variables."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgad.core.state import Array

# The root of half precision's epsilon, which a module may use inside whatever its dtype. A wrong
# image changes a variable by about its whole range.
_ROUNDING = torch.finfo(torch.float16).eps ** 0.5


class ArmPaths(NamedTuple):
    """How to compute the arms of some terms: the vectors from each atom of a term to the next.

    Attributes:
        indices: (terms, arms, segments + 1). An arm is the sum of the segments along these atoms.
        imaged: (terms,), whether the segments of a term take the minimum image.
    """

    indices: Array
    imaged: Array

    @staticmethod
    def make_direct(terms: Array, imaged: Any) -> ArmPaths:
        """Return one segment for each arm of `terms`, (terms, arms + 1) atom indices."""
        indices = np.stack([terms[:, :-1], terms[:, 1:]], axis=-1)
        return ArmPaths(indices, np.full(len(terms), imaged, dtype=bool))


def _list_translations(basis: Array) -> Array:
    """Return the 3^k combinations of the rows of `basis` (k, 3) with coefficients -1, 0 and 1."""
    return np.array(list(itertools.product((0, -1, 1), repeat=len(basis)))) @ basis


def _reduce_basis(basis: Array) -> Array:
    """Return a Minkowski-reduced basis (k, 3) of the same lattice, for k <= 3."""
    basis, changed = basis.copy(), len(basis) > 1
    while changed:
        changed = False
        for index in range(len(basis)):
            others = np.delete(basis, index, axis=0)
            projection = np.rint(basis[index] @ np.linalg.pinv(others)) @ others
            translations = _list_translations(others)
            candidates = basis[index] - np.concatenate([translations, projection + translations])
            lengths = np.linalg.norm(candidates, axis=1)
            if lengths.min() < lengths[0] and not np.isclose(lengths.min(), lengths[0], atol=0):
                basis[index], changed = candidates[lengths.argmin()], True
    return basis


def _convert_like(values: Array, like: Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=like.dtype, device=like.device)


class Cell:
    """A periodic cell in which every arm takes the minimum image.

    Args:
        vectors: (3, 3), one lattice vector a row, and a row of zeros for a non-periodic axis.
        atom_count: of the system whose molecules a subclass knows.
    """

    def __init__(self, vectors: Array, atom_count: int | None = None) -> None:
        self.vectors, self.atom_count = vectors, atom_count
        self._paths: dict[Hashable, ArmPaths | None] = {}
        self._basis = _reduce_basis(vectors[vectors.any(axis=1)])
        self._dual_basis = np.linalg.pinv(self._basis)
        is_orthogonal = not np.triu(self._basis @ self._basis.T, 1).any()
        self._neighbours = None if is_orthogonal else _list_translations(self._basis)

    def find_translations(self, displacements: Tensor) -> Tensor:
        """Return the lattice vector nearest to each of `displacements`, (..., 3)."""
        counts = (displacements @ _convert_like(self._dual_basis, displacements)).round()
        translations = counts @ _convert_like(self._basis, displacements)
        if self._neighbours is None:
            return translations
        # In a reduced basis the nearest lattice point is adjacent to the rounded one.
        neighbours = _convert_like(self._neighbours, displacements)
        residuals = (displacements - translations).unsqueeze(-2) - neighbours
        return translations + neighbours[residuals.square().sum(-1).argmin(-1)]

    def select_paths(self, terms: Array, is_indexed: bool, is_rigid: bool) -> ArmPaths | None:
        """Return the paths of `terms` (terms, arms + 1), or None to use the positions as given.

        Args:
            is_indexed: whether the indices are those of the system's `atom_count` atoms.
            is_rigid: whether the atoms are fitted as one body, which has no minimum image.
        """
        return None if is_rigid else ArmPaths.make_direct(terms, True)

    def compute_arms(
        self, positions: Tensor, terms: Tensor, key: Hashable, is_rigid: bool = False
    ) -> Tensor | None:
        """Return the arms (..., terms, arms, 3), or None if the cell does not affect them.

        Args:
            positions: (..., atoms, 3).
            terms: (terms, arms + 1) atom indices.
            key: identifies `terms` in the cache of paths.
            is_rigid: as in `select_paths`.
        """
        is_indexed = positions.shape[-2] == self.atom_count
        if (key, is_indexed) not in self._paths:
            indices = np.array(terms.tolist())
            self._paths[key, is_indexed] = self.select_paths(indices, is_indexed, is_rigid)
        paths = self._paths[key, is_indexed]
        if paths is None:
            return None
        points = positions[..., torch.as_tensor(paths.indices, device=positions.device), :]
        segments = points[..., 1:, :] - points[..., :-1, :]
        mask = _convert_like(paths.imaged, positions)[:, None, None, None]
        return (segments - mask * self.find_translations(segments.detach())).sum(-2)


class _CellContext(threading.local):
    """Thread-local attributes, which `torch.compile` can trace, unlike a `ContextVar`."""

    def __init__(self) -> None:
        self.cell: Cell | None = None
        self.images_enabled = True


cell_context = _CellContext()


@contextlib.contextmanager
def _override_context(name: str, value: Any) -> Iterator[None]:
    previous = getattr(cell_context, name)
    try:
        setattr(cell_context, name, value)
        yield
    finally:
        setattr(cell_context, name, previous)


def activate_cell(cell: Cell | None) -> contextlib.AbstractContextManager[None]:
    """Make `cell` the one that `torchgad.variables` use in this thread."""
    return _override_context("cell", cell)


@contextlib.contextmanager
def suspend_images() -> Iterator[None]:
    """Disable minimum images in this thread, so that a change of image is not seen as a period."""
    with _override_context("images_enabled", False):
        yield


def estimate_rounding(values: Array) -> Array:
    """Return the largest change (k,) of a variable's `values` (batch, k) that may be rounding."""
    return _ROUNDING * (values.std(0) + _ROUNDING * np.abs(values).max(0))


def check_length_unit(name: str, evaluate: Callable[[Array], Array], cell: Cell) -> None:
    """Raise if a variable takes minimum images of rescaled positions, in another unit than `cell`.

    In structures that span under half of the cell, no minimum image may change a value.

    Args:
        evaluate: from (batch, 3 atoms) to (batch, k), with `cell` active.
    """
    assert cell.atom_count is not None
    vectors = cell.vectors[cell.vectors.any(axis=1)]
    min_height = 1 / np.linalg.norm(np.linalg.pinv(vectors), axis=0).max()
    rows = np.random.default_rng(0).uniform(0, min_height / 12**0.5, (16, 3 * cell.atom_count))
    imaged = evaluate(rows)
    with suspend_images():
        direct = evaluate(rows)
    if (np.abs(imaged - direct) > estimate_rounding(direct)).any():
        raise ValueError(
            f"{name} takes minimum images of rescaled positions, which are not in the unit of the "
            "periodic cell. Pass the positions unchanged to torchgad.variables, and scale the "
            "outputs instead"
        )
