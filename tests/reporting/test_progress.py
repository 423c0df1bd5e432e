import io
import sys

import pytest

from tests.descent import descend


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    "progress, stream, shown",
    [(None, Terminal, True), (None, io.StringIO, False), (False, Terminal, False)],
)
def test_bar_is_shown_unasked_only_on_a_terminal(progress, stream, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    descend(progress=progress)
    assert ("calls" in sys.stderr.getvalue()) == shown


def test_bar_that_was_asked_for_ends_on_the_status_and_the_cost(capsys):
    result = descend(progress=True, max_force_calls=900)
    captured = capsys.readouterr()
    last = captured.err.strip().split("\r")[-1]
    assert last.startswith("converged") and f"{result.force_calls}/900" in last
    assert not captured.out


def test_progress_must_be_true_false_or_none():
    with pytest.raises(ValueError, match="progress must be one of"):
        descend(progress="yes")
