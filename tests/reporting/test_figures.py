import math

import pytest
import torch

import torchgad
from torchgad.models.operators import Laplacian
from torchgad.reporting import figures
from torchgad.search.history import Report
from torchgad.search.problem import pose

TURN = 2 * math.pi


def drawn(points, **declared):
    points = torch.as_tensor(points, dtype=torch.float64)
    model = torchgad.VectorField(lambda x: -x)
    for name, value in declared.items():
        setattr(model, name, value)
    dynamics = pose(model, torch.zeros_like(points[0]), None, seed=0).dynamics
    reports = [Report(x, x, x * math.nan, 1.0, "test", step=i) for i, x in enumerate(points[:-1])]
    return figures.path_figure(reports, points[-1], dynamics), reports, dynamics


def test_periodic_path_is_cut_into_its_true_steps_wherever_it_is_wrapped():
    source = torch.Generator().manual_seed(0)
    moves = torch.rand(200, 2, generator=source, dtype=torch.float64) * 3 - 1
    points = torch.cat([moves[:1] * 0, moves.cumsum(0)])
    points[::3, 0] -= TURN
    pieces, numbers = figures.segments(points, torch.tensor([TURN, 0.0], dtype=torch.float64))
    torch.testing.assert_close(pieces[:, 1] - pieces[:, 0], moves[numbers])
    assert bool((pieces[..., 0].abs().amin(1) <= math.pi).all())
    crossings = ((moves[:, 0].cumsum(0) / TURN).round().diff() != 0).sum()
    assert len(pieces) == 200 + crossings > 210


def test_path_across_the_cut_is_drawn_on_one_period_with_no_line_across_it():
    axes = drawn([[2.9, 0.0], [3.1, 1.0], [-3.0, 2.0]], period=[TURN, None])[0].axes[0]
    assert axes.get_xlim() == pytest.approx((-math.pi, math.pi))
    assert axes.get_ylim()[1] < 2.5
    assert max(abs(b[0] - a[0]) for a, b in axes.collections[0].get_segments()) < 0.21


def test_path_of_many_variables_shows_the_two_that_moved_most():
    axes = drawn([[0, 0, 9, 0], [0.1, 2, 9, -1]])[0].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x[1]", "x[3]")


def test_field_on_a_line_is_drawn_as_profiles_from_start_to_end():
    fields = torch.linspace(1, 2, 50)[:, None] * torch.arange(20.0)
    lines = drawn(fields, slow_operator=Laplacian(20))[0].axes[0].lines
    assert 5 < len(lines) <= 12
    assert [line.get_ydata()[-1] for line in lines[-2:]] == [19, 38]


def test_field_on_a_plane_is_drawn_with_its_first_axis_across():
    grid = Laplacian((6, 4))
    across = grid.coordinates()[0]
    figure = drawn(torch.arange(9.0)[:, None] * across, slow_operator=grid)[0]
    images = [image.get_array() for axes in figure.axes for image in axes.images]
    assert len(images) == 4
    assert images[-1][0].tolist() == pytest.approx((8 * across.reshape(6, 4)[:, 0]).tolist())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "points, declared",
    [
        ([[0.0], [0.0]], {"period": TURN}),
        ([[1.0, 0.0], [1e200, 1.0], [-1e308, 2.0]], {}),
        (torch.ones(2, 2 * 4**3), {"slow_operator": Laplacian((4, 4, 4), components=2)}),
    ],
)
def test_paths_that_rest_or_run_off_can_be_drawn(points, declared):
    path, reports, dynamics = drawn(points, **declared)
    for figure in (path, figures.force_figure(reports, dynamics)):
        assert figures.pixels(figure).std() > 0
