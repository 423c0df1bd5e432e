"""Atom mappings that change the fewest bonds, by branch and bound.

A mapping is an `order` (atoms,): atom i of the first graph is atom `order[i]` of the second, or
-1 while it is unassigned. The lower bound is a linear assignment on the bonds to assigned atoms
and on half the difference in the other bonds.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from torchgad.core.state import Array

# A node with this many unassigned atoms costs twice as much as one with none.
_NODE_SIZE = 30
# The penalties of a whole mapping stay below this, and so below the bound's resolution of 0.5.
_MAX_TOTAL_PENALTY = 0.2


class GraphPair(NamedTuple):
    """Two boolean adjacency matrices (atoms, atoms), and the kinds (atoms,) of their atoms."""

    first: Array
    second: Array
    first_kinds: Array
    second_kinds: Array


class _Relaxation(NamedTuple):
    """The linear assignment at one node. Unassigned `rows[i]` is mapped to `columns[i]`."""

    bound: float
    rows: Array
    columns: Array
    costs: Array  # (rows, columns), infinite where forbidden
    assigned_bond_counts: Array  # (rows,)


class MappingSearch:
    """Completes partial mappings with the fewest bond changes.

    Args:
        penalties: (atoms, atoms), non-negative and infinite where a pair is forbidden. They break
            ties, and guide the search.
        deferred_kinds: of atoms to leave unassigned, such as hydrogen. Their bonds are counted by
            the number on each other atom, which removes their permutations from the search.
    """

    def __init__(self, graphs: GraphPair, penalties: Array, deferred_kinds: Array) -> None:
        self._adjacency = [np.where(np.eye(len(g)), 0, g).astype(np.float32) for g in graphs[:2]]
        kinds = np.unique(graphs.first_kinds)
        self._one_hot = [(each[:, None] == kinds).astype(np.float32) for each in graphs[2:]]
        self._is_active = [~np.isin(each, deferred_kinds) for each in graphs[2:]]
        largest = penalties[np.isfinite(penalties)].max(initial=0.0) or 1.0
        self._penalties = penalties * (_MAX_TOTAL_PENALTY / (largest * len(penalties)))
        # Atoms with few good partners are assigned first.
        self._ambiguity = (penalties <= penalties.min(1, keepdims=True) + 0.1 * largest).mean(1)

    def _count_neighbors(self, side: int, indices: Array, is_counted: Array) -> Array:
        """Return for each of `indices` in graph `side` its `is_counted` neighbours of each kind."""
        return self._adjacency[side][indices] @ (self._one_hot[side] * is_counted[:, None])

    def _compute_cost(self, order: Array) -> float:
        """Return the bond changes among the assigned atoms, and to their deferred neighbours."""
        rows = (order >= 0).nonzero()[0]
        first, second = self._adjacency
        changes = np.abs(first[rows][:, rows] - second[order[rows]][:, order[rows]]).sum() / 2
        return float(changes + self._deferred_costs[rows, order[rows]].sum())

    def _solve_relaxation(self, order: Array) -> _Relaxation | None:
        """Return the relaxation at the node `order`, or None if no completion is allowed."""
        assigned = (order >= 0).nonzero()[0]
        is_open = [self._is_active[0] & (order < 0), self._is_active[1].copy()]
        is_open[1][order[assigned]] = False
        rows, columns = (each.nonzero()[0] for each in is_open)
        first = self._adjacency[0][rows][:, assigned]
        second = self._adjacency[1][columns][:, order[assigned]]
        counts = [self._count_neighbors(i, (rows, columns)[i], is_open[i]) for i in (0, 1)]
        costs = cdist(*counts, "cityblock") / 2 + self._deferred_costs[rows][:, columns]
        costs += first.sum(1)[:, None] + second.sum(1) - 2 * first @ second.T
        penalties = self._penalties[rows][:, columns]
        try:
            choice = linear_sum_assignment(costs + penalties)[1]
        except ValueError:  # infeasible
            return None
        costs = np.where(np.isfinite(penalties), costs, math.inf)[:, choice]
        bound = self._compute_cost(order) + float(costs.trace())
        return _Relaxation(bound, rows, columns[choice], costs, first.sum(1))

    def _select_branch(self, node: _Relaxation) -> tuple[int, Array]:
        """Return the position in `node.rows` to assign next, and the bound for each column."""
        position = int(np.argmax(node.assigned_bond_counts - self._ambiguity[node.rows] / 2))
        # Taking another row's column displaces rows along a path, found as by Bellman and Ford.
        increments, distances = (
            node.costs - node.costs.diagonal(),
            np.full(len(node.rows), math.inf),
        )
        distances[position] = 0.0
        while ((relaxed := (increments + distances).min(1)) < distances).any():
            distances = relaxed
        return position, node.bound + increments[position] + distances

    def find_mappings(self, initial: Array, max_work: float, max_tie_work: float) -> list[Array]:
        """Return the completions of `initial` with the fewest bond changes that were found.

        They are optimal unless the search ends at `max_work`. The best-bound node is taken from a
        heap and followed down to a leaf.

        Args:
            max_work: in nodes of a small molecule. The first descent may take ten times as much.
            max_tie_work: the part of it for nodes that can only equal the best mapping.
        """
        is_deferred = [~self._is_active[0] & (initial < 0), ~self._is_active[1]]
        is_deferred[1][initial[initial >= 0]] = False
        counts = [self._count_neighbors(i, np.arange(len(initial)), is_deferred[i]) for i in (0, 1)]
        self._deferred_costs = cdist(*counts, "cityblock")
        best_cost, mappings, serial = math.inf, dict[bytes, Array](), itertools.count()
        work, tie_work, work_limit = 0.0, 0.0, 10 * max_work

        def is_promising(bound: float) -> bool:
            # The costs of all complete mappings have the same parity.
            return bound < math.inf and bound <= best_cost - 2 * (tie_work >= max_tie_work)

        heap = [(0.0, 0, 0.0, next(serial), initial, -1, -1)]
        while heap and work < work_limit and is_promising(heap[0][0]):
            bound, depth, _, _, order, row, column = heapq.heappop(heap)
            order = np.where(np.arange(len(order)) == row, column, order)
            while work < work_limit and (node := self._solve_relaxation(order)) is not None:
                node_work = 1 + (len(node.rows) / _NODE_SIZE) ** 2
                work, tie_work = (
                    work + node_work,
                    tie_work + node_work * (node.bound > best_cost - 2),
                )
                complete = order.copy()
                complete[node.rows] = node.columns
                if (cost := self._compute_cost(complete)) < best_cost:
                    best_cost, mappings = cost, {}
                if cost == best_cost:
                    mappings[complete.tobytes()] = complete
                if len(node.rows) < 2 or not is_promising(node.bound):
                    break
                position, bounds = self._select_branch(node)
                row, depth = node.rows[position], depth + 1
                for sibling in (bounds <= best_cost).nonzero()[0].tolist():
                    if sibling != position and is_promising(bounds[sibling]):
                        column = node.columns[sibling]
                        rank = (bounds[sibling], depth, self._penalties[row, column], next(serial))
                        heapq.heappush(heap, (*rank, order, row, column))
                order = np.where(np.arange(len(order)) == row, node.columns[position], order)
            work_limit = max_work
        return list(mappings.values())
