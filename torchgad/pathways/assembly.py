"""From the descents along a route to a `Pathway`, all in the frame of its first minimum."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgad.barriers.resolution import estimate_energy_resolution
from torchgad.core.state import Array
from torchgad.core.status import Status
from torchgad.engines.shared import make_sampler
from torchgad.estimators.measurements import MOST_VARIABLES
from torchgad.landscapes.alignment import Alignment
from torchgad.landscapes.landscape import Landscape
from torchgad.models.chart import Chart, host, norm
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Restrained
from torchgad.pathways import profile
from torchgad.pathways.pathway import Pathway
from torchgad.search import messages
from torchgad.search.problem import Problem
from torchgad.search.result import Result

# A direction is carried along by a difference of this length, relative to x.
_NUDGE = 1e-5


class Leg(NamedTuple):
    """From one minimum to the next, over a saddle, along a flat floor or up a slope."""

    x: Tensor
    force: Tensor
    energy: Tensor  # NaN where none is exact
    saddle: Result | None = None
    top: int = 0  # its row
    heights: tuple[tuple[float, float] | None, ...] = ()  # above both ends, with their errors
    slope: bool = False  # it leads to a plateau, with no barrier


class _Frame:
    """Takes each point to its copy beside the last. Replicas could not follow, so those stay."""

    def __init__(self, dynamics: Dynamics, alignment: Alignment, first: Tensor) -> None:
        self._alignment, self._dynamics = alignment, dynamics
        self._moves = dynamics.model.zero_modes is not None and not dynamics.sampled
        self._last = alignment.chart.array(first)
        self.distances = [0.0]  # along the points so far

    def point(self, point: Tensor) -> Tensor:
        chart, x = self._alignment.chart, self._alignment.chart.array(point)
        order = self._alignment.order(x, self._last)
        beside = self._alignment.nearest(x[order], self._last)
        self.distances.append(self.distances[-1] + norm(beside - self._last))
        self._last = beside[order.argsort()]  # twins keep their labels
        return self._dynamics.space.wrap(
            chart.tensor(self._last) if self._moves else point.double()
        )

    def result(self, result: Result) -> Result:
        chart, x = self._alignment.chart, self.point(result.x)
        if not self._moves:
            return result

        def carried(vector: Tensor) -> Tensor:
            if not vector.numel():
                return vector
            old, way = chart.array(result.x), chart.array(vector)
            size = _NUDGE * (norm(old) or 1.0) / norm(way)
            new = self._alignment.nearest(old + size * way, self._last) - self._last
            return chart.tensor(new / size).to(vector.dtype)

        # A rotation mixes the errors of the entries.
        stderr = result.stderr.square().mean().sqrt().expand_as(x).clone()
        v, w = carried(result.v), carried(result.w)
        return dataclasses.replace(result, x=x.to(result.x.dtype), stderr=stderr, v=v, w=w)


def rise(dynamics: Dynamics, leg: Leg) -> Array:
    """Its exact energies; or else its work, with each side scaled to the measured height."""
    if bool(leg.energy.isfinite().all()):
        return host(leg.energy - leg.energy[0])
    space = dynamics.space
    steps = space.wrap(leg.x.diff(dim=0))
    work = -space.inner(steps, leg.force[1:] + leg.force[:-1]).cpu().numpy() / 2
    sides = (work[: leg.top], work[leg.top :])
    for side, height, sign in zip(sides, leg.heights, (1, -1), strict=False):
        if height is not None:
            sizes = np.abs(side) + 1e-300
            side += (sign * height[0] - side.sum()) * sizes / sizes.sum()
    return np.r_[0, np.cumsum(work)]


def _remarks(pathway: Pathway, tol: float) -> list[str]:
    saddles, points = len(pathway.saddles), [*pathway.minima, *pathway.saddles]
    remarks = []
    if pathway.converged and saddles:
        crossed = f"{saddles} saddle{'s' * (saddles > 1)}"
        remarks.append(f"The chain is whole: {crossed}, with both descents followed.")
    elif pathway.converged:
        remarks.append("Both ends relax to the same stable point, so no saddle lies between them.")
    elif pathway.gaps and pathway.status is not Status.DEGENERATE:
        missing = ", ".join(f"m{i} – m{i + 1}" for i in pathway.gaps)
        remarks.append(f"The chain is not whole: it lacks {missing}.")
    if saddles and not pathway.gaps and pathway.energy is not None and pathway.barrier is None:
        remarks.append("The ends are joined, but the barrier could not be measured.")
    if pathway.barrier and (pathway.barrier_stderr or 0.0) > abs(pathway.barrier) / 2:
        remarks.append("The barrier is lost in its error: `barrier` on its points says why.")
    bounds = [point.error_bound for point in points if not point.converged]
    if rough := [bound for bound in bounds if bound < math.inf]:
        remarks.append(
            f"Noise or the budget leaves {len(rough)} of its points within {max(rough):.1e}, "
            f"and not tol = {tol:g}."
        )
    if flat := len(bounds) - len(rough):
        remarks.append(
            f"{flat} of its points have a mode too flat to resolve, such as a free rotation."
        )
    return remarks


def _profile(
    dynamics: Dynamics, route: Sequence[Result], legs: Sequence[Leg | None]
) -> tuple[list[float], list[tuple[float, float]]]:
    """The energy at each point of the path; and at each saddle as measured, with its error."""
    energies, tops, variance = [0.0], [], 0.0
    for leg, after in zip(legs, route[1:], strict=True):
        level = energies[-1]
        energies += [math.nan] if leg is None else (level + rise(dynamics, leg)[1:]).tolist()
        if leg is not None and leg.saddle is not None:
            up, down = (height or (math.nan, math.nan) for height in leg.heights)
            tops.append((level + up[0], math.sqrt(variance + up[1] ** 2)))
            variance += up[1] ** 2 + down[1] ** 2
        if after.energy is not None and route[0].energy is not None:
            energies[-1] = after.energy - route[0].energy
    return energies, tops


def _with_errors(pathway: Pathway, problem: Problem, legs: Sequence[Leg | None]) -> Pathway:
    """A sampled profile is that of a regression on the windows, as far as the chain is whole."""
    dynamics, chart, energy = problem.dynamics, Chart(problem.dynamics), pathway.energy
    assert energy is not None
    errors = np.where(np.isfinite(pathway._energies), 0.0, math.nan)
    if exact_energies := [value for value in pathway._energies if math.isfinite(value)]:
        errors[1:] += estimate_energy_resolution(dynamics, exact_energies)
    whole = list(itertools.takewhile(lambda leg: leg and leg.saddle, legs))
    heights = [height for leg in whole if leg for height in leg.heights]
    rises = [h and (h[0] * (-1) ** i, h[1]) for i, h in enumerate(heights)]
    rows, items = pathway._rows[: len(rises) + 1], [m for m in problem.known if not m.hint]
    if rises and items and dynamics.n <= MOST_VARIABLES:
        path = profile.unwrapped(chart.array(pathway.path[: rows[-1] + 1]), chart.periods)
        process = profile.regression(items, path, chart.periods, make_sampler(dynamics).order)
        values, errors[: len(path)] = profile.pinned(process, path, rows, rises)
        energy = torch.cat([energy.new_tensor(values), energy[len(path) :]])
    elif np.isnan(errors).any():
        errors[rows] = np.sqrt(np.cumsum([0.0, *(h[1] ** 2 if h else math.nan for h in rises)]))
    return dataclasses.replace(pathway, energy=energy, energy_stderr=energy.new_tensor(errors))


def assemble(
    problem: Problem,
    alignment: Alignment,
    route: Sequence[Result],
    legs: Sequence[Leg | None],
    landscape: Landscape,
) -> Pathway:
    """`legs` lie between the minima of `route`, with None for a gap. `known` has every window."""
    dynamics, minima, saddles, gaps = problem.dynamics, list(route[:1]), [], []
    points, rows = [minimum.x.double() for minimum in minima], [0] * len(minima)
    exact = [minimum.energy for minimum in minima]
    frame = _Frame(dynamics, alignment, route[0].x if route else problem.x0)
    for leg, after in zip(legs, route[1:], strict=True):
        if leg is None or leg.slope:
            gaps.append(len(minima) - 1)
        exact += [*([] if leg is None else leg.energy[1:-1].tolist()), after.energy]
        for row, x in enumerate(() if leg is None else leg.x[1:-1], 1):
            if leg is not None and leg.saddle is not None and row == leg.top:
                saddles.append(frame.result(leg.saddle))
                rows.append(len(points))
                points.append(saddles[-1].x.double())
            else:
                points.append(frame.point(x))
        arrived = frame.result(after)
        if leg is None or leg.slope or leg.saddle is not None:
            minima.append(arrived)
            rows.append(len(points))
        elif len(minima) > 1:  # one floor is one minimum
            minima[-1], rows[-1] = arrived, len(points)
        points.append(arrived.x.double())
    path = torch.stack(points) if points else problem.x0.new_zeros((0, dynamics.n))
    energy, barrier, error = None, None, None
    if dynamics.model.is_gradient:
        energies, tops = _profile(dynamics, route, legs)
        energy = path.new_tensor(energies[: len(path)])
        if landscape.status is Status.CONVERGED and np.isfinite(tops).all():
            barrier, error = max(tops, default=(0.0, 0.0))
    pathway = Pathway(
        minima=minima,
        saddles=saddles,
        gaps=gaps,
        path=path.to(dynamics.dtype),
        distance=path.new_tensor(frame.distances[: len(path)]),
        energy=energy,
        barrier=barrier,
        barrier_stderr=error,
        status=landscape.status,
        message=landscape.message,
        force_calls=landscape.force_calls,
        landscape=landscape,
        _rows=rows,
        _energies=tuple(math.nan if energy is None else energy for energy in exact),
        _units=dynamics.model._units,
        _weights=host(dynamics.space.weights),
        _labels=dynamics.model._labels,
    )
    pathway = pathway if energy is None else _with_errors(pathway, problem, legs)
    untested = messages.UNTESTED * (isinstance(dynamics.model, Restrained) and bool(saddles))
    message = " ".join(filter(None, [*_remarks(pathway, problem.tol), pathway.message, untested]))
    return dataclasses.replace(pathway, message=message)
