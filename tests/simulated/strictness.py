"""The simulated device refuses what CUDA does, so that the tests on it can fail."""

import numpy as np
import pytest
import torch

from tests.simulated.device import DEVICE

MIXED = {
    "sum": lambda there, here: there + here,
    "product": lambda there, here: there @ here,
    "cat": lambda there, here: torch.cat([there, here]),
    "stack of numbers": lambda there, here: torch.stack([there[0], here[0]]),
    "number times array": lambda there, here: there[0] * here,
    "in place": lambda there, here: here[0].add_(there[0]),
    "index": lambda there, here: here[there > 0],
    "assignment": lambda there, here: there.index_put((there > 0,), here),
}


@pytest.mark.parametrize("name", MIXED)
def test_tensors_on_two_devices_are_refused(name):
    MIXED[name](torch.ones(2, device=DEVICE), torch.ones(2, device=DEVICE))
    with pytest.raises(RuntimeError, match="two devices"):
        MIXED[name](torch.ones(2, device=DEVICE), torch.ones(2))


def test_numpy_and_a_generator_of_the_cpu_are_refused():
    with pytest.raises((RuntimeError, TypeError), match="numpy"):
        np.asarray(torch.ones(2, device=DEVICE))
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(2, device=DEVICE, generator=torch.Generator())


def test_numbers_indices_and_copies_may_come_from_the_cpu():
    there = torch.tensor([1.0, 2.0], device=DEVICE)
    assert (there * torch.tensor(2.0))[torch.tensor([1])].tolist() == [4.0]
    assert there.copy_(torch.zeros(2)).cpu().equal(torch.zeros(2))
