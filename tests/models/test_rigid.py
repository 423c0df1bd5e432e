"""Translations and rotations are left out of the search and of the index."""

import math

import pytest
import torch

from tests.descent import quietly
from tests.suite import tensor
from tests.surfaces import BIPYRAMID, CLUSTER, CLUSTER_SADDLES, lennard_jones
from torchgad import Potential, Status, find_saddle, find_saddles, rigid_body_modes


def hessian(x):
    return torch.autograd.functional.hessian(lambda z: lennard_jones(z[None])[0], x.double())


@pytest.mark.parametrize(("dim", "count"), [(1, 1), (2, 3), (3, 6), (4, 10)])
def test_modes_are_orthonormal_and_leave_the_energy_unchanged(dim, count):
    x = 50 + 3 * torch.randn(2, 5 * dim, generator=torch.Generator().manual_seed(dim)).double()
    modes = rigid_body_modes(dim)(x)
    torch.testing.assert_close(modes @ modes.mT, torch.eye(count).double().expand(2, -1, -1))
    force = Potential(lambda z: lennard_jones(z, dim)).force(x)
    assert ((modes @ force[..., None]).norm(dim=1) < 1e-12 * force.norm(dim=1, keepdim=True)).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_saddles_of_a_cluster_have_one_unstable_mode_that_is_not_rigid(dtype):
    noise = torch.randn(24, 21, generator=torch.Generator().manual_seed(0))
    results = find_saddles(CLUSTER, (BIPYRAMID + 0.1 * noise).to(dtype), seed=0)
    for result in results:
        values = -torch.linalg.eigvalsh(hessian(result.x))
        true = values[values.abs() > 1e-2]
        torch.testing.assert_close(result.eigenvalues.double(), true, rtol=0, atol=1e-2)
        assert result.converged and (true > 0).sum() == 1
        assert (CLUSTER.zero_modes(result.x[None])[0] @ result.v).norm() < 1e-5
    lowest = min(float(lennard_jones(result.x[None].double())) for result in results)
    assert lowest == pytest.approx(CLUSTER_SADDLES[0], abs=1e-6)


def test_an_atom_that_evaporates_is_brought_back_by_another_departure():
    x = BIPYRAMID + 0.02 * torch.arange(21).sin()
    x[0] += 0.6
    result = find_saddle(CLUSTER, x, seed=0)
    assert result.converged and torch.pdist(result.x.view(7, 3)).max() < 3


def test_a_linear_molecule_has_five_rigid_modes_and_two_bends():
    def energy(x):
        a, b, c = x.view(-1, 3, 3).unbind(1)
        bonds = torch.stack([a - b, c - b]).norm(dim=-1)
        return (bonds - 1).square().sum(0) + ((a - b) * (c - b)).sum(1) / bonds.prod(0)

    bent = [0.9, 0.3, 0.1, 0.0, 0.0, 0.0, -1.1, 0.1, 0.2]
    result = find_saddle(Potential(energy, rigid_body_modes()), bent, index=0)
    assert result.eigenvalues.tolist() == pytest.approx([-2, -6, -6, -6], abs=1e-6)


def test_three_atoms_in_a_plane_turn_inside_out_through_a_line():
    model = Potential(lambda x: lennard_jones(x, 2), rigid_body_modes(2))
    result = find_saddle(model, 1.12 * tensor([0, 0, 1, 0, 0.5, math.sqrt(0.75)]), seed=0)
    short, equal, long = torch.pdist(result.x.view(3, 2)).sort().values.tolist()
    assert len(result.eigenvalues) == 3 and [equal, long] == pytest.approx([short, 2 * short])


@pytest.mark.parametrize("index", [0, 1])
def test_rigid_modes_that_are_not_declared_are_named(index):
    noise = torch.randn(21, generator=torch.Generator().manual_seed(1))
    result = quietly(Potential(lennard_jones), BIPYRAMID + 0.05 * noise, v0=noise, index=index)
    assert result.status is Status.DEGENERATE and "rigid_body_modes" in result.message


def test_modes_that_are_declared_but_are_no_symmetry_are_named():
    model = Potential(lambda x: lennard_jones(x) + x[:, 0], rigid_body_modes())
    result = quietly(model, BIPYRAMID, index=0)
    assert not result.converged and "not symmetries" in result.message


def test_clashing_atoms_are_named():
    x = BIPYRAMID.clone()
    x[18:] = x[3:6]
    with pytest.raises(ValueError, match="clashing atoms"):
        find_saddle(CLUSTER, x)
    x[18] += 1e-3
    assert "Atoms 1 and 6 clash" in quietly(CLUSTER, x, max_force_calls=40).message


def test_sizes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="3 coordinates for each atom"):
        find_saddle(CLUSTER, BIPYRAMID[:20])
    with pytest.raises(ValueError, match="index must be at most 15"):
        find_saddle(CLUSTER, BIPYRAMID, index=16)
    with pytest.raises(ValueError, match=r"zero_modes must return shape \(batch, k, n\)"):
        find_saddle(Potential(lennard_jones, lambda x: x), BIPYRAMID)
    with pytest.raises(ValueError, match="dim must be"):
        rigid_body_modes(0)
