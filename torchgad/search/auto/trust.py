"""The trust region.

Its radius follows the misfit: how much the error in the predicted force would have changed the
step, relative to the step. That ratio has no units, and counts only what noise does not explain.
"""

from __future__ import annotations

import dataclasses
import math

from torchgad.core.confidence import LIKELY
from torchgad.core.state import Array, record
from torchgad.models.chart import norm

# The misfit that the radius aims at. A descent must keep to the flow's path, while an ascent need
# only get there.
ASCENT, DESCENT = 0.3, 0.1
# A step with this many times as much is taken back.
REFUSED = 3.0
# The factor by which one step may change the radius either way. A misfit that is partly a secant
# model's own error says less about the force, so the radius then grows slowly, as in a descent.
_MOST_FACTOR, _CAUTIOUS_FACTOR = 4.0, 2.0
# As fractions of the length over which F bends: the first radius, and the least after a secant
# model has been renewed, since what shrank it may have been that model's error.
_FIRST_RADIUS, _RENEWED_RADIUS = 0.25, 0.05
# Before a step, F is taken to bend over so many tol or this share of |x|, the only lengths known.
_FIRST_LENGTH = (80.0, 0.04)
# Tiny steps in a row that may fail before noise or rounding is taken to be the cause.
MOST_STALLS = 4


@record
@dataclasses.dataclass(frozen=True)
class TrustRegion:
    radius: float
    length: float  # over which F bends

    @staticmethod
    def first(length: float) -> TrustRegion:
        return TrustRegion(_FIRST_RADIUS * length, length)

    def renewed(self) -> TrustRegion:
        return TrustRegion(max(self.radius, _RENEWED_RADIUS * self.length), self.length)

    def after(
        self, size: float, misfit: float, limited: bool, fresh: bool, ascent: bool
    ) -> TrustRegion:
        """After a step of this size, whose misfit is a multiple of the aim."""
        most = _MOST_FACTOR if fresh and ascent else _CAUTIOUS_FACTOR
        wanted = min(size, self.radius) * min(max(1 / max(misfit, 1e-9), 1 / _MOST_FACTOR), most)
        if misfit >= REFUSED:
            return TrustRegion(wanted, self.length)
        if not limited:
            return TrustRegion(max(self.radius, wanted), self.length)
        # Only the misfit of a fresh DF shows that the force bends sooner than was thought.
        least = self.length / _MOST_FACTOR if fresh else self.length
        return TrustRegion(wanted, max(wanted / _FIRST_RADIUS, least))


def first_length(tol: float, size: float) -> float:
    """A guess of the length over which F bends, at a point whose norm is `size`."""
    return max(_FIRST_LENGTH[0] * tol, _FIRST_LENGTH[1] * size)


def aim(ascent: bool) -> float:
    """The share of a step to which it must be right."""
    return ASCENT if ascent else DESCENT


def misfit(shifts: Array, size: float, ascent: bool) -> float:
    """As a multiple of the aim, from the change of a step of this size and then its noise."""
    miss, allowed = norm(shifts[0]), aim(ascent) * max(size, 1e-300)
    return max(miss - LIKELY * norm(shifts[1:]), 0.0) / allowed if miss < math.inf else math.inf
