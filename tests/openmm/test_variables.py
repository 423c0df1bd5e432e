"""Periods are measured, and a jump that is no period never passes."""

import math

import numpy as np
import pytest

import torchgad
from tests.descent import quietly
from tests.openmm.parts import (
    FreeEnergy,
    centroid,
    compound,
    external,
    nested,
    openmm,
    pair,
    rotor,
    system_of,
    turned,
    twist,
)
from torchgad import SearchWarning, Status, barrier, find_saddle
from torchgad.openmm.jumps import jumps_along

DIHEDRAL, TAU = "dihedral(p1,p2,p3,p4)", math.tau
# Each is scale * dihedral + shift on the rotor, up to whole periods.
ANGLES = {
    "compound": (lambda: compound(DIHEDRAL), 1, 0),
    "centroid": (lambda: centroid("dihedral(g1,g2,g3,g4)", [0], [1], [2], [3]), 1, 0),
    "degrees": (lambda: nested(f"u*{180 / math.pi}", twist("theta")), 180 / math.pi, 0),
    "turns": (lambda: twist(f"0.25-t/{TAU};\n t=theta"), -1 / TAU, 0.25),
    "positive": (lambda: twist(f"theta+{TAU}*step(-theta)"), 1, 0),
    "shifted": (lambda: twist("theta+40"), 1, 40),
    "atan2": (lambda: external("atan2(y,x)", 3), 1, 0),
}


@pytest.mark.parametrize("name", ANGLES)
def test_saddle_by_the_cut_of_an_angle_however_it_is_written(name):
    make, scale, shift = ANGLES[name]
    system, cv, period = rotor(), make(), TAU * abs(scale)
    model, tol = FreeEnergy(system, [cv], 300 / scale**2, 300), 0.05 * abs(scale)
    assert model.period == [pytest.approx(period, rel=1e-6)]
    found = find_saddle(model, model.cv(turned(2.8)), turned(2.8), tol=tol, seed=0)
    miss = math.remainder(found.x.item() - scale * (0.1 - math.pi) - shift, period)
    assert found.converged and abs(miss) < tol


def test_only_a_jump_that_closes_the_range_or_a_full_turn_is_a_period():
    cases = [
        (twist("cos(theta)"), None),
        (twist("abs(theta)"), None),
        (compound("angle(p1,p2,p3)", (0, 1, 2)), None),
        (pair("1/r^6"), None),
        (pair("sqrt(0.2-r)"), None),
        (external("z+step(z-0.5)"), None),
        (external("step(z)"), None),
        (compound(f"{DIHEDRAL}*distance(p1,p2)"), None),
        (compound(f"({DIHEDRAL}+dihedral(p2,p3,p4,p5))/2", range(5)), None),
        (compound(f"{DIHEDRAL}-dihedral(p2,p3,p4,p5)", range(5)), TAU),
        (twist("atan2(sin(3*theta),cos(3*theta))/3"), TAU / 3),
        (external("atan(y/x)"), math.pi),
        (external("atan2(y-4,x-7)"), TAU),
        (external("z-1.7*floor(z/1.7)"), 1.7),
    ]
    model = FreeEnergy(system_of([1] * 5), [cv for cv, _ in cases], 100, 300)
    assert model.period == [period and pytest.approx(period, rel=1e-6) for _, period in cases]


def test_bisection_tells_a_small_jump_from_a_slope_a_kink_and_a_period():
    def sizes(function, period=0.0):
        return jumps_along(function, [function(i / 4) for i in range(5)], 1e-3, period)

    assert sizes(lambda t: 50 * math.sin(3 * t) + 0.01 * (t > 0.37)) == [pytest.approx(0.01, 1e-4)]
    assert sizes(lambda t: abs(t - 0.3) + math.tanh(1e4 * (t - 0.6))) == []
    assert sizes(lambda t: (0.3 * t + 0.9) % 1, period=1.0) == []


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: twist("theta"), {"period": [None]}),
        (lambda: twist("theta"), {"period": 360}),
        (lambda: compound(f"{DIHEDRAL}*distance(p3,p4)/0.15"), {}),
    ],
)
def test_cut_with_no_period_or_a_wrong_one_ends_the_search_by_name(make, options):
    model = FreeEnergy(rotor(), [make()], 300, 300, **options)
    found = quietly(model, [3.0], turned(3.0), tol=0.05, seed=0, max_force_calls=200_000)
    assert found.status is Status.DIVERGED and "cvs[0] jumps by" in found.message


@pytest.mark.parametrize("size", [0.002, -0.01, 0.2])
def test_step_in_a_variable_ends_a_barrier_across_it_and_no_other(size):
    well = system_of([20], external("500*(x^2+y^2+z^2)"))
    model = FreeEnergy(well, [external(f"z+({size})*step(z-0.1)")], 2e4, 300)  # 0.011 wide
    with pytest.warns(SearchWarning, match=r"cvs\[0\] jumps by"):
        assert not barrier(model, [0.0], [0.15], np.zeros((1, 3)), tol=1.0, seed=0).converged
    found = barrier(model, [0.0], [-0.1], np.zeros((1, 3)), tol=1.0, seed=0)
    assert found.converged and found.value.item() == pytest.approx(5 / 1.05, abs=1.0)


def test_torsion_that_was_edited_is_restrained_as_it_now_reads():
    cv = torchgad.openmm.torsion(0, 1, 2, 3)
    cv.setEnergyFunction("theta+1")
    model = FreeEnergy(rotor(), [cv], 300, 300)
    found = find_saddle(model, [1.3], turned(0.3), index=0, tol=0.05, seed=0)
    assert found.converged and found.x.item() == pytest.approx(1.1, abs=0.05)


def test_angle_and_distance_each_take_their_own_tol():
    cvs, unit = [torchgad.openmm.torsion(0, 1, 2, 3), pair("r", (2, 3))], openmm.unit
    model = FreeEnergy(rotor(), cvs, [300, 2e5], 300)
    tol = [3 * unit.degrees, 0.02 * unit.angstrom]
    found = find_saddle(model, model.cv(turned(2.8)), turned(2.8), tol=tol, seed=0)
    assert found.converged and found.x[1].item() == pytest.approx(0.1507, abs=0.002)


def test_there_may_be_more_forces_than_one_of_openmm_holds():
    model = FreeEnergy(rotor(), [twist(f"theta+{i}") for i in range(40)], 1, 300)
    assert model.cv(turned(1.0)).tolist() == pytest.approx([1.0 + i for i in range(40)])
