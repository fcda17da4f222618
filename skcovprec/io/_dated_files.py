"""Rasters of one grid in several files, as a stack along time."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Ints
from skcovprec.io._dates import label_text
from skcovprec.io._frames import same_crs
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._opened import Opened
from skcovprec.io._paths import PathLike, is_store, readable
from skcovprec.io._placement import placement_of
from skcovprec.io._raster_formats import raster_driver
from skcovprec.rasters._plane import map_dims

_OVERVIEWS_AND_MASKS = (".ovr", ".msk", ".aux", ".rrd")
_YEAR, _PAIR, _MONTH = r"((?:1[89]|2[01])\d\d)", r"[-_./ ]?(\d\d)", r"[-_. ]?([A-Za-z]{3})[a-z]*"
_CLOCK = r"(?:[-_.T ]?([01]\d|2[0-3])(?:[-_:h]?([0-5]\d)(?:[-_:m]?([0-5]\d))?)?)?"
# How a name may give a date, the most exact first, and the orders in which its fields may be.
_DATES = {
    r"A" + _YEAR + r"(\d{3})(?:\.(\d\d)(\d\d))?": ["Y j H M"],  # NASA's.
    _YEAR + _PAIR * 2 + _CLOCK: ["Y m d H M S"],
    _YEAR + r"[-_.](\d\d?)[-_.](\d\d?)": ["Y m d"],
    r"(\d\d)" + _PAIR + r"[-_. ]?" + _YEAR: ["d m Y", "m d Y"],
    r"(\d\d?)" + _MONTH + r"[-_. ]?" + _YEAR: ["d b Y"],
    _YEAR + r"[-_.]?(\d{3})" + _CLOCK: ["Y j H M S"],
    _YEAR + r"[-_./ ]?(\d\d?)": ["Y m"],
    _YEAR + _MONTH: ["Y b"],
    r"(?<![A-Za-z])" + _MONTH + r"[-_. ]?" + _YEAR: ["b Y"],
    _YEAR: ["Y"],
}
_ON_GRID = 1e-3  # Of a cell.


def listed_rasters(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files of a list, a folder or a pattern such as *.tif, which Windows does not expand."""
    if not isinstance(given, str | os.PathLike):
        if not len(given):
            raise ValueError("The list of rasters is empty.")
        return [path for each in given for path in listed_rasters(each)]
    path = Path(given).expanduser()
    if "*" in str(path) and not os.path.exists(path) and (found := glob.glob(str(path))):
        return [readable(name) for name in sorted(found)]
    if not path.is_dir() or is_store(path):
        return [readable(path)]
    shown = [p for p in sorted(path.iterdir()) if not p.name.startswith(".")]
    shown = [p for p in shown if p.suffix.lower() not in _OVERVIEWS_AND_MASKS]
    # A damaged file must not be passed over, so the others of its extension speak for it.
    kinds = {(p.is_dir(), p.suffix.lower()) for p in shown if raster_driver(p)}
    if not kinds:
        raise IsADirectoryError(f"{path} is a folder with no raster to stack. Name a file.")
    return [readable(p) for p in shown if (p.is_dir(), p.suffix.lower()) in kinds]


def _parsed(fields: list[tuple[str, ...]], order: str) -> tuple[datetime, ...] | None:
    layout = " ".join(f"%{letter}" for letter in order.split())
    try:
        return tuple(datetime.strptime(" ".join(f or "0" for f in row), layout) for row in fields)
    except ValueError:
        return None


def dates_in_names(paths: list[Path]) -> tuple[datetime, ...]:
    """The first date that all the names have in one form, and that is not the same in all."""
    root = os.path.commonpath([path.absolute().parent for path in paths])
    stems = [path.name for path in paths]
    for names in stems, [path.absolute().relative_to(root).as_posix() for path in paths]:
        for pattern, orders in _DATES.items():
            # A number such as that of 30m is a cell size.
            found = [re.findall(rf"(?<!\d)({pattern})(?!\d|k?m(?![a-z]))", name) for name in names]
            for matches in zip(*found, strict=False):
                fields = [match[1:] for match in matches]
                readings = set(filter(None, (_parsed(fields, order) for order in orders)))
                if len(readings) > 1:
                    raise ValueError(
                        f"The date in the name {paths[0]} may have the day or the month first. To "
                        "stack the files, name them as in 2024-05-31."
                    )
                if readings and len(set(dates := readings.pop())) > 1:
                    return dates
    undated = next((path for path in paths if not re.search(_YEAR, path.name)), None)
    raise ValueError(
        "To stack rasters, each needs a time coordinate, or a date of its own in its name, as in "
        + "ndvi_2024-05-31.tif. "
        + (f"{undated} has none." if undated else f"{paths[0]} and the others do not.")
    )


def _along_time(raster: Any) -> Any:
    """The name of the raster's dimension or single coordinate of dates, if it has one."""
    names = [
        name
        for name, values in raster.coords.items()
        if values.dims in ((), (name,)) and values.size
        if values.dtype.kind == "M" or hasattr(values.to_numpy().flat[0], "calendar")
    ]
    return min(names, key=lambda name: (name not in raster.dims, name != "time"), default=None)


def _difference(a: Any, b: Any) -> str:
    """What keeps two layers from being of one quantity on one grid."""
    if tuple(a.sizes.items()) != tuple(b.sizes.items()):
        return f"size ({dict(a.sizes)} and {dict(b.sizes)})"
    if len(units := {str(x.attrs.get("units", "")) for x in (a, b)} - {""}) > 1:
        return f"unit ({' and '.join(sorted(units))})"
    if any(not a[d].variable.equals(b[d].variable) for d in a.dims if d not in map_dims(a)):
        return "layers"
    systems = crs_of(a), crs_of(b)
    if any(systems) and not (all(systems) and same_crs(*systems)):
        return "CRS"
    first, second = placement_of(a), placement_of(b)
    corners = first.outline()
    cell = np.max(np.nanmax(corners, axis=0) - np.nanmin(corners, axis=0)) / max(first.shape)
    on_grid = np.allclose(corners, second.outline(), 0, _ON_GRID * cell, equal_nan=True)
    return "" if on_grid else "position"


@dataclass(frozen=True, eq=False)
class _Layers:
    variables: list[Any]
    dtype: Any

    def __call__(self, layers: Ints, *indices: Ints) -> Any:
        return np.stack([self.variables[k][indices].to_numpy() for k in layers], dtype=self.dtype)


def stacked(paths: list[Path], files: list[Opened]) -> Opened:
    """The layers of all the files in order of time. Cells are still read only where indexed."""
    from skcovprec.io._lazy_arrays import lazy_array

    xr, layers, sources, times = optional("xarray"), [], [], []
    for path, file in zip(paths, files, strict=True):
        raster, name = file.raster, _along_time(file.raster)
        if name is None and raster.sizes.get("time", 1) == 1:
            name = "time"  # Its value, if it has one, is no date.
        elif name is None:
            raise ValueError(f"The times of {path} are no dates, so it cannot join a stack.")
        else:
            times += list(raster[name].to_numpy().ravel())
        for layer in raster.transpose(name, ...) if name in raster.dims else [raster]:
            layers.append(layer.drop_vars(name, errors="ignore"))
            sources.append(path)
    if len(layers) == len(paths) and (len(times) < len(layers) or len(set(times)) == 1):
        times = list(np.array(dates_in_names(paths), "M8[ns]"))
    if len(times) < len(layers) or len(set(map(type, times))) > 1:
        raise ValueError(f"To be stacked, {paths[0]} and the others need dates of one calendar.")
    order = sorted(range(len(times)), key=times.__getitem__)
    for j, k in pairwise(order):
        if times[j] == times[k]:
            raise ValueError(
                f"{sources[j]} and {sources[k]} are both of {label_text(times[j])}, and a stack "
                "has one layer for each time. List the files of one quantity."
            )
    for layer, path in zip(layers, sources, strict=True):
        if what := _difference(layers[0], layer):
            raise ValueError(
                f"{paths[0]} and {path} differ in {what}, and a stack needs one quantity on one "
                "grid. gdalwarp brings rasters to one grid."
            )
    first, dtype = layers[0], np.result_type(*(layer.dtype for layer in layers))
    read = _Layers([layers[k].variable for k in order], dtype)
    cells = xr.Variable(("time", *first.dims), lazy_array((len(order), *first.shape), dtype, read))
    coords = {
        name: values.variable
        for name, values in first.coords.items()
        if values.ndim or all(name in x.coords and values.variable.equals(x[name]) for x in layers)
    }
    raster = xr.DataArray(cells, coords | {"time": np.array(times)[order]}, attrs=first.attrs)
    raster.name = first.name if len({layer.name for layer in layers}) == 1 else "value"
    raster.encoding = dict(files[0].raster.encoding)

    def close() -> None:
        for file in files:
            file.close()

    return Opened(raster, files[0].names, files[0].classes, close)
