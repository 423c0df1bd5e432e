"""What a few exact forces around a point say of its scale, of rounding, and of DF."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchgad.core.autograd import difference_length
from torchgad.core.confidence import LIKELY, SIGNIFICANT
from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.models.chart import norm, svd
from torchgad.models.evaluation import Values
from torchgad.search import messages
from torchgad.search.auto.interface import Linearisation
from torchgad.spectra.modes import Spectrum

# steps (k, n) from the point -> the steps that were really made, and the values there
Around = Callable[[Array], tuple[Array, Values]]

# Shares of the length over which F bends, which are also its relative second differences there.
# Over the first, F is linear even along a mode that is far softer than the others. Within the
# second, a linearisation still holds. Beyond the third, a difference is far from linear.
LINEAR, NEAR, BENT = 3e-3, 0.1, 0.2
# Factors on the first guess of a distance over which F is linear, tried in turn. The last two are
# for a guess that is lost in rounding.
_GUESSES = (1.0, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9, 1e2, 1e4)
# A guess is rescaled at most this often. One that shows no bend grows by the factor.
RESCALINGS, _GROWTH = 8, 30.0
# DF is taken to be wrong if it misses a central difference by this fraction.
_MISFIT = 0.01
# The lengths of the pairs of probes around a stationary point, and factors that are tried on them.
_PAIRS, _FACTORS = np.array([[0.6], [1.0], [1.4]]), (1 / 30, 30.0, 1e-3, 1e-5)


def _directions(axes: Array, number: int) -> Array:
    """Unit vectors (number, d), each with a fair share of all the rows of `axes`."""
    drawn = np.random.default_rng(0).standard_normal((number, len(axes)))
    signs = np.sign(drawn)
    signs[1:2] = signs[0] * (-1) ** np.arange(len(axes))  # two must differ, even in a plane
    mixed = (signs * (0.7 + 0.6 * np.tanh(np.abs(drawn)))) @ axes
    return mixed / np.linalg.norm(mixed, axis=1, keepdims=True)


def bending_length(sample: Around, here: Linearisation, tol: float) -> tuple[float, bool]:
    """The length over which the force bends, and whether DF is wrong."""
    direction = _directions(np.eye(len(here.basis)), 1)[0]
    guess = max(LINEAR * norm(here.x), tol)  # as if F bent over |x|

    def bend_and_misfit(reach: float) -> tuple[float, float]:
        forces = sample(np.outer([reach, 2 * reach], direction @ here.basis))[1].forces
        near, far = (forces - here.force.value) @ here.basis.T
        slope = (2 * near - far / 2) / reach
        bend = np.divide(norm(far - 2 * near), norm(near))
        misfit = np.divide(norm(here.matrix @ direction - slope), norm(slope))
        return float(bend) if bend < math.inf else math.inf, float(misfit)

    reach, bend, wrong = guess, math.inf, False
    for factor in _GUESSES:
        found, misfit = bend_and_misfit(factor * guess)
        if found <= BENT:
            reach, bend = factor * guess, found
            wrong = factor <= 1 and misfit > 2 * (_MISFIT + found)
            break
    for _ in range(RESCALINGS):
        if bend >= LINEAR:
            break
        reach *= _GROWTH
        bend = bend_and_misfit(reach)[0]
    if bend >= LINEAR:
        return reach / min(bend, 3.0), wrong
    # A linear force has no length of its own but the distance to its root.
    root = norm(here.newton_step)
    return max(guess / LINEAR, root if root < reach else 0.0), wrong


def holds_at(sample: Around, here: Linearisation, reach: float) -> bool:
    """Whether every mode answers a step of this length roughly as DF says.

    A force from a loose inner iteration can have another slope over very short distances.
    """
    modes, basis = here.modes, here.basis
    way = _directions(modes.real_span(len(basis)), 1) @ basis
    for length in reach * np.array([1.0, 1 / _GROWTH, 1 / _GROWTH**2]):  # a domain may end nearby
        steps, values = sample(length * np.concatenate([way, -way]))
        if np.isfinite(values.forces).all():
            break
    else:
        raise Stop(Status.NON_FINITE, messages.INVALID)
    moved, change = (basis @ (rows[0] - rows[1]) for rows in (steps, values.forces))
    expected, found = modes.left @ here.matrix @ moved, modes.left @ change
    allowed = np.abs(modes.values) * np.maximum(np.abs(modes.left @ moved), length / len(basis))
    return not (np.abs(found - expected) > allowed / 2).any()


class Probed(NamedTuple):
    """What the probes show of the stationary point beside x."""

    stderr: Array
    bound: float  # on the distance to it
    spectrum: Spectrum
    faithful: bool  # DF predicts the force nearby
    conservative: bool  # the force is the slope of the energy

    def merit(self, tol: float) -> tuple[bool, bool, bool, float]:
        """The tests in the order in which they matter, for comparing two lengths of probe."""
        signed = self.faithful and self.spectrum.index is not None
        return self.faithful, signed, signed and self.conservative, tol / max(self.bound, tol)


def certify(sample: Around, here: Linearisation, length: float, tol: float, eps: float) -> Probed:
    """Test the linear picture, on shorter and longer probes if the first ones fail."""
    reach, flawless = difference_length(norm(here.x), length, eps), (True, True, True, 1.0)
    best = _probe(sample, here, reach, eps)
    # A bound far above rounding may be the probes' own truncation, which shorter ones remove.
    tight = 30 * eps * (norm(here.x) + length)
    loose = best.bound > tight
    for factor in _FACTORS:
        wanted = best.merit(tol) < flawless or (loose and factor < 1)
        if not wanted or factor * reach <= 4 * eps * norm(here.x):
            continue
        other = _probe(sample, here, factor * reach, eps)
        if factor < 1 and best.faithful and not best.conservative:
            other = other._replace(conservative=False)  # shorter probes see less, and acquit none
        tighter = other.merit(tol) == flawless and other.bound < best.bound / 10
        loose = tighter and other.bound > tight
        best = other if tighter or other.merit(tol) > best.merit(tol) else best
    return best


def grain(values: Array) -> float:
    """The last binary digit in use. It shows the rounding of large terms that cancel."""
    mantissa, exponent = np.frexp(np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0))
    digits = (mantissa * 2.0**53).astype(np.int64)
    return float(np.ldexp(digits & -digits, exponent - 53)[digits != 0].min(initial=math.inf))


def _rms(rows: Array) -> Array:
    return np.sqrt((np.abs(rows) ** 2).mean(0))


def _probe(sample: Around, here: Linearisation, reach: float, eps: float) -> Probed:
    """Central differences, whose odd part holds the rounding and any error in DF.

    Their even part is the change of DF with x. Over the distance that may remain to the stationary
    point it must not change the sign of an eigenvalue: this is Kantorovich's condition, which
    fails however closely a degenerate point is approached.
    """
    basis, matrix, modes, force = here.basis, here.matrix, here.modes, here.force.value
    offsets = reach * _PAIRS * _directions(svd(matrix)[2], len(_PAIRS)) @ basis
    steps, (energies, forces, _) = sample(np.concatenate([offsets, -offsets]))
    ahead, behind = np.split((forces - force) @ basis.T - steps @ basis.T @ matrix.T, 2)
    odd, even = (ahead - behind) / 2, ahead + behind

    try:
        shifts = np.linalg.solve(matrix, np.concatenate([[basis @ force], odd]).T).T @ basis
    except np.linalg.LinAlgError:
        shifts = np.full((2, len(force)), math.inf)
    shifts = np.nan_to_num(shifts, nan=math.inf, posinf=math.inf, neginf=math.inf)
    newton, noise, spacing = shifts[0], math.sqrt(2) * _rms(shifts[1:]), eps * np.abs(here.x) / 2
    bound = norm(newton) + SIGNIFICANT * norm(noise) + norm(spacing)

    # A unit probe sees 1 / sqrt(d) of any one direction, and 1 / d of any pair.
    slope, bend, largest = len(basis) ** 0.5 / reach, len(basis) * bound / reach**2, norm(matrix)
    errors = slope * _rms(odd @ modes.left.T) + bend * _rms(even @ modes.left.T)
    # Near a Jordan block first-order theory fails, and the error is a square root at most.
    change = norm(slope * _rms(odd) + bend * _rms(even))
    errors = np.nan_to_num(np.minimum(errors, change + (change * largest) ** 0.5), nan=math.inf)
    # Rounding in DF is relative to the entries that make up each eigenvalue.
    entries = ((np.abs(modes.left) @ np.abs(matrix)) * np.abs(modes.right).T).sum(1)
    errors = LIKELY * (errors + eps * np.minimum(entries, largest) + 1e-15 * largest)
    if not bound < reach:  # probes say nothing of a stationary point that may lie beyond them
        errors = np.maximum(errors, np.abs(modes.values).min())

    simpson = (forces + force) / 2 - np.tile(even @ basis, (2, 1)) / 12
    gap = np.abs(np.subtract(*np.split(energies + (simpson * steps).sum(1), 2))).max()
    slack = reach * (norm(0.05 * _rms(even) + SIGNIFICANT * _rms(odd)) + largest * bound)
    slack += 30 * (grain(energies) + eps * np.abs(energies).max())
    return Probed(
        stderr=np.sqrt(newton**2 + noise**2 + spacing**2 / 3),
        bound=bound,
        spectrum=Spectrum(modes.values, errors),
        faithful=norm(noise) < math.sqrt(2) * _MISFIT * reach,
        conservative=bool(gap <= slack),
    )
