"""A netCDF file of time series at stations, as a long table.

CF has four layouts: station × time, station × report with a time for each, and two ragged ones.
"""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec.geometry._coordinate_names import names_dates
from skcovprec.io._feature_table import FeatureTable
from skcovprec.io._features import Features
from skcovprec.io._frames import Frame, metres_in
from skcovprec.io._grid_mapping import defined_crs
from skcovprec.io._layout import matching
from skcovprec.io._netcdf_gaps import decoding_of, stored_type
from skcovprec.io._netcdf_reader import open_as_stored
from skcovprec.io._opened import reading
from skcovprec.io._table import Dialect
from skcovprec.io._truncation import cut_short, netcdf_is_whole
from skcovprec.rasters._plane import axis_role

_BYTES_PER_CELL = 40  # Of a column of the long table, with its copies.


def _standing(variable: Any) -> tuple[bool, ...]:
    """How surely it is a coordinate. An error or a second position may have the same units."""
    stated = str(variable.attrs.get("standard_name", ""))
    return (
        " " not in stated,  # As in "longitude standard_error".
        "axis" in variable.attrs,
        stated in ("longitude", "latitude", "time") or stated.startswith("projection_"),
        variable.name in variable.coords,
        str(variable.name).lower() in ("lon", "longitude", "lat", "latitude", "x", "y", "time"),
    )


def positions_among(variables: Mapping[Any, Any], crs: Any) -> tuple[list[Any], Frame] | None:
    """The names of two `DataArray`s that place stations along one dimension, and their frame.

    Longitude and latitude come first, as they need no `crs`.
    """
    ranked = sorted((v for v in variables.values() if v.ndim == 1), key=_standing, reverse=True)
    for pair in ("lon", "lat"), ("x", "y"):
        eastings, northings = ([v for v in ranked if axis_role(v) == role] for role in pair)
        if found := next(((x, y) for x in eastings for y in northings if x.dims == y.dims), None):
            names, frame = [v.name for v in found], Frame(crs)
            if pair[0] == "lon":
                return names, frame if frame.is_geographic else Frame.wgs84()
            metres = metres_in(found[0].attrs.get("units"))
            if metres and crs is not None and not frame.is_geographic:
                frame = Frame(crs, metres / frame.unit)
            return names, frame
    return None


def is_time(variable: Any) -> bool:
    attrs = variable.attrs
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    dated = variable.dtype.kind == "M" or " since " in str(attrs.get("units"))
    return bool(marked or dated or names_dates(str(variable.name)))


def _decoded(variable: Any) -> Any:
    """Numbers with NaN for gaps, dates if they are of the usual calendar, or text."""
    xr, attrs, values = optional("xarray"), variable.attrs, variable.to_numpy()
    if values.dtype.kind not in "iuf":
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.flat]
        return xr.Variable(variable.dims, np.array(texts, object).reshape(values.shape))
    numbers = decoding_of(values.dtype, attrs, ())(values.astype(stored_type(values.dtype, attrs)))
    plain = xr.Variable(variable.dims, numbers)
    if " since " not in str(attrs.get("units")):
        return plain
    plain.attrs = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dates = xr.decode_cf(xr.Dataset({"decoded": plain.astype(float)}))["decoded"].load()
        except (ValueError, OverflowError):  # Such as "months since", which is no fixed time.
            return plain
    return dates.variable if dates.dtype.kind == "M" else plain


def _ragged_stations(dataset: Any, station: Any, path: Path) -> Any:
    """The number of each report's station, if the reports lie along one dimension.

    It is -1 for an element that is not written yet, for which CF lets a file keep room.
    """
    for variable in dataset.variables.values():
        if variable.dims == (station,) and (dim := variable.attrs.get("sample_dimension")):
            counts = np.nan_to_num(_decoded(variable).to_numpy()).astype(np.int64)
            if counts.min() < 0 or (spare := dataset.sizes.get(dim, -1) - counts.sum()) < 0:
                raise ValueError(
                    f"The counts of reports in {path} do not add up to those of {dim}."
                )
            numbers = np.repeat([*range(len(counts)), -1], [*counts, spare])
            return optional("xarray").Variable(dim, numbers)
        if variable.ndim == 1 and variable.attrs.get("instance_dimension") == station:
            numbers = _decoded(variable)
            if not (np.isin(numbers, np.arange(dataset.sizes[station])) | numbers.isnull()).all():
                raise ValueError(f"Some reports in {path} belong to no station that it lists.")
            return numbers.fillna(-1).astype(np.int64)
    return None


class SeriesTable(FeatureTable):
    """A row for each report. `axes` are the columns of x, y and any time."""

    def __init__(self, path: Path, dialect: Dialect, features: Features, axes: list[int]) -> None:
        super().__init__(path, dialect, features)
        self._positions, self.row_kind = axes, "report"

    def geometry_columns(self) -> list[int]:
        return self._positions[:2]

    def time_columns(self) -> list[int]:
        return self._positions[2:]

    def has_points(self) -> bool:
        return True


def _as_table(dataset: Any, path: Path, dialect: Dialect, wanted: Sequence[str]) -> SeriesTable:
    every = {name: dataset[name] for name in dataset.variables}
    crs = next(filter(None, (defined_crs(v.attrs) for v in (*every.values(), dataset))), None)
    if (found := positions_among(every, crs)) is None:
        raise ValueError(f"{path} is a raster. `skcovprec fill` fills its gaps.")
    (x, y), frame = found
    (station,), bounds = every[x].dims, {v.attrs.get("bounds") for v in every.values()}
    stations = _ragged_stations(dataset, station, path)
    times = [k for k, v in every.items() if v.ndim and k not in bounds and is_time(v)]
    # A date for each station, such as when it opened, is not that of its reports.
    times = [k for k in times if every[k].dims != (station,)] or times
    times.sort(key=lambda k: (k in dataset.dims, _standing(every[k])), reverse=True)
    along = every[times[0]].dims if times else ()
    dims = stations.dims if stations is not None else tuple(dict.fromkeys((station, *along)))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    kept = [k for k, v in every.items() if v.ndim and set(v.dims) <= {station, *dims}]
    n_bytes = _BYTES_PER_CELL * len(kept) * np.prod([*sizes.values()], dtype=float)
    require_memory(n_bytes, f"Reading {path} as a table", "Cut it into periods.")
    pd, columns = optional("pandas"), {}

    def by_report(variable: Any) -> Any:
        if stations is not None and variable.dims == (station,):
            variable = variable[stations]
        return variable.set_dims(sizes).to_numpy().ravel()

    for name in kept:
        stored, values = every[name].variable, by_report(_decoded(every[name]))
        packed = {"scale_factor", "add_offset", "_Unsigned"} & stored.attrs.keys()
        if stored.dtype.kind in "iu" and values.dtype.kind == "f" and not packed:
            values = pd.arrays.IntegerArray(
                by_report(stored).astype(stored.dtype.name), np.isnan(values)
            )
        columns[str(name)] = values
    measured = [str(k) for k in kept if set(every[k].dims) == set(dims) and k not in times]
    asked = [measured[j] for name in wanted for j in matching(measured, name)] or measured

    def any_of(names: Sequence[Any]) -> Any:
        return np.any([pd.notna(columns[str(name)]) for name in names], axis=0)

    # An unwritten element is no report, and nor is an empty cell of a station × time array.
    rows = any_of(asked if asked and len(dims) > 1 else [*asked, *(times[:1] or [x])])
    if stations is not None:
        if (any_of(times[:1] or asked) & (spare := stations.to_numpy() < 0)).any():
            raise ValueError(f"Some reports in {path} belong to no station that it lists.")
        rows &= ~spare
    columns = {name: values[rows] for name, values in columns.items()}
    axes = [list(columns).index(str(name)) for name in (x, y, *times[:1])]
    return SeriesTable(path, dialect, Features(list(columns.items()), None, frame), axes)


def open_series(path: Path, dialect: Dialect, wanted: Sequence[str]) -> SeriesTable:
    """Where the file is an array, its rows are the cells in which a `wanted` variable is known."""
    optional("netCDF4")
    if not netcdf_is_whole(path):
        raise cut_short(path)
    stored = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    with reading(path), open_as_stored(path, "/", **stored) as file:
        return _as_table(file, path, dialect, wanted)
