"""Ends a run that meets a jump in a variable.

The restraint's energy jumps there too. Dynamics feels forces only, so it would sample a wrong law.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from torchgad.core.status import Status, Stop
from torchgad.openmm.engine import Engine
from torchgad.openmm.jumps import jumps_along

# In widths of the restraint. A jump moves W by about kT times its size, so this one is harmless.
_HARMLESS = 0.02
# One stride in this many is examined, which soon finds a jump that the variable vibrates across,
_SPACING = 8
# and so is each in which a variable moves by more widths than heat can move it.
_SUSPECT = 8.0
# In nm. Atoms that fly this far between readings show a step that is too long, and no jump.
_BLOWN_UP = 2.0


def watched_readings(engine: Engine, strides: Sequence[int]) -> np.ndarray:
    """`engine.readings`, with a search for jumps in the variables that may have some."""
    columns = [*engine.recipe.watched, *engine.list_distances_near_jumps(_SUSPECT)]
    if not columns:
        return engine.readings(strides)
    rows, widths = [np.array([engine.variables()])], engine.recipe.widths
    for i in range(0, len(strides), _SPACING):
        before = engine.state()
        rows.append(engine.readings(strides[i : i + 1]))
        _examine(engine, columns, before, after := engine.state())
        for stride in strides[i + 1 : i + _SPACING]:
            rows.append(engine.readings([stride]))
            if (np.abs(engine.wrap(rows[-1] - rows[-2])) > _SUSPECT * widths).any():
                _examine(engine, columns, after, engine.state())
    return np.concatenate(rows)[1:]


def _examine(engine: Engine, columns: Sequence[int], before: np.ndarray, now: np.ndarray) -> None:
    """Along the straight line between two states. The engine is left at the second."""
    recipe = engine.recipe

    @functools.cache
    def variables(t: float) -> np.ndarray:
        engine.place(before + t * (now - before))
        return engine.variables()

    if not np.abs(now - before).max() < _BLOWN_UP:
        return
    for i in columns:

        def along(t: float, i: int = i) -> float:
            return float(variables(t)[i])

        quarters = [along(k / 4) for k in range(5)]
        if sizes := jumps_along(along, quarters, _HARMLESS * recipe.widths[i], recipe.periods[i]):
            period = f"its period is {recipe.periods[i]:g}" if recipe.periods[i] else ""
            raise Stop(
                Status.DIVERGED,
                f"cvs[{i}] jumps by {max(sizes):.4g} between the values {quarters[0]:.4g} and "
                f"{quarters[-1]:.4g}, and {period or 'it has no period'}. No dynamics samples a "
                "restraint correctly across a jump. If the variable is periodic, pass that "
                "period; otherwise make it continuous, or keep away from there.",
            )
    engine.place(now)
