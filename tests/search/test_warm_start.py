"""A search that follows its point while the model changes."""

import copy
import itertools

import numpy as np
import pytest
import torch

import torchgad
from tests import drifting, lines
from tests.dense import Dense, Drawn
from torchgad import SaddleSearch, SearchWarning


@pytest.mark.parametrize("kind", ["cheap", "costly"])
def test_a_warm_search_costs_a_third_and_its_error_bar_holds(kind):
    (cold, _), *warm = itertools.islice(drifting.follow(kind), 4)
    for found, saddle in warm:
        assert found.converged and (found.x - saddle).norm() < found.error_bound
    assert np.mean([found.force_calls for found, _ in warm]) < cold.force_calls / 3


def test_a_costly_exact_force_and_many_variables_keep_their_df():
    model, start = lines.black_box(0, 30, True, 0.0)
    field, shift = model.field, torch.zeros(30, dtype=torch.float64)
    model.field = lambda x: field(x - shift)
    search = SaddleSearch(model, warm_start=True, seed=0)
    cold = search(start)
    shift += 1e-3
    warm = search(start)
    assert warm.converged and (warm.x - shift).norm() < 1e-3 and warm.force_calls < cold.force_calls

    dense = Dense(18, 0)
    search = SaddleSearch(Drawn(dense), warm_start=True, tol=dense.tol, replicas=2, seed=0)
    cold = search(dense.start, [0.0])
    dense.saddle = dense.saddle + 0.05
    warm = search(dense.start, [0.0])
    assert warm.converged and (warm.x - dense.saddle).norm() < warm.error_bound
    assert warm.force_calls < cold.force_calls


class Washboard(torch.nn.Module):
    """The saddle at arcsin(tilt) ends at a tilt of 1. A deeper one further on outlasts it."""

    def __init__(self):
        super().__init__()
        self.tilt = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, x):
        first = x[:, 0]
        return first.cos() + self.tilt * first + x[:, 1] ** 2 + 3 * (-((first - 4) ** 2) * 4).exp()


@pytest.mark.parametrize("kind", ["exact", "black box", "sampled"])
def test_it_stops_at_a_fold_and_goes_on_from_the_last_good_point(kind):
    energy, y0, options = Washboard(), None, {"tol": 0.03}
    model = plain = torchgad.Potential(energy)
    if kind == "black box":
        model = torchgad.VectorField(lambda x: plain.force(x.detach()).detach().numpy())
    if kind == "sampled":
        model, y0 = torchgad.ExtendedLagrangian(energy, lambda y: y, 200.0, 0.01), [0.1, 0.1]
    search = SaddleSearch(model, warm_start=True, seed=0, **options)

    def at(tilt):
        torch.nn.init.constant_(energy.tilt, tilt)
        return search([0.1, 0.1], y0)

    for tilt in (0.0, 0.4, 0.7, 0.9):
        assert at(tilt).x[0].item() == pytest.approx(np.arcsin(tilt), abs=0.03)
    with pytest.warns(SearchWarning, match="fold"):
        assert not at(1.1).converged
    assert at(0.85).x[0].item() == pytest.approx(np.arcsin(0.85), abs=0.03)


def test_a_warm_point_has_its_gradient_and_reset_forgets_it():
    energy = Washboard()
    search = SaddleSearch(torchgad.Potential(energy), warm_start=True, tol=1e-8)
    search([0.1, 0.1])
    torch.nn.init.constant_(energy.tilt, 0.6)
    search([4.0, 0.0]).x[0].backward()
    assert energy.tilt.grad.item() == pytest.approx(1 / 0.8, rel=1e-5)
    assert copy.deepcopy(search).float()([4.0, 0.0], tol=1e-3).x[0] < 1
    search.reset()
    assert search([4.0, 0.0]).x[0] > 3
    with pytest.raises(ValueError, match="warm_start"):
        SaddleSearch(search.model, warm_start="yes")


@pytest.mark.parametrize(("replicas", "budget"), [(None, 1_000_000), (4, 40_000)])
def test_warm_start_detects_a_well_that_has_come_to_dominate(replicas, budget):
    model = drifting.TiltedFastWell(12.0, 16.0)
    options = {"tol": 0.05, "replicas": replicas, "max_force_calls": budget, "seed": 0}
    search = SaddleSearch(model, warm_start=True, **options)
    assert search([-1.0], [-1.0]).converged
    model.tilt = -1.0
    with pytest.warns(SearchWarning, match="mix"):
        assert not search([-1.0], [-1.0]).converged


class TwoStates(torchgad.Simulator):
    """The state +1 decays to -1 until `is_trapped` is set."""

    is_trapped = False

    def simulate(self, x, y, steps, seed):
        state = y if self.is_trapped else -y.abs()
        noise = np.random.default_rng(seed).standard_normal((steps, 1))
        return x - state + 0.3 * x.new_tensor(noise), state


def test_warm_start_repeats_the_test_that_different_rows_of_y0_make():
    model = TwoStates()
    search = SaddleSearch(model, warm_start=True, tol=0.05, max_force_calls=30_000, seed=0)
    assert search([-1.0], [[-1.0], [1.0]]).x.item() == pytest.approx(-1, abs=0.05)
    model.is_trapped = True
    with pytest.warns(SearchWarning, match="mix"):
        assert not search([-1.0], [[-1.0], [1.0]]).converged


@pytest.mark.parametrize("later_tol", [1e-3, 2e-3])
def test_long_newton_step_near_a_fold_does_not_reach_the_next_saddle(later_tol):
    """Far from the origin, the first guess of the length over which F bends is many periods."""
    generator, tilt = np.random.default_rng(0), [0.0]

    def compute_force(x):
        offsets = x.detach().numpy() - 1000
        return (np.sin(offsets) + 0.2 * offsets - tilt[0]) * generator.normal(1, 1e-7)

    for final_tilt in np.linspace(1.4, 2.6, 7):
        search = SaddleSearch(torchgad.VectorField(compute_force), warm_start=True, seed=0)
        for tilt[0] in (0.0, 0.7, 1.3):
            assert search([1000.1]).x.item() < 1001.8
        tilt[0] = final_tilt
        with pytest.warns(SearchWarning, match="fold"):
            assert not search([1000.1], tol=later_tol).converged


def test_checkpoint_of_a_warm_search_holds_its_latest_call(tmp_path):
    energy, options = Washboard(), {"checkpoint": tmp_path / "search.pt", "tol": 1e-6, "seed": 0}
    search = SaddleSearch(torchgad.Potential(energy), warm_start=True, **options)
    for tilt in (0.0, 0.0, 0.3):
        torch.nn.init.constant_(energy.tilt, tilt)
        assert search([0.1, 0.1]).x[0].item() == pytest.approx(np.arcsin(tilt), abs=1e-6)
    torch.nn.init.constant_(energy.tilt, 0.6)
    with pytest.warns(SearchWarning, match="INTERRUPTED"):
        interrupted = search([0.1, 0.1], callback=lambda report: report.step == 2)
    resumed = SaddleSearch(search.model, warm_start=True, **options)([0.1, 0.1])
    assert resumed.x[0].item() == pytest.approx(np.arcsin(0.6), abs=1e-6)
    assert resumed.history[0].x.equal(interrupted.history[0].x)
