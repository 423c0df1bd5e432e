"""OpenMM's own well-tempered metadynamics on two torsions, read at a saddle and its minima."""

import math

import numpy as np
import openmm
from openmm import app, unit
from scipy import interpolate, optimize

from benchmarks._molecules import TEMPERATURE
from torchgad.openmm import torsion

WIDTH, HEIGHT, PACE, BIAS_FACTOR, FRICTION = 0.25, 1.2, 250, 10, 1.0  # rad, kJ/mol, steps, 1, 1/ps
# The bias is averaged over this many readings in the second half of the run.
READINGS = 50


def _surface(molecule, steps, seed):
    system = openmm.XmlSerializer.clone(molecule.system)
    variables = [
        app.BiasVariable(torsion(*atoms), -math.pi, math.pi, WIDTH, periodic=True)
        for atoms in molecule.variables
    ]
    bias = app.Metadynamics(system, variables, TEMPERATURE, BIAS_FACTOR, HEIGHT, PACE)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION, 1e-3)
    integrator.setRandomNumberSeed(seed + 1)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, integrator, platform)
    simulation.context.setPositions(molecule.positions)
    simulation.context.setVelocitiesToTemperature(TEMPERATURE, seed + 1)
    bias.step(simulation, steps // 2)
    total = 0.0
    for _ in range(READINGS):
        bias.step(simulation, steps // 2 // READINGS)
        total = total + bias.getFreeEnergy().value_in_unit(unit.kilojoule_per_mole)
    grid = np.linspace(-180, 180, len(total))
    return interpolate.RectBivariateSpline(grid, grid, total.T / READINGS)


def metadynamics(molecule, steps, seed, guesses):
    """The saddle in degrees, and its height above both minima.

    `guesses` are the true minimum, saddle and minimum, from which the nearest stationary points
    of the surface are sought. That is more help than a user would have.
    """
    surface = _surface(molecule, steps, seed)

    def slope(x):
        return [surface.ev(*x, dx=1), surface.ev(*x, dy=1)]

    first, top, second = (optimize.least_squares(slope, guess, gtol=None).x for guess in guesses)
    return top, np.array([surface.ev(*top) - surface.ev(*end) for end in (first, second)])
