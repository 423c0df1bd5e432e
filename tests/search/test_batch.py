"""find_saddles: many starts at once."""

import math
import threading

import pytest
import torch

import torchgad
from tests.descent import Descent, Spring, assert_identical
from tests.suite import CASES, Quartic, muller_brown, tensor
from tests.surfaces import (
    BIPYRAMID,
    CLUSTER,
    MULLER_BROWN,
    MULLER_BROWN_MINIMA,
    PAPER_MINIMA,
    PAPER_SADDLES,
    Watched,
    potential,
)
from torchgad import Potential, SearchWarning, Status, find_saddle, find_saddles

STARTS = [[0.2, 0.3], [-0.8, 0.6], MULLER_BROWN_MINIMA[2]]
SPRINGS = {"starts": [[0.0, 0.0], [1.0, 1.0], [2.0, 5.0]], "y0": [0.0, 0.0], "index": 0, "seed": 0}


class Noted(Spring):
    """Notes the size of each batch, and calls `fault` on its argument."""

    def __init__(self, fault=lambda model, x: 0):
        super().__init__()
        self.batches, self.fault = [], fault

    def fast_drift(self, x, y):
        self.batches.append(len(y))
        return super().fast_drift(x, y) + self.fault(self, x)


def test_each_start_goes_the_way_that_it_goes_alone_and_then_stops_costing():
    energy = Watched(muller_brown)
    results = find_saddles(Potential(energy), STARTS)
    for start, result in zip(STARTS, results, strict=True):
        alone = find_saddle(MULLER_BROWN, start)
        torch.testing.assert_close(result.history.x[:4], alone.history.x[:4])
        torch.testing.assert_close(result.x, alone.x)
        assert result.history.force_calls[-1] <= result.force_calls <= alone.force_calls + 6
    assert sum(result.force_calls for result in results) == sum(energy.batches)
    assert len(energy.batches) < sum(len(result.history) for result in results)
    assert results[1].force_calls < results[2].force_calls


def test_failures_leave_the_others_unharmed():
    model = potential(lambda x, y: muller_brown(torch.stack([x, y], 1)) + 0 * (2 - x).sqrt())
    starts = [[3.0, 0.0], STARTS[0], [4.0, 0.0], MULLER_BROWN_MINIMA[0], STARTS[1]]
    with pytest.warns(SearchWarning, match="3 of 5 searches failed") as caught:
        results = find_saddles(model, starts, max_force_calls=40)
    assert len(caught) == 1
    names = [result.status.name for result in results]
    assert names == ["NON_FINITE", "CONVERGED", "NON_FINITE", "BUDGET_EXHAUSTED", "CONVERGED"]
    assert all(result.force_calls <= 40 and result.x.isfinite().all() for result in results)


def test_a_start_with_clashing_atoms_fails_alone():
    clash = BIPYRAMID.clone()
    clash[:3] = clash[3:6]
    with pytest.warns(SearchWarning, match="clash"):
        results = find_saddles(CLUSTER, [clash, BIPYRAMID, clash], index=0)
    assert [result.converged for result in results] == [False, True, False]


def test_v0_may_be_shared_or_given_for_each_start():
    model = potential(lambda x, y: -x.cos() - 3 * y.cos())
    ends = [r.x.tolist() for r in find_saddles(model, torch.zeros(2, 2), v0=[[0, 1], [-1, 0]])]
    assert ends[0] + ends[1] == pytest.approx([0, math.pi, -math.pi, 0], abs=1e-5)
    assert all(r.x[1] < -3 for r in find_saddles(model, torch.zeros(2, 2), v0=[0, -1]))


def test_each_converged_x_carries_its_gradient():
    shift = tensor(0.3).requires_grad_()
    model = potential(lambda x: (2 * (x - shift) - shift**2).cos())
    for result in find_saddles(model, [[0.2], [3.3]]):
        assert torch.autograd.grad(result.x[0], shift)[0] == pytest.approx(1.3)


def test_sampled_starts_reach_their_own_saddles():
    model = torchgad.systems.TwoDimensional()
    starts, v0 = [PAPER_MINIMA[1]] * 2, [[0, -1], [1, 0]]
    results = find_saddles(model, starts, torch.zeros(2, 2), v0=v0, seed=0)
    for result, saddle in zip(results, PAPER_SADDLES, strict=True):
        assert result.converged and (result.x - tensor(saddle)).norm() < 1e-3


def test_sampled_starts_have_independent_noise_and_honest_bounds():
    case = CASES["quartic"]
    first, second = find_saddles(case.make(), [case.x0] * 2, case.y0, tol=1e-2, seed=0)
    assert first.converged and second.converged and not first.x.equal(second.x)
    assert all((result.x - case.saddle).norm() < 1e-2 for result in (first, second))


def test_micro_steps_are_joined_and_that_changes_nothing():
    model = Noted()
    results = find_saddles(model, method=Descent(), **SPRINGS)
    assert set(model.batches[4:]) == {3 * 8}
    assert sum(model.batches) == sum(result.force_calls for result in results)
    assert_identical(results, find_saddles(Spring(), method=Descent(), **SPRINGS))
    alone = find_saddles(Spring(), method=Descent(), **{**SPRINGS, "starts": [[0.0, 0.0]]})
    assert_identical(results[0], alone[0])


def test_searches_that_wait_for_each_other_inside_a_difference_all_end():
    method = torchgad.HMM(jacobian="difference", duration=0.3, audit=False, replicas=8)
    with pytest.warns(SearchWarning):
        results = find_saddles(Quartic(), [[0.5, 0.4], [0.6, 0.4]], [0, 0], method=method, seed=0)
    assert all(result.history.time[-1] == pytest.approx(0.3) for result in results)


def test_nan_in_one_sampled_start_stays_there():
    model = Noted(lambda _, x: 0 * (3 - x[:, 1:]).sqrt())
    with pytest.warns(SearchWarning, match="1 NON_FINITE"):
        results = find_saddles(model, method=Descent(), **SPRINGS)
    assert_identical(results[:2], find_saddles(Spring(), method=Descent(), **SPRINGS)[:2])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_no_thread_outlives_an_error_or_an_interrupt(error):
    def fault(model, x):
        if len(model.batches) == 30:
            raise error
        return 0

    if error is KeyboardInterrupt:
        with pytest.warns(SearchWarning, match="3 INTERRUPTED"):
            results = find_saddles(Noted(fault), method=Descent(), **SPRINGS)
        assert all(len(result.history) for result in results)
    else:
        with pytest.raises(error):
            find_saddles(Noted(fault), method=Descent(), **SPRINGS)
    assert not [t for t in threading.enumerate() if type(t).__name__ == "_Worker"]


def test_an_interrupt_keeps_the_direct_starts_that_have_ended():
    with pytest.warns(SearchWarning):
        results = find_saddles(Potential(Watched(muller_brown, interrupt_at=30)), STARTS)
    assert [r.status for r in results] == [Status.CONVERGED] * 2 + [Status.INTERRUPTED]


def test_a_model_built_in_inference_mode_works_in_every_thread():
    with torch.inference_mode():
        stiffness = torch.ones(1, dtype=torch.float64)
        model = torchgad.GradientSlowFast(
            lambda x, y: (stiffness * (y - x) ** 2 + stiffness * x.cos()).sum(1), 0.5
        )
        results = find_saddles(model, [[0.3], [6.0]], [0.0], tol=1e-2, seed=0)
    assert [float(result.x) for result in results] == pytest.approx([0, 2 * math.pi], abs=1e-2)


def test_each_start_gets_its_own_log(tmp_path):
    find_saddles(MULLER_BROWN, STARTS[:2], log_dir=tmp_path)
    assert {path.parent.name for path in tmp_path.rglob("*tfevents*")} == {"start-0", "start-1"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"starts": [0.0, 0.0]}, r"starts must have shape \(starts, n\)"),
        ({"starts": torch.zeros(0, 2)}, "at least one row"),
        ({"starts": [[0.0, 0.0], [0.0, math.nan]]}, r"starts\[1\] must be finite"),
        ({"starts": [[0.0, 0.0], [0.0]]}, "rows of one size"),
        ({"y0": torch.zeros(2, 4, 2)}, r"one entry per start \(3\)"),
        ({"y0": None}, "y0 is missing"),
        ({"v0": [[1, 0], [0, 0], [0, 1]]}, "non-zero"),
    ],
)
def test_mistakes_are_named_before_any_work(changes, message):
    model = Noted()
    with pytest.raises(ValueError, match=message):
        find_saddles(model, **{**SPRINGS, **changes})
    assert not model.batches
