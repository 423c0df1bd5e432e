"""Each method keeps all its state: a run stopped again and again ends as an unbroken one."""

import itertools
import math

import pytest
import torch

import torchgad
from tests.descent import assert_identical, quietly
from tests.suite import Multiplicative, Quartic, muller_brown
from torchgad.search.driver import Search

ZERO = [0.0, 0.0]
FIELD = torchgad.systems.AllenCahn(points=16, kappa=0.1)
RUNS = {
    "auto": (Quartic(), [0.3, 0.0], ZERO, {"tol": 0.01}),
    "auto with no density": (Multiplicative(), [0.5, 0.3], ZERO, {"tol": 0.05}),
    "auto in float32": (Quartic(), torch.tensor([0.3, 0.0]), ZERO, {"tol": 0.02}),
    "auto on a field": (FIELD, (math.pi * FIELD.grid).cos(), [0.0] * 16, {}),
    "auto on a potential": (
        torchgad.Potential(muller_brown),
        [-0.05, 0.467],
        None,
        {"v0": [1, -1]},
    ),
    "gad": (torchgad.Potential(muller_brown), [0.15, 0.35], None, {"method": "gad"}),
    "hmm": (Quartic(), [0.3, 0.0], ZERO, {"method": "hmm", "tol": 0.1}),
    "scm": (Quartic(), [0.3, 0.0], ZERO, {"method": torchgad.SCM(duration=2.0, handover=1.0)}),
    "auto with no saddle": (
        torchgad.Potential(lambda x: x.square().sum(1)),
        ZERO,
        None,
        {"v0": [1, 0]},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_run_resumed_after_every_few_steps_equals_the_unbroken_one(name, tmp_path, monkeypatch):
    *call, options = RUNS[name]
    step, calls, period = Search.step, itertools.count(1), math.inf

    def interrupted(search):
        if next(calls) % period == 0:
            raise KeyboardInterrupt
        return step(search)

    monkeypatch.setattr(Search, "step", interrupted)
    unbroken = quietly(*call, seed=0, **options)
    period = 2 + next(calls) // 20
    outcomes = []
    while not outcomes or outcomes[-1].status is torchgad.Status.INTERRUPTED:
        outcomes.append(quietly(*call, seed=0, checkpoint=tmp_path / "run.pt", **options))
        assert len(outcomes) < 50
    assert len(outcomes) > 3
    assert_identical(outcomes[-1], unbroken)
