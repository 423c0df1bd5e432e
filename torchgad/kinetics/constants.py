"""From the weights of the states and the fluxes between them to the rate constants of a chain."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy
from torch import Tensor

from torchgad.core.state import Array
from torchgad.core.status import Status
from torchgad.estimators.measurements import Measurements
from torchgad.models.interfaces import Units
from torchgad.search.result import Differentiable

# A state belongs to an end's basin if it reaches the other end first with less than this chance.
_QUICK = 0.1


@dataclasses.dataclass(frozen=True)
class Step:
    """Through one saddle, between the states on its two sides. All is NaN for one inside a state.

    `transmission` is the rate over that of transition-state theory on the dividing plane.
    """

    value: float
    stderr: float
    reverse: float
    reverse_stderr: float
    free_energy: float
    free_energy_stderr: float
    transmission: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Kinetics(Differentiable):
    """What `rate` found. An error is infinite until every part has been sampled and has mixed.

    Attributes:
        value, stderr: the rate constant from the start to the end, per unit of the model's time.
            It is one over the mean time of a first passage.
        reverse, reverse_stderr: the same for the way back.
        free_energy, free_energy_stderr: of the end's whole basin above the start's. The first is a
            scalar tensor that carries the gradient with respect to a torch model's parameters.
        steps: a `Step` for each saddle of the pathway.
        status, message: why the work ended, and what to try.
        force_calls: those of this call, apart from what `backward` will make.
    """

    value: float
    stderr: float
    reverse: float
    reverse_stderr: float
    free_energy: Tensor
    free_energy_stderr: float
    steps: list[Step]
    status: Status
    message: str
    force_calls: int
    _units: Units = Units()
    _measurements: tuple[Measurements, ...] = ()  # what `known=` takes from it
    _gradient_errors: Sequence[float] = ()

    @property
    def converged(self) -> bool:
        """Both rates are within `tol` of the true ones, as a share."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        units = self._units
        energy = f"{self.free_energy.item():.4g} ± {self.free_energy_stderr:.1e}"
        through = ", ".join(f"{step.transmission:.2g}" for step in self.steps)
        return (
            f"rate          {units.rate(self.value, self.stderr)}\n"
            f"reverse       {units.rate(self.reverse, self.reverse_stderr)}\n"
            f"free energy   {f'{energy} {units.energy}'.rstrip()}\n"
            f"transmission  {through}\n"
            f"cost          {self.force_calls:,} force calls\n"
            f"status        {self.status.name}: {self.message}"
        )


def committors(fluxes: Array) -> Array:
    """Of each state: the chance that it reaches the last before the first. The fluxes are logs."""
    return np.r_[0, scipy.special.softmax(-fluxes).cumsum()].clip(0, 1)


def basins(fluxes: Array) -> Array:
    """(2, states): which belong to the start's basin, and which to the end's."""
    return np.stack([committors(fluxes) < _QUICK, committors(fluxes) > 1 - _QUICK])


def constants(weights: Array, fluxes: Array, ends: Array, internal: Array | bool = False) -> Array:
    """The logs of the rate, of its reverse and of the ratio of the two basins' weights.

    The first row is for the whole chain, whose `ends` are its `basins`, and the rest for its steps.
    The mean first passage of a chain is the sum over its steps of the weight behind, over the flux.
    `internal` marks the gates that lie inside a core, and so delay no passage of the whole chain.
    """
    limiting_fluxes = np.where(internal, np.inf, fluxes)
    total, onward = scipy.special.logsumexp, committors(limiting_fluxes)
    flux = -total(-limiting_fluxes)
    whole = [flux - total(weights, b=1 - onward), flux - total(weights, b=onward)]
    whole.append(total(weights[ends[1]]) - total(weights[ends[0]]))
    return np.vstack([whole, np.c_[fluxes - weights[:-1], fluxes - weights[1:], np.diff(weights)]])
