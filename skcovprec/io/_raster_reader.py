"""Rasters in files, as labelled arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec.io._dated_files import listed_rasters, stacked
from skcovprec.io._dates import label_text
from skcovprec.io._gdal_grids import BAND_NAME, open_grid
from skcovprec.io._in_memory import InMemory
from skcovprec.io._layout import matching
from skcovprec.io._netcdf_reader import has_named_dimensions, open_netcdf
from skcovprec.io._opened import Opened
from skcovprec.io._paths import PathLike
from skcovprec.io._raster_formats import require_raster_driver
from skcovprec.rasters._plane import map_dims

if TYPE_CHECKING:
    from xarray import DataArray

_SINGLE_PRECISION = 1e-7  # The relative error of a coordinate such as 0.1 in a float32.


def _open(path: Path, wanted: str | None, codes: tuple[float, ...]) -> Opened:
    driver = require_raster_driver(path)
    if driver == "netCDF" or (driver == "Zarr" and has_named_dimensions(path)):
        return open_netcdf(path, wanted, codes)
    return open_grid(path, driver, wanted, codes)


def _labelled(values: Any, label: str) -> Any:
    """Which of a coordinate's values the label names."""
    if values.dtype.kind not in "iuf":
        texts = [(v.decode() if isinstance(v, bytes) else str(v)).strip() for v in values]
        if label in texts:
            return np.array(texts) == label
        # The start of a date names it, if it ends where a field of the date does.
        start = re.compile(re.sub(r"(?<=\d)(\\ |T)(?=\d)", "[T ]", re.escape(label)) + r"(?!\d)")
        return np.array([bool(start.match(text)) for text in texts])
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", label):
        return np.zeros(len(values), bool)
    number = Fraction(label)
    exact = np.array([value == number for value in values.tolist()])
    if exact.any() or values.dtype.kind != "f":
        return exact
    whole = values == np.round(values)
    return ~whole & np.isclose(values, np.float64(label), _SINGLE_PRECISION, 0)


class RasterFile:
    """One variable of a file, or of several that make a stack.

    The cells of `lazy` are read and decoded where it is indexed. `path` is for messages.
    """

    def __init__(
        self,
        path: PathLike | Sequence[PathLike] | InMemory,
        variable: str | int | None = None,
        nodata: Any = (),
    ) -> None:
        optional("rioxarray")  # It gives the result its accessor `rio`.
        wanted = None if variable is None else str(variable)
        codes = tuple(float(code) for code in np.ravel(nodata))
        if isinstance(path, InMemory):
            opened, self.path = path.raster(wanted, codes), str(path)
        else:
            paths = listed_rasters(path)
            files = [_open(each, wanted, codes) for each in paths]
            opened = files[0] if len(files) == 1 else stacked(paths, files)
            self.path = str(paths[0]) if len(files) == 1 else f"{paths[0]} ... {paths[-1].name}"
        self.lazy, self.names, self.classes = opened.raster, opened.names, opened.classes
        self.close = opened.close

    @property
    def layer_dims(self) -> list[str]:
        return [str(dim) for dim in self.lazy.dims if dim not in map_dims(self.lazy)]

    def select(self, labels: Mapping[str, str]) -> None:
        """Keep one layer along each of these dimensions, named by its coordinate."""
        for name, label in labels.items():
            if not (found := matching(self.layer_dims, name)):
                raise ValueError(
                    f"{self.path} has no layers along {name!r}, only along: "
                    f"{', '.join(self.layer_dims) or 'none'}."
                )
            dim = self.layer_dims[found[0]]
            by_name = dim == "band" and BAND_NAME in self.lazy.coords and not label.isdecimal()
            values = self.lazy[BAND_NAME if by_name else dim].to_numpy()
            hits = _labelled(values, label)
            if hits.sum() != 1:
                shown = ", ".join(map(label_text, values[:12]))
                raise ValueError(
                    f"{name}={label} names {hits.sum()} layers of {self.path}, not one. {name} "
                    f"has the values {shown}{', ...' if len(values) > 12 else ''}."
                )
            self.lazy = self.lazy.isel({dim: int(hits.argmax())})

    def read(self, chunks: Any = None) -> DataArray:
        """The cells, unpacked and with NaN for no data. With `chunks` they are read lazily."""
        if chunks is not None:
            optional("dask.array")
            # A name of its own keeps Dask from taking a file that has changed for the old one.
            return self.lazy.chunk(chunks, token=uuid4().hex)
        what = f"Reading the {self.lazy.size:,} cells of {self.path}"
        require_memory(24.0 * self.lazy.size, what, "Pass chunks=, to read it lazily.")
        try:
            return self.lazy.compute()
        finally:
            self.close()


def read_raster(
    path: PathLike | Sequence[PathLike],
    variable: str | int | None = None,
    *,
    chunks: Any = None,
    nodata: Any = (),
) -> DataArray:
    """Read a GeoTIFF, netCDF, Zarr, or any other local raster that GDAL reads.

    Parameters
    ----------
    path : path-like or list of them
        A local file, whose content tells its format. A list, a folder or a pattern such as
        `*.tif` gives a stack along `time`, by the dates in the files or else in their names.
    variable : str or int, default=None
        A variable or a table, or a band by its description or its number from one. None is the
        only variable, or all bands, along a dimension `band` if there are several. A variable
        in a group is "group/name", and the second page of a TIFF is "page=2".
    chunks : int or dict, default=None
        Read lazily, in Dask chunks of this size.
    nodata : number or list of numbers, default=()
        Marks of a gap that the file does not declare, as they are stored or as unpacked.

    Returns
    -------
    DataArray
        Floats, with scale and offset applied. Cells that are masked, transparent, no-data,
        never written, outside the valid range or of size 1e30 and more are NaN. Coordinates
        are those of cell centres, and `raster.rio.crs` is the coordinate reference system.
        The coordinate `band_name` has any descriptions of the bands.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> header = "ncols 2\\nnrows 1\\nxllcorner 0\\nyllcorner 0\\ncellsize 10\\nNODATA_value -9\\n"
    >>> with TemporaryDirectory() as folder:
    ...     _ = Path(folder, "grid.asc").write_text(header + "1.5 -9\\n")
    ...     raster = read_raster(Path(folder, "grid.asc"))
    >>> raster.values, raster.x.values
    (array([[1.5, nan]]), array([ 5., 15.]))
    """
    return RasterFile(path, variable, nodata).read(chunks)
