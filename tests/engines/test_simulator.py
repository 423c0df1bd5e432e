"""One method makes any simulation a model."""

import math

import numpy as np
import pytest
import torch

import torchgad
from tests.descent import after, assert_identical, quietly
from tests.jumps import Ising, Reactions


class Draws(torchgad.Simulator):
    """Independent normals about `force(x)`."""

    def __init__(self, force):
        super().__init__()
        self.force, self._steps = force, 0

    def simulate(self, x, y, steps, seed):
        self._steps += steps
        noise = np.random.default_rng(seed).normal(size=(steps, len(x)))
        return self.force(x.numpy()) + 0.1 * noise, y


@pytest.mark.parametrize("make", [Reactions, Ising])
def test_a_jump_process_and_a_lattice_give_their_saddles(make):
    found = torchgad.find_saddle(model := make(), model.x0, model.y0, tol=0.05, seed=0)
    assert found.converged and found.index == 1 and found.bias == 0
    assert (found.x - model.saddle).norm() < found.error_bound
    assert torch.equal(found.y, found.y.round())


def test_a_barrier_and_an_average_agree_with_the_transfer_matrix():
    found = torchgad.barrier(model := Ising(), [0.5], [0.0], model.y0, tol=0.02, seed=0)
    exact = model.free_energy(0.0) - model.free_energy(0.5)
    assert found.converged and abs(found.value - exact) < found.error_bound
    estimate = torchgad.Averaged(model, model.y0, seed=0).estimate([0.2], jacobian=False)
    force = (model.free_energy(0.2 - 1e-6) - model.free_energy(0.2 + 1e-6)) / 2e-6
    assert abs(estimate.force - force) < 4 * estimate.stderr < 0.3 and estimate.bias == 0


@pytest.mark.parametrize("n", [2, 20])
def test_every_step_is_one_force_call_with_few_variables_or_many(n):
    model = Draws(lambda x: np.r_[1, -np.ones(n - 1)] * np.tanh(x))
    found = torchgad.find_saddle(model, [0.2] * n, [0.0], tol=0.05, seed=0)
    assert found.converged and found.x.norm() < found.error_bound
    assert found.force_calls == model._steps


def test_it_resumes_bit_for_bit_and_knows_a_changed_closure(tmp_path):
    def search(shift=0.0, **options):
        return quietly(Draws(lambda x: x - shift), [0.3], [0.0], tol=0.02, seed=0, **options)

    assert not search(checkpoint=tmp_path / "a.pt", callback=after(3)).converged
    assert_identical(search(checkpoint=tmp_path / "a.pt"), whole := search())
    with pytest.warns(UserWarning, match="simulate has other values"):
        torchgad.find_saddle(Draws(lambda x: x - 0.1), [0.3], [0.0], tol=0.05, known=whole)


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        (lambda steps: None, TypeError, r"must return \(samples, y\)"),
        (lambda steps: (torch.ones(2, steps), [0]), ValueError, r"\(steps, n\)"),
        (lambda steps: (torch.ones(steps, 2), [0, 0]), ValueError, r"\(m,\) = \(1,\)"),
    ],
)
def test_a_wrong_return_is_named(returned, error, words):
    model = torchgad.Simulator()
    model.simulate = lambda x, y, steps, seed: returned(steps)
    with pytest.raises(error, match=words):
        torchgad.find_saddle(model, [0.0, 0.0], [0.0])


def test_nan_is_no_answer():
    assert quietly(Draws(lambda x: math.nan * x), [0.3], [0.0]).status.name == "NON_FINITE"


def test_a_foreign_model_is_shown_how_to_wrap_itself():
    class SDE(torch.nn.Module):
        f = g = lambda self, t, y: y

    for model, words in ((SDE(), r"sde\.f\(0\.0, y\)"), (object(), "def simulate")):
        with pytest.raises(TypeError, match=words):
            torchgad.find_saddle(model, [0.0], [0.0])
