"""The rate constants that the samples so far give, and what each sample adds to their errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from torchgad.core.state import Array
from torchgad.estimators.batch_means import Part
from torchgad.kinetics.constants import basins, constants
from torchgad.kinetics.flux import Flux

# A kind of work, and its number: "line", "window", "shots" or "follow".
Task = tuple[str, int]
# The step of the differences that carry an error through the logs.
_NUDGE = 1e-5


@dataclasses.dataclass(frozen=True)
class Term:
    """A measured log, the weights and then the fluxes to which it adds, and its error."""

    value: float
    enters: Array  # (states + gates,)
    parts: Mapping[Task, Part]


class Appraisal:
    """Arrays are as `constants` lays them out: (1 + gates, 3), in logs.

    Attributes:
        variances: what each task adds.
        bias: what the time step leaves.
        doubts: errors that no sampling removes, by their cause.
        shares: (2, states): of each state in the weight of the start's basin, and of the end's.
        transit: of each step, the share of all time that its transitions take.
    """

    def __init__(
        self, terms: Sequence[Term], fluxes: Sequence[Flux], settling: Array, internal: Array
    ) -> None:
        """`settling` is for how long each gate's transitions were followed on.

        `internal` marks the gates that lie inside one of the user's cores.
        """
        logs, states = np.sum([term.value * term.enters for term in terms], 0), len(fluxes) + 1
        ends = basins(np.where(internal, np.inf, logs[states:]))

        def outputs(logs: Array) -> Array:
            return constants(logs[:states], logs[states:], ends, internal)

        # A transition that is undone by an independent one has still taken place.
        rates = np.exp(outputs(logs)[1:, :2])
        staying = np.array([flux.staying for flux in fluxes])
        logs[states:] += np.minimum(rates.sum(1) * settling, -np.log(staying))
        self.values, self.fluxes = outputs(logs), np.where(internal, np.inf, logs[states:])
        slopes = (
            np.array([outputs(logs + nudge) - self.values for nudge in _NUDGE * np.eye(len(logs))])
            / _NUDGE
        )
        self.variances: dict[Task, Array] = {}
        self.bias = np.zeros_like(self.values)
        for term in terms:
            slope = np.tensordot(term.enters, slopes, 1)
            self.variances |= {task: slope**2 * part.variance for task, part in term.parts.items()}
            self.bias += slope * sum(part.bias for part in term.parts.values())
        weights = np.exp(logs[:states] - logs[:states].max()) * ends + 1e-300 * ends
        self.shares = weights / weights.sum(1, keepdims=True)

        rates, durations = np.exp(self.values[1:, :2]), np.array([flux.duration for flux in fluxes])
        self.transit = rates.sum(1) * durations
        # The time on a barrier is missing from the weights. And of the transitions that go on
        # through an intermediate, its own rates explain some.
        missing = (np.r_[rates[:, 0] * durations, 0] + np.r_[0, rates[:, 1] * durations]) / 2
        onward = (np.r_[0, rates[:-1, 1]] + np.r_[rates[1:, 0], 0]) * settling
        skipping = (np.array([flux.further for flux in fluxes]) - onward).clip(0)
        lost = np.array([flux.lost for flux in fluxes])
        self.doubts = {
            "transit": np.tensordot(missing, np.abs(slopes[:states]), 1),
            "skipping": np.tensordot(skipping, np.abs(slopes[states:]), 1),
            "lost": np.tensordot(lost, np.abs(slopes[states:]), 1),
        }

    @property
    def noise(self) -> Array:
        return np.sqrt(np.sum(list(self.variances.values()), 0))

    @property
    def doubt(self) -> Array:
        return np.linalg.norm(list(self.doubts.values()), axis=0)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.noise**2 + self.bias**2 + self.doubt**2)
