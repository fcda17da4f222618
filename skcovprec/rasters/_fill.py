"""Filling the gaps of a raster in memory, layer by layer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators._local import LocalKriging
from skcovprec.rasters._plane import map_dims
from skcovprec.rasters._scope import Indices, Scope

if TYPE_CHECKING:
    from xarray import DataArray

Kriging = Callable[[tuple[int, ...], Indices, Floats, Indices], Floats]
"""From a layer's index, its observed cells, their values and its gaps, to a row a result."""

STD_TITLE = "standard deviation of {}"
_NO_DATA = ("_FillValue", "missing_value", "nodata")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def fit_for(estimator: Any, X: Any, y: Floats, X_target: Any, **fit_params: Any) -> Any:
    """A fitted clone, which was told where it will predict if it can use that."""
    inner = estimator
    if isinstance(estimator, LocalKriging):  # It passes the places on to its global fit.
        inner = estimator.estimator or estimator
    aim = {"X_target": X_target} if has_fit_parameter(inner, "X_target") else {}
    return clone(estimator).fit(X, y, **aim, **fit_params)


def float_type(dtype: Any) -> type:
    """The type of the result, which holds the observed values exactly."""
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"A raster must hold real numbers, and this one holds {dtype}.")
    return np.float32 if np.dtype(dtype).str[1:] == "f4" else np.float64


def warn_of_empty_layers(n_empty: int, n_layers: int) -> None:
    if n_empty == n_layers:
        raise ValueError("The raster has no observed cell to fill its gaps from.")
    if n_empty:
        warnings.warn(f"{n_empty} layer(s) have no observed cell, and stay empty.", stacklevel=4)


def gaps_to_fill(values: Any, n_axes: int, scope: Scope | None) -> Bools:
    """Of `values`, whose last `n_axes` are the map. A layer without data has none."""
    observed, wanted = np.isfinite(values), np.zeros(values.shape, bool)
    layers = list(np.ndindex(values.shape[: values.ndim - n_axes]))
    with_data = [layer for layer in layers if observed[layer].any()]
    warn_of_empty_layers(len(layers) - len(with_data), len(layers))
    for layer in with_data:
        wanted[layer] = scope.wanted(observed[layer]) if scope else ~observed[layer]
    return wanted


def fill_layers(values: Any, wanted: Bools, n_axes: int, krige: Kriging, results: Any) -> None:
    """Krige the `wanted` cells of each layer into `results`, which has one more axis in front."""
    for layer in np.ndindex(values.shape[: values.ndim - n_axes]):
        if wanted[layer].any():
            sites, gaps = np.nonzero(np.isfinite(values[layer])), np.nonzero(wanted[layer])
            y = values[layer][sites].astype(float)
            results[:, *layer][:, *gaps] = krige(layer, sites, y, gaps)


def as_layers(raster: DataArray) -> DataArray:
    """As floats with NaN for no data, and with the map as the last dimensions."""
    layers = raster.astype(float_type(raster.dtype))
    for code in (c for name in _NO_DATA for c in np.ravel(raster.attrs.get(name, ()))):
        if isinstance(code, np.number):
            layers = layers.where(layers != layers.dtype.type(code))
    return layers.transpose(..., *map_dims(raster))


def labelled_like(raster: DataArray, values: Any, title: str | None = None) -> DataArray:
    """`values`, in the order of `as_layers`, with the labels of `raster`.

    A `title` such as "standard deviation of {}" says that they are not the raster's own quantity.
    """
    result = raster.transpose(..., *map_dims(raster)).copy(deep=False, data=values)
    stale = {*_NO_DATA, *_RANGES, *(("add_offset", "standard_name") if title else ())}
    result.attrs = {
        name: value
        for name, value in raster.attrs.items()
        if name not in stale and not str(name).startswith("STATISTICS_")
    }
    if title and isinstance(name := result.attrs.get("long_name"), str):
        result.attrs["long_name"] = title.format(name)
    # Packing into the input's integers would round the estimates, or overflow.
    result.encoding = {k: v for k, v in raster.encoding.items() if k == "grid_mapping"}
    return result.transpose(*raster.dims)
