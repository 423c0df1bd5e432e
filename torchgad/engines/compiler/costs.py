"""What a step costs to compile and to run eagerly, from counts of operations and never the clock.

Times are processor seconds on one core, as `benchmarks/compiled_molecule.py` measures them.
"""

from __future__ import annotations

import torch
from torch import fx

from torchgad.engines.compiler.scalars import FACTORIES, MOVES
from torchgad.models.cost import COSTLY
from torchgad.models.dynamics import Dynamics

aten = torch.ops.aten

# The size of a graph is its number of pointwise operations, of which this many compile in 20 s.
_MAX_GRAPH_SIZE = 2048
# A reduction, a product or an indexing counts as this many. It needs a loop nest of its own, which
# is slow to compile, and no loop can be fused across it, so that unrolling gains little.
_LOOP_NEST_SIZE = 32
# These have no pointwise tag, but fuse as if they had.
_FUSIBLE = MOVES | FACTORIES | {aten._to_copy, aten.scalar_tensor}
# A model is large from this size of its drifts' graph, which takes some ten seconds to compile.
_LARGE_GRAPH_SIZE = 384
# In a series, whose runs are short, it is so from this many eager operations in a step.
_LARGE_OPERATION_COUNT = 64
# To dispatch one eager operation, and for one multiply-add of `Dynamics.work` in a kernel.
_DISPATCH_SECONDS, _WORK_SECONDS = 6e-6, 1e-10
# To start the compiler with an empty cache, and to compile one operation.
_STARTUP_SECONDS, _COMPILE_SECONDS = 25.0, 0.06


def measure_graph_size(graph: fx.Graph) -> int:
    """Return the number of pointwise operations that take as long to compile as `graph`."""
    size = 0
    for node in graph.nodes:
        target = node.target
        if isinstance(target, torch._ops.OpOverload) and not target.is_view:
            fuses = torch.Tag.pointwise in target.tags or target.overloadpacket in _FUSIBLE
            size += 1 if fuses else _LOOP_NEST_SIZE
    return size


def count_unrolled_steps(step_graph: fx.Graph, max_step_count: int) -> int:
    """Return how many steps a kernel unrolls: `max_step_count`, halved until the graph fits."""
    size, step_count = measure_graph_size(step_graph), max_step_count
    while step_count % 2 == 0 and step_count * size > _MAX_GRAPH_SIZE:
        step_count //= 2
    return step_count


class StepCost:
    """The cost of one micro-step of a model that has been examined.

    Args:
        dynamics: gives the operations and the work of one force call.
        stage_count: force calls in a step.
    """

    def __init__(self, dynamics: Dynamics, stage_count: int) -> None:
        self._operation_count = dynamics.operation_count * stage_count
        self._work = dynamics.work * stage_count

    def is_large(self, graph_size: int = 0, in_series: bool = False) -> bool:
        """Whether one kernel of a single step should serve every kind of run.

        Args:
            graph_size: that of the traced drifts, or 0 before they are traced.
            in_series: whether the runs are those of a few long series.
        """
        has_many_operations = in_series and self._operation_count >= _LARGE_OPERATION_COUNT
        return has_many_operations or graph_size >= _LARGE_GRAPH_SIZE or self._work >= COSTLY

    def is_dispatch_bound(self, row_count: int) -> bool:
        """Whether a kernel of `row_count` rows is faster than an eager step of any fewer."""
        return row_count * self._work * _WORK_SECONDS < self._operation_count * _DISPATCH_SECONDS

    def repays_compilation(self, eager_step_count: float) -> bool:
        """Whether the dispatch alone of so many eager steps takes as long as compiling one."""
        eager_seconds = eager_step_count * self._operation_count * _DISPATCH_SECONDS
        return eager_seconds >= _STARTUP_SECONDS + self._operation_count * _COMPILE_SECONDS
