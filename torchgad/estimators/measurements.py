"""The mean forces of one call, in the form in which another can use them."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from torchgad.core.seeds import Seeds, derive
from torchgad.core.state import Array, record
from torchgad.estimators.force import Force
from torchgad.models.chart import Chart
from torchgad.models.dynamics import Dynamics
from torchgad.models.fingerprint import Fingerprint
from torchgad.models.verification import ModelVerifier

# A Gaussian process needs several windows for each variable, and costs the cube of their entries.
MOST_VARIABLES = 16


def most_kept(variables: int) -> int:
    """A search keeps this many of its measurements, the latest, so that its memory is bounded."""
    return max(600, 16 * variables)


@record
@dataclasses.dataclass(frozen=True)
class Measurements:
    """With no `model` they are the user's own numbers, in the model's coordinates."""

    model: Fingerprint | None
    items: tuple[Force, ...]


def rescaled(items: Iterable[Force], root: Array) -> tuple[Force, ...]:
    """From the model's coordinates to those of a chart."""
    if sizes := {len(item.x) for item in items} - {len(root)}:
        raise ValueError(f"the mean forces must have {len(root)} variables, but have {sizes.pop()}")
    return tuple(
        dataclasses.replace(m, x=m.x * root, value=m.value * root, noise=m.noise * root)
        for m in items
    )


def comparable(items: Iterable[Force]) -> tuple[Force, ...]:
    """Those that a regression may mix. A wide batch has other controls, and so another bias."""
    return tuple(m for m in items if not m.hint and (m.replicas is not None or not m.step))


def lent_by(known: Any) -> Iterator[Measurements]:
    """The measurements in what a user gave as `known`."""
    if isinstance(known, (list, tuple)):
        for source in known:
            yield from lent_by(source)
    elif isinstance(known, Measurements):
        yield known
    elif hasattr(known, "_measurements"):
        yield from lent_by(known._measurements)
    elif known is not None:
        raise TypeError(
            f"known must be a Result, a barrier, a MeanForces or a list of them, but holds "
            f"{known!r:.60}"
        )


def adopt(
    lent: Iterable[Measurements],
    dynamics: Dynamics,
    seeds: Seeds,
    brought: Iterable[Measurements] = (),
    verifier: ModelVerifier | None = None,
) -> tuple[Force, ...]:
    """Those of this very model, each once. Others are left out, with a warning if they were lent.

    The seeds move on, since a call with the seed of an earlier one would repeat its noise.
    """
    items: dict[int, Force] = {}
    verifier = verifier or ModelVerifier(dynamics)
    for source, asked in [*((s, True) for s in lent), *((s, False) for s in brought)]:
        if source.model is None:
            items |= {item.key: item for item in rescaled(source.items, Chart(dynamics).root)}
        elif difference := verifier.compare_fingerprint(source.model):
            if asked:
                message = f"known holds measurements of another model ({difference}), which are"
                warnings.warn(f"{message} not used", UserWarning, stacklevel=5)
        else:
            items |= {item.key: item for item in source.items}
    if items:
        seeds.drawn += derive(*items) % 2**48
    return tuple(items.values())
