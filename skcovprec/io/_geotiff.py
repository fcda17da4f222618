"""Writing a GeoTIFF, and proving that it is whole.

GDAL writes the last blocks and the directory as it closes a file, and rasterio does not raise
an error from there. So the file is read back before it may replace another.
"""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._dates import label_text
from skcovprec.io._gdal_grids import BAND_NAME
from skcovprec.io._paths import incomplete_write
from skcovprec.io._pieces import Piece, pieces_of, template_of
from skcovprec.io._placement import placement_of
from skcovprec.io._truncation import tiff_is_whole
from skcovprec.rasters._plane import map_dims

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_BANDS = 65535  # TIFF counts samples in 16 bits.
_TAGS = "source", "history", "model"  # The attributes that say how a map was made.
_TILE = 256  # GDAL's default side of a tile. A narrower raster is written in strips.

Window = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class _Written:
    band: int
    window: Window
    checksum: int


def _labels(variable: DataArray, dim: Any) -> list[str]:
    """What tells the layers along `dim` apart in the name of a band."""
    if BAND_NAME in variable.coords and variable[BAND_NAME].dims == (dim,):
        return list(map(str, variable[BAND_NAME].to_numpy()))
    if variable.sizes[dim] == 1:
        return [""]
    return [f"{dim}={label_text(value)}" for value in variable[dim].to_numpy()]


def _band_names(dataset: Dataset, dims: tuple[Any, ...]) -> Iterator[str]:
    for name, variable in dataset.items():
        labels = [_labels(variable, dim) for dim in variable.dims if dim not in dims]
        if BAND_NAME in variable.coords:
            if not variable[BAND_NAME].ndim and variable[BAND_NAME].item() != name:
                labels.insert(0, [str(variable[BAND_NAME].item())])
            elif len(dataset) == 1 and variable[BAND_NAME].ndim:
                name = ""  # A stack that is written back keeps its own names.
        for index in np.ndindex(*map(len, labels)):
            words = (each[i] for each, i in zip(labels, index, strict=True))
            yield " ".join(filter(None, [str(name), *words]))


def _bands(
    piece: Piece, dataset: Dataset, dims: tuple[Any, ...], flipped: tuple[int, ...]
) -> Iterator[tuple[int, Window, Any]]:
    """The number, the window and the cells of each layer of a piece."""
    sizes, first = dataset.sizes, 1
    for name, variable in dataset.items():
        if name == piece.name:
            break
        first += math.prod(size for dim, size in variable.sizes.items() if dim not in dims)
    order = list(piece.spans)
    values = np.moveaxis(piece.values, [order.index(dim) for dim in dims], (-2, -1))
    window = []
    for axis, dim in enumerate(dims):
        start, stop = piece.spans[dim].start, piece.spans[dim].stop
        if axis in flipped:
            start, stop = sizes[dim] - stop, sizes[dim] - start
            values = np.flip(values, axis - 2)
        window.append((start, stop))
    others = [dim for dim in order if dim not in dims]
    for index in np.ndindex(values.shape[:-2]):
        layer = 0
        for dim, i in zip(others, index, strict=True):
            layer = layer * sizes[dim] + piece.spans[dim].start + i
        yield first + layer, tuple(window), values[index]


def _reads_back(path: Path, written: list[_Written], has_crs: bool) -> bool:
    if not tiff_is_whole(path):
        return False
    # A CRS that GeoTIFF's keys cannot express, such as a rotated pole, is in a side file.
    if (side := Path(f"{path}.aux.xml")).exists() and not side.read_bytes().endswith(b"set>\n"):
        return False
    with optional("rasterio").open(path, driver="GTiff") as file:
        return (bool(file.crs) or not has_crs) and all(
            zlib.crc32(file.read(part.band, window=part.window)) == part.checksum
            for part in written
        )


def write_geotiff(dataset: Dataset, path: Path) -> None:
    """A band for each layer of each variable, in order."""
    rasterio, template = optional("rasterio"), template_of(dataset)
    place, dims = placement_of(template).georeference(), map_dims(template)
    names, (height, width) = list(_band_names(dataset, dims)), (dataset.sizes[d] for d in dims)
    if len(names) > _MOST_BANDS:
        raise ValueError(f"A GeoTIFF cannot hold {len(names):,} bands. Write netCDF.")
    dtype = np.result_type(np.float32, *(variable.dtype for variable in dataset.values()))
    profile = {"height": height, "width": width, "count": len(names), "dtype": dtype.name}
    profile |= {"transform": place.transform, "crs": place.crs and place.crs.to_wkt()}
    profile |= {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}
    profile |= {"nodata": np.nan, "tiled": min(height, width) > _TILE}
    written = []
    with warnings.catch_warnings(), rasterio.Env(GDAL_PAM_ENABLED=True):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(path, "w", "GTiff", **profile) as file:
                file.descriptions = names
                file.update_tags(**{k: dataset.attrs[k] for k in _TAGS if k in dataset.attrs})
                if len(units := {str(v.attrs.get("units", "")) for v in dataset.values()}) == 1:
                    file.units = list(units) * len(names)
                for piece in pieces_of(dataset):
                    for band, window, cells in _bands(piece, dataset, dims, place.flipped):
                        cells = np.ascontiguousarray(cells, dtype)
                        # GDAL leaves out a block that is all NaN, and reads it as its own NaN.
                        cells = np.where(np.isnan(cells), dtype.type(np.nan), cells)
                        file.write(cells, band, window=window)
                        written.append(_Written(band, window, zlib.crc32(cells.data)))
            whole = _reads_back(path, written, place.crs is not None)
        except rasterio.errors.RasterioIOError as error:
            raise incomplete_write() from error
    if not whole:
        raise incomplete_write()
