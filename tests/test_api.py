import contextlib

import pytest
import torch

import torchgad
from tests.descent import Descent, Spring, assert_identical, descend
from torchgad.systems import AllenCahn, TwoDimensional


def two_dimensional():
    return TwoDimensional(), [1.2, 3.3], [0.0, 0.0]


def closure():
    weights = torch.tensor([1.0, -2.0], dtype=torch.float64)
    return torchgad.Potential(lambda x: (weights * (x - 1).cosh()).sum(1)), [0.8, 1.3]


def field():
    model = AllenCahn(points=16, kappa=0.1)
    return model, (torch.pi * model.grid).cos(), torch.zeros(16)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("build", [two_dimensional, closure, field])
def test_search_is_the_same_with_gradients_off_even_on_a_model_built_there(mode, build):
    results = []
    for context in (contextlib.nullcontext, mode):
        with context():
            results.append(torchgad.find_saddle(*build(), tol=0.02, seed=0))
            assert torch.is_grad_enabled() == (context is contextlib.nullcontext)
    assert results[0].converged
    assert_identical(*results)


def test_result_from_a_finished_checkpoint_has_its_gradient(tmp_path):
    shift = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    model = torchgad.Potential(lambda x: x[:, 0] ** 2 - (x[:, 1] - shift**2).cosh())
    for _ in range(2):
        result = torchgad.find_saddle(model, [0.1, 0.1], checkpoint=tmp_path / "run.pt", seed=0)
        assert torch.autograd.grad(result.x[1], shift)[0] == pytest.approx(1.0)


def test_module_is_the_same_search_and_options_of_a_call_win():
    search = torchgad.SaddleSearch(Spring(), method=Descent(), index=0, seed=1)
    assert [name for name, _ in search.named_parameters()] == ["model.rest"]
    assert_identical(search([0.0, 0.0], [0.0, 0.0], seed=0), descend())


def test_misspelt_option_is_named():
    with pytest.raises(TypeError, match="logdir is not an option"):
        torchgad.SaddleSearch(Spring(), logdir="logs")


def test_search_that_fails_warns_at_the_callers_line():
    with pytest.warns(torchgad.SearchWarning, match="BUDGET_EXHAUSTED") as caught:
        torchgad.find_saddle(*two_dimensional(), max_force_calls=1000, seed=0)
    assert caught[0].filename == __file__
