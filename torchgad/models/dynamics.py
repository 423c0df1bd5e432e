"""A checked model as the rest of the package calls it, with every evaluation counted."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgad.core.arguments import require_room
from torchgad.core.autograd import push_forward
from torchgad.core.state import Stateful
from torchgad.core.status import Status, Stop
from torchgad.models.base import Model, one_per_row
from torchgad.models.space import Space

# A forecast of the cost is rough, so it must be this multiple of the budget to end the work.
_HOPELESS = 3.0
# A run holds at least this many copies of each replica.
_COPIES = 16
# The entries of x in one batch of a costly force, which bounds a network's memory.
_MOST_ENTRIES = 3000


def batches(x: Tensor) -> tuple[Tensor, ...]:
    return x.split(max(_MOST_ENTRIES // x.shape[1], 2))


def ito_drift(
    sigma: Callable[[Tensor], Tensor],
    noise: Callable[[Tensor, Tensor], Tensor],
    y: Tensor,
    entrywise: bool,
) -> Tensor:
    """What turns Stratonovich's equation into Itô's: ½ Σₖ (σₖ·∇) σₖ over the noises k.

    `sigma` is a function of y, and `noise` applies its value to normals (batch, k). With
    `entrywise`, each entry of y has a noise of its own that depends on that entry alone.
    """
    here, total = sigma(y), torch.zeros_like(y)
    if entrywise:
        return push_forward(sigma, y, here) / 2
    for axis in torch.eye(here.shape[-1] if here.ndim else 0, dtype=y.dtype, device=y.device):
        normals = axis.expand(len(y), -1)
        total = total + noise(push_forward(sigma, y, noise(here, normals)), normals) / 2
    return total


class Meter(Stateful):
    """Counts rows, and stops the search before it would pass its limit."""

    saved = ("force_calls", "derivative_calls")

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self.force_calls = 0
        self.derivative_calls = 0
        self.failing = False  # the last evaluation raised, or was not finite
        self.failure: str | None = None  # once any has: the last error, or "" for NaN alone

    def note(self, failed: bool, error: str = "") -> None:
        self.failing = failed
        if failed:
            self.failure = error or self.failure or ""

    @property
    def remaining(self) -> float:
        return self.limit - self.force_calls

    def hopeless(self, foreseen: float) -> bool:
        """Whether work of about this many more calls is far beyond the limit."""
        return foreseen > _HOPELESS * self.remaining

    @property
    def spent(self) -> str:
        return f"The budget of {self.limit:,.0f} force calls ran out. Raise max_force_calls."

    def spend(self, rows: int) -> None:
        if rows > self.remaining:
            raise Stop(Status.BUDGET_EXHAUSTED, self.spent)
        self.force_calls += rows


@dataclasses.dataclass
class Dynamics:
    """`x` may be (n,) or (batch, n) in any dtype; the model sees (batch, n) in `dtype`."""

    model: Model
    space: Space
    dtype: torch.dtype
    device: torch.device
    meter: Meter
    m: int = 0  # fast variables; 0 for a direct model
    y0: Tensor | None = None  # (replicas, m): the call's start, which may set a conserved quantity
    channels: int = 0  # independent noises
    additive: bool = False  # sigma does not depend on y
    elliptic: bool = False  # and reaches every direction, so that y has one law from any start
    degenerate: bool = False  # it misses some entry of y wherever that is, as with inertia
    noiseless: bool = False  # it is zero: the fast process is an ODE
    differentiable: bool = True  # autograd can take derivatives of the drifts
    work: float = 0.0  # multiply-adds in one row of the fast drift, or of an exact force
    operation_count: int = 0  # torch operations in one call of the fast drift
    absolute_noise: float = 0.0  # the length by which that drift or force differs from call to call
    relative_noise: float = 0.0  # and the share of its size that this may be
    entrywise: bool = False  # each entry of y has its own noise, which depends on no other entry
    resolution: float = 0.0  # of x in each entry, within which a zero mode may vanish
    has_energy: bool = False
    reversible: bool = False  # known to keep detailed balance
    # What needs a gradient: the model's parameters, and tensors that its closures hold.
    parameters: tuple[Tensor, ...] = ()
    captured: tuple[Tensor, ...] = ()  # every other tensor that its drifts read
    pool: Any = None  # joins the force calls of several searches into one tensor batch
    sealed: bool = False  # until the call ends, no code runs that could change the model
    shared: bool = False  # the replicas are divided among the ranks of torch.distributed

    @property
    def n(self) -> int:
        return self.space.n

    @property
    def sampled(self) -> bool:
        return self.m > 0

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def require_room(self, replicas: int) -> int:
        """For so many replicas, each with the states, drifts and noise of a few steps."""
        require_room("replicas", replicas, _COPIES * 8 * (self.m + self.n), self.device)
        return replicas

    def rows(self, x: Tensor, y: Tensor) -> Tensor:
        """x as the model takes it beside y."""
        x = x.to(self.dtype)
        return x.repeat(len(y), 1) if x.ndim == 1 else x

    def force(self, x: Tensor) -> Tensor:
        """F of a direct model at x (batch, n). Counted."""
        self.meter.spend(len(x))
        return self.model.force(x.to(self.dtype))

    def slow(self, x: Tensor, y: Tensor) -> Tensor:
        return self.model.slow_drift(self.rows(x, y), y)

    def drift(self, x: Tensor, y: Tensor) -> Tensor:
        """Itô's b. Counted."""
        self.meter.spend(len(y))
        return self.fast_drift(self.rows(x, y), y)

    def both(self, x: Tensor, y: Tensor) -> Tensor:
        """f and b side by side, (batch, n + m). Counted."""
        return torch.cat([self.slow(x, y), self.drift(x, y)], 1)

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        """The same for rows of x, and not counted."""
        drift = self.model.fast_drift(x, y)
        # Until the model has been checked, it has no channels.
        if self.additive or not self.channels or self.model.sde_type != "stratonovich":
            return drift
        return drift + ito_drift(lambda at: self.diffusion(x, at), self.noise, y, self.entrywise)

    def diffusion(self, x: Tensor, y: Tensor) -> Tensor:
        """sigma as a tensor of shape (), (batch, m) or (batch, m, k)."""
        sigma = self.model.fast_diffusion(self.rows(x, y), y)
        return sigma.to(y) if isinstance(sigma, Tensor) else y.new_full((), float(sigma))

    def energy(self, x: Tensor, y: Tensor) -> Tensor:
        return one_per_row("fast_energy", self.model.fast_energy(self.rows(x, y), y), len(y))

    def colour(self, normals: Tensor) -> Tensor:
        """Q^(1/2) applied to (..., k)."""
        covariance = self.model.noise_covariance
        if covariance is None:
            return normals
        return covariance.filter(normals, covariance.eigenvalues(normals).sqrt())

    def noise(self, sigma: Tensor, normals: Tensor) -> Tensor:
        """sigma Q^(1/2) applied to (..., batch, k), giving (..., batch, m)."""
        normals = self.colour(normals)
        return (sigma * normals.unsqueeze(-2)).sum(-1) if sigma.ndim == 3 else sigma * normals
