"""What makes two calls the same search: for a checkpoint, and for the ranks of one job."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from torchgad.models import fingerprint
from torchgad.models.base import SlowFast
from torchgad.models.dynamics import Meter
from torchgad.models.interfaces import Restrained
from torchgad.search.driver import Method
from torchgad.search.problem import Problem


def _behaviour(problem: Problem) -> dict[str, Tensor]:
    # On a meter of its own, so that a search counts the same with and without a checkpoint.
    dynamics = dataclasses.replace(problem.dynamics, meter=Meter())
    if isinstance(dynamics.model, Restrained) and not isinstance(dynamics.model, SlowFast):
        return {}  # an OpenMM model is identified by its structure, and later by its probes
    y = None if problem.y0 is None else fingerprint.around(problem.y0[0], dynamics.model)
    return fingerprint.behaviour(dynamics, fingerprint.around(problem.x0, dynamics.model), y)


@dataclasses.dataclass(frozen=True)
class Identity:
    """Its fields, but for `relative_noise`, are the keys under which a checkpoint stores it."""

    settings: dict[str, str]
    structure: dict[str, str]  # the model's class, parameters and buffers
    attributes: dict[str, str]  # its plain attributes
    behaviour: dict[str, Tensor]  # its values near the start, which show a changed closure
    relative_noise: float = 0.0  # the share by which those values differ from call to call

    def difference(self, there: Identity) -> str | None:
        """How the search `there` differs from this one, in words, if it does."""
        change = fingerprint.changed(there.structure, self.structure)
        change = change or fingerprint.changed(there.attributes, self.attributes, shared=True)
        if change:
            return f"another model: {change}"
        # The probes depend on the start, so the settings are compared before the behaviour.
        change = fingerprint.changed(there.settings, self.settings)
        if change:
            return f"other settings: {change}"
        name = fingerprint.differing(there.behaviour, self.behaviour, self.relative_noise)
        return name and f"another model: {name} has other values near the start"


def identify(problem: Problem, method: Method, **more: Any) -> Identity:
    """The identity of a problem whose model has been examined. `more` adds settings."""
    dynamics = problem.dynamics
    settings = {name: getattr(problem, name) for name in ("x0", "y0", "v0", "index", "tol")}
    settings |= {"method": type(method).__name__, "dtype": str(dynamics.dtype), **more}
    # Only what is given, since files of the first format know of none of these.
    given: dict[str, Any] = {"tol": problem.axes, "replicas": problem.replicas}
    given["known"] = [item.key for item in problem.known] or None
    settings |= {name: value for name, value in given.items() if value is not None}
    return Identity(
        fingerprint.described(settings) | fingerprint.described(vars(method), "method."),
        fingerprint.structure(dynamics.model),
        fingerprint.settings_of(dynamics),
        _behaviour(problem),
        dynamics.relative_noise,
    )
