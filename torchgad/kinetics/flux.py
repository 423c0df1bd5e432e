"""The number of transitions through a bottleneck, from pairs of opposite shots.

A window weights the equilibrium law by w(q). A pair from it that joins the two cores is a
transition path, which was drawn in proportion to ∫ w dt along it. So, over the window's weight,

    transitions each way per unit time = E[joins the cores / ∫ w dt] / 2.

That holds for any w, with inertia or without, and for variables however poor. In general a pair
samples a segment between two readings in cores, and the numerator counts its passages.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch

from torchgad.core.confidence import LIKELY
from torchgad.core.state import Array, record
from torchgad.estimators.batch_means import Part, variance_of_mean
from torchgad.kinetics.cores import Cores
from torchgad.kinetics.passages import SPARSE_PERIOD, extrapolate_flux
from torchgad.kinetics.shots import SETTLING, Flight, Shots, fine_step
from torchgad.kinetics.windows import Windows

# Fast crossings carry the flux, so the speed across the plane is drawn this much too large.
_BOOST = 2**0.5
# The most friction times the step. Beyond it the scheme diffuses too fast, and by an amount that
# is not of second order, so that twice the step would not show it.
_DAMPING = 0.5
# The bandwidth of the density on a plane, in standard deviations of its window.
_BANDWIDTH = 0.25


@record
@dataclasses.dataclass(frozen=True)
class Pairs:
    """Each array is (structures, replicas)."""

    flux: Array  # the quantity whose mean is above, and so 0 unless it joins the cores
    duration: Array  # in time
    steps: Array
    speed: Array  # the spread of the speed across the plane at its structure
    lost: Array  # a shot reached no core
    net: Array  # of one that was followed on, its share in a net transition. Else NaN
    further: Array  # that one went on to a further state
    settling: float  # for how long the last were followed on
    stray: Array  # (k, n): where a shot was lost, if any was

    def joined(self, other: Pairs) -> Pairs:
        pairs = ((name, getattr(self, name), new) for name, new in vars(other).items())
        arrays = {name: np.concatenate([a, b]) for name, a, b in pairs if name != "settling"}
        return type(self)(**arrays, settling=other.settling)


@record
@dataclasses.dataclass(frozen=True)
class UserCorePairs(Pairs):
    """The pairs from a gate beside one of the user's cores, whose `flux` is read at every step."""

    sparse_flux: Array  # the same from every `SPARSE_PERIOD`-th step
    misplaced_weight: Array  # 1 / w if its structure is in the core of the plane's other side


def _fine(replicas: int) -> int:
    """The shots of so many take the fine step. Those of the others have four times the bias."""
    return replicas - replicas // 3


def _estimate_fluxes(
    shots: Shots, gate: int, on_grid: Array, start_weights: Array, end_weights: Array
) -> Array:
    """Return passages / Σ w / 2 of each pair, (2, pairs): from all readings, and from the grid's.

    A reading on the grid that lies in a core ends one segment and begins the next, and counts half
    in each. So if the structure itself is one, its two shots are two segments.

    Args:
        shots: the forward shots of all pairs, and then the backward ones.
        on_grid: (pairs,), whether the structure is a reading at which shots may end.
        start_weights, end_weights: w at each structure, (pairs,), and where each shot ended.
    """
    origins = shots.origins[: len(on_grid)]
    first_sides, end_sides = (
        states.reshape(2, -1) > gate for states in (shots.first_states, shots.ends)
    )
    # A structure outside the cores is given the side that its forward shot reaches first.
    origin_sides = np.where(origins < 0, first_sides[0], origins > gate)
    dense_counts = shots.passage_counts.reshape(2, -1) + (first_sides != origin_sides)
    exposures = (shots.exposure + end_weights / 2).reshape(2, -1) + start_weights / 2
    exposures = exposures.clip(1e-300)
    two_segments = (np.stack([dense_counts, end_sides != origin_sides]) / exposures).mean(1)
    one_segment = np.stack([dense_counts.sum(0), end_sides[0] != end_sides[1]]) / exposures.sum(0)
    return np.where(on_grid & (origins >= 0), two_segments, one_segment) / 2


def shoot(
    windows: Windows,
    plane: int,
    cores: Cores,
    gate: int,
    count: int,
    stable: float,
    earlier: Pairs | None,
    follow: bool,
    step_fraction: float,
) -> Pairs:
    """From `count` new structures of each replica. With `follow`, to see whether they stay.

    `step_fraction` shortens the step of the shots, to resolve the user's cores.
    """
    engine, springs = windows.engine, windows.items[plane].springs
    stable = min(stable, _DAMPING / engine.friction) if engine.inertial else stable
    spacing = 1 if earlier is None else earlier.steps.mean() / 4
    y = windows.structures(plane, count, spacing).flatten(0, 1)
    coarse = np.arange(windows.replicas) >= _fine(windows.replicas)
    step = step_fraction * np.tile(
        np.where(coarse, 2 * windows.refinement * stable, fine_step(windows, stable)), count
    )
    slopes, pushes = (part[:, 0] for part in engine.gradients(y, springs.normal[None]))
    v = engine.velocities(y, windows.seeds.next())
    speed = np.sqrt(engine.kT * (slopes * pushes).sum(1))
    boost, across = _BOOST if engine.inertial else 1.0, (slopes * v).sum(1) / speed
    v = v + ((boost - 1) * across * engine.kT / speed)[:, None] * pushes
    likelihood = boost * np.exp(-(boost**2 - 1) * across**2 / 2)
    # The readings must resolve a crossing of the window, whose width is √kT.
    stride = (
        int(np.clip(engine.kT**0.5 / (speed * step).max(), 1, engine.stride)) ** engine.inertial
    )
    period, phases = 1, np.zeros(len(y), int)
    if cores.user_core_count:
        stride, period = 1, SPARSE_PERIOD
        phases = np.random.default_rng(windows.seeds.next()).integers(period, size=len(y))

    def weight(q: Array) -> Array:
        return np.exp(-((engine.wrap(q - springs.centre) @ springs.normal) ** 2) / (2 * engine.kT))

    both = np.tile(step, 2)
    flight = Flight(windows, cores, both, stride)
    start = engine.launch(torch.cat([y, y]), np.r_[v, -v], both)
    shots = flight.until_cores(
        start,
        windows.patience(plane),
        weight,
        gate=gate,
        period=period,
        phases=np.r_[phases, -phases],
        step_fraction=step_fraction,
    )
    q, steps = engine.variables(y), shots.steps.reshape(2, -1).sum(0)
    lost = (shots.ends.reshape(2, -1) < 0).any(0)
    fluxes = _estimate_fluxes(shots, gate, phases == 0, weight(q), weight(shots.q))
    flux, sparse_flux = np.where(lost, 0.0, fluxes) * likelihood / (stride * step)
    net, further, joins = np.full(len(y), np.nan), np.zeros(2 * len(y), bool), flux > 0
    # A passage into one of the user's cores counts at once, so only the other shots go on.
    followed = np.tile(joins, 2) & ~cores.is_user_defined(shots.ends) & follow
    settling = earlier.settling if earlier else 0.0
    if followed.any():
        settling = settling or SETTLING * float(np.median((steps * step)[joins]))
        changes, further, settling = flight.onwards(shots, followed, settling, gate)
        crossings = 1 + changes.reshape(2, -1).sum(0)
        net = crossings == 1 if cores.user_core_count else crossings % 2 / crossings
        net = np.where(followed.reshape(2, -1).any(0), net, np.nan)
    columns = {"flux": flux, "duration": steps * step, "steps": steps, "speed": speed}
    columns |= {"lost": lost, "net": net, "further": further.reshape(2, -1).any(0)}
    if cores.user_core_count:
        origins, anchors = shots.origins[: len(y)], windows.chain.x[windows.chain.anchors]
        forward = springs.normal * np.sign((anchors[gate + 1] - anchors[gate]) @ springs.normal)
        opposite = (origins > gate) != (engine.wrap(q - springs.centre) @ forward > 0)
        misplaced_weight = (cores.is_user_defined(origins) & opposite) / weight(q)
        columns |= {"sparse_flux": sparse_flux, "misplaced_weight": misplaced_weight}
    arrays = {name: column.reshape(count, -1) for name, column in columns.items()}
    record_type = UserCorePairs if cores.user_core_count else Pairs
    found = record_type(**arrays, settling=settling, stray=shots.q[shots.ends < 0][:1])
    return found if earlier is None else earlier.joined(found)


class Flux(NamedTuple):
    """Over the weight of the window."""

    value: float  # of the transitions from core to core
    staying: float  # the share of those that are not undone at once
    parts: tuple[Part, Part]  # of the two
    duration: float  # the mean time of a transition
    lost: float  # what the lost shots may add, as a share
    further: float  # the share that surely goes on to a further state
    reading_error: float = (
        0.0  # the relative error that the interval between readings surely leaves
    )


def _staying(pairs: Pairs, replicas: slice) -> tuple[float, float, float]:
    """Its value and relative variance, and the pairs that it rests on."""
    net, flux = pairs.net[:, replicas], pairs.flux[:, replicas]
    net, flux = net[np.isfinite(net)], flux[np.isfinite(net)]
    if not net.any():
        return 1.0, 1.0, 0.0
    shares = flux / flux.sum()
    value, count = float(shares @ net), 1 / float(shares @ shares)
    # The next pair might be the first to turn back. Jeffreys's prior gives that this variance.
    return value, float(shares**2 @ (net / value - 1) ** 2) + count**-2 / 2, count


def flux_of(pairs: Pairs, followed: bool, inertial: bool) -> Flux:
    """With no transition among the fine replicas, it is the flux that one would have given."""
    count, joins = _fine(pairs.flux.shape[1]), pairs.flux > 0
    value = float(pairs.flux[:, :count].mean())
    lost = float(pairs.lost.sum() / max(joins.sum(), 1) / 2)
    if not value:
        return Flux(0.0, 1.0, (Part(1.0, 0.0), Part(0.0, 0.0)), 0.0, lost, 0.0)
    duration = float((pairs.flux * pairs.duration).sum() / pairs.flux.sum())
    staying, second, further = 1.0, Part(0.0, 0.0), 0.0
    if followed:
        staying, variance, tested = _staying(pairs, slice(count))
        coarse, _, others = _staying(pairs, slice(count, None))
        second = Part(variance, (coarse / staying - 1) / 3 * bool(tested and others))
        onward = pairs.further.sum()
        further = max(onward - LIKELY * math.sqrt(onward), 0) / max(np.isfinite(pairs.net).sum(), 1)
    coarse_value, reading_error = float(pairs.flux[:, count:].mean()), 0.0
    variance = variance_of_mean(pairs.flux[:, :count] / value)
    if isinstance(pairs, UserCorePairs):
        fine_limit, coarse_limit = (
            extrapolate_flux(pairs.flux[:, replicas], pairs.sparse_flux[:, replicas], inertial)
            for replicas in (slice(count), slice(count, None))
        )
        value *= math.exp(fine_limit.correction)
        coarse_value *= math.exp(coarse_limit.correction)
        variance = variance_of_mean(fine_limit.influences) + fine_limit.remainder**2
        reading_error = fine_limit.min_remainder
        # Like the time on the barrier, that weight is not in the state to which it belongs.
        duration += 2 * float(pairs.misplaced_weight.mean()) / value
    first = Part(variance, (coarse_value / value - 1) / 3)
    return Flux(value, staying, (first, second), duration, lost, further, reading_error)


def transmission(windows: Windows, plane: int, pairs: Pairs, flux: float) -> float:
    """The flux over that of transition-state theory on the plane.

    Overdamped paths have no speed. For them it is the share of pairs that join the cores, over the
    half that would with a perfect variable on the top of the barrier.
    """
    if not windows.engine.inertial:
        return min(2 * float((pairs.flux > 0).mean()), 1.0)
    across = windows.gaps(plane) @ windows.items[plane].springs.normal
    bandwidth = _BANDWIDTH * across.std()
    # The last factor undoes the kernel's smoothing of a normal distribution.
    density = (
        np.exp(-((across / bandwidth) ** 2) / 2).mean() / bandwidth * math.hypot(1, _BANDWIDTH)
    )
    return min(flux / (density * float(pairs.speed.mean()) / (2 * math.pi)), 1.0)
