import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchgad.models.operators import Laplacian
from torchgad.models.space import Space

ENDS = ("neumann", "dirichlet", "periodic")


def stencil(points, end, length):
    """The three-point matrix, with each ghost cell written out."""
    ones = torch.ones(points - 1, dtype=torch.float64)
    matrix = ones.diag(1) + ones.diag(-1) - 2 * torch.eye(points, dtype=torch.float64)
    if end == "periodic":
        matrix[0, -1] += 1
        matrix[-1, 0] += 1
    else:
        matrix[[0, -1], [0, -1]] += 1 if end == "neumann" else -1
    return matrix * (points / length) ** 2


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(2, 9), st.integers(2, 9), st.sampled_from(ENDS), st.sampled_from(ENDS))
def test_the_laplacian_equals_its_stencil(rows, columns, first, second):
    across, along = stencil(rows, first, 2.0), stencil(columns, second, 0.5)
    eye = [torch.eye(size, dtype=torch.float64) for size in (rows, columns, rows * columns)]
    assert torch.allclose(Laplacian(rows, first, 2.0)(eye[0]), across, atol=1e-9)
    plane = Laplacian((rows, columns), (first, second), (2.0, 0.5))
    expected = torch.kron(across, eye[1]) + torch.kron(eye[0], along)
    assert torch.allclose(plane(eye[2]), expected, atol=1e-9)


@pytest.mark.parametrize("end", ENDS)
def test_functions_of_an_operator_are_matrix_functions(end):
    eye = torch.eye(7, dtype=torch.float64)
    inverse = (2 - 0.5 * Laplacian(7, end)).map(torch.reciprocal)
    assert torch.allclose(inverse(eye), torch.linalg.inv(2 * eye - 0.5 * stencil(7, end, 1.0)))


def test_each_component_takes_its_own_coefficient():
    operator = Laplacian(4, components=2) * [1.0, 3.0]
    block = stencil(4, "neumann", 1.0)
    expected = torch.block_diag(block, 3 * block)
    assert torch.allclose(operator(torch.eye(8, dtype=torch.float64)), expected, atol=1e-10)


def test_misuse_of_an_operator_is_named():
    with pytest.raises(ValueError, match="boundary must be one of"):
        Laplacian(4, "robin")
    with pytest.raises(ValueError, match="size 4 .* size 5"):
        Laplacian(4)(torch.zeros(5))
    with pytest.raises(ValueError, match="share a grid"):
        Laplacian(4) + Laplacian(4, "periodic")
    with pytest.raises(TypeError, match="must be constants"):
        Laplacian(4) * torch.ones((), requires_grad=True)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(-50, 50), st.floats(-50, 50), st.integers(-3, 3))
def test_distances_ignore_whole_turns_of_periodic_variables_alone(a, b, turns):
    space = Space(2, None, [2 * math.pi, None], torch.device("cpu"))
    x = torch.tensor([a + turns * 2 * math.pi, b], dtype=torch.float64)
    expected = math.hypot(math.atan2(math.sin(a), math.cos(a)), b)
    assert float(space.distance(x, 0 * x)) == pytest.approx(expected, abs=1e-9)
