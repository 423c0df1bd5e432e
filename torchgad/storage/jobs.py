"""Work that goes on in bounded steps, beside a single search: barriers, rates and networks."""

from __future__ import annotations

import abc
from typing import Any

from torch import Tensor

from torchgad.core.state import Stateful, is_current, layout
from torchgad.core.status import Stop
from torchgad.estimators.measurements import Measurements
from torchgad.models.verification import ModelVerifier
from torchgad.search.problem import Problem
from torchgad.storage import results
from torchgad.storage.probes import ProbeStates


class Job(Stateful, abc.ABC):
    """A checkpoint holds `pack`, between two steps."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abc.abstractmethod
    def step(self) -> None:
        """Raises `Stop` when the work is over."""

    @abc.abstractmethod
    def progress(self) -> tuple[int, dict[str, float]]:
        """How many pieces of work are done, and curves for the log by their tags."""

    @abc.abstractmethod
    def outcome(self, stop: Stop) -> Any:
        """What the user gets. It costs no force calls."""

    def fingerprint(self) -> dict[str, Tensor]:
        """Values of the user's functions, by which a checkpoint knows them again."""
        return {}

    def update_inputs(self, verifier: ModelVerifier) -> None:
        """Before the first step: refine or reject the given results that are another model's."""

    def get_probe_states(self) -> list[ProbeStates]:
        """Return the states on which the latest step relied, for a checkpoint to probe.

        ProbeStates that `pack` holds with the model's values need not be included.
        """
        return []

    @property
    def measurements(self) -> Measurements | None:
        return None

    def pack(self) -> dict[str, Any]:
        """A core that every release resumes from, and the exact state."""
        state, meter = self.state_dict(), self.problem.dynamics.meter
        return {
            "measurements": results.pack_measurements(self.measurements),
            "meter": meter.state_dict(),
            "seeds": self.problem.seeds.state_dict(),
            "solver": {"layout": layout(state), "state": state},
        }

    def unpack(self, packed: dict[str, Any]) -> None:
        self.problem.dynamics.meter.load_state_dict(packed["meter"])
        self.problem.seeds.load_state_dict(packed["seeds"])
        if is_current(packed["solver"]["layout"]):
            self.load_state_dict(packed["solver"]["state"])
        elif (measured := results.unpack_measurements(packed["measurements"])) is not None:
            self.problem.known = (*self.problem.known, *measured.items)
