"""What coordinates mean: a coordinate reference system (CRS), and a unit."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"ft|f(oo|ee)t|international_?f(oo|ee)t": 0.3048,
    r"us_?survey_?f(oo|ee)t|us_?ft|ftus|foot_us": 1200 / 3937,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
    r"nmi|nautical_?miles?": 1852.0,
}
_RADIANS = {
    r"(?!.*(west|south|w$)).*(deg|°).*": math.pi / 180,
    r"rad(ian)?s?(_?(north|east))?": 1.0,
    r"microrad(ian)?s?|urad": 1e-6,
    r"grads?|gons?|gradians?": math.pi / 200,
}
_SAME_PLACE = 1e-9  # In radians on the Earth, which is 6 mm.
_SAME_DATUM = 5e-7  # 3 m, by which the published shifts of one datum to WGS 84 may differ.


def _size(unit: object, table: dict[str, float]) -> float | None:
    """A unit may start with a factor, as "100 km" does."""
    found = re.fullmatch(r"(\d[\d.]*(?:e-?\d+)?)?[\s*]*(.*)", str(unit).strip().lower(), re.DOTALL)
    assert found
    name = re.sub(r"[\s-]+", "_", found[2])
    sizes = (size for pattern, size in table.items() if re.fullmatch(pattern, name))
    return next((float(found[1] or 1) * size for size in sizes), None)


def metres_in(unit: object) -> float | None:
    """The size of a unit of length, by its name in CF or GDAL. None if it is no such unit."""
    return _size(unit, _METRES)


def radians_in(unit: object) -> float | None:
    """The size of a unit of angle. None if it is no such unit."""
    return _size(unit, _RADIANS)


def parse_crs(text: Any) -> Any:
    pyproj = optional("pyproj")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{text!r} is not a known coordinate reference system. Give one such as EPSG:32632."
        ) from None


def horizontal(crs: Any) -> Any:
    """Without a vertical part, or a recipe for the shift to WGS 84."""
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs
    return crs


def _datum_shift(crs: Any) -> Any:
    """The part of the CRS that holds its recipe for the shift to WGS 84, as +towgs84 gives one."""
    while crs.is_compound:
        crs = crs.sub_crs_list[0]
    return crs if crs.is_bound else None


def with_shift_of(crs: Any, other: Any) -> Any:
    """`crs`, which is on the datum of `other`, with any shift to WGS 84 that `other` states."""
    if (bound := _datum_shift(other)) is None:
        return crs
    definition = bound.to_json_dict() | {"source_crs": crs.to_json_dict()}
    return optional("pyproj").CRS.from_json_dict(definition)


def unit_of(crs: Any) -> float:
    """The CRS's unit in metres, or in radians if it is geographic."""
    return float(horizontal(crs).axis_info[0].unit_conversion_factor)


def in_degrees(crs: Any) -> Any:
    """A geographic CRS with the degree as its unit, and its datum and meridian as they were."""
    if math.isclose(unit_of(crs), math.pi / 180):
        return crs
    definition = horizontal(crs).to_json_dict()
    definition.pop("id", None)
    for axis in definition["coordinate_system"]["axis"][:2]:
        axis["unit"] = "degree"
    return with_shift_of(optional("pyproj").CRS.from_json_dict(definition), crs)


@lru_cache(maxsize=16)
def _area_of_use(crs: Any) -> Any:
    """A file's definition often lacks it, and the registry's entry for the same CRS has it."""
    crs = horizontal(crs)
    if crs.area_of_use is None and (code := crs.to_epsg()):
        return parse_crs(code).area_of_use
    return crs.area_of_use


@lru_cache(maxsize=16)
def _transformer(source: Any, target: Any) -> Any:
    pyproj = optional("pyproj")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A finer datum grid is not installed.
            return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"There is no transformation from {source.name} to {target.name}."
        ) from None


@lru_cache(maxsize=16)
def same_crs(a: Any, b: Any, exactly: bool = False) -> bool:
    """Whether a pair (x, y) is the same place in both, whatever their names and axis orders.

    Unless `exactly`, they may state slightly different shifts for their datum.
    """
    frames = [Frame(with_shift_of(horizontal(crs), crs)) for crs in (a, b)]
    n_shifts, a, b = sum(f.crs.is_bound for f in frames), horizontal(a), horizontal(b)
    if frames[0].crs.equals(frames[1].crs, ignore_axis_order=True):
        return True
    if a.is_geographic != b.is_geographic or not (a.geodetic_crs and b.geodetic_crs):
        return False
    if not math.isclose(unit_of(a), unit_of(b)) or not math.isclose(
        a.ellipsoid.semi_major_metre, b.ellipsoid.semi_major_metre
    ):
        return False
    if (area := _area_of_use(a) or _area_of_use(b)) is None:
        return n_shifts == 1 and bool(a.equals(b, ignore_axis_order=True))
    corners = np.array([(x, y) for x in (area.west, area.east) for y in (area.south, area.north)])
    probes = Frame.wgs84().convert(corners * [1, 0.999], Frame(a))
    moved = frames[0].reproject(probes, frames[1]) - probes
    angle = _SAME_DATUM if n_shifts and not exactly else _SAME_PLACE
    tolerance = angle * (1 if a.is_geographic else a.ellipsoid.semi_major_metre) / unit_of(a)
    return bool(np.abs(moved).max() < tolerance)


@dataclass(frozen=True)
class Frame:
    """Coordinates in `crs`, easting or longitude first, in a unit that is `scale` times its own.

    Where the CRS is None it is not known, and is taken to be that of whatever the coordinates
    are compared with.
    """

    crs: Any = None
    scale: float = 1.0

    @classmethod
    def wgs84(cls) -> Frame:
        return cls(parse_crs("EPSG:4326"))

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and bool(self.crs.is_geographic)

    @property
    def unit(self) -> float:
        """In metres, or in radians if the frame is geographic."""
        return self.scale * unit_of(self.crs)

    @property
    def turn(self) -> float:
        """Of a geographic frame: the longitudes once round the globe, such as 360."""
        return round(2 * math.pi / self.unit, 9)

    @property
    def degrees(self) -> Frame:
        """A geographic frame in degrees. Any other is as it was."""
        return Frame(in_degrees(self.crs)) if self.is_geographic else self

    @property
    def name(self) -> str:
        return "no stated CRS" if self.crs is None else str(self.crs.name)

    def reproject(self, points: Floats, to: Frame) -> Floats:
        """`convert` without its shortcuts. PROJ is always given angles in degrees."""
        before, after = (360 / f.turn if f.is_geographic else f.scale for f in (self, to))
        transformer = _transformer(self.degrees.crs, to.degrees.crs)
        moved = np.column_stack(transformer.transform(*(points[:, :2].T * before))) / after
        return np.column_stack([np.where(np.isfinite(moved), moved, np.nan), points[:, 2:]])

    def convert(self, points: Floats, to: Frame) -> Floats:
        """The rows (x, y, ...) in the other frame, with NaN for a place that it cannot show."""
        if self.crs is None or to.crs is None or points.shape[1] < 2:
            return points
        if not same_crs(self.degrees.crs, to.degrees.crs, exactly=True):
            return self.reproject(points, to)
        if math.isclose(self.unit, to.unit):
            return points
        return np.column_stack([points[:, :2] * (self.unit / to.unit), points[:, 2:]])

    def wrapped(self, points: Floats, centre: float) -> Floats:
        """With any longitudes moved by whole turns, to lie within half a turn of `centre`."""
        if not self.is_geographic:
            return points
        shift = np.round((centre - points[:, 0]) / self.turn) * self.turn
        return np.column_stack([points[:, 0] + shift, points[:, 1:]])

    def share_in_area_of_use(self, points: Floats, margin: float) -> float:
        """The share of the points within `margin` degrees of where the CRS is meant to be used."""
        area = None if self.crs is None else _area_of_use(self.crs)
        if area is None or not self.crs.geodetic_crs:
            return 1.0
        lon, lat = self.convert(points[:: 1 + len(points) // 1000, :2], Frame.wgs84()).T
        width = area.east - area.west + (360 if area.east < area.west else 0)
        inside = ((lon - area.west + margin) % 360 <= width + 2 * margin) & (np.abs(lat) <= 90)
        inside &= np.abs(lon) <= 360
        return float(np.mean(inside & (area.south - margin <= lat) & (lat <= area.north + margin)))


def extent(points: Floats) -> str:
    """The ranges of the first two coordinates, for a message."""
    columns = [column[np.isfinite(column)] for column in points[:, :2].T]
    if not all(map(len, columns)):
        return "nothing that the CRS can show"
    return " by ".join(f"{column.min():.8g} to {column.max():.8g}" for column in columns)
