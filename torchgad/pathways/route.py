"""The most promising way from one minimum to another, and the gaps that it still has.

Known links cost next to nothing, and a gap the square of its width: the missing-connection search
of Carr, Trygubenko and Wales (J. Chem. Phys. 122, 234903).
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchgad.core.state import Array
from torchgad.pathways.bridge import BOWS

# A gap may be tried this often, and each failure multiplies its cost by this.
MOST_TRIES, _PENALTY = len(BOWS), 3.0
# The cost of a known link over that of the least gap, and of a gap that is given up.
_KNOWN, _GIVEN_UP = 1e-6, 1e3
# A way round the highest saddle is sought if that stands above the rest by this share of the
# barrier, and if the gaps on that way are at most this share of the distance between the ends.
_OUTLIER, _NARROW = 0.25, 0.3

Pair = tuple[int, int]


class Link(NamedTuple):
    """What joins two minima: a saddle, or the flat floor that they share."""

    number: int  # of either
    energy: float | None  # of a saddle, if the model has an exact one
    is_saddle: bool
    forwards: bool = True  # it is crossed from its side 0 to its side 1


class Route(NamedTuple):
    minima: list[int]
    links: list[Link | None]  # between each two, with None for a gap
    width: float  # the root of the sum of the squares of the gaps

    @property
    def gaps(self) -> list[Pair]:
        """Each with the lower number first."""
        pairs = zip(itertools.pairwise(self.minima), self.links, strict=True)
        return [(min(pair), max(pair)) for pair, link in pairs if link is None]

    @property
    def saddles(self) -> list[Link]:
        return [link for link in self.links if link is not None and link.is_saddle]

    @property
    def top(self) -> float:
        return max(map(_level, self.saddles), default=-math.inf)


def _level(link: Link) -> float:
    return -math.inf if link.energy is None else link.energy


@dataclasses.dataclass(frozen=True)
class Atlas:
    widths: Array  # (minima, minima): their distances
    links: Sequence[tuple[int, int, Link]]
    tries: Mapping[Pair, int]
    termini: Pair
    bottom: float | None  # the energy of the first

    def _below(self, ceiling: float) -> Route:
        costs = np.maximum(self.widths / (self.widths.max() or 1.0), _KNOWN) ** 2
        known = _KNOWN * costs[~np.eye(len(costs), dtype=bool)].min(initial=1.0)
        for (a, b), count in self.tries.items():
            cost = costs[a, b] * _PENALTY**count if count < MOST_TRIES else _GIVEN_UP
            costs[a, b] = costs[b, a] = cost
        links: dict[Pair, Link] = {}
        for a, b, link in sorted(self.links, key=lambda item: -_level(item[2])):  # lowest last
            if _level(link) < ceiling:
                links[a, b], links[b, a] = link, link._replace(forwards=False)
                costs[a, b] = costs[b, a] = known
        (start, end) = self.termini
        graph = scipy.sparse.csgraph.csgraph_from_dense(costs, null_value=np.inf)
        onward = scipy.sparse.csgraph.dijkstra(graph, indices=end, return_predecessors=True)[1]
        minima = [start]
        while minima[-1] != end:
            minima.append(int(onward[minima[-1]]))
        pairs = list(itertools.pairwise(minima))
        width = math.hypot(*(self.widths[pair] for pair in pairs if pair not in links))
        return Route(minima, [links.get(pair) for pair in pairs], width)

    def route(self) -> Route:
        """Of several that are whole, the lowest."""
        route = self._below(math.inf)
        while not route.gaps and route.top > -math.inf:
            if (lower := self._below(route.top)).gaps:
                break
            route = lower
        return route

    def detour(self, route: Route) -> Route | None:
        """Round the highest saddle of a whole route, if that looks both needless and avoidable."""
        if self.bottom is None or not route.saddles:
            return None
        other = self._below(route.top)
        outlier = route.top - other.top > _OUTLIER * (route.top - self.bottom)
        fresh = all(self.tries.get(pair, 0) < MOST_TRIES / 2 for pair in other.gaps)
        narrow = other.width < _NARROW * self.widths[self.termini]
        return other if outlier and fresh and narrow else None
