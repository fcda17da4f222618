"""Labelled arrays as GeoTIFF, netCDF or CSV."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._georeference import crs_of, georeference, mapping_name
from skcovprec.io._paths import PathLike, atomic
from skcovprec.io._tables import write_table
from skcovprec.rasters._plane import is_geographic, map_dims

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Piece = tuple[dict[Any, slice], "Dataset"]
"""Where a part of a dataset lies along the dimensions that are cut, and that part in memory."""

_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".nc": "netCDF", ".nc4": "netCDF", ".csv": "CSV"}
_MOST_BANDS = 65535


def output_format(path: PathLike) -> str:
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"The name {path} must end in .csv, .tif or .nc, which sets the format.")
    return kind


def _template(dataset: Dataset) -> DataArray:
    return min(dataset.values(), key=lambda variable: variable.ndim)


def _band_names(dataset: Dataset, dims: tuple[Any, ...]) -> Iterator[str]:
    for name, variable in dataset.items():
        others = [dim for dim in variable.dims if dim not in dims]
        labels = {dim: variable[dim].to_numpy() for dim in others if variable.sizes[dim] > 1}
        for index in np.ndindex(*map(len, labels.values())):
            each = (f"{dim}={v[i]}" for (dim, v), i in zip(labels.items(), index, strict=True))
            yield " ".join([str(name), *each]).replace(".000000000", "")


def _write_geotiff(dataset: Dataset, pieces: Iterable[Piece], path: Path) -> None:
    rasterio, template = optional("rasterio"), _template(dataset)
    place, dims = georeference(template), map_dims(template)
    names, (height, width) = list(_band_names(dataset, dims)), (dataset.sizes[d] for d in dims)
    if len(names) > _MOST_BANDS:
        raise ValueError(f"A GeoTIFF cannot hold {len(names):,} bands. Write netCDF.")
    dtype = np.result_type(np.float32, *(variable.dtype for variable in dataset.values()))
    profile = {"height": height, "width": width, "count": len(names), "dtype": dtype.name}
    profile |= {"transform": place.transform, "crs": place.crs and place.crs.to_wkt()}
    profile |= {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        tiled = min(height, width) > 256
        file = rasterio.open(path, "w", "GTiff", nodata=np.nan, tiled=tiled, **profile)
    with file:
        file.descriptions = names
        if len(units := {str(v.attrs.get("units", "")) for v in dataset.values()}) == 1:
            file.units = list(units) * len(names)
        for spans, piece in pieces:
            window = []
            for dim, size in zip(dims, (height, width), strict=True):
                start, stop, _ = spans.get(dim, slice(None)).indices(size)
                window.append(
                    (size - stop, size - start) if dim in place.flipped else (start, stop)
                )
            piece = piece.isel(dict.fromkeys(place.flipped, slice(None, None, -1)))
            bands = [v.transpose(..., *dims).to_numpy() for v in piece.values()]
            stack = np.concatenate([band.reshape(-1, *band.shape[-2:]) for band in bands])
            file.write(stack.astype(dtype), window=tuple(window))


def _with_cf_axes(dataset: Dataset) -> Dataset:
    """GDAL places a netCDF grid only if the attributes say which axes are x and y."""
    template, dataset = _template(dataset), dataset.copy()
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


def _write_netcdf(dataset: Dataset, pieces: Iterable[Piece], path: Path) -> None:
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
        for spans, piece in pieces:
            for target, variable in zip(stored, piece.values(), strict=True):
                index = tuple(spans.get(dim, slice(None)) for dim in variable.dims)
                target[index] = variable.to_numpy()


def as_table(dataset: Dataset) -> Any:
    """A row for each cell: x, y, the other coordinates, then the variables, with draws abreast."""
    template, columns = _template(dataset), {}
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


def _pieces(dataset: Dataset) -> Iterator[Piece]:
    """The whole dataset if it is in memory, or else each chunk of the map once it is ready."""
    if not any(variable.chunks for variable in dataset.values()):
        yield {}, dataset
        return
    from skcovprec.distributed._stream import computed_pieces

    yield from computed_pieces(dataset, map_dims(_template(dataset)))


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
        (_write_geotiff if kind == "GeoTIFF" else _write_netcdf)(dataset, _pieces(dataset), scratch)
    for stale in (".aux.xml", ".ovr") if kind == "GeoTIFF" else ():
        # GDAL would show the statistics and overviews of the file that was replaced.
        Path(f"{path}{stale}").unlink(missing_ok=True)
