import math

import pytest
import torch
from scipy import integrate

import torchgad
from tests.restrained import KT, hidden_entropy
from tests.suite import tensor
from torchgad import find_saddle, harmonic_rate


def points(model, low, high, y0=None):
    minimum = find_saddle(model, low, y0, index=0, seed=0)
    return minimum, find_saddle(model, high, y0, seed=0)


def well(u):
    return (u**2 - 1) ** 2 + 0.1 * u


def test_rate_is_the_inverse_mean_passage_time_at_low_temperature():
    model, kT = torchgad.Potential(lambda x: well(x[:, 0])), 0.02
    rate = harmonic_rate(model, *points(model, [-1.0], [0.0]), kT=kT, mobility=3.0)
    inside = integrate.quad(lambda u: math.exp(-well(u) / kT), -2, 0, points=[-1])[0]
    across = integrate.quad(lambda u: math.exp(well(u) / kT), -0.8, 0.8, points=[0])[0]
    assert rate.value == pytest.approx(3.0 * kT / (inside * across), rel=kT)


def test_stiffening_across_the_path_and_each_mobility_enter_as_they_should():
    model = torchgad.Potential(
        lambda x: (x[:, 0] ** 2 - 1) ** 2 + (5 - 4 * x[:, 0] ** 2) * x[:, 1] ** 2
    )
    rate = harmonic_rate(model, *points(model, [-0.9, 0], [0.1, 0]), kT=0.1, mobility=[2.0, 7.0])
    assert rate.prefactor == pytest.approx(2 * 4 / (2 * math.pi) * math.sqrt(8 * 2 / (4 * 10)))
    assert rate.value == pytest.approx(rate.prefactor * math.exp(-10))


def test_free_pair_of_atoms_gains_the_volume_of_its_rotations():
    def energy(x):
        return (((x[:, :3] - x[:, 3:]).norm(dim=1) - 2) ** 2 - 1) ** 2

    model = torchgad.Potential(energy, torchgad.rigid_body_modes())
    rate = harmonic_rate(model, *points(model, [1.1] + [0] * 5, [1.9] + [0] * 5), kT=0.1)
    # The distance has mobility 2, and the weight r² in three dimensions.
    assert rate.prefactor == pytest.approx(2 * math.sqrt(8 * 4) / (2 * math.pi) * 2**2, rel=1e-3)


def test_sampled_rate_agrees_with_quadrature_of_the_free_energy():
    model = hidden_entropy().requires_grad_(False)
    minimum, saddle = points(model, [-1.0], [0.1], [0.0, 0.0])
    rate = harmonic_rate(model, minimum, saddle, seed=0)
    free = model.potential.free_energy
    low, high = (torch.autograd.functional.hessian(free, p.x).item() for p in (minimum, saddle))
    exact = (
        math.sqrt(-low * high) / (2 * math.pi) * math.exp((free(minimum.x) - free(saddle.x)) / KT)
    )
    assert abs(rate.value - exact) < 4 * rate.stderr + 0.005 * exact
    assert rate.stderr < 0.05 * exact


def test_bad_calls_are_refused_by_name():
    model = torchgad.Potential(lambda x: well(x[:, 0]))
    minimum, saddle = points(model, [-1.0], [0.0])
    for arguments, options, words in [
        ((model, minimum, saddle), {}, "kT is missing"),
        ((model, saddle, minimum), {"kT": 1}, "minimum must be a converged point of index 0"),
        ((model, tensor([-1.0]), saddle), {"kT": 1}, "minimum must be the Result"),
        ((model, minimum, saddle), {"kT": 1, "mobility": [1, 2]}, "mobility must be"),
        ((torchgad.VectorField(model.force), minimum, saddle), {"kT": 1}, "gradient system"),
        ((torchgad.Potential(lambda x: x[:, 0] ** 2), minimum, saddle), {"kT": 1}, "same model"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            harmonic_rate(*arguments, **options)


def test_a_prefactor_that_overflows_leaves_the_rate_finite():
    model = torchgad.Potential(
        lambda x: (x[:, 0] ** 2 - 1) ** 2 + ((1 + 1e4 * x[:, :1] ** 2) * x[:, 1:] ** 2).sum(1)
    )
    rate = harmonic_rate(model, *points(model, [1.0] + [0.0] * 179, [0.0] * 180), kT=1e-3)
    exact = math.log(32**0.5 / (2 * math.pi)) + 179 / 2 * math.log(10001) - 1000
    assert math.log(rate.value) == pytest.approx(exact)


def test_zero_modes_of_unlike_size_are_all_left_out():
    modes = tensor([[0, 1, 0], [0, 0, 1e-9]])
    model = torchgad.Potential(
        lambda x: (x[:, 0] ** 2 - 1) ** 2, lambda x: modes.expand(len(x), 2, 3)
    )
    rate = harmonic_rate(model, *points(model, [0.9, 0, 0], [0.1, 0, 0]), kT=0.1)
    assert rate.prefactor == pytest.approx(32**0.5 / (2 * math.pi))


def test_a_matrix_of_mobilities_turns_the_unstable_mode():
    model = torchgad.Potential(lambda x: (x[:, 0] ** 2 - 1) ** 2 + 3 * x[:, 1] ** 2)
    mobility = torch.tensor([[2.0, 1.5], [1.5, 3.0]], dtype=torch.float64)
    ends = points(model, [-0.9, 0], [0.1, 0])
    unstable = torch.linalg.eigvals(mobility * torch.tensor([4.0, -6.0])).real.max()
    exact = unstable / math.tau * 2**0.5 * math.exp(-10)
    assert harmonic_rate(model, *ends, kT=0.1, mobility=mobility).value == pytest.approx(exact)
    with pytest.raises(ValueError, match="positive definite"):
        harmonic_rate(model, *ends, kT=0.1, mobility=[[1, 2], [2, 1]])


@pytest.mark.parametrize("saddle_start", [[2.1, 0.0], [0.0, 2.1], [-2.1, 0.0]])
@pytest.mark.parametrize("is_normalised", [False, True])
def test_rate_includes_the_circumference_that_a_declared_rotation_sweeps(
    saddle_start, is_normalised
):
    """The radial free energy is V(r) - kT log r, so the rate has a factor r_saddle / r_minimum."""

    def compute_rotation(x):
        tangent = torch.stack([-x[:, 1], x[:, 0]], 1)
        return (tangent / x.norm(dim=1, keepdim=True) ** is_normalised)[:, None]

    model = torchgad.Potential(lambda x: torch.cos(math.pi * x.norm(dim=1)), compute_rotation)
    rate = harmonic_rate(model, *points(model, [1.1, 0.0], saddle_start), kT=0.1)
    assert rate.value == pytest.approx(2 * math.pi / 2 * math.exp(-20), rel=1e-3)


@pytest.mark.parametrize("is_sampled", [False, True])
def test_saddle_of_another_minimum_is_rejected(is_sampled):
    def compute_energy(x):
        return torch.cos(math.pi * x[:, 0]) + 0.2 * x[:, 0]

    model, options = torchgad.Potential(compute_energy), {"tol": 0.02, "seed": 0}
    if is_sampled:
        model = torchgad.ExtendedLagrangian(compute_energy, lambda y: y, kappa=100.0, kT=0.1)
    minimum, saddle = (
        find_saddle(model, [x], [x] if is_sampled else None, index=index, **options)
        for index, x in enumerate([1.0, 4.0])
    )
    with pytest.raises(ValueError, match="saddle must be a transition state of minimum"):
        harmonic_rate(model, minimum, saddle, kT=0.1, seed=0)
