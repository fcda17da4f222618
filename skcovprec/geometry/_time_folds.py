"""Held-out sets for sites whose last coordinate is a time: places, stretches of a record, dates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._folds import Fold, gap_folds, require_enough
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stations import Records, are_stations, distinct_places

_SAMPLE = 5000  # Of the targets, by which their kinds and depths are judged.
_MOST_HIDDEN, _MOST_GAPS = 0.1, 500  # In one fold: the share of the rows, and the stretches.
_ALMOST = 1 - 1e-6  # A report at just the depth of a gap is outside it.


def _without_places(
    sites: Sites, targets: Floats | None, n_splits: int, rng: np.random.Generator
) -> list[Fold]:
    """Whole places, as far from the others as those of the `targets` are from all."""
    places, number = distinct_places(sites.points)
    space = Sites(places, replace(sites.axes, columns=sites.axes.columns[:-1], timed=False))
    wanted = None if targets is None else targets[:, :-1]
    folds = gap_folds(space.gridded(), wanted, min(n_splits, len(places)), rng)
    folds = [folds[k % len(folds)] for k in range(n_splits)]
    return [Fold(*(np.flatnonzero(np.isin(number, x)) for x in (f.train, f.test))) for f in folds]


def _without_stretches(
    groups: Ints, times: Floats, depths: Floats, rng: np.random.Generator
) -> Fold:
    """Rows at one of the `depths` in time from the rest of their group, which is hidden nearer."""
    records, n = Records.of(groups, times), len(times)
    centres = rng.choice(n, min(n, _MOST_GAPS), replace=False)
    reaches = rng.choice(depths, len(centres)).clip(max=np.ptp(times) / 4) * _ALMOST
    hidden, tested = np.zeros(n, bool), np.zeros(n, bool)
    for centre, reach in zip(centres, reaches, strict=True):
        own = records.rows[slice(*records.starts[groups[centre] : groups[centre] + 2])]
        lags = np.abs(times[own] - times[centre])
        hidden[own[lags <= reach]] = tested[own[lags == 0]] = True
        if np.count_nonzero(hidden) >= _MOST_HIDDEN * n:
            break
    return Fold(np.flatnonzero(~hidden), np.flatnonzero(tested))


def _without_the_end(times: Floats, leads: Floats, rng: np.random.Generator) -> Fold:
    """The dates that follow a random one by the `leads`. Nothing after that one is trained on."""
    levels = np.unique(times)
    leads = leads.clip(max=np.ptp(levels) / 4)
    latest = np.clip(np.searchsorted(levels, levels[-1] - leads.max()), 1, len(levels) - 1)
    origin = levels[rng.integers(latest // 2, latest)]
    later = np.searchsorted(levels, origin + leads * _ALMOST).clip(max=len(levels) - 1)
    return Fold(np.flatnonzero(times <= origin), np.flatnonzero(np.isin(times, levels[later])))


def _depths(groups: Ints, times: Floats, own: Ints, at: Floats) -> Floats:
    """From the times `at` to the nearest report in the groups `own`."""
    records = Records.of(groups, times)
    return np.abs(records.times[records.nearest(own, at)] - at)


def _record_gaps(stations: Ints, times: Floats, rng: np.random.Generator) -> Floats:
    """The depths of some of the gaps in the records, or else that of a single missing report."""
    own, at = rng.integers(stations.max() + 1, size=_SAMPLE), rng.choice(times, _SAMPLE)
    depths = _depths(stations, times, own, at)
    return depths[depths > 0] if depths.any() else np.zeros(1)


def space_time_folds(
    sites: Sites, targets: Floats | None, n_splits: int, rng: np.random.Generator
) -> list[Fold]:
    """Each kind of target gets its share of the folds: new places, gaps in a record, new dates.

    Without targets, half of the folds are of places, and for stations half are of gaps.
    """
    (places, stations), times = distinct_places(sites.points), sites.points[:, -1]
    everyone, recorded = np.zeros_like(stations), are_stations(sites.points)
    kinds: list[tuple[float, Callable[[], Fold]]] = []
    if targets is None:
        gaps = partial(_without_stretches, stations, times, _record_gaps(stations, times, rng), rng)
        share, kinds = 1.0, [(1.0 if recorded else 0.0, gaps)]
    else:
        targets = targets[rng.permutation(len(targets))[:_SAMPLE]]
        at, (apart, own) = targets[:, -1], KDTree(places).query(targets[:, :-1])
        lags = _depths(everyone, times, np.zeros_like(own), at)
        undated: Bools = lags > np.median(np.diff(np.unique(times))) / 4
        undated &= recorded | (at < times.min()) | (at > times.max())
        in_record = ~undated & recorded & (apart <= 1e-9 * np.ptp(places, axis=0).max())
        after, before = undated & (at > times.max()), undated & (at < times.min())
        between, depths = undated & ~after & ~before, _depths(stations, times, own, at)
        kinds = [
            (
                in_record.mean(),
                partial(_without_stretches, stations, times, depths[in_record], rng),
            ),
            (between.mean(), partial(_without_stretches, everyone, times, lags[between], rng)),
            (after.mean(), partial(_without_the_end, times, lags[after], rng)),
            (before.mean(), partial(_without_the_end, -times, lags[before], rng)),
        ]
        share, targets = np.mean(~undated & ~in_record), targets[~undated & ~in_record]
    shares = np.cumsum([0, share, *(x for x, _ in kinds)])
    first, *counts = np.diff(np.round(n_splits * shares / shares[-1]).astype(int))
    folds = _without_places(sites, targets, n_splits, rng)[:first] if first else []
    folds += [make() for (_, make), count in zip(kinds, counts, strict=True) for _ in range(count)]
    # One stretch may be a whole short record.
    usable = [fold for fold in folds if len(fold.train) and len(fold.test)]
    usable = usable or _without_places(sites, None, n_splits, rng)
    return [usable[k % len(usable)] for k in range(n_splits)]


def whole_folds(sites: Sites, unit: str, n_splits: int, rng: np.random.Generator) -> list[Fold]:
    """Each of the "stations", "times" or "periods" is tested in one fold, and in no other."""
    points = sites.points
    steps = np.unique(points[:, -1], return_inverse=True)[1]
    groups = distinct_places(points)[1] if unit == "stations" else steps
    count = groups.max() + 1
    what = "station(s)" if unit == "stations" else "time(s)"
    require_enough(count, what, n_splits, "Use fewer splits.")
    order = np.arange(count) if unit == "periods" else rng.permutation(count)
    fold = order[groups] * n_splits // count
    return [Fold(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_splits)]
