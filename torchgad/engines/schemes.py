"""Time steps for the fast equation. Each is torchsde's Euler or Heun on suitable coefficients.

`advance` is a pure function of tensors, so it can be differentiated, traced and batched. It does
not count force calls: its caller does.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchgad.core.arguments import choice
from torchgad.core.seeds import normal
from torchgad.engines.solve import solve
from torchgad.models.dynamics import Dynamics


class Path(NamedTuple):
    y: Tensor  # (replicas, m), after the last step
    carry: Tensor  # (replicas, c): what else the scheme remembers; c may be 0
    states: list[Tensor]  # y at the start of each step
    drifts: list[Tensor]  # b at those states


def phi(z: Tensor) -> Tensor:
    """(exp(z) - 1) / z."""
    safe = torch.where(z == 0, 1.0, z)
    return torch.where(z == 0, 1.0, torch.expm1(safe) / safe)


class Scheme:
    """Euler-Maruyama, and the base of the others. Valid for any noise."""

    name: ClassVar[str] = "euler"
    order: ClassVar[int] = 1  # of the bias in stationary averages
    stages: ClassVar[int] = 1  # drift evaluations a step
    method: ClassVar[str] = "euler"

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @staticmethod
    def objection(dynamics: Dynamics) -> str | None:
        """Why the scheme is not valid for these dynamics, if it is not."""
        return None

    def first_carry(self, y: Tensor, seed: int) -> Tensor:
        return y.new_zeros(len(y), 0)

    def move(self, drift: Tensor, step: Tensor) -> Tensor:
        """The change of y that the drift makes in one step."""
        return step * drift

    def kick(self, sigma: Tensor, normals: Tensor, step: Tensor) -> Tensor:
        """The change of y that the noise makes in one step."""
        return self.dynamics.noise(sigma, normals) * step.sqrt()

    def shape_noise(self, normals: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
        """The normals that drive the steps, and the next carry."""
        return normals, carry

    def advance(self, x: Tensor, y: Tensor, carry: Tensor, step: Tensor, normals: Tensor) -> Path:
        """One step for each row of `normals` (steps, replicas, k), at x (replicas, n).

        `step` has shape () or (replicas, 1).
        """
        dynamics = self.dynamics
        normals, carry = self.shape_noise(normals, carry)
        states: list[Tensor] = []
        drifts: list[Tensor] = []
        factor = y.new_ones(()).expand(y.shape)

        def coefficients(i: int, state: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal factor
            drift, corrects = dynamics.fast_drift(x, state), len(states) % self.stages
            states.append(state)
            drifts.append(drift)
            if dynamics.additive or corrects:  # Itô's sigma is that of the start of the step
                return self.move(drift, step), factor
            move, factor = self._state_dependent(x, state, drift, step, normals[i])
            return move, factor

        if dynamics.additive:
            increments = self.kick(dynamics.diffusion(x, y), normals, step)
        else:
            increments = self._unscaled_increments(y, normals, step)
        end = solve(coefficients, y, increments, self.method)
        return Path(end, carry, states[:: self.stages], drifts[:: self.stages])

    def _state_dependent(
        self, x: Tensor, y: Tensor, drift: Tensor, step: Tensor, normals: Tensor
    ) -> tuple[Tensor, Tensor]:
        sigma = self.dynamics.diffusion(x, y)
        return self.move(drift, step), sigma if sigma.ndim else sigma.expand(y.shape)

    def _unscaled_increments(self, y: Tensor, normals: Tensor, step: Tensor) -> Tensor:
        return self.dynamics.colour(normals) * step.sqrt()


class PredictorCorrector(Scheme):
    """The trapezoid rule on the drift alone. Euler's steps pump energy into an oscillation."""

    name = "predictor-corrector"
    stages = 2
    method = "heun"


class _AdditiveScheme(Scheme):
    order = 2

    @staticmethod
    def objection(dynamics: Dynamics) -> str | None:
        return None if dynamics.additive else "fast_diffusion depends on y"


class Heun(_AdditiveScheme):
    """Stratonovich's trapezoid rule, which solves the Itô equation only for additive noise."""

    name = "heun"
    stages = 2
    method = "heun"


class LeimkuhlerMatthews(_AdditiveScheme):
    """Euler on the mean of successive increments: second order for reversible dynamics."""

    name = "leimkuhler-matthews"

    def first_carry(self, y: Tensor, seed: int) -> Tensor:
        return normal((len(y), self.dynamics.channels), y, seed)

    def shape_noise(self, normals: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
        return (torch.cat([carry[None], normals[:-1]]) + normals) / 2, normals[-1]


class Exponential(Scheme):
    """Exact for the declared linear part, so stiff modes stay stable and keep their variance."""

    name = "exponential"

    @staticmethod
    def objection(dynamics: Dynamics) -> str | None:
        return "the model declares no fast_operator" if not dynamics.model.fast_operator else None

    def move(self, drift: Tensor, step: Tensor) -> Tensor:
        operator = self.dynamics.model.fast_operator
        return step * operator.filter(drift, phi(self._exponents(step)))

    def kick(self, sigma: Tensor, normals: Tensor, step: Tensor) -> Tensor:
        operator = self.dynamics.model.fast_operator
        damping = phi(2 * self._exponents(step)).sqrt()
        return operator.filter(super().kick(sigma, normals, step), damping)

    def _exponents(self, step: Tensor) -> Tensor:
        rates = self.dynamics.model.fast_operator.eigenvalues(step)
        return step.reshape(-1, *[1] * rates.ndim) * rates

    # The filter mixes the entries of sigma(y) dW, so the whole kick is passed as the factor.
    def _state_dependent(
        self, x: Tensor, y: Tensor, drift: Tensor, step: Tensor, normals: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.move(drift, step), self.kick(self.dynamics.diffusion(x, y), normals, step)

    def _unscaled_increments(self, y: Tensor, normals: Tensor, step: Tensor) -> Tensor:
        return y.new_ones(()).expand(len(normals), *y.shape)


class Langevin(Scheme):
    """The middle scheme for underdamped dynamics. The carry is the velocity."""

    name = "langevin"
    order = 2

    @staticmethod
    def objection(dynamics: Dynamics) -> str | None:
        underdamped = getattr(dynamics.model, "underdamped", False)
        return None if underdamped else "the model has no mass and friction"

    def first_carry(self, y: Tensor, seed: int) -> Tensor:
        model = self.dynamics.model
        return normal(tuple(y.shape), y, seed) * (model.kT / model.mass.to(y)).sqrt()

    def move(self, drift: Tensor, step: Tensor) -> Tensor:
        return step**2 * drift / self.dynamics.model.mass.to(drift)

    def kick(self, sigma: Tensor, normals: Tensor, step: Tensor) -> Tensor:
        return step * sigma * normals / (2 * self.dynamics.model.mass.to(normals)).sqrt()

    def advance(self, x: Tensor, y: Tensor, carry: Tensor, step: Tensor, normals: Tensor) -> Path:
        model = self.dynamics.model
        mass = model.mass.to(y)
        kept = torch.exp(-model.friction * step)
        impulse = normals * (-torch.expm1(-2 * model.friction * step) * model.kT / mass).sqrt()
        states: list[Tensor] = []
        drifts: list[Tensor] = []
        start = torch.cat([y, carry], 1)
        unit = y.new_ones(()).expand(start.shape)
        gain, reach = step / mass, step * (1 + kept) / 2

        def coefficients(i: int, state: Tensor) -> tuple[Tensor, Tensor]:
            position, velocity = state.chunk(2, 1)
            position = position.contiguous()
            force = model.fast_drift(x, position)
            states.append(position)
            drifts.append(force)
            pushed = velocity + gain * force
            return torch.cat([reach * pushed, kept * pushed - velocity], 1), unit

        end = solve(coefficients, start, torch.cat([step / 2 * impulse, impulse], 2))
        y, carry = (half.contiguous() for half in end.chunk(2, 1))
        return Path(y, carry, states, drifts)


_BY_MERIT = (Langevin, Exponential, LeimkuhlerMatthews, Heun, PredictorCorrector, Scheme)
_SCHEMES = {scheme.name: scheme for scheme in _BY_MERIT}
SCHEME_NAMES = ("auto", *_SCHEMES)


def choose_scheme(dynamics: Dynamics, name: str = "auto") -> Scheme:
    """The named scheme, or for "auto" the valid one with the least bias for its cost."""
    if choice("scheme", name, SCHEME_NAMES) == "auto":
        valid = [scheme for scheme in _SCHEMES.values() if scheme.objection(dynamics) is None]
        if not dynamics.reversible and valid[0] is LeimkuhlerMatthews:
            valid.pop(0)
        if not dynamics.degenerate and valid[0] is PredictorCorrector:
            valid.pop(0)
        return valid[0](dynamics)
    objection = _SCHEMES[name].objection(dynamics)
    if objection is not None:
        raise ValueError(f"scheme={name!r} is not valid here, because {objection}. Use 'auto'")
    return _SCHEMES[name](dynamics)
