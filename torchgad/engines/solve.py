"""The package's one call of `torchsde.sdeint`: whole steps, on noise that is already drawn.

Time counts steps from zero, so the coefficients carry the step size. That keeps torchsde's
floating-point clock exact, and lets one compiled block serve every step size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor

# (step number, state) -> (change from the drift, factor on the increment).
# The factor is (batch, d) for diagonal noise and (batch, d, k) otherwise.
Coefficients = Callable[[int, Tensor], tuple[Tensor, Tensor]]


class _Clock(Tensor):
    """The times (0, steps) as a tensor whose entries are Python floats.

    torchsde insists on a tensor, then compares and adds its entries at every step. As floats they
    cost no dispatch, never synchronise with a device, and leave no trace in a compiled graph.
    """

    times: list[float]

    def __getitem__(self, index: Any) -> Any:
        return self.times[index]


_NO_DATA = torch.empty(0, dtype=torch.float64, device="cpu")


class _Increments(torchsde.BaseBrownian):
    """Serves row i of a tensor as the Brownian increment of step i."""

    levy_area_approximation = "none"

    def __init__(self, increments: Tensor) -> None:
        self._rows = increments.unbind(0)

    def __call__(self, ta: float, tb: float | None = None, **_: Any) -> Tensor:
        return self._rows[int(ta)]

    def __repr__(self) -> str:
        return f"Increments(steps={len(self._rows)})"

    @property
    def dtype(self) -> torch.dtype:
        return self._rows[0].dtype

    @property
    def device(self) -> torch.device:
        return self._rows[0].device

    @property
    def shape(self) -> torch.Size:
        return self._rows[0].shape


class _Equation:
    def __init__(self, coefficients: Coefficients, start: Tensor, method: str) -> None:
        self._coefficients = coefficients
        self._start = start
        # torchsde evaluates the first point twice, once to check shapes. It is paid for once.
        self._first = coefficients(0, start)
        self.noise_type = "general" if self._first[1].ndim == 3 else "diagonal"
        self.sde_type = "stratonovich" if method == "heun" else "ito"

    def f_and_g(self, t: float, state: Tensor) -> tuple[Tensor, Tensor]:
        return self._first if state is self._start else self._coefficients(int(t), state)


def solve(
    coefficients: Coefficients, start: Tensor, increments: Tensor, method: str = "euler"
) -> Tensor:
    """The state after one step for each row of `increments` (steps, batch, k).

    `coefficients` is called once a step by "euler" and twice by "heun", in order.
    """
    clock = Tensor._make_subclass(_Clock, _NO_DATA)
    clock.times = [0.0, float(len(increments))]
    equation = _Equation(coefficients, start, method)
    brownian = _Increments(increments)
    try:
        return torchsde.sdeint(equation, start, clock, bm=brownian, method=method, dt=1.0)[1]
    finally:  # torchsde puts the equation in a cycle, which would keep the block's tensors alive
        vars(equation).clear()
