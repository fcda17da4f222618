"""The places of `krige --times` and `krige --gaps`, for data whose last coordinate is a time."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec.geometry._coordinate_names import words_of
from skcovprec.io._dates import dates_from_days, dates_in_zone, days_since_1970
from skcovprec.io._schedules import missing_reports
from skcovprec.mapping._data import Data
from skcovprec.mapping._job import Job
from skcovprec.mapping._places import Places, shown_columns, warn_of_no_zone

_STATION_WORDS = {"station", "stations", "stn", "site", "gauge", "well", "sensor", "id", "name"}


def _require_time(data: Data, flag: str) -> None:
    if len(data.names) < 2 or (len(data.names) == 2 and not data.dated[-1]):
        raise ValueError(
            f"{flag} needs a time as the last coordinate, as in {option('coords', 'x,y,date')}. "
            f"The coordinates are {', '.join(data.names)}."
        )


def without_time(data: Data) -> Data:
    _require_time(data, option("times"))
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
            if stamp.tz is None:
                warn_of_no_zone(option("times"), data)
            return float(days_since_1970(stamp.to_datetime64()))
    except ValueError:
        pass
    kind = "dates, such as 2024-03-31 or 2024-03-31T14:00" if data.dated[-1] else "plain numbers"
    raise ValueError(f"{option('times', text)}: the coordinate {data.names[-1]!r} holds {kind}.")


def at_times(job: Job, places: Places, data: Data) -> Places:
    """`places`, which have no time, at each of those of `--times`."""
    times = np.array(list(dict.fromkeys(_read_time(text, data) for text in job.options.times)))
    job.require_room(len(times) * len(places.points), f"Ask for fewer {option('times')} or places.")
    when, rows = np.indices((len(times), len(places.points))).reshape(2, -1)
    name, labels = data.names[-1], dates_from_days(times) if data.dated[-1] else times
    shown = places.shown.iloc[rows].reset_index(drop=True)
    column = dates_in_zone(times, data.zone) if data.dated[-1] else times
    shown.insert(data.as_asked.index(len(data.names) - 1), name, column[when], True)
    grid = places.grid
    return replace(
        places,
        points=np.column_stack([places.points[rows], times[when]]),
        shown=shown,
        zones=places.zones and places.zones.repeated(name, column),
        rows=None if places.rows is None else places.rows[rows],
        covariates={key: values[rows] for key, values in places.covariates.items()},
        grid=None
        if grid is None
        else grid.drop_vars(name, errors="ignore").expand_dims({name: labels}),
        cells=() if grid is None else (when, *(index[rows] for index in places.cells)),
    )


def places_of_gaps(job: Job, data: Data) -> Places:
    """Each station at each time at which it has no value. Rows without one list stations too."""
    _require_time(data, option("gaps"))
    table = data.table
    every = np.column_stack(
        [
            days_since_1970(table.dates(j)) if dated else table.numbers(j)
            for j, dated in zip(map(table.find, data.names), data.dated, strict=True)
        ]
    )
    rows = np.flatnonzero(np.isfinite(every).all(axis=1))
    every, measured = every[rows], np.isin(rows, data.rows)
    named = [j for j, name in enumerate(table.names) if words_of(name) & _STATION_WORDS]
    kept = list(map(table.find, job.options.keep))
    ids = [np.unique(np.array(table.texts(j))[rows], return_inverse=True)[1] for j in named + kept]
    if (found := missing_reports(every, measured, data.dated[-1], ids)) is None:
        raise ValueError(
            f"{option('gaps', True)} needs stations that report at common times, and in "
            f"{table.path} few rows share both their place and their time with others. List the "
            f"places and times in {option('at')}."
        )
    sources, times = found
    if not len(times):
        raise ValueError(f"{table.path} has no gaps: every station has a value at every time.")
    points = np.column_stack([every[sources, :-1], times])
    shown = shown_columns(points, data.names, data)
    for j in kept:
        if table.names[j] not in data.names:
            shown[table.names[j]] = table.as_given(j)[rows[sources]]
    return Places(points, data.frame, shown, listed=True)
