"""The noise and the memory of a short series, from its slowest waves.

This is the sine multitaper estimate of a spectrum near zero frequency (Riedel and Sidorenko).
"""

from __future__ import annotations

import functools

import numpy as np
import scipy

from torchgad.core.state import Array


@functools.lru_cache(maxsize=64)
def tapers(blocks: int, count: int) -> Array:
    """Orthogonal weights (count, blocks) of one size, from the slowest sines.

    The first gives a mean, and the others have mean zero. All fade at the ends, since a window
    that is cut off sharply catches part of every fast oscillation.
    """
    sines = np.sin(np.pi * np.outer(np.arange(1, count + 1), np.arange(blocks) + 0.5) / blocks)
    basis = np.linalg.qr(np.vstack([sines.sum(1) @ sines, sines[1:]]).T)[0].T
    return basis / basis[0].sum()


def contrasts(terms: Array) -> Array:
    """From tapered sums (count, replicas, n), rows that each vary as one replica's mean does.

    They are the differences between the replicas, and then each one's waves, the slowest first.
    """
    return np.concatenate([scipy.fft.dct(terms[0], axis=0, norm="ortho")[1:], *terms[1:]])


def exceeds(rows: Array, others: Array, ratio: float, alarm: float) -> bool:
    """Whether, in any column, the rows surely have more than `ratio` times the others' power."""
    if not (len(rows) and len(others)):
        return False
    limit = ratio * scipy.special.fdtri(len(rows), len(others), 1 - alarm / rows.shape[1])
    return bool(((rows**2).mean(0) > limit * (others**2).mean(0)).any())


def shrunk(covariance: Array, freedom: float) -> Array:
    """With its correlations shrunk by the share that is chance (Schäfer and Strimmer).

    A regression would lean on whichever combination happened to look quiet, and so overrate itself.
    """
    sizes, apart = np.sqrt(covariance.diagonal()) + 1e-150, ~np.eye(len(covariance), dtype=bool)
    squares = (covariance / sizes / sizes[:, None])[apart] ** 2
    chance = ((1 - squares) ** 2).sum() / freedom / max(squares.sum(), 1e-300)
    return covariance * (1 - min(chance, 1.0) * apart)
