"""Control variates for fields: ψ linear in y, so that Lψ is a linear map of the drift b.

The best map is D_y f (D_y b)⁻¹. A few matrix-free approximations of it are combined, with one
coefficient each for the whole field, so the cost stays linear in the field's size.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgad.core.autograd import push_forward
from torchgad.core.seeds import normal
from torchgad.estimators.controls import Basis, Controls, Reduction
from torchgad.estimators.cross_fitting import FOLDS, ControlFit, regress
from torchgad.models.dynamics import Dynamics

# Two probes that agree to this fraction show that D_y b is diagonal.
_DIAGONAL = 1e-3
# Rounds of iterative refinement of the inverse, each of which adds a control.
_REFINEMENTS = 2


class LinearControls(Controls):
    stride = 1

    def __init__(self, dynamics: Dynamics, basis: Basis, time: float) -> None:
        """`time` is a bound on the relaxation time."""
        self._dynamics = dynamics
        self._basis = basis
        self._slowest = -1 / time
        self.size = dynamics.m

    def __call__(self, x: Tensor, y: Tensor, drift: Tensor) -> Tensor:
        return drift

    def _times(self, name: str, z: Tensor) -> Tensor:
        """D_y f or D_y b at the mean state, times each row of z."""
        dynamics, basis = self._dynamics, self._basis
        dynamics.meter.derivative_calls += len(z)
        call = dynamics.slow if name == "f" else dynamics.drift
        return push_forward(lambda y: call(basis.x, y), basis.centre.repeat(len(z), 1), z)

    def _measure_rates(self) -> Tensor:
        """The eigenvalues of a stand-in for D_y b that is easy to invert."""
        operator, centre = self._dynamics.model.fast_operator, self._basis.centre
        probes = normal((2, len(centre)), centre, 0).sign()
        if operator is None:
            diagonals = self._times("b", probes) * probes
            diagonal = torch.allclose(diagonals[0], diagonals[1], rtol=_DIAGONAL, atol=0.0)
            rates = diagonals[0] if diagonal else diagonals.mean()
        else:
            rates = operator.eigenvalues(centre)
            smooth = operator.filter(probes, 1 / (rates - rates.max() + self._slowest) ** 2)
            rest = self._times("b", smooth) - operator(smooth)
            rates = rates + (rest * smooth).sum() / smooth.square().sum()
        return rates.clamp_max(self._slowest)

    def _invert(self, z: Tensor) -> Tensor:
        operator = self._dynamics.model.fast_operator
        return z / self._rates if operator is None else operator.filter(z, 1 / self._rates)

    def _responses(self, drift: Tensor, count: int) -> list[Tensor]:
        """`count` displacements of y, some mixture of which would cause this drift."""
        responses = [self._invert(drift)]
        if count > 1:
            for _ in range(_REFINEMENTS):
                responses.append(responses[-1] - self._invert(self._times("b", responses[-1])))
            responses.append(self._invert(responses[0]))
        return responses

    def _candidates(self, controls: Tensor, count: int) -> Tensor:
        """(..., replicas, m) -> (..., replicas·n, count)."""
        drift = controls.flatten(0, -2).to(self._dynamics.dtype)
        fields = [self._times("f", z).double() for z in self._responses(drift, count)]
        return torch.stack(fields, -1).reshape(*controls.shape[:-2], -1, count)

    def fit(self, values: Tensor, controls: Tensor, stationary: Tensor) -> Reduction:
        n = values.shape[-1]
        # A field that wanders (a phase, say) has E[b] ≠ 0, and a linear map cannot leave it out.
        if float(stationary.double().mean()) < 0.5 or values.shape[1] % FOLDS:
            return Reduction(*[lambda c: c.new_zeros(*c.shape[:-1], n)] * 2)
        self._rates = self._measure_rates()
        flat = (values - values.mean((0, 1))).flatten(1)[..., None]
        for count in (1, _REFINEMENTS + 2):
            fitted = self._candidates(controls, count)
            shaped = fitted.unflatten(1, (-1, n))
            centred = (shaped - shaped.mean((0, 1))).flatten(1, 2)
            fit = regress(flat, centred, [slice(1), slice(count)], stationary.new_ones(count))
            if (flat - fit.correction(centred)).std() <= self._dynamics.eps**0.5 * flat.std():
                break  # exact already, as for a linear fast equation

        def held_out(c: Tensor, fit: ControlFit = fit) -> Tensor:
            candidates = fitted if c is controls else self._candidates(c, count)
            return fit.correction(candidates).reshape(*c.shape[:-1], n)

        def apply(c: Tensor) -> Tensor:
            weights = fit.coefficients[:, 0].tolist()
            responses = zip(weights, self._responses(c, count), strict=True)
            return self._times("f", torch.stack([w * z for w, z in responses]).sum(0))

        return Reduction(held_out, apply)
