"""The eigenmodes of a small dense DF in orthonormal coordinates, and what is known of them."""

from __future__ import annotations

import dataclasses

import numpy as np

from torchgad.core.confidence import LIKELY, SIGNIFICANT
from torchgad.core.state import Array, record


@record
@dataclasses.dataclass(frozen=True)
class Modes:
    """DF = right @ diag(values) @ left, by falling real part. Complex only if a value is."""

    values: Array  # (d,)
    right: Array  # (d, d), unit columns
    left: Array

    @property
    def unstable(self) -> int:
        """How many real parts are positive, whatever their errors. `Spectrum` weighs those."""
        return int((self.values.real > 0).sum())

    def operator(self, factors: Array) -> Array:
        """The matrix with these eigenvectors, and `factors` (d,) for eigenvalues."""
        return ((self.right * factors) @ self.left).real

    def newton(self) -> Array:
        """-DF⁻¹, which is huge and not infinite where DF is singular."""
        return self.operator(-1 / np.where(np.abs(self.values) > 1e-150, self.values, -1e-150))

    def signs(self, index: int) -> Array:
        """-1 for the leading `index` modes, and for the partner of a complex one among them."""
        signs = np.ones(len(self.values))
        paired = 0 < index < len(signs) and self.values[index].imag < 0
        signs[: index + paired] = -1.0
        return signs

    def real_span(self, count: int) -> Array:
        """Real rows that span the leading `count` modes, and one more to complete a pair."""
        count = int((self.signs(count) < 0).sum())
        return np.where(self.values.imag < 0, self.right.imag, self.right.real).T[:count]

    def value_errors(self, covariance_factor: Array) -> Array:
        """The standard errors of the real parts, from covariance factor (k, d, d) of DF."""
        return np.linalg.norm(((self.left @ covariance_factor) * self.right.T).sum(-1).real, axis=0)


def decompose(matrix: Array, symmetric: bool) -> Modes:
    if symmetric:
        values, right = np.linalg.eigh((matrix + matrix.T) / -2)
        return Modes(-values, right, right.T)
    # A Jordan block has no eigenbasis. A perturbation at the level of rounding gives it one.
    pattern = np.sin(np.arange(matrix.size) ** 2.0).reshape(matrix.shape)
    values, right = np.linalg.eig(matrix + 1e-15 * np.abs(matrix).max() * pattern)
    order = np.lexsort((-values.imag, -values.real))
    return Modes(values[order], right[:, order], np.linalg.pinv(right[:, order], 1e-15))


def directions(values: Array, right: Array, left: Array) -> tuple[Array, Array]:
    """Real v and w with <v_i, v_i> = 1 and <w_i, v_j> = δ_ij, from eigenvectors as rows (k, n)."""
    if not len(right):
        return right.real, left.real
    if np.iscomplexobj(right):
        # Turn each vector so that its real and imaginary parts are orthogonal.
        phase = np.exp(-0.5j * np.angle((right**2).sum(1, keepdims=True)))
        second = (values[: len(right)].imag < 0)[:, None]
        right, left = (np.where(second, z.imag, z.real) for z in (right * phase, left / phase))
    largest = np.take_along_axis(right, np.abs(right).argmax(1)[:, None], 1)
    right = right * np.sign(largest) / np.linalg.norm(right, axis=1, keepdims=True).clip(1e-300)
    return right, np.linalg.pinv(left.real @ right.T) @ left.real


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues with their errors: the one test of a point's index."""

    values: Array
    errors: Array  # the standard errors of their real parts
    floor: float = 0.0  # below which a real part is zero, however large the sample

    def with_errors(self, errors: Array) -> Spectrum:
        return Spectrum(self.values, errors, self.floor)

    @property
    def unstable(self) -> int:
        """How many modes are likely to be unstable."""
        return int((self.values.real > LIKELY * self.errors + self.floor).sum())

    @property
    def maybe_unstable(self) -> int:
        """How many are not likely to be stable."""
        return int((self.values.real > -LIKELY * self.errors).sum())

    def may_have(self, index: int) -> bool:
        """Whether so many modes are not known to be stable."""
        return int((self.values.real > -SIGNIFICANT * self.errors).sum()) >= index

    def allows(self, index: int) -> bool:
        """Whether the signs that are known fit this index."""
        surely = int((self.values.real > SIGNIFICANT * self.errors + self.floor).sum())
        return surely <= index and self.may_have(index)

    @property
    def shortfalls(self) -> Array:
        """For each value, the factor by which its error must fall before its sign is known."""
        return SIGNIFICANT * self.errors / (np.abs(self.values.real) - self.floor).clip(1e-150)

    @property
    def index(self) -> int | None:
        """The number of unstable modes, if every sign is known."""
        known = np.abs(self.values.real) > SIGNIFICANT * self.errors + self.floor
        return self.unstable if known.all() else None

    @property
    def vanishes(self) -> bool:
        """A real part is zero, and more samples cannot change that."""
        return bool((np.abs(self.values.real) + SIGNIFICANT * self.errors <= 2 * self.floor).any())

    @property
    def softest(self) -> int:
        return int(np.abs(self.values.real).argmin())
