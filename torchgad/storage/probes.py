"""The probes by which a checkpoint detects a model that has changed where the run measured it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchgad.models.dynamics import Dynamics, Meter
from torchgad.models.fingerprint import Probe, around
from torchgad.models.probes import ENERGY, FORCE, evaluate_probe
from torchgad.models.verification import ModelVerifier
from torchgad.search.auto.choose import is_small_and_exact
from torchgad.search.provenance import build_history_probe, select_probe_rows
from torchgad.storage import results

# Rows x (k, n), with y (k, m) if the model is sampled.
ProbeStates = tuple[Tensor, Tensor | None]

# These bound what probes add to a file: their count, the rows of each, and the entries of x and y
# in all of them, which limits those of a field.
_MAX_PROBES, _MAX_ROWS, _MAX_ENTRIES = 64, 256, 2**19
_REPLICAS_PER_STATE = 32
# A second displacement from a stationary point, relative to the first, reveals narrow changes.
_SHORT_DISPLACEMENT = 0.02


def select_states(dynamics: Dynamics, x: Tensor, y: Tensor | None) -> ProbeStates:
    """Return rows that probe the model around x (n,), where the replicas are y (replicas, m).

    A search stores exact values at x itself, so those rows are displaced, to probe the curvature.
    """
    x = x.detach().to(dynamics.device, torch.float64)
    if y is not None:
        y = y[:_REPLICAS_PER_STATE].to(x)
        return x.expand(len(y), -1), y
    displaced = around(x, dynamics.model, rows=2)[1]
    if not is_small_and_exact(dynamics):
        return displaced[None], None
    return torch.stack([displaced, x.lerp(displaced, _SHORT_DISPLACEMENT)]), None


def _get_row_keys(x: Tensor, y: Tensor | None) -> list[int]:
    rows = x if y is None else torch.cat([x, y], 1)
    return [hash(row.tobytes()) for row in rows.cpu().numpy()]


class ProbeLog:
    """Probes that are spread evenly over the steps of a run. They count as no force calls."""

    def __init__(self, dynamics: Dynamics, packed: Iterable[dict[str, Any]] = ()) -> None:
        self._dynamics = dynamics
        self._probes: list[Probe] = list(map(results.unpack_probe, packed))
        self._row_keys = [set(_get_row_keys(x, y)) for x, y, _ in self._probes]
        row_capacity = _MAX_ENTRIES // (dynamics.n + dynamics.m)
        self._capacity = max(4, min(_MAX_PROBES, row_capacity))
        self._max_rows = max(1, min(_MAX_ROWS, row_capacity // self._capacity))
        self._step_count, self._stride = 0, 1

    def advance_step(self) -> bool:
        """Count one step of the run, and return whether it is due to be probed."""
        self._step_count += 1
        return self._step_count % self._stride == 0

    def record_states(self, states: Iterable[ProbeStates]) -> None:
        """Evaluate the model at those rows of `states` that no probe holds yet."""
        if not (states := list(states)):
            return
        x = torch.cat([rows for rows, _ in states])
        replicas = [rows for _, rows in states if rows is not None]
        y = torch.cat(replicas) if replicas else None
        keys, recorded_keys = _get_row_keys(x, y), set[int]().union(*self._row_keys)
        indices = [index for index, key in enumerate(keys) if key not in recorded_keys]
        if not indices:
            return
        indices = indices[:: -(-len(indices) // self._max_rows)]
        uncounted = dataclasses.replace(self._dynamics, meter=Meter(), pool=None)
        probe = evaluate_probe(uncounted, x[indices], None if y is None else y[indices])
        if not probe[2]:  # the model has no values to compare
            return
        if len(self._probes) >= self._capacity:
            self._probes, self._row_keys = self._probes[::2], self._row_keys[::2]
            self._stride *= 2
        self._probes.append(probe)
        self._row_keys.append({keys[index] for index in indices})

    def pack(self) -> list[dict[str, Any]]:
        return list(map(results.pack_probe, self._probes))


def _find_fingerprint_probes(node: Any) -> Iterator[Probe]:
    """Those of every fingerprint in a file, whether in measurements or in a solver's state."""
    if isinstance(node, dict):
        if {"structure", "probes"} <= node.keys():
            for probe in node["probes"]:
                yield results.unpack_probe(probe) if isinstance(probe, dict) else probe
            return
        node = list(node.values())
    if isinstance(node, (list, tuple)):
        for child in node:
            yield from _find_fingerprint_probes(child)


def _find_exact_probes(dynamics: Dynamics, contents: dict[str, Any]) -> Iterator[Probe]:
    """The forces and energies in a file's histories and descents, which every version holds."""
    state = contents.get("state", {})
    packed_results = [contents.get("result"), *state.get("saddles", ()), *state.get("minima", ())]
    for result in map(results.unpack, filter(None, packed_results)):
        if len(result.history):
            yield build_history_probe(dynamics, result.history, result)
    if "core" in contents and not contents["result"] and contents["core"]["history"]["reports"]:
        yield build_history_probe(dynamics, results.unpack_history(contents["core"]["history"]))
    for x, force, energy in state.get("trails", {}).values():
        if len(x) > 1:  # the last row is the minimum, with a nominal force of zero
            values = {FORCE: force[:-1]} | (
                {ENERGY: energy[:-1]} if energy.isfinite().any() else {}
            )
            yield select_probe_rows(dynamics, (x[:-1], None, values))


def find_model_change(
    dynamics: Dynamics, contents: dict[str, Any], allow_failure: bool
) -> str | None:
    """Describe a stored value that the model no longer reproduces, or return None.

    Args:
        contents: of a checkpoint whose identity matches the call.
        allow_failure: ignore rows at which the model is now non-finite or raises.
    """
    verifier, force_scale = ModelVerifier(dataclasses.replace(dynamics, meter=Meter())), 0.0
    recorded = list(map(results.unpack_probe, contents.get("probes", ())))
    if dynamics.sampled:
        probes = [*_find_fingerprint_probes(contents), *recorded]
    else:
        start_forces = contents["identity"]["behaviour"][FORCE]
        force_scale = float(start_forces.nan_to_num(0.0, 0.0, 0.0).abs().max())
        probes = [*_find_exact_probes(dynamics, contents), *recorded]
    differences = (verifier.compare_probe(probe, force_scale, allow_failure) for probe in probes)
    return next(filter(None, differences), None)
