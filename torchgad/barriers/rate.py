"""The harmonic (Eyring-Kramers) rate of escape from a minimum through one saddle."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgad.barriers.adjacency import require_adjacent
from torchgad.barriers.barrier import Barrier, BarrierJob
from torchgad.barriers.fit_error import include_barrier_fit_error
from torchgad.barriers.orbits import compute_log_rotation_volume, integrate_log_orbit_volume
from torchgad.core.status import Status, Stop
from torchgad.estimators.jacobian import Jacobian
from torchgad.estimators.measurements import MOST_VARIABLES, Measurements
from torchgad.estimators.window import covariance_factor
from torchgad.models.chart import Chart, host, norm
from torchgad.models.interfaces import Fitted, Units
from torchgad.models.rigid import RigidBodyModes
from torchgad.models.verification import ModelVerifier
from torchgad.regression import local
from torchgad.regression.fitter import Fitter
from torchgad.search.problem import Problem
from torchgad.search.provenance import require_stationary
from torchgad.search.result import Result
from torchgad.search.sensitivity import Sensitivity
from torchgad.storage.jobs import Job
from torchgad.storage.probes import ProbeStates, select_states

# The standard error of the rate's logarithm that each Hessian, and by default the barrier, may add.
_ERROR = 0.05


@dataclasses.dataclass(frozen=True)
class Rate:
    """value = prefactor · exp(-barrier / kT), per unit of the slow time.

    `stderr` holds the errors of the barrier and of the sampled Hessians, and not that of the
    harmonic approximation, which is of order kT / barrier.
    """

    value: float
    stderr: float
    prefactor: float
    barrier: Barrier
    status: Status = Status.CONVERGED
    message: str = ""
    force_calls: int = 0  # those of the Hessians, and of the barrier unless it was given
    _units: Units = Units()

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def _measurements(self) -> Measurements | None:
        return self.barrier._measurements

    def __repr__(self) -> str:
        return (
            f"rate     {self._units.rate(self.value, self.stderr)}, for overdamped motion on W\n"
            f"factor   {self.prefactor:.4g}\n{self.barrier!r}"
        )


class RateJob(Job):
    """The Hessian at the minimum, then at the saddle, and then the barrier unless it is `given`.

    `root` is the Cholesky factor of the mobility.
    """

    saved = ("terms", "barrier")

    def __init__(
        self,
        problem: Problem,
        points: Sequence[Result],
        kT: float,
        root: Tensor,
        given: Barrier | None,
    ) -> None:
        super().__init__(problem)
        self._kT, self._root, self._given = kT, root, given
        self._barrier_tol = max(2 * _ERROR * kT, problem.dynamics.model._least_energy_tol)
        self._set_points(points)
        # Of each point: its term in the log of the prefactor, the error, and the modes it counts.
        self.terms: list[tuple[float, float, int]] = []

    def _set_points(self, points: Sequence[Result]) -> None:
        problem, self._points = self.problem, points
        self._shift = problem.dynamics.space.wrap(points[1].x.detach().to(problem.x0) - problem.x0)
        energies = [point.energy for point in points]
        self.barrier = BarrierJob(
            problem, self._shift, points[1].y, self._barrier_tol, (), energies
        )

    def update_inputs(self, verifier: ModelVerifier) -> None:
        problem, (minimum, saddle) = self.problem, self._points
        points = [
            require_stationary(problem, verifier, name, point)
            for name, point in (("minimum", minimum), ("saddle", saddle))
        ]
        if points[0] is not minimum or points[1] is not saddle:
            shift = problem.dynamics.space.wrap(
                points[0].x.detach().to(problem.x0) - minimum.x.detach().to(problem.x0)
            )
            self.problem = dataclasses.replace(problem, x0=problem.x0 + shift)
            self._set_points(points)
        if self._given is not None:
            if mismatch := self._find_barrier_mismatch(verifier, self._given):
                warnings.warn(f"barrier {mismatch}, so it is measured again", stacklevel=5)
            # An exact barrier costs no more to evaluate than to verify.
            self._given = self._given if problem.dynamics.sampled and not mismatch else None

    def _find_barrier_mismatch(self, verifier: ModelVerifier, given: Barrier) -> str | None:
        """Return why `given` cannot stand for the barrier between the two points, or None."""
        space, x = self.problem.dynamics.space, self.problem.x0
        if given.profile is None or given.profile.x.shape[1] != len(x):
            return "has no value for these variables"
        for row, point, position in zip((0, -1), self._points, (x, x + self._shift), strict=True):
            # Two estimates of the energy between the barrier's end and the stationary point.
            offset = space.wrap(given.profile.x[row].to(x) - position)
            by_force = float(space.inner(given.profile.force[row].to(x), offset).abs()) / 2
            by_curvature = float(point.eigenvalues.abs().max() * space.norm(offset).item() ** 2) / 2
            if max(by_force, by_curvature) > _ERROR * self._kT:
                return "was measured between other points than minimum and saddle"
        if not self.problem.dynamics.sampled:
            return None
        measured = given._measurements
        if measured is None or measured.model is None or not measured.items:
            return "holds no samples of its own by which to verify its model"
        difference = verifier.compare_fingerprint(measured.model, same_sampling=False)
        return difference and f"was measured on another model ({difference})"

    def get_probe_states(self) -> list[ProbeStates]:
        return [select_states(self.problem.dynamics, point.x, point.y) for point in self._points]

    def step(self) -> None:
        molecule = self.problem.dynamics.model.zero_modes == RigidBodyModes(3)  # may be linear
        if len(self.terms) < 2:
            self.terms = [*self.terms, self._term(self._points[len(self.terms)])]
        elif self.terms[0][2] != self.terms[1][2] and not molecule:
            raise ValueError("minimum and saddle must have equally many zero modes, but have not")
        elif self._given is None:
            self.barrier.step()
        else:
            raise Stop(self._given.status, "" if self._given.converged else self._given.message)

    def _known_slopes(self, chart: Chart, x: Tensor, order: int) -> tuple[Tensor, Tensor] | None:
        """DF and its covariance factor, by regression on the long series of earlier calls."""
        items = [item for item in self.problem.known if item.replicas is not None]
        if len(items) <= 2 * len(x) or len(x) > MOST_VARIABLES:
            return None
        fitter, point = Fitter(chart.periods, order), chart.array(x)
        fitter.begin(np.full(len(x), norm(chart.array(self._shift))), True)
        process = fitter.posterior(items, point[None], max(item.step for item in items) / 2, 1)[0]
        found = local.tangent(process, point, process.data.typical_bias)
        return x.new_tensor(found.jacobian), x.new_tensor(found.slope_noise)

    def _term(self, point: Result) -> tuple[float, float, int]:
        dynamics, x = dataclasses.replace(self.problem.dynamics), point.x.detach().to(self._shift)
        model, chart = dynamics.model, Chart(dynamics)
        if model.slow_operator is None:
            error = float(chart.array(point.stderr.to(x)).max())
            dynamics.resolution = chart.resolution(chart.array(x), np.zeros(len(x)), error, 0.0)
        basis = x.new_tensor(chart.free_bases(x[None])[0])
        orbit = compute_log_rotation_volume(model.zero_modes, x, len(x) - len(basis), self._kT)
        orbit_error = 0.0
        if point.index and len(basis) < len(x) and not isinstance(model.zero_modes, RigidBodyModes):
            start, shift = chart.array(self.problem.x0), chart.array(self._shift)
            orbit, orbit_error = integrate_log_orbit_volume(chart, start, shift, dynamics.eps)

        def weighed(slope: Tensor, noise: Tensor) -> tuple[float, float, int]:
            """The term, its error and the index, from DF in the chart's coordinates."""
            with torch.enable_grad():
                slope = slope.requires_grad_()
                hessian = -basis @ (slope + slope.T) @ basis.T / 2
                curvatures = torch.linalg.eigvalsh(hessian)
                term = curvatures.abs().log().sum() / 2 - orbit
                if point.index:
                    speeds = basis @ self._root
                    term = torch.linalg.eigvalsh(speeds.T @ hessian @ speeds)[0].abs().log() - term
                (sensitivity,) = torch.autograd.grad(term, slope)
            error = float((noise * sensitivity).sum((1, 2)).norm())
            if isinstance(model, Fitted):
                fit_error = model._compute_jacobian_stderr(chart.array(x), host(sensitivity))
                error = math.hypot(error, fit_error)
            return float(term.detach()), error, int((curvatures <= 0).sum())

        def sampled(jacobian: Jacobian) -> tuple[float, float, int]:
            rows = x.new_tensor(chart.matrices(jacobian.dense()))
            return weighed(rows.mean(0), covariance_factor(rows))

        line = self.barrier.line
        known = line and self._known_slopes(chart, x, line.estimator.sampler.order)
        term, error, index = weighed(*known) if known else (0.0, math.inf, 0)
        if not (error <= 2 * _ERROR and index == point.index):
            work = Sensitivity(dataclasses.replace(self.problem, dynamics=dynamics), point.y)
            length = float(dynamics.space.norm(self._shift)) / 4 or 1.0
            term, error, index = sampled(work.jacobian(x, length, lambda j: sampled(j)[1], _ERROR))
        if index != point.index:
            raise ValueError(
                f"the point of index {point.index} has {index} unstable directions on this model. "
                "It must come from a search on the same model"
            )
        return term, math.hypot(error, orbit_error), len(basis)

    @property
    def measurements(self) -> Measurements | None:
        return self.barrier.measurements

    def progress(self) -> tuple[int, dict[str, float]]:
        done, curves = self.barrier.progress()
        return done + len(self.terms), curves

    def outcome(self, stop: Stop) -> Rate:
        dynamics = self.problem.dynamics
        barrier = self._given or include_barrier_fit_error(
            dynamics, self.barrier.outcome(stop), self._barrier_tol
        )
        height, error = barrier.value.item() / self._kT, barrier.stderr.item() / self._kT
        if height <= (0.0 if barrier.converged else -barrier.error_bound / self._kT):
            raise ValueError(
                f"the saddle must lie above the minimum, but lies {height:.3g} kT above"
            )
        if stop.status is Status.CONVERGED:
            minimum, saddle = self._points
            require_adjacent(self.problem, minimum, saddle, barrier.profile, _ERROR * self._kT)
        terms, errors, _ = np.array([*self.terms, *[(math.nan, math.inf, 0)] * 2][:2]).T
        logarithm, error = terms.sum() - math.log(2 * math.pi), math.hypot(error, *errors)
        with np.errstate(over="ignore"):  # the prefactor may overflow where the rate does not
            value, prefactor = np.exp([logarithm - height, logarithm]).tolist()
        imprecise = not error <= 2 * _ERROR
        if isinstance(dynamics.model, Fitted) and stop.status is Status.CONVERGED and imprecise:
            advice = "Add mean forces around and between the two points."
            message = f"The error of the fit is {error:.0%} of the rate. {advice}"
            stop = Stop(Status.BUDGET_EXHAUSTED, message)
        message = stop.message or f"The sampling error is {error:.1%} of the rate."
        ending = (stop.status, message, dynamics.meter.force_calls, dynamics.model._units)
        return Rate(value, value * error, prefactor, barrier, *ending)
