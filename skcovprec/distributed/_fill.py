"""`fill_gaps` on a Dask array."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer, require_servable
from skcovprec.distributed._predict import as_observed, krige_layer
from skcovprec.distributed._survey import Survey
from skcovprec.rasters._plane import Plane

SIDE, _SHORTEST = 512, 16

Fitter = Callable[[Any, Survey], LayerModel]


def _workable(layer: Any) -> Any:
    """In the given chunks, unless one would not fit a worker, or they are mere strips."""
    sides = [
        sizes if min(_SHORTEST, sum(sizes)) <= max(sizes) <= SIDE and min(sizes) else SIDE
        for sizes in layer.chunks
    ]
    return layer.rechunk(tuple(sides))


def fill_chunked_layers(values: Any, fit: Fitter) -> Any:
    """Mean and std along a new first axis. Each layer is fitted now, and kriged lazily."""
    filled, empty = [], 0
    for index in np.ndindex(values.shape[:-2]):
        layer = _workable(values[index])
        survey = Survey.of(layer)
        empty += not survey.n_observed
        if survey.n_observed and survey.n_gaps:
            filled.append(krige_layer(layer, survey, fit(layer, survey)))
        else:
            shape = {"new_axis": 0, "chunks": ((2,), *layer.chunks), "dtype": layer.dtype}
            filled.append(layer.map_blocks(as_observed, **shape))
    if empty == len(filled):
        raise ValueError("The raster has no observed cell to fill its gaps from.")
    if empty:
        warnings.warn(f"{empty} layer(s) have no observed cell, and stay empty.", stacklevel=4)
    if values.ndim == 2:
        return filled[0]
    return optional("dask.array").stack(filled, axis=1).reshape(2, *values.shape)


def fill_chunks(values: Any, plane: Plane, estimator: Any) -> Any:
    """The same for one estimator, and in the chunks of `values`."""
    if values.ndim < 2:
        raise ValueError("Only a map is filled by chunk. Load a series first, with .compute().")
    require_servable(estimator)

    def fit(layer: Any, survey: Survey) -> LayerModel:
        return fit_layer(layer, survey, Pilot.of(layer, survey, plane), plane, estimator)

    return fill_chunked_layers(values, fit).rechunk(((2,), *values.chunks))
