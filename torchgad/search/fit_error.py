"""Adds the error of a fitted model's own force to a stationary point that was found on it."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch

from torchgad.core.confidence import QUANTILE, SIGNIFICANT
from torchgad.core.status import Status, Stop
from torchgad.models.chart import Chart, host, norm
from torchgad.models.dynamics import Meter
from torchgad.models.evaluation import Evaluator
from torchgad.models.interfaces import Fitted
from torchgad.search.problem import Problem
from torchgad.search.result import Finding

_ADVICE = "add mean forces measured near x, or refine x on the sampled model."


def include_fit_error(problem: Problem, finding: Finding, stop: Stop) -> tuple[Finding, Stop]:
    """Return the finding with the fit's error in its errors, and the status that this supports.

    Both are unchanged unless the model is `Fitted` and the search has established an index.
    """
    model = problem.dynamics.model
    if not isinstance(model, Fitted) or finding.index is None:
        return finding, stop
    stderr = finding.stderr
    assert stderr is not None and finding.eigenvalues is not None
    dynamics = dataclasses.replace(problem.dynamics, meter=Meter(), pool=None)
    chart = Chart(dynamics)
    x, basis = chart.array(finding.x), chart.free_bases(finding.x[None])[0]
    jacobian = basis @ Evaluator(dynamics, chart, False).derivative(x, basis).jacobian @ basis.T
    eigenvalues, right = np.linalg.eig(jacobian)
    # To first order an eigenvalue changes by <w, dJ v>, for its left and right eigenvectors.
    modes = zip(np.linalg.pinv(right) @ basis, right.T @ basis, strict=True)
    errors = np.array([model._compute_jacobian_stderr(x, np.outer(w, v).real) for w, v in modes])
    nearest = np.abs(host(finding.eigenvalues)[:, None] - eigenvalues).argmin(1)
    reported_errors = torch.from_numpy(errors[nearest]).to(finding.x.device)
    if finding.eigenvalue_stderr is not None:
        reported_errors = reported_errors.hypot(finding.eigenvalue_stderr)
    finding = dataclasses.replace(finding, eigenvalue_stderr=reported_errors)
    relative_errors = errors / np.abs(eigenvalues.real).clip(1e-300)
    worst = int(relative_errors.argmax())
    if not SIGNIFICANT * relative_errors[worst] < 1:
        message = (
            "The data do not establish a stationary point here: on the fitted surface an "
            f"eigenvalue is {eigenvalues[worst].real:.3g} ± {errors[worst]:.2g}. "
            f"To resolve it, {_ADVICE}"
        )
        unresolved = dataclasses.replace(finding, stderr=None, error_bound=math.inf, index=None)
        interrupted = stop.status is Status.INTERRUPTED
        return unresolved, stop if interrupted else Stop(Status.DEGENERATE, message)
    force_factor = model._compute_force_factor(x)
    position_factor = np.linalg.solve(jacobian, basis @ force_factor.T).T @ basis
    # The true slope may be smaller than the fitted one, which magnifies the error of x.
    multiplier = QUANTILE / (1 - QUANTILE * relative_errors[worst])
    bound = finding.error_bound + multiplier * norm(position_factor)
    tol_fraction = finding.error_bound / problem.tol
    tol_fraction += multiplier * norm(position_factor / problem.semi_axes(chart))
    stderr = stderr.hypot(chart.tensor(np.linalg.norm(position_factor, axis=0)))
    if stop.status is Status.CONVERGED:
        message = f"The error of the fit leaves x within {bound:.1e} of the stationary point"
        stop = Stop(Status.CONVERGED, f"{message} (tol = {problem.tol_text}).")
        if tol_fraction > 1:
            advice = f"and not tol = {problem.tol_text}. Pass a larger tol, {_ADVICE}"
            stop = Stop(Status.BUDGET_EXHAUSTED, f"{message}, {advice}")
    return dataclasses.replace(finding, stderr=stderr, error_bound=float(bound)), stop
