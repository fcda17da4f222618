"""Warnings of data that are plainly off. They need no fit."""

import warnings
from collections.abc import Callable

import numpy as np

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._coordinate_names import words_of
from skcovprec.geometry._stations import distinct_places
from skcovprec.io._frames import extent
from skcovprec.io._suspects import (
    looks_coded,
    share_outside,
    stations_in_other_units,
    stray_sites,
    warn_of_zeros,
)
from skcovprec.mapping._data import Data
from skcovprec.mapping._options import Options

_ROWS_SHOWN = 5
_TIMES = {"t", "time", "step", "hour", "day", "doy", "week", "month", "year"}


def _listed(names: list[str]) -> str:
    more = len(names) - _ROWS_SHOWN
    return ", ".join(names[:_ROWS_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def doubt_stations(
    options: Options, points: Floats, y: Floats, name: str, name_row: Callable[[int], str]
) -> None:
    """The last coordinate of the `points` is the time."""
    if options.outliers == "keep" or options.family == "classes":
        return
    if (odd := stations_in_other_units(points, y)).any():
        rows = np.flatnonzero(odd)
        firsts = np.sort(rows[np.unique(distinct_places(points[rows])[1], return_index=True)[1]])
        warnings.warn(
            f"The station(s) of {_listed(list(map(name_row, firsts)))} may report {name!r} in "
            f"another unit: their {len(rows):,} values span {y[odd].min():.4g} to "
            f"{y[odd].max():.4g}, and the others {y[~odd].min():.4g} to {y[~odd].max():.4g}. They "
            "are used as they are. Convert or remove them, or if they are right, give "
            f"{option('outliers', 'keep')}.",
            stacklevel=2,
        )


def doubt_data(options: Options, data: Data) -> None:
    if data.is_map and not options.extrapolate:
        sites = data.points[:, :2]
        if (
            stray := stray_sites(sites, data.frame.turn if data.frame.is_geographic else None)
        ).any():
            x, y = sites[stray.argmax()]
            warnings.warn(
                f"{data.table.path}, "
                f"{_listed(list(map(data.name_row, np.flatnonzero(stray).tolist())))}: the site "
                f"at {x:.10g}, {y:.10g} is far from the others, which span "
                f"{extent(sites[~stray])}. Has it lost a sign or a digit, or are its coordinates "
                "swapped or missing? It is used as it is. Correct it, or if it is right, give "
                f"{option('extrapolate', True)}.",
                stacklevel=2,
            )
    timed = data.dated[-1] or options.gaps or options.times or words_of(data.names[-1]) & _TIMES
    if len(data.names) > 2 and timed and not (options.exposure or options.values):
        doubt_stations(options, data.points, data.y, data.name, data.name_row)
    if not (options.family or options.values):
        warn_of_zeros(data.y, f"The column {data.name!r}")


def doubt_codes(options: Options, covariates: dict[str, Floats], y: Floats) -> None:
    """`covariates` are those at the sites."""
    if options.continuous or options.model:
        return
    for name, values in covariates.items():
        if values.dtype != object and looks_coded(values, y):
            warnings.warn(
                f"The covariate {name!r} has only the numbers "
                f"{_listed([f'{x:g}' for x in np.unique(values)])}, and is taken as an amount, "
                f"with one slope. If they are codes of classes, give {option('classes', name)}; "
                f"if not, {option('continuous', True)}.",
                stacklevel=2,
            )


def doubt_covariates(options: Options, data: Data, at_places: dict[str, Floats]) -> None:
    doubt_codes(options, data.covariates, data.y)
    for name, own in data.covariates.items():
        if options.extrapolate or own.dtype == object:
            continue
        if (share := share_outside(own, other := at_places[name])) > 0.5:
            warnings.warn(
                f"At {share:.0%} of the places, the covariate {name!r} is outside its range at "
                f"the sites: it spans {other.min():.4g} to {other.max():.4g} there, and "
                f"{own.min():.4g} to {own.max():.4g} at the sites. Has it another sign or unit? "
                f"If the trend is meant to go so far, give {option('extrapolate', True)}.",
                stacklevel=2,
            )
