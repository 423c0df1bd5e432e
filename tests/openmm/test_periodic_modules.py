"""A torch module takes the images that native variables take, or is refused."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.descent import quietly
from tests.openmm.parts import (
    CUBE,
    SKEWED,
    FreeEnergy,
    openmm,
    springs,
    state_of,
    system_of,
    wrapped,
)
from tests.openmm.test_modules import Lambda
from torchgad import Status
from torchgad.engines.shared import make_sampler
from torchgad.engines.umbrella import Springs
from torchgad.openmm import torsion
from torchgad.openmm.engine import Engine
from torchgad.search.problem import pose
from torchgad.variables import (
    Angles,
    Distances,
    Joined,
    Positions,
    Torsions,
    apply_minimum_image,
    get_cell,
)

ACROSS_BOUNDARY = np.array([[0.1, 0.0, 0.0], [1.8, 0.0, 0.0]])
# Atoms 0 to 11 are a chain that is longer than half of the box, and 12 to 15 are free.
CHAIN_BONDS = [(index, index + 1) for index in range(11)]
CHAIN = np.outer(np.arange(12), [0.14, 0.02, 0.03]) + 0.03 * np.sin(np.arange(36)).reshape(12, 3)
POSITIONS = np.vstack([CHAIN, np.random.default_rng(0).uniform(-3, 3, (4, 3))])


def make_variables():
    return [
        Distances([(0, 11), (0, 12), (13, 14), (3, 4)]),
        Angles([(0, 10, 11), (12, 13, 14), (0, 1, 15)]),
        Torsions([(0, 1, 10, 11), (12, 13, 14, 15), (2, 3, 4, 5), (0, 1, 2, 13)]),
    ]


def make_pair_model(cv, *forces):
    return FreeEnergy(system_of([20, 20], *forces, box=CUBE), cv, 1000, 300)


def make_barostat():
    return openmm.MonteCarloBarostat(1.0, 300)


def subtract_atoms(y):
    return y[:, 3:6] - y[:, :3]


def compute_fractional_distance(y):
    cell = get_cell().to(y)
    fractions = subtract_atoms(y) @ cell.inverse()
    return ((fractions - fractions.round()) @ cell).norm(dim=1)


def compute_cubic_distance(y):
    return (subtract_atoms(y) - 2 * (subtract_atoms(y) / 2).round()).norm(dim=1)


@pytest.mark.parametrize("box", [CUBE, SKEWED], ids=["cubic", "triclinic"])
def test_module_has_the_values_and_forces_of_native_variables_in_the_current_box(box):
    system = system_of([12] * 16, springs(*CHAIN_BONDS), make_barostat(), box=box)
    state, results = state_of(wrapped(POSITIONS, 1.1 * box), 1.1 * box), []
    for cvs in (make_variables(), nn.Sequential(Joined(make_variables()))):
        model = FreeEnergy(system, cvs, 100, 300)
        values, engine = model.cv(state).numpy(), Engine(model._recipe, box, loose=True)
        engine.place(np.vstack([POSITIONS, box]))
        engine.variables()  # a cached evaluation must not outlive its box
        engine.place(np.vstack([POSITIONS, 1.1 * box]))
        engine.loosen(Springs(values + 0.1, 0.5, np.arange(11.0)))
        results.append(np.append(values, engine.forces()))
    assert results[1] == pytest.approx(results[0], abs=1e-6)
    without_box = Joined(make_variables())(torch.tensor(POSITIONS).reshape(1, -1))[0].numpy()
    within_chain = [0, 3, 4, 7, 9]
    assert values[within_chain] == pytest.approx(without_box[within_chain]) and values[0] > 1.5


@pytest.mark.parametrize(
    "module",
    [
        nn.Sequential(Distances([(0, 1)])),
        Lambda(lambda y: Distances([(0, 1)])(y.float())),
        Lambda(lambda y: apply_minimum_image(subtract_atoms(y)).norm(dim=1)),
        Lambda(compute_fractional_distance),
    ],
    ids=["sequential", "closure", "apply_minimum_image", "get_cell"],
)
def test_distance_in_a_module_takes_the_minimum_image_in_each_box(module):
    model = make_pair_model(module, make_barostat())
    states = [state_of(ACROSS_BOUNDARY, scale * CUBE) for scale in (1.0, 1.2)]
    assert model.cv(states).ravel().tolist() == pytest.approx([0.3, 0.7], abs=1e-6)
    rows = model._layout.rows("y", states)
    assert model._feature("feature", module, rows)[0] == pytest.approx([0.3, 0.7], abs=1e-6)
    assert get_cell() is None


def test_torsion_as_a_feature_takes_the_images_that_it_takes_as_a_variable():
    model = FreeEnergy(system_of([12] * 4, box=SKEWED), torsion(0, 1, 2, 3), 100, 300)
    values, _ = model._feature(
        "feature", torsion(0, 1, 2, 3), torch.tensor(POSITIONS[12:]).view(1, -1)
    )
    assert values == pytest.approx(model.cv(POSITIONS[12:]).numpy())


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Lambda(lambda y: subtract_atoms(y).norm(dim=1)), "minimum image between molecules"),
        (Lambda(lambda y: torch.sigmoid(30 - 99 * subtract_atoms(y).norm(dim=1))), "output 0"),
        (Lambda(lambda y: torch.stack([y[:, 2], y[:, 5] - y[:, 2]], 1)), "output 1"),
        (Lambda(lambda y: subtract_atoms(y)[:, :2].norm(dim=1) + y[:, 2]), "output 0"),
        (Lambda(compute_cubic_distance), "current box"),
        (Distances([(0, 1)], cell=CUBE), "current box"),
        (Lambda(lambda y: Distances([(0, 1)])(10 * y)), "rescaled positions"),
    ],
)
def test_module_that_would_be_wrong_in_the_box_is_refused(module, message):
    with pytest.raises(ValueError, match=message):
        make_pair_model(module, make_barostat())


def test_hard_coded_box_is_accepted_until_the_start_has_another():
    model = make_pair_model(Lambda(compute_cubic_distance))
    assert model.cv(ACROSS_BOUNDARY).item() == pytest.approx(0.3)
    with pytest.raises(ValueError, match="current box"):
        quietly(model, [0.3], state_of(ACROSS_BOUNDARY, 1.2 * CUBE), max_force_calls=100)


def test_coordinates_and_intramolecular_modules_are_evaluated_as_written():
    fitted = Positions([0, 5, 11], CHAIN)
    modules = [
        Lambda(lambda y: y[:, 38]),
        Lambda(lambda y: (1 - (y[:, 2::3] - 4).square()).relu().sum(1)),
        Lambda(lambda y: (y[:, 33:36] - y[:, :3]).float().norm(dim=1)),
        nn.Sequential(fitted, Distances([(0, 2)]), Lambda(lambda q: q.sqrt())),
        nn.Sequential(nn.Linear(48, 4), nn.Tanh()).double(),
    ]
    model = FreeEnergy(system_of([12] * 16, springs(*CHAIN_BONDS), box=SKEWED), modules, 1, 300)
    expected = Joined(modules)(torch.tensor(POSITIONS).reshape(1, -1))[0]
    assert model.cv(POSITIONS).tolist() == pytest.approx(expected.tolist())
    assert not any(variable.is_revised for variable in model._variables)


def test_module_gives_the_trajectory_of_the_native_variable_under_a_barostat():
    """The barostat's trial boxes enter the restraint's energy, and so decide its moves."""
    system = system_of([20, 20], openmm.MonteCarloBarostat(500.0, 300, 3), box=SKEWED)
    start, ends = [[0.1, 0, 0], [1.62, 0, 0]], []
    for cv in (Distances([(0, 1)]), nn.Sequential(Distances([(0, 1)]))):
        model = pickle.loads(pickle.dumps(FreeEnergy(system, cv, 4e4, 300, step=0.005)))
        problem = pose(model, [0.48], start)
        ends.append(make_sampler(problem.dynamics).start(problem.x0, problem.y0, 2, 0).y)
    assert torch.allclose(*ends) and (ends[0][:, -1] < 1.89).all()


def test_distance_that_changes_image_with_a_jump_in_a_triclinic_box_ends_the_search():
    """The image changes at z = 0.95, where the distance jumps from 0.95 to 1.44."""
    system = system_of([0, 20], box=SKEWED)
    model = FreeEnergy(system, Distances([(0, 1)]), 1e4, 300)
    result = quietly(model, [0.95], [[0, 0, 0], [0, 0, 0.94]], seed=0, max_force_calls=50_000)
    assert result.status is Status.DIVERGED and "cvs[0] jumps by" in result.message


def test_compiled_module_has_the_forces_of_the_eager_one_with_one_compilation():
    """Its backward pass frees its buffers, and a loose restraint needs two of them a step."""
    layers = [nn.Linear(2, 8), nn.Tanh(), nn.LayerNorm(8), nn.Linear(8, 1)]
    eager = nn.Sequential(Distances([(0, 1), (1, 2)]), *layers).double().eval()
    graphs, results = [], []

    def record_graph(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(
        copy.deepcopy(eager), backend=record_graph, fullgraph=True, dynamic=False
    )
    for module in (eager, compiled):
        model = FreeEnergy(system_of([20] * 3, box=SKEWED), module, 100, 300)
        engine = Engine(model._recipe, SKEWED, loose=True)
        for scale in (0.0, 0.5):
            engine.place(np.vstack([POSITIONS[12:15], (1 + scale) * SKEWED]))
            engine.loosen(Springs(np.array([math.pi]), scale, np.ones(1)))
            results.append(engine.forces())
    assert np.array(results[2:]) == pytest.approx(np.array(results[:2])) and len(graphs) == 1
