"""The string method of E, Ren and Vanden-Eijnden, on any model of F.

Its nodes relax across the path by damped Newton steps. That needs no energy, and it goes on only
until the tops lie still: a search does the rest for less.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from torch import Tensor

from torchgad.core.state import Array
from torchgad.core.status import NonFinite
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.pathways.guess import Ruler
from torchgad.search.auto import steps
from torchgad.search.auto.choose import choose_surrogate
from torchgad.search.auto.interface import Linearisation
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.trust import TrustRegion
from torchgad.search.problem import Problem

# A node moves by at most this many spacings in a sweep, and lies still below this many.
_REACH, _STILL = 1.0, 0.15
# After it has overshot, its moves are halved, and then grow again by this factor.
_GROWTH = 1.5
# The nodes are spread anew once one spacing is this many times another.
_UNEVEN = 1.8
# A top counts if it stands out by this share of the profile's range.
_PROMINENCE = 0.1


class Top(NamedTuple):
    x: Tensor
    tangent: Tensor
    y: Tensor | None
    height: float  # of the whole profile


class Node(NamedTuple):
    """As it was last measured."""

    here: Linearisation
    move: Array  # across the path
    shift: Array  # what that adds to x
    radius: float
    slope: float  # of the profile, after that move
    y: Tensor | None


class String:
    """`points` (nodes, n) are in the chart's coordinates. The first and the last stay put.

    `energies` are those of the two, or None where the model has no exact one.
    """

    def __init__(
        self, problem: Problem, points: Array, ruler: Ruler, energies: Sequence[Any]
    ) -> None:
        self._energies = energies
        self.surrogate, self.points, self._ruler = choose_surrogate(problem), points.copy(), ruler
        self._nodes: dict[int, Node] = {}
        self._sweeps, self.length = 0, math.inf  # over which F bends

    def _measure(self, x: Array, region: TrustRegion | None) -> Force:
        while (force := self.surrogate.measure(x, region, None)) is None:
            pass
        return force

    def _tangent(self, i: int, force: Array | None = None) -> Array:
        """Given the force, it leans to the side that the flow comes from, or kinks would grow."""
        chords = np.diff(self.points[i - 1 : i + 2], axis=0)
        behind, ahead = (chord / norm(chord) for chord in chords)
        tangent = behind + ahead
        if force is not None:
            pulls = np.array([behind @ force, ahead @ force])
            tangent = tangent + (behind - ahead) * pulls.sum() / (np.abs(pulls).sum() + 1e-300)
        return tangent / (norm(tangent) + 1e-300)

    def _spacing(self, i: int, scales: Array | float = 1.0) -> float:
        return norm((self.points[i + 1] - self.points[i - 1]) / scales) / 2

    def _relaxed(self, i: int) -> Node:
        surrogate, spacing, earlier = self.surrogate, self._spacing(i), self._nodes.get(i)
        region = TrustRegion(_REACH * spacing, self.length)
        force = self._measure(self.points[i], region)
        if force.energy is None:  # a matrix-free search asks for forces alone
            self._energies = (None, None)
        here = surrogate.visit(force, earlier and earlier.here, region)
        tangent = self._tangent(i, force.value)

        def plan(here: Linearisation, radius: float = region.radius) -> Plan:
            heading, pull = here.basis @ tangent, here.basis @ here.force.value
            heading = heading / (norm(heading) + 1e-300)
            modes = steps.modes_across(here.matrix, heading, surrogate.symmetric)
            # A move turns the tangent, and so meets a stiffness of the pull over the spacing.
            least = max(abs(pull @ heading) / spacing, here.least_damping)
            across = pull - pull @ heading * heading
            return steps.climb(modes, modes.signs(0), across, radius, least)

        here = surrogate.resolve(here, tangent, plan)
        move = plan(here).step @ here.basis
        radius = min(region.radius, surrogate.reach(move))
        if earlier is not None:
            overshot = move @ earlier.move < 0
            radius = min(radius, norm(earlier.move) / 2 if overshot else _GROWTH * earlier.radius)
        if norm(move) > radius:
            move = plan(here, radius).step @ here.basis
        slope = -(here.force.value + here.basis @ move @ here.images) @ self._tangent(i)
        shift = surrogate.geometry.destination(here.x, move) - here.x
        return Node(here, move, shift, radius, float(slope), surrogate.source.replicas)

    def _spread(self) -> None:
        lengths = self._ruler.lengths(self.points)
        if lengths.max() > _UNEVEN * lengths.min():
            places = np.r_[0, np.cumsum(lengths + 1e-6 * lengths.max())]
            curve = scipy.interpolate.PchipInterpolator(places, self.points)
            self.points = curve(np.linspace(0, places[-1], len(places)))

    def sweep(self) -> None:
        """Forwards and backwards in turn, so that replicas never have far to go."""
        if not self._sweeps:
            self.length = self.surrogate.begin(self._measure(self.points[0], None))[1]
        for i, node in self._nodes.items():
            self.points[i] += node.shift
        self._spread()
        inner, nodes = range(1, len(self.points) - 1), {}
        self.surrogate.source.foresee(self.points[1:-1])
        for i in reversed(inner) if self._sweeps % 2 else inner:
            with contextlib.suppress(NonFinite):  # its neighbours may lead it elsewhere
                nodes[i] = self._relaxed(i)
        self._nodes, self._sweeps = dict(sorted(nodes.items())), self._sweeps + 1

    @property
    def energies(self) -> Array:
        """At all points, as they were last measured. NaN where none is exact."""
        inner = [self._nodes.get(i) for i in range(1, len(self.points) - 1)]
        found = [self._energies[0], *(n and n.here.force.energy for n in inner), self._energies[1]]
        return np.array(found, dtype=float)

    def only_rises(self, rise: float) -> bool:
        """From its lower end, no energy exceeds a later one by more than this."""
        energies = self.energies[:: 1 if self.energies[0] < self.energies[-1] else -1]
        return bool((np.maximum.accumulate(energies) - energies).max() <= rise)

    def refined(self, factor: int) -> Array:
        """Its points, with more between them."""
        count = len(self.points)
        curve = scipy.interpolate.PchipInterpolator(range(count), self.points)
        return curve(np.linspace(0, count - 1, factor * (count - 1) + 1))

    def is_level(self, rise: float) -> bool:
        """No measured energy exceeds those around it by more, and no step could hide such a top."""
        if not np.isfinite(energies := self.energies).all():
            return False
        behind, ahead = np.minimum.accumulate(energies), np.minimum.accumulate(energies[::-1])[::-1]
        return max((energies - np.maximum(behind, ahead)).max(), *np.abs(np.diff(energies))) <= rise

    def _profile(self) -> tuple[Array, Array, Array]:
        """At the ends and the nodes: the distance along the path, the height and its slope."""
        nodes = self._nodes.values()
        places = np.r_[0, np.cumsum(Ruler().lengths(self.points))][[0, *self._nodes, -1]]
        slopes = np.array([0.0, *(node.slope for node in nodes), 0.0])
        if None in self._energies:
            heights = np.r_[0, np.cumsum(np.diff(places) * (slopes[1:] + slopes[:-1]) / 2)]
        else:
            relaxed = (n.here.force.energy - n.here.force.value @ n.move / 2 for n in nodes)
            heights = np.array([self._energies[0], *relaxed, self._energies[1]])
        return places, heights, slopes

    def _summits(self) -> list[float]:
        """Where the tops lie, counted in nodes. Without a clear one, the flattest place does."""
        places, heights, slopes = self._profile()
        numbers = [0, *self._nodes, len(self.points) - 1]
        fine = np.interp(np.arange(0.1, len(places) - 1, 0.1), range(len(places)), places)
        curve = scipy.interpolate.CubicHermiteSpline(places, heights, slopes)(fine)
        peaks, found = scipy.signal.find_peaks(curve, prominence=0.0)
        if not len(peaks):
            return [numbers[1 + int(np.abs(slopes[1:-1]).argmin())]] if self._nodes else []
        least = min(_PROMINENCE * np.ptp(curve), found["prominences"].max())
        return np.interp(fine[peaks[found["prominences"] >= least]], places, numbers).tolist()

    def is_still(self) -> bool:
        """At its tops."""
        summits, scales = np.array(self._summits()), self._ruler.scales
        return all(
            norm(node.move / scales) <= _STILL * self._spacing(i, scales)
            for i, node in self._nodes.items()
            if (np.abs(summits - i) <= 1).any()
        )

    def tops(self) -> list[Top]:
        points, chart = self.points.copy(), self.surrogate.chart
        for i, node in self._nodes.items():
            points[i] += node.shift
        curve = scipy.interpolate.CubicSpline(range(len(points)), points)
        tops, height = [], float(np.ptp(self._profile()[1]))
        for place in self._summits():
            nearest = min((abs(i - place), i) for i in self._nodes)[1]
            tangent = curve(place, 1)
            x, unit = chart.tensor(chart.wrap(curve(place))), chart.tensor(tangent / norm(tangent))
            tops.append(Top(x, unit, self._nodes[nearest].y, height))
        return tops
