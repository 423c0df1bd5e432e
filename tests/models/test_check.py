import math

import numpy as np
import pytest
import torch

import torchgad
from tests.suite import CASES, Multiplicative, Quartic, Swirling
from torchgad.models.operators import Laplacian

X0, Y0 = [0.3, 0.0], [0.0, 0.0]


def altered(base=Quartic, **methods):
    return type("Altered", (base,), methods)()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"x0": [math.nan, 0.0]}, ValueError, "x0 must be finite"),
        ({"x0": [[0.0, 0.0]]}, ValueError, r"x0 must have shape \(n,\)"),
        ({"x0": "origin"}, TypeError, "x0 must be a tensor"),
        ({"x0": []}, ValueError, "x0 must not be empty"),
        ({"x0": [0.0] * 3}, ValueError, "sizes of x0 and y0"),
        ({"y0": None}, ValueError, "y0 is missing"),
        ({"y0": [math.inf, 0.0]}, ValueError, "y0 must be finite"),
        ({"y0": torch.zeros(2, 2, 2)}, ValueError, "y0 must have shape"),
        ({"v0": [0.0, 0.0]}, ValueError, "v0 must be a non-zero"),
        ({"v0": [1.0]}, ValueError, "v0 must have shape"),
        ({"tol": 0.0}, ValueError, "tol must be a finite positive"),
        ({"tol": "small"}, TypeError, "tol must be a positive"),
        ({"index": -1}, ValueError, "index must be"),
        ({"index": 3}, ValueError, "index must be at most n = 2"),
        ({"max_force_calls": 0}, ValueError, "max_force_calls must be"),
        ({"seed": 0.5}, ValueError, "seed must be"),
        ({"compile": "yes"}, ValueError, "compile must be one of"),
        ({"method": "newton"}, ValueError, "method must be"),
        ({"model": Quartic}, TypeError, "model must be an instance"),
        ({"model": torchgad.SlowFast()}, TypeError, "must define"),
    ],
)
def test_a_bad_argument_is_named(options, error, words):
    with pytest.raises(error, match=words):
        torchgad.find_saddle(**{"model": Quartic(), "x0": X0, "y0": Y0, **options})


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"slow_drift": lambda s, x, y: y[:, 0]}, "slow_drift must return shape"),
        ({"slow_drift": lambda s, x, y: y.T}, "slow_drift must return shape"),
        ({"fast_drift": lambda s, x, y: -y[:, :1]}, "fast_drift must return shape"),
        ({"fast_diffusion": lambda s, x, y: y.new_ones(2)}, "fast_diffusion must return"),
        ({"fast_energy": lambda s, x, y: y**2}, "fast_energy must return shape"),
        ({"slow_drift": lambda s, x, y: y - x.mean(0)}, "slow_drift mixes rows"),
        ({"fast_drift": lambda s, x, y: x[0] - y}, "fast_drift mixes rows"),
        ({"fast_diffusion": lambda s, x, y: 1 + y.square().sum()}, "fast_diffusion mixes rows"),
        ({"slow_drift": lambda s, x, y: y + torch.randn_like(y)}, "slow_drift .* is random"),
        ({"fast_drift": lambda s, x, y: 1 / y}, "fast_drift must be finite"),
        ({"fast_diffusion": lambda s, x, y: 1.0}, "fast_energy contradicts"),
        ({"fast_energy": lambda s, x, y: -Quartic.fast_energy(s, x, y)}, "fast_energy contradicts"),
        ({"fast_energy": lambda s, x, y: Quartic.fast_energy(s, -x, y)}, "fast_energy contradicts"),
        ({"fast_operator": Laplacian(5)}, "size 5, but y0 has size 2"),
        ({"slow_operator": Laplacian(5)}, "size 5, but x0 has size 2"),
        ({"norm_weights": [1.0, -1.0]}, "norm_weights must be"),
        ({"period": [1.0]}, "period must be"),
    ],
)
def test_a_faulty_model_is_refused_by_name(methods, words):
    with pytest.raises(ValueError, match=words):
        torchgad.find_saddle(altered(**methods), X0, Y0)


def _skewed_energy(self, x, y):
    return (9 * torch.log(1 + y**2 / 8) - 2 * 8**0.5 * x * torch.atan(y / 8**0.5)).sum(1)


@pytest.mark.parametrize(
    ("case", "model"),
    [
        ("swirling", altered(Swirling, well=-0.5, fast_energy=Quartic.fast_energy)),
        ("multiplicative", altered(Multiplicative, fast_energy=_skewed_energy)),
        (
            "quartic",
            altered(
                fast_energy=lambda s, x, y: Quartic.fast_energy(s, x, y) + 1e3 * x.sin().sum(1)
            ),
        ),
    ],
)
def test_a_true_density_is_accepted_and_gives_the_jacobian(case, model):
    case = CASES[case]
    estimate = torchgad.Averaged(model, Y0, seed=0, jacobian="covariance").estimate(case.saddle)
    error = (estimate.jacobian - case.jacobian(case.saddle)).abs()
    assert (error < 5 * estimate.jacobian_stderr + 2e-3).all()


def test_a_declared_operator_that_the_drift_lacks_is_refused():
    class Remainder(torchgad.systems.AllenCahn):
        fast_energy = None

        def fast_drift(self, x, y):
            return x - y

    with pytest.raises(ValueError, match="must return the whole drift"):
        torchgad.find_saddle(Remainder(50), torch.ones(50), torch.zeros(50))


def test_degrees_for_radians_are_refused():
    model = torchgad.ExtendedLagrangian(lambda y: y.cos().sum(1), lambda y: y, 50, 1, 2 * math.pi)
    with pytest.raises(ValueError, match="degrees"):
        torchgad.find_saddle(model, [-79.0], [-1.4])


class _Weighted(Quartic):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2)

    def slow_drift(self, x, y):
        return super().slow_drift(x, y) + 0 * self.layer(x)


@pytest.mark.parametrize(
    ("model", "x0", "dtype"),
    [
        (Quartic(), X0, torch.float64),
        (Quartic(), np.array(X0, dtype=np.float32), torch.float32),
        (Quartic(), torch.tensor(X0), torch.float32),
        (Quartic(), torch.tensor([0, 0]), torch.float64),
        (_Weighted(), X0, torch.float32),
        (_Weighted(), torch.tensor(X0, dtype=torch.float64), torch.float32),
    ],
)
def test_the_dtype_follows_the_model_and_x0(model, x0, dtype):
    result = torchgad.find_saddle(model, x0, Y0, seed=0)
    assert result.converged
    assert result.x.dtype == result.stderr.dtype == result.y.dtype == dtype
    assert (result.x - CASES["quartic"].saddle).norm() < 1e-3


@pytest.mark.parametrize("method", ["auto", "hmm", "scm"])
def test_zero_modes_must_leave_a_direction(method):
    model = altered(zero_modes=lambda self, x: torch.eye(2).to(x).expand(len(x), 2, 2))
    with pytest.raises(ValueError, match="index must be at most 0"):
        torchgad.find_saddle(model, X0, Y0, method=method)


def test_a_subclass_keeps_its_declarations():
    class Declared(torchgad.Potential):
        period = 2 * math.pi

        def zero_modes(self, x):
            return torch.ones_like(x)[:, None]

    model = Declared(lambda x: -(x[:, 0] - x[:, 1]).cos())
    assert model.period == 2 * math.pi and torchgad.find_saddle(model, [3.0, 0.0]).converged


def test_a_drift_that_returns_numpy_is_named():
    model = altered(slow_drift=lambda self, x, y: y.detach().numpy())
    with pytest.raises(TypeError, match="NumPy array"):
        torchgad.find_saddle(model, X0, Y0)
