"""The test of a point whose forces are costly or noisy, in three stages.

1. Forces on a short line through it give their noise, which sizes all later differences.
2. Products with DF show every unstable mode: see `inertia`.
3. Forces on a line along each soft mode give its eigenvalue, and show that F is linear there.

Newton's steps then close the rest of the way, which `distance` bounds.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array, record
from torchgad.estimators.force import Force
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto import probes
from torchgad.search.auto.certifiers.distance import Distance
from torchgad.search.auto.interface import Certifier, Evidence, Linearisation, Need
from torchgad.search.auto.steps import Plan
from torchgad.search.auto.surrogates import inertia
from torchgad.search.auto.surrogates.davidson import Davidson
from torchgad.search.auto.surrogates.inertia import Products
from torchgad.search.auto.trust import MOST_STALLS, TrustRegion
from torchgad.spectra.modes import Spectrum, decompose

# The factor on Newton's step, while DF is partly a guess.
_STEP_COVER = 2.5
# The points on the line that measures noise, and on the line along a mode.
_NOISE_LINE, _MODE_LINE = np.array([1.0, -1.0, 0.45, -0.6]), np.array([1.0, -1.0, 2.0])
# A mode below this share of the guessed stiffness is soft: a forward difference may miss its sign.
_SOFT = 0.1
# The chance that an unstable mode is overlooked is below this.
_OVERLOOKED = 0.03
# A mode has been measured once no more than this part of it lies outside the products.
_UNMEASURED = 0.3
# Factors on the length of the lines, for a sign that is unknown. Each round also refines the modes.
_RETRIES = (1.0, 0.3, 0.1, 3.0, 0.03, 0.003, 1.0)
# The standard errors at which a line aims.
_CLEAR = 4 * SIGNIFICANT
# The sharpest round counts. One that is this many times worse teaches nothing about the modes.
_SPOILT = 3.0
# The fewest products whose asymmetry shows the noise.
_LEAST_COMPARED = 3
# Newton's steps at most.
_MOST_STEPS = 12


class Slope(NamedTuple):
    """What a line of forces along one mode shows."""

    way: Array
    image: Array  # DF on it
    value: float
    error: float
    bend: float  # how fast the value changes along the line
    conservative: bool  # the force is the slope of the energy


@record
@dataclasses.dataclass(frozen=True)
class Slopes:
    """What the lines along the soft modes showed of the leading eigenvalues."""

    values: Array
    errors: Array
    bends: Array
    conservative: bool
    x: Array

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.values, self.errors)

    @property
    def doubt(self) -> float:
        """The largest error of a value that has no sign."""
        return float(self.errors[self.spectrum.shortfalls > 1].max(initial=0.0))


class ByProducts(Certifier):
    saved: tuple[str, ...] = ("anchor", "samples", "products", "here", "slopes", "retries", "steps")
    saved += ("moving", "unsigned", "solving", "rough")

    needs_fresh = False

    def __init__(self, surrogate: Davidson) -> None:
        self._surrogate, self._source = surrogate, surrogate.source
        self._problem, self._jacobian = surrogate.problem, surrogate.jacobian
        self._axes = self._problem.semi_axes(surrogate.chart)
        # With a test of the force in place of tol, noise matters only for the index.
        self.quick = self._problem.satisfied is not None and surrogate.symmetric
        self.anchor: Array | None = None  # where the products were taken
        self.samples: Array | None = None  # (k, n) errors of single forces
        self.products = Products.none(len(self._axes))
        self.here: Linearisation | None = None  # once it has learned from the products
        self.slopes: Slopes | None = None
        self.rough = 0.0  # the most by which a line has refuted a plainly unstable value
        self.retries = self.steps = 0
        # What `improve` asks of the next `examine`, in the order in which that does it.
        self.solving: Array | None = None  # a product in this direction
        self.moving = False  # a Newton step
        self.unsigned = True  # lines along the soft modes

    @property
    def noise(self) -> float:
        """Of one entry of the force."""
        return self._source.noise / len(self._axes) ** 0.5

    def ready(self, here: Linearisation, plan: Plan, region: TrustRegion) -> bool:
        if self._surrogate.stalls >= MOST_STALLS:
            return True
        if self._problem.satisfied is not None:
            rests = not plan.limited and here.spectrum.unstable <= self._problem.index
            return (rests or plan.captured) and self._problem.satisfied(here.force.value)
        return not plan.limited and _STEP_COVER * norm(plan.step @ here.basis / self._axes) < 0.7

    def _line(self, force: Force, way: Array, places: Array) -> tuple[Array, Array, Array]:
        """The places that were really reached, after 0 for the point itself, and F and W there."""
        steps, values, ends = self._jacobian.probe(force, places[:, None] * way)
        forces = self._jacobian.guess(force.x).project(np.vstack([force.value, values]))
        return np.r_[0, steps @ way / (way @ way)], forces, np.array([end.energy for end in ends])

    def _measure_noise(self, here: Linearisation, length: float) -> None:
        """The residuals of a straight line, over a distance that is too short for F to bend."""
        way, eps = self._jacobian.random(here.x, -1), self._problem.dynamics.eps
        reach = max(min(self._problem.tol / 2, length / 1000), 30 * eps * norm(here.x))
        places, forces, _ = self._line(here.force, reach * way / norm(way), _NOISE_LINE)
        self.samples = np.linalg.svd(polynomial.polyvander(places, 1))[0].T[2:] @ forces
        self._source.noise, self.quick = norm(self.samples) / len(self.samples) ** 0.5, False

    def _infer_noise(self, here: Linearisation, length: float) -> None:
        """From how far the products of a gradient are from symmetric, which costs no call.

        If that asks for much longer differences, the test begins again with a line of forces.
        """
        known, spacing, source = self.products, self._spacing(here, length), self._source
        matrix, count = known.directions @ known.images.T, len(known)
        self.samples = (matrix - matrix.T) @ known.directions * spacing / 2
        source.noise = norm(self.samples) * (len(here.x) / max(count * (count - 1), 1)) ** 0.5
        if count < _LEAST_COMPARED or self._spacing(here, length) > _SPOILT * spacing:
            self._measure_noise(here, length)
            self.products = Products.none(len(here.x))

    def _spacing(self, here: Linearisation, length: float) -> float:
        """Where noise and truncation balance in a forward difference.

        It is not far below tol: a force from a loose iteration may lie about shorter distances.
        """
        stiffness = float(np.median(np.abs(here.modes.values))) + 1e-150
        balanced = 2 * math.sqrt(self._source.noise * length / stiffness)
        if self.samples is None:
            return max(self._surrogate.spacing(here.x), min(balanced, length / 10))
        least = max(self._problem.tol, 100 * self._problem.dynamics.eps * norm(here.x))
        return min(max(balanced, min(least, length / 100)), length / 10)

    def _next_direction(self, here: Linearisation) -> Array | None:
        known, jacobian, guess = self.products, self._jacobian, self._jacobian.guess(here.x)
        if len(known) == guess.size:
            return None
        if len(known) < here.spectrum.unstable and (mode := self._unmeasured(here)) is not None:
            return mode
        precondition = inertia.preconditioner(here, guess, jacobian.symmetric)
        target, chance = jacobian.random(here.x, -2), _OVERLOOKED / 10**self.retries
        direction = inertia.next_for_index(known, target, precondition, chance)
        if direction is None and len(known) and not jacobian.symmetric:
            direction = inertia.next_for_signs(known, chance)
        if direction is None and len(known):
            return self._unmeasured(jacobian.measured(here, known))
        return known.beyond(here.basis[0]) if direction is None else direction

    def _inside(self, vectors: Array) -> Array:
        return vectors @ self.products.directions.T @ self.products.directions

    def _unmeasured(self, here: Linearisation) -> Array | None:
        """The part of a leading mode that the products do not hold, if that part is large."""
        count = here.spectrum.unstable + (not self._jacobian.symmetric)
        for mode in here.modes.real_span(min(count, len(here.basis))) @ here.basis:
            if norm(mode - self._inside(mode)) > _UNMEASURED * norm(mode):
                return self.products.beyond(mode)
        return None

    def _slope(self, here: Linearisation, mode: int, reach: float) -> Slope:
        """From a cubic through four forces along a real mode."""
        assert self.samples is not None
        modes, basis, dynamics = here.modes, here.basis, self._problem.dynamics
        way, dual = modes.right[:, mode].real @ basis, modes.left[mode].real @ basis
        places, forces, energies = self._line(here.force, reach * way, _MODE_LINE)
        cubic = polynomial.polyfit(places, forces, 3)
        image, value = cubic[1] / reach, float(cubic[1] @ dual / reach)
        # The rest of the image bounds the distance to a true eigenvalue. If DF is symmetric, that
        # holds in the norm of |DF|⁻¹ too, where the stiff modes count for little.
        residual, guess = image - value * way, self._jacobian.guess(here.x)
        if self._jacobian.symmetric:
            weighted = inertia.preconditioner(here, guess, True)(residual)
            distance = math.sqrt(abs(value * (residual @ weighted)))
        else:
            distance = norm(residual - self._inside(residual)) * norm(dual)
        noise = max(norm(self.samples @ dual) / len(self.samples) ** 0.5, self.noise)
        error = math.hypot(cubic[3] @ dual / 2, noise) / reach + distance / 2

        conservative = True
        if here.force.energy is not None and not dynamics.model._external:
            ahead, behind = polynomial.polyval(places[1:3], polynomial.polyint(cubic @ way * reach))
            slack = 30 * (probes.grain(energies) + dynamics.eps * np.abs(energies).max())
            slack += reach * (10 * noise + abs(value) * self._problem.tol + abs(cubic[3] @ way))
            conservative = bool(abs(ahead - behind + energies[0] - energies[1]) <= slack)
        return Slope(way, image, value, error, abs(2 * cubic[2] @ dual) / reach**2, conservative)

    def _measure_slopes(self, here: Linearisation, length: float) -> Linearisation:
        assert self.samples is not None
        known, jacobian = self.products, self._jacobian
        seen = here
        if not jacobian.symmetric:  # its guessed part has modes of its own, which mix with any
            modes = decompose(known.directions @ known.images.T, False)
            errors = np.zeros(len(known))
            seen = Linearisation(here.force, known.directions, known.images, modes, errors)
        shown = max(known.unstable(jacobian.symmetric), seen.spectrum.unstable)
        unstable = max(shown, self._problem.index)
        ways = seen.modes.real_span(min(unstable + 1, len(seen.basis))) @ seen.basis
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        values, spacing = seen.modes.values[: len(ways)].copy(), self._spacing(here, length)
        # A forward difference errs by its noise, and by the bend of F over its length.
        guessed = np.linalg.norm(ways - self._inside(ways), axis=1) / 2
        errors = 2 * self.noise / spacing + np.abs(values) * (spacing / length + guessed)
        if not jacobian.symmetric:  # and a Ritz value by its residual, times its condition
            residuals = seen.modes.right.T[: len(ways)] @ known.images
            lengths = np.linalg.norm(residuals - self._inside(residuals), axis=1)
            errors = errors + lengths * np.linalg.norm(seen.modes.left[: len(ways)], axis=1) / 2
        bends = np.abs(values) / length
        soft = _SOFT * (jacobian.guess(here.x).apply(ways) * ways).sum(1)
        doubtful = np.abs(values.real) < np.maximum(soft, SIGNIFICANT * errors)
        doubtful[np.abs(values.real).argmin()] |= not self.quick
        reach = min(_RETRIES[self.retries] * math.sqrt(spacing * length) / 3, length / 4)
        # A learned surface may be rough, with another slope over a longer way or on the other side.
        for mode in (~doubtful & (values.imag == 0) & (values.real > 0)).nonzero()[0]:
            dual = seen.modes.left[mode].real @ seen.basis
            behind = dual @ jacobian.product(here.force, -ways[mode], reach) / -(dual @ ways[mode])
            doubtful[mode] = abs(behind - values[mode]) > errors[mode] + bends[mode] * reach
        slopes = []
        for mode in (doubtful & (values.imag == 0)).nonzero()[0]:
            # The softer a mode is, the longer a line must be for it to stand out of the noise.
            needed = (
                max(_RETRIES[self.retries], 1) * _CLEAR * self.noise / abs(values[mode] + 1e-300)
            )
            slopes.append(slope := self._slope(seen, mode, np.clip(needed, reach, length / 2)))
            sharp = self.noise / reach < errors[mode]
            if sharp and values[mode].real > SIGNIFICANT * errors[mode] + soft[mode]:
                self.rough = max(self.rough, abs(slope.value - values[mode]) - 2 * errors[mode])
            values[mode], errors[mode], bends[mode] = slope.value, slope.error, slope.bend
        # A mode that only seemed unstable is the first stable one, and the next is not needed.
        order = np.argsort(-values.real, kind="stable")
        order = order[: max(Spectrum(values, errors).maybe_unstable, self._problem.index) + 1]
        conservative = all(slope.conservative for slope in slopes)
        found, old = (
            Slopes(values[order], errors[order], bends[order], conservative, here.x),
            self.slopes,
        )
        least = old.doubt if old and np.array_equal(old.x, here.x) else math.inf
        if found.doubt > _SPOILT * least:
            return here
        self.slopes, problem = found if found.doubt <= least else old, self._problem
        if problem.dynamics.relative_noise and problem.satisfied is None and not self.retries:
            # A field that starts from its last solution errs most after a long move.
            again = jacobian.probe(here.force, 0 * ways[:1])[1] - here.force.value
            self.samples = np.vstack([self.samples, jacobian.guess(here.x).project(again)])
        if not slopes:
            return here
        lines = (np.array([s.way for s in slopes]), np.array([s.image for s in slopes]))
        return jacobian.measured(here, Products(*lines))

    def _moved(self, here: Linearisation, length: float) -> Linearisation:
        step, old = here.newton_step, here.force
        step = step / max(1.0, norm(step) / (probes.NEAR * length))
        (step,), (value,), (force,) = self._jacobian.probe(old, step[None])
        return self._jacobian.stepped(here, force, step, value - old.value)

    def examine(
        self, here: Linearisation, plan: Plan, region: TrustRegion
    ) -> tuple[Linearisation, Evidence] | None:
        length = min(self._surrogate.length, region.length)
        self.anchor = here.x if self.anchor is None else self.anchor
        if self.samples is None and not self.quick:
            self._measure_noise(here, length)
            return None
        if self.here is None:
            if (direction := self._next_direction(here)) is not None:
                image = self._jacobian.product(here.force, direction, self._spacing(here, length))
                self.products = self.products.joined(direction, image)
                return None
            if self.samples is None:
                self._infer_noise(here, length)
                return None
            self.here = self._jacobian.measured(here, self.products)
        if self.solving is not None:
            spacing, way, self.solving = self._spacing(self.here, length), self.solving, None
            image = self._jacobian.product(self.here.force, way, spacing)
            self.products = self.products.joined(way, image)
            self.here = self._jacobian.measured(self.here, Products(way[None], image[None]))
        if self.moving:
            self.here, self.moving = self._moved(self.here, length), False
        if self.unsigned and self.retries and self.quick:  # its noise held the bend of F too
            self._measure_noise(self.here, length)
        if self.unsigned:
            self.here, self.unsigned = self._measure_slopes(self.here, length), False
        return self.here, self._evidence(self.here, length)

    def _distance(self, here: Linearisation) -> Distance:
        assert self.samples is not None and self.slopes is not None
        guess, basis = self._jacobian.guess(here.x), here.basis
        local = self.samples @ basis.T
        shifts = local @ here.modes.newton().T @ basis + guess.solve(self.samples - local @ basis)
        noise = np.sqrt((shifts**2).mean(0)) + self._problem.dynamics.eps * np.abs(here.x) / 4
        force = guess.project(here.force.value)
        found, symmetric = self.slopes.spectrum, self._jacobian.symmetric
        return Distance.of(force, here.newton_step, noise, self.products, found, symmetric)

    def _rippled(self, here: Linearisation, found: Spectrum) -> bool:
        """If F bends far sooner than was thought, the search goes on at that scale."""
        assert self.slopes is not None
        surrogate, unsigned = self._surrogate, self.slopes.bends[found.shortfalls > 1]
        length = np.median(np.abs(here.modes.values)) / unsigned.max(initial=1e-300)
        usual = surrogate.jacobian.length
        seen = self._spacing(here, length) < _SOFT * length  # and not through the noise
        if not (
            seen and _SOFT * usual < surrogate.length < math.inf and 2 * length < surrogate.length
        ):
            return False
        surrogate.length = min(length, _SOFT * usual)
        return True

    def _evidence(self, here: Linearisation, length: float) -> Evidence:
        assert self.anchor is not None and self.slopes is not None
        problem, slopes, distance = self._problem, self.slopes, self._distance(here)
        guess, values, errors = self._jacobian.guess(here.x), slopes.values, slopes.errors
        share, bound = sum(distance.parts(self._axes)), sum(distance.parts(1.0))
        moved = norm(self._jacobian.chart.wrap(here.x - self.anchor))
        if problem.satisfied is not None:  # the index is then that of this very point
            share = 0.0 if problem.satisfied(here.force.value) else math.inf
        else:  # Kantorovich: no sign may change on the way to the root
            since = norm(self._jacobian.chart.wrap(here.x - slopes.x))
            errors = errors + slopes.bends * (norm(here.newton_step) + since) / 2
        if len(self.products) < guess.size:
            # The test of the index sees that no further mode is unstable, but may pass over a
            # stable one that is softer. So of that value, little more than the sign is known.
            errors = np.maximum(errors, -values.real / (SIGNIFICANT + 1))
        if Spectrum(values, errors).index is None:  # the modes may be as wrong as the products
            errors = np.hypot(errors, self.rough)
            if slopes.spectrum.unstable > problem.index:  # so it is left, wherever its root lies
                errors, share = slopes.errors, math.inf
        # The force that is left acts on the softest mode at worst, and typically on several.
        spread = distance.unseen / 3 / guess.size**0.5 * guess.moving
        stderr = np.sqrt(distance.step**2 + distance.noise**2 + spread**2)
        error = {"stderr": stderr, "bound": bound, "share": share, "noise": self.noise}
        near = moved < probes.NEAR * length and not self._rippled(here, Spectrum(values, errors))
        fault = "" if slopes.conservative else messages.NOT_CONSERVATIVE
        # The lines of the third stage are new forces, and their errors are in the spectrum.
        tests = {"near": near, "confirmed": True, "fault": fault}
        return Evidence.exact(here, problem.index, Spectrum(values, errors), **error, **tests)

    def improve(self, need: Need, evidence: Evidence) -> bool:
        assert self.here is not None and self.slopes is not None
        signed = self.slopes.spectrum.index is not None
        if need is Need.POSITION and self._problem.satisfied is None:
            distance, jacobian = self._distance(self.here), self._jacobian
            step, unseen, noise = distance.parts(self._axes)
            # A product is worth more than a step if x seems near enough, or as near as it can get.
            last = self.steps >= _MOST_STEPS or not jacobian.symmetric
            if step + noise < 1 or (unseen > max(step, noise) and (last or step < noise)):
                guess = jacobian.guess(self.here.x)
                precondition = inertia.preconditioner(self.here, guess, jacobian.symmetric)
                self.solving = self.products.beyond(guess.project(precondition(distance.residual)))
                if self.solving is not None and len(self.products) < guess.size:
                    return True
                self.solving = None
        if need is Need.INDEX and (not signed or self.steps):
            self.retries, self.unsigned = self.retries + 1, True
            if not (signed or self._jacobian.symmetric):  # only more products refine its modes
                self.here = None
        # Along a mode with no sign, Newton's step leads anywhere.
        self.steps, self.moving = self.steps + 1, signed
        return self.retries < len(_RETRIES) and self.steps <= _MOST_STEPS
