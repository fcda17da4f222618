"""Kriging variances from a well-chosen subset of the data, one subset per tile.

Leaving data out can only raise a variance, so the result errs upwards. A tile starts from
its nearest sites, and adds those that most lower the variance at its check points, until
more would change little.
"""

import numpy as np

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._pooling import pool_noisy_sites
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tiling
from skcovprec.inference.prediction._greedy_subset import PANEL, Field, tile_variances
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance
from skcovprec.kernels._program import program


class LocalVariance:
    """The field's variance given the data, with the mean taken as known.

    `columns`, if given, are values at the sites, to be kriged from the same subsets. With
    `rough`, those are smaller: enough to compare models, at a third of the cost.
    """

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        noise: Floats,
        columns: Floats | None = None,
        rough: bool = False,
    ) -> None:
        noise = noise + covariance.nugget
        if columns is None:
            sites, noise = pool_noisy_sites(sites, covariance, noise)
            columns = np.empty((len(sites), 0))
        n_nearest, enough = (64, 0.05) if rough else (160, 0.008)
        self._tiling = Tiling(sites, covariance.whitening(sites.points), n_nearest, PANEL)
        rows, sill = self._tiling.ranking.tree.rows, covariance.variance
        steps = program([covariance], sites.points.shape[1])
        self._field = Field(
            steps,
            sites.points[rows],
            noise[rows],
            columns[rows],
            sill,
            SMALLEST_PIVOT * sill,
            n_nearest,
            enough,
        )

    def __call__(self, targets: Floats) -> Floats:
        return self.krige(targets)[0]

    def krige(self, targets: Floats) -> tuple[Floats, Floats]:
        """The variances, of shape (m,), and the kriged columns, of shape (m, k)."""
        tiling, tiles = self._tiling, self._tiling.tiles(targets)
        ordered = np.ascontiguousarray(targets[tiles.members])
        out = np.empty((len(targets), 1 + self._field.columns.shape[1]))

        def fill(span: slice) -> None:
            centres, bounds = tiles.centres[span], tiles.bounds[span.start : span.stop + 1]
            checks = tiling.checks(centres, tiles.halves[span])
            tile_variances(self._field, tiling.ranking, centres, checks, bounds, ordered, out)

        jobs = spans(len(tiles.centres), 16)
        for batch in spans(len(jobs), 64):
            thread_map(fill, jobs[batch])
            advance("variances")
        out[tiles.members] = out.copy()
        return out[:, 0], out[:, 1:]
