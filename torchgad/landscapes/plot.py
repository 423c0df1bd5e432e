"""Pictures of a landscape and of a pathway, drawn without pyplot."""

from __future__ import annotations

import collections
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from torchgad.core.arguments import choice
from torchgad.core.state import Array
from torchgad.models.space import wrap
from torchgad.reporting.figures import segments

# With more points of a kind than this, their names would hide each other.
_MOST_NAMES = 16
_MINIMUM: dict[str, Any] = {"marker": "o", "color": "tab:blue", "s": 60, "label": "minimum"}
_SADDLE: dict[str, Any] = {"marker": "X", "color": "crimson", "s": 45, "label": "saddle"}


def _positions(landscape: Any, axes: Axes) -> tuple[Tensor, Tensor]:
    """The two variables that differ most among the points, and their periods."""
    results = [*landscape.minima, *landscape.saddles]
    x = torch.stack([result.x.detach().double().cpu() for result in results])
    periods = landscape.periods.cpu()
    if len(periods) == 1:
        axes.set(xlabel="x[0]", yticks=[])
        return torch.cat([x, torch.zeros_like(x)], 1), torch.cat([periods, 0 * periods])
    shown = sorted(wrap(x - x[0], periods).abs().amax(0).topk(2).indices.tolist())
    axes.set(xlabel=f"x[{shown[0]}]", ylabel=f"x[{shown[1]}]")
    for limits, period in zip(("xlim", "ylim"), periods[shown].tolist(), strict=True):
        if period:
            axes.set(**{limits: (-0.53 * period, 0.53 * period)})
    return x[:, shown], periods[shown]


def _levels(landscape: Any, axes: Axes) -> tuple[Tensor, Tensor]:
    """The minima side by side, and each saddle between its own. Unknown levels are NaN."""
    count = len(landscape.minima)
    places = [float(i) for i in range(count)]
    if landscape.periods.numel() == 1:
        places = [float(result.x.detach()) for result in (*landscape.minima, *landscape.saddles)]
        axes.set(xlabel="x[0]")
    else:
        seen: collections.Counter[float] = collections.Counter()
        for link in landscape.connections:
            ends = [end for end in link.minima if end is not None] or [count]
            middle = sum(ends) / len(ends)
            seen[middle] += 1
            turn = seen[middle] + middle.is_integer()  # never straight above a minimum
            places.append(middle + 0.2 * (turn // 2 % 3) * (-1) ** turn)
        axes.set(xticks=[])
    minima, saddles = landscape.energies()
    heights = [torch.nan if energy is None else energy for energy in (*minima, *saddles)]
    axes.set(ylabel="energy above m0")
    points = torch.tensor([places, heights], dtype=torch.float64, device="cpu").T
    return points, points.new_zeros(2)


def canvas(axes: Axes | None) -> Axes:
    return axes or Figure(figsize=(5.0, 4.0), dpi=150, layout="constrained").subplots()


def figure_of(axes: Axes) -> Figure:
    figure = axes.figure.figure
    assert isinstance(figure, Figure)
    return figure


def mark(axes: Axes, minima: Array, saddles: Array) -> None:
    """Both are (points, 2)."""
    for letter, group, style in (("m", minima, _MINIMUM), ("s", saddles, _SADDLE)):
        axes.scatter(*group.T, zorder=3, edgecolors="white", linewidths=0.5, **style)
        for i, point in enumerate(group.tolist() if len(group) <= _MOST_NAMES else []):
            axes.annotate(f"{letter}{i}", point, xytext=(5, 5), textcoords="offset points")
    axes.margins(0.1)
    axes.legend()


def draw(landscape: Any, axes: Axes | None, kind: str) -> Figure:
    levelled = any(energy is not None for energy in landscape.energies()[1])
    if choice("kind", kind, ("auto", "map", "energy")) == "auto":
        kind = "energy" if levelled and len(landscape.periods) != 2 else "map"
    if kind == "energy" and not levelled:
        raise ValueError("kind='energy' needs barriers, but this landscape has none. Use 'map'")
    axes = canvas(axes)
    if landscape.minima:
        points, periods = (_levels if kind == "energy" else _positions)(landscape, axes)
        minima, saddles = points[: len(landscape.minima)], points[len(landscape.minima) :]
        pieces = [
            piece.numpy()
            for link in landscape.connections
            for end in link.minima
            if end is not None
            for piece in segments(torch.stack([saddles[link.saddle], minima[end]]), periods)[0]
        ]
        axes.add_collection(LineCollection(pieces, colors="0.4", linewidths=0.8))
        mark(axes, minima.numpy(), saddles.numpy())
    return figure_of(axes)
