"""The periodic cell of an atomistic potential, whose molecules are known from a bond graph."""

from __future__ import annotations

import numpy as np
import torch

from torchgad.core.cell import ArmPaths, Cell
from torchgad.core.state import Array


class BondedCell(Cell):
    """Within a finite molecule an arm follows the bonds. Any other takes the minimum image.

    A molecule may therefore be longer than half of the cell, and split by its boundaries. A crystal
    or a slab is bonded to its own images, and is not finite.

    Args:
        vectors: as in `Cell`.
        positions: (atoms, 3), in the unit of `vectors`.
        adjacency: (atoms, atoms), whether two atoms are bonded at `positions`.
    """

    def __init__(self, vectors: Array, positions: Array, adjacency: Array) -> None:
        super().__init__(vectors, len(positions))
        bonds = np.argwhere(adjacency)
        displacements = torch.from_numpy(positions[bonds[:, 1]] - positions[bonds[:, 0]])
        translations = self.find_translations(displacements).numpy()
        counts = np.rint(translations @ np.linalg.pinv(vectors)).astype(int)
        self._bonded: list[dict[int, Array]] = [{} for _ in positions]
        for (first, second), count in zip(bonds.tolist(), counts, strict=True):
            self._bonded[first][second] = count

    def _find_parents(self, root: int) -> dict[int, int]:
        """Return the breadth-first tree of the molecule of `root`, empty if it is not finite."""
        parents, images, queue = {root: root}, {root: np.zeros(3, dtype=int)}, [root]
        for atom in queue:
            for other, count in self._bonded[atom].items():
                if other not in parents:
                    parents[other], images[other] = atom, images[atom] + count
                    queue.append(other)
                elif (images[other] != images[atom] + count).any():
                    return {}
        return parents

    def select_paths(self, terms: Array, is_indexed: bool, is_rigid: bool) -> ArmPaths | None:
        if not is_indexed:
            return super().select_paths(terms, is_indexed, is_rigid)
        direct = ArmPaths.make_direct(terms, True)
        arms = direct.indices.reshape(-1, 2).tolist()
        trees = {end: self._find_parents(end) for end in {end for _, end in arms}}
        if is_rigid and not all(start in trees[end] for start, end in arms):
            return None
        paths = [[start] for start, _ in arms]
        for path, (_, end) in zip(paths, arms, strict=True):
            while path[-1] != end:
                path.append(trees[end].get(path[-1], end))
        length = max(map(len, paths))
        padded = np.array([path + path[-1:] * (length - len(path)) for path in paths])
        return ArmPaths(padded.reshape(len(terms), -1, length), direct.imaged)
