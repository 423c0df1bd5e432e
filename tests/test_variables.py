"""The ready-made variables, against ASE's geometry and SciPy's fit."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from torchgad import ExtendedLagrangian, find_saddle
from torchgad.variables import Angles, Distances, Joined, Positions, Torsions, apply_minimum_image

TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], dtype=float)
SQUARE = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]], dtype=float)


@pytest.mark.parametrize("seed", range(3))
def test_terms_agree_with_ase(seed):
    places = np.random.default_rng(seed).standard_normal((6, 3))
    atoms = pytest.importorskip("ase").Atoms("H6", places)
    y, quads = torch.tensor(places).reshape(1, -1), [[0, 1, 2, 3], [5, 2, 0, 4]]
    turns = Torsions(quads)(y)[0].numpy() % math.tau
    assert turns == pytest.approx(np.radians(atoms.get_dihedrals(quads)))
    assert Angles([4, 0, 2])(y).item() == pytest.approx(math.radians(atoms.get_angle(4, 0, 2)))
    assert Distances(np.array([[1, 5]]))(y).item() == pytest.approx(atoms.get_distance(1, 5))


@pytest.mark.parametrize("seed", range(5))
def test_positions_are_those_of_the_best_proper_turn(seed):
    reference, places = np.random.default_rng(seed).standard_normal((2, 7, 3))
    atoms = [5, 0, 2, 3, 6]
    own, target = (p[atoms] - p[atoms].mean(0) for p in (places, reference))
    expected = Rotation.align_vectors(target, own)[0].apply(own) + reference[atoms].mean(0)
    for given in (reference, reference.ravel(), reference[atoms]):
        found = Positions(atoms, given)(torch.tensor(places).reshape(1, -1))
        assert found[0].numpy() == pytest.approx(expected.ravel())


@pytest.mark.parametrize("shape", [TETRAHEDRON, SQUARE])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_positions_have_true_derivatives_at_symmetric_structures_too(shape, noise):
    moved = shape + noise * np.random.default_rng(0).standard_normal((4, 3))
    y = torch.tensor(Rotation.from_rotvec([1, 2, 0.5]).apply(moved) + 3).reshape(1, -1)
    module = Positions(range(4), shape)
    assert torch.autograd.gradcheck(module, y.requires_grad_())
    assert torch.autograd.gradgradcheck(module, y)


def test_a_model_takes_the_periods_of_a_list_and_names_them():
    twist, reach = Torsions([0, 1, 2, 3]), Distances([2, 3])
    frame = torch.tensor([1.0, 0, 0, 0, 0, 0, 0, 0, 1], dtype=torch.float64)

    def energy(y):
        held = (y[:, :9] - frame).square().sum(1, keepdim=True) + (y[:, 11:] - 1) ** 2
        return 20 * (held + (reach(y) - 1) ** 2) - 2 * torch.cos(twist(y) - 0.1)

    model = ExtendedLagrangian(energy, [twist, reach], 40, 0.05, friction=3.0)
    assert model.period == [math.tau, None]
    y0 = [*frame.tolist(), math.cos(2.9), math.sin(2.9), 1]
    found = find_saddle(model, [2.9, 1.0], y0, tol=0.1, seed=0, replicas=8, max_force_calls=2e5)
    assert found.converged and abs(found.x[0].item() - (0.1 - math.pi)) < 0.1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Torsions([[0, 1, 2]]), "rows of 4 different"),
        (lambda: Torsions([]), "list of atom indices"),
        (lambda: Angles([[0, 1, 0]]), "rows of 3 different"),
        (lambda: Distances([[0, -1]]), "index in pairs"),
        (lambda: Distances([[0, 1], 2]), "list of atom indices"),
        (lambda: Distances([0, 4])(torch.zeros(1, 12)), "at least 5 atoms"),
        (lambda: Positions([0, 1], SQUARE), "at least 3"),
        (lambda: Positions([0, 1, 7], SQUARE), "positions of all atoms"),
        (lambda: Positions(range(3), np.outer(range(3), [1, 2, 3])), "one line"),
        (lambda: Distances([0, 1], cell=[1, 2]), r"cell must have shape \(3,\) or"),
        (lambda: Distances([0, 1], cell=np.ones((3, 3))), "linearly independent"),
        (lambda: Distances([0, 1], cell=[1, 1, 1], pbc=[True]), "one boolean or three"),
        (lambda: Distances([0, 1], pbc=[True, True, False]), "requires a cell"),
        (lambda: apply_minimum_image(torch.zeros(2, 6)), r"shape \(..., 3\)"),
    ],
)
def test_bad_variables_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


CELLS = {
    "orthorhombic": np.diag([2.0, 3.0, 2.5]),
    "hexagonal": np.array([[2, 0, 0], [-1, 3**0.5, 0], [0, 0, 3]]),
    "unreduced": np.array([[2.0, 0.3, 0.1], [7.1, 2.9, 0.2], [-5.2, 6.3, 2.2]]),
}


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("pbc", [True, [True, True, False], [False, True, False], False])
def test_distances_in_a_cell_are_the_least_over_all_images(name, pbc):
    positions, cell = np.random.default_rng(0).uniform(-2, 2, (20, 3)), CELLS[name]
    counts = np.stack(np.meshgrid(*[np.arange(-25, 26), np.arange(-9, 10), np.arange(-3, 4)]), -1)
    images = (positions[1:] - positions[0])[:, None] + (counts.reshape(-1, 3) * pbc) @ cell
    distances = Distances([(0, index) for index in range(1, 20)], cell=cell, pbc=pbc)
    actual = distances(torch.tensor(positions).reshape(1, -1))[0].numpy()
    assert actual == pytest.approx(np.linalg.norm(images, axis=2).min(1))


def test_angles_in_a_cell_agree_with_ase():
    positions = np.random.default_rng(0).uniform(-6, 6, (6, 3))
    atoms = pytest.importorskip("ase").Atoms("H6", positions, cell=CELLS["hexagonal"], pbc=True)
    y, options = torch.tensor(positions).reshape(1, -1), {"cell": atoms.cell, "pbc": atoms.pbc}
    angle, torsion = Angles([4, 0, 2], **options), Torsions([5, 2, 0, 4], **options)
    assert angle(y).item() == pytest.approx(math.radians(atoms.get_angle(4, 0, 2, mic=True)))
    expected = math.radians(atoms.get_dihedral(5, 2, 0, 4, mic=True))
    assert torsion(y).item() % math.tau == pytest.approx(expected)
    assert torch.autograd.gradgradcheck(torsion, y.requires_grad_(), fast_mode=True)


def make_ase_model(atoms, cv, energy=lambda y: 0 * y.sum(1)):
    from torchgad.ase import Potential

    return ExtendedLagrangian(Potential(atoms, energy=energy), cv, 40.0, 0.03)


def test_variables_on_an_ase_potential_follow_bonds_within_a_molecule_and_images_between():
    """A carbon chain that is longer than half of the cell, and an argon atom beyond its end."""
    chain = np.array([[1.3 * index - 2, 0.6 * (index % 2), 0.1 * index**2] for index in range(7)])
    positions, cell = np.vstack([chain, [8.0, 2.0, 0.0]]), [[12, 0, 0], [3, 9, 0], [0, 0, 9]]
    atoms = pytest.importorskip("ase").Atoms("C7Ar", positions, cell=cell, pbc=True)
    within = Joined([Distances([0, 6]), Torsions([0, 1, 5, 6]), Positions([0, 3, 5, 6], positions)])
    expected = within(torch.tensor(positions).reshape(1, -1))[0].tolist()
    atoms.wrap()
    between = [
        torch.nn.Sequential(Distances([0, 7])),
        lambda y: apply_minimum_image(y[:, 21:] - y[:, :3]).norm(dim=1),
    ]
    model = make_ase_model(atoms, [within, *between, Distances([0, 7], pbc=False)])
    expected += [8**0.5, 8**0.5, atoms.get_distance(0, 7)]
    y = torch.tensor(atoms.positions).reshape(1, -1)
    assert model._variables(y)[0].tolist() == pytest.approx(expected) and expected[0] > 8


def test_variables_in_a_slab_take_minimum_images_along_its_periodic_axes_only():
    atoms = pytest.importorskip("ase.build").fcc111("Cu", (3, 3, 4), vacuum=0.5)
    atoms.rattle(0.05, seed=0)
    model = make_ase_model(atoms, Distances([(0, index) for index in range(1, 36)]))
    actual = model._variables(torch.tensor(atoms.positions).reshape(1, -1))[0].numpy()
    assert actual == pytest.approx(atoms.get_distances(0, range(1, 36), mic=True))
    rescaled = make_ase_model(atoms, lambda y: Distances([0, 35])(10 * y))
    with pytest.raises(ValueError, match="rescaled positions"):
        find_saddle(rescaled, [10.0], atoms)


@pytest.mark.parametrize("source", ["argument", "ase"])
def test_search_finds_the_minimum_of_a_distance_across_the_boundary(source):
    distance, positions = Distances([0, 1], cell=[8, 8, 8]), [[0.5, 0, 0], [6.3, 0, 0]]

    def compute_energy(y):
        return 5 * (distance(y)[:, 0] - 2) ** 2

    if source == "ase":
        atoms = pytest.importorskip("ase").Atoms("Ar2", positions, cell=[8, 8, 8], pbc=True)
        model = make_ase_model(atoms, Distances([0, 1]), compute_energy)
    else:
        model = ExtendedLagrangian(compute_energy, distance, 40.0, 0.03)
    result = find_saddle(model, [2.2], np.ravel(positions), index=0, tol=0.05, seed=0)
    assert result.converged and result.x.item() == pytest.approx(2.003, abs=0.05)
