"""Which estimator suits a model."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchgad.core.seeds import Seeds
from torchgad.estimators.batch import Batch
from torchgad.estimators.estimator import Estimator
from torchgad.estimators.series import Series
from torchgad.models.base import SlowFast
from torchgad.models.cost import COSTLY
from torchgad.models.dynamics import Dynamics

# The fewest replicas that a wide batch can test, and that it can fit controls on.
FEWEST_IN_BATCH, _WIDE = 8, 32
# A few long series need several windows for each variable, and algebra that goes as their cube.
MOST_IN_SERIES = 256


def is_costly(dynamics: Dynamics) -> bool:
    model = dynamics.model
    return not isinstance(model, SlowFast) or (dynamics.work >= COSTLY and not model.fast_operator)


def wants_series(dynamics: Dynamics, replicas: int | None) -> bool:
    """Whether a few replicas suit better than a wide batch. Raises if `replicas` suits neither."""
    model = dynamics.model
    if dynamics.n > MOST_IN_SERIES or model.slow_operator is not None:
        if replicas is not None and replicas < FEWEST_IN_BATCH:
            raise ValueError(
                f"replicas must be at least {FEWEST_IN_BATCH} for a field or for more than "
                f"{MOST_IN_SERIES} slow variables, but was {replicas}"
            )
        return False
    return is_costly(dynamics) or (replicas or _WIDE) < _WIDE


def make_estimator(
    dynamics: Dynamics, y0: Tensor, seeds: Seeds, patient: bool = True, **options: Any
) -> Estimator:
    """The options are those of `Estimator`."""
    if wants_series(dynamics, options.get("replicas")):
        return Series(dynamics, y0, seeds, patient=patient, **options)
    return Batch(dynamics, y0, seeds, **options)
