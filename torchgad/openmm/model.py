"""A molecule's free energy along collective variables, as a model."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import openmm
import torch
from openmm import app, unit
from torch import Tensor, nn

from torchgad.core.arguments import count, finite_tensor, positive
from torchgad.core.cell import Cell, activate_cell
from torchgad.models.base import Model
from torchgad.models.chart import host
from torchgad.models.device import CPU
from torchgad.models.dynamics import Dynamics
from torchgad.models.gradient import feature_of
from torchgad.models.interfaces import Restrained, Units
from torchgad.models.space import periods_of
from torchgad.openmm import forces, identity, modules, serial
from torchgad.openmm.callbacks import calling, deserialized
from torchgad.openmm.cell import BoxCell
from torchgad.openmm.dimensions import dimension
from torchgad.openmm.engine import Engine, Recipe, thermal_energy
from torchgad.openmm.isolated import Isolated
from torchgad.openmm.molecules import Molecules, solute
from torchgad.openmm.network import Evaluator
from torchgad.openmm.pdb import write_models
from torchgad.openmm.platforms import checked_properties, platform_name
from torchgad.openmm.sampler import BATCH, FRICTION, OpenMMSampler
from torchgad.openmm.start import check_positions, check_python_forces
from torchgad.openmm.states import Layout, are_states, same_box
from torchgad.openmm.umbrella import OpenMMUmbrellas
from torchgad.openmm.units import mobility, per_variable, plain
from torchgad.openmm.variables import Variable, as_forces, label, prepared, resolve_torsion_images
from torchgad.variables import declared

# A step costs about as much as this many multiply-adds for each atom.
_WORK_PER_ATOM = 5000
# In the identity of a model for which `_is_revised`, so that older measurements are not reused.
_REVISION_KEY = "treatment of the periodic box"


def _variables(
    cvs: Any, atoms: int, cell: Cell | None
) -> list[tuple[str, list[str], nn.Module | None]]:
    """For each force, and each module that stays in torch: its name, its XML and that module."""
    cvs = [cvs] if isinstance(cvs, openmm.Force | nn.Module) else cvs
    kinds = openmm.Force | nn.Module
    if not isinstance(cvs, Sequence) or not all(isinstance(cv, kinds) for cv in cvs):
        raise TypeError(
            "cvs must be a list of OpenMM forces or torch modules, such as "
            f"torchgad.variables.Torsions(quads), but was {cvs!r:.80}"
        )
    if not cvs:
        raise ValueError("cvs must hold at least one force or module, but is empty")
    found: list[tuple[str, list[str], nn.Module | None]] = []
    for name, cv in ((f"cvs[{i}]", cv) for i, cv in enumerate(cvs)):
        if (own := as_forces(cv)) is None:
            found.append((name, modules.stand_ins(name, cv, atoms, cell), cv))
        found += [(name, [forces.serialized(name, force)], None) for force in own or ()]
    return found


def _feels_box(cv: str) -> bool:
    return bool(deserialized(cv).usesPeriodicBoundaryConditions())


def _strengths(kappa: Any, n: int) -> tuple[float, ...]:
    kappa = kappa.tolist() if hasattr(kappa, "tolist") else kappa
    entries = kappa if isinstance(kappa, (list, tuple)) else [kappa] * n
    if len(entries) != n:
        raise ValueError(f"kappa must be a number or have {n} entries, but has {len(entries)}")
    return tuple(positive("kappa", entry) for entry in entries)


class FreeEnergy(Model, Restrained):
    """The free energy of an OpenMM `System` along `cvs`, under the restraint kappa/2 |x - q|².

    `y0` is the positions, (atoms, 3), or an `openmm.State`, which brings its box. Numbers may carry
    OpenMM's units; plain ones, and all results, are in nm, radians, ps, kelvin and kJ/mol. One
    force call is one step of one replica. The system and the forces are copied, and never changed.

    Args:
        cvs: the variables q, in any mixture: `torchgad.variables`, OpenMM forces whose energies
            they are, and torch modules from (batch, 3 atoms) in nm to (batch, k). A module is used
            as it stands at each call, on its own device. In a periodic System it must take minimum
            images between molecules, as `torchgad.variables` do at any depth.
        kappa: the restraint: a number, or one per variable.
        friction: of the Langevin dynamics. It changes committors and rates, and no mean force.
            So `"auto"` and `barrier` settle their replicas at 5/ps, and sample at a quarter of it.
        step: the longest time step. Twice it must be stable. None measures it.
        period: as in `ExtendedLagrangian`. By default it is measured from each variable's jumps.
        replicas: independent copies of the molecule. By default a search takes 4.
        platform, properties: as for an OpenMM `Context`. By default, OPENMM_DEFAULT_PLATFORM; or
            Reference where a step is little work, and otherwise the fastest platform that works.
    """

    is_gradient, _state_axes = True, 2
    _default_budget = 30_000_000  # some minutes for a small molecule

    def __init__(
        self,
        system: openmm.System,
        cvs: Sequence[openmm.Force | nn.Module],
        kappa: Any,
        temperature: Any,
        *,
        friction: Any = None,
        step: Any = None,
        period: Any = None,
        replicas: int | None = None,
        platform: Any = None,
        properties: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(system, openmm.System):
            raise TypeError(f"system must be an openmm.System, but was {system!r:.60}")
        atoms, periodic = system.getNumParticles(), system.usesPeriodicBoundaryConditions()
        box = np.array(plain("box", system.getDefaultPeriodicBoxVectors()))
        given = _variables(cvs, atoms, Cell(box) if periodic else None)
        temperature = positive("temperature", plain("temperature", temperature, unit.kelvin))
        friction = FRICTION if friction is None else friction
        friction = positive("friction", plain("friction", friction, unit.picosecond**-1))
        platform = platform_name(platform)
        properties = checked_properties(properties, platform)
        step = plain("step", step, unit.picosecond)
        self._step = None if step is None else positive("step", step)
        self._replicas = None if replicas is None else count("replicas", replicas)

        text = forces.serialized("system", system)
        texts = tuple(text for _, own, _ in given for text in own)
        tree, cv_trees = serial.parsed(text), [serial.parsed(cv) for cv in texts]
        self._dimensions = [dimension(cv) for cv in cv_trees]
        kappa = _strengths(
            per_variable("kappa", kappa, self._dimensions, stiffness=True), len(texts)
        )
        period = per_variable("period", period, self._dimensions)
        periods = None if period is None else periods_of(period, len(texts))
        forces.check_system(system, tree, temperature)
        acting = set(forces.acting(tree))
        barostat = bool(acting & forces.BAROSTATS)
        feels_box = (
            periodic
            or barostat
            or any(_feels_box(own[0]) for _, own, module in given if module is None)
        )
        self._layout = Layout(atoms, box, feels_box, barostat, serial.parameters(tree))
        self._molecules = Molecules(tree, cv_trees, periodic, thermal_energy(temperature))
        self._variables: list[Variable] = []
        held = []
        for name, own, module in given:
            columns = range(len(self._variables), len(self._variables) + len(own))
            turns = periods and [periods[i] for i in columns]
            if module is None:
                turn = turns[0] if turns else None
                self._variables.append(prepared(name, own[0], turn, self._molecules, box, barostat))
            else:
                self._variables += modules.prepared(
                    name, module, own, turns, self._molecules, box, barostat
                )
                held.append((columns, module))
        self._recipe = Recipe(
            system=forces.canonical(text, tree),
            cvs=tuple(variable.text for variable in self._variables),
            kappa=kappa,
            periods=tuple(variable.period for variable in self._variables),
            temperature=temperature,
            friction=friction,
            platform=platform,
            properties=properties,
            barostat=barostat,
            watched=tuple(i for i, variable in enumerate(self._variables) if variable.watched),
            molecules=self._molecules,
            modules=tuple(held),
        )
        self._former = identity.Former.of(text, texts, periods)
        # Whether the code that wrote files with `_former`'s identity sampled this very law.
        self._formerly_sound = self._former.had_variables_of(self._recipe) and not (
            "CMMotionRemover" in acting and self._molecules.tied
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before there were layouts holds only the arguments."""
        if "_layout" in state:
            dimensions = [dimension(serial.parsed(cv)) for cv in state["_former"].cvs]
            recipe = dataclasses.replace(state["_recipe"], molecules=state["_molecules"])
            return super().__setstate__(state | {"_dimensions": dimensions, "_recipe": recipe})
        recipe, read = state["_recipe"], openmm.XmlSerializer.deserialize
        options = {name: getattr(recipe, name) for name in ("friction", "platform", "properties")}
        options |= {"step": state["_step"], "replicas": state["_replicas"]}
        if any(recipe.periods):
            options["period"] = [period or None for period in recipe.periods]
        cvs = [read(cv) for cv in recipe.cvs]
        FreeEnergy.__init__(
            self, read(recipe.system), cvs, recipe.kappa, recipe.temperature, **options
        )

    @property
    def kT(self) -> float:
        """In kJ/mol."""
        return self._recipe.kT

    @property
    def _least_energy_tol(self) -> float:  # type: ignore[override]
        return self.kT / 4

    @property
    def _units(self) -> Units:  # type: ignore[override]
        names: dict[Any, str] = {(1, 0): "nm", (0, 1): "rad"}
        return Units("kJ/mol", tuple(names.get(d, "") for d in self._dimensions), "ps", 1e-12)

    @property
    def _labels(self) -> tuple[str, ...]:  # type: ignore[override]
        found = [label(serial.parsed(cv)) for cv in self._recipe.cvs]
        for columns, module in self._recipe.modules:
            found[columns.start : columns.stop] = declared(module, "names") or [""] * len(columns)
        return tuple(found)

    @property
    def period(self) -> list[float | None]:
        return [period or None for period in self._recipe.periods]

    def cv(self, positions: Any) -> Tensor:
        """q at positions or a State, (n,), or (replicas, n) for several such as `result.y`."""
        y, values = self._layout.rows("positions", positions), []
        rows = torch.atleast_2d(y)
        engine = self._engine("positions", rows)
        with calling():
            for row in rows.numpy():
                engine.place(self._whole(row))
                values.append(engine.variables())
        return y.new_tensor(np.array(values) if y.ndim == 2 else values[0])

    def write_pdb(self, path: str | os.PathLike[str], result: Any, topology: app.Topology) -> None:
        """Write the replicas of a result, or any positions, as the models of one PDB file.

        Molecules are whole. The format holds one box, which is the first replica's.
        """
        rows = host(torch.atleast_2d(self._layout.rows("result", getattr(result, "y", result))))
        box = self._layout.box(rows[0]) if self._layout.periodic else None
        frames = [self._whole(row)[: 3 * self._layout.atoms].reshape(-1, 3) for row in rows]
        write_models(path, topology, frames, box)

    def _box(self, y: Tensor) -> np.ndarray | None:
        """That of the first row, if the rows hold one."""
        return self._layout.box(host(y[0])) if self._layout.has_box(y) else None

    def _engine(self, name: str, y: Tensor) -> Engine:
        try:
            return Engine(self._recipe, self._box(y))
        except openmm.OpenMMException as error:
            raise ValueError(f"{name} was refused by OpenMM: {error}") from error

    def _whole(self, row: np.ndarray) -> np.ndarray:
        """A row with its molecules whole, in which every variable has its meaning."""
        box = self._layout.box(row)
        row = self._molecules.whole(row, box)
        for i, variable in enumerate(self._variables):
            if self._molecules.cut(variable.direct, row.reshape(-1, 3), box):
                raise ValueError(
                    f"cvs[{i}] reaches through a wall of the box, in a molecule that cannot be "
                    "made whole. Call its setUsesPeriodicBoundaryConditions(True)"
                )
        return row

    def _plain_start(self, x0: Any, y0: Any) -> tuple[Any, Tensor]:
        if y0 is None:
            raise ValueError("y0 is missing: a molecule needs the positions of its atoms")
        x0, n = per_variable("x0", x0, self._dimensions), len(self._recipe.cvs)
        if (shape := tuple(finite_tensor("x0", x0, CPU).shape))[-1:] != (n,):
            raise ValueError(f"x0 must have one entry for each of the {n} cvs, not shape {shape}")
        x0 = x0.double() if isinstance(x0, Tensor) else finite_tensor("x0", x0, CPU)
        return self._about_zero(x0), self._layout.rows("y0", y0)

    def _about_zero(self, x: Tensor) -> Tensor:
        """A periodic variable's own values may lie so far out that they would pass for degrees."""
        for i, variable in enumerate(self._variables):
            if abs(variable.centre) > variable.period > 0:
                shift = torch.zeros_like(x)
                own = (x[..., i] - variable.centre).abs() < variable.period
                shift[..., i] = own * x.new_tensor(round(variable.centre / variable.period))
                x = x - variable.period * shift
        return x

    def _plain_states(self, y0: Any, starts: int = 0, beside: Sequence[Tensor] = ()) -> Any:
        if beside:  # their box is the call's
            return self._layout.beside(y0, beside)
        each = are_states(y0) and len(y0) == starts  # a State for each start
        return self._layout.rows("y0", y0)[:, None] if each else y0

    def _plain(self, name: str, value: Any) -> Any:
        if name == "energy":
            return plain("tol", value, unit.kilojoule_per_mole)
        if name == "mobility":
            return mobility(value)
        return per_variable(name, value, self._dimensions)

    def _check_start(self, x0: Tensor, y0: Tensor | None) -> None:
        assert y0 is not None
        engine, rows = self._engine("y0", y0), host(y0)
        self._layout.require_one_box(list(rows), "the replicas in y0")
        box = self._layout.box(rows[0])
        if not same_box(box, self._layout.default_box):
            for columns, module in self._recipe.modules:
                evaluator = modules.make_evaluator(module, self._molecules, box)
                modules.check_images(f"cvs[{columns[0]}]", evaluator, self._layout.barostat)
        for y in rows[: self._replicas or BATCH]:
            check_positions(engine, self._whole(y))
        engine.place(self._whole(rows[0]))  # which computes the virtual sites
        check_python_forces(self._recipe, engine.state().reshape(-1, 3)[: engine.atoms], box)

    def _umbrellas(self, dynamics: Dynamics) -> OpenMMUmbrellas:
        return OpenMMUmbrellas(self._sampler(dynamics, "auto", loose=True))

    def _feature(self, name: str, feature: Any, y: Tensor) -> tuple[np.ndarray, float]:
        layout, size = self._layout, 3 * self._layout.atoms
        rows = np.array([self._whole(row) for row in host(y)])
        if not isinstance(feature, openmm.Force):
            return self._evaluate_torch_feature(name, feature, y.new_tensor(rows))
        text, box = forces.serialized(name, feature), layout.default_box
        variable = prepared(name, text, None, self._molecules, box, layout.barostat)
        text = resolve_torsion_images(variable.text, self._molecules)
        alone, values = Isolated([text], self._molecules.masses, box), []
        for row in rows:
            alone.context.setPeriodicBoxVectors(*layout.box(row))
            values.append(alone.energy(row[:size].reshape(-1, 3)))
        return np.array(values), variable.period

    def _evaluate_torch_feature(
        self, name: str, feature: Any, y: Tensor
    ) -> tuple[np.ndarray, float]:
        """As `_feature`, for a module or a function, at rows y whose molecules are whole."""
        layout, positions = self._layout, y[:, : 3 * self._layout.atoms]
        boxes = [layout.box(row) for row in host(y)]
        cell = BoxCell(boxes[0], self._molecules) if self._molecules.periodic else None
        if isinstance(feature, nn.Module):
            feature = Evaluator(feature, cell)
        with activate_cell(cell):
            values, period = feature_of(name, feature, positions)
            if cell is not None and layout.barostat:  # each row has its own box
                for index, box in enumerate(boxes):
                    cell.vectors = box
                    values[index] = feature(positions[index : index + 1].clone()).item()
                cell.vectors = boxes[0]
        if isinstance(feature, Evaluator):
            modules.check_images(name, feature, layout.barostat)
        return values, period

    def _skeletons(self, y: Tensor, meter: Any) -> tuple[np.ndarray, bool]:
        molecules, cvs = self._molecules, list(map(serial.parsed, self._recipe.cvs))
        atoms = solute(serial.parsed(self._recipe.system), cvs, molecules.masses)
        rows = [(self._whole(row).reshape(-1, 3), self._layout.box(row)) for row in host(y)]
        places = [molecules.gathered(row, atoms, box) for row, box in rows]
        return np.array(places), not molecules.tied

    def _sampler(self, dynamics: Dynamics, scheme: str, loose: bool = False) -> OpenMMSampler:
        if scheme not in ("auto", "langevin"):
            raise ValueError(f"scheme must be 'auto' or 'langevin' with OpenMM, but was {scheme!r}")
        assert dynamics.y0 is not None
        dynamics.work = _WORK_PER_ATOM * self._layout.atoms
        options = (self._replicas, self._step, self._box(dynamics.y0), self._whole, loose)
        return OpenMMSampler(dynamics, self._recipe, *options)

    def _identity(self) -> dict[str, Any]:
        named = identity.identity(self._recipe, self._molecules.masses, self._layout.default_box)
        named |= {_REVISION_KEY: 2} if self._is_revised() else {}
        return named | {"step": self._step, "replicas": self._replicas or BATCH}

    def _probe(self, x: Tensor, y: Tensor, meter: Any) -> dict[str, Tensor]:
        """The energy of each PythonForce at y, as XML does not hold the code of its function."""
        if not (python_forces := identity.list_python_forces(self._recipe)):
            return {}
        meter.spend(1)
        row, masses = self._whole(host(y)), self._molecules.masses
        box, positions = self._layout.box(row), row[: 3 * len(masses)].reshape(-1, 3)
        energies = [Isolated([xml], masses, box).energy(positions) for xml in python_forces]
        return {"the energy of a PythonForce": y.new_tensor(energies)}

    def _former_identities(self) -> Iterator[tuple[dict[str, Any], bool]]:
        is_sound, absent = not self._is_revised(), {_REVISION_KEY: None}
        for digest in (identity.contents, lambda pickled: pickled):
            yield identity.texts(self._recipe, digest) | absent, is_sound
        for entries in self._former.identities():
            yield entries | absent, is_sound and self._formerly_sound

    def _is_revised(self) -> bool:
        """Whether earlier releases treated the periodic box wrongly for one of the variables."""
        return any(variable.is_revised for variable in self._variables)

    def _conditions(self, y0: Tensor | None) -> dict[str, Any]:
        """At constant volume, the start's box is part of the model."""
        assert y0 is not None
        box, layout = self._box(y0), self._layout
        if box is None or layout.barostat or same_box(box, layout.default_box):
            return {}
        return {"box": box.round(6).ravel().tolist()}
