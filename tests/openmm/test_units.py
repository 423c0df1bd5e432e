"""A unit must be of its variable's kind, wherever that kind can be known."""

import math
import pickle

import numpy as np
import pytest

import torchgad
from tests.openmm.parts import (
    FreeEnergy,
    centroid,
    compound,
    external,
    nested,
    openmm,
    pair,
    rotor,
    turned,
    twist,
)
from torchgad import Averaged, barrier, connect, explore, find_saddle, find_saddles
from torchgad.openmm import torsion
from torchgad.search.problem import pose

unit = openmm.unit
DEG, NM, KJ, K = unit.degree, unit.nanometer, unit.kilojoule_per_mole, unit.kelvin
Y0 = turned(1.0)


def mixed(kappa=300, **options):
    return FreeEnergy(rotor(), [torsion(0, 1, 2, 3), pair("r", (2, 3))], kappa, 300, **options)


def test_variable_takes_the_units_of_its_kind_or_all_that_could_be():
    def taken(cv):
        model, found = FreeEnergy(rotor(), [cv], 300, 300, period=[None]), set()
        for one in (NM, NM**2, DEG, KJ, K, unit.picosecond):
            try:
                model._plain("tol", 1 * one)
                found.add(one)
            except ValueError as error:
                assert "tol must be in a unit that suits cvs[0]" in str(error)
        return found

    lengths = pair("r-0.1"), external("sqrt(x*x+y^2)"), centroid("abs(z2-z1)", [0], [3])
    lengths += compound("a-b; a=distance(p1,p2); b=distance(p3,p4)"), openmm.RMSDForce(Y0)
    angles = twist("-theta"), compound("angle(p1,p2,p3)"), nested("u", external("atan2(y,x)"))
    unknown = pair("10*r"), pair("r; r=1/0.3"), compound("x1+angle(p1,p2,p3)"), pair("in; in=r")
    assert all(taken(cv) == {NM} for cv in lengths) and all(taken(cv) == {DEG} for cv in angles)
    assert taken(pair("r^2")) == {NM**2} and taken(twist("cos(theta)")) == set()
    assert all(taken(cv) == {NM, NM**2, DEG, KJ} for cv in unknown)


def test_unit_of_the_wrong_kind_is_refused_under_the_name_of_its_argument():
    model, good = pickle.loads(pickle.dumps(mixed())), [1.0, 0.15]
    for name, call in [
        ("x0", lambda: find_saddle(model, [1 * K, 0.15], Y0)),
        ("x0", lambda: find_saddle(model, good * NM, Y0)),
        ("x0", lambda: explore(model, np.array(good) * DEG, Y0)),
        ("x0", lambda: Averaged(model, Y0).estimate([1 * NM, 0.15])),
        (r"starts\[1\]", lambda: find_saddles(model, [good, [1.0, 9 * DEG]], Y0)),
        ("tol", lambda: find_saddle(model, good, Y0, tol=1 * KJ)),
        ("tol", lambda: find_saddle(model, good, Y0, tol=[0.1 * NM, 3 * DEG])),
        ("v0", lambda: find_saddle(model, good, Y0, v0=[[0, 1] * DEG, [1, 0]], index=2)),
        ("start", lambda: barrier(model, [1 * NM, 0.15], good, Y0)),
        ("end", lambda: barrier(model, good, [1.0, 9 * DEG], Y0)),
        ("tol", lambda: barrier(model, good, good, Y0, tol=3 * DEG)),
        ("end", lambda: connect(model, good, [0, 0] * K, Y0)),
        ("kappa", lambda: mixed(300 * K)),
        ("kappa", lambda: mixed([300 * KJ / NM**2, 300])),
        ("kappa", lambda: mixed([300, 300 * KJ / NM])),
        ("kappa", lambda: mixed(300 * unit.kilojoule / NM**2)),
        ("kappa", lambda: FreeEnergy(rotor(), [pair("10*r")], 300 * NM, 300)),
        ("period", lambda: mixed(period=[6 * NM, None])),
    ]:
        with pytest.raises(ValueError, match=f"^{name} must be in a unit"):
            call()


def test_units_that_suit_are_converted():
    model = mixed([1 * KJ / DEG**2, 1 * unit.kilocalorie_per_mole / unit.angstrom**2])
    assert model._recipe.kappa == pytest.approx([(180 / math.pi) ** 2, 418.4])
    assert mixed(300 * KJ, period=[360 * DEG, None]).period == pytest.approx([math.tau, None])
    x0, v0 = [90 * DEG, 1.5 * unit.angstrom], [[180 * DEG, 10 * unit.angstrom], [1, 0] * DEG]
    problem = pose(model, x0, Y0, v0=v0, tol=3 * DEG)
    assert problem.x0.tolist() == pytest.approx([math.pi / 2, 0.15])
    assert (problem.v0[:, 1] / problem.v0[:, 0]).tolist() == pytest.approx([1 / math.pi, 0])
    assert problem.tol == pytest.approx(math.radians(3))
    assert pose(model, [1.0, 0.15] * unit.dimensionless, Y0).x0.tolist() == [1.0, 0.15]


def test_a_mobility_may_have_units_and_the_rate_is_also_given_per_second():
    from tests import kinetic

    model, y0 = kinetic.particle(kinetic.CASES["high-friction"])
    ends = [torchgad.find_saddle(model, [i - 1.0], y0, index=i, tol=0.05, seed=0) for i in range(2)]
    own = 100 * unit.angstrom**2 / (unit.nanosecond * unit.kilojoule_per_mole)
    first = torchgad.harmonic_rate(model, *ends, mobility=[[own]], seed=0)
    second = torchgad.harmonic_rate(model, *ends, mobility=1e-3, seed=0)
    assert first.value == pytest.approx(second.value) and "per second" in repr(first)
    with pytest.raises(ValueError, match="diffusion constant over kT"):
        torchgad.harmonic_rate(model, *ends, mobility=own * model.kT * unit.kilojoule_per_mole)
