import math
import shutil
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch.utils.tensorboard import SummaryWriter

from tests.descent import Descent, Spring, after, assert_identical, descend
from tests.processes import python
from torchgad.reporting import board


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def curve(log, tag):
    return [event.value for event in log.Scalars(tag)]


def steps(log):
    return [event.step for event in log.Scalars("1_position/x0")]


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("log")
    return descend(log_dir=folder, tol=0.25), events(folder)


def test_log_changes_nothing_in_the_result(logged):
    assert_identical(logged[0], descend(tol=0.25))


def test_curves_are_the_history(logged):
    history, log = logged[0].history, logged[1]
    for tag, expected in {
        "1_position/x0": history.x[:, 0],
        "1_position/x1": history.x[:, 1],
        "2_force/norm": history.force.norm(dim=1),
        "2_force/log10_norm": history.force.norm(dim=1).log10(),
        "2_force/stderr": history.force_stderr.norm(dim=1),
        "3_eigenvalue/leading": history.eigenvalue,
        "4_cost/force_calls": history.force_calls,
        "5_settings/rate": torch.full((12,), 0.5),
    }.items():
        assert curve(log, tag) == pytest.approx(expected.tolist(), rel=1e-6), tag


def test_log_has_settings_outcome_and_figures(logged):
    log = logged[1]
    content = log.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    values = parse_session_start_info_plugin_data(content).hparams
    assert values["model"].string_value == "Spring"
    assert (values["tol"].number_value, values["with.replicas"].number_value) == (0.25, 8)
    assert b"CONVERGED" in log.Tensors("result/text_summary")[0].tensor_proto.string_val[0]
    assert curve(log, "result/force_calls") == [logged[0].force_calls]
    assert sorted(log.Tags()["images"]) == ["figures/force", "figures/path"]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(board.Board, "_figures", lambda *arguments: None)


def test_runs_in_one_folder_keep_their_own_curves(tmp_path, no_figures):
    inner = []

    def meanwhile(report):
        if report.step == 2:
            inner.append(descend(log_dir=tmp_path, seed=1))

    results = [descend(log_dir=tmp_path, callback=meanwhile), *inner]
    results.append(descend(log_dir=tmp_path))
    for folder, result in zip((".", "run-2", "run-3"), results, strict=True):
        expected = result.history.x[:, 0].tolist()
        assert curve(events(tmp_path / folder), "1_position/x0") == pytest.approx(expected)


def test_run_stays_out_of_a_folder_that_has_the_users_own_log(tmp_path, no_figures):
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("loss", 1.0)
    descend(log_dir=tmp_path)
    assert events(tmp_path).Tags()["scalars"] == ["loss"]
    assert steps(events(tmp_path / "run-2")) == list(range(12))


def test_resumed_run_continues_its_curves_with_no_step_twice(tmp_path, no_figures):
    options = {"log_dir": tmp_path / "log", "checkpoint": tmp_path / "run.pt"}
    descend(**options, callback=after(4))
    early = options["checkpoint"].read_bytes()
    descend(**options, callback=after(9))
    options["checkpoint"].write_bytes(early)  # as if the run had been killed at step 9
    descend(**options)
    assert steps(events(tmp_path / "log")) == list(range(12))
    assert not list(tmp_path.glob("log/run-*"))


def test_run_resumed_with_a_new_log_has_its_past_there(tmp_path, no_figures):
    descend(checkpoint=tmp_path / "run.pt", callback=after(4))
    descend(checkpoint=tmp_path / "run.pt", log_dir=tmp_path / "log")
    assert steps(events(tmp_path / "log")) == list(range(12))


def test_each_doubling_of_a_run_adds_the_same_number_of_points(tmp_path, no_figures):
    assert sum(map(board.logged, range(2**18))) == 256 + 128 * 10
    descend(log_dir=tmp_path, method=Descent(steps=512))
    assert steps(events(tmp_path)) == [*range(256), *range(256, 512, 2), 511]


def test_periodic_position_is_logged_within_its_period(tmp_path, no_figures):
    model = Spring(rest=(4.0, 4.0))
    model.period = [2 * math.pi, None]
    last = descend(model, log_dir=tmp_path).history.x[-1].tolist()
    logged = [curve(events(tmp_path), f"1_position/x{i}")[-1] for i in range(2)]
    assert min(last) > math.pi
    assert logged == pytest.approx([last[0] - 2 * math.pi, last[1]])


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_log_that_is_deleted_in_mid_run_does_not_cost_the_search(tmp_path, no_figures):
    def delete(report):
        if report.step == 2:
            shutil.rmtree(tmp_path / "log")
        time.sleep(0.01)  # for the writer's thread

    with pytest.warns(RuntimeWarning, match="the work goes on"):
        result = descend(log_dir=tmp_path / "log", callback=delete)
    assert_identical(result, descend())


def test_figures_leave_the_users_matplotlib_alone(tmp_path):
    script = """
import sys, matplotlib
matplotlib.use("svg")
before = dict(matplotlib.rcParams)
from tests.descent import descend
descend(log_dir="log")
print(matplotlib.get_backend(), before == dict(matplotlib.rcParams))
print("matplotlib.pyplot" in sys.modules)
"""
    assert python("-c", script, cwd=tmp_path).split() == ["svg", "True", "False"]
    assert events(tmp_path / "log").Tags()["images"]
