"""`skcovprec krige`."""

import re
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.cli._cokrige import CokrigingJob, several_values
from skcovprec.cli._covariates import RasterCovariate, raster_covariates
from skcovprec.cli._data import Data, dialect_of, read_data
from skcovprec.cli._data_crs import georeferenced
from skcovprec.cli._dated_places import at_times, places_of_gaps, without_time
from skcovprec.cli._doubts import doubt_covariates, doubt_data
from skcovprec.cli._family import suits_logarithms
from skcovprec.cli._job import Job
from skcovprec.cli._latent import Rows
from skcovprec.cli._model_columns import model_order, require_same_counts
from skcovprec.cli._options import Covariate
from skcovprec.cli._places import (
    Places,
    open_places,
    places_of_cell,
    places_of_raster,
    places_of_table,
    read_layers,
)
from skcovprec.cli._targets import Targets, choose_targets
from skcovprec.cli._wording import REMEDY_FOR_EXTRAPOLATION
from skcovprec.estimators.report._data_notes import beyond_the_data
from skcovprec.io._dates import dates_from_days
from skcovprec.io._frames import Frame, same_crs
from skcovprec.io._geopackage import write_geopackage
from skcovprec.io._grid_mapping import with_crs
from skcovprec.io._layout import matching
from skcovprec.io._numbers import is_number
from skcovprec.io._paths import readable
from skcovprec.io._placement import placement_of
from skcovprec.io._raster_formats import raster_driver
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._table_writer import write_table
from skcovprec.plot import MapDisplay


def _add_covariates_of_model(job: Job) -> None:
    """Those of a saved model that are not given as rasters are columns of the same names."""
    given = job.options.covariates
    if job.model and all(covariate.path for covariate in given):
        names, stored = [covariate.name for covariate in given], job.model.covariates
        if len(names) < len(stored):
            others = [Covariate(name) for name in stored if not matching(names, name)]
            job.options.covariates = [*given, *others]


def _check_request(job: Job, data: Data, at_raster: bool) -> None:
    options = job.options
    require_same_counts(job.model, len(data.names), len(options.covariates))
    if data.covariates and options.at is None:
        name = next(iter(data.covariates))
        where = "in the gaps" if options.gaps else "on the grid of --cell"
        raise ValueError(
            f"The covariates ({', '.join(data.covariates)}) are not known {where}. "
            f"Give each as a raster, as in --covariates {name}={name}.tif, or use --at."
        )
    worded = [k for k in data.classes if not any(map(is_number, {*data.covariates[k]}))]
    if worded and at_raster:
        raise ValueError(
            f"The covariate {worded[0]!r} holds classes, and a raster has only numbers. Give "
            "--at as a table with that column."
        )
    if options.gaps and (options.times or options.at_crs or job.format == "GeoTIFF"):
        raise ValueError(
            "--gaps lists stations and times, so it takes no --times, --at-crs or .tif."
        )
    if options.keep and (at_raster or options.cell or job.format not in ("CSV", "GeoPackage")):
        raise ValueError(
            "--keep copies columns from a table given as --at to a .csv or .gpkg output."
        )
    for needs_map, what in (
        (job.format in ("GeoTIFF", "GeoPackage"), f"A {job.format}"),
        (options.within, "--within"),
        (options.at_crs, "--at-crs"),
        (any(covariate.path for covariate in options.covariates), "A raster as a covariate"),
    ):
        if needs_map and not data.is_map:
            raise ValueError(f"{what} needs two coordinates in space.")


def _settle_family(job: Job, data: Data) -> None:
    options = job.options
    if count := np.count_nonzero(data.sides):
        chooses = not (options.family or options.log) and options.warp in (None, "auto")
        first = data.name_row(int(np.flatnonzero(data.sides)[0]))
        how = data.inferred and f" {data.inferred},"
        reason = f"{count:,} value(s) of {data.name!r} are limits,{how} as on {first}"
        if data.inferred and options.family:
            job.say(f"{reason}.")
        job.use_family("gaussian", reason)
        if chooses and suits_logarithms(data.y):
            options.log = True
            job.say(
                "The values are positive and skewed, so --log is used. --warp none prevents it."
            )
    if options.log and data.y.min() <= 0:
        raise ValueError(
            f"--warp log needs positive values, and {data.name!r} has {data.y.min():g}."
        )
    if options.family == "classes" and np.ptp(data.y) == 0:
        raise ValueError(f"{data.name!r} has one class only. For presence data, add the absences.")
    job.expect(data.y, data.name, data.labels)


def _read(job: Job, rasters: list[RasterCovariate]) -> tuple[Data, Places]:
    options = job.options
    with warnings.catch_warnings():
        if options.gaps:  # Those rows are what is asked for.
            warnings.filterwarnings("ignore", f"Skipped .* in '{re.escape(options.value)}'[.]")
        data = read_data(options, dialect_of(options), job.model)
    _settle_family(job, data)
    at_raster = options.at is not None and bool(raster_driver(readable(options.at)))
    _check_request(job, data, at_raster)
    asked = (covariate.name for covariate in options.covariates if covariate.path is None)
    columns = {n: n if a.isdecimal() else a for n, a in zip(data.covariates, asked, strict=True)}
    untimed = without_time(data) if options.times else data
    layers = read_layers(job, untimed, list(columns.values())) if at_raster else []
    placements = [*map(placement_of, layers[:1]), *(r.surface.placement for r in rasters)]
    flat_only = options.estimator in ("circulant", "markov") or job.model is not None
    mapped = job.format != "CSV" or bool(placements or job.region)
    data = georeferenced(data, options, job.crs, placements, flat_only, mapped)
    doubt_data(options, data)
    if options.gaps:
        return data, places_of_gaps(job, data)
    if not options.times:
        return _with_places(job, data, layers, columns)
    untimed, places = _with_places(job, without_time(data), layers, columns)
    return replace(data, frame=untimed.frame), at_times(job, places, data)


def _with_places(
    job: Job, data: Data, layers: list[Any], columns: dict[str, str]
) -> tuple[Data, Places]:
    """Those of `--cell` or `--at`. Data of no known CRS take theirs."""
    options = job.options
    if options.at is None:
        if job.at_crs is not None and data.frame.crs is None:
            data = replace(data, frame=Frame(job.at_crs))
        return data, places_of_cell(job, data)
    if layers:
        return data, places_of_raster(layers, data, list(columns), options.at)
    table = open_places(options, dialect_of(options), data, list(columns.values()))
    places = places_of_table(job, table, data, columns)
    if job.format == "GeoTIFF" and places.grid is None:
        raise ValueError(
            f"The places in {options.at} are not the cells of a grid, so they make no GeoTIFF. "
            "Write .csv, .gpkg or .nc, or use --cell."
        )
    if data.frame.crs is None and places.frame.crs is not None:
        data = replace(data, frame=places.frame)
    return data, places


def _model_inputs(job: Job, data: Data, targets: Targets) -> tuple[Any, Any]:
    """The tables to fit and to predict: coordinates, then covariates, in a saved model's order."""
    order, covariates = list(range(len(data.names))), list(data.covariates)
    if job.model:
        # On the sphere the longitude is first, whatever it is called.
        fixed = 2 if job.options.lonlat else 0
        order[fixed:] = [
            fixed + k for k in model_order(job.model.coords[fixed:], data.names[fixed:])
        ]
        covariates = [covariates[k] for k in model_order(job.model.covariates, covariates)]

    def table(rows: Data | Targets) -> Any:
        points = rows.points
        if job.options.lonlat:
            points = data.frame.convert(points, data.frame.degrees)
        columns = {
            data.names[k]: dates_from_days(points[:, k]) if data.dated[k] else points[:, k]
            for k in order
        }
        frame = optional("pandas").DataFrame(columns | {k: rows.covariates[k] for k in covariates})
        return frame.astype(dict.fromkeys(data.classes, "category"))

    return table(data), table(targets)


def _as_points(places: Places, data: Data) -> Any:
    """The labels of a netCDF file of scattered places."""
    coords = {label: ("point", np.asarray(column)) for label, column in places.shown.items()}
    for k, label in zip(data.as_asked, places.shown, strict=False):
        if data.dated[k]:
            coords[label] = ("point", dates_from_days(places.points[:, k]))
    points = optional("xarray").DataArray(np.zeros(len(places.points)), coords, "point")
    return points if places.frame.crs is None else with_crs(points, places.frame.crs)


def _write(job: Job, data: Data, places: Places, results: Floats, path: str) -> None:
    if job.format in ("CSV", "GeoPackage"):
        rows = np.isfinite(results).any(axis=0) | places.listed
        table = job.outputs.table(results, places.shown)[rows]
        if job.format == "CSV":
            return write_table(table, path)
        return write_geopackage(table, places.points[rows], places.frame, path)
    if places.grid is None:
        raster = _as_points(places, data)
    else:
        raster, results = places.grid.copy(deep=False), places.on_grid(results)
    raster.attrs = {"long_name": data.name}
    write_raster(job.outputs.dataset(results, raster), path)


def _maps(job: Job, data: Data, places: Places, results: Floats) -> MapDisplay:
    """In the coordinates of the output."""
    shown = np.isfinite(results).any(axis=0)
    labels = [str(places.shown.columns[data.as_asked.index(k)]) for k in range(len(data.names))]
    labels = [f"{n} (days since 1970)" if d else n for n, d in zip(labels, data.dated, strict=True)]
    points = optional("pandas").DataFrame(places.points[shown], columns=labels)
    x = places.points[shown, 0]
    sites = places.frame.wrapped(
        data.frame.convert(data.points, places.frame), (x.min() + x.max()) / 2
    )
    return MapDisplay(*job.outputs.shown(results[:, shown]), points, sites=sites)


def run(options: Namespace) -> None:
    options.values = several_values(options)
    job = CokrigingJob(options) if options.values else Job(options)
    if raster_driver(readable(options.input)) not in (None, "netCDF", "Zarr"):
        raise ValueError(f"{options.input} is a raster. `skcovprec fill` fills its gaps.")
    _add_covariates_of_model(job)
    rasters = raster_covariates(options, job.nodata)
    data, places = _read(job, rasters)
    if job.format == "GeoTIFF":
        placement_of(places.grid).georeference()
    job.require_room(len(places.points), "Predict at fewer places.")
    data, targets = choose_targets(job, data, places, rasters)
    doubt_covariates(options, data, targets.covariates)
    data = job.with_values(data) if isinstance(job, CokrigingJob) else data
    X, X_target = _model_inputs(job, data, targets)
    job.say(
        f"Kriging {data.name!r} from {len(X):,} rows of {', '.join(X)} to {len(X_target):,} places."
    )
    if places.frame.crs and data.frame.crs and not same_crs(places.frame.crs, data.frame.crs):
        job.say(f"The data are in {data.frame.name}, and the places in {places.frame.name}.")
    results = np.full((job.outputs.n_layers, len(places.points)), np.nan)
    task = X_target, len(data.names), data.name, data.name_row
    if options.family:
        rows = Rows.read(options.family, X, data.y, data.sides, data.exposure, data.labels)
        results[:, targets.wanted] = job.krige_latent(rows, *task)
    else:
        results[:, targets.wanted] = job.krige(X, data.y, *task, data.noise)
        for remark in beyond_the_data(results[0, targets.wanted], data.y):
            job.say(f"{remark} {REMEDY_FOR_EXTRAPOLATION}")
    job.finish(
        lambda path: _write(job, data, places, results, path),
        lambda: _maps(job, data, places, results),
        data.name,
    )
