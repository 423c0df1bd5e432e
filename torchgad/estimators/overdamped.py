"""The same stationary law from quicker dynamics, where the drift shows that it is a Gibbs law.

With D = sigma sigmaᵀ / 2 and a constant skew J, the drift b = -(D + J) grad U leaves exp(-U)
stationary (Ma, Chen and Fox, arXiv:1506.04696). Inertia is of this form, and so are gradient flows
whose coordinates have mobilities of their own. The overdamped dy = -P grad U dt + sqrt(2 P) dW has
that law too, for any P. With the inverse of U's mean Hessian, all its modes relax alike.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchgad.core.autograd import pull_back, variable
from torchgad.core.confidence import SINGULAR
from torchgad.core.seeds import normal
from torchgad.core.state import Array, record
from torchgad.estimators.smoothness import MOST_STATES, is_smooth
from torchgad.models.base import SlowFast
from torchgad.models.chart import host
from torchgad.models.dynamics import Dynamics

# J has m² / 2 unknowns, which are fitted at this many states.
_MOST_VARIABLES, _FITTED = 24, 8
# The original dynamics are kept unless their rates span this factor, or their noise misses some.
_STIFF = 6.0


@record
@dataclasses.dataclass(frozen=True)
class Preconditioning:
    diffusion: Array  # D, (m, m)
    score: Array  # (D + J)⁻¹, which turns b into -grad U
    root: Array  # of P, which is root @ rootᵀ


class _Overdamped(SlowFast):
    def __init__(self, inner: Dynamics, preconditioning: Preconditioning) -> None:
        super().__init__()
        self.inner, root = inner.model, preconditioning.root
        self.is_gradient, self.zero_modes = inner.model.is_gradient, inner.model.zero_modes
        matrices = np.stack([(root @ root.T @ preconditioning.score).T, 2**0.5 * root])
        self.gain, self.sigma = torch.from_numpy(matrices).to(inner.device, inner.dtype)

    def slow_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return self.inner.slow_drift(x, y)

    def fast_drift(self, x: Tensor, y: Tensor) -> Tensor:
        return self.inner.fast_drift(x, y) @ self.gain

    def fast_diffusion(self, x: Tensor, y: Tensor) -> Tensor:
        return self.sigma.expand(len(y), -1, -1)

    def fast_energy(self, x: Tensor, y: Tensor) -> Tensor | None:
        return self.inner.fast_energy(x, y)


def preconditioned(dynamics: Dynamics, preconditioning: Preconditioning) -> Dynamics:
    """On the same meter, and in no pool, which would join them with the original dynamics."""
    model = _Overdamped(dynamics, preconditioning)
    return dataclasses.replace(
        dynamics, model=model, channels=dynamics.m, elliptic=True, reversible=True, pool=None
    )


def _coefficients(dynamics: Dynamics, x: Tensor, y: Tensor, reach: float) -> tuple[Array, Array]:
    """D and the Jacobian of b for each row of y, at points up to `reach` from x."""
    rows = dynamics.rows(x, y)
    rows = rows + reach * dynamics.space.unit(normal(tuple(rows.shape), x, 0)).to(y)
    sigma = dynamics.diffusion(rows, y)
    sigma = sigma if sigma.ndim == 3 else sigma.expand_as(y).diag_embed()
    with torch.enable_grad():
        y = variable(y)
        drift = dynamics.drift(rows, y)
    axes = torch.eye(dynamics.m, dtype=y.dtype, device=y.device)
    dynamics.meter.derivative_calls += y.numel()
    slopes = torch.stack([pull_back(drift, y, axis.expand_as(y)) for axis in axes], 1)
    return host(sigma @ sigma.mT / 2), host(slopes)


def _fits(preconditioning: Preconditioning, diffusions: Array, slopes: Array, eps: float) -> bool:
    """Whether D is constant and U's Hessian symmetric, in units in which that is about one."""
    # Constants in a model are often float32.
    root, slack = preconditioning.root, max(1e-6, 1e3 * eps)
    hessians = root.T @ preconditioning.score @ slopes @ root
    sizes = 1 + np.abs(hessians).max((1, 2), keepdims=True)
    symmetric = np.abs(hessians - hessians.transpose(0, 2, 1)) <= slack * sizes
    return bool(symmetric.all()) and np.allclose(diffusions, preconditioning.diffusion, slack, 0.0)


def _skew(diffusion: Array, slopes: Array) -> Array | None:
    """The J that makes B (D + J)ᵀ symmetric for each Jacobian B, unless several would."""
    m = len(diffusion)
    upper = np.triu_indices(m, 1)
    basis = np.zeros((len(upper[0]), m, m))
    basis[np.arange(len(basis)), upper[0], upper[1]] = 1.0
    basis = basis - basis.transpose(0, 2, 1)
    products = slopes @ np.concatenate([[diffusion], basis])[:, None]
    skewed = (products - products.swapaxes(2, 3))[:, :, upper[0], upper[1]]
    columns = skewed.reshape(-1, len(slopes) * len(basis))
    sizes = np.linalg.norm(columns[1:], axis=1) + 1e-300
    entries, _, rank, _ = np.linalg.lstsq(columns[1:].T / sizes, columns[0], rcond=SINGULAR)
    return np.tensordot(entries / sizes, basis, 1) if rank == len(basis) else None


def find_preconditioning(
    dynamics: Dynamics, x: Tensor, y: Tensor, reach: float
) -> Preconditioning | None:
    """From states y (replicas, m), if the drift has the form there and much is to be gained."""
    model = dynamics.model
    plain = not (model.fast_operator or model.noise_covariance or model.slow_operator)
    plain = plain and not getattr(model, "underdamped", False) and not dynamics.noiseless
    if not (plain and dynamics.additive and dynamics.differentiable):
        return None
    if not 1 < dynamics.m <= _MOST_VARIABLES:
        return None
    diffusions, slopes = _coefficients(dynamics, x, y[: 8 * _FITTED], reach)
    if not np.isfinite(slopes).all():
        return None
    rates = np.linalg.eigvals(slopes.mean(0))
    # A mode with no damping keeps its energy, or is free, and so has no Gibbs law.
    spread = np.abs(rates).max() / np.abs(rates.real).min().clip(1e-300)
    if not (_STIFF if dynamics.elliptic else 0) < spread < 1 / SINGULAR:
        return None
    skew = _skew(diffusions[0], slopes[:_FITTED])
    if skew is None:
        return None
    try:
        score = np.linalg.inv(diffusions[0] + skew)
        hessian = -score @ slopes.mean(0)
        units = np.sqrt(np.abs(hessian.diagonal())) + 1e-150
        values, axes = np.linalg.eigh((hessian + hessian.T) / 2 / units / units[:, None])
    except np.linalg.LinAlgError:
        return None
    regular = np.linalg.cond(score / units / units[:, None]) < 1 / SINGULAR
    if not (np.abs(values).min() > SINGULAR and regular):
        return None
    root = (axes / np.sqrt(np.abs(values))) @ axes.T / units[:, None]
    found = Preconditioning(diffusions[0], score, root)
    return found if _fits(found, diffusions, slopes, dynamics.eps) else None


def holds(
    dynamics: Dynamics, preconditioning: Preconditioning, x: Tensor, kept: Tensor, reach: float
) -> bool:
    """Whether the form holds on samples `kept` (snapshots, replicas, m), with no jumps."""
    coefficients = _coefficients(dynamics, x, kept.flatten(0, 1)[-MOST_STATES:], reach)
    fits = _fits(preconditioning, *coefficients, dynamics.eps)
    return fits and is_smooth(dynamics, x, kept, reach, True, (dynamics.drift,))
