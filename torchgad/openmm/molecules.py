"""The molecules of a periodic System, and the joining of those that a wall of the box has split."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from torchgad.openmm import serial
from torchgad.openmm.forces import KNOWN, OPAQUE
from torchgad.openmm.isolated import Isolated

# In kT. Of two images, one that is this much higher in energy cannot be what was meant.
_IMPLAUSIBLE = 40.0
# A link whose nearest image is less than this share of its length is split, unless energy objects.
_SPLIT = 0.25
# Atoms this many bonds apart, as in a dihedral, are nearer to each other than half of any box.
_NEAR = 3
# In daltons: the most that a hydrogen is given.
_HYDROGEN = 5.0


@dataclasses.dataclass(frozen=True)
class _Links:
    pairs: np.ndarray  # (k, 2) atoms
    periodic: bool = False  # their force takes the nearest image, so joining them is optional
    lengths: np.ndarray | None = None  # (k,) at rest, which tell the right image
    force: str | None = None  # as XML, if only its energy can tell


def _pairs(terms: Iterable[Sequence[int]]) -> np.ndarray:
    pairs = [pair for term in terms for pair in zip(term, term[1:], strict=False)]
    return np.array(pairs, dtype=int).reshape(-1, 2)


def _to_nearest(positions: np.ndarray, pairs: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The box vectors, (k, 3) counts, that take each second atom to its image nearest the first."""
    gaps, counts = positions[pairs[:, 1]] - positions[pairs[:, 0]], np.zeros((len(pairs), 3), int)
    for axis in (2, 1, 0):  # OpenMM's boxes are lower triangular
        counts[:, axis] = -np.rint(gaps[:, axis] / box[axis, axis])
        gaps += counts[:, axis, None] * box[axis]
    return counts


def _connect(
    pieces: np.ndarray, pairs: np.ndarray, counts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the pieces, a label for each atom, that the pairs link.

    Also returns each atom's move, by which the links of a spanning tree get their `counts`.
    """
    ends, neighbours = pieces[pairs], collections.defaultdict(list)
    counts = np.zeros((len(pairs), 3), int) if counts is None else counts
    between = np.flatnonzero(ends[:, 0] != ends[:, 1])
    for k, (first, second) in zip(between.tolist(), ends[between].tolist(), strict=True):
        neighbours[first].append((second, k, 1))
        neighbours[second].append((first, k, -1))
    labels, moves, seen = np.arange(len(pieces)), np.zeros((len(pieces), 3), int), set()
    for root in sorted(neighbours):
        queue = [] if root in seen else [root]
        seen.add(root)
        for piece in queue:
            for other, k, sign in neighbours[piece]:
                if other not in seen:
                    seen.add(other)
                    queue.append(other)
                    labels[other], moves[other] = root, moves[piece] + sign * counts[k]
    return labels[pieces], moves[pieces]


def _tied_atoms(force: Element, atoms: int, whole_groups: bool) -> list[int]:
    """Those whose own coordinates it may read, and not just the vectors between them."""
    name = serial.kind(force)
    if name == "CustomExternalForce":
        return [int(atom.attrib["index"]) for atom in force.findall("Particles/Particle")]
    if name in OPAQUE or name not in KNOWN:
        return list(range(atoms))
    if re.search(r"\b[xyz]\d+\b", force.get("energy", "")):
        return [atom for term in serial.terms(force, whole_groups) for atom in term]
    return []


def _all_links(system: Element) -> list[_Links]:
    """Rigid links and harmonic bonds, each as one set; then other forces, the periodic last."""
    rigid = [(serial.numbered(c), float(c.attrib["d"])) for c in system.findall("Constraints/*")]
    for i, particle in enumerate(system.findall("Particles/Particle")):
        for site in (site for site in particle if site.tag != "SymmetrySite"):
            first, *rest = serial.numbered(site)  # the site's own position may be out of date
            rigid += [([first, atom], 0.0) for atom in (*rest, i)]
    harmonic, others = [], []
    for outer in system.findall("Forces/Force"):
        for force in serial.forces_in(outer):
            terms, periodic = serial.terms(force, whole_groups=False), serial.follows_box(force)
            if serial.kind(force) == "HarmonicBondForce" and serial.kind(outer) != "CustomCVForce":
                lengths = [float(bond.attrib["d"]) for bond in force.findall("Bonds/*")]
                harmonic += terms if periodic else []
                rigid += [] if periodic else zip(terms, lengths, strict=True)
            elif terms:
                text = None if periodic else serial.written(outer)
                others.append(_Links(_pairs(terms), periodic, force=text))
    return [
        _Links(_pairs(pair for pair, _ in rigid), lengths=np.array([d for _, d in rigid])),
        _Links(_pairs(harmonic), periodic=True),
        *sorted(others, key=lambda links: links.periodic),
    ]


def solute(system: Element, cvs: Sequence[Element], masses: np.ndarray) -> np.ndarray:
    """The heavy atoms of the molecules that the variables name, or all of theirs if none is."""
    links = np.concatenate([links.pairs for links in _all_links(system)])
    labels, forces = (
        _connect(np.arange(len(masses)), links)[0],
        [f for cv in cvs for f in serial.forces_in(cv)],
    )
    named = [atom for force in forces for term in serial.terms(force) for atom in term]
    named += [int(p.attrib["index"]) for f in forces for p in f.findall("Particles/*[@index]")]
    own = np.isin(labels, labels[named])
    heavy = own & (masses > _HYDROGEN)
    return np.flatnonzero(heavy if heavy.any() else own)


class Molecules:
    """Atoms move by whole box vectors only, and those tied to the laboratory frame stay.

    Attributes:
        tied: whether a force or a variable depends on where the centre of mass is.
    """

    def __init__(self, system: Element, cvs: Sequence[Element], periodic: bool, kT: float) -> None:
        particles = system.findall("Particles/Particle")
        self.masses = np.array([float(particle.attrib["mass"]) for particle in particles])
        self.periodic, self._margin, atoms = periodic, _IMPLAUSIBLE * kT, len(particles)

        def tied(outer: Element, whole_groups: bool = True) -> list[int]:
            forces = serial.forces_in(outer)
            return [atom for force in forces for atom in _tied_atoms(force, atoms, whole_groups)]

        # A variable's centre means nothing until its group is whole, so one atom holds it.
        self._read = [atom for cv in cvs for atom in tied(cv, whole_groups=False)]
        fixed = [i for i, part in enumerate(particles) if not self.masses[i] and not len(part)]
        fields = [force for force in system.findall("Forces/Force") if tied(force)]
        self._fields = [serial.written(force) for force in fields]
        # In the order in which they get to stay, if not all can.
        anchors = self._read + [atom for force in fields for atom in tied(force)] + fixed
        self._anchors = np.array(list(dict.fromkeys(anchors)), dtype=int)
        self.tied = bool(anchors)
        self._links = _all_links(system) if periodic else [_Links(_pairs([]))] * 2
        if any(links.pairs.max(initial=0) >= atoms for links in self._links):
            raise ValueError(f"system has an atom index out of range for its {atoms} atoms")
        self._bonds = np.concatenate([links.pairs for links in self._links[:2]])
        direct = np.concatenate([links.pairs for links in self._links if not links.periodic])
        # Within these pieces the System itself reads plain differences of positions.
        self._pieces = _connect(np.arange(atoms), direct)[0]
        self._labels = _connect(self._pieces, self._bonds)[0]

    def gathered(self, places: np.ndarray, atoms: np.ndarray, box: np.ndarray) -> np.ndarray:
        """Those of these atoms, with each whole molecule at the image nearest to the first."""
        _, first, member = np.unique(self._labels[atoms], return_index=True, return_inverse=True)
        pairs = np.c_[atoms[:1].repeat(len(first)), atoms[first]]
        return places[atoms] + self.periodic * (_to_nearest(places, pairs, box) @ box)[member]

    def get_labels(self) -> np.ndarray:
        """Return (atoms,) indices below the atom count, which are equal within a molecule."""
        return self._labels

    def spans_several(self, atoms: Sequence[int]) -> bool:
        return len(set(self._labels[list(atoms)].tolist())) > 1

    def need_box(self, terms: Sequence[Sequence[int]]) -> bool:
        """Whether a variable with these terms means the nearest images of their atoms.

        Within a molecule it does not, since its ends may be over half a box apart.
        """
        if any(self.spans_several(term) for term in terms):
            return True
        across = any(len(set(self._pieces[list(term)].tolist())) > 1 for term in terms)
        return across and all(self._near(term) for term in terms)

    def is_imaged_torsion(self, atoms: Sequence[int]) -> bool:
        """Whether it takes minimum images, which cannot change a torsion along three bonds."""
        return self.periodic and (self._near(atoms) or self.need_box([atoms]))

    def _near(self, atoms: Sequence[int]) -> bool:
        reached = np.arange(len(self.masses)) == atoms[0]
        for _ in range(_NEAR):
            reached[self._bonds[reached[self._bonds].any(1)]] = True
        return bool(reached[list(atoms)].all())

    def cut(self, terms: Sequence[Sequence[int]], positions: np.ndarray, box: np.ndarray) -> bool:
        """Whether a term reaches through a wall, in a molecule that `whole` had to leave split."""
        pairs, bonds = _pairs(terms), self._links[1].pairs
        split = self._labels[bonds[_to_nearest(positions, bonds, box).any(1), 0]]
        pairs = pairs[_to_nearest(positions, pairs, box).any(1)]
        across = self._pieces[pairs[:, 0]] != self._pieces[pairs[:, 1]]
        return bool(np.isin(self._labels[pairs[across, 0]], split).any())

    def whole(self, y: np.ndarray, box: np.ndarray) -> np.ndarray:
        """A row y with each molecule in one piece, in a box (3, 3)."""
        size = 3 * len(self.masses)
        return np.append(self._joined(y[:size].reshape(-1, 3), box), y[size:])

    def _joined(self, positions: np.ndarray, box: np.ndarray) -> np.ndarray:
        if not any(_to_nearest(positions, links.pairs, box).any() for links in self._links):
            return positions

        @functools.cache
        def field() -> Isolated:
            return Isolated(self._fields, self.masses, box)

        pieces = np.arange(len(positions))
        for links in self._links:
            first, second = links.pairs.T
            counts = _to_nearest(positions, links.pairs, box)
            gaps = positions[second] - positions[first]
            given, nearest = (np.linalg.norm(gap, axis=1) for gap in (gaps, gaps + counts @ box))
            if links.lengths is not None:
                counts[np.abs(nearest - links.lengths) >= np.abs(given - links.lengths)] = 0
            pieces, moves = _connect(pieces, links.pairs, counts)
            if links.periodic:  # a network that is bonded to its own images has no whole form
                unmet = (moves[second] - moves[first] != counts).any(1)
                moves[np.isin(pieces, pieces[first[unmet]])] = 0
            joined = self._anchored(positions, moves @ box, pieces, links.periodic, field)
            if links.force is not None and moves.any():
                force = Isolated([links.force], self.masses, box)
                short = (nearest < _SPLIT * given)[(moves[second] != moves[first]).any(1)].all()
                margin = self._margin if short else -self._margin
                if not force.energy(joined) < force.energy(positions) + margin:
                    continue
            positions = joined
        return positions

    def _anchored(
        self,
        positions: np.ndarray,
        moves: np.ndarray,
        labels: np.ndarray,
        optional: bool,
        field: Callable[[], Isolated],
    ) -> np.ndarray:
        """Make the moves, shifted in each molecule so that its tied atoms stay.

        If those disagree, the energy of the external forces decides. Moves that are optional must
        leave it as it is, and also the atoms whose coordinates a variable reads.
        """
        joined, anchors = positions + moves, self._anchors
        held = np.intersect1d(labels[moves.any(1)], labels[anchors])
        for label in held.tolist():
            members = (labels == label)[:, None]
            shifts = dict.fromkeys(map(tuple, moves[anchors[labels[anchors] == label]].tolist()))
            options = [positions + members * (moves - shift) for shift in shifts]
            if len(options) > 1:
                now, *energies = (field().energy(option) for option in (positions, *options))
                if optional:
                    fits = [
                        math.isclose(energy, now) and (option == positions)[self._read].all()
                        for energy, option in zip(energies, options, strict=True)
                    ]
                else:
                    fits = [energy <= min(energies) + self._margin for energy in energies]
                options = [option for option, fit in zip(options, fits, strict=True) if fit]
            joined = np.where(members, options[0] if options else positions, joined)
        return joined
