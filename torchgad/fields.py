"""Operators with which a model declares the stiff linear parts of its drifts."""

from torchgad.models.operators import Laplacian, Operator

__all__ = ["Laplacian", "Operator"]
