"""A kernel never outlives its model. One step's trace stands in for a kernel, as it is quick."""

import copy
import itertools
import types

import numpy as np
import pytest
import torch

import torchgad
from tests.suite import tensor
from torchgad.engines.compiler import fuser as fusing
from torchgad.engines.compiler.trace import repeat
from torchgad.engines.sampler import BLOCK, Request, TorchSampler
from torchgad.models.base import evaluating
from torchgad.models.check import examine
from torchgad.search.problem import pose

pytestmark = [
    pytest.mark.filterwarnings("error::torchgad.CompileWarning"),
    pytest.mark.filterwarnings("ignore::torchgad.SearchWarning"),
    pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning"),
]
X = tensor([0.0])
# The first rows lie far from any wall, and the last ones behind it.
Y = torch.linspace(-2, 3, 24, dtype=torch.float64)[:, None]
WALL = 50.0


@pytest.fixture(autouse=True)
def traces(monkeypatch):
    """The traces that were made. Like a kernel, each must get the layouts it was made for."""
    made, trace = [], fusing.trace

    def kernel(record, arguments, carried=None):
        def layouts(tensors):
            return [(t.shape, t.stride(), t.dtype) for t in tensors[len(arguments) :]]

        def run(*tensors):
            assert layouts(tensors) == built
            return record.graph(*tensors) if carried is None else repeat(step, carried, *tensors)

        built, step = layouts([*arguments, *record.captured]), record.graph.forward
        return fusing._Bound(run, record.captured)

    monkeypatch.setattr(fusing, "_kernel", kernel)
    monkeypatch.setattr(fusing, "trace", lambda *a, **k: made.append(1) or trace(*a, **k))
    return made


class Pushed(torchgad.SlowFast):
    """y is a unit normal about x, but for the force `push(y)`."""

    def __init__(self, push):
        super().__init__()
        self.push = push

    def slow_drift(self, x, y):
        return 2 * y - x

    def fast_drift(self, x, y):
        return x - y + self.push(y)

    def fast_diffusion(self, x, y):
        return 2**0.5


class Runs:
    """Calling it runs one block compiled and eagerly, and gives the sums on which they agree."""

    def __init__(self, model, y=Y):
        problem = pose(model, tensor([0.0] * y.shape[1]), y, max_force_calls=10**12, seed=0)
        with evaluating(model):
            examine(problem.dynamics, problem.x0, problem.y0)
        self.samplers = [TorchSampler(problem.dynamics, compile=c) for c in (True, False)]
        self.ensemble = self.samplers[1].start(problem.x0, y, len(y), 0)
        self.request = Request(problem.x0, 0.01, BLOCK, 7)

    def __call__(self):
        with torch.no_grad():
            found, expected = (s.run(self.ensemble, self.request).sums for s in self.samplers)
        torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-11)
        return found

    def follow(self, change):
        before = self()
        change()
        assert not torch.allclose(self(), before)


def repel(y, wall):
    return -4 * (y - wall).clamp_min(0)


def held(value, read=lambda wall: wall):
    """A push from a wall that is kept in a closure, and a function that moves it to 1."""
    box = types.SimpleNamespace(wall=value)
    return lambda y: repel(y, read(box.wall)), lambda: setattr(box, "wall", type(value)(1))


def written(store, read):
    """The same for a wall that is written over in place."""
    return lambda y: repel(y, read(store)), lambda: store.__setitem__(0, 1.0)


def in_a_global():
    return lambda y: repel(y, WALL), lambda: globals().update(WALL=1.0)


def in_a_module():
    net = torch.nn.Sequential(torch.nn.Hardtanh(-50.0, 50.0))
    return lambda y: net(y) - y, lambda: setattr(net[0], "max_val", 1.0)


class Wall(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.wall = 50.0

    def forward(self, y):
        return -(y - self.wall).clamp_min(0)


def in_torchscript():
    net = torch.jit.script(Wall())
    return net, lambda: setattr(net, "wall", 1.0)


def in_a_backward():
    push, move = held(50.0)

    class Energy(torch.autograd.Function):
        @staticmethod
        def forward(ctx, y):
            ctx.save_for_backward(y)
            return y.clone()

        @staticmethod
        def backward(ctx, cotangent):
            return cotangent * push(*ctx.saved_tensors)

    def force(y):
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            return torch.autograd.grad(Energy.apply(y).sum(), y)[0]

    return force, move


def in_torch_func():
    push, move = held(50.0)
    return torch.func.grad(lambda y: -push(y).square().sum() / 8), move


def in_wide_batches():
    push, move = held(50.0)
    return lambda y: push(y) if len(y) > 8 else 0 * y, move


def in_a_list_of_tensors():
    wall = tensor(50.0)
    return lambda y: repel(y, torch.tensor([wall])), lambda: wall.fill_(1.0)


WALLS = {
    "closure": lambda: held(50.0),
    "integer": lambda: held(50),
    "numpy number": lambda: held(np.float32(50), float),
    "literal": lambda: held(50.0, lambda wall: torch.tensor([wall])),
    "list": lambda: written([50.0], torch.tensor),
    "copied array": lambda: written(np.array([50.0]), torch.tensor),
    "shared array": lambda: written(np.array([50.0]), torch.from_numpy),
    "tensor as a number": lambda: written(tensor([50.0]), float),
    "tensor as a list": lambda: written(tensor([50.0]), lambda wall: wall.tolist()[0]),
    "global": in_a_global,
    "module": in_a_module,
    "torchscript": in_torchscript,
    "backward": in_a_backward,
    "torch.func": in_torch_func,
    "wide batch": in_wide_batches,
    "list of tensors": in_a_list_of_tensors,
}


@pytest.mark.parametrize("place", WALLS)
def test_wall_that_moves_is_seen_wherever_its_number_is_kept(place, monkeypatch):
    monkeypatch.setitem(globals(), "WALL", 50.0)
    push, move = WALLS[place]()
    Runs(Pushed(push)).follow(move)


@pytest.mark.parametrize(
    "data",
    [
        lambda shift: shift.float(),
        lambda shift: shift[:1],
        lambda shift: shift.repeat_interleave(2)[::2],
    ],
    ids=["dtype", "shape", "stride"],
)
def test_captured_tensor_may_change_its_layout_in_place(data):
    shift = tensor([0.25, 0.25])
    runs = Runs(Pushed(lambda y: shift), Y.repeat(1, 2))
    before = runs()
    shift.data = data(shift)
    torch.testing.assert_close(runs(), before)


def test_tensors_that_are_replaced_or_swapped_are_followed_with_no_new_trace(traces):
    model = Pushed(lambda y: repel(y, model.wall) + repel(-y, model.floor))
    model.wall, model.floor = tensor(50.0), tensor(40.0)
    runs = Runs(model)
    runs.follow(lambda: setattr(model, "wall", tensor(1.0)))
    runs.follow(lambda: vars(model).update(wall=model.floor, floor=model.wall))
    runs.follow(lambda: model.floor.fill_(0.5))
    assert len(traces) == 2  # the coefficients, and one step
    runs.follow(lambda: setattr(model, "wall", model.floor))
    runs.follow(lambda: setattr(model, "wall", tensor(2.0)))


@pytest.mark.parametrize(("name", "value"), [("friction", 9.0), ("mass", tensor(0.1))])
def test_constants_that_only_the_scheme_reads_are_followed(name, value):
    model = torchgad.ExtendedLagrangian(lambda y: y[:, 0] ** 2, lambda y: y, 5.0, 1.0, mass=2.0)
    Runs(model).follow(lambda: setattr(model, name, value))


def test_operator_that_is_replaced_is_followed():
    model, laplacian = Pushed(lambda y: 0 * y), torchgad.fields.Laplacian(2, length=9.0)
    model.fast_operator = laplacian - 1
    Runs(model, Y.repeat(1, 2)).follow(lambda: setattr(model, "fast_operator", laplacian - 5))


def test_copy_of_a_sampler_follows_its_own_model():
    model = Pushed(torch.nn.Linear(1, 1, dtype=torch.float64))
    runs = Runs(model)
    runs()
    twin = copy.deepcopy(runs)
    twin.follow(lambda: twin.samplers[0].dynamics.model.push.bias.data.add_(1))


def test_model_that_stops_returning_its_dtype_is_not_given_to_a_kernel():
    fuser, y = Runs(Pushed(lambda y: 0 * y)).samplers[0].fuser, Y.float()
    with torch.no_grad(), pytest.warns(torchgad.CompileWarning, match="dtype"):
        assert fuser.block(lambda normals, y: [y + X], 1, y[None], y) is None


@torch.library.custom_op("torchgad_tests::beyond", mutates_args=())
def beyond(y: torch.Tensor) -> torch.Tensor:
    """Like a neighbour list, it has as many entries as it finds."""
    return y[y > 50]


beyond.register_fake(lambda y: y.new_empty(torch.library.get_ctx().new_dynamic_size()))


@pytest.mark.parametrize(
    ("count", "cause"),
    [
        (lambda y: len(torch.nonzero(y > 50)), "nonzero"),
        (lambda y: y[y > 50].numel(), "index"),
        (lambda y: len(torch.where(y > 50)[0]), "nonzero"),
        (lambda y: y.masked_select(y > 50).shape[0], "masked_select"),
        (lambda y: len((y > 50).unique()) - 1, "unique"),
        (lambda y: len((y[:, 0] > 50).long().bincount()) - 1, "bincount"),
        (lambda y: len(y[:, 0].repeat_interleave((y[:, 0] > 50).long())), "repeat_interleave"),
        (lambda y: (y > 50).to_sparse()._nnz(), "sparse"),
        (lambda y: len(beyond(y)), "beyond"),
        (lambda y: torch.tensor([(y > 50).any()]).tolist()[0], "torch.stack"),
        (lambda y: torch.nn.Parameter(y, False).abs().ndim, "outside torch"),
    ],
)
def test_branch_on_what_the_values_decide_is_refused_by_name(count, cause):
    runs = Runs(Pushed(lambda y: -y if count(y) else 0 * y))
    with pytest.warns(torchgad.CompileWarning, match=cause):
        runs()


def test_indexing_and_masks_that_keep_the_shape_are_compiled(traces):
    order = torch.tensor([1, 0])

    def push(y):
        drift = 0.1 * y[:, order] + 0.1 * y[:, [0, 0]].repeat_interleave(2, 1)[:, :2]
        drift[y > 1] = 0.0
        return drift

    Runs(Pushed(push), Y.repeat(1, 2))()
    assert len(traces) == 2


_calls = itertools.count()


def last_bit():
    return 1 + next(_calls) % 3 * 2.0**-52


@torch.library.custom_op("torchgad_tests::scatter", mutates_args=())
def scatter(y: torch.Tensor) -> torch.Tensor:
    """Like a sum by atomic additions, it rounds in another way at each call."""
    return y * last_bit()


scatter.register_fake(torch.empty_like)


@pytest.mark.parametrize("push", [lambda y: -scatter(y), lambda y: -y * last_bit()])
def test_model_that_differs_in_its_last_bit_is_traced_once(push, traces):
    runs = Runs(Pushed(push))
    for _ in range(5):
        runs()
    assert len(traces) == 2


def test_model_whose_number_changes_at_every_call_runs_eagerly():
    runs = Runs(Pushed(lambda y: repel(y, 50.0 + next(_calls))))
    with pytest.warns(torchgad.CompileWarning, match="changes as it is called"):
        runs()


@pytest.mark.parametrize(
    "method",
    [
        torchgad.HMM(duration=0.5, macro_step=0.1, micro_steps=32, audit=False),
        torchgad.SCM(step=0.01, epsilon=0.1, duration=0.6, audit=False),
    ],
    ids=["hmm", "scm"],
)
def test_wall_that_a_callback_moves_is_seen_in_the_next_step(method, traces):
    def search(compile, moves=True):
        push, move = held(50.0)

        def callback(report):
            if moves and report.step == 0:
                move()

        options = {"method": method, "replicas": 32, "seed": 0, "callback": callback}
        return torchgad.find_saddle(Pushed(push), [0.1], [0.0], compile=compile, **options).y

    found = search(True)
    assert len(traces) >= 4
    torch.testing.assert_close(found, search(False))
    assert not torch.allclose(found, search(False, moves=False))


def averaged(model, y0=(0.0,), **options):
    options = {"seed": 0, "compile": True, "replicas": 1024, "effort": 4, **options}
    return torchgad.Averaged(model, y0, control_variates=False, **options)


def assert_force(force, x, exact):
    found = force.estimate(tensor([x]), jacobian=False)
    assert abs(found.force - exact) < 4 * found.stderr < 0.1


def test_average_follows_a_parameter_from_float32_to_float64():
    model = Pushed(lambda y: model.mean)
    model.mean = torch.nn.Parameter(torch.tensor([0.3], dtype=torch.float32))
    force = averaged(model)
    assert_force(force, 0.0, 0.6)
    assert_force(force.double(), 0.0, 0.6)


def test_average_follows_a_wall_that_moves_from_50_to_1():
    class Model(Pushed):
        def slow_drift(self, x, y):
            return y - x

    y = torch.linspace(-10, 10, 4001, dtype=torch.float64)
    exact = y @ (-(y**2) / 2 - 8 * (y - 1).clamp_min(0) ** 2).softmax(0)
    assert exact == pytest.approx(-0.189, abs=1e-3)
    push, move = held(50.0)
    force = averaged(Model(lambda y: 4 * push(y)), effort=1)
    assert_force(force, 0.0, 0.0)
    move()
    assert_force(force, 0.0, exact)


def test_average_forgets_a_branch_that_only_the_start_takes():
    """Kept for good, the push would turn F(2) = 2.0 into 2.8."""
    model = Pushed(lambda y: 0.4 if len(torch.nonzero(y > 20)) else 0.0)
    with pytest.warns(torchgad.CompileWarning, match="nonzero"):
        assert_force(averaged(model, [[0.0]] * 4 + [[1e30]] * 4), 2.0, 2.0)
