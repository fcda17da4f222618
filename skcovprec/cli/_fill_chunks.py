"""The layers of `skcovprec fill`, on a cluster."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._progress import progress
from skcovprec.cli._estimator import make_estimator, screens_outliers
from skcovprec.cli._fill_request import coordinate_order, gaps_in_scope, refuse_non_positive
from skcovprec.cli._fill_stack import fill_across
from skcovprec.cli._job import Job
from skcovprec.cli._wording import with_flags
from skcovprec.distributed._cluster import connect
from skcovprec.distributed._fill import SIDE, fill_chunked_layers
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer
from skcovprec.distributed._survey import Survey
from skcovprec.distributed._wild import Screen
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._placement import fitting_plane
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.plot._maps import MapDisplay
from skcovprec.rasters._fill import as_layers, fit_for
from skcovprec.rasters._plane import Plane, axis_values, map_dims
from skcovprec.rasters._rewording import cell_name, reworded
from skcovprec.rasters._scope import Scope


def _fill_on_cluster(job: Job, layers: Any, plane: Plane, scope: Scope | None, name: str) -> Any:
    """The outputs as one lazy array. The model is validated on its pilot window."""
    options, values = job.options, layers.data
    names, da = list(map(str, layers.dims[:-3:-1])), optional("dask.array")

    def fit(layer: Any, survey: Survey) -> LayerModel:
        job.say(f"Filling {survey.n_gaps:,} of the {layer.size:,} cells of a layer of {name!r}.")
        pilot = Pilot.of(layer, survey, plane)
        warn_of_codes(np.exp(pilot.y).round(6) if options.log else pilot.y, options.input)
        warn_of_zeros(survey.sample, options.input)
        X, targets = (
            optional("pandas").DataFrame(a, columns=names) for a in (pilot.X, pilot.targets)
        )
        estimator = make_estimator(options, job.model, X, pilot.y, survey.sample)
        with progress("fitting", job.bars):
            model = fit_layer(layer, survey, pilot, plane, estimator)
        job.say_model(with_flags(model.summary(survey)), name)
        with warnings.catch_warnings():  # What holds of the window need not hold of the layer.
            warnings.simplefilter("ignore")
            window = fit_for(model.estimator, X, pilot.y, targets).set_params(coords=[0, 1])
        job.assess(window, X, pilot.y, targets, name, where=" in one window")
        return model

    axes, statistics = (
        tuple(axis_values(layers, d) for d in layers.dims[-2:]),
        job.outputs.statistics,
    )
    outliers = "downweight" if screens_outliers(options, job.model) else "keep"
    warp = None if options.log or options.warp == "none" else options.warp or "auto"
    wild = Screen.of(outliers, warp, partial(cell_name, names[::-1], axes))
    with reworded(job.in_own_terms):
        field = np.log(values) if options.log else values
        filled = fill_chunked_layers(field, fit, scope, statistics, wild)
    if options.log:
        return da.where(np.isfinite(values), statistics.at_observed(values), filled)
    return filled


def _written_maps(job: Job, raster: Any) -> MapDisplay:
    """Every so many cells of the output's first layer, which may be too large to hold."""
    n_layers = raster.size // math.prod(raster.sizes[dim] for dim in map_dims(raster))
    maps = []
    for variable in ("mean", "std") if job.format == "netCDF" else (1, n_layers + 1):
        file = RasterFile(job.options.output, variable)
        dims = map_dims(file.lazy)
        step = slice(None, None, 1 + max(file.lazy.shape) // 1500)
        file.lazy = file.lazy.isel({dim: step if dim in dims else 0 for dim in file.lazy.dims})
        maps.append(file.read())
    return MapDisplay(maps[0], maps[1].where(maps[1] > 0))


def fill_by_chunk(job: Job, file: RasterFile, name: str, why: str) -> None:
    options, dims = job.options, map_dims(file.lazy)
    n_layers = file.lazy.size // math.prod(file.lazy.sizes[dim] for dim in dims)
    for refused, what in (
        (options.family, f"--family {options.family}"),
        (options.draws, "--draws"),
        (options.covariates, "--covariates"),
        (job.format == "CSV", "a .csv output"),
        (job.format == "GeoPackage", "a .gpkg output"),
        (options.estimator not in (None, "auto", "exact"), f"--estimator {options.estimator}"),
        (options.save_model and n_layers > 1, "--save-model with several layers"),
        (coordinate_order(job, file.lazy) != [0, 1], "a --model that has y before x"),
    ):
        if refused:
            raise ValueError(f"{why}, so it is filled by chunk, which rules out {what}.")
    plane = fitting_plane(file.lazy, options.lonlat)
    scope = None if options.across else gaps_in_scope(job, file.lazy, plane)
    with connect(options.scheduler, options.jobs) as client:
        job.say(f"{why}. It is filled by chunk, on {len(client.nthreads())} worker(s).")
        sides = {
            dim: min(options.chunk or SIDE, SIDE) if dim in dims else 1 for dim in file.lazy.dims
        }
        raster = file.read(sides)
        refuse_non_positive(job, raster)
        if options.across:
            results = fill_across(job, raster, name)
        else:
            results = _fill_on_cluster(job, as_layers(raster), plane, scope, name)

        def write(path: str) -> None:
            with progress("kriging", job.bars):
                write_raster(job.outputs.dataset(results, raster), path)

        job.finish(write, lambda: _written_maps(job, raster), name)
