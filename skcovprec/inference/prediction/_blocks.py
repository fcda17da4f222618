"""Blocks to average the field over, with quadratures as fine as the model and the data need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import n_threads, spans
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._trend import Trend
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators.products._far_field import is_compressible

_LEVELS = np.sort(np.r_[2, np.outer([4, 6], 2 ** np.arange(18)).ravel()])
_NODES_PER_SITE = 12
_MOST_NODES, _MOST_FOR_KERNEL, _MOST_OPAQUE = 2**21, 2**14, 2**10
_SETTLED = 0.007  # The change in a block's prior variance at which finer nodes are not needed.


@dataclass(frozen=True, eq=False)
class Batch:
    """The `nodes` of the blocks `rows`, and the matrix that `averages` values at them."""

    rows: Ints
    nodes: Floats
    averages: csr_array

    @classmethod
    def of(cls, quadratures: list[tuple[Ints, Floats, Floats]]) -> Self:
        rows, nodes, weights = zip(*quadratures, strict=True)
        ends = np.cumsum(np.concatenate([[0], *(np.full(len(w), w.shape[1]) for w in weights)]))
        entries = np.concatenate(weights, axis=None), np.arange(ends[-1]), ends
        points = np.vstack([x.reshape(-1, x.shape[2]) for x in nodes])
        return cls(np.concatenate(rows), points, csr_array(entries))

    @property
    def owners(self) -> Ints:
        """The block of each node."""
        return np.repeat(self.rows, np.diff(self.averages.indptr))


@dataclass(frozen=True, eq=False)
class Blocks:
    """Boxes, each with its `covariates` and the `orders` of its quadrature.

    A kriged surface is smoother than the field, so `mean_orders` are enough for it.
    """

    boxes: Boxes
    covariates: Floats
    orders: Ints
    mean_orders: Ints

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, rows: Ints) -> Self:
        parts = self.boxes, self.covariates, self.orders, self.mean_orders
        return type(self)(*(part[rows] for part in parts))  # type: ignore[arg-type]

    def _kinds(self) -> Iterator[tuple[Ints, Ints]]:
        """Each of the `orders`, and the blocks that have it."""
        codes = self.orders @ 1_000_003 ** np.arange(self.orders.shape[1])
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            yield self.orders[rows[0]], rows

    def alike(self, n_nodes: int, most: int = 2**20) -> Iterator[Ints]:
        """Rows with the same `orders`, about `n_nodes` nodes and at `most` so many at a time."""
        for orders, rows in self._kinds():
            for span in spans(len(rows), min(most, 1 + n_nodes // int(orders.prod()))):
                yield rows[span]

    def quadratures(self, n_nodes: int, most: int = 2**20) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Rows, nodes and weights, for the blocks of each part of `alike`."""
        for rows in self.alike(n_nodes, most):
            yield rows, *self.boxes[rows].quadrature(self.orders[rows[0]])

    def batches(self, n_nodes: int) -> Iterator[Batch]:
        """Whole blocks, with about `n_nodes` nodes at a time."""
        waiting = []
        for quadrature in self.quadratures(n_nodes // 4):
            waiting.append(quadrature)
            if sum(weights.size for _, _, weights in waiting) >= n_nodes:
                yield Batch.of(waiting)
                waiting = []
        if waiting:
            yield Batch.of(waiting)

    def basis(self, trend: Trend, nodes: Floats, weights: Floats) -> Floats:
        """The trend's, averaged by one of the `quadratures` of these blocks."""
        covariates = self.covariates.repeat(weights.shape[1], axis=0)
        values = trend.basis(nodes.reshape(weights.size, -1), covariates)
        return (weights[:, None] @ values.reshape(*weights.shape, values.shape[1]))[:, 0]

    def for_means(self) -> Self:
        return replace(self, orders=self.mean_orders)

    def coarsened(self, orders: Ints) -> Self:
        """With so many nodes along each side for a block's mean, where `orders` is not zero."""
        fewer = np.minimum(orders[:, None], self.boxes.coarse_orders)
        return replace(self, mean_orders=np.where(fewer > 0, fewer, self.mean_orders))

    def basis_less_centres(self, trend: Trend, chosen: Bools) -> Floats:
        """The trend's average basis less that at the centre, or zero where not `chosen`."""
        out, rows = np.zeros((len(self), len(trend.terms))), np.flatnonzero(chosen)
        for span in spans(len(rows), 2**14):
            some, orders = self[rows[span]], self.boxes.coarse_orders
            average, centre = (
                some.basis(trend, *some.boxes.quadrature(x)) for x in (orders, orders.clip(max=1))
            )
            out[rows[span]] = average - centre
        return out

    def prior_variances(self, covariance: AnyCovariance) -> Floats:
        out = np.empty(len(self))
        if covariance.stationary:
            for orders, rows in self._kinds():
                out[rows] = self.boxes[rows].variances(covariance.stationary, orders)
            return out
        for rows, nodes, weights in self.quadratures(2**16):
            out[rows] = [
                w @ covariance.between(x, x) @ w for x, w in zip(nodes, weights, strict=True)
            ]
        return out


def _orders(levels: Ints, sides: Floats, most: int) -> Ints:
    """`levels` nodes along each box's longest side and as dense along the others, `most` in all."""
    shares = sides / sides.max(axis=1, keepdims=True).clip(min=1e-300)
    steps = np.searchsorted(_LEVELS, levels).clip(max=len(_LEVELS) - 1)
    while True:
        wanted = _LEVELS[steps, None] * shares * (1 - 1e-6)
        orders = np.where(sides > 0, _LEVELS[np.searchsorted(_LEVELS, wanted)], 1)
        over = (orders.prod(axis=1, dtype=float) > most) & (steps > 0)
        if not over.any():
            return orders
        steps = steps - over


def _kernel_orders(box: Boxes, covariance: Covariance, whitening: Floats) -> tuple[Ints, float]:
    """The orders at which the prior variance of one box has settled, and that variance."""
    sides, sill = box.sides(whitening), covariance.variance
    for level in _LEVELS[1:]:
        orders = _orders(np.array([level]), sides, _MOST_FOR_KERNEL)[0]
        coarse, fine = (box.variances(covariance, k)[0] for k in (orders, 2 * orders - orders % 2))
        settled = abs(coarse - fine) <= _SETTLED * min(abs(fine), sill - fine) + 1e-12 * sill
        if settled or orders.max() < level:
            break
    return orders, float(fine)


def plan_blocks(boxes: Boxes, covariates: Floats, sites: Sites, model: AnyCovariance) -> Blocks:
    """Quadratures that resolve the kernel, and are finer than the sites in each box.

    That of a block depends on no other block.
    """
    points, n_coordinates = sites.points, len(boxes.size)
    whitening, least, small, most = np.eye(points.shape[1]), 8, False, _MOST_OPAQUE
    if stationary := model.stationary:
        whitening, most = stationary.whitening(points), _MOST_NODES
        orders, variance = _kernel_orders(boxes.widest, stationary, whitening)
        least, small = int(orders.max()), variance > 0.8 * stationary.variance
    sides, centres = boxes.sides(whitening), (boxes.points - points[0]) @ whitening
    radii, tree = np.linalg.norm(sides, axis=1) / 2, KDTree((points - points[0]) @ whitening)
    counts = tree.query_ball_point(centres, radii, return_length=True, workers=n_threads())
    by_sites = (_NODES_PER_SITE * counts) ** (1 / n_coordinates) * (1 - 1e-9)
    levels = np.maximum(least, by_sites)
    if len(points) <= DENSE_LIMIT:  # With few sites a node costs little, so use more.
        orders = _orders(1.5 * levels, sides, most)
        return Blocks(boxes, covariates, orders, orders)
    if stationary and not is_compressible(stationary, whitening):
        # Under a factor of the time alone, the kriged surface has a kink at every site's time.
        orders = _orders(levels, sides, most)
        return Blocks(boxes, covariates, orders, orders)
    rough = np.maximum((by_sites if small else levels) / 2, np.where(small & (counts == 0), 2, 4))
    return Blocks(boxes, covariates, _orders(levels, sides, most), _orders(rough, sides, most))
