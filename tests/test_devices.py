"""One code path for every device and dtype.

The tests in `simulated/` run in a process of their own. The CUDA tests skip where there is no GPU.
"""

import contextlib
import functools
import math
import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgad
from tests.processes import ROOT, python
from tests.simulated.models import Linear
from tests.suite import CASES, Quartic, Swirling

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def test_every_entry_point_runs_on_a_simulated_device():
    """To see one failure alone, give its file to pytest."""
    files = [f"tests/simulated/{name}.py" for name in ("strictness", "placement", "entry_points")]
    python("-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *files, cwd=ROOT)


def seen_by_the_threads(look):
    """What `look` returns inside the model, whenever a thread of `find_saddles` calls that."""
    seen, caller = set(), threading.current_thread()

    class Watched(Linear):
        def slow_drift(self, x, y):
            if threading.current_thread() is not caller:
                seen.add(look())
            return super().slow_drift(x, y)

    results = torchgad.find_saddles(Watched(), [[0.0], [0.5]], [0.0], tol=0.2, seed=0)
    assert all(result.converged for result in results)
    return seen


def test_threads_keep_autocast():
    with torch.autocast("cpu", torch.float16):
        seen = seen_by_the_threads(lambda: (torch.eye(1) @ torch.eye(1)).dtype)
    assert seen == {torch.float16}


class DoublingFunctions(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        made = func(*args, **(kwargs or {}))
        return 2 * made if func is torch.erf else made


class DoublingOperations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        made = func(*args, **(kwargs or {}))
        return 2 * made if func is torch.ops.aten.erf.default else made


@pytest.mark.parametrize("mode", [DoublingFunctions, DoublingOperations])
def test_threads_keep_the_callers_modes(mode):
    with mode():
        assert seen_by_the_threads(lambda: torch.erf(torch.tensor(math.inf)).item()) == {2.0}


def test_threads_keep_the_current_stream_and_device(monkeypatch):
    """The CPU's module stands in for `torch.cuda`, which keeps both for each thread."""
    current = threading.local()
    current.stream, current.device = "side", 3
    for name in ("stream", "device"):
        monkeypatch.setattr(torch.cpu, f"current_{name}", lambda *_, n=name: getattr(current, n))
        setter = functools.partial(setattr, current, name)
        monkeypatch.setattr(torch.cpu, f"set_{name}", setter, raising=False)
    assert seen_by_the_threads(lambda: (current.stream, current.device)) == {("side", 3)}


class NoHalves(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        made = func(*args, **(kwargs or {}))
        assert getattr(made, "dtype", None) != torch.float16, func
        return made


@contextlib.contextmanager
def useless_defaults():
    """A tensor made on the default device has no data, and one of the default dtype is caught."""
    torch.set_default_dtype(torch.float16)
    torch.set_default_device("meta")
    try:
        with NoHalves():
            yield
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)


def problems(device, dtype):
    def on(values):
        return torch.as_tensor(values, dtype=dtype, device=device)

    field = torchgad.systems.AllenCahn(points=40, kappa=0.05).to(device)
    angle = torchgad.ExtendedLagrangian(
        lambda y: y.cos().sum(1), lambda y: y, 20.0, 0.5, 2 * math.pi, mass=1.0, friction=4.0
    ).to(device)
    return {
        "quartic": (Quartic(), on([0.3, 0.0]), on([0.0, 0.0])),
        "swirling": (Swirling(), on([0.3, 0.0]), on([0.0, 0.0])),
        "field": (field, on(torch.cos(math.pi * field.grid)), on([0.0] * 40)),
        "angle": (angle, on([0.3]), on([0.3])),
        "direct": (torchgad.Potential(lambda x: x.cos().sum(1)), on([0.3, 3.0]), None),
    }


RUNS = [(name, "auto") for name in ("quartic", "swirling", "field", "angle", "direct")]
RUNS += [
    ("quartic", torchgad.HMM(duration=6.0, burn_in=2.0)),
    ("quartic", torchgad.SCM(epsilon=0.3, duration=4.0, burn_in=2.0)),
    ("direct", "gad"),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("name", "method"), RUNS)
def test_no_tensor_is_made_on_a_default_device_or_dtype(name, method, dtype):
    problem = problems("cpu", dtype)[name]
    options = {"tol": 0.5, "method": method, "seed": 0, "compile": False}
    expected = torchgad.find_saddle(*problem, **options)
    with useless_defaults():
        result = torchgad.find_saddle(*problem, **options)
    assert result.converged and result.x.dtype == dtype
    assert torch.equal(result.x, expected.x) and torch.equal(result.stderr, expected.stderr)


@cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("name", "method"), RUNS)
def test_cuda_agrees_with_the_cpu(name, method, dtype):
    options = {"tol": 0.02 if isinstance(method, str) else 0.5, "method": method, "seed": 0}
    here, there = (
        torchgad.find_saddle(*problems(d, dtype)[name], **options) for d in ("cpu", "cuda")
    )
    assert there.converged and there.x.is_cuda and there.x.dtype == dtype
    assert (there.x.cpu() - here.x).abs().mean() < there.error_bound + here.error_bound


@cuda
def test_the_compiled_path_runs_on_cuda():
    result = torchgad.find_saddle(*problems("cuda", torch.float64)["quartic"], seed=0, compile=True)
    assert (result.x.cpu() - CASES["quartic"].saddle).norm() < 1e-3
