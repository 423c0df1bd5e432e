"""Forces as calculators and learned potentials give them: noisy, opaque, large or costly."""

import tracemalloc

import numpy as np
import pytest
import torch

import torchgad
from tests.descent import after, quietly
from tests.lines import black_box
from torchgad import Status, VectorField


class Wells:
    """A double well and springs, on turned axes. The origin has the eigenvalue 1, and `rates`."""

    def __init__(self, rates, noise=0.0, swirl=0.0, seed=0):
        self.rates, self.noise, self.swirl = np.r_[1.0, rates], noise, swirl
        self.rng, self.calls = np.random.default_rng(seed), 0
        self.mirror = self.rng.normal(size=len(self.rates))
        self.mirror /= np.linalg.norm(self.mirror)

    def turned(self, x):
        return x - 2 * np.multiply.outer(x @ self.mirror, self.mirror)

    def __call__(self, x):
        self.calls += len(x)
        u = self.turned(x.numpy())
        force = self.rates * u - u**3 * (self.rates > 0)
        force[:, :-1] += self.swirl * u[:, 1:]
        return self.turned(force) + self.noise * self.rng.normal(size=x.shape)

    def search(self, start=None, **options):
        start = np.full(len(self.rates), 0.2) if start is None else start
        model = VectorField(self, is_gradient=not self.swirl)
        return quietly(model, self.turned(np.array(start)), **{"seed": 0} | options)


def springs(n):
    return -np.linspace(1, 3, n - 1)


@pytest.mark.parametrize("swirl", [0.0, 0.3])
@pytest.mark.parametrize("n", [40, 201, 3000])
def test_a_black_box_costs_few_calls_at_any_size_and_forms_no_square(n, swirl):
    wells = Wells(springs(n), swirl=swirl)
    tracemalloc.start()
    found = wells.search()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged and found.x.norm() <= found.error_bound <= 1e-3
    assert found.force_calls == wells.calls < 110 and peak < 8 * 3000**2 / 2
    assert abs(found.eigenvalues[0] - 1) < 3 * found.eigenvalue_stderr[0]
    assert abs(found.v @ torch.from_numpy(wells.turned(np.eye(1, n)[0]))) > 0.99


@pytest.mark.parametrize("seed", range(8))
def test_the_error_bar_covers_the_noise(seed):
    found = Wells(springs([2, 6, 30, 300][seed % 4]), 1e-5, seed=seed).search(tol=2e-3, seed=seed)
    assert found.converged and found.x.norm() <= found.error_bound


def test_noise_beyond_tol_is_named():
    found = Wells(springs(6), 1e-4).search(tol=1e-5)
    assert found.status is Status.BUDGET_EXHAUSTED and "noise of" in found.message
    assert found.index == 1 and found.x.norm() <= found.error_bound < 1e-2


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("second", [0.05, 1.0])
def test_an_unstable_mode_that_the_path_never_feels_is_found(second, seed):
    """The search arrives at a point of index 2, and the saddles lie beside it."""
    wells = Wells(np.r_[second, springs(99)], seed=seed)
    found = wells.search(np.r_[0.2, 0.0, np.full(98, 0.1)], seed=seed)
    u = np.sort(np.abs(wells.turned(found.x.numpy())[:2]))
    assert found.converged and u[0] < 1e-3 and min(abs(u[1] - second**0.5), abs(u[1] - 1)) < 1e-3


@pytest.mark.parametrize("power", [2, 3])
def test_a_degenerate_point_of_a_black_box_is_not_converged(power):
    def force(x):
        x = x.numpy()
        return np.hstack([x[:, :1], -(x[:, 1:2] ** power), -x[:, 2:]])

    assert not quietly(VectorField(force, is_gradient=True), [0.2] * 20, seed=0).converged


@pytest.mark.parametrize("free", [1, 3])
def test_a_symmetry_that_a_black_box_does_not_declare_is_named(free):
    def force(x):
        x = x.numpy()
        ring = x[:, 1 : 2 + free] * (1 - (x[:, 1 : 2 + free] ** 2).sum(1, keepdims=True))
        return np.hstack([x[:, :1], ring, -x[:, 2 + free :]])

    found = quietly(VectorField(force, is_gradient=True), [0.6] * 20, seed=0)
    assert found.status is Status.DEGENERATE and "zero_modes" in found.message


def iterated(threshold, stiffness=2):
    """With the iteration run to its end, the origin has the eigenvalues 0.05 and -stiffness."""

    def force(x):
        rows = []
        for a, b in x.tolist():
            q, change = 0.0, 1.0
            while abs(change) >= threshold:
                change = 0.1 * (a - q)
                q += change
            rows.append([1.05 * q - a - a**3, -stiffness * b])
        return np.array(rows)

    return VectorField(force)


@pytest.mark.parametrize("stiffness", [0.3, 2])
def test_a_loose_inner_iteration_does_not_hide_an_unstable_mode(stiffness):
    found = quietly(iterated(1e-5, stiffness), [0.001, 0.1], index=0, tol=0.01, seed=0)
    assert not found.converged or abs(found.x[0].item()) == pytest.approx(0.2236, abs=0.01)


@pytest.mark.parametrize("threshold", [1e-7, 1e-8, 1e-10])
def test_a_tight_inner_iteration_converges(threshold):
    found = quietly(iterated(threshold), [0.05, 0.1], seed=0)
    assert found.converged and found.x.norm() < 1e-3


class Shipped(torch.nn.Module):
    """float32 weights, and an offset in float64. A wide one is costly."""

    def __init__(self, width=2):
        super().__init__()
        self.into, self.through = (torch.nn.Parameter(torch.eye(k, width)) for k in (2, width))
        self.register_buffer("offset", torch.tensor(-1500.0, dtype=torch.float64))

    def forward(self, x):
        a, b = (x @ self.into @ self.through)[:, :2].unbind(1)
        return ((a**2 - 1) ** 2 + b**2).double() + self.offset


@pytest.mark.parametrize("width", [2, 500])
def test_a_network_of_mixed_dtypes_is_searched_as_it_is(width):
    network = Shipped(width)
    model = torchgad.Potential(network)
    saddle, minimum = (quietly(model, [0.8 - 0.6 * i, 0.1], index=i, seed=0) for i in (1, 0))
    assert saddle.converged and saddle.x.norm() < 1e-3 and network.into.dtype == torch.float32
    assert saddle.energy == pytest.approx(-1499, abs=1e-5)
    assert ("force_noise" in saddle.history[-1].settings) == (width == 500)  # it counts as costly
    height = torchgad.barrier(model, minimum, saddle)
    assert height.force_calls == 2 and height.value.item() == pytest.approx(1, abs=1e-5)
    assert torch.autograd.grad(minimum.x[0], network.into)[0][0, 0] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("width", [2, 500])
def test_a_network_of_mixed_dtypes_is_the_potential_of_a_free_energy(width):
    model = torchgad.ExtendedLagrangian(Shipped(width), lambda y: y[:, :1], 50.0, 0.2)
    found = quietly(model, [0.2], [0.2, 0.0], tol=0.05, seed=0, compile=False)
    assert found.converged and found.x.abs() < 0.05 and found.y.dtype == torch.float32


def test_a_costly_energy_with_a_hidden_term_is_not_converged():
    network = Shipped(500).double()
    model = torchgad.Potential(lambda x: network(x) + 0.3 * x.detach().sum(1))
    assert "slope of the energy" in quietly(model, [0.2, 0.1], seed=0).message


def test_noise_excuses_neither_dropout_nor_rows_that_mix():
    noise = torch.Generator().manual_seed(0)

    def mixing(x):
        return x - 0.1 * x.mean(0) + 1e-6 * torch.randn(x.shape, generator=noise, dtype=x.dtype)

    with pytest.raises(ValueError, match="mixes rows"):
        torchgad.find_saddle(VectorField(mixing), [0.2] * 6)
    with pytest.raises(ValueError, match="dropout"):
        torchgad.find_saddle(
            VectorField(lambda x: x + 1e-3 * torch.dropout(x, 0.5, True)), [0.2] * 9
        )


@pytest.mark.parametrize("n", [3, 30])
def test_an_evaluation_that_raises_only_shortens_the_step(n):
    wells = Wells(springs(n))

    def force(x):
        value = wells(x)
        if wells.calls > 7 and wells.calls % 4 == 0:
            raise ArithmeticError("no convergence")
        return value

    found = quietly(VectorField(force), wells.turned(np.full(n, 0.2)), seed=0)
    assert found.converged and found.x.norm() < 1e-3


@pytest.mark.parametrize("step", [2, 7])
def test_a_black_box_resumes_bit_for_bit(tmp_path, step):
    def search(**options):
        field = VectorField(lambda x: Wells(springs(300))(x), is_gradient=True)
        return quietly(field, [0.05] * 300, seed=0, **options)

    assert not search(checkpoint=tmp_path / "run.pt", callback=after(step)).converged
    resumed, whole = search(checkpoint=tmp_path / "run.pt"), search()
    assert torch.equal(resumed.x, whole.x) and resumed.force_calls == whole.force_calls


@pytest.mark.parametrize(("method", "n"), [("auto", 2), ("gad", 2), ("auto", 250)])
def test_a_result_has_the_energy_where_the_model_has_one(method, n):
    def energy(x):
        return 3 + (x[:, 0] ** 2 - 1) ** 2 + x[:, 1:].square().sum(1)

    found = quietly(torchgad.Potential(energy), [0.2] * n, method=method, seed=0)
    assert found.energy == pytest.approx(energy(found.x[None]).item(), abs=1e-6)
    assert quietly(VectorField(lambda x: x), [0.2], seed=0).energy is None


@pytest.mark.parametrize(("gradient", "noise"), [(True, 0.0), (True, 5e-5), (False, 5e-6)])
def test_the_bound_and_the_eigenvalues_hold_where_the_guess_of_df_is_poor(gradient, noise):
    for seed in range(8):
        found = quietly(*black_box(seed, 30, gradient, noise), seed=seed)
        assert found.converged and found.x.norm() <= found.error_bound <= 1e-3
        misses = (found.eigenvalues.real - torch.tensor([1, -0.3])).abs()
        assert (misses < 4 * found.eigenvalue_stderr).all()


def test_a_difference_that_noise_has_shrunk_to_nothing_raises_no_error():
    """Whether this seed gets there depends on the machine's rounding."""
    found = quietly(*black_box(51, 30, False, 5e-5), seed=51)
    assert found.x.norm() < 1e-3 if found.converged else found.status is torchgad.Status.DEGENERATE


@pytest.mark.parametrize("seed", [3, 15])
def test_ritz_values_without_symmetry_are_refined_until_their_signs_are_known(seed):
    found = quietly(*black_box(seed, 300, False, 0.0), seed=seed)
    assert found.converged and found.x.norm() <= found.error_bound


def test_a_search_that_is_cut_short_at_its_root_says_what_it_lacks():
    whole = quietly(*black_box(0, 30, True, 0.0), seed=0)
    found = quietly(*black_box(0, 30, True, 0.0), seed=0, max_force_calls=whole.force_calls - 12)
    assert "its error and its index have not been measured yet" in found.message


def test_a_search_outlives_a_failure_of_lapacks_fast_svd(monkeypatch):
    fast = np.linalg.svd

    def failing(matrix, *arguments, **options):
        if min(matrix.shape) > 25:  # below this, LAPACK does not divide and conquer
            raise np.linalg.LinAlgError("SVD did not converge")
        return fast(matrix, *arguments, **options)

    monkeypatch.setattr(np.linalg, "svd", failing)
    found = torchgad.find_saddle(*black_box(95, 300, True, 0.0), seed=95)
    assert found.converged and found.x.norm() < 1e-3


def test_the_standard_error_of_a_large_black_box_is_as_large_as_its_error():
    runs = [quietly(*black_box(seed, 300, True, 0.0), seed=seed) for seed in range(6)]
    scores = torch.stack([(found.x / found.stderr).square().mean() for found in runs])
    assert scores.mean() < 1 + 3 * scores.std() / len(runs) ** 0.5 and 0.5 < scores.mean() < 2
