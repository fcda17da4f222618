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
from skcovprec.distributed._fit import require_servable
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.latent._classifier import LatentGPClassifier
from skcovprec.estimators.report._data_notes import unwarped_zeros
from skcovprec.filling._across import (
    area_to_fill,
    axis_number,
    fill_stacks,
    stack_dimension,
    stack_estimator,
    stack_warp,
    value_sample,
    without_warp,
)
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
from skcovprec.rasters._plane import Plane, has_axes, layer_times
from skcovprec.rasters._rewording import cell_name, reworded, with_rows_named
from skcovprec.rasters._scope import Indices, Reach, Scope
from skcovprec.rasters._statistics import Statistics
from skcovprec.rasters.stacks._stack import Task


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


def _fill_across(
    values: Any, times: Floats, plane: Plane, estimator: Any, scope: Scope | None
) -> Any:
    if isinstance(estimator, LatentGP):
        raise ValueError(
            f"{type(estimator).__name__} fills each layer alone. Leave out across, or use a "
            "Gaussian estimator with a warp."
        )
    if chunks := getattr(values, "chunks", None):
        require_servable(estimator)
    (estimator, setting), sample = without_warp(estimator), value_sample(values)
    warp, screens = stack_warp(setting, sample), getattr(estimator, "outliers", "keep") != "keep"
    for message in [] if warp else unwarped_zeros(sample):
        warnings.warn(message, stacklevel=3)
    area, n_jobs = area_to_fill(values, scope), getattr(estimator, "n_jobs", None)
    task = Task(lambda X, y: estimator, plane, area, warp, n_jobs=n_jobs, screens=screens)
    results = fill_stacks(values, times, task, lambda at: f" of layer {', '.join(map(str, at))}")
    return results.rechunk(((2,), *chunks)) if chunks else results


def fill_gaps(
    raster: Any,
    estimator: Any = None,
    *,
    across: Any = None,
    within: Any = None,
    max_distance: float | None = None,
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
    across : str or int, default=None
        The name or number of an axis, such as time, whose layers inform each other. Each layer
        is guessed from the others, and `estimator` kriges its departures from that guess. The
        default is then a Matérn model with local error bars, without a race. A layer with no
        observed cell is interpolated along the axis. None fills each layer alone.
    within : array of bool, DataArray, polygons or path-like, default=None
        Only the gaps in this area are filled. A mask has the shape of the map, or is a
        `DataArray` on any grid, and is inside where it is neither zero nor NaN. Polygons are
        shapely's or GeoPandas'. A file holds polygons or a mask. Where both have a known
        coordinate reference system, they may differ in it.
    max_distance : float, default=None
        Only the gaps this near an observed cell of their layer are filled, or with `across` of
        any layer. It is in the units of the coordinates, or in km if the estimator has
        `metric="lonlat"`.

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
    if estimator is None:
        estimator = skcovprec.AutoKriging(random_state=0) if across is None else stack_estimator()
    labelled, sphere = _is_labelled(raster), getattr(estimator, "metric", None) == "lonlat"
    if sphere and not (labelled and has_axes(raster)):
        raise ValueError("metric='lonlat' needs a DataArray with longitude and latitude as axes.")
    reach = None
    if max_distance is not None:
        if not (isinstance(max_distance, Real) and 0 < float(max_distance) <= math.inf):
            raise ValueError(f"max_distance must be a positive number, got {max_distance!r}.")
        reach = Reach(float(max_distance), sphere)
    if labelled:
        dims = raster.dims
        if across is not None:
            raster = raster.transpose(stack_dimension(raster, across), ...)
        _warn_if_no_image(raster, estimator)
        layers, plane = as_layers(raster), fitting_plane(raster, sphere)
        scope = scope_of(raster, plane, within, reach)
        if layers.chunks and isinstance(estimator, LatentGP):
            raise ValueError(
                f"{type(estimator).__name__} does not fill by chunk. Pass raster.compute()."
            )
        if across is not None:
            values = layers.data if layers.chunks else layers.to_numpy()
            times = layer_times(raster, raster.dims[0])
            mean, std = _fill_across(values, times, plane, estimator, scope)
        elif layers.chunks:
            mean, std = fill_chunks(layers.data, plane, estimator, scope)
        else:
            mean, std = _fill_in_memory(layers.to_numpy(), plane, estimator, scope)
        mean, std = labelled_like(raster, mean), labelled_like(raster, std, STD_TITLE)
        return mean.transpose(*dims), std.transpose(*dims)
    given: Any = np.ma.asarray(raster)
    values = np.asarray(given.astype(float_type(given.dtype)).filled(np.nan))
    axis = 0 if across is None else axis_number(across, values.ndim)
    values = np.moveaxis(values, axis, 0)
    plane = Plane(tuple(np.arange(float(size)) for size in values.shape[-2:]))
    scope = scope_of(None, plane, within, reach)
    if across is None:
        mean, std = _fill_in_memory(values, plane, estimator, scope)
    else:
        results = _fill_across(values, np.arange(float(len(values))), plane, estimator, scope)
        mean, std = np.moveaxis(results, 1, axis + 1)
    if isinstance(raster, np.ma.MaskedArray):
        return np.ma.masked_invalid(mean), np.ma.masked_invalid(std)
    return mean, std
