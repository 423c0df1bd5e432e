"""One try at the gap between two minima: a string, and the tops or the flat floor that it shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.estimators.measurements import Measurements
from torchgad.landscapes.alignment import Alignment
from torchgad.models.base import Model
from torchgad.models.chart import host, norm
from torchgad.models.interfaces import Atomistic
from torchgad.models.rigid import RigidBodyModes
from torchgad.pathways import guess
from torchgad.pathways.string import String, Top
from torchgad.search.auto.choose import is_small_and_exact
from torchgad.search.problem import Problem
from torchgad.search.result import Result
from torchgad.spectra.modes import Spectrum

# The nodes of a string and its most sweeps at the first try, where a force call is dear and where
# it is cheap. Each later try adds half as many.
_NODES, _SWEEPS = (8, 16), (8, 40)
# This share of a barrier is negligible. A slope is searched for one at this many times the nodes.
NEGLIGIBLE, _CLOSER = 0.01, 4
# The bow of each try, as a share of the gap. The first only breaks a symmetry.
BOWS = (0.03, -0.1, 0.3, -0.5)


class Floor(NamedTuple):
    """A way between two minima that meets no barrier."""

    x: Tensor
    energy: Tensor
    slope: bool  # it rises to a plateau, and is not level


class Traced(NamedTuple):
    status: Status
    force_calls: int
    derivative_calls: int
    tops: list[Top]
    floor: Floor | None
    measurements: Measurements | None
    failure: str | None  # as the meter has it


def bonds_differ(model: Model, first: Array, second: Array) -> bool:
    """For a free molecule whose elements are known."""
    if not (isinstance(model, Atomistic) and isinstance(model.zero_modes, RigidBodyModes)):
        return False
    return not np.array_equal(model._graph(first), model._graph(second))


def misnumbering(model: Model, alignment: Alignment, start: Array, end: Array) -> str:
    """Return the model's advice if `end` seems to have its like atoms in another order."""
    if not isinstance(model, Atomistic):
        return ""
    given = norm(alignment.nearest(end[alignment.order(end, start)], start) - start)
    return model._describe_misnumbering(start, end, given)


def flatness(result: Result, index: int = 0) -> float:
    """The curvature that cannot be told from zero, if that alone leaves the index in doubt."""
    spectrum = Spectrum(host(result.eigenvalues), host(result.eigenvalue_stderr))
    if result.status is not Status.DEGENERATE or spectrum.index is not None:
        return 0.0
    if (spectrum.values.real > SIGNIFICANT * spectrum.errors).sum() != index:
        return 0.0
    return SIGNIFICANT * float(spectrum.errors[spectrum.softest])


def _looseness(result: Result) -> float:
    """The softest curvature of a minimum that noise has kept from tol."""
    loose = result.status is Status.BUDGET_EXHAUSTED
    return float(result.eigenvalues.abs().min()) if loose else flatness(result)


class Gap:
    """Two minima, with the second aligned to the first. `tries` have failed before."""

    def __init__(
        self, problem: Problem, alignment: Alignment, first: Result, last: Result, tries: int = 0
    ) -> None:
        self._chart, self._minima, self._tries = alignment.chart, (first, last), tries
        start, end = (self._chart.array(minimum.x) for minimum in self._minima)
        # The labels may tell how the bonds change, so a reaction is first tried with them.
        if tries % 2 or not bonds_differ(problem.dynamics.model, start, end):
            end = end[alignment.order(end, start)]
        self._ends = np.stack([start, alignment.nearest(end, start)])
        self._scales = problem.semi_axes(self._chart) / problem.tol
        self._ruler = guess.ruler_for(
            problem.dynamics, self._chart, start, self._ends[1], self._scales
        )

    @property
    def width(self) -> float:
        return float(self._ruler.lengths(self._ends)[0])

    def _first_path(self, nodes: int, way: Array) -> Array:
        start, end = self._ends
        (moving, modes), line = self._chart.restrictions(start), (end - start) / self._scales
        way = way * self._scales
        bow = (way * moving - modes @ way @ modes) / self._scales
        bow = bow - bow @ line * line / (line @ line)
        bow = self._scales * bow * BOWS[self._tries] * norm(line) / max(norm(bow), 1e-6)
        return self._ruler.shortened(guess.bowed(start, end, nodes + 2, bow))

    def _rise(self, string: String, curvature: float, negligible: float | None) -> float:
        # A rough surface has no curvature to tell, and is not flat for that.
        pulls = (float(m.history[-1].force.norm()) for m in self._minima if len(m.history))
        doubt = SIGNIFICANT * max(pulls, default=math.inf) * string.length
        own = min(curvature * string.length**2, doubt)
        across = curvature * norm(np.diff(self._ends, axis=0)) ** 2 / 8
        return own if negligible is None else min(max(own, across), negligible)

    def _floor(self, string: String, slope: bool) -> Floor:
        x = self._chart.tensor(string.points)
        return Floor(x, x.new_tensor(string.energies), slope)

    def _slope(self, problem: Problem, string: String, given: Sequence[bool]) -> String | None:
        """A closer look at a string that only rises to an end which lies on a plateau."""
        first, last = (minimum.energy for minimum in self._minima)
        if first is None or last is None:
            return None
        upper, rise = int(last > first), NEGLIGIBLE * abs(last - first)
        if not (given[upper] and flatness(self._minima[upper]) and string.only_rises(rise)):
            return None
        closer = String(problem, string.refined(_CLOSER), self._ruler, (first, last))
        closer.sweep()
        return closer if closer.only_rises(rise) else None

    def trace(self, problem: Problem, negligible: float | None, given: Sequence[bool]) -> Traced:
        """`problem` starts at the first minimum, and its v0 is the side to which the path bows.

        Between minima that are too flat to place, a rise that such a curvature could make is no
        barrier, as long as it is `negligible`. With no barrier to judge that by, it must lie within
        the doubt of their own energies, since the curvature was measured only beside them.
        `given` says of each minimum whether it is an end of the whole path.
        """
        assert problem.v0 is not None
        cheap, effort = is_small_and_exact(problem.dynamics), 1 + self._tries / 2
        points = self._first_path(round(effort * _NODES[cheap]), self._chart.array(problem.v0[0]))
        first, last = self._minima
        string = String(problem, points, self._ruler, (first.energy, last.energy))
        status, floor = Status.CONVERGED, None
        curvature = max(map(_looseness if negligible else flatness, self._minima))
        try:
            with np.errstate(all="ignore"):
                for _ in range(round(effort * _SWEEPS[cheap])):
                    string.sweep()
                    if curvature and string.is_level(self._rise(string, curvature, negligible)):
                        floor = self._floor(string, False)
                        break
                    if (slope := self._slope(problem, string, given)) is not None:
                        floor = self._floor(slope, True)
                        break
                    if not curvature and string.is_still():
                        break
        except Stop as stop:
            status = stop.status
        meter = problem.dynamics.meter
        calls = (meter.force_calls, meter.derivative_calls)
        failure = (meter.failure or "") if status is Status.NON_FINITE else meter.failure
        return Traced(
            status, *calls, string.tops(), floor, string.surrogate.source.measurements, failure
        )
