"""The three steps of the search, each on a small dense DF and within a radius."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from torchgad.core.state import Array, record
from torchgad.models.chart import norm
from torchgad.spectra.modes import Modes, decompose

# The damping is found to this relative error in the length of the step, in at most so many rounds.
_FIT, _ROUNDS = 0.02, 60
# The flow is tried at these many times, over this many decades, and then between the best two.
_FRACTIONS, _DECADES = np.linspace(0, 1, 32), 18.0
# A decay rate, relative to the frequency, that is far above rounding and otherwise negligible.
_FRICTION = 1e-9
# The e-foldings of an unstable mode in one step. With many more, rounding would decide the step
# wherever a symmetry keeps the force off that mode.
_MOST_GROWTH = 7.0


@record
@dataclasses.dataclass(frozen=True)
class Plan:
    """A step in the coordinates of a linearisation."""

    step: Array  # (d,)
    response: Array  # (d, d): how an error in the force would change it
    damping: float  # one over the time that the step stands for
    limited: bool  # the radius has cut it short
    captured: bool = False  # it is Newton's step to a point that is very near


def climb(modes: Modes, signs: Array, force: Array, radius: float, least: float = 0.0) -> Plan:
    """An implicit Euler step of the gentlest ascent dynamics. In the eigenbasis of DF,

        step_i = sign_i F_i / (damping + |Re λ_i| - i sign_i Im λ_i),

    where sign_i is -1 for the modes that are climbed. The damping is the least that keeps the step
    within the radius. With none, at a point of the right index, this is Newton's step.
    """
    amplitudes, rates = modes.left @ force, np.abs(modes.values.real) + 1e-150
    if np.iscomplexobj(modes.values):
        rates = rates - 1j * signs * modes.values.imag
    pulls = signs * amplitudes

    def step_at(damping: float) -> Array:
        return (modes.right @ (pulls / (rates + damping))).real

    damping, step = least, step_at(least)
    limited = not (length := norm(step)) <= radius
    if limited:
        # Regula falsi on 1 / length, which is nearly linear in the damping (Moré and Sorensen).
        low, below = least, radius / length - 1 if length < math.inf else -1.0
        damping = high = least + float(np.abs(pulls).sum()) / radius
        above = miss = radius / max(norm(step := step_at(high)), 1e-300) - 1
        for _ in range(_ROUNDS):
            if abs(miss) <= _FIT or not above > below:
                break
            damping = (low * above - high * below) / (above - below)
            miss = radius / max(norm(step := step_at(damping)), 1e-300) - 1
            if miss > 0:  # halving the other end is the Illinois rule
                high, above, below = damping, miss, below / 2
            else:
                low, below, above = damping, miss, above / 2
    return Plan(step, modes.operator(signs / (rates + damping)), damping, limited)


def flow(modes: Modes, force: Array, radius: float, least: float = 0.0) -> Plan:
    """Follow the linearised flow exactly until it leaves the radius.

    Unlike a damped Newton step this keeps to the flow's path, and so to its basin. Where the flow
    comes to rest within the radius, it is Newton's step.
    """
    amplitudes = modes.left @ force
    # About a centre, rounding must not decide whether the flow comes to rest.
    values = modes.values - least - _FRICTION * np.abs(modes.values.imag)

    def factors(times: Array) -> Array:
        exponents = values * times[:, None]
        exponents = exponents - (exponents.real - _MOST_GROWTH).clip(0)
        return np.where(values == 0, times[:, None], np.expm1(exponents) / values)

    time, limited = 0.01 / max(float(np.abs(values).max()), norm(force) / radius, 1e-100), False
    for decades in (_DECADES, _DECADES * _FRACTIONS[1]):
        times = time * 10 ** (decades * _FRACTIONS)
        steps = ((amplitudes * factors(times)) @ modes.right.T).real
        inside = int((np.linalg.norm(steps, axis=1) <= radius).cumprod().sum())
        limited |= inside < len(times)
        time = float(times[max(inside - 1, 0)])
    response = modes.operator(factors(np.array([time]))[0])
    return Plan(response @ force, response, 1 / time, limited)


def modes_across(matrix: Array, heading: Array, symmetric: bool) -> Modes:
    """Of DF at right angles to a unit heading, which itself becomes the most stable mode."""
    along = heading[:, None] * heading
    across = np.eye(len(heading)) - along
    return decompose(across @ matrix @ across - 2 * norm(matrix) * along, symmetric)


def push(
    matrix: Array,
    force: Array,
    heading: Array,
    climbed: int,
    radius: float,
    symmetric: bool,
    least: float = 0.0,
) -> Plan:
    """Advance along a unit heading, and relax across it but for the `climbed` leading modes.

    Gentlest ascent would turn to the softest mode at once. This leaves by a stiff one as well.
    """
    reach = radius / math.sqrt(2)
    along = heading[:, None] * heading
    across = np.eye(len(force)) - along
    modes = modes_across(matrix, heading, symmetric)
    ahead = across @ (force + reach * (matrix @ heading))
    relaxed = climb(modes, modes.signs(climbed), ahead, reach, least)
    step = across @ relaxed.step + reach * heading
    # Along the heading, an error is weighed against the forces that are met there.
    met = abs(heading @ force) + abs(heading @ matrix @ step)
    met = max(met, reach * float(np.abs(modes.values).min()), 1e-150)
    response = relaxed.response @ across + along * (reach / met)
    return Plan(step, response, max(relaxed.damping, met / reach), True)
