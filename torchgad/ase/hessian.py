"""The Hessian by central differences, with Richardson extrapolation along its soft modes."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from torchgad.core.confidence import SIGNIFICANT
from torchgad.core.state import Array
from torchgad.models.binding import bind, choose_dtype
from torchgad.models.chart import Chart, host, norm, svd
from torchgad.models.dynamics import Meter, batches
from torchgad.models.springs import BENDING_LENGTH
from torchgad.spectra.quasi_newton import outside

# A mode is measured again if its curvature may have this relative error, 2.5% in its frequency and
# the rate. It is then refined towards the second value, as further steps cost only two calls each.
_CURVATURE_TOLERANCE, _REFINEMENT_TOLERANCE = 0.05, 0.01
# The displacement of such a mode is halved or doubled at most this many times. From 0.01 Å that
# reaches 0.32 Å, within the length over which the force of a bond is smooth.
_MAX_RESCALINGS = 4


class ForceEvaluator:
    """Evaluates an `ase.Potential` on NumPy arrays, in the dtype that it accepts.

    Use it inside `evaluating(model)`.

    Args:
        x: flat positions (n,) in Å that satisfy the model's constraints.
    """

    def __init__(self, model: Any, x: Array) -> None:
        self.dynamics, start, _ = bind(model, x, None, Meter())
        if not model._external:
            choose_dtype(self.dynamics, start, None)
        self.model, self.x, self.chart = model, x, Chart(self.dynamics)
        self.normals = outside(host(model._held.normals(start[None]))[0], np.zeros((0, len(x))))

    def evaluate_points(self, points: Array) -> tuple[Array, Array]:
        """Return the energies (batch,) in eV and forces (batch, n) in eV/Å at `points`."""
        rows = self.chart.tensor(points).to(self.dynamics.dtype)
        outputs = map(self.model.energy_and_force, batches(rows))
        energies, forces = (host(torch.cat(output)) for output in zip(*outputs, strict=True))
        if not (np.isfinite(energies).all() and np.isfinite(forces).all()):
            distance = np.abs(points - self.x).max()
            raise ValueError(
                f"the force must be finite within {distance:.2g} Å of the point, but is not"
            )
        return energies, forces

    def compute_products(self, directions: Array, delta: float) -> Array:
        """Return the Hessian times each unit row of `directions` (k, n), from 2k force calls."""
        points = self.x + delta * np.concatenate([directions, -directions])
        forward, backward = np.split(self.evaluate_points(points)[1], 2)
        return (backward - forward) / (2 * delta)

    def compute_bases(self) -> tuple[Array, Array]:
        """Return orthonormal rows that span the vibrations at x, and others for the zero modes."""
        modes, is_free = self.chart.restrictions(self.x)[1], ~self.model._held.mask
        basis = np.zeros((int(is_free.sum()) - len(modes), len(self.x)))
        basis[:, is_free] = svd(modes[:, is_free])[2][len(modes) :]
        return basis, outside(modes, self.normals)[: max(len(modes) - len(self.normals), 0)]


@dataclasses.dataclass(frozen=True, eq=False)
class Hessian:
    """The Cartesian Hessian at one point. It is independent of the masses.

    Attributes:
        curvatures, curvature_errors: its rising eigenvalues (k,) in eV/Å², and their errors.
        eigenvectors: orthonormal rows (k, n), which exclude the zero modes.
        normals: orthonormal rows (c, n), the constrained directions other than fixed coordinates.
        zero_modes: orthonormal rows (z, n), the rigid motions that the constraints allow.
        is_free: (n,), false for a fixed coordinate.
        is_nearly_linear: the rotation about the molecular axis was measured as a bend.
    """

    curvatures: Array
    curvature_errors: Array
    eigenvectors: Array
    normals: Array
    zero_modes: Array
    is_free: Array
    is_nearly_linear: bool


def compute_newton_step(
    curvatures: Array, eigenvectors: Array, force: Array
) -> tuple[Array, Array]:
    """Return the step (n,) in Å to the stationary point, and each mode's energy change (k,) in eV.

    Args:
        curvatures, eigenvectors: as in `Hessian`.
        force: (n,) in eV/Å.
    """
    components = eigenvectors @ force
    amplitudes = components / np.where(curvatures == 0, math.inf, curvatures)
    return amplitudes @ eigenvectors, -components * amplitudes / 2


def _extrapolate_products(
    evaluator: ForceEvaluator, directions: Array, delta: float
) -> tuple[Array, Array]:
    """Return the Hessian times `directions` (k, n), and the error (k,) of each curvature.

    A displacement that truncation error dominates is halved, and one that noise dominates is
    doubled, for as long as successive extrapolations agree better.
    """

    def apply_richardson(table: Array) -> tuple[Array, Array]:
        """From products (3, k, n) at displacements h, 2h and 4h."""
        fine, coarse = (4 * table[:-1] - table[1:]) / 3
        # All components estimate the noise, so that one cannot agree by chance.
        rms_change = np.sqrt(((fine - coarse) ** 2).mean(1))
        return coarse, np.maximum(np.abs(((fine - coarse) * directions).sum(1)), rms_change)

    initial = np.stack([evaluator.compute_products(directions, delta * 2.0**k) for k in (-1, 0, 1)])
    products, errors = apply_richardson(initial)

    def exceeds_relative_error(
        estimates: Array, estimate_errors: Array, relative_error: float
    ) -> Array:
        return estimate_errors > relative_error * np.abs((estimates * directions).sum(1))

    is_rescaled = np.zeros(len(directions), dtype=bool)
    for sign in (-1, 1):
        table, is_active = initial, ~is_rescaled
        for exponent in range(2, _MAX_RESCALINGS + 2):
            # Noise only halves with each doubling, so that direction has the looser target.
            target = _REFINEMENT_TOLERANCE if sign < 0 else _CURVATURE_TOLERANCE
            is_active = is_active & exceeds_relative_error(products, errors, target)
            if not is_active.any():
                break
            table = np.roll(table, -sign, axis=0)
            table[1 + sign, is_active] = evaluator.compute_products(
                directions[is_active], delta * 2.0 ** (sign * exponent)
            )
            new_products, new_errors = apply_richardson(table)
            if sign < 0:
                # Halving divides a truncation error by 16, so a small decrease is chance. Errors
                # need not decrease at all while the displacement is wider than the well.
                may_improve = exceeds_relative_error(products, errors, 1 / SIGNIFICANT)
                is_resolved = ~exceeds_relative_error(
                    new_products, new_errors, _CURVATURE_TOLERANCE
                )
                is_improved = (new_errors < errors / 2) | (may_improve & is_resolved)
            else:
                # Likewise a small increase is chance, and not yet truncation error.
                is_improved, may_improve = new_errors < errors, new_errors < SIGNIFICANT * errors
            is_improved &= is_active
            products[is_improved], errors[is_improved] = (
                new_products[is_improved],
                new_errors[is_improved],
            )
            is_rescaled |= is_improved
            is_active &= is_improved | may_improve
    return products, errors


def _refine_soft_modes(
    evaluator: ForceEvaluator, basis: Array, products: Array, delta: float
) -> tuple[Array, Array, Array]:
    """Return `curvatures`, `curvature_errors` and `eigenvectors` of a `Hessian`.

    The softest mode is always measured again. So is every mode whose curvature is not large
    against the asymmetry of the matrix, or against the largest correction so far.

    Args:
        basis, products: orthonormal rows (k, n), and the Hessian times each.
    """
    matrix = products @ basis.T
    curvatures, rotation = np.linalg.eigh((matrix + matrix.T) / 2)
    vectors, error_scale = rotation.T @ basis, norm(matrix - matrix.T) / (2**0.5 * len(matrix))
    columns, errors = np.diag(curvatures), np.zeros(len(matrix))
    is_refined = np.zeros(len(matrix), dtype=bool)
    threshold = np.abs(curvatures).min()
    while True:
        threshold = max(threshold, error_scale / _CURVATURE_TOLERANCE)
        if not (selected := ~is_refined & (np.abs(curvatures) <= threshold)).any():
            break
        refined, errors[selected] = _extrapolate_products(evaluator, vectors[selected], delta)
        columns[selected], is_refined = refined @ vectors.T, is_refined | selected
        error_scale = max(error_scale, float(np.abs(columns.diagonal() - curvatures).max()))
    errors[~is_refined] = error_scale
    # Each off-diagonal entry was measured twice. The more accurate row gets the larger weight.
    variances = errors**2 + np.finfo(float).tiny
    weighted = columns * variances / (variances[:, None] + variances)
    curvatures, rotation = np.linalg.eigh(weighted + weighted.T)
    return curvatures, np.sqrt(errors**2 @ rotation**2), rotation.T @ vectors


def measure_hessian(evaluator: ForceEvaluator, force: Array, delta: float) -> Hessian:
    """Measure the Hessian at `evaluator.x`: two force calls a mode, and six or more a soft one.

    Args:
        force: (n,) at that point, in eV/Å.
        delta: the initial displacement in Å.
    """
    x, is_free = evaluator.x, ~evaluator.model._held.mask
    basis, zero_modes = evaluator.compute_bases()
    if not len(basis):
        empty = np.zeros(0)
        return Hessian(empty, empty, basis, evaluator.normals, zero_modes, is_free, False)
    products = evaluator.compute_products(basis, delta)
    curvatures, rotation = np.linalg.eigh((products @ basis.T + basis @ products.T) / 2)
    step = compute_newton_step(curvatures, rotation.T @ basis, force)[0]
    # A molecule that is linear within the error of x has one rotation fewer, and one bend more.
    evaluator.dynamics.resolution = evaluator.chart.resolution(x, step, delta / 3, BENDING_LENGTH)
    extended_basis, zero_modes = evaluator.compute_bases()
    bends = outside(extended_basis, basis)[: len(extended_basis) - len(basis)]
    if len(bends):
        basis = np.vstack([basis, bends])
        products = np.vstack([products, evaluator.compute_products(bends, delta)])
    spectrum = _refine_soft_modes(evaluator, basis, products, delta)
    return Hessian(*spectrum, evaluator.normals, zero_modes, is_free, bool(len(bends)))
