"""Free-energy surfaces of molecules, with OpenMM as the fast process. An optional extra."""

try:
    from openmm import __version__ as _release

    # Earlier releases leave the CPU platform's random stream out of their checkpoints.
    if tuple(map(int, _release.split(".")[:2])) < (8, 3):
        raise ImportError(f"this is {_release}")
except ImportError as error:
    raise ImportError(
        f"torchgad.openmm needs OpenMM 8.3 or later ({error}). It is an optional extra: install "
        "it with `pip install -U openmm`, or `pip install '.[openmm]'` in a checkout of torchgad"
    ) from error

from torchgad.openmm.model import FreeEnergy
from torchgad.openmm.variables import torsion

__all__ = ["FreeEnergy", "torsion"]
