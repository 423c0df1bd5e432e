"""Replicas are at the model's temperature after they are created or steered."""

import numpy as np
import pytest

from tests.descent import quietly
from tests.openmm.parts import KT, FreeEnergy, pair, springs, system_of
from torchgad.engines.shared import make_sampler
from torchgad.engines.umbrella import make_umbrellas
from torchgad.search.problem import pose
from torchgad.variables import Distances

MASSES = [23.0, 35.5]
BOUND_POSITIONS = np.array([[1.0, 1.0, 1.0], [1.28, 1.0, 1.0]])


def make_bound_pair():
    potential = pair("80*((0.25/r)^12-(0.25/r)^6) + 2000*max(r-0.9,0)^2")
    return FreeEnergy(system_of(MASSES, potential), Distances([(0, 1)]), 1e5, 300, friction=20)


def compute_temperature_ratio(ensemble, masses):
    """Return the kinetic temperature of all replicas, divided by 300 K."""
    velocities = ensemble.carry[:, : 3 * len(masses)].numpy().reshape(len(ensemble), -1, 3)
    return (np.array(masses)[:, None] * velocities**2).mean() / KT


def test_every_replica_survives_steering_from_a_bound_pair():
    result = quietly(
        make_bound_pair(), [0.9], BOUND_POSITIONS, index=0, tol=0.02, seed=0, max_force_calls=40_000
    )
    assert result.x.item() == pytest.approx(0.9, abs=0.05), result.message


@pytest.mark.parametrize("make_engine", [make_sampler, make_umbrellas])
def test_replicas_from_distinct_rows_start_at_the_temperature(make_engine):
    """Each row is at a different distance from x, and gets no equilibration after steering."""
    rows = np.array([BOUND_POSITIONS + [[0, 0, 0], [0.1 * index, 0, 0]] for index in range(4)])
    problem = pose(make_bound_pair(), [0.8], rows)
    ensemble = make_engine(problem.dynamics).start(problem.x0, problem.y0, 24, 0)
    assert compute_temperature_ratio(ensemble, MASSES) == pytest.approx(1, abs=0.4)


def test_steering_a_soft_restraint_beside_a_stiff_bond_leaves_no_heat():
    """The bond sets the step, so a fixed number of steps for each width would be far too fast."""
    masses = [*MASSES, 1.0, 12.0]
    system = system_of(masses, springs((2, 3), length=0.1, k=3e5))
    rows = np.array([[*BOUND_POSITIONS, [0, 0, 0], [0.1, 0, 0]]] * 2)
    problem = pose(FreeEnergy(system, Distances([(0, 1)]), 100, 300), [2.0], rows)
    ensemble = make_sampler(problem.dynamics).start(problem.x0, problem.y0, 12, 0)
    assert compute_temperature_ratio(ensemble, masses) == pytest.approx(1, abs=0.4)
    assert Distances([(0, 1)])(ensemble.y).mean().item() == pytest.approx(2.0, abs=0.4)
