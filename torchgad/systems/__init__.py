"""Ready-made models, written with the public interface alone."""

from torchgad.systems.allen_cahn import AllenCahn
from torchgad.systems.two_dimensional import TwoDimensional

__all__ = ["AllenCahn", "TwoDimensional"]
