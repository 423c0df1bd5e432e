"""What shows that two models are the same: their parameters, attributes and values."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgad.core.confidence import MODEL_ROUNDING, SEEN_NOISE
from torchgad.core.state import record
from torchgad.models.base import Direct, Model, SlowFast
from torchgad.models.dynamics import Dynamics
from torchgad.models.interfaces import Atomistic
from torchgad.models.operators import Operator

# A value up to this long is kept as text, for messages. A longer one is kept as a hash.
_MOST_CHARACTERS = 80
_MOST_ENTRIES = 4
# The model is probed at the start and at two points about this fraction away: near enough to
# lie in its domain, and far enough to show a term that vanishes at the start.
PROBE_SPREAD = 0.05
# A search probes a sampled model at windows that are at least this fraction of its extent apart.
_PROBE_SPACING = 1 / 24
# The limits on the count of those probes, and on their entries of x and y.
_MAX_PROBES, _MAX_PROBE_ENTRIES = 32, 2**19

# Rows x (k, n), rows y (k, m) or None for an exact model, and the model's values there by name.
Probe = tuple[Tensor, Tensor | None, dict[str, Tensor]]


def _hash(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def describe(value: Any) -> str | None:
    """Text that is equal for equal plain values, or None if the value is not plain."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(value.astype(np.float64))
    if isinstance(value, Tensor):
        value = value.detach().to_dense().cpu()
        if value.numel() <= _MOST_ENTRIES:
            return repr(value.tolist())
        raw = value.reshape(-1).clone(memory_format=torch.contiguous_format).view(torch.uint8)
        return f"shape {tuple(value.shape)} with hash {_hash(raw.numpy().tobytes())}"
    if isinstance(value, Operator):
        return f"{value!r} with mirrors {value.mirrors}"
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, (list, tuple)):
        text = "[" + ", ".join(describe(item) or "..." for item in value) + "]"
    elif value is None or isinstance(value, (bool, str)):
        text = repr(value)
    elif isinstance(value, numbers.Real):
        whole = isinstance(value, numbers.Integral)
        text = str(value) if whole else repr(float(value)).removesuffix(".0")
    else:
        return None
    return text if len(text) <= _MOST_CHARACTERS else f"hash {_hash(text.encode())}"


def described(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """The plain values that have public names."""
    texts = {prefix + k: describe(v) for k, v in values.items() if not k.startswith("_")}
    return {name: text for name, text in texts.items() if text is not None}


def attributes(model: Model) -> dict[str, str]:
    """The plain ones of each module, with those of its classes."""
    found: dict[str, str] = {}
    for name, module in model.named_modules():
        values: dict[str, Any] = {}
        for owner in (*reversed(type(module).__mro__), module):
            if owner is module or owner.__module__.partition(".")[0] not in ("torch", "builtins"):
                values |= vars(owner)
        values.pop("training", None)
        found |= described(values, f"{name}." if name else "")
    declared = described({name: getattr(model, name) for name in ("period", "norm_weights")})
    return found | declared | {"zero_modes": "None" if model.zero_modes is None else "declared"}


def settings_of(dynamics: Dynamics) -> dict[str, str]:
    """The attributes, and the tensors that the model reaches through closures or globals."""
    own = [*dynamics.model.parameters(), *dynamics.model.buffers()]
    with torch._C.DisableTorchFunction():  # the drifts read copies of those from inference mode
        places, copied = set(map(id, own)), {describe(t) for t in own if t.is_inference()}
    others = {id(t): t for t in (*dynamics.captured, *dynamics.parameters) if id(t) not in places}
    texts = [text for text in map(describe, others.values()) if text not in copied]
    outside = {f"tensor {i} outside the module": str(text) for i, text in enumerate(texts)}
    return attributes(dynamics.model) | outside


def structure(model: Model) -> dict[str, str]:
    found = {"class": type(model).__name__}
    for name, tensor in itertools.chain(model.named_parameters(), model.named_buffers()):
        found[name] = str(describe(tensor))
    return found | described(model._identity())


def renewed(stored: dict[str, str], model: Model) -> tuple[dict[str, str], bool]:
    """A stored `structure` in today's terms, and whether its model was then sampled rightly."""
    today = described(model._identity())
    if today.items() <= stored.items():
        return stored, True
    for former, sound in model._former_identities():
        given = {name: value for name, value in former.items() if value is not None}
        if described(given).items() <= stored.items():
            return stored | {name: today[name] for name in former if name in today}, sound
    return stored, True


def around(centre: Tensor, model: Model, rows: int = 3) -> Tensor:
    """Rows that no random generator, and so no release of torch, has a say in."""
    counts = torch.arange((rows - 1) * len(centre), dtype=centre.dtype, device=centre.device)
    offsets = PROBE_SPREAD * (counts + 1).square().sin().reshape(rows - 1, -1)
    # Atoms far from the origin would clash.
    scaled = (centre != 0) & (not (model._external or isinstance(model, Atomistic)))
    return torch.cat([centre[None], torch.where(scaled, centre * (1 + offsets), centre + offsets)])


def behaviour(dynamics: Dynamics, x: Tensor, y: Tensor | None) -> dict[str, Tensor]:
    """The model's values on these rows, which show a changed closure."""
    values, x = {}, x.to(dynamics.device)
    if isinstance(dynamics.model, Direct):
        values["the force"] = dynamics.force(x)
    elif isinstance(dynamics.model, SlowFast) and y is not None:
        y = y.to(dynamics.device, dynamics.dtype)
        values["slow_drift"] = dynamics.slow(x, y)
        values["fast_drift"] = dynamics.drift(x, y)
        values["fast_diffusion"] = dynamics.diffusion(x, y)
        if dynamics.has_energy:
            values["fast_energy"] = dynamics.energy(x, y)
    elif y is not None:
        values = dynamics.model._probe(x[0], y[0].to(x), dynamics.meter)
    return {name: value.detach().cpu().clone() for name, value in values.items()}


def differing(then: Mapping[str, Tensor], now: Mapping[str, Tensor], noise: float) -> str | None:
    """The name of a `behaviour` that has changed by more than rounding or this relative noise."""
    for name in {**then, **now}:
        a, b = then.get(name), now.get(name)
        if a is None or b is None or a.shape != b.shape or a.dtype != b.dtype:
            return name
        # An entry that was non-finite is ignored, as the model may have been repaired there.
        a, b = a.cpu(), b.cpu().where(a.cpu().isfinite(), 0.0)
        a, b = (value.nan_to_num(0.0, 0.0, 0.0) for value in (a, b))
        slack = max(MODEL_ROUNDING * torch.finfo(a.dtype).eps, SEEN_NOISE * noise) * a.abs().max()
        if not (a - b).abs().max() <= slack:
            return name
    return None


def changed(there: Mapping[str, str], here: Mapping[str, str], shared: bool = False) -> str | None:
    """The first difference in words. With `shared`, a name that one side lacks is none."""
    for name in [name for name in there if name in here] if shared else {**there, **here}:
        if there.get(name) != here.get(name):
            return f"{name} is {there.get(name, 'absent')} there, {here.get(name, 'absent')} here"
    return None


@record
@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A sampled model as it was during one call, which a later call can compare with its own."""

    structure: dict[str, str]
    attributes: dict[str, str]
    probes: tuple[Probe, ...] = ()

    @staticmethod
    def of(dynamics: Dynamics) -> Fingerprint:
        shape = {"(n, m)": f"({dynamics.n}, {dynamics.m})", "dtype": str(dynamics.dtype)}
        shape = described(dynamics.model._conditions(dynamics.y0)) | shape
        return Fingerprint(structure(dynamics.model) | shape, settings_of(dynamics))

    def probed(self, dynamics: Dynamics, x: Tensor, y: Tensor) -> Fingerprint:
        """With the model's values around x (n,) and y (m,), which cost three force calls."""
        rows = (around(x, dynamics.model).cpu(), around(y, dynamics.model).cpu())
        return dataclasses.replace(self, probes=(*self.probes, (*rows, behaviour(dynamics, *rows))))

    def add_window_probe(
        self, dynamics: Dynamics, x: Tensor, y: Tensor, min_spacing: float = 0.0
    ) -> Fingerprint:
        """Return a copy that also probes a window, unless a probe already lies near it.

        This costs at most one force call. Window probes, which have one row, are thinned as the
        measured region grows.

        Args:
            x, y: the window's position (n,) and one of its replicas (m,).
            min_spacing: in the model's norm, the distance within which no second probe is taken.
        """
        centres = torch.stack([*(probe[0][0].to(x) for probe in self.probes), x])
        nearest = min(dynamics.space.distance(centres[:-1], x).tolist(), default=math.inf)
        if nearest <= min_spacing:
            return self
        distances = torch.stack([dynamics.space.distance(centres, row) for row in centres]).cpu()
        spacing = max(_PROBE_SPACING * float(distances.max()), min_spacing)
        if nearest <= spacing:
            return self
        indices: list[int] = []
        for index, probe in enumerate(self.probes):
            if len(probe[0]) > 1 or all(distances[index, indices] > spacing / 2):
                indices.append(index)
        probes = [self.probes[index] for index in indices]
        if len(probes) >= max(4, min(_MAX_PROBES, _MAX_PROBE_ENTRIES // (len(x) + len(y)))):
            probes = [probe for index, probe in enumerate(probes) if index % 2 or len(probe[0]) > 1]
        rows = (x[None].cpu().clone(), y[None].double().cpu().clone())
        return dataclasses.replace(self, probes=(*probes, (*rows, behaviour(dynamics, *rows))))

    def steady(self, dynamics: Dynamics) -> Fingerprint:
        """An attribute that has changed during the call is a counter or a cache, not a setting."""
        now = settings_of(dynamics)
        kept = {name: text for name, text in self.attributes.items() if now.get(name) == text}
        return dataclasses.replace(self, attributes=kept)
