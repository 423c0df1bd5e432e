"""Reading OpenMM's XML, which shows nested forces and those of plugins as it does any other."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

_TERMS = ("Bonds/*", "Angles/*", "Torsions/*", "TorsionTorsions/*")


def parsed(text: str) -> Element:
    return ElementTree.fromstring(text)


def written(element: Element) -> str:
    """Line breaks in an expression become spaces, since OpenMM does not read them as escaped."""
    return re.sub(r"&#(09|10|13);", " ", ElementTree.tostring(element, encoding="unicode"))


def kind(force: Element) -> str:
    return force.attrib["type"]


def forces_in(element: Element) -> list[Element]:
    """At any depth, and the element itself if it is one."""
    return [force for force in element.iter("Force") if "type" in force.attrib]


def list_python_forces(text: str) -> list[str]:
    """Return the XML of each PythonForce, at any depth, in the XML of a System or a force."""
    forces = forces_in(parsed(text)) if 'type="PythonForce"' in text else []
    return [written(force) for force in forces if kind(force) == "PythonForce"]


def numbered(element: Element, letter: str = "p") -> list[int]:
    """Its attributes p1, p2 and so on."""
    values = (element.get(f"{letter}{i}") for i in itertools.count(1))
    return [int(value or 0) for value in itertools.takewhile(bool, values)]


def groups(force: Element) -> list[list[int]]:
    """The atoms behind each centre of a CustomCentroidBondForce."""
    return [[int(atom.attrib["p"]) for atom in group] for group in force.findall("Groups/Group")]


def terms(force: Element, whole_groups: bool = True) -> list[list[int]]:
    """The atoms of each term of a bonded force. Otherwise a group's first atom stands for it."""
    members = [atoms if whole_groups else atoms[:1] for atoms in groups(force)]
    found = []
    for term in (term for path in _TERMS for term in force.findall(path)):
        centres = [atom for i in numbered(term, "g") for atom in members[i]]
        found.append(numbered(term) or centres or numbered(term, "a") + numbered(term, "b"))
    return found


def follows_box(force: Element) -> bool:
    """Of a bonded force: whether it takes the nearest image."""
    return force.get("usesPeriodic") == "1"


def parameters(element: Element) -> dict[str, float]:
    """The global parameters of its forces, with their defaults."""
    found = element.findall(".//GlobalParameters/*")
    return {p.attrib["name"]: float(p.attrib["default"]) for p in found if "default" in p.attrib}


def with_functions(text: str, change: Callable[[bytes], bytes]) -> str:
    """With a change to the pickled function of each PythonForce."""

    def changed(found: re.Match[str]) -> str:
        return change(bytes.fromhex(found[0])).hex()

    return re.sub(r'(?<= function=")[0-9a-f]+(?="[^<>]* type="PythonForce")', changed, text)


def without_versions(text: str) -> str:
    return re.sub(r' (openmmVersion|version)="[^"]*"', "", text)


def in_each_release(system: str) -> Iterator[str]:
    """The text as it stands, and then as each release of OpenMM from 7 to 9 would sign it."""
    yield system
    patches = ["", *(f".{patch}" for patch in range(5))]
    for major, minor, patch in itertools.product((8, 7, 9), range(10), patches):
        signature = f'openmmVersion="{major}.{minor}{patch}"'
        yield re.sub(r'openmmVersion="[^"]*"', signature, system, count=1)
