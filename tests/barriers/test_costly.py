"""A barrier from a few replicas: its nodes, its plan and its end."""

import math

import numpy as np
import pytest

import torchgad
from tests import lines
from torchgad.barriers.integral import Integral, error_of
from torchgad.barriers.line import Line
from torchgad.barriers.regression import Sweep
from torchgad.core.status import Stop
from torchgad.models.check import examine
from torchgad.search.problem import pose


@pytest.mark.parametrize("ripples", [14.5, 16.7, 30.6])
def test_ripples_do_not_alias(ripples):
    arguments, exact, tol = lines.rippled(0, ripples, 0.025, 1.0)
    options = {"replicas": 4, "compile": False, "seed": 0, "max_force_calls": 40_000}
    with pytest.warns(torchgad.SearchWarning, match="BUDGET"):
        found = torchgad.barrier(*arguments, tol=tol, **options)
    assert abs(found.value.item() - exact) < found.error_bound < math.inf


def test_independent_windows_get_neymans_allocation_however_small_the_sample():
    weights, prices = np.array([0.1, 0.3, 0.6]), np.array([1.0, 0.5, 1.0])
    mixing = np.vstack([weights, np.eye(3)])
    sweep, shares = Sweep(1e6 * mixing @ mixing.T, 2.0, prices), weights / prices**0.5
    assert sweep.shared(10.0) == pytest.approx(10 * shares / shares.sum(), rel=1e-4)
    lengths = sweep.least(1e-3, np.geomspace(1e-9, 1e6, 400))
    assert 0.9e-3 < (2 * weights**2 / lengths).sum() <= 1.001e-3
    assert sweep.least(1e-3, [1.0, 10.0]) is None


def test_a_loop_that_spends_and_does_not_gain_says_so():
    def spend(error):
        model, start, _, y0 = lines.smooth(0).arguments
        problem = pose(model, start, y0)
        examine(problem.dynamics, problem.x0, problem.y0)
        line = Line(problem, -problem.x0, None, 1e-9)
        for calls in 2 ** np.arange(10):
            problem.dynamics.meter.force_calls = calls
            line._require_gain(Integral(*[None] * 4, error_of(0, [0, 0], 0, error(calls)), 1))

    spend(lambda calls: calls**-0.5)
    with pytest.raises(Stop, match="error stays near 2.0"):
        spend(lambda calls: 2.0)
