"""Rasters in files, as labelled arrays."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec.io._layout import matching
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
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_VALID = ("valid_range", "valid_min", "valid_max")
_NO_DATA_FROM = 1e30  # Such as the fill of cells that a netCDF file never wrote, 9.97e36.


def raster_driver(path: Path) -> str | None:
    """The format, by the first bytes. None if it is not a raster's."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(64)
    if path.suffix.lower() in (".bil", ".flt") and path.with_suffix(".hdr").exists():
        return "EHdr"
    return next((name for pattern, name in _DRIVERS.items() if re.match(pattern, start)), None)


def _pick(names: list[str], wanted: str, path: Path, kind: str) -> int:
    if wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return int(wanted) - 1
    if len(found := matching(names, wanted)) == 1:
        return found[0]
    raise ValueError(f"{path} has no single {kind} {wanted!r}. It has {', '.join(names)}.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    errors = optional("rasterio.errors")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", errors.NotGeoreferencedWarning)
            warnings.filterwarnings("ignore", "(Scales|Offsets) differ across bands")
            warnings.simplefilter("ignore", PendingDeprecationWarning)
            yield
    except (OSError, RuntimeError, errors.RasterioError) as error:
        raise OSError(f"{path} is damaged or cut short: {error.__cause__ or error}") from None


class RasterFile:
    """One variable of a file, whose cells are not read until `read` is called."""

    def __init__(self, path: PathLike, variable: str | int | None = None) -> None:
        self._xr, self.path = optional("xarray"), readable(path)
        optional("rioxarray")
        if (driver := raster_driver(self.path)) is None:
            raise ValueError(
                f"{self.path} is not a GeoTIFF, netCDF, ESRI or Surfer grid. Convert it with "
                "gdal_translate. For a table of points, use `skcovprec krige` or read_table."
            )
        wanted, self._netcdf = None if variable is None else str(variable), driver == "netCDF"
        with _reading(self.path):
            self.lazy = self._open_netcdf(wanted) if self._netcdf else self._open(driver, wanted)

    def _open(self, driver: str, wanted: str | None) -> DataArray:
        options = {"driver": driver} | ({"DATATYPE": "Float64"} if driver == "AAIGrid" else {})
        place = str(self.path.resolve())
        with optional("rasterio").open(place, **options) as source:
            names = [name or f"band_{k}" for k, name in enumerate(source.descriptions, 1)]
            packing = np.array([source.scales, source.offsets])
            bands = [k for k, kind in enumerate(source.colorinterp) if kind.name != "alpha"]
            units, geographic = source.units, bool(source.crs and source.crs.is_geographic)
            if source.transform.is_identity and (source.gcps[0] or source.rpcs):
                raise ValueError(
                    f"{self.path} is placed by control points, not on a grid. Use gdalwarp first."
                )
        raster = optional("rioxarray").open_rasterio(place, masked=True, cache=False, **options)
        self._close, self.names = raster.close, names
        if wanted is not None:
            bands = [_pick(names, wanted, self.path, "band")]
        self._packing = self._xr.DataArray(packing, {"band": raster["band"]}, ("term", "band"))
        attrs = {"units": units[bands[0]]} if len(set(units)) == 1 and units[0] else {}
        if len(bands) > 1:
            raster = raster.isel(band=bands)
        else:
            raster = raster.isel(band=bands[0], drop=True).rename(names[bands[0]])
            self._packing = self._packing.isel(band=bands[0], drop=True)
        raster.attrs = attrs
        if geographic and "x" in raster.coords:
            raster["x"].attrs.update(standard_name="longitude", units="degrees_east")
            raster["y"].attrs.update(standard_name="latitude", units="degrees_north")
        return raster

    def _open_netcdf(self, wanted: str | None) -> DataArray:
        optional("netCDF4")
        options = {"engine": "netcdf4", "decode_coords": "all", "decode_timedelta": False}
        try:
            dataset = self._xr.open_dataset(self.path.resolve(), cache=False, **options)
        except (ValueError, OverflowError):  # Such as "months since", which is no fixed time.
            dataset = self._xr.open_dataset(self.path.resolve(), decode_times=False, **options)
        self._close = dataset.close
        self._require_whole(dataset)
        names = [str(k) for k, v in dataset.items() if v.ndim > 1 and v.dtype.kind in "iuf"]
        self.names = names
        if not names or (wanted is None and len(names) > 1):
            raise ValueError(
                f"{self.path} has the variables {', '.join(names)}. Choose one with --variable "
                "(variable= in Python)."
                if names
                else f"{self.path} has no variable with two or more dimensions."
            )
        raster = dataset[names[_pick(names, wanted, self.path, "variable") if wanted else 0]]
        for coordinate in raster.coords.values():  # The cells' bounds are not carried along.
            coordinate.encoding.pop("bounds", None)
        return raster

    def _require_whole(self, dataset: Any) -> None:
        """The classic format reads what is missing from a cut file as zeros."""
        with self.path.open("rb") as file:
            classic = file.read(3) == b"CDF"
        stored = (
            v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize
            for v in dataset.variables.values()
        )
        if classic and sum(stored) > self.path.stat().st_size:
            raise OSError("it is smaller than its variables.")

    def select(self, labels: Mapping[str, str]) -> None:
        """Keep one layer along each of these dimensions, named by its coordinate."""
        for name, label in labels.items():
            dims = [str(dim) for dim in self.lazy.dims if dim not in map_dims(self.lazy)]
            if not (found := matching(dims, name)):
                raise ValueError(
                    f"{self.path} has no layers along {name!r}, only along: "
                    f"{', '.join(dims) or 'none'}."
                )
            values = self.lazy[dims[found[0]]].to_numpy()
            if values.dtype.kind in "iuf":
                number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", label)
                hits = np.isclose(values, float(label) if number else np.nan, 1e-7, 0)
            else:
                hits = np.array([str(v).startswith(label) for v in values])
            if hits.sum() != 1:
                shown = ", ".join(str(v).removesuffix(".000000000") for v in values[:12])
                raise ValueError(
                    f"{name}={label} names {hits.sum()} layers of {self.path}, not one. {name} "
                    f"has the values {shown}{', ...' * (len(values) > 12)}."
                )
            self.lazy = self.lazy.isel({dims[found[0]]: int(hits.argmax())})

    def _valid_range(self) -> tuple[float, float]:
        """CF states it in the stored units, if it has the stored type."""
        attrs, encoding = self.lazy.attrs, self.lazy.encoding
        ends = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
        ends = list(np.ravel(attrs.get("valid_range", ends)) if "valid_range" in attrs else ends)
        if len(ends) != 2 or not all(isinstance(end, float | np.number) for end in ends):
            return -np.inf, np.inf
        stored = np.dtype(encoding.get("dtype", float))
        if "_Unsigned" in encoding:
            ends = [e % 256**stored.itemsize if np.isfinite(e) else e for e in map(float, ends)]
        elif stored.kind == "f":
            ends = [stored.type(end) for end in ends]
        elif not any(isinstance(end, np.integer) for end in ends):
            return float(ends[0]), float(ends[1])
        slack = np.array([-0.5, 0.5]) * (stored.kind != "f")
        scaled = (np.array(ends, float) + slack) * encoding.get("scale_factor", 1)
        low, high = np.sort(scaled + encoding.get("add_offset", 0))
        return float(low), float(high)

    def read(self, chunks: Any = None, nodata: Any = ()) -> DataArray:
        """The cells, unpacked and with NaN for no data. With `chunks` they are read lazily."""
        source = self.lazy
        if source.dtype.kind not in "iuf":
            raise ValueError(f"{self.path} holds {source.dtype}, and not real numbers.")
        if chunks is None:
            what = f"Reading the {source.size:,} cells of {self.path}"
            require_memory(24.0 * source.size, what, "Pass chunks=, to read it lazily.")
            with _reading(self.path):
                raster = source.compute()
            self._close()
        else:
            optional("dask.array")
            raster = source.chunk(chunks)
        raster = raster.astype(np.result_type(raster.dtype, np.float32))
        valid = (raster < _NO_DATA_FROM) & (raster > -_NO_DATA_FROM)
        for code in np.ravel(nodata):
            valid &= raster != raster.dtype.type(code)
        if self._netcdf:
            low, high = self._valid_range()
            if np.isfinite([low, high]).any():
                valid &= (raster >= low) & (raster <= high)
        raster = raster.where(valid)
        if not self._netcdf:
            packing = self._packing
            scale, offset = packing.sel(band=raster["band"]) if packing.ndim > 1 else packing
            if (scale != 1).any() or (offset != 0).any():
                raster = raster.copy(data=(raster.astype(float) * scale + offset).data)
        raster.attrs = {k: v for k, v in source.attrs.items() if k not in _PACKING + _VALID}
        raster.encoding = {k: v for k, v in source.encoding.items() if k == "grid_mapping"}
        return raster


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
        only variable, or all bands, along a dimension `band` if there are several.
    chunks : int or dict, default=None
        Read lazily, in Dask chunks of this size.
    nodata : number or list of numbers, default=()
        Marks of a gap that the file does not declare.

    Returns
    -------
    DataArray
        Floats, with scale and offset applied. Cells that are masked, no-data, outside the
        valid range or of size 1e30 and more are NaN. Coordinates are those of cell centres,
        and `raster.rio.crs` is the coordinate reference system.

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
    return RasterFile(path, variable).read(chunks, nodata)
