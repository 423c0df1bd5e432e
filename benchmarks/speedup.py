"""method="auto" beside a well-tuned plain HMM with averaged output, to one tolerance.

    python -m benchmarks.speedup [--tol 1e-3] [system ...]

The baseline gets every advantage: it starts on the saddle, runs on the compiled path with the
compile time left out, is not audited, and takes the micro-step that minimises its cost given its
measured bias. It is too slow to finish, so its measured 1/sqrt(T) law is extrapolated.
"""

import argparse
import statistics
import time
import warnings

import torch
from scipy import stats

import torchgad
from tests.suite import CASES

MACRO_STEPS, MICRO_STEPS, ENTRIES = 40, 512, 4096


def tuned_step(case, tol):
    """Minimises 1 / (step · (tol - bias)²). Returns the step, its bias, a mixing time and y."""
    plain = torchgad.Averaged(case.make(), case.y0, seed=0, effort=64, control_variates=False)
    estimate = plain.estimate(case.saddle, jacobian=False)
    batch = plain._derivatives.estimator
    bias = float(torch.linalg.solve(case.jacobian(case.saddle), estimate.bias).norm())
    order = batch.sampler.order
    # Three times the measured step is the most that stays stable on these systems.
    factor = min(3.0, (tol / (2 * order + 1) / max(bias, 1e-300)) ** (1 / order))
    return batch.step * factor, bias * factor**order, batch.decorrelation * batch.step, batch.y


def baseline(case, tol):
    step, bias, span, y = tuned_step(case, tol)
    macro = 0.7 / float(torch.linalg.eigvals(case.jacobian(case.saddle)).abs().max())
    model, replicas = case.make(), max(128, ENTRIES // len(case.y0))
    # Each macro-step must span some fast time, or a tiny micro-step would leave x correlated.
    steps = MICRO_STEPS * max(1, min(16, round(span / step / MICRO_STEPS)))
    for length in (2, MACRO_STEPS):  # the first run compiles
        method = torchgad.HMM(
            macro_step=macro,
            micro_step=step,
            micro_steps=steps,
            replicas=replicas,
            burn_in=0.0,
            duration=length * macro,
            audit=False,
        )
        start = time.perf_counter()
        result = torchgad.find_saddle(
            model,
            case.saddle,
            y,
            method=method,
            tol=tol,
            seed=0,
            compile=True,
            max_force_calls=1e10,
        )
        seconds = time.perf_counter() - start
    variances = result.stderr.square()
    freedom = float(variances.sum() ** 2 / variances.square().sum())
    radius = (float(variances.sum()) * stats.chi2.ppf(0.95, freedom) / freedom) ** 0.5
    scale = (radius / (tol - bias)) ** 2
    return step, result.force_calls * scale, seconds * scale


def auto(case, tol, seeds=5):
    calls, seconds = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        result = torchgad.find_saddle(case.make(), case.x0, case.y0, tol=tol, seed=seed)
        seconds.append(time.perf_counter() - start)
        calls.append(result.force_calls)
        assert result.converged, result.message
    return statistics.median(calls), statistics.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=[k for k, c in CASES.items() if c.mixes])
    parser.add_argument("--tol", type=float, default=1e-3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    print(
        "| System | Fast law | auto: calls | auto: s | HMM: step | HMM: calls | HMM: s "
        "| Calls ratio | Time ratio |\n|---|---|---|---|---|---|---|---|---|"
    )
    for name in options.systems:
        case = CASES[name]
        calls, seconds = auto(case, options.tol * case.unit)
        step, plain_calls, plain_seconds = baseline(case, options.tol * case.unit)
        print(
            f"| {name} | {'Gaussian' if case.gaussian else 'other'} | {calls:.1e} | {seconds:.2f} "
            f"| {step:.2g} | {plain_calls:.1e} | {plain_seconds:.3g} | {plain_calls / calls:,.0f} "
            f"| {plain_seconds / seconds:,.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
