"""The chain of stable points and saddles from one state to another."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchgad.core.status import Status
from torchgad.estimators.measurements import Measurements
from torchgad.landscapes.landscape import Landscape, described, table
from torchgad.models.interfaces import Units
from torchgad.search.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pathway:
    """What `connect` found.

    Attributes:
        minima, saddles: in order from `start` to `end`. A whole chain has one more minimum.
        gaps: each i for which no saddle is known to join `minima[i]` and `minima[i + 1]`.
        path: (points, n) along the descents, through all of those.
        distance, energy, energy_stderr: (points,) from the first minimum. The energy is exact, or
            else the work along the path, pinned to the measured heights. Its standard error is NaN
            where none is known. Both are None if the model is no gradient.
        barrier, barrier_stderr: the highest saddle above the first minimum, and its standard
            error. None unless the model is a gradient and the chain is whole.
        status, message: why the work ended, and what to try.
        force_calls, descent_calls: in all, and those of them that led down to minima.
        landscape: every point that was met, on the chain or not.
    """

    minima: list[Result]
    saddles: list[Result]
    gaps: list[int]
    path: Tensor
    distance: Tensor
    energy: Tensor | None
    barrier: float | None
    barrier_stderr: float | None
    status: Status
    message: str
    force_calls: int
    landscape: Landscape
    _rows: list[int]  # of `path`: the minima and the saddles, in their order
    descent_calls: int = 0
    _energies: tuple[float, ...] = ()  # of each point of `path`, or NaN where none is exact
    _measurements: tuple[Measurements, ...] = ()  # what `known=` takes from it
    _forces: Any = None  # and `MeanForces`: x, F and its standard error
    energy_stderr: Tensor | None = None
    _units: Units = Units()
    _weights: Any = 1.0  # of the norm
    _labels: tuple[str, ...] = ()  # of the variables

    @property
    def converged(self) -> bool:
        """Descents from each saddle were seen to reach its two neighbours: the chain is whole."""
        return self.status is Status.CONVERGED

    def _points(self) -> list[tuple[str, Result, int]]:
        """The names, the results and their rows of `path`."""
        points, saddles = [], iter(enumerate(self.saddles))
        for i, minimum in enumerate(self.minima):
            if i and i - 1 not in self.gaps:
                number, saddle = next(saddles)
                points.append((f"s{number}", saddle))
            points.append((f"m{i}", minimum))
        return [(*point, row) for point, row in zip(points, self._rows, strict=True)]

    def __repr__(self) -> str:
        rows = [["point", "x", "within", "eigenvalue", "energy"]]
        for name, result, row in self._points():
            energy = math.nan if self.energy is None else float(self.energy[row])
            rows.append(described(name, result, None if math.isnan(energy) else energy))
        lines = table(rows)
        modes = (saddle._mode(self._labels) for saddle in self.saddles)
        lines += [f"mode s{i}  {mode}" for i, mode in enumerate(modes) if mode]
        if self.barrier is not None:
            lines.append(f"barrier  {self.barrier:.7g} ± {self.barrier_stderr:.1e}")
        lines.append(
            f"cost     {self.force_calls:,} force calls, {self.descent_calls:,} in descents"
        )
        return "\n".join([*lines, f"status   {self.status.name}: {self.message}"])

    def plot(self, axes: Axes | None = None) -> Figure:
        """The profile along the path, on a new figure unless `axes` is given. Gaps are dotted.

        The band is two standard errors. With two variables, a new figure also has the path over the
        surface that the measurements give. A model that is no gradient has no profile, so the
        variables that change most are drawn.
        """
        from torchgad.pathways.plot import draw

        return draw(self, axes)
