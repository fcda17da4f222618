"""`fill_gaps` on a Dask array."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer
from skcovprec.distributed._predict import krige_layer
from skcovprec.distributed._settings import require_servable
from skcovprec.distributed._survey import Survey
from skcovprec.distributed._wanted import wanted_cells
from skcovprec.distributed._wild import Screen, warn_of_wild, wild_cells, without
from skcovprec.rasters._covariates import Covariates
from skcovprec.rasters._fill import warn_of_empty_layers
from skcovprec.rasters._plane import Plane, cell_name
from skcovprec.rasters._scope import Scope
from skcovprec.rasters._statistics import Statistics

SIDE = 512  # Cells. A chunk of this side and its halo are kriged in a worker's 2 GB.
_SHORTEST = 16  # A narrower chunk would be nearly all halo.

Fitter = Callable[[Any, Survey], LayerModel]
_MOMENTS = Statistics()


def _in_workable_chunks(layer: Any) -> Any:
    """In the given chunks, unless one would not fit a worker, or they are mere strips."""
    sides = [
        sizes if min(_SHORTEST, sum(sizes)) <= max(sizes) <= SIDE and min(sizes) else SIDE
        for sizes in layer.chunks
    ]
    return layer.rechunk(tuple(sides))


def _only_where(filled: Any, layer: Any, wanted: Any, statistics: Statistics) -> Any:
    return np.where(wanted, filled, statistics.at_observed(layer))


def _fill_layer(
    layer: Any,
    fit: Fitter,
    scope: Scope | None,
    statistics: Statistics,
    wild: Screen | None,
    covariates: Covariates,
) -> tuple[Any, Survey]:
    wanted, sound, coding = wanted_cells(layer, scope) if scope else None, layer, None
    maps, meta = tuple(covariates.maps.values()), np.empty((0, 0, 0), layer.dtype)
    if covariates:
        seen = np.isfinite(layer)
        coding, seen, wanted = covariates.usable(seen, ~seen if wanted is None else wanted)
        sound = optional("dask.array").where(seen, layer, np.nan).astype(layer.dtype)
        sound, wanted = sound.rechunk(layer.chunks), wanted.rechunk(layer.chunks)
    survey = Survey.of(sound, wanted, coding, maps)
    if not (survey.n_observed and survey.n_gaps):
        shape = {"new_axis": 0, "chunks": ((len(statistics),), *layer.chunks), "meta": meta}
        return layer.map_blocks(statistics.at_observed, **shape), survey
    if wild and len(cells := wild_cells(sound, survey, wild)):
        warn_of_wild(cells, wild.name)
        wanted, sound = ~np.isfinite(layer) if wanted is None else wanted, without(sound, cells)
        survey = Survey.of(sound, wanted, coding, maps)
    filled = krige_layer(sound, survey, fit(sound, survey), statistics)
    if wanted is not None:
        # A chunk with any gap that is wanted has all its gaps kriged.
        filled = filled.map_blocks(_only_where, layer, wanted, statistics=statistics, meta=meta)
    return filled, survey


def fill_chunked_layers(
    values: Any,
    fit: Fitter,
    scope: Scope | None = None,
    statistics: Statistics = _MOMENTS,
    wild: Screen | None = None,
    covariates: Covariates | None = None,
) -> Any:
    """The `statistics` along a new first axis. Each layer is fitted now, and kriged lazily.

    If `wild` is given, lone wild values are not used as data, and a warning names them.
    """
    filled, n_empty = [], 0
    for index in np.ndindex(values.shape[:-2]):
        layer = _in_workable_chunks(values[index])
        results, survey = _fill_layer(
            layer, fit, scope, statistics, wild, covariates or Covariates()
        )
        filled.append(results)
        n_empty += not survey.n_observed
    warn_of_empty_layers(n_empty, len(filled))
    if values.ndim == 2:
        return filled[0]
    return optional("dask.array").stack(filled, axis=1).reshape(len(statistics), *values.shape)


def fill_chunks(
    values: Any,
    plane: Plane,
    estimator: Any,
    scope: Scope | None,
    statistics: Statistics,
    covariates: Covariates,
) -> Any:
    """The `statistics` by this estimator, along a new first axis and in the chunks of `values`."""
    if values.ndim < 2:
        raise ValueError("Only a map is filled by chunk. Load a series first, with .compute().")
    require_servable(estimator)

    def fit(layer: Any, survey: Survey) -> LayerModel:
        return fit_layer(layer, survey, Pilot.of(layer, survey, plane), plane, estimator)

    wild = Screen.of(estimator.outliers, estimator.warp, partial(cell_name, ["y", "x"], plane.axes))
    filled = fill_chunked_layers(values, fit, scope, statistics, wild, covariates)
    return filled.rechunk((-1, *values.chunks))
