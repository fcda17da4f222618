"""Sites as stations that report again and again. The last coordinate is the time."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats, Ints

_FEWEST_REPORTS = 4  # On average. With fewer, a site's neighbours in time are not at its own place.


def distinct_places(points: Floats) -> tuple[Floats, Ints]:
    """Those of sites whose last coordinate is a time, and the number of each site's."""
    space = points[:, :-1]
    order = np.lexsort(space.T)
    new = np.r_[True, np.any(space[order[1:]] != space[order[:-1]], axis=1)]
    number = np.empty(len(points), np.int64)
    number[order] = np.cumsum(new) - 1
    return space[order[new]], number


def are_stations(points: Floats) -> bool:
    return points.shape[1] > 1 and len(distinct_places(points)[0]) * _FEWEST_REPORTS <= len(points)


def share_filled(points: Floats) -> float:
    """Of all the pairs of a place and a time that occur."""
    return len(points) / len(distinct_places(points)[0]) / len(np.unique(points[:, -1]))


@dataclass(frozen=True, eq=False)
class Records:
    """The `rows` of some sites, station by station and in time. Station k starts at `starts[k]`."""

    rows: Ints
    starts: Ints
    times: Floats
    _levels: Floats
    _keys: Ints

    @classmethod
    def of(cls, stations: Ints, times: Floats) -> "Records":
        """Every station from zero to the last must have a site."""
        levels, steps = np.unique(times, return_inverse=True)
        keys = stations * (len(levels) + 1) + steps
        rows = np.argsort(keys, kind="stable")
        return cls(
            rows, np.r_[0, np.cumsum(np.bincount(stations))], times[rows], levels, keys[rows]
        )

    def nearest(self, stations: Ints, times: Floats) -> Ints:
        """The position of each station's report that is nearest to a time. They broadcast."""
        keys = stations * (len(self._levels) + 1) + np.searchsorted(self._levels, times)
        first, last = self.starts[stations], self.starts[stations + 1] - 1
        after = np.searchsorted(self._keys, keys)
        before, after = (after - 1).clip(first, last), after.clip(first, last)
        # A tie goes to the earlier one, whatever the rounding.
        later = np.abs(self.times[after] - times) < (1 - 1e-6) * np.abs(times - self.times[before])
        return np.where(later, after, before)

    def shifted(self, positions: Ints, stations: Ints, steps: Ints) -> Ints:
        """So many reports later at the same station, or -1 if it has no such report."""
        moved = positions + steps
        inside = (moved >= self.starts[stations]) & (moved < self.starts[stations + 1])
        return np.where(inside, moved, -1)

    def timeliest(self, stations: Ints, times: Floats, count: int) -> Ints:
        """Of each row of `stations`, nearest first, `count` that report at about the row's time."""
        lags = np.abs(self.times[self.nearest(stations, times[:, None])] - times[:, None])
        step = np.ptp(self._levels) * (len(self.starts) - 1) / len(self.rows)
        late = lags > lags.min(axis=1, keepdims=True) + 0.7 * step
        return np.take_along_axis(stations, np.argsort(late, axis=1, kind="stable")[:, :count], 1)
