"""How a search leaves a stable region, and how it notices that an attempt is lost."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from torchgad.core.confidence import LIKELY, WITHIN_NOISE
from torchgad.core.seeds import derive
from torchgad.core.state import Array, record
from torchgad.core.status import Status, Stop
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto.interface import Departure, Linearisation

# With no v0, both sides of this many of the softest modes are tried, and then this many random
# directions, each on both sides.
SOFT_MODES, _RANDOM_DIRECTIONS = 3, 5
# A departure ends once a mode with this much overlap with it has become unstable.
_OVERLAP = 0.1
# An attempt has run off at this multiple of the farthest distance at which F was seen to bend, or
# of its first length if it never was; or at this multiple of the force that it had when it was.
_FAR, _FAR_IF_LINEAR, _STEEP = 100.0, 1e9, 300.0
# A descent may begin on a shoulder, whose tiny scales say little of the slope below.
_DESCENT_SLACK = 100.0
# After this many steps of rising force with too few unstable modes, another departure is better.
_STRAYING = 3
# It circles if, over this many steps, it ends within this share of their length from where it
# began, under a force of so many standard errors that has not fallen to this share.
_LAP, _CIRCLING, _CLEARLY, _FALLEN = 24, 0.1, 20.0, 0.7


def attempts(free: int) -> int:
    """How many departures are tried before a search with `free` directions gives up."""
    return 2 if free == 1 else 2 * (min(free, SOFT_MODES) + _RANDOM_DIRECTIONS)


def heading(here: Linearisation, first: int, attempt: int, side: Array, seed: int) -> Array:
    """A unit vector among the modes from `first` on. Even attempts go towards `side`."""
    vectors = here.modes.real_span(len(here.basis))[first:]
    pair = attempt // 2
    if pair < min(len(vectors), SOFT_MODES):
        direction = vectors[pair] @ here.basis
    else:
        weights = np.random.default_rng(derive(seed, pair)).standard_normal(len(vectors))
        direction = weights @ vectors @ here.basis
    towards = float(direction @ side) or float(direction[np.abs(direction).argmax()])
    return direction / norm(direction) * (1 if (towards > 0) == (attempt % 2 == 0) else -1)


def may_be_saddle(here: Linearisation, index: int, radius: float) -> bool:
    """A start that seems stable is not left while noise hides that sign, and a root may be near."""
    if not here.spectrum.may_have(index) or here.spectrum.vanishes or not here.errors.any():
        return False
    near = norm(here.newton_step) < radius
    return near or norm(here.force.value) < WITHIN_NOISE * norm(here.force.noise)


def has_converged_spectrum(here: Linearisation, coarser: Linearisation | None, index: int) -> bool:
    """Whether eigenvalue number `index` at the start is no larger than at a `coarser` resolution.

    A slope that is measured across a narrow ridge takes in the walls beyond, and so seems stable.
    """
    if coarser is None:
        return False
    rise = (here.modes.values[index - 1] - coarser.modes.values[index - 1]).real
    return bool(rise <= LIKELY * math.hypot(here.errors[index - 1], coarser.errors[index - 1]))


def is_over(departure: Departure, here: Linearisation, index: int) -> bool:
    """Whether the gentlest ascent, or for index 0 the flow, can take over."""
    if departure.least_steps > 0 or index == 0 or departure.downhill:
        return departure.least_steps <= 0
    force = here.force
    # Beyond a ridge the force shows that the mode is unstable, before a noisy eigenvalue does.
    beyond = force.value @ departure.heading > LIKELY * norm(force.noise @ departure.heading)
    unstable = here.modes.unstable if beyond else here.spectrum.unstable
    return _meets(departure, here, unstable)


def may_be_over(departure: Departure, here: Linearisation, index: int) -> bool:
    """Whether only noise keeps the step to `here` from being the last.

    To push on would pass over a shallow ridge, where exact forces would have stopped.
    """
    if departure.least_steps > 1:
        return False
    after = dataclasses.replace(departure, least_steps=0)
    return _meets(departure, here, here.modes.unstable) and not is_over(after, here, index)


def _meets(departure: Departure, here: Linearisation, unstable: int) -> bool:
    """Whether so many leading modes are more than it began with, and one lies along it."""
    if unstable <= departure.climbed:
        return False
    overlaps = np.abs(here.basis @ departure.heading @ here.modes.right[:, :unstable])
    return bool(overlaps.max() > _OVERLAP)


@record
@dataclasses.dataclass(frozen=True)
class Track:
    """What one attempt has met, in measures that have no units."""

    far: float  # the distance from the start at which it has run off
    slack: float  # a factor on that, and squared on the force
    steep: float = math.inf  # and the force
    steps: int = 0
    force: float = 0.0  # at the last of them
    straying: int = 0
    lap_start: Array | None = None
    lap_force: float = 0.0
    lap_length: float = 0.0

    @staticmethod
    def first(length: float, descent: bool) -> Track:
        return Track(_FAR_IF_LINEAR * length, _DESCENT_SLACK if descent else 1.0)

    def after(self, force: Force, size: float, distance: float, bent: bool, astray: bool) -> Track:
        """After a step of this size to this distance from the start. Raises `Stop` if lost.

        It is `astray` if it has lost its unstable modes, and other departures remain.
        """
        pull, noise = norm(force.value), norm(force.noise)
        far, steep, steps = self.far, self.steep, self.steps + 1
        if bent and steps > 1:
            far = max(_FAR * self.slack * distance, 0.0 if steep == math.inf else far)
            steep = _STEEP * self.slack**2 * (pull + noise) if steep == math.inf else steep
        growing = pull + LIKELY * noise >= 0.999 * self.force
        straying = self.straying + 1 if astray and pull > self.force else 0
        if growing and (distance > far or pull > steep or straying >= _STRAYING):
            raise Stop(Status.DIVERGED, messages.RAN_OFF)
        length = self.lap_length + size
        course = (far, self.slack, steep, steps, pull, straying)
        if steps % _LAP:
            return Track(*course, self.lap_start, self.lap_force, length)
        pulled = pull > max(_CLEARLY * noise, _FALLEN * self.lap_force)
        moved = math.inf if self.lap_start is None else norm(force.x - self.lap_start)
        if pulled and moved < _CIRCLING * length:
            raise Stop(Status.DIVERGED, messages.CIRCLES)
        return Track(*course, force.x, pull)
