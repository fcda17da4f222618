"""Choosing how to multiply on scattered points."""

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators.products._direct import DirectProduct
from skcovprec.operators.products._far_field import is_compressible
from skcovprec.operators.products._hierarchical import HierarchicalProduct

# A solution's entries are near 1 / sd for sites whose standard deviation given their
# neighbours is sd. Errors of this share of sd² then leave about 1e-4 sd in a product.
_SHARE = 1.25e-6
_ROUNDING = 8e-14
_DIRECT_PAIRS_PER_POINT = 6000  # What a hierarchical set-up and product cost, in direct pairs.


def _tolerance(covariance: Covariance, resolution: float) -> float:
    return max(_SHARE * resolution, _ROUNDING * abs(covariance.variance))


def scattered_product(
    sites: Sites, covariance: Covariance, resolution: float, previous: object
) -> DirectProduct | HierarchicalProduct:
    """The product among `sites`, accurate enough to resolve a variance of `resolution`."""
    points = sites.points
    if len(points) <= 500 or not is_compressible(covariance, covariance.whitening(points)):
        return DirectProduct(points)
    tolerance = _tolerance(covariance, resolution)
    if isinstance(previous, HierarchicalProduct) and previous.serves(covariance, tolerance):
        return previous
    return HierarchicalProduct(points, sites.axes.sphere, covariance, tolerance)


def scattered_cross_product(
    sites: Sites, covariance: Covariance, resolution: float, targets: Floats, columns: Floats
) -> Floats:
    """The covariance from `targets` to `sites`, times `columns`."""
    points, whitening = sites.points, covariance.whitening(sites.points)
    # A stray target, far from all the rest, would leave a tree too coarse to tell them apart.
    reach = 1e3 * np.ptp(points @ whitening, axis=0).max()
    near = np.abs((targets - points[0]) @ whitening).max(axis=1) <= reach
    n, m = len(points), int(near.sum())
    near &= n * m > _DIRECT_PAIRS_PER_POINT * (n + m) and is_compressible(covariance, whitening)
    out = np.empty((len(targets), columns.shape[1]))
    out[~near] = DirectProduct(points, targets[~near]).multiply([covariance], columns)[0]
    if not near.any():
        return out
    # More accurate than a solve needs, since the tree depends on the other targets.
    tolerance = _tolerance(covariance, resolution / 20)
    both = np.vstack([points, targets[near]])
    product = HierarchicalProduct(both, sites.axes.sphere, covariance, tolerance)
    out[near] = product.multiply([covariance], np.pad(columns, [(0, m), (0, 0)]))[0, n:]
    return out
