"""What a search returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgad.core.state import Array, T, record
from torchgad.core.status import Status
from torchgad.estimators.measurements import Measurements
from torchgad.models.chart import Chart
from torchgad.search.history import History
from torchgad.spectra.modes import Spectrum

# Entries of a vector that `print(result)` shows.
_SHOWN = 6
# A mode is named by at most so many variables, each with at least this share of it.
_CARRIERS, _LEAST_SHARE = 3, 0.1


class Differentiable:
    """An answer with a gradient, which pickles and deep copies lose: torch cannot copy a graph."""

    _gradient_errors: Sequence[float]

    @property
    def gradient_error(self) -> float | None:
        """The relative standard error of what the last `backward` gave, or None before one."""
        return self._gradient_errors[-1] if self._gradient_errors else None

    def __getstate__(self) -> dict[str, Any]:
        items = vars(self).items()
        return {key: value.detach() if isinstance(value, Tensor) else value for key, value in items}

    def __copy__(self: T) -> T:
        """A shallow copy shares the tensors, graph and all."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


@record
@dataclasses.dataclass(frozen=True)
class Finding:
    """A method's best answer so far, in float64. What it does not know yet is None or infinite."""

    x: Tensor
    stderr: Tensor | None = None
    error_bound: float = math.inf
    bias: float = math.nan
    index: int | None = None
    eigenvalues: Tensor | None = None  # real or complex
    eigenvalue_stderr: Tensor | None = None
    v: Tensor | None = None  # (k, n)
    w: Tensor | None = None
    y: Tensor | None = None
    measurements: Measurements | None = None
    energy: float | None = None

    @staticmethod
    def at(chart: Chart, x: Array, spectrum: Spectrum, v: Array, w: Array) -> Finding:
        """From the chart's coordinates, with no error bar."""
        point, right, left = map(chart.tensor, (x, v, w))
        pair = (spectrum.values, spectrum.errors)
        values, errors = (torch.from_numpy(a.copy()).to(point.device) for a in pair)
        return Finding(point, eigenvalues=values, eigenvalue_stderr=errors, v=right, w=left)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Differentiable):
    """The end of a search.

    Attributes:
        x, stderr: the position and its standard error, (n,). `x` of a converged search carries
            the gradient with respect to the model's parameters. An unknown error is infinite.
        status, message: why the search ended, and what to try.
        error_bound: the distance from x to the stationary point, at 95% confidence or more, with
            the time-step bias included.
        bias: the part of `error_bound` that is allowed for the time step.
        index: the number of unstable directions, or None if it is unresolved.
        eigenvalues, eigenvalue_stderr: the leading eigenvalues of DF by falling real part, complex
            only if one of them is, and the standard errors of their real parts.
        v, w: right and left unstable directions with <v,v> = <w,v> = 1: (n,) when index 1 was
            asked for, and otherwise (index, n).
        force_calls, derivative_calls: rows on which the fast drift (or the plain field) was
            evaluated, and rows of derivative products.
        y: the last replicas, (replicas, m), or None with no fast variable.
        history: the path and its diagnostics.
        energy: the energy at `x` where the model has an exact one, and else None.
    """

    x: Tensor
    stderr: Tensor
    status: Status
    message: str
    error_bound: float
    bias: float
    index: int | None
    eigenvalues: Tensor
    eigenvalue_stderr: Tensor
    v: Tensor
    w: Tensor
    force_calls: int
    derivative_calls: int
    y: Tensor | None
    history: History
    _measurements: Measurements | None = None  # what `known=` takes from it
    energy: float | None = None
    _gradient_errors: Sequence[float] = ()
    _labels: tuple[str, ...] = ()  # of the variables, where the model has any

    @property
    def converged(self) -> bool:
        """x is within `tol` of a stationary point that has the index asked for."""
        return self.status is Status.CONVERGED

    def _carriers(self) -> dict[int, float]:
        """The variables with most of the leading unstable mode. No unit changes a share v w."""
        if not self.v.numel():
            return {}
        parts = (torch.atleast_2d(self.v)[0] * torch.atleast_2d(self.w)[0]).abs()
        shares, places = (parts / parts.sum()).topk(min(_CARRIERS, len(parts)))
        pairs = zip(places.tolist(), shares.tolist(), strict=True)
        return {i: share for i, share in pairs if share >= _LEAST_SHARE}

    def _mode(self, labels: Sequence[str] = (), separator: str = ", ") -> str:
        """In words, if there are more variables than meet the eye."""
        if len(self.x) <= 2 or not self.v.any():
            return ""
        labels = labels or self._labels or [""] * len(self.x)
        named = (f"{s:.0%} x[{i}] {labels[i]}".strip() for i, s in self._carriers().items())
        return separator.join(named) or "spread over many variables"

    def __repr__(self) -> str:
        mode = f"mode         {self._mode()}\n" * bool(self._mode())
        index = "unresolved" if self.index is None else self.index
        energy = "" if self.energy is None else f"energy       {self.energy:.10g}\n"
        return (
            f"x            {_listed(self.x, self.stderr)}\n"
            f"{energy}index        {index}\n"
            f"eigenvalues  {_listed(self.eigenvalues, self.eigenvalue_stderr)}\n"
            f"{mode}cost         {self.force_calls:,} force calls, "
            f"{self.derivative_calls:,} derivative products\n"
            f"status       {self.status.name}: {self.message}"
        )


def _with_error(value: complex, error: float) -> str:
    """As many digits as the error leaves meaningful."""
    digits = 8
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        digits = min(10, max(2, math.ceil(math.log10(abs(value) / error)) + 1))
    number = value if value.imag else value.real
    return f"{number:.{digits}g} ± {error:.1e}"


def _listed(values: Tensor, errors: Tensor) -> str:
    pairs = zip(values[:_SHOWN].tolist(), errors[:_SHOWN].tolist(), strict=True)
    more = f", … ({len(values)} in all)" if len(values) > _SHOWN else ""
    return "[" + ", ".join(_with_error(value, error) for value, error in pairs) + more + "]"


def assemble(
    finding: Finding,
    status: Status,
    message: str,
    *,
    index: int,
    dtype: torch.dtype,
    force_calls: int,
    derivative_calls: int,
    history: History,
    labels: tuple[str, ...] = (),
) -> Result:
    """A `Result` in the working dtype, for a search that was asked for `index`."""
    x = finding.x.to(dtype)
    values = x.new_zeros(0) if finding.eigenvalues is None else finding.eigenvalues
    if values.is_complex() and not bool(values.imag.any()):
        values = values.real

    def filled(value: Tensor | None, shape: tuple[int, ...], default: float) -> Tensor:
        return x.new_full(shape, default) if value is None else value.to(dtype)

    v, w = (filled(d, (index, len(x)), 0.0)[:index] for d in (finding.v, finding.w))
    return Result(
        x=x,
        stderr=filled(finding.stderr, (len(x),), math.inf),
        status=status,
        message=message,
        error_bound=finding.error_bound,
        bias=finding.bias,
        index=finding.index,
        eigenvalues=values.to(dtype.to_complex() if values.is_complex() else dtype),
        eigenvalue_stderr=filled(finding.eigenvalue_stderr, (len(values),), math.inf),
        v=v[0] if index == 1 else v,
        w=w[0] if index == 1 else w,
        force_calls=force_calls,
        derivative_calls=derivative_calls,
        y=finding.y,
        history=history,
        _measurements=finding.measurements,
        energy=finding.energy,
        _labels=labels,
    )
