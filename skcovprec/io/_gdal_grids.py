"""GeoTIFF, and the other rasters that GDAL reads."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.io import _truncation
from skcovprec.io._dates import label_text
from skcovprec.io._decoding import Decoding
from skcovprec.io._frames import parse_crs, unit_of
from skcovprec.io._grid_mapping import with_crs
from skcovprec.io._opened import Opened, pick, reading
from skcovprec.io._paths import plain_name
from skcovprec.io._raster_formats import GDAL_SETTINGS

BAND_NAME = "band_name"
"""The coordinate that holds the descriptions of a file's bands."""

_CELLS_AT_ONCE = 2**24  # Of a window that is read only to take some of its rows.


@dataclass(frozen=True)
class _Source:
    """It holds no open file, so that threads and other processes may each read through it."""

    path: Path
    name: str
    driver: str

    @contextmanager
    def open(self) -> Iterator[Any]:
        rasterio = optional("rasterio")
        options = {"DATATYPE": "Float64"} if self.driver == "AAIGrid" else {}
        with reading(self.path), warnings.catch_warnings(), rasterio.Env(**GDAL_SETTINGS):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(self.name, driver=self.driver, **options) as file:
                yield file


@dataclass(frozen=True)
class _Bands:
    """The bands `numbers`, in which the `alphas` make gaps where they are transparent."""

    source: _Source
    numbers: list[int]
    decodings: list[Decoding]
    alphas: list[int]

    def _window(self, file: Any, layers: Ints, rows: Ints, columns: Ints) -> Floats:
        window = ((int(rows[0]), int(rows[-1]) + 1), (int(columns[0]), int(columns[-1]) + 1))
        wanted = np.ix_(rows - rows[0], columns - columns[0])
        transparent = [file.read(alpha, window=window)[wanted] == 0 for alpha in self.alphas]
        found = []
        for layer in layers:
            number = self.numbers[layer]
            values = self.decodings[layer](file.read(number, window=window)[wanted])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optional("rasterio.errors").NodataShadowWarning)
                masked = file.read_masks(number, window=window)[wanted] == 0
            values[np.any([masked, *transparent], axis=0)] = np.nan
            found.append(values)
        return np.stack(found)

    def __call__(self, layers: Ints, rows: Ints, columns: Ints) -> Floats:
        strips = (rows - rows[0]) * (columns[-1] - columns[0] + 1) // _CELLS_AT_ONCE
        with self.source.open() as file:
            parts = [
                self._window(file, layers, rows[strips == k], columns) for k in np.unique(strips)
            ]
        return np.concatenate(parts, axis=1)


def _centres(terms: tuple[float, ...], rows: Ints, columns: Ints) -> Floats:
    return terms[0] * (columns + 0.5) + terms[1] * (rows[:, None] + 0.5) + terms[2]


def _coordinates(file: Any, crs: Any) -> dict[str, Any]:
    """The axes x and y, or for a rotated raster each cell's xc and yc."""
    from skcovprec.io._lazy_arrays import lazy_array

    t = file.transform
    if t.b or t.d:
        return {
            name: (("y", "x"), lazy_array(file.shape, float, partial(_centres, terms)))
            for name, terms in (("xc", t[:3]), ("yc", t[3:6]))
        }
    x, y = {}, {}
    if crs is not None and crs.is_geographic and not crs.is_derived:
        degrees, unit = math.isclose(unit_of(crs), math.pi / 180), crs.axis_info[0].unit_name
        x = {"standard_name": "longitude", "units": "degrees_east" if degrees else unit}
        y = {"standard_name": "latitude", "units": "degrees_north" if degrees else unit}
    return {
        "y": ("y", t.f + t.e * (np.arange(file.height) + 0.5), y),
        "x": ("x", t.c + t.a * (np.arange(file.width) + 0.5), x),
    }


def _require_whole(file: Any, source: _Source) -> None:
    n_cells, path, driver = file.count * file.height * file.width, source.path, source.driver
    if driver in ("AAIGrid", "GSAG"):
        whole = _truncation.text_grid_is_whole(path, n_cells, driver)
    elif driver == "GTiff":
        whole = _truncation.tiff_is_whole(path)
    else:
        n_bytes = n_cells * np.dtype(file.dtypes[0]).itemsize
        whole = _truncation.binary_grid_is_whole(path, n_bytes, driver)
    if not whole:
        raise _truncation.cut_short(path)


def _descriptions(file: Any) -> list[str | None]:
    """A band that GDAL translated from netCDF is called by its place along the other axes."""

    def from_netcdf(number: int) -> str:
        tags = file.tags(number).items()
        return " ".join(f"{k[11:]}={v}" for k, v in tags if k.startswith("NETCDF_DIM_"))

    def from_grib(number: int) -> str:
        tags = file.tags(number)
        time = np.datetime64(int(tags.get("GRIB_VALID_TIME", "0").split()[0]), "s")
        return f"{tags.get('GRIB_ELEMENT')} {tags.get('GRIB_SHORT_NAME')} {label_text(time)}"

    if file.driver == "GRIB":  # GDAL describes a band by its level alone.
        return list(map(from_grib, file.indexes))
    return [
        text or (from_netcdf(number) if file.count > 1 else None) or None
        for number, text in enumerate(file.descriptions, 1)
    ]


def _unit(file: Any, number: int) -> str | None:
    return file.units[number - 1] or file.tags(number).get("GRIB_UNIT", "").strip("[]-") or None


def _mark_of_classes(file: Any, number: int, path: Path) -> str:
    side = Path(f"{path}.aux.xml")
    notes = side.read_bytes() if os.path.isfile(side) else b""
    marks = {
        "a colour table": file.colorinterp[number - 1].name == "palette",
        "the layer type 'thematic'": file.tags(number).get("LAYER_TYPE") == "thematic",
        "names of categories": b"<CategoryNames>" in notes,
        "a table of classes": os.path.isfile(f"{path}.vat.dbf") or b'tableType="thematic"' in notes,
    }
    return next((mark for mark, found in marks.items() if found), "")


def _page(path: Path, driver: str, wanted: str | None) -> tuple[_Source, str | None]:
    """The part of the file that `wanted` names, and what is left of `wanted`.

    A part is a TIFF's page, as in "page=2", or one of the rasters in a file that only holds others.
    """
    source = _Source(path, str(plain_name(path)), driver)
    with source.open() as file:
        n_pages = len(file.subdatasets) if driver == "GTiff" else 0
        pages = [name for name in file.subdatasets if name.startswith("GTIFF_DIR:")]
        listed = {} if file.count else file.tags(ns="SUBDATASETS")
    if parts := [name for key, name in listed.items() if key.endswith("_NAME")]:
        names = [part.rpartition(":")[2].strip('"/') for part in parts]
        if wanted is None and len(names) > 1:
            raise ValueError(
                f"{path} has the rasters {', '.join(names)}. Choose one with {option('variable')}."
            )
        return _Source(path, parts[pick(names, wanted or "1", path, "raster")], driver), None
    if n_pages > 1 and (asked := re.fullmatch(r"page=(\d+)", wanted or "")):
        if not 0 < int(asked[1]) <= n_pages:
            raise ValueError(f"{path} has no {wanted}. It has {n_pages} pages.")
        return _Source(path, pages[int(asked[1]) - 1], driver), None
    if n_pages > 1:
        warnings.warn(
            f"{path} has {n_pages} pages, and only the first is read. The variable page=2 is the "
            "second.",
            stacklevel=4,
        )
    return source, wanted


def open_grid(path: Path, driver: str, wanted: str | None, nodata: tuple[float, ...]) -> Opened:
    """The band `wanted`, or all but the alpha bands."""
    from skcovprec.io._lazy_arrays import lazy_array

    source, wanted = _page(path, driver, wanted)
    with source.open() as file:
        _require_whole(file, source)
        if file.transform.is_identity and (file.gcps[0] or file.rpcs):
            raise ValueError(
                f"{path} is placed by control points, not on a grid. Use gdalwarp first."
            )
        if file.dtypes[0].startswith("complex"):
            raise ValueError(f"{path} holds {file.dtypes[0]}, and not real numbers.")
        described = _descriptions(file)
        names = [name or f"band_{k}" for k, name in enumerate(described, 1)]
        alphas = [k for k, kind in enumerate(file.colorinterp, 1) if kind.name == "alpha"]
        numbers = [k for k in file.indexes if k not in alphas] or list(file.indexes)
        if wanted is not None:
            numbers = [pick(names, wanted, path, "band") + 1]
        packing = [(file.scales[k - 1], file.offsets[k - 1]) for k in numbers]
        packed = set(packing) != {(1, 0)}
        dtype = np.result_type(np.float64 if packed else np.float32, *file.dtypes).type
        declared = [() if code is None else (code,) for code in file.nodatavals]
        decodings = [
            Decoding(dtype, *terms, (*declared[k - 1], *nodata), nodata)
            for k, terms in zip(numbers, packing, strict=True)
        ]
        bands = _Bands(source, numbers, decodings, [k for k in alphas if k not in numbers])
        crs = parse_crs(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None
        coords, units = _coordinates(file, crs), {_unit(file, k) for k in numbers}
        if any(described[k - 1] for k in numbers):
            coords[BAND_NAME] = ("band", [names[k - 1] for k in numbers])
        cells = lazy_array((len(numbers), *file.shape), dtype, bands)
        variable = optional("xarray").Variable(("band", "y", "x"), cells)
        raster = optional("xarray").DataArray(variable, {"band": numbers} | coords)
        raster = with_crs(raster, crs, file.transform)
        classes = next(filter(None, (_mark_of_classes(file, k, path) for k in numbers)), "")
    if len(numbers) == 1:
        raster = raster.isel(band=0).drop_vars("band").rename(names[numbers[0] - 1])
    raster.attrs = {"units": units.pop()} if len(units) == 1 and any(units) else {}
    raster.encoding = {"grid_mapping": "spatial_ref"}
    return Opened(raster, [name for k, name in enumerate(names, 1) if k not in alphas], classes)
