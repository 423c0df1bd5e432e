"""Two real gloo processes on loopback. Each job plays several scenes, to share its start-up."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.descent import Descent, assert_identical, descend
from tests.engines.ranks_job import batch, searches
from tests.processes import environment, python
from tests.suite import non_normal_force
from torchgad import Status

pytestmark = pytest.mark.xdist_group("ranks")

JOB = Path(__file__).with_name("ranks_job.py")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
SCENES = """uneven_shards fewer_replicas_than_ranks one_run searches derivative small_budgets
no_seed resumed interrupted other_start other_model opted_out error_in_the_model
unwritable error_in_a_share shared_out batch silence"""


def outcomes(folder, scene, ranks=(0, 1)):
    return [torch.load(folder / f"{scene}.{rank}", weights_only=False) for rank in ranks]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Under torchrun, with no call of init_process_group."""
    folder = tmp_path_factory.mktemp("job")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1")
    master = ("--master-addr=127.0.0.1", f"--master-port={port}")
    python(*launcher, *master, JOB, *SCENES.split(), cwd=folder, env=environment(**LOOPBACK))
    return folder


def agreed(folder, scene):
    first, second = outcomes(folder, scene)
    assert not isinstance(first, Exception), first
    assert_identical(first, second)
    return first


def test_each_rank_runs_its_shard_and_all_count_the_whole(job):
    (first, rows), (second, other_rows) = outcomes(job, "uneven_shards")
    assert (rows, other_rows) == (7, 6)
    assert_identical(first, second)
    assert first.force_calls == descend(method=Descent(replicas=13)).force_calls


def test_rank_with_no_replica_keeps_in_step(job):
    assert agreed(job, "fewer_replicas_than_ranks").y.shape == (1, 2)


def test_shards_sample_the_right_law_on_independent_streams(job):
    run = agreed(job, "one_run")
    assert run.kept.shape == (4, 2001, 2) and run.samples == 64
    z = (run.ensemble.y - torch.tensor([1.0, -2.0])) / (0.5 / 2**0.5)
    assert abs(z.mean()) < 4 / z.numel() ** 0.5
    assert abs(z.var() - 1) < 4 * (2 / z.numel()) ** 0.5
    assert abs((z[:1000] * z[1001:]).mean()) < 4 / 2000**0.5


def test_two_ranks_agree_with_one_process_within_the_errors(job):
    *sampled, _, exact = zip(agreed(job, "searches"), searches(), strict=True)
    for two, one in sampled:
        assert two.converged and one.converged and not two.x.equal(one.x)
        assert bool(((two.x - one.x).abs() < 4 * two.stderr.hypot(one.stderr)).all())
    assert_identical(*exact)


def test_shared_derivative_matches_the_closed_form(job):
    x = torch.tensor([0.2, 0.0], dtype=torch.float64)
    exact = torch.autograd.functional.jacobian(non_normal_force, x)
    for rows in agreed(job, "derivative"):
        assert len(rows) == 501
        # The paths are followed for a finite time, which leaves a little of the response out.
        allowed = 4 * rows.std(0) / len(rows) ** 0.5 + 0.01
        assert bool(((rows.mean(0) - exact).abs() < allowed).all())


def test_budget_covers_the_work_of_both_ranks(job):
    for (budget, rows, result), (_, more, same) in zip(
        *outcomes(job, "small_budgets"), strict=True
    ):
        assert_identical(result, same)
        assert result.force_calls <= budget
        assert result.converged or f"{budget:,}" in result.message or "mixed" in result.message
        # What both ranks repeat, such as the choice of the step, is counted once.
        assert max(rows, more) < result.force_calls < rows + more


def test_ranks_with_no_seed_take_that_of_rank_zero(job):
    assert agreed(job, "no_seed").converged


def test_callback_of_one_rank_stops_all_and_only_rank_zero_has_files(job):
    stopped, resumed, unbroken = agreed(job, "resumed")
    assert (stopped.status, len(stopped.history)) == (Status.INTERRUPTED, 5)
    assert_identical(resumed, unbroken)
    assert (job / "rank0" / "run.pt").exists() and list(job.glob("rank0/log/*tfevents*"))
    assert not (job / "rank1").exists()


def test_ctrl_c_on_one_rank_interrupts_all_and_the_job_resumes(job):
    unbroken = agreed(job, "resumed")[2]
    for stopped, resumed in outcomes(job, "interrupted"):
        assert stopped.status is Status.INTERRUPTED
        assert_identical(resumed, unbroken)


@pytest.mark.parametrize("scene, words", [("other_start", "x0"), ("other_model", "fast_diffusion")])
def test_different_problems_are_refused_on_every_rank(job, scene, words):
    for error in outcomes(job, scene):
        assert isinstance(error, ValueError)
        assert words in str(error) and "distributed=False" in str(error)


def test_ranks_that_opt_out_work_as_single_processes(job):
    for rank, result in enumerate(outcomes(job, "opted_out")):
        assert_identical(result, descend(x0=(rank, 0.0)))


@pytest.mark.parametrize(
    "scene, rank, kind",
    [
        ("error_in_the_model", 1, ZeroDivisionError),
        ("error_in_a_share", 1, ZeroDivisionError),
        ("unwritable", 0, ValueError),
    ],
)
def test_error_on_one_rank_is_named_on_the_other(job, scene, rank, kind):
    own, other = outcomes(job, scene, (rank, 1 - rank))
    assert isinstance(own, kind)
    assert str(other) == f"rank {rank} failed with {kind.__name__}: {own}"


def test_items_are_shared_out_and_come_back_in_order(job):
    assert_identical(agreed(job, "shared_out"), [(i % 2, descend(seed=i)) for i in range(5)])


def test_batch_shared_among_ranks_finds_what_one_process_does(job):
    for two, one in zip(agreed(job, "batch"), batch(), strict=True):
        assert two.converged and two.x.tolist() == pytest.approx(one.x.tolist(), abs=1e-9)


def test_rank_that_never_makes_the_call_is_given_up_on(job):
    (error,) = outcomes(job, "silence", [0])
    assert "has not answered in 2 s" in str(error)


def test_rank_that_dies_ends_the_run_with_an_error_and_a_checkpoint(tmp_path):
    """With the user's own process group, and no launcher to notice the death."""
    command = [sys.executable, JOB, "own_group", "death"]
    ranks = [
        subprocess.Popen(command, cwd=tmp_path, env=environment(RANK=rank, **LOOPBACK))
        for rank in "01"
    ]
    try:
        assert [rank.wait(timeout=120) for rank in ranks] == [0, -9]
    finally:
        for rank in ranks:
            rank.kill()
    assert not torch.equal(agreed(tmp_path, "own_group").x, descend().x)
    (error,) = outcomes(tmp_path, "death", [0])
    assert isinstance(error, RuntimeError) and "lost contact with another rank" in str(error)
    assert torch.load(tmp_path / "death.pt", weights_only=True)["core"]["counts"]["steps"] > 1
