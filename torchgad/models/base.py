"""The base classes of all models."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchgad.core.arguments import function
from torchgad.core.modes import differentiable, uncompiled
from torchgad.models.device import note_move, require_float64_where_sent
from torchgad.models.interfaces import Arguments, Identified

# What a model may declare, and the value of each declaration that it leaves out. They are not
# class attributes, because those would hide a submodule or buffer of the same name.
_DECLARATIONS: dict[str, Any] = {
    "is_gradient": False,
    "period": None,
    "norm_weights": None,
    "zero_modes": None,
    "slow_operator": None,
    "fast_operator": None,
    "noise_covariance": None,
    "sde_type": "ito",
}


class Model(nn.Module, Arguments, Identified):
    """Anything whose flow can be searched. A model may declare, as attributes:

    is_gradient: True if F = -grad W in the model's inner product.
    period: a number, or one per slow variable with None for the non-periodic.
    norm_weights: a number or (n,); the inner product is sum(norm_weights * u * v).
    zero_modes: x (batch, n) -> (batch, k, n), directions of symmetry to leave out.
    slow_operator, fast_operator: the stiff linear part of each drift, as a `fields.Operator`.
        The drifts still return their whole value.
    noise_covariance: a `fields.Operator` Q; the noise is then sigma Q^(1/2) dW.
    sde_type: "ito", or "stratonovich" for a fast equation that is meant in that sense.
    """

    # Buffers that the model takes to the device of x as it uses them, so that they do not place it.
    _portable: tuple[str, ...] = ()
    # Its force comes from another program: costly, not differentiable, and not checked.
    _external = False
    # That takes one row after another, and is best kept to one search at a time.
    _serial = False

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name in _DECLARATIONS:
                return _DECLARATIONS[name]
            raise

    def _ensure_module(self) -> None:
        """A subclass that never called `super().__init__` can hold nothing that this would lose."""
        if "_modules" not in vars(self):
            nn.Module.__init__(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Every `to`, `cuda` or `cpu` comes here, also that of a module which holds this one."""
        self._ensure_module()
        note_move(self, fn)
        try:
            return super()._apply(fn, recurse)
        except TypeError:
            require_float64_where_sent(self)
            raise

    def _as_force(self, slope: Tensor) -> Tensor:
        """From the plain derivative of an energy: minus its gradient in the inner product."""
        if self.norm_weights is None:
            return -slope
        return -slope / torch.as_tensor(self.norm_weights, dtype=slope.dtype, device=slope.device)

    def _declare(self, **declarations: Any) -> None:
        """Those that are given. One that is left at None keeps what a subclass declares."""
        for name, value in declarations.items():
            if value is not None:
                setattr(self, name, function(name, value) if name == "zero_modes" else value)

    def _sampler(self, dynamics: Any, scheme: str) -> Any:
        """The `Sampler` of a fast process that is not written in torch."""
        return None

    def _umbrellas(self, dynamics: Any) -> Any:
        """The same for its `Umbrellas`, if it is `Restrained`."""
        return None


class SlowFast(Model):
    """dx/dt = f(x, y) beside the Itô equation dy = b(x, y) dt + sigma(x, y) dW.

    Methods get `x` of shape (batch, n) and `y` of shape (batch, m), and treat rows independently.
    """

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        """f, of shape (batch, n)."""
        raise TypeError(f"{type(self).__name__} must define slow_drift(x, y)")

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        """b, of shape (batch, m)."""
        raise TypeError(f"{type(self).__name__} must define fast_drift(x, y)")

    def fast_diffusion(self, x: Tensor, y: Tensor) -> Tensor | float:
        """sigma: a number, (batch, m) for diagonal noise, or (batch, m, k)."""
        raise TypeError(f"{type(self).__name__} must define fast_diffusion(x, y)")

    def _look_around(self, y: Tensor) -> None:
        """Learn what the model must know of itself, near a start y (m,) in its own dtype."""

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor | None:
        """Optional: U in rho ∝ exp(-U), of shape (batch,), up to any function of x."""
        return None


class Direct(Model):
    """A model with no fast variable, whose force is evaluated exactly."""

    def force(self, x: Tensor) -> Tensor:
        """F, of shape (batch, n)."""
        raise NotImplementedError

    def _error(self) -> BaseException | None:
        """Why some rows of the last batch are NaN, if the others were spared it."""
        return None


def seed_for(model: nn.Module, seed: int | None) -> int | None:
    """The call's seed; or with none, that of any part of the model which must choose it."""
    for module in model.modules():
        if seed is None and isinstance(module, Model):
            seed = module._common_seed()
    return seed


def one_per_row(name: str, value: Any, rows: int) -> Tensor:
    """An energy of shape (batch,), from one of shape (batch,) or (batch, 1)."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must return a tensor, but returned {type(value).__name__}")
    if value.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must return shape (batch,) = ({rows},), but returned {tuple(value.shape)}"
        )
    return value.reshape(rows)


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode with gradients off but available; every submodule gets its mode back."""
    # A frozen TorchScript module has no mode.
    training = [module for module in model.modules() if getattr(module, "training", False)]
    in_torch = isinstance(model, (SlowFast, Direct)) and not model._external
    eager = uncompiled() if in_torch else contextlib.nullcontext()
    try:
        for module in training:
            module.training = False
        with differentiable(model), torch.inference_mode(False), torch.no_grad(), eager:
            yield
    finally:
        for module in training:
            module.training = True
