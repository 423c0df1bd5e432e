"""Hessians, rates and exported energies are those of the current model."""

import functools
import math

import ase.build
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCom, FixedPlane, FixInternals
from ase.thermochemistry import HarmonicThermo, IdealGasThermo

import torchgad
from tests.ase.molecules import ByAutograd, hinge, hinge_energy, two_wells
from tests.ase.test_bridge import adatom
from torchgad.ase import Potential

WAVENUMBER = 521.4709  # in 1/cm, of the root of eV / (Å² dalton)
MASSES = [1.0, 12.0, 16.0]
# The stationary angles of `two_wells`.
BENT, TOP = math.acos(0.2), math.acos(-0.6)


def build_dimer(distance, **options):
    return Atoms("H2", [[0, 0, 0], [distance, 0, 0]], masses=[2, 2], **options)


def build_dimer_model(compute_pair_energy):
    """The reduced mass is 1."""
    return Potential(
        build_dimer(2.0), energy=lambda x: compute_pair_energy((x[:, 3:] - x[:, :3]).norm(dim=1))
    )


def build_hinge(angle, constraint=None, masses=MASSES):
    atoms = hinge(angle)
    atoms.set_masses(masses)
    atoms.set_constraint(constraint)
    return atoms


def compute_hinge_rate(model, minimum_angle=BENT, **options):
    return model.tst_rate(hinge(minimum_angle).positions, hinge(TOP).positions, 300, **options)


def test_rate_follows_a_tensor_in_a_closure():
    amplitude = torch.tensor(0.3, dtype=torch.float64)
    model = build_dimer_model(lambda r: amplitude * (1 - torch.cos(math.pi * (r - 2))))
    minimum = torchgad.find_saddle(model, build_dimer(2.1), index=0, tol=1e-8, seed=0)
    saddle = torchgad.find_saddle(model, build_dimer(2.9), tol=1e-8, seed=0)
    for value in (0.3, 0.15, 0.151):
        amplitude.fill_(value)
        frequency = 2.99792458e10 * WAVENUMBER * math.pi * value**0.5
        expected = frequency * (3 / 2) ** 2 * math.exp(-2 * value / (300 * units.kB))
        assert model.tst_rate(minimum, saddle, 300) == pytest.approx(expected, rel=1e-3)


def test_hessian_follows_the_charge_and_the_state_of_a_caching_calculator():
    scales = [1.0]

    def compute_energy(x, atoms):
        return scales[0] * 15 / (1 + atoms.info["charge"]) * ((x[1] - x[0]).norm() - 1) ** 2

    calculator = ByAutograd(compute_energy)
    for charge, scales[0] in ((0, 1.0), (1, 1.0), (1, 3.0), (1, 3.0), (1, 5.0)):
        atoms = build_dimer(1.0, info={"charge": charge}, calculator=calculator)
        expected = WAVENUMBER * (30 * scales[0] / (1 + charge)) ** 0.5
        assert Potential(atoms).vibrations(atoms).get_frequencies() == pytest.approx([expected])


def test_result_that_is_no_longer_stationary_is_refused():
    lengths = [2.0]
    model = build_dimer_model(lambda r: 5 * (r - lengths[0]) ** 2)
    minimum = torchgad.find_saddle(model, build_dimer(2.1), index=0, seed=0)
    lengths[0] = 2.2
    for method in (model.frequencies, model.vibrations):
        with pytest.raises(ValueError, match="stationary point of the current model"):
            method(minimum)


def test_exported_energies_are_those_of_the_current_model(tmp_path):
    scales = [1.0]
    model = build_dimer_model(lambda r: scales[0] * ((r - 2.5) ** 2 - 0.25) ** 2)
    pathway = torchgad.connect(model, build_dimer(2.0), build_dimer(3.0), seed=0)
    scales[0] = 2.0
    ase.io.write(tmp_path / "a.xyz", [model.to_atoms(pathway.saddles[0]), *model.to_atoms(pathway)])
    for frame in ase.io.read(tmp_path / "a.xyz", ":"):
        expected = 2 * ((frame.get_distance(0, 1) - 2.5) ** 2 - 0.25) ** 2
        assert frame.get_potential_energy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("tilt", "message"),
    [(-0.35, "must lie above"), (0.05, "both descents"), (0.0, "both descents")],
)
def test_saddle_of_another_minimum_is_refused(tilt, message):
    model = build_dimer_model(lambda r: 0.3 * (1 - torch.cos(math.pi * r)) + tilt * r)
    offset = math.asin(tilt / (0.3 * math.pi)) / math.pi
    assert model.tst_rate(build_dimer(2 - offset), build_dimer(3 + offset), 300) > 0
    with pytest.raises(ValueError, match=message):
        model.tst_rate(build_dimer(2 - offset), build_dimer(7 + offset), 300)


def test_symmetric_copy_of_the_minimum_is_accepted():
    model = Potential(adatom(0))
    minimum, saddle = (
        torchgad.find_saddle(model, adatom(0.4 * i), index=i, seed=0) for i in (0, 1)
    )
    translated = model.to_atoms(minimum)
    translated.positions[8:] += translated.cell[1] / 2
    assert model.tst_rate(translated, saddle, 300) == pytest.approx(2.72e6, rel=0.01)


def test_rate_is_corrected_for_the_residual_force():
    model = Potential(build_hinge(BENT))
    displaced = hinge(TOP).positions * 1.002  # 1.6 meV, or 6% of the rate
    rate = model.tst_rate(hinge(BENT).positions, displaced, 300)
    assert rate == pytest.approx(compute_hinge_rate(model), rel=0.02)


@pytest.mark.parametrize("angle", [BENT, math.pi - 1e-3], ids=["bent", "linear"])
def test_rate_is_unchanged_by_fixcom_for_any_isotope(angle):
    constrained = Potential(build_hinge(BENT, FixCom()))
    for masses in (MASSES, [30.0, 12.0, 2.0]):
        points = [build_hinge(each, FixCom(), masses) for each in (angle, TOP)]
        expected = compute_hinge_rate(Potential(build_hinge(BENT, None, masses)), angle)
        assert constrained.tst_rate(*points, 300) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("fixed", [[0], [0, 1]], ids=["pivot", "axis"])
@pytest.mark.parametrize("angle", [BENT, math.pi], ids=["bent", "linear"])
def test_rate_with_fixed_atoms_is_the_limit_of_large_masses(fixed, angle):
    masses = np.where(np.isin(range(3), fixed), 1e7, MASSES)
    expected = compute_hinge_rate(Potential(build_hinge(BENT, None, masses)), angle)
    rate = compute_hinge_rate(Potential(build_hinge(BENT, FixAtoms(fixed))), angle)
    assert rate == pytest.approx(expected, rel=5e-3)


@pytest.mark.filterwarnings("ignore:1 imag modes removed")
@pytest.mark.parametrize("geometry", ["nonlinear", "linear"])
def test_default_mode_selection_of_ideal_gas_thermo_gives_the_gibbs_barrier(geometry):
    model, angle = Potential(build_hinge(BENT)), BENT if geometry == "nonlinear" else math.pi

    def compute_gibbs_energy(atoms, point_geometry):
        energies = model.vibrations(atoms).get_energies()
        options = {"atoms": atoms, "symmetrynumber": 1, "spin": 0, "ignore_imag_modes": True}
        gas = IdealGasThermo(energies, point_geometry, atoms.get_potential_energy(), **options)
        return gas.get_gibbs_energy(300, 1e5, verbose=False)

    barrier = compute_gibbs_energy(build_hinge(TOP), "nonlinear")
    barrier -= compute_gibbs_energy(build_hinge(angle), geometry)
    kT = 300 * units.kB
    expected = kT * units._e / units._hplanck * math.exp(-barrier / kT)
    assert compute_hinge_rate(model, angle, quantum=True) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("constraints", [[], [FixAtoms([0]), FixedPlane([1, 2], (1, 1, 0))]])
def test_harmonic_thermo_receives_only_the_vibrations_of_a_crystal(constraints):
    atoms = ase.build.bulk("Cu", cubic=True)
    atoms.calc, atoms.constraints = EMT(), constraints
    model = Potential(atoms)
    data, energies = model.vibrations(atoms), model.frequencies(atoms) * units.invcm
    assert len(data.get_modes(all_atoms=True)) == len(energies) == (7 if constraints else 9)
    kT = 300 * units.kB
    expected = kT * np.log(2 * np.sinh(energies / (2 * kT))).sum()
    actual = HarmonicThermo(data.get_energies()).get_helmholtz_energy(300, verbose=False)
    assert actual == pytest.approx(expected)
    heavy = data.with_new_masses(4 * atoms.get_masses())
    assert heavy.get_energies() == pytest.approx(energies / 2)


class NoisyCalculator(ByAutograd):
    """Adds seeded normal noise of standard deviation `noise` (eV/Å) to each force component."""

    def __init__(self, energy, noise):
        super().__init__(energy)
        self.noise, self.generator = noise, np.random.default_rng(0)

    def calculate(self, *arguments, **options):
        super().calculate(*arguments, **options)
        self.results["forces"] += self.generator.normal(0, self.noise, (len(self.atoms), 3))


def build_soft_hinge(stiffness, noise):
    """Its bend, of `stiffness` eV/rad², has a minimum at 90°. The bonds have 400 eV/Å²."""

    def compute_energy(x, _):
        return hinge_energy(x, lambda cosine: stiffness / 2 * cosine**2)

    atoms = build_hinge(math.pi / 2)
    atoms.calc = NoisyCalculator(compute_energy, noise)
    return atoms


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 0.005), (3e-6, 0.1)])
def test_soft_bend_beside_stiff_bonds_has_its_closed_form_frequency(noise, tolerance):
    atoms = build_soft_hinge(1e-3, noise)
    # Wilson's G for the angle at 90°, less its coupling to the two rigid bonds.
    bond_terms = 1 / np.array(MASSES[::2]) + 1 / MASSES[1]
    inverse_inertia = bond_terms.sum() - (1 / bond_terms).sum() / MASSES[1] ** 2
    expected = WAVENUMBER * (1e-3 * inverse_inertia) ** 0.5
    assert Potential(atoms).frequencies(atoms)[0] == pytest.approx(expected, rel=tolerance)


def test_minimum_narrower_than_the_displacement_has_a_real_frequency():
    model = build_dimer_model(lambda r: 1e-5 * (1 - torch.cos(600 * (r - 2))))
    assert model.frequencies(build_dimer(2.0)) == pytest.approx([WAVENUMBER * 3.6**0.5], rel=0.03)


class RoundingCalculator(Calculator):
    """A double well of 0.3 eV, whose energy plus `offset` is rounded to float32 in `unit` eV."""

    implemented_properties = ("energy", "forces")

    def __init__(self, offset, unit, rounds=True):
        super().__init__()
        self.offset, self.unit, self.dtype = offset, unit, np.float32 if rounds else np.float64

    def calculate(self, atoms=None, properties=None, system_changes=()):
        super().calculate(atoms)
        vector = atoms.positions[1] - atoms.positions[0]
        u = 2 * (np.linalg.norm(vector) - 2.5)
        energy = self.dtype((0.3 * (u**2 - 1) ** 2 + self.offset) / self.unit)
        force = -2.4 * u * (u**2 - 1) * vector / np.linalg.norm(vector)
        self.results = {"energy": float(energy) * self.unit, "forces": np.array([-force, force])}


@pytest.mark.parametrize("unit", [1.0, units.Hartree], ids=["eV", "Hartree"])
def test_float32_energies_widen_the_error_of_a_barrier_or_are_replaced_by_forces(unit):
    model = Potential(build_dimer(2.0, calculator=RoundingCalculator(-1.7e6, unit)))
    pathway = torchgad.connect(model, build_dimer(2.0), build_dimer(3.0), seed=0)
    assert 1e-3 < abs(pathway.barrier - 0.3) < pathway.barrier_stderr < 0.3
    assert abs(pathway.barrier - 0.3) < pathway.energy_stderr[pathway.energy.argmax()] < 0.3
    with pytest.warns(torchgad.SearchWarning):
        link = torchgad.explore(model, build_dimer(2.0), max_force_calls=100, seed=0).connections[0]
    assert abs(link.barriers[0] - 0.3) < link.barrier_stderr[0] < 0.3
    points = (pathway.minima[0], pathway.saddles[0])
    barrier = torchgad.barrier(model, *points)
    assert barrier.converged and barrier.value.item() == pytest.approx(0.3, abs=1e-4)
    exact = Potential(build_dimer(2.0, calculator=RoundingCalculator(-1.7e6, unit, False)))
    assert model.tst_rate(*points, 300) == pytest.approx(exact.tst_rate(*points, 300), rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_barrier_of_a_torch_energy_rounded_to_float32_keeps_its_value_and_gradient(dtype):
    height = torch.tensor(0.3, dtype=dtype, requires_grad=True)
    model = torchgad.Potential(lambda x: (height * (x**2 - 1) ** 2 - 1.7e6).float().to(x.dtype))
    compute_barrier = functools.partial(
        torchgad.barrier, model, torch.ones(1, dtype=dtype), torch.zeros(1, dtype=dtype)
    )
    barrier = compute_barrier()
    assert barrier.converged and barrier.value.item() == pytest.approx(0.3, abs=1e-5)
    assert torch.autograd.grad(barrier.value, height)[0].item() == pytest.approx(1.0)
    with pytest.warns(torchgad.SearchWarning, match="[Rr]ound"):
        barrier = compute_barrier(tol=1e-3, max_force_calls=30)
    assert abs(barrier.value.item() - 0.3) < barrier.stderr


@pytest.mark.parametrize("cell_length", [7.0, 12.0])
def test_fixinternals_without_mic_constrains_the_direct_distance(cell_length):
    positions = np.array([[0, 0, 0], [2.3, 0.8, 0], [cell_length - 2.4, 0, 0.3]])
    atoms = Atoms("Cu3", positions, cell=[cell_length] * 3, pbc=True, calculator=EMT())
    length = atoms.get_distance(0, 2)
    atoms.constraints = [FixInternals(bonds=[[None, [0, 2]]], mic=False)]
    model = Potential(atoms)
    assert model.to_atoms(positions).positions == pytest.approx(positions, abs=1e-6)
    stretched = positions + [[0, 0, 0], [0, 0, 0], [0.2, 0.3, 0]]
    assert model.to_atoms(stretched).get_distance(0, 2) == pytest.approx(length)
    wrapped = model.to_atoms(stretched - [[0, 0, 0], [0, 0, 0], [cell_length, 0, 0]])
    wrapped.positions[2, 0] += cell_length
    assert wrapped.get_distance(0, 2) == pytest.approx(length)


def test_declared_field_removes_the_rotations_that_it_does_not_conserve():
    def compute_energy(x, atoms):
        field = x.new_tensor(atoms.info["external_E_field"])
        return hinge_energy(x, two_wells) - field @ (x[0] + x[2] - 2 * x[1])

    atoms = hinge(BENT)
    atoms.calc, atoms.info["external_E_field"] = ByAutograd(compute_energy), [0.0, 0.1, 0.1]
    minimum = torchgad.find_saddle(model := Potential(atoms), atoms, index=0, tol=1e-4, seed=0)
    assert minimum.converged and np.abs(model.to_atoms(minimum).get_forces()).max() < 0.01
    assert len(model.frequencies(minimum)) == 5


def test_undeclared_field_is_not_reported_as_converged():
    atoms = hinge(1.4)
    atoms.calc = ByAutograd(lambda x, _: hinge_energy(x) - 0.1 * (x[0, 2] + x[2, 2] - 2 * x[1, 2]))
    with pytest.warns(torchgad.SearchWarning, match="not symmetries"):
        assert not torchgad.find_saddle(Potential(atoms), atoms, index=0, seed=0).converged
    with pytest.raises(ValueError, match="zero_modes = None"):
        compute_hinge_rate(Potential(atoms))
