"""Rate constants against exact first passages and counted transitions."""

import functools
import math
import pickle
import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgad
from tests import kinetic
from tests.kinetic import CASES, Case, Thresholds
from torchgad import Status, rate
from torchgad.kinetics.rate import KineticsJob

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
FEW = {"replicas": 16, "tol": 0.1, "seed": 0}


@functools.cache
@kinetic.rough_heights()
def pathway_of(case):
    return case.connect(**FEW)


@functools.cache
def plain():
    case = CASES["overdamped"]
    return case.model(), pathway_of(case), rate(case.model(), pathway_of(case), seed=0)


def assert_agrees(found, rates, energy):
    assert found.converged and 2 * found.stderr <= 0.3 * found.value
    assert abs(math.log(found.value / rates[0])) < 3.5 * found.stderr / found.value
    assert abs(math.log(found.reverse / rates[1])) < 3.5 * found.reverse_stderr / found.reverse
    assert abs(found.free_energy - energy) < 3.5 * found.free_energy_stderr < 0.5


@pytest.mark.xdist_group("plain rate")
def test_overdamped_rates_are_one_over_the_first_passage_times():
    case, found = CASES["overdamped"], plain()[2]
    assert_agrees(found, kinetic.first_passage(case), kinetic.free_energy(case))
    assert found.steps[0].value == pytest.approx(found.value) and "transmission" in repr(found)


def test_a_basin_counts_with_a_minimum_that_the_pathway_lacks_and_a_soft_spring_has_no_bias():
    case = CASES["two-minima"]._replace(kappa=80.0)
    found = rate(case.model(), pathway_of(case), seed=0)
    assert_agrees(found, kinetic.first_passage(case), kinetic.free_energy(case))
    assert found.free_energy - pathway_of(case).energy[-1] > 0.3


@pytest.mark.xdist_group("intermediate")
def test_a_chain_goes_through_its_intermediate():
    case = CASES["intermediate"]
    found = rate(case.model(), pathway_of(case), seed=0)
    assert_agrees(found, kinetic.first_passage(case), kinetic.free_energy(case))
    assert len(found.steps) == 2 and found.steps[0].value > 1.3 * found.value


@functools.cache
def in_openmm():
    pytest.importorskip("openmm")
    model, y0 = kinetic.particle(CASES["low-friction"])
    pathway = torchgad.connect(model, [-1.0], [1.0], y0, tol=0.1, seed=0)
    return model, pathway, rate(model, pathway, seed=0)


@pytest.mark.xdist_group("OpenMM's rate")
def test_at_a_low_friction_a_transition_must_last_unless_the_cores_are_given():
    case, (model, pathway, lasting) = CASES["low-friction"], in_openmm()
    expected_rates = kinetic.COUNTED["low-friction"]
    assert lasting.converged
    assert (lasting.value, lasting.reverse) == pytest.approx(expected_rates, rel=0.3)
    # The default tol bounds the rates' errors alone, and allows the basins more than 0.5 / 3.5.
    precise = rate(model, pathway, tol=0.25, seed=0)
    assert_agrees(precise, expected_rates, kinetic.free_energy(case))

    def states(q):
        return (q[:, 0] > 0.8).int() - (q[:, 0] < -0.8).int()

    passing = rate(model, pathway, states=states, known=lasting, seed=0)
    assert passing.steps[0].transmission > 0.8 > 0.6 > lasting.steps[0].transmission


@pytest.mark.xdist_group("OpenMM's rate")
def test_openmm_prints_its_units_and_resumes_exactly(tmp_path):
    model, pathway, found = in_openmm()
    assert "per second" in repr(found) and "kJ/mol" in repr(found)
    options = {"seed": 0, "checkpoint": tmp_path / "rate.pt"}
    cut = rate(model, pathway, max_force_calls=round(0.8 * found.force_calls), **options)
    resumed = rate(model, pathway, **options)
    assert cut.status is Status.BUDGET_EXHAUSTED and cut.force_calls <= 0.8 * found.force_calls
    assert (resumed.value, resumed.force_calls) == (found.value, found.force_calls)


def test_at_a_high_friction_the_rate_is_the_counted_one_and_the_transmission_is_kramers():
    case = CASES["high-friction"]
    found, ratio = rate(case.model(), pathway_of(case), seed=0), case.friction / (2 * 28**0.5)
    assert_agrees(found, kinetic.COUNTED["high-friction"], kinetic.free_energy(case))
    assert found.steps[0].transmission == pytest.approx(math.hypot(1, ratio) - ratio, rel=0.4)


@pytest.mark.xdist_group("plain rate")
def test_the_free_energy_has_the_gradient_of_the_quadrature():
    tilt = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def tilted(own):
        return CASES["overdamped"]._replace(profile=lambda u: 7 * (u**2 - 1) ** 2 + own * u)

    found = rate(tilted(tilt).model(), plain()[1], known=plain()[2], seed=0)
    found.free_energy.backward()
    exact = (kinetic.free_energy(tilted(1.01)) - kinetic.free_energy(tilted(0.99))) / 0.02
    assert tilt.grad == pytest.approx(exact, rel=4 * found.gradient_error)
    assert found.gradient_error < 0.01 and pickle.loads(pickle.dumps(found)).value == found.value


@pytest.mark.xdist_group("plain rate")
def test_ctrl_c_returns_and_the_call_resumes_bit_for_bit_with_its_log(tmp_path):
    _, pathway, known = plain()

    class Counted(torch.nn.Module):
        _rows, _stop = 0, math.inf

        def forward(self, y):
            self._rows += len(y)
            if self._rows > self._stop:
                raise KeyboardInterrupt
            return kinetic.double_well(y[:, 0])

    def run(stop, **options):
        (potential := Counted())._stop = stop
        model = torchgad.ExtendedLagrangian(potential, lambda y: y, 300.0, 1.0)
        return rate(model, pathway, known=known, seed=1, **options)

    whole, files = run(math.inf), {"checkpoint": tmp_path / "rate.pt", "log_dir": tmp_path / "log"}
    assert run(0.7 * whole.force_calls, **files).status is Status.INTERRUPTED
    resumed = run(math.inf, **files)
    assert (resumed.value, resumed.force_calls) == (whole.value, whole.force_calls)
    assert "1_rate/value" in EventAccumulator(str(tmp_path / "log")).Reload().Tags()["scalars"]
    with pytest.raises(ValueError, match="other settings"):
        run(math.inf, tol=0.2, **files)


def test_a_low_barrier_has_no_rate():
    case = Case(lambda u: (u**2 - 1) ** 2, -1.0, 1.0, (0.0,), kappa=50.0)
    found = rate(case.model(), pathway_of(case), seed=0)
    assert found.status is Status.DEGENERATE and "no separation of time scales" in found.message


@pytest.mark.xdist_group("plain rate")
def test_shots_that_fall_into_a_third_basin_are_reported():
    def pit(u):
        return kinetic.double_well(u) - 14 * torch.exp(-((u - 0.42) ** 2) / 0.01)

    model = CASES["overdamped"]._replace(profile=pit).model()
    found = torchgad.committor(model, plain()[1], structures=8, shots=4, seed=0)
    assert found.status is Status.DEGENERATE and "end in neither state" in found.message
    place = float(re.search(r"near \[(.*?)\]", found.message)[1])
    assert not found.adequate and place == pytest.approx(0.42, abs=0.1)


@pytest.mark.xdist_group("OpenMM's rate")
def test_a_friction_beyond_the_step_gives_kramers_rate_whose_transmission_is_too_low_to_afford():
    def through(friction):
        return math.hypot(1, friction / (2 * 28**0.5)) - friction / (2 * 28**0.5)

    pathway, case = in_openmm()[1], CASES["high-friction"]._replace(friction=150.0)
    found = rate(kinetic.particle(case)[0], pathway, seed=0, max_force_calls=2_500_000)
    assert found.status is Status.BUDGET_EXHAUSTED and "too low to afford" in found.message
    exact = kinetic.COUNTED["high-friction"][0] * through(150.0) / through(15.0)
    assert abs(math.log(found.value / exact)) < 3 * found.stderr / found.value < 1


def compute_user_core_rate(name, states, **options):
    case, known = CASES[name], plain()[2] if name == "overdamped" else None
    return rate(case.model(), pathway_of(case), states=states, known=known, seed=0, **options)


def assert_matches_passage_rates(kinetics, case, thresholds):
    expected_rates = kinetic.compute_passage_rates(case, thresholds)
    assert kinetics.converged
    assert (kinetics.value, kinetics.reverse) == pytest.approx(expected_rates, rel=0.3)


@pytest.mark.xdist_group("plain rate")
@pytest.mark.parametrize(
    ("name", "thresholds"),
    [
        ("overdamped", Thresholds(-0.02, 0.09)),
        ("overdamped", Thresholds(0.25, 0.8)),  # The start's core covers the saddle.
        ("high-friction", Thresholds(-0.02, 0.09)),
        ("high-friction", Thresholds(0.0, 0.0)),  # This is transition-state theory.
    ],
)
def test_every_passage_between_cores_near_the_saddle_counts(name, thresholds):
    assert_matches_passage_rates(compute_user_core_rate(name, thresholds), CASES[name], thresholds)


@pytest.mark.xdist_group("intermediate")
def test_a_barrier_inside_a_core_does_not_delay_the_passage():
    case, thresholds = CASES["intermediate"], Thresholds(0.3, 0.8)
    kinetics = rate(case.model(), pathway_of(case), states=thresholds, seed=0)
    assert_matches_passage_rates(kinetics, case, thresholds)


@pytest.mark.xdist_group("plain rate")
def test_cores_that_cut_through_a_basin_or_are_never_reached_are_rejected():
    minima = torch.cat([minimum.x for minimum in plain()[1].minima])

    def label_minima_only(q):
        return ((q - minima).abs() < 1e-9).double() @ q.new_tensor([-1.0, 1.0])

    with pytest.raises(ValueError, match="states must give -1 in a region that the dynamics reach"):
        compute_user_core_rate("overdamped", label_minima_only)
    with pytest.raises(ValueError, match="states must keep each core out of the other basins"):
        compute_user_core_rate("overdamped", Thresholds(0.7, 0.9))


@pytest.mark.xdist_group("plain rate")
def test_a_checkpoint_keeps_its_shots_only_for_the_same_cores(tmp_path):
    path = plain()[1].path[:, 0]
    low = float(path[path < -0.3].max())
    original, moved = Thresholds(low + 1e-6, 0.5), Thresholds(float(path[path > low].min()), 0.5)
    first, repeated, changed = (
        compute_user_core_rate("overdamped", states, checkpoint=tmp_path / "rate.pt")
        for states in (original, original, moved)
    )
    assert (repeated.value, repeated.force_calls) == (first.value, first.force_calls)
    assert changed.force_calls > first.force_calls
    assert_matches_passage_rates(changed, CASES["overdamped"], moved)


def assert_has_unconverged_estimate(kinetics):
    expected_rate = kinetic.first_passage(CASES["overdamped"])[0]
    assert kinetics.status is Status.BUDGET_EXHAUSTED and math.isfinite(kinetics.free_energy_stderr)
    assert (
        abs(math.log(kinetics.value / expected_rate)) < 3.5 * kinetics.stderr / kinetics.value < 2
    )


@pytest.mark.xdist_group("plain rate")
def test_99_percent_of_the_budget_gives_an_estimate_although_the_first_shots_suffice():
    options = {"tol": 0.9, "states": None}
    complete = compute_user_core_rate("overdamped", **options)
    budget = int(0.99 * complete.force_calls)
    assert complete.converged
    assert_has_unconverged_estimate(
        compute_user_core_rate("overdamped", max_force_calls=budget, **options)
    )


@pytest.mark.xdist_group("plain rate")
def test_the_estimate_survives_halving_the_step_and_then_resuming(tmp_path, monkeypatch):
    def halve_step_and_exhaust_budget(job, _):
        job._refine()
        job.problem.dynamics.meter.limit = job.problem.dynamics.meter.force_calls

    options = {"states": None, "checkpoint": tmp_path / "rate.pt"}
    with monkeypatch.context() as patch:
        patch.setattr(KineticsJob, "_improve", halve_step_and_exhaust_budget)
        first = compute_user_core_rate("overdamped", **options)
    resumed = compute_user_core_rate("overdamped", max_force_calls=first.force_calls, **options)
    assert_has_unconverged_estimate(first)
    assert (resumed.value, resumed.stderr) == (first.value, first.stderr)


@pytest.mark.parametrize(
    ("call", "model", "is_recommended"),
    [
        (rate, torchgad.Potential(lambda x: x[:, 0]), True),
        (rate, torchgad.VectorField(lambda x: x), False),
        (torchgad.committor, torchgad.Potential(lambda x: x[:, 0]), False),
    ],
)
def test_harmonic_rate_is_recommended_only_where_it_applies(call, model, is_recommended):
    with pytest.raises(TypeError) as raised:
        call(model, None)
    assert ("harmonic_rate" in str(raised.value)) is is_recommended


@pytest.mark.xdist_group("plain rate")
@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"shots": 10**9}, "shots must fit in memory"),
        ({"structures": 10**15}, "structures must fit in memory"),
        ({"structures": 10**6, "shots": 1000}, r"structures \* shots must be at most 9,375,000"),
        ({"replicas": 10**6}, "replicas must (be at most|fit in memory)"),
    ],
)
def test_committor_rejects_counts_that_cannot_fit(counts, message):
    with pytest.raises(ValueError, match=message):
        torchgad.committor(*plain()[:2], **counts)


@pytest.mark.xdist_group("plain rate")
@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"model": torchgad.Potential(lambda x: x[:, 0])}, TypeError, "springs can be let go"),
        ({"pathway": [0.0]}, TypeError, "what connect returns"),
        ({"tol": 3}, ValueError, "share of the rate"),
        ({"states": "A"}, TypeError, "states must be a function"),
        ({"states": lambda q: q[:, 0]}, ValueError, "-1, 0 or 1"),
        ({"states": lambda q: -q[:, 0].sign()}, ValueError, "-1 at the start's minimum"),
        ({"states": lambda q: 1}, ValueError, "one number for each"),
        ({"states": lambda q: None}, ValueError, "states must return one number"),
        ({"states": lambda q: q.sign().repeat(1, 2)}, ValueError, "states must return one number"),
        ({"states": lambda q: q[:, 0] > 0}, ValueError, "states .* dtype is torch.bool"),
        ({"states": lambda q: q.sign() + 0j}, ValueError, "states .* dtype is torch.complex"),
        ({"states": lambda q: 0 * q}, ValueError, r"states .* gives \[0, 0\]"),
        ({"states": lambda q: q[:, 0].sign()}, ValueError, "states must give 0 between"),
        ({"states": Thresholds(0.2, 0.2)}, ValueError, r"states .* meet at \[0.2"),
        ({"tol": 1e-200}, ValueError, "tol must be at least 5.7e-14"),
        ({"tol": 1e-12}, ValueError, "tol must be at least 1.2e-04"),
        ({"replicas": 10**6}, ValueError, "replicas must (be at most|fit in memory)"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        rate(**{"model": plain()[0], "pathway": plain()[1], **changes})
