"""The micro-step that a model can take, measured on its replicas in the model's own units."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgad.core.confidence import WITHIN_NOISE
from torchgad.core.seeds import normal
from torchgad.core.status import NonFinite, Status, Stop
from torchgad.engines.schemes import Exponential, Langevin, Scheme
from torchgad.models.dynamics import Dynamics

# Step times fastest rate on a typical replica.
_TARGET = 0.25
# The stiffest replica may exceed that by this factor. Twice the step must still be stable there,
# for the measurement of the bias, and further out in the tails.
_TAIL = 2.0
# Replicas that are looked at. Half are the most outlying, where a drift is usually stiffest.
_ROWS = 8
# Rounds of power iteration. The last half gives the rate, which need only be right to 20%.
_POWER_ROUNDS = 6
# The short secants: their length in standard deviations of y, the most replicas and entries that
# get one, and the most that one replica counts, so that a lone one beside a pole does not decide.
_SHORT, _MANY_ROWS, _MANY_ENTRIES, _MOST_ROUGH = 0.02, 256, 2**13, 10.0
# Those of sigma are this much longer, so that a jump is straddled by several replicas.
_WIDER = 5.0
# A secant has crossed a jump if the opposite one is below this share of it.
_ONE_SIDED = 0.01
# The drifts' variation along a clock is taken over this many steps.
_STRETCH = 32.0
# Each trial may change the step by this factor, so 40 of them span any choice of units.
_MOST_CHANGE = 100.0
_TRIALS = 40


def _stiffness(scheme: Scheme, x: Tensor, y: Tensor, drift: Tensor, h: float, seed: int) -> float:
    """Step times rate, from secants as long as one step, so that a flat start does not mislead."""
    dynamics = scheme.dynamics
    step = y.new_full((), h)
    sigma = dynamics.diffusion(x, y)
    normals = normal((len(y), dynamics.channels), y, seed)
    kick = scheme.kick(sigma, normals, step)
    shift = kick + scheme.move(drift, step)
    floor = math.sqrt(dynamics.eps) * y.abs()
    floor = torch.where((floor + shift.abs()).any(1, keepdim=True), floor, dynamics.eps ** (2 / 3))
    shift = torch.where(shift.abs() > floor, shift, floor * normal(tuple(y.shape), y, seed + 1))
    tiny = torch.finfo(y.dtype).tiny
    length = shift.norm(dim=1, keepdim=True).clamp_min(tiny)
    from_noise = y.new_zeros(())
    if not dynamics.additive:
        gaps = (dynamics.diffusion(x, y + side * shift) - sigma for side in (1, -1))
        ahead, behind = (scheme.kick(gap, normals, step).norm(dim=1) for gap in gaps)
        # The median, because a square root makes this ratio large at any step near its zero. A
        # jump does so on one side only.
        change = torch.where(behind < _ONE_SIDED * ahead, behind, ahead)
        from_noise = (change / length[:, 0]).square().median()
    growth = []
    for _ in range(_POWER_ROUNDS):
        change = dynamics.drift(x, y + shift) - drift
        if isinstance(scheme, Exponential):
            change = change - dynamics.model.fast_operator(shift)
        change = scheme.move(change, step)
        size = change.norm(dim=1, keepdim=True).clamp_min(tiny)
        if not bool(size.isfinite().all()):  # the next shift would be zero, and look harmless
            return math.inf
        # A drift that is flat or saturated may bend on the other side only.
        flat = size <= dynamics.eps**2 * length
        growth.append(torch.where(flat, math.nan, (size / length).log()))
        shift = torch.where(flat, -shift, change / size * length)
    rates = torch.stack(growth[_POWER_ROUNDS // 2 - 1 :]).nanmean(0).exp().nan_to_num(0.0)
    from_drift = torch.maximum(rates.max() / _TAIL, rates[: _ROWS // 2].mean())
    if isinstance(scheme, Langevin):  # that was (step times frequency) squared
        from_drift = from_drift.sqrt() / 2
    return float(torch.maximum(from_drift, from_noise).nan_to_num(nan=math.inf))


def _roughness(
    scheme: Scheme, x: Tensor, y: Tensor, clocks: Tensor, seed: int
) -> Callable[[float], float]:
    """Step times rate again, from short secants on many replicas.

    A step can hop over a narrow well, and then so does twice the step: no bias would show.
    """
    dynamics, spread = scheme.dynamics, y.std(0)
    live = (spread > 1e3 * dynamics.eps * y.abs().mean(0)) & ~clocks
    normals = normal((len(y), dynamics.channels), y, seed)
    # A coordinate with no noise of its own may have next to no spread, which is then no scale.
    noisy = live & dynamics.noise(dynamics.diffusion(x, y), normals).any(0)
    if isinstance(scheme, Exponential) or not bool(noisy.any()):
        return lambda h: 0.0
    shift = torch.where(live, _SHORT * spread, 0.0) * normal(tuple(y.shape), y, seed + 1).sign()
    both = torch.cat([y, y + shift])
    change = dynamics.drift(x, both).unflatten(0, (2, -1)).diff(dim=0)[0]
    wider = torch.cat([y, y + _WIDER * shift, y - _WIDER * shift])
    wobble = None if dynamics.additive else dynamics.diffusion(x, wider)

    def ratios(move: Tensor) -> Tensor:
        return (move / spread)[:, noisy].square().mean(1).sqrt().nan_to_num(0.0) / _SHORT

    def at(h: float) -> float:
        step = y.new_full((), h)
        rates = ratios(scheme.move(change, step))
        if isinstance(scheme, Langevin):
            rates = rates.sqrt() / 2
        if wobble is not None and wobble.ndim:
            here, *sides = wobble.chunk(3)
            ahead, behind = (ratios(scheme.kick(s - here, normals.sign(), step)) for s in sides)
            # Across a jump the bias falls only as the root of the step, which must be far shorter.
            jumps = behind < _ONE_SIDED * ahead
            rates = rates.maximum((ahead / torch.where(jumps, _WIDER**0.5, _WIDER)) ** 2)
        return float(rates.clamp_max(_MOST_ROUGH).square().mean().sqrt()) / _TAIL

    return at


def _turning(dynamics: Dynamics, x: Tensor, y: Tensor, move: Tensor) -> float:
    """The angle by which the drifts turn over `move`, that of the clocks in one step.

    Forcing has a frequency, though it is no rate at which nearby states part or meet.
    """
    shares = torch.linspace(0, 1, len(y), dtype=y.dtype, device=y.device)[:, None] ** 0.5
    y = y + _STRETCH * shares * move
    here, ahead, behind = dynamics.both(x, torch.cat([y, y + move, y - move])).chunk(3)
    sizes = here.std(0) + 1e3 * dynamics.eps * here.abs().mean(0)
    # The median, because a jump would make the mean large at any step.
    bends = (ahead + behind - 2 * here).abs().median(0).values / sizes
    return float(bends.nan_to_num().max().sqrt())


def stable_step(scheme: Scheme, x: Tensor, y: Tensor, guess: float | None, seed: int) -> float:
    """A step that resolves the fastest undeclared motion at x (n,) and replicas y."""
    dynamics = scheme.dynamics
    many = y[: max(_ROWS, min(_MANY_ROWS, _MANY_ENTRIES // dynamics.m))]
    clocks, some, ticks = torch.zeros_like(y[0], dtype=torch.bool), y[:1], None
    if not (dynamics.reversible or isinstance(scheme, Exponential)):
        # A clock advances in every replica alike, as time or a phase does. Its spread is no scale.
        some = y.repeat(-(-2 * _ROWS // len(y)), 1)[: 2 * _ROWS]
        speeds = dynamics.drift(x, some)
        clocks = speeds.mean(0).abs() > WITHIN_NOISE * speeds.std(0)
        ticks = torch.where(clocks, speeds, 0.0) if bool(clocks.any()) else None
    roughness = _roughness(scheme, x, many, clocks, seed) if len(y) > 1 else None
    if len(y) > _ROWS:
        spread = (y - y.mean(0)) / y.std(0).clamp_min(torch.finfo(y.dtype).tiny)
        y = torch.cat([y[-(_ROWS // 2) :], y[spread.square().sum(1).topk(_ROWS // 2).indices]])
    y = y.repeat(-(-_ROWS // len(y)), 1)[:_ROWS]
    drift = dynamics.drift(x, y)
    if not bool(drift.isfinite().all()):
        raise Stop(Status.NON_FINITE, "fast_drift is not finite here. Check the model's domain.")
    longest = math.inf
    if isinstance(scheme, Exponential):
        # Beyond one relaxation time of the slowest mode, a longer step gains nothing.
        slowest = float(dynamics.model.fast_operator.symbol.abs().min())
        longest = 1 / slowest if slowest else math.inf
    step, safe, unsafe = min(guess or 1.0, longest), 0.0, math.inf
    for _ in range(_TRIALS):
        rough = roughness(step) if roughness else 0.0
        if ticks is not None:
            rough = max(rough, _turning(dynamics, x, some, step * ticks) / _TAIL)
        try:
            ratio = max(_stiffness(scheme, x, y, drift, step, seed), rough) / _TARGET
        except NonFinite:  # a calculator may refuse the places to which a long step leads
            ratio = math.inf
        if ratio <= 1.3 and (ratio >= 0.7 or step >= longest):
            return step
        safe, unsafe = (step, unsafe) if ratio < 1 else (safe, step)
        if unsafe < 1.5 * safe:
            return safe
        step = min(longest, step / min(max(ratio, 1 / _MOST_CHANGE), _MOST_CHANGE))
        if safe > 0 and unsafe < math.inf:
            step = math.sqrt(safe * unsafe)
    raise Stop(
        Status.NON_FINITE,
        "No micro-step suits the fast process: its drift is either not finite near y, or does not "
        "depend on y at all. The fast process must have a stationary law.",
    )
