"""The stable points and saddles around a state, and which joins which."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torchgad.core.status import Status
from torchgad.search.result import Result

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Raised whenever the meaning of an entry of the JSON export changes.
_JSON_VERSION = 1
# Entries of x that the table shows.
_SHOWN = 3


class Connection(NamedTuple):
    """What lies on the two sides of a saddle: first against its `v`, and then along it.

    Attributes:
        saddle, minima: places in `Landscape.saddles` and `Landscape.minima`. A side on which the
            descent found no stable point is None. Both may be the same, as for symmetric copies.
        barriers, barrier_stderr: the saddle's height above each minimum, and its standard error.
            None where it is not known, as for any system that is not a gradient.
    """

    saddle: int
    minima: tuple[int | None, int | None]
    barriers: tuple[float | None, float | None]
    barrier_stderr: tuple[float | None, float | None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """What `explore` found.

    Attributes:
        minima, saddles: in the order found. The first minimum is the one that x0 flows to.
        connections: one for each saddle, in the same order.
        status, message: CONVERGED if nothing new appeared, and otherwise why the work ended.
        searches: how many ended with each status. Many departures find no saddle.
        force_calls, derivative_calls: in all.
        periods: of each variable, or zero.
    """

    minima: list[Result]
    saddles: list[Result]
    connections: list[Connection]
    status: Status
    message: str
    searches: dict[Status, int]
    force_calls: int
    derivative_calls: int
    periods: Tensor

    @property
    def complete(self) -> bool:
        """It ended because nothing new appeared. That does not prove that nothing is missing."""
        return self.status is Status.CONVERGED

    def energies(self) -> tuple[list[float | None], list[float | None]]:
        """Of the minima and of the saddles, above the first minimum, by adding up barriers."""
        minima: dict[int | None, float] = {0: 0.0}
        saddles: dict[int, float] = {}
        known = -1
        while known < len(saddles):
            known = len(saddles)
            for link in self.connections:
                pairs = zip(link.minima, link.barriers, strict=True)
                sides = [(end, height) for end, height in pairs if height is not None]
                tops = [minima[end] + height for end, height in sides if end in minima]
                if tops and link.saddle not in saddles:
                    saddles[link.saddle] = tops[0]
                    minima = {end: tops[0] - height for end, height in sides} | minima
        return (
            [minima.get(i) if saddles else None for i in range(len(self.minima))],
            [saddles.get(i) for i in range(len(self.saddles))],
        )

    def _points(self) -> list[tuple[str, Result, float | None]]:
        return [
            (f"{letter}{i}", result, energy)
            for letter, results, energies in zip(
                "ms", (self.minima, self.saddles), self.energies(), strict=True
            )
            for i, (result, energy) in enumerate(zip(results, energies, strict=True))
        ]

    def __repr__(self) -> str:
        rows = [["point", "x", "within", "eigenvalue", "energy", "joins", "barriers"]]
        links = [None] * len(self.minima) + self.connections
        for (name, result, energy), link in zip(self._points(), links, strict=True):
            rows.append([*described(name, result, energy), "", ""])
            if link is not None:
                ends = ("none" if end is None else f"m{end}" for end in link.minima)
                heights = map(_number, link.barriers, link.barrier_stderr)
                known = link.barriers != (None, None)
                rows[-1][-2:] = " – ".join(ends), ", ".join(h or "?" for h in heights) * known
        searches = ", ".join(f"{number:,} {end.value}" for end, number in self.searches.items())
        return "\n".join(
            [
                *table(rows),
                f"searches  {searches or 'none'}",
                f"cost      {self.force_calls:,} force calls, "
                f"{self.derivative_calls:,} derivative products",
                f"status    {self.status.name}: {self.message}",
            ]
        )

    @property
    def _measurements(self) -> list[Result]:
        """What `known=` takes from it."""
        return [*self.minima, *self.saddles]

    def plot(self, axes: Axes | None = None, *, kind: str = "auto") -> Figure:
        """Draw the network, on a new figure unless `axes` is given.

        Args:
            kind: "map" for the positions, or "energy" for the levels of a gradient system.
                "auto" takes the map unless there are energies and x is not in a plane.
        """
        from torchgad.landscapes.plot import draw

        return draw(self, axes, kind)

    def to_networkx(self) -> networkx.MultiGraph:
        """Minima as nodes and saddles as edges, each keyed by its number.

        A saddle that does not have a minimum on both sides is in `graph["loose_saddles"]`.
        """
        try:
            import networkx
        except ImportError as error:
            raise ImportError(
                "to_networkx needs networkx: run `pip install networkx`, or install torchgad "
                "with its extra 'graph'"
            ) from error
        plain = self._plain()
        graph = networkx.MultiGraph(status=plain["status"], loose_saddles=[])
        graph.add_nodes_from(enumerate(plain["minima"]))
        for number, saddle in enumerate(plain["saddles"]):
            if None in saddle["minima"]:
                graph.graph["loose_saddles"].append(saddle)
            else:
                graph.add_edge(*saddle["minima"], key=number, **saddle)
        return graph

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Strict JSON, with null for what is unknown. It is also written to `path`, if given."""
        text = json.dumps(self._plain(), indent=1, allow_nan=False)
        if path is not None:
            Path(path).write_text(text + "\n", encoding="utf-8")
        return text

    def _plain(self) -> dict[str, Any]:
        points = [
            {
                "name": name,
                "x": result.x.tolist(),
                "stderr": _finite(result.stderr.tolist()),
                "error_bound": _finite([result.error_bound])[0],
                "eigenvalues": result.eigenvalues.real.tolist(),
                "frequencies": (result.eigenvalues + 0j).imag.tolist(),
                "energy": energy,
            }
            for name, result, energy in self._points()
        ]
        saddles = points[len(self.minima) :]
        for point, result, link in zip(saddles, self.saddles, self.connections, strict=True):
            point["v"] = result.v.tolist()
            point |= {name: _finite(getattr(link, name)) for name in Connection._fields[1:]}
        return {
            "format": "torchgad landscape",
            "version": _JSON_VERSION,
            "status": self.status.name,
            "message": self.message,
            "force_calls": self.force_calls,
            "derivative_calls": self.derivative_calls,
            "periods": [period or None for period in self.periods.tolist()],
            "minima": points[: len(self.minima)],
            "saddles": saddles,
        }


def described(name: str, result: Result, energy: float | None) -> list[str]:
    """A point's cells in a table: its name, x, error bound, leading eigenvalue and energy."""
    entries = [f"{value:.6g}" for value in result.x[:_SHOWN].tolist()]
    x = "[" + ", ".join(entries + ["…"] * (len(result.x) > _SHOWN)) + "]"
    leading = f"{float(result.eigenvalues[0].real):+.4g}"
    return [name, x, f"{result.error_bound:.0e}", leading, _number(energy)]


def table(rows: list[list[str]]) -> list[str]:
    """Aligned lines, without the columns that have nothing under their heading."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(cells).rstrip() for cells in zip(*padded, strict=True)]


def _finite(values: Any) -> list[Any]:
    return [value if value is not None and math.isfinite(value) else None for value in values]


def _number(value: float | None, error: float | None = None) -> str:
    if value is None:
        return ""
    return f"{value:.4g} ± {error:.1g}" if error and error > 1e-6 * abs(value) else f"{value:.6g}"
