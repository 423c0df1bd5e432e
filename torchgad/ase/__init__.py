"""Transition states on any ASE calculator. Needs the extra "ase"."""

try:
    import ase as _ase  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torchgad.ase needs ASE. In a clone of torchgad, run: pip install ".[ase]"'
    ) from error

from torchgad.ase.matching import match
from torchgad.ase.optimizer import Optimizer
from torchgad.ase.potential import Potential

__all__ = ["Optimizer", "Potential", "match"]
