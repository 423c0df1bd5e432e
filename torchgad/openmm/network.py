"""Any torch module as variables."""

from __future__ import annotations

import contextlib
import itertools
import sys
import threading
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchgad.core.cell import Cell, activate_cell
from torchgad.models.chart import host
from torchgad.openmm.cell import BoxCell
from torchgad.openmm.host import HostPart
from torchgad.openmm.isolated import scattered
from torchgad.openmm.parts import Where

# The compiler's stance is global, so interleaved changes from two threads would not be undone.
_STANCE_LOCK = threading.RLock()


@contextlib.contextmanager
def _disable_compilation() -> Iterator[None]:
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and importing it takes seconds
        yield
        return
    with _STANCE_LOCK, torch.compiler.set_stance("force_eager"):
        yield


class Evaluator:
    """Calls a module in evaluation mode, on its own device and in its own dtype.

    Args:
        cell: the active cell during each call, or None in a non-periodic System.
    """

    def __init__(self, module: nn.Module, cell: Cell | None) -> None:
        self._module, self.cell = module, cell
        # A frozen TorchScript module has no mode.
        self._training = [part for part in module.modules() if getattr(part, "training", False)]
        # Its parameters come first, as a buffer may be a constant in another dtype.
        held = itertools.chain(module.parameters(), module.buffers())
        like = next((tensor for tensor in held if tensor.is_floating_point()), None)
        self._like = torch.from_numpy(np.zeros(0)) if like is None else like.detach()

    def tensor(self, values: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(values, dtype=self._like.dtype, device=self._like.device)

    def __call__(self, y: Tensor) -> Tensor:
        """As `run_module`, but eagerly: each batch size of a probe would cost a recompilation."""
        with _disable_compilation():
            return self.run_module(y)

    def compute_values(self, rows: np.ndarray) -> np.ndarray:
        """From (batch, 3 atoms) to (batch, k), eagerly and with no graph."""
        with torch.no_grad():
            return host(self(self.tensor(rows)))

    def run_module(self, y: Tensor) -> Tensor:
        """From (batch, 3 atoms) to (batch, k)."""
        try:
            for part in self._training:
                part.training = False
            with activate_cell(self.cell):
                q = self._module(self.tensor(y))
        finally:
            for part in self._training:
                part.training = True
        return q.unsqueeze(-1) if isinstance(q, Tensor) and q.ndim == 1 else q


class Network(HostPart):
    """Each graph is differentiated at most once: a compiled backward pass frees its buffers."""

    def __init__(self, columns: Sequence[int], where: Where, module: nn.Module) -> None:
        super().__init__(columns, where, needs_box=where.molecules.periodic)
        cell = BoxCell(where.get_default_box(), where.molecules) if self._needs_box else None
        self._evaluator = Evaluator(module, cell)
        self._y = torch.empty(0)
        self._q: Tensor | None = None
        if cell is not None:  # fills its cache of paths, which a compiled module could not trace
            self._evaluator.compute_values(scattered(len(where.molecules.masses)).reshape(1, -1))

    def compute_values(self, positions: np.ndarray, box: np.ndarray | None) -> np.ndarray:
        if self._evaluator.cell is not None and box is not None:
            self._evaluator.cell.vectors = box
        self._y = self._evaluator.tensor(positions.reshape(1, -1).copy()).requires_grad_()
        self._q = self._evaluator.run_module(self._y)
        return host(self._q[0])

    def compute_forces(self, slopes: np.ndarray) -> np.ndarray:
        q, self._q = self._evaluator.run_module(self._y) if self._q is None else self._q, None
        (forces,) = torch.autograd.grad(q, self._y, q.new_tensor(-slopes[None]))
        return host(forces).reshape(-1, 3)
