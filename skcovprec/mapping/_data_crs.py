"""Settling the CRS of the observations, and which of their coordinates is the easting."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._coordinate_names import EASTWARD, NORTHWARD, role_of
from skcovprec.io._frames import Frame, extent, same_crs
from skcovprec.io._placement import Placement
from skcovprec.io._table import Table
from skcovprec.mapping._data import Data
from skcovprec.mapping._options import Options

# Degrees outside a CRS's area of use. A UTM zone is often used for its neighbours too.
_NEAR_AREA, _FAR_FROM_AREA = 3.0, 10.0


def require_latitudes(points: Floats, frame: Frame, table: Table, rows: Ints, remedy: str) -> None:
    limit = frame.turn / 4
    if len(beyond := np.flatnonzero(np.abs(points[:, 1]) > limit)):
        raise ValueError(
            f"{table.path}, {table.row(rows[beyond[0]])}: the latitude {points[beyond[0], 1]:g} is "
            f"beyond ±{limit:g}. {remedy}"
        )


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
                f"northing, give {option('coords', f'{data.names[1]},{data.names[0]}')}.",
                stacklevel=2,
            )
    elif only_swapped and data.frame.crs is not None and not presumed.is_geographic:
        raise ValueError(
            f"With {data.names[0]!r} as the easting, the data ({extent(data.points)}) lie far "
            f"outside the area of {presumed.name}, and with the two swapped they lie in it. Give "
            f"{option('coords', f'{data.names[1]},{data.names[0]}')}, or another {option('crs')}."
        )
    return data


def _frame_shared_with(data: Data, raster: Placement) -> Frame:
    """The raster's CRS, in the unit of its axes or in the CRS's own, whichever holds more data.

    If it holds none in either, nothing shows that the data are in it.
    """
    frames = [raster.frame, Frame(raster.frame.crs)]
    counts = [np.sum(raster.locate(data.points, frame)[0] >= 0) for frame in frames]
    return frames[int(np.argmax(counts))] if any(counts) else data.frame


def _named_as_degrees(data: Data) -> bool:
    in_range = np.all(np.abs(data.points[:, :2]) <= [360, 90])
    return bool(in_range) and [role_of(name) for name in data.names[:2]] == ["lon", "lat"]


def georeferenced(
    data: Data,
    options: Options,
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
            raise ValueError(
                f"{option('lonlat', True)} needs {option('coords')} with longitude first and "
                "latitude second."
            )
        return data
    from_geometry = data.frame.crs is not None
    if crs is not None and from_geometry and not same_crs(crs, data.frame.crs):
        raise ValueError(
            f"{options.input} is in {data.frame.name}, but {option('crs')} says {crs.name}. Leave "
            f"out {option('crs')}, which only labels the input. {option('at_crs')} gives the map "
            "another CRS."
        )
    data = data if crs is None else replace(data, frame=Frame(crs))
    stated, known = data.frame, [raster for raster in rasters if raster.frame.crs is not None]
    if options.lonlat and stated.crs is not None and not stated.is_geographic:
        raise ValueError(
            f"{option('lonlat', True)} is for degrees, but {options.input} is in {stated.name}."
        )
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
                f"{data.names[0]} and {data.names[1]} are taken as flat. {option('lonlat', True)} "
                "measures on the sphere.",
                stacklevel=2,
            )
        if known and not true:
            warnings.warn(
                f"{options.input} has no CRS, and is taken to be in WGS 84. {option('crs')} "
                "states it.",
                stacklevel=2,
            )
    elif known and (stated.crs is None or same_crs(stated.crs, known[0].frame.crs)):
        frame = stated if from_geometry or options.lonlat else _frame_shared_with(data, known[0])
        frame = replace(frame, crs=stated.crs or frame.crs)
    if frame.is_geographic and (options.lonlat or stated.crs is not None):
        remedy = "Degrees are needed, with longitude first: are they swapped, or projected?"
        require_latitudes(data.points, frame, data.table, data.rows, remedy)
    return replace(data, frame=frame)
