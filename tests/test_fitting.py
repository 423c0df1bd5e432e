import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchgad
from tests.restrained import restrained_rotor, rotor_free_energy
from tests.suite import F64
from torchgad import MeanForces, fit_forces


@pytest.fixture(scope="module")
def sources():
    model = restrained_rotor()
    saddle = torchgad.find_saddle(model, [2.5], [2.5], seed=0)
    return saddle, torchgad.barrier(model, [0.0], saddle, [0.0], seed=0)


class Waves(nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout, self.mix = nn.Dropout(0.5), nn.Linear(6, 1)
        nn.init.zeros_(self.mix.weight)

    def forward(self, x):
        angles = x * torch.arange(1, 4)
        return self.mix(self.dropout(torch.cat([angles.sin(), angles.cos()], 1)))


def test_dataset_holds_the_true_forces_and_loads_in_batches(sources):
    data = MeanForces(*sources)
    assert len(data) == len(sources[0].history) + len(sources[1].profile.x)
    x, force, stderr = next(iter(DataLoader(data, batch_size=len(data))))
    exact = -torch.stack([torch.autograd.functional.jacobian(rotor_free_energy, u) for u in x])
    assert ((force - exact).abs() < 5 * stderr + 1e-3).all()


def test_fitted_float32_network_has_the_barrier_and_keeps_its_mode_and_grad(sources):
    network, (saddle, line) = Waves(), sources
    assert fit_forces(network, MeanForces(sources)) <= 1
    assert network.training and network.mix.weight.grad is None
    learned = torchgad.Potential(network, period=2 * math.pi)
    assert abs(torchgad.barrier(learned, [0.0], saddle.x).value - line.value) < 0.01


def test_points_count_by_their_errors(sources):
    data = MeanForces(sources)
    data.x = torch.ones(2, 1, dtype=F64)
    data.force, data.force_stderr = data.x.new_tensor([[[1.0], [11.0]], [[0.1], [1.0]]])
    network = nn.Linear(1, 1).double()
    assert fit_forces(network, data) > 5
    assert -network.weight.item() == pytest.approx(111 / 101, abs=0.01)


def test_bad_calls_are_refused_by_name(sources):
    plane = torchgad.barrier(torchgad.Potential(lambda x: x.sum(1)), [0, 0], [1, 1])
    with pytest.raises(ValueError, match="share one x"):
        MeanForces(sources, plane)
    with pytest.raises(ValueError, match="no mean force"):
        MeanForces([])
    with pytest.raises(TypeError, match="each source"):
        MeanForces(torch.zeros(3))
    with pytest.raises(ValueError, match="require a gradient"):
        fit_forces(Waves().requires_grad_(False), MeanForces(sources))
