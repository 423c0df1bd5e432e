import pytest
import torch

# The tensors here are small, and the suite runs one process per core.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    """It governs every call that is given no seed."""
    torch.manual_seed(0)
