"""Decides whether stored probes and fingerprints belong to the current model."""

from __future__ import annotations

from collections.abc import Mapping

from torchgad.models.base import SlowFast
from torchgad.models.dynamics import Dynamics
from torchgad.models.fingerprint import Fingerprint, Probe, changed, describe, renewed
from torchgad.models.interfaces import Restrained
from torchgad.models.probes import find_changed_value

# Settings of a `Restrained` model that affect its trajectories but not its free energy.
SAMPLING_SETTINGS = frozenset({"friction", "mass", "underdamped", "step", "replicas"})


def drop_sampling_settings(settings: Mapping[str, str]) -> dict[str, str]:
    return {name: text for name, text in settings.items() if name not in SAMPLING_SETTINGS}


class ModelVerifier:
    """Compares stored data with an examined model, within one call. Each probe is paid for once."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._fingerprint: Fingerprint | None = None
        self._differences: dict[str, str | None] = {}  # by a digest of the probe

    def compare_probe(
        self, probe: Probe, force_scale: float = 0.0, allow_failure: bool = False
    ) -> str | None:
        """Describe a difference, or return None. The arguments are `find_changed_value`'s."""
        key = repr([describe(part) for part in (*probe[:2], *probe[2].values())])
        if key not in self._differences:
            difference = find_changed_value(self._dynamics, probe, force_scale, allow_failure)
            self._differences[key] = difference
        return self._differences[key]

    def compare_fingerprint(self, stored: Fingerprint, same_sampling: bool = True) -> str | None:
        """Describe how the model of `stored` differs from the current one, or return None.

        Args:
            same_sampling: require the same fast dynamics, as reusing samples does. False requires
                only the same averaged force, as reusing a stationary point or a barrier does.
        """
        model = self._dynamics.model
        current = self._fingerprint = self._fingerprint or Fingerprint.of(self._dynamics)
        structure, sampled_correctly = renewed(stored.structure, model)
        structures = [structure if sampled_correctly else stored.structure, current.structure]
        attributes, shared_only = [stored.attributes, current.attributes], False
        if not same_sampling and isinstance(model, Restrained):
            structures = list(map(drop_sampling_settings, structures))
            attributes = list(map(drop_sampling_settings, attributes))
            # Equal values show that a potential in another wrapper is the same one.
            shared_only = isinstance(model, SlowFast) and any(
                values for *_, values in stored.probes
            )
        difference = changed(structures[0], structures[1], shared_only)
        difference = difference or changed(attributes[0], attributes[1], shared=True)
        return difference or next(filter(None, map(self.compare_probe, stored.probes)), None)
