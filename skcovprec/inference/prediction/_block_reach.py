"""How far from a block its covariance with a site needs the block's fine quadrature."""

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.kernels._covariance import Covariance, as_matrix

# In half diagonals of a block. The first is enough for a cube under an exponential covariance.
_REACHES = np.geomspace(2.2, 200, 30)
# What the coarse nodes may miss of a covariance, as a share of the variance of a site given the
# others and of that within a block. Hundreds of such errors move `std` by under 0.1%.
_NEGLIGIBLE = 1e-3
_NEARBY = 4  # In half diagonals. A ridge that needs no fine nodes beyond this does no harm.
_ELONGATED = 10  # A factor with ranges in this ratio, after whitening, makes a ridge.


def fine_reach(covariance: Covariance, box: Boxes, whitening: Floats, resolution: float) -> float:
    """The whitened distance from the centre of `box` beyond which its coarse nodes will do.

    `resolution` is the variance of a site given the others.
    """
    n_axes, orders = len(whitening), 2 * box.coarse_orders - box.coarse_orders % 2
    # A product of covariances may have a kink along an axis, at any distance.
    directions = np.vstack([whitening, np.random.default_rng(0).normal(size=(16, n_axes))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distances = _REACHES * np.linalg.norm(box.sides(whitening)) / 2
    probes = box.points + np.multiply.outer(distances, directions @ np.linalg.inv(whitening))
    fine, coarse = (
        covariance.between(probes.reshape(-1, n_axes), nodes[0]) @ weights[0]
        for nodes, weights in map(box.quadrature, (orders, box.coarse_orders))
    )
    missed = np.abs(fine - coarse).reshape(len(distances), -1).max(axis=1)
    within = covariance.variance - box.variances(covariance, orders)[0]
    too_much = np.flatnonzero(missed > _NEGLIGIBLE * min(resolution, within))
    return float(np.r_[distances, np.inf][too_much.max(initial=-1) + 1])


def has_long_ridge(covariance: Covariance, box: Boxes, whitening: Floats, reach: float) -> bool:
    """Whether a factor all but ignores some direction, along which fine nodes `reach` far.

    Under a product of space and time, distant sites of the same time tell a block from its centre.
    """
    if reach <= _NEARBY * np.linalg.norm(box.sides(whitening)) / 2:
        return False
    axes = np.linalg.inv(whitening)
    forms = (as_matrix(x.form, len(axes)) for term in covariance.terms for x in term.factors)
    spectra = (np.linalg.eigvalsh(axes @ form @ axes.T) for form in forms)
    return any(_ELONGATED**2 * values[0] < values[-1] for values in spectra)
