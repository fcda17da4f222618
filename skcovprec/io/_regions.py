"""An area to which a map is confined: polygons, or the cells of a mask."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.io._archives import content_of
from skcovprec.io._features import (
    Features,
    feature_format,
    is_json,
    is_xml,
    read_features,
    read_geojson,
    read_kml,
)
from skcovprec.io._frames import Frame, extent, parse_crs
from skcovprec.io._in_memory import InMemory
from skcovprec.io._paths import PathLike, readable
from skcovprec.io._polygons import valid_polygons
from skcovprec.io._raster_formats import raster_driver
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._sampling import Surface


class Region(ABC):
    """An area, which is stated in `frame`."""

    frame: Frame

    @abstractmethod
    def contains(self, points: Floats, frame: Frame) -> Bools:
        """For rows (x, y) in any `frame`."""

    @abstractmethod
    def outline(self) -> Floats:
        """Points that span it."""

    def misses(self, name: str, what: str, points: Floats, frame: Frame) -> ValueError:
        """The error for a region that has none of these points."""
        hint = f" Give theirs with {option('crs')}." if frame.crs is None and self.frame.crs else ""
        return ValueError(
            f"None of {what} is within {name}. That spans {extent(self.outline())} "
            f"({self.frame.name}), and they span {extent(points)} ({frame.name}).{hint}"
        )


@dataclass(frozen=True, eq=False)
class _Polygons(Region):
    area: Any
    frame: Frame

    def contains(self, points: Floats, frame: Frame) -> Bools:
        """The points are moved and not the polygons, whose edges are straight in their own CRS."""
        shapely = optional("shapely")
        x, y = frame.convert(points[:, :2], self.frame).T
        own = frame if self.frame.crs is None else self.frame
        turns = (0, -own.turn, own.turn) if frame.crs is not None and own.is_geographic else (0,)
        area = shapely.from_wkb(self.area.wkb)  # Threads must not share a prepared geometry.
        shapely.prepare(area)
        return np.any([shapely.intersects_xy(area, x + turn, y) for turn in turns], axis=0)

    def outline(self) -> Floats:
        return np.reshape(self.area.bounds, (2, 2))


@dataclass(frozen=True, eq=False)
class _Mask(Region):
    surface: Surface
    frame: Frame

    def contains(self, points: Floats, frame: Frame) -> Bools:
        return np.nan_to_num(self.surface.at(points, frame)) != 0

    def outline(self) -> Floats:
        return self.surface.placement.outline()


def _polygons(geometry: Any, frame: Frame, name: str) -> Region:
    shapely = optional("shapely")
    shapes = np.array([] if geometry is None else geometry, object).ravel()
    parts = shapely.get_parts(valid_polygons(shapes))
    parts = parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]
    if not len(parts):
        raise ValueError(f"{name} has no polygon, so it encloses nothing. Give polygons or a mask.")
    return _Polygons(shapely.union_all(parts), frame)


def _mask(raster: Any, name: str) -> Region:
    surface = Surface.of(raster, name)
    return _Mask(surface, surface.placement.frame)


def hull_of(points: Floats, frame: Frame) -> Region:
    """The convex hull of rows (x, y). In degrees it may cross the date line."""
    shapely, points = optional("shapely"), points[:, :2]
    if frame.is_geographic:
        middle = np.angle(np.exp(2j * np.pi * points[:, 0] / frame.turn).sum()) / (2 * np.pi)
        points = frame.wrapped(points, middle * frame.turn)
    if not (hull := shapely.convex_hull(shapely.multipoints(points))).area:
        raise ValueError("The data lie on one line, so their hull encloses nothing.")
    return _Polygons(hull.buffer(1e-9 * hull.length), frame)  # Its edge is inside it.


def read_region(path: PathLike | InMemory, layer: str | None = None, nodata: Any = ()) -> Region:
    """From polygons, or from a raster whose cells are inside if they have data other than zero."""
    if isinstance(path, InMemory):
        return as_region(RasterFile(path, layer, nodata).lazy if path.is_raster else path.value)
    path = readable(path)
    if raster_driver(path):
        return _mask(RasterFile(path, layer, nodata).lazy, str(path))
    features = _features(path, layer, "Polygon", option("within_layer"))
    if features is None:
        raise ValueError(
            f"{path} is neither a raster, nor polygons in GeoPackage, shapefile, GeoJSON, "
            "KML or Parquet."
        )
    return _polygons(features.geometry, features.frame, str(path))


def _features(path: Path, layer: str | None, shapes: str, flag: str) -> Features | None:
    if kind := feature_format(path):
        return read_features(path, kind, layer, shapes, flag)
    if is_json(raw := content_of(path)):
        return read_geojson(raw, path)
    return read_kml(raw, path, layer, shapes, flag) if is_xml(raw) else None


def read_shapes(source: PathLike | InMemory, name: str) -> tuple[list[Any], Frame]:
    """Lines and polygons, from a file or from memory. `name` is that of the option."""
    if isinstance(source, InMemory):
        if not hasattr(given := source.value, "crs"):
            return [given], Frame()
        return list(given.geometry), Frame(None if given.crs is None else parse_crs(given.crs))
    features = _features(readable(source), None, "", f"a file of its own for {option(name)}")
    if features is None or features.geometry is None:
        raise ValueError(
            f"{source} has no lines or polygons in GeoPackage, shapefile, GeoJSON, KML or Parquet."
        )
    return list(features.geometry), features.frame


def as_region(given: Any) -> Region:
    """From a file, a labelled mask, shapely's polygons or a GeoPandas object."""
    if isinstance(given, str | os.PathLike):
        return read_region(given)
    if hasattr(given, "dims"):
        return _mask(given, "within")
    if hasattr(given, "crs") and hasattr(given, "geometry"):
        frame = Frame(None if given.crs is None else parse_crs(given.crs))
        return _polygons(list(given.geometry), frame, "within")
    shapely = optional("shapely")
    if not all(isinstance(shape, shapely.Geometry) for shape in np.array(given, object).ravel()):
        raise TypeError(f"within must be a mask, polygons or a path, got {type(given).__name__}.")
    return _polygons(given, Frame(), "within")
