"""Mean forces from arrays and pathways, and the surface that they give."""

import math

import numpy as np
import pytest
import torch

import torchgad
from tests import lines
from tests.fixtures.write import KINETIC_CASE, named
from tests.suite import NonNormal
from torchgad import MeanForces, SearchWarning, Status, surface

COSTLY = {"replicas": 4, "seed": 0, "tol": 0.05}


def scattered(force, reach=1.3):
    x = reach * (2 * torch.quasirandom.SobolEngine(2).draw(128).double() - 1)
    noise = 0.02 * torch.randn_like(x)
    return MeanForces(x=x.numpy(), force=force(x) + noise, force_stderr=0.02)


def assert_follows(found, force, x):
    scores = (found.force(x) - force(x)) / found.stderr(x)
    assert scores.abs().max() < 4 and scores.square().mean() > 0.1


def test_a_weighted_periodic_gradient_gives_a_potential_with_its_saddle():
    model = torchgad.Potential(lambda x: x[:, 0].cos() + x[:, 1] ** 2, period=[math.tau, None])
    model.norm_weights = [2.0, 0.5]
    found = surface(model, scattered(model.force, 2.8))
    assert isinstance(found, torchgad.Potential) and found.stderr([0, 9.0])[1] > 1
    assert_follows(found, model.force, 4 * torch.rand(40, 2, dtype=torch.float64) - 2)
    saddle = torchgad.find_saddle(found, [0.4, 0.3], tol=0.3)
    assert saddle.converged and saddle.x.abs().max() < 0.05


def test_a_flow_gives_a_vector_field():
    def force(x):
        return torch.stack([x[:, 1].sin(), -x[:, 0] - x[:, 1] ** 3], 1)

    found = surface(NonNormal(), scattered(force))
    assert isinstance(found, torchgad.VectorField)
    assert_follows(found, force, 2 * torch.rand(40, 2, dtype=torch.float64) - 1)


def test_a_pathway_gives_its_barrier_again_and_pays_for_its_rate():
    model = lines.smooth(0).arguments[0]
    path = torchgad.connect(model, [-1.0], [1.0], [0.0] * 2, **COSTLY)
    assert np.diff(np.sort(MeanForces(path).x[:, 0])).max() < 0.3
    found = surface(model, path)
    fitted = torchgad.barrier(found, [-1.0], [0.0], tol=0.05)
    assert fitted.converged and abs(fitted.value - 1) < min(fitted.error_bound, 0.02)
    with pytest.raises(ValueError, match="no mean force of this model"), pytest.warns(UserWarning):
        surface(lines.Odd(lambda x: -x), path)
    ends, options = (path.minima[0], path.saddles[0]), {"known": path, "replicas": 4}
    again = torchgad.barrier(model, *ends, tol=0.02, **options)
    assert again.force_calls < 100 and abs(again.value - 1) < again.error_bound + 0.005
    rate = torchgad.harmonic_rate(model, *ends, kT=0.2, **options)
    assert rate.converged and rate.force_calls < 100
    assert abs(rate.value - 32**0.5 / math.tau * math.exp(-5)) < 4 * rate.stderr < rate.value / 2


@pytest.mark.parametrize(("shift", "most"), [(0.0, 0.8), (0.1, 0.8), (0.2, 1.5)])
def test_arrays_guide_the_travel_and_wrong_ones_do_not_move_the_answer(shift, most):
    """The last are so wrong that the search runs off, and begins again without them."""

    def force(x):
        return torch.stack([-4 * x[:, 0] * (x[:, 0] ** 2 - 1), -2 * x[:, 1]], 1)

    def calls(**options):
        found = torchgad.find_saddle(lines.Odd(force, 1.0), [-1, 0], [0] * 4, v0=[1, 0], **options)
        assert found.converged and found.x.norm() < found.error_bound
        return found.force_calls

    torch.manual_seed(0)
    assert calls(known=scattered(lambda x: force(x - shift)), **COSTLY) < most * calls(**COSTLY)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"x": [[0.0]]}, "together"),
        ({"x": [0.0], "force": [0.0]}, r"\(points, n\)"),
        ({"x": [[0.0]], "force": [[math.nan]]}, "force must be finite"),
        ({"x": [[0.0]], "force": [[1.0]], "force_stderr": -1}, "negative"),
    ],
)
def test_bad_arrays_are_named(arrays, words):
    with pytest.raises(ValueError, match=words):
        MeanForces(**arrays)


DOUBLE_WELL = torchgad.Potential(lambda x: (x[:, 0] ** 2 - 1) ** 2)


def fit_surface(model, x, noise=0.05, seed=0):
    """Fit the forces of `model` at the rows of x, with Gaussian errors of size `noise`."""
    errors = noise * torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(x.shape)))
    return surface(model, MeanForces(x=x, force=model.force(x) + errors, force_stderr=noise))


def build_grid(*intervals):
    return torch.cat([torch.linspace(*ends, 20, dtype=torch.float64) for ends in intervals])[
        :, None
    ]


@pytest.fixture(scope="module")
def fitted_well():
    return fit_surface(DOUBLE_WELL, build_grid((-1.3, 0.0), (0.05, 1.3)))


def test_search_on_a_fitted_surface_does_not_converge_outside_the_data():
    fitted = surface(KINETIC_CASE.model(), torchgad.load(named("tagged result", 1))[1][0])
    with pytest.warns(SearchWarning):
        outside = torchgad.find_saddle(fitted, [3.0], seed=0)
    assert not outside.converged and outside.error_bound == math.inf
    inside = torchgad.find_saddle(fitted, [0.2], tol=0.05, seed=0)
    assert inside.converged and inside.x.item() == pytest.approx(0.036, abs=0.01)


@pytest.mark.parametrize("method", ["auto", "gad"])
def test_search_on_a_fitted_surface_reports_the_error_of_the_fit(fitted_well, method):
    with pytest.warns(SearchWarning, match="error of the fit"):
        saddle = torchgad.find_saddle(fitted_well, [0.2], method=method)
    expected_stderr = fitted_well.stderr([0.0]).item() / 4
    assert saddle.index == 1 and saddle.stderr.item() == pytest.approx(expected_stderr, rel=0.1)
    assert abs(saddle.x) < saddle.error_bound
    assert abs(saddle.eigenvalues - 4) < 4 * saddle.eigenvalue_stderr < 1


def test_barrier_and_rate_on_a_fitted_surface_converge_only_within_the_data(fitted_well):
    inside = torchgad.barrier(fitted_well, [-1.0], [0.0], tol=0.05)
    assert inside.converged and abs(inside.value - 1) < inside.error_bound
    with pytest.warns(SearchWarning, match="exceeds tol"):
        assert not torchgad.barrier(fitted_well, [-1.0], [3.0]).converged
    points = [torchgad.find_saddle(fitted_well, [i - 0.9], index=i, tol=0.05) for i in (0, 1)]
    rate = torchgad.harmonic_rate(fitted_well, *points, kT=0.3)
    expected_rate = 32**0.5 / math.tau * math.exp(-1 / 0.3)
    assert rate.converged and abs(rate.value - expected_rate) < 4 * rate.stderr
    with pytest.warns(SearchWarning, match="error of the fit"):
        assert not torchgad.harmonic_rate(fitted_well, *points, kT=0.02).converged


def test_connect_on_a_fitted_surface_converges_only_along_the_data(fitted_well):
    pathway = torchgad.connect(fitted_well, [-1.0], [1.0], seed=0)
    assert pathway.converged and abs(pathway.barrier - 1) < 4 * pathway.barrier_stderr < 0.1
    clusters = fit_surface(DOUBLE_WELL, build_grid((-1.1, -0.9), (-0.1, 0.1), (0.9, 1.1)), 0.03)
    saddle = torchgad.find_saddle(clusters, [0.05], tol=0.2)
    for run in (
        lambda: torchgad.connect(clusters, [-1.0], [1.0], seed=0, max_force_calls=400),
        lambda: torchgad.reaction_path(clusters, saddle, seed=0),
    ):
        with pytest.warns(SearchWarning, match="data do not establish this chain"):
            across_gaps = run()
        assert not across_gaps.converged and across_gaps.barrier is None


def test_explore_on_a_fitted_surface_lists_only_supported_points(fitted_well):
    with pytest.warns(SearchWarning, match="others may be missing"):
        landscape = torchgad.explore(fitted_well, [-1.0], tol=0.05, seed=0)
    positions = sorted(point.x.item() for point in landscape.minima + landscape.saddles)
    assert landscape.status is Status.DEGENERATE
    assert positions == pytest.approx([-1, 0, 1], abs=0.02)
    assert min(landscape.connections[0].barrier_stderr) > 1e-3
    rotor = torchgad.Potential(lambda x: x[:, 0].cos(), period=math.tau)
    assert torchgad.explore(fit_surface(rotor, build_grid((-3, 3))), [3.0], tol=0.2).complete
