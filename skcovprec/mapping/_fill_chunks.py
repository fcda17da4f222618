"""Filling each layer of a raster by chunk."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._extras import optional
from skcovprec.distributed._fill import fill_chunked_layers
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer
from skcovprec.distributed._settings import independent_columns
from skcovprec.distributed._survey import Survey
from skcovprec.distributed._wild import Screen
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.mapping._estimator import make_estimator, outliers_of
from skcovprec.mapping._job import Job
from skcovprec.mapping._rows import Rows
from skcovprec.rasters._covariates import Covariates
from skcovprec.rasters._fill import as_layers
from skcovprec.rasters._plane import Plane, axis_values, cell_name
from skcovprec.rasters._scope import Scope


def fill_by_chunk(
    job: Job, raster: Any, plane: Plane, scope: Scope | None, covariates: Covariates, name: str
) -> Any:
    """The outputs as one lazy array. The model is validated on its pilot window."""
    options, layers = job.options, as_layers(raster)
    values, pd = layers.data, optional("pandas")
    names, da = list(map(str, layers.dims[:-3:-1])), optional("dask.array")

    def fit(layer: Any, survey: Survey) -> LayerModel:
        job.say(f"Filling {survey.n_gaps:,} of the {layer.size:,} cells of a layer of {name!r}.")
        pilot = Pilot.of(layer, survey, plane)
        warn_of_codes(np.exp(pilot.y).round(6) if options.log else pilot.y, options.input)
        warn_of_zeros(survey.sample, options.input)
        rows = Rows(pd.DataFrame(pilot.X, columns=names), pilot.y)
        with job.fitting():
            model = fit_layer(
                layer, survey, pilot, plane, make_estimator(options, job.model, rows, survey.sample)
            )
        known, wanted = map(model.space.rows, (pilot.cells, pilot.gaps))
        kept = [0, 1, *2 + independent_columns(known)]
        X, targets = (
            pd.DataFrame(x.X, columns=[*names, *survey.coding.labels]).iloc[:, kept]
            for x in (known, wanted)
        )
        rows = replace(rows, X=X)
        with warnings.catch_warnings(action="ignore"):  # It need not hold of the whole layer.
            window = rows.fit(clone(model.estimator).set_params(coords=[0, 1]), targets)
        found = job.fitted(window, rows, targets, name)
        describe = partial(model.summary, survey)
        job.record(replace(found, name=f"{found.name} in one window", describe=describe))
        return model

    axes, statistics = (
        tuple(axis_values(layers, d) for d in layers.dims[-2:]),
        job.outputs.statistics,
    )
    warp = job.model.estimator.warp if job.model else "auto"
    warp = None if options.log or options.warp == "none" else options.warp or warp
    wild = Screen.of(outliers_of(options, job.model), warp, partial(cell_name, names[::-1], axes))
    field = np.log(values) if options.log else values
    filled = fill_chunked_layers(field, fit, scope, statistics, wild, covariates)
    if options.log:
        return da.where(np.isfinite(values), statistics.at_observed(values), filled)
    return filled
