"""Coordinates around one structure, in which a group of atoms can turn without stretching.

A straight step along a rotation strains every bond, and a Hessian that has not turned with the
group takes its soft modes for stiff ones. Redundant internal coordinates cure both (Peng et al.,
J. Comput. Chem. 17, 49). To first order a step is Cartesian.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torchgad.core.state import Array
from torchgad.models.chart import norm
from torchgad.models.internals import Internals

# Newton's iterations for the end of a step, and their relative accuracy.
_ITERATIONS, _ACCURACY = 6, 1e-4


class Curvilinear:
    """The step to x + d is the displacement that best explains how the internals have changed."""

    def __init__(self, internals: Internals, allowed: Callable[[Array], Array]) -> None:
        """`allowed` takes the parts of moves that the constraints allow."""
        self._internals, self._allowed = internals, allowed
        slopes, plain = allowed(internals.slopes.toarray()), internals.plain.toarray()
        free = allowed(np.eye(len(plain)))
        plain = free @ plain @ free + np.eye(len(plain)) - free
        weighted = slopes.T * internals.weights
        inverse = np.linalg.inv(weighted @ slopes + plain)
        self._fit, self._plain = inverse @ weighted, inverse @ plain

    def step(self, move: Array) -> tuple[Array, Array]:
        """That which a Cartesian move makes, and its Jacobian in the move."""
        changes, slopes = self._internals.at(move)
        step = self._fit @ changes + self._plain @ move
        return step, self._allowed(self._fit @ slopes) + self._plain

    def move(self, step: Array) -> Array:
        """The inverse of `step`. Where that is not found, the step is taken as it stands."""
        move = step
        for _ in range(_ITERATIONS):
            made, jacobian = self.step(move)
            if norm(made - step) <= _ACCURACY * norm(step):
                return move
            move = move + np.linalg.solve(jacobian, step - made)
        return step
