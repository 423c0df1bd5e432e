"""Measurements pass from one call to the next, and only within one model."""

import dataclasses
import warnings

import pytest
import torch

import torchgad
from tests.restrained import smoothed, stationary
from tests.search.test_auto import Noisy
from tests.suite import tensor
from torchgad import SearchWarning, barrier, find_saddle

KAPPA, KT = 40.0, 0.3


def wells(height=2.0):
    return torchgad.ExtendedLagrangian(
        lambda y: height * (y[:, 0] ** 2 - 1) ** 2 + 0.3 * y[:, 0], lambda y: y, KAPPA, KT
    )


def energy(x):
    return smoothed(x, lambda u: 2 * (u**2 - 1) ** 2 + 0.3 * u, kappa=KAPPA, kT=KT)


def climb(model, **options):
    return find_saddle(model, [-1.0], [-1.0], v0=[1.0], tol=0.02, seed=0, **options)


@pytest.mark.parametrize("replicas", [None, 4])
def test_what_is_known_is_not_paid_for_again_even_from_a_file_or_a_dataset(replicas, tmp_path):
    first = climb(wells(), replicas=replicas)
    torchgad.save(first, tmp_path / "first.pt")
    for known in (torchgad.load(tmp_path / "first.pt"), torchgad.MeanForces(first, first)):
        again = climb(wells(), replicas=replicas, known=known)
        assert again.converged and abs(again.x - stationary(energy, -0.5, 0.5)) < 0.02
        assert again.force_calls < 0.8 * first.force_calls


def test_another_models_measurements_are_left_out_with_a_warning():
    other, alone = climb(wells(2.1), replicas=4), climb(wells(), replicas=4)
    with pytest.warns(UserWarning, match="another model"):
        result = climb(wells(), replicas=4, known=[other])
    assert torch.equal(result.x, alone.x)
    with pytest.raises(TypeError, match="known must be"):
        climb(wells(), known=[tensor([0.0])])


@pytest.mark.parametrize("replicas", [None, 4])
def test_a_barrier_that_is_known_costs_only_the_checks(replicas):
    options = {"tol": 0.05, "replicas": replicas}
    first = barrier(wells(), [-1.0], [0.0], [-1.0], seed=0, **options)
    back = barrier(wells(), [0.0], [-1.0], [0.0], seed=0, known=first, **options)
    exact = energy(0.0) - energy(-1.0)
    assert first.converged and abs(first.value - exact) < first.error_bound
    assert back.converged and abs(back.value + exact) < back.error_bound
    assert back.force_calls < 100 < first.force_calls


def untested(found):
    """Its windows as those of work that was cut short before its tests of mixing."""
    items = tuple(dataclasses.replace(item, tested="") for item in found._measurements.items)
    return dataclasses.replace(found._measurements, items=items)


def test_windows_that_passed_no_test_of_mixing_spare_none():
    line, options = (wells(), [-1.0], [0.0], [-1.0]), {"tol": 0.05, "replicas": 4, "seed": 0}
    assert barrier(*line, known=untested(barrier(*line, **options)), **options).force_calls > 3000
    top = climb(wells(), replicas=4)
    spared, tested = (climb(wells(), replicas=4, known=known) for known in (top, untested(top)))
    assert tested.force_calls > spared.force_calls + 3000


def test_a_result_as_an_end_brings_its_measurements_and_a_changed_model_drops_them_quietly():
    top = climb(wells(), replicas=4)
    errors = []
    for seed in range(2):
        options = {"tol": 0.3, "seed": seed, "replicas": 4}
        brought, plain = (barrier(wells(), [-1.0], end, [-1.0], **options) for end in (top, top.x))
        assert abs(brought.value - (energy(top.x.item()) - energy(-1.0))) < brought.error_bound
        errors.append(torch.cat([line.profile.force_stderr[-1] for line in (brought, plain)]))
    with_them, without = sum(errors)
    assert with_them < without / 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lower = barrier(wells(1.0), [-1.0], top, [-1.0], **options)
    assert lower.value < 0.7 * brought.value


def test_a_regression_barrier_catches_hysteresis():
    def potential(x, y):
        return 3 * (y[:, 0] ** 2 - 1) ** 2 - x[:, 0] * y[:, 0] + 15 * y[:, 1:].square().sum(1)

    model, y0 = torchgad.GradientSlowFast(potential, 0.05), [-1.0] + [0.0] * 12
    with pytest.warns(SearchWarning, match="not mixed"):
        found = barrier(model, [0.0], [10.0], y0, seed=0, replicas=4, max_force_calls=60_000)
    assert found.stderr.isinf()


def test_a_regression_barrier_has_a_gradient():
    height = torch.nn.Parameter(tensor(2.0))
    barrier(wells(height), [-1.0], [0.0], [-1.0], tol=0.1, seed=0, replicas=4).value.backward()

    def exact(h):
        ends = (
            smoothed(x, lambda u: h * (u**2 - 1) ** 2 + 0.3 * u, kappa=KAPPA, kT=KT)
            for x in (0.0, -1.0)
        )
        return next(ends) - next(ends)

    assert height.grad.item() == pytest.approx(float(exact(2.01) - exact(1.99)) / 0.02, rel=0.02)


def test_an_exploration_takes_what_is_known():
    model = Noisy(lambda x: -x)
    sharp = find_saddle(model, [0.1], [0.0], index=0, tol=0.02, seed=0, replicas=4)
    options = {"tol": 0.2, "seed": 1, "replicas": 4, "max_force_calls": 16_000}
    with pytest.warns(SearchWarning, match="BUDGET"):
        alone, told = (
            torchgad.explore(model, [0.1], [0.0], known=k, **options) for k in ([], sharp)
        )
    assert told.minima[0].error_bound < 0.03
    assert told.minima[0].force_calls < alone.minima[0].force_calls / 3


@pytest.mark.parametrize(
    ("force", "exact"),
    [
        (lambda x: 8 * torch.exp(-((x - 0.4) ** 2) / 8e-4), -0.16 * (2 * torch.pi) ** 0.5),
        (lambda x: (x > 0.37).to(x), -0.63),
    ],
)
def test_a_regression_barrier_does_not_smooth_a_peak_or_a_jump_away(force, exact):
    model = Noisy(force)
    model.is_gradient = True
    found = barrier(model, [0.0], [1.0], [0.0], tol=0.05, seed=0, replicas=4)
    assert found.converged and abs(found.value - exact) < found.error_bound
