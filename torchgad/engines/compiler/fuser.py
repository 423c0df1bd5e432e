"""The tuned path: a block of solver steps, traced and compiled into one kernel.

A kernel belongs to a graph, not to a model. Every search traces afresh, which is cheap, and finds
the kernel by the graph's text. Tensors are arguments of the graph, so new parameter values reuse a
kernel, while a changed Python number changes the text and gets another. A kernel checks
no dtype and knows nothing of Python, so wherever the user's own code may have run since
the last use, a `Guard` shows that the traces still hold.
"""

from __future__ import annotations

import collections
import functools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgad.core.confidence import MODEL_ROUNDING
from torchgad.engines.compiler.blocks import loop_kernel, select_replicas, tile_kernel
from torchgad.engines.compiler.costs import count_unrolled_steps, measure_graph_size
from torchgad.engines.compiler.guard import Guard, Program, layout
from torchgad.engines.compiler.inductor import preserve_mutation_order
from torchgad.engines.compiler.scalars import replace_scalars
from torchgad.engines.compiler.trace import Function, Trace, Untraceable, repeat, trace, unroll
from torchgad.engines.noise import by_column
from torchgad.models.dynamics import Dynamics

# A loop over many values of a Python constant must not keep a kernel for each.
_MOST_KERNELS = 32
# A model that changes this often within one search spends more on compiling than it saves.
_MOST_CHANGES = 8

_kernels: collections.OrderedDict[Any, Function] = collections.OrderedDict()
_warned: weakref.WeakSet[torch.nn.Module] = weakref.WeakSet()


class CompileWarning(UserWarning):
    """The tuned path is not available, so the model runs eagerly."""


def _build(graph: torch.fx.GraphModule, inputs: list[Any]) -> Function:
    from torch._functorch import config
    from torch._inductor import compile_fx

    modules: list[Any] = []

    def inner(*arguments: Any, **options: Any) -> Any:
        modules.append(compile_fx.compile_fx_inner(*arguments, **options))
        return modules[-1]

    # The compiler's own notices are about graphs that the user never sees. Its outer cache would
    # skip `inner`, which has a cache of its own.
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        with config.patch(enable_autograd_cache=False), preserve_mutation_order():
            wrapped: Any = compile_fx.compile_fx(graph, inputs, inner)
    # The wrappers around the generated code serve autograd and graphs that write to their
    # arguments. They take longer than a block of a few hundred replicas does.
    bare = getattr(modules[0], "current_callable", None) if len(modules) == 1 else None
    writes = any(node.is_impure() for node in graph.graph.nodes if node.op == "call_function")
    if bare is None or writes:
        return wrapped
    return lambda *tensors: bare(list(tensors))


def _cause(error: Exception) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    if "InvalidCxxCompiler" in repr(error) or "C++ compiler" in str(error):
        return "no working C++ compiler was found; install one, such as g++"
    first_line = str(error).strip().partition("\n")[0]
    return f"compiling it raised {type(error).__name__}: {first_line:.200}"


class _Bound:
    """A kernel with the captured tensors that follow its other arguments."""

    def __init__(self, kernel: Function, captured: list[Tensor]) -> None:
        self.kernel, self.captured = kernel, captured

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        return self.kernel(*tensors, *self.captured)


def _build_block(step: torch.fx.GraphModule, carried: int, inputs: list[Tensor]) -> Function:
    """Compile `repeat(step, carried, *inputs)`, unrolled as far as the size of `step` allows."""
    normals, *arguments = inputs

    def unroll_steps(step_count: int) -> tuple[torch.fx.GraphModule, list[Tensor]]:
        examples = [normals[:step_count], *arguments]
        return replace_scalars(unroll(step, carried, examples), normals.shape[1]), examples

    graph, examples = unroll_steps(1)
    step_count = count_unrolled_steps(graph.graph, len(normals))
    if step_count > 1:
        graph, examples = unroll_steps(step_count)
    return loop_kernel(_build(graph, examples), carried, step_count)


def _kernel(record: Trace, arguments: Sequence[Tensor], carried: int | None = None) -> _Bound:
    """Of the record itself, or given `carried`, of its repetition by `repeat`."""
    inputs = [tensor.detach() for tensor in (*arguments, *record.captured)]
    settings = (torch.get_num_threads(), torch.get_default_dtype())
    key = (record.graph.code, carried, *map(layout, inputs), settings)
    if key not in _kernels:
        graph = record.graph
        _kernels[key] = (
            _build(graph, inputs) if carried is None else _build_block(graph, carried, inputs)
        )
        if len(_kernels) > _MOST_KERNELS:
            _kernels.popitem(last=False)
    _kernels.move_to_end(key)
    return _Bound(_kernels[key], record.captured)


def _agree(
    actual: Sequence[Tensor],
    expected: Sequence[Tensor],
    tolerance: float,
    state: Sequence[Tensor] = (),
) -> bool:
    """Whether two lists of results are equal but for rounding. Non-finite values are ignored.

    Args:
        tolerance: the allowed error, as a fraction of each result's largest entry.
        state: the initial values of the first results. These are judged by their change, as even
            a wrong force moves a position by only a small fraction of its size.
    """
    for index, (a, b) in enumerate(zip(actual, expected, strict=True)):
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            return False
        if torch.equal(a, b):
            continue
        allowed = tolerance * b.abs()
        if index < len(state):
            rounding = MODEL_ROUNDING * torch.finfo(b.dtype).eps * b.abs()
            allowed = tolerance * (b - state[index]).abs() + rounding
        error, allowed = (t.where(b.isfinite(), 0.0).max() for t in ((a - b).abs(), allowed))
        if not bool(error <= allowed):
            return False
    return True


class Fuser:
    """Runs functions of one model compiled, or eagerly once that has proved impossible.

    Tracing and checking are not counted as force calls, as a resumed search repeats them. With
    `energy`, the functions may call `fast_energy` too.
    """

    warns = True  # whether a fallback gives a CompileWarning
    graph_size = 0  # of the model's coefficients, once `refresh` has traced them

    def __init__(self, dynamics: Dynamics, *, energy: bool = False) -> None:
        self.dynamics = dynamics
        self._energy = energy and dynamics.has_energy
        self.refused = False
        self._blocks: dict[Any, _Bound] = {}
        self._guard: Guard | None = None
        self._traced: Program | None = None  # what the model ran when the blocks were last dropped
        self._texts: set[str] = set()
        model = dynamics.model
        # These two have settled the scheme, so only the values behind them can still change.
        self._stiff = model.fast_operator is not None
        self._underdamped = getattr(model, "underdamped", False)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has tensors of its own, and so must find its kernels again."""
        return vars(self) | {"_blocks": {}, "_guard": None, "_traced": None}

    def _coefficients(self, x: Tensor, y: Tensor) -> list[Tensor]:
        dynamics = self.dynamics
        values = [dynamics.slow(x, y), dynamics.fast_drift(x, y), dynamics.diffusion(x, y)]
        if dynamics.model.noise_covariance is not None:
            values.append(dynamics.colour(y))
        return [*values, dynamics.energy(x, y)] if self._energy else values

    def _watched(self, x: Tensor, y: Tensor) -> list[Any]:
        """All that a step takes from the model: the coefficients, and what the schemes read."""
        model = self.dynamics.model
        values = [model.slow_drift(x, y), model.fast_drift(x, y), model.fast_diffusion(x, y)]
        if self._energy:
            values.append(model.fast_energy(x, y))
        for operator in (model.noise_covariance, self._stiff and model.fast_operator):
            if operator:
                values += [operator.shape, operator.mirrors, operator.eigenvalues(y)]
        if self._underdamped:
            values += [model.mass, model.friction, model.kT]
        return values

    def refresh(self, x: Tensor, y: Tensor) -> None:
        """Before a run at x (n,) and replicas y: follow whatever has changed in the model."""
        guard = self._guard
        if self.refused or (guard and (self.dynamics.sealed or guard.holds(self._watched))):
            return
        x, eps = self.dynamics.rows(x, y), self.dynamics.eps
        self._watched(x, y.contiguous())  # an error here is the model's, not the compiler's
        try:
            guard = Guard(self._watched, x, y, eps)
            if guard.steady and self._traced and guard.program.same_words(self._traced, eps):
                self._rebind(guard)
            else:
                self._start_afresh(guard)
            self._guard = guard
        except Exception as error:
            self._fall_back(error)

    def _rebind(self, guard: Guard) -> None:
        """The program is the same, but other tensors have taken the places of those it captured."""
        assert self._guard is not None
        pairs = zip(self._guard.program.captured, guard.program.captured, strict=True)
        heirs = {id(old): new for old, new in pairs}
        for block in self._blocks.values():
            block.captured = [heirs.get(id(tensor), tensor) for tensor in block.captured]

    def _start_afresh(self, guard: Guard) -> None:
        self._blocks.clear()
        record = trace(self._coefficients, guard.rows)
        self.graph_size = measure_graph_size(record.graph.graph)
        self._texts.add(record.graph.code)
        if len(self._texts) > _MOST_CHANGES:
            raise Untraceable("its constants keep changing; hold them in tensors")
        # An extension may write to a tensor unseen, which only the values on other rows show.
        found, expected = record.replay(*guard.other_rows), self._coefficients(*guard.other_rows)
        if not (guard.steady and _agree(found, expected, self.dynamics.eps**0.5)):
            raise Untraceable("it computes outside torch, or changes as it is called")
        self._traced = guard.program

    def run(self, name: str, function: Function, *arguments: Tensor) -> Sequence[Tensor]:
        """`function(*arguments)`, whose results need not be contiguous.

        The name stands for all that the function does besides calling the model. Its results are
        the next values of its first arguments.
        """
        inputs = [by_column(tensor) for tensor in arguments]

        def eager(*tensors: Tensor) -> Sequence[Tensor]:
            return function(*[tensor.contiguous() for tensor in tensors])

        def build() -> _Bound:
            record = trace(lambda *ts: [by_column(t) for t in eager(*ts)], inputs, fusible=True)
            return _kernel(record, inputs)

        kernel = self._checked(name, build, eager, inputs, inputs)
        return eager(*arguments) if kernel is None else kernel(*inputs)

    def block(
        self, step: Function, carried: int, *inputs: Tensor, kernel_row_count: int | None = None
    ) -> Function | None:
        """A kernel for `repeat(step, carried, *inputs)`, or None if there can be none.

        It takes its arguments laid out by `by_column`, and gives its results so. Only one step is
        traced to find it, which takes a search far less time than tracing them all.

        Args:
            kernel_row_count: asks for a kernel of a single step and this many rows, over which
                the replicas are tiled. It then takes normals for any number of steps.
        """
        replica_count = inputs[0].shape[1]
        row_count = kernel_row_count or replica_count

        def build() -> _Bound:
            normals, *arguments = select_replicas(inputs, 0, row_count)
            first = [tensor.contiguous() for tensor in (normals[:1], *arguments)]
            normals = normals[:1] if kernel_row_count else normals
            kernel = _kernel(trace(step, first, fusible=True), [normals, *arguments], carried)
            # Its results are its next arguments, of which it checks the strides but not the dtypes.
            state = kernel(normals, *arguments)[:carried]
            if [t.dtype for t in state] != [t.dtype for t in arguments[:carried]]:
                raise Untraceable("it no longer returns the dtype that it is given")
            kernel(normals, *state, *arguments[carried:])
            if row_count != replica_count:
                kernel.kernel = tile_kernel(kernel.kernel, len(inputs), row_count)
            return kernel

        eager = functools.partial(repeat, step, carried)
        return self._checked(step.__name__, build, eager, inputs, inputs[1 : 1 + carried])

    def _get_epsilon(self) -> float:
        """That of float32 if the model computes anything in it, even on float64 states."""
        uses_float32 = self._guard is not None and self._guard.program.uses_dtype(torch.float32)
        return torch.finfo(torch.float32).eps if uses_float32 else self.dynamics.eps

    def _checked(
        self,
        name: str,
        build: Callable[[], _Bound],
        eager: Function,
        inputs: Sequence[Tensor],
        state: Sequence[Tensor],
    ) -> Function | None:
        if self.refused:
            return None
        # A kernel does not check its arguments' dtypes: it would read their bytes as they are.
        key = (name, *[(tensor.shape, tensor.dtype, tensor.device) for tensor in inputs])
        if key not in self._blocks:
            expected = eager(*inputs)  # an error here is the model's, not the compiler's
            if not all(bool(tensor.isfinite().all()) for tensor in expected):
                return None  # any kernel would pass the comparison, which waits for the next run
            try:
                kernel = build()
                if not _agree(kernel(*inputs), expected, 10 * self._get_epsilon() ** 0.5, state):
                    raise Untraceable("its compiled steps differ from its eager ones")
            except Exception as error:
                self._fall_back(error)
                return None
            # The guard watches the layouts of its own tensors. An alias keeps that of any other.
            watched = set(map(id, self._guard.program.captured)) if self._guard else set()
            kernel.captured = [t if id(t) in watched else t.detach() for t in kernel.captured]
            self._blocks[key] = kernel
        return self._blocks[key]

    def _fall_back(self, error: Exception) -> None:
        self.refused = True
        model = self.dynamics.model
        if self.warns and model not in _warned:
            _warned.add(model)
            warnings.warn(
                f"{type(model).__name__} runs eagerly, not compiled, because {_cause(error)}. "
                "Only the speed is affected. Pass compile=False to skip the attempt.",
                CompileWarning,
                stacklevel=2,
            )
