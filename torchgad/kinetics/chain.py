"""A pathway as kinetics sees it: long-lived states, and the bottlenecks between them."""

from __future__ import annotations

import itertools
from collections.abc import Collection

import numpy as np

from torchgad.core.state import Array
from torchgad.engines.umbrella import Umbrellas
from torchgad.models.chart import host
from torchgad.pathways.pathway import Pathway
from torchgad.pathways.profile import unwrapped

# In kT. A minimum behind a lower barrier keeps no trajectory for long, and so is no state.
_SHALLOW = 3.0
# A window on a barrier is this many times as stiff as it must be to hold the system there.
_HOLD = 4.0


def long_lived(levels: Array, kept: Collection[int] = ()) -> list[int]:
    """Of minima and saddles in turn, with these energies over kT, the points that remain.

    The lowest barrier goes, with the minimum that it holds, until all are high or one is left.
    Saddles that are `kept` stay in any case.
    """
    points = list(range(len(levels)))
    while len(points) > 3:
        pairs = [pair for pair in itertools.pairwise(points) if not set(pair) & set(kept)]
        lowest = min(pairs, key=lambda pair: np.ptp(levels[list(pair)]), default=None)
        if lowest is None or np.ptp(levels[list(lowest)]) >= _SHALLOW:
            break
        points = [point for point in points if point not in lowest]
    return points


class Chain:
    """Points are numbered along the pathway, so minima are even and saddles odd.

    Attributes:
        x: of each point, with the turns that the path makes about periodic axes.
        anchors, gates: the deepest minimum of each state, and the saddles between the states.
        owners: of each point, its state, or -1 for a gate.
        lingering: by how much the shallow minima may lengthen a shot.
    """

    def __init__(self, pathway: Pathway, engine: Umbrellas, kept: Collection[int] = ()) -> None:
        assert pathway.energy is not None
        self._engine, (_, self.results, rows) = engine, zip(*pathway._points(), strict=True)
        self._path = unwrapped(host(pathway.path), engine.periods)
        self.x = self._path[list(rows)]
        self.levels = host(pathway.energy)[list(rows)] / engine.kT
        points = long_lived(self.levels, kept)
        self.anchors, self.gates = points[::2], points[1::2]
        self.owners = np.searchsorted(self.gates, range(len(rows)))
        self.owners[self.gates] = -1
        self.lingering = np.exp(_SHALLOW * (len(points) < len(rows)))

    def gaps(self, q: Array, point: int) -> Array:
        return self._engine.wrap(q - self.x[point])

    def normal(self, gate: int) -> Array:
        """That of the `Springs` which hold the system on the dividing plane through a saddle."""
        engine, point = self._engine, self.gates[gate]
        saddle, sides = self.results[point], self.anchors[gate : gate + 2]
        way = host(saddle.w * engine.dynamics.space.weights)
        # A flat top may hide steep flanks, so a quartic through each minimum counts too.
        drops = self.levels[point] - self.levels[sides]
        reaches = (self.x[sides] - self.x[point]) @ way
        quartic = 4 * engine.kT * (drops / (reaches**2).clip(1e-300)).max()
        stiffness = _HOLD * max(float(saddle.eigenvalues[0].real), quartic)
        return way * min(stiffness, 1 / (way**2 / engine.kappa).sum()) ** 0.5

    def interpolate_path(self, point_count: int) -> Array:
        """Return (point_count, n) points of the path, equally spaced in the metric of kappa."""
        lengths = np.r_[0, np.sqrt(np.diff(self._path, axis=0) ** 2 @ self._engine.kappa).cumsum()]
        grid = np.linspace(0, lengths[-1], point_count)
        return np.stack([np.interp(grid, lengths, column) for column in self._path.T], 1)

    def assign_states(self, q: Array) -> Array:
        """Return the state of the point nearest to each q (..., n), or -1 if that is a saddle."""
        squares = [self.gaps(q, point) ** 2 @ self._engine.kappa for point in range(len(self.x))]
        nearest = np.argmin(squares, 0)
        return np.where(nearest % 2 == 0, self.owners[nearest], -1)

    def has_left(self, q: Array, state: int) -> Array:
        """For rows of q, whether the nearest point is a minimum of another state."""
        return ~np.isin(self.assign_states(q), (-1, state))
