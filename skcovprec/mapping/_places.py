"""Where `krige` predicts: on the grid of `--cell`, or at the rows or the cells of `--at`."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._coordinate_names import EASTWARD, NORTHWARD, role_of
from skcovprec.io._dates import as_numbers, dates_in_zone, days_since_1970
from skcovprec.io._frames import Frame, same_crs
from skcovprec.io._gdal_grids import BAND_NAME
from skcovprec.io._grid_mapping import crs_of, with_crs
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._placement import is_placed, placement_of
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._sampling import single_layer
from skcovprec.io._table import Dialect, Table
from skcovprec.io._tables import open_table
from skcovprec.mapping._data import Data
from skcovprec.mapping._data_crs import require_latitudes
from skcovprec.mapping._grids import cell_axes, empty_grid, grid_of_rows, refuse_size
from skcovprec.mapping._job import Job
from skcovprec.mapping._options import Options
from skcovprec.mapping._tables import cell_text
from skcovprec.rasters._plane import map_dims


@dataclass(frozen=True, eq=False)
class Zones:
    """Each point's zone and weight; and for each zone a row of `names`, and any of `shapes`."""

    numbers: Ints
    weights: Floats
    names: Any
    shapes: Any = None

    @property
    def short(self) -> Any:
        """The first of the names, and the last, which is any time or class."""
        return self.names.iloc[:, sorted({0, self.names.shape[1] - 1})]

    def label(self, zone: int) -> str:
        return ", ".join(f"{name} {cell_text(x.iloc[zone], 9)}" for name, x in self.short.items())

    def repeated(self, name: str, labels: Any) -> Zones:
        """Once for each of the `labels`, such as times, which become a column of the names."""
        which, zone = np.indices((len(labels), len(self.names))).reshape(2, -1)
        names = self.names.iloc[zone].reset_index(drop=True)
        names.insert(names.shape[1], name, labels[which], True)
        numbers = np.add.outer(len(self.names) * np.arange(len(labels)), self.numbers).ravel()
        shapes = None if self.shapes is None else self.shapes[zone]
        return Zones(numbers, np.tile(self.weights, len(labels)), names, shapes)


@dataclass(frozen=True, eq=False)
class Places:
    """`points` are in `frame`, with the columns of the data's. `shown` starts a table of results.

    If they lie on a `grid`, `cells` are their indices in it. They are `listed` if the user gave
    them as rows, each of which is then written even if it gets no value. `rows` are their positions
    in the table of places. `ranks` count from one at the places that are suggested for samples.
    """

    points: Floats
    frame: Frame
    shown: Any
    covariates: dict[str, Floats] = field(default_factory=dict)
    grid: Any = None
    cells: tuple[Ints, ...] = ()
    listed: bool = False
    rows: Ints | None = None
    zones: Zones | None = None
    ranks: Floats | None = None

    def on_grid(self, results: Floats) -> Floats:
        """Each row of `results` as a layer, with NaN where there is no place."""
        layers: Any = np.full((len(results), *self.grid.shape), np.nan)
        layers[:, *self.cells] = results
        return layers


def names_in(frame: Frame, data: Data) -> list[str]:
    """The data's names for their coordinates would mislead in another CRS."""
    if frame.crs is None or data.frame.crs is None or same_crs(frame.crs, data.frame.crs):
        return data.names
    return [*(["lon", "lat"] if frame.is_geographic else ["x", "y"]), *data.names[2:]]


def shown_columns(points: Floats, names: list[str], data: Data) -> Any:
    columns = {
        names[k]: dates_in_zone(points[:, k], data.zone) if data.dated[k] else points[:, k]
        for k in data.as_asked
    }
    return optional("pandas").DataFrame(columns)


def warn_of_no_zone(what: str, data: Data) -> None:
    """For times that are asked for without a zone, where those of the data are not in UTC."""
    if data.zone is not None and data.zone.utcoffset(None) != timedelta():
        warnings.warn(
            f"The times of {what} have no zone, and are taken as UTC, but those of the data are in "
            f"{data.zone}. Write their zone too, as in 2024-03-31T14:00+01:00.",
            stacklevel=2,
        )


def assign_crs(raster: Any, crs: Any, source: object, flag: str) -> Any:
    """The raster with the CRS that `flag` gives, which must not contradict its own."""
    if crs is None:
        return raster
    if (own := crs_of(raster)) is not None and not same_crs(own, crs):
        raise ValueError(
            f"{source} is in {own.name}, but {flag} says {crs.name}. Nothing is reprojected by "
            f"{flag}, which only labels coordinates: leave it out, or use gdalwarp."
        )
    return with_crs(raster, crs)


def places_of_cell(job: Job, data: Data) -> Places:
    sizes, count = job.options.cell, len(data.names)
    if len(sizes) not in (1, count):
        raise ValueError(
            f"{option('cell')} needs one size, or one for each of the {count} coordinates."
        )
    if len(sizes) == 1 and count > 1 and any(data.dated):
        raise ValueError(
            f"{option('cell')} needs a size for each of the {count} coordinates, with that of "
            "dates in days."
        )
    steps = np.empty(count)
    steps[data.as_asked] = sizes
    frame = data.frame if job.at_crs is None else Frame(job.at_crs)
    points, names = data.frame.convert(data.points, frame), names_in(frame, data)
    if np.isnan(points).any(axis=1).all():
        raise ValueError(f"The data are nowhere in {frame.name}. Give another {option('at_crs')}.")
    if job.format == "GeoTIFF":  # GIS programs expect -180 to 180.
        points = frame.wrapped(points, -1e-9)
    on_sphere = frame.is_geographic and (
        job.options.lonlat or frame != data.frame or job.format == "GeoTIFF"
    )
    axes = cell_axes(points, steps, data.dated, frame.turn if on_sphere else None)
    job.require_room(math.prod(map(len, axes)), f"Use a larger {option('cell')}.")
    grid = empty_grid(axes, steps, names, data.dated, frame)
    cells = tuple(np.indices(grid.shape).reshape(count, -1))
    if data.is_map:
        axes[1] = axes[1][::-1]
    points = np.column_stack([axis[i] for axis, i in zip(axes, cells[::-1], strict=True)])
    return Places(points, frame, shown_columns(points, names, data), {}, grid, cells)


def _with_axes_of(data: Data, raster: Any, path: str) -> Any:
    """The raster with a dimension for each coordinate of the data, the last for the first."""
    if len(data.names) == 2 and data.is_map:
        return single_layer(raster, option("at", path))
    dims = map_dims(raster)
    layers = [dim for dim in raster.dims if dim not in dims and dim in raster.coords]
    ordered = []
    for name, dated in zip(data.names[2:], data.dated[2:], strict=True):
        suitable = [dim for dim in layers if raster[dim].dtype.kind in ("M" if dated else "iuf")]
        named = [suitable[k] for k in matching(list(map(str, suitable)), name)]
        ordered += named or (suitable if dated else [])
    others = set(raster.dims) - {*dims, *ordered}
    fits = len(set(ordered)) == len(ordered) == len(data.names) - 2
    if not (data.is_map and fits) or any(raster.sizes[dim] > 1 for dim in others):
        raise ValueError(
            f"{option('at', path)}: a raster of places needs two coordinates, and an axis of the "
            f"same name for any other. It has {', '.join(map(str, raster.dims))}, and the data "
            f"have {', '.join(data.names)}."
        )
    return raster.squeeze(list(others)).transpose(*ordered[::-1], *dims)


def read_layers(job: Job, data: Data, columns: list[str]) -> list[Any]:
    """The raster `--at`: its variables that are these covariates, or else its first."""
    path = job.options.at
    first = RasterFile(path, job.options.at_sheet or 1, job.nodata)
    chosen = job.options.at_sheet is not None or len(first.names) == 1
    alone = not columns or (len(columns) == 1 and chosen)
    files = [first] if alone else [RasterFile(path, name, job.nodata) for name in columns]
    layers = []
    for file in files:
        # For a plain map a cube gives the places of its first layer, as a stack of bands does.
        if not columns and len(data.names) == 2:
            file.lazy = file.lazy.isel(dict.fromkeys(file.layer_dims, 0), drop=True)
        file.lazy = _with_axes_of(data, file.lazy, path)
        refuse_size(file.lazy.shape, str(path), "Use a coarser or smaller raster.")
        layers.append(assign_crs(file.read(), job.at_crs, path, option("at_crs")))
    if any(layer.sizes != layers[0].sizes for layer in layers):
        raise ValueError(f"{option('at', path)}: the covariates are on different grids.")
    if not is_placed(layers[0]):
        raise ValueError(
            f"{option('at', path)} has no coordinates along its axes. Use gdalwarp first."
        )
    return layers


def places_of_raster(layers: list[Any], data: Data, columns: list[str], path: str) -> Places:
    """The cells that have data. `columns` are the covariates that the `layers` hold."""
    grid = layers[0].drop_vars(BAND_NAME, errors="ignore")
    values = np.stack([layer.transpose(*grid.dims).to_numpy() for layer in layers])
    cells = np.nonzero(np.isfinite(values).all(axis=0))
    if not len(cells[0]):
        raise ValueError(f"{option('at', path)} has no cell with data, and those are the places.")
    for layer in values:
        warn_of_codes(layer[cells], path)
    placement = placement_of(grid, data.frame)
    points, frame = placement.points(cells[-2:]), placement.frame
    for dim, index in reversed(list(zip(grid.dims[:-2], cells, strict=False))):
        axis = grid[dim].to_numpy()
        axis = days_since_1970(axis) if axis.dtype.kind == "M" else axis
        points = np.column_stack([points, axis[index]])
    if frame.crs is None and data.frame.crs is not None:
        grid = with_crs(grid, data.frame.crs)
        frame = placement_of(grid).frame
    names = names_in(frame, data)
    shown = frame.convert(points, data.frame) if names is data.names else points
    covariates = {name: layer[cells] for name, layer in zip(columns, values, strict=False)}
    return Places(points, frame, shown_columns(shown, names, data), covariates, grid, cells)


def _is_named(table: Table, data: Data) -> bool:
    return all(name.isdecimal() or matching(table.names, name) for name in data.asked[:2])


def _by_name(options: Options, table: Table, data: Data) -> bool:
    """Columns of no known CRS can be compared only with their namesakes."""
    return bool(_is_named(table, data) and options.coords and data.frame.crs is None)


def polygons_of(job: Job, table: Table, data: Data) -> Any:
    """The shapes of the rows, if they are zones."""
    options = job.options
    if (shapes := table.polygons()) is None:
        return None
    if not data.is_map or (_by_name(options, table, data) and not (options.by or options.weight)):
        job.say(
            f"The places are the columns {', '.join(data.asked)} of {table.path}, and not its "
            "polygons." + f" For those, give {option('by')} or {option('weight', 1)}." * data.is_map
        )
        return None
    if not np.any(optional("shapely").area(shapes) > 0):
        raise ValueError(f"The polygons of {table.path} enclose nothing.")
    table.stand_in_points()
    return shapes


def _map_columns(
    options: Options, table: Table, data: Data, zoned: bool
) -> tuple[list[int], Frame]:
    """The columns of `--at` that hold x and y, and their frame if the table tells it."""
    named = _is_named(table, data)
    if (zoned or not _by_name(options, table, data)) and (geometry := table.geometry_columns()):
        return geometry[:2], table.frame
    if not named:
        found = [
            [j for j, n in enumerate(table.names) if role_of(n) in r] for r in (EASTWARD, NORTHWARD)
        ]
        if list(map(len, found)) == [1, 1]:
            columns = [found[0][0], found[1][0]]
            in_degrees = role_of(table.names[columns[0]]) == "lon"
            projected = data.frame.crs is not None and not data.frame.is_geographic
            if in_degrees and projected:
                return columns, Frame.wgs84()
            return columns, Frame()
    return [table.find(name) for name in data.asked[:2]], Frame()


def _frame_of_table(job: Job, table: Table, own: Frame, data: Data) -> Frame:
    if job.at_crs is None:
        if own.crs is not None and table.frame.crs is None:
            warnings.warn(
                f"{table.path} has no CRS, and is taken to be in WGS 84. {option('at_crs')} "
                "states it.",
                stacklevel=2,
            )
        return data.frame if own.crs is None else own
    if table.frame.crs is not None and not same_crs(table.frame.crs, job.at_crs):
        raise ValueError(
            f"{table.path} is in {table.frame.name}, but {option('at_crs')} says "
            f"{job.at_crs.name}. Leave out {option('at_crs')}, which only labels coordinates."
        )
    return Frame(job.at_crs)


def open_places(options: Options, dialect: Dialect, data: Data, columns: list[str]) -> Table:
    wanted, dialect = [*data.asked, *columns], replace(dialect, sheet=options.at_sheet)
    table = open_table(options.at, dialect, wanted, False, "at_sheet", polygons_too=True)
    if (
        table.has_points()
        or table.polygons() is not None
        or all(n.isdecimal() or matching(table.names, n) for n in data.asked)
    ):
        return table
    return open_table(options.at, dialect, wanted, True, "at_sheet")


def places_of_table(
    job: Job, table: Table, data: Data, columns: dict[str, str], zoned: bool
) -> Places:
    """`columns` gives the name to look for, by the data's name for each covariate.

    If `zoned`, the table's points stand in for polygons.
    """
    coords, own = _map_columns(job.options, table, data, zoned) if data.is_map else ([], Frame())
    coords += [table.find(name) for name in data.asked[len(coords) :]]
    frame, count = _frame_of_table(job, table, own, data), len(coords)
    dates = [j for j, dated in zip(coords, data.dated, strict=True) if dated]
    for name, j in zip(data.names, coords, strict=True):
        if j not in dates and table.holds_dates(j, digits_too=False):
            raise ValueError(
                f"{name!r} holds dates in {table.path}, but plain numbers in {data.table.path}. "
                "Write both as dates, such as 2024-03-31."
            )
    if dates and data.zone is not None and table.zone(dates[-1]) is None:
        warn_of_no_zone(str(table.path), data)
    classes = [table.find(columns[name]) for name in data.classes]
    rows = table.complete_rows([*coords, *map(table.find, columns.values())], dates, classes)
    points, positions = as_numbers(rows.iloc[:, :count]), rows.index.to_numpy()
    if frame.is_geographic and (job.options.lonlat or frame != data.frame):
        remedy = (
            f"Are the columns swapped? If they are projected, give their CRS as {option('at_crs')}."
        )
        require_latitudes(points, frame, table, positions, remedy)
    kept = [table.find(name) for name in job.options.keep]
    shown = [
        (rows.columns[k], table.as_given(coords[k])[positions] if data.dated[k] else points[:, k])
        for k in data.as_asked
    ]
    shown += [(table.names[j], table.as_given(j)[positions]) for j in kept if j not in coords]
    pd = optional("pandas")
    table_start = pd.concat([pd.Series(values, name=name) for name, values in shown], axis=1)
    covariates = {name: rows.iloc[:, k].to_numpy() for k, name in enumerate(columns, count)}
    grid = None
    cells: tuple[Ints, ...] = ()
    if job.format in ("GeoTIFF", "netCDF", None):
        grid, cells = grid_of_rows(points, names_in(frame, data), data.dated, frame)
    return Places(points, frame, table_start, covariates, grid, cells, True, positions)
