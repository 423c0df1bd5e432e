"""Reaction paths against integrated descents, profiles against exact energies, and y_end."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, spatial

import torchgad
from tests import kinetic, lines
from tests.surfaces import MULLER_BROWN, MULLER_BROWN_MINIMA
from torchgad import Status, connect, find_saddle, reaction_path

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")


def farthest_from_flow(path, velocity, saddle, time):
    """Of the points of a path, from the two descents that leave the saddle."""
    step, top = 1e-6, saddle.numpy()
    slopes = np.array(
        [velocity(top + step * e) - velocity(top - step * e) for e in np.eye(len(top))]
    )
    values, vectors = np.linalg.eig(slopes.T)
    way, times = vectors[:, values.real.argmax()].real, np.linspace(0, time, 20_000)
    options = {"t_eval": times, "method": "LSODA", "rtol": 1e-8, "atol": 1e-10}
    runs = [
        integrate.solve_ivp(lambda _, x: velocity(x), (0, time), top + side * way, **options).y.T
        for side in (1e-3, -1e-3)
    ]
    return spatial.KDTree(np.concatenate(runs)).query(path.numpy())[0].max()


def force_of(model):
    return lambda x: model.force(torch.from_numpy(x)[None])[0].detach().numpy()


def test_a_chain_is_traced_along_the_flow_in_its_order_and_resumes(tmp_path):
    pathway = connect(MULLER_BROWN, MULLER_BROWN_MINIMA[2], MULLER_BROWN_MINIMA[0], seed=0)
    found, file = reaction_path(MULLER_BROWN, pathway, seed=0), tmp_path / "path.pt"
    assert found.converged and found.barrier == pytest.approx(pathway.barrier)
    torch.testing.assert_close(found.path[[0, -1]], pathway.path[[0, -1]])
    last = found.path[found._rows[2] :]
    assert farthest_from_flow(last, force_of(MULLER_BROWN), found.saddles[1].x, 0.05) < 5e-3
    assert not found.energy_stderr.any() and len(found.plot().axes) == 3
    cut = reaction_path(MULLER_BROWN, pathway, seed=0, checkpoint=file, max_force_calls=200)
    assert cut.status is Status.BUDGET_EXHAUSTED and "200" in cut.message
    assert torch.equal(
        reaction_path(MULLER_BROWN, pathway, seed=0, checkpoint=file).path, found.path
    )


@kinetic.rough_heights()
def test_the_minimum_free_energy_path_follows_the_masses():
    def potential(y):  # quadratic across, with an unstable mode that the masses turn
        return 4 * (y[:, 0] ** 2 - 1) ** 2 + 6 * (y[:, 1] - 0.5 * y[:, 0]) ** 2

    options = {"mass": [4.0, 1.0], "friction": 4.0}
    model = torchgad.ExtendedLagrangian(potential, lambda y: y, 600.0, 0.05, **options)
    saddle = find_saddle(model, [0.1, 0.0], [0.1, 0.0], tol=0.02, replicas=8, seed=0)
    found = reaction_path(model, saddle, tol=0.02, replicas=8, seed=0)
    force = force_of(torchgad.Potential(potential))
    heavy, plain = (
        farthest_from_flow(found.path, lambda x, m=m: force(x) / m, torch.zeros(2).double(), 8.0)
        for m in (np.array(options["mass"]), 1.0)
    )
    assert found.converged and heavy < 0.04 < 0.1 < plain


def test_the_intrinsic_reaction_coordinate_is_mass_weighted():
    pytest.importorskip("ase")
    from tests.ase.molecules import hinge

    (atoms := hinge(2.0)).set_masses([1.0, 3.0, 16.0])
    model = torchgad.ase.Potential(atoms)
    found = reaction_path(model, find_saddle(model, atoms, seed=0), seed=0)

    def shapes(rows):
        return np.array([spatial.distance.pdist(row.reshape(3, 3)) for row in rows])

    masses, force = atoms.get_masses().repeat(3), force_of(model)
    row = found._rows[1]
    start, times = found.path[row + 1].numpy(), np.linspace(0, 30, 3000)
    flow = integrate.solve_ivp(lambda _, x: force(x) / masses, (0, 30), start, "LSODA", times).y.T
    gaps = spatial.KDTree(shapes(flow)).query(shapes(found.path[row + 1 :].numpy()))[0]
    length = np.linalg.norm(np.diff(flow, axis=0) * masses**0.5, axis=1).sum()
    assert found.converged and gaps.max() < 0.01
    assert found.distance[-1] - found.distance[row + 1] == pytest.approx(length, rel=0.03)


def test_a_sampled_profile_is_within_its_errors_and_has_a_band():
    model = lines.Odd(lambda x: lines.VALLEY.force(x), 0.3)
    found = connect(model, [-1.0, 0.0], [1.0, 0.0], [0.0] * 4, tol=0.1, replicas=4, seed=0)
    exact = lines.VALLEY(found.path) - lines.VALLEY(found.path[:1])
    assert ((found.energy - exact).abs() <= 4 * found.energy_stderr).all()
    assert found.energy_stderr.max() < 0.05 and len(found.plot().axes[0].collections) == 4
    assert found.energy[found._rows[1]] == pytest.approx(found.barrier)


def test_rounding_leaves_no_point_of_a_profile_without_its_error():
    model = lines.Odd(lambda x: lines.VALLEY.force(x), 0.3)
    found = connect(model, [-1.0, 0.0], [1.0, 0.0], [0.0] * 4, tol=0.05, seed=24)
    exact = lines.VALLEY(found.path) - lines.VALLEY(found.path[:1])
    assert ((found.energy - exact).abs() <= 4 * found.energy_stderr).all()


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        (lambda: [0.0, 0.0], TypeError, "Pathway or the Result"),
        (lambda: find_saddle(MULLER_BROWN, [0.6, 0.0], index=0), ValueError, "index 1"),
    ],
)
def test_what_is_no_saddle_is_refused(given, error, words):
    with pytest.raises(error, match=words):
        reaction_path(MULLER_BROWN, given())


def padded(energy):
    """Along the first of nine coordinates: too many for a search to heat them."""

    def potential(y):
        return energy(y[:, 0], y[:, 1]) + 10 * y[:, 2:].square().sum(1)

    model = torchgad.ExtendedLagrangian(potential, lambda y: y[:, :1], 100.0, 0.2)

    @kinetic.rough_heights()
    def run(start, end):
        y0, y_end = ([*point, *[0.0] * 7] for point in (start, end))
        return connect(model, y0[:1], y_end[:1], y0, y_end=y_end, tol=0.1, replicas=8, seed=0)

    return run


def test_variables_that_cannot_tell_two_states_apart_never_give_one_basin():
    found = padded(lambda u, hidden: 5 * u**2 + 5 * (hidden**2 - 1) ** 2)([0, -1], [0, 1])
    assert found.status is Status.DEGENERATE and "cannot tell" in found.message
    assert found.barrier is None


def test_a_chain_that_ends_in_another_state_is_not_whole():
    """The hidden coordinate has one well at the start, and two at the end."""

    def energy(u, hidden):
        lift = 16 * torch.sigmoid(-9 * u) * torch.sigmoid(4 * hidden) * (hidden + 1) ** 2 / 4
        return 2 * (u**2 - 1) ** 2 + 4 * (hidden**2 - 1) ** 2 + 4 * lift

    found = padded(energy)([-1, -1], [1, 1])
    assert found.status is Status.DEGENERATE and "another state" in found.message


def test_a_turn_of_an_angle_is_no_other_state():
    run = padded(lambda u, angle: (u**2 - 1) ** 2 - 4 * angle.cos())
    assert run([-1, 0.0], [1, 2 * math.pi]).converged


def test_the_dipeptides_conformers_differ_along_psi_but_a_turned_copy_does_not():
    openmm = pytest.importorskip("openmm")
    from tests.openmm.test_sampler import dipeptide

    both, _, positions = dipeptide()
    product = find_saddle(both, [1.06, -0.7], positions, index=0, seed=0, max_force_calls=2e4).y[0]
    system = openmm.XmlSerializer.deserialize(both._recipe.system)
    model = torchgad.openmm.FreeEnergy(system, [torchgad.openmm.torsion(6, 8, 14, 16)], 1000, 300)
    options = {"tol": 0.3, "seed": 0}
    found = connect(
        model, model.cv(positions), model.cv(product), positions, y_end=product, **options
    )
    assert found.status is Status.DEGENERATE and "cannot tell" in found.message
    turned = product.reshape(-1, 3).roll(1, 1) + 1
    same = connect(model, model.cv(product), model.cv(product), product, y_end=turned, **options)
    assert same.converged and same.barrier == 0
