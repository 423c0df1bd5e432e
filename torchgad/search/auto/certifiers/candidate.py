"""From one production measurement of F and DF to a Newton step, its error, and a test of it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from torchgad.core.confidence import SIGNIFICANT, WITHIN_NOISE
from torchgad.core.state import Array, record
from torchgad.core.status import NonFinite, Status, Stop
from torchgad.estimators.error import ErrorBudget
from torchgad.estimators.force import Force, compact, error_of_mean, grouped, within_noise
from torchgad.estimators.window import Measurement, covariance_factor
from torchgad.models.chart import norm
from torchgad.search import messages
from torchgad.search.auto.interface import Evidence, Linearisation
from torchgad.search.auto.surrogates.tangent import leading_spectrum
from torchgad.search.auto.verdict import slope_error
from torchgad.search.problem import Problem
from torchgad.spectra.modes import Spectrum, directions
from torchgad.spectra.subspace import Subspace

# Relative accuracy of a field's modes and last step, and of the solves that give its errors.
_ACCURACY, _ERROR_ACCURACY = 2e-3, 0.2
# The least share of the last Newton step that is allowed for curvature or a biased DF.
_STEP_SHARE = 0.2
# The probe: its least distance in last steps (at a cubic zero, the step is a third of the distance
# to it), and how far the response may be from the predicted one.
_PROBE_STEPS, _PROBE_MISFIT = 4.0, 0.5


def _eigenvalue_bias(subspace: Subspace, right: Array, left: Array, order: int) -> Array:
    """Of each real part, from DF at twice the micro-step; and that where it is beyond its noise."""
    coarse, found = subspace.jacobian.coarse, np.zeros((2, len(right)))
    if coarse is None:
        return found
    for i, (v, w) in enumerate(zip(right, left, strict=True)):
        fine, other = subspace.quotients(v, w), subspace.quotients(v, w, coarse)
        effects = fine[: len(other)] - other[: len(fine)]
        effect, noise = abs(effects.mean()), error_of_mean(effects)
        found[:, i] = effect, effect * (effect > WITHIN_NOISE * noise)
    return found / (2**order - 1)


@record
@dataclasses.dataclass(frozen=True)
class Candidate:
    """An answer, and what the probe needs to test it along the softest mode."""

    evidence: Evidence
    error: ErrorBudget
    value_errors: Array  # of the eigenvalues, without what the last step adds
    value_bias: Array  # the part of them that is surely the time step's
    origin: Array  # where F was measured
    direction: Array
    gauge: Array  # <gauge, change of F> is the distance moved along `direction`
    reading: float  # <gauge, F> at the origin, before extrapolation in the micro-step
    spread: float  # its standard error


def _pooled(
    step: Array,
    error: ErrorBudget,
    x: Array,
    subspace: Subspace,
    earlier: Sequence[Force],
    radius: float,
    axes: Array,
) -> tuple[Array, ErrorBudget]:
    """The mean of this step and those from earlier measurements, weighted by their errors."""
    assert subspace.noise is not None
    estimates = [(step, error)]
    for item in earlier:
        assert item.step_effect is not None
        own, gap = subspace.respond(item.value), subspace.chart.wrap(item.x - x)
        noise = subspace.respond(np.concatenate([item.noise, grouped(subspace.noise) @ own]))
        effect = subspace.respond(item.step_effect)
        changes = {"step_effect": effect[0], "step_noise": effect[1:], "noise": noise}
        other = dataclasses.replace(error, remainder=_STEP_SHARE * own, **changes)
        both = norm(np.vstack([noise, error.noise]) / axes)
        agrees = norm((gap + own - step) / axes) < SIGNIFICANT * both
        if agrees and norm(gap) < radius:
            estimates.append((gap + own, other))
    weights = np.array([max(other.bound(axes), 1e-100) ** -2 for _, other in estimates])
    weights, (steps, errors) = weights / weights.sum(), zip(*estimates, strict=True)

    def weighted(name: str) -> Array:
        return np.vstack([w * getattr(e, name) for w, e in zip(weights, errors, strict=True)])

    return weights @ np.array(steps), dataclasses.replace(
        error,
        noise=compact(weighted("noise")),
        step_noise=compact(weighted("step_noise")),
        step_effect=weighted("step_effect").sum(0),
        remainder=np.abs(weighted("remainder")).sum(0),
    )


def _position_error(
    measurement: Measurement,
    subspace: Subspace,
    found: Spectrum,
    step: Array,
    radius: float,
    tol: float,
) -> ErrorBudget:
    chart, rows = subspace.chart, subspace.chart.array(covariance_factor(measurement.rows))
    rows = rows if subspace.dense else grouped(rows)
    noise = subspace.respond(rows)
    if not subspace.dense and norm(noise) >= 0.01 * tol:
        noise = subspace.solve(rows, _ERROR_ACCURACY)
    others = [covariance_factor(subspace.rows(step))]
    others += [] if measurement.tails is None else [measurement.tails]
    # When the controls are exact, what Newton's step leaves is all the error that there is.
    left = min(_STEP_SHARE, norm(step) / radius) + (0.0 if subspace.dense else _ACCURACY)
    noise = np.concatenate([noise, *(subspace.respond(chart.array(part)) for part in others)])
    effect = measurement.record(chart).step_effect
    effect = np.zeros((1, len(step))) if effect is None else effect
    # The terms that cancel in F are as large as DF x, and are rounded before they cancel.
    condition = min(subspace.scale / max(float(np.abs(found.values).min()), 1e-300), 1e3)
    floor = subspace.jacobian.dynamics.eps * condition**0.5 * chart.array(measurement.x)
    return ErrorBudget(
        noise=compact(noise),
        freedom=max(len(rows) - 1, 1),
        step_effect=subspace.solve(effect[:1], _ERROR_ACCURACY)[0],
        step_noise=subspace.respond(effect[1:]),
        rounding=np.hypot(floor, subspace.respond(chart.array(measurement.rounding))),
        remainder=_STEP_SHARE * step,
        slope_error=slope_error(found),
        curvature=left * norm(step),
    )


def candidate(
    measurement: Measurement,
    subspace: Subspace,
    before: Linearisation,
    earlier: Sequence[Force],
    radius: float,
    problem: Problem,
) -> Candidate:
    """F is known to be nearly linear over `radius`, and was last linearised as `before`."""
    chart, index, count = subspace.chart, problem.index, 0
    x, force = chart.array(measurement.x), chart.array(measurement.force)
    axes = problem.semi_axes(chart)
    # The modes asked for, every unstable one, and the first stable one.
    while count < subspace.size and count <= max(index, subspace.unstable):
        count = min(max(index, subspace.unstable) + 1, subspace.size)
        subspace.refine(count, _ACCURACY)
    found, right, left = leading_spectrum(subspace, count, _ACCURACY)
    step = subspace.refine(count, _ACCURACY, force)
    if not subspace.converged:
        raise Stop(Status.BUDGET_EXHAUSTED, messages.STIFF_SLOW)
    error = _position_error(measurement, subspace, found, step, radius, problem.tol)
    # DF is from before the last step. The change over the step before shows what that one adds.
    change = np.full(count, np.abs(found.values).max() * min(_STEP_SHARE, norm(step) / radius))
    if (travelled := norm(x - before.x)) > 0:
        shared = min(count, len(before.errors))
        seen = np.abs(found.values[:shared] - before.modes.values[:shared])
        seen = (seen - 2 * np.hypot(found.errors[:shared], before.errors[:shared])).clip(0)
        seen = seen * norm(step) / travelled
        change[:shared] = np.minimum(change[:shared], 2 * seen)
        bend = float((seen / np.abs(found.values[:shared]).clip(1e-300)).max(initial=0.0))
        share, likely = min(max(_STEP_SHARE, bend), 1.0), min(bend, 1.0) * norm(step) / 2
        curvature = max(error.curvature, likely)
        error = dataclasses.replace(error, remainder=share * step, curvature=curvature)
    bias, proven = _eigenvalue_bias(subspace, right, left, measurement.order)
    at_x = found.with_errors(np.hypot(found.errors, bias))
    whole = at_x if at_x.vanishes else at_x.with_errors(np.hypot(at_x.errors, change))
    fits = norm(step) <= max(radius, error.noise_radius(1.0) + 4 * error.bias(1.0))
    if subspace.dense and earlier and fits and whole.index is not None:
        step, error = _pooled(step, error, x, subspace, earlier, radius, axes)
    # Where a slope may be zero but the force is not, as on a shoulder, there is no root.
    shortened = 1 + float(at_x.shortfalls.max())  # Newton's step, by the steepest slope possible
    pulled = norm(step / axes) > shortened and not within_noise(measurement.record(chart))
    v, w = directions(found.values, right[:index], left[:index])
    evidence = Evidence(
        x=x + step if fits and at_x.index is not None else x,
        **error.summary(axes),
        values=whole.values,
        errors=whole.errors,
        floor=whole.floor,
        v=v,
        w=w,
        near=fits if at_x.index is not None else at_x.vanishes or not pulled,
        mixed=measurement.mixing.mixed,
        confirmed=False,
    )
    direction = right[found.softest].real / norm(right[found.softest].real)
    image = chart.array(subspace.rows(direction).mean(0))
    gauge = image if found.values[found.softest].imag else left[found.softest].real
    gauge = gauge / (gauge @ image)
    plain = measurement.rows if measurement.at_step is None else measurement.at_step
    readings = chart.array(plain) @ gauge
    spread = error_of_mean(readings)
    return Candidate(
        evidence, error, at_x.errors, proven, x, direction, gauge, readings.mean(), spread
    )


def responds_linearly(
    found: Candidate,
    force: Callable[[Array, float, bool], Array],
    effort: float | None,
    radius: float,
    tol: float,
    secant: float,
) -> bool:
    """Is F linear either side of the answer, on its softest mode? Only new forces are used.

    Args:
        force: (x, effort, production) -> F.
        effort: of the measurement at the origin, or None if F is exact.
        secant: the length of the differences that gave DF, or 0. A probe of that length would
            agree with them whatever F is, so it keeps a factor of two away.
    """
    scatter = SIGNIFICANT * found.spread / _PROBE_MISFIT  # from here on, noise fails no probe
    step = norm(found.evidence.x - found.origin)
    least = max(scatter, _PROBE_STEPS * step, 2e2 * norm(found.error.rounding)) or tol / 100
    # Further out, a smaller sample sees the response just as well, so that is tried first.
    wide = min(radius / 4, max(5 * scatter, tol))

    def apart(distance: float) -> float:
        if not secant / 2 < distance < 2 * secant:
            return distance
        return secant / 2 if distance < secant and _PROBE_STEPS * step < secant / 2 else 2 * secant

    def responds(side: float, production: bool) -> bool:
        sample = max(1.0, (effort or 1.0) * (scatter / side) ** 2)
        try:
            there = force(found.origin + side * found.direction, sample, production)
        except NonFinite:
            return False
        return bool(abs((there @ found.gauge - found.reading) / side - 1) <= _PROBE_MISFIT)

    trials = [(wide, True), (least, True)] if wide > 2 * least else [(least, True)]
    if effort is not None and wide > max(SIGNIFICANT * scatter * effort**0.5, least):
        trials.insert(0, (wide, False))
    return any(responds(apart(d), care) and responds(-apart(d), care) for d, care in trials)
