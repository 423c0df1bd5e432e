"""What a model must know of a torch module among its `cvs`, found in a few passes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import openmm
import torch
from torch import Tensor, nn

from torchgad.core.cell import Cell, check_length_unit, suspend_images
from torchgad.models.fingerprint import describe
from torchgad.models.gradient import measured_jumps
from torchgad.models.space import periods_of
from torchgad.openmm.callbacks import calling
from torchgad.openmm.cell import BoxCell, check_periodicity
from torchgad.openmm.isolated import scattered
from torchgad.openmm.molecules import Molecules
from torchgad.openmm.network import Evaluator
from torchgad.openmm.variables import Variable
from torchgad.variables import Positions, _OfAtoms

# A measured jump is a whole period within this share of itself.
_SLACK = 1e-2


def make_evaluator(module: nn.Module, molecules: Molecules, box: np.ndarray) -> Evaluator:
    """Return one whose cell is `box`, (3, 3) in nm, if the System is periodic."""
    return Evaluator(module, BoxCell(box, molecules) if molecules.periodic else None)


def check_images(name: str, evaluator: Evaluator, barostat: bool) -> bool:
    """Raise if the module is wrong in a periodic box. Return whether it depends on the box."""
    if not isinstance(cell := evaluator.cell, BoxCell):
        return False
    check_length_unit(name, evaluator.compute_values, cell)
    return check_periodicity(name, evaluator.compute_values, cell, barostat)


def _outputs(name: str, evaluator: Evaluator, atoms: int) -> Tensor:
    """At two structures that stand for any, with no minimum images."""
    with calling(), suspend_images():
        y = evaluator.tensor(np.outer([1, 4], scattered(atoms))).requires_grad_()
        try:
            q = evaluator(y)
        except (RuntimeError, IndexError, ValueError) as error:
            raise ValueError(
                f"{name} must take flat positions in nm, (batch, {3 * atoms}), but: {error}"
            ) from error
    if not isinstance(q, Tensor) or q.ndim != 2 or len(q) != 2 or not q.shape[1]:
        found = tuple(q.shape) if isinstance(q, Tensor) else type(q).__name__
        raise ValueError(f"{name} must return (batch, k), but gave {found} for a batch of 2")
    inputs = torch.autograd.grad(q, y, q.detach(), allow_unused=True) if q.requires_grad else [None]
    if inputs[0] is None:
        raise ValueError(f"{name} must be differentiable in the positions, but detaches them")
    return q.detach()


def stand_ins(name: str, module: nn.Module, atoms: int, cell: Cell | None) -> list[str]:
    """For each output, XML that shows its atoms and its dimension. OpenMM never reads it."""
    count = _outputs(name, Evaluator(module, cell), atoms).shape[1]
    kind = "RMSDForce" if isinstance(module, Positions) else "CustomCVForce"
    named = [
        part.atoms.flatten().tolist() for part in module.modules() if isinstance(part, _OfAtoms)
    ]
    # Where it does not say, the molecule of the first atom stands for them.
    particles = "".join(f'<Particle index="{i}"/>' for i in sorted({*sum(named, [])} or {0}))
    return [f'<Force type="{kind}"><Particles>{particles}</Particles></Force>'] * count


def prepared(
    name: str,
    module: nn.Module,
    texts: Sequence[str],
    periods: Sequence[float] | None,
    molecules: Molecules,
    box: np.ndarray,
    barostat: bool,
) -> list[Variable]:
    """With no `periods`, they are those that it declares, or else are measured."""
    if isinstance(module, Positions):
        atoms = module.atoms.tolist()
        if molecules.periodic and molecules.spans_several(atoms):
            raise ValueError(f"{name} must fit atoms of one molecule, as the box moves the others")
        terms = [atoms] * molecules.periodic
        return [Variable(text, 0.0, 0.0, False, terms * (not i)) for i, text in enumerate(texts)]
    if not hasattr(openmm, "PythonForce"):
        raise ImportError(f"{name} is a torch module, which needs OpenMM 8.5 or later")
    evaluator = make_evaluator(module, molecules, box)
    uses_box = check_images(name, evaluator, barostat)
    with torch.no_grad():
        found = measured_jumps(
            evaluator, evaluator.tensor(scattered(len(molecules.masses)).ravel())
        )
    if periods is None and getattr(module, "period", None) is not None:
        periods = periods_of(module.period, len(texts))
    periods = periods or [turn for turn, _ in found]
    pairs = zip(periods, found, strict=True)
    watched = [abs(math.remainder(jump, p or math.inf)) > _SLACK * jump for p, (_, jump) in pairs]
    direct_terms = evaluator.cell.direct_terms if isinstance(evaluator.cell, BoxCell) else []
    # An output may jump where a minimum image changes.
    return [
        Variable(text, period, 0.0, watched[i] or uses_box, direct_terms * (not i), uses_box)
        for i, (text, period) in enumerate(zip(texts, periods, strict=True))
    ]


def identity(module: nn.Module, molecules: Molecules, box: np.ndarray) -> list[str]:
    """Its weights as they are now, and values that show a change of its code."""
    tensors = (*module.parameters(), *module.buffers())
    evaluator, atom_count = make_evaluator(module, molecules, box), len(molecules.masses)
    values = _outputs("a module among cvs", evaluator, atom_count).flatten().tolist()
    return [*map(str, map(describe, tensors)), *(f"{value:.2e}" for value in values)]
