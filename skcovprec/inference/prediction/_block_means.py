"""Means of many small blocks from two nodes along each side, corrected for the sites nearby.

Only a site in or beside a block has a covariance with it that needs a fine quadrature.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import n_threads, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.kernels._covariance import Covariance

_REACH = 2.2  # In half diagonals of a block. Sites within it are corrected for.
_MOST_NEAR = 32  # With more sites than this to correct for, a block keeps its fine quadrature.
_NEGLIGIBLE = 1e-3  # Of a site's variance given the others: what the coarse nodes may miss beyond.


def _difference(
    boxes: Boxes, nodes: Floats, weights: Floats, orders: Ints
) -> tuple[Floats, Floats]:
    """The quadrature of `orders`, given by its `nodes` and `weights`, less the coarse one."""
    coarse, shares = boxes.quadrature(orders.clip(max=2))
    return np.hstack([nodes, coarse]), np.hstack([weights, -shares])


def _missed(covariance: Covariance, nodes: Floats, weights: Floats, points: Floats) -> Floats:
    lags = np.moveaxis(nodes - points[:, None], 2, 0)
    return np.sum(covariance.at(list(lags)) * weights, axis=1)


def _is_smooth_beyond(
    covariance: Covariance, box: Boxes, whitening: Floats, resolution: float
) -> bool:
    orders, radius = np.where(box.size > 0, 4, 1), np.linalg.norm(box.sides(whitening)) / 2
    axes = np.linalg.inv(whitening)
    points = box.points + _REACH * radius * np.vstack([axes, 2 * axes])
    missed = _missed(covariance, *_difference(box, *box.quadrature(orders), orders), points)
    return bool(np.abs(missed).max() < _NEGLIGIBLE * resolution)


def coarsened(
    blocks: Blocks, covariance: Covariance, points: Floats, resolution: float, columns: Floats
) -> tuple[Blocks, Floats]:
    """`blocks` with fewer nodes, and what they miss of the covariance to `points` times `columns`.

    `resolution` is the variance of a site given the others.
    """
    whitening, out = covariance.whitening(points), np.zeros((len(blocks), columns.shape[1]))
    if not _is_smooth_beyond(covariance, blocks.boxes.widest, whitening, resolution):
        return blocks, out
    tree, orders = (
        KDTree((points - points[0]) @ whitening, balanced_tree=False),
        blocks.orders.copy(),
    )
    radii = _REACH * np.linalg.norm(blocks.boxes.sides(whitening), axis=1) / 2
    centres = (blocks.boxes.points - points[0]) @ whitening
    counts = tree.query_ball_point(centres, radii, return_length=True, workers=n_threads())
    chosen = np.flatnonzero((orders.max(axis=1) > 2) & (counts <= _MOST_NEAR))

    def correct(rows: Ints) -> None:
        own = orders[rows[0]]
        boxes, ends = blocks.boxes[rows], np.r_[0, np.cumsum(counts[rows])]
        nodes, weights = _difference(boxes, *boxes.quadrature(own), own)
        found = tree.query(centres[rows], np.arange(1, counts[rows].max() + 2))[1]
        owners, ranks = np.nonzero(np.arange(found.shape[1]) < counts[rows, None])
        sites = found[owners, ranks]
        missed = _missed(covariance, nodes[owners], weights[owners], points[sites])
        out[rows] = csr_array((missed, sites, ends), (len(rows), len(points))) @ columns

    thread_map(correct, [chosen[rows] for rows in blocks[chosen].alike(2**14)])
    orders[chosen] = orders[chosen].clip(max=2)
    return replace(blocks, orders=orders), out
