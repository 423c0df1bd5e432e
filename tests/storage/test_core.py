"""A checkpoint whose solver is another release's goes on from its core."""

import dataclasses

import pytest
import torch

import torchgad
from tests.descent import assert_identical
from tests.fixtures.write import RUNS, Run, quartic, reports, surface
from tests.storage.watching import first_state
from torchgad.core.state import Stateful, is_current, layout, record
from torchgad.estimators.force import Force
from torchgad.search.history import History, Report
from torchgad.storage import results


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def estrange(path):
    """Make the solver's state unreadable, as a later release would find it. Returns the core."""
    contents = torch.load(path, weights_only=True)
    contents["solver"] |= {"layout": ["Stepper(of, another, release)"], "state": None}
    torch.save(contents, path)
    return contents["core"]


def moved(count):
    """After this many reports from beyond the pilot."""
    return lambda search: (
        sum(report.phase not in ("pilot", "sample") for report in search.history.reports) >= count
    )


def wells(start, stop, **options):
    """Minima at whole x[0], and saddles half way between them."""

    def energy(x):
        return -(2 * torch.pi * x[:, 0]).cos() / 20 + 2 * x[:, 1] ** 2

    return Run(lambda: torchgad.Potential(energy), (start,), options, stop, None)


METHODS = {name: RUNS[name] for name in ("departure", "gad", "hmm", "audit", "scm", "pilot")}
METHODS |= {"sampled": quartic(moved(2)), "field": RUNS["field"]._replace(stop=moved(2))}


@pytest.mark.parametrize("name", METHODS)
def test_foreign_solver_gives_way_to_the_core(name, path):
    run = METHODS[name]
    stopped = run.write(path)
    core = estrange(path)
    with first_state() as first:
        result = run(checkpoint=path)
    torch.testing.assert_close(first.finding.x, stopped.x)
    assert_identical(first.finding.y, stopped.y)
    assert first.force_calls == stopped.force_calls
    assert first.derivative_calls == stopped.derivative_calls
    assert first.seeds >= core["counts"]["seeds"]
    assert_identical(result.history.reports[: first.steps], stopped.history.reports)
    assert result.converged
    if run.saddle is not None:
        assert result.x.tolist() == pytest.approx(run.saddle, abs=run.options.get("tol", 1e-3))


def test_core_has_the_documented_keys_and_keeps_its_measurements(path):
    run = METHODS["sampled"]
    stopped = run.write(path)
    core = estrange(path)
    assert list(core) == ["position", "direction", "replicas", "measurements", "history", "counts"]
    assert list(core["direction"]) == ["v", "w", "leaving"]
    assert list(core["counts"]) == ["force_calls", "derivative_calls", "steps", "seeds"]
    assert layout(core) == []
    with first_state(stop=True) as first:
        run(checkpoint=path)
    assert stopped._measurements.items
    assert_identical(first.finding.measurements, stopped._measurements)


def test_finished_run_with_a_foreign_solver_returns_its_result(path):
    result = RUNS["finished"](checkpoint=path)
    estrange(path)
    assert_identical(RUNS["finished"](checkpoint=path), result)


@pytest.mark.parametrize("method", ["auto", "gad"])
@pytest.mark.parametrize("side", [1, -1])
def test_departure_goes_on_along_v0_even_downhill(method, side, path):
    run = wells([-0.22 * side, 0.0], reports(2), v0=[side, 0], method=method)
    assert -0.21 < run.write(path).x[0] * side < 0  # on its way, and not yet at the minimum
    assert estrange(path)["direction"]["leaving"]
    assert run(checkpoint=path).x.tolist() == pytest.approx([0.5 * side, 0], abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "gad"])
def test_search_that_has_passed_its_departure_climbs_and_ignores_v0(method, path):
    run = wells([0.0, 0.0], lambda search: not search.leaving, v0=[1, 0], method=method)
    run.write(path)
    contents = torch.load(path, weights_only=True)
    # It has since come into a stable region, where uphill is against v0.
    x = torch.tensor([0.9, 0.0], dtype=torch.float64)
    contents["core"]["position"] = x
    energy, force = (value[0].detach() for value in run.make().energy_and_force(x[None]))
    last_report = contents["core"]["history"]["reports"][-1]
    last_report |= {"x": x, "force": force, "eigenvalue": -1.6}
    last_report["settings"]["energy"] = float(energy)
    torch.save(contents, path)
    assert not estrange(path)["direction"]["leaving"]
    assert run(checkpoint=path).x.tolist() == pytest.approx([0.5, 0], abs=1e-3)


def cubic(stop):
    """The first departure climbs a wall. The saddle lies on the other side, at -1."""

    def energy(x):
        return x[:, 0] ** 2 / 2 + x[:, 0] ** 3 / 3

    return Run(lambda: torchgad.Potential(energy), ([0.01],), {}, stop, [-1.0])


@pytest.mark.parametrize("stopped_again", [False, True])
def test_attempt_that_fails_after_resuming_leaves_the_other_departures(stopped_again, path):
    run = cubic(reports(3))
    assert run.write(path).x[0] > 0.1
    estrange(path)
    if stopped_again:
        cubic(reports(5)).write(path)
    result = run(checkpoint=path)
    assert result.converged and result.x.tolist() == pytest.approx(run.saddle, abs=1e-3)


def test_classic_path_goes_on_at_its_time(path):
    run = surface([0.15, 0.35], reports(5), method="gad")
    time = run.write(path).history[-1].time
    estrange(path)
    assert time < run(checkpoint=path).history[5].time < 2 * time


def test_layout_changes_with_the_names_in_a_snapshot_and_with_no_other():
    point = record(dataclasses.make_dataclass("Sketched", ["x"]))
    inner = type("Inner", (Stateful,), {"saved": ("held",), "held": [{"at": point(0)}]})
    outer = type("Outer", (Stateful,), {"saved": ("part", "age"), "part": inner(), "age": 1})
    found = layout(outer().state_dict())
    assert found == ["Inner(held)", "Outer(age, part)", "Sketched(x)"]
    assert is_current(found)
    for other in ("Inner(held, more)", "Outer(part)", "Sketched(y)", "Unknown(x)"):
        assert not is_current([*found, other])


def test_saved_result_keeps_its_measurements(path):
    result = RUNS["finished"]()
    torchgad.save(result, path)
    loaded = torchgad.load(path)
    assert_identical(loaded, result)
    stored = torch.load(path, weights_only=True)["result"]
    window, report = stored["measurements"]["windows"][-1], stored["history"]["reports"][-1]
    stored, window = stored | {"gradient_errors": ()}, window | {"energy": None, "hint": False}
    window["value"] = window.pop("force")
    for packed, whole in ((stored, torchgad.Result), (window, Force), (report, Report)):
        assert set(packed) == {field.name.lstrip("_") for field in dataclasses.fields(whole)}
    for pair in zip(loaded._measurements.items, result._measurements.items, strict=True):
        assert pair[0].value.tobytes() == pair[1].value.tobytes()


def test_thinned_history_is_stored_whole_at_every_length():
    history, x = History(), torch.zeros(2**14)
    for step in range(140):
        copy = results.unpack_history(results.pack_history(history))
        for each in (history, copy):
            each.append(Report(x, x, x, 0.0, "climb", step=step))
        assert [r.step for r in copy.reports] == [r.step for r in history.reports]
    assert len(history) < 35
