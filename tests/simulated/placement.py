"""The rule by which a call chooses its device."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

import torchgad
from tests.simulated.device import DEVICE, HOST, without_float64
from tests.simulated.models import Linear, cosine, learned_shift, on, places, ring
from torchgad.models.fingerprint import attributes, structure

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")


def device_of(model, x0=(0.0,), y0=(0.0,)):
    """Of a search that can pay for little more than the check of its model."""
    (device,) = places(torchgad.find_saddle(model, x0, y0, max_force_calls=100, seed=0))
    return device


class NoSuper(Linear):
    def __init__(self):
        self.shift = 0.3


class ModuleOnly(Linear):
    def __init__(self):
        nn.Module.__init__(self)
        self.shift = 0.3


class LateSuper(Linear):
    def __init__(self):
        self.early = 1.0
        super().__init__()


def restrained():
    return torchgad.ExtendedLagrangian(cosine, lambda y: y, 20.0, 0.5, mass=[2.0])


def coupled():
    return torchgad.systems.TwoDimensional()


def field():
    return torchgad.systems.AllenCahn(points=8)


WITHOUT_PARAMETERS = {Linear: 1, NoSuper: 1, ModuleOnly: 1, LateSuper: 1}
WITHOUT_PARAMETERS |= {restrained: 1, coupled: 2, field: 8}


@pytest.mark.parametrize(("make", "n"), WITHOUT_PARAMETERS.items())
def test_a_model_without_parameters_goes_wherever_it_is_told(make, n):
    start = [0.1] * n
    assert device_of(make(), start, start) == HOST
    assert device_of(make().to(DEVICE), start, start) == DEVICE
    assert device_of(make(), on(DEVICE, start), start) == DEVICE
    assert device_of(make(), start, on(DEVICE, start)) == DEVICE
    with DEVICE:
        assert device_of(make(), start, start) == DEVICE


def test_the_last_move_counts_and_a_change_of_dtype_is_no_move():
    assert device_of(Linear().to(DEVICE).double().float()) == DEVICE
    assert device_of(Linear().to(DEVICE).cpu()) == HOST
    with DEVICE:
        assert device_of(Linear().double().share_memory()) == DEVICE
        assert device_of(Linear().cpu()) == device_of(Linear().to("cpu")) == HOST


def test_the_model_comes_before_y0_and_every_tensor_before_the_default_device():
    assert device_of(learned_shift(), y0=on(DEVICE, [0.0])) == HOST
    assert device_of(Linear().to(DEVICE), on(HOST, [0.0]), on(HOST, [0.0])) == DEVICE
    assert device_of(Linear().cpu(), on(DEVICE, [0.0])) == DEVICE
    assert device_of(Linear(), [on(DEVICE, 0.0)]) == DEVICE
    array, number = learned_shift(), Linear(nn.Parameter(on(HOST, 0.3)))
    assert device_of(number, y0=on(DEVICE, [0.0])) == DEVICE
    with DEVICE:
        assert device_of(array) == device_of(number) == HOST
        assert device_of(Linear(), on(HOST, [0.0])) == HOST


def test_a_buffer_of_whole_numbers_places_a_model():
    model = Linear()
    model.register_buffer("species", torch.ones(1, dtype=torch.int64, device=DEVICE))
    assert device_of(model) == DEVICE


def test_a_module_that_holds_the_model_moves_it():
    search = torchgad.SaddleSearch(ring(), seed=0).to(DEVICE)
    assert places(search([0.3])) == {DEVICE}
    averaged = torchgad.Averaged(Linear(), [0.0], effort=1, replicas=8, seed=0)
    for device in (HOST, DEVICE, HOST):
        assert averaged.to(device)([0.0]).device == device


def test_the_starts_of_a_batch_share_one_device():
    results = torchgad.find_saddles(ring(), [[0.3], on(DEVICE, [0.2]), on(HOST, [0.1])], seed=0)
    assert [places(result) for result in results] == [{DEVICE}] * 3


def test_a_move_shows_in_no_state_dict_or_fingerprint():
    moved, plain = Linear().to(DEVICE), Linear()
    assert not moved.state_dict() and not list(moved.buffers())
    assert (structure(moved), attributes(moved)) == (structure(plain), attributes(plain))
    assert device_of(copy.deepcopy(moved)) == DEVICE


def test_a_pickled_model_lies_where_its_tensors_are_loaded():
    file = io.BytesIO()
    torch.save(Linear().to(DEVICE), file)
    loaded = torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=False)
    assert device_of(loaded) == HOST


def test_a_model_pickled_before_moves_were_noted_can_move():
    """Such a pickle holds the state of a bare `nn.Module`, and the model's own attributes."""
    old = Linear.__new__(Linear)
    vars(old).update(vars(nn.Module()), shift=0.3)
    model = pickle.loads(pickle.dumps(old))
    assert device_of(model) == HOST and device_of(model.to(DEVICE)) == DEVICE
    moved = coupled()
    moved.coupling = moved.coupling.to(DEVICE)
    assert device_of(moved, [0.0, 0.0], [0.0, 0.0]) == DEVICE


def test_a_tensor_left_behind_is_named_as_the_cause():
    with pytest.raises(ValueError, match=f"failed on the device {DEVICE}.*Move the model"):
        device_of(Linear(on(HOST, [0.3])).to(DEVICE))
    with pytest.raises(ValueError, match="returned one on cpu"):
        device_of(torchgad.VectorField(lambda x: x.cpu()).to(DEVICE), y0=None)
    with pytest.raises(ValueError, match="'meta', which holds no numbers"):
        device_of(Linear().to("meta"))


def test_a_device_without_float64_is_named_as_the_cause(tmp_path):
    saddle, minimum = (torchgad.find_saddle(ring(), [x], index=i) for x, i in ((0.3, 1), (3.0, 0)))
    torchgad.save(saddle, tmp_path / "saddle.pt")
    start = on(DEVICE, [0.3], torch.float32)
    calls = [
        lambda: torchgad.find_saddle(ring(), start),
        lambda: torchgad.find_saddles(ring(), start[None]),
        lambda: torchgad.explore(ring().to(DEVICE), [0.3]),
        lambda: torchgad.barrier(ring(), [3.0], start),
        lambda: torchgad.harmonic_rate(ring().to(DEVICE), minimum, saddle, kT=0.2),
        lambda: torchgad.Averaged(Linear(), [0.0])(start),
        lambda: torchgad.load(tmp_path / "saddle.pt", DEVICE),
        lambda: restrained().to(DEVICE),
    ]
    for call in calls:
        with without_float64(), pytest.raises(TypeError, match="no float64.*Use the CPU"):
            call()
