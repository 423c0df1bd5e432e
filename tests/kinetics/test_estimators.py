"""The parts of a rate, each against a closed form."""

from types import SimpleNamespace as Namespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from torchgad.core.seeds import Seeds
from torchgad.engines.sampler import Ensemble
from torchgad.estimators.batch_means import has_mixed, variance_of_mean
from torchgad.kinetics.chain import long_lived
from torchgad.kinetics.constants import basins, constants
from torchgad.kinetics.ladder import bennett
from torchgad.kinetics.passages import SPARSE_PERIOD, extrapolate_flux
from torchgad.kinetics.shots import Flight

quick = settings(max_examples=25, derandomize=True, deadline=None)


@quick
@given(st.integers(2, 6), st.integers(0, 10**6))
def test_the_rates_of_a_chain_are_one_over_its_first_passage_times(states, seed):
    random = np.random.default_rng(seed)
    weights, fluxes = random.normal(0, 2, states), random.normal(-5, 2, states - 1)
    up, down = np.exp(fluxes - weights[:-1]), np.exp(fluxes - weights[1:])
    generator = np.diag(up, 1) + np.diag(down, -1)
    generator -= np.diag(generator.sum(1))
    there = np.linalg.solve(generator[:-1, :-1], -np.ones(states - 1))[0]
    back = np.linalg.solve(generator[1:, 1:], -np.ones(states - 1))[-1]
    found = constants(weights, fluxes, basins(fluxes))
    assert np.exp(-found[0, :2]) == pytest.approx([there, back], rel=1e-6)
    assert np.exp(found[1:, 0]) == pytest.approx(up)


def test_minima_that_exchange_quickly_are_one_basin():
    weights, fluxes = np.log([1.0, 2.0, 1.0]), np.log([1.0, 1e-4])
    assert constants(weights, fluxes, basins(fluxes))[0, 2] == pytest.approx(np.log(1 / 3))


def test_a_shallow_minimum_goes_with_its_barrier_unless_that_is_kept():
    levels = np.array([1.0, 2.5, 0.0, 9.0, 7.0, 8.0, 2.0])
    assert long_lived(levels) == [2, 3, 6] and long_lived(levels, [5]) == [2, 5, 6]
    assert long_lived(np.array([0.0, 1.0, 0.0])) == [0, 1, 2]


@quick
@given(st.floats(1.5, 20.0), st.integers(0, 10**6))
def test_bennetts_ratio_of_two_normal_laws_is_within_its_error(stiffness, seed):
    tight, loose = np.random.default_rng(seed).standard_normal((2, 400, 8))
    found = bennett((stiffness - 1) / 2 * tight**2 / stiffness, (stiffness - 1) / 2 * loose**2)
    error = sum(map(variance_of_mean, found.influences)) ** 0.5
    assert abs(found.log - np.log(stiffness) / 2) < 4 * error < 0.2


def test_batch_means_give_the_variance_of_a_correlated_series_and_refuse_a_short_one():
    kept, noise = 0.95, np.random.default_rng(0).standard_normal((1200, 400))
    series = signal.lfilter([1], [1, -kept], noise, axis=0)[200:]
    exact = 1 / (1 - kept) ** 2 / series.size
    assert variance_of_mean(series) == pytest.approx(exact, rel=4 * (2 / 1600) ** 0.5)
    assert has_mixed(series) and not has_mixed(series[:200])


def test_extrapolation_recovers_the_passage_rate_of_brownian_motion():
    """On a ring of length L, a gap of width g is crossed 1 / (g L) times a step, on average."""
    gap, length, step_count = 6.0, 48.0, 25_000
    walk = np.random.default_rng(0).standard_normal((step_count + 1, 64)).cumsum(0)
    positions = (walk[1:] + walk[:-1]) / 2 + np.linspace(0, length, 64)  # as the overdamped scheme
    labels = np.where(positions % (length / 2) < gap, 0, 1 + positions % length // (length / 2))

    def count_passages(readings):
        counts = [np.count_nonzero(np.diff(column[column > 0])) for column in readings.T]
        return np.reshape(counts, (4, -1)) / step_count

    dense, sparse = count_passages(labels), count_passages(labels[::SPARSE_PERIOD])
    correction = extrapolate_flux(dense, sparse, inertial=False).correction
    assert correction > 0.2
    assert dense.mean() * np.exp(correction) == pytest.approx(2 / (gap * length), rel=0.04)


@pytest.mark.parametrize(("step", "friction"), [(0.01, 1), (0.3, 1), (0.3, 0)])
def test_every_return_counts_within_a_block_and_late_ones_lengthen_the_watch(step, friction):
    """Two shots swing between the cores five times, at intervals of 2.4."""

    def run(ensemble, springs, steps, strides, seed):
        times = ensemble.y[:, 0].numpy() + np.cumsum(strides)[:, None] * steps
        after = Ensemble(torch.from_numpy(times[-1])[:, None], ensemble.carry)
        return after, np.sin(np.minimum(times / 0.75, 5.5 * np.pi))[..., None]

    engine = Namespace(run=run, friction=friction, variables=lambda y: y.numpy().copy())
    windows = Namespace(engine=engine, seeds=Seeds(0), chain=Namespace(lingering=1))
    flight = Flight(
        windows, lambda q: (q[:, 0] > 0.8) * 2 + (q[:, 0] < -0.8) - 1, np.full(2, step), 1
    )
    shots = flight.until_cores(Ensemble(*torch.zeros(2, 2, 1).double()), 100.0)
    changes, _, time = flight.onwards(shots, np.ones(2, bool), 2.5, 0)
    assert shots.ends.tolist() == [1, 1] and changes.tolist() == [5, 5]
    assert time == (5.0 if friction else 2.5)
