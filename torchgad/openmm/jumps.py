"""Where a variable is discontinuous, found from its values, and whether that is a period."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

# An interval is halved this often, so that the slope adds some 1e-10 of its change to a jump.
_HALVINGS = 32
# The halvings spent on one segment: enough to follow two or three jumps to their ends.
_MOST_HALVINGS = 100
# A survey walks a polygon of random structures at each of these sizes in nm, from a bond to a
# large box. About one edge in four crosses the cut of an angle.
_SIZES, _EDGES = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0), 8
# The smallest jump that it sees, as a share of the variable's range along the edge.
_RESOLUTION = 1e-3
# Jumps that agree to this many digits are equal. Rounding to them makes a period reproducible.
_DIGITS = 7
_FULL_TURNS = (math.tau, 360.0)


def jumps_along(
    function: Callable[[float], float], values: list[float], least: float, period: float = 0.0
) -> list[float]:
    """The sizes above `least` of the jumps on [0, 1], given the values at its five quarter points.

    Under bisection a fourth difference vanishes where the function is continuous, and stays at
    least as large as a jump. Whole periods are no jump.
    """
    found, pending = [], [(0.0, 0, values)]
    for _ in range(_MOST_HALVINGS):
        while pending:
            start, depth, v = pending.pop()
            if not math.isfinite(sum(v)):
                continue
            rises = [after - before for before, after in zip(v, v[1:], strict=False)]
            a, b, c, d = [math.remainder(rise, period) for rise in rises] if period else rises
            if abs(a - 3 * b + 3 * c - d) > least:
                break
        else:
            break
        if depth == _HALVINGS:
            found.append(max(map(abs, (a, b, c, d))))
            continue
        eighth = 0.5**depth / 8
        new = [function(start + i * eighth) for i in (1, 3, 5, 7)]
        pending.append((start, depth + 1, [v[0], new[0], v[1], new[1], v[2]]))
        pending.append((start + 4 * eighth, depth + 1, [v[2], new[2], v[3], new[3], v[4]]))
    return [size for size in found if size > least]


def is_multiple(size: float, period: float) -> bool:
    return bool(period) and abs(math.remainder(size, period)) <= 10.0 ** (1 - _DIGITS) * size


@dataclasses.dataclass(frozen=True)
class Survey:
    """The values that a variable took on random structures, and the jumps between them."""

    values: tuple[float, ...]
    jumps: tuple[float, ...]

    @property
    def period(self) -> float:
        """The one size of all jumps if it joins the two ends of the range, and otherwise 0.

        A sum of angles has a wider range, and is an angle all the same.
        """
        size = min(self.jumps, default=0.0)
        if not size or not all(is_multiple(jump, size) for jump in self.jumps):
            return 0.0
        for turn in _FULL_TURNS:
            if round(size / turn) == 1 and is_multiple(size, turn):
                return turn
        gaps = np.diff(np.sort(self.values))
        # The values must also fill that range, as those of a step do not.
        circle = gaps.sum() <= size * (1 + 10.0**-_DIGITS) and gaps.max() < gaps.sum() / 2
        return float(f"{size:.{_DIGITS}g}") if circle else 0.0


def survey(variable: Callable[[np.ndarray], float], atoms: int) -> Survey:
    """Of a function of the positions, (atoms, 3)."""
    random = np.random.default_rng(0)
    values, jumps = [], []
    for size in _SIZES:
        end = size * random.standard_normal((atoms, 3))
        for _ in range(_EDGES):
            # A shift of all atoms moves the centre of a large group too.
            start, end = end, size * (random.standard_normal((atoms, 3)) + random.normal(size=3))

            def along(t: float, start: np.ndarray = start, end: np.ndarray = end) -> float:
                return variable(start + t * (end - start))

            quarters = [along(i / 4) for i in range(5)]
            if math.isfinite(sum(quarters)):
                values += quarters
                rounding = 10.0**-_DIGITS * max(map(abs, quarters))
                least = max(_RESOLUTION * (max(quarters) - min(quarters)), rounding)
                jumps += jumps_along(along, quarters, least)
    return Survey(tuple(values), tuple(jumps))
