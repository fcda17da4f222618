"""`krige` and `fill`, with a keyword for each option of the command."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import signature
from typing import Any

import numpy as np

from skcovprec._runtime._terms import command_line, in_terms
from skcovprec.mapping._fill import fill_raster
from skcovprec.mapping._krige import krige_table
from skcovprec.mapping._map import Map
from skcovprec.mapping._options import Options


def _as_typed(value: Any) -> str:
    """Data in memory are named by their type."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_as_typed(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.ndim == 1 and value.size < 100
    ):
        return f"[{', '.join(map(_as_typed, value))}]"
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    value = value.item() if isinstance(value, np.generic) else value
    return (
        repr(value) if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
    )


@contextmanager
def _noting(warned: list[str]) -> Iterator[None]:
    """Keep each warning for the report, and then let the caller's own filters deal with it."""
    filters, show = list(warnings.filters), warnings.showwarning

    def note(message: Any, category: Any, file: str, line: int, *_: Any) -> None:
        if str(message) in warned:
            return
        if issubclass(category, UserWarning):
            warned.append(str(message))
        with warnings.catch_warnings():
            warnings.filters[:], warnings.showwarning = filters, show  # type: ignore[index]
            warnings.warn_explicit(message, category, file, line)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = note  # type: ignore[assignment]
        yield


@contextmanager
def _called(function: Callable[..., Map], given: dict[str, Any]) -> Iterator[Options]:
    """The options of a run, from the arguments of `krige` or `fill`."""
    first, *others = signature(function).parameters.values()
    typed = ((p.name, _as_typed(given[p.name]), _as_typed(p.default)) for p in others)
    words = [_as_typed(given[first.name]), *(f"{k}={x}" for k, x, usual in typed if x != usual)]
    command = command_line() or f"skcovprec.{function.__name__}({', '.join(words)})"
    warned: list[str] = []
    with in_terms(mapping=True), _noting(warned):
        yield Options.read(input=given.pop(first.name), command=command, warned=warned, **given)


def krige(
    data: Any,
    value: Any,
    *,
    coords: Any = None,
    at: Any = None,
    cell: Any = None,
    gaps: bool = False,
    times: Any = None,
    at_crs: Any = None,
    keep: Any = (),
    by: str | None = None,
    weight: str | float | None = None,
    block: bool = False,
    suggest: int | None = None,
    extrapolate: bool = False,
    noise: str | None = None,
    exposure: str | None = None,
    barriers: Any = None,
    nondetects: Any = (),
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    at_sheet: str | None = None,
    scheduler: str | None = None,
    chunk: int | None = None,
    estimator: str | None = None,
    kernel: Any = None,
    family: str | None = None,
    anisotropic: bool = False,
    trend: str | None = None,
    neighbors: int | None = None,
    set: Any = None,
    covariates: Any = (),
    classes: Any = (),
    continuous: bool = False,
    lonlat: bool = False,
    log: bool = False,
    warp: str | None = None,
    bounds: Any = None,
    error_bars: str | None = None,
    outliers: str | None = None,
    model: Any = None,
    within: Any = None,
    within_layer: str | None = None,
    max_distance: Any = None,
    crs: Any = None,
    nodata: Any = (),
    quantiles: Any = (),
    above: Any = (),
    draws: int = 0,
    output: Any = None,
    plot: Any = None,
    report: Any = None,
    save_model: Any = None,
    no_validation: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    quiet: bool = True,
    verbose: bool = False,
) -> Map:
    """Map a table of points, as the command `skcovprec krige` does.

    Each option of :doc:`the command </command>` is a keyword with the same default, but for
    `quiet`: `--max-distance 5km` is `max_distance="5km"`. A list stands for text with commas.

    Parameters
    ----------
    data : path-like, DataFrame, GeoDataFrame or xarray object
    value : str or list of str
        The column to map. Several are cokriged. Cells such as "<0.5" are limits of detection.
    coords : list of str, default=None
        Columns of numbers or dates, with the easting first. None is the geometry.
    at : path-like, DataFrame, GeoDataFrame or xarray object, default=None
        The places: the rows of a table, or the cells of a raster that have data. Polygons, which
        may be shapely's, are zones, and the result has their means and totals.
    cell : float or list of float, default=None
        The size of the cells of a grid over the data, in place of `at`.
    by : str, default=None
        The column of `at` that groups its rows or polygons into zones.
    weight : str or float, default=None
        The area or mass of each row of `at`, or a factor on the area of each polygon.
    block : bool, default=False
        Map the average of each cell, and not a measurement at its centre.
    suggest : int, default=None
        Rank this many places, in the variable `suggested`, as those at which to sample next.
    gaps, times, at_crs, keep, extrapolate, max_distance, within_layer
        The other options that say where to predict.
    within : "hull", path-like, polygons or DataArray, default=None
        Predict only there. "hull" is the convex hull of the data.
    barriers : path-like, geometries or arrays of vertices, default=None
        Coasts, faults or outlines that the field does not cross.
    covariates : list or dict, default=()
        Names of columns, and rasters by name, as in `["soil", {"height": dem}]`. A raster is a
        path or a `DataArray`.
    estimator, kernel, family, anisotropic, trend, neighbors, warp, log, error_bars, outliers
        The model, by the command's names. By default `AutoKriging` chooses it.
    bounds : pair of float or None, default=None
        The least and the greatest possible value. By default they are found from the data.
    set : dict, default=None
        Any other parameters of the estimator, such as `{"reml": True}`.
    noise, exposure, nondetects, classes, continuous, lonlat, crs
        What the columns mean.
    nodata, decimal, separator, encoding, date_order, sheet, at_sheet
        How to read a file.
    scheduler : str, default=None
        The address of a Dask cluster on which to krige :doc:`by chunk </clusters>`.
    chunk : int, default=None
        Krige by chunks of the square of this many rows or places. A file that would not fit in
        memory goes by chunk anyway.
    quantiles, above, draws
        Further variables of the result.
    model, save_model, output, plot, report : path-like, default=None
        A model file to use, and files to write at once.
    no_validation, seed, jobs
        How to run.
    quiet : bool, default=True
        False prints what the command prints.
    verbose : bool, default=False
        Print the whole of `Map.summary` in place of the model's outline, unless `quiet`.

    Returns
    -------
    map : Map

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> soil = pd.DataFrame(np.random.default_rng(0).uniform(0, 400, (80, 2)), columns=["x", "y"])
    >>> soil["zinc"] = 300 + 100 * np.sin(soil["x"] / 80) + soil["y"] % 7
    >>> result = krige(soil, "zinc", coords=["x", "y"], cell=40, above=350, crs="EPSG:28992")
    >>> list(result.data), result.data["mean"].shape, result.data.rio.crs.to_epsg()
    (['mean', 'std', 'above_350'], (10, 10), 28992)
    """
    given = dict(locals())
    with _called(krige, given) as options:
        return krige_table(options)


def fill(
    raster: Any,
    *,
    variable: str | int | None = None,
    select: Any = None,
    across: str | None = None,
    scheduler: str | None = None,
    chunk: int | None = None,
    estimator: str | None = None,
    kernel: Any = None,
    family: str | None = None,
    anisotropic: bool = False,
    trend: str | None = None,
    neighbors: int | None = None,
    set: Any = None,
    covariates: Any = (),
    classes: Any = (),
    continuous: bool = False,
    lonlat: bool = False,
    log: bool = False,
    warp: str | None = None,
    bounds: Any = None,
    error_bars: str | None = None,
    outliers: str | None = None,
    model: Any = None,
    within: Any = None,
    within_layer: str | None = None,
    max_distance: Any = None,
    crs: Any = None,
    nodata: Any = (),
    quantiles: Any = (),
    above: Any = (),
    draws: int = 0,
    output: Any = None,
    plot: Any = None,
    report: Any = None,
    save_model: Any = None,
    no_validation: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    quiet: bool = True,
    verbose: bool = False,
) -> Map:
    """Fill the gaps of a raster, as the command `skcovprec fill` does.

    The keywords that are not described here are those of `krige`.

    Parameters
    ----------
    raster : path-like, list of paths, DataArray, Dataset or array
        A `DataArray` in Dask chunks is fitted now, and filled lazily by chunk.
    variable : str or int, default=None
        A variable or a band, if there are several.
    select : dict, default=None
        One layer to fill, such as `{"level": 850}`. By default each is filled by itself.
    across : str, default=None
        A dimension, such as "time", whose layers inform each other.
    scheduler : str, default=None
        The address of a Dask cluster on which to fill by chunk.
    chunk : int, default=None
        Fill by chunks of this side. Without `output` or `scheduler`, the result is lazy.

    Returns
    -------
    map : Map

    Examples
    --------
    >>> import numpy as np
    >>> image = np.add.outer(np.sin(np.arange(12) / 3), np.cos(np.arange(15) / 4))
    >>> truth, image[4:7, 5:8] = image[5, 6], np.nan
    >>> result = fill(image, kernel="matern32")
    >>> print(round(truth, 1), round(result.data["mean"][5, 6].item(), 1))
    1.1 1.1
    """
    given = dict(locals())
    with _called(fill, given) as options:
        return fill_raster(options)
