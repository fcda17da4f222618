"""Where a labelled array lies on the Earth, in GDAL's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.rasters._plane import axis_values, even_step, is_geographic, map_dims

_MAPPING_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}


@dataclass(frozen=True)
class Georeference:
    """The affine `transform` holds after the dimensions `flipped` are reversed."""

    transform: Any
    crs: Any
    flipped: tuple[Any, ...] = ()


def parse_crs(text: str) -> Any:
    pyproj = optional("pyproj")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{text!r} is not a known coordinate reference system. Give one such as EPSG:32632."
        ) from None


def mapping_name(raster: Any) -> Any:
    """The coordinate that is the CF grid mapping, if there is one."""
    return next((k for k, v in raster.coords.items() if _MAPPING_ATTRS & v.attrs.keys()), None)


def _mapping(raster: Any) -> dict[str, Any]:
    return {} if (name := mapping_name(raster)) is None else raster[name].attrs


def crs_of(raster: Any) -> Any:
    """The pyproj CRS that the raster states, or None."""
    attrs, pyproj = _mapping(raster), optional("pyproj")
    try:
        return (
            pyproj.CRS.from_cf(attrs) if attrs.keys() & _MAPPING_ATTRS - {"GeoTransform"} else None
        )
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def with_crs(raster: Any, crs: Any, transform: Any = None) -> Any:
    """The raster with a CF grid mapping for `crs`, or for the affine `transform`, or both."""
    attrs = {k: v for k, v in _mapping(raster).items() if k == "GeoTransform"}
    if transform is not None:
        attrs["GeoTransform"] = " ".join(map(repr, map(float, transform.to_gdal())))
    if crs is not None:
        attrs |= crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    return raster.assign_coords({mapping_name(raster) or "spatial_ref": ((), 0, attrs)})


def _stored_transform(raster: Any) -> Any:
    """The file's own transform, unless the raster has since been cut or turned."""
    if "GeoTransform" not in (attrs := _mapping(raster)):
        return None
    t = optional("rasterio").Affine.from_gdal(*map(float, str(attrs["GeoTransform"]).split()))
    for dim, origin, step in zip(map_dims(raster), (t.f, t.c), (t.e, t.a), strict=True):
        if dim in raster.coords:
            centres = origin + step * (np.arange(raster.sizes[dim]) + 0.5)
            if t.b or t.d or np.abs(axis_values(raster, dim) - centres).max() > 1e-3 * abs(step):
                return None
    return t


def georeference(raster: Any) -> Georeference:
    """The file's own placing if it still holds, or else north up as GDAL shows netCDF."""
    dims, geographic = map_dims(raster), is_geographic(raster)
    if len(dims) < 2:
        raise ValueError("A GeoTIFF needs two coordinates. Write netCDF or CSV.")
    crs = crs_of(raster) or (parse_crs("EPSG:4326") if geographic else None)
    if (stored := _stored_transform(raster)) is not None:
        return Georeference(stored, crs)
    edges, steps, flipped = [], [], []
    for dim, sign in zip(dims, (-1, 1), strict=True):
        axis = axis_values(raster, dim)
        curved = dim not in raster.coords and any(c.ndim > 1 for c in raster.coords.values())
        if curved or (step := even_step(axis)) is None:
            raise ValueError(
                f"A GeoTIFF needs evenly spaced cells, and those along {dim!r} are not, or are "
                "only one. Write netCDF or CSV."
            )
        if crs and crs.is_projected and raster[dim].attrs.get("units") == "km":
            factor = 1000 / crs.axis_info[0].unit_conversion_factor
            axis, step = axis * factor, step * factor
        flipped += [dim] * (step * sign < 0)
        steps.append(sign * abs(step))
        edges.append((axis.min() if sign > 0 else axis.max()) - steps[-1] / 2)
    if geographic and edges[1] + steps[1] / 2 > 180:
        edges[1] -= 360  # As GDAL moves a netCDF grid that lies wholly east of 180°.
    affine = optional("rasterio").Affine(steps[1], 0, edges[1], 0, steps[0], edges[0])
    return Georeference(affine, crs, tuple(flipped))
