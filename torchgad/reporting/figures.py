"""Pictures of a search, drawn without pyplot so that the user's backend and figures stay as is."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from torch import Tensor

from torchgad.models.dynamics import Dynamics
from torchgad.models.operators import LEAST_FIELD
from torchgad.models.space import wrap
from torchgad.search.history import Report

# TensorBoard shows an image about 350 pixels wide until it is opened, so the text is large.
_SIZE = (4.0, 3.2)
_DPI = 175
# Profiles drawn of a field on a line, snapshots of one on a plane, and components of either.
_PROFILES = 12
_SNAPSHOTS = 4
_COMPONENTS = 3
# Values beyond this overflow in matplotlib's own arithmetic; a search that ran off gets there.
_LARGEST = 1e100


def _array(values: Tensor) -> np.ndarray:
    return values.detach().double().cpu().clamp(-_LARGEST, _LARGEST).numpy()


def field_shape(dynamics: Dynamics) -> tuple[int, ...] | None:
    """(components, *grid) if x is a field. A weighted norm suggests one on a line."""
    model = dynamics.model
    for operator in (model.slow_operator, model.fast_operator, model.noise_covariance):
        if operator is not None and operator.size == dynamics.n:
            return (len(operator.symbol), *operator.shape)
    weighted = model.norm_weights is not None and dynamics.n >= LEAST_FIELD
    return (1, dynamics.n) if weighted else None


def segments(points: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """The steps of a path (k, d) as (pieces, 2, d), each the short way round, and their numbers.

    A step across a cut is there twice: leaving at one edge, and coming in at the other.
    """
    points = wrap(points, periods)
    moves = wrap(points.diff(dim=0), periods)
    leaving = torch.stack([points[:-1], points[:-1] + moves], 1)
    arriving = torch.stack([points[1:] - moves, points[1:]], 1)
    crosses = ((periods > 0) & (points.diff(dim=0).abs() > periods / 2)).any(1)
    numbers = torch.arange(len(moves), dtype=torch.int64, device=points.device)
    return torch.cat([leaving, arriving[crosses]]), torch.cat([numbers, numbers[crosses]])


def _step_colours(figure: Figure, axes: Axes | list[Axes], last: int) -> ScalarMappable:
    colours = ScalarMappable(Normalize(0, max(last, 1)), "viridis")
    figure.colorbar(colours, ax=axes, label="step", ticks=MaxNLocator(5, integer=True))
    return colours


def _draw_path(figure: Figure, points: Tensor, steps: list[int], periods: Tensor) -> None:
    """The two variables that moved most, or the only one against the step."""
    if len(periods) == 1:
        points = torch.cat([points.new_tensor(steps)[:, None], points], 1)
        periods, names = torch.cat([periods.new_zeros(1), periods]), ["step", "x[0]"]
    else:
        reach = wrap(points - points[0], periods).abs().amax(0)
        shown = sorted(reach.topk(2).indices.tolist())
        points, periods, names = points[:, shown], periods[shown], [f"x[{i}]" for i in shown]
    axes = figure.subplots()
    colours = _step_colours(figure, axes, steps[-1]).to_rgba(np.array(steps))
    pieces, numbers = segments(points, periods)
    axes.add_collection(LineCollection(list(_array(pieces)), colors=colours[numbers.tolist()]))
    wrapped = _array(wrap(points, periods))
    axes.scatter(wrapped[:, 0], wrapped[:, 1], s=8, c=colours)
    axes.plot(*wrapped[0], "o", color="black", fillstyle="none", markersize=9, label="start")
    axes.plot(*wrapped[-1], "*", color="crimson", markersize=13, label="end")
    for limits, period, values in zip(
        ("xlim", "ylim"), periods.tolist(), _array(pieces).T, strict=True
    ):
        if period and (np.abs(values) > period / 2).any():
            axes.set(**{limits: (-period / 2, period / 2)})
    axes.set(xlabel=names[0], ylabel=names[1])
    axes.locator_params(nbins=5)
    axes.legend()


def _spread_out(fields: np.ndarray, most: int) -> list[int]:
    """Rows evenly spaced in how far the field has moved, so that a long rest takes only one."""
    travelled = np.linalg.norm(fields - fields[0], axis=1)
    farthest = np.maximum.accumulate(np.nan_to_num(travelled))
    rows = np.searchsorted(farthest, np.linspace(0, farthest[-1], most)[:-1])
    return sorted({*rows.tolist(), len(fields) - 1})


def _draw_profiles(figure: Figure, fields: np.ndarray, steps: list[int]) -> None:
    rows = _spread_out(fields.reshape(len(fields), -1), _PROFILES)
    panels = list(figure.subplots(fields.shape[1], squeeze=False, sharex=True)[:, 0])
    colours = _step_colours(figure, panels, steps[-1]).to_rgba(np.array(steps))
    for component, axes in enumerate(panels):
        for row in rows[1:-1]:
            axes.plot(fields[row, component], color=colours[row], linewidth=1)
        axes.plot(fields[0, component], "--", color="black", linewidth=1, label="start")
        axes.plot(fields[-1, component], color="crimson", linewidth=2, label="end")
        axes.set_ylabel(f"component {component}" if len(panels) > 1 else "x")
    panels[-1].set_xlabel("cell")
    panels[0].legend()


def _draw_snapshots(figure: Figure, fields: np.ndarray, steps: list[int]) -> None:
    rows = _spread_out(fields.reshape(len(fields), -1), _SNAPSHOTS)
    components = fields.shape[1]
    figure.set_size_inches(_SIZE[0], _SIZE[1] * components)
    for component, part in enumerate(figure.subfigures(components, squeeze=False)[:, 0]):
        panels = part.subplots(2, _SNAPSHOTS // 2).ravel()
        shown = np.nan_to_num(fields[rows, component])
        scale = Normalize(shown.min(), shown.max())
        for axes, field, row in itertools.zip_longest(panels, shown, rows):
            axes.set_axis_off()
            if row is not None:
                image = axes.imshow(field.T, origin="lower", norm=scale, cmap="coolwarm")
                axes.set_title("end" if row == rows[-1] else f"step {steps[row]}")
        part.colorbar(image, ax=panels, label=f"component {component}" if components > 1 else "x")


def path_figure(reports: Sequence[Report], end: Tensor, dynamics: Dynamics) -> Figure:
    """The path from the first report to `end`, or for a field its profiles on the way."""
    figure = Figure(_SIZE, _DPI, layout="constrained")
    points = torch.stack([*(report.x for report in reports), end.to(reports[0].x)]).cpu()
    steps = [*(report.step for report in reports), reports[-1].step + 1]
    periods = dynamics.space.periods.cpu()
    shape = field_shape(dynamics)
    if shape is None:
        _draw_path(figure, points, steps, periods)
        return figure
    fields = _array(wrap(points, periods)).reshape(-1, *shape)[:, :_COMPONENTS]
    while fields.ndim > 4:  # the middle slice of a solid
        fields = fields[..., fields.shape[-1] // 2]
    (_draw_profiles if fields.ndim == 3 else _draw_snapshots)(figure, fields, steps)
    return figure


def force_figure(reports: Sequence[Report], dynamics: Dynamics) -> Figure:
    """The force and its error against the cost, on the log scale that both need."""
    figure = Figure(_SIZE, _DPI, layout="constrained")
    axes = figure.subplots()
    calls = [report.force_calls for report in reports]
    for name, label in (("force", "force"), ("force_stderr", "its standard error")):
        sizes = _array(dynamics.space.norm(torch.stack([getattr(r, name) for r in reports])))
        if (sizes > 0).any():
            axes.semilogy(calls, np.where(sizes > 0, sizes, np.nan), ".-", lw=1, ms=4, label=label)
            axes.legend()
    axes.set(xlabel="force calls", ylabel="norm")
    axes.locator_params("x", nbins=4)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.3)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3) in bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
