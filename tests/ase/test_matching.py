"""`match` changes the fewest bonds, keeps stereochemistry and fixed atoms, and works in cells."""

import itertools
import warnings

import ase.build
import ase.geometry
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian

import torchgad
from tests.ase.test_bridge import adatom, vacancy
from torchgad.ase import Potential, match
from torchgad.ase.graph_matching import GraphPair, MappingSearch
from torchgad.ase.topology import compute_bond_graph, count_bond_changes


def build_butane_conformers():
    anti = ase.build.molecule("trans-butane")
    gauche = anti.copy()
    gauche.rotate_dihedral(0, 1, 2, 3, 115, indices=[2, 3, 5, 8, 9, 12, 13])
    return anti, gauche


def build_alkane_conformers(carbon_count):
    """A zigzag chain of CH2 groups, and a copy with every tenth torsion turned."""
    extended = Atoms()
    for index in range(carbon_count):
        positions = np.array([[0, 0.44, 0], [0, 1.07, 0.89], [0, 1.07, -0.89]]) * (-1) ** index
        extended += Atoms("CH2", positions + [1.26 * index, 0, 0])
    folded = extended.copy()
    for index in range(0, len(folded) - 12, 30):
        moved = range(index + 6, len(folded))
        folded.rotate_dihedral(*range(index, index + 12, 3), 115, indices=moved)
    return extended, folded


def shuffle_atoms(atoms, seed=0):
    return atoms[np.random.default_rng(seed).permutation(len(atoms))]


def compute_centre_signs(atoms):
    """Return the handedness of each atom with four bonds."""
    stars = [atoms.positions[row] for row in compute_bond_graph(atoms) if row.sum() == 4]
    return [np.sign(np.linalg.det(star[1:] - star[0])) for star in stars]


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize("name", ["butane", "alkane", "periodic"])
def test_conformer_keeps_its_bonds_and_the_handedness_of_its_centres(name, seed):
    reactant, product = (
        build_alkane_conformers(40) if name == "alkane" else build_butane_conformers()
    )
    expected_signs = compute_centre_signs(reactant)
    if name == "periodic":
        for atoms in (reactant, product):
            atoms.cell, atoms.pbc = [[7.5, 0, 0], [1, 7.5, 0], [0, 0, 6]], True
        product.wrap()
    matched = match(reactant, product if seed is None else shuffle_atoms(product, seed))
    assert np.array_equal(compute_bond_graph(matched), compute_bond_graph(reactant))
    if name == "periodic":
        moves = ase.geometry.find_mic(matched.positions - matched.positions[1], matched.cell)[0]
        matched.positions, matched.pbc = moves, False
    assert compute_centre_signs(matched) == expected_signs


def test_isomerisation_changes_the_fewest_bonds_from_any_numbering():
    reactant, product = ase.build.molecule("CH3CHO"), ase.build.molecule("CH2OCH2")
    for seed in range(3):
        graphs = map(compute_bond_graph, (reactant, match(reactant, shuffle_atoms(product, seed))))
        # One hydrogen changes its carbon, and the ring closes.
        assert count_bond_changes(*graphs, np.arange(7)) == 3


@pytest.mark.parametrize("seed", range(6))
def test_branch_and_bound_agrees_with_enumeration(seed):
    triangles = np.triu(np.random.default_rng(seed).random((2, 7, 7)) < 0.4, 1)
    graphs, kinds = triangles | triangles.swapaxes(1, 2), np.array([0, 0, 1, 1, 1, 1, 1])
    orders = itertools.product(
        itertools.permutations(range(2)), itertools.permutations(range(2, 7))
    )
    expected = min(count_bond_changes(*graphs, np.concatenate(order)) for order in orders)
    penalties = np.where(kinds[:, None] == kinds, 0.0, np.inf)
    search = MappingSearch(GraphPair(*graphs, kinds, kinds), penalties, np.zeros(0))
    mappings = search.find_mappings(np.full(7, -1), 1e4, 0)
    assert {count_bond_changes(*graphs, order) for order in mappings} == {expected}


@pytest.mark.parametrize("shift", [0.0, 0.4])
def test_vacancy_hop_is_not_mapped_to_a_translation(shift):
    product = vacancy(1)
    product.positions += shift
    assert np.allclose(match(vacancy(0), shuffle_atoms(product)).positions, product.positions)


@pytest.mark.parametrize("shift", [0.0, 0.3, 0.5], ids=["same", "shifted", "lattice_vector"])
def test_fixed_atoms_of_a_slab_keep_their_indices(shift):
    product = adatom(1)
    product.positions += shift * product.cell[0]
    assert np.allclose(match(adatom(0), product).positions, product.positions)


@pytest.mark.parametrize("constraint", [FixAtoms([4]), FixCartesian([4], (True, True, False))])
def test_fixed_hydrogen_keeps_its_index_when_its_molecule_turns_about_it(constraint):
    reactant = ase.build.molecule("CH4")
    product, reactant.constraints = reactant.copy(), [constraint]
    product.rotate(100, (1, 2, 3), center=product.positions[4])
    assert np.allclose(match(reactant, product).positions[4], reactant.positions[4])


def get_connect_warnings(reactant, product):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Potential(reactant, calculator=lambda _: EMT())
        torchgad.connect(model, reactant, product, max_force_calls=3, seed=0)
    return " ".join(str(warning.message) for warning in caught)


def test_connect_recommends_match_only_for_a_misnumbered_conformer():
    anti, gauche = build_butane_conformers()
    assert "ase.match" not in get_connect_warnings(anti, gauche)
    exchanged = gauche[[0, 1, 2, 3, 5, 4, *range(6, 14)]]
    assert "bond changes from 4 to 0" in get_connect_warnings(anti, exchanged)


def test_connect_does_not_recommend_match_for_an_exchange_on_a_metal():
    reactant = ase.build.fcc100("Pt", size=(3, 3, 2), vacuum=5.0)
    ase.build.add_adsorbate(reactant, "Pt", 1.7, "hollow")
    reactant.set_constraint(FixAtoms(range(9)))
    product, (adsorbed, embedded) = reactant.copy(), reactant.positions[[-1, 9]]
    product.positions[[-1, 9]] = embedded, adsorbed + 2 * (embedded - adsorbed) * [1, 1, 0]
    assert "ase.match" not in get_connect_warnings(reactant, product)
