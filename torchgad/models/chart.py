"""Orthonormal coordinates on the host, in which a search makes its decisions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgad.core.state import Array
from torchgad.models.dynamics import Dynamics
from torchgad.models.frozen import FrozenModes

# The moves of x over which a zero mode is watched. It is lost once they turn it by this sine.
_NUDGES, _TURNED = 16, 1 / 3


def host(values: Tensor) -> Array:
    """A NumPy copy, in double precision."""
    wide = torch.complex128 if values.is_complex() else torch.float64
    return values.detach().to("cpu", wide, copy=True).numpy()


def norm(vectors: Array) -> float:
    """Of a vector; or of covariance factor (k, n), the root mean square length of the error."""
    return math.sqrt(np.vdot(vectors, vectors).real)


def svd(matrix: Array, full_matrices: bool = True) -> tuple[Array, Array, Array]:
    """NumPy's divide and conquer can fail on repeated singular values, as of orthonormal rows."""
    try:
        left, sizes, right = np.linalg.svd(matrix, full_matrices)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
        left, sizes, right = scipy.linalg.svd(matrix, full_matrices, lapack_driver="gesvd")
    return left, sizes, right


def wrapped(x: Array, periods: Array) -> Array:
    """Applied to a difference, it gives the shortest one. A period of 0 is none."""
    return x - periods * np.round(x / np.where(periods > 0, periods, 1.0))


class Chart:
    """Points and forces times the roots of the norm's weights, as NumPy arrays.

    Small dense algebra is several times faster there than in torch, on any device.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self.root = np.sqrt(host(dynamics.space.weights))
        self.periods = host(dynamics.space.periods) * self.root  # 0 for the non-periodic
        self.shortest_period = float(self.periods[self.periods > 0].min(initial=math.inf))
        self._precision = np.float32 if dynamics.dtype == torch.float32 else np.float64

    def array(self, vectors: Tensor) -> Array:
        return host(vectors) * self.root

    def tensor(self, vectors: Array) -> Tensor:
        return torch.from_numpy(vectors / self.root).to(self._dynamics.device)

    def matrices(self, jacobians: Tensor) -> Array:
        return self.root[:, None] * host(jacobians) / self.root

    def rounded(self, x: Array) -> Array:
        """The point that the model will really see."""
        if getattr(modes := self._dynamics.model.zero_modes, "curved", False):
            x = self.array(modes.retracted(self.tensor(x)))
        return (x / self.root).astype(self._precision) * self.root

    def wrap(self, x: Array) -> Array:
        return x if self.shortest_period == math.inf else wrapped(x, self.periods)

    def _spans(self, modes: Any, x: Tensor, whole: bool) -> tuple[Array, Array]:
        """For each row of x: orthonormal rows, and how many of the first span the zero modes."""
        dynamics, (rows, n) = self._dynamics, x.shape
        found = modes(x.to(dynamics.dtype))
        if not isinstance(found, Tensor) or found.ndim != 3 or found.shape[::2] != (rows, n):
            shape = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(
                f"zero_modes must return shape (batch, k, n) = ({rows}, k, {n}), but returned "
                f"{shape}"
            )
        vectors = self.array(found.nan_to_num(0.0, 0.0, 0.0))
        # Modes may differ in units, so each is normalised, unless it is mere rounding.
        sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
        real = sizes > 10 * dynamics.eps * sizes.max(1, keepdims=True, initial=0.0)
        _, singular, axes = svd(vectors / np.where(real, sizes, math.inf), whole)
        return axes, (singular > math.sqrt(dynamics.eps)).sum(-1)

    def _axes(
        self, modes: Any, x: Tensor, whole: bool, resolution: float | None = None
    ) -> tuple[Array, Array]:
        """As `_spans`, but for the modes that vanish somewhere within `resolution` of x.

        The turn of a nearly straight molecule about its axis is one. It swings round as x moves,
        and at the straight molecule it is a bend like any other.
        """
        axes, ranks = self._spans(modes, x, whole)
        resolution = self._dynamics.resolution if resolution is None else resolution
        for i, rank in enumerate(ranks.tolist() if resolution else ()):
            nudges = resolution * np.random.default_rng(0).standard_normal((_NUDGES, x.shape[1]))
            spans = zip(*self._spans(modes, x[i] + self.tensor(nudges), False), strict=True)
            own = axes[i, :rank]
            turns = np.hstack([own - own @ span[:k].T @ span[:k] for span, k in spans])
            squares, mixes = np.linalg.eigh(turns @ turns.T / _NUDGES)
            axes[i, :rank], ranks[i] = mixes.T @ own, (squares < _TURNED**2).sum()
        return axes, ranks

    def resolution(self, x: Array, step: Array, error: float, length: float) -> float:
        """One at which x has no zero mode that the root lacks. It is never less than today's.

        The root is x + `step`, to within a quarter of that or to `error` in each entry. A step
        says nothing if it is not well within the `length` over which F bends.
        """
        modes, least = self._dynamics.model.zero_modes, self._dynamics.resolution
        modes = modes.others if isinstance(modes, FrozenModes) else modes
        step = step if norm(step) < length / 2 else np.zeros_like(x)
        error = max(error, float(np.abs(step).max()) / 4)
        if modes is None or not 0 < error < math.inf:
            return least

        def count(point: Array, resolution: float) -> int:
            return int(self._axes(modes, self.tensor(point)[None], False, resolution)[1][0])

        wanted = count(x + step, error)
        options = (least, *(max(least, error * 2**k) for k in range(5)))
        return next((option for option in options if count(x, option) <= wanted), least)

    def free_bases(self, x: Tensor) -> list[Array]:
        """For each row of x, orthonormal rows (d, n) that span all but the zero modes."""
        modes = self._dynamics.model.zero_modes
        if modes is None:
            return [np.eye(x.shape[1])] * len(x)
        return [own[rank:].copy() for own, rank in zip(*self._axes(modes, x, True), strict=True)]

    def zero_axes(self, x: Tensor) -> Array:
        """Orthonormal rows (k, n) that span the zero modes at x (n,)."""
        modes = self._dynamics.model.zero_modes
        if modes is None:
            return np.zeros((0, len(x)))
        axes, ranks = self._axes(modes, x[None], False)
        return axes[0, : ranks[0]]

    def allowed(self, moves: Array) -> Array:
        """Their parts that change nothing which a constraint holds."""
        modes = self._dynamics.model.zero_modes
        return modes.allowed(moves) if isinstance(modes, FrozenModes) else moves

    def restrictions(self, x: Array, held: bool = True) -> tuple[Array, Array]:
        """With no n × n matrix: the entries that may move, and orthonormal zero modes (k, n).

        Without `held`, those are the symmetries alone.
        """
        modes, moving = self._dynamics.model.zero_modes, np.ones(len(x), dtype=bool)
        if isinstance(modes, FrozenModes):
            moving = ~modes.mask
            plain = modes.rows is None and not modes.curved
            modes = modes.others if plain or not held else modes.unmasked
        if modes is None:
            return moving, np.zeros((0, len(x)))
        axes, ranks = self._axes(modes, self.tensor(x)[None], False)
        return moving, axes[0, : ranks[0]]
