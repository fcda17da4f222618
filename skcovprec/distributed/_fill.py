"""`fill_gaps` on a Dask array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer, require_servable
from skcovprec.distributed._predict import as_observed, krige_layer
from skcovprec.distributed._survey import Survey
from skcovprec.distributed._wanted import wanted_cells
from skcovprec.rasters._fill import warn_of_empty_layers
from skcovprec.rasters._plane import Plane
from skcovprec.rasters._scope import Scope

SIDE = 512  # Cells. A chunk of this side and its halo are kriged in a worker's 2 GB.
_SHORTEST = 16  # A narrower chunk would be nearly all halo.

Fitter = Callable[[Any, Survey], LayerModel]


def _in_workable_chunks(layer: Any) -> Any:
    """In the given chunks, unless one would not fit a worker, or they are mere strips."""
    sides = [
        sizes if min(_SHORTEST, sum(sizes)) <= max(sizes) <= SIDE and min(sizes) else SIDE
        for sizes in layer.chunks
    ]
    return layer.rechunk(tuple(sides))


def _only_where(filled: Any, layer: Any, wanted: Any) -> Any:
    return np.where(wanted | np.isfinite(layer), filled, np.nan).astype(layer.dtype)


def _fill_layer(layer: Any, fit: Fitter, scope: Scope | None) -> tuple[Any, Survey]:
    wanted = wanted_cells(layer, scope) if scope else None
    survey = Survey.of(layer, wanted)
    if not (survey.n_observed and survey.n_gaps):
        shape = {"new_axis": 0, "chunks": ((2,), *layer.chunks), "dtype": layer.dtype}
        return layer.map_blocks(as_observed, **shape), survey
    filled = krige_layer(layer, survey, fit(layer, survey))
    if wanted is not None:
        # A chunk with any gap that is wanted has all its gaps kriged.
        filled = filled.map_blocks(_only_where, layer, wanted, dtype=layer.dtype)
    return filled, survey


def fill_chunked_layers(values: Any, fit: Fitter, scope: Scope | None = None) -> Any:
    """Mean and std along a new first axis. Each layer is fitted now, and kriged lazily."""
    filled, n_empty = [], 0
    for index in np.ndindex(values.shape[:-2]):
        results, survey = _fill_layer(_in_workable_chunks(values[index]), fit, scope)
        filled.append(results)
        n_empty += not survey.n_observed
    warn_of_empty_layers(n_empty, len(filled))
    if values.ndim == 2:
        return filled[0]
    return optional("dask.array").stack(filled, axis=1).reshape(2, *values.shape)


def fill_chunks(values: Any, plane: Plane, estimator: Any, scope: Scope | None) -> Any:
    """Mean and std by this estimator, along a new first axis and in the chunks of `values`."""
    if values.ndim < 2:
        raise ValueError("Only a map is filled by chunk. Load a series first, with .compute().")
    require_servable(estimator)

    def fit(layer: Any, survey: Survey) -> LayerModel:
        return fit_layer(layer, survey, Pilot.of(layer, survey, plane), plane, estimator)

    return fill_chunked_layers(values, fit, scope).rechunk(((2,), *values.chunks))
