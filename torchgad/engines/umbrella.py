"""The real system under springs that may be loosened or let go, and its variables on the way."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgad.core.autograd import gradient
from torchgad.core.seeds import derive, normal
from torchgad.core.state import Array, Stateful, record
from torchgad.core.status import NonFinite, Status
from torchgad.engines.sampler import Ensemble
from torchgad.engines.schemes import Scheme, choose_scheme
from torchgad.engines.stepsize import stable_step
from torchgad.models.base import SlowFast, one_per_row
from torchgad.models.chart import host, wrapped
from torchgad.models.dynamics import Dynamics
from torchgad.models.gradient import ExtendedLagrangian
from torchgad.models.space import periods_of

# A window keeps its law at any friction. So it takes the one that renews the energy within this
# many steps for each coordinate, and at most these many.
_STEPS_PER_COORDINATE, _MOST_STEPS = 8, 256


@record
@dataclasses.dataclass(frozen=True)
class Springs:
    """With d = q - centre, the energy scale · Σ kappa d² / 2 + (1 - scale) · (normal · d)² / 2.

    A scale of 1 is the model's own restraint. One of 0 holds q near a plane, or with a normal of
    zero not at all.
    """

    centre: Array  # (n,), in the model's coordinates
    scale: float
    normal: Array

    @staticmethod
    def off(n: int) -> Springs:
        return Springs(np.zeros(n), 0.0, np.zeros(n))


class Umbrellas(Stateful, abc.ABC):
    """What committors, rates and reaction paths need of a model, which gives one by `_umbrellas`.

    Velocities are flat rows, like y. Overdamped dynamics have those of unit masses, as their limit.
    """

    stride, block = 4, 32  # steps between readings in a window, and in a run that repays its set-up
    state_copies = 4 * block  # of y in a run: each step keeps a state, a drift and two noise terms

    def __init__(
        self, dynamics: Dynamics, kT: float, kappa: Array, periods: Array, friction: float
    ) -> None:
        """The model's own `friction` is given as 0 if it is overdamped."""
        self.dynamics, self.kT, self.kappa = dynamics, kT, kappa
        self.periods, self.friction, self.inertial = periods, friction, friction > 0

    def wrap(self, gaps: Array) -> Array:
        return wrapped(gaps, self.periods)

    @abc.abstractmethod
    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        """Replicas from the rows of y0, under the model's restraint at x."""

    @abc.abstractmethod
    def stable_step(self, ensemble: Ensemble, springs: Springs, seed: int) -> float:
        """As that of a `Sampler`."""

    @abc.abstractmethod
    def least_decorrelation(self, step: float) -> int:
        """The steps in which a window renews its energy."""

    @abc.abstractmethod
    def run(
        self,
        ensemble: Ensemble,
        springs: Sequence[Springs] | None,
        step: Array,
        strides: Sequence[int],
        seed: int,
    ) -> tuple[Ensemble, Array]:
        """Each replica has its own springs and step. Also gives q after each of the equal strides.

        With no springs the dynamics are the model's own. With them, only the law is.
        """

    @abc.abstractmethod
    def shadow(self, y: Tensor, springs: Sequence[Springs], step: Array) -> Array:
        """step² |force|² / 24 mass, over kT: about how the step changes the sampled energy.

        It is the leading term of Verlet's modified Hamiltonian. Our schemes do better.
        """

    @abc.abstractmethod
    def variables(self, y: Tensor) -> Array:
        """q, (replicas, n)."""

    @abc.abstractmethod
    def gradients(self, y: Tensor, mixes: Array) -> tuple[Array, Array]:
        """Of each row of `mixes` times q, (replicas, k, m); and the velocities that they cause."""

    @abc.abstractmethod
    def velocities(self, y: Tensor, seed: int) -> Array:
        """From Maxwell's law."""

    @abc.abstractmethod
    def launch(self, y: Tensor, velocities: Array, step: Array) -> Ensemble:
        """With no springs, so that opposite velocities give the two halves of one trajectory.

        The integrators hold the velocity of half a step before, which takes one force call.
        """


class _Loosened(SlowFast):
    """Its x is the centre, the scale and the normal of `Springs`, side by side."""

    def __init__(self, inner: ExtendedLagrangian, friction: Tensor | float) -> None:
        super().__init__()
        self.inner, self.friction, self.underdamped = inner, friction, inner.underdamped
        self.kT, self.mass = torch.as_tensor(inner.kT).item(), inner.mass

    def _energy(self, x: Tensor, y: Tensor) -> Tensor:
        energy, n = one_per_row("potential", self.inner.potential(y), len(y)), x.shape[1] // 2
        if not n:
            return energy
        centre, scale, normals = x[:, :n], x[:, n], x[:, n + 1 :]
        gaps = self.inner._stretch(centre, y)
        own, plane = self.inner.kappa * gaps.square().sum(1), (normals * gaps).sum(1).square()
        return energy + (scale * own + (1 - scale) * plane) / 2

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return -gradient(lambda z: self._energy(x, z), y)

    def fast_diffusion(self, x: Tensor, y: Tensor) -> float:
        return float((2 * self.kT) ** 0.5)


class TorchUmbrellas(Umbrellas):
    """Of an `ExtendedLagrangian`. All replicas go through torchsde as one batch."""

    def __init__(self, dynamics: Dynamics) -> None:
        model, n = dynamics.model, dynamics.n
        assert isinstance(model, ExtendedLagrangian)
        periods = (
            (model._cuts or [0.0] * n) if model.period is None else periods_of(model.period, n)
        )
        kT, kappa = (torch.as_tensor(value).item() for value in (model.kT, model.kappa))
        friction = float(model.friction) * model.underdamped
        super().__init__(dynamics, kT, np.full(n, kappa), np.array(periods), friction)
        self._model, self._masses = model, host(model.mass)
        self._renewal = min(_STEPS_PER_COORDINATE * dynamics.m, _MOST_STEPS)

    def _scheme(self, friction: Tensor | float = 1.0) -> Scheme:
        model = _Loosened(self._model, friction)
        return choose_scheme(dataclasses.replace(self.dynamics, model=model, reversible=True))

    def _rows(self, springs: Sequence[Springs] | None, y: Tensor) -> Tensor:
        if springs is None:
            return y[:, :0]
        return y.new_tensor(np.array([[*s.centre, s.scale, *s.normal] for s in springs]))

    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        y = Ensemble(y0, y0).resized(self.dynamics.require_room(replicas)).y.to(self.dynamics.dtype)
        return Ensemble(y, self._scheme().first_carry(y, seed))

    def stable_step(self, ensemble: Ensemble, springs: Springs, seed: int) -> float:
        x = self._rows([springs], ensemble.y)[0]
        return stable_step(self._scheme(), x, ensemble.y, None, seed)

    def least_decorrelation(self, step: float) -> int:
        return self._renewal * self.inertial

    def run(
        self,
        ensemble: Ensemble,
        springs: Sequence[Springs] | None,
        step: Array,
        strides: Sequence[int],
        seed: int,
    ) -> tuple[Ensemble, Array]:
        y, steps, stride = ensemble.y, sum(strides), strides[0]
        self.dynamics.meter.spend(len(y) * steps)
        sizes, own = y.new_tensor(step)[:, None], self._model.friction
        scheme = self._scheme(own if springs is None else 1 / (self._renewal * sizes))
        rows = self._rows(springs, y)
        carry = ensemble.carry
        states = []
        for done in range(0, steps, self.block):
            normals = normal((min(self.block, steps - done), *y.shape), y, derive(seed, done))
            y, carry, visited, _ = scheme.advance(rows, y, carry, sizes, normals)
            states += visited
        readings = self.variables(torch.cat([*states[stride::stride], y]))
        if not (bool(y.isfinite().all()) and np.isfinite(readings).all()):
            raise NonFinite(
                Status.NON_FINITE,
                f"The dynamics became non-finite with the step {step.min():.3g}, where the springs "
                "no longer held them. Check the model's domain, and that y cannot run off.",
            )
        return Ensemble(y, carry), readings.reshape(len(strides), len(y), -1)

    def _forces(self, y: Tensor, springs: Sequence[Springs] | None) -> Array:
        return host(self._scheme().dynamics.drift(self._rows(springs, y), y))

    def shadow(self, y: Tensor, springs: Sequence[Springs], step: Array) -> Array:
        squares = (self._forces(y, springs) ** 2 / self._masses).sum(1)
        return (step**2 if self.inertial else 2 * step) * squares / (24 * self.kT)

    def variables(self, y: Tensor) -> Array:
        return host(self._model._variables(y))

    def gradients(self, y: Tensor, mixes: Array) -> tuple[Array, Array]:
        self.dynamics.meter.derivative_calls += len(y) * len(mixes)

        def slope(mix: Tensor) -> Tensor:
            return gradient(lambda z: self._model._variables(z) @ mix, y)

        slopes = host(torch.stack([slope(mix) for mix in y.new_tensor(mixes)], 1))
        return slopes, slopes / self._masses

    def velocities(self, y: Tensor, seed: int) -> Array:
        return host(normal(tuple(y.shape), y, seed)) * np.sqrt(self.kT / self._masses)

    def launch(self, y: Tensor, velocities: Array, step: Array) -> Ensemble:
        force = self._forces(y, None)
        if self.inertial:
            carry = velocities - step[:, None] / 2 * force / self._masses
        else:  # Leimkuhler and Matthews's scheme is the middle one at an infinite friction
            carry = (velocities - np.sqrt(step[:, None] / 2) * force) / self.kT**0.5
        return Ensemble(y, y.new_tensor(carry))


def make_umbrellas(dynamics: Dynamics) -> Umbrellas:
    umbrellas: Umbrellas = dynamics.model._umbrellas(dynamics) or TorchUmbrellas(dynamics)
    return umbrellas
