"""Scalar replacement: a graph's short rows become separate entries, each a vector over replicas.

The compiler gives every `stack` or `cat` a buffer, and fills it in loops that it can neither fuse
nor vectorise. A model that is written one coordinate at a time does that at every step. Here such
a tensor is kept as its entries for as long as the operations on it allow, so that all the steps of
a block become one loop over the replicas. Any other operation gets the tensor assembled again.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from torchgad.engines.noise import NARROW

aten = torch.ops.aten


def _operations(names: str) -> set[Any]:
    return {getattr(aten, name) for name in names.split()}


# Operations that only copy entries, or write zeros. Replacement starts at those of the first kind.
_JOINS = _operations("stack cat select_scatter slice_scatter select_backward slice_backward")
MOVES = _JOINS | _operations(
    "select slice unbind split split_with_sizes flip roll expand repeat diagonal copy "
    "reshape squeeze unsqueeze t transpose permute clone alias detach"
)
# Operations that read only the shape, dtype and device of their argument.
FACTORIES = _operations(
    "new_empty new_zeros new_ones new_full empty_like zeros_like ones_like full_like"
)


def _value(node: fx.Node) -> Any:
    return node.meta.get("val")


def _bypass(node: Any) -> fx.Node:
    """The node itself, or an input that it only joins with nothing or takes back out of a stack."""
    if node.target is aten.select.int:  # torchsde stacks its outputs, of which one is used
        source, axis, index = node.args
        if source.target is aten.stack.default and (source.args[1:] or (0,)) == (axis,):
            return source.args[0][index]
    if node.target is aten.cat.default:
        parts = [part for part in node.args[0] if _value(part).numel()]
        if len(parts) == 1:
            return parts[0]
    return node


def _simplify(graph: fx.Graph) -> None:
    """Merge common subexpressions, such as those of x alone, and drop needless dependencies."""
    seen: dict[Any, fx.Node] = {}
    first_alike: dict[Any, fx.Node] = {}

    def alike(node: fx.Node) -> fx.Node:
        value = _value(node)
        return first_alike.setdefault((value.shape, value.dtype, value.device), node)

    for node in list(graph.nodes):
        if not isinstance(_value(node), Tensor):
            continue
        alike(node)
        if node.op != "call_function" or node.is_impure():
            continue
        if node.target in (aten.view.default, aten._unsafe_view.default):
            node.target = aten.reshape.default  # an assembled tensor may have other strides
        if getattr(node.target, "overloadpacket", None) in FACTORIES:
            node.update_arg(0, alike(node.all_input_nodes[0]))
        same = seen.setdefault((node.target, repr(node.args), repr(node.kwargs)), _bypass(node))
        if same is not node and alike(same) is alike(node):
            node.replace_all_uses_with(same)
    graph.eliminate_dead_code()


class _Replacement:
    """Entries are held in an array of nodes, shaped like their tensor but for one replica."""

    def __init__(self, replicas: int) -> None:
        self.replicas = replicas
        self.graph = fx.Graph()
        self._tensors: dict[fx.Node, fx.Node] = {}
        self._entries: dict[fx.Node, Any] = {}  # a list of arrays if a node has several results

    def _call(self, target: Any, *arguments: Any) -> fx.Node:
        return self.graph.call_function(target, arguments)

    def _narrow(self, value: Any) -> bool:
        return (
            isinstance(value, Tensor)
            and self.replicas in value.shape
            and 0 < value.numel() < NARROW * self.replicas
        )

    def _row_shape(self, value: Tensor) -> list[int]:
        return [1 if size == self.replicas else size for size in value.shape]

    def tensor(self, node: fx.Node) -> fx.Node:
        if node not in self._tensors:
            shape = list(_value(node).shape)
            axis = shape.index(self.replicas)
            shape.append(shape.pop(axis))
            joined = self._call(aten.cat.default, list(self._entries[node].flat))
            joined = self._call(aten.reshape.default, joined, shape)
            joined = self._call(aten.movedim.int, joined, -1, axis)
            if _value(node).stride(axis) != 1:  # else it was stored by column, as it is now
                joined = self._call(aten.contiguous.default, joined)
            self._tensors[node] = joined
        return self._tensors[node]

    def entries(self, node: fx.Node) -> np.ndarray:
        """Each is (replicas,), or (1,) if the replicas share it."""
        if node in self._entries:
            return self._entries[node]
        value = _value(node)
        entries = np.empty(self._row_shape(value), dtype=object)
        for place in np.ndindex(entries.shape):
            entry = self.tensor(node)
            for axis in reversed(range(value.ndim)):
                if value.shape[axis] != self.replicas:
                    entry = self._call(aten.select.int, entry, axis, place[axis])
            entries[place] = self._call(aten.reshape.default, entry, [-1])
        return entries

    def _pointwise(self, node: fx.Node) -> np.ndarray:
        entries = np.empty(self._row_shape(_value(node)), dtype=object)
        # A tensor with no axes stays as it is, since it promotes dtypes by other rules.
        inputs = {
            source: np.broadcast_to(
                self.entries(source) if _value(source).ndim else np.array(self.tensor(source)),
                entries.shape,
            )
            for source in node.all_input_nodes
        }
        for place in np.ndindex(entries.shape):
            chosen: dict[fx.Node, Any] = {source: found[place] for source, found in inputs.items()}
            entries[place] = self.graph.node_copy(node, chosen.__getitem__)
        return entries

    def _sum(self, node: fx.Node) -> np.ndarray | None:
        source: Any = node.args[0]
        axes: Any = node.args[1]
        if _value(source).dtype != _value(node).dtype:
            return None
        entries = self.entries(source)
        terms = np.moveaxis(entries, axes, range(-len(axes), 0))
        sums = np.empty(self._row_shape(_value(node)), dtype=object)
        add = functools.partial(self._call, aten.add.Tensor)
        for i, row in enumerate(terms.reshape(sums.size, -1)):
            sums.flat[i] = functools.reduce(add, row)
        return sums

    def _move(self, node: fx.Node, results: list[Tensor]) -> list[np.ndarray] | None:
        """Run the operation on labels, which show where each entry goes and if replicas mix."""
        values = [_value(source) for source in node.all_input_nodes]
        if not all(self._narrow(value) and value.dtype == results[0].dtype for value in values):
            return None
        replica = torch.arange(self.replicas, dtype=torch.int64, device="cpu")
        zeros = self._call(
            aten.new_zeros.default, self.entries(node.all_input_nodes[0]).flat[0], [self.replicas]
        )
        known, labels = [zeros], {}
        for source, value in zip(node.all_input_nodes, values, strict=True):
            shape = self._row_shape(value)
            numbers = replica.new_tensor(range(len(known), len(known) + math.prod(shape)))
            along = replica.reshape([-1 if size == self.replicas else 1 for size in value.shape])
            labels[source] = numbers.reshape(shape) * self.replicas + along
            known += self.entries(source).flat
        target: Any = node.target
        moved = target(*fx.map_arg(node.args, labels.__getitem__), **node.kwargs)
        found = []
        for result in [moved] if isinstance(moved, Tensor) else moved:
            rows = result.movedim(result.shape.index(self.replicas), -1).reshape(-1, self.replicas)
            numbers = rows[:, :1] // self.replicas
            if not torch.equal(rows, (numbers * self.replicas + replica) * (numbers > 0)):
                return None
            entries = np.array([known[number] for number in numbers.flatten().tolist()])
            found.append(entries.reshape(self._row_shape(result)))
        return found

    def _replace(self, node: fx.Node) -> Any:
        """The entries of the node's result, or None if it is to be computed as a tensor."""
        target, value = node.target, _value(node)
        kind = getattr(target, "overloadpacket", None)
        if kind not in _JOINS and not any(n in self._entries for n in node.all_input_nodes):
            return None
        if target is operator.getitem:
            return self._entries[node.all_input_nodes[0]][node.args[1]]
        several = isinstance(value, (list, tuple))
        results = list(value) if several else [value]
        if not all(self._narrow(result) for result in results):
            return None
        if kind in MOVES:
            moved = self._move(node, results)
            return moved if several or moved is None else moved[0]
        if target is aten.sum.dim_IntList:
            return self._sum(node)
        pointwise = torch.Tag.pointwise in getattr(target, "tags", ()) or kind is aten._to_copy
        return self._pointwise(node) if pointwise and not several else None

    def add(self, node: fx.Node) -> None:
        entries = (
            self._replace(node) if node.op == "call_function" and not node.is_impure() else None
        )
        if entries is None:
            self._tensors[node] = self.graph.node_copy(node, self.tensor)
        else:
            self._entries[node] = entries


def replace_scalars(module: fx.GraphModule, replicas: int) -> fx.GraphModule:
    """An equal graph. The given one, which is consumed, has shapes and writes to no tensor."""
    _simplify(module.graph)
    graph = module.graph
    if replicas >= NARROW:  # so no other axis of a narrow tensor can be taken for the replicas
        replacement = _Replacement(replicas)
        for node in graph.nodes:
            replacement.add(node)
        graph = replacement.graph
        graph.eliminate_dead_code()
    for node in graph.nodes:
        node.meta = {}
    return fx.GraphModule(module, graph)
