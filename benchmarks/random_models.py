"""Does any random model raise, or converge to a wrong answer?

python -m benchmarks.random_models [--draws N] [--first 0] [study ...]

searches                 find_saddle on the models of tests/drawn.py
exact, noisy, sampled    connect and explore on the failing surfaces of tests/drawn_networks.py

Each draw goes to stderr: its seed, its status, what is wrong, its force calls and its seconds.
"""

import argparse
import collections
import sys
import tempfile
import time
from pathlib import Path

import torch

from tests import drawn, drawn_networks

DRAWS = {"searches": 2000, "exact": 200, "noisy": 200, "sampled": 50}


def search(seed, _):
    model, result, miss = drawn.search(seed)
    return result, miss > 1, (f"{miss:.2f}", *(kind.__name__ for kind in model.kinds))


def network(seed, kind):
    with tempfile.TemporaryDirectory() as folder:
        call, failure, found, wrong = drawn_networks.search(seed, kind, Path(folder) / "run.pt")
    return found, bool(wrong), (call, failure, len(found.minima), len(found.saddles), *wrong)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(DRAWS))
    parser.add_argument("--draws", type=int)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for study in options.studies:
        counts = collections.Counter()
        for seed in range(options.first, options.first + (options.draws or DRAWS[study])):
            began = time.process_time()
            found, wrong, notes = (search if study == "searches" else network)(seed, study)
            counts["wrong" if wrong else found.status.name] += 1
            cost = f"{found.force_calls:.1e} {time.process_time() - began:.1f}"
            print(seed, found.status.name, *notes, cost, file=sys.stderr, flush=True)
        print(study, dict(counts), flush=True)


if __name__ == "__main__":
    main()
