"""Bringing a chunked dataset to this process a piece at a time."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from joblib import cpu_count

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._progress import advance


def as_they_finish(tasks: list[Any]) -> Iterator[tuple[int, Any]]:
    """Each task's number and result. The cluster forgets a result once it has been taken."""
    client = None
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            client = distributed.default_client()
    if client is None:
        for batch in spans(len(tasks), 8 * cpu_count()):
            results = optional("dask").compute(*tasks[batch], optimize_graph=False)
            yield from enumerate(results, batch.start)
        return
    pending = {future: k for k, future in enumerate(client.compute(tasks, optimize_graph=False))}
    try:
        for future in optional("distributed").as_completed(pending):
            yield pending.pop(future), future.result()
            future.release()
    finally:
        client.cancel(list(pending))


def _gathered(variables: dict[Any, Any]) -> Iterator[tuple[dict[Any, slice], Any]]:
    """For variables of the same dimensions: where each chunk lies, and a task for its arrays."""
    sizes = next((v.chunksizes for v in variables.values() if v.chunks), None)
    first = next(iter(variables.values()))
    sizes = {dim: sizes[dim] if sizes else (first.sizes[dim],) for dim in first.dims}
    cuts = {d: [slice(*ends) for ends in pairwise(accumulate(sizes[d], initial=0))] for d in sizes}
    # Fusing each variable's graph apart would krige a chunk once for each.
    blocks = {
        name: (v.dims, v.chunk(sizes).data.to_delayed(optimize_graph=False))
        for name, v in variables.items()
    }
    gather = optional("dask").delayed(list)
    for index in np.ndindex(*map(len, cuts.values())):
        at = dict(zip(cuts, index, strict=True))
        task = gather([each[tuple(at[dim] for dim in dims)] for dims, each in blocks.values()])
        yield {dim: cuts[dim][k] for dim, k in at.items()}, task


def computed_chunks(dataset: Any) -> Iterator[tuple[Any, dict[Any, slice], Any]]:
    """The variable's name, the place and the values of each chunk, as they become ready.

    Variables of the same dimensions are computed together, since they may share their work.
    """
    groups: dict[frozenset[Any], dict[Any, Any]] = {}
    for name, array in dataset.items():
        groups.setdefault(frozenset(array.dims), {})[name] = array.variable
    jobs = [(group, *chunk) for group in groups.values() for chunk in _gathered(group)]
    for done, (number, arrays) in enumerate(as_they_finish([task for _, _, task in jobs]), 1):
        group, where, _ = jobs[number]
        for (name, variable), values in zip(group.items(), arrays, strict=True):
            yield name, {dim: where[dim] for dim in variable.dims}, values
        advance(f"chunk {done:,} of {len(jobs):,}")
