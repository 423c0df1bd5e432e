"""Barriers, rates and gradients get all that a search has, from the same estimator."""

import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgad
from tests import lines
from tests.restrained import restrained_rotor, rotor_free_energy
from torchgad import Status, barrier, find_saddle, harmonic_rate

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
COSTLY = {"replicas": 4, "seed": 0}


class Counted(lines.Odd):
    _rows, _stop = 0, math.inf

    def fast_drift(self, x, y):
        self._rows += len(y)
        if self._rows > self._stop:
            raise KeyboardInterrupt
        return -y


def well(height=1.0):
    return Counted(lambda x: -4 * height * x * (x**2 - 1))


@pytest.mark.parametrize("replicas", [4, None])
def test_ctrl_c_returns_what_there_is_and_the_call_resumes_bit_for_bit(replicas, tmp_path):
    def run(model, **options):
        return barrier(model, [-1.0], [0.0], [0.0] * 2, seed=0, replicas=replicas, **options)

    whole, model, file = run(well()), well(), tmp_path / "barrier.pt"
    model._stop = 0.9 * whole.force_calls
    cut = run(model, checkpoint=file)
    assert cut.status is Status.INTERRUPTED and cut.value == pytest.approx(1, abs=0.1)
    rest = run(model := well(), checkpoint=file, log_dir=tmp_path / "log")
    assert (rest.value, rest.force_calls) == (whole.value, whole.force_calls)
    assert model._rows < whole.force_calls / 2
    log = EventAccumulator(str(tmp_path / "log")).Reload()
    assert log.Scalars("1_barrier/value")[-1].value == pytest.approx(whole.value.item())
    with pytest.raises(ValueError, match="other settings"):
        run(well(), checkpoint=file, tol=0.5)


def test_a_rate_counts_every_call_keeps_its_budget_and_goes_on(tmp_path):
    model = well()
    ends = [find_saddle(model, [i - 1.0], [0, 0], index=i, tol=0.02, **COSTLY) for i in (0, 1)]
    model._rows, options = 0, {"kT": 0.2, **COSTLY}
    whole = harmonic_rate(model, *ends, **options)
    assert whole.converged and whole.force_calls == model._rows
    assert abs(whole.value - 32**0.5 / math.tau * math.exp(-5)) < 4 * whole.stderr
    options["checkpoint"] = tmp_path / "rate.pt"
    cut = harmonic_rate(model, *ends, max_force_calls=8000, **options)
    assert cut.status is Status.BUDGET_EXHAUSTED and cut.force_calls <= 8000
    assert harmonic_rate(model, *ends, **options).value == whole.value


@pytest.mark.parametrize("answer", ["x", "barrier"])
def test_a_costly_backward_costs_at_most_five_forward_calls_and_states_its_error(answer):
    size = torch.nn.Parameter(torch.tensor(0.2, dtype=torch.float64))
    if answer == "x":
        model = Counted(lambda x: x - size)
        value = (found := find_saddle(model, [0.5], [0.0] * 2, tol=0.05, **COSTLY)).x.sum()
    else:
        value = (found := barrier(model := well(size), [-1], [0], [0, 0], tol=0.02, **COSTLY)).value
    assert found.gradient_error is None
    model._rows = 0
    value.backward()
    assert 0 < model._rows <= 5 * found.force_calls
    assert size.grad == pytest.approx(1, abs=4 * found.gradient_error + 1e-6)


def test_the_error_of_a_costly_gradient_covers_a_stiff_spring():
    """DF is a small difference of large numbers, which magnifies any path that is too short."""
    shift = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
    model = torchgad.ExtendedLagrangian(lambda y: -4 * (y - shift) ** 2, lambda y: y, 40.0, 0.3)
    (found := find_saddle(model, [0.2], [0.2], tol=0.01, **COSTLY)).x.backward()
    assert abs(shift.grad - 1) < 4 * found.gradient_error < 0.1


def test_a_rate_warns_of_a_barrier_between_other_points():
    model = torchgad.Potential(lambda x: x.cos().sum(1))
    ends = [find_saddle(model, [x], index=i) for i, x in enumerate((3.0, 0.2))]
    with pytest.warns(UserWarning, match="other points"):
        harmonic_rate(model, *ends, kT=0.1, barrier=barrier(model, [3.1], [1.5]))


def test_a_cheap_barrier_costs_a_few_searches():
    def energy(y):
        return (y[:, 0] ** 2 - 1) ** 2 + 0.2 * y[:, 0] + 2 * y[:, 1] ** 2

    model = torchgad.ExtendedLagrangian(energy, lambda y: y, 50.0, 0.2)
    top = find_saddle(model, [0.2, 0.1], [0.2, 0.1], seed=0)
    found = barrier(model, [-1.0, 0.0], top.x, [-1.0, 0.0], seed=0)
    assert found.converged and found.force_calls < 5 * top.force_calls


def test_exact_controls_reach_a_tol_below_what_a_regression_resolves():
    model = torchgad.GradientSlowFast(lambda x, y: ((y - x) ** 2 + x.sin()).sum(1), 1.0)
    found = barrier(model, [0.0], [2.0], [0.0], tol=1e-9, seed=0)
    assert found.converged and abs(found.value - math.sin(2)) < 1e-9


def test_a_line_of_no_length_has_no_height():
    found = barrier(restrained_rotor(), [0.5], [0.5], [0.5], seed=0)
    assert found.converged and found.value == 0
    slope = (rotor_free_energy(0.501) - rotor_free_energy(0.499)) / 0.002
    assert found.profile.force[0].item() == pytest.approx(-float(slope), abs=0.02)
