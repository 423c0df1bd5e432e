"""What every client of a sampled F asks for, and the one controller of the replicas behind it.

It owns the replicas, the micro-step and the decorrelation time. A subclass decides how a window is
laid out and how its error is found: `Batch` from many short runs, `Series` from a few long ones.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchgad.core.seeds import Seeds
from torchgad.core.state import Array, Stateful, T, record
from torchgad.core.status import NonFinite, Unmixed
from torchgad.engines.sampler import RETRIES, Ensemble, Request
from torchgad.engines.schemes import Langevin
from torchgad.engines.shared import make_sampler
from torchgad.estimators.force import Force
from torchgad.estimators.heating import (
    MOST_HEATED,
    HeatedRegion,
    heat,
    replace_unstable,
    replaced,
    rescue,
)
from torchgad.estimators.mixing import on_mixing
from torchgad.estimators.repellers import freed
from torchgad.estimators.window import Measurement
from torchgad.models.chart import Chart
from torchgad.models.dynamics import Dynamics

# Steps in a decorrelation time at first, which is some five correlation times of f and the burn-in
# of a window. From the second on, it is long enough for a forecast of the relaxation time.
FIRST_DECORRELATION, LONG_DECORRELATION = 16, 2**11
# The nearly independent samples that one replica gives in that time.
SAMPLES_PER_DECORRELATION = 4
# The size of the least window, which `Series` counts in decorrelation times over all replicas.
LEAST_SIZE = 8
# And the least for one of those replicas.
LEAST_TURN = 2.0
# One measurement lengthens a stable step by at most this factor, as it may miss a stiff spot.
STEP_GROWTH = 1.5
# A decorrelation time this long, in stable steps, suggests hops between wells.
_SLOW_DECORRELATION = 2**8
# Each warm start keeps this share of the caution of the last, or false alarms would add up.
_FORGETTING = 0.9


@record
@dataclasses.dataclass(frozen=True)
class Visit:
    """A window that is wanted."""

    x: Array
    size: float  # to which its cost and its precision are proportional
    coarse: bool  # it may take twice the micro-step, to measure the bias or to save steps
    # With this, a size below the least is met by fewer replicas, which take such turns in order.
    turn: int | None = None


class Estimator(Stateful, abc.ABC):
    """A tensor x is (n,) in float64.

    Args:
        step: fixes the micro-step, which is otherwise measured.
        adaptive: only F matters, and not A(x). So the subclass may change the replicas' number or
            dynamics, to save force calls.
    """

    saved: tuple[str, ...] = ("sampler", "ensemble", "stable", "refinement", "decorrelation")
    saved += ("pilot_decorrelation",)
    learned: tuple[str, ...] = (*saved[1:], "heated_region")
    # With inertia f oscillates, and seems to mix early. So a decorrelation time is this many times
    # 1 / friction, up to so many steps.
    damping: tuple[float, int]
    drifting = False  # in the last window, the mean of f had a trend
    last_size = (math.nan, math.nan)  # of what `measure` gave: its size, and its fast time in all

    def __init__(
        self,
        dynamics: Dynamics,
        y0: Tensor,
        seeds: Seeds,
        *,
        compile: bool | str = False,
        scheme: str = "auto",
        controls: bool = True,
        replicas: int | None = None,
        step: float | None = None,
        adaptive: bool = False,
    ) -> None:
        self.adaptive = adaptive
        self.dynamics, self.chart, self.y0, self.seeds = dynamics, Chart(dynamics), y0, seeds
        self.sampler, self.fixed_step = make_sampler(dynamics, scheme, compile), step
        self.fixed_replicas, self.reducing = replicas, controls and self.sampler.scheme is not None
        self.heatable = dynamics.m <= MOST_HEATED and self.sampler.scheme is not None
        self.ensemble: Ensemble | None = None
        self.stable, self.refinement = step, 1.0
        self.decorrelation = FIRST_DECORRELATION
        self.pilot_decorrelation = 0  # as the pilot ended
        self.heated_region: HeatedRegion | None = None  # of the last heating

    @property
    @abc.abstractmethod
    def replicas(self) -> int: ...

    @abc.abstractmethod
    def measure(self, visit: Visit) -> Force:
        """One window, once the pilot has mixed. Raises `Unmixed` if the budget is too small for it.

        If f outlasts the decorrelation time, that grows, and the error of the window allows for it.
        """

    @abc.abstractmethod
    def sample(
        self, x: Tensor, effort: float = 1.0, production: bool = False, paired: bool = False
    ) -> Measurement:
        """A window with states of the replicas, from which `Derivatives` differentiates F.

        Where it can, a `paired` one has a coupled run at twice the micro-step.
        """

    @abc.abstractmethod
    def extrapolated(self, x: Tensor, effort: float) -> Measurement:
        """The same at both micro-steps. It is marked as unmixed if the budget allows no better."""

    @abc.abstractmethod
    def noise_covariance(self, x: Tensor) -> Tensor:
        """A(x), the integral over all lags of the autocovariance of f, after `extrapolated`."""

    @abc.abstractmethod
    def cost(self, visit: Visit) -> float:
        """In force calls, roughly."""

    @abc.abstractmethod
    def heat(self, x: Tensor) -> bool:
        """Move some replicas into any hidden well, to fail the tests of mixing. True if it can."""

    @abc.abstractmethod
    def _pilot_again(self) -> None: ...

    def step_of(self, visit: Visit) -> float:
        """The `step` that its window will have."""
        return 0.0

    def revised(self, items: Sequence[Force]) -> tuple[Force, ...]:
        """Its own windows, with the errors that later ones have shown them to have."""
        return tuple(items)

    @property
    def step(self) -> float:
        assert self.stable is not None
        return self.stable * self.refinement

    @property
    def y(self) -> Tensor:
        return self.y0.to(self.dynamics.dtype) if self.ensemble is None else self.ensemble.y

    @property
    def settling(self) -> float:
        """The least friction, times the step, while replicas with inertia are not observed."""
        return 0.0

    @property
    def slow(self) -> bool:
        return self.decorrelation * self.refinement >= _SLOW_DECORRELATION

    @property
    def advice(self) -> str:
        return on_mixing(self.dynamics, self.drifting)

    def start(self, x: Tensor, y0: Tensor | None = None) -> Ensemble:
        """New replicas, by default from the y0 of the call."""
        y0 = self.y0 if y0 is None else y0
        self.ensemble = self.sampler.start(x, y0, self.replicas, self.seeds.next())
        return self.ensemble

    def refine(self, factor: float) -> None:
        """Divide the micro-step by this factor."""
        self.refinement /= factor
        self.decorrelation = int(self.decorrelation * factor)
        self.pilot_decorrelation = int(self.pilot_decorrelation * factor)

    def allow(self, step: float) -> None:
        """x has moved to where this step served, which the next window may then take too."""
        self.stable = max(self.stable or 0.0, step)

    def lengthen(self, forecast: float = 2.0) -> None:
        """Double the decorrelation time, if the budget covers so many of the least windows."""
        least = self.cost(Visit(self.chart.root, 0.0, False))
        if least * max(forecast, 2.0) > self.dynamics.meter.remaining:
            raise Unmixed(
                f" within {self.decorrelation:,} steps of {self.step:.3g}, and the budget does "
                f"not cover the time that they need. {self.advice}"
            )
        self.decorrelation *= 2

    def free(self, x: Tensor, seen: Tensor | None = None) -> bool:
        """Whether the replicas lay on a set that repels, so that all windows so far are void."""
        scheme, ensemble = self.sampler.scheme, self.ensemble
        if scheme is None or ensemble is None or self.dynamics.elliptic:
            return False
        request = Request(x, self.step, self.decorrelation, self.seeds.next())
        ensemble = freed(scheme, ensemble, ensemble.y if seen is None else seen, request)
        if ensemble is not None:
            self.ensemble, self.decorrelation = ensemble, FIRST_DECORRELATION
            self.pilot_decorrelation = 0
            self._pilot_again()
        return ensemble is not None

    def has_been_heated_at(self, x: Tensor) -> bool:
        """Whether the last heating, perhaps before a change of the model, still holds at x."""
        return self.heated_region is not None and self.heated_region.is_current(self.dynamics, x)

    def retrying(self, work: Callable[[], T]) -> T:
        """`work()`, at ever shorter micro-steps while it meets NaN."""
        for _ in range(RETRIES * (self.fixed_step is None)):
            try:
                return work()
            except NonFinite:
                self.refine(2)
        return work()

    def apply_lesson(self, lesson: dict[str, Any]) -> None:
        super().apply_lesson(lesson)
        self.refine(max(_FORGETTING, self.refinement))
        self.decorrelation = max(self.pilot_decorrelation, int(_FORGETTING * self.decorrelation))

    def snapshot(self) -> dict[str, Any]:
        """A state to come back to. The random stream is no part of it, and runs on."""
        return {name: getattr(self, name) for name in Estimator.saved if name != "sampler"}

    def restore(self, snapshot: dict[str, Any]) -> None:
        vars(self).update(snapshot)

    def _heat(self, x: Tensor, share: float, steps: int, longer: int) -> bool:
        """This share of the replicas, for `longer` times the `steps` in which they then cool."""
        if not self.heatable or self.ensemble is None or self.dynamics.noiseless:
            return False
        ensemble = self.ensemble.resized(max(len(self.ensemble), 2))  # one alone cannot disagree
        request = Request(x, self.step / 2, steps, self.seeds.next(), False, damping=self.settling)
        count = int(share * len(ensemble))
        self.ensemble, self.heated_region = heat(self.sampler, ensemble, request, count, longer)
        return True

    def measure_step(self, x: Tensor, ensemble: Ensemble, may_grow: bool) -> Ensemble:
        """Set the micro-step. Returns the replicas, with any lost or diverging ones replaced."""
        last, sampler = self.stable, self.sampler
        if self.fixed_step is None:
            step = sampler.stable_step(x, ensemble, last, self.seeds.next())
            if last and step < last / 4 and sampler.scheme is not None:
                rescued = replace_unstable(sampler.scheme, x, ensemble, self.step)
                if self.heatable:
                    rescued = rescue(self.dynamics, x, rescued or ensemble) or rescued
                if rescued is not None:
                    ensemble = rescued
                    step = min(last / 2, sampler.stable_step(x, ensemble, last, self.seeds.next()))
            if last and self.pilot_decorrelation:
                step = min(step, last * STEP_GROWTH**may_grow)
            self.stable = step
        return ensemble

    def _least_decorrelation(self) -> int:
        if isinstance(self.sampler.scheme, Langevin):
            times, most = self.damping
            steps = times / (self.dynamics.model.friction * self.step)
            return math.ceil(min(steps, most / self.refinement))
        return math.ceil(self.sampler.least_decorrelation / self.refinement)

    def _retry(self, stop: NonFinite, x: Tensor, opening: Ensemble, retries: int) -> Ensemble:
        """The replicas with which a window that met NaN begins again, at half the step."""
        if stop.failed is not None:  # these may have been doomed before the window opened
            opening = replaced(opening, stop.failed)
        self.ensemble = (rescue(self.dynamics, x, opening) if self.heatable else None) or opening
        if self.fixed_step is not None or retries == RETRIES:
            self.refine(0.5**retries)
            raise stop
        self.refine(2)
        return self.ensemble
