"""`skcovprec fill` on a station × time file."""

import warnings
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.cli._doubts import doubt_stations
from skcovprec.cli._fill_request import refuse_non_positive
from skcovprec.cli._job import Job
from skcovprec.cli._latent import Rows
from skcovprec.cli._model_columns import model_order, require_same_counts
from skcovprec.cli._places import assign_crs
from skcovprec.io._dates import as_numbers, label_text
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._station_series import is_time, positions_among
from skcovprec.io._table_writer import write_table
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
    for refused, what in (
        (job.format not in ("netCDF", "CSV"), f"a {job.format}"),
        (options.covariates, "--covariates"),
        (options.within, "--within"),
        (options.max_distance, "--max-distance"),
        (options.plot, "--plot"),
        (options.chunk or options.scheduler, "--chunk or --scheduler"),
        (options.across and not matching([str(names[2])], options.across), "that --across"),
    ):
        if refused:
            raise ValueError(
                f"{options.input} holds time series at stations, which rules out {what}. "
                "`skcovprec krige` maps them, and its --gaps fills them as a table."
            )
    require_same_counts(job.model, 3, 0)
    found = positions_among(raster.coords, crs_of(raster))
    assert found is not None
    if options.lonlat and found[1].crs is not None and not found[1].is_geographic:
        raise ValueError(f"The stations of {options.input} are not in degrees. Leave out --lonlat.")
    flat_only = options.estimator in ("circulant", "markov") or job.model is not None
    options.lonlat |= found[1].is_geographic and not flat_only


def _write(job: Job, raster: Any, names: list[Any], results: Floats, path: str) -> None:
    if job.format == "netCDF":
        return write_raster(job.outputs.dataset(results, raster), path)
    layers = as_layers(raster)
    labels = [*(k for k, v in layers.coords.items() if v.ndim and k not in names), *names]
    columns = {k: layers[k].variable.set_dims(dict(layers.sizes)).values.ravel() for k in labels}
    shown = optional("pandas").DataFrame(columns)
    write_table(job.outputs.table(results.reshape(len(results), -1), shown), path)


def fill_stations(job: Job, file: RasterFile, names: list[Any]) -> None:
    """One model of space and time serves all the gaps. `names` are `station_coordinates`."""
    options = job.options
    file.lazy = assign_crs(file.lazy, job.crs, options.input, "--crs")
    _check(job, file.lazy, names)
    raster = file.read()
    layers, name = as_layers(raster), str(raster.name)
    refuse_non_positive(job, layers)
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
            raise ValueError(f"--save-model needs gaps to fill, and {options.input} has none.")
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give --nodata.",
            stacklevel=2,
        )
    elif options.family:
        data = Rows.read(options.family, rows(sites), y, np.zeros(len(y)))
        results[:, gaps] = job.krige_latent(data, rows(gaps), 3, name, name_row)
    else:
        results[:, gaps] = job.krige(rows(sites), y, rows(gaps), 3, name, name_row)
    results = results.reshape(-1, *layers.shape)
    job.finish(lambda path: _write(job, raster, names, results, path), lambda: None, name)
