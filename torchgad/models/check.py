"""The check of a user's model before any work starts."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgad.core.arguments import choice
from torchgad.core.autograd import hides_slope, leaves, push_forward, variable
from torchgad.core.confidence import SEEN_NOISE
from torchgad.core.seeds import normal
from torchgad.core.status import NonFinite, NonFiniteStart, Stop
from torchgad.models.base import Direct, Model, SlowFast
from torchgad.models.binding import choose_dtype
from torchgad.models.cost import WorkCounter
from torchgad.models.density import check_energy
from torchgad.models.direct import Potential
from torchgad.models.dynamics import Dynamics
from torchgad.models.fingerprint import around
from torchgad.models.gradient import ExtendedLagrangian, GradientSlowFast
from torchgad.models.interfaces import Atomistic
from torchgad.models.operators import Operator

# Rows are compared across two calls of one size, so only rounding may separate them.
_ROUNDING_UNITS = 1e3
# A model may round to float32 inside, by this share of its values, whatever it returns.
_HIDDEN_ROUNDING = 4e-6
# A value that differs from call to call by this share is random, and not just noisy.
_MOST_NOISE = 0.02
# The factors on the distance of the rows from the start, for a force that raises there.
_SPREADS = (1.0, 0.1, 0.01)
# What another program's force is taken to cost in multiply-adds, and how well it may repeat.
_EXTERNAL_WORK, _EXTERNAL_NOISE = 1e8, 1e-4
# A declared operator must give the drift on the stiffest modes to within this fraction. A larger
# gap would bias the variance of those modes in a way that halving the step does not reveal.
_OPERATOR_MISFIT = 0.25
# Below this ratio of the operator to the rest of the drift, the comparison says nothing.
_CLEARLY_STIFF = 20.0


def _nearby(centre: Tensor, rows: int, spread: float, seed: int) -> Tensor:
    """The point itself, then rows around it that keep the sign of each non-zero entry."""
    noise = spread * normal((rows, len(centre)), centre, seed)
    points = torch.where(centre == 0, noise, centre * noise.exp())
    return torch.cat([centre[None], points[1:]])


def _check_shape(name: str, value: Any, symbols: str, shape: tuple[int, ...]) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must return a tensor, but returned {type(value).__name__}")
    if value.shape != shape:
        raise ValueError(
            f"{name} must return shape {symbols} = {shape}, but returned {tuple(value.shape)}. "
            "Check it and the sizes of x0 and y0"
        )


def _require_finite(name: str, value: Tensor) -> None:
    if not bool(value.isfinite().all()):
        raise NonFiniteStart(
            f"{name} must be finite at the start, but is not. Check x0 and y0 for clashing "
            "atoms, or for a point outside the model's domain"
        )


def _note_noise(dynamics: Dynamics, noise: float, values: Tensor) -> None:
    size = float(values.nan_to_num(0.0, 0.0, 0.0).abs().max())
    dynamics.absolute_noise, dynamics.relative_noise = noise, noise and noise / max(size, noise)


def _check_rows(
    name: str, call: Callable[..., Tensor], inputs: list[Tensor], first: Tensor
) -> float:
    """`first` is call(*inputs). Keeping one row and changing the others must keep that row.

    Returns the length by which a row differs from call to call, beyond rounding.
    """
    _require_finite(name, first[0])

    def gap(a: Tensor, b: Tensor) -> float:
        return float((a - b).abs().max().nan_to_num(0.0, 0.0))

    copies = [tensor[1:2].repeat(len(tensor), 1) for tensor in inputs]
    with WorkCounter() as counter:
        second = call(*copies)
    size = max(gap(first[1], 0 * first[1]), gap(second, 0 * second))
    rounding = _ROUNDING_UNITS * torch.finfo(first.dtype).eps * size
    mismatch = max(gap(first[1], second[1]), gap(second[0], second[-1]))
    if mismatch <= rounding:
        return 0.0
    third = call(*copies)
    noise, size = gap(second, third), max(size, gap(first, first[0]))
    if counter.drops or noise > _MOST_NOISE * size:
        raise ValueError(
            f"{name} must give the same value twice for one input, but is random. If it calls a "
            "module with dropout, pass that module itself or put it in eval() mode"
        )
    if mismatch > max(SEEN_NOISE * noise, _HIDDEN_ROUNDING * size):
        raise ValueError(
            f"{name} mixes rows: it must treat the rows of a batch independently. Look for a sum, "
            "mean or norm with no dim=-1, an index such as x[0] for x[:, 0], or batch norm that "
            "is left in training mode"
        )
    rows = torch.cat([first[1:2], second, third]).reshape(2 * len(first) + 1, -1)
    return float(rows.std(0).norm())


def _examine_force(dynamics: Dynamics, x: Tensor) -> None:
    name = "energy" if isinstance(dynamics.model, Potential) else "field"
    for spread in _SPREADS:
        rows = x[0] + spread * (x - x[0])
        try:
            with WorkCounter() as counter:
                force = dynamics.force(rows)
            _check_shape(name, force, "(batch, n)", tuple(x.shape))
            force = force.to(dynamics.dtype)
            dynamics.work = counter.work / len(x)
            _note_noise(dynamics, _check_rows(name, dynamics.force, [rows], force), force)
            return
        except (Stop, TypeError, ValueError):
            raise
        except Exception:  # it ran at the start, so these rows may have left its domain
            if spread == _SPREADS[-1]:
                raise


def _check_operators(dynamics: Dynamics) -> None:
    model = dynamics.model
    sizes = {"slow_operator": dynamics.n, "fast_operator": dynamics.m}
    for name, size in {**sizes, "noise_covariance": dynamics.m}.items():
        operator = getattr(model, name)
        if operator is None:
            continue
        if not isinstance(operator, Operator):
            raise TypeError(f"{name} must be a torchgad.fields.Operator, but was {operator!r:.60}")
        if operator.size != size:
            start = "x0" if name == "slow_operator" else "y0"
            raise ValueError(
                f"{name} acts on fields of size {operator.size}, but {start} has size {size}"
            )
    if model.noise_covariance is not None and float(model.noise_covariance.symbol.min()) < 0:
        raise ValueError("noise_covariance must have no negative eigenvalue, but has one")


def _check_fast_operator(dynamics: Dynamics, x: Tensor, y: Tensor) -> None:
    operator = dynamics.model.fast_operator
    rates = operator.eigenvalues(y).abs()
    size = dynamics.eps**0.25 * (float(y.abs().max()) or 1.0)
    noise = size * normal((1, dynamics.m), y, 3)
    stiff = operator.filter(noise, (rates >= rates.max() / 2).to(y))
    soft = operator.filter(noise, (rates <= rates.min()).to(y))
    probes = torch.cat([stiff, soft])
    forward, backward = dynamics.drift(x, torch.cat([y + probes, y - probes])).chunk(2)
    rest = ((forward - backward) / 2 - operator(probes)).norm(dim=1) / probes.norm(dim=1)
    declared = operator(stiff).norm() / stiff.norm()
    if rest[0] > _OPERATOR_MISFIT * declared and declared > _CLEARLY_STIFF * rest[1]:
        raise ValueError(
            "fast_operator must be the stiff linear part of fast_drift, but on the stiffest modes "
            f"they differ by {float(rest[0] / declared):.0%}. fast_drift must return the whole "
            "drift, the operator's part included"
        )


def _varies_elsewhere(sigma: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> bool:
    """Whether sigma depends on y at some other x. A factor of x hides that at a start of zero."""
    scales = torch.logspace(-3, 3, 13, dtype=x.dtype, device=x.device)[:, None]
    offsets = scales * normal((len(scales), x.shape[1]), x, 5)
    ys = torch.cat([y, -y, 10 * y])
    for places in (x, x[0] + offsets, x[0] - offsets):
        with contextlib.suppress(RuntimeError, ValueError, IndexError):  # outside its domain
            values = sigma(places.repeat_interleave(len(ys), 0), ys.repeat(len(places), 1))
            values = values.unflatten(0, (len(places), -1))
            if bool(((values - values[:, :1]).abs() > 0).any()):
                return True
    return False


def _require_whole_slope(dynamics: Dynamics, x: Tensor, y: Tensor) -> None:
    """Of a potential from which the model takes its drifts by autograd.

    It must fail at every row, since one alone may lie on a kink.
    """
    model = dynamics.model
    if isinstance(model, ExtendedLagrangian):
        points, energy = y, model.potential
    elif isinstance(model, GradientSlowFast):
        points, sizes = torch.cat([x, y], 1), [dynamics.n, dynamics.m]

        def energy(rows: Tensor) -> Tensor:
            return model.potential(*(part.clone() for part in rows.split(sizes, 1)))
    else:
        return

    def counted(rows: Tensor) -> Tensor:
        dynamics.meter.spend(len(rows))
        return energy(rows)

    signs = normal((points.shape[1],), points, 6).sign()
    if all(hides_slope(counted, point, signs * point) for point in points):
        raise ValueError(
            "potential must be differentiable by autograd, but autograd misses a part of its "
            "slope. Look for detach(), no_grad(), item() or NumPy in it"
        )


def _examine_diffusion(dynamics: Dynamics, x: Tensor, y: Tensor) -> None:
    with WorkCounter() as counter:
        sigma = dynamics.model.fast_diffusion(x, y)
    dynamics.captured += tuple(counter.held(x, y))
    if not isinstance(sigma, (Tensor, numbers.Real)):
        raise TypeError(
            f"fast_diffusion must return a number or a tensor, but returned {type(sigma).__name__}"
        )
    sigma = dynamics.diffusion(x, y)
    if sigma.ndim > 3 or (sigma.ndim and sigma.shape[:2] != y.shape):
        raise ValueError(
            f"fast_diffusion must return a number, shape (batch, m) = {tuple(y.shape)} or shape "
            f"(batch, m, k), but returned {tuple(sigma.shape)}"
        )
    dynamics.channels = sigma.shape[2] if sigma.ndim == 3 else dynamics.m

    def by_row(x: Tensor, y: Tensor) -> Tensor:
        value = dynamics.diffusion(x, y)
        return value if value.ndim else value.expand(len(y))

    _check_rows("fast_diffusion", by_row, [x, y], by_row(x, y))
    # The units of y are unknown, so look for a dependence on it over twelve decades.
    scales = torch.logspace(-6, 6, 26, dtype=y.dtype, device=y.device)[:, None]
    spread = y[0] + scales * normal((len(scales), dynamics.m), y, 2)
    values = by_row(x[0], torch.cat([y, spread, 2 * y[0] - spread]))
    sigma = values[0]
    dynamics.additive = bool((values == sigma).all()) and not _varies_elsewhere(by_row, x, y)
    dynamics.noiseless = not bool(by_row(x, y).any() or values.any())
    reached = values.reshape(len(values), dynamics.m if values.ndim > 1 else 1, -1).any(2).any(0)
    dynamics.degenerate = not bool(reached.all())
    full = torch.linalg.matrix_rank(sigma) == dynamics.m if sigma.ndim == 2 else sigma.all()
    covariance = dynamics.model.noise_covariance
    full = bool(full) and (covariance is None or bool(covariance.symbol.all()))
    dynamics.elliptic = dynamics.additive and full


def _examine_stratonovich(dynamics: Dynamics, x: Tensor, y: Tensor) -> None:
    sde_type = choice("sde_type", dynamics.model.sde_type, ("ito", "stratonovich"))
    if sde_type == "ito" or dynamics.additive:
        return
    with torch.enable_grad():
        rows = variable(y)
        sigma = dynamics.diffusion(x, rows)
    if not any(leaf is rows for leaf in leaves([sigma])):
        raise ValueError(
            'fast_diffusion must be differentiable by autograd for sde_type = "stratonovich", but '
            "its value is not connected to y. Look for detach() or NumPy in it"
        )
    if sigma.ndim == 2 and dynamics.model.noise_covariance is None:
        # Only a diagonal Jacobian commutes with any weights. Other rows guard against a zero.
        rows, weights = y + normal(y.shape, y, 7) * y.abs().mean(), normal(y.shape, y, 8)
        weighted, plain = (
            push_forward(lambda at: dynamics.diffusion(x, at), rows, tangent).nan_to_num()
            for tangent in (weights, torch.ones_like(y))
        )
        slack = _ROUNDING_UNITS * dynamics.eps * weighted.abs().max()
        dynamics.entrywise = bool(((weighted - weights * plain).abs() < slack).all())


def _is_differentiable(dynamics: Dynamics, x: Tensor, y: Tensor) -> bool:
    """A drift that is a gradient needs second derivatives, which torch.cdist for one lacks."""

    def drifts(point: Tensor) -> Tensor:
        x, y = point.split([dynamics.n, dynamics.m], 1)
        sigma = dynamics.diffusion(x, y).sum().expand(len(y), 1)
        return torch.cat([dynamics.slow(x, y), dynamics.drift(x, y), sigma], 1)

    point = torch.cat([x, y], 1)
    try:
        push_forward(drifts, point, point)
    except Stop:
        raise
    except RuntimeError:  # NotImplementedError is one
        return False
    return True


def assume_external(dynamics: Dynamics) -> None:
    """In place of `examine`, for a force that another program computes."""
    dynamics.dtype, dynamics.differentiable = torch.float64, False
    dynamics.work, dynamics.relative_noise = _EXTERNAL_WORK, _EXTERNAL_NOISE


def _require_force(model: Model, x0: Tensor) -> None:
    try:
        force = model.force(x0[None])
    except NonFinite as failure:
        raise NonFiniteStart(f"the force must be finite at the start, but {failure}") from failure
    _require_finite("the force", force[0])


def examine(dynamics: Dynamics, x0: Tensor, y0: Tensor | None) -> None:
    """Raise a `ValueError` or `TypeError` for a faulty model, and fill in what `dynamics` lacks."""
    model = dynamics.model
    _check_operators(dynamics)
    if model._external:
        assume_external(dynamics)
        if y0 is None:  # one calculator keeps this force for the search's first call
            dynamics.meter.spend(not model._serial)
            return _require_force(model, x0)
    choose_dtype(dynamics, x0, y0)
    # A batch size that is neither n nor m shows up transposed and broadcast results.
    rows = next(size for size in (3, 4, 5) if size not in (dynamics.n, dynamics.m))
    x = _nearby(x0.to(dynamics.dtype), rows, 0.05, 0)
    x = around(x[0], model, rows) if isinstance(model, Atomistic) else x
    if isinstance(model, Direct):
        _examine_force(dynamics, x)
    if not isinstance(model, SlowFast) or y0 is None:
        return
    model._look_around(y0[0].to(dynamics.dtype))
    y = _nearby(y0[0].to(dynamics.dtype), rows, 0.2, 1)
    with WorkCounter() as counter:
        force = dynamics.slow(x, y)
    dynamics.captured = tuple(counter.held(x, y))
    _check_shape("slow_drift", force, "(batch, n)", tuple(x.shape))
    _check_rows("slow_drift", dynamics.slow, [x, y], force)
    if model._external:  # an extended Lagrangian, whose drift is the slope of its energy
        dynamics.has_energy = dynamics.reversible = True
        return _examine_diffusion(dynamics, x, y)
    with WorkCounter() as counter:
        drift = dynamics.drift(x, y)
    dynamics.work, dynamics.operation_count = counter.work / rows, counter.operation_count
    dynamics.captured += tuple(counter.held(x, y))
    _check_shape("fast_drift", drift, "(batch, m)", tuple(y.shape))
    _note_noise(dynamics, _check_rows("fast_drift", dynamics.drift, [x, y], drift), drift)
    _examine_diffusion(dynamics, x, y)
    _examine_stratonovich(dynamics, x, y)
    _require_whole_slope(dynamics, x[1:], y[1:])
    dynamics.differentiable = _is_differentiable(dynamics, x[:1], y[:1])
    if model.fast_operator is not None:
        _check_fast_operator(dynamics, x[0], y[0])
    dynamics.has_energy = model.fast_energy is not None and model.fast_energy(x, y) is not None
    if dynamics.has_energy:
        _check_rows("fast_energy", dynamics.energy, [x, y], dynamics.energy(x, y))
        dynamics.reversible = check_energy(dynamics, x[1:], y[1:])
