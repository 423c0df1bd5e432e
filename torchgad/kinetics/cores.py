"""Where a shot has arrived: in the core of a state, which is where its free replicas mostly are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from torchgad.core.state import Array
from torchgad.kinetics.states import UserCores
from torchgad.kinetics.windows import Windows, embedded

# A core holds this share of its basin, where the density is highest. That is judged by the distance
# to this neighbour among so many readings.
_SHARE, _NEIGHBOUR, _READINGS = 0.9, 8, 256
# It begins this far along the way from the dividing plane to its minimum.
_BEYOND = 0.75


class _Core:
    def __init__(self, gaps: Array, periods: Array) -> None:
        rows, self._periods = gaps.reshape(-1, gaps.shape[-1]), periods
        rows = rows[np.random.default_rng(0).permutation(len(rows))[: 2 * _READINGS]]
        spreads = np.maximum(rows.std(0), 1e-300)
        self._scales = np.r_[spreads[periods == 0], np.tile(spreads[periods > 0], 2)]
        self._tree = scipy.spatial.KDTree(embedded(rows[::2], periods) / self._scales)
        self._radius = 1.0
        self._radius = float(np.quantile(self.distances(rows[1::2]), _SHARE))

    def distances(self, gaps: Array) -> Array:
        """Up to 1 inside."""
        points = embedded(gaps, self._periods) / self._scales
        return self._tree.query(points, [_NEIGHBOUR])[0][..., 0] / self._radius


class Cores:
    """For the shots from one gate. `basins` are the free windows of all states.

    Attributes:
        user_core_count: how many of the two cores beside the gate are from `user_cores`.
    """

    def __init__(
        self,
        windows: Windows,
        basins: Sequence[int],
        gate: int,
        user_cores: UserCores | None = None,
    ) -> None:
        chain, engine = windows.chain, windows.engine
        self._chain = chain
        self._cores = [_Core(windows.gaps(number), engine.periods) for number in basins]
        self._normal, self._point = chain.normal(gate), chain.gates[gate]
        self._reaches = _BEYOND * np.abs(
            chain.gaps(chain.x[chain.anchors], self._point) @ self._normal
        )
        self._user_cores = user_cores if user_cores and user_cores.is_between_cores(gate) else None
        self.user_core_count = user_cores.count_adjacent_cores(gate) if user_cores else 0

    def is_user_defined(self, states: Array) -> Array:
        """Return for each state index whether its core is from `user_cores`."""
        cores = self._user_cores
        return np.isin(states, (cores.start_state, cores.end_state) if cores else ())

    def __call__(self, q: Array) -> Array:
        """For rows of q, the state in whose core each lies, or -1."""
        chain, labels = self._chain, np.full(len(q), -1)
        away = np.abs(chain.gaps(q, self._point) @ self._normal)
        if self.user_core_count < 2 and (far := away >= self._reaches.min()).any():
            pairs = zip(self._cores, chain.anchors, strict=True)
            distances = np.array(
                [core.distances(chain.gaps(q[far], point)) for core, point in pairs]
            )
            nearest = distances.argmin(0)
            inside = (distances.min(0) <= 1) & (away[far] >= self._reaches[nearest])
            labels[far] = np.where(inside, nearest, -1)
        if (cores := self._user_cores) is None:
            return labels
        first, last, user_labels = cores.start_state, cores.end_state, cores.compute_labels(q)
        between = np.where((first < labels) & (labels < last), labels, -1)
        return np.where(user_labels < 0, first, np.where(user_labels > 0, last, between))
