"""Checks that a pathway can stand for the current model."""

from __future__ import annotations

import dataclasses
import math

from torchgad.core.confidence import QUANTILE
from torchgad.core.seeds import Seeds, derive
from torchgad.estimators.estimator import LEAST_SIZE, Visit
from torchgad.models.chart import norm
from torchgad.models.verification import ModelVerifier
from torchgad.pathways.pathway import Pathway
from torchgad.search.problem import Problem
from torchgad.search.provenance import find_result_difference, require_stationary
from torchgad.search.result import Result

# A point may be off by this fraction of its thermal width, sqrt(kT / curvature). At a saddle that
# changes the committor by at most 0.08, and kinetics needs no closer position.
_THERMAL_FRACTION = 0.2


def _is_near_root(problem: Problem, point: Result, curvature: float) -> bool:
    """Whether one window shows a root within `problem.tol` of `point`, at less cost than a search.

    Args:
        curvature: the smallest magnitude of an eigenvalue of DF at the point.
    """
    assert point.y is not None
    x, y = point.x.detach().to(problem.x0), point.y.to(problem.x0)
    problem = dataclasses.replace(problem, x0=x, y0=y, seeds=Seeds(derive(problem.seeds.root)))
    estimator = problem.estimator(y)
    force = estimator.measure(Visit(estimator.chart.array(x), LEAST_SIZE, False))
    return norm(force.value) + QUANTILE * norm(force.noise) <= curvature * problem.tol


def require_current_pathway(problem: Problem, verifier: ModelVerifier, pathway: Pathway) -> None:
    """Raise `ValueError` unless what kinetics takes from `pathway` holds for the sampled model.

    That is the positions of its points and, with several saddles, the order of their energies.
    """
    fingerprints = (source.model for source in pathway._measurements if source.model)
    differences = (verifier.compare_fingerprint(own, same_sampling=False) for own in fingerprints)
    difference = next(filter(None, differences), None)
    if difference and len(pathway.saddles) > 1:
        raise ValueError(
            f"pathway must belong to this model, as its energies rank its {len(pathway.saddles)} "
            f"saddles, but it was measured on another: {difference}. Call connect or "
            "reaction_path on this model first"
        )
    kT = float(problem.dynamics.model.kT)
    for name, points in (("saddles", pathway.saddles), ("minima", pathway.minima)):
        for index, point in enumerate(points):
            if find_result_difference(problem, verifier, point) is None:
                continue
            curvature = float(point.eigenvalues.abs().min())
            tol = _THERMAL_FRACTION * math.sqrt(kT / curvature)
            point_problem = dataclasses.replace(problem, tol=tol)
            if not _is_near_root(point_problem, point, curvature):
                require_stationary(point_problem, verifier, f"pathway.{name}[{index}]", point)
