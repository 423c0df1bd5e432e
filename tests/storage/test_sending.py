"""What the entry points return can be pickled, copied, and sent to another process."""

import concurrent.futures
import copy
import dataclasses
import multiprocessing
import pickle
from multiprocessing.reduction import ForkingPickler

import pytest
import torch

import torchgad
from tests.descent import Spring, assert_identical, descend


def tilted():
    tilt = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    return torchgad.Potential(lambda x: (x[:, 0] ** 2 - 1) ** 2 + tilt * x[:, 0] + x[:, 1] ** 2)


def returned():
    model = tilted()
    saddle = torchgad.find_saddle(model, [0.1, 0.1], seed=0)
    minimum = torchgad.find_saddle(model, [-1.0, 0.1], index=0, seed=0)
    barrier = torchgad.barrier(model, minimum, saddle)
    assert saddle.x.grad_fn is not None and barrier.value.grad_fn is not None
    long = descend()
    for step in range(1000):
        long.history.append(dataclasses.replace(long.history[0], x=long.x + step))
    force = torchgad.Averaged(Spring(), [0.0, 0.0], seed=0, effort=1, replicas=64)
    return [
        *(saddle, barrier, barrier.profile, long, long.history, long.history[3]),
        torchgad.harmonic_rate(model, minimum, saddle, kT=0.2),
        torchgad.find_saddles(model, [[0.1, 0.1]], seed=0),
        torchgad.explore(model, [-1.0, 0.0], seed=0),
        force.estimate([0.0, 0.0], jacobian=False),
        torchgad.MeanForces(barrier),
    ]


@pytest.fixture(scope="module")
def objects():
    return returned()


def assert_same_values(found, expected):
    assert_identical(found[:-1], expected[:-1])
    assert_identical(found[-1][:], expected[-1][:])
    assert not found[0].x.requires_grad and not found[1].value.requires_grad


@pytest.mark.parametrize("twin", [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy])
def test_copies_have_every_value_and_leave_the_gradient_with_the_original(objects, twin):
    assert_same_values(twin(objects), objects)
    assert objects[0].x.grad_fn is not None and objects[1].value.grad_fn is not None


def test_shallow_copy_keeps_the_gradient(objects):
    assert copy.copy(objects[0]).x is objects[0].x


def test_no_tensor_is_sent_as_shared_memory(objects, monkeypatch):
    for kind in (torch.Tensor, torch.UntypedStorage):
        monkeypatch.setitem(ForkingPickler._extra_reducers, kind, lambda _: pytest.fail("shared"))
    assert_same_values(pickle.loads(ForkingPickler.dumps(objects)), objects)


def send(objects, path):
    path.write_bytes(ForkingPickler.dumps(objects))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="slow to spawn")
def test_objects_pass_through_pools_and_outlive_their_sender(objects, tmp_path):
    context = multiprocessing.get_context("fork")
    with context.Pool(1, maxtasksperchild=1) as pool:
        assert_same_values(pool.apply_async(list, [objects]).get(60), objects)
    with concurrent.futures.ProcessPoolExecutor(1, context) as executor:
        assert_same_values(executor.submit(list, objects).result(60), objects)
    sender = context.Process(target=send, args=(objects, tmp_path / "sent"))
    sender.start()
    sender.join(60)
    assert_same_values(pickle.loads((tmp_path / "sent").read_bytes()), objects)
