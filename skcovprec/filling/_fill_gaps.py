"""Filling the gaps of an array."""

import math
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import skcovprec
from skcovprec._runtime._terms import in_terms
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._fill import fill_chunks
from skcovprec.distributed._settings import require_servable
from skcovprec.estimators.base._access import predictive
from skcovprec.estimators.base._inputs import check_levels
from skcovprec.estimators.base._predicting import PredictingEstimator
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.latent._classifier import LatentGPClassifier
from skcovprec.estimators.report._data_notes import unwarped_zeros
from skcovprec.filling._across import (
    area_to_fill,
    axis_number,
    fill_stacks,
    for_departures,
    stack_dimension,
    stack_estimator,
    stack_warp,
    value_sample,
)
from skcovprec.filling._confinement import scope_of
from skcovprec.filling._covariate_maps import covariates_of
from skcovprec.io._placement import fitting_plane
from skcovprec.rasters._covariates import Covariates, with_covariates
from skcovprec.rasters._fill import (
    STD_TITLE,
    as_layers,
    fit_for,
    float_type,
    gaps_to_fill,
    labelled_like,
)
from skcovprec.rasters._kinds import list_dimension
from skcovprec.rasters._plane import Plane, cell_name, has_axes, layer_times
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


def _statistics_of(fitted: Any, targets: Floats, statistics: Statistics) -> Floats:
    if isinstance(fitted, LatentGPClassifier):
        chances = fitted.predict_proba(targets)
        return np.array([fitted.classes_[chances.argmax(axis=1)], 1 - chances.max(axis=1)])
    if len(statistics) > 2 and isinstance(fitted, PredictingEstimator):  # One kriging serves all.
        return statistics.of(predictive(fitted, targets), None)
    rows = [*fitted.predict(targets, return_std=True)]
    rows += [*fitted.predict_quantiles(targets, statistics.levels).T] if statistics.levels else []
    return np.array(rows + [fitted.predict_exceedance(targets, x) for x in statistics.thresholds])


@dataclass(frozen=True, eq=False)
class _Request:
    estimator: Any
    plane: Plane
    scope: Scope | None
    statistics: Statistics
    covariates: Covariates

    def in_memory(self, values: Any) -> Any:
        plane, covariates, n_axes = self.plane, self.covariates, len(self.plane.axes)
        results, wanted = (
            self.statistics.at_observed(values),
            gaps_to_fill(values, n_axes, self.scope),
        )
        for layer in np.ndindex(values.shape[: values.ndim - n_axes]):
            coding, seen, gaps = covariates.usable(np.isfinite(values[layer]), wanted[layer])
            if seen.any() and gaps.any():
                sites, y = np.nonzero(seen), values[layer][seen].astype(float)
                X, targets = (covariates.table(plane, coding, x) for x in (sites, np.nonzero(gaps)))
                with in_terms(row=partial(self._cell_name, sites)):
                    fitted = fit_for(with_covariates(self.estimator, X, coding), X, y, targets)
                results[:, *layer][:, gaps] = _statistics_of(fitted, targets, self.statistics)
        return results

    def _cell_name(self, sites: Indices, row: int) -> str:
        return cell_name(["y", "x"][-len(sites) :], self.plane.axes, (i[row] for i in sites))

    def across(self, values: Any, times: Floats) -> Any:
        if isinstance(self.estimator, LatentGP):
            raise ValueError(
                f"{type(self.estimator).__name__} fills each layer alone. Leave out across, or "
                "use a Gaussian estimator with a warp."
            )
        if chunks := getattr(values, "chunks", None):
            require_servable(self.estimator)
        (estimator, setting, bounds), sample = for_departures(self.estimator), value_sample(values)
        warp = stack_warp(setting, sample, bounds)
        for message in [] if warp else unwarped_zeros(sample):
            warnings.warn(message, stacklevel=3)
        settings = getattr(estimator, "n_jobs", None), getattr(estimator, "outliers", "keep")
        area = area_to_fill(values, self.scope)
        task = Task(
            lambda X, y: estimator,
            self.plane,
            area,
            warp,
            self.statistics,
            *settings,
            self.covariates,
        )
        results = fill_stacks(
            values, times, task, lambda at: f" of layer {', '.join(map(str, at))}"
        )
        return results.rechunk((-1, *chunks)) if chunks else results


def _statistics(quantiles: ArrayLike, above: ArrayLike, estimator: Any) -> Statistics:
    levels = check_levels(quantiles) if np.size(quantiles) else ()
    thresholds = np.atleast_1d(np.asarray(above, dtype=float))
    if thresholds.ndim > 1 or np.isnan(thresholds).any():
        raise ValueError(f"above must list thresholds, such as [10, 50]; got {above!r}.")
    if len(levels) + len(thresholds) and not hasattr(estimator, "predict_quantiles"):
        raise ValueError(
            f"{type(estimator).__name__} has no quantiles or exceedance. Leave them out."
        )
    return Statistics(tuple(map(float, levels)), tuple(thresholds.tolist()))


def _labelled(raster: Any, results: Any, statistics: Statistics) -> list[Any]:
    titles = [None, STD_TITLE, *(f"{x:g} quantile of {{}}" for x in statistics.levels)]
    titles += [f"chance of {{}} above {x:g}" for x in statistics.thresholds]
    maps = [labelled_like(raster, x, title) for x, title in zip(results, titles, strict=True)]
    for chance in maps[2 + len(statistics.levels) :]:
        chance.attrs["units"] = "1"
    return maps


def fill_gaps(
    raster: Any,
    estimator: Any = None,
    *,
    across: Any = None,
    within: Any = None,
    max_distance: float | None = None,
    covariates: Any = None,
    quantiles: ArrayLike = (),
    above: ArrayLike = (),
) -> tuple[Any, ...]:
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
        bars are local. Each of its settings holds by chunk and in a stack too, or is refused.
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
    covariates : dict of arrays or DataArrays, or a Dataset, default=None
        Maps on the raster's own cells, which explain the mean of each layer, or with `across` that
        of its departures. One that holds text, or has the attribute `flag_values`, is of classes.
        A gap stays empty where one has no value, or a class that no observed cell has.
    quantiles : array-like of shape (n_quantiles,), default=()
        Levels strictly between 0 and 1, each of which adds a map of that quantile.
    above : array-like of shape (n_thresholds,), default=()
        Thresholds, each of which adds a map of the chance of a value above it.

    Returns
    -------
    mean, std, ... : of the form of `raster`
        The maps of any `quantiles` follow, and then those of `above`.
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
    statistics = _statistics(quantiles, above, estimator)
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
        maps = covariates_of(covariates, raster, tuple(map(len, plane.axes)))
        request = _Request(estimator, plane, scope, statistics, maps)
        if across is not None:
            values = layers.data if layers.chunks else layers.to_numpy()
            results = request.across(values, layer_times(raster, raster.dims[0]))
        elif layers.chunks:
            results = fill_chunks(layers.data, plane, estimator, scope, statistics, maps)
        else:
            results = request.in_memory(layers.to_numpy())
        return tuple(x.transpose(*dims) for x in _labelled(raster, results, statistics))
    given: Any = np.ma.asarray(raster)
    values = np.asarray(given.astype(float_type(given.dtype)).filled(np.nan))
    axis = 0 if across is None else axis_number(across, values.ndim)
    values = np.moveaxis(values, axis, 0)
    plane = Plane(tuple(np.arange(float(size)) for size in values.shape[-2:]))
    scope, maps = (
        scope_of(None, plane, within, reach),
        covariates_of(covariates, None, values.shape[-2:]),
    )
    request = _Request(estimator, plane, scope, statistics, maps)
    if across is None:
        results = request.in_memory(values)
    else:
        results = np.moveaxis(request.across(values, np.arange(float(len(values)))), 1, axis + 1)
    return tuple(
        map(np.ma.masked_invalid, results) if isinstance(raster, np.ma.MaskedArray) else results
    )
