"""Scattered points, dealt from the parts of a file into tiles that stay on the workers.

A table has a row for each point: x, y, any covariates, and the value. Every table is in the order
of a hash of the coordinates, so its first rows are a random sample however the file was cut.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.distributed._field import Rows
from skcovprec.geometry._sites import Sites

_SAMPLED = 100_000  # Points that show where the others are.
_SAMPLED_PER_TILE = 50  # At least. They tell a tile's size to about 15%.


def priorities(table: Floats) -> Floats:
    """Uniform between zero and one, and the same for points at the same place (SplitMix64)."""
    state = np.zeros(len(table), np.uint64)
    for bits in np.ascontiguousarray(table[:, :2].T).view(np.uint64):
        state += bits + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
            state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return state / 2.0**64


def joined(tables: list[Floats]) -> Floats:
    table = np.vstack(tables)
    return table[np.lexsort([table[:, -1], priorities(table)])]


def as_rows(table: Floats) -> Rows:
    return Rows(table[:, :2], table[:, 2:-1], table[:, -1])


def points_of(table: Floats, metric: str) -> Floats:
    return Sites.from_coordinates(table[:, :2], metric).points


def box_of(points: Floats) -> Floats:
    """The lowest and the highest corner."""
    return np.array([points.min(axis=0), points.max(axis=0)])


@dataclass(frozen=True, eq=False)
class Cut:
    """A k-d tree: the points under `at` on `axis` are in the `low` part. None is a leaf."""

    axis: int
    at: float
    low: "Cut | None"
    high: "Cut | None"

    @classmethod
    def of(cls, points: Floats, most: float) -> "Cut | None":
        """With about equal numbers of the `points` in each leaf, and no more than `most`."""
        if len(points) <= most or not (sides := np.ptp(points, axis=0)).any():
            return None
        axis, count = int(sides.argmax()), np.ceil(len(points) / most)
        along = points[:, axis]
        at = max(float(np.quantile(along, count // 2 / count)), along[along > along.min()].min())
        return cls(axis, at, cls.of(points[along < at], most), cls.of(points[along >= at], most))


def leaves(cut: Cut | None, points: Floats, rows: Ints | None = None) -> list[Ints]:
    """The rows of the `points` in each leaf."""
    rows = np.arange(len(points)) if rows is None else rows
    if cut is None:
        return [rows]
    low = points[rows, cut.axis] < cut.at
    return leaves(cut.low, points, rows[low]) + leaves(cut.high, points, rows[~low])


def _extremes(table: Floats) -> Floats:
    """The rows with the least and the greatest of each column, and the corners of their hull."""
    if not len(table):
        return table
    rows = np.r_[table.argmin(axis=0), table.argmax(axis=0)]
    with suppress(QhullError):  # Points on a line have no hull.
        rows = np.r_[rows, ConvexHull(table[:, :2] - table[0, :2]).vertices]
    return table[np.unique(rows)]


def _complete(table: Floats) -> tuple[Floats, tuple[int, int, Floats]]:
    kept = table[np.isfinite(table).all(axis=1)]
    return kept, (len(kept), len(table) - len(kept), _extremes(kept))


def _sample(share: float, table: Floats) -> Floats:
    return table[priorities(table) < share]


def _dealt(cut: Cut | None, metric: str, table: Floats) -> dict[int, Floats]:
    each = leaves(cut, points_of(table, metric))
    return {k: table[rows] for k, rows in enumerate(each) if len(rows)}


def _described(metric: str, table: Floats) -> tuple[int, Floats, float]:
    return len(table), box_of(points_of(table, metric)), float(table[:, -1].var())


@dataclass(frozen=True, eq=False)
class Census:
    """The `parts` of a file, with the `extremes` of each column and of their hull."""

    parts: tuple[Any, ...]
    n_points: int
    n_skipped: int
    extremes: Floats

    @classmethod
    def of(cls, parts: list[Any]) -> "Census":
        """`parts` are delayed tables, whose rows with a NaN are skipped.

        A cluster keeps them, on its disks if memory is short.
        """
        dask = optional("dask")
        split = [dask.delayed(_complete, nout=2)(part) for part in parts]
        kept, about = dask.persist([x[0] for x in split], [x[1] for x in split])
        counts, skipped, ends = zip(*dask.compute(*about), strict=True)
        if not sum(counts):
            raise ValueError("No row has both coordinates and a value.")
        return cls(tuple(kept), sum(counts), sum(skipped), _extremes(joined(list(ends))))

    def sample(self, size: float = 0) -> Floats:
        """Of about `size` rows, or the usual number if that is more."""
        dask, take = optional("dask"), partial(_sample, max(size, _SAMPLED) / self.n_points)
        return joined(dask.compute(*map(dask.delayed(take), self.parts)))


@dataclass(frozen=True, eq=False)
class Cloud:
    """The `tiles` are tables on the workers, each with its count, its box and its variance.

    `sample` is a random one of the points, and `cut` has a leaf for each tile.
    """

    metric: str
    cut: Cut | None
    tiles: tuple[Any, ...]
    counts: Ints
    boxes: Floats
    variances: Floats
    sample: Floats
    extremes: Floats

    @classmethod
    def of(cls, census: Census, metric: str, size: float) -> "Cloud":
        """With about `size` points in a tile."""
        dask, n = optional("dask"), census.n_points
        delayed, sample = dask.delayed, census.sample(_SAMPLED_PER_TILE * n / size)
        cut = Cut.of(points_of(sample, metric), size * len(sample) / n)
        dealt = dask.persist(*map(delayed(partial(_dealt, cut, metric)), census.parts))
        pieces: dict[int, list[Any]] = {}
        for part, held in zip(dealt, dask.compute(*map(delayed(list), dealt)), strict=True):
            for k in held:
                pieces.setdefault(k, []).append(delayed(getitem)(part, k))
        tiles = dask.persist(*(delayed(joined)(pieces[k]) for k in sorted(pieces)))
        found = dask.compute(*map(delayed(partial(_described, metric)), tiles))
        counts, boxes, variances = map(np.array, zip(*found, strict=True))
        return cls(metric, cut, tiles, counts, boxes, variances, sample, census.extremes)

    @property
    def n_points(self) -> int:
        return int(self.counts.sum())

    def tile_of(self, points: Floats) -> Ints:
        numbers = np.empty(len(points), np.int64)
        for k, rows in enumerate(leaves(self.cut, points)):
            numbers[rows] = k
        return numbers
