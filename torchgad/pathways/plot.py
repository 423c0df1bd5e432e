"""The picture of a pathway: its profile, and for two variables its course over the surface."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchgad.core.confidence import LIKELY
from torchgad.core.state import Array
from torchgad.estimators.force import Force
from torchgad.landscapes.plot import canvas, figure_of, mark
from torchgad.models.chart import host
from torchgad.pathways import profile

# Variables that are drawn where there is no energy, and saddles whose modes are named.
_SHOWN = 4
# Exact forces get this share of their size as an error, which keeps a picture of them smooth.
_FLOOR = 1e-3


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _smooth(along: Array, values: Array) -> tuple[Array, Array]:
    """From one stationary point to the next."""
    rising = np.diff(along, prepend=-np.inf) > 0
    if rising.sum() < 3 or not np.isfinite(values).all():
        return along, values
    fine = np.linspace(along[0], along[-1], 100)
    return fine, scipy.interpolate.PchipInterpolator(along[rising], values[rising])(fine)


def _marks(pathway: Any, axes: Axes, places: Array) -> None:
    mark(
        axes,
        *(places[[row for name, _, row in pathway._points() if name[0] == kind]] for kind in "ms"),
    )


def _draw_profile(pathway: Any, axes: Axes) -> None:
    units = pathway._units
    along = host(pathway.distance)
    x = host(pathway.path)
    energy = pathway.energy
    axes.set_xlabel(_label("distance along the path", units.x[0] if len(set(units.x)) == 1 else ""))
    axes.set_ylabel("x" if energy is None else _label("energy above m0", units.energy))
    if not len(x):
        return
    if energy is None:
        curves = {f"x[{i}]": x[:, i] for i in sorted(np.ptp(x, axis=0).argsort()[-_SHOWN:])}
    else:
        curves = {"_energy": host(energy)}
    errors = 0 * along if pathway.energy_stderr is None else host(pathway.energy_stderr)
    for number, (label, values) in enumerate(curves.items()):
        colour = "0.3" if energy is not None else f"C{number + 1}"
        axes.plot([], [], color=colour, label=label)
        for (first, _, a), (second, _, b) in itertools.pairwise(pathway._points()):
            own = slice(a, b + 1)
            fine, curve = _smooth(along[own], values[own])
            axes.plot(fine, curve, ":" if first[0] == second[0] else "-", color=colour)
            if (errors[own] > 0).any():
                band = LIKELY * np.interp(fine, along[own], errors[own])
                axes.fill_between(fine, curve - band, curve + band, color=colour, alpha=0.25, lw=0)
    _marks(pathway, axes, places := np.stack([along, next(iter(curves.values()))], 1))
    for saddle, row in ((point, row) for name, point, row in pathway._points() if name[0] == "s"):
        if len(pathway.saddles) <= _SHOWN and (mode := saddle._mode(pathway._labels, "\n")):
            style: dict[str, Any] = {"fontsize": "x-small", "ha": "center", "va": "bottom"}
            axes.annotate(mode, places[row], (0, 16), textcoords="offset points", **style)
            axes.margins(y=0.25)


def _draw_map(pathway: Any, axes: Axes) -> None:
    periods, weights = host(pathway.landscape.periods), pathway._weights
    path = profile.unwrapped(host(pathway.path), periods)
    (x, force, stderr) = map(host, pathway._forces)
    errors = stderr.clip(_FLOOR * np.abs(force).max()) * weights
    items = list(map(Force, x, force * weights, map(np.diag, errors)))
    across, up, energy = profile.contours(profile.regression(items, path, periods), path)
    units = (*pathway._units.x, "", "")[:2]
    scales = np.array([180 / np.pi if unit == "rad" else 1.0 for unit in units])
    top = float(pathway.energy.max()) + 0.3 * float(np.ptp(host(pathway.energy)))
    # The darkest colours are left out, so that the path and its labels show on the minima.
    colours: dict[str, Any] = {"cmap": "YlGnBu_r", "vmin": 1.5 * np.nanmin(energy) - top / 2}
    filled = axes.contourf(
        across * scales[0], up * scales[1], np.minimum(energy, top), 14, **colours
    )
    figure_of(axes).colorbar(
        filled, ax=axes, label=_label("energy above m0", pathway._units.energy)
    )
    axes.plot(*(path * scales).T, color="0.15")
    _marks(pathway, axes, path * scales)
    names = [_label(f"x[{i}]", unit.replace("rad", "degrees")) for i, unit in enumerate(units)]
    axes.set(xlabel=names[0], ylabel=names[1])


def draw(pathway: Any, axes: Axes | None) -> Figure:
    whole = pathway.energy is not None and pathway.saddles and not pathway.gaps
    if axes is None and whole and pathway.path.shape[1] == 2 and pathway._forces is not None:
        axes, plane = Figure(figsize=(10.0, 4.0), dpi=150, layout="constrained").subplots(1, 2)
        _draw_map(pathway, plane)
    _draw_profile(pathway, axes := canvas(axes))
    return figure_of(axes)
