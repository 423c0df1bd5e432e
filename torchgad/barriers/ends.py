"""A barrier between the ends that a user gave, which may be results of an earlier model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchgad.barriers.barrier import Barrier, BarrierJob
from torchgad.barriers.fit_error import include_barrier_fit_error
from torchgad.core.confidence import MODEL_ROUNDING
from torchgad.core.status import Stop
from torchgad.models.verification import ModelVerifier
from torchgad.search.problem import Problem
from torchgad.search.provenance import update_result
from torchgad.search.result import Result

_END_NAMES = ("start", "end")
# The factor by which the force at a result's x may exceed the last one that its search reported.
_FORCE_MARGIN = 2.0


class RefiningBarrierJob(BarrierJob):
    """A result stands for its stationary point, so one of another model is refined first.

    Args:
        problems: posed at the two ends.
        given_ends: the arguments `start` and `end`.
        tol: in units of energy, or None for the default.
        with_graph: whether the value carries a gradient.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        given_ends: Sequence[Any],
        tol: float | None,
        with_graph: bool,
    ) -> None:
        self._problems, self._given_ends = list(problems), list(given_ends)
        self._requested_tol, self._with_graph = tol, with_graph
        self._verifier: ModelVerifier | None = None  # set while exact ends await their check
        self._remarks: list[str] = []
        self._initialize_line()

    def _initialize_line(self) -> None:
        (first, last), given_ends = self._problems, self._given_ends
        # W is stationary at a result's x, so the motion of that x adds nothing to the gradient.
        ends = [
            given if getattr(given, "requires_grad", False) else problem.x0
            for given, problem in zip(given_ends, self._problems, strict=True)
        ]
        energies = [given.energy if isinstance(given, Result) else None for given in given_ends]
        shift = first.dynamics.space.wrap(last.x0 - first.x0)
        y_end = last.y0 if isinstance(given_ends[1], Result) else None
        super().__init__(
            first, shift, y_end, self._requested_tol, ends * self._with_graph, energies
        )

    def update_inputs(self, verifier: ModelVerifier) -> None:
        if self.problem.dynamics.sampled:
            self._refine_ends(verifier, (None, None))
        else:  # the barrier's own forces usually settle the question at no cost
            self._verifier = verifier

    def _is_stationary(self, result: Result, force: Tensor | None) -> bool:
        """Whether `force` (n,), the current one at `result.x`, is as small as in its search."""
        if force is None or result.y is not None or not len(result.history):
            return False
        dynamics = self.problem.dynamics
        forces = (result.history[0].force, result.history[-1].force, force)
        first, last, current = (float(dynamics.space.norm(f.to(force))) for f in forces)
        return current <= _FORCE_MARGIN * last + MODEL_ROUNDING * dynamics.eps * first

    def _refine_ends(self, verifier: ModelVerifier, forces: Sequence[Tensor | None]) -> bool:
        """Move each end that is a stale result to its stationary point. Return whether any was."""
        space = self.problem.dynamics.space
        for side, (name, given) in enumerate(zip(_END_NAMES, self._given_ends, strict=True)):
            if not isinstance(given, Result) or given.index is None:
                continue
            if self._is_stationary(given, forces[side]):
                continue
            if (updated := update_result(self.problem, verifier, name, given)) is given:
                continue
            problem = self._problems[side]
            shift = space.wrap(updated.x.to(problem.x0) - given.x.detach().to(problem.x0))
            y0 = None if updated.y is None else updated.y.double()
            self._problems[side] = dataclasses.replace(problem, x0=problem.x0 + shift, y0=y0)
            self._given_ends[side] = updated
            self._remarks.append(
                f"{name} was not verified as a result of this model, and was moved by "
                f"{float(space.norm(shift)):.2g} to its stationary point."
            )
        if self._remarks:
            self._initialize_line()
        return bool(self._remarks)

    def step(self) -> None:
        verifier, self._verifier = self._verifier, None
        try:
            super().step()
        except Stop as stop:
            if verifier is None or (profile := super().outcome(stop).profile) is None:
                raise
            try:
                refined = self._refine_ends(verifier, (profile.force[0], profile.force[-1]))
            except Stop:
                self._initialize_line()  # discards the value between the stale ends
                raise
            if not refined:
                raise

    def outcome(self, stop: Stop) -> Barrier:
        dynamics = self.problem.dynamics
        barrier = include_barrier_fit_error(dynamics, super().outcome(stop), self._requested_tol)
        return dataclasses.replace(barrier, message=" ".join([barrier.message, *self._remarks]))
