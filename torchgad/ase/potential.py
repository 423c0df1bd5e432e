"""An ASE calculator as a model."""

from __future__ import annotations

import collections
import contextlib
import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms, parallel, units
from ase.data import covalent_radii
from ase.vibrations import VibrationsData
from scipy.sparse import csgraph
from torch import Tensor

from torchgad.ase import cell
from torchgad.ase.bonds import HeldBonds, Hookeans
from torchgad.ase.calculator import Energy, External, Shared
from torchgad.ase.conditions import differences, find_external_fields
from torchgad.ase.constraints import held_by, springs_of
from torchgad.ase.dispatch import create_calculator
from torchgad.ase.expansion import HarmonicExpansion, compute_expansion
from torchgad.ase.frames import attach_pathway_energies, compute_energies
from torchgad.ase.learned import ModuleCalculator, TorchSim, is_torch_sim
from torchgad.ase.matching import describe_misnumbering
from torchgad.ase.solids import Solid
from torchgad.ase.symmetry import feels_torque, generic_move, zero_modes
from torchgad.ase.thermochemistry import compute_tst_rate
from torchgad.ase.topology import compute_bond_graph
from torchgad.ase.vibrations import build_vibrations_data, compute_mode_energies
from torchgad.ase.workers import Workers
from torchgad.core.arguments import choice, finite_tensor, function, positive
from torchgad.core.seeds import derive
from torchgad.core.state import Array
from torchgad.kinetics.committor import Committor
from torchgad.models import direct, springs
from torchgad.models.base import evaluating
from torchgad.models.chart import host, norm
from torchgad.models.frozen import FrozenModes
from torchgad.models.interfaces import Atomistic, Units
from torchgad.pathways.pathway import Pathway
from torchgad.search.result import Result

# A fixed atom may be this many Å from its place, as after a trip through a file.
_HELD = 1e-4
# Atoms are moved by this many Å, so that no symmetry of theirs hides a torque.
_ASKEW = 0.05
# The most twins whose orders are tried.
_MOST_TWINS = 4
# The initial displacement of a Hessian in Å, as in ASE's Vibrations.
_DELTA = 0.01

_Calculator = Energy  # its name in older pickles


def _device(value: Any) -> torch.device:
    return value.device if isinstance(value, Tensor) else torch.device("cpu")


def _source(atoms: Atoms, own: Any, energy: Any, make: Any, executor: Any) -> tuple[Any, Any]:
    """The energy as a torch function, and as a calculator."""
    if energy is not None and (make is not None or executor is not None):
        raise ValueError("energy must come alone, but calculator or executor was given too")
    if energy is not None:
        energy = TorchSim(atoms, energy) if is_torch_sim(energy) else function("energy", energy)
        return energy, ModuleCalculator(energy)
    if executor is not None and (make is None or not hasattr(executor, "submit")):
        raise ValueError(
            "executor must be one of concurrent.futures, and needs calculator=, a function that "
            "makes the calculator of a worker from its number"
        )
    own = own if make is None else create_calculator(function("calculator", make), 0)
    if own is None:
        raise ValueError(
            "atoms must have a calculator, but atoms.calc is None. Or give energy= or calculator="
        )
    own = own.calculator if isinstance(own, Shared) else own
    return Energy(atoms, own) if executor is None else Workers(atoms, make, executor, own), own


def _build_zero_modes(atoms: Atoms, calculator: Any, open_axes: Array) -> Any:
    """Return the `zero_modes` that the cell, the constraints and any external fields leave."""
    axes = [*atoms.cell.array[atoms.pbc & ~open_axes], *find_external_fields(atoms, calculator)]
    home = atoms.positions.flatten()
    return zero_modes(home, np.reshape(axes, (-1, 3)), held_by(atoms), springs_of(atoms))


class Potential(direct.Potential, Atomistic):
    """The energy of `atoms` in eV, where x is all positions, flat, in ångströms.

    The cell, the constraints and the zero modes are read from `atoms`, which are left unchanged.
    `Atoms` work wherever a point is taken. It also serves as the `potential` of an
    `ExtendedLagrangian`.

    Args:
        energy: in place of `atoms.calc`, a module from x (batch, n) to (batch,), or a torch-sim
            model.
        calculator: in its place, a function that makes the calculator of a worker from its number.
        executor: of `concurrent.futures`, on which those workers take independent rows.
    """

    zero_modes: Any
    _external = _serial = True
    _default_budget, _units = 3000, Units("eV", ("Å",))
    # In eV/Å, ASE's default fmax. Less may come from a grid, or an inexactly invariant network.
    _max_zero_mode_force = 0.05
    _presumed: Any = None  # zero modes that rest on a vacuum, until a force has borne them out
    _springs: Hookeans | None = None
    _unseeded = 0  # calls under MPI

    def __init__(
        self, atoms: Atoms, *, energy: Any = None, calculator: Any = None, executor: Any = None
    ) -> None:
        if not isinstance(atoms, Atoms):
            raise TypeError(f"atoms must be an ase.Atoms, but was {type(atoms).__name__}")
        own, held, open_axes = atoms.copy(), held_by(atoms), cell.open_axes(atoms)
        if isinstance(held, HeldBonds) and held.changes_direct_bond(cell.whole(own, open_axes)):
            open_axes = np.zeros(3, dtype=bool)  # that bond spans the vacuum
        home = cell.whole(own, open_axes)
        own.positions = home.reshape(-1, 3)
        tethers, source = springs_of(own), _source(own, atoms.calc, energy, calculator, executor)
        modes = _build_zero_modes(own, source[1], open_axes)
        super().__init__(source[0], modes)
        self._external, self._serial = (isinstance(self.energy, k) for k in (External, Energy))
        self._atoms, self._held, self._open, self._springs = own, held, open_axes, tethers
        self._radii = covalent_radii[atoms.numbers]
        self._presumed = modes if open_axes.any() else None
        self._calc, self._maker = source[1], calculator

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has only a mask of the fixed entries."""
        if "_held" not in state:
            held, energy = FrozenModes(state.pop("_fixed")), Energy(state["_atoms"], state["_calc"])
            state |= {"_held": held, "_open": np.zeros(3, dtype=bool), "energy": energy}
        super().__setstate__(state)

    def _total(self, x: Tensor) -> Tensor:
        """Whatever is held stays as the atoms have it, so the energy does not depend on it."""
        energy = super()._total(x := self._pinned(x))
        return energy if self._springs is None else energy + self._springs(x)

    def _error(self) -> BaseException | None:
        return self.energy.error if isinstance(self.energy, External) else None

    def _get_observed_energy_spacing(self) -> float:
        return self.energy.quantization_monitor.estimate_spacing() if self._external else 0.0

    def _check_start(self, x0: Tensor, y0: Tensor | None) -> None:
        """Atoms in a box may feel their images across any vacuum, which one call shows."""
        presumed, self._presumed = self._presumed, None
        motions = getattr(presumed, "others", presumed)
        if motions is None or presumed is not self.zero_modes:
            return
        own, home = self._atoms, self._atoms.positions.ravel()
        askew = home + self._held.allowed(_ASKEW * generic_move(len(home)))
        with contextlib.suppress(Exception):  # the check of the model says what is wrong
            if feels_torque(
                motions, askew, self._held.allowed(Energy(own, self._calc).one(askew)[1])
            ):
                self._open = np.zeros(3, dtype=bool)
                self.zero_modes = _build_zero_modes(own, self._calc, self._open)

    def _common_seed(self) -> int | None:
        """Each rank of a parallel calculator must ask for the same positions.

        The ranks agree with no message, since they may just as well be at different tasks.
        """
        if parallel.world.size == 1:
            return None
        self._unseeded += 1
        return derive(self._unseeded)

    def _at(self, x: Array) -> Atoms:
        atoms = self._atoms.copy()
        atoms.positions = x.reshape(-1, 3)
        return atoms

    def _flat(self, name: str, point: Any, takes_masses: bool = False) -> Tensor:
        """From atoms, a result, or numbers of shape (n,) or (atoms, 3). Molecules are whole."""
        own = self._atoms
        if isinstance(point, Atoms) and not np.array_equal(point.numbers, own.numbers):
            raise ValueError(
                f"{name} must hold the model's atoms in their order, {own.symbols!s:.60}, but "
                f"holds {point.symbols!s:.60}"
            )
        if isinstance(point, Atoms) and own.pbc.any() and abs(point.cell - own.cell).max() > _HELD:
            raise ValueError(f"{name} must have the model's cell, but has {point.cell}")
        if isinstance(point, Atoms):
            taken = ["masses"] * (takes_masses and point.has("masses"))
            if other := [what for what in differences(point, own) if what not in taken]:
                warnings.warn(
                    f"Atoms that were given as a point differ from the model's in their "
                    f"{' and '.join(other)}. Only their positions are used. If that is not "
                    "meant, make the Potential from atoms that have what you want",
                    stacklevel=2,
                )
        point = point.x if isinstance(point, Result) else point
        x = finite_tensor(name, point, _device(point))
        if x.shape not in ((3 * len(own),), (len(own), 3)):
            raise ValueError(
                f"{name} must have 3 coordinates for each of the {len(own)} atoms, but has shape "
                f"{tuple(x.shape)}"
            )
        return x.new_tensor(cell.whole(self._at(host(x)), self._open))

    def _placed(self, name: str, x: Tensor) -> Tensor:
        """The copy of x that keeps the constraints, by other images and a shift of all atoms."""
        held, home = self._held, self._atoms.positions.ravel()

        def breach(moves: Array) -> Array:
            return moves - held.allowed(moves)

        if np.abs(breach(host(x) - home)).max() <= _HELD:
            return x
        near, shifts = self._near(host(x), home), np.tile(np.eye(3), len(self._atoms))
        before = np.abs(breach(near - home))
        near = near - np.linalg.lstsq(breach(shifts).T, breach(near - home), None)[0] @ shifts
        if np.abs(breach(near - home)).max() > _HELD:
            raise ValueError(
                f"{name} must have the fixed atoms where the model holds them, and keep its other "
                f"constraints, but atom {before.argmax() // 3} is {before.max():.2g} Å away"
            )
        return x.new_tensor(near)

    def _plain_start(self, x0: Any, y0: Any) -> tuple[Tensor, Any]:
        return self._placed("x0", self._flat("x0", x0)), y0

    def _former_point(self, point: Any, reference: Tensor | None = None) -> Tensor:
        point = point.x if isinstance(point, Result) else point
        x = finite_tensor("x0", point, _device(point)).flatten()
        if reference is None:
            return x
        moves = host(x.to(reference) - reference).reshape(-1, 3)
        return x.to(reference) + reference.new_tensor(cell.unwrapping(self._atoms, moves))

    def _plain_states(self, y0: Any, starts: int = 0, beside: Sequence[Tensor] = ()) -> Any:
        """The fast variable of an extended Lagrangian."""
        return self._placed("y0", self._flat("y0", y0)) if isinstance(y0, Atoms) else y0

    def _plain(self, name: str, value: Any) -> Any:
        if name != "v0":
            return value
        v = finite_tensor("v0", value, _device(value))
        return v.flatten(-2) if v.shape[-2:] == (len(self._atoms), 3) else v

    def _get_periodic_structure(self) -> tuple[Array, Array]:
        return self._atoms.cell.array * self._atoms.pbc[:, None], self._atoms.positions

    def _masses(self) -> Array:
        return self._atoms.get_masses().repeat(3)

    def _pinned(self, x: Tensor) -> Tensor:
        return self._held.pinned(x, self._atoms.positions.ravel())

    def _near(self, x: Array, reference: Array) -> Array:
        near = cell.beside(self._atoms, x, reference, self._held.mask.reshape(-1, 3).min(axis=1))
        return cell.whole(self._at(near), self._open)

    def _beside(self, point: Any, reference: Tensor) -> Tensor:
        """With each atom at the image that moves least from `reference`."""
        return reference.new_tensor(self._near(host(self._flat("x0", point)), host(reference)))

    def _bonds(self, x: Array) -> springs.Bonds:
        first, second, _, arms = cell.neighbours(self._at(x), self._radii + springs.CONTACT / 2)
        return springs.Bonds(self._radii, first, second, arms)

    def _graph(self, x: Array) -> Array:
        return compute_bond_graph(self._at(x))

    def _twins(self, x: Array) -> list[tuple[list[int], Array]]:
        graph, groups = self._graph(x), collections.defaultdict(list)
        ends, masses = graph.sum(1) == 1, self._atoms.get_masses()
        for i in ends.nonzero()[0]:
            centre = graph[i].argmax()
            groups[min(i, centre) if ends[centre] else centre, masses[i]].append(int(i))
        away = csgraph.shortest_path(graph, unweighted=True).clip(max=len(x)).astype(int)
        return [(g, away[centre]) for (centre, _), g in groups.items() if 1 < len(g) <= _MOST_TWINS]

    def _pairs(self, points: Array, cutoff: float) -> springs.Pairs:
        found = (cell.neighbours(self._at(x), cutoff * self._radii)[:3] for x in points)
        rows = np.concatenate(list(map(np.column_stack, found)))
        rows = np.unique(rows[rows[:, 0] < rows[:, 1]], axis=0)
        shifts = rows[:, 2:] @ self._atoms.cell.array
        return rows[:, 0], rows[:, 1], shifts, self._radii[rows[:, :2]].sum(1)

    def _describe_misnumbering(self, start: Array, end: Array, distance: float) -> str:
        return describe_misnumbering(self._at(start), self._at(end), distance)

    def _lattice(self) -> Solid | None:
        """Not where anything but the fixed atoms ties them to the laboratory."""
        tied = self.zero_modes is None or self._springs or self._held.curved
        solid = (self._atoms.pbc & ~self._open).any() and len(self._atoms) > 2 and not tied
        return Solid(self._atoms, self._held) if solid else None

    def _identity(self) -> dict[str, Any]:
        own, rows = self._atoms, self._held.rows
        rare = {
            "held": None if rows is None else (rows**2).sum(0).round(6),
            "bonds": getattr(self._held, "bonds", None),
            "springs": self._springs and self._springs.springs,
        }
        return {
            "calculator": type(self._calc).__name__,
            "parameters": dict(getattr(self._calc, "parameters", None) or {}),
            "numbers": own.numbers,
            "cell": own.cell.array * own.pbc[:, None],
            "charges": own.get_initial_charges(),
            "moments": own.get_initial_magnetic_moments(),
            "fixed": self._held.mask,
        } | {name: value for name, value in rare.items() if value is not None}

    def _structure(self, point: Any) -> Atoms:
        x = self._flat("point", point, takes_masses=True)
        x = self._placed("point", x) if isinstance(point, (Atoms, Result)) else x
        atoms = self._at(host(self._pinned(x)))
        if isinstance(point, Atoms) and point.has("masses"):
            atoms.set_masses(point.get_masses())
        return atoms

    def to_atoms(self, point: Any) -> Any:
        """A copy of the atoms at a result or at positions, which passes work to the calculator.

        A `Result` gets the current model's energy, for one force call. A `Pathway` gives a list of
        frames for `ase.io.write`, which have their energies and can calculate nothing. A
        `Committor` gives its structures, each with its value as `info["committor"]`.
        """
        if isinstance(point, Committor):
            frames = [self._structure(y) for y in point.y]
            for frame, value in zip(frames, point.values.tolist(), strict=True):
                frame.info["committor"] = value
            return frames
        if not isinstance(point, Pathway):
            atoms = self._structure(point)
            (energy,) = compute_energies(self, [atoms]) if isinstance(point, Result) else (None,)
            atoms.calc = Shared(self._calc, atoms, energy)
            return atoms
        frames = [self._structure(x) for x in point.path]
        attach_pathway_energies(self, frames, point)
        return frames

    def _adapt_to_masses(self, atoms: Atoms) -> Potential:
        """Return this model, or a copy if the masses of `atoms` change a FixCom constraint."""
        if np.array_equal(atoms.get_masses(), self._atoms.get_masses()):
            return self
        held, move = held_by(atoms), generic_move(3 * len(atoms))
        if np.allclose(held.allowed(move), self._held.allowed(move)):
            return self
        model = copy.copy(self)
        model._atoms, model._held, model._presumed = atoms.copy(), held, None
        if self.zero_modes is not None:
            model.zero_modes = _build_zero_modes(atoms, self._calc, self._open)
        return model

    def _compute_expansion(self, name: str, point: Any, delta: float = _DELTA) -> HarmonicExpansion:
        """Expand about the argument `name`. A converged `Result` must still be stationary."""
        atoms, delta = self._structure(point), positive("delta", delta)
        source = getattr(self, "_maker", None) or (self._calc if self._serial else self.energy)
        source = source.model if isinstance(source, TorchSim) else source
        with evaluating(self):
            self._check_start(torch.from_numpy(atoms.positions.ravel()), None)
            expansion = compute_expansion(self._adapt_to_masses(atoms), atoms, delta, source)
        is_converged = isinstance(point, Result) and point.converged
        if is_converged and norm(expansion.newton_step) > 2 * point.error_bound:
            expansion.require_stationary(name)
        return expansion

    def frequencies(self, point: Any, delta: float = _DELTA) -> Array:
        """The harmonic frequencies in 1/cm, rising, with imaginary ones as negative numbers.

        Zero modes and fixed atoms are left out. The Hessian takes two force calls for each mode,
        and more for soft ones. It is cached, and is used again if two force calls confirm it.

        Args:
            point: a result, positions, or atoms, which may bring the masses of an isotope.
            delta: the initial displacement in Å. That of a soft mode adapts to its error.
        """
        expansion = self._compute_expansion("point", point, delta)
        return compute_mode_energies(expansion.hessian, expansion.atoms) / units.invcm

    def vibrations(self, point: Any, delta: float = _DELTA) -> VibrationsData:
        """The modes of `frequencies`, with the same arguments, for ASE's thermochemistry."""
        expansion = self._compute_expansion("point", point, delta)
        return build_vibrations_data(expansion.hessian, expansion.atoms)

    def tst_rate(
        self, minimum: Any, saddle: Any, temperature: float, quantum: bool = False
    ) -> float:
        """The harmonic transition-state rate through this one saddle, per second.

        It is Vineyard's, or has `quantum` vibrations but no tunnelling. A molecule's includes its
        rotations, with symmetry numbers of 1. The Hessians are those of `frequencies`.

        Args:
            minimum, saddle: results, or atoms, which may bring the masses of an isotope. They must
                be stationary on the current model, and `saddle` must descend to `minimum`.
            temperature: in kelvin.
        """
        kT = units.kB * positive("temperature", temperature)
        quantum = choice("quantum", quantum, (True, False))
        at_minimum = self._compute_expansion("minimum", minimum)
        at_saddle = self._compute_expansion("saddle", saddle)
        with evaluating(self):
            return compute_tst_rate(at_minimum, at_saddle, kT, quantum)
