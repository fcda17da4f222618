"""The CRS and the affine transform that a labelled array states, in CF's grid mapping."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._frames import metres_in, unit_of
from skcovprec.rasters._plane import map_dims

# Attributes in which GDAL, ArcGIS, rioxarray and others put a whole definition, the best first.
_DEFINITIONS = (
    *("crs_wkt", "spatial_ref", "esri_pe_string", "crs", "epsg_code", "epsg", "proj4"),
    *("proj4_params", "proj4_string", "proj4text", "proj4string", "proj_string", "srid"),
)
_MAPPING_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
_LARGEST_FALSE_ORIGIN = 1e8  # Metres. Those of Gauss-Krüger's zones reach 6e7.


def mapping_name(raster: Any) -> Any:
    """The coordinate that is the CF grid mapping, if there is one."""
    names = [k for k, v in raster.coords.items() if _MAPPING_ATTRS & v.attrs.keys()]
    stated = raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping"))
    return stated if stated in names else next(iter(names), None)


def _mapping(raster: Any) -> dict[str, Any]:
    return {} if (name := mapping_name(raster)) is None else raster[name].attrs


def defined_crs(attrs: Mapping[str, Any]) -> Any:
    """The CRS that one of these attributes defines whole, or None."""
    lower = {str(name).lower(): value for name, value in attrs.items()}
    for text in (str(lower[name]).strip() for name in _DEFINITIONS if name in lower):
        # PROJ would take any other word for part of a name, and find some CRS that has it.
        if text.isdecimal() or set(text) & set(":=[{"):
            pyproj = optional("pyproj")
            with suppress(pyproj.exceptions.CRSError):
                text = text.removeprefix("+init=") if " " not in text else text
                return pyproj.CRS.from_user_input(int(text) if text.isdecimal() else text)
    return None


@lru_cache(maxsize=16)
def _crs_from_parameters(as_json: str, metres: float) -> Any:
    """CF gives the false origin in the axes' unit, of so many `metres`, and pyproj expects metres.

    pyproj takes half a second to search for the datum, so the result is kept.
    """
    pyproj, attrs = optional("pyproj"), json.loads(as_json)
    with suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        origin = {k: float(attrs[k]) for k in ("false_easting", "false_northing") if k in attrs}
        # Many files give it in metres all the same, which shows in its size.
        if all(abs(value) * metres < _LARGEST_FALSE_ORIGIN for value in origin.values()):
            attrs |= {name: value * metres for name, value in origin.items()}
        return pyproj.CRS.from_cf(attrs)
    return None


def crs_of(raster: Any) -> Any:
    """The pyproj CRS that the raster states, or None."""
    attrs = _mapping(raster)
    crs = defined_crs({k: attrs[k] for k in ("crs_wkt", "spatial_ref") if k in attrs})
    if crs is None and "grid_mapping_name" in attrs:
        parameters = {k: np.asarray(v).tolist() for k, v in attrs.items() if k not in _DEFINITIONS}
        metres = metres_in(raster[map_dims(raster)[-1]].attrs.get("units")) or 1.0
        crs = _crs_from_parameters(json.dumps(parameters, default=str), metres)
    return crs or defined_crs(attrs) or defined_crs(raster.attrs)


def stored_transform(raster: Any) -> Any:
    """The affine transform of the file that was read. The raster may have been cut since."""
    with suppress(KeyError, ValueError, TypeError):
        terms = map(float, str(_mapping(raster)["GeoTransform"]).split())
        transform = optional("rasterio").Affine.from_gdal(*terms)
        return None if transform.is_degenerate else transform
    return None


def with_crs(raster: Any, crs: Any, transform: Any = None) -> Any:
    """The raster with a CF grid mapping for `crs`, or for the affine `transform`, or both."""
    attrs = {k: v for k, v in _mapping(raster).items() if k == "GeoTransform" or crs is None}
    if transform is not None:
        attrs["GeoTransform"] = " ".join(map(repr, map(float, transform.to_gdal())))
    if crs is not None:
        attrs |= crs.to_cf() | {"spatial_ref": crs.to_wkt()}
        metres = metres_in(raster[map_dims(raster)[-1]].attrs.get("units"))
        if crs.is_projected and metres and not math.isclose(metres, unit_of(crs)):
            for name in {"false_easting", "false_northing"} & attrs.keys():
                attrs[name] *= unit_of(crs) / metres
    return raster.assign_coords({mapping_name(raster) or "spatial_ref": ((), 0, attrs)})
