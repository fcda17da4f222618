"""The sample variogram, from pairs of sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree
from sklearn.utils import (
    Bunch,
    check_array,
    check_consistent_length,
    check_random_state,
    check_scalar,
)

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import EARTH_RADIUS

VERTICAL = "vertical"
MOST_PAIRS = 4_000_000  # All that 4,000 even sites have within the usual reach.
_PILOT, _PILOT_PAIRS = 1000, 10_000  # The first sample of sites, and the pairs that suffice.
_MOST_GROUPS = 64  # A sample of pairs from more groups has more sites, and so less noise.


def space_of(sites: Sites) -> Floats:
    """The coordinates in which lags are measured. On the sphere they are those of the surface."""
    return sites.points[:, :3] if sites.axes.sphere else sites.points


def arcs(chords: Floats) -> Floats:
    return 2 * EARTH_RADIUS * np.arcsin((chords / (2 * EARTH_RADIUS)).clip(max=1))


def chords(arcs: Any) -> Any:
    return 2 * EARTH_RADIUS * np.sin(np.minimum(arcs / (2 * EARTH_RADIUS), np.pi / 2))


def reach_of(space: Floats, max_lag: float | None) -> float:
    """`max_lag`, or a third of the diagonal of the data."""
    reach = float(np.linalg.norm(np.ptp(space, axis=0)) / 3 if max_lag is None else max_lag)
    if not 0 < reach < np.inf:
        raise ValueError(f"max_lag must be positive, and the sites apart; got {reach}.")
    return reach


def _near_pairs(space: Floats, reach: float, most: int, rng: Any) -> Ints:
    """All the pairs within `reach`, or about `most` of them, each with the same chance.

    The sites are then dealt into groups at random, and the pairs are those within each group.
    """
    n, order = len(space), rng.permutation(len(space))

    def tree(rows: Ints) -> Any:
        return cKDTree(space[rows], balanced_tree=False, compact_nodes=False)

    size = min(_PILOT, n)
    while True:
        pilot = tree(order[:size])
        count = (pilot.count_neighbors(pilot, reach) - size) / 2
        if count >= _PILOT_PAIRS or size == n:
            break
        size = min(4 * size, n)
    total, groups = count * n * (n - 1) / max(size * (size - 1), 1), [order]
    if total > most:
        n_groups = min(int(np.ceil(total / most)), _MOST_GROUPS)
        share = min(np.sqrt(most * n_groups / total), 1.0)
        groups = np.array_split(order[: max(int(share * n), 2 * n_groups)], n_groups)
    return np.vstack(
        [rows[tree(rows).query_pairs(reach, output_type="ndarray")] for rows in groups]
    )


@dataclass(frozen=True, eq=False)
class Pairs:
    """The rows `a` and `b` of the `sites`."""

    sites: Sites
    a: Ints
    b: Ints

    @classmethod
    def within(
        cls,
        sites: Sites,
        reach: float,
        most: int = MOST_PAIRS,
        random_state: Any = 0,
        groups: Ints | None = None,
    ) -> "Pairs":
        """With `groups`, only rows that have the same number there are paired."""
        space = space_of(sites)
        radius = (chords(reach) if sites.axes.sphere else reach) * (1 + 1e-9)
        if groups is not None:
            space = np.column_stack([space, 2 * radius * groups])
        return cls(sites, *_near_pairs(space, radius, most, check_random_state(random_state)).T)

    def __getitem__(self, kept: Any) -> "Pairs":
        return Pairs(self.sites, self.a[kept], self.b[kept])

    def differences(self, values: Floats) -> Floats:
        return np.take(values, self.a, axis=0) - np.take(values, self.b, axis=0)

    @cached_property
    def _steps(self) -> Floats:
        return self.differences(space_of(self.sites))

    @cached_property
    def distances(self) -> Floats:
        """On the sphere they are km along a great circle."""
        straight = np.sqrt(np.einsum("ij,ij->i", self._steps, self._steps))
        return arcs(straight) if self.sites.axes.sphere else straight

    @cached_property
    def lags(self) -> Floats:
        """The vectors between the sites. On the sphere they are km east and north, halfway."""
        if not self.sites.axes.sphere:
            return self._steps
        x, y, z = (2 * space_of(self.sites)[self.b] + self._steps).T
        (dx, dy, dz), across = self._steps.T, np.hypot(x, y)
        bearing = np.arctan2(dz * np.hypot(across, z), x * dy - y * dx)
        return self.distances[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])

    def along(self, direction: float | str, tolerance: float) -> Bools:
        """Those within a cone about the direction. Two rows at one place have every direction."""
        vertical, width = isinstance(direction, str), self.lags.shape[1]
        if (direction != VERTICAL if vertical else not np.isfinite(direction)) or (
            width < 2 + vertical
        ):
            raise ValueError(
                f"directions takes angles, for two coordinates or more, and {VERTICAL!r}, for "
                f"three that are not 'lonlat'; got {direction!r} for {width}."
            )
        if vertical:
            projected = self.lags[:, 2]
        else:
            angle = np.radians(float(direction))
            projected = self.lags[:, 0] * np.cos(angle) + self.lags[:, 1] * np.sin(angle)
        return np.abs(projected) >= (np.cos(np.radians(tolerance)) - 1e-12) * self.distances

    def groups(self, directions: Sequence[float | str] | None, tolerance: float) -> list[Any]:
        """The index of the pairs along each direction, or of them all."""
        if directions is None:
            return [slice(None)]
        check_scalar(tolerance, "tolerance", Real, min_val=0, max_val=90)
        if not len(directions):
            raise ValueError("directions needs at least one angle, and two coordinates.")
        return [self.along(direction, tolerance) for direction in directions]

    def halves(self, values: Floats) -> Floats:
        """Half of each squared difference, averaged over the columns of `values`."""
        columns = np.ascontiguousarray(values.reshape(len(values), -1).T)
        squares = (self.differences(column) ** 2 for column in columns)
        return sum(squares, np.zeros(len(self.a))) / (2 * len(columns))

    def binned(
        self, halves: Floats, edges: Floats, groups: Sequence[Any] = (slice(None),)
    ) -> tuple[Floats, Floats, Floats]:
        """The mean distance, the mean of `halves` and the count, each by group and by bin.

        A bin includes its lower edge and not its upper one. An empty bin has NaN as its means.
        """
        bins, n = np.searchsorted(edges, self.distances, "right"), len(edges)
        counts = np.array([np.bincount(bins[g], minlength=n)[1:n] for g in groups], float)
        lags, means = (
            np.array([np.bincount(bins[g], x[g], n)[1:n] for g in groups])
            / np.where(counts > 0, counts, np.nan)
            for x in (self.distances, halves)
        )
        return lags, means, counts


def _edges(bins: Any, space: Floats, max_lag: float | None) -> Floats:
    if np.ndim(bins) == 0:
        check_scalar(bins, "bins", Integral, min_val=1)
        return np.linspace(0, reach_of(space, max_lag), bins + 1)
    edges = np.asarray(bins, float)
    rising = edges.ndim == 1 and len(edges) > 1 and np.all(np.diff(edges) > 0)
    if not (rising and edges[0] >= 0 and edges[-1] < np.inf and max_lag is None):
        raise ValueError(
            "bins must be a count, or else finite edges that rise from zero or more, with no "
            f"max_lag; got {bins!r}."
        )
    return edges


def variogram(
    X: ArrayLike,
    y: ArrayLike,
    *,
    bins: int | ArrayLike = 15,
    max_lag: float | None = None,
    directions: Sequence[float | str] | None = None,
    tolerance: float = 22.5,
    metric: str = "euclidean",
    max_pairs: int = MOST_PAIRS,
    random_state: Any = 0,
) -> Bunch:
    """The sample variogram: half of the mean squared difference of values, by their distance.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_coordinates)
    y : array-like of shape (n_samples,) or (n_samples, n_replicates)
    bins : int or array-like, default=15
        The number of bins, or their edges. A bin includes its lower edge and not its upper one.
    max_lag : float, default=None
        The last edge. None is a third of the diagonal of the data, or of their height if the only
        direction is "vertical".
    directions : list of float or "vertical", default=None
        Degrees anticlockwise from the first coordinate axis, in the plane of the first two.
        "vertical" is along the third. None pools all directions.
    tolerance : float, default=22.5
        The greatest angle between a pair and its direction, in degrees.
    metric : {"euclidean", "lonlat"}, default="euclidean"
        With "lonlat", `X` is longitude and latitude, and distances are km along great circles.
    max_pairs : int, default=4,000,000
        If more pairs lie within the last edge, about this many are taken at random.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    variogram : Bunch
        `lags`, `semivariance` and `counts` are each bin's mean distance, its semivariance and its
        pairs. Their shape is (n_bins,), or (n_directions, n_bins) with `directions`. The first two
        are NaN in an empty bin. `edges` are those of the bins.

    Examples
    --------
    >>> found = variogram([[0], [1], [2], [3]], [0, 2, 4, 6], bins=[0.5, 1.5, 2.5])
    >>> print(found.lags, found.semivariance, found.counts)
    [1. 2.] [2. 8.] [3 2]
    """
    if np.ma.is_masked(X) or np.ma.is_masked(y):
        raise ValueError("X or y has masked entries. Leave those rows out.")
    check_consistent_length(X, y)
    check_scalar(max_pairs, "max_pairs", Integral, min_val=1)
    coordinates = check_array(X, dtype=np.float64, ensure_min_samples=2, input_name="X")
    values = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    if metric not in ("euclidean", "lonlat") or (metric == "lonlat" and coordinates.shape[1] != 2):
        raise ValueError(
            f"metric must be 'euclidean', or 'lonlat' for two coordinates; got {metric!r} for "
            f"{coordinates.shape[1]}."
        )
    sites = Sites.from_coordinates(coordinates, metric)
    directions = None if directions is None else list(np.ravel(np.array(directions, object)))
    upright = directions == [VERTICAL] and coordinates.shape[1] > 2
    edges = _edges(bins, coordinates[:, 2:3] if upright else space_of(sites), max_lag)
    pairs = Pairs.within(sites, edges[-1], max_pairs, random_state)
    lags, means, counts = (
        x[0] if directions is None else x
        for x in pairs.binned(pairs.halves(values), edges, pairs.groups(directions, tolerance))
    )
    return Bunch(lags=lags, semivariance=means, counts=counts.astype(np.int64), edges=edges)
