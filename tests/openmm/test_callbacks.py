"""A PythonForce may use autograd, hold tensors, be interrupted and raise."""

import contextlib
import functools
import pickle
import signal

import numpy as np
import pytest
import torch

from tests.descent import quietly
from tests.openmm.parts import FreeEnergy, external, nested, openmm, system_of
from torchgad import Status
from torchgad.models.fingerprint import described
from torchgad.openmm import callbacks, serial
from torchgad.openmm.identity import contents
from torchgad.storage import files

if not hasattr(openmm, "PythonForce"):
    pytest.skip("an older OpenMM", allow_module_level=True)

CENTRE = [0.3, 0, 0]
FAULT = {}  # the calls that remain until it, and the function that it calls


def trap(state, centre=None):
    if FAULT:
        FAULT["calls"] -= 1
        if FAULT["calls"] == 0:
            FAULT["then"]()
    gap = state.getPositions(asNumpy=True)._value - np.asarray(CENTRE if centre is None else centre)
    return 500 * (gap**2).sum(), -1000 * gap


def trapped(function=trap, cv=None, **options):
    system = system_of([10], openmm.PythonForce(function))
    return FreeEnergy(system, [cv or external("x")], 4e3, 300, **options)


def descend(model, **options):
    return quietly(model, [0.25], [[0.25, 0, 0]], **{"index": 0, "tol": 0.04, "seed": 0} | options)


@pytest.fixture
def fail():
    def after(calls, error):
        def then():
            raise error

        FAULT.update(calls=calls, then=error if callable(error) else then)

    yield after
    FAULT.clear()


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def by_autograd(state, weights, power):
    x = torch.tensor(state.getPositions(asNumpy=True)._value, requires_grad=True)
    energy = (weights * (x - x.new_tensor(CENTRE) * (power - 1)) ** power).sum()
    energy.backward()
    return energy.item(), -x.grad.numpy()


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_autograd_gives_the_forces_of_the_system_and_of_a_variable_in_any_mode(mode):
    options = {"replicas": 1, "step": 0.02}
    native = system_of([10], external("500*((x-0.3)^2+y^2+z^2)"))
    exact = descend(FreeEnergy(native, [external("x")], 4e3, 300, **options), max_force_calls=150)
    with mode():
        well = functools.partial(by_autograd, weights=torch.full((3,), 500.0), power=2)
        first = functools.partial(by_autograd, weights=torch.eye(3)[0], power=1)
        model = trapped(well, nested("u", openmm.PythonForce(first)), **options)
        assert model.cv([[0.2, 0.4, 0.6]]).item() == pytest.approx(0.2)
        found = descend(model, max_force_calls=150)
    assert found.y[0, 1] != 0 and torch.allclose(found.y, exact.y)


def test_force_with_tensors_resumes_and_one_with_other_weights_or_code_does_not(tmp_path):
    def search(centre, **options):
        model = trapped(functools.partial(trap, centre=centre))
        return descend(model, checkpoint=tmp_path / "run.pt", **options)

    kept = [torch.tensor(CENTRE, dtype=torch.float64) for _ in range(2)]  # at two addresses
    assert search(kept[0], max_force_calls=3000).status is Status.BUDGET_EXHAUSTED
    found = search(kept[1])
    assert found.converged and found.x.item() == pytest.approx(0.3, abs=0.04)
    with pytest.raises(ValueError, match="another model: system"):
        search(kept[0] + 1e-12)
    descend(trapped(), checkpoint=tmp_path / "code.pt", max_force_calls=1000)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="PythonForce is"):
        patch.setitem(trap.__globals__, "CENTRE", [0.5, 0, 0])
        descend(trapped(), checkpoint=tmp_path / "code.pt")
    with pytest.raises(ValueError, match="top level of a module"):
        trapped(lambda state: trap(state))


def test_contents_of_a_pickle_are_its_values_whatever_their_addresses_and_order():
    def held(seed=0, names=(0, 8), table=1.0, activation=torch.nn.Tanh):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            network = torch.nn.Sequential(torch.nn.Linear(3, 8), activation())
        network.names, network.table = set(names), np.full(9, table)
        network.owner = [network, torch.sin, torch.float32, 2 * openmm.unit.nanometer]
        return pickle.dumps(functools.partial(trap, centre=network))

    first, same = held(), held(names=(8, 0))  # these two collide, so a set keeps their order
    assert first != same and contents(first) == contents(same)
    others = held(1), held(names=(0, 9)), held(table=1 + 1e-15), held(activation=torch.nn.SiLU)
    assert len({contents(pickled) for pickled in (first, *others)}) == 5


def test_checkpoint_that_hashed_the_pickle_itself_is_still_recognised(tmp_path):
    file, system = tmp_path / "run.pt", system_of([10], openmm.PythonForce(trap))
    cv = external("x+floor(y/9+0.5)")  # watched, which the oldest files were not
    first = descend(trapped(cv=cv), checkpoint=file, max_force_calls=2000)
    stored = files.read(file, "search checkpoint", torch.device("cpu"))
    text = serial.without_versions(openmm.XmlSerializer.serialize(system))
    stored["identity"]["structure"] |= described({"system": text})
    files.write(file, "search checkpoint", stored)
    assert torch.equal(descend(trapped(cv=cv), checkpoint=file, max_force_calls=2000).y, first.y)


def test_interrupt_or_error_in_a_force_comes_out_as_it_is_and_the_run_resumes(fail, tmp_path):
    whole, file = descend(trapped()), tmp_path / "run.pt"
    for interrupt in (KeyboardInterrupt(), lambda: signal.raise_signal(signal.SIGINT)):
        fail(1000, interrupt)
        assert descend(trapped(), checkpoint=file).status is Status.INTERRUPTED
    for error in (OSError("down for maintenance"), openmm.OpenMMException("coordinate is NaN")):
        fail(1000, error)
        with pytest.raises(type(error)) as caught:
            descend(trapped(), checkpoint=file)
        assert caught.value is error
    fail(whole.force_calls - 1000, OSError("it began again"))
    resumed = descend(trapped(), checkpoint=file)
    assert torch.equal(resumed.y, whole.y) and resumed.force_calls == whole.force_calls


def test_ctrl_c_that_falls_before_the_function_is_entered_is_kept(monkeypatch):
    model, handler = trapped(cv=openmm.PythonForce(trap)), signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(callbacks._Relay, "__call__", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        model.cv([[0, 0, 0]])
    with pytest.raises(KeyboardInterrupt):  # while the variable's period is measured
        trapped(cv=openmm.PythonForce(trap))
    assert signal.getsignal(signal.SIGINT) is handler


def compute_scaled_forces(state, factor):
    energy, forces = trap(state)
    return energy, factor * forces


@pytest.mark.parametrize("factor", [-1.0, 0.1])
def test_forces_that_are_not_minus_the_gradient_of_the_energy_are_refused(factor):
    function = functools.partial(compute_scaled_forces, factor=factor)
    with pytest.raises(ValueError, match="system has a PythonForce whose forces"):
        descend(trapped(function))
    with pytest.raises(ValueError, match=r"cvs\[0\] has a PythonForce whose forces"):
        descend(trapped(cv=nested("u/5", openmm.PythonForce(function))))


def fussy(state):
    np.asarray_chkfinite(state.getPositions(asNumpy=True)._value)
    with np.errstate(all="ignore"):
        return trap(state)


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_error_at_positions_that_have_blown_up_is_a_blow_up():
    found = descend(trapped(fussy, step=5.0, friction=1e-3))
    assert found.status is Status.NON_FINITE and "shorter step" in found.message
