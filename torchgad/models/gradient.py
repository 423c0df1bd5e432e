"""Slow-fast models that come from one potential."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgad.core.arguments import finite_tensor, function, positive
from torchgad.core.autograd import gradient
from torchgad.core.cell import Cell, activate_cell, check_length_unit, suspend_images
from torchgad.core.seeds import normal
from torchgad.core.state import Array
from torchgad.models.base import Model, SlowFast, one_per_row
from torchgad.models.bonded_cell import BondedCell
from torchgad.models.chart import host
from torchgad.models.interfaces import Atomistic, Restrained, Units
from torchgad.models.space import periods_of, wrap
from torchgad.variables import Joined, declared

# Random segments about the start, the points on each, and the halvings that follow a jump.
_SEGMENTS, _POINTS, _HALVINGS = 16, 16, 16
# A full turn in radians, in degrees and in turns, and how nearly a jump must equal one.
_TURNS, _SLACK = (math.tau, 360.0, 1.0), 1e-2
# An atom below this share of the largest mass is taken for hydrogen.
_LIGHT = 1 / 6
# A motion that changes the energy by less than this many kT is a symmetry.
_UNFELT = 1e-3
_ASE_TIME = 1.0180506e-14  # seconds


def measured_jumps(variables: Callable[[Tensor], Tensor], y: Tensor) -> list[tuple[float, float]]:
    """Of a function to (batch, n) around y (m,): each output's period and jump, or 0."""
    ends = y + 2 * (y.abs().max() + (not y.any())) * normal((2, _SEGMENTS, len(y)), y, 0)
    shares = torch.linspace(0, 1, _POINTS, dtype=y.dtype, device=y.device)[:, None, None]
    points = ends[0].lerp(ends[1], shares)
    variables = suspend_images()(variables)
    values = variables(points.flatten(0, 1)).unflatten(0, (_POINTS, _SEGMENTS)).nan_to_num(0, 0, 0)
    periods = []
    for i, own in enumerate(values.unbind(2)):
        rises, places = own.diff(dim=0).abs().max(0)
        # Across a cut, one short stretch covers most of the range.
        segment = int(rises.argmax())
        low, high = points[int(places[segment]) + torch.arange(2, device=y.device), segment]
        jump, steep = 0.0, bool(rises[segment] > (own.max() - own.min()) / 2)
        for _ in range(_HALVINGS * steep):
            three = torch.stack([low, (low + high) / 2, high])
            first, second = variables(three)[:, i].diff().abs().tolist()
            (low, high), jump = three[:2] if first > second else three[1:], max(first, second)
        turn = next((turn for turn in _TURNS if abs(jump - turn) < _SLACK * turn), 0.0)
        # The values must also fill the turn, as those of a step do not.
        filled = float(own.flatten().sort().values.diff().max()) < turn / 2
        periods.append((turn * filled, jump * (jump > rises[segment].item() / 2)))
    return periods


def feature_of(name: str, feature: Any, y: Tensor) -> tuple[Array, float]:
    """The values of a function of y (batch, m), and its period or 0."""

    def column(rows: Tensor) -> Tensor:
        values = function(name, feature)(rows.clone())
        values = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
        return one_per_row(name, values, len(rows))[:, None]

    if not np.isfinite(values := host(column(y))[:, 0]).all():
        raise ValueError(f"{name} must be finite at the saddle's structures, but is not")
    with contextlib.suppress(RuntimeError, ValueError):  # y may leave its domain
        return values, measured_jumps(column, y[0])[0][0]
    return values, 0.0


def _coefficient(name: str, value: Any) -> Any:
    """A positive number. A tensor is kept as it is, so that it can be learned."""
    number = positive(name, value)
    return value if isinstance(value, Tensor) else number


def _scalar(value: Tensor | float) -> Tensor | float:
    return value.reshape(()) if isinstance(value, Tensor) else value


class GradientSlowFast(SlowFast):
    """f = -grad_x potential and b = -grad_y potential, with noise of constant strength `sigma`.

    `potential(x, y)` returns (batch,). The averaged force is the gradient of a free energy.
    """

    is_gradient = True

    def __init__(self, potential: Callable[[Tensor, Tensor], Tensor], sigma: Any) -> None:
        super().__init__()
        self.potential = function("potential", potential)
        self.sigma = _coefficient("sigma", sigma)

    def _energy(self, x: Tensor, y: Tensor) -> Tensor:
        return one_per_row("potential", self.potential(x, y), len(y))

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return self._as_force(gradient(lambda z: self._energy(z, y), x))

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return -gradient(lambda z: self._energy(x, z), y)

    def fast_diffusion(self, x: Tensor, y: Tensor) -> Tensor | float:
        return _scalar(self.sigma)

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * self._energy(x, y) / self.sigma**2


class ExtendedLagrangian(SlowFast, Restrained):
    """U = potential(y) + kappa/2 |x - cv(y)|², sampled at temperature `kT`.

    The averaged force is minus the gradient of the free energy along `cv`, smoothed over a width
    sqrt(kT / kappa).

    Args:
        potential: y (batch, m) -> (batch,) or (batch, 1).
        cv: y (batch, m) -> (batch, n), or a list of such. `torchgad.variables` bring their periods.
        kappa: the restraint, in energy per unit of x squared.
        period: a number, or one per variable with None for the non-periodic. Without it, x is not
            wrapped, but a variable that jumps by a full turn is still held the short way round.
        mass: a number or (m,). With `friction` (per unit time) it selects underdamped sampling.
            Either one alone leaves the other at 1.
    """

    is_gradient = True
    _portable = ("mass",)
    _cuts: Sequence[float] = ()  # the periods that cv was seen to have

    def __init__(
        self,
        potential: Callable[[Tensor], Tensor],
        cv: Callable[[Tensor], Tensor] | Sequence[Callable[[Tensor], Tensor]],
        kappa: Any,
        kT: Any,
        period: float | Sequence[float | None] | None = None,
        *,
        mass: Any = None,
        friction: float | None = None,
    ) -> None:
        super().__init__()
        self.potential = function("potential", potential)
        self.cv = (
            Joined(list(cv)) if isinstance(cv, (list, tuple, nn.ModuleList)) else function("cv", cv)
        )
        self._labels, known = tuple(declared(self.cv, "names") or ()), declared(self.cv, "period")
        period = known if period is None and any(known or ()) else period
        self.kappa = _coefficient("kappa", kappa)
        self.kT = _coefficient("kT", kT)
        self._declare(period=period)
        if getattr(getattr(potential, "zero_modes", None), "curved", False):
            raise ValueError(
                "potential must hold no bond at a fixed length, as these dynamics do not keep to "
                "one. Remove that constraint, or make the bond a variable"
            )
        self._external = getattr(potential, "_external", False)
        self.underdamped = mass is not None or friction is not None
        self.friction = 1.0 if friction is None else positive("friction", friction)
        masses = finite_tensor("mass", 1.0 if mass is None else mass, torch.device("cpu"))
        if masses.ndim > 1 or not bool((masses > 0).all()):
            raise ValueError(f"mass must be a positive number or (m,) of them, but was {mass!r}")
        self.mass: Tensor
        self.register_buffer("mass", masses, persistent=False)

    @property
    def _units(self) -> Units:  # type: ignore[override]
        """ASE's unit of time follows from eV, Å and masses in daltons."""
        if not isinstance(self.potential, Atomistic):
            return Units()
        return Units("eV", (), "ASE time unit", _ASE_TIME * self.underdamped)

    @functools.cached_property
    def _cell(self) -> Cell | None:
        """The periodic cell of an atomistic potential, which `torchgad.variables` in `cv` use."""
        if not isinstance(self.potential, Atomistic):
            return None
        vectors, positions = self.potential._get_periodic_structure()
        if not vectors.any():
            return None
        return BondedCell(vectors, positions, self.potential._graph(positions.ravel()))

    def _variables(self, y: Tensor) -> Tensor:
        if isinstance(self.potential, Atomistic):
            with activate_cell(self._cell):
                q = self.cv(self.potential._pinned(y))  # the y of fixed atoms only drifts
        else:
            q = self.cv(y)
        return q.unsqueeze(-1) if isinstance(q, Tensor) and q.ndim == 1 else q

    def _stretch(self, x: Tensor, y: Tensor) -> Tensor:
        """cv(y) - x, the short way round."""
        q = self._variables(y)
        if not isinstance(q, Tensor) or q.shape != x.shape:
            found = tuple(q.shape) if isinstance(q, Tensor) else type(q).__name__
            raise ValueError(
                f"cv must return one value per entry of x0, shape (batch, n) = {tuple(x.shape)}, "
                f"but returned {found}"
            )
        periods = self._cuts if self.period is None else periods_of(self.period, x.shape[-1])
        if len(periods) != x.shape[-1] or not any(periods):
            return q - x
        return wrap(q - x, torch.stack([x.new_full((), period) for period in periods]))

    def _look_around(self, y: Tensor) -> None:
        """An angle with no declared period would be pulled the long way round at its cut."""
        if self.period is None:
            with contextlib.suppress(RuntimeError, ValueError):  # y may leave the domain of cv
                self._cuts = [turn for turn, _ in measured_jumps(self._variables, y)]

    def _energy(self, x: Tensor, y: Tensor) -> Tensor:
        restraint = 0.5 * self.kappa * self._stretch(x, y).square().sum(-1)
        return one_per_row("potential", self.potential(y), len(y)) + restraint

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return self._as_force(-self.kappa * self._stretch(x, y))

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return -gradient(lambda z: self._energy(x, z), y)

    def fast_diffusion(self, x: Tensor, y: Tensor) -> Tensor | float:
        return _scalar((2 * self.kT) ** 0.5)

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor:
        return self._energy(x, y) / self.kT

    def _feature(self, name: str, feature: Any, y: Tensor) -> tuple[Array, float]:
        with activate_cell(self._cell):
            return feature_of(name, feature, y)

    def _skeletons(self, y: Tensor, meter: Any) -> tuple[Array, bool]:
        """Its symmetries are found by trial, on two and then three coordinates for each atom."""
        places, free, heavy = host(y)[..., None], False, np.ones(y.shape[1], dtype=bool)
        if self.mass.ndim:
            heavy = host(self.mass) > float(self.mass.max()) * _LIGHT
        if isinstance(self.potential, Atomistic):
            for twins, _ in self.potential._twins(host(y[0])):
                heavy.reshape(-1, 3)[twins] = False
        for dim in (dim for dim in (2, 3) if y.shape[1] % dim == 0 and y.shape[1] > dim):
            atoms = y[0].reshape(-1, dim)
            turn = torch.linalg.matrix_exp((skew := normal((dim, dim), y, 0)) - skew.T)
            moved = torch.stack([atoms, atoms + normal((dim,), y, 1), atoms @ turn]).flatten(1)
            meter.spend(len(moved))
            energy = self._energy(self._variables(y[:1]).expand(len(moved), -1), moved)
            shifts, turns = ((energy[1:] - energy[0]).abs() < _UNFELT * self.kT).tolist()
            if shifts:
                places, free = host(y).reshape(len(y), -1, dim), turns
                places = places - places.mean(1, keepdims=True)
        kept = heavy.reshape(places.shape[1:]).min(axis=1)
        return places[:, kept | ~kept.any()], free

    def _plain_start(self, x0: Any, y0: Any) -> tuple[Any, Any]:
        inner = self.potential
        return x0, inner._plain_states(y0) if isinstance(inner, Model) else y0

    def _check_start(self, x0: Tensor, y0: Tensor | None) -> None:
        if y0 is not None and self.mass.numel() not in (1, y0.shape[-1]):
            raise ValueError(
                f"mass must be a number or have one entry per entry of y0 ({y0.shape[-1]}), "
                f"but has {self.mass.numel()}"
            )
        if y0 is not None and self._cell is not None:

            def evaluate(rows: Array) -> Array:
                try:
                    with activate_cell(self._cell):
                        return host(self.cv(y0.new_tensor(rows)))
                except Exception:  # outside the domain of cv, or an error for the model's check
                    return np.zeros(len(rows))

            check_length_unit("cv", evaluate, self._cell)
