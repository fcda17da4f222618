"""Rasters in files, as labelled arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec.io._dates import label_text
from skcovprec.io._gdal_grids import BAND_NAME, open_grid
from skcovprec.io._layout import matching
from skcovprec.io._netcdf_reader import open_netcdf
from skcovprec.io._paths import PathLike, readable
from skcovprec.rasters._plane import map_dims

if TYPE_CHECKING:
    from xarray import DataArray

# GDAL is told the driver, because some of its others follow a file to further files or hosts.
_DRIVERS = {
    rb"II[*+]\0|MM\0[*+]": "GTiff",
    rb"CDF[\x01\x02\x05]|\x89HDF": "netCDF",
    rb"DSAA\s": "GSAG",
    rb"DSBB": "GSBG",
    rb"DSRB": "GS7BG",
    rb"(?i)(ncols|nrows|[xy]llc(orner|enter)|cellsize)\s+[-\d]": "AAIGrid",
}
_SINGLE_PRECISION = 1e-7  # The relative error of a coordinate such as 0.1 in a float32.


def raster_driver(path: Path) -> str | None:
    """The format, by the first bytes. None if it is not a raster's."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(64)
    if path.suffix.lower() in (".bil", ".flt") and path.with_suffix(".hdr").exists():
        return "EHdr"
    return next((name for pattern, name in _DRIVERS.items() if re.match(pattern, start)), None)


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
    """One variable of a file. The cells of `lazy` are read and decoded where it is indexed."""

    def __init__(self, path: PathLike, variable: str | int | None = None, nodata: Any = ()) -> None:
        self.path = readable(path)
        optional("rioxarray")  # It gives the result its accessor `rio`.
        if (driver := raster_driver(self.path)) is None:
            raise ValueError(
                f"{self.path} is not a GeoTIFF, netCDF, ESRI or Surfer grid. Convert it with "
                "gdal_translate. For a table of points, use `skcovprec krige` or read_table."
            )
        wanted = None if variable is None else str(variable)
        codes = tuple(float(code) for code in np.ravel(nodata))
        if driver == "netCDF":
            opened = open_netcdf(self.path, wanted, codes)
        else:
            opened = open_grid(self.path, driver, wanted, codes)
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
    path: PathLike, variable: str | int | None = None, *, chunks: Any = None, nodata: Any = ()
) -> DataArray:
    """Read a GeoTIFF, a netCDF variable, or an ESRI or Surfer grid. Content tells which.

    Parameters
    ----------
    path : path-like
        A local file.
    variable : str or int, default=None
        A netCDF variable, or a band by its description or its number from one. None is the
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
