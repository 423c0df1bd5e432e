import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgad
from torchgad import Status, find_saddle
from torchgad.models.operators import Laplacian
from torchgad.systems import AllenCahn


def wave(model, k):
    return torch.cos(k * math.pi * model.grid)


def search(model, x0, **options):
    return find_saddle(model, x0, torch.zeros_like(x0), seed=0, compile=False, **options)


def newton(force, x, rounds=4):
    for _ in range(rounds):
        x = x - torch.linalg.solve(torch.func.jacrev(force)(x), force(x))
    return x


@pytest.mark.parametrize("lopsided", [0.0, 0.2])
def test_the_one_wall_saddle_matches_the_reference(lopsided):
    model = AllenCahn()
    result = search(model, wave(model, 1) + lopsided * (wave(model, 2) + 0.5), tol=1e-5)
    assert result.converged
    assert (result.x - newton(model.averaged_force, result.x)).norm() / 200**0.5 < 1e-5
    assert float(model.averaged_energy(result.x)) == pytest.approx(-0.03013298, abs=1e-8)
    assert float(result.x[0]) == pytest.approx(1.05458970, abs=1e-6)
    assert result.eigenvalues.tolist() == pytest.approx([0.064816, -1.2975], rel=1e-4)
    assert float(result.v.square().mean()) == pytest.approx(1)


def test_the_two_wall_profile_has_index_two():
    model = AllenCahn()
    with pytest.warns(torchgad.SearchWarning):
        refused = search(model, wave(model, 2))
    assert refused.status is Status.WRONG_INDEX and refused.index == 2
    result = search(model, wave(model, 2), index=2, tol=1e-5)
    assert result.converged
    assert float(model.averaged_energy(result.x)) == pytest.approx(0.00856608, abs=1e-8)
    assert result.eigenvalues.tolist() == pytest.approx([0.13936, 0.0048112, -1.2064], rel=2e-4)


def test_a_wall_that_is_free_to_slide_is_degenerate():
    model = AllenCahn(mu=0.0)
    with pytest.warns(torchgad.SearchWarning):
        assert search(model, wave(model, 1)).status is Status.DEGENERATE


def test_no_tensor_grows_as_the_square_of_the_field():
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            out = func(*args, **(kwargs or {}))
            self.entries = max(self.entries, out.numel() if isinstance(out, torch.Tensor) else 0)
            return out

    model = AllenCahn(points=2000)
    with Largest() as largest:
        assert search(model, torch.tanh((0.5 - model.grid) / 0.014)).converged
    assert largest.entries < 2000**2 / 3


class Cubic(torchgad.SlowFast):
    """Written with the public interface alone. No linear control is exact for it."""

    def __init__(self, points=32, speed=0.0, cubic=1.0):
        super().__init__()
        self.laplacian, self.speed, self.cubic = Laplacian(points), speed, cubic
        self.slow_operator = 0.01 * self.laplacian
        self.fast_operator = self.laplacian - 1
        self.norm_weights = self.laplacian.cell_volume
        self.grid = self.laplacian.coordinates()[0]

    def slow_drift(self, u, phi):
        slope = torch.diff(u, dim=-1, prepend=u[..., :1]) / self.laplacian.spacing[0]
        return self.slow_operator(u) - self.speed * slope + u - u**3 + phi

    def fast_drift(self, u, phi):
        return self.fast_operator(phi) - self.cubic * phi**3 + u

    def fast_diffusion(self, u, phi):
        return self.laplacian.white_noise(0.3)


def metropolis_mean(model, u, chains=256, steps=1500):
    """E[φ] by an exact sampler: Crank-Nicolson proposals about the Gaussian part of the law."""
    source, n = torch.Generator().manual_seed(0), len(u)
    stiffness = -model.fast_operator(torch.eye(n, dtype=torch.float64))
    centre = torch.linalg.solve(stiffness, u)
    root = torch.linalg.cholesky(torch.linalg.inv(stiffness) * 0.3**2 * n / 2)
    offset, total = torch.zeros(chains, n, dtype=torch.float64), 0

    def excess(offset):
        return 2 / 0.3**2 * ((centre + offset) ** 4 / 4).mean(1)

    for step in range(steps + 50):
        fresh = torch.randn(chains, n, generator=source, dtype=torch.float64) @ root.T
        trial = -0.9 * offset + math.sqrt(1 - 0.81) * fresh
        accept = torch.rand(chains, generator=source).log() < excess(offset) - excess(trial)
        offset = torch.where(accept[:, None], trial, offset)
        total = total + (offset if step >= 50 else 0)
    return centre + total / steps


def test_a_cubic_fast_field_agrees_with_an_independent_sampler():
    model = Cubic()
    result = search(model, wave(model, 1) + 0.1, tol=2e-3)
    assert result.converged
    u, gaussian = result.x, Cubic(cubic=0.0)
    # The cubic term changes DF little, so the Gaussian one converts forces to distances.
    response = gaussian.fast_operator.map(lambda rate: -1 / rate)
    slope = torch.func.jacrev(lambda u: gaussian.slow_drift(u, response(u)))(u)
    misses = torch.linalg.solve(slope, model.slow_drift(u, metropolis_mean(model, u)).T).T
    noise = misses.std(0).square().mean().sqrt() / len(misses) ** 0.5
    distance = misses.mean(0).square().mean().sqrt()
    assert noise < 1e-3 and distance < result.error_bound + 3 * noise


def test_advection_gives_a_left_vector_that_is_not_the_right_one():
    model = Cubic(points=64, speed=0.03, cubic=0.0)
    result = search(model, wave(model, 1), tol=1e-5)
    response = model.fast_operator.map(lambda rate: -1 / rate)

    def force(u):
        return model.slow_drift(u, response(u))

    assert result.converged and (result.x - newton(force, result.x)).norm() / 8 < 1e-5
    matrix = torch.func.jacrev(force)(result.x)
    value = torch.linalg.eigvals(matrix).real.max()
    assert float(result.eigenvalues[0].real) == pytest.approx(float(value), rel=2e-3)
    assert (matrix @ result.v - value * result.v).norm() < 0.02 * result.v.norm()
    assert (result.w @ matrix - value * result.w).norm() < 0.02 * result.w.norm()
    assert (result.w - result.v).norm() > 0.1 * result.v.norm()


def test_an_undeclared_stiff_fast_field_is_named_with_its_remedy():
    model = Cubic(points=64)
    stiff = model.fast_operator
    model.fast_drift, model.fast_operator = lambda u, phi: stiff(phi) + u, None
    with pytest.warns(torchgad.SearchWarning, match="stiff.*fast_operator"):
        search(model, wave(model, 1), max_force_calls=3e5)


@pytest.mark.parametrize("declared", [True, False])
def test_a_large_plain_field_converges_to_rounding(declared):
    closed = AllenCahn(points=400)
    model = torchgad.VectorField(closed.averaged_force)
    model.norm_weights = closed.norm_weights
    model.slow_operator = closed.slow_operator if declared else None
    result = find_saddle(model, wave(closed, 1), seed=0)
    assert result.converged and closed.averaged_force(result.x).abs().max() < 1e-9
