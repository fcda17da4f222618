"""Which axes of a raster are the map, with their coordinates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._typing import Floats, Ints

if TYPE_CHECKING:
    from xarray import DataArray

_LONGITUDE, _LATITUDE = {"lon", "long", "longitude"}, {"lat", "latitude"}
_X = _LONGITUDE | {"x", "easting", "east", "rlon", "grid_longitude", "projection_x_coordinate"}
_Y = _LATITUDE | {"y", "northing", "north", "rlat", "grid_latitude", "projection_y_coordinate"}
_X |= {"xc", "projection_x_angular_coordinate"}
_Y |= {"yc", "projection_y_angular_coordinate"}


def _labels(coordinate: Any) -> set[str]:
    """What the name and the CF attributes of a coordinate call it."""
    attrs = coordinate.attrs
    labels = {str(x).lower() for x in (coordinate.name, *map(attrs.get, ("standard_name", "axis")))}
    units = str(attrs.get("units")).lower().replace("degrees", "degree").replace("_", "")
    labels |= {"lon"} if units in ("degreeeast", "degreee") else set()
    return labels | ({"lat"} if units in ("degreenorth", "degreen") else set())


def axis_role(coordinate: Any) -> str:
    """One of "lon", "lat", "x" and "y", or "" for a coordinate that is none of them."""
    roles = {"lon": _LONGITUDE, "lat": _LATITUDE, "x": _X, "y": _Y}
    return next((role for role, names in roles.items() if _labels(coordinate) & names), "")


def map_dims(raster: Any) -> tuple[Hashable, ...]:
    """The dimensions y and x, by their names or else the last two. A series has only one."""
    y, x = ([d for d in raster.dims if _labels(raster[d]) & names] for names in (_Y, _X))
    return (y[0], x[0]) if len(y) == len(x) == 1 and y != x else tuple(raster.dims)[-2:]


def has_axes(raster: Any) -> bool:
    """Whether each dimension of the map has coordinates, which a rotated raster's lack."""
    return all(dim in raster.coords for dim in map_dims(raster))


def is_geographic(raster: Any) -> bool:
    return has_axes(raster) and [axis_role(raster[d]) for d in map_dims(raster)] == ["lat", "lon"]


def even_step(axis: Floats) -> float | None:
    """The step of an axis that is evenly spaced, to 2% of a cell."""
    if len(axis) < 2:
        return None
    step = float(axis[-1] - axis[0]) / (len(axis) - 1)
    error = np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max()
    if np.array_equal(axis, axis.astype(np.float32)):
        error -= min(float(np.spacing(np.float32(np.abs(axis).max()))), 0.3 * abs(step))
    return step if step and error <= 0.02 * abs(step) else None


def axis_values(raster: Any, dim: Hashable) -> Floats:
    """Coordinates along `dim`: times in days, longitudes without a jump, labels by position."""
    values = raster[dim].to_numpy()
    if values.dtype.kind in "mM":
        values = (values - values[0]) / np.timedelta64(1, "D")
    axis = values.astype(float) if values.dtype.kind in "iuf" else np.arange(float(len(values)))
    if not np.isfinite(axis).all():
        raise ValueError(f"The coordinate {dim!r} has missing values. Mend or drop it.")
    if axis_role(raster[dim]) == "lon" and len(set(np.sign(np.diff(axis)))) > 1:
        unit = str(raster[dim].attrs.get("units"))[:3].lower()
        return np.unwrap(axis, period={"rad": 2 * np.pi, "gra": 400.0}.get(unit, 360.0))
    return axis


def layer_times(raster: Any, dim: Hashable) -> Floats:
    """As `axis_values`, and in days for the dates of a model's calendar too."""
    labels = raster[dim].to_numpy()
    if labels.dtype.kind == "O" and all(hasattr(label, "timetuple") for label in labels):
        return np.array([(label - labels[0]).total_seconds() for label in labels]) / 86_400
    return axis_values(raster, dim)


@dataclass(frozen=True, eq=False)
class Plane:
    """The coordinates along each axis of a layer, in the array's order: y, then x."""

    axes: tuple[Floats, ...]

    @classmethod
    def of(cls, raster: DataArray) -> Plane:
        """Axes that are even but for rounding become exactly so, which the FFT needs."""
        axes = [axis_values(raster, dim) for dim in map_dims(raster)]
        return cls(tuple(np.linspace(a[0], a[-1], len(a)) if even_step(a) else a for a in axes))

    def points(self, indices: tuple[Ints, ...]) -> Floats:
        """The cells at `indices`, as rows (x, y)."""
        return np.column_stack([axis[i] for axis, i in zip(self.axes, indices, strict=True)][::-1])

    def window(self, spans: tuple[slice, ...]) -> Plane:
        return Plane(tuple(axis[span] for axis, span in zip(self.axes, spans, strict=True)))


def cell_name(labels: list[str], axes: tuple[Any, ...], index: Iterable[int]) -> str:
    """By its coordinate on each of the `axes`, the last first."""
    parts = [f"{x}={axis[i]:.10g}" for x, axis, i in zip(labels, axes, index, strict=True)]
    return "the cell " + " ".join(parts[::-1])
