"""Whether the variables lead from the start's state to that of a given structure of the product."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import WITHIN_NOISE
from torchgad.core.state import Array
from torchgad.core.status import Status, Stop
from torchgad.engines.sampler import Ensemble, Request
from torchgad.engines.shared import make_sampler
from torchgad.estimators.batch_means import has_mixed
from torchgad.estimators.controls import frequencies
from torchgad.landscapes.alignment import superposed
from torchgad.models.chart import host, wrapped
from torchgad.models.interfaces import Restrained
from torchgad.search.problem import Problem

# The moves in which replicas are led from one point to the next, and the least steps after each.
_MOVES, _LEAST_STEPS = 8, 64
# The structures that a run gives of each replica. Runs double so often before the test gives up.
_STRUCTURES, _DOUBLINGS = 32, 7
_ADVICE = "Add a variable in which the two structures differ."


class _Comparison:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._sampler = problem, make_sampler(problem.dynamics)
        self._step = 0.0

    def _run(
        self, ensemble: Ensemble, x: Tensor, steps: int, keep: int = 0
    ) -> tuple[Ensemble, Tensor]:
        """With inertia, under enough friction to settle within the least steps."""
        seed = self._problem.seeds.next()
        request = Request(x, self._step, steps, seed, False, keep=keep, damping=1 / _LEAST_STEPS)
        run = self._sampler.run(ensemble, request)
        return run.ensemble, run.kept

    def led(self, y: Tensor, points: Sequence[Tensor]) -> tuple[Ensemble, float]:
        """Replicas from y, after a walk through the points, and their step at the last."""
        sampler, problem = self._sampler, self._problem
        ensemble = sampler.start(points[0], y, sampler.few_replicas, problem.seeds.next())
        wrap = problem.dynamics.space.wrap
        places = [
            a + wrap(b - a) * i / _MOVES
            for a, b in itertools.pairwise(points)
            for i in range(_MOVES)
        ]
        for x in (*places, points[-1]):
            self._step = sampler.stable_step(x, ensemble, self._step or None, problem.seeds.next())
            ensemble = self._run(ensemble, x, _LEAST_STEPS)[0]
        return ensemble, self._step

    def _coordinates(self, x: Tensor, y: Tensor) -> Array:
        """Of rows of y, in which copies of one structure agree."""
        dynamics = self._problem.dynamics
        places, free = host(y)[..., None], False
        if isinstance(dynamics.model, Restrained):
            places, free = dynamics.model._skeletons(y, dynamics.meter)
        if free and places.size:
            places = np.array([superposed(own, places[0]) for own in places])
        elif self._sampler.scheme is not None and places.shape[1:] == (dynamics.m, 1):
            rates = host(frequencies(dynamics, x, y, torch.ones_like(y[0], dtype=torch.bool)))
            places = wrapped(
                places - places[0], 2 * np.pi / np.where(rates > 0, rates, np.inf)[:, None]
            )
        return places.reshape(len(y), -1)

    def apart(self, x: Tensor, *groups: tuple[Ensemble, float]) -> bool:
        """Whether two groups at x have each settled, and in ranges that do not meet."""
        ensembles, self._step = [group[0] for group in groups], min(group[1] for group in groups)
        least = max(_STRUCTURES * 16, 4 * self._sampler.least_decorrelation)
        for steps in (least * 2**k for k in range(_DOUBLINGS)):
            runs = [self._run(own, x, steps, _STRUCTURES) for own in ensembles]
            ensembles, both = [run[0] for run in runs], torch.stack([run[1] for run in runs])
            first, second = self._coordinates(x, both.flatten(0, 2)).reshape(*both.shape[:3], -1)
            gaps = np.abs(first.mean((0, 1)) - second.mean((0, 1)))
            rounding = self._problem.dynamics.eps**0.5 * np.abs(first).max(initial=0.0)
            reach = WITHIN_NOISE * (first.std((0, 1)) + second.std((0, 1))) + rounding
            if not len(differing := np.flatnonzero(gaps > reach)):
                return False
            if any(has_mixed(first[..., i]) and has_mixed(second[..., i]) for i in differing):
                return True
        return False


def _lead_apart(start: Problem, end: Problem, way: Sequence[Tensor]) -> bool:
    """Whether the start's replicas, led along the way, end in another state than the end's."""
    assert start.y0 is not None and end.y0 is not None
    test = _Comparison(start)
    groups = test.led(start.y0, [start.x0, *way]), test.led(end.y0, [end.x0, *way[-1:]])
    return test.apart(way[-1], *groups)


def require_distinct(start: Problem, end: Problem) -> None:
    """Raise if both structures keep their own states at either one's x, which so says nothing."""
    try:
        blind = _lead_apart(start, end, [end.x0]) and _lead_apart(start, end, [start.x0])
    except Stop as stop:
        if stop.status is Status.BUDGET_EXHAUSTED:
            raise
        return  # the straight way is barred, but a pathway may go round
    if blind:
        raise Stop(
            Status.DEGENERATE,
            "The variables cannot tell y0 from y_end: at the x of either, each of the two stays in "
            f"its own state. {_ADVICE}",
        )


def require_arrival(start: Problem, end: Problem, chain: Sequence[Tensor]) -> None:
    """Raise unless the stationary points of the chain lead to the state of the end's structure."""
    if _lead_apart(start, end, chain):
        raise Stop(
            Status.DEGENERATE,
            "The chain reaches the x of the end, but in another state than that of y_end, which "
            f"the variables cannot tell from it. {_ADVICE}",
        )
