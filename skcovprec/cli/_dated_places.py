"""The places of `krige --times` and `krige --gaps`, for data whose last coordinate is a time."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.cli._data import Data
from skcovprec.cli._grids import refuse_size
from skcovprec.cli._job import Job
from skcovprec.cli._places import Places, shown_columns
from skcovprec.geometry._stations import distinct_places, share_filled
from skcovprec.io._dates import dates_from_days, days_since_1970

_LEAST_FILLED = 0.05  # Of stations × times. Under it, the stations keep no common clock.
_MOST_ADDED = 10  # Times that no station has are added to a clock, up to this many for each.


def _require_time(data: Data, flag: str) -> None:
    if len(data.names) < 2 or (len(data.names) == 2 and not data.dated[-1]):
        raise ValueError(
            f"{flag} needs a time as the last coordinate, as in --coords x,y,date. The coordinates "
            f"are {', '.join(data.names)}."
        )


def without_time(data: Data) -> Data:
    _require_time(data, "--times")
    last = len(data.names) - 1
    lists: dict[str, Any] = {name: getattr(data, name)[:-1] for name in ("names", "dated", "asked")}
    as_asked = [k for k in data.as_asked if k != last]
    return replace(data, points=data.points[:, :-1], as_asked=as_asked, **lists)


def _read_time(text: str, data: Data) -> float:
    try:
        if not data.dated[-1] and np.isfinite(float(text)):
            return float(text)
        if data.dated[-1] and re.match(r"\d{4}-\d\d", text):
            stamp = optional("pandas").Timestamp(text)
            return float(days_since_1970(stamp.to_datetime64()))
    except ValueError:
        pass
    kind = "dates, such as 2024-03-31 or 2024-03-31T14:00" if data.dated[-1] else "plain numbers"
    raise ValueError(f"--times {text}: the coordinate {data.names[-1]!r} holds {kind}.")


def at_times(job: Job, places: Places, data: Data) -> Places:
    """`places`, which have no time, at each of those of `--times`."""
    times = np.array(list(dict.fromkeys(_read_time(text, data) for text in job.options.times)))
    job.require_room(len(times) * len(places.points), "Ask for fewer --times or places.")
    when, rows = np.indices((len(times), len(places.points))).reshape(2, -1)
    name, labels = data.names[-1], dates_from_days(times) if data.dated[-1] else times
    shown = places.shown.iloc[rows].reset_index(drop=True)
    shown.insert(data.as_asked.index(len(data.names) - 1), name, labels[when], True)
    grid = places.grid
    return replace(
        places,
        points=np.column_stack([places.points[rows], times[when]]),
        shown=shown,
        covariates={key: values[rows] for key, values in places.covariates.items()},
        grid=None
        if grid is None
        else grid.drop_vars(name, errors="ignore").expand_dims({name: labels}),
        cells=() if grid is None else (when, *(index[rows] for index in places.cells)),
    )


def _clock(levels: Floats) -> Floats:
    """With the times that no station has, if the others are whole steps apart."""
    if len(levels) < 3:
        return levels
    steps = (levels - levels[0]) / np.median(np.diff(levels))
    count = round(steps[-1])
    steps *= count / steps[-1]
    if np.abs(steps - steps.round()).max() > 1e-3 or count > _MOST_ADDED * len(levels):
        return levels
    clock = np.linspace(levels[0], levels[-1], count + 1)
    clock[steps.round().astype(int)] = levels
    return clock


def places_of_gaps(job: Job, data: Data) -> Places:
    """Each station at each time at which it has no value. Rows without one list stations too."""
    _require_time(data, "--gaps")
    table = data.table
    every = np.column_stack(
        [
            days_since_1970(table.dates(j)) if dated else table.numbers(j)
            for j, dated in zip(map(table.find, data.names), data.dated, strict=True)
        ]
    )
    rows = np.flatnonzero(np.isfinite(every).all(axis=1))
    every, measured = every[rows], np.isin(rows, data.rows)
    if share_filled(every) < _LEAST_FILLED:
        raise ValueError(
            f"--gaps needs stations that report at common times, and in {table.path} few rows "
            "share both their place and their time with others. List the places and times in --at."
        )
    (stations, number), clock = distinct_places(every), _clock(np.unique(every[:, -1]))
    refuse_size((len(stations), len(clock)), "The table of stations by times", "Use --at.")
    missing = np.ones((len(stations), len(clock)), bool)
    missing[number[measured], np.searchsorted(clock, every[measured, -1])] = False
    if not missing.any():
        raise ValueError(f"{table.path} has no gaps: every station has a value at every time.")
    first = rows[np.unique(number, return_index=True)[1]]
    order = np.argsort(first)
    where, when = np.nonzero(missing[order])
    points = np.column_stack([stations[order[where]], clock[when]])
    shown = shown_columns(points, data.names, data)
    for j in map(table.find, job.options.keep):
        if table.names[j] not in data.names:
            shown[table.names[j]] = table.as_given(j)[first[order[where]]]
    return Places(points, data.frame, shown, listed=True)
