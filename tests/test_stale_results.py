"""Every call that takes a result gives the current model's value, or refuses."""

import dataclasses
import math

import pytest
import torch

import torchgad
from tests import kinetic
from tests.fixtures.write import KINETIC_CASE, named
from tests.lines import Odd
from torchgad import barrier, find_saddle, harmonic_rate, reaction_path

SAMPLED = {"replicas": 4, "seed": 0}


def compute_curved_valley(x):
    return (x[:, 0] ** 2 - 1) ** 2 + 2 * (x[:, 1] - 0.3 * x[:, 0] ** 2) ** 2


def build_valley(scale=1.0, shift=0.0):
    """The barrier is `scale`, and the saddle lies at (shift, shift)."""
    return torchgad.Potential(lambda x: scale * compute_curved_valley(x - shift))


def build_sampled_well(scale=1.0, shift=0.0):
    return Odd(lambda x: -4 * scale * (x - shift) * ((x - shift) ** 2 - 1))


@pytest.fixture(scope="module")
def exact_points():
    starts = ([-0.9, 0.2], [0.1, 0.0])
    return [find_saddle(build_valley(), x, index=index, seed=0) for index, x in enumerate(starts)]


@pytest.fixture(scope="module")
def sampled_points():
    model, options = build_sampled_well(), {"tol": 0.03, **SAMPLED}
    return [find_saddle(model, [index - 1.0], [0, 0], index=index, **options) for index in (0, 1)]


@pytest.fixture(scope="module")
def sampled_pathway():
    return torchgad.load(named("tagged result", 1))[1][0]


def test_reaction_path_reevaluates_the_saddle_energy_after_a_parameter_update():
    scale = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    model = torchgad.Potential(lambda x: scale * compute_curved_valley(x))
    saddle = find_saddle(model, [0.1, 0.0], seed=0)
    torch.nn.init.constant_(scale, 2.0)
    pathway = reaction_path(model, saddle, seed=0)
    assert pathway.converged and pathway.barrier == pytest.approx(2.0)
    assert pathway.saddles[0].eigenvalues[0].item() == pytest.approx(8.0)


def test_reaction_path_follows_a_moved_saddle_in_the_same_direction_and_resumes(tmp_path):
    stale = torchgad.connect(build_valley(), [1.0, 0.3], [-1.0, 0.3], seed=0)
    for _ in range(2):
        pathway = reaction_path(build_valley(3.0, 0.1), stale, seed=0, checkpoint=tmp_path / "a")
        assert pathway.converged and pathway.barrier == pytest.approx(3.0)
        assert pathway.path[pathway._rows, 0].tolist() == pytest.approx([1.1, 0.1, -0.9])


def test_reaction_path_refuses_a_saddle_whose_index_has_changed(exact_points):
    model = torchgad.Potential(lambda x: (x**2 - 1).square().sum(1))
    with pytest.raises(ValueError, match="no stationary point of index 1"):
        reaction_path(model, exact_points[1], seed=0)


def test_calculator_saddle_is_refined_only_after_the_calculator_has_changed():
    ase = pytest.importorskip("ase")
    from ase.calculators.calculator import Calculator

    class DoubleWellCalculator(Calculator):
        implemented_properties, scale = ("energy", "forces"), 1.0

        def calculate(self, atoms, *_):
            bond = atoms.positions[1] - atoms.positions[0]
            u = (distance := math.hypot(*bond)) - 2 - self.scale
            force = -4 * self.scale * u * (u**2 - 1) * bond / distance
            self.atoms = atoms.copy()
            self.results = {"energy": self.scale * (u**2 - 1) ** 2}
            self.results["forces"] = force * [[-1], [1]]

    atoms = ase.Atoms("H2", [[0, 0, 0], [2.9, 0, 0]], calculator=DoubleWellCalculator())
    saddle = find_saddle(model := torchgad.ase.Potential(atoms), atoms, seed=0)
    assert reaction_path(model, saddle, seed=0).landscape.saddles[0].history is saddle.history
    atoms.calc.scale = 1.1
    assert reaction_path(model, saddle, seed=0).barrier == pytest.approx(1.1, abs=1e-4)


def test_exact_barrier_refines_stale_results_but_not_positions(exact_points):
    assert barrier(build_valley(), *exact_points).force_calls == 2
    model = build_valley(2.0, 0.1)
    refined = barrier(model, *exact_points)
    assert refined.converged and refined.value.item() == pytest.approx(2.0)
    assert "end was not verified" in refined.message
    positions = torch.stack([point.x for point in exact_points])
    assert barrier(model, *positions).value == model(positions).diff()[0]
    with pytest.warns(torchgad.SearchWarning, match="BUDGET_EXHAUSTED"):
        assert barrier(model, *exact_points, max_force_calls=20).value.isnan()


def test_sampled_barrier_refines_stale_results(sampled_points):
    refined = barrier(build_sampled_well(1.0, 0.2), *sampled_points, tol=0.05, **SAMPLED)
    assert refined.converged and abs(refined.value - 1) < refined.error_bound + 0.005


def test_harmonic_rate_reevaluates_a_stale_barrier_at_points_that_are_still_stationary(
    exact_points,
):
    stale = barrier(build_valley(), *exact_points)
    rate = harmonic_rate(build_valley(2.0), *exact_points, kT=0.1, barrier=stale)
    unit_rate = harmonic_rate(build_valley(), *exact_points, kT=0.1)
    assert rate.value == pytest.approx(2 * unit_rate.value * math.exp(-10))


def test_harmonic_rate_refuses_points_that_are_not_stationary(exact_points, sampled_points):
    with pytest.raises(ValueError, match="minimum must be a stationary point of this model"):
        harmonic_rate(build_valley(1.0, 0.05), *exact_points, kT=0.1)
    with pytest.raises(ValueError, match="minimum must be a stationary point of this model"):
        harmonic_rate(build_sampled_well(1.0, 0.2), *sampled_points, kT=0.2, **SAMPLED)


@pytest.mark.filterwarnings("ignore:barrier was measured between other points")
def test_harmonic_rate_refuses_a_saddle_below_the_minimum_whatever_barrier_is_given():
    model = torchgad.Potential(lambda x: -x[:, 0].cos() - 0.4 * x[:, 0])
    minimum = find_saddle(model, [0.3], index=0)
    adjacent, distant = (find_saddle(model, [x]) for x in (2.7, 9.0))
    for given in (None, barrier(model, minimum, adjacent)):
        with pytest.raises(ValueError, match="must lie above the minimum"):
            harmonic_rate(model, minimum, distant, kT=0.1, barrier=given)


def test_harmonic_rate_reuses_a_sampled_barrier_only_on_its_own_model(sampled_points):
    given = barrier(build_sampled_well(), *sampled_points, tol=0.1, **SAMPLED)
    options = {"kT": 0.5, "barrier": given, **SAMPLED}
    assert harmonic_rate(build_sampled_well(), *sampled_points, **options).barrier is given
    with pytest.warns(UserWarning, match="measured on another model"):
        measured = harmonic_rate(build_sampled_well(1.5), *sampled_points, **options).barrier
    assert abs(measured.value - 1.5) < measured.error_bound + 0.005


@pytest.mark.parametrize("call", [torchgad.rate, torchgad.committor])
def test_kinetics_refuses_a_pathway_whose_saddle_has_moved(call, sampled_pathway):
    model = KINETIC_CASE._replace(profile=lambda u: kinetic.double_well(u - 0.3)).model()
    with pytest.raises(ValueError, match=r"pathway.saddles\[0\] must be a stationary point"):
        call(model, sampled_pathway, seed=0, replicas=16)


def test_kinetics_refuses_a_chain_of_another_model(sampled_pathway):
    """The chain goes over the saddle and back, and its points stay stationary."""
    start, end = sampled_pathway.minima
    chain = dataclasses.replace(
        sampled_pathway,
        minima=[start, end, start],
        saddles=sampled_pathway.saddles * 2,
        _rows=sampled_pathway._rows + sampled_pathway._rows[1::-1],
    )
    model = KINETIC_CASE._replace(profile=lambda u: 2 * kinetic.double_well(u)).model()
    with pytest.raises(ValueError, match="energies rank its 2 saddles"):
        torchgad.committor(model, chain, seed=0)


def test_surface_refuses_the_forces_of_another_model(exact_points, sampled_points):
    pathway = torchgad.connect(build_valley(), [-1.0, 0.3], [1.0, 0.3], seed=0)
    assert torchgad.surface(build_valley(), pathway, exact_points).stderr([0.0, 0.0]).max() < 0.1
    for model, source in [
        (build_valley(1.1), pathway),
        (build_valley(1.1), torchgad.MeanForces(exact_points)),
        (build_sampled_well(), exact_points),
        (build_valley(), sampled_points),
    ]:
        with pytest.raises(ValueError, match="sources must come from this model"):
            torchgad.surface(model, source)


def test_mean_forces_refuses_sources_from_two_models(sampled_points, sampled_pathway):
    with pytest.raises(ValueError, match="from one model, but class is Odd"):
        torchgad.MeanForces(sampled_points, sampled_pathway)
    with pytest.warns(UserWarning, match="another model"):
        fitted = torchgad.surface(build_sampled_well(), sampled_points, sampled_pathway)
    assert fitted.force(torch.tensor([[0.0]])).abs() < 0.1


def test_committor_accepts_a_pathway_after_a_small_parameter_update(sampled_pathway):
    model = KINETIC_CASE._replace(profile=lambda u: 1.01 * kinetic.double_well(u)).model()
    assert torchgad.committor(model, sampled_pathway, structures=4, shots=4, seed=0).converged
