"""From a table of points to a map."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._progress import progress
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators._suggest import suggest_sites
from skcovprec.estimators.report._data_notes import beyond_the_data
from skcovprec.inference.laplace.families._table import FAMILIES
from skcovprec.io._dates import dates_from_days
from skcovprec.io._frames import Frame, same_crs
from skcovprec.io._geopackage import write_geopackage
from skcovprec.io._grid_mapping import with_crs
from skcovprec.io._in_memory import InMemory
from skcovprec.io._layout import matching
from skcovprec.io._numbers import is_number, warn_of_codes
from skcovprec.io._paths import readable
from skcovprec.io._placement import placement_of
from skcovprec.io._raster_formats import raster_driver
from skcovprec.io._raster_writer import output_format, write_raster
from skcovprec.io._table import unique_names
from skcovprec.io._table_writer import write_table
from skcovprec.io._tables import open_table
from skcovprec.mapping._barriers import with_barriers
from skcovprec.mapping._blocks import block_sides
from skcovprec.mapping._brief import length_unit
from skcovprec.mapping._covariates import RasterCovariate, raster_covariates
from skcovprec.mapping._data import Data, dialect_of, read_data
from skcovprec.mapping._data_crs import georeferenced
from skcovprec.mapping._dated_places import at_times, places_of_gaps, without_time
from skcovprec.mapping._doubts import doubt_covariates, doubt_data
from skcovprec.mapping._job import Job
from skcovprec.mapping._krige_chunks import Stream, streamed
from skcovprec.mapping._learned import with_marks
from skcovprec.mapping._map import Map, finish
from skcovprec.mapping._model_columns import model_order, require_same_counts
from skcovprec.mapping._options import Covariate, Options
from skcovprec.mapping._outputs import SeveralOutputs
from skcovprec.mapping._places import (
    Places,
    open_places,
    places_of_cell,
    places_of_raster,
    places_of_table,
    polygons_of,
    read_layers,
)
from skcovprec.mapping._rows import Rows
from skcovprec.mapping._sheets import sheets
from skcovprec.mapping._tables import printed
from skcovprec.mapping._targets import Targets, choose_targets
from skcovprec.mapping._zone_places import for_each_class, in_zones
from skcovprec.mapping._zones import zone_results
from skcovprec.rasters._fill import labelled_like


def _several_values(options: Options) -> list[str]:
    """The names in `value`. There are none if it is one column, whose name may hold commas."""
    if isinstance(options.value, list | tuple):
        names = list(map(str, options.value))
        options.value = ",".join(names)
        return names if len(names) > 1 else []
    options.value = str(options.value)
    names = [name.strip() for name in options.value.split(",")]
    if len(names) < 2 or not all(names):
        return []
    with suppress(ValueError):  # No sheet has that column, or the next reading says what is wrong.
        wanted = [*(options.coords or []), options.value]
        table = open_table(options.input, dialect_of(options), wanted, not options.coords)
        if matching(table.names, options.value):
            return []
    return names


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
        where = "in the gaps" if options.gaps else f"on the grid of {option('cell')}"
        raise ValueError(
            f"The covariates ({', '.join(data.covariates)}) are not known {where}. Give each as a "
            f"raster, as in {option('covariates', f'{name}={name}.tif')}, or use {option('at')}."
        )
    worded = [k for k in data.classes if not any(map(is_number, {*data.covariates[k]}))]
    if worded and at_raster:
        raise ValueError(
            f"The covariate {worded[0]!r} holds classes, and a raster has only numbers. Give "
            f"{option('at')} as a table with that column."
        )
    if options.gaps and (options.times or options.at_crs or job.format == "GeoTIFF"):
        raise ValueError(
            f"{option('gaps', True)} lists stations and times, so it takes no {option('times')}, "
            f"{option('at_crs')} or .tif."
        )
    for name in ("by", "weight"):
        if getattr(options, name) is not None:
            if at_raster or options.at is None:
                raise ValueError(f"{option(name)} needs a table or polygons as {option('at')}.")
            job.take("zones", f"{option(name)} asks for zones")
    if options.keep and (at_raster or options.cell or job.format in ("GeoTIFF", "netCDF")):
        raise ValueError(
            f"{option('keep')} copies columns from a table given as {option('at')} to a .csv or "
            ".gpkg output."
        )
    for needs_map, what in (
        (job.format in ("GeoTIFF", "GeoPackage"), f"A {job.format}"),
        (options.within, option("within")),
        (options.at_crs, option("at_crs")),
        (any(covariate.path for covariate in options.covariates), "A raster as a covariate"),
    ):
        if needs_map and not data.is_map:
            raise ValueError(f"{what} needs two coordinates in space.")


def _check_values(job: Job, data: Data) -> None:
    options = job.options
    if count := np.count_nonzero(data.sides):
        first = data.name_row(int(np.flatnonzero(data.sides)[0]))
        how = data.inferred and f" {data.inferred},"
        job.say(f"{count:,} value(s) of {data.name!r} are limits,{how} as on {first}.")
    if not options.values:
        first = data.name_row(int(np.argmax(data.y <= 0)))
        job.require_positive(
            data.y, f"of {data.name!r}", f", the first on {first} of {data.table.path}"
        )
    if options.family == "classes" and np.ptp(data.y) == 0:
        raise ValueError(f"{data.name!r} has one class only. For presence data, add the absences.")
    job.expect(data.y, data.name, data.labels)


def _read(job: Job, rasters: list[RasterCovariate], stream: Stream | None) -> tuple[Data, Places]:
    options = job.options
    data = read_data(options, dialect_of(options), job.model, stream.table if stream else None)
    data = replace(data, in_any_part=stream.in_any_part) if stream else data
    _check_values(job, data)
    at_raster = options.at is not None and bool(
        options.at.is_raster
        if isinstance(options.at, InMemory)
        else raster_driver(readable(options.at))
    )
    _check_request(job, data, at_raster)
    asked = (covariate.name for covariate in options.covariates if covariate.path is None)
    columns = {n: n if a.isdecimal() else a for n, a in zip(data.covariates, asked, strict=True)}
    untimed = without_time(data) if options.times else data
    layers = read_layers(job, untimed, list(columns.values())) if at_raster else []
    placements = [*map(placement_of, layers[:1]), *(r.surface.placement for r in rasters)]
    flat_only = options.estimator in ("circulant", "markov") or job.model is not None
    mapped = job.format != "CSV" or bool(placements or options.within or options.barriers)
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
    if (shapes := polygons_of(job, table, data)) is not None:
        job.take("zones", f"{options.at} has polygons, which are zones")
    # The data's classes that `by` names, such as years, each get all the places if these lack them.
    absent = [
        k
        for k in data.classes
        if options.by and matching([k], options.by) and not matching(table.names, columns[k])
    ]
    known = replace(data, covariates={k: x for k, x in data.covariates.items() if k not in absent})
    columns = {k: columns[k] for k in known.covariates}
    places = places_of_table(job, table, known, columns, shapes is not None)
    if data.frame.crs is None and places.frame.crs is not None:
        data = replace(data, frame=places.frame)
    if "zones" not in job.paths:
        return data, places
    if "clouds" in job.paths:
        raise ValueError(f"{job.paths['clouds']}, which rules out polygons as {option('at')}.")
    job.require_own_units("A zone")
    # Such classes and the times are kept apart in any case.
    timed = options.times and options.by and matching(options.coords or [], options.by)
    by = None if absent or (timed and not matching(data.names, options.by)) else options.by
    places = in_zones(job, table, places, data, shapes, by)
    return data, for_each_class(job, places, absent[0], data) if absent else places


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


def _variables(job: Job, data: Data) -> Any:
    """A column for each of a cokriging, in a saved model's order. NaN marks what a row lacks."""
    table, found = data.table, list(map(data.table.find, job.options.values))
    job.options.values = names = unique_names([table.names[j] for j in found])
    columns = {}
    for j, name in zip(found, names, strict=True):
        if found.count(j) > 1 or name in (*data.names, *data.covariates):
            raise ValueError(f"The column {table.names[j]!r} is asked for twice. Name each once.")
        columns[name] = column = table.numbers(j)[data.rows]
        if j != found[0]:
            warn_of_codes(column[~np.isnan(column)], f"The column {name!r}")
    job.outputs = SeveralOutputs(job.outputs.statistics, job.outputs.n_draws, tuple(names))
    order = model_order(job.model.values, names) if job.model else slice(None)
    return optional("pandas").DataFrame(columns).iloc[:, order]


def _rows(job: Job, data: Data, X: Any) -> Rows:
    y, sides, family = data.y, data.sides, FAMILIES.get(job.options.family)
    if family and family.discrete:  # A count under 5 is one of at most 4.
        y = np.select([sides == -2, sides == 2], [np.ceil(y) - 1, np.floor(y) + 1], y)
    y, censored = (
        _variables(job, data) if job.options.values else y,
        np.sign(sides) if sides.any() else None,
    )
    return Rows(
        X, y, len(data.names), data.name_row, data.noise, censored, data.exposure, data.labels
    )


def _require_geotiff(job: Job, places: Places) -> None:
    if places.grid is None:
        raise ValueError(
            f"The places in {job.options.at or 'the gaps'} are not the cells of a grid, so they "
            f"make no GeoTIFF. Write .csv, .gpkg or .nc, or use {option('cell')}."
        )
    placement_of(places.grid).georeference()


def _dataset(job: Job, data: Data, places: Places, results: Floats) -> Any:
    raster = _as_points(places, data) if places.grid is None else places.grid.copy(deep=False)
    raster.attrs, placed = (
        {"long_name": data.name},
        np.asarray if places.grid is None else places.on_grid,
    )
    dataset = job.dataset(placed(results), raster)
    if places.ranks is not None:
        title = "rank as a site for a new sample of {}"
        dataset["suggested"] = labelled_like(raster, placed(places.ranks[None])[0], title)
    return dataset


def _table(job: Job, places: Places, results: Floats) -> Any:
    table = job.outputs.table(results, places.shown)
    if places.ranks is not None:
        table.insert(
            table.shape[1], "suggested", optional("pandas").array(places.ranks, "Int64"), True
        )
    return table


def _result(job: Job, data: Data, places: Places, results: Floats) -> Any:
    """A table for places that were listed, with the index and any geometry that they came with."""
    if not places.listed:
        return _dataset(job, data, places, results)
    table, given = _table(job, places, results), getattr(job.options.at, "value", None)
    if given is None or not hasattr(given, "iloc"):
        return table
    given = given.iloc[places.rows]
    table.index = given.index
    if not hasattr(given, "geom_type"):
        return table
    return import_module("geopandas").GeoDataFrame(table, geometry=given.geometry.array)


def _write(job: Job, data: Data, places: Places, results: Floats, path: str) -> None:
    if (kind := output_format(path)) == "GeoTIFF":
        _require_geotiff(job, places)
    if kind in ("GeoTIFF", "netCDF"):
        return write_raster(_dataset(job, data, places, results), path)
    rows = np.isfinite(results).any(axis=0) | places.listed
    table = _table(job, places, results)[rows]
    if kind == "CSV":
        return write_table(table, path)
    if not data.is_map:
        raise ValueError("A GeoPackage needs two coordinates in space.")
    write_geopackage(table, places.points[rows], places.frame, path)


def _zones_as_given(job: Job, places: Places, table: Any) -> Any:
    """With their polygons if those came from GeoPandas."""
    assert places.zones is not None
    if places.zones.shapes is None or not hasattr(getattr(job.options.at, "value", None), "crs"):
        return table
    return import_module("geopandas").GeoDataFrame(
        table, geometry=places.zones.shapes, crs=places.frame.crs
    )


def _write_zones(data: Data, places: Places, table: Any, path: str) -> None:
    """In a GeoPackage, a zone of rows is a point at their middle."""
    assert places.zones is not None
    if output_format(path) == "CSV":
        return write_table(table, path)
    if not data.is_map:
        raise ValueError("A GeoPackage needs two coordinates in space.")
    numbers, shapes = places.zones.numbers, places.zones.shapes
    if shapes is None:
        shapes = optional("pandas").DataFrame(places.points).groupby(numbers).mean().to_numpy()
    write_geopackage(table, shapes, places.frame, path)


def _in_zones(
    job: Job, data: Data, places: Places, rows: Rows, X: Any, wanted: Bools, name: str
) -> Map:
    assert places.zones is not None
    estimator, n_names = job.fit(rows, X, name), places.zones.names.shape[1]
    with progress("kriging", job.bars):
        table, results = zone_results(job, estimator, X, places.zones, wanted)
    chief = [k for k, column in enumerate(table) if k >= n_names and "_above_" not in column]
    names = [*dict.fromkeys([0, n_names - 1])]
    job.show(printed("Zones", table.iloc[:, names + chief], len(names)))
    result, write = (
        partial(_zones_as_given, job, places, table),
        partial(_write_zones, data, places, table),
    )
    return finish(job, name, result, write, partial(sheets, job, data, places, results, wanted))


def _with_suggestions(job: Job, places: Places, results: Floats, wanted: Bools) -> Places:
    assert job.first is not None
    options, fit = job.options, job.first
    above = options.above[0] if options.above else None
    threshold = np.log(above) if options.log and above else above
    with progress("suggesting", job.bars):
        found = suggest_sites(fit.estimator, fit.targets, options.suggest, threshold)
    chosen, ranks = np.flatnonzero(wanted)[found], np.where(wanted, 0.0, np.nan)
    ranks[chosen] = 1 + np.arange(len(chosen))
    table = job.outputs.table(results[:, chosen], places.shown.iloc[chosen])
    table = table.iloc[:, : table.shape[1] - options.draws * (not options.values)]
    table.insert(0, "rank", ranks[chosen].astype(int), True)
    job.suggested = table, 1 + places.shown.shape[1]
    aim = "the map's variance" if above is None else f"the doubt about values above {above:g}"
    job.show(printed(f"Samples here would most lower {aim}", *job.suggested))
    return replace(places, ranks=ranks)


def krige_table(options: Options) -> Map:
    if sum([options.at is not None, options.cell is not None, options.gaps]) != 1:
        raise ValueError(
            f"Say where to predict, with exactly one of {option('at')}, {option('cell')} and "
            f"{option('gaps', True)}."
        )
    options.values = _several_values(options)
    job = Job(options)
    options.value = options.values[0] if options.values else options.value
    in_memory = isinstance(options.input, InMemory)
    if not in_memory and raster_driver(readable(options.input)) not in (None, "netCDF", "Zarr"):
        raise ValueError(f"{options.input} is a raster. `skcovprec fill` fills its gaps.")
    _add_covariates_of_model(job)
    rasters = raster_covariates(options, job.nodata)
    with streamed(job) as stream:
        return _krige(job, rasters, stream)


def _krige(job: Job, rasters: list[RasterCovariate], stream: Stream | None) -> Map:
    options, (data, places) = job.options, _read(job, rasters, stream)
    job.length_unit = length_unit(data.frame, options.lonlat)
    if job.format == "GeoTIFF":
        _require_geotiff(job, places)
    job.block = block_sides(job, data, places) if options.block else {}
    job.require_room(len(places.points), "Predict at fewer places.")
    data, targets = choose_targets(job, data, places, rasters)
    doubt_covariates(options, data, targets.covariates)
    X, X_target = _model_inputs(job, with_barriers(job, data), targets)
    rows, name = _rows(job, data, X), ", ".join(options.values) or data.name
    count = stream.n_rows if stream else len(X)
    where = f"{len(X_target):,} places" + (
        f" in {len(places.zones.names):,} zone(s)" if places.zones else ""
    )
    job.say(f"Kriging {name!r} from {count:,} rows of {', '.join(X)} to {where}.")
    if (options.suggest or 0) > len(X_target):
        raise ValueError(f"{option('suggest', options.suggest)} asks for more than the {where}.")
    if places.frame.crs and data.frame.crs and not same_crs(places.frame.crs, data.frame.crs):
        job.say(f"The data are in {data.frame.name}, and the places in {places.frame.name}.")
    if places.zones:
        return _in_zones(job, data, places, rows, X_target, targets.wanted, name)
    results = np.full((job.outputs.n_layers, len(places.points)), np.nan)
    if stream:
        results[:, targets.wanted] = stream.krige(data, rows, X_target, rasters)
    else:
        results[:, targets.wanted] = job.krige(rows, X_target, name)
        results = with_marks(job, results, targets.wanted, X_target)
    if not (options.family or options.values):
        for remark in beyond_the_data(results[0, targets.wanted], data.y):
            job.say(
                f"{remark} {option('max_distance')} or {option('within')} leaves places far from "
                "the sites empty."
            )
    if options.suggest:
        places = _with_suggestions(job, places, results, targets.wanted)
    done = job, data, places, results
    maps = partial(sheets, *done, targets.wanted)
    return finish(job, name, partial(_result, *done), partial(_write, *done), maps)
