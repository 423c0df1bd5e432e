"""From a user's model and starting values to checked `Dynamics`."""

from __future__ import annotations

import itertools
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.arguments import finite_tensor
from torchgad.core.autograd import leaves
from torchgad.models.base import Direct, Model, SlowFast
from torchgad.models.device import choose_device
from torchgad.models.dynamics import Dynamics, Meter
from torchgad.models.space import Space

_FLOATS = (torch.float64, torch.float32)
# An angle this many periods from zero is far more likely in the wrong unit than meant.
_MOST_PERIODS = 2.0

_WRAP = """Wrap an energy in Potential(...) and a flow in VectorField(...). Any other simulation:

    class Mine(torchgad.Simulator):
        def simulate(self, x, y, steps, seed):  # one replica at frozen x
            ...
            return samples, y  # f after each step, (steps, n), and the state at the end
"""
_WRAP_SDE = """A torchsde module gives the fast equation. Add the slow one, and how x enters:

    class Mine(torchgad.SlowFast):
        sde_type = sde.sde_type

        def slow_drift(self, x, y):
            return ...

        def fast_drift(self, x, y):
            return sde.f(0.0, y) + ...

        def fast_diffusion(self, x, y):
            return sde.g(0.0, y)
"""


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        sde = all(callable(getattr(model, name, None)) for name in "fg")
        raise TypeError(
            "model must be an instance of SlowFast, Simulator, Potential or VectorField, but was "
            f"{model!r:.60}. {_WRAP_SDE if sde else _WRAP}"
        )
    model._ensure_module()
    return model


def _tensors(model: Model) -> list[Tensor]:
    held = itertools.chain(model.parameters(), model.buffers())
    return [tensor for tensor in held if tensor.is_floating_point()]


def _dtypes(model: Model, x0: Any) -> list[torch.dtype]:
    """The precisions to try, best first: a tensor's own, the model's, an array's, then any."""
    wanted = [x0.dtype] if isinstance(x0, Tensor) else []
    wanted += [tensor.dtype for tensor in _tensors(model)]
    if isinstance(x0, np.ndarray) and x0.dtype == np.float32:
        wanted.append(torch.float32)
    return [dtype for dtype in dict.fromkeys([*wanted, *_FLOATS]) if dtype in _FLOATS]


def _force(dynamics: Dynamics, x0: Tensor) -> Any:
    """It notes whether autograd leads from the force back to x."""
    x = x0[None].to(dynamics.dtype, copy=True).requires_grad_()
    try:
        force = dynamics.force(x)
    except RuntimeError as error:
        if "requires grad" not in str(error):  # as NumPy says of such a tensor
            raise
        force = dynamics.force(x.detach())
    dynamics.differentiable = isinstance(force, Tensor) and any(t is x for t in leaves([force]))
    return force


def _evaluate(dynamics: Dynamics, x0: Tensor, y0: Tensor | None) -> list[Any]:
    if y0 is None:
        return [_force(dynamics, x0)]
    y = y0[:1].to(dynamics.dtype)
    sigma = dynamics.model.fast_diffusion(dynamics.rows(x0, y), y)
    return [dynamics.slow(x0, y), dynamics.drift(x0, y), sigma]


def _parameters(model: Model, outputs: list[Any]) -> tuple[Tensor, ...]:
    """The model's parameters, and other leaves of the outputs' graph that outlive it.

    A model that calls autograd makes leaves of its own. They die with the graph, which this
    function destroys by emptying `outputs`.
    """
    alive = [weakref.ref(t) for t in leaves(o for o in outputs if isinstance(o, Tensor))]
    outputs.clear()
    found = [*model.parameters(), *(reference() for reference in alive)]
    return tuple({id(t): t for t in found if t is not None and t.requires_grad}.values())


def _require_device(outputs: list[Any], device: torch.device) -> None:
    for output in outputs:
        if isinstance(output, Tensor) and output.device != device:
            raise ValueError(
                f"the model must return tensors on the device that it is given, {device}, but "
                f"returned one on {output.device}"
            )


def _settle_dtype(dynamics: Dynamics, options: list[torch.dtype], x0: Tensor, y0: Any) -> None:
    """Take the first precision that the model accepts and returns, or else one that it accepts."""
    failure: Exception | None = None
    widened = None
    for dtype in options:
        dynamics.dtype = dtype
        try:
            with torch.enable_grad():
                outputs = _evaluate(dynamics, x0, y0)
        except (RuntimeError, IndexError) as error:
            if type(error) not in (RuntimeError, IndexError, torch.jit.Error):
                raise
            failure = failure or error
            continue
        _require_device(outputs[:2], dynamics.device)
        if any(isinstance(output, np.ndarray) for output in outputs[:2]):
            raise TypeError("the drifts must return tensors, but one returned a NumPy array")
        returned = {getattr(output, "dtype", dtype) for output in outputs[:2]}
        if returned == {dtype}:
            dynamics.parameters = _parameters(dynamics.model, outputs)
            return
        if returned == {torch.float64} and y0 is None:  # a float32 network with a wider offset
            widened = (dtype, dynamics.differentiable, _parameters(dynamics.model, outputs))
    if widened is not None:
        dynamics.dtype, dynamics.differentiable, dynamics.parameters = widened
        return
    if failure is None:
        raise TypeError("the model must return the dtype that it is given, float32 or float64")
    if "device" in str(failure):
        raise ValueError(
            f"the model failed on the device {dynamics.device}, where this call runs. Move the "
            "model with .to(device), and with it every tensor that it uses but does not hold as a "
            f"parameter or buffer. It raised: {failure}"
        ) from failure
    shapes = f"x of shape (1, {len(x0)})" + ("" if y0 is None else f" and y of (1, {dynamics.m})")
    raise ValueError(
        f"the model failed on {shapes}. Check the sizes of x0 and y0, that the model takes "
        f"float32 or float64, and that it takes a batch of rows. It raised: {failure}"
    ) from failure


def position(name: str, value: Any, space: Space) -> Tensor:
    """A point of the slow space, (n,) in float64."""
    x = finite_tensor(name, value, space.weights.device)
    if x.shape != (space.n,):
        raise ValueError(f"{name} must have shape ({space.n},), but has shape {tuple(x.shape)}")
    far = (space.periods > 0) & (x.abs() > _MOST_PERIODS * space.periods)
    if bool(far.any()):
        i = int(far.nonzero()[0])
        raise ValueError(
            f"{name}[{i}] must lie within {_MOST_PERIODS:g} periods of zero, but is {x[i]:g} with "
            f"period {space.periods[i]:g}. Were degrees given for radians?"
        )
    return x


def bind(
    model: Any, x0: Any, y0: Any, meter: Meter, device: torch.device | None = None
) -> tuple[Dynamics, Tensor, Tensor | None]:
    """Returns the dynamics, x0 as (n,) in float64, and y0 as (replicas, m) or None.

    The model is not evaluated yet: `choose_dtype` and `check.examine` do that. A call that has
    more points than these gives the `device` that it chose from them all.
    """
    model = require_model(model)
    device = device or choose_device(model, x0, y0)
    x0, y0 = model._plain_start(x0, y0)
    x = finite_tensor("x0", x0, device)
    if x.ndim != 1:
        raise ValueError(
            f"x0 must have shape (n,), but has shape {tuple(x.shape)}. Flatten it, or use "
            "find_saddles for several starts"
        )
    space = Space(len(x), model.norm_weights, model.period, device)
    dynamics = Dynamics(model, space, _dtypes(model, x0)[0], device, meter)
    y = None
    if isinstance(model, Direct):
        if y0 is not None:
            raise ValueError(f"y0 must be None, as a {type(model).__name__} has no fast variable")
    elif y0 is None:
        raise ValueError("y0 is missing: a slow-fast model needs a start for its fast variable")
    else:
        y = finite_tensor("y0", y0, device)
        if y.ndim not in (1, 2):
            raise ValueError(
                f"y0 must have shape (m,) or (replicas, m), but has shape {tuple(y.shape)}"
            )
        y = torch.atleast_2d(y)
        dynamics.m, dynamics.y0 = y.shape[1], y
    x = position("x0", x, space)
    model._check_start(x, y)
    return dynamics, x, y


def choose_dtype(dynamics: Dynamics, x0: Tensor, y0: Tensor | None) -> None:
    """Keep the precision that `bind` preferred if the model works in it, or take the other."""
    if isinstance(dynamics.model, (SlowFast, Direct)):
        _settle_dtype(dynamics, list(dict.fromkeys([dynamics.dtype, *_FLOATS])), x0, y0)
