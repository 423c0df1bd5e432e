"""Whether a variable is a length, an angle or the like, where its expression shows that."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from torchgad.openmm import serial


class Dimension(NamedTuple):
    """The powers of nm and of radians."""

    length: float
    angle: float

    def power(self, exponent: float) -> Dimension:
        return Dimension(self.length * exponent, self.angle * exponent)


_LENGTH, _ANGLE, _NUMBER = Dimension(1, 0), Dimension(0, 1), Dimension(0, 0)
# The names that each kind of force gives a meaning to.
_NAMES = {
    "CustomBondForce": ("r", _LENGTH),
    "CustomNonbondedForce": ("r", _LENGTH),
    "CustomAngleForce": ("theta", _ANGLE),
    "CustomTorsionForce": ("theta", _ANGLE),
    "CustomExternalForce": ("[xyz]", _LENGTH),
    "CustomCompoundBondForce": (r"[xyz]\d+", _LENGTH),
    "CustomCentroidBondForce": (r"[xyz]\d+", _LENGTH),
    "CustomVolumeForce": ("v", _LENGTH.power(3)),
}
_FUNCTIONS = {
    **dict.fromkeys(("distance", "pointdistance", "periodicdistance"), _LENGTH),
    **dict.fromkeys(("angle", "dihedral", "pointangle", "pointdihedral"), _ANGLE),
    **dict.fromkeys(("asin", "acos", "atan", "atan2"), _ANGLE),
    **dict.fromkeys(("sin", "cos"), _NUMBER),
}


def _of(node: ast.expr, force: Element, defined: Mapping[str, ast.expr]) -> Dimension | None:
    """A factor that is a number or a parameter may carry any unit, and so hides the dimension."""

    def shared(*terms: ast.expr) -> Dimension | None:
        found = {_of(term, force, defined) for term in terms if not isinstance(term, ast.Constant)}
        return found.pop() if len(found) == 1 else None

    match node:
        case ast.Name(name) if name in defined:
            return _of(defined[name], force, {k: v for k, v in defined.items() if k != name})
        case ast.Name(name):
            for inner in force.iterfind("CollectiveVariables/*"):
                if inner.get("name") == name:
                    return dimension(serial.forces_in(inner)[0])
            pattern, meaning = _NAMES.get(serial.kind(force), ("", None))
            return meaning if re.fullmatch(pattern, name) else None
        case ast.UnaryOp(operand=term):
            return shared(term)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return shared(left, right)
        case ast.BinOp(left, ast.Mult(), right) if (a := shared(left)) and (b := shared(right)):
            return Dimension(a.length + b.length, a.angle + b.angle)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int() | float() as exponent)):
            return base.power(exponent) if (base := shared(left)) else None
        case ast.Call(ast.Name("sqrt"), terms):
            return square.power(0.5) if (square := shared(*terms)) else None
        case ast.Call(ast.Name("abs" | "min" | "max"), terms):
            return shared(*terms)
        case ast.Call(ast.Name(name)):
            return _FUNCTIONS.get(name)
    return None


def dimension(cv: Element) -> Dimension | None:
    """None where it cannot be known."""
    if serial.kind(cv) in ("RMSDForce", "RGForce"):
        return _LENGTH
    value, *definitions = "".join(cv.get("energy", "").split()).replace("^", "**").split(";")
    try:
        pairs = (definition.partition("=") for definition in definitions if definition)
        defined = {name: ast.parse(text, mode="eval").body for name, _, text in pairs}
        return _of(ast.parse(value, mode="eval").body, cv, defined)
    except (SyntaxError, RecursionError):  # no expression, a name such as lambda, or a vast sum
        return None
