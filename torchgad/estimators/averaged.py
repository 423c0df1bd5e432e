"""The averaged force as a module."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchgad.core.arguments import choice, count, positive
from torchgad.core.seeds import Seeds
from torchgad.engines.schemes import SCHEME_NAMES
from torchgad.estimators.batch import Batch
from torchgad.estimators.choose import FEWEST_IN_BATCH, make_estimator
from torchgad.estimators.derivatives import FORMULAS, Derivatives
from torchgad.estimators.estimator import Visit
from torchgad.estimators.window import Measurement, standard_error
from torchgad.legacy.names import Obsolete
from torchgad.models.base import Direct, Model, evaluating
from torchgad.models.binding import bind, position, require_model
from torchgad.models.check import examine
from torchgad.models.device import choose_device
from torchgad.models.dynamics import Meter

# Entries of y that one call may spend on waiting for the replicas to mix: about a minute.
_MIXING_ENTRIES = 2e8


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The averaged dynamics at one x.

    Attributes:
        force, stderr: F and its standard error, (n,).
        bias: the size of the time-step bias that was measured and taken out of `force`, (n,). With
            a given `step` it is left in.
        jacobian, jacobian_stderr: DF, (n, n), or None if it was not asked for.
        noise_covariance: A(x), (n, n), or None likewise. A plain time average of f over a fast
            time T has covariance A / T.
        mixed: whether the replicas passed the mixing tests. If not, the errors are too small.
        force_calls: spent on this estimate.
    """

    force: Tensor
    stderr: Tensor
    bias: Tensor
    jacobian: Tensor | None
    jacobian_stderr: Tensor | None
    noise_covariance: Tensor | None
    mixed: bool
    force_calls: int


class _Outside(torch.autograd.Function):
    """Runs work on the plain value of x, out of sight of autograd and of `torch.func`."""

    @staticmethod
    def forward(x: Tensor, work: Callable[[Tensor], None]) -> Tensor:
        work(x)
        return x.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        raise TypeError("Averaged cannot be vmapped over x: pass x of shape (batch, n) instead")


class Averaged(nn.Module):
    """x -> an estimate of F(x), whose derivatives in x and the parameters are those of F.

    The replicas carry over from call to call. Each call draws a new sample.

    Args:
        y0: the fast variable's start, (m,) or (replicas, m).
        effort: the sample, as a multiple of the least that is valid. Errors fall as its root.
        replicas, step: measured unless given. A given step is used as it is, bias and all.
        scheme: "auto", "euler", "predictor-corrector", "heun", "leimkuhler-matthews",
            "exponential" or "langevin".
        control_variates: whether to reduce the variance with the generator.
        jacobian: "auto", "covariance", "pathwise" or "difference".
        max_force_calls: for each call, which raises `RuntimeError` rather than pass it.
    """

    def __init__(
        self,
        model: Model,
        y0: Any,
        *,
        seed: int | None = None,
        effort: float = 8.0,
        replicas: int | None = None,
        step: float | None = None,
        scheme: str = "auto",
        control_variates: bool = True,
        jacobian: str = "auto",
        compile: bool | str = "auto",
        max_force_calls: int | None = None,
    ) -> None:
        super().__init__()
        self.model = require_model(model)
        if isinstance(model, Direct):
            raise TypeError("model must have a fast variable to average over, but has none")
        if y0 is None:
            raise ValueError("y0 is missing: a slow-fast model needs a start for its fast variable")
        self.effort = max(1.0, positive("effort", effort))
        self._y0, given = y0, max_force_calls is not None
        self._budget = count("max_force_calls", max_force_calls) if given else math.inf
        self._seeds = Seeds(seed)
        self._formula = choice("jacobian", jacobian, FORMULAS)
        self._options: dict[str, Any] = {
            "compile": choice("compile", compile, (True, False, "auto")),
            "scheme": choice("scheme", scheme, SCHEME_NAMES),
            "controls": choice("control_variates", control_variates, (True, False)),
            "replicas": None if replicas is None else count("replicas", replicas),
            "step": None if step is None else positive("step", step),
        }
        self._derivatives: Derivatives | None = None
        self._kind: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Of the work in a pickle from another release, the replicas go on."""
        super().__setstate__({"_formula": state.get("_estimator"), "_budget": math.inf} | state)
        if isinstance(old := self._derivatives, Obsolete):
            ensemble = old.averager.ensemble
            self._y0 = self._y0 if ensemble is None else ensemble.y
            self._derivatives = None

    def _measure(self, x: Any) -> tuple[Derivatives, Measurement, int]:
        """Also returns the count of force calls before the measurement."""
        device = choose_device(self.model, x, self._y0)
        held = [tensor.dtype for tensor in (*self.model.parameters(), *self.model.buffers())]
        kind = (getattr(x, "dtype", None), device, held)
        if self._derivatives is None or kind != self._kind:
            dynamics, start, y0 = bind(self.model, x, self._y0, Meter(), device)
            examine(dynamics, start, y0)
            assert y0 is not None
            make = Batch if (self._options["replicas"] or 0) >= FEWEST_IN_BATCH else make_estimator
            estimator = make(dynamics, y0, self._seeds, **self._options)
            self._derivatives, self._kind = Derivatives(estimator, self._formula), kind
            before = 0
        else:
            before = self._derivatives.dynamics.meter.force_calls
        estimator, dynamics = self._derivatives.estimator, self._derivatives.dynamics
        x = position("x", self.model._plain_start(x, self._y0)[0], dynamics.space)
        least = estimator.cost(Visit(estimator.chart.array(x), 0.0, False))
        spare = _MIXING_ENTRIES / dynamics.m + 16 * least * self.effort
        dynamics.meter.limit = min(dynamics.meter.force_calls + spare, before + self._budget)
        try:
            measurement = estimator.extrapolated(x, self.effort)
        finally:
            dynamics.meter.limit = before + self._budget
        if not measurement.mixing.mixed:
            warnings.warn("The replicas have not mixed, so this may be wrong.", stacklevel=3)
        if estimator.fixed_step is not None and measurement.at_step is not None:
            measurement = dataclasses.replace(measurement, rows=measurement.at_step)
        return self._derivatives, measurement, before

    @staticmethod
    def _length(measurement: Measurement, derivatives: Derivatives) -> float:
        """With no search to measure it, F is taken to be linear over a tenth of x."""
        return float(derivatives.dynamics.space.norm(measurement.x)) / 10 or 0.1

    def estimate(self, x: Any, *, jacobian: bool = True) -> Estimate:
        """F at x (n,) with its errors. `jacobian=False` forms no n x n matrix."""
        with evaluating(self.model):
            derivatives, measurement, before = self._measure(x)
            dynamics = derivatives.dynamics
            matrices: list[Tensor | None] = [None] * 3
            if jacobian:
                length, repeats = self._length(measurement, derivatives), round(self.effort / 4)
                rows = derivatives.jacobian(measurement, length, max(1, repeats)).dense()
                noise = derivatives.estimator.noise_covariance(measurement.x)
                found = (rows.mean(0), standard_error(rows), noise)
                matrices = [matrix.to(dynamics.dtype) for matrix in found]
        effect = measurement.step_effect
        effect = 0 * measurement.rows if effect is None else effect
        bias = effect.mean(0).abs() / (2**derivatives.estimator.sampler.order - 1)
        return Estimate(
            force=measurement.force.to(dynamics.dtype),
            stderr=measurement.stderr.to(dynamics.dtype),
            bias=bias.to(dynamics.dtype),
            jacobian=matrices[0],
            jacobian_stderr=matrices[1],
            noise_covariance=matrices[2],
            mixed=measurement.mixing.mixed,
            force_calls=dynamics.meter.force_calls - before,
        )

    def forward(self, x: Any) -> Tensor:
        """F at x, (n,) or (batch, n)."""
        if getattr(x, "ndim", 1) == 2:
            if not len(x):
                raise ValueError("x must have at least one row, but has none")
            return torch.stack([self.forward(row) for row in x])
        dual = isinstance(x, Tensor) and forward_ad.unpack_dual(x).tangent is not None
        enabled = torch.is_grad_enabled()
        found: list[Any] = []

        def work(point: Any) -> None:
            with evaluating(self.model):
                derivatives, measurement, _ = self._measure(point)
                found.extend([derivatives.dynamics, measurement.force, measurement.x])
                tensors = (x, *self.parameters(), *derivatives.dynamics.parameters)
                if dual or (enabled and any(getattr(t, "requires_grad", False) for t in tensors)):
                    length = self._length(measurement, derivatives)
                    found.append(derivatives.linearised(measurement, length))

        _Outside.apply(x.detach(), work) if isinstance(x, Tensor) else work(x)
        dynamics, force, point, *change = found
        force = force.to(dynamics.dtype)
        if not change:
            return force
        with evaluating(self.model), torch.set_grad_enabled(enabled):
            return force + change[0]((x if isinstance(x, Tensor) else point).to(force))
