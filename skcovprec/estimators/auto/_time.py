"""Whether one of the coordinates is a time, beside others in space."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._encoding import column_names, date_columns
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.geometry._grid import detect_grid
from skcovprec.geometry._stations import distinct_places
from skcovprec.inference.data._dataset import Dataset

_NAMES = {"t", "time", "times", "timestep", "timestamp", "date", "dates", "datetime", "step"}
_NAMES |= {
    "year",
    "years",
    "month",
    "months",
    "week",
    "weeks",
    "day",
    "days",
    "doy",
    "hour",
    "hours",
}
# Unnamed numbers could be depths. Few surveys sample so many at even steps and in every hole.
_FEWEST_STEPS, _LEAST_FILLED = 30, 0.5


def _names_a_time(name: str) -> bool:
    """By its first word, as in "time (h)" or "day_of_year"."""
    return re.split("[^a-z]", name.strip().lower())[0] in _NAMES


def _looks_like_records(points: Floats) -> bool:
    """Scattered places that report at many common and even steps of the last coordinate."""
    levels = np.unique(points[:, -1])
    if not _FEWEST_STEPS <= len(levels) <= len(points) / 2:
        return False
    steps, places = np.diff(levels), distinct_places(points)[0]
    even = np.mean(np.isclose(steps, steps.min(), rtol=1e-3, atol=0)) > 0.9
    filled = len(points) >= _LEAST_FILLED * len(levels) * len(places)
    return bool(even and filled and detect_grid(places) is None)


def with_time_last(X: Any, coordinates: Floats, columns: Columns, metric: str) -> Columns | None:
    """`columns` with the time as the last of the `coordinates`, or None if none is a time.

    A time holds dates, or has the name of one, or else is the third of three that have no names.
    """
    own = columns.coordinates
    found = [j for j in own if j in date_columns(X)]
    if column_names(X) and not all(name.isdecimal() for name in columns.names):
        found = found or [j for j in own if _names_a_time(columns.names[j])]
    elif not found and len(own) == 3 and _looks_like_records(coordinates):
        found = own[-1:]
    if len(found) != 1 or (metric == "lonlat" and found[0] in own[:2]):
        return None
    varies = np.ptp(coordinates, axis=0) > 0
    if not varies[own.index(found[0])] or np.count_nonzero(varies) < 2:
        return None
    return replace(columns, coordinates=[*(j for j in own if j not in found), *found])


def with_time_marked(dataset: Dataset, inputs: Inputs, coords: Any, metric: str) -> Dataset:
    """With its axes `timed` if one is a time, so that a default kernel has a range for each."""
    columns = inputs.columns(coords)
    found = with_time_last(inputs.X, inputs.table[:, columns.coordinates], columns, metric)
    return dataset.timed if found else dataset
