"""Merging noisy sites that are too close for the data to tell apart."""

from typing import NamedTuple

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import onto_sphere
from skcovprec.geometry._tree import Tree, build_tree, over_nodes, search_space
from skcovprec.kernels._covariance import Covariance

# Data resolve the field down to the scale at which its bending is as large as their mean's
# noise. A group is smaller than that by this factor, which keeps the error in `std` near 1%.
_FINER = 6


class _Groups(NamedTuple):
    """The rows that stay `alone`, and the `nodes` of `tree` that are merged.

    `weights` are a column in the order of the tree, and `precision` is their sum in each node.
    """

    tree: Tree
    alone: Ints
    nodes: Ints
    weights: Floats
    precision: Floats

    def means(self, columns: Floats) -> Floats:
        sums = over_nodes(np.add, self.weights * columns[self.tree.rows], self.tree.start)
        return sums[self.nodes] / self.precision[:, None]


def _groups(sites: Sites, covariance: Covariance, noise: Floats) -> _Groups | None:
    points, whitening = sites.points, covariance.whitening(sites.points)
    if len(points) < 64 or noise.max() < 1e-9 * covariance.variance:
        return None
    tree = build_tree(search_space(points, whitening), leaf_size=4)
    weights = 1 / noise[tree.rows, None].clip(min=1e-14 * covariance.variance)
    precision = over_nodes(np.add, weights, tree.start)[:, 0]

    # The variance of (Z(-h) + Z(h)) / 2 - Z(0), for h so many radii along each axis.
    radius = _FINER * np.linalg.norm(tree.upper - tree.lower, axis=1) / 3
    bending = np.zeros(len(radius))
    for direction in np.linalg.inv(whitening):
        near, far = (covariance.at(list(np.outer(direction, k * radius))) for k in (1, 2))
        bending = np.maximum(bending, np.abs(1.5 * covariance.variance - 2 * near + far / 2))
    allowed = (bending + 1e-14 * covariance.variance) * precision * _FINER**2 < 1
    allowed &= near > covariance.variance / 2
    covered = allowed.copy()
    for level in 2 ** np.arange(1, len(allowed).bit_length() - 1):
        covered[level : 2 * level] |= covered[level // 2 : level].repeat(2)
    groups = np.flatnonzero(allowed[2:] & ~covered[1 : len(covered) // 2].repeat(2)) + 2
    groups = np.array([1]) if allowed[1] else groups
    leaves = slice(len(covered) // 2, None)
    alone = tree.rows[np.repeat(~covered[leaves], (tree.stop - tree.start)[leaves])]
    if len(alone) + len(groups) > 0.8 * len(points):
        return None
    return _Groups(tree, alone, groups, weights, precision[groups])


def pool_noisy_sites(sites: Sites, covariance: Covariance, noise: Floats) -> tuple[Sites, Floats]:
    """Replace each group whose mean is as good as one value at its centre by that value.

    Returns the sites and their noise variances, unchanged unless a fifth of them can go.
    """
    if (groups := _groups(sites, covariance, noise)) is None:
        return sites, noise
    origin = sites.points.mean(axis=0)
    centres = origin + groups.means(sites.points - origin)
    centres = onto_sphere(centres) if sites.axes.sphere else centres
    merged = Sites(np.vstack([sites.points[groups.alone], centres]), sites.axes)
    return merged, np.r_[noise[groups.alone], 1 / groups.precision]


def pool_columns(sites: Sites, covariance: Covariance, noise: Floats, columns: Floats) -> Floats:
    """The values of `columns` at the sites of `pool_noisy_sites`."""
    groups = _groups(sites, covariance, noise)
    return columns if groups is None else np.vstack([columns[groups.alone], groups.means(columns)])
