"""Replica-steps per second of the fast process, with the running sum of f, beside its peers.

Every contender takes Euler steps on a float64 state, draws its own noise inside the timed region,
and returns each replica's sum of f. Each answer is checked against the others before it counts.
Needs the `benchmark` extra.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import torch
import torchsde

import torchgad
from torchgad.engines.sampler import Request, TorchSampler
from torchgad.models.base import evaluating
from torchgad.models.check import examine
from torchgad.search.problem import pose

STEP = 0.01
X = (1.2841, 3.4484)
SIGMA = math.sqrt(10.0)
STEPS = 1024
# Default sdeint gets a shorter run, which only helps it: its Brownian tree slows as it grows.
SDEINT_STEPS = 256
REPLICAS = (256, 4096)
ROUNDS = 7
NAMES = ("default sdeint", "eager", "tuned", "Diffrax", "Numba")

# A contender makes a function that does one run and returns (sums of f, steps taken).
Contender = Callable[[], tuple[np.ndarray, int]]


class Nonlinear(torchgad.SlowFast):
    """Two coupled quartic wells."""

    def slow_drift(self, x, y):
        return y**2 - x

    def fast_drift(self, x, y):
        return x - y**3 - y + 0.5 * y.flip(-1)

    def fast_diffusion(self, x, y):
        return SIGMA


MODELS = {"linear": torchgad.systems.TwoDimensional, "nonlinear": Nonlinear}


def ours(name: str, replicas: int, compile: bool) -> Contender:
    problem = pose(MODELS[name](), X, [0.0, 0.0], max_force_calls=10**15)
    with evaluating(problem.dynamics.model):
        examine(problem.dynamics, problem.x0, problem.y0)
    sampler = TorchSampler(problem.dynamics, "euler", compile)
    ensemble = sampler.start(problem.x0, problem.y0, replicas, 0)

    def run():
        with torch.no_grad():
            return sampler.run(ensemble, Request(problem.x0, STEP, STEPS, 0)).sums.numpy(), STEPS

    return run


def default_sdeint(name: str, replicas: int) -> Contender:
    model = MODELS[name]()
    x = torch.tensor(X, dtype=torch.float64).repeat(replicas, 1)

    class Equation:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            return model.fast_drift(x, y)

        def g(self, t, y):
            return torch.full_like(y, SIGMA)

    times = STEP * torch.arange(SDEINT_STEPS + 1, dtype=torch.float64)

    def run():
        with torch.no_grad():
            ys = torchsde.sdeint(Equation(), torch.zeros_like(x), times, method="euler", dt=STEP)
            return model.slow_drift(x, ys[:-1]).sum(0).numpy(), SDEINT_STEPS

    return run


def diffrax_run(name: str, replicas: int) -> Contender:
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)

    def drift(t, state, x):
        y = state[0]
        if name == "linear":
            coupling = jnp.array([[0.8, -0.2], [-0.2, 0.5]])
            return -(1 + (x - 5) ** 2) * y, y**2 - coupling @ x
        return x - y**3 - y + 0.5 * y[:, ::-1], y**2 - x

    class Noise(diffrax.ControlTerm):
        """Noise on y alone, so that none is drawn for the sums."""

        def vf_prod(self, t, state, args, control):
            return SIGMA * control.astype(jnp.float64), jnp.zeros_like(state[1])

        def prod(self, vf, control):
            return self.vf_prod(None, (None, jnp.zeros((replicas, 2))), None, control)

    @jax.jit
    def solve(x, key):
        zeros = jnp.zeros((replicas, 2))
        # The fastest path that Diffrax has: fresh float32 increments, as ours are.
        path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(zeros.shape, jnp.float32), key)
        noise = Noise(lambda t, state, x: lineax.IdentityLinearOperator(path.shape), path)
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
            diffrax.Euler(),
            0.0,
            STEP * STEPS,
            STEP,
            (zeros, zeros),
            args=x,
            adjoint=diffrax.ForwardMode(),
            max_steps=STEPS + 1,
        )
        return solution.ys[1][0] / STEP

    return lambda: (np.asarray(solve(jnp.array(X), jax.random.key(0))), STEPS)


def numba_run(name: str, replicas: int, threads: int) -> Contender:
    from concurrent.futures import ThreadPoolExecutor

    import numba

    linear = name == "linear"

    # Replicas innermost, so that steps overlap in the pipeline. Normals come from a Generator's
    # ziggurat, which is several times faster in Numba than np.random.standard_normal.
    @numba.njit(fastmath=True, nogil=True)
    def loop(x0, x1, count, source):
        y, sums = np.zeros((count, 2)), np.zeros((count, 2))
        kick = SIGMA * math.sqrt(STEP)
        rate0, rate1 = 1 + (x0 - 5) ** 2, 1 + (x1 - 5) ** 2
        pull0, pull1 = (0.8 * x0 - 0.2 * x1, 0.5 * x1 - 0.2 * x0) if linear else (x0, x1)
        for _ in range(STEPS):
            for i in range(count):
                a, b = y[i, 0], y[i, 1]
                sums[i, 0] += a * a - pull0
                sums[i, 1] += b * b - pull1
                if linear:
                    da, db = -rate0 * a, -rate1 * b
                else:
                    da, db = x0 - a * a * a - a + 0.5 * b, x1 - b * b * b - b + 0.5 * a
                y[i, 0] = a + STEP * da + kick * source.standard_normal()
                y[i, 1] = b + STEP * db + kick * source.standard_normal()
        return sums

    pool = ThreadPoolExecutor(threads)

    def share(seed):
        return loop(*X, replicas // threads, np.random.default_rng(seed))

    return lambda: (np.concatenate(list(pool.map(share, range(threads)))), STEPS)


def check(name: str, sums: dict[str, tuple[np.ndarray, int]]) -> None:
    """Contenders that ran equally long must give the same mean of f, within five errors."""
    reference = sums["eager"][0]
    for contender, (found, steps) in sums.items():
        error = np.sqrt(found.var(0) / len(found) + reference.var(0) / len(reference))
        if steps == STEPS and (abs(found.mean(0) - reference.mean(0)) > 5 * error).any():
            raise SystemExit(f"{contender} gives another mean of f on the {name} model")


def measure(threads: int) -> None:
    """Print one line of JSON for each model and size."""
    torch.set_num_threads(threads)
    # On one thread, processor time is wall time without what other programs took.
    clock = time.process_time if threads == 1 else time.perf_counter
    for name in MODELS:
        for replicas in REPLICAS:
            runs = [
                default_sdeint(name, replicas),
                ours(name, replicas, False),
                ours(name, replicas, True),
                diffrax_run(name, replicas),
                numba_run(name, replicas, threads),
            ]
            first, best, sums = {}, dict.fromkeys(NAMES, math.inf), {}
            for contender, run in zip(NAMES, runs, strict=True):
                start = time.perf_counter()
                sums[contender] = run()
                first[contender] = time.perf_counter() - start
            check(name, sums)
            for _ in range(ROUNDS):
                for contender, run in zip(NAMES, runs, strict=True):
                    start = clock()
                    run()
                    best[contender] = min(best[contender], clock() - start)
            rates = {c: replicas * sums[c][1] / best[c] for c in NAMES}
            print(json.dumps([name, replicas, threads, rates, first]), flush=True)


def collect(threads: int, cache: str) -> list:
    """Measure in a fresh process that is confined to this many cores, which also confines JAX."""
    cores = sorted(os.sched_getaffinity(0))[-threads:]
    output = subprocess.run(
        [sys.executable, __file__, "--measure", str(threads)],
        env={**os.environ, "OMP_NUM_THREADS": str(threads), "TORCHINDUCTOR_CACHE_DIR": cache},
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [json.loads(line) for line in output.stdout.splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--one-thread", action="store_true", help="skip the run on all cores")
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    counts = sorted({1, 1 if options.one_thread else len(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as cache:  # empty, so that compile times are real
        rows = [row for threads in counts for row in collect(threads, cache)]
    print("Millions of replica-steps per second, and the ratios that have a target.\n")
    ratios = (("tuned", "Numba"), ("tuned", "Diffrax"), ("eager", "default sdeint"))
    titles = ["Model", "Replicas", "Threads", *NAMES, *(f"{a} ÷ {b}" for a, b in ratios)]
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    for *case, rates, _ in rows:
        cells = [f"{rates[c] / 1e6:.3g}" for c in NAMES]
        cells += [f"{rates[a] / rates[b]:.2f}" for a, b in ratios]
        print("| " + " | ".join([*map(str, case), *cells]) + " |")
    print("\nSeconds for the first run, which compiles.\n")
    print("| Model | Replicas | Threads | " + " | ".join(NAMES[2:]) + " |\n" + "|---" * 6 + "|")
    for *case, _, first in rows:
        print("| " + " | ".join([*map(str, case), *(f"{first[c]:.1f}" for c in NAMES[2:])]) + " |")


if __name__ == "__main__":
    main()
