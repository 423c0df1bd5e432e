"""A few long series in more variables than a Gaussian process takes."""

import torch

import torchgad
from tests.dense import Dense, Drawn
from tests.descent import quietly
from torchgad import Status, find_saddle

N = 18


def search(dense, start=None, **options):
    start = dense.start if start is None else start
    return quietly(Drawn(dense), start, [0.0], tol=dense.tol, replicas=2, **options)


def test_a_dense_saddle_is_found_with_its_eigenvalues_although_y_lags_and_df_is_not_symmetric():
    model = Dense(N, 0, gradient=False)
    found = model.search(seed=0, tol=2 * model.tol, max_force_calls=50_000)
    assert found.converged and (found.x - model.saddle).norm() < found.error_bound
    assert ((found.eigenvalues[:2] - model.rates[:2]).abs() < 4 * found.eigenvalue_stderr[:2]).all()
    slope = torch.func.jacrev(lambda x: model.slow_drift(x[None], x[None])[0])(model.saddle)
    right, left = (
        vectors[:, values.real.argmax()].real
        for values, vectors in map(torch.linalg.eig, (slope, slope.T))
    )
    assert abs(found.v @ right) > abs(found.v @ left) and abs(found.w @ left) > abs(found.w @ right)


def test_the_error_bar_is_true():
    models = [Dense(N, seed) for seed in range(4, 8)]
    results = [search(model, seed=0) for model in models]
    scores = torch.cat([(r.x - m.saddle) / r.stderr for r, m in zip(results, models, strict=True)])
    # The softest mode moves all entries together, so a search counts as a few draws and not N.
    assert scores.square().mean().sqrt() < 1 + 3 / (2 * 3 * len(models)) ** 0.5


def test_a_weak_second_mode_is_not_missed():
    model = Dense(N, 1, second=0.15)
    found = search(model, model.saddle, seed=0)
    assert found.index == model.root(found.x)[1] and (found.converged == (found.index == 1))


def test_units_change_nothing_and_a_second_call_uses_the_first_ones_pairs():
    model, units = Dense(N, 2), torch.logspace(-2, 2, N, dtype=torch.float64)
    arguments, options = (Drawn(model, units), model.start * units, [0.0]), {"replicas": 2}
    first = find_saddle(*arguments, tol=model.tol * units, seed=0, **options)
    assert first.converged and (first.x / units - model.saddle).norm() < model.tol
    again = find_saddle(
        arguments[0], first.x, [0.0], tol=model.tol * units, known=first, seed=1, **options
    )
    assert again.converged and again.force_calls < first.force_calls / 3


def test_a_search_resumes_bit_for_bit(tmp_path):
    model = Dense(N, 3)
    whole = search(model, seed=0)
    for share in (0.15, 0.4, 0.7):
        options = {
            "max_force_calls": round(share * whole.force_calls),
            "checkpoint": tmp_path / "c",
        }
        assert search(model, seed=0, **options).status is Status.BUDGET_EXHAUSTED
    assert torch.equal(search(model, seed=0, checkpoint=tmp_path / "c").x, whole.x)


def test_the_variables_that_carry_the_mode_are_named(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    mode = torch.zeros(N, dtype=torch.float64).index_put_(
        (torch.tensor([11, 4]),), torch.tensor([0.8, 0.6]).double()
    )

    def energy(x):
        return (x**2).sum(1) / 4 + torch.cos(x @ mode) * 2

    model = torchgad.Potential(energy)
    found = find_saddle(model, 0.3 * mode + 0.1, seed=0, log_dir=tmp_path)
    assert "mode         64% x[11], 36% x[4]\n" in repr(found)
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert {"1_position/x11", "1_position/x4"} < set(tags)
    pathway = torchgad.connect(model, -2 * mode, 2 * mode, seed=0)
    assert "mode s0  64% x[11], 36% x[4]" in repr(pathway)
    assert "64% x[11]\n36% x[4]" in [text.get_text() for text in pathway.plot().axes[0].texts]
