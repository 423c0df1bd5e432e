"""Classic gentlest ascent dynamics, for a force that is evaluated exactly."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchgad.estimators.exact import (
    ExactDerivatives,
    exact_measurement,
    force_graph,
    require_finite,
)
from torchgad.search.auto.trust import first_length
from torchgad.search.classic.path import MacroStepping, Move, Sample
from torchgad.search.classic.stepper import AscentStepper
from torchgad.search.driver import Stepper
from torchgad.search.problem import Problem

# Up to this size a survey forms DF, whose spirals and shear then show. Steps never do.
_DENSE_SIZE = 32


@dataclasses.dataclass(kw_only=True)
class GAD(MacroStepping):
    """Euler steps of the gentlest ascent dynamics on a `Potential` or a `VectorField`.

    A setting that is left at None is measured from the model.

    Args:
        macro_step: Δt.
        gamma: the time scale of v and w relative to x; 0 takes the leading eigenvectors at every
            step. None means 1 / `direction_steps`, after a start that leads x out of a minimum.
        direction_steps: K, the steps of v and w in one of x.
        duration: the time to integrate for. None runs until `tol` or the budget is reached.
        audit: check the end point's error and index. Without it no result is converged.
    """

    def _stepper(self, problem: Problem) -> Stepper:
        if problem.dynamics.sampled:
            raise ValueError(
                "method 'gad' needs an exact force, but this model has a fast variable. Use 'hmm' "
                "or 'scm', or wrap a closed form of the averaged force in VectorField"
            )
        return GADStepper(problem, self)


class GADStepper(AscentStepper):
    settings: GAD

    def __init__(self, problem: Problem, settings: GAD) -> None:
        super().__init__(problem, settings, None)

    def _sample(self, x: Tensor) -> Sample:
        dynamics = self.problem.dynamics
        dense = dynamics.n <= _DENSE_SIZE and dynamics.model.slow_operator is None
        if dynamics.differentiable:
            graph = force_graph(dynamics, x)
            force = require_finite(graph.output.detach()[0].double())
            return Sample(force, torch.zeros_like(force), lambda: graph, dense)
        here, derivatives = exact_measurement(dynamics, x), ExactDerivatives(dynamics)
        length = first_length(self.problem.tol, float(self.space.norm(x)))
        return Sample(here.force, 0 * here.force, lambda: derivatives.jacobian(here, length), dense)

    def _advance(self, most: float) -> Move:
        return self.path.advance(self._sample(self.path.x), self.settings, False, most)

    def _instability(self) -> str:
        return self._macro_instability("macro_step", self.settings.macro_step)
