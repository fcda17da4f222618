"""Filling the gaps of an array of stations × times."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.io._dates import as_numbers, label_text
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._raster_writer import output_format, write_raster
from skcovprec.io._station_series import is_time, positions_among
from skcovprec.io._table_writer import write_table
from skcovprec.mapping._doubts import doubt_stations
from skcovprec.mapping._job import Job
from skcovprec.mapping._map import Map, finish
from skcovprec.mapping._model_columns import model_order, require_same_counts
from skcovprec.mapping._places import assign_crs
from skcovprec.mapping._rows import Rows
from skcovprec.rasters._fill import as_layers
from skcovprec.rasters._plane import layer_times


def station_coordinates(raster: Any) -> list[Any] | None:
    """The names of x, y and the time, if the array has a row for each of some placed stations."""
    if raster.ndim != 2 or (found := positions_among(raster.coords, None)) is None:
        return None
    (other,) = set(raster.dims) - set(raster[found[0][0]].dims)
    times = [k for k, v in raster.coords.items() if v.dims == (other,) and is_time(v)]
    return [*found[0], other if other in times else times[0]] if times else None


def _check(job: Job, raster: Any, names: list[Any]) -> None:
    options = job.options
    why = f"{options.input} holds time series at stations"
    remedy = f"`skcovprec krige` maps them, and its {option('gaps', True)} fills them as a table."
    job.take("stations", why, remedy)
    if options.chunk or options.scheduler:
        raise ValueError(
            f"{why}, which rules out {option('chunk')} or {option('scheduler')}. {remedy}"
        )
    if options.across and not matching([str(names[2])], options.across):
        raise ValueError(f"{why}, which rules out that {option('across')}. {remedy}")
    require_same_counts(job.model, 3, 0)
    found = positions_among(raster.coords, crs_of(raster))
    assert found is not None
    if options.lonlat and found[1].crs is not None and not found[1].is_geographic:
        raise ValueError(
            f"The stations of {options.input} are not in degrees. Leave out "
            f"{option('lonlat', True)}."
        )
    flat_only = options.estimator in ("circulant", "markov") or job.model is not None
    options.lonlat |= found[1].is_geographic and not flat_only


def _write(job: Job, raster: Any, names: list[Any], results: Floats, path: str) -> None:
    if output_format(path) == "netCDF":
        return write_raster(job.dataset(results, raster), path)
    layers = as_layers(raster)
    labels = [*(k for k, v in layers.coords.items() if v.ndim and k not in names), *names]
    columns = {k: layers[k].variable.set_dims(dict(layers.sizes)).values.ravel() for k in labels}
    shown = optional("pandas").DataFrame(columns)
    write_table(job.outputs.table(results.reshape(len(results), -1), shown), path)


def fill_stations(job: Job, file: RasterFile, names: list[Any]) -> Map:
    """One model of space and time serves all the gaps. `names` are `station_coordinates`."""
    options = job.options
    file.lazy = assign_crs(file.lazy, job.crs, options.input, option("crs"))
    _check(job, file.lazy, names)
    raster = file.read()
    layers, name = as_layers(raster), str(raster.name)
    job.require_positive(layers, f"cells of {options.input}")
    columns = {
        str(k): layers[k].variable.set_dims(dict(layers.sizes)).values.ravel() for k in names
    }
    if columns[str(names[2])].dtype.kind not in "Miuf":
        days = layers[names[2]].variable.copy(data=layer_times(layers, names[2]))
        columns[str(names[2])] = days.set_dims(dict(layers.sizes)).values.ravel()
    table, values = optional("pandas").DataFrame(columns), layers.to_numpy().ravel()
    if job.model and not options.lonlat:
        table = table.iloc[:, model_order(job.model.coords, list(table))]
    placed, seen = table.notna().all(axis=1).to_numpy(), np.isfinite(values)
    sites, gaps = np.flatnonzero(placed & seen), np.flatnonzero(placed & ~seen)
    if not len(sites):
        raise ValueError(f"{options.input} has no value of {name!r} with a place and a time.")
    if not placed.all():
        warnings.warn(
            f"{np.sum(~placed):,} cells of {options.input} have no place or no time. They are "
            "neither used nor filled.",
            stacklevel=2,
        )
    job.expect(values, options.input)
    job.require_room(values.size, "")
    results, y = job.outputs.at_observed(values), values[sites].astype(float)
    warn_of_codes(y, options.input)

    def name_row(row: int) -> str:
        return "the report " + " ".join(
            f"{k}={label_text(table[k].iloc[sites[row]])}" for k in table
        )

    doubt_stations(options, as_numbers(table.iloc[sites][list(columns)]), y, name, name_row)

    def rows(chosen: Ints) -> Any:
        return table.iloc[chosen].reset_index(drop=True)

    job.say(f"Filling {len(gaps):,} of the {values.size:,} reports of {name!r}, in space and time.")
    if not len(gaps):
        if options.save_model:
            raise ValueError(
                f"{option('save_model')} needs gaps to fill, and {options.input} has none."
            )
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give "
            f"{option('nodata')}.",
            stacklevel=2,
        )
    else:
        results[:, gaps] = job.krige(Rows(rows(sites), y, 3, name_row), rows(gaps), name)
    results = results.reshape(-1, *layers.shape)
    data, write = (
        partial(job.dataset, results, raster),
        partial(_write, job, raster, names, results),
    )
    return finish(job, name, data, write, list)
