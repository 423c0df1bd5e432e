"""Regression on opposite windows, on forces that are drawn around a closed form."""

import numpy as np
import pytest

from torchgad.estimators.force import Force
from torchgad.models.chart import Chart
from torchgad.regression.distortion import distortion
from torchgad.regression.pairs import Pairs, Scales, Slopes, offsets
from torchgad.regression.tracker import Tracker

N, NOISE = 12, 0.05
RATES = np.r_[1.0, -np.geomspace(0.5, 8, N - 1)]
WAYS = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
SLOPE = WAYS * RATES @ WAYS.T
ORIGIN = np.zeros(N)


class Plain(Chart):
    def __init__(self):
        self.shortest_period = np.inf


def scales(symmetric=True):
    return Scales(Plain(), np.ones(N), symmetric)


def windows(force, seed, centre=ORIGIN, rings=(24, 12), noise=NOISE, lag=0.0, size=0.3):
    random, last, items = np.random.default_rng(seed), centre, []
    for ring, count in enumerate(rings):
        for shift in offsets(count, np.full(N, size / 2**ring), np.eye(N), 2 * seed + ring):
            for x in (centre + shift, centre - shift):
                value = force(x) + noise * random.standard_normal(N) - lag * (x - last)
                items.append(Force(last := x, value, noise * np.eye(N)))
    return items


def fitted(items, symmetric=True):
    pairs = Pairs.among(items, ORIGIN, own := scales(symmetric))
    return Slopes.of(*pairs.slopes(), pairs.noise(own), own, np.eye(N))


@pytest.mark.parametrize("seed", range(3))
def test_pairs_are_found_among_other_windows_and_cancel_any_curvature(seed):
    random = np.random.default_rng(seed)
    slope, bend = random.standard_normal((N, N)), random.standard_normal((N, N, N))
    lone = [Force(x, 9 * x, np.eye(N)) for x in random.standard_normal((3, N))]
    items = windows(lambda x: 1 + slope @ x + bend @ x @ x, seed, noise=1e-9)
    found = fitted([*lone, *items[:48], lone[0], *items[48:], *lone], False)
    assert found.jacobian == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_errors_of_the_leading_eigenvalues_are_true(symmetric):
    found = [fitted(windows(SLOPE.__matmul__, seed), symmetric) for seed in range(60)]
    scores = np.array([(one.modes.values.real - RATES)[:2] / one.errors[:2] for one in found])
    assert abs(np.sqrt((scores**2).mean()) - 1) < 4 / (2 * scores.size) ** 0.5


def test_symmetry_halves_the_variance_of_df():
    items = [windows(SLOPE.__matmul__, seed) for seed in range(20)]
    squares = [
        sum(((fitted(w, s).jacobian - SLOPE) ** 2).sum() for w in items) for s in (True, False)
    ]
    assert squares[0] / squares[1] == pytest.approx((N + 1) / N / 2, abs=0.05)


@pytest.mark.parametrize(
    ("change", "lag", "expected"),
    [
        (lambda x: 0, 0.0, (False, False)),
        (lambda x: -0.6 * (x @ x) * x, 0.0, (True, False)),
        (lambda x: 0.3 * (x @ x) * WAYS[:, 1], 0.0, (True, False)),
        (lambda x: 0, 0.4, (False, True)),
    ],
    ids=["linear", "cubic", "curved", "lagging"],
)
@pytest.mark.parametrize("seed", range(4))
def test_a_distortion_is_found_and_named(change, lag, expected, seed):
    items = windows(lambda x: SLOPE @ x + change(x), seed, noise=0.02, lag=lag)
    pairs, order = Pairs.among(items, ORIGIN, scales()), np.abs(RATES).argsort()
    modes = (WAYS.T[order], np.abs(RATES)[order], (WAYS * np.sign(RATES)).T[order])
    assert distortion(pairs, pairs.noise(scales()), modes, (ORIGIN, 1e-4))[:2] == expected


def test_the_filter_follows_a_mode_that_turns_unstable_and_keeps_the_others():
    """Its steps are as long as its offsets, as they are while a search travels."""
    way = WAYS[:, 1]

    def force(x):
        return SLOPE @ x + way * (0.5 * (x @ way) - 2 * np.sin(x @ way))

    tracker = Tracker.of(Pairs.among(windows(force, 0), ORIGIN, scales()), ORIGIN, scales())
    for seed, x in enumerate(np.outer(np.linspace(0.3, np.pi, 10), way), 1):
        pairs = Pairs.among(windows(force, seed, x, rings=[2], size=0.08), x, scales())
        tracker = tracker.at(x, pairs, scales(), 1.0)
    along = (WAYS.T @ tracker.rows[1:] @ WAYS).diagonal()
    assert along[1] == pytest.approx(2.0, abs=0.4)
    assert along[2:] == pytest.approx(RATES[2:], abs=0.3)
