"""Saddle points of dynamics that can only be sampled, with error bars."""

import importlib as _importlib
import typing as _typing

from torchgad import fields, systems, variables
from torchgad.api import schema as _schema
from torchgad.api import sending as _sending
from torchgad.api.barriers import barrier, harmonic_rate
from torchgad.api.fitting import MeanForces, fit_forces
from torchgad.api.kinetics import committor, rate
from torchgad.api.many import find_saddles
from torchgad.api.networks import connect, explore, reaction_path
from torchgad.api.single import SaddleSearch, find_saddle
from torchgad.api.surface import surface
from torchgad.core.status import SearchWarning, Status
from torchgad.engines.compiler.fuser import CompileWarning
from torchgad.engines.simulator import Simulator
from torchgad.estimators.averaged import Averaged
from torchgad.kinetics.committor import Committor
from torchgad.kinetics.constants import Kinetics
from torchgad.landscapes.landscape import Landscape
from torchgad.legacy import names as _names
from torchgad.models.base import SlowFast
from torchgad.models.direct import Potential, VectorField
from torchgad.models.gradient import ExtendedLagrangian, GradientSlowFast
from torchgad.models.rigid import rigid_body_modes
from torchgad.pathways.pathway import Pathway
from torchgad.search.classic.gad import GAD
from torchgad.search.classic.hmm import HMM
from torchgad.search.classic.scm import SCM
from torchgad.search.result import Result
from torchgad.storage.results import load, save

_names.register()
_sending.register()
_schema.register_codecs()

__all__ = [
    "GAD",
    "HMM",
    "SCM",
    "Averaged",
    "Committor",
    "CompileWarning",
    "ExtendedLagrangian",
    "GradientSlowFast",
    "Kinetics",
    "Landscape",
    "MeanForces",
    "Pathway",
    "Potential",
    "Result",
    "SaddleSearch",
    "SearchWarning",
    "Simulator",
    "SlowFast",
    "Status",
    "VectorField",
    "barrier",
    "committor",
    "connect",
    "explore",
    "fields",
    "find_saddle",
    "find_saddles",
    "fit_forces",
    "harmonic_rate",
    "load",
    "rate",
    "reaction_path",
    "rigid_body_modes",
    "save",
    "surface",
    "systems",
    "variables",
]


def __getattr__(name: str) -> _typing.Any:
    if name in ("ase", "openmm"):  # optional extras, so they are imported on first use
        return _importlib.import_module(f"torchgad.{name}")
    raise AttributeError(f"module 'torchgad' has no attribute {name!r}")
