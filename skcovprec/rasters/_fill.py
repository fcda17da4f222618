"""Filling the gaps of a raster."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

import skcovprec
from skcovprec._runtime._typing import Floats
from skcovprec.rasters._plane import Plane, map_dims

if TYPE_CHECKING:
    from xarray import DataArray

Kriging = Callable[[Floats, Floats, Floats], Floats]
"""From sites, their values and targets to a row for each target: mean, std, then any draws."""

_NO_DATA = ("_FillValue", "missing_value", "nodata")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def fit_for(estimator: Any, X: Any, y: Floats, X_target: Any) -> Any:
    """A fitted clone, which was told where it will predict if it can use that."""
    aim = {"X_target": X_target} if has_fit_parameter(estimator, "X_target") else {}
    return clone(estimator).fit(X, y, **aim)


def float_type(dtype: Any) -> type:
    """The type of the result, which holds the observed values exactly."""
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"A raster must hold real numbers, and this one holds {dtype}.")
    return np.float32 if np.dtype(dtype).str[1:] == "f4" else np.float64


def fill_layers(values: Any, plane: Plane, krige: Kriging, n_draws: int = 0) -> Any:
    """Mean, std and draws along a new first axis. Each layer of `values` is kriged by itself."""
    observed = np.isfinite(values)
    if not observed.any():
        raise ValueError("The raster has no observed cell to fill its gaps from.")
    out: Any = np.repeat(values[None], 2 + n_draws, axis=0)
    out[1], empty = 0, 0
    for layer in np.ndindex(values.shape[: values.ndim - len(plane.axes)]):
        seen, result = observed[layer], out[:, *layer]
        if not seen.any():
            result[:], empty = np.nan, empty + 1
        elif not seen.all():
            sites, gaps = np.nonzero(seen), np.nonzero(~seen)
            y = values[layer][sites].astype(float)
            result[:, *gaps] = krige(plane.points(sites), y, plane.points(gaps)).T
    if empty:
        warnings.warn(f"{empty} layer(s) have no observed cell, and stay empty.", stacklevel=3)
    return out


def as_layers(raster: DataArray) -> DataArray:
    """As floats with NaN for no data, and with the map as the last dimensions."""
    layers = raster.astype(float_type(raster.dtype))
    for code in (c for name in _NO_DATA for c in np.ravel(raster.attrs.get(name, ()))):
        if isinstance(code, np.number):
            layers = layers.where(layers != layers.dtype.type(code))
    return layers.transpose(..., *map_dims(raster))


def like(raster: DataArray, values: Any, spread: bool = False) -> DataArray:
    """`values`, in the order of `as_layers`, with the labels of `raster`.

    A `spread` has the raster's units, but is not the quantity that it names.
    """
    result = raster.transpose(..., *map_dims(raster)).copy(deep=False, data=values)
    stale = {*_NO_DATA, *_RANGES, *(("add_offset", "standard_name") if spread else ())}
    result.attrs = {
        name: value
        for name, value in raster.attrs.items()
        if name not in stale and not str(name).startswith("STATISTICS_")
    }
    if spread and isinstance(name := result.attrs.get("long_name"), str):
        result.attrs["long_name"] = f"standard deviation of {name}"
    # Packing into the input's integers would round the estimates, or overflow.
    result.encoding = {k: v for k, v in raster.encoding.items() if k == "grid_mapping"}
    return result.transpose(*raster.dims)


def fill_gaps(raster: Any, estimator: Any = None) -> tuple[Any, Any]:
    """Fill the gaps of a raster by kriging.

    Parameters
    ----------
    raster : array, masked array or DataArray
        NaN, infinite and masked cells are gaps, and so are those equal to the attribute
        `_FillValue`, `missing_value` or `nodata`. The map is the dimensions named as x and y
        or longitude and latitude are, or else the last two. Each layer along the other
        dimensions gets its own fit. A `DataArray` in Dask chunks is fitted now, and filled
        lazily by chunk.
    estimator : estimator, default=None
        It is cloned, and fitted to the columns (x, y): a `DataArray`'s coordinates, or an
        array's column and row numbers. None is `AutoKriging(random_state=0)`.

    Returns
    -------
    mean, std : of the form of `raster`
        Observed cells keep their values, and have `std` zero. float32 stays so, and any other
        type becomes float64.

    Examples
    --------
    >>> from skcovprec import DifferenceFilterGP
    >>> raster = np.add.outer(np.sin(np.arange(12) / 3), np.cos(np.arange(15) / 4))
    >>> truth, raster[4:7, 5:8] = raster[5, 6], np.nan
    >>> mean, std = fill_gaps(raster, DifferenceFilterGP())
    >>> print(round(truth, 2), round(mean[5, 6], 2), std[0, 0])
    1.07 1.07 0.0
    """
    estimator = skcovprec.AutoKriging(random_state=0) if estimator is None else estimator

    def krige(X: Floats, y: Floats, targets: Floats) -> Floats:
        fitted = fit_for(estimator, X, y, targets)
        return np.column_stack(fitted.predict(targets, return_std=True))

    xarray = sys.modules.get("xarray")
    if xarray and isinstance(raster, xarray.Dataset):
        raise TypeError(f"Pass one variable of the Dataset: one of {list(raster.data_vars)}.")
    labelled = xarray is not None and isinstance(raster, xarray.DataArray)
    if not labelled and hasattr(raster, "dask"):
        raise TypeError("Wrap a Dask array as xarray.DataArray(array), to fill it by chunk.")
    if not np.ndim(raster):
        raise ValueError(
            f"raster must be an array, got {raster!r}. skcovprec.io.read_raster reads a file."
        )
    if getattr(estimator, "metric", None) == "lonlat" and not (
        labelled and all(dim in raster.coords for dim in map_dims(raster))
    ):
        raise ValueError("metric='lonlat' needs a DataArray with longitude and latitude as axes.")
    if labelled:
        layers, plane = as_layers(raster), Plane.of(raster)
        if layers.chunks:
            from skcovprec.distributed._fill import fill_chunks

            mean, std = fill_chunks(layers.data, plane, estimator)
        else:
            mean, std = fill_layers(layers.to_numpy(), plane, krige)
        return like(raster, mean), like(raster, std, spread=True)
    given: Any = np.ma.asarray(raster)
    values = np.asarray(given.astype(float_type(given.dtype)).filled(np.nan))
    plane = Plane(tuple(np.arange(float(size)) for size in values.shape[-2:]))
    mean, std = fill_layers(values, plane, krige)
    if isinstance(raster, np.ma.MaskedArray):
        return np.ma.masked_invalid(mean), np.ma.masked_invalid(std)
    return mean, std
