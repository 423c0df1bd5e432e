import numpy as np
import pytest
import torch

from tests.descent import assert_identical, descend
from torchgad import Status


def test_callback_sees_every_report_and_cannot_change_the_search():
    seen = []

    def vandal(report):
        seen.append(report.x.tolist())
        report.x.zero_()
        report.settings.clear()

    result = descend(callback=vandal)
    assert seen == result.history.x.tolist()
    assert_identical(result, descend())


@pytest.mark.parametrize("answer", [True, np.True_, torch.tensor(True)])
def test_true_ends_the_search(answer):
    result = descend(callback=lambda report: answer)
    assert (result.status, len(result.history)) == (Status.INTERRUPTED, 1)


@pytest.mark.parametrize("answer", [False, 17, "text", [1], torch.ones(2)])
def test_what_a_lambda_returns_by_the_way_does_not(answer):
    assert descend(callback=lambda report: answer).converged


def test_callback_must_be_callable():
    with pytest.raises(TypeError, match="callback must be a function"):
        descend(callback=[print])
