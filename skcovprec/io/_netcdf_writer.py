"""Writing a dataset as netCDF that follows CF, and that GDAL places."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._frames import Frame, horizontal
from skcovprec.io._grid_mapping import mapping_name, stored_transform, with_crs
from skcovprec.io._paths import incomplete_write
from skcovprec.io._pieces import pieces_of, template_of
from skcovprec.io._placement import Placement, placement_of
from skcovprec.rasters._plane import axis_role, has_axes, map_dims

if TYPE_CHECKING:
    from xarray import Dataset

_CF_LENGTHS = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot", "kilometre": "km"}


def _axis_attrs(frame: Frame, axis: str) -> dict[str, str]:
    """CF's attributes for the axis "X" or "Y"."""
    attrs = {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
    unit = frame.crs and frame.crs.axis_info[0].unit_name
    if not frame.is_geographic:
        return attrs | ({"units": _CF_LENGTHS.get(unit, unit)} if unit else {})
    name, way = ("longitude", "east") if axis == "X" else ("latitude", "north")
    if horizontal(frame.crs).is_derived:
        return attrs | {"standard_name": f"grid_{name}", "units": "degrees"}
    degrees = math.isclose(frame.turn, 360)
    return attrs | {"standard_name": name, "units": f"degrees_{way}" if degrees else unit}


def _with_cf_axes(dataset: Dataset) -> Dataset:
    """GDAL places a netCDF grid only if the attributes say which axes are x and y."""
    template, dataset = template_of(dataset), dataset.copy()
    dims = map_dims(template)
    try:
        placement = placement_of(template)
    except ValueError:  # Axes that cannot be placed are written as they came.
        return dataset
    if len(dims) == 2 and has_axes(template):
        named = dict(zip(dims, "YX", strict=True))
    else:
        named = {k: axis_role(v).upper() for k, v in template.coords.items() if v.ndim == 2}
    for name, axis in named.items():
        if axis in ("X", "Y") and dataset[name].dtype.kind in "iuf":
            dataset[name].attrs = _axis_attrs(placement.frame, axis) | dataset[name].attrs
            dataset[name].encoding["_FillValue"] = None
            if dataset[name].ndim == 2:
                dataset[name].attrs.pop("axis")
    if stored_transform(template) is not None and len(dims) == 2:
        # The transform of the file that was read is wrong for a cut of it.
        mapping = dataset[mapping_name(template)].variable.copy()
        del mapping.attrs["GeoTransform"]
        current = _transform_as_stored(placement)
        if current is not None:
            mapping.attrs = with_crs(template, None, current)[mapping_name(template)].attrs
        dataset = dataset.assign_coords({mapping_name(template): mapping})
    return dataset


def _transform_as_stored(placement: Placement) -> Any:
    """The transform of the cells in the order and the unit that they have, if there is one."""
    try:
        place = placement.georeference()
    except ValueError:
        return None
    return None if place.flipped or placement.frame.scale != 1 else place.transform


def _with_legal_names(dataset: Dataset) -> Dataset:
    names = {
        k: re.sub(r"^\W|[/\x00-\x1f]", "_", str(k)) for k in {*dataset.variables, *dataset.dims}
    }
    return dataset.rename({old: new for old, new in names.items() if old != new})


def _create(file: Any, name: Any, variable: Any, mapping: Any) -> Any:
    for dim in set(variable.dims) - file.dimensions.keys():
        file.createDimension(dim, variable.sizes[dim])
    dtype, text = variable.dtype, variable.dtype.kind in "OUT"
    options: dict[str, Any] = {} if text else {"zlib": True, "complevel": 1}
    options |= {"fill_value": np.nan} if dtype.kind == "f" else {}
    if variable.chunks:
        options["chunksizes"] = [sizes[0] for sizes in variable.chunks]
    stored = file.createVariable(name, str if text else dtype, variable.dims, **options)
    attrs = {k: v for k, v in variable.attrs.items() if not str(k).startswith("_")}
    if extra := [str(k) for k in variable.coords if k not in (*variable.dims, mapping)]:
        attrs["coordinates"] = " ".join(extra)
    stored.setncatts(attrs | ({"grid_mapping": mapping} if mapping else {}))
    return stored


def write_netcdf(dataset: Dataset, path: Path) -> None:
    """xarray writes the coordinates, and the variables follow piece by piece."""
    netcdf, named = optional("netCDF4"), _with_legal_names(_with_cf_axes(dataset))
    mapping = mapping_name(template_of(named))
    frame = named.drop_vars(list(named)).reset_coords().assign_attrs(Conventions="CF-1.8")
    try:
        frame.to_netcdf(path, engine="netcdf4")
        with netcdf.Dataset(path, "a") as file:
            stored = [_create(file, name, variable, mapping) for name, variable in named.items()]
            targets = dict(zip(dataset, stored, strict=True))
            for piece in pieces_of(dataset):
                targets[piece.name][tuple(piece.spans.values())] = piece.values
    except (RuntimeError, PermissionError) as error:
        # These are the library's only words for a write that failed.
        if not re.search("NetCDF: HDF error|Permission denied", str(error)):
            raise
        raise incomplete_write() from error
