import os
import signal
import subprocess
import sys

import pytest
import torch

import torchgad
from tests.descent import Descent, Spring, after, assert_identical, descend
from tests.processes import environment
from torchgad import Status
from torchgad.storage import files


class Watched(Spring):
    """Counts its calls, and raises at one of them."""

    def __init__(self, fail_at=None, error=KeyboardInterrupt):
        super().__init__()
        self.calls, self._fail_at, self._error = 0, fail_at, error

    def fast_drift(self, x, y):
        self.calls += 1
        if self.calls == self._fail_at:
            raise self._error
        return super().fast_drift(x, y)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def steps_of_resumed(path, model=None, **options):
    seen = []
    result = descend(model, checkpoint=path, callback=lambda r: seen.append(r.step), **options)
    return result, seen


def test_checkpoint_changes_nothing_in_the_result(path):
    assert_identical(descend(checkpoint=path), descend())
    assert torch.load(path, weights_only=True)["version"] == 2


def test_resumed_run_does_only_the_remaining_steps(path):
    assert descend(checkpoint=path, callback=after(5)).status is Status.INTERRUPTED
    result, seen = steps_of_resumed(path)
    assert seen == list(range(5, 12))
    assert_identical(result, descend())


@pytest.mark.parametrize("call", range(30, 35))
def test_interrupt_anywhere_in_a_step_keeps_the_last_whole_one(path, call):
    model = Watched(call)
    first = descend(model, checkpoint=path)
    assert first.status is Status.INTERRUPTED
    result, seen = steps_of_resumed(path, model)  # whose counter has moved, and is no setting
    assert seen[0] == len(first.history) > 1
    assert_identical(result, descend())


def test_error_in_the_model_loses_no_whole_step(path):
    done = []
    with pytest.raises(ZeroDivisionError):
        descend(Watched(30, ZeroDivisionError), checkpoint=path, callback=done.append)
    result, seen = steps_of_resumed(path, Watched())
    assert seen[0] == len(done) > 1
    assert_identical(result, descend())


KILLED = """
import os, signal, time
from tests.descent import descend

def callback(report):
    if report.step == 3:
        time.sleep(2)  # so that a write falls due
    if report.step == 8:
        os.kill(os.getpid(), signal.SIGKILL)

descend(checkpoint="run.pt", callback=callback)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_killed_run_resumes_bit_for_bit(path):
    killed = subprocess.run([sys.executable, "-c", KILLED], cwd=path.parent, env=environment())
    assert killed.returncode == -signal.SIGKILL
    result, seen = steps_of_resumed(path)
    assert 4 < seen[0] <= 9
    assert_identical(result, descend())


def test_run_with_no_seed_resumes_its_own_stream(path):
    with torch.random.fork_rng():
        torch.manual_seed(1)
        unbroken = descend(seed=None)
        torch.manual_seed(1)
        descend(seed=None, checkpoint=path, callback=after(5))
        torch.manual_seed(2)
        assert_identical(descend(seed=None, checkpoint=path), unbroken)


def test_finished_run_returns_its_result_again_with_no_step_and_no_write(path):
    first = descend(checkpoint=path)
    written = path.stat().st_mtime_ns
    again, seen = steps_of_resumed(path)
    assert_identical(again, first)
    assert (seen, path.stat().st_mtime_ns) == ([], written)


def test_run_out_of_budget_continues_with_a_larger_one(path):
    short = descend(checkpoint=path, max_force_calls=250)
    assert short.status is Status.BUDGET_EXHAUSTED
    assert_identical(descend(checkpoint=path, max_force_calls=250), short)
    result, seen = steps_of_resumed(path, max_force_calls=10_000)
    assert seen[0] == len(short.history) > 1
    assert_identical(result, descend())


def assert_refused(path, words, model=None, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words) as caught:
        descend(model, checkpoint=path, **options)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    "words, change",
    [
        ("another model: class is Spring there, Watched here", {"model": Watched()}),
        ("another model: rest", {"model": Spring(rest=(1.0, -2.0 + 1e-15))}),
        ("another model: sigma is 0.5 there, 0.6 here", {"model": Spring(sigma=0.6)}),
        ("other settings: x0", {"x0": (0.1, 0.0)}),
        ("other settings: y0", {"y0": (0.1, 0.0)}),
        ("other settings: v0", {"v0": (1.0, 0.0)}),
        ("other settings: index", {"index": 1}),
        ("other settings: tol is 0.001 there, 0.01 here", {"tol": 0.01}),
        ("other settings: seed is 0 there, 1 here", {"seed": 1}),
        ("other settings: method.replicas", {"method": Descent(replicas=9)}),
    ],
)
def test_checkpoint_of_another_search_is_refused_by_name(path, words, change):
    descend(checkpoint=path, callback=after(2))
    assert_refused(path, words, **change)


def test_changed_closure_is_noticed_even_if_it_vanishes_at_the_start(path):
    def model(quartic):
        def potential(x, y):
            return ((x - y) ** 2 + y**2 + quartic * x**4).sum(1)

        return torchgad.GradientSlowFast(potential, 1.0)

    descend(model(1.0), checkpoint=path, callback=after(2))
    assert_refused(path, "another model: slow_drift has other values", model(1.001))
    assert descend(model(1.0), checkpoint=path).converged


def test_changed_weight_of_a_large_network_is_noticed(path):
    network = torch.nn.Bilinear(2, 2, 1, dtype=torch.float64).requires_grad_(False)
    model = torchgad.GradientSlowFast(network, 1.0)
    model.unused = torch.nn.Parameter(torch.zeros(100, dtype=torch.float64), False)
    descend(model, checkpoint=path, callback=after(2))
    model.unused[57] = 1e-30
    assert_refused(path, "another model: unused", model)


def test_same_call_in_other_words_resumes(path):
    descend(checkpoint=path, callback=after(2))
    zeros = torch.zeros(2, dtype=torch.float64)
    result = descend(Spring().eval(), zeros, [0, 0], checkpoint=str(path), method=Descent(12.0))
    assert_identical(result, descend())


def test_truncated_newer_and_foreign_files_are_refused_by_name(path):
    descend(checkpoint=path, callback=after(2))
    contents = torch.load(path, weights_only=True)
    path.write_bytes(path.read_bytes()[:-100])
    assert_refused(path, "checkpoint .* is truncated")
    torch.save({**contents, "version": 3}, path)
    assert_refused(path, "newer format")
    torch.save({**contents, "core": {}}, path)
    assert_refused(path, "corrupt")
    path.write_text("my notes")
    assert_refused(path, "is not a torchgad search checkpoint")


@pytest.mark.parametrize("option", ["checkpoint", "log_dir"])
def test_unwritable_path_fails_before_the_model_is_called(path, option):
    path.touch()
    model = Watched()
    for bad in (path / "below", path.parent if option == "checkpoint" else path, "", "x" * 300):
        with pytest.raises(ValueError, match=f"{option} must"):
            descend(model, **{option: path.parent / bad if bad else bad})
    with pytest.raises(TypeError, match=f"{option} must be a path"):
        descend(model, **{option: True})
    assert model.calls == 0


def test_full_disk_warns_once_and_the_search_goes_on(path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "write", full)
    with pytest.warns(RuntimeWarning, match="No space") as caught:
        result = descend(checkpoint=path)
    assert len(caught) == 1
    assert_identical(result, descend())


@pytest.mark.parametrize(
    "change",
    [{"height": 1.0}, {"norm_weights": 2.0}, {"zero_modes": lambda self, x: 0 * x[:, None]}],
)
def test_another_declaration_or_class_attribute_is_another_model(path, change):
    def search(**members):
        kind = type("Bump", (torchgad.Potential,), {"height": 0.0} | members)
        model = kind(lambda x: (x**2 - 1) ** 2 + kind.height * (0.1 - x.abs()).relu() ** 3)
        return torchgad.find_saddle(model, [0.4], checkpoint=path)

    assert search().converged
    with pytest.raises(ValueError, match=f"another model: {next(iter(change))}"):
        search(**change)


def test_a_long_name_is_written_and_the_file_keeps_its_mode(tmp_path):
    path, result = tmp_path / ("鞍" * 80), descend()
    torchgad.save(result, path)
    path.chmod(0o600)
    torchgad.save(result, path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert_identical(torchgad.load(path), result)
