"""Large models on the compiled path: scatters, the size of a kernel, and when "auto" builds one."""

import collections
import dataclasses

import pytest
import torch

import torchgad
from tests.suite import Quartic, tensor
from torchgad.core.seeds import normal
from torchgad.engines.compiler import costs
from torchgad.engines.compiler import fuser as fusing
from torchgad.engines.sampler import BLOCK, Request, TorchSampler
from torchgad.models.base import evaluating
from torchgad.models.check import examine
from torchgad.search.problem import pose

pytestmark = [
    pytest.mark.filterwarnings("error::torchgad.CompileWarning"),
    pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning"),
]
X = tensor([0.2, 0.3])
INDICES = torch.tensor([0, 1, 1, 3, 2])


@pytest.fixture
def kernel_shapes(monkeypatch):
    """The (steps, rows) of each kernel that is built. Its graph runs in its place."""
    shapes = []

    def record_shape(graph, inputs):
        shapes.append(tuple(inputs[0].shape[:2]))
        return graph

    monkeypatch.setattr(fusing, "_kernels", collections.OrderedDict())
    monkeypatch.setattr(fusing, "_build", record_shape)
    return shapes


class Layered(Quartic):
    """The quartic model, with a force that passes `layer_count` times through `layer`."""

    fast_energy = None

    def __init__(self, layer, layer_count):
        super().__init__()
        self.layer, self.layer_count = layer, layer_count

    def fast_drift(self, x, y):
        force = y
        for _ in range(self.layer_count):
            force = self.layer(force)
        return super().fast_drift(x, y) + 0.1 * force


def make_sampler(model, compile=True, dtype=torch.float64):
    problem = pose(model, X.to(dtype), X.tolist(), max_force_calls=10**12, seed=0)
    with evaluating(model):
        examine(problem.dynamics, problem.x0, problem.y0)
    return TorchSampler(problem.dynamics, "leimkuhler-matthews", compile)


def assert_matches_eager(sampler, replica_count=4, steps=BLOCK, step=0.01, **options):
    request = Request(X, step, steps, 7, **options)
    ensemble = sampler.start(X, X[None], replica_count, 0)
    with torch.no_grad():
        runs = [
            sampler.run(ensemble, dataclasses.replace(request, compile=compile))
            for compile in (None, False)
        ]
    actual, expected = ((r.ensemble.y, r.ensemble.carry, r.sums, r.kept, r.samples) for r in runs)
    torch.testing.assert_close(actual, expected)


def test_scatter_runs_before_a_reader_that_is_fused_with_an_earlier_loop():
    """Plain `torch.compile` of torch 2.13 returns `v` for the last result, without the sum."""

    def add_scattered(y, v):
        scaled = v * v[0]  # a loop of rank two, with which the flat loop below is fused
        return [scaled, torch.zeros_like(y).index_put((INDICES,), y[INDICES], True) + v]

    y, v = normal((2, 4, 12), X, 0).unbind(0)
    fuser = make_sampler(Quartic()).fuser
    torch.testing.assert_close(fuser.run("scatter", add_scattered, y, v), add_scattered(y, v))
    assert not fuser.refused


@pytest.mark.parametrize(
    ("layer_count", "shape"), [(0, (BLOCK, 4)), (4, (8, 4)), (9, (4, 4)), (12, (1, 64))]
)
def test_fewer_steps_are_unrolled_as_the_graph_grows(kernel_shapes, layer_count, shape):
    order = torch.tensor([1, 0])
    assert_matches_eager(make_sampler(Layered(lambda y: y[:, order], layer_count)), steps=35)
    assert kernel_shapes == [shape]


def test_one_kernel_serves_every_width_of_a_large_batch(kernel_shapes):
    order = torch.tensor([1, 0])
    sampler = make_sampler(Layered(lambda y: y[:, order], 12))
    sampler.dynamics.reversible = False  # so that each replica has a step of its own
    for replica_count in (32, 64, 150):
        assert_matches_eager(sampler, replica_count, steps=BLOCK + 3, keep=2, paced=True)
    assert kernel_shapes == [(1, 64)]


def test_one_kernel_takes_every_step_of_a_large_series(kernel_shapes, monkeypatch):
    sampler = make_sampler(Layered(torch.sin, 64))
    sampler.plan_series(4)
    eager_step_counts, advance = [], sampler._advance
    monkeypatch.setattr(
        sampler, "_advance", lambda *a: eager_step_counts.append(len(a[-1])) or advance(*a)
    )
    for options in (
        {"steps": 3},
        {"steps": 2 * BLOCK + 5, "keep": 2},
        {"steps": 12, "coarse": True, "keep": 3},
        {"steps": 7, "replica_count": 1, "observe": False, "heat": 2.0},
        {"steps": 20, "replica_count": 3, "controls": lambda x, y, b: y * b, "stride": 4},
    ):
        assert_matches_eager(sampler, **options)
    assert kernel_shapes == [(1, 4)]
    assert sum(eager_step_counts) == 3 + 37 + 6 + 7 + 20  # those of the eager runs alone


@pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"replicas": 4, "max_force_calls": 1500},
        {"method": torchgad.SCM(step=0.01, epsilon=1.0, replicas=4, duration=0.06, audit=False)},
    ],
    ids=["auto", "scm"],
)
def test_search_of_a_large_model_builds_one_kernel_and_follows_the_eager_path(
    kernel_shapes, monkeypatch, options
):
    for name in ("_LARGE_OPERATION_COUNT", "_LARGE_GRAPH_SIZE"):
        monkeypatch.setattr(costs, name, 1)
    actual, expected = (
        torchgad.find_saddle(Quartic(), X, X, seed=0, compile=compile, **options)
        for compile in (True, False)
    )
    assert len(kernel_shapes) == 1
    torch.testing.assert_close((actual.x, actual.y), (expected.x, expected.y))


def test_auto_compiles_a_series_only_after_eager_steps_have_cost_as_much(kernel_shapes):
    """With 100 operations, a step takes 0.6 ms to dispatch and half a minute to compile."""
    sampler = make_sampler(Layered(torch.sin, 100), "auto")
    sampler.plan_series(4)
    for step_count, expected_shapes in ((30_000, []), (100_000, [(1, 4)])):
        sampler.dynamics.meter.force_calls = 4 * step_count
        assert_matches_eager(sampler, steps=2)
        assert kernel_shapes == expected_shapes


def test_auto_leaves_an_untraceable_series_eager_without_a_warning(kernel_shapes):
    sampler = make_sampler(Layered(lambda y: y.sin() if y.max() < 50 else y, 30), "auto")
    sampler.plan_series(4)
    sampler.dynamics.meter.force_calls = 10**6
    assert_matches_eager(sampler, steps=2)
    assert sampler.fuser.refused and not kernel_shapes


def test_wrong_force_is_detected_where_it_moves_the_state_by_little(kernel_shapes, monkeypatch):
    """The force is a tenth off, which changes y by 2e-4 of its size within the block."""
    sampler = make_sampler(Quartic(), dtype=torch.float32)
    y = torch.full((4, 2), 100.0)

    def build_wrong_kernel(graph, inputs):
        return lambda normals, y: [y + 1.1 * (graph(normals, y)[0] - y)]

    monkeypatch.setattr(fusing, "_build", build_wrong_kernel)
    with pytest.warns(torchgad.CompileWarning, match="differ"):
        assert sampler.fuser.block(lambda _, y: [y * 0.998], 1, y[None], y) is None


def test_kernel_is_not_accepted_on_a_block_that_diverges(kernel_shapes):
    fuser, y = make_sampler(Quartic()).fuser, X.repeat(4, 1)

    def take_logarithm(normals, y):
        return [y.log()]

    assert fuser.block(take_logarithm, 1, y[None], -y) is None
    assert not kernel_shapes
    assert fuser.block(take_logarithm, 1, y[None], y) is not None


def test_float32_layer_in_a_float64_model_may_round_as_float32(kernel_shapes, monkeypatch):
    def build_rounding_kernel(graph, inputs):
        return lambda *tensors: [(1 + 1e-7) * result for result in graph(*tensors)]

    monkeypatch.setattr(fusing, "_build", build_rounding_kernel)
    sampler = make_sampler(Layered(lambda y: y.float().sin().double(), 64))
    sampler.plan_series(4)
    with torch.no_grad():
        sampler.run(sampler.start(X, X[None], 4, 0), Request(X, 0.01, BLOCK, 7))
    assert not sampler.fuser.refused
