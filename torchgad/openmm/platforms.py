"""The choice of OpenMM's platform, and the opening of a Context on it.

The choice goes by the work of one step, counted from the System and never timed, so that a seed
gives one result. Its unit is one pair of a NonbondedForce on the Reference platform: some 20 ns.
"""

from __future__ import annotations

import functools
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import openmm

# The integrator and the bonded terms.
_PER_ATOM = 10
# Each pair of atoms, in a force that has pairs. Those not listed cost as implicit solvent does.
_PER_PAIR = {"NonbondedForce": 1, "CustomNonbondedForce": 1, "GBSAOBCForce": 3}
_DEAR_PAIR = 30
# A cutoff adds a search for neighbours, and the nearest images.
_CUTOFF_PAIR = 2
# The Reference platform alone compiles the expressions of these forces again at every step.
_COMPILING = {"CustomNonbondedForce": 2_500, "CustomGBForce": 60_000}
# The work that any step costs on the other platforms, in waking threads or launching kernels.
_OVERHEAD = 6_000
# Up to this much, more threads gain little on the CPU platform, and a seed would not repeat.
_ONE_THREAD = 200_000


def _nested(forces: Iterable[openmm.Force]) -> Iterator[openmm.Force]:
    for force in forces:
        yield force
        if isinstance(force, openmm.CustomCVForce):
            count = force.getNumCollectiveVariables()
            yield from _nested(map(force.getCollectiveVariable, range(count)))
        elif isinstance(force, openmm.ATMForce):
            yield from _nested(map(force.getForce, range(force.getNumForces())))


def _paired(system: openmm.System) -> list[openmm.Force]:
    return [force for force in _nested(system.getForces()) if hasattr(force, "getNonbondedMethod")]


def _is_cut(force: openmm.Force) -> bool:
    return force.getNonbondedMethod() != force.NoCutoff


def has_cutoff(system: openmm.System) -> bool:
    return any(map(_is_cut, _paired(system)))


def arithmetic(system: openmm.System) -> int:
    """What threads or a device could share."""
    atoms = system.getNumParticles()
    per_pair = sum(
        _PER_PAIR.get(type(force).__name__, _DEAR_PAIR) + _CUTOFF_PAIR * _is_cut(force)
        for force in _paired(system)
    )
    return _PER_ATOM * atoms + per_pair * atoms * (atoms - 1) // 2


def on_reference(system: openmm.System) -> int:
    compiling = sum(_COMPILING.get(type(force).__name__, 0) for force in _paired(system))
    return arithmetic(system) + compiling


def _installed() -> list[openmm.Platform]:
    """Fastest first."""
    found = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    return sorted(found, key=lambda platform: -platform.getSpeed())


def platform_name(platform: Any, argument: str = "platform") -> str | None:
    name = platform.getName() if isinstance(platform, openmm.Platform) else platform
    known = [installed.getName() for installed in _installed()]
    if name is not None and name not in known:
        raise ValueError(f"{argument} must be one of {', '.join(known)}, but was {platform!r}")
    return name


def _spellings(platform: openmm.Platform, key: str) -> set[str]:
    """OpenMM still takes the old names, such as CudaPrecision, that begin with the platform's."""
    name = platform.getName()
    return {prefix + key for prefix in ("", name, name.capitalize())}


def _lacking(platform: openmm.Platform, properties: Mapping[str, Any]) -> list[str]:
    known = {key for own in platform.getPropertyNames() for key in _spellings(platform, own)}
    return [key for key in properties if key not in known]


def _allowed(name: str | None, properties: Mapping[str, Any]) -> list[openmm.Platform]:
    """The one that the user or the environment names, or else all that have the properties."""
    variable = "OPENMM_DEFAULT_PLATFORM"
    name = name or platform_name(os.environ.get(variable) or None, variable)
    named = [openmm.Platform.getPlatformByName(name)] if name else _installed()
    if allowed := [platform for platform in named if not _lacking(platform, properties)]:
        return allowed
    offers = "; ".join(
        f"{platform.getName()} lacks {_lacking(platform, properties)} and "
        f"has {', '.join(platform.getPropertyNames()) or 'none'}"
        for platform in named
    )
    raise ValueError(f"properties must be those of the platform, but {offers}")


def checked_properties(properties: Any, name: str | None) -> dict[str, str]:
    """As the text that OpenMM takes. Some platform that may be chosen must have them all."""
    if not isinstance(properties, Mapping | None):
        raise TypeError(f"properties must be a dictionary, but was {properties!r:.60}")
    _allowed(name, given := dict(properties or {}))
    return {key: str(v).lower() if isinstance(v, bool) else str(v) for key, v in given.items()}


def _completed(
    platform: openmm.Platform, given: Mapping[str, str], system: openmm.System
) -> dict[str, str]:
    """With the properties under which a seed repeats, where the user has not chosen."""
    wanted = {"DeterministicForces": "true"}
    if arithmetic(system) <= _ONE_THREAD and "OPENMM_CPU_THREADS" not in os.environ:
        wanted["Threads"] = "1"
    unset = [key for key in platform.getPropertyNames() if not _spellings(platform, key) & {*given}]
    return {key: wanted[key] for key in unset if key in wanted} | dict(given)


def settings(context: openmm.Context) -> dict[str, str]:
    """The properties in force, such as the device, its precision and the number of threads."""
    platform = context.getPlatform()
    return {key: platform.getPropertyValue(context, key) for key in platform.getPropertyNames()}


def is_gpu(platform: openmm.Platform) -> bool:
    return platform.getName() not in ("Reference", "CPU")


def get_openmm_version() -> tuple[int, ...]:
    """Return (major, minor, patch), without the patch if it is 0."""
    return tuple(map(int, re.findall(r"\d+", openmm.__version__)[:3]))


def find_python_force_defect(system: openmm.System, platform_name: str) -> str | None:
    """Return why this release of OpenMM cannot run the system's PythonForces, if it cannot.

    Before 8.6.1 a GPU platform calls them in a worker thread. On CUDA that gives NaN if they use
    torch (openmm/openmm#5412), which cannot be told from outside. On the others it is unsafe for
    one inside a CustomCVForce to read unwrapped positions from the outer Context.
    """
    if get_openmm_version() >= (8, 6, 1):
        return None
    outer_count, total_count = (
        sum(type(force).__name__ == "PythonForce" for force in forces)
        for forces in (system.getForces(), _nested(system.getForces()))
    )
    if platform_name == "CUDA" and total_count:
        defect = "can give NaN in a PythonForce, through which torch modules run too"
    elif total_count > outer_count and system.usesPeriodicBoundaryConditions():
        defect = "gives wrapped positions to a PythonForce inside a CustomCVForce"
    else:
        return None
    return f"OpenMM {openmm.__version__} {defect}: install OpenMM 8.6.1 or later"


def open_context(
    build_system: Callable[[bool], openmm.System],
    integrator: Callable[[], openmm.Integrator],
    name: str | None,
    properties: Mapping[str, str],
) -> openmm.Context:
    """On the first platform that works: one can be installed and still lack its device.

    `build_system` takes whether the platform is a GPU's. Its last result is the Context's System.
    """
    build_system = functools.lru_cache(maxsize=1)(build_system)
    failures: list[str] = []
    candidates = _allowed(name, properties)
    if on_reference(build_system(False)) <= _OVERHEAD:
        candidates = [one for one in candidates if one.getName() == "Reference"] or candidates
    for platform in candidates:
        system = build_system(is_gpu(platform))
        if is_gpu(platform) and (defect := find_python_force_defect(system, platform.getName())):
            failures.append(f"the {platform.getName()} platform failed ({defect})")
            continue
        options = _completed(platform, properties, system)
        try:
            context = openmm.Context(system, integrator(), platform, options)
        except openmm.OpenMMException as error:
            failures.append(f"the {platform.getName()} platform failed ({error})")
            continue
        if failures:
            warnings.warn(
                f"OpenMM runs on the slower {platform.getName()} platform, because "
                f"{' and '.join(failures)}. Pass platform= to insist on one",
                RuntimeWarning,
                stacklevel=2,
            )
        return context
    raise ValueError(f"OpenMM cannot run the system with its cvs: {' and '.join(failures)}")
