"""The decisions of the search, each as a function of what it has measured."""

import dataclasses
import math
import types

import numpy as np
import pytest

import torchgad
from torchgad import Status
from torchgad.core.status import Stop
from torchgad.estimators.error import ErrorBudget
from torchgad.estimators.force import Force, remaining_share
from torchgad.search.auto import departures, steps, trust, verdict
from torchgad.search.auto.interface import Departure, Evidence, Linearisation, Need
from torchgad.search.problem import pose
from torchgad.spectra.modes import decompose

SADDLE = np.array([[1.0, 3.0], [0.0, -2.0]])
PROBLEM = pose(torchgad.VectorField(lambda x: x), [0.0, 0.0], None)
V = np.eye(2)[:1]
SOUND = Evidence(
    x=np.zeros(2), stderr=np.zeros(2), bound=5e-4, bias=0, share=0.5, values=np.array([1, -2]),
    errors=np.ones(2) / 9, v=V, w=V, near=True, mixed=True, confirmed=True,
)  # fmt: skip


def at(matrix, force=(0.0, 0.0), noise=0.0):
    measured = Force(np.zeros(2), np.array(force), noise * np.eye(2))
    return Linearisation(measured, np.eye(2), matrix.T, decompose(matrix, False), np.zeros(2))


@pytest.mark.parametrize(
    ("changes", "need", "status"),
    [
        ({}, None, Status.CONVERGED),
        ({"mixed": False, "share": 2.0}, Need.MIXING, Status.BUDGET_EXHAUSTED),
        ({"errors": np.array([0.3, 0.1]), "share": 2.0}, Need.INDEX, Status.DEGENERATE),
        ({"share": math.nan}, Need.POSITION, Status.BUDGET_EXHAUSTED),
        ({"confirmed": False}, Need.CONFIRMATION, Status.DEGENERATE),
        ({"near": False}, None, Status.DEGENERATE),
        ({"values": np.array([-1, -2])}, None, Status.WRONG_INDEX),
    ],
)
def test_only_whole_evidence_converges(changes, need, status):
    evidence = dataclasses.replace(SOUND, **changes)
    assert verdict.lacking(evidence) is need and verdict.judge(evidence, PROBLEM)[0] is status


@pytest.mark.parametrize(("force", "noise", "drifts"), [(0.1, 0, 1), (0.1, 0.05, 0), (1e-4, 0, 0)])
def test_a_force_along_a_zero_mode_must_exceed_noise_and_the_error_of_x(force, noise, drifts):
    assert verdict.drifts(at(SADDLE, (force, 9.0), noise), SOUND, V, 1e-3) == drifts


@pytest.mark.parametrize("radius", [0.01, 0.3, 100.0])
def test_the_ascent_is_newtons_step_or_fills_its_radius(radius):
    force, modes = np.array([1.0, 1.0]), decompose(SADDLE, False)
    plan, newton = (
        steps.climb(modes, modes.signs(1), force, radius),
        -np.linalg.solve(SADDLE, force),
    )
    assert np.linalg.norm(plan.step) == pytest.approx(min(radius, np.linalg.norm(newton)), rel=0.03)
    assert plan.limited or plan.step == pytest.approx(newton)
    assert np.sign(modes.left @ plan.step).tolist() == np.sign(modes.left @ newton).tolist()


def test_the_radius_follows_the_misfit_that_noise_does_not_explain():
    def radius(miss, noise):
        misfit = trust.misfit(np.array([[miss], [noise]]), 1.0, True)
        return trust.TrustRegion(1.0, 4.0).after(1.0, misfit, True, True, True).radius

    assert [radius(0.3, 0), radius(0.6, 0), radius(0.6, 0.3)] == pytest.approx([1, 0.5, 4])
    assert radius(math.nan, 0) == 0.25


def test_a_departure_ends_at_an_unstable_mode_along_it():
    def over(heading, matrix):
        return departures.is_over(Departure(np.array(heading), 0, 0), at(matrix), 1)

    assert over([1.0, 0.0], SADDLE) and not over([0.0, 1.0], SADDLE)
    assert not over([1.0, 0.0], -np.eye(2))


def test_an_attempt_whose_force_grows_without_end_is_given_up():
    track = departures.Track.first(1.0, False)
    with pytest.raises(Stop, match="ran off"):
        for k in range(12):
            force = types.SimpleNamespace(x=V[0], value=2.0**k * V[0], noise=V[:0])
            track = track.after(force, 1.0, k + 1.0, True, False)


@pytest.mark.parametrize("order", [1, 2])
def test_the_allowance_covers_a_bias_of_half_the_order_and_no_more(order):
    fine, coarse = 1.0, 2 ** (order / 2)
    left = fine + (fine - coarse) / (2**order - 1)
    assert left == pytest.approx(remaining_share(order) * (coarse - fine))


@pytest.mark.parametrize(("effect", "noise", "factor"), [(1, 0.1, 2), (1, 0.3, 1), (3, 0.1, 4)])
def test_the_step_shrinks_only_for_a_bias_that_is_large_and_proven(effect, noise, factor):
    parts = np.array([[0.1], [effect], [noise], [0.0], [0.0]])
    budget = ErrorBudget(parts[:1], 60, parts[1], parts[2:3], parts[3], parts[4])
    assert budget.remedy(np.ones(1), 2)[0] == factor
