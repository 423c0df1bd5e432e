"""Control variates for short windows, with coefficients from the windows before.

One such window is too small to fit its own. Coefficients that it had no part in also leave its
mean unbiased and its error true, however poor they are.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import SINGULAR
from torchgad.core.state import Array, Stateful
from torchgad.estimators.controls import Basis
from torchgad.models.chart import host
from torchgad.models.dynamics import Dynamics

# Rows for each control: the fewest that are worth fitting, and the most that are remembered.
_LEAST_ROWS, _MOST_ROWS = 3.0, 25.0
# The controls are rescaled once the spread of f has changed by this factor.
_RESCALED = 2.5


class RunningControls(Stateful):
    """Of powers of f alone: so few replicas cannot show which coordinates are stationary."""

    saved = learned = ("scale", "gram", "rows")

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self.scale: Tensor | None = None  # of f
        self.gram: Array | None = None  # the summed products of f and the controls
        self.rows = 0.0

    def basis(self, x: Tensor, y: Tensor) -> Basis:
        """From samples y (samples, m) of the law at x."""
        force, none = self._dynamics.slow(x, y), torch.zeros_like(y[0])
        spread = torch.where(force.std(0) > 0, force.std(0), 1.0)
        if self.scale is None or (spread / self.scale).log().abs().max() > np.log(_RESCALED):
            self._convert_scale(spread)
        assert self.scale is not None
        return Basis(x, none, none, force.mean(0), self.scale, none, False)

    def _convert_scale(self, scale: Tensor) -> None:
        """Convert the fit to a new `scale` of f, (n,). Block k of the controls is of (f / scale)^k.

        The fit is kept, since jumps of x change the apparent spread of f in most windows.
        """
        if self.gram is not None and self.scale is not None:
            ratios = host(self.scale / scale)
            factors = np.concatenate([ratios**k for k in range(len(self.gram) // len(ratios))])
            self.gram = self.gram * np.outer(factors, factors)
        self.scale = scale

    def reduced(self, values: Array) -> Array:
        """From (..., n + q), f less what the controls explain of it."""
        n, gram = self._dynamics.n, self.gram
        if gram is None or len(gram) == n or self.rows < _LEAST_ROWS * (len(gram) - n):
            return values[..., :n]
        sizes = np.sqrt(gram.diagonal()[n:, None]) + 1e-150
        inner, links = gram[n:, n:] / sizes / sizes.T, gram[n:, :n] / sizes
        coefficients = np.linalg.solve(inner + SINGULAR * np.eye(len(inner)), links) / sizes
        return values[..., :n] - values[..., n:] @ coefficients

    def learn(self, rows: Array) -> None:
        """From rows (k, n + q) that have mean zero, and one variance in every window."""
        n = self._dynamics.n
        kept = min(1.0, _MOST_ROWS * (rows.shape[1] - n) / max(self.rows, 1.0))
        if self.gram is not None:  # rows from where f was far noisier would dominate the fit
            ratios = (rows[:, :n] ** 2).mean(0) * self.rows / self.gram.diagonal()[:n].clip(1e-300)
            kept = min(kept, _RESCALED**2 * float(ratios.mean()))
        self.gram = rows.T @ rows + (0.0 if self.gram is None else kept * self.gram)
        self.rows = len(rows) + kept * self.rows
