"""The tuned path. Most tests run the traced graph in place of its kernel, which is much quicker."""

import collections
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

import torchgad
from tests.suite import CASES, Multiplicative, NonNormal, Quartic, Swirling, tensor
from torchgad.core.autograd import gradient
from torchgad.core.seeds import normal
from torchgad.engines.compiler import fuser as fusing
from torchgad.engines.compiler.scalars import replace_scalars
from torchgad.engines.noise import Noise, by_row
from torchgad.engines.sampler import BLOCK, Request, TorchSampler
from torchgad.models.base import evaluating
from torchgad.models.check import examine
from torchgad.search.classic import scm
from torchgad.search.problem import pose

pytestmark = pytest.mark.filterwarnings("error::torchgad.CompileWarning")
X = tensor([0.2, 0.3])
STRENGTH = 1.0


@pytest.fixture
def builds(monkeypatch):
    """The graphs that were sent to the compiler, which is replaced by running them as they are."""
    graphs = []
    monkeypatch.setattr(fusing, "_kernels", collections.OrderedDict())
    monkeypatch.setattr(fusing, "_build", lambda graph, inputs: graphs.append(graph) or graph)
    return graphs


@pytest.fixture(autouse=True)
def limit_unrolling(monkeypatch):
    """Two steps are unrolled as more are, in a fraction of the time."""
    count_steps = fusing.count_unrolled_steps
    monkeypatch.setattr(fusing, "count_unrolled_steps", lambda *a: min(count_steps(*a), 2))
    monkeypatch.setattr(scm, "_BLOCK", 2)


class Pair:
    """A compiled and an eager sampler of one model."""

    def __init__(self, model, x=X, y=X, compile=True, scheme="auto"):
        problem = pose(model, x, y.tolist(), max_force_calls=10**12, seed=0)
        with evaluating(model):
            examine(problem.dynamics, problem.x0, problem.y0)
        self.tuned, self.eager = (
            TorchSampler(problem.dynamics, scheme, c) for c in (compile, False)
        )
        self.ensemble = self.eager.start(problem.x0, problem.y0, 24, 0)

    def agree(self, x=X, step=0.01, steps=2 * BLOCK, slack=1e-11, **options):
        request = Request(x, step, steps, 7, **options)
        with torch.no_grad():
            found, expected = (s.run(self.ensemble, request) for s in (self.tuned, self.eager))
        assert found.samples == expected.samples
        parts = [(r.ensemble.y, r.ensemble.carry, r.sums, r.kept) for r in (found, expected)]
        torch.testing.assert_close(*parts, rtol=slack, atol=slack)
        return found.sums


class Changeable(Quartic):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(tensor(1.0))
        self.register_buffer("shift", tensor([0.0, 0.0]))
        self.gain, self.plain = 1.0, tensor(1.0)

    def fast_drift(self, x, y):
        return self.shift + self.gain * x - self.weight * y**3 - STRENGTH * self.plain * y

    fast_energy = None


class FullNoise(Multiplicative):
    def fast_diffusion(self, x, y):
        return torch.stack([1 + 0.1 * torch.sin(y), 0.3 * x, 0.2 * y.flip(1)], 2)


def network_model():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
    net.double()
    return torchgad.GradientSlowFast(lambda x, y: net(y)[:, 0] + ((x - y) ** 2).sum(1), 0.7)


def underdamped_model():
    return torchgad.ExtendedLagrangian(
        lambda y: torch.cos(y).sum(1), lambda y: y, 20.0, 1.0, period=6.0, mass=2.0
    )


def test_kernel_of_a_model_that_calls_autograd_agrees_with_eager_and_sees_new_parameters():
    sigma = torch.nn.Parameter(tensor(0.7))
    model = torchgad.GradientSlowFast(lambda x, y: (torch.cosh(y) - x * y).sum(1) + y[:, 0], sigma)
    pair, before = Pair(model), torch.get_rng_state()
    first, kernels = pair.agree(), len(fusing._kernels)
    with torch.no_grad():
        model.sigma.mul_(2)
    assert not torch.allclose(pair.agree(), first)
    pair.agree(coarse=True)
    assert len(fusing._kernels) == kernels > 0
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("make", [Swirling, FullNoise, network_model, underdamped_model])
def test_traced_blocks_agree_with_eager_in_every_scheme(builds, make):
    Pair(make()).agree()
    assert len(builds) == 1


def stacked(x, y):
    a, b = y.unbind(-1)
    return torch.stack([x[:, 0] - a**3 + 0.3 * b, -b - a], -1)


def concatenated(x, y):
    return torch.cat([x[:, :1] - y[:, :1] ** 3, -y[:, 1:]], 1) - 0.3 * y.flip(1)


def assigned(x, y):
    drift = torch.zeros(len(y), 2, dtype=y.dtype)
    drift[:, 0] = x[:, 0] - y[:, 0] ** 3
    drift[:, 1:] -= y.sum(1, keepdim=True)
    return drift


def differentiated(x, y):
    return -gradient(lambda z: z[:, 0] ** 4 + (z[:, 1] - x[:, 1] * z[:, 0]) ** 2, y)


@pytest.mark.parametrize("drift", [stacked, concatenated, assigned, differentiated])
def test_model_written_by_coordinates_is_assembled_once_a_block_and_not_once_a_step(builds, drift):
    class Model(Swirling):
        def fast_drift(self, x, y):
            return drift(x, y)

    Pair(Model(), scheme="leimkuhler-matthews").agree()
    names = [str(node.target) for node in builds[0].graph.nodes]
    joins = [name for name in names if re.search("stack|cat|scatter|backward", name)]
    assert len(joins) <= 3  # y, the carry and the sums


@pytest.mark.parametrize(
    "function",
    [
        lambda z: z.flip(0) + z.roll(1, 1),
        lambda z: z.reshape(3, 24).T * z,
        lambda z: (z - z.sum(0)).T.reshape(-1),
        lambda z: (z[:, :, None] * z[:, None]).sum((1, -1)) + z[0, 1],
        lambda z: z.float() * z.new_ones(3) + z.float() * z.new_ones(()),
        lambda z: z.float() * z.new_ones(()),
        lambda z: torch.cat([z.float(), z], 1).split([1, 5], 1)[1].cumsum(1),
        lambda z: torch.where(z > 0, z, (z < 0).sum(1, keepdim=True)),
        lambda z: torch.stack([z, 2 * z]).permute(2, 0, 1)[::2] @ z,
    ],
)
def test_scalar_replacement_keeps_values_and_dtypes_even_where_replicas_mix(function):
    def whole(a, b):
        return function(torch.stack([a, b, a * b], 1))

    inputs = normal((2, 24), X, 0).unbind(0)
    replaced = replace_scalars(make_fx(whole)(*inputs), 24)
    torch.testing.assert_close(replaced(*inputs), whole(*inputs), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("keep", [2, 7])
def test_burn_in_within_a_request_is_neither_summed_nor_kept(builds, keep):
    pair = Pair(Quartic())
    with torch.no_grad():
        burn_in = pair.eager.run(pair.ensemble, Request(X, 0.01, 2 * BLOCK, 7))
        whole = pair.eager.run(pair.ensemble, Request(X, 0.01, 4 * BLOCK + 3, 7, keep=99))
        request = Request(X, 0.01, 4 * BLOCK + 3, 7, keep=keep, discard=2 * BLOCK)
        for sampler in (pair.tuned, pair.eager):
            run = sampler.run(pair.ensemble, request)
            assert (run.samples, len(run.kept)) == (2 * BLOCK + 3, keep)
            torch.testing.assert_close(run.sums, whole.sums - burn_in.sums)
            gaps = torch.cdist(run.kept.flatten(1), whole.kept[2 * BLOCK :].flatten(1))
            assert gaps.amin(1).max() < 1e-6 and len(gaps.argmin(1).unique()) == keep


def test_traced_blocks_agree_with_eager_on_a_field_in_float32(builds):
    u = torch.linspace(-1, 1, 20, dtype=torch.float32)
    Pair(torchgad.systems.AllenCahn(20), u, u).agree(u.double(), slack=1e-4)
    assert len(builds) == 1


def test_a_kernel_is_never_given_another_dtype_than_it_was_built_for(builds):
    fuser = Pair(Quartic()).tuned.fuser
    for dtype in (torch.float32, torch.float64, torch.float32):
        fuser.run("double", lambda z: [2 * z], torch.ones(3, 2, dtype=dtype))
    assert len(builds) == 2


def test_every_kind_of_request_agrees_with_eager_on_two_kernels(builds):
    pair = Pair(Quartic())
    for options in (
        {"steps": 3 * BLOCK + 6},
        {"steps": 4 * BLOCK, "keep": 2},
        {"steps": 3 * BLOCK + 2, "keep": 7},
        {"steps": 4 * BLOCK + 6, "coarse": True},
        {"observe": False, "heat": 2.0},
        {"controls": lambda x, y, b: y * b, "stride": 4},
        {"x": -X, "step": 0.003},
    ):
        pair.agree(**options)
    assert len(builds) == 2


def test_new_tensors_and_a_second_model_reuse_the_kernel_but_new_numbers_do_not(
    builds, monkeypatch
):
    model = Changeable()
    pair = Pair(model)
    results = [pair.agree()]
    for change, kernels in (
        (lambda: model.weight.data.mul_(2), 1),
        (lambda: setattr(model, "shift", tensor([0.5, 0.1])), 1),
        (lambda: setattr(model, "plain", tensor(3.0)), 1),
        (lambda: setattr(model, "gain", 2.0), 2),
        (lambda: monkeypatch.setitem(globals(), "STRENGTH", 0.5), 3),
    ):
        change()
        results.append(pair.agree())
        assert not torch.allclose(results[-1], results[-2])
        assert len(builds) == kernels
    Pair(model).agree()
    assert len(builds) == 3


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda y: 0 * y if y.abs().max() < 50 else -y, "branches"),
        (lambda y: -torch.from_numpy(np.tanh(y.detach().numpy())), "out of torch with numpy"),
        (lambda y: -y * (max(y[:, 0].tolist()) > 50), "out of torch with tolist"),
    ],
)
def test_untraceable_model_says_so_once_and_runs_eagerly(builds, extra, cause):
    class Model(Swirling):
        def fast_drift(self, x, y):
            return super().fast_drift(x, y) + extra(y)

    model = Model()
    with pytest.warns(torchgad.CompileWarning, match=cause) as caught:
        for _ in range(2):
            Pair(model).agree(slack=0.0)
    assert len(caught) == 1
    assert not builds


def test_kernel_that_disagrees_with_eager_is_not_used(builds, monkeypatch):
    monkeypatch.setattr(fusing, "_build", lambda g, _: lambda *a: [1.01 * t for t in g(*a)])
    with pytest.warns(torchgad.CompileWarning, match="differ"):
        Pair(Quartic()).agree()


def test_missing_compiler_is_named_and_the_model_runs_eagerly(monkeypatch):
    from torch._inductor import config

    monkeypatch.setattr(fusing, "_kernels", collections.OrderedDict())
    missing = {"cpp.cxx": (None, "no-such-compiler"), "fx_graph_cache": False}
    with config.patch(missing), pytest.warns(torchgad.CompileWarning, match=r"C\+\+ compiler"):
        (scaled,) = Pair(Quartic()).tuned.fuser.run("scale", lambda z: [2.123 * z], X)
    assert scaled.equal(2.123 * X)


def test_auto_compiles_by_the_count_of_force_calls_alone(builds):
    pair = Pair(Quartic(), compile="auto")
    meter = pair.tuned.dynamics.meter
    meter.force_calls = 2 * 10**7
    pair.agree(steps=4 * BLOCK)
    assert not builds
    meter.force_calls = 10**8
    pair.agree(steps=4 * BLOCK)
    assert len(builds) == 1
    meter.force_calls = 0  # a kernel exists now, and must still not be used
    pair.tuned.fuser = None
    pair.agree(steps=4 * BLOCK, slack=0.0)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("quartic", torchgad.HMM(duration=1.0, micro_steps=64, audit=False)),
        ("swirling", torchgad.SCM(duration=0.3, audit=False)),
    ],
)
def test_search_on_traced_blocks_follows_the_eager_path(builds, name, method):
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        tuned, eager = (
            torchgad.find_saddle(case.make(), case.x0, case.y0, method=method, seed=0, compile=c)
            for c in (True, False)
        )
    assert len(builds) == 1
    assert tuned.force_calls == eager.force_calls
    torch.testing.assert_close((tuned.x, tuned.w), (eager.x, eager.w), rtol=1e-9, atol=1e-9)


@pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
def test_kernel_of_the_coupled_system_agrees_with_eager():
    method = torchgad.SCM(step=0.02, epsilon=0.1, replicas=8, duration=1.0, audit=False)
    tuned, eager = (
        torchgad.find_saddle(NonNormal(), X, X, method=method, seed=0, compile=compile)
        for compile in (True, False)
    )
    torch.testing.assert_close((tuned.x, tuned.w, tuned.y), (eager.x, eager.w, eager.y))


class Synchronisations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        self.count += bool(waits & set(func.tags))
        return func(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
@pytest.mark.parametrize(
    "method",
    [
        lambda n: torchgad.HMM(micro_step=0.1, micro_steps=n, duration=0.01, audit=False),
        lambda n: torchgad.SCM(step=1e-4, epsilon=1e-3, duration=n * 1e-4, audit=False),
    ],
    ids=["hmm", "scm"],
)
def test_host_waits_for_the_device_no_more_often_in_more_micro_steps(method):
    counts = []
    for steps in (16, 64):
        with Synchronisations() as mode:
            torchgad.find_saddle(NonNormal(), X, X, method=method(steps), seed=0, compile=False)
        counts.append(mode.count)
    assert counts[0] == counts[1] > 0


def test_noise_is_normal_and_uncorrelated_between_steps_replicas_and_channels():
    normals = by_row(next(Noise(3, torch.device("cpu")).blocks(16, 4001, 3, 16)), X)
    assert stats.kstest(normals.flatten().numpy(), "norm").pvalue > 1e-3
    limit = 4.5 / normals.numel() ** 0.5
    for values in (normals, (normals**2 - 1) / 2**0.5):
        for axis, shift in ((0, 1), (0, 8), (1, 1), (2, 1)):
            assert abs((values * values.roll(shift, axis)).mean()) < limit * 2**0.5
    assert abs((normals**4).mean() - 3) < limit * 96**0.5


@pytest.mark.parametrize(("replicas", "channels"), [(5, 1), (256, 2), (700, 40)])
def test_blocks_of_noise_drawn_together_equal_those_drawn_one_by_one(replicas, channels):
    together, alone = (Noise(5, torch.device("cpu")) for _ in range(2))
    found = list(together.blocks(200, replicas, channels, 3))
    assert [len(block) for block in found] == [3] * 66 + [2]
    for block in found:
        assert torch.equal(block, next(alone.blocks(len(block), replicas, channels, 3)))


def test_two_normals_from_one_random_word_are_independent():
    source = Noise(4, torch.device("cpu"))
    pairs = torch.cat([block[0] for block in source.blocks(32, 2**14, 2, 1)])
    cells = (64 * torch.special.ndtr(pairs.double())).long().clamp_max(63)
    assert stats.chisquare((64 * cells[:, 0] + cells[:, 1]).bincount()).pvalue > 1e-3
