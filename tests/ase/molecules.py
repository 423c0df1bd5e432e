"""Small calculators whose stationary points are known in closed form."""

import numpy as np
import torch
from ase import Atoms
from ase.calculators.calculator import Calculator


class ByAutograd(Calculator):
    """As the calculators of learned potentials are: it expects gradients to be on."""

    implemented_properties = ("energy", "forces")

    def __init__(self, energy):
        super().__init__()
        self.energy = energy

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        x = torch.tensor(atoms.positions, requires_grad=True)
        (energy := self.energy(x, atoms)).backward()
        self.results = {"energy": energy.item(), "forces": -x.grad.numpy()}


def two_wells(cosine):
    """Minima at 180° and at a cosine of 0.2. The top between them is 0.512, at -0.6."""
    return 2 * (cosine + 1) * (cosine - 0.2) ** 2


def hinge_energy(x, bend=two_wells):
    """Of three atoms (..., 3, 3): two unit bonds, and the angle between them."""
    arms = x[..., ::2, :] - x[..., 1:2, :]
    lengths = arms.norm(dim=-1)
    return 200 * (lengths - 1).square().sum(-1) + bend(arms.prod(-2).sum(-1) / lengths.prod(-1))


def hinge(angle, bend=two_wells):
    places = [[1, 0, 0], [0, 0, 0], [np.cos(angle), np.sin(angle), 0]]
    return Atoms("H3", places, calculator=ByAutograd(lambda x, _: hinge_energy(x, bend)))


def morse_energy(distances):
    """Bonds of 0.4 eV at 2.55 Å, which fade out between 4.7 and 5.5 Å."""
    decay, t = torch.exp(-1.6 * (distances - 2.55)), ((distances - 4.7) / 0.8).clip(0, 1)
    return (0.4 * (decay**2 - 2 * decay) * (1 - t**3 * (10 - 15 * t + 6 * t**2))).sum(-1)


def _nearest_images(x, atoms):
    first, second = torch.triu_indices(len(x), len(x), 1)
    sides = torch.tensor(np.where(atoms.pbc, atoms.cell.lengths(), 1e9))
    arms = x[first] - x[second]
    return morse_energy((arms - sides * (arms / sides).round()).norm(dim=1))


def tetramer(apex=2.08):
    """Its tetrahedron has -2.4 eV, and a triangle with one atom far away -1.2."""
    places = [[0, 0, 0], [2.55, 0, 0], [1.27, 2.2, 0], [1.27, 0.73, apex]]
    return Atoms("Cu4", places, calculator=ByAutograd(_nearest_images))
