"""The simplest sampled search, for tests of what surrounds a search: logs, files and ranks."""

import dataclasses
import math
import warnings

import torch

import torchgad
from torchgad.core.status import Status, Stop
from torchgad.engines.sampler import Request
from torchgad.engines.shared import make_sampler
from torchgad.search.driver import Method, Stepper
from torchgad.search.history import Report
from torchgad.search.result import Finding


class Spring(torchgad.SlowFast):
    """y is normal about `rest`, and F = rest - x."""

    def __init__(self, rest=(1.0, -2.0), sigma=0.5):
        super().__init__()
        self.rest = torch.nn.Parameter(torch.tensor(rest, dtype=torch.float64), False)
        self.sigma = sigma

    def slow_drift(self, x, y):
        return y - x

    def fast_drift(self, x, y):
        return self.rest - y

    def fast_diffusion(self, x, y):
        return self.sigma


@dataclasses.dataclass
class Descent(Method):
    steps: int = 12
    replicas: int = 8

    def _stepper(self, problem):
        return _Descending(problem, self)


class _Descending(Stepper):
    saved = ("x", "ensemble", "done")

    def __init__(self, problem, settings):
        self.problem, self.settings = problem, settings
        self.sampler = make_sampler(problem.dynamics)
        self.x, self.done = problem.x0, 0
        self.ensemble = self.sampler.start(
            self.x, problem.y0, settings.replicas, problem.seeds.next()
        )

    def step(self):
        if self.done == self.settings.steps:
            raise Stop(Status.CONVERGED, "Every step is done.")
        self.done += 1  # before the work, so that a state from the middle of a step is wrong
        run = self.sampler.run(self.ensemble, Request(self.x, 0.2, 4, self.problem.seeds.next()))
        forces = run.sums / run.samples
        stderr = forces.std(0) / math.sqrt(len(forces))
        report = Report(self.x, forces.mean(0), stderr, -1.0, "descent", settings={"rate": 0.5})
        self.x, self.ensemble = self.x + 0.5 * report.force, run.ensemble
        return report

    def finding(self):
        return Finding(self.x, y=self.ensemble.y)


def quietly(model, x0, y0=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgad.SearchWarning)
        return torchgad.find_saddle(model, x0, y0, **options)


def descend(model=None, x0=(0.0, 0.0), y0=(0.0, 0.0), **options):
    options = {"method": Descent(), "index": 0, "seed": 0, **options}
    return quietly(Spring() if model is None else model, x0, y0, **options)


def after(steps):
    """A callback that ends a search once it has made this many steps."""
    return lambda report: report.step + 1 == steps


def assert_identical(a, b):
    """Two results, or two parts of them, are equal bit for bit."""
    assert type(a) is type(b)
    if isinstance(a, torch.Tensor):
        torch.testing.assert_close(a.detach(), b.detach(), rtol=0, atol=0, equal_nan=True)
    elif isinstance(a, (list, tuple)):
        for pair in zip(a, b, strict=True):
            assert_identical(*pair)
    elif dataclasses.is_dataclass(a):
        assert_identical(list(vars(a).values()), list(vars(b).values()))
    elif hasattr(a, "reports"):
        assert_identical(a.reports, b.reports)
    else:
        assert repr(a) == repr(b)
