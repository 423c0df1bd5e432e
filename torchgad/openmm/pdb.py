"""Structures out, through OpenMM's own writer."""

from __future__ import annotations

import copy
import io
import os
from collections.abc import Sequence

from openmm import app, unit

from torchgad.core.state import Array
from torchgad.storage.files import writable_file


def write_models(
    path: str | os.PathLike[str], topology: app.Topology, frames: Sequence[Array], box: Array | None
) -> None:
    """Frames are (atoms, 3) in nm. The file is touched only once all of them have been set out."""
    if not isinstance(topology, app.Topology):
        raise TypeError(f"topology must be an openmm.app.Topology, but was {topology!r:.60}")
    if topology.getNumAtoms() != len(frames[0]):
        raise ValueError(
            f"topology must have the system's {len(frames[0])} atoms, but has "
            f"{topology.getNumAtoms()}"
        )
    topology, text = copy.copy(topology), io.StringIO()
    if box is not None:
        topology.setPeriodicBoxVectors(box.tolist() * unit.nanometer)
    app.PDBFile.writeHeader(topology, text)
    for number, frame in enumerate(frames, 1):
        app.PDBFile.writeModel(topology, frame * unit.nanometer, text, number)
    app.PDBFile.writeFooter(topology, text)
    writable_file("path", path).write_text(text.getvalue(), encoding="utf-8")
