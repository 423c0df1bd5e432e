"""Records a function of tensors as a graph that holds no tensor of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.fx.experimental import proxy_tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchgad.engines.noise import NARROW, by_column

Function = Callable[..., Sequence[Tensor]]

# Up to this many columns and terms, a product written out as a sum fuses with its neighbours and
# beats a call of BLAS.
_SMALL_PRODUCT = 8
# Ways out of torch that the tracer does not see. What they return would be frozen in the graph.
_EXITS = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.data_ptr, Tensor.__dlpack__)
# These are ways out too for the tensors in a list.
_CONSTRUCTORS = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)


class Untraceable(Exception):
    """A graph would not do what the function does."""


class Trace(NamedTuple):
    """`graph(*arguments, *captured)` repeats the function."""

    graph: fx.GraphModule
    captured: list[Tensor]  # parameters, buffers and other tensors: the live ones, not copies

    def replay(self, *arguments: Tensor) -> Sequence[Tensor]:
        return self.graph(*arguments, *self.captured)


def _traced(value: Any) -> bool:
    mode = proxy_tensor.get_proxy_mode()
    if mode is None or not isinstance(value, Tensor):
        return False
    return proxy_tensor.has_proxy_slot(value, mode.tracer)


class _NoExit(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _EXITS and _traced(args[0]):
            raise Untraceable(f"it takes values out of torch with {func.__name__}")
        if func in _CONSTRUCTORS:
            lists = [a for a in (*args, *kwargs.values()) if isinstance(a, (list, tuple))]
            if any(map(_traced, tree_leaves(lists))):
                raise Untraceable(
                    f"it turns tensors into numbers with {func.__name__}; join them with "
                    "torch.stack"
                )
        return func(*args, **kwargs)


def _small_product(left: Tensor, right: Tensor) -> Any:
    if not 0 < min(right.shape) <= max(right.shape) <= _SMALL_PRODUCT:
        return NotImplemented
    terms = [left[:, i : i + 1] * right[i] for i in range(len(right))]
    return sum(terms[1:], terms[0])


def _lift(graph: fx.GraphModule) -> list[Tensor]:
    """Turn the tensors that the graph captured into further arguments, and return them."""
    nodes = graph.graph
    last = [node for node in nodes.nodes if node.op == "placeholder"][-1]
    places: dict[int, fx.Node] = {}
    captured: list[Tensor] = []
    for node in [node for node in nodes.nodes if node.op == "get_attr"]:
        tensor = getattr(graph, node.target)
        if id(tensor) not in places:
            with nodes.inserting_after(last):
                last = places[id(tensor)] = nodes.placeholder(f"captured_{len(captured)}")
            captured.append(tensor)
        node.replace_all_uses_with(places[id(tensor)])
        nodes.erase_node(node)
    return captured


def _shape_is_static(node: fx.Node) -> bool:
    """Whether the shape of an operation's result follows from the shapes of its arguments."""
    target: Any = node.target
    one_tensor = [str(result.type) for result in target._schema.returns] == ["Tensor"]
    if one_tensor and getattr(node.meta.get("val"), "layout", None) != torch.strided:
        return False  # it is sparse, and the number of its entries is a shape too
    if target.namespace == "aten" and torch.Tag.dynamic_output_shape not in target.tags:
        return True
    # The tag is also on indexing by integers, and other libraries do not set it: try with no data.
    values = fx.map_arg((node.args, node.kwargs), lambda source: source.meta.get("val"))
    args, kwargs = tree_map_only(
        Tensor, lambda t: torch.empty(t.shape, dtype=t.dtype, device="meta"), values
    )
    try:
        target(*args, **kwargs)
    except Exception:
        return False
    return True


def _check_operations(graph: fx.Graph) -> None:
    """Before dead code is dropped: an operation whose length alone was read looks dead."""
    for node in graph.nodes:
        if not isinstance(node.target, torch._ops.OpOverload):
            continue
        if torch.Tag.nondeterministic_seeded in node.target.tags:
            raise Untraceable(f"it draws random numbers of its own ({node.target})")
        if not _shape_is_static(node):
            raise Untraceable(
                f"the shape that {node.target} returns may depend on the values of a tensor; "
                "keep every entry, and mask with torch.where"
            )
        if node.target is torch.ops.aten.lift_fresh_copy.default:
            node.target = torch.ops.aten.clone.default


def trace(function: Function, arguments: Sequence[Tensor], *, fusible: bool = False) -> Trace:
    """Run the function once and record it. `fusible` allows rewriting that changes the rounding."""

    def guarded(*tensors: Tensor) -> Sequence[Tensor]:
        with _NoExit():
            return list(function(*tensors))

    table = {torch.ops.aten.mm.default: _small_product} if fusible else {}
    try:
        # Clones, because the tracer would take one tensor in two places for one argument.
        graph = proxy_tensor.make_fx(guarded, table)(*[tensor.clone() for tensor in arguments])
    except RuntimeError as error:
        if "tracing tensor" in str(error):
            raise Untraceable(
                "it branches on the value of a tensor or turns one into a number; write the "
                "branch with torch.where"
            ) from error
        raise
    _check_operations(graph.graph)
    captured = _lift(graph)
    graph.graph.eliminate_dead_code()
    for node in graph.graph.nodes:
        node.meta.clear()  # it describes this one run
    return Trace(fx.GraphModule(torch.nn.Module(), graph.graph), captured)


def _stack(rows: Sequence[Tensor]) -> Tensor:
    """`by_column(torch.stack(rows))`, without the copy."""
    if rows[0].shape[-1] >= NARROW:
        return torch.stack(list(rows))
    return torch.stack([row.mT for row in rows]).mT


def repeat(step: Function, carried: int, normals: Tensor, *arguments: Tensor) -> list[Tensor]:
    """Call `step(row, *arguments)` for each row (1, replicas, k) of the normals.

    Its first `carried` results replace its first arguments. Returns their last values, and then
    each further result stacked over the steps.
    """
    state = [tensor.contiguous() for tensor in arguments[:carried]]
    outputs = []
    for row in normals.contiguous().split(1):
        results = step(row, *state, *arguments[carried:])
        state = list(results[:carried])
        outputs.append(results[carried:])
    stacks = [_stack(rows) for rows in zip(*outputs, strict=True)]
    # Clones, lest a result be a view of an argument, which costs a kernel time at every call.
    return [*(by_column(tensor.clone()) for tensor in state), *stacks]


def unroll(step: fx.GraphModule, carried: int, inputs: Sequence[Tensor]) -> fx.GraphModule:
    """`repeat` as a graph that knows its shapes and writes to none of its intermediate tensors."""
    block = torch.func.functionalize(lambda *tensors: repeat(step, carried, *tensors))
    return proxy_tensor.make_fx(block)(*[tensor.clone() for tensor in inputs])
