"""Signs that some of the data are not what they seem. Each test is meant to pass any clean data."""

import warnings
from typing import Any

import numpy as np
from scipy import stats
from sklearn.isotonic import isotonic_regression

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._stations import distinct_places
from skcovprec.rasters._kinds import MOST_CLASSES

_FACTOR = 4  # Between units. Real stations, as of wind, differ by up to about three.
_FEWEST = 6  # Of places, stations or reports, to say what is usual among them.


def _set_apart(distances: Floats, factor: float, share: float, least: float = 0.0) -> Bools:
    """The few, up to this `share`, that are `factor` times as far out as any of the rest."""
    ordered = np.sort(distances)
    jumps = (ordered[1:] > np.maximum(factor * ordered[:-1], least)) & (ordered[:-1] > 0)
    jumps[: max(_FEWEST - 2, len(jumps) - max(2, int(share * len(ordered))))] = False
    return distances > ordered[jumps.argmax()] if jumps.any() else np.zeros(len(ordered), bool)


def stray_sites(points: Floats, turn: float | None) -> Bools:
    """The rows (x, y) that lie far from all the others. `turn` is that of a longitude."""
    places, number = distinct_places(np.column_stack([points, np.zeros(len(points))]))
    if turn is not None:
        lon, lat = places.T * 2 * np.pi / turn
        places = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    distances = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    return _set_apart(distances, factor=4, share=0.05)[number]


def stations_in_other_units(points: Floats, values: Floats) -> Bools:
    """The rows of the stations whose level or spread is far beyond those of all the others.

    The last coordinate is the time.
    """
    number = distinct_places(points)[1]
    nonzero = values != 0  # A dry day is zero in any unit.
    counts = np.bincount(number[nonzero], minlength=number.max() + 1)
    if len(stations := np.flatnonzero(counts >= _FEWEST)) < _FEWEST:
        return np.zeros(len(values), bool)
    ordered, starts = (
        values[nonzero][np.lexsort([values[nonzero], number[nonzero]])],
        np.cumsum(counts) - counts,
    )
    low, level, high = (
        ordered[(starts + np.round(q * (counts - 1)).astype(int))[stations]]
        for q in (0.1, 0.5, 0.9)
    )

    def apart(x: Floats, least: float) -> Bools:
        # Three times as far from the middle is beyond the others by their whole range.
        return _set_apart(np.abs(x - np.median(x)), factor=3, share=0.2, least=least)

    odd = apart(level, np.median(high - low))
    if low.min() > 0:  # Amounts differ by factors, and a hot spot is no mistake.
        odd &= apart(np.log(level), 0.0)
    if (varies := high > low).sum() >= _FEWEST:
        spread, size = (high - low)[varies], np.maximum(high, -low)[varies]
        # A sheltered station varies little too, but a larger unit makes its values small as well.
        scaled = (spread > np.median(spread)) | (_FACTOR * size < np.median(size))
        odd[varies] |= apart(np.log(spread), np.log(_FACTOR)) & scaled
    return np.isin(number, stations[odd])


def share_outside(at_sites: Floats, at_places: Floats) -> float:
    """Of the places, those where a covariate is well outside its range at the sites."""
    low, high = at_sites.min(), at_sites.max()
    # One value everywhere, such as the next year, is an extrapolation that is meant.
    margin = (high - low) * (1.0 if len(at_places) < _FEWEST or np.ptp(at_places) == 0 else 0.1)
    changed_sign = (low >= 0) & (at_places < 0) | (high <= 0) & (at_places > 0)
    return float(np.mean((at_places < low - margin) | (at_places > high + margin) | changed_sign))


def looks_coded(covariate: Floats, values: Floats) -> bool:
    """Whether it has a few whole numbers, with levels of the values that follow no order of theirs.

    Evenly spaced numbers may be counts or ranks, and pass if the levels only rise or only fall.
    """
    number: Ints
    codes, number, counts = np.unique(covariate, return_inverse=True, return_counts=True)
    n, k = len(values), len(codes)
    if (
        not 3 <= k <= min(MOST_CLASSES, n / 5)
        or (codes % 1).any()
        or 1800 < codes[0] < codes[-1] < 2100
    ):
        return False
    scores = stats.zscore(stats.rankdata(values)) if np.ptp(values) else np.zeros(n)
    levels, steps = np.bincount(number, scores) / counts, np.diff(codes)
    scales = codes, np.log1p(codes - min(codes[0], 0))
    fits: list[Any] = [
        np.polynomial.Polynomial.fit(x, levels, 1, w=np.sqrt(counts))(x) for x in scales
    ]
    if counts[1:][steps > steps.min()].sum() < n / 4:
        fits += [
            isotonic_regression(levels, sample_weight=counts, increasing=up) for up in (True, False)
        ]
    missed = min(counts @ (levels - fit) ** 2 for fit in fits)
    within = np.sum((scores - levels[number]) ** 2)
    return bool(
        missed > 0.1 * n and missed / (k - 2) > stats.f.isf(1e-3, k - 2, n - k) * within / (n - k)
    )


def _zeros_end_in_a_cliff(layer: Floats) -> bool:
    """Whether zeros lie in blocks, at whose edges the map jumps as it does nowhere else."""
    pairs = [(layer[1:], layer[:-1]), (layer[:, 1:], layer[:, :-1])]
    steps = np.concatenate([np.abs(a - b).ravel() for a, b in pairs])
    zeros = np.concatenate([((a == 0).astype(np.int8) + (b == 0)).ravel() for a, b in pairs])
    usual, edge, inner = (steps[(zeros == count) & np.isfinite(steps)] for count in range(3))
    if not (len(usual) and _FEWEST <= len(edge) < len(inner)):
        return False
    return bool(
        np.median(edge)
        > max(5 * np.quantile(usual, 0.9), layer[np.isfinite(layer) & (layer != 0)].std() / 2)
    )


def warn_of_zeros(values: Floats, name: str) -> None:
    """Point out zeros that seem to stand for no data, as land does in a map of the sea.

    `values` are a list or a map, and may have NaN.
    """
    if (count := np.sum(values == 0)) < 3:
        return
    rest = values[np.isfinite(values) & (values != 0)]
    if len(np.unique(rest)) <= MOST_CLASSES:
        return
    if np.abs(rest).min() > 0.5 * np.ptp(rest) or (
        values.ndim == 2 and _zeros_end_in_a_cliff(values)
    ):
        warnings.warn(
            f"{name} has {count:,} zeros that stand apart from its other values ({rest.min():.4g} "
            f"to {rest.max():.4g}), and are used as data. If they mark land or missing values, "
            f"give {option('nodata', 0)}.",
            stacklevel=2,
        )
