"""What each rank does for test_ranks.py. It saves every scene's outcome, or its error."""

import os
import signal
import sys
import time

import torch
import torch.distributed as dist

import torchgad
from tests.descent import Descent, Spring, after, descend, quietly
from tests.suite import Multiplicative, NonNormal, Quartic, muller_brown
from torchgad.core.ranks import joined
from torchgad.engines.sampler import Request
from torchgad.engines.shared import make_sampler
from torchgad.estimators.batch import Batch
from torchgad.estimators.derivatives import Derivatives
from torchgad.search.methods import prepare
from torchgad.search.problem import pose

RANK = int(os.environ.get("RANK", 0))


class Faulty(Spring):
    """Notes the size of each batch, and on rank 1 calls `fault` in the middle of a step."""

    def __init__(self, fault=None):
        super().__init__()
        self._rows, self._fault = [], fault

    def fast_drift(self, x, y):
        self._rows.append(len(y))
        if RANK == 1 and len(self._rows) == 30 and self._fault:
            self._fault()
        return super().fast_drift(x, y)


class Counting(Multiplicative):
    _rows = 0

    def fast_drift(self, x, y):
        self._rows += len(y)
        return super().fast_drift(x, y)


def uneven_shards():
    model = Faulty()
    return descend(model, method=Descent(replicas=13)), model._rows[-1]


def fewer_replicas_than_ranks():
    return descend(method=Descent(replicas=1))


def one_run():
    with joined():
        problem = pose(Spring(), [0.0, 0.0], [0.0, 0.0], seed=0)
        problem.dynamics.shared = True
        prepare(problem, Descent())
        sampler = make_sampler(problem.dynamics)
        ensemble = sampler.start(problem.x0, problem.y0, 2001, 0)
        return sampler.run(ensemble, Request(problem.x0, 0.2, 64, seed=1, keep=4))


def searches():
    """With DF from the covariance, from the paths and by differences; and with none sampled."""
    zero, hmm = [0.0, 0.0], torchgad.HMM(jacobian="difference", duration=2.0, audit=False)
    return [
        quietly(Quartic(), [0.3, 0.0], zero, tol=0.01, seed=0),
        quietly(Multiplicative(), [0.5, 0.3], zero, tol=0.03, seed=0),
        quietly(Quartic(), [0.3, 0.0], zero, method=hmm, max_force_calls=1e5, seed=0),
        quietly(torchgad.Potential(muller_brown), [0.15, 0.35], seed=0),
    ]


def derivative():
    """DF of a model whose instability is all in the response of y, by each shared estimator."""
    rows = []
    for name in ("covariance", "pathwise"):
        with joined(), torch.no_grad():
            problem = pose(NonNormal(), [0.2, 0.0], [0.0, 0.0], seed=0)
            dynamics = problem.dynamics
            dynamics.shared = True
            prepare(problem, Descent())
            estimator = Batch(dynamics, problem.y0, problem.seeds, controls=False, replicas=501)
            while not estimator.settle(problem.x0):
                pass
            measurement = estimator.sample(problem.x0, production=True)
            rows.append(Derivatives(estimator, name).jacobian(measurement, 0.1).dense())
    return rows


def small_budgets():
    """Each ends at another point of the work, some of them inside a shared derivative."""
    outcomes = []
    for budget in range(20_000, 120_000, 9_000):
        model = Counting()
        result = quietly(model, [0.5, 0.3], [0.0, 0.0], max_force_calls=budget, seed=0)
        outcomes.append((budget, model._rows, result))
    return outcomes


def no_seed():
    torch.manual_seed(RANK)
    return descend(seed=None)


def resumed():
    files = {"checkpoint": f"rank{RANK}/run.pt", "log_dir": f"rank{RANK}/log"}
    stopped = descend(**files, callback=after(5) if RANK else None)
    return stopped, descend(**files), descend()


def interrupted():
    model = Faulty(lambda: signal.raise_signal(signal.SIGINT))
    return descend(model, checkpoint="ctrl-c.pt"), descend(model, checkpoint="ctrl-c.pt")


def other_start():
    return descend(x0=(RANK, 0.0))


def other_model():
    return descend(Spring(sigma=1.0 + RANK))


def opted_out():
    return descend(x0=(RANK, 0.0), distributed=False)


def error_in_the_model():
    return descend(Faulty(lambda: 1 / 0))


def unwritable():
    return descend(checkpoint=os.path.join(__file__, "run.pt"))


def shared_out():
    with joined() as team:
        return team.share_out(5, lambda items: [(RANK, descend(seed=i)) for i in items])


def batch():
    starts = [[0.15, 0.35], [-0.8, 0.6], [0.25, 0.25]]
    return torchgad.find_saddles(torchgad.Potential(muller_brown), starts, seed=0)


def error_in_a_share():
    with joined() as team:
        return team.share_out(2, lambda items: [1 / (1 - RANK)])


def own_group():
    dist.init_process_group("gloo", f"file://{os.getcwd()}/store", rank=RANK, world_size=2)
    return descend()


def death():
    return descend(Faulty(lambda: os.kill(os.getpid(), signal.SIGKILL)), checkpoint="death.pt")


def silence():
    os.environ["TORCHGAD_TIMEOUT"] = "2"
    return time.sleep(4) if RANK else descend()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
    for scene in sys.argv[1:]:
        try:
            outcome = globals()[scene]()
        except Exception as error:
            outcome = error
        torch.save(outcome, f"{scene}.{RANK}")
