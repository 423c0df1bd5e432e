"""The search as an ASE optimiser."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.optimize.optimize import DEFAULT_MAX_STEPS
from ase.optimize.optimize import Optimizer as AseOptimizer

from torchgad.ase.conditions import differences
from torchgad.ase.constraints import held_by, kind_of
from torchgad.ase.potential import Potential
from torchgad.core.state import Array
from torchgad.core.status import SearchWarning, Stop
from torchgad.models.base import evaluating
from torchgad.models.chart import host
from torchgad.search.driver import Search
from torchgad.search.history import Report
from torchgad.search.methods import Auto, prepare
from torchgad.search.problem import Problem, pose
from torchgad.search.result import Result

# Searches that follow one whose last force, asked for again, is above fmax.
_RETRIES = 3
# In Å, of a position that has been to another image and back.
_ROUNDING = 1e-12
# Constraints whose effect on a force depends on the positions, and is in the search's own.
_CURVED = ("Hookean", "FixBondLengths", "FixInternals")


class Optimizer(AseOptimizer):
    """Moves `atoms` to a stationary point with `index` unstable modes.

    `run(fmax)` is true once no force exceeds `fmax` and the Hessian there is seen to have that
    index. A search that fails warns. Other keywords are those of every ASE optimiser.

    Args:
        v0: the first direction, (atoms, 3) or flat.

    Attributes:
        result: the `Result` once the search has ended, and else None.
    """

    fmax: Any
    trajectory: Any

    def __init__(
        self,
        atoms: Atoms,
        index: int = 1,
        v0: Any = None,
        logfile: Any = "-",
        trajectory: Any = None,
        *,
        seed: int | None = 0,
        **options: Any,
    ) -> None:
        if options.get("restart") is not None:
            raise ValueError("restart is not supported. Use find_saddle(..., checkpoint=...)")
        self._options = {"index": index, "v0": v0, "seed": seed}
        self._pose(atoms)  # refuses bad input before any file is replaced
        self._search: Search | None = None
        self._left: tuple[Atoms, Any] | None = None  # the atoms and calculator at the last step
        self._force: Array | None = None  # at that step
        self._next: Report | None = None  # a step that has been found, and not yet taken
        self._logs = logfile is not None
        self.result: Result | None = None
        super().__init__(atoms, logfile=logfile, trajectory=trajectory, **options)

    def _pose(self, atoms: Atoms) -> Problem:
        return pose(Potential(atoms), atoms, None, **self._options)

    def _own_force(self) -> Array:
        forces = self.atoms.get_forces(apply_constraint=False).astype(float)
        for spring in (c for c in self.atoms.constraints if kind_of(c) == "Hookean"):
            spring.adjust_forces(self.atoms, forces)
        held, x = held_by(self.atoms), torch.from_numpy(self.atoms.positions.reshape(1, -1))
        force, normals = held.allowed(forces.ravel()), host(held.normals(x))[0]
        return force - force @ np.linalg.pinv(normals) @ normals

    def _satisfied(self, force: Array) -> bool:
        """Whether it is below fmax on each atom, as ASE would give it under the constraints."""
        forces = force.reshape(-1, 3).copy()
        for constraint in (c for c in self.atoms.constraints if kind_of(c) not in _CURVED):
            constraint.adjust_forces(self.atoms, forces)
        return bool(np.linalg.norm(forces, axis=1).max() < (self.fmax or 0.0))

    def _changed(self) -> bool:
        """Whether the atoms or their calculator have been changed from outside."""
        if self._left is None:
            return True
        (before, calculator), now = self._left, self.atoms
        if now != before or now.calc is not calculator:
            return True
        return bool(differences(now, before) or differences(before, now))

    def _current(self) -> Search:
        """The search, which begins again after any such change."""
        if self._search is None or self._changed():
            problem = self._pose(self.atoms)
            problem.satisfied = self._satisfied
            self._images = self.atoms.positions - host(problem.x0).reshape(-1, 3)
            self._force, self._next, self.result = None, None, None
            self._search = prepare(problem, Auto())
            self._left = (self.atoms.copy(), self.atoms.calc)
        return self._search

    def _holds(self) -> bool:
        """Whether the force is still the search's, as it is not if the calculator was retuned."""
        if self._force is None:
            return True
        return self._satisfied(self._own_force() - self._force)

    def _work(self) -> bool:
        """Until the atoms must move, which is true, or the search ends."""
        search = self._current()
        with evaluating(search.problem.dynamics.model):
            try:
                while self._next is None and self.result is None:
                    if (report := search.step()) is None:
                        continue
                    if np.abs(self._at(report) - self.atoms.positions).max() < _ROUNDING:
                        self._force = host(report.force)
                    else:
                        self._next = report
            except Stop as stop:
                self.result = search.result(stop)
        return self._next is not None

    def _at(self, report: Report) -> Array:
        """Each atom stays at the image that it was given at."""
        return host(report.x).reshape(-1, 3) + self._images

    def step(self) -> None:
        if self._work() and self._next is not None:
            self.atoms.positions, self._force = self._at(self._next), host(self._next.force)
            self._left, self._next = (self.atoms.copy(), self.atoms.calc), None

    def _publish(self, observe: bool = True) -> None:
        if self._logs or self.observers:  # a call, if the calculator was last asked elsewhere
            self.log(self.optimizable.get_gradient())
            if observe:
                self.call_observers()

    def converged(self, *_: Any, **__: Any) -> bool:
        ended = self.result is not None and self.result.converged and not self._changed()
        return ended and self._satisfied(self._own_force())

    def irun(self, fmax: float = 0.05, steps: int = DEFAULT_MAX_STEPS) -> Iterator[bool]:  # type: ignore[override]
        """Yields whether it has converged: at the start, after each step, and at the end."""
        failed = self.result is not None and not self.result.converged
        again = failed or (self.result is not None and fmax != self.fmax)
        self.fmax, self.max_steps = fmax, self.nsteps + steps
        if again or self._changed() or not self._holds():
            self._search = None
        if self.nsteps == 0:  # a trajectory that is appended to ends with this frame
            empty = getattr(self, "_traj_is_empty", lambda: not len(self.trajectory))  # older ASE
            self._publish(self.trajectory is None or empty())
        retries = _RETRIES
        while self._current() and (self.result is None or self.result.converged):
            if self.result is not None:
                if self.converged() or not retries:
                    break
                self._search, retries = None, retries - 1  # its force does not repeat
                continue
            small = self._satisfied(self._own_force() if self._force is None else self._force)
            if self.nsteps >= self.max_steps and not small:
                break
            yield False
            if self._work():
                if self.nsteps >= self.max_steps:
                    break
                self.step()
                self.nsteps += 1
                self._publish()
        # The calculator is left with the results of these atoms, which is what a file would get.
        with contextlib.suppress(Exception):
            self.atoms.get_forces()
        if self.result is not None and not self.result.converged:
            message = f"{self.result.status.name}: {self.result.message}"
            warnings.warn(message, SearchWarning, stacklevel=3)
        yield self.converged()

    def run(self, fmax: float = 0.05, steps: int = DEFAULT_MAX_STEPS) -> bool:  # type: ignore[override]
        *_, converged = self.irun(fmax, steps)
        return converged
