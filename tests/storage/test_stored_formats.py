"""Files of every version so far still open. tests/fixtures/write.py says how they are made."""

import shutil

import pytest
import torch

import torchgad
from tests.descent import assert_identical
from tests.fixtures.write import (
    RUNS,
    STEPS_DONE,
    connection,
    current,
    exploration,
    line,
    named,
    search,
)
from tests.storage.watching import first_state
from torchgad.storage.files import VERSIONS

SADDLE = [1.28418887, 3.44839363]


def released(name, kind):
    """Those of earlier versions, and that of today's once it is written."""
    *earlier, latest = (named(name, version + 1) for version in range(VERSIONS[kind]))
    return earlier + [latest] * latest.exists()


def files(name, kind=None):
    return pytest.mark.parametrize("path", released(name, kind or name), ids=lambda path: path.name)


def test_todays_versions_have_their_files():
    missing = [path.name for path in current() if not path.exists()]
    assert not missing, "run python -m tests.fixtures.write"


@files("result")
def test_stored_result_opens(path):
    result = torchgad.load(path)
    assert result.converged and result.index == 1
    assert result.x.tolist() == pytest.approx(SADDLE, abs=1e-3)
    assert result.history.x[0].tolist() == [1.0, 3.0]


@files("search checkpoint")
def test_stored_search_resumes(path, tmp_path):
    assert torch.load(path, weights_only=True)["format"] == "torchgad search checkpoint"
    seen = []
    result = search(checkpoint=shutil.copy(path, tmp_path), callback=seen.append)
    assert seen[0].step == STEPS_DONE
    assert result.converged
    assert result.x.tolist() == pytest.approx(SADDLE, abs=1e-3)


def written(path):
    """The reports, the counts and the position in a checkpoint, read with no migration."""
    contents = torch.load(path, weights_only=True)
    if contents["version"] > 1:
        core = contents["core"]
        return core["history"]["reports"], core["counts"], core["position"]
    old, stepper = contents["search"], contents["search"]["stepper"]
    counts = old["meter"] | {"steps": old["steps"], "seeds": old["seeds"]["drawn"]}
    if "batch" in stepper:
        x = stepper["batch"]["rows"]["fields"]["x"][0]
    else:
        x = stepper["path"]["x"] if "path" in stepper else stepper["best"]["fields"]["x"]
    return [report["fields"] for report in old["history"]["_reports"]], counts, x


def assert_begins_with(history, reports):
    for report, stored in zip(history.reports[: len(reports)], reports, strict=True):
        assert vars(report).keys() == stored.keys()
        assert_identical([getattr(report, key) for key in stored], list(stored.values()))


UNFINISHED = [
    pytest.param(run, path, id=path.name)
    for name, run in RUNS.items()
    for path in released(f"search {name}", "search checkpoint")
    if name != "finished"
]


@pytest.mark.parametrize("run, path", UNFINISHED)
def test_unfinished_search_goes_on_from_where_it_stood_to_its_saddle(run, path, tmp_path):
    reports, counts, x = written(path)
    copy = shutil.copy(path, tmp_path)
    with first_state() as first:
        result = run(checkpoint=copy)
    assert first.seeds >= counts["seeds"]
    for name in ("force_calls", "derivative_calls", "steps"):
        assert getattr(first, name) == counts[name]
    assert any(torch.allclose(place, x, rtol=1e-12, atol=0) for place in first.places)
    assert_begins_with(result.history, reports)
    assert [report.step for report in result.history.reports] == list(range(len(result.history)))
    assert result.converged and result.force_calls > counts["force_calls"]
    if run.saddle is not None:
        assert result.x.tolist() == pytest.approx(run.saddle, abs=run.options.get("tol", 1e-3))
    assert_identical(run(checkpoint=copy), result)


@files("search finished", "search checkpoint")
def test_finished_search_returns_its_result_and_leaves_the_file_alone(path, tmp_path):
    run, copy = RUNS["finished"], tmp_path / path.name
    shutil.copy(path, copy)
    result, stored = run(checkpoint=copy), torch.load(path, weights_only=True)["result"]
    assert result.converged and copy.read_bytes() == path.read_bytes()
    for key in stored.keys() - {"status", "history", "measurements"}:
        assert_identical(getattr(result, key), stored[key])
    assert_begins_with(result.history, written(path)[0])


@pytest.mark.parametrize("name", ["gad", "hmm", "scm", "audit"])
def test_classic_search_of_format_1_keeps_its_exact_state(name, tmp_path):
    path = named(f"search {name}", 1)
    old = torch.load(path, weights_only=True)["search"]["stepper"]
    with first_state(stop=True) as first:
        RUNS[name](checkpoint=shutil.copy(path, tmp_path))
    assert first.search.stepper.path.steps == old["path"]["steps"] > 0
    assert_identical(first.search.stepper.average.sums, old["average"]["sums"])


def test_audit_that_was_running_in_format_1_begins_again(tmp_path):
    with first_state(stop=True) as first:
        RUNS["audit"](checkpoint=shutil.copy(named("search audit", 1), tmp_path))
    stepper = first.search.stepper
    assert not stepper.audit.running
    assert first.search.step() is None and stepper.audit.running


@pytest.mark.parametrize("name", ["pilot", "departure", "hmm"])
@pytest.mark.parametrize("steps", [0, 1, 3])
def test_migrated_search_that_is_stopped_again_ends_bit_for_bit_alike(name, steps, tmp_path):
    run, calls = RUNS[name], iter(range(10**6))
    a, b = (shutil.copy(named(f"search {name}", 1), tmp_path / copy) for copy in "ab")
    assert not run._replace(stop=lambda search: next(calls) == steps).write(b).converged
    assert torch.load(b, weights_only=True)["version"] == VERSIONS["search checkpoint"]
    later = run._replace(stop=lambda search: search.steps >= 8)
    assert_identical(later.write(b), later.write(a))


@files("landscape checkpoint")
def test_stored_exploration_resumes(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    with pytest.warns(torchgad.SearchWarning, match="BUDGET_EXHAUSTED"):
        assert exploration(checkpoint=copy, max_force_calls=20).minima  # too few to find one anew
    landscape = exploration(checkpoint=copy)
    assert sorted(float(point.x[0]) for point in landscape.minima) == pytest.approx([-1, 1])
    assert [float(point.x[0]) for point in landscape.saddles] == pytest.approx([0], abs=1e-6)


@files("pathway checkpoint")
def test_stored_connection_resumes(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    with pytest.warns(torchgad.SearchWarning, match="BUDGET_EXHAUSTED"):
        assert connection(checkpoint=copy, max_force_calls=20).minima
    assert connection(checkpoint=copy).barrier == pytest.approx(1)


@files("barrier checkpoint")
@pytest.mark.parametrize("foreign", [False, True])
def test_stored_barrier_resumes_even_if_its_solver_has_changed(path, foreign, tmp_path):
    stored = torch.load(path, weights_only=True)
    stored["state"]["solver"]["layout"] += ["Gone()"] * foreign
    torch.save(stored, copy := tmp_path / "run.pt")
    found = line(checkpoint=copy)
    assert found.converged and abs(found.value - 1) < found.error_bound
    assert found.force_calls > stored["state"]["meter"]["force_calls"] > 10_000


@files("objects", "result")
def test_pickled_objects_open_and_work(path):
    old = torch.load(path, weights_only=False)
    assert old["result"].status is torchgad.Status.CONVERGED and "CONVERGED" in str(old["result"])
    assert len(old["landscape"].connections) == 1
    assert float(old["rate"].barrier.value) == pytest.approx(1, abs=1e-3)
    found = old["search"]([1.0, 3.0], [0.0, 0.0], known=[old["forces"], old["result"]])
    assert found.x.tolist() == pytest.approx(SADDLE, abs=1e-3)
    for force in (old["estimate"].force, old["averaged"](found.x)):
        assert force.abs().max() < 1e-3
    found = RUNS["molecule"]._replace(make=lambda: old["molecule"])()
    assert found.converged and float(found.x) == pytest.approx(0.097, abs=0.05)
