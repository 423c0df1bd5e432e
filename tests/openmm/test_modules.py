"""Modules as variables: OpenMM's forces against autograd, and what a network costs."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.openmm.parts import SKEWED, FreeEnergy, rotor, springs, system_of, turned, twist, wrapped
from torchgad import SearchWarning, find_saddle
from torchgad.engines.umbrella import Springs
from torchgad.openmm.engine import Engine
from torchgad.variables import Angles, Distances, Joined, Positions, Torsions

RANDOM = np.random.default_rng(0)
PLACES = RANDOM.standard_normal((12, 3))
FITTED = Positions([3, 1, 4, 7, 9], PLACES + 0.2 * RANDOM.standard_normal((12, 3)))


def rows(count, size):
    return [np.random.default_rng(i).permutation(12)[:size].tolist() for i in range(count)]


class Counted(nn.Module):
    """The rotor's dihedral and its height, in single precision and with dropout."""

    def __init__(self):
        super().__init__()
        self.shift, self.dropout = nn.Parameter(torch.zeros(2)), nn.Dropout()
        self.passes = 0

    def forward(self, y):
        self.passes += 1
        return self.dropout(torch.stack([y[:, 10].atan2(y[:, 9]), y[:, 11]], 1)) + self.shift


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(36, 8), nn.Tanh(), nn.Linear(8, 3)).double()


MIXES = {
    "many": lambda: [Torsions(rows(40, 4)), Angles(rows(9, 3)), Distances(rows(7, 2))],
    "few": lambda: [Distances(rows(1, 2)), Torsions(rows(2, 4)), Angles(rows(1, 3))],
    "fitted": lambda: [FITTED],
    "all": lambda: [network(), Torsions(rows(5, 4)), FITTED, network()],
}


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("scale", [None, 0.3, 0.0])
@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_the_restraint_has_the_forces_of_autograd(mix, scale, platform):
    cvs = MIXES[mix]()
    model = FreeEnergy(
        system_of([12] * 12), [*cvs, twist("cos(theta)")], 50, 300, platform=platform
    )
    y = torch.tensor(PLACES).reshape(1, -1).requires_grad_()
    q = torch.cat([Joined(cvs)(y), Torsions([0, 1, 2, 3])(y).cos()], 1)[0]
    gaps, normal = np.random.default_rng(1).uniform(-1, 1, (2, len(q)))
    normal += gaps  # so that the plane pulls
    x, engine = q.detach().numpy() - gaps, Engine(model._recipe, None, loose=scale is not None)
    x = x + 2 * np.array(model._recipe.periods)
    engine.place(PLACES)
    assert engine.variables() == pytest.approx(q.detach().numpy())
    if scale is None:
        engine.centre(x)
        slopes = 50 * gaps
    else:
        engine.loosen(Springs(x, scale, normal))
        slopes = scale * 50 * gaps + (1 - scale) * (normal @ gaps) * normal
    expected = -torch.autograd.grad(q, y, torch.tensor(slopes))[0].numpy().ravel()
    assert np.abs(engine.forces().ravel() - expected).max() < 2e-4 * np.abs(expected).max()


def test_many_terms_take_the_same_images_as_few():
    """Bonded neighbours, and pairs of different molecules, in a box that cuts them all."""
    system = system_of([12] * 12, springs(*[(i, i + 1) for i in range(0, 12, 2)]), box=SKEWED)
    y = wrapped(np.repeat(PLACES[:6], 2, 0) + 0.08 * PLACES, SKEWED)
    for kind, size in ((Distances, 2), (Angles, 3), (Torsions, 4)):
        atoms = [list(range(size)), *rows(11, size)]
        alone = [FreeEnergy(system, kind(row), 1, 300).cv(y).item() for row in atoms]
        assert FreeEnergy(system, kind(atoms), 1, 300).cv(y).tolist() == pytest.approx(alone)
    assert alone and FreeEnergy(system, Distances(rows(11, 2)), 1, 300).cv(y).max() < 1.8


def test_a_network_takes_one_pass_a_step_and_retraining_makes_another_model():
    module = Counted()
    model = FreeEnergy(rotor(), [module], [1000, 1e5], 300)
    assert model.period == [math.tau, None] and module.passes < 50
    x0, tol = model.cv(turned(2.8)), [0.1, 0.005]
    found = find_saddle(model, x0, turned(2.8), tol=tol, seed=0, replicas=2)
    assert found.converged and abs(found.x[0].item() - (0.1 - math.pi)) < 0.1
    assert module.passes < 1.02 * found.force_calls and module.training
    assert torch.equal(pickle.loads(pickle.dumps(model)).cv(turned(2.8)), x0)
    with torch.no_grad():
        module.shift[0] += 1e-4
    with pytest.warns(SearchWarning), pytest.warns(UserWarning, match="another model.*module"):
        find_saddle(model, x0, turned(2.8), tol=tol, seed=0, known=found, max_force_calls=50)


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (nn.Linear(5, 1), r"cvs\[0\] must take flat positions in nm, \(batch, 12\)"),
        (Lambda(lambda y: y.sum()), r"must return \(batch, k\)"),
        (Lambda(lambda y: y.detach()), "differentiable"),
        (Torsions([0, 1, 2, 4]), "index out of range"),
        (Positions([0, 1, 4], PLACES), "at least 5 atoms"),
    ],
)
def test_a_bad_module_is_refused_at_once(module, cause):
    with pytest.raises(ValueError, match=cause):
        FreeEnergy(rotor(), module, 1, 300)


def test_a_jump_in_a_module_ends_the_search():
    half = nn.Sequential(Torsions([0, 1, 2, 3]), Lambda(lambda q: q / 2))
    model = FreeEnergy(rotor(), half, 1000, 300)
    with pytest.warns(SearchWarning, match="jumps by 3.14"):
        find_saddle(model, model.cv(turned(3.1)), turned(3.1), tol=0.05, seed=0)
