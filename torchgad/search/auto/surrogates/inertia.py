"""What a few products with DF say of its leading modes and of its index.

A product is a difference of two exact forces, so each costs one call.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array, record
from torchgad.models.chart import norm
from torchgad.search.auto.interface import Linearisation
from torchgad.spectra.modes import decompose
from torchgad.spectra.quasi_newton import Stiffness, outside

# The residual of a leading mode, over its eigenvalue, that does to travel by. A stable one must
# be surer, as an unstable mode may lie hidden in its residual.
_UNSTABLE, _STABLE = 0.3, 0.15
# No mode of the preconditioner is softer than this share of the guess.
_SOFTEST = 0.03


@record
@dataclasses.dataclass(frozen=True)
class Products:
    """Orthonormal directions (k, n) at one point, and DF on each."""

    directions: Array
    images: Array

    @staticmethod
    def none(n: int) -> Products:
        return Products(np.zeros((0, n)), np.zeros((0, n)))

    def __len__(self) -> int:
        return len(self.directions)

    def joined(self, direction: Array, image: Array) -> Products:
        return Products(np.vstack([self.directions, direction]), np.vstack([self.images, image]))

    def unstable(self, symmetric: bool) -> int:
        return decompose(self.directions @ self.images.T, symmetric).unstable

    def beyond(self, vector: Array) -> Array | None:
        """The unit vector that `vector` adds, if any."""
        new = outside(vector[None], self.directions)
        return new[0] if len(new) else None


def next_for_modes(known: Products, guess: Stiffness, count: int, symmetric: bool) -> Array | None:
    """Davidson's next direction for the leading modes of DF v = θ K v, or None if they will do.

    Those θ have the signs of DF's own eigenvalues, and far less spread.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(guess.apply(known.directions) @ known.directions.T))
    basis, images = whiten @ known.directions, whiten @ known.images
    modes = decompose(basis @ images.T, symmetric)
    for value, mode in zip(modes.values[:count], modes.right.T, strict=False):
        residual = mode @ images - value * guess.apply(mode @ basis)
        residual = max(residual.real, residual.imag, key=norm)
        correction = guess.solve(residual)
        accuracy = _UNSTABLE if value.real > 0 else _STABLE
        if residual @ correction > (accuracy * abs(value)) ** 2 or len(known) < count:
            return known.beyond(correction)
    return None


def preconditioner(
    here: Linearisation, guess: Stiffness, symmetric: bool
) -> Callable[[Array], Array]:
    """Roughly |DF|⁻¹, and positive definite. Without symmetry it must be the identity."""
    if not symmetric:
        return lambda residual: residual
    axes = here.modes.left @ here.basis
    guessed = guess.apply(axes) @ axes.T
    rates = np.maximum(np.abs(here.modes.values), _SOFTEST * guessed.diagonal())
    inner = np.diag(1 / rates) - np.linalg.inv(guessed)
    return lambda residual: guess.solve(residual) + axes @ residual @ inner @ axes


def next_for_index(
    known: Products, target: Array, precondition: Callable[[Array], Array], chance: float
) -> Array | None:
    """The next direction for solving DF z = `target`, or None once every unstable mode has shown.

    The residual of this Krylov method is a polynomial in DF times the target, with its roots at
    the eigenvalues on `known`. Beyond the last stable root it only grows, so it keeps at least the
    target's part along an unstable mode that has not shown. The target is standard normal, and
    that part is below δ with a chance below δ, so it stops at a residual of `chance`.
    """
    matrix = known.directions @ known.images.T
    residual = target - np.linalg.lstsq(matrix, known.directions @ target, None)[0] @ known.images
    if norm(residual) < chance:
        return None
    direction = known.beyond(precondition(residual))
    return known.beyond(residual) if direction is None else direction


def next_for_signs(known: Products, least: float) -> Array | None:
    """Arnoldi's next direction, until the leading Ritz values stand clear of their residuals.

    Without symmetry a residual counts in full, times the value's condition. One that is below the
    share `least` of the largest value will do, since that value may be zero.
    """
    modes = decompose(known.directions @ known.images.T, False)
    floor = least * np.abs(modes.values).max()
    for mode in range(min(modes.unstable + 1, len(known))):
        residual = modes.right[:, mode] @ (known.images - modes.values[mode] * known.directions)
        error = np.linalg.norm(residual) * np.linalg.norm(modes.left[mode])
        if error > max(abs(modes.values[mode].real) / SIGNIFICANT, floor):
            return known.beyond(max(residual.real, residual.imag, key=norm))
    return None
