"""Unequal scales and failing models. A failed search is no evidence about the landscape."""

import math

import pytest
import torch

import torchgad
from tests import drawn_networks
from tests.descent import quietly
from tests.lines import Odd
from torchgad import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")


class Wells:
    """Four minima and four saddles. It fails wherever `fails(x, calls)` is true."""

    def __init__(self, fails, raises=True):
        self.fails, self.raises, self.calls = fails, raises, 0

    def __call__(self, x):
        self.calls += 1
        failed = torch.as_tensor(self.fails(x, self.calls)).expand(len(x))
        if self.raises and failed.any():
            raise RuntimeError("out of memory")
        energy = ((x**2 - 1) ** 2).sum(1) + 0.3 * x[:, 0] * x[:, 1]
        return energy + torch.where(failed, math.nan, 0.0)


def call(name, wells, **options):
    points = [[1.0, 1.0], [-1.0, -1.0]][: 1 + (name == "connect")]
    return getattr(torchgad, name)(torchgad.Potential(wells), *points, seed=0, **options)


@pytest.mark.parametrize(("death", "raises"), [(12, True), (80, True), (80, False), (130, False)])
@pytest.mark.parametrize(("name", "saddles"), [("explore", 4), ("connect", 2)])
def test_a_model_that_dies_is_named_and_the_call_goes_on_once_it_is_mended(
    name, saddles, death, raises, tmp_path
):
    wells = Wells(lambda x, calls: calls >= death, raises)
    found = call(name, wells, checkpoint=tmp_path / "run.pt")
    assert found.status is Status.NON_FINITE and "seed" not in found.message
    assert ("out of memory" if raises else "NaN") in found.message
    wells.fails = lambda x, calls: False
    found = call(name, wells, checkpoint=tmp_path / "run.pt")
    assert found.status is Status.CONVERGED and len(found.saddles) == saddles


def test_a_search_does_not_converge_on_probes_that_failed():
    def search(death):
        wells = Wells(lambda x, calls: calls >= death)
        return quietly(torchgad.Potential(wells), [0.1, 0.9], seed=0), wells.calls

    found, calls = search(math.inf)
    assert found.converged and search(calls)[0].status is Status.NON_FINITE


def test_a_domain_may_end_within_tol_of_the_answer():
    def energy(x):
        return x[:, 0].cos() + torch.where(x[:, 0] < -2e-4, math.nan, 0.0)

    assert quietly(torchgad.Potential(energy), [0.3], seed=0).converged


def test_nan_before_a_mode_turns_unstable_is_no_wall():
    def energy(x):
        wells = (x[:, 0] ** 2 - 1) ** 2 + 2 * x[:, 1] ** 2
        return wells + torch.where(x[:, 0].abs() < 0.65, math.nan, 0.0)

    assert not torchgad.explore(torchgad.Potential(energy), [1.0, 0.0], seed=0).complete


@pytest.mark.parametrize("raises", [True, False])
def test_a_region_that_fails_around_a_saddle_leaves_the_landscape_incomplete(raises):
    found = call("explore", Wells(lambda x, _: (x[:, 0].abs() < 0.3) & (x[:, 1] > 0), raises))
    assert found.status is Status.NON_FINITE and len(found.saddles) == 3


def test_the_walls_of_a_domain_do_not():
    found = call("explore", Wells(lambda x, _: x.norm(dim=1) > 2, raises=False))
    assert found.complete and len(found.saddles) == 4 and "not finite" in found.message


@pytest.mark.parametrize("death", [9, 14, 18])
def test_a_single_search_goes_on_once_its_model_is_mended(death, tmp_path):
    wells = Wells(lambda x, calls: calls >= death)
    options = {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    assert quietly(torchgad.Potential(wells), [0.9, 0.9], **options).status is Status.NON_FINITE
    wells.fails = lambda x, calls: False
    found = quietly(torchgad.Potential(wells), [0.9, 0.9], **options)
    assert found.converged and found.energy == pytest.approx(1.01125, abs=1e-4)


def test_two_basins_twenty_tol_apart_stay_two_beside_a_long_variable():
    def force(x):
        u = x[:, 0] / 0.01
        return torch.stack([-400 * u * (u**2 - 1), -x[:, 1] / 50], 1)

    options = {"tol": [0.001, 1.0], "replicas": 4, "compile": False, "seed": 0}
    found = torchgad.connect(Odd(force, [30.0, 0.03]), [-0.01, 0], [0.01, 0], [0.0] * 4, **options)
    assert found.converged and found.barrier == pytest.approx(1, abs=4 * found.barrier_stderr)


def test_a_descriptor_carries_the_tol_of_each_variable():
    noise = torch.Generator().manual_seed(0)

    def force(x):
        u = x[:, 0] / 0.01
        exact = torch.stack([-400 * u * (u**2 - 1), -x[:, 1] / 50], 1)
        return exact + 1e-6 * torch.randn(x.shape, generator=noise, dtype=x.dtype)

    options = {"tol": [0.001, 1.0], "descriptor": lambda x: x, "seed": 0}
    found = torchgad.connect(torchgad.VectorField(force), [-0.01, 0], [0.01, 0], **options)
    assert found.converged and len(found.minima) == 2


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("exact", 2), ("exact", 4), ("exact", 9), ("noisy", 6), ("noisy", 8), ("noisy", 11)],
)
def test_random_networks_agree_with_integrated_descents(kind, seed, tmp_path):
    call, _, found, wrong = drawn_networks.search(seed, kind, tmp_path / "run.pt")
    assert found.status is Status.CONVERGED and not wrong
    assert call == "connect" or len(found.saddles) == 4
