"""Keeps OpenMM's Monte Carlo barostats isobaric under a restraint, and with replicas."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import openmm

from torchgad.openmm import serial
from torchgad.openmm.callbacks import deserialized
from torchgad.openmm.forces import BAROSTATS
from torchgad.openmm.molecules import Molecules


def _is_barostat(force: openmm.Force) -> bool:
    return type(force).__name__ in BAROSTATS


class BarostatSchedule:
    """Steps an integrator, with a volume move at each step with probability 1 / frequency.

    OpenMM's own step counter is in no checkpoint, restarts at `reinitialize` and is shared by the
    replicas, so with it some replicas, or all, would never get a move. This schedule is memoryless.
    """

    def __init__(self, system: openmm.System, integrator: openmm.Integrator, seed: int) -> None:
        self._integrator = integrator
        self._barostats = [f for f in system.getForces() if _is_barostat(f) and f.getFrequency()]
        self._frequencies = [barostat.getFrequency() for barostat in self._barostats]
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        if self._barostats:
            self._generator = np.random.default_rng(seed % 2**64)
            self._countdowns = [self._draw_countdown(each) for each in self._frequencies]

    def _draw_countdown(self, frequency: int) -> int:
        """Return the number of steps up to and including that of the next move."""
        return int(self._generator.geometric(1 / frequency))

    def _set_frequencies(self, frequencies: Iterable[int]) -> None:
        """A Context reads them from its System at every step. 0 is no move, and 1 is a move."""
        for barostat, frequency in zip(self._barostats, frequencies, strict=True):
            barostat.setFrequency(frequency)

    def advance_steps(self, step_count: int) -> None:
        if not self._barostats:
            return self._integrator.step(step_count)
        try:
            while step_count:
                length = min(step_count, max(1, min(self._countdowns) - 1))
                self._set_frequencies(int(countdown == 1) for countdown in self._countdowns)
                self._integrator.step(length)
                step_count -= length
                self._countdowns = [
                    countdown - length or self._draw_countdown(frequency)
                    for countdown, frequency in zip(
                        self._countdowns, self._frequencies, strict=True
                    )
                ]
        finally:
            self._set_frequencies(self._frequencies)


def bonds_molecules(cv: Element, molecules: Molecules) -> bool:
    """Whether OpenMM would count atoms of different molecules as bonded by the variable `cv`."""
    for force in serial.forces_in(cv):
        if serial.kind(force) == "CustomCentroidBondForce":
            terms = [[atom for group in serial.groups(force) for atom in group]]
        elif serial.kind(force) in ("HarmonicBondForce", "CustomBondForce"):
            terms = serial.terms(force)
        else:
            continue
        if any(map(molecules.spans_several, terms)):
            return True
    return False


def count_molecules(system_xml: str) -> int:
    """Return the number of molecules that a barostat scales in the System with no restraint."""
    system = deserialized(system_xml)
    for index in reversed(range(system.getNumForces())):
        if _is_barostat(system.getForce(index)):  # it would seed the process's generator
            system.removeForce(index)
    platform = openmm.Platform.getPlatformByName("Reference")
    return len(openmm.Context(system, openmm.VerletIntegrator(1.0), platform).getMolecules())


def _list_inner_forces(context: openmm.Context, forces: Iterable[Any]) -> Iterator[Any]:
    """Yield the forces, and at any depth the copies of their variables that `context` evaluates."""
    for force in forces:
        yield force
        if isinstance(force, openmm.CustomCVForce):
            inner = force.getInnerContext(context)
            yield from _list_inner_forces(inner, inner.getSystem().getForces())


def exclude_restraint_bonds(
    context: openmm.Context, restraint_forces: Iterable[openmm.Force], molecule_count: int
) -> None:
    """Keep the variables' bonds out of the molecules of a new or reinitialised `context`.

    A barostat scales and counts molecules, which OpenMM finds from the forces on first use and then
    caches. So they are requested while the variables bond each atom only to itself. The kernels,
    which have their own copies of the parameters, are unaffected.

    Args:
        molecule_count: the expected number, from `count_molecules`.
    """
    with contextlib.ExitStack() as restore:
        for force in _list_inner_forces(context, restraint_forces):
            if isinstance(force, openmm.CustomCentroidBondForce):
                for index in range(force.getNumGroups()):
                    group = force.getGroupParameters(index)
                    restore.callback(force.setGroupParameters, index, *group)
                    force.setGroupParameters(index, [0], [1.0])
            elif isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce):
                for index in range(force.getNumBonds()):
                    first, second, *parameters = force.getBondParameters(index)
                    restore.callback(force.setBondParameters, index, first, second, *parameters)
                    force.setBondParameters(index, first, first, *parameters)
        actual_count = len(context.getMolecules())
    if actual_count != molecule_count:
        raise ValueError(
            f"cvs bond molecules together, so the barostat would scale {actual_count} molecules "
            f"instead of {molecule_count} and sample a wrong volume. Write the variable with a "
            "CustomCompoundBondForce, which defines no bonds, or as a torch module"
        )
