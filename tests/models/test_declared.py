"""What a model brings from outside its methods: its calculus, its closures and its compiler."""

import pytest
import torch

import torchgad
from tests.descent import Spring, quietly
from tests.lines import Odd
from torchgad.core.modes import uncompiled
from torchgad.models.binding import bind
from torchgad.models.check import examine
from torchgad.models.dynamics import Meter


class Stratonovich(torchgad.SlowFast):
    """With sigma = y / 2, Itô's drift is 1 - 7 y / 8."""

    sde_type = "stratonovich"

    def __init__(self, sigma=lambda y: 0.5 * y):
        super().__init__()
        self.sigma = sigma

    def slow_drift(self, x, y):
        return x - y[:, :1]

    def fast_drift(self, x, y):
        return 1 - y

    def fast_diffusion(self, x, y):
        return self.sigma(y)


@pytest.mark.parametrize("method", ["auto", "hmm"])
def test_a_stratonovich_equation_is_honoured(method):
    found = quietly(Stratonovich(), [0.5], [1.0], tol=0.02, method=method, seed=0, compile=False)
    assert found.converged and found.x.item() == pytest.approx(8 / 7, abs=0.02)


@pytest.mark.parametrize(
    ("sigma", "added"),
    [
        (lambda y: y**2, lambda y: y**3),
        (lambda y: y.flip(1), lambda y: 0 * y),  # each noise depends on the other entry alone
        (lambda y: y * y.flip(1), lambda y: y * y.flip(1) ** 2 / 2),
        (lambda y: (y.flip(1) * y.new_tensor([-1, 1]))[..., None], lambda y: -y / 2),  # a rotation
        (lambda y: 0.3, lambda y: 0 * y),
    ],
)
def test_itos_drift_is_that_of_the_closed_form(sigma, added):
    dynamics, x, y0 = bind(Stratonovich(sigma), [0.5], [1.0, 2.0], Meter())
    examine(dynamics, x, y0)
    y = torch.randn(5, 2, dtype=torch.float64)
    torch.testing.assert_close(dynamics.drift(x, y), 1 - y + added(y))


def test_a_calculus_that_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="fast_diffusion must be differentiable"):
        torchgad.find_saddle(Stratonovich(lambda y: y.detach()), [0.5], [1.0])
    model = Stratonovich()
    model.sde_type = "Stratonovich"
    with pytest.raises(ValueError, match="sde_type must be one of"):
        torchgad.find_saddle(model, [0.5], [1.0])


@pytest.mark.parametrize("trainable", [True, False])
def test_known_notices_a_tensor_in_a_closure_that_acts_only_between_the_ends(trainable):
    bump = torch.zeros((), dtype=torch.float64, requires_grad=trainable)
    model = Odd(lambda x: -4 * x * (x**2 - 1) + 100 * bump * x * torch.exp(-50 * x**2))
    line, options = ([-1.0], [1.0], [0.0] * 2), {"tol": 0.3, "replicas": 4, "compile": False}
    with torch.no_grad():
        before = torchgad.barrier(model, *line, **options)
        assert torchgad.barrier(model, *line, known=before, **options).force_calls < 100
        bump += 0.5
        with pytest.warns(UserWarning, match="another model"):
            after = torchgad.barrier(model, *line, known=before, **options)
    assert after.profile.energy.max().item() == pytest.approx(1.5, abs=0.3)


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_function_that_the_user_compiled_stays_compiled(fullgraph):
    runs = []

    def backend(graph, inputs):
        return lambda *tensors: (runs.append(graph.code), graph(*tensors))[1]

    @torch.compile(backend=backend, fullgraph=fullgraph)
    def energy(x):
        return (x[:, 0] ** 2 - 1) ** 2 + x[:, 1] ** 2

    found = torchgad.find_saddle(torchgad.Potential(energy), [0.2, 0.1], seed=0)
    runs.clear()
    energy(found.x[None])
    assert found.converged and len(runs) == 1 and "aten" not in runs[0]


def test_calls_that_overlap_put_the_compiler_back_as_it_was():
    runs = []
    double = torch.compile(lambda x: 2 * x, backend=lambda graph, _: runs.append(1) or graph)
    first, second = uncompiled(), uncompiled()
    for step in (first.__enter__, second.__enter__, lambda: first.__exit__(None, None, None)):
        step()
    double(torch.ones(1))
    assert not runs
    second.__exit__(None, None, None)
    double(torch.ones(1))
    assert runs


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: quietly(Spring(), [0, 0], [0, 0], replicas=10**12), "replicas"),
        (lambda: quietly(Spring(), [0, 0], [0, 0], method=torchgad.HMM(replicas=10**12)), "repl"),
        (lambda: quietly(Spring(), [0, 0], [0, 0], method=torchgad.SCM(replicas=10**12)), "repl"),
        (lambda: torchgad.Averaged(Spring(), [0, 0], replicas=10**12)(torch.zeros(2)), "replicas"),
        (lambda: torchgad.find_saddles(Spring(), torch.zeros(2).expand(10**10, 2), [0, 0]), "star"),
    ],
)
def test_more_than_memory_holds_is_refused(call, word):
    with pytest.raises(ValueError, match=f"{word}.* must fit in memory"):
        call()
