"""The cores that the `states` argument of `rate` defines, and the checks that they have a rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgad.core.state import Array
from torchgad.kinetics.windows import Windows

States = Callable[[Tensor], Tensor]

# Equally spaced points of the path at which `states` is evaluated. A gap between the cores that
# holds fewer than two of them is too narrow for any affordable time step.
_PROBE_COUNT = 4096
# The probes beside the path are displaced by this many standard deviations of the restraint.
_PROBE_DISPLACEMENT = 3.0
# A plane window covers the coordinates between these quantiles of its samples, so at least a tenth
# of its structures lie beyond any point that it covers.
_COVERED_QUANTILES = (0.1, 0.9)
# The fraction of the dividing plane at which the window may fail to cover the gap.
_MAX_UNCOVERED_FRACTION = 0.05


class UserCores:
    """The two cores of a `states` function, matched to the states of a chain.

    Attributes:
        start_state, end_state: the index of the last state in the start's core, and of the first
            in the end's.
        probe_labels: the labels of fixed points on and beside the path, which identify the cores.
    """

    def __init__(self, states: States, windows: Windows, template: Tensor) -> None:
        """`states` receives the dtype and device of `template`. Raises if the cores are invalid."""
        self._states, self._windows, self._template = states, windows, template
        chain, engine = windows.chain, windows.engine
        labels = self.compute_labels(chain.x[::2])
        start_states, end_states = (chain.owners[::2][labels == side] for side in (-1, 1))
        if not (len(start_states) and len(end_states) and start_states.max() < end_states.min()):
            raise ValueError(
                "states must give -1 at the start's minimum and +1 at the end's, with a barrier "
                f"between them, but gives {labels.tolist()} at the pathway's minima"
            )
        self.start_state, self.end_state = int(start_states.max()), int(end_states.min())
        probes = chain.interpolate_path(_PROBE_COUNT)
        offsets = np.random.default_rng(0).standard_normal(probes.shape)
        offsets *= _PROBE_DISPLACEMENT * np.sqrt(engine.kT / engine.kappa)
        self.probe_labels = self.compute_labels(np.stack([probes, probes + offsets]))
        if not engine.inertial:
            self._require_gap(probes, self.probe_labels[0])

    def compute_labels(self, q: Array, wrap: bool = True) -> Array:
        """Return -1, 0 or 1 for each point of q (..., n), after wrapping its periodic variables."""
        rows = q.reshape(-1, q.shape[-1])
        output = self._states(
            self._template.new_tensor(self._windows.engine.wrap(rows) if wrap else rows)
        )
        try:
            labels = torch.as_tensor(output).detach().cpu().reshape(len(rows))
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(
                f"states must return one number for each of its {len(rows)} rows, but gave "
                f"{output!r:.60}"
            ) from None
        if labels.is_complex() or labels.dtype in (torch.bool, torch.uint8):
            raise ValueError(f"states must return -1, 0 or 1, but its dtype is {labels.dtype}")
        values = labels.double().numpy()
        if not np.isin(values, (-1, 0, 1)).all():
            raise ValueError(f"states must return -1, 0 or 1, but gave {np.unique(values)!r:.60}")
        return values.astype(np.int8).reshape(q.shape[:-1])

    def count_adjacent_cores(self, gate: int) -> int:
        """Return how many of the two states beside this gate have a core from `states`."""
        return (gate == self.start_state) + (gate + 1 == self.end_state)

    def is_between_cores(self, gate: int) -> bool:
        """Return whether a passage from one core to the other crosses this gate."""
        return self.start_state <= gate < self.end_state

    def _require_gap(self, probes: Array, labels: Array) -> None:
        """Raise if the cores touch on the path: a diffusion crosses a surface infinitely often."""
        indices = labels.nonzero()[0]
        touching = (np.diff(labels[indices]) != 0) & (np.diff(indices) <= 2)
        if touching.any():
            point = self._format_point(probes[indices[touching.argmax()]])
            raise ValueError(
                f"states must give 0 between its two cores, over at least 1/{_PROBE_COUNT // 2} of "
                f"the path, but they meet at {point}. "
                "Overdamped dynamics recross a shared boundary infinitely often, so it has no rate"
            )

    def require_consistent_basins(self, basins: Sequence[int]) -> None:
        """Raise unless each core is visited by its own basin and cuts through no other.

        Args:
            basins: the index of the unrestrained window of each state.
        """
        chain = self._windows.chain
        for state, window in enumerate(basins):
            q = chain.x[chain.anchors[state]] + np.concatenate(self._windows.gaps(window))
            labels = self.compute_labels(q)
            expected = (state >= self.end_state) - (state <= self.start_state)
            minimum = self._format_point(chain.x[chain.anchors[state]])
            if state in (self.start_state, self.end_state) and expected not in labels:
                raise ValueError(
                    f"states must give {expected:+d} in a region that the dynamics reach, but does "
                    f"at none of {len(q):,} samples of the basin at {minimum}. Enlarge that core"
                )
            misplaced = (labels != 0) & (labels != expected) & (chain.assign_states(q) == state)
            if misplaced.any():
                index = misplaced.argmax()
                raise ValueError(
                    f"states must keep each core out of the other basins, but gives "
                    f"{labels[index]:+d} at {self._format_point(q[index])}, which is nearer to the "
                    f"minimum at {minimum} than to any saddle. Passages there cross no barrier"
                )

    def is_gap_covered(self, plane: int) -> bool:
        """Return whether the window with this index samples the region between the cores.

        It does not where one core contains the plane and the window's range on both sides of it.
        """
        springs = self._windows.items[plane].springs
        displacements = np.concatenate(self._windows.gaps(plane))
        coordinates = displacements @ springs.normal
        direction = springs.normal / self._windows.engine.kappa
        shifts = np.r_[0, np.quantile(coordinates, _COVERED_QUANTILES)][:, None] - coordinates
        points = displacements + shifts[..., None] * direction / (direction @ springs.normal)
        labels = self.compute_labels(springs.centre + points)
        return bool((np.abs(labels.sum(0)) == len(labels)).mean() <= _MAX_UNCOVERED_FRACTION)

    def _format_point(self, q: Array) -> str:
        return np.array2string(self._windows.engine.wrap(q), precision=3, threshold=8)
