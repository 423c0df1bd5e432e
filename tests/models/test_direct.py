"""Learned potentials as they really come."""

import copy

import pytest
import torch
from torch import nn

from tests.descent import quietly
from tests.suite import Case, tensor
from torchgad import Potential, Status, VectorField, find_saddle

START = [0.1, 0.2]


class Learned(nn.Module):
    """A saddle near the origin, moved by a small network. It returns (batch, 1) in float32."""

    def __init__(self, *layers):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(2, 8), *layers, nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        return self.net(x) + x[:, 1:] ** 2 - x[:, :1] ** 2


def exact(module):
    """The saddle by SciPy, on a float64 copy in evaluation mode."""
    model = copy.deepcopy(module).double().eval().requires_grad_(False)
    return Case(None, torch.func.grad(lambda x: model(x[None]).sum()), [], [], START).saddle


@pytest.mark.parametrize("start", [START, torch.tensor(START), tensor(START)], ids=str)
def test_float32_weights_take_any_start(start):
    module = Learned()
    result = find_saddle(Potential(module), start)
    assert (result.x - exact(module)).norm() <= result.error_bound < 1e-5


def test_the_module_is_evaluated_without_dropout_and_comes_back_untouched():
    module = Learned(nn.BatchNorm1d(8), nn.Dropout(0.5))
    module.net[0].eval()
    module.net[0].bias.grad = torch.ones(8)
    before = copy.deepcopy(module.state_dict())
    result = find_saddle(Potential(module), tensor(START))
    assert (result.x - exact(module)).norm() < 1e-5
    assert [layer.training for layer in module.net] == [False, True, True, True, True]
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    grads = [p.grad for p in module.parameters() if p.grad is not None]
    assert len(grads) == 1 and grads[0].eq(1).all()


def test_dropout_that_hides_in_a_closure_is_refused_by_name():
    module = Learned(nn.Dropout(0.5))
    with torch.random.fork_rng(), pytest.raises(ValueError, match="dropout"):
        torch.manual_seed(0)
        find_saddle(Potential(lambda x: module(x)), START)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("how", ["script", "trace", "freeze"])
def test_torchscript_works(how):
    module = Learned(nn.Dropout(0.5))
    if how == "trace":
        scripted = torch.jit.trace(module.eval(), torch.zeros(3, 2))
    else:
        scripted = torch.jit.script(module)
    scripted = torch.jit.freeze(scripted.eval()) if how == "freeze" else scripted
    result = find_saddle(Potential(scripted), START)
    assert (result.x - exact(module)).norm() < 1e-5
    assert how != "script" or scripted.training


def slope(x, graph=True):
    x = x if x.requires_grad else x.requires_grad_()
    return torch.autograd.grad(x.sin().sum(), x, create_graph=graph)[0]


class Cosine(torch.autograd.Function):
    """With `ctx` in forward, which torch.func cannot transform, and a backward that vmap cannot."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cos()

    @staticmethod
    def backward(ctx, cotangent):
        assert not cotangent.isnan().any().item()
        return -cotangent * ctx.saved_tensors[0].sin()


class CosineOnce(Cosine):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, cotangent):
        return -cotangent * ctx.saved_tensors[0].sin()


@pytest.mark.parametrize("cosine", [slope, Cosine.apply, CosineOnce.apply])
def test_autograd_inside_and_hand_written_backwards_give_the_true_curvature(cosine):
    model = Potential(lambda x: cosine(x).square() @ tensor([1, 0]) + (x[:, 1] - 1) ** 2)
    with torch.no_grad():
        result = find_saddle(model, START)
    assert result.x.tolist() == pytest.approx([0, 1], abs=1e-12)
    assert result.eigenvalues.tolist() == pytest.approx([2, -2], abs=1e-7)
    assert ("finite differences" in result.message) == (cosine == CosineOnce.apply)


def test_a_field_may_call_autograd_and_write_to_its_argument():
    def force(x):
        return slope(x.mul_(2)) * tensor([-1, 1])

    result = find_saddle(VectorField(force), [0.7, 0.9])
    assert result.x.tolist() == pytest.approx([torch.pi / 4] * 2)
    assert result.eigenvalues.tolist() == pytest.approx([2, -2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_an_energy_with_a_part_that_autograd_misses_does_not_converge(dtype):
    model = Potential(lambda x: x[:, 1] ** 2 + x[:, 0].cos() + 0.1 * slope(x + 1, False)[:, 1])
    result = quietly(model, torch.tensor(START, dtype=dtype))
    assert result.status is Status.DEGENERATE and "create_graph" in result.message


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_rounding_in_a_large_float32_energy_is_not_taken_for_a_wrong_gradient(offset):
    module = Learned()
    assert find_saddle(Potential(lambda x: module(x) + 1e5 - offset), START).converged


def test_an_energy_with_no_gradient_is_refused():
    with pytest.raises(ValueError, match="not connected to x"):
        find_saddle(Potential(lambda x: Learned()(x.detach())), START)


@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU])
def test_a_piecewise_linear_network_is_told_so(activation):
    first, _, last = Learned().net
    result = quietly(Potential(nn.Sequential(first, activation(), last)), START, v0=[1, 0])
    assert (
        not result.converged and "ReLU" in result.message and "second derivative" in result.message
    )


def test_a_saddle_on_one_piece_of_a_relu_network_says_so_too():
    result = find_saddle(Potential(Learned(nn.ReLU())), START)
    assert result.converged and "ReLU" in result.message
