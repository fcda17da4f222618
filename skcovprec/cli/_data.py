"""The observations that `krige` reads: their values, their places and what those mean."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.io._coordinate_names import EASTWARD, NORTHWARD, names_dates, role_of
from skcovprec.io._dates import as_numbers
from skcovprec.io._frames import Frame, extent, same_crs
from skcovprec.io._placement import Placement
from skcovprec.io._tables import Dialect, Table, open_table

# Degrees outside a CRS's area of use. A UTM zone is often used for its neighbours too.
_NEAR_AREA, _FAR_FROM_AREA = 3.0, 10.0


@dataclass(frozen=True, eq=False)
class Data:
    """`points` has a column for each of `names`: easting first, and any that are `dated` last.

    Dates are days since 1970. `asked` are the names to look for in another table, and `as_asked`
    puts the columns back in the user's order. `rows` are the positions of the rows in `table`.
    """

    points: Floats
    names: list[str]
    dated: list[bool]
    asked: list[str]
    as_asked: list[int]
    frame: Frame
    covariates: dict[str, Floats]
    y: Floats
    name: str
    noise: Floats | None
    table: Table
    rows: Ints

    @property
    def is_map(self) -> bool:
        """Whether the first two coordinates are places on a plane or on the globe."""
        return self.dated.count(False) >= 2

    def subset(self, kept: Bools) -> "Data":
        covariates = {name: values[kept] for name, values in self.covariates.items()}
        noise = None if self.noise is None else self.noise[kept]
        parts: dict[str, Any] = {
            "points": self.points[kept],
            "y": self.y[kept],
            "rows": self.rows[kept],
        }
        return replace(self, covariates=covariates, noise=noise, **parts)

    def reordered(self, order: list[int]) -> "Data":
        lists: dict[str, Any] = {
            field: [getattr(self, field)[k] for k in order] for field in ("names", "dated", "asked")
        }
        as_asked = [order.index(k) for k in self.as_asked]
        return replace(self, points=self.points[:, order], as_asked=as_asked, **lists)

    def swapped(self) -> "Data":
        return self.reordered([1, 0, *range(2, len(self.names))])


def require_latitudes(points: Floats, frame: Frame, table: Table, rows: Ints, remedy: str) -> None:
    limit = frame.turn / 4
    if len(beyond := np.flatnonzero(np.abs(points[:, 1]) > limit)):
        raise ValueError(
            f"{table.path}, {table.row(rows[beyond[0]])}: the latitude {points[beyond[0], 1]:g} is "
            f"beyond ±{limit:g}. {remedy}"
        )


def _coordinate_columns(table: Table, asked: list[str] | None, stored: list[str]) -> list[int]:
    if asked:
        return [table.find(name) for name in asked]
    if geometry := table.geometry_columns():
        return [table.find(name) for name in stored] if len(stored) > 2 else geometry[:2]
    if stored:
        return [table.find(name) for name in stored]
    raise ValueError(
        f"{table.path} has no geometry, so name its coordinates with --coords X,Y. Its columns "
        f"are {', '.join(repr(name[:60]) for name in table.names[:40])}."
    )


def _refuse_values(data: Data, bad: Bools, need: str, name: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{need}, but {bad.sum():,} of {name!r} are not, the first on "
            f"{data.table.row(data.rows[bad.argmax()])} of {data.table.path}. {remedy}, or mark "
            "them with --nodata."
        )


def _in_frame_of_geometry(data: Data) -> Data:
    """The file's CRS is that of its geometry, which columns given as --coords may repeat."""
    table = data.table
    if not (data.is_map and table.has_points() and table.frame.crs):
        return data
    axes = table.geometry_columns()[:2]
    geometry = np.column_stack([table.numbers(j) for j in axes])[data.rows]
    known = np.isfinite(geometry).all(axis=1)
    # Columns are often rounded, but stay much nearer to the geometry than its points are apart.
    tolerance = 0.01 * np.ptp(geometry[known], axis=0).max() if known.any() else -1.0
    for each in (data, data.swapped()):
        if np.abs(each.points[known, :2] - geometry[known]).max(initial=0) <= tolerance:
            return replace(each, frame=table.frame)
    return data


def read_data(options: Namespace, dialect: Dialect, stored_coords: list[str]) -> Data:
    """`stored_coords` are those of a saved model, which serve if none are given."""
    columns = [covariate.name for covariate in options.covariates if covariate.path is None]
    others = [*columns, *([options.noise] if options.noise else []), options.value]
    wanted = [*(options.coords or []), *others]
    table = open_table(options.input, dialect, wanted, needs_geometry=not options.coords)
    coords = _coordinate_columns(table, options.coords, stored_coords)
    dated = [
        table.holds_dates(j, k > 1 or names_dates(table.names[j])) for k, j in enumerate(coords)
    ]
    dates = [j for j, is_dated in zip(coords, dated, strict=True) if is_dated]
    rows = table.complete_rows([*coords, *map(table.find, others)], dates)
    numbers, labels, count = as_numbers(rows), list(rows.columns), len(coords)
    # A column given by its number has another number in another table, so its name is asked for.
    given = options.coords or labels[:count]
    asked = [n if g.isdecimal() else g for g, n in zip(given, labels[:count], strict=True)]
    data = Data(
        points=numbers[:, :count],
        names=labels[:count],
        dated=dated,
        asked=asked,
        as_asked=list(range(count)),
        frame=Frame(),
        covariates={labels[k]: numbers[:, k] for k in range(count, count + len(columns))},
        y=numbers[:, -1],
        name=labels[-1],
        noise=numbers[:, -2] if options.noise else None,
        table=table,
        rows=rows.index.to_numpy(),
    )
    if options.log:
        need = "--log needs positive values"
        _refuse_values(data, data.y <= 0, need, data.name, "Leave out --log")
    if data.noise is not None:
        need = "--noise needs variances, which are zero or more"
        _refuse_values(data, data.noise < 0, need, labels[-2], "Correct them")
    return _in_frame_of_geometry(data.reordered(sorted(range(count), key=dated.__getitem__)))


def _easting_first(data: Data, presumed: Frame, mapped: bool) -> Data:
    """By the names of the columns, and by where the `presumed` CRS is used."""
    roles = [role_of(name) for name in data.names[:2]]
    if roles[0] in NORTHWARD and roles[1] in EASTWARD and roles != ["y", "x"]:
        return data.swapped()
    as_given, swapped = (
        [presumed.share_in_area_of_use(d.points, m) > 0.5 for m in (_NEAR_AREA, _FAR_FROM_AREA)]
        for d in (data, data.swapped())
    )
    only_swapped = swapped[0] and not as_given[1]
    if roles == ["y", "x"]:
        # Surveyors call the easting y, so these two names alone settle nothing.
        if only_swapped or (presumed.is_geographic and swapped[0]):
            return data.swapped()
        if mapped and not (as_given[0] and not swapped[1]):
            warnings.warn(
                f"{data.names[0]!r} is taken as the easting, since it comes first. If it is the "
                f"northing, give --coords {data.names[1]},{data.names[0]}.",
                stacklevel=2,
            )
    elif only_swapped and data.frame.crs is not None and not presumed.is_geographic:
        raise ValueError(
            f"With {data.names[0]!r} as the easting, the data ({extent(data.points)}) lie far "
            f"outside the area of {presumed.name}, and with the two swapped they lie in it. Give "
            f"--coords {data.names[1]},{data.names[0]}, or another --crs."
        )
    return data


def _in_units_of(data: Data, raster: Placement) -> Frame:
    """The raster's CRS, in the unit of its axes or in the CRS's own, whichever holds more data."""
    frames = [raster.frame, Frame(raster.frame.crs)]
    if raster.frame.scale == 1:
        return frames[0]
    return max(frames, key=lambda frame: np.sum(raster.locate(data.points, frame)[0] >= 0))


def _named_as_degrees(data: Data) -> bool:
    in_range = np.all(np.abs(data.points[:, :2]) <= [360, 90])
    return bool(in_range) and [role_of(name) for name in data.names[:2]] == ["lon", "lat"]


def georeferenced(
    data: Data,
    options: Namespace,
    crs: Any,
    rasters: list[Placement],
    flat_only: bool,
    mapped: bool,
) -> Data:
    """With the easting first and the frame settled. A stated geographic CRS sets `options.lonlat`.

    Data of no stated CRS are taken to be in that of the first of the `rasters` that has one.
    `mapped` says whether the result is put on a map, for which the order of the axes matters.
    """
    if not data.is_map:
        if options.lonlat:
            raise ValueError("--lonlat needs --coords with longitude first and latitude second.")
        return data
    from_geometry = data.frame.crs is not None
    if crs is not None and from_geometry and not same_crs(crs, data.frame.crs):
        raise ValueError(
            f"{options.input} is in {data.frame.name}, but --crs says {crs.name}. Leave out --crs, "
            "which only labels the input. --at-crs gives the map another CRS."
        )
    data = data if crs is None else replace(data, frame=Frame(crs))
    stated, known = data.frame, [raster for raster in rasters if raster.frame.crs is not None]
    if options.lonlat and stated.crs is not None and not stated.is_geographic:
        raise ValueError(f"--lonlat is for degrees, but {options.input} is in {stated.name}.")
    if not from_geometry:
        presumed = Frame.wgs84() if options.lonlat else known[0].frame if known else stated
        data = _easting_first(data, stated if stated.crs else presumed, mapped)
    options.lonlat |= stated.is_geographic and not flat_only
    frame = stated
    if stated.crs is None and (options.lonlat or _named_as_degrees(data)):
        own = known[0].frame if known else Frame()
        # A rotated pole's coordinates are no true longitudes, unless the columns say they are.
        true = own.is_geographic and not (own.crs.is_derived and _named_as_degrees(data))
        frame = own.degrees if true else Frame.wgs84()
        if not options.lonlat:
            warnings.warn(
                f"{data.names[0]} and {data.names[1]} are taken as flat. --lonlat measures on the "
                "sphere.",
                stacklevel=2,
            )
        if known and not true:
            warnings.warn(
                f"{options.input} has no CRS, and is taken to be in WGS 84. --crs states it.",
                stacklevel=2,
            )
    elif known and (stated.crs is None or same_crs(stated.crs, known[0].frame.crs)):
        frame = stated if from_geometry or options.lonlat else _in_units_of(data, known[0])
        frame = replace(frame, crs=stated.crs or frame.crs)
    if frame.is_geographic and (options.lonlat or stated.crs is not None):
        remedy = "Degrees are needed, with longitude first: are they swapped, or projected?"
        require_latitudes(data.points, frame, data.table, data.rows, remedy)
    return replace(data, frame=frame)
