"""The time of a batch of cheap exact searches, which is mostly the package's own.

python -m benchmarks.batches

It uses only `find_saddles`, so PYTHONPATH may name the checkout of any release.
"""

import time
import warnings

import torch

import torchgad

HEIGHTS = torch.tensor([-200.0, -100.0, -170.0, 15.0], dtype=torch.float64)
FORMS = HEIGHTS.new_tensor([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
CENTRES = HEIGHTS.new_tensor([[1, 0, -0.5, -1], [0, 0.5, 1.5, 1]])


def muller_brown(x):
    u, v = (x[:, :, None] - CENTRES).unbind(1)
    return (HEIGHTS * (FORMS[0] * u**2 + FORMS[1] * u * v + FORMS[2] * v**2).exp()).sum(1)


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| Task | Converged | Force calls | Seconds, the best of five |\n|---|---|---|---|")
    for name, count, index in (("100 saddle searches", 100, 1), ("300 descents", 300, 0)):
        shares = torch.rand(count, 2, generator=torch.Generator().manual_seed(0)).double()
        starts, seconds = shares * shares.new_tensor([2.2, 2.0]) - shares.new_tensor([1.2, 0.2]), []
        for _ in range(5):
            began = time.perf_counter()
            found = torchgad.find_saddles(
                torchgad.Potential(muller_brown), starts, index=index, seed=0
            )
            seconds.append(time.perf_counter() - began)
        converged, calls = sum(r.converged for r in found), sum(r.force_calls for r in found)
        print(f"| {name} | {converged} | {calls:,} | {min(seconds):.2f} |")


if __name__ == "__main__":
    main()
