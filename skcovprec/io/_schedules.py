"""Which reports a network of stations should have made, and has not."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._stations import Records, distinct_places
from skcovprec.io._dates import dates_from_days, days_since_1970

_LEAST_FILLED = 0.05  # Of stations × times. Under it, the stations keep no common clock.
_MOST_ADDED = 10  # Times that no station has are added to a clock, up to this many for each.
_ON_TIME, _MOSTLY = 0.25, 0.9  # A clock fits if most reports are within this part of a step.
_NEARLY_ALL = 0.98
_SMALL_MOVE = 0.2  # Of the usual distance from a station to the next.
_DAYS_PER_MONTH = 365.25 / 12
_ROUND_DAYS = np.array([1e-3, 1, 60, 300, 3600, 86_400]) / 86_400


def _month_days(months: Floats) -> Floats:
    """From months since 1970, which may have a fraction, to days."""
    whole = np.floor(months).astype(np.int64)
    start, end = (days_since_1970((whole + k).astype("M8[M]")) for k in (0, 1))
    return start + (months - whole) * (end - start)


def _months(days: Floats) -> Floats:
    whole = dates_from_days(days).astype("M8[M]").astype(float)
    start, end = _month_days(whole), _month_days(whole + 1)
    return whole + (days - start) / (end - start)


def _commonest(groups: Ints, values: Floats) -> tuple[Floats, Floats]:
    """The commonest value in each group from zero on, or NaN, and its share of the group."""
    pairs, number = distinct_places(np.column_stack([groups, values, groups]))
    order = np.argsort(counts := np.bincount(number), kind="stable")
    value, count = np.full(groups.max() + 1, np.nan), np.zeros(groups.max() + 1)
    owner = pairs[order, 0].astype(np.int64)
    value[owner], count[owner] = pairs[order, 1], counts[order]
    return value, count / np.bincount(groups).clip(min=1)


def _n_pairs(a: Ints, b: Ints) -> int:
    return len(np.unique(a * (np.ptp(b) + 1) + b))


@dataclass(frozen=True, eq=False)
class _Clock:
    """Each report's slot from zero on, and rows of times that may be what the slots are named by.

    A monthly value is dated from the start of its month, the middle or the end.
    """

    slots: Ints
    anchors: Floats
    step: float
    lateness: float


def _even_clock(times: Floats, stations: Ints, step: float, monthly: bool) -> _Clock | None:
    """Of steps in the unit of the times, or in months. Each station may keep its own minute."""
    counted = _months(times) if monthly else times
    turns = np.exp(2j * np.pi * counted / step)
    common = np.angle(turns.sum())
    own = np.bincount(stations, turns.real) + 1j * np.bincount(stations, turns.imag)
    phases = (common + np.angle(own * np.exp(-1j * common))) / (2 * np.pi)
    slots = np.round(positions := counted / step - phases[stations])
    lateness, start = np.abs(positions - slots), step * common / (2 * np.pi)
    if np.mean(lateness < _ON_TIME) < _MOSTLY:
        # A sample may be taken at any time of its day or month, if it is the only one.
        cuts = np.arange(24) / 24
        counts = [
            _n_pairs(stations, np.floor(counted / step - cut).astype(np.int64)) for cut in cuts
        ]
        start = step * cuts[np.argmax(counts)]
        slots = np.floor((counted - start) / step)
        n_slots = (stations.max() + 1) * (np.ptp(slots) + 1)
        if max(counts) < max(_NEARLY_ALL * len(times), n_slots / 2):
            return None
    if np.ptp(slots) > _MOST_ADDED * len(np.unique(slots)):
        return None
    every = np.arange(slots.min(), slots.max() + 1)[None] * step
    anchors = _month_days(every + np.floor(start) + [[0], [1], [0.5]]) if monthly else every
    length = step * _DAYS_PER_MONTH if monthly else step
    return _Clock((slots - slots.min()).astype(np.int64), anchors, length, lateness.mean())


def _rounded(days: Floats, step: float) -> Floats:
    """To the day, the hour or the like that is small beside the step."""
    unit = _ROUND_DAYS[max(np.searchsorted(_ROUND_DAYS, step / 11.9) - 1, 0)]
    return np.round(days / unit) * unit


def _even_clocks(times: Floats, stations: Ints, dated: bool) -> Iterator[_Clock]:
    """Those that fit the times, from the longest step on."""
    order = np.lexsort([times, stations])
    lags = np.diff(times[order])[np.diff(stations[order]) == 0]
    lags = lags[lags > 0] if lags.any() else np.diff(np.unique(times))
    for guess in (
        np.unique(np.quantile(lags, [0.02, 0.2, 0.5], method="lower"))[::-1] if len(lags) else ()
    ):
        near = lags[np.abs(lags / guess - 1) < 2 * _ON_TIME]
        pooled = lags.sum() / np.round(lags / near.mean()).sum()
        steps = [(guess, False), (pooled, False)]
        if dated:
            exact, months = (
                np.round(guess * 86_400, 3) / 86_400,
                round(near.mean() / _DAYS_PER_MONTH),
            )
            steps = [
                (months, True),
                (_rounded(pooled, 15 * guess), False),
                (_rounded(pooled, guess), False),
                (exact, False),
                steps[1],
            ]
        clocks = [_even_clock(times, stations, *step) for step in steps if step[0]]
        # The rounder step comes first, unless another fits exactly or clearly better.
        ranks = {c: c.lateness + 0.02 * k * (c.lateness > 1e-4) for k, c in enumerate(clocks) if c}
        yield from sorted(ranks, key=ranks.__getitem__)


def _clock_of(times: Floats, stations: Ints, dated: bool) -> _Clock | None:
    """An even clock that keeps the reports apart, or else the times that occur, if they recur."""
    levels, number = np.unique(times, return_inverse=True)
    n_reports = _n_pairs(stations, number)
    shared = (np.bincount(number) > max(1, (stations.max() + 1) / 2))[number]
    for clock in _even_clocks(times, stations, dated):
        apart = _n_pairs(stations, clock.slots) >= _MOSTLY * n_reports
        if apart and len(np.unique(clock.slots[shared])) == len(np.unique(number[shared])):
            return clock
    recur = np.mean(np.bincount(number)[number] > 1) > 0.5 or not stations.any()
    return _Clock(number, levels[None], 0.0, 0.0) if recur else None


def _joined_by_distance(places: Floats, number: Ints, slots: Ints) -> Ints:
    """Each place's station. Places are one if they are near, and never report together."""
    n_slots = np.bincount(slots)
    together = places[np.unique(number[slots == n_slots.argmax()])]
    stations = np.arange(len(places))
    if not 1 < len(together) < len(places):
        return stations
    reach = _SMALL_MOVE * np.median(KDTree(together).query(together, 2)[0][:, 1])
    counts, tree, free = np.bincount(number), KDTree(places), np.ones(len(places), bool)
    reports = np.split(slots[np.argsort(number, kind="stable")], np.cumsum(counts))
    for first in np.argsort(-counts, kind="stable"):
        if free[first]:
            near, taken = (
                np.array(tree.query_ball_point(places[first], reach)),
                np.zeros(len(n_slots), bool),
            )
            for k in near[np.argsort(np.linalg.norm(places[near] - places[first], axis=1))]:
                # On the day of a move, both places may have reported.
                if free[k] and taken[reports[k]].sum() <= (len(reports[k]) > 2):
                    stations[k], free[k], taken[reports[k]] = first, False, True
    return np.unique(stations, return_inverse=True)[1]


def _identifies_stations(ids: Ints, number: Ints, times: Floats) -> bool:
    """Whether each place has one id, and an id is hardly ever at two places at once."""
    moments = np.unique(times, return_inverse=True)[1]
    if _n_pairs(number, ids) > number.max() + 1 or 2 * ids.max() >= len(ids):
        return False
    order = np.lexsort([times, ids])
    moves = (np.diff(ids[order]) == 0) & (np.diff(number[order]) != 0)
    returns = moves.sum() - (number.max() - ids.max())
    is_single = _n_pairs(ids, moments) >= _NEARLY_ALL * _n_pairs(number, moments)
    return bool(is_single and returns <= (1 - _MOSTLY) * len(ids))


def _due(
    clock: _Clock, times: Floats, stations: Ints, dated: bool, where: Ints, when: Ints
) -> Floats:
    """The time at which each station `where` would have reported in the slot `when`."""
    if not clock.step:
        return clock.anchors[0, when]
    grain = 1e-6 * clock.step
    habits = [
        _commonest(stations, np.round((times - a[clock.slots]) / grain)) for a in clock.anchors
    ]
    merits = [
        (round(share.mean(), 1), -np.std(times - a[clock.slots]))
        for a, (_, share) in zip(clock.anchors, habits, strict=True)
    ]
    best = merits.index(max(merits))
    anchor, (habit, share) = clock.anchors[best], habits[best]
    offsets = times - anchor[clock.slots]
    habitual = np.round(offsets / grain) == habit[stations]
    usual = np.median(offsets)
    own = np.where(
        share > 0.5,
        _commonest(stations[habitual], offsets[habitual])[0],
        _rounded(usual, clock.step) if dated else usual,
    )
    # Stations that report together go on doing so, as over a change to summer time.
    common, agreed = _commonest(clock.slots, times)
    witnessed = (agreed > 0.7) & (agreed * np.bincount(clock.slots) > 1.5)
    agrees = witnessed[clock.slots] & (times == common[clock.slots])
    conforms = np.bincount(stations, agrees) > np.bincount(stations) / 2
    before = np.maximum.accumulate(np.where(witnessed, np.arange(len(common)), witnessed.argmax()))
    together = common[before] + (anchor - anchor[before])
    return np.where(conforms[where], together[when], anchor[when] + own[where])


def missing_reports(
    points: Floats, measured: Bools, dated: bool, ids: list[Ints]
) -> tuple[Ints, Floats] | None:
    """For each gap, the first row at the place where its station then was, and its time.

    The last coordinate is the time, in days if `dated`. Each of `ids` numbers the rows from zero by
    a column that may name their stations. The result is None if there is no common clock.
    """
    (places, number), times = distinct_places(points), points[:, -1]
    named = next((each for each in ids if _identifies_stations(each, number, times)), None)
    stations = number if named is None else named
    if (clock := _clock_of(times, stations, dated)) is None:
        return None
    if named is None:
        stations = _joined_by_distance(places, number, clock.slots)[number]
    shape = int(stations.max()) + 1, clock.anchors.shape[1]
    if len(points) < _LEAST_FILLED * shape[0] * len(np.unique(clock.slots)):
        return None
    require_memory(
        100.0 * shape[0] * shape[1], "The table of stations by times", f"Use {option('at')}."
    )
    missing = np.ones(shape, bool)
    missing[stations[measured], clock.slots[measured]] = False
    order = np.argsort(np.unique(stations, return_index=True)[1])
    where, when = np.nonzero(missing[order])
    due = _due(clock, times, stations, dated, where := order[where], when)
    # A row without a value says itself when the report was due.
    listed = np.full(shape, np.nan)
    listed[stations[~measured], clock.slots[~measured]] = times[~measured]
    due = np.where(np.isnan(listed[where, when]), due, listed[where, when])
    # A station off the hour may be a slot ahead of the others, and have as many reports as they do.
    usual = np.bincount(clock.slots) > shape[0] / 2
    ahead = ~missing[:, 0] & ~usual[0] | ~missing[:, -1] & ~usual[-1]
    beyond = np.abs(due - due.clip(times.min(), times.max())) > 1e-6 * clock.step
    inside = ~beyond | (usual[when] & ~ahead[where])
    records = Records.of(stations, times)
    nearest = records.rows[records.nearest(where[inside], due[inside])]
    return np.unique(number, return_index=True)[1][number[nearest]], due[inside]
