"""Filling the gaps of an array."""

import math
import sys
import warnings
from numbers import Real
from typing import Any

import numpy as np

import skcovprec
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._fill import fill_chunks
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.latent._classifier import LatentGPClassifier
from skcovprec.filling._confinement import scope_of
from skcovprec.io._placement import fitting_plane
from skcovprec.rasters._fill import (
    STD_TITLE,
    as_layers,
    fill_layers,
    fit_for,
    float_type,
    gaps_to_fill,
    labelled_like,
)
from skcovprec.rasters._kinds import list_dimension
from skcovprec.rasters._plane import Plane, has_axes
from skcovprec.rasters._rewording import cell_name, reworded, with_rows_named
from skcovprec.rasters._scope import Indices, Reach, Scope
from skcovprec.rasters._statistics import Statistics


def _is_labelled(raster: Any) -> bool:
    """Whether it is a DataArray. What is neither that nor a plain array is refused."""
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
    return labelled


def _warn_if_no_image(raster: Any, estimator: Any) -> None:
    if (dim := list_dimension(raster)) is not None:
        warnings.warn(
            f"The dimension {dim!r} lists places, but is filled as an axis of an image, so that "
            "neighbours in the list count as near. Fit an estimator to their positions instead.",
            stacklevel=3,
        )
    if (
        "flag_values" in raster.attrs
        and "units" not in raster.attrs
        and not isinstance(estimator, LatentGPClassifier)
    ):
        warnings.warn(
            "The raster has flag_values, so its values are classes. Kriging fills its gaps with "
            "numbers between their codes. LatentGPClassifier fills them with classes.",
            stacklevel=3,
        )


def _fill_in_memory(values: Any, plane: Plane, estimator: Any, scope: Scope | None) -> Any:
    def krige(_: object, sites: Indices, y: Floats, gaps: Indices) -> Floats:
        targets = plane.points(gaps)

        def name_row(row: int) -> str:
            return cell_name(["y", "x"][-n_axes:], plane.axes, (i[row] for i in sites))

        with reworded(lambda text: with_rows_named(text, name_row, y)):
            fitted = fit_for(estimator, plane.points(sites), y, targets)
        if isinstance(fitted, LatentGPClassifier):
            chances = fitted.predict_proba(targets)
            return np.array([fitted.classes_[chances.argmax(axis=1)], 1 - chances.max(axis=1)])
        return np.array(fitted.predict(targets, return_std=True))

    n_axes = len(plane.axes)
    results = Statistics().at_observed(values)
    fill_layers(values, gaps_to_fill(values, n_axes, scope), n_axes, krige, results)
    return results


def fill_gaps(
    raster: Any, estimator: Any = None, *, within: Any = None, max_distance: float | None = None
) -> tuple[Any, Any]:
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
        array's column and row numbers. None is `AutoKriging(random_state=0)`, whose error
        bars are local. Its `error_bars`, `warp` and `outliers` hold by chunk too.
    within : array of bool, DataArray, polygons or path-like, default=None
        Only the gaps in this area are filled. A mask has the shape of the map, or is a
        `DataArray` on any grid, and is inside where it is neither zero nor NaN. Polygons are
        shapely's or GeoPandas'. A file holds polygons or a mask. Where both have a known
        coordinate reference system, they may differ in it.
    max_distance : float, default=None
        Only the gaps this near an observed cell of their layer are filled. It is in the units
        of the coordinates, or in km if the estimator has `metric="lonlat"`.

    Returns
    -------
    mean, std : of the form of `raster`
        Observed cells keep their values, and have `std` zero. Gaps that are not filled are NaN
        or masked. float32 stays so, and any other type becomes float64. With
        `LatentGPClassifier` they are the likeliest class, and the chance of another.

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
    labelled, sphere = _is_labelled(raster), getattr(estimator, "metric", None) == "lonlat"
    if sphere and not (labelled and has_axes(raster)):
        raise ValueError("metric='lonlat' needs a DataArray with longitude and latitude as axes.")
    reach = None
    if max_distance is not None:
        if not (isinstance(max_distance, Real) and 0 < float(max_distance) <= math.inf):
            raise ValueError(f"max_distance must be a positive number, got {max_distance!r}.")
        reach = Reach(float(max_distance), sphere)
    if labelled:
        _warn_if_no_image(raster, estimator)
        layers, plane = as_layers(raster), fitting_plane(raster, sphere)
        scope = scope_of(raster, plane, within, reach)
        if layers.chunks and isinstance(estimator, LatentGP):
            raise ValueError(
                f"{type(estimator).__name__} does not fill by chunk. Pass raster.compute()."
            )
        if layers.chunks:
            mean, std = fill_chunks(layers.data, plane, estimator, scope)
        else:
            mean, std = _fill_in_memory(layers.to_numpy(), plane, estimator, scope)
        return labelled_like(raster, mean), labelled_like(raster, std, STD_TITLE)
    given: Any = np.ma.asarray(raster)
    values = np.asarray(given.astype(float_type(given.dtype)).filled(np.nan))
    plane = Plane(tuple(np.arange(float(size)) for size in values.shape[-2:]))
    mean, std = _fill_in_memory(values, plane, estimator, scope_of(None, plane, within, reach))
    if isinstance(raster, np.ma.MaskedArray):
        return np.ma.masked_invalid(mean), np.ma.masked_invalid(std)
    return mean, std
