"""A fast process that the user's own code simulates, one replica at a time."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchgad.core.arguments import finite_tensor
from torchgad.core.seeds import derive
from torchgad.engines.sampler import Ensemble, Request, Run, Sampler
from torchgad.models.base import Model
from torchgad.models.dynamics import Dynamics

# Steps of the run by which a later call knows the model again.
_PROBE_STEPS = 64


class Simulator(Model):
    """Any fast process that can be run at frozen x: a jump process, Monte Carlo, another program.

    F is the mean of f over the steps, which have equal weight and are one force call each. Their
    law is taken as exact, so no time-step bias is measured.
    """

    _default_budget = 30_000_000

    def simulate(self, x: Tensor, y: Tensor, steps: int, seed: int) -> tuple[Any, Any]:
        """From the state y (m,) at x (n,): f after each step, (steps, n), and the state at the end.

        Both arguments are copies in float64. The seed is below 2³¹.
        """
        raise TypeError(f"{type(self).__name__} must define simulate(x, y, steps, seed)")

    def _run(self, x: Tensor, y: Tensor, steps: int, seed: int) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():  # it may take its own forces from autograd
            found = self.simulate(x.double().clone(), y.double().clone(), steps, seed % 2**31)
        try:
            samples, end = (torch.as_tensor(part, dtype=torch.float64).detach() for part in found)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"simulate must return (samples, y), but returned {found!r:.60}"
            ) from None
        samples = samples[:, None] if samples.ndim == len(x) == 1 else samples
        if samples.shape != (steps, len(x)) or end.numel() != len(y):
            raise ValueError(
                f"simulate must return shapes (steps, n) = {(steps, len(x))} and (m,) = "
                f"{(len(y),)}, but returned {tuple(samples.shape)} and {tuple(end.shape)}"
            )
        return samples.to(x.device), end.to(x.device, copy=True).flatten()

    def _plain_start(self, x0: Any, y0: Any) -> tuple[Any, Any]:
        given = isinstance(x0, Tensor)
        return x0.double() if given else finite_tensor("x0", x0, torch.device("cpu")).tolist(), y0

    def _probe(self, x: Tensor, y: Tensor, meter: Any) -> dict[str, Tensor]:
        """A short run, unless the seed does not fix it."""
        meter.spend(2 * _PROBE_STEPS)
        first, second = (self._run(x, y, _PROBE_STEPS, 0)[0] for _ in range(2))
        return {"simulate": first} if torch.equal(first, second) else {}

    def _sampler(self, dynamics: Dynamics, scheme: str) -> Sampler:
        if scheme != "auto":
            raise ValueError(f"scheme must be 'auto' for a Simulator, but was {scheme!r}")
        return SimulatorSampler(dynamics)


class SimulatorSampler(Sampler):
    biased, replicas = False, 16

    def start(self, x: Tensor, y0: Tensor, replicas: int, seed: int) -> Ensemble:
        return Ensemble(y0, y0[:, :0]).resized(self.dynamics.require_room(replicas))

    def stable_step(self, x: Tensor, ensemble: Ensemble, guess: float | None, seed: int) -> float:
        return 1.0

    def integrate(self, ensemble: Ensemble, request: Request) -> Run:
        after, samples = self._samples(ensemble, request, request.steps)
        return Run(after, samples.sum(0), request.steps, after.y[None][: min(request.keep, 1)])

    def series(self, ensemble: Ensemble, request: Request, blocks: int) -> tuple[Ensemble, Tensor]:
        """In one run of each replica, as another program may be slow to start."""
        self.dynamics.meter.spend(len(ensemble) * request.steps * blocks)
        after, samples = self._samples(ensemble, request, request.steps * blocks)
        self._require_finite(after.y, samples.sum(0), request)
        return after, samples.unflatten(0, (blocks, -1)).mean(1)

    def _samples(self, ensemble: Ensemble, request: Request, steps: int) -> tuple[Ensemble, Tensor]:
        run = self.dynamics.model._run
        runs = [run(request.x, y, steps, derive(request.seed, i)) for i, y in enumerate(ensemble.y)]
        samples, ends = zip(*runs, strict=True)
        return Ensemble(torch.stack(ends), ensemble.carry), torch.stack(samples, 1)
