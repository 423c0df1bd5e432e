"""Is the error bar true? Runs each kind of answer that has one, with no option but tol.

python -m benchmarks.calibration [--seeds 100] [--tol 1e-3] [row ...]

`--tol` is that of the cheap searches. Other rows have their own, and the costly ones replicas=4.
Each run goes to stderr: seed, status, error, stderr, error_bound, force calls and seconds.
"""

import argparse
import functools
import itertools
import math
import statistics
import sys
import time
import warnings
from typing import NamedTuple

import torch

import torchgad
from tests import dense, drifting, jumps, kinetic, kinks, lines, near_saddle
from tests.barriers.test_barrier import Tilted
from tests.ordinary import EVERYDAY
from tests.restrained import KAPPA, smoothed, stationary
from tests.suite import CASES, COSTLY
from torchgad.core.confidence import QUANTILE


class Run(NamedTuple):
    found: object
    tol: float
    error: torch.Tensor
    stderr: torch.Tensor
    bound: float
    sampled: bool = True  # there is a sampling error to calibrate
    order: float = 2  # of the norm in which the error is compared with tol and the bound


def search(case, tol, seed, **options):
    found = torchgad.find_saddle(case.make(), case.x0, case.y0, tol=tol, seed=seed, **options)
    sampled = found.bias < found.stderr.norm() and not case.gaussian
    return Run(found, tol, found.x - case.saddle, found.stderr, found.error_bound, sampled)


def warm(searches, tol, _):
    """Each run is the next warm start of one search."""
    found, saddle = next(searches)
    return Run(found, tol, found.x - saddle, found.stderr, found.error_bound)


def search_drawn_problem(draw, seed):
    problem = draw(seed)
    result, tol = problem.run_search(), problem.options["tol"]
    return Run(result, tol, result.x - problem.saddle, result.stderr, result.error_bound)


def follow_across_wells(replicas, seed):
    """The last of a few warm starts, by which the other well of y has come to dominate."""
    result, expected = drifting.follow_across_wells(seed, replicas)
    return Run(result, drifting.WELL_TOL, result.x - expected, result.stderr, result.error_bound)


def davidson(n, gradient, noise, seed):
    found = torchgad.find_saddle(*lines.black_box(seed, n, gradient, noise), seed=seed)
    return Run(found, 1e-3, found.x, found.stderr, found.error_bound)


def eigenvalues(n, gradient, seed):
    """Of the same searches. Their bound is four standard errors, as in the test of the index."""
    found = davidson(n, gradient, 0.0, seed).found
    errors = found.eigenvalue_stderr[:2]
    scores = (found.eigenvalues[:2].real - torch.tensor([1.0, -0.3])[: len(errors)]) / errors
    return Run(found, None, scores, torch.ones_like(scores), 4.0)


def many(n, gradient, seed, eigenvalues=False):
    """The bound of the leading eigenvalues is four standard errors."""
    model = dense.Dense(n, seed, gradient)
    found = _many(n, gradient, seed)
    if eigenvalues:
        scores = (found.eigenvalues[:2].real - model.rates[:2]) / found.eigenvalue_stderr[:2]
        return Run(found, None, scores, torch.ones_like(scores), 4.0)
    return Run(found, model.tol, found.x - model.saddle, found.stderr, found.error_bound)


@functools.cache
def _many(n, gradient, seed):
    return dense.Dense(n, seed, gradient).search(seed=seed, compile=False)


def weak(n, walls, seed):
    """A second mode is unstable, at a seventh of the first one's rate, between two true saddles.

    An answer is judged against the stationary point beside it, which must have index 1.
    """
    model = dense.Dense(n, seed, second=0.15, walls=walls)
    found = model.search(seed=seed, compile=False)
    root, index = model.root(found.x)
    error = found.x - root + (0.0 if index == 1 else math.inf)
    return Run(found, model.tol, error, found.stderr, found.error_bound)


def barrier(draw, replicas, seed):
    arguments, exact, tol = draw(seed)
    found = torchgad.barrier(*arguments, tol=tol, seed=seed, replicas=replicas, compile=False)
    return Run(found, tol, found.value[None] - exact, found.stderr[None], found.error_bound)


def pathway(replicas, seed):
    arguments, exact, tol = lines.chain(seed)
    found = torchgad.connect(*arguments, tol=tol, seed=seed, replicas=replicas, compile=False)
    error, stderr = torch.tensor([[(found.barrier or 0) - exact], [found.barrier_stderr or 0]])
    return Run(found, 0.01 * exact, error, stderr, QUANTILE * float(stderr))


def simulator(make, seed):
    found = torchgad.find_saddle(model := make(), model.x0, model.y0, tol=0.03, seed=seed)
    return Run(found, 0.03, found.x - model.saddle, found.stderr, found.error_bound)


def scored(found, error, stderr):
    """For an answer that has only a standard error."""
    error, stderr = (torch.as_tensor(part).reshape(-1) for part in (error, stderr))
    return Run(found, None, error / stderr, 1 + 0 * stderr, QUANTILE * len(error) ** 0.5)


def rate(replicas, seed):
    model, options = lines.smooth(seed).arguments[0], {"seed": seed, "replicas": replicas}
    ends = [
        torchgad.find_saddle(model, [i - 1.0], [0, 0], index=i, tol=0.02, **options) for i in (0, 1)
    ]
    found = torchgad.harmonic_rate(model, *ends, kT=0.2, **options)
    return scored(found, found.value - 32**0.5 / math.tau * math.exp(-5), found.stderr)


@functools.cache
def slopes():
    """Of the restrained double well's saddle and barrier in its tilt, by quadrature."""

    def answers(tilt):
        def energy(x):
            return smoothed(x, lambda u: 2 * (u**2 - 1) ** 2 + tilt * u, kT=0.3)

        return torch.tensor([stationary(energy, -0.5, 0.5), energy(0.0) - energy(-1.0)])

    return (answers(0.301) - answers(0.299)) / 0.002


def derivative(of_barrier, replicas, seed):
    tilt, options = torch.tensor(0.3, dtype=torch.float64), {"seed": seed, "replicas": replicas}
    with torch.enable_grad():
        tilt.requires_grad_()
        model = torchgad.ExtendedLagrangian(
            lambda y: 2 * (y[:, 0] ** 2 - 1) ** 2 + tilt * y[:, 0], lambda y: y, KAPPA, 0.3
        )
        if of_barrier:
            value = (found := torchgad.barrier(model, [-1], [0], [-1], tol=0.1, **options)).value
        else:
            value = (found := torchgad.find_saddle(model, [0.2], [0.2], tol=0.01, **options)).x
        (slope,) = torch.autograd.grad(value.sum(), tilt)
    return scored(found, slope - slopes()[int(of_barrier)], found.gradient_error * slope.abs())


def surface(seed):
    """The force at one drawn point of a line that was measured."""
    arguments, _, tol = lines.smooth(seed)
    found = torchgad.barrier(*arguments, tol=tol, seed=seed, replicas=4)
    x = -torch.rand(1, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    fitted = torchgad.surface(arguments[0], found)
    return scored(found, fitted.force(x) - arguments[0].force(x), fitted.stderr(x))


def true_rates(case):
    counted = {kinetic.CASES[name]: rates for name, rates in kinetic.COUNTED.items()}
    return counted.get(case) or kinetic.first_passage(case)


@functools.cache
def prepared(name):
    """A cheap model's lines are far finer than its rate, so all seeds share them."""
    case = kinetic.CASES[name]
    model, replicas = case.model(), 16 if name == "low-friction" else None
    pathway = case.connect(model, seed=0, replicas=replicas)
    return model, pathway, torchgad.rate(model, pathway, seed=-1)


@functools.cache
def kinetics(name, seed):
    if name == "openmm":
        model, y0 = kinetic.particle(case := kinetic.CASES["high-friction"])
        pathway, known = torchgad.connect(model, [-1.0], [1.0], y0, tol=0.05, seed=seed), None
    else:
        case, (model, pathway, known) = kinetic.CASES[name], prepared(name)
    return case, torchgad.rate(model, pathway, seed=seed, known=known)


def score_rates(kinetics, expected_rates):
    rates = torch.tensor([kinetics.value, kinetics.reverse])
    errors = rates / torch.tensor(expected_rates) - 1
    stderr = torch.tensor([kinetics.stderr, kinetics.reverse_stderr]) / rates
    return Run(kinetics, 0.3, errors, stderr, QUANTILE * float(stderr.max()), order=math.inf)


def rate_constants(name, seed):
    """Both, as shares of the true ones."""
    case, found = kinetics(name, seed)
    return score_rates(found, true_rates(case))


def count_passages(name, seed):
    """Both rates between the user's cores near the saddle, as fractions of the true ones."""
    case, states = kinetic.NEAR_SADDLE[name]
    model, pathway, known = prepared(name)
    result = torchgad.rate(model, pathway, states=states, seed=seed, known=known)
    return score_rates(result, kinetic.compute_passage_rates(case, states))


def basins(name, seed):
    case, found = kinetics(name, seed)
    return scored(found, found.free_energy - kinetic.free_energy(case), found.free_energy_stderr)


def basin_slope(seed):
    """Of the two basins' free energy in the height of the double well."""
    case, height = kinetic.CASES["overdamped"], torch.tensor(7.0, dtype=torch.float64)

    def with_height(own):
        return case._replace(profile=lambda u: own * (u**2 - 1) ** 2 + u)

    with torch.enable_grad():
        model, (_, pathway, known) = (
            with_height(height.requires_grad_()).model(),
            prepared("overdamped"),
        )
        found = torchgad.rate(model, pathway, seed=seed, known=known)
        (slope,) = torch.autograd.grad(found.free_energy, height)
    exact = (kinetic.free_energy(with_height(7.01)) - kinetic.free_energy(with_height(6.99))) / 0.02
    return scored(found, slope - exact, found.gradient_error * slope.abs())


def profile(replicas, traced, seed):
    """At a drawn point of the path, in a valley that bends."""
    model, options = (
        lines.Odd(lambda x: lines.VALLEY.force(x), 0.3),
        {"seed": seed, "replicas": replicas},
    )
    found = torchgad.connect(model, [-1.0, 0.0], [1.0, 0.0], [0.0] * 4, tol=0.05, **options)
    found = torchgad.reaction_path(model, found, **options) if traced else found
    row = 1 + seed % (len(found.path) - 1)
    exact = lines.VALLEY(found.path[[0, row]]).diff()
    return scored(found, found.energy[row] - exact, found.energy_stderr[row])


def multiplicative(seed):
    return lines.Line((Tilted(), [0.0], [1.5], [0.0]), Tilted().exact(1.5).item(), 2e-3)


def rows(tol):
    """By name, a function from a seed to its `Run`."""
    found = {name: (search, case, tol * case.unit) for name, case in (CASES | EVERYDAY).items()}
    for name, (case, own) in COSTLY.items():
        budget = {} if case.mixes else {"max_force_calls": 100_000}
        found[name] = (functools.partial(search, replicas=4, **budget), case, own)
    for n, gradient in itertools.product((30, 300), (True, False)):
        name = f"{n}-{'gradient' if gradient else 'non-gradient'}"
        found[f"davidson-{name}"] = (davidson, n, gradient, 0.0)
        found[f"davidson-{name}-noisy"] = (davidson, n, gradient, 5e-5)
        found[f"eigenvalues-{name}"] = (eigenvalues, n, gradient)
    for n, gradient in ((20, True), (25, False), (50, True), (100, False)):
        name = f"{n}-{'gradient' if gradient else 'non-gradient'}"
        found[f"many-{name}"] = (many, n, gradient)
        found[f"many-{name}-eigenvalues"] = (functools.partial(many, eigenvalues=True), n, gradient)
    for kind, (own, *_) in drifting.KINDS.items():
        found[f"warm-{kind}"] = (warm, itertools.islice(drifting.follow(kind), 1, None), own)
        found[f"cold-{kind}"] = (warm, drifting.follow(kind, warm_start=False), own)
    found |= {"many-20-weak": (weak, 20, 0.0), "many-20-weak-walls": (weak, 20, 1.0)}
    for cost, replicas in (("cheap", None), ("costly", 4)):
        for draw in (lines.smooth, lines.rippled, lines.restrained):
            found[f"barrier-{cost}-{draw.__name__}"] = (barrier, draw, replicas)
        found[f"pathway-{cost}"] = (pathway, replicas)
        found[f"profile-{cost}"] = (profile, replicas, False)
        found[f"reaction-path-{cost}"] = (profile, replicas, True)
        found[f"rate-{cost}"] = (rate, replicas)
        found[f"gradient-{cost}-saddle"] = (derivative, False, replicas)
        found[f"gradient-{cost}-barrier"] = (derivative, True, replicas)
    found |= {"jump-process": (simulator, jumps.Reactions), "lattice": (simulator, jumps.Ising)}
    for name in (*kinetic.CASES, "openmm"):
        found |= {f"kinetics-{name}": (rate_constants, name), f"basins-{name}": (basins, name)}
    found |= {f"states-{name}": (count_passages, name) for name in kinetic.NEAR_SADDLE}
    found["gradient-basins"] = (basin_slope,)
    draws = {"kink-near-fold": kinks.draw_fold, "distant-threshold-cheap": kinks.draw_threshold}
    draws["distant-threshold-costly"] = functools.partial(kinks.draw_threshold, replicas=4)
    draws["drawn-simulators"] = near_saddle.draw_simulator
    draws["drawn-quartics"] = near_saddle.draw_quartic
    found |= {name: (search_drawn_problem, draw) for name, draw in draws.items()}
    found["wells-warm-cheap"] = (follow_across_wells, None)
    found["wells-warm-costly"] = (follow_across_wells, 4)
    found["surface"] = (surface,)
    found["barrier-cheap-multiplicative"] = (barrier, multiplicative, None)
    return {name: functools.partial(*row) for name, row in found.items()}


def study(run, seeds):
    good, seconds = [], []
    for seed in range(seeds):
        start = time.process_time()
        one = run(seed)
        seconds.append(time.process_time() - start)
        errors = (float(one.error.norm()), float(one.stderr.norm()), one.bound)
        print(
            seed,
            one.found.status.name,
            *errors,
            one.found.force_calls,
            seconds[-1],
            file=sys.stderr,
        )
        if one.found.status is torchgad.Status.CONVERGED:
            good.append(one)
        else:
            print(one.found.message, file=sys.stderr)
    within = sum(float(one.error.norm(one.order)) <= one.tol for one in good) if one.tol else "–"
    covered = sum(float(one.error.norm(one.order)) <= one.bound for one in good)
    noisy = [one.error / one.stderr for one in good if one.sampled]
    rms = f"{torch.cat(noisy).square().mean().sqrt():.2f} ({len(noisy)})" if noisy else "–"
    calls = statistics.median(one.found.force_calls for one in good) if good else 0
    return len(good), within, covered, rms, f"{calls:.1e}", f"{statistics.median(seconds):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help="their names, or how those begin")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--tol", type=float, default=1e-3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    print(
        f"| System | Converged of {options.seeds} | Within tol | Within error_bound "
        "| RMS error ÷ stderr (runs) | Force calls | CPU seconds |\n|---|---|---|---|---|---|---|"
    )
    for name, run in rows(options.tol).items():
        if name.startswith(tuple(options.rows or [""])):
            print(
                "| " + " | ".join(map(str, (name, *study(run, options.seeds)))) + " |", flush=True
            )


if __name__ == "__main__":
    with torch.no_grad():
        main()
