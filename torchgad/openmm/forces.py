"""What each kind of Force does to the canonical law, and so what becomes of it."""

from __future__ import annotations

import warnings
from xml.etree.ElementTree import Element

import openmm
from openmm import unit

from torchgad.openmm.serial import forces_in, kind
from torchgad.openmm.units import plain

# Their energy is whatever a user's code computes, so their XML does not describe it.
OPAQUE = frozenset({"PythonForce", "TorchForce"})
# Minus the gradient of an energy that depends on the positions and the box alone.
POTENTIALS = OPAQUE | {
    *("HarmonicBondForce", "HarmonicAngleForce", "PeriodicTorsionForce", "RBTorsionForce"),
    *("CMAPTorsionForce", "NonbondedForce", "GBSAOBCForce", "GayBerneForce", "LCPOForce"),
    *("ConstantPotentialForce", "RMSDForce", "RGForce", "OrientationRestraintForce", "ATMForce"),
    *("CustomBondForce", "CustomAngleForce", "CustomTorsionForce", "CustomExternalForce"),
    *("CustomCompoundBondForce", "CustomCentroidBondForce", "CustomNonbondedForce"),
    *("CustomGBForce", "CustomHbondForce", "CustomManyParticleForce", "CustomVolumeForce"),
    *("CustomCVForce", "AmoebaMultipoleForce", "AmoebaGeneralizedKirkwoodForce", "AmoebaVdwForce"),
    *("AmoebaTorsionTorsionForce", "AmoebaWcaDispersionForce", "HippoNonbondedForce"),
}
# Metropolis moves of the box, which accept by an energy that includes the restraint.
BAROSTATS = frozenset(
    f"MonteCarlo{shape}Barostat" for shape in ("", "Anisotropic", "Membrane", "Flexible")
)
# They set velocities, which is the integrator's job. The first freezes a centre of mass that the
# law lets move. The second is one bath too many, and on a GPU must share the integrator's seed.
DROPPED = frozenset({"CMMotionRemover", "AndersenThermostat"})
REFUSED = {
    "DrudeForce": "its particles need an integrator that keeps them cold",
    "RPMDMonteCarloBarostat": "it needs a ring polymer's integrator. Use MonteCarloBarostat",
}
KNOWN = POTENTIALS | BAROSTATS | DROPPED | REFUSED.keys()


def _refusal(name: str, refused: str) -> ValueError:
    return ValueError(f"{name} must have no {refused}, as {REFUSED[refused]}")


def serialized(name: str, thing: openmm.System | openmm.Force) -> str:
    try:
        return openmm.XmlSerializer.serialize(thing)
    except openmm.OpenMMException as error:
        for refused in (refused for refused in REFUSED if refused in str(error)):
            raise _refusal(name, refused) from error
        advice = ". Define that at the top level of a module" if "pickle" in str(error) else ""
        raise ValueError(
            f"{name} must be one that OpenMM can copy, but: {str(error).rstrip('.')}{advice}"
        ) from error


def _check_kinds(name: str, element: Element, variable: bool) -> None:
    # OpenMM asks a collective variable for its energy, and lets it do nothing else.
    energies = set(element.findall(".//CollectiveVariable/Force")) | {element if variable else None}
    for force in forces_in(element):
        if kind(force) in REFUSED:
            raise _refusal(name, kind(force))
        if kind(force) not in KNOWN and force not in energies:
            warnings.warn(
                f"{name} has a {kind(force)}, which is not known to keep the canonical law. If its "
                "energy depends on the positions alone, and not on time or history, say so by "
                'making it the collective variable "u" of a CustomCVForce("u")',
                RuntimeWarning,
                stacklevel=4,
            )


def check_variable(name: str, cv: Element) -> None:
    if kind(cv) in BAROSTATS | DROPPED:
        raise ValueError(f"{name} must be a force with an energy, but a {kind(cv)} has none")
    _check_kinds(name, cv, variable=True)


def check_system(system: openmm.System, tree: Element, temperature: float) -> None:
    _check_kinds("system", tree, variable=False)
    for force in system.getForces():
        if hasattr(force, "getDefaultTemperature"):
            own = plain("temperature", force.getDefaultTemperature(), unit.kelvin)
            if abs(own - temperature) > 1e-6 * temperature:
                raise ValueError(
                    f"temperature must be that of the system's {type(force).__name__}, {own:g} K, "
                    f"but was {temperature:g} K"
                )


def acting(system: Element) -> list[str]:
    """The kinds of the System's own forces. One inside another moves no atom and no box."""
    return [kind(force) for force in system.findall("Forces/Force")]


def canonical(text: str, tree: Element) -> str:
    """The System without the forces that are dropped."""
    dropped = [i for i, name in enumerate(acting(tree)) if name in DROPPED]
    if not dropped:
        return text
    system = openmm.XmlSerializer.deserialize(text)
    for i in reversed(dropped):
        system.removeForce(i)
    return openmm.XmlSerializer.serialize(system)
