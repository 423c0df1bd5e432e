"""The speed-up of two single-thread ranks over one, on a model that is costly to evaluate.

Run it as `python benchmarks/ranks.py` on a quiet machine: it launches the ranks itself.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import time
import warnings

import torch
from torch import nn

import torchgad

WIDTH = 512


class Learned(torchgad.SlowFast):
    """A double well in x, coupled to a fast variable whose drift holds a wide network."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = [nn.Linear(4, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh()]
        layers += [nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 2)]
        self.network = nn.Sequential(*layers).double().requires_grad_(False)

    def slow_drift(self, x, y):
        return torch.stack([x[:, 0] - x[:, 0] ** 3, -x[:, 1]], 1) + 0.3 * torch.sin(2 * y)

    def fast_drift(self, x, y):
        return 0.5 * x - y + self.network(torch.cat([x, y], 1))

    def fast_diffusion(self, x, y):
        return 1.0


CASES = {
    "auto": {"tol": 1e-3},
    "hmm": {"method": torchgad.HMM(replicas=256), "max_force_calls": 500_000},
}


def work():
    """One rank's part: time each case, after a short search that pays for all start-up."""
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    model, start = Learned(), ([0.3, 0.2], [0.0, 0.0])
    torchgad.find_saddle(model, *start, max_force_calls=100_000, seed=0)
    figures = {}
    for name, options in CASES.items():
        began, used = time.perf_counter(), time.process_time()
        result = torchgad.find_saddle(model, *start, seed=0, compile=False, **options)
        seconds, used = time.perf_counter() - began, time.process_time() - used
        figures[name] = (seconds, used, result.force_calls, result.status.name)
    if os.environ["RANK"] == "0":
        print(json.dumps(figures))


def launch(ranks):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    command += ["--local-addr=127.0.0.1", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    variables = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    printed = subprocess.check_output([*command, __file__, "--rank"], env=variables, text=True)
    return json.loads(printed.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    if parser.parse_args().rank:
        return work()
    timings = {ranks: launch(ranks) for ranks in (1, 2)}
    # The ranks draw other noise than one process, so a search may take another number of calls.
    print("| Method | Ranks | Wall s | CPU s, rank 0 | Calls | Status | Speed-up | Per call |")
    print("|---|---|---|---|---|---|---|---|")
    for name in CASES:
        alone, _, calls_alone, _ = timings[1][name]
        for ranks, figures in timings.items():
            seconds, used, calls, status = figures[name]
            gains = f"{alone / seconds:.2f} | {alone / seconds * calls / calls_alone:.2f}"
            times = f"{seconds:.1f} | {used:.1f}"
            print(f"| {name} | {ranks} | {times} | {calls:,} | {status} | {gains} |")


if __name__ == "__main__":
    main()
