"""A private copy of the user's System under the restraint, in one OpenMM Context."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import openmm
from openmm import unit
from torch import nn

from torchgad.core.seeds import derive
from torchgad.engines.umbrella import Springs
from torchgad.models.chart import wrapped
from torchgad.openmm import barostat, serial
from torchgad.openmm.callbacks import calling, deserialized
from torchgad.openmm.molecules import Molecules
from torchgad.openmm.parts import Where
from torchgad.openmm.platforms import has_cutoff, open_context, settings
from torchgad.openmm.restraint import Restraint
from torchgad.openmm.streams import Generator, Streams

# Tighter than OpenMM's default, so that constraints leave no drift in a mean force.
_CONSTRAINT_TOLERANCE = 1e-6
# In nm. The square of a coordinate beyond it overflows in single precision.
_OVERFLOW = 1e19
# In thermal speeds.
_RUNAWAY = 1e3


def thermal_energy(temperature: float) -> float:
    gas = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)
    return gas * temperature


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that defines the sampled system, as text and numbers in OpenMM's units."""

    system: str
    cvs: tuple[str, ...]
    kappa: tuple[float, ...]
    periods: tuple[float, ...]  # 0 for the non-periodic
    temperature: float
    friction: float
    platform: str | None
    properties: dict[str, str]
    barostat: bool
    watched: tuple[int, ...]  # the variables that may jump by other than their period
    molecules: Molecules
    modules: tuple[tuple[range, nn.Module], ...] = ()  # with their columns, whose XML is a stand-in

    @property
    def kT(self) -> float:
        return thermal_energy(self.temperature)

    @property
    def widths(self) -> np.ndarray:
        """The spread of each variable under its restraint alone."""
        return np.sqrt(self.kT / np.array(self.kappa))


class Engine:
    """A state y is the positions, atom by atom, and then the box if the engine is given one.

    OpenMM reads its seeds only when a Context is built, which on a GPU takes seconds. After that
    its random stream can only be saved and put back, through `streams` and `running`.
    """

    def __init__(
        self, recipe: Recipe, box: np.ndarray | None, seed: int = 0, loose: bool = False
    ) -> None:
        self.recipe, self._boxed = recipe, box is not None
        masses, self._periods = recipe.molecules.masses.tolist(), np.array(recipe.periods)
        self.atoms = len(masses)
        self.inverse_masses = np.array([[1 / mass if mass else 0.0] for mass in masses])
        self._generator = Generator()
        build_system = functools.partial(self._build_system, box, seed, loose)
        with self._generator.borrowed():
            self.context = open_context(
                build_system, lambda: self._integrator(seed), recipe.platform, recipe.properties
            )
            self.integrator = self.context.getIntegrator()
            self.streams = Streams(self.context)
            self._exclude_restraint_bonds()
        self._restraint.attach_context(self.context)
        self._schedule = barostat.BarostatSchedule(self.system, self.integrator, seed)
        # No checkpoint holds a barostat's step size, nor the CPU's list of neighbours, which orders
        # its sums. Rebuilding resets both, wherever a resumed run could otherwise repeat.
        if self.context.getPlatform().getName() == "Reference":
            self._rebuilt = recipe.barostat
        else:
            is_serial = settings(self.context).get("Threads") == "1"
            self._rebuilt = is_serial and (recipe.barostat or has_cutoff(self.system))

    def _build_system(
        self, box: np.ndarray | None, seed: int, loose: bool, is_gpu: bool
    ) -> openmm.System:
        """Set and return `system`, with a restraint that suits the kind of platform."""
        recipe = self.recipe
        self.system = system = deserialized(recipe.system)
        if box is not None:  # the cutoffs are checked, and PME's grid is chosen, in this one
            system.setDefaultPeriodicBoxVectors(*box)
        kappa = np.array(recipe.kappa)
        where = Where(system, kappa, self._periods, loose, recipe.molecules, is_gpu)
        self._restraint = Restraint(recipe.cvs, recipe.modules, where)
        self._box = where.get_default_box()  # or that of the last `place`
        for force in system.getForces():
            if hasattr(force, "setRandomNumberSeed"):
                force.setRandomNumberSeed(_small(seed))
        return system

    @functools.cached_property
    def _molecule_count(self) -> int | None:
        """That of the user's System, if there is a barostat and a variable would lower it."""
        recipe = self.recipe
        cvs = map(serial.parsed, recipe.cvs if recipe.barostat else ())
        if any(barostat.bonds_molecules(cv, recipe.molecules) for cv in cvs):
            return barostat.count_molecules(recipe.system)
        return None

    def _exclude_restraint_bonds(self) -> None:
        if (count := self._molecule_count) is not None:
            barostat.exclude_restraint_bonds(self.context, self._restraint.forces, count)

    def _integrator(self, seed: int) -> openmm.LangevinMiddleIntegrator:
        recipe = self.recipe
        integrator = openmm.LangevinMiddleIntegrator(recipe.temperature, recipe.friction, 1e-3)
        integrator.setConstraintTolerance(_CONSTRAINT_TOLERANCE)
        integrator.setIntegrationForceGroups(set().union(*self._restraint.groups[:2]))
        integrator.setRandomNumberSeed(_small(seed))
        return integrator

    @contextlib.contextmanager
    def running(self, stream: bytes, barostat_seed: int = 0) -> Iterator[None]:
        """Draw from `stream`; or from the engine's seed, if that does not fit.

        `barostat_seed` sets the steps at which a barostat attempts its moves.
        """
        with self._generator.borrowed(), calling():
            if self._rebuilt:
                self.context.reinitialize()
                self._exclude_restraint_bonds()
            self.streams.load(stream)
            self._schedule.reseed(barostat_seed)
            yield

    def advance_steps(self, step_count: int) -> None:
        """Integrate `step_count` steps. Unlike `integrator.step`, it suits a barostat."""
        self._schedule.advance_steps(step_count)

    def place(self, y: np.ndarray) -> None:
        rows = y.reshape(-1, 3)
        if self._boxed:
            self._box = rows[self.atoms :]
            self.context.setPeriodicBoxVectors(*self._box)
        self.context.setPositions(rows[: self.atoms])
        self.context.computeVirtualSites()

    def constrain(self) -> None:
        self.context.applyConstraints(_CONSTRAINT_TOLERANCE)

    def centre(self, x: np.ndarray) -> None:
        self._restraint.centre(self.context, x)

    def loosen(self, springs: Springs) -> None:
        """In a `loose` engine. Springs that are off cost nothing."""
        self._restraint.loosen(self.context, springs.centre, springs.scale, springs.normal)
        acting = (True, springs.scale > 0, springs.scale < 1 and springs.normal.any())
        groups = itertools.compress(self._restraint.groups, acting)
        self.integrator.setIntegrationForceGroups(set().union(*groups))

    def pull(self, springs: Springs) -> np.ndarray:
        """The forces of these springs alone, which may share their group with others."""
        group, found = set().union(*self._restraint.groups[1:]), []
        for each in (Springs.off(len(springs.centre)), springs):
            self.loosen(each)
            state = self.context.getState(getForces=True, groups=group)
            found.append(_bare(state.getForces(asNumpy=True)))
        return (found[1] - found[0]).reshape(-1, 3)

    def launch(self, velocities: np.ndarray) -> None:
        self.context.setVelocities(velocities.reshape(-1, 3))

    def thermalise(self, seed: int) -> None:
        self.context.setVelocitiesToTemperature(self.recipe.temperature, _small(seed, -1))

    def tangent(self, motion: np.ndarray) -> np.ndarray:
        """The part of a motion (atoms, 3) that the constraints allow. Velocities are lost."""
        self.launch(motion)
        self.context.applyVelocityConstraints(_CONSTRAINT_TOLERANCE)
        return self.phase()[1].reshape(-1, 3)

    def state(self) -> np.ndarray:
        return self.phase()[0]

    def is_wild(self, y: np.ndarray, velocities: np.ndarray) -> bool:
        """A GPU sums forces in fixed point, which saturates, so its blow-ups can stay finite."""
        speeds = np.abs(velocities.reshape(-1, 3)) * (self.inverse_masses > 0)
        most = _RUNAWAY * np.sqrt(self.recipe.kT * self.inverse_masses)
        return not (np.abs(y).max() < _OVERFLOW and (speeds <= most).all())

    def has_blown_up(self) -> bool:
        try:
            return self.is_wild(*self.phase())
        except openmm.OpenMMException:  # the device is lost, which no shorter step mends
            return False

    def phase(self) -> tuple[np.ndarray, np.ndarray]:
        """y and the velocities, both flat."""
        state = self.context.getState(getPositions=True, getVelocities=True)
        parts = [state.getPositions(asNumpy=True)]
        parts += [state.getPeriodicBoxVectors(asNumpy=True)] if self._boxed else []
        y = np.concatenate([_bare(part) for part in parts])
        return y, _bare(state.getVelocities(asNumpy=True))

    def forces(self) -> np.ndarray:
        return _bare(self.context.getState(getForces=True).getForces(asNumpy=True)).reshape(-1, 3)

    def variables(self) -> np.ndarray:
        return self._restraint.readings(self.context, int, [0])[0]

    def readings(self, strides: Sequence[int]) -> np.ndarray:
        """Take each number of steps in turn, and read the variables after it: (readings, n)."""
        advance = self.advance_steps if self.recipe.barostat else self.integrator.step  # 1% faster
        return self._restraint.readings(self.context, advance, strides)

    def list_distances_near_jumps(self, margin: float) -> list[int]:
        """Return the columns of distances within `margin` widths of a possible jump.

        In a triclinic box, OpenMM's image is the nearest only up to half of the least diagonal
        entry. Beyond that a distance jumps where the image changes.
        """
        columns = self._restraint.imaged_distance_columns
        if not columns or not np.tril(self._box, -1).any():
            return []
        upper_bounds = self.variables() + margin * self.recipe.widths
        return [
            column for column in columns if upper_bounds[column] > self._box.diagonal().min() / 2
        ]

    def wrap(self, gap: np.ndarray) -> np.ndarray:
        return wrapped(gap, self._periods)


def _bare(values: unit.Quantity) -> np.ndarray:
    """A State is in OpenMM's own units already, and converting would cost as much as a step."""
    return np.array(values._value).ravel()


def _small(*keys: int) -> int:
    """A seed that fits OpenMM's 32 bits. Zero would mean one from the clock."""
    return 1 + derive(*keys) % (2**31 - 2)
