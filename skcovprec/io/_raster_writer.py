"""Labelled arrays as GeoTIFF, netCDF or CSV."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._georeference import crs_of, mapping_name
from skcovprec.io._geotiff import write_geotiff
from skcovprec.io._paths import PathLike, atomic, incomplete_write
from skcovprec.io._pieces import pieces_of, template_of
from skcovprec.io._tables import write_table
from skcovprec.rasters._plane import is_geographic, map_dims

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".nc": "netCDF", ".nc4": "netCDF", ".csv": "CSV"}


def output_format(path: PathLike) -> str:
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"The name {path} must end in .csv, .tif or .nc, which sets the format.")
    return kind


def _with_cf_axes(dataset: Dataset) -> Dataset:
    """GDAL places a netCDF grid only if the attributes say which axes are x and y."""
    template, dataset = template_of(dataset), dataset.copy()
    dims, crs = map_dims(template), crs_of(template)
    if len(dims) == 2 and all(dim in dataset.coords for dim in dims):
        geographic = crs.is_geographic if crs else is_geographic(template)
        for dim, axis, name, way in zip(
            dims, "YX", ("latitude", "longitude"), ("north", "east"), strict=True
        ):
            attrs = {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
            if geographic:
                attrs |= {"standard_name": name, "units": f"degrees_{way}"}
            elif crs and crs.axis_info[0].unit_name == "metre":
                attrs["units"] = "m"
            dataset[dim].attrs = attrs | dataset[dim].attrs
            dataset[dim].encoding["_FillValue"] = None
    names = {
        k: re.sub(r"^\W|[/\x00-\x1f]", "_", str(k)) for k in {*dataset.variables, *dataset.dims}
    }
    return dataset.rename({old: new for old, new in names.items() if old != new})


def _write_netcdf(dataset: Dataset, path: Path) -> None:
    try:
        _write_variables(dataset, path)
    except (RuntimeError, PermissionError) as error:  # HDF5's words for a write that failed.
        if not re.search("NetCDF|Permission denied", str(error)):
            raise
        raise incomplete_write() from error


def _write_variables(dataset: Dataset, path: Path) -> None:
    """xarray writes the coordinates, and the variables follow piece by piece."""
    netcdf, named = optional("netCDF4"), _with_cf_axes(dataset)
    mapping = mapping_name(named)
    frame = named.drop_vars(list(named)).reset_coords().assign_attrs(Conventions="CF-1.8")
    frame.to_netcdf(path, engine="netcdf4")
    with netcdf.Dataset(path, "a") as file:
        stored = []
        for name, variable in named.items():
            for dim in set(variable.dims) - file.dimensions.keys():
                file.createDimension(dim, variable.sizes[dim])
            dtype, text = variable.dtype, variable.dtype.kind in "OUT"
            options: dict[str, Any] = {} if text else {"zlib": True, "complevel": 1}
            options |= {"fill_value": np.nan} if dtype.kind == "f" else {}
            if variable.chunks:
                options["chunksizes"] = [sizes[0] for sizes in variable.chunks]
            stored.append(
                file.createVariable(name, str if text else dtype, variable.dims, **options)
            )
            attrs = {k: v for k, v in variable.attrs.items() if not str(k).startswith("_")}
            if extra := [str(k) for k in variable.coords if k not in (*variable.dims, mapping)]:
                attrs["coordinates"] = " ".join(extra)
            stored[-1].setncatts(attrs | ({"grid_mapping": mapping} if mapping else {}))
        targets = dict(zip(dataset, stored, strict=True))
        for piece in pieces_of(dataset):
            targets[piece.name][tuple(piece.spans.values())] = piece.values


def as_table(dataset: Dataset) -> Any:
    """A row for each cell: x, y, the other coordinates, then the variables, with draws abreast."""
    template, columns = template_of(dataset), {}
    dims = map_dims(template)
    for name, variable in dataset.items():
        if extra := [dim for dim in variable.dims if dim not in template.dims]:
            for k, layer in enumerate(variable.stack(abreast=extra).transpose("abreast", ...), 1):
                columns[f"{name}_{k}"] = layer.variable
        else:
            columns[str(name)] = variable.variable
    curved = [k for k, v in template.coords.items() if v.ndim > 1]
    placed = [*curved, *(dim for dim in dims[::-1] if not curved or dim in template.coords)]
    placed += [dim for dim in template.dims if dim not in dims]
    every = {k: template[k].variable for k in placed} | columns
    flat = {k: v.set_dims(dict(template.sizes)).to_numpy().ravel() for k, v in every.items()}
    return optional("pandas").DataFrame(flat)


def write_raster(raster: DataArray | Dataset, path: PathLike) -> None:
    """Write GeoTIFF, netCDF or CSV, as the extension says, atomically.

    A GeoTIFF has a band for each layer of each variable, in order. It has the transform of
    the file that was read, or else is north up. Dask arrays are computed chunk by chunk.

    Parameters
    ----------
    raster : DataArray or Dataset
    path : path-like
        Ends in .tif, .nc or .csv.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> import xarray as xr
    >>> from skcovprec.io import read_raster
    >>> raster = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"lat": [50, 51], "lon": [6, 7]})
    >>> with TemporaryDirectory() as folder:
    ...     write_raster(raster, Path(folder, "map.tif"))
    ...     read_raster(Path(folder, "map.tif")).sel(x=7, y=50).item()
    2.0
    """
    kind, xr = output_format(path), optional("xarray")
    if not isinstance(raster, xr.DataArray | xr.Dataset):
        raise TypeError(f"raster must be a DataArray or a Dataset, got {type(raster).__name__}.")
    given: Any = raster
    dataset = given if isinstance(raster, xr.Dataset) else given.to_dataset(name=given.name or "z")
    if kind == "CSV":
        return write_table(as_table(dataset.compute()), path)
    with atomic(path) as scratch:
        (write_geotiff if kind == "GeoTIFF" else _write_netcdf)(dataset, scratch)
