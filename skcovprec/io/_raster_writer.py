"""Labelled arrays as GeoTIFF, netCDF, CSV or GeoPackage."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._gdal_grids import BAND_NAME
from skcovprec.io._geopackage import write_geopackage
from skcovprec.io._geotiff import write_geotiff
from skcovprec.io._netcdf_writer import write_netcdf
from skcovprec.io._paths import PathLike, atomic
from skcovprec.io._pieces import template_of
from skcovprec.io._placement import placement_of
from skcovprec.io._table_writer import write_tables
from skcovprec.rasters._plane import map_dims

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".nc": "netCDF", ".nc4": "netCDF"}
_FORMATS |= {".csv": "CSV", ".gpkg": "GeoPackage"}


def output_format(path: PathLike) -> str:
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise ValueError(
            f"The name {path} must end in .csv, .tif, .nc or .gpkg, which sets the format."
        )
    return kind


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
    placed += [BAND_NAME] if BAND_NAME in template.coords and template[BAND_NAME].ndim else []
    every = {k: template[k].variable for k in placed} | columns
    flat = {k: v.set_dims(dict(template.sizes)).to_numpy().ravel() for k, v in every.items()}
    return optional("pandas").DataFrame(flat)


def _slabs(dataset: Dataset) -> Iterator[Dataset]:
    """The dataset in memory, by its chunks along the first dimension, which keeps the row order."""
    template = template_of(dataset)
    dim = template.dims[0]
    if template.chunks and dim not in dataset.coords:
        dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim])})
    sizes = template.chunks[0] if template.chunks else template.shape[:1]
    for start, stop in pairwise(accumulate(sizes, initial=0)):
        yield dataset.isel({dim: slice(start, stop)}).compute()


def _write_cells_as_points(dataset: Dataset, path: PathLike) -> None:
    """Cells that have no value are left out."""
    template, table = template_of(dataset), as_table(dataset)
    dims, placement = map_dims(template), placement_of(template)
    if len(dims) < 2:
        raise ValueError("A GeoPackage needs two coordinates. Write netCDF or CSV.")
    indices = np.indices(template.shape).reshape(template.ndim, -1)
    points = placement.points(tuple(indices[template.dims.index(dim)] for dim in dims))
    kept = template.notnull().to_numpy().ravel()
    write_geopackage(table[kept], points[kept], placement.frame, path)


def write_raster(raster: DataArray | Dataset, path: PathLike) -> None:
    """Write GeoTIFF, netCDF, CSV or GeoPackage, as the extension says, atomically.

    A GeoTIFF has a band for each layer of each variable, in order. It has the transform of
    the file that was read, or else is north up. Dask arrays are computed chunk by chunk.

    Parameters
    ----------
    raster : DataArray or Dataset
    path : path-like
        Ends in .tif, .nc, .csv or .gpkg. The last two have a row or a point for each cell.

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
        return write_tables(map(as_table, _slabs(dataset)), path)
    if kind == "GeoPackage":
        return _write_cells_as_points(dataset.compute(), path)
    with atomic(path) as scratch:
        (write_geotiff if kind == "GeoTIFF" else write_netcdf)(dataset, scratch)
