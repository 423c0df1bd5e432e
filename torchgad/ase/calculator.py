"""A calculator as a torch function, and as the calculator of one frame among many."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError, all_properties
from torch import Tensor

from torchgad.ase.quantization import QuantizationMonitor
from torchgad.core.state import Array, cached
from torchgad.core.status import Status, Stop
from torchgad.models.chart import host


class _Gradient(torch.autograd.Function):
    """The first derivative, which refuses to pass for a constant in a second one."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, forces: Tensor) -> Tensor:
        return (-weights[:, None] * forces).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError("an ASE calculator has no second derivatives")


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, energy: External) -> Tensor:
        try:
            energies, forces = energy.evaluate(host(x))
        except Stop:
            raise
        except Exception as error:
            raise failed(error) from error
        energy.quantization_monitor.record_evaluations(host(x), energies, forces)
        ctx.save_for_backward(x, torch.from_numpy(forces).to(x.device))
        return torch.from_numpy(energies).to(x.device)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        x, forces = ctx.saved_tensors
        return _Gradient.apply(x, weights, forces), None


def failed(error: BaseException) -> Stop:
    return Stop(Status.NON_FINITE, f"the calculator raised {type(error).__name__}: {error}")


class External(abc.ABC):
    """x (batch, n) -> energies (batch,), from a program that gives the forces too."""

    error: BaseException | None = None  # of a row that the last batch has left as NaN

    @cached
    def quantization_monitor(self) -> QuantizationMonitor:
        return QuantizationMonitor()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "quantization_monitor"}

    def __call__(self, x: Tensor) -> Tensor:
        return _Energy.apply(x, self)

    @abc.abstractmethod
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The energies and the forces."""


class Energy(External):
    """One row after another, on a copy of the atoms."""

    def __init__(self, atoms: Atoms, calculator: Any) -> None:
        self._atoms = atoms.copy()
        self._atoms.calc = calculator
        self._consistent = True  # it has a free energy, of which the forces are the slope

    def _energy(self) -> float:
        if self._consistent:
            try:
                return self._atoms.get_potential_energy(True, apply_constraint=False)
            except PropertyNotImplementedError:
                self._consistent = False
        return self._atoms.get_potential_energy(apply_constraint=False)

    def one(self, x: Array) -> tuple[float, Array]:
        if not np.isfinite(x).all():
            return np.nan, np.nan * x
        self._atoms.positions = x.reshape(-1, 3)
        try:
            with torch.inference_mode(False), torch.enable_grad():  # it may use autograd
                # First, as they bring the energy along.
                forces = self._atoms.get_forces(apply_constraint=False)
                return float(self._energy()), forces.astype(float).ravel()
        except Exception:
            # A self-consistent field must not start from the state in which it failed.
            getattr(self._atoms.calc, "reset", lambda: None)()
            raise

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        energies, forces = zip(*map(self.one, x), strict=True)
        return np.array(energies), np.array(forces)


class Shared(BaseCalculator):
    """Leaves all work to a calculator that other atoms use too, but has results of its own.

    ASE writes a calculator's last results to a file, whichever structure they were for.
    """

    implemented_properties = all_properties
    calculator: Any

    def __init__(self, calculator: Any, atoms: Atoms, energy: float | None) -> None:
        results = {} if energy is None else {"energy": energy}
        vars(self).update(
            calculator=calculator, atoms=atoms.copy(), results=results, use_cache=True
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self.calculator, name, value)

    def __getattr__(self, name: str) -> Any:
        if name == "calculator" or name.startswith("__"):  # as while it is being unpickled
            raise AttributeError(name)
        return getattr(self.calculator, name)

    def _get_name(self) -> str:
        return getattr(self.calculator, "name", type(self.calculator).__name__.lower())

    def todict(self) -> dict[str, Any]:
        return getattr(self.calculator, "todict", dict)()

    def get_property(self, name: str, atoms: Any = None, allow_calculation: bool = True) -> Any:
        if allow_calculation:  # the shared one knows whether it is up to date
            self.results.pop(name, None)
        return super().get_property(name, atoms, allow_calculation)

    def calculate(self, atoms: Atoms, properties: Any, system_changes: Any) -> None:
        shared = self.calculator
        for name in properties:
            if hasattr(shared, "get_property"):
                self.results[name] = shared.get_property(name, atoms)
            else:
                getter = "get_potential_energy" if name.endswith("energy") else f"get_{name}"
                self.results[name] = getattr(shared, getter)(atoms)
        self.results = getattr(shared, "results", {}) | self.results
