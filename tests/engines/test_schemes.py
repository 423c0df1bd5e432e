import pytest
import torch

import torchgad
from tests.suite import Multiplicative, tensor
from torchgad.engines.sampler import Request, TorchSampler
from torchgad.models.base import evaluating
from torchgad.models.check import examine
from torchgad.models.operators import Laplacian
from torchgad.search.problem import pose

MIXING = tensor([[1.0, 0.5, 0.0], [0.0, 0.7, 0.3]])


class Linear(torchgad.SlowFast):
    def __init__(self, sigma):
        super().__init__()
        self.sigma = sigma

    def slow_drift(self, x, y):
        return x

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return self.sigma.expand(len(y), *self.sigma.shape) if self.sigma.ndim else self.sigma


def stationary(model, m, scheme, step, steps=64, replicas=20_000):
    with evaluating(model):
        problem = pose(model, [0.0] * 2, [0.0] * m, max_force_calls=1e9)
        examine(problem.dynamics, problem.x0, problem.y0)
        sampler = TorchSampler(problem.dynamics, scheme)
        ensemble = sampler.start(problem.x0, problem.y0, replicas, 0)
        return sampler.run(ensemble, Request(problem.x0, step, steps, 1, False)).ensemble.y


def assert_covariance(y, expected):
    error = ((expected.diag().outer(expected.diag()) + expected**2) / len(y)).sqrt()
    assert ((y.T.cov() - expected).abs() < 4.5 * error).all()


# The exact stationary variance of each discrete chain for dy = -y dt + dW, at the step 1/2.
@pytest.mark.parametrize(
    ("scheme", "variance"), [("euler", 2 / 3), ("heun", 6 / 13), ("leimkuhler-matthews", 1 / 2)]
)
@pytest.mark.parametrize("sigma", [tensor(1.5), tensor([1.0, 2.0]), MIXING])
def test_each_scheme_has_its_own_stationary_variance(scheme, variance, sigma):
    root = sigma if sigma.ndim == 2 else sigma.expand(2).diag()
    assert_covariance(stationary(Linear(sigma), 2, scheme, 0.5), variance * root @ root.T)


@pytest.mark.parametrize("scheme", ["auto", "predictor-corrector"])
def test_multiplicative_noise_is_read_as_ito(scheme):
    y = stationary(Multiplicative(), 2, scheme, 0.02, steps=256)
    exact = 1 / (2 - 1 / 8)  # Stratonovich's reading would give 1 / (2 - 1/4)
    assert abs(float(y.square().mean()) - exact) < 4 * float(y.square().std()) / 200 + 0.01 * exact


@pytest.mark.parametrize("scheme", ["heun", "leimkuhler-matthews", "exponential", "langevin"])
def test_a_scheme_is_refused_where_it_is_not_valid(scheme):
    with pytest.raises(ValueError, match=f"scheme='{scheme}' is not valid"):
        stationary(Multiplicative(), 2, scheme, 0.1)


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("step", [0.01, 10.0])
def test_a_stiff_field_keeps_its_covariance_at_the_papers_steps(step, coloured):
    laplacian = Laplacian(8, "dirichlet")

    class Field(Linear):
        fast_operator = laplacian - 1
        noise_covariance = laplacian.map(lambda k: 10 / (10 - k)) if coloured else None

        def fast_drift(self, x, y):
            return self.fast_operator(y)

    model, eye = Field(laplacian.white_noise(tensor(0.3))), torch.eye(8, dtype=torch.float64)
    colour = 10 * torch.linalg.inv(10 * eye - laplacian(eye)) if coloured else eye
    expected = 0.3**2 / 2 * 8 * torch.linalg.inv(eye - laplacian(eye)) @ colour
    assert_covariance(stationary(model, 8, "auto", step, steps=48, replicas=4000), expected)


def test_underdamped_positions_are_gibbs_whatever_the_masses():
    model = torchgad.ExtendedLagrangian(
        lambda y: (y**2).sum(1), lambda y: y, 2.0, 0.7, mass=[1.0, 4.0], friction=1.5
    )
    y = stationary(model, 2, "auto", 0.5)
    assert_covariance(y, 0.7 / 4 * torch.eye(2, dtype=torch.float64))
