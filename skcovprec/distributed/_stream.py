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


def _results(tasks: list[Any]) -> Iterator[tuple[int, Any]]:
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


def computed_pieces(dataset: Any, dims: tuple[Any, ...]) -> Iterator[tuple[dict[Any, slice], Any]]:
    """Where each chunk along `dims` lies, and the dataset there, as they become ready."""
    sizes = next(variable.chunksizes for variable in dataset.values() if variable.chunks)
    dataset = dataset.chunk({dim: sizes[dim] if dim in dims else -1 for dim in dataset.dims})
    cuts = {d: [slice(*e) for e in pairwise(accumulate(sizes[d], initial=0))] for d in dims}
    places = [dict(zip(dims, at, strict=True)) for at in np.ndindex(*map(len, cuts.values()))]
    # Fusing each variable's graph apart would krige a chunk once for each.
    blocks = [(v.dims, v.data.to_delayed(optimize_graph=False)) for v in dataset.values()]
    gather = optional("dask").delayed(list)
    tasks = [gather([b[tuple(at.get(d, 0) for d in own)] for own, b in blocks]) for at in places]
    for done, (number, arrays) in enumerate(_results(tasks), 1):
        where = {dim: cuts[dim][k] for dim, k in places[number].items()}
        yield where, dataset.isel(where).copy(data=dict(zip(dataset, arrays, strict=True)))
        advance(f"chunk {done:,} of {len(tasks):,}")
