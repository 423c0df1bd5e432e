"""A System's periodic box as the cell of torch modules, and the check that a module respects it."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgad.core.cell import ArmPaths, Cell, estimate_rounding
from torchgad.openmm.molecules import Molecules

# Standard deviations in nm of the test structures, from a bond to a large molecule, so that a
# switching function is unsaturated in some of them.
_STRUCTURE_SCALES = (0.1, 0.3, 1.0)
# Structures of each scale, and the most box vectors by which a molecule is translated. Two
# molecules then get different translations in 6 structures of 7, which sets the median.
_STRUCTURE_COUNT, _MAX_TRANSLATION = 8, 3


class BoxCell(Cell):
    """Takes the images that OpenMM's forces take. Assign `vectors` when the box changes.

    Args:
        vectors: (3, 3) in nm, in OpenMM's lower triangular form.
    """

    def __init__(self, vectors: np.ndarray, molecules: Molecules) -> None:
        super().__init__(vectors, len(molecules.masses))
        self.molecules = molecules
        self.direct_terms: list[list[int]] = []  # those evaluated so far that take no image

    def find_translations(self, displacements: Tensor) -> Tensor:
        box = torch.as_tensor(self.vectors, dtype=displacements.dtype, device=displacements.device)
        vectors, heights, images = box.unbind(), box.diagonal().unbind(), displacements
        for axis in (2, 1, 0):
            counts = (images.narrow(-1, axis, 1) / heights[axis]).round()
            images = images.addcmul(counts, vectors[axis], value=-1)
        return displacements - images

    def select_paths(self, terms: np.ndarray, is_indexed: bool, is_rigid: bool) -> ArmPaths | None:
        if not is_indexed:
            return None
        imaged = np.array([not is_rigid and self.molecules.need_box([t]) for t in terms.tolist()])
        self.direct_terms += terms[~imaged].tolist()
        return ArmPaths.make_direct(terms, imaged) if imaged.any() else None


def check_periodicity(
    name: str, evaluate: Callable[[np.ndarray], np.ndarray], cell: BoxCell, barostat: bool
) -> bool:
    """Raise if an output depends on which periodic image of a molecule the positions hold.

    An output that also changes when all atoms move together is a coordinate, and is accepted.

    Args:
        evaluate: from (batch, 3 atoms) in nm to (batch, k), with `cell` active.
        barostat: whether to test in another box too, which detects a hard-coded one.

    Returns:
        Whether any output depends on the box.
    """
    generator, labels = np.random.default_rng(0), cell.molecules.get_labels()
    given_box, depends_on_box = cell.vectors, False
    boxes = [given_box, 1.1 * given_box]

    def evaluate_in_box(positions: np.ndarray, box: np.ndarray) -> np.ndarray:
        cell.vectors = box
        try:
            return np.nan_to_num(
                evaluate(positions.reshape(len(positions), -1)), posinf=0, neginf=0
            )
        finally:
            cell.vectors = given_box

    def detect_changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return whether each output changes in most structures, and not just at a singularity."""
        return np.median(np.abs(after - before), axis=0) > estimate_rounding(before)

    for scale, axis in itertools.product(_STRUCTURE_SCALES, range(3)):
        box, other_box = boxes[::-1] if barostat else boxes
        shape = (_STRUCTURE_COUNT, len(labels), 1)
        positions = scale * generator.standard_normal((*shape[:2], 3))
        counts = generator.integers(-_MAX_TRANSLATION, _MAX_TRANSLATION + 1, shape)
        images = positions + counts[:, labels] * box[axis]
        shift = generator.uniform(-1, 1, (len(positions), 1, 1)) * box[axis]
        values, image_values = evaluate_in_box(positions, box), evaluate_in_box(images, box)
        on_image = detect_changes(values, image_values)
        on_origin = detect_changes(values, evaluate_in_box(positions + shift, box))
        on_origin |= detect_changes(image_values, evaluate_in_box(images + shift, box))
        if (invalid := np.flatnonzero(on_image & ~on_origin)).size:
            raise ValueError(
                f"{name} must take the minimum image between molecules, but its output "
                f"{invalid[0]} changes when a molecule moves by a vector of the periodic box. Use "
                "torchgad.variables.Distances, Angles or Torsions on the module's input, or pass "
                "displacements through torchgad.variables.apply_minimum_image, which follows the "
                "current box"
            )
        depends_on_box |= bool(
            detect_changes(image_values, evaluate_in_box(images, other_box)).any()
        )
    return depends_on_box
