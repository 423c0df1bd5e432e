"""DF as minus a guessed stiffness plus a correction of low rank, which secant updates build.

Nothing here calls the model, and beyond `MOST_DENSE` variables nothing is n × n.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from torchgad.core.state import Array, cached
from torchgad.models.chart import norm, svd
from torchgad.spectra.modes import Modes, decompose

# Beyond this size, a dense Jacobian and its eigenvectors cost more than a matrix-free search.
MOST_DENSE = 200
# The rank of the correction that is kept from step to step.
_MEMORY = 120
# A unit vector adds nothing to a basis if less than this lies outside it.
_DEPENDENT = 1e-7
# Rounds in which a subspace is widened by the residuals of its modes and of its step.
_ROUNDS = 2


def outside(vectors: Array, basis: Array) -> Array:
    """Orthonormal rows that extend the orthonormal `basis` to hold `vectors`."""
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
    for least in (_DEPENDENT, 0.5):  # the second pass removes the rounding of the first
        _, sizes, rows = svd(vectors - vectors @ basis.T @ basis, full_matrices=False)
        vectors = rows[sizes > least]
    return vectors


def secant_correction(
    steps: Array, changes: Array, errors: Array, stiff: Array | None
) -> tuple[Array, Array]:
    """Rows a and b such that DF + aᵀb predicts the `changes` of F, which DF missed by `errors`.

    All are (k, n). For a gradient, `stiff` is |DF| on the steps, and this is Bofill's TS-BFGS
    update: the least change as measured by |DF|, so that the stiff modes do not spoil the soft
    ones. Otherwise it is Broyden's.
    """
    if stiff is None:
        return errors, np.linalg.pinv(steps).T
    pair = np.concatenate([changes, stiff]) / (norm(changes) + norm(stiff) + 1e-300)
    weights = steps @ pair.T @ pair
    gram = weights @ steps.T
    weights = weights / gram if len(gram) == 1 and gram else np.linalg.pinv(gram, 1e-14) @ weights
    inner = errors @ steps.T
    errors = errors - (inner + inner.T) / 4 @ weights - (inner - inner.T) / 2 @ weights
    return np.concatenate([errors, weights]), np.concatenate([weights, errors])


def factored(matrix: Any, moving: Array) -> Callable[[Array], Array]:
    """Solves for rows (..., n) with a positive definite matrix, on the entries that may move."""
    if isinstance(matrix, np.ndarray):
        inverse = np.linalg.inv(matrix * np.outer(moving, moving) + np.diag(~moving)) * moving
        return lambda rows: rows @ inverse
    keep, unit = (scipy.sparse.diags(1.0 * mask) for mask in (moving, ~moving))
    options = {"SymmetricMode": True}
    factors = scipy.sparse.linalg.splu(
        (keep @ matrix @ keep + unit).tocsc(), "MMD_AT_PLUS_A", 0.0, options=options
    )
    return lambda rows: factors.solve(rows.T).T * moving


@dataclasses.dataclass(frozen=True)
class Stiffness:
    """A positive definite guess K at -DF, on the directions that are free at one point."""

    moving: Array  # (n,): the entries that are not fixed
    symmetries: Array  # (k, n), orthonormal
    matrix: Any  # or None for the identity
    inverse: Any  # of that on the moving entries, from `factored`
    scale: float

    @property
    def size(self) -> int:
        return int(self.moving.sum()) - len(self.symmetries)

    def project(self, rows: Array) -> Array:
        return (rows - rows @ self.symmetries.T @ self.symmetries) * self.moving

    def apply(self, rows: Array) -> Array:
        rows = self.project(rows)
        return self.scale * (rows if self.matrix is None else self.project(rows @ self.matrix))

    def solve(self, rows: Array) -> Array:
        rows = self.project(rows)
        if self.matrix is None:
            return rows / self.scale
        solved = self.inverse(rows)
        # The multipliers that keep it off the zero modes.
        pushes = self._pushes
        return (solved - solved @ self.symmetries.T @ pushes) / self.scale

    @cached
    def _pushes(self) -> Array:
        moved = self.inverse(self.symmetries)
        return np.linalg.solve(moved @ self.symmetries.T, moved)


@dataclasses.dataclass(frozen=True)
class QuasiJacobian:
    """DF = -K + leftᵀ right."""

    guess: Stiffness
    left: Array
    right: Array
    symmetric: bool

    @staticmethod
    def of(guess: Stiffness, basis: Array, images: Array, symmetric: bool) -> QuasiJacobian:
        """From its images of a basis that holds the whole correction."""
        return QuasiJacobian(guess, images + guess.apply(basis), basis, symmetric)

    def apply(self, rows: Array) -> Array:
        return self.guess.project(rows @ self.right.T @ self.left) - self.guess.apply(rows)

    def _span(self, vectors: Array) -> Array:
        return outside(vectors * self.guess.moving, self.guess.symmetries)

    def updated(self, steps: Array, changes: Array, stiff: Array | None) -> QuasiJacobian:
        left, right = secant_correction(steps, changes, changes - self.apply(steps), stiff)
        left, right = np.concatenate([self.left, left]), np.concatenate([self.right, right])
        return dataclasses.replace(self, left=left, right=right)

    def _corrected(self, keep: int) -> tuple[QuasiJacobian, Array]:
        """With at most `keep` terms, the largest, and rows that span them."""
        span = self._span(np.concatenate([self.left, self.right]))
        first, sizes, second = svd(span @ self.left.T @ (self.right @ span.T))
        rank = min(keep, int((sizes > 1e-10 * self.guess.scale).sum()))
        left, right = (first * sizes).T[:rank] @ span, second[:rank] @ span
        rows = right if self.symmetric else self._span(np.concatenate([left, right]))
        return dataclasses.replace(self, left=left, right=right), rows

    def restricted(
        self, force: Array, count: int, more: Array, least_memory: int = 0
    ) -> tuple[Array, Array, Modes]:
        """A basis, its images and its modes.

        The basis holds the correction, the vectors `more`, the step that the force causes and the
        leading `count` modes. In a small space it is the whole of it.
        """
        n, guess = len(force), self.guess
        if n <= MOST_DENSE:
            basis = self._span(np.eye(n)[guess.moving])
            images = self.apply(basis)
            return basis, images, decompose(basis @ images.T, self.symmetric)
        kept, basis = self._corrected(max(_MEMORY, least_memory))
        spare = np.random.default_rng(0).standard_normal((max(count + 2 - len(basis), 0), n))
        new = np.concatenate([force[None], more, spare])
        for _ in range(_ROUNDS + 1):
            added = outside(new * guess.moving, np.concatenate([guess.symmetries, basis]))
            basis = np.concatenate([basis, added])
            images = kept.apply(basis)
            modes = decompose(basis @ images.T, self.symmetric)
            if guess.matrix is None:  # then the basis is invariant
                break
            moved = np.concatenate([modes.real_span(count), [modes.newton() @ (basis @ force)]])
            new = guess.solve(moved @ images - moved @ images @ basis.T @ basis)
        return basis, images, modes
