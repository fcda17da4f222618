"""Kriging variances from a well-chosen subset of the data, one subset for each tile of targets.

Leaving data out can only raise a variance, so the result errs upwards. A tile starts from
its nearest sites, and adds those that most lower the variance at its check points, until
more would change little. Points, blocks and rows left out all take their subsets from here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tiles, Tiling
from skcovprec.inference.prediction._greedy_subset import (
    PANEL,
    Field,
    Scratch,
    grow_subset,
    krige_from_subset,
)
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance
from skcovprec.kernels._program import program

_TILES_PER_TASK = 16
_ENTRY_SHARE = 1e-3  # Of the least noise: errors that move a variance by less than the subsets do.


class Effort(NamedTuple):
    """The sites that a subset starts from, and the gain in variance at which it stops growing."""

    n_nearest: int
    enough: float


CLOSE = Effort(96, 0.008)
"""It keeps `std` within about 2% of the exact one."""


@dataclass(frozen=True, eq=False)
class Subset:
    """`rows` of the sites, and the Cholesky factor of their covariance matrix with its noise."""

    rows: Ints
    lower: Floats


class SubsetKriging:
    """The field given data at `sites`, whose whole error variances are `noise`, and a known mean.

    `columns`, if given, are values at the sites, to be kriged from the same subsets.
    """

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        noise: Floats,
        columns: Floats | None = None,
        effort: Effort = CLOSE,
    ) -> None:
        self.sites, self.covariance, self.noise = sites, Covariance(covariance.terms), noise
        self.tiling = Tiling(sites, covariance.whitening(sites.points), effort.n_nearest, PANEL)
        self.n_nearest, sill = min(effort.n_nearest, len(sites)), covariance.variance
        rows = self.tiling.ranking.tree.rows
        self.field = Field(
            program([self.covariance], sites.points.shape[1], _ENTRY_SHARE * noise.min()),
            sites.points[rows],
            noise[rows],
            np.empty((len(rows), 0)) if columns is None else columns[rows],
            sill,
            SMALLEST_PIVOT * sill,
            effort.enough,
        )

    def _over_tiles(
        self, tiles: Tiles, sizes: Ints, task: Callable[[int, int, Scratch], None]
    ) -> None:
        """Call `task(k, size, scratch)` with the subset of tile k, grown from `sizes[k]` sites."""
        spare: list[Scratch] = []

        def run(span: slice) -> None:
            try:
                scratch = spare.pop()
            except IndexError:
                scratch = Scratch.of(self.field)
            checks = self.tiling.checks(tiles.centres[span], tiles.halves[span])
            for k, points in enumerate(checks, span.start):
                where = self.field, self.tiling.ranking, tiles.centres[k], points
                task(k, grow_subset(*where, int(sizes[k]), k + 1, scratch), scratch)
            spare.append(scratch)

        jobs = spans(len(tiles.centres), _TILES_PER_TASK)
        for batch in spans(len(jobs), 64):
            thread_map(run, jobs[batch])
            advance("variances")

    def krige(self, targets: Floats) -> tuple[Floats, Floats]:
        """The variances, of shape (m,), and the kriged columns, of shape (m, k)."""
        tiles = self.tiling.tiles(targets)
        ordered = np.ascontiguousarray(targets[tiles.members])
        out = np.empty((len(targets), 1 + self.field.columns.shape[1]))

        def fill(k: int, size: int, scratch: Scratch) -> None:
            span = slice(tiles.bounds[k], tiles.bounds[k + 1])
            krige_from_subset(self.field, size, ordered[span], scratch, out[span])

        self._over_tiles(tiles, np.full(len(tiles.centres), self.n_nearest), fill)
        out[tiles.members] = out.copy()
        return out[:, 0], out[:, 1:]

    def for_each_subset(
        self, tiles: Tiles, sizes: Ints, task: Callable[[Ints, Subset], None]
    ) -> None:
        """Call `task(members, subset)` for each tile, on the threads."""
        site_rows, least = self.tiling.ranking.tree.rows, np.sqrt(self.field.floor)

        def call(k: int, size: int, scratch: Scratch) -> None:
            lower = np.tril(scratch.lower[:size, :size])
            inverted = lower.diagonal()  # It is zero for a site that the others fix to rounding.
            pivots = np.divide(1, inverted, out=np.full(size, least), where=inverted > 0)
            np.fill_diagonal(lower, pivots)
            members = tiles.members[tiles.bounds[k] : tiles.bounds[k + 1]]
            task(members, Subset(site_rows[scratch.rows[:size]], lower))

        self._over_tiles(tiles, sizes, call)
