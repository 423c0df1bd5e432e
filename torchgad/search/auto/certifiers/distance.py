"""How far the root lies from x, by products with DF alone.

A guess of DF would take every mode that it has not met for a stiff one. So the products solve for
the way to the root, and whatever force they leave is taken to act on the softest mode.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array
from torchgad.models.chart import norm, svd
from torchgad.search.auto.surrogates.inertia import Products
from torchgad.search.auto.verdict import slope_error
from torchgad.spectra.modes import Spectrum

# A stable mode that the products have passed over may be this much softer than any that they met.
_SOFTER = 2.0


class Distance(NamedTuple):
    step: Array  # as the products give it, or as the model of DF does if that is longer
    residual: Array  # the force that this leaves
    unseen: float  # the most that so much force adds
    noise: Array  # of each entry of x
    cover: float  # the factor by which the errors of the products may shorten the first two

    @staticmethod
    def of(
        force: Array, newton: Array, noise: Array, known: Products, found: Spectrum, symmetric: bool
    ) -> Distance:
        """`newton` is the model's step, which has the sharper values of the soft modes."""
        mixes, sizes, images = svd(known.images, full_matrices=False)
        # A symmetric DF shrinks no vector more than its softest mode, whatever noise suggests.
        least = max(min(*np.abs(found.values), math.inf if symmetric else sizes[-1]), 1e-150)
        step = -(mixes @ (images @ force / sizes.clip(least))) @ known.directions
        residual = force - images @ force @ images
        cover = 1 / (1 - min(2 * slope_error(found), 0.5))
        unseen = _SOFTER * norm(residual) / least
        return Distance(max(step, newton, key=norm), residual, unseen, noise, cover)

    def parts(self, axes: Array | float) -> tuple[float, float, float]:
        """Of the bound, in the norm of an ellipsoid: the step's, the unseen and the noise's."""
        unseen = self.cover * self.unseen / float(np.min(axes))
        return self.cover * norm(self.step / axes), unseen, SIGNIFICANT * norm(self.noise / axes)
