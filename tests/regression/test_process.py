import numpy as np
import pytest

from torchgad.estimators.multitaper import contrasts, tapers
from torchgad.regression import local
from torchgad.regression.process import Data, Kernel, Process


def drawn(seed, points=12):
    """A random kernel, and data that are a sample of it plus noise."""
    source = np.random.default_rng(seed)
    n, gradient = int(source.integers(1, 4)), bool(seed % 2)
    lengths = np.exp(source.normal(size=n))
    periods = np.where(source.random(n) < 0.5, 6 * lengths, 0.0)
    kernel = Kernel(lengths, 2 / lengths, 1 / lengths, periods, gradient)
    x, bias = lengths * source.normal(size=(points, n)), source.choice([1.0, 4.0], points)
    spreads = 0.05 * kernel.amplitudes * source.uniform(1, 3, (points, 1))
    true = source.multivariate_normal(np.zeros(x.size), kernel(x, bias, x, bias), method="eigh")
    force = true.reshape(x.shape) + spreads * source.normal(size=x.shape)
    return Data(x, bias, force, spreads[:, :, None] ** 2 * np.eye(n)), kernel


@pytest.mark.parametrize("seed", range(8))
def test_the_posterior_is_periodic_and_a_gradient_only_if_declared(seed):
    data, kernel = drawn(seed)
    process, x = Process(data, kernel), data.x[:1] + 0.3 * kernel.lengths
    assert process.predict(x + kernel.periods, 0.0).mean == pytest.approx(
        process.predict(x, 0.0).mean
    )
    jacobian = local.tangent(process, x[0], 0.0).jacobian * np.outer(*2 * [kernel.lengths])
    symmetric = np.abs(jacobian - jacobian.T).max() < 1e-2 * np.abs(jacobian).max()
    assert symmetric == (kernel.gradient or len(jacobian) == 1)


@pytest.mark.parametrize("seed", range(4))
def test_held_out_scores_are_those_of_a_fit_without_the_window(seed):
    data, kernel = drawn(seed)
    way = np.arange(1.0, data.x.shape[1] + 1)
    others = Process(data.take(np.arange(1, len(data.x))), kernel).predict(
        data.x[:1], data.bias[:1]
    )
    spread = (way @ (others.covariance + data.covariance[0]) @ way) ** 0.5
    expected = [(data.force[0] - others.mean[0]) @ way, spread]
    found = [part[0] for part in Process(data, kernel).held_out(way)]
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_drag_behind_the_jumps_is_found_and_none_is_invented():
    scores = []
    for seed in range(30):
        data, kernel = drawn(seed, 30)
        jumps = np.diff(data.x, axis=0, prepend=data.x[:1])
        scores.append(local.lag(Process(data, kernel), jumps)[0])
    assert abs(np.mean(scores)) < 4 / 30**0.5 and 0.5 < np.std(scores) < 1.5
    drag = (data.covariance @ jumps[..., None])[..., 0]
    dragged = data._replace(force=data.force - 5 * data.covariance.max() ** 0.5 * drag / drag.std())
    assert local.lag(Process(dragged, kernel), jumps)[0] > 5


def test_contrasts_measure_the_variance_of_a_tapered_mean_and_ignore_a_fast_oscillation():
    source, trials = np.random.default_rng(0), 4000
    wave = 5 * np.sin(2.1 * np.arange(32)[:, None, None] + source.uniform(0, 7, (4, trials)))
    series = 3 + source.normal(size=(32, 4, trials)) + wave
    terms = np.tensordot(tapers(32, 5), series, 1)
    assert terms[0].mean() == pytest.approx(3, abs=4 * terms[0].std() / (4 * trials) ** 0.5)
    assert terms[0].var() == pytest.approx((contrasts(terms) ** 2).mean(), rel=0.15)
    assert terms[0].var() < 0.9 * series.mean(0).var()
