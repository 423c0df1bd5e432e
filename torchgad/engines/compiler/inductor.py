"""A correction to the scheduler of Inductor, torch's compiler, while it builds our kernels.

Inductor lowers a scatter (`index_put`, `index_add`, the gradient of any indexing) to an in-place
update of a buffer, and orders the update before its readers through their dependencies. To fuse
two CPU loops of different ranks it recomputes those dependencies from the loop bodies, which name
only the buffer. A reader may then run before the update, and terms of a force are silently lost.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock


@contextlib.contextmanager
def preserve_mutation_order() -> Iterator[None]:
    """Make a scheduler node keep its dependencies on in-place updates when it is recomputed.

    This changes nothing in a release of torch that keeps them itself.
    """
    from torch._inductor.dependencies import MemoryDep
    from torch._inductor.scheduler import SchedulerNode
    from torch.compiler import config

    recompute = SchedulerNode.recompute_size_and_body

    def recompute_with_dependencies(node: Any, *arguments: Any, **options: Any) -> None:
        reads = node.read_writes.reads
        buffer_names = node.scheduler.mutation_real_name  # by the name of each update
        update_names = {
            buffer_names[read.name]: read.name
            for read in reads
            if isinstance(read, MemoryDep) and read.name in buffer_names
        }
        recompute(node, *arguments, **options)
        dependencies = node.read_writes.rename(update_names)
        for read in reads:
            if not isinstance(read, MemoryDep):  # an ordering constraint, which no loop body shows
                dependencies = dependencies.with_read(read)
        node.set_read_writes(dependencies)

    # The cache on disk may hold a kernel of the same graph that was built without this.
    cache_key_tag = f"{config.cache_key_tag} preserve_mutation_order"
    with (
        mock.patch.object(SchedulerNode, "recompute_size_and_body", recompute_with_dependencies),
        config.patch(cache_key_tag=cache_key_tag),  # type: ignore[attr-defined]
    ):
        yield
