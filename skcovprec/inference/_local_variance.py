"""Kriging variances from a well-chosen subset of the data, one subset per tile.

Leaving data out can only raise a variance, so the result errs upwards. A tile starts from
its nearest sites, and adds those that most lower the variance at its check points, until
more would change little.
"""

import numpy as np

from skcovprec._parallel import spans, thread_map
from skcovprec._progress import advance
from skcovprec._typing import Floats
from skcovprec.geometry._pooling import pool_noisy_sites
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import Tile, Tiling
from skcovprec.inference._subset import PANEL, NoisyField, Subset
from skcovprec.kernels._covariance import Covariance

_NEAREST, _MOST = 160, 1200
_ENOUGH = 0.008  # A round that lowers no check's variance by this share is the last.
_TELLING = 0.001  # A site that removes this share has its neighbours considered too.


class LocalVariance:
    """The field's variance given the data, with the mean taken as known."""

    def __init__(self, sites: Sites, covariance: Covariance, noise: Floats) -> None:
        sites, noise = pool_noisy_sites(sites, covariance, noise + covariance.nugget)
        self._field = NoisyField(sites.points, covariance, noise)
        self._tiling = Tiling(sites, covariance.whitening(sites.points), _NEAREST, PANEL)

    def _subset(self, tile: Tile) -> Subset:
        nearest, others = self._tiling.candidates(tile)
        subset = Subset(self._field, nearest, self._tiling.checks(tile), _MOST)
        subset.offer(others)
        # Against noise, each site gains little and many more wait behind it.
        noisy = self._field.noise[nearest].mean() > 3 * subset.check_variance.min()
        enough = _ENOUGH / 3 if noisy else _ENOUGH
        while True:
            before = subset.check_variance
            rows, shares = subset.grow(enough)
            if np.max(before / subset.check_variance) < 1 + enough:
                return subset
            subset.offer(self._tiling.around(rows[shares > min(_TELLING, np.median(shares))]))

    def __call__(self, targets: Floats) -> Floats:
        variance = np.empty(len(targets))

        def fill(tile: Tile) -> None:
            subset = self._subset(tile)
            for span in spans(len(tile.members), 16 * PANEL):
                variance[tile.members[span]] = subset.variance(targets[tile.members[span]])

        tiles = self._tiling.tiles(targets)
        for span in spans(len(tiles), 256):
            thread_map(fill, tiles[span])
            advance("variances")
        return variance
