"""Which surrogate suits a problem, and which certifier goes with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchgad.estimators.choose import wants_series
from torchgad.estimators.measurements import MOST_VARIABLES
from torchgad.models.base import Direct
from torchgad.models.cost import COSTLY
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Atomistic
from torchgad.search.auto.certifiers.differences import ByDifferences
from torchgad.search.auto.certifiers.newton import ByNewton
from torchgad.search.auto.certifiers.pairs import ByPairs
from torchgad.search.auto.certifiers.products import ByProducts
from torchgad.search.auto.certifiers.windows import ByWindows
from torchgad.search.auto.interface import Certifier, Surrogate
from torchgad.search.auto.surrogates.davidson import Davidson
from torchgad.search.auto.surrogates.gaussian import Gaussian
from torchgad.search.auto.surrogates.kalman import Kalman
from torchgad.search.auto.surrogates.secant import Secant
from torchgad.search.auto.surrogates.tangent import Tangent
from torchgad.search.problem import Problem
from torchgad.spectra.quasi_newton import MOST_DENSE

# A force call is costly if it takes this many multiply-adds for each variable, as a network does.
_COSTLY_PER_VARIABLE = 1e4
# With no autograd, a whole DF costs no more than its leading modes up to this many variables.
_MOST_DIFFERENCED = 12

CERTIFIERS: dict[Any, Callable[[Any], Certifier]] = {
    Secant: ByDifferences,
    Davidson: ByProducts,
    Tangent: ByNewton,
    Gaussian: ByWindows,
    Kalman: ByPairs,
}


def is_costly_and_exact(dynamics: Dynamics) -> bool:
    """Or noisy, or a black box of some size."""
    model, n = dynamics.model, dynamics.n
    if not isinstance(model, Direct) or model.slow_operator is not None:
        return False
    costly = dynamics.work >= max(COSTLY, _COSTLY_PER_VARIABLE * n)
    black_box = not dynamics.differentiable and n > _MOST_DIFFERENCED
    many_atoms = isinstance(model, Atomistic) and n > MOST_DENSE  # their bonds give a guess of DF
    return costly or many_atoms or dynamics.absolute_noise > 0 or black_box


def is_small_and_exact(dynamics: Dynamics) -> bool:
    model = dynamics.model
    small = isinstance(model, Direct) and dynamics.n <= MOST_DENSE and model.slow_operator is None
    return small and not is_costly_and_exact(dynamics)


def choose_surrogate(problem: Problem) -> Surrogate:
    if is_costly_and_exact(problem.dynamics):
        return Davidson(problem)
    if is_small_and_exact(problem.dynamics):
        return Secant(problem)
    if problem.dynamics.sampled and wants_series(problem.dynamics, problem.replicas):
        return (Gaussian if problem.dynamics.n <= MOST_VARIABLES else Kalman)(problem)
    return Tangent(problem)
