"""explore, and the Landscape that it returns."""

import dataclasses
import json
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgad
from tests.descent import assert_identical
from tests.suite import muller_brown
from tests.surfaces import (
    BIPYRAMID,
    CLUSTER,
    CLUSTER_MINIMA,
    CLUSTER_SADDLES,
    MULLER_BROWN,
    MULLER_BROWN_MINIMA,
    MULLER_BROWN_SADDLES,
    PAPER_MINIMA,
    PAPER_SADDLES,
    Watched,
    field,
    lennard_jones,
    nearest,
    potential,
)
from torchgad import Potential, SearchWarning, Status, explore

pytestmark = pytest.mark.xdist_group("landscape")


def chain(x):
    """Minima at -2, 0 and 2, and saddles between them."""
    return (x**2 * (x**2 - 4) ** 2).sum(1)


def assert_chain(landscape, minima, saddles, within):
    """The landscape is these points and no others, with saddle i between minima i and i + 1."""
    assert landscape.complete
    found = [
        [nearest(known, point.x) for point in points]
        for known, points in ((minima, landscape.minima), (saddles, landscape.saddles))
    ]
    assert [sorted(i for i, _ in places) for places in found] == [[0, 1, 2], [0, 1]]
    assert max(distance for places in found for _, distance in places) < within
    for link in landscape.connections:
        saddle = found[1][link.saddle][0]
        assert {found[0][end][0] for end in link.minima} == {saddle, saddle + 1}


@pytest.fixture(scope="module")
def surface():
    return explore(MULLER_BROWN, MULLER_BROWN_MINIMA[0], seed=0)


def test_muller_brown_is_found_whole_with_its_barriers(surface):
    assert_chain(surface, MULLER_BROWN_MINIMA, MULLER_BROWN_SADDLES, 1e-6)
    for link, saddle in zip(surface.connections, surface.saddles, strict=True):
        ends = torch.stack([surface.minima[end].x for end in link.minima])
        heights = muller_brown(saddle.x[None]) - muller_brown(ends)
        assert list(link.barriers) == pytest.approx(heights.tolist())
        assert ((ends - saddle.x) @ saddle.v).sign().tolist() == [-1, 1]
    energies = muller_brown(torch.stack([point.x for point in surface.minima]))
    assert surface.energies()[0] == pytest.approx((energies - energies[0]).tolist())


def test_the_papers_example_is_found_whole_from_samples():
    landscape = explore(torchgad.systems.TwoDimensional(), PAPER_MINIMA[0], [0.0, 0.0], seed=0)
    assert_chain(landscape, PAPER_MINIMA, PAPER_SADDLES, 1e-3)


def test_barriers_of_a_sampled_model_are_free_energies():
    # A mode whose stiffness is exp(x) adds x / 2 to the free energy at this temperature.
    model = torchgad.GradientSlowFast(
        lambda x, y: (3 * (x**2 - 1) ** 2 + x.exp() * y**2 / 2).sum(1), math.sqrt(2)
    )
    landscape = explore(model, [1.0], [0.0], tol=1e-2, seed=0)
    (link,), (saddle,) = landscape.connections, landscape.saddles
    x = torch.cat([saddle.x, *(landscape.minima[end].x for end in link.minima)])
    top, *bottoms = (3 * (x**2 - 1) ** 2 + x / 2).tolist()
    for bottom, height, error in zip(bottoms, link.barriers, link.barrier_stderr, strict=True):
        assert abs(height - (top - bottom)) < 4 * error + 1e-9 and error < 0.05


def test_lj7_has_four_minima_and_its_three_lowest_saddles():
    landscape = explore(CLUSTER, BIPYRAMID, seed=0)
    minima, saddles = (
        lennard_jones(torch.stack([point.x for point in points]))
        for points in (landscape.minima, landscape.saddles)
    )
    assert landscape.complete
    assert sorted(minima.tolist()) == pytest.approx(CLUSTER_MINIMA, abs=1e-6)
    assert sorted(saddles.tolist())[:3] == pytest.approx(CLUSTER_SADDLES, abs=1e-6)
    assert saddles.sort().values.diff().min() > 1e-5  # no copy is listed twice
    x = torch.stack([s.x + side * 0.01 * s.v for s in landscape.saddles for side in (-1, 1)])
    with torch.no_grad():
        for _ in range(4000):  # Euler steps of the flow
            x = x + 2e-3 * CLUSTER.force(x)
    ends = [minima[end] for link in landscape.connections for end in link.minima]
    torch.testing.assert_close(lennard_jones(x), torch.stack(ends), rtol=0, atol=1e-4)


def test_a_flow_that_is_no_gradient_has_no_barriers_and_may_lead_nowhere():
    model = field(lambda x, y: y, lambda x, y: x**2 - 1 - 0.7 * y)
    landscape = explore(model, [-0.8, 0.0], seed=0)
    (link,) = landscape.connections
    assert set(link.minima) == {0, None} and link.barriers == (None, None)
    assert "reached no stable point" in landscape.message and "none" in repr(landscape)
    assert landscape.to_networkx().graph["loose_saddles"][0]["x"] == pytest.approx([1, 0])
    assert json.loads(landscape.to_json())["minima"][0]["frequencies"][0] > 1
    with pytest.raises(ValueError, match="needs barriers"):
        landscape.plot(kind="energy")


def test_points_are_merged_across_the_cut():
    model = potential(lambda x, y: x.cos() + 2 * y.cos(), period=2 * math.pi)
    landscape = explore(model, [3.0, -3.0], seed=0)
    assert [link.minima for link in landscape.connections] == [(0, 0), (0, 0)]
    assert sorted(link.barriers[0] for link in landscape.connections) == pytest.approx([2, 4])


def test_a_descriptor_merges_symmetric_copies():
    assert len(explore(Potential(chain), [1.9]).minima) == 3
    landscape = explore(Potential(chain), [1.9], descriptor=torch.abs)
    assert (len(landscape.minima), len(landscape.saddles)) == (2, 1)


def test_points_that_differ_only_along_zero_modes_are_merged():
    model = potential(
        lambda x, y, z: chain((x - y)[:, None]) + z**2,
        zero_modes=lambda x: x.new_tensor([1.0, 1.0, 0.0]).expand(len(x), 1, 3),
    )
    landscape = explore(model, [1.0, -1.0, 0.1], seed=0)
    assert (len(landscape.minima), len(landscape.saddles)) == (3, 2)


def test_points_closer_than_tol_stay_apart_if_their_errors_allow():
    assert len(explore(Potential(lambda x: chain(1e6 * x)), [2e-6]).minima) == 3


def test_a_start_on_a_saddle_is_left():
    assert len(explore(potential(lambda x: (x**2 - 1) ** 2), [0.0], seed=0).minima) == 2


def test_a_start_that_flows_nowhere_is_reported():
    with pytest.warns(SearchWarning, match="No stable point"):
        landscape = explore(potential(lambda x: -(x**2)), [0.1])
    assert landscape.status is Status.DIVERGED and not landscape.minima
    assert "DIVERGED" in repr(landscape) and landscape.plot().axes


@pytest.mark.parametrize("budget", [3, 30, 150, 600])
def test_an_endless_landscape_ends_by_its_budget_which_is_kept(budget):
    energy = Watched(lambda x: x.cos().sum(1))
    with pytest.warns(SearchWarning, match="BUDGET_EXHAUSTED"):
        landscape = explore(Potential(energy), [3.0], max_force_calls=budget)
    assert not landscape.complete and landscape.force_calls == sum(energy.batches) <= budget
    assert len(landscape.minima) >= budget // 150


@pytest.mark.parametrize("call", [15, 60, 120])
def test_an_interrupted_exploration_resumes_bit_for_bit(call, tmp_path):
    options = {"x0": [1.9], "seed": 0, "checkpoint": tmp_path / "run.pt"}
    with pytest.warns(SearchWarning, match="INTERRUPTED"):
        explore(Potential(Watched(chain, interrupt_at=call)), **options)
    energy = Watched(chain)
    resumed = explore(Potential(energy), **options)
    assert_identical(resumed, explore(Potential(chain), [1.9], seed=0))
    assert call < 50 or sum(energy.batches) < resumed.force_calls


def test_a_checkpoint_of_another_exploration_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.pt"
    explore(Potential(chain), [1.9], checkpoint=path)
    before = path.read_bytes()
    for model, options, cause in [
        (Potential(lambda x: 2 * chain(x)), {}, "another model"),
        (Potential(chain), {"tol": 0.1}, "tol"),
        (Potential(chain), {"descriptor": torch.abs}, "descriptor"),
    ]:
        with pytest.raises(ValueError, match=cause):
            explore(model, [1.9], checkpoint=path, **options)
    assert path.read_bytes() == before


def test_the_log_has_the_counts_and_the_picture(tmp_path):
    explore(Potential(chain), [1.9], log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    counts = [event.value for event in events.Scalars("1_found/minima")]
    assert (counts[0], counts[-1]) == (1, 3) and events.Tags()["images"] == ["figures/landscape"]


@pytest.mark.parametrize("descriptor", ["distances", lambda x: None, lambda x: x / 0])
def test_a_faulty_descriptor_is_refused_before_the_search(descriptor):
    energy = Watched(chain)
    with pytest.raises((TypeError, ValueError), match="descriptor must"):
        explore(Potential(energy), [1.9], descriptor=descriptor)
    assert len(energy.batches) <= 3


def test_exports_hold_the_same_network(surface, tmp_path):
    surface.to_json(tmp_path / "surface.json")
    plain, graph = json.loads((tmp_path / "surface.json").read_text()), surface.to_networkx()
    assert [point["x"] for point in plain["minima"]] == [m.x.tolist() for m in surface.minima]
    assert graph.number_of_nodes() == 3 and graph.number_of_edges() == 2
    for link, saddle in zip(surface.connections, plain["saddles"], strict=True):
        assert tuple(saddle["minima"]) == link.minima
        assert graph.edges[(*link.minima, link.saddle)]["barriers"] == list(link.barriers)


def test_table_and_plots_show_every_point(surface):
    lines = repr(surface).splitlines()
    assert [line.split()[0] for line in lines[1:6]] == ["m0", "m1", "m2", "s0", "s1"]
    assert "106.035" in repr(surface) and "Nothing new" in lines[-1]
    for kind, height in (("map", 1.441726), ("energy", 0.0)):
        (axes,) = surface.plot(kind=kind).axes
        edges, minima, saddles = axes.collections
        assert len(edges.get_segments()) == 4 and len(saddles.get_offsets()) == 2
        assert minima.get_offsets()[0, 1] == pytest.approx(height, abs=1e-6)


def test_a_height_on_a_tilted_washboard_is_taken_the_way_that_the_descent_went():
    model = torchgad.VectorField(lambda x: 0.5 - x.sin(), 2 * math.pi, is_gradient=True)
    (link,) = explore(model, [0.4], seed=0).connections
    low = 3**0.5 - math.pi / 3
    assert sorted(link.barriers) == pytest.approx([low, low + math.pi])


def test_a_point_with_no_error_bound_goes_into_json():
    found = explore(potential(lambda x: (x**2 - 1) ** 2), [0.9], seed=0)
    flat = dataclasses.replace(found.saddles[0], error_bound=math.inf)
    text = dataclasses.replace(found, saddles=[flat]).to_json()
    assert json.loads(text)["saddles"][0]["error_bound"] is None
