"""Models with no fast variable, their known stationary points, and ways to watch them."""

import math

import torch

import torchgad
from tests.suite import muller_brown, tensor

MULLER_BROWN = torchgad.Potential(muller_brown)
MULLER_BROWN_MINIMA = [[-0.558224, 1.441726], [-0.050011, 0.466694], [0.623499, 0.028038]]
MULLER_BROWN_SADDLES = [[-0.822002, 0.624313], [0.212487, 0.292988]]

PAPER_MINIMA = [[0.46434425, 0.69847661], [2.20384074, 5.98041583], [5.71092279, 6.23693304]]
PAPER_SADDLES = [[1.28418887, 3.44839363], [3.56893225, 6.07350792]]

CLUSTER_MINIMA = [-16.505384, -15.935043, -15.593211, -15.533060]
CLUSTER_SADDLES = [-15.444734, -15.319864, -15.283421]
_RING = [[math.cos(0.4 * math.pi * k), math.sin(0.4 * math.pi * k), 0.0] for k in range(5)]
BIPYRAMID = 0.9562 * tensor([*_RING, [0, 0, 0.6], [0, 0, -0.6]]).flatten()


def lennard_jones(x, dim=3):
    atoms = x.unflatten(1, (-1, dim))
    i, j = torch.triu_indices(atoms.shape[1], atoms.shape[1], 1, device=x.device)
    attraction = (atoms[:, i] - atoms[:, j]).square().sum(-1) ** -3
    return 4 * (attraction.square() - attraction).sum(1)


CLUSTER = torchgad.Potential(lennard_jones, torchgad.rigid_body_modes())


def field(*entries):
    """A `VectorField` from one function of (x0, x1, ...) for each entry."""
    return torchgad.VectorField(lambda x: torch.stack([f(*x.unbind(1)) for f in entries], 1))


def potential(energy, **options):
    return torchgad.Potential(lambda x: energy(*x.unbind(1)), **options)


def nearest(points, x):
    """The number of the nearest of the points, and the distance to it."""
    distances = (tensor(points) - x.detach()).norm(dim=-1)
    return int(distances.argmin()), float(distances.min())


class Watched:
    """A function that notes the size of each batch, and is interrupted at one call if asked."""

    def __init__(self, function, interrupt_at=None):
        self.function, self.interrupt_at, self.batches = function, interrupt_at, []

    def __call__(self, x):
        self.batches.append(len(x))
        if len(self.batches) == self.interrupt_at:
            raise KeyboardInterrupt
        return self.function(x)
