"""A dataset as the pieces in which it is written."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


@dataclass(frozen=True, eq=False)
class Piece:
    """The `values` of the variable `name` at `spans`, which has a slice for each dimension."""

    name: Any
    spans: dict[Any, slice]
    values: Any


def template_of(dataset: Dataset) -> DataArray:
    """The variable of fewest dimensions, whose cells are those that all the variables share."""
    return min(dataset.values(), key=lambda variable: variable.ndim)


def pieces_of(dataset: Dataset) -> Iterator[Piece]:
    """Each variable whole if all are in memory, or else each Dask chunk once it is ready."""
    if any(variable.chunks for variable in dataset.values()):
        from skcovprec.distributed._stream import computed_chunks

        yield from (Piece(*chunk) for chunk in computed_chunks(dataset))
        return
    for name, variable in dataset.items():
        spans = {dim: slice(0, size) for dim, size in variable.sizes.items()}
        yield Piece(name, spans, variable.to_numpy())
