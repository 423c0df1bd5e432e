"""Each kind of Force is kept, dropped or refused."""

import numpy as np
import pytest
import torch

from tests.descent import quietly
from tests.openmm.parts import KT, FreeEnergy, external, nested, openmm, springs, system_of
from torchgad import barrier
from torchgad.openmm import forces


def test_every_force_of_this_openmm_is_classified_once():
    classes = openmm.Force.__subclasses__()
    own = {kind.__name__ for kind in classes if kind.__module__.startswith("openmm.")}
    assert len(own) > 30 and own <= forces.KNOWN
    tables = (forces.POTENTIALS, forces.BAROSTATS, forces.DROPPED, forces.REFUSED)
    assert sum(map(len, tables)) == len(forces.KNOWN)


def channel(*more):
    walls = external("10*(((z-0.5)/0.1)^2-1)^2+4000*exp(15*(z-0.5))*(x^2+y^2)")
    system = system_of([20, 20], walls, springs((0, 1)), *more)
    return FreeEnergy(system, [external("z")], 4e4, 300), system


START = [[0, 0, 0.4], [0.15, 0, 0.4]]


def test_motion_remover_does_not_change_the_barrier_of_a_channel():
    model, system = channel(openmm.CMMotionRemover())
    found = barrier(model, [0.4], [0.5], START, tol=1.0, seed=0)
    z = np.linspace(0.2, 0.8, 2001)
    free = 10 * (((z - 0.5) / 0.1) ** 2 - 1) ** 2 + KT * 15 * (z - 0.5)
    start, end = (np.exp(-(free + 2e4 * (z - x) ** 2) / KT).sum() for x in (0.4, 0.5))
    assert KT * np.log(start / end) == pytest.approx(13.37, abs=0.01)
    assert found.converged and found.value.item() == pytest.approx(13.37, abs=1.0)
    assert system.getNumForces() == 3


def test_forces_that_only_set_velocities_leave_no_trace():
    def replicas(*more):
        return quietly(channel(*more)[0], [0.4], START, seed=0, max_force_calls=8000).y

    dropped = openmm.AndersenThermostat(300, 50), openmm.CMMotionRemover(3)
    assert torch.equal(replicas(*dropped), replicas())


def within_atm(force):
    outer = openmm.ATMForce("u0")
    outer.addForce(force)
    return outer


@pytest.mark.parametrize("place", [lambda f: f, lambda f: nested("u", f), within_atm])
def test_forces_that_need_another_integrator_are_refused_at_any_depth(place):
    for force in (openmm.DrudeForce(), openmm.RPMDMonteCarloBarostat(1.0)):
        with pytest.raises(ValueError, match=f"no {type(force).__name__}"):
            channel(place(force))


def test_force_with_no_energy_is_no_variable():
    with pytest.raises(ValueError, match=r"cvs\[0\].*CMMotionRemover has none"):
        FreeEnergy(system_of([1]), [openmm.CMMotionRemover()], 1, 300)


def test_unknown_force_is_refused_unless_it_is_declared_an_energy(monkeypatch):
    monkeypatch.setattr(forces, "KNOWN", forces.KNOWN - {"RBTorsionForce"})  # as a plugin's is
    for force in (openmm.RBTorsionForce(), within_atm(openmm.RBTorsionForce())):
        with pytest.warns(RuntimeWarning, match="RBTorsionForce, which is not known"):
            channel(force)
    channel(nested("u", openmm.RBTorsionForce()))
