import math

import pytest
import torch

import torchgad
from tests.ordinary import Written
from tests.suite import CASES, DoubleWell, NonNormal, Quartic, gibbs_mean, tensor

QUICK = [name for name, case in CASES.items() if case.mixes and name != "fifty"]


@pytest.mark.parametrize("name", QUICK)
def test_force_and_jacobian_match_the_exact_ones(name):
    case = CASES[name]
    x = case.saddle * 1.1
    estimate = torchgad.Averaged(case.make(), case.y0, seed=1).estimate(x)
    assert estimate.mixed
    assert (
        (estimate.force - case.force(x)).abs() < 5 * estimate.stderr + estimate.bias + 1e-9
    ).all()
    exact = case.jacobian(x)
    # DF is not extrapolated in the step, so it keeps a bias of a few per cent.
    assert (
        (estimate.jacobian - exact).abs() < 5 * estimate.jacobian_stderr + 0.03 * exact.norm()
    ).all()


@pytest.mark.parametrize("jacobian", ["covariance", "pathwise", "difference"])
def test_each_estimator_finds_the_part_of_df_that_the_law_of_y_carries(jacobian):
    case = CASES["non-normal"]
    averaged = torchgad.Averaged(
        NonNormal(), case.y0, seed=0, control_variates=False, jacobian=jacobian
    )
    x = case.saddle.clone().requires_grad_()
    estimate, exact = averaged.estimate(x), case.jacobian(x)
    assert ((estimate.jacobian - exact).abs() < 5 * estimate.jacobian_stderr + 0.03).all()
    assert estimate.jacobian_stderr.max() < 0.1
    assert torch.allclose(torch.autograd.functional.jacobian(averaged, x), exact, atol=0.35)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("name", ["quartic", "swirling", "muller-brown"])
def test_torch_func_differentiates_the_true_average(transform, name):
    case = CASES[name]
    found = transform(torchgad.Averaged(case.make(), case.y0, seed=0))(case.saddle)
    exact = case.jacobian(case.saddle)
    assert (found - exact).norm() < 0.03 * exact.norm()


@pytest.mark.parametrize("density", [True, False])
def test_the_gradient_in_a_parameter_of_the_fast_law_matches_quadrature(density):
    model = Quartic(torch.nn.Parameter(tensor(-0.5)))
    if not density:
        model.fast_energy = None
    x, well = tensor([0.5, 0.4]), tensor(-0.5).requires_grad_()
    torchgad.Averaged(model, [0.0, 0.0], seed=0)(x)[0].backward()
    means = [
        gibbs_mean(f, lambda y: y**4 / 4 - well * y**2 - x * y) for f in (torch.clone, torch.square)
    ]
    Quartic.combine(x, *means)[0].backward()
    assert float(model.well.grad) == pytest.approx(float(well.grad), rel=0.02)


def test_the_noise_covariance_is_the_papers():
    x = CASES["paper"].saddle
    averaged = torchgad.Averaged(torchgad.systems.TwoDimensional(), [0.0, 0.0], seed=0)
    exact = 100 / (1 + (x - 5) ** 2) ** 3 / 2
    # 2048 replicas give two halves each: a relative error of about 0.035.
    assert torch.allclose(averaged.estimate(x).noise_covariance.diag(), exact, rtol=0.15)


def test_the_noise_covariance_is_right_at_the_default_step():
    class Squares(NonNormal):
        def slow_drift(self, x, y):
            return 8 * (y - x) ** 2  # variance 2, and correlation time 1/2

    estimates = [torchgad.Averaged(Squares(), [0.0, 0.0], seed=seed) for seed in range(4)]
    found = torch.stack([each.estimate([0.0, 0.0]).noise_covariance for each in estimates]).mean(0)
    # One estimate has a standard error of about 0.1.
    assert torch.allclose(found, 2 * torch.eye(2, dtype=torch.float64), atol=0.2)


def _errors(model, x, y0, **options):
    return [
        torchgad.Averaged(model, y0, seed=0, control_variates=on, **options).estimate(
            x, jacobian=False
        )
        for on in (False, True)
    ]


def test_controls_remove_most_of_the_noise_of_a_non_gaussian_law():
    plain, reduced = _errors(Quartic(), [0.5, 0.4], [0.0, 0.0])
    assert (reduced.stderr < plain.stderr / 100).all()


def test_controls_do_no_harm_where_they_cannot_help():
    class Rough(NonNormal):
        def slow_drift(self, x, y):
            return torch.sin(40 * y)

    plain, reduced = _errors(Rough(), [0.0, 0.0], [0.0, 0.0])
    assert (reduced.stderr < 1.3 * plain.stderr).all()


@pytest.mark.parametrize("n", [1, 2000])
def test_controls_work_with_thousands_of_fast_variables(n):
    class Wide(torchgad.SlowFast):
        def slow_drift(self, x, y):
            return y.unflatten(1, (n, -1)).mean(2)

        def fast_drift(self, x, y):
            return x.mean(1, keepdim=True) - y

        def fast_diffusion(self, x, y):
            return 1.0

    plain, reduced = _errors(Wide(), [0.5] * n, [0.5] * 2000, effort=1)
    assert reduced.stderr.norm() < plain.stderr.norm() / 100
    assert (reduced.force - 0.5).abs().max() < 1e-5


def test_a_free_centre_of_mass_does_not_bias_the_controls():
    model = torchgad.ExtendedLagrangian(
        lambda y: (y[:, 1] - y[:, 0]) ** 4, lambda y: y[:, 1] - y[:, 0], 10.0, 1.0
    )
    estimate = torchgad.Averaged(model, [0.0, 0.5], seed=0).estimate([0.5])
    exact = gibbs_mean(lambda q: 10 * (q - 0.5), lambda q: q**4 + 5 * (q - 0.5) ** 2)
    assert (estimate.force - exact).abs() < 5 * estimate.stderr + estimate.bias


def test_a_jump_in_f_is_not_lost_from_the_jacobian():
    class Step(NonNormal):
        fast_energy = None

        def slow_drift(self, x, y):
            return (y > 0).to(y)

    estimate = torchgad.Averaged(Step(), [0.0, 0.0], seed=0).estimate([0.2, 0.2])
    density = math.exp(-(0.2**2) / 0.25) / math.sqrt(math.pi * 0.25)
    assert (
        (estimate.jacobian.diag() - density).abs() < 5 * estimate.jacobian_stderr.diag() + 0.05
    ).all()


def test_a_hidden_well_is_not_averaged_in_silence():
    with pytest.raises(RuntimeError, match="have not mixed"):
        torchgad.Averaged(DoubleWell(15.0), [1.0], seed=0, compile=False)([0.0])


def test_long_sums_keep_their_accuracy_in_float32():
    class Offset(NonNormal):
        def slow_drift(self, x, y):
            return 1000.1 + y

    averaged = torchgad.Averaged(
        Offset(), [0.0, 0.0], seed=0, effort=300, replicas=16, control_variates=False
    )
    estimate = averaged.estimate(torch.zeros(2), jacobian=False)
    assert estimate.force.dtype == torch.float32
    assert ((estimate.force.double() - 1000.1).abs() < 4.5 * estimate.stderr).all()
    assert estimate.stderr.max() < 3e-3


@pytest.mark.parametrize("gate", [torch.tanh, lambda x: (x - 0.5).relu()])
def test_noise_that_is_additive_only_at_the_first_x_is_not_frozen(gate):
    def sigma(x, y):
        return 1 + 0.9 * gate(x) * (3 * y).tanh()

    model = Written(lambda x, y: (2 * y).tanh(), lambda x, y: -y, sigma)
    averaged = torchgad.Averaged(model, [0.0], seed=0, control_variates=False)
    averaged.estimate([0.0], jacobian=False)
    estimate = averaged.estimate([1.0], jacobian=False)
    y = torch.linspace(-12, 12, 48001, dtype=torch.float64)
    variance = sigma(tensor(1.0), y) ** 2
    density = (torch.cumsum(-2 * y / variance, 0) * (y[1] - y[0]) - variance.log()).softmax(0)
    assert abs(estimate.force - density @ (2 * y).tanh()) < 4 * estimate.stderr + estimate.bias


def test_a_tensor_in_a_closure_gets_its_gradient():
    tilt = tensor(1.0).requires_grad_()
    model = torchgad.GradientSlowFast(lambda x, y: ((y - x) ** 2 + tilt * x).sum(1), 1.0)
    torchgad.Averaged(model, [0.0], seed=0)(tensor([0.3])).sum().backward()
    assert tilt.grad.item() == pytest.approx(-1)


def test_a_change_of_the_models_dtype_is_followed():
    model = Written(lambda x, y: y @ model.gain, lambda x, y: x - y, 1.0)
    model.gain = torch.nn.Parameter(torch.tensor([[2.0]]))
    averaged = torchgad.Averaged(model, [0.0], seed=0)
    averaged.estimate([0.3], jacobian=False)
    force = averaged.double().estimate([0.3], jacobian=False).force
    assert force.dtype == torch.float64 and force.item() == pytest.approx(0.6, abs=1e-4)


def test_norm_weights_divide_the_force_of_a_restraint():
    model = torchgad.ExtendedLagrangian(lambda y: y.square().sum(1) / 2, lambda y: y, 1.0, 0.3)
    model.norm_weights = 4.0
    force = torchgad.Averaged(model, [0.0], seed=0).estimate([1.0], jacobian=False).force
    assert force.item() == pytest.approx(-0.5 / 4, abs=1e-6)


def test_each_call_keeps_its_budget():
    model = torchgad.systems.TwoDimensional()
    averaged = torchgad.Averaged(model, [0.0, 0.0], seed=0, max_force_calls=600_000)
    assert sum(averaged.estimate([1.0, 3.0], jacobian=False).force_calls for _ in range(5)) > 6e5
    with pytest.raises(RuntimeError, match="budget"):
        torchgad.Averaged(model, [0.0, 0.0], seed=0, max_force_calls=10_000)([1.0, 3.0])
