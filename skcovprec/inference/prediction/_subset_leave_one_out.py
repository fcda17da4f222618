"""The diagonal of K⁻¹ from subsets of the data, for leave-one-out."""

import numpy as np
from scipy.linalg import lapack

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.inference.prediction._subset_kriging import CLOSE, Effort, Subset, SubsetKriging
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance

# Without a site the gap is wider than at the checks, and the error also enters the mean.
THOROUGH = Effort(160, CLOSE.enough / 10)


def _left_out(sites: Sites, covariance: Covariance, noise: Floats) -> Floats:
    """Each site's variance given the others, with its noise."""
    subsets, out = SubsetKriging(sites, covariance, noise, effort=THOROUGH), np.empty(len(sites))

    def fill(members: Ints, subset: Subset) -> None:
        inverse = lapack.dtrtri(subset.lower.T)[0]  # The transpose of L⁻¹.
        _, inside, at = np.intersect1d(
            members, subset.rows, assume_unique=True, return_indices=True
        )
        out[members[inside]] = 1 / np.sum(inverse[at] ** 2, axis=1)
        # Only near twins crowd a tile beyond its subset.
        if len(rest := np.delete(members, inside)):
            cross = subsets.covariance.between(sites.points[rest], sites.points[subset.rows])
            explained = np.sum((cross @ inverse) ** 2, axis=1)
            out[rest] = (covariance.variance - explained).clip(min=subsets.field.floor) + noise[
                rest
            ]

    tiles = subsets.tiling.tiles(sites.points)
    subsets.for_each_subset(tiles, np.full(len(tiles.centres), subsets.n_nearest), fill)
    return out


def inverse_diagonal(sites: Sites, covariance: Covariance, noise: Floats) -> Floats:
    """The diagonal of K⁻¹, or a little less. Rows at one place go through their mean."""
    first, place, counts = np.unique(repeats(sites.points), return_inverse=True, return_counts=True)
    if len(first) == len(sites):
        return 1 / _left_out(sites, covariance, noise)
    weights = 1 / noise.clip(min=SMALLEST_PIVOT * covariance.variance)
    totals = np.bincount(place, weights)
    of_means = np.full(1, covariance.variance + 1 / totals[0])
    if len(first) > 1:
        of_means = _left_out(sites.take(first), covariance, 1 / totals)
    field = (of_means - 1 / totals).clip(min=1e-300)[place]
    shared = noise + 1 / (1 / field + (totals[place] - weights))
    return 1 / np.where(counts[place] > 1, shared, of_means[place])
