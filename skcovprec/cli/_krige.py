"""`skcovprec krige`."""

import math
import re
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.cli._estimator import require_same_columns
from skcovprec.cli._job import Job
from skcovprec.cli._places import (
    Places,
    assign_crs,
    cell_axes,
    places_of_axes,
    places_of_raster,
    places_of_table,
    result_dataset,
)
from skcovprec.io._georeference import crs_of, parse_crs, with_crs
from skcovprec.io._paths import readable
from skcovprec.io._raster_reader import raster_driver
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._tables import Dialect, Table, write_table
from skcovprec.plot import MapDisplay


def _angle(name: str) -> str:
    """ "lon" or "lat" if the name of a column says so."""
    found = re.search(r"(?<![a-z])(lon|long|lng|longitude|lat|latitude)(?![a-z])", name.lower())
    return "" if not found else "lat" if found[1].startswith("lat") else "lon"


def _settle_metric(job: Job, data: Any) -> None:
    options = job.options
    coords = data.columns[: len(options.coords)]
    flat_only = options.estimator in ("circulant", "markov") or job.model
    options.lonlat |= bool(job.crs and job.crs.is_geographic and not flat_only)
    angles = [_angle(name) for name in coords[:2]]
    if not options.lonlat:
        if set(angles) == {"lon", "lat"}:
            warnings.warn(
                f"{coords[0]} and {coords[1]} are taken as flat. --lonlat measures on the sphere.",
                stacklevel=2,
            )
        return
    if len(coords) < 2 or angles == ["lat", "lon"]:
        raise ValueError("--lonlat needs --coords with longitude first and latitude second.")
    _check_latitudes(data, options.input)


def _check_latitudes(table: Any, path: str) -> None:
    if len(beyond := table.iloc[:, 1][table.iloc[:, 1].abs() > 90]):
        raise ValueError(
            f"{path}, line {beyond.index[0]}: the latitude {beyond.iloc[0]:g} is beyond ±90. "
            "--lonlat needs degrees, with longitude first: are they swapped, or projected?"
        )


def _places(job: Job, dialect: Dialect, X: Any, covariates: list[str]) -> tuple[Places, Any]:
    """The places, and the columns of `--at` that go into a CSV, if it is a table."""
    options, count = job.options, len(job.options.coords)
    names = list(X.columns)
    if options.at is None:
        axes = cell_axes(X.to_numpy()[:, :count], options.cell, options.lonlat)
        job.require_room(math.prod(map(len, axes)), "Use a larger --cell.")
        return places_of_axes(axes, options.cell, names), None
    if raster_driver(path := readable(options.at)):
        return places_of_raster(path, covariates, count), None
    # A column given by its number has another number here, so its name comes first.
    asked = [*options.coords, *covariates]
    wanted = [
        name if given.isdecimal() else given for given, name in zip(asked, names, strict=True)
    ]
    table = Table(path, replace(dialect, sheet=options.at_sheet), wanted)
    rows = table.complete_rows(wanted, options.keep)
    if options.lonlat:
        _check_latitudes(rows, options.at)
    points, shown = (
        rows.iloc[:, : len(names)].to_numpy(),
        rows.drop(columns=rows.columns[count : len(names)]),
    )
    gridded = job.format != "CSV"
    return places_of_table(points, names[:count]) if gridded else Places(points), shown


def _write(job: Job, places: Places, shown: Any, values: Floats, name: str, path: str) -> None:
    draws = [f"draw_{k}" for k in range(1, values.shape[1] - 1)]
    results = dict(zip(["mean", "std", *draws], values.T, strict=True))
    if job.format == "CSV":
        pd = optional("pandas")
        return write_table(pd.concat([shown, pd.DataFrame(results, shown.index)], axis=1), path)
    if places.grid is None:
        coords = {label: ("point", column.to_numpy()) for label, column in shown.items()}
        grid, layers = optional("xarray").DataArray(values[:, 0], coords, "point"), values.T
    else:
        grid, layers = places.grid, places.on_grid(values)
    if crs := job.crs or (job.options.lonlat and not crs_of(grid) and parse_crs("EPSG:4326")):
        grid = with_crs(grid, crs)
    mean, std = (grid.copy(data=layer) for layer in layers[:2])
    mean.attrs, std.attrs = {"long_name": name}, {"long_name": f"standard deviation of {name}"}
    write_raster(result_dataset(mean, std, layers[2:]), path)


def run(options: Namespace) -> None:
    job, count = Job(options), len(options.coords)
    covariates = options.covariates or (job.model.covariates if job.model else [])
    require_same_columns(job.model, count, len(covariates))
    if covariates and options.at is None:
        raise ValueError(
            f"The covariates ({', '.join(covariates)}) are not known on the grid of --cell. Use "
            "--at with a table or a raster that has them."
        )
    if job.format == "GeoTIFF" and count < 2:
        raise ValueError("A GeoTIFF needs two coordinates. Write .csv or .nc.")
    if raster_driver(readable(options.input)):
        raise ValueError(f"{options.input} is a raster. `skcovprec fill` fills its gaps.")
    marks = options.encoding, options.separator, options.decimal
    dialect = Dialect(*marks, options.sheet, tuple(options.nodata))
    wanted = [*options.coords, *covariates, options.value]
    data = Table(options.input, dialect, wanted).complete_rows(wanted)
    X, y, name = data.iloc[:, :-1], data.iloc[:, -1].to_numpy(), data.columns[-1]
    if options.log and len(low := data.index[y <= 0]):
        raise ValueError(
            f"--log needs positive values, but {len(low):,} of {name!r} are not, the first on line "
            f"{low[0]} of {options.input}. Leave out --log, or mark them with --nodata."
        )
    _settle_metric(job, data)
    places, shown = _places(job, dialect, X, covariates)
    if options.keep and (shown is None or job.format != "CSV"):
        raise ValueError("--keep copies columns from a table given as --at to a .csv output.")
    if job.format == "GeoTIFF" and places.grid is None:
        raise ValueError(
            f"The places in {options.at} are not the cells of a grid, so they make no GeoTIFF. "
            "Write .csv or .nc, or use --cell."
        )
    if places.grid is not None:
        assign_crs(places.grid, job.crs, options.at)
    job.require_room(len(places.X), "Predict at fewer places.")
    targets = optional("pandas").DataFrame(places.X, columns=X.columns)
    shown = targets.iloc[:, :count] if shown is None else shown
    job.say(f"Kriging {name!r} from {len(y):,} rows of {', '.join(X)} to {len(targets):,} places.")
    values = job.krige(X, y, targets, count, name)

    def maps() -> MapDisplay:
        return MapDisplay(
            values[:, 0], values[:, 1], targets.iloc[:, :count], sites=X.iloc[:, :count]
        )

    job.finish(lambda path: _write(job, places, shown, values, name, path), maps, name)
