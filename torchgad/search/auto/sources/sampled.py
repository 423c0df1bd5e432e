"""What the sources of a sampled F share: the measurements, and how the sample is planned."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.estimators.force import Force
from torchgad.estimators.measurements import Measurements, most_kept
from torchgad.models.fingerprint import Fingerprint
from torchgad.search import messages
from torchgad.search.auto.interface import Source
from torchgad.search.problem import Problem


class SampledSource(Source):
    saved: tuple[str, ...] = ("items", "fingerprint")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.items: tuple[Force, ...] = ()  # what this search has measured
        self.fingerprint: Fingerprint | None = None

    def keep(self, item: Force) -> None:
        self.items = (*self.items, item)[-most_kept(len(item.x)) :]
        assert self.replicas is not None
        fingerprint = self.fingerprint or Fingerprint.of(self.dynamics)
        self.fingerprint = fingerprint.add_window_probe(
            self.dynamics, self.chart.tensor(item.x), self.replicas[0], self.problem.tol
        )

    def identify(self, x: Array, y: Tensor) -> None:
        """Note the model's values here, at the start and at the answer, for `known=`."""
        fingerprint = self.fingerprint or Fingerprint.of(self.dynamics)
        # A probe at an earlier candidate is replaced. Those of windows have one row, and stay.
        window_probes = [probe for probe in fingerprint.probes[1:] if len(probe[0]) == 1]
        probes = (*fingerprint.probes[:1], *window_probes)
        fingerprint = dataclasses.replace(fingerprint, probes=probes)
        self.fingerprint = fingerprint.probed(self.dynamics, self.chart.tensor(x), y[0].double())

    @property
    def measurements(self) -> Measurements | None:
        if self.fingerprint is None:
            return None
        return Measurements(self.fingerprint.steady(self.dynamics), self.items)

    def remember(self, measurements: Measurements | None) -> None:
        if measurements is not None:
            self.items, self.fingerprint = measurements.items, measurements.model

    def require_budget(self, foreseen: float, least: float = 0.0) -> None:
        """Stop if the next round would cost `least` in vain, or the rest far more than is left."""
        meter = self.dynamics.meter
        if least > meter.remaining or (self.problem.default_budget and meter.hopeless(foreseen)):
            message = messages.too_costly(self.problem.tol_text, foreseen)
            raise Stop(Status.BUDGET_EXHAUSTED, message)
