"""Boxes in the user's coordinates, with the quadrature that averages over them."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy.special import cosdg

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sphere import EARTH_RADIUS, to_cartesian
from skcovprec.kernels._covariance import Covariance

_GAUSS = np.array([-0.5, 0.5]) / np.sqrt(3)


def _nodes(order: int) -> Floats:
    """Gauss's two points in each of `order` / 2 parts of (-½, ½). Their weights are equal."""
    parts = order // 2
    return (
        ((np.arange(parts)[:, None] + 0.5 + _GAUSS) / parts - 0.5).ravel()
        if parts
        else _GAUSS[:1] * 0
    )


def lags_of_rule(order: int) -> tuple[Floats, Floats]:
    """The differences between those nodes, and the share of the pairs that has each."""
    if order == 1:
        return np.zeros(1), np.ones(1)
    parts = order // 2
    steps = np.arange(1 - parts, parts)
    lags = (steps[:, None] + np.array([-1, 0, 1]) / np.sqrt(3)) / parts
    return lags.ravel(), np.outer(parts - np.abs(steps), [1, 2, 1]).ravel() / order**2


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes of one `size`. On the `sphere` it is in degrees, and a box stops at a pole.

    A quadrature has `orders[a]` nodes along coordinate a: an even number, or one.
    """

    centres: Floats
    size: Floats
    sphere: bool

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, rows: Ints | slice) -> Self:
        return replace(self, centres=self.centres[rows])

    @property
    def points(self) -> Floats:
        """The centres, in the space of the sites."""
        return to_cartesian(self.centres) if self.sphere else self.centres

    @property
    def widest(self) -> Self:
        """One box that is as large as any: on the sphere, that at the equator."""
        return replace(self, centres=np.zeros((1, len(self.size))))

    @property
    def coarse_orders(self) -> Ints:
        """Two nodes along each side that has a length, which average a cubic exactly."""
        return np.where(self.size > 0, 2, 1)

    def sides(self, whitening: Floats) -> Floats:
        """About the length of each side among `points @ whitening`, shaped as `centres`."""
        stretch = np.linalg.norm(whitening, axis=1)
        if not self.sphere:
            return np.tile(self.size * stretch, (len(self), 1))
        degree = np.radians(EARTH_RADIUS) * stretch[:3].max()
        sides = np.tile(self.size * np.r_[degree, degree, stretch[3:]], (len(self), 1))
        sides[:, 0] *= cosdg((np.abs(self.centres[:, 1]) - self.size[1] / 2).clip(min=0.0))
        return sides

    def latitudes(self, middle: Floats, nodes: Floats) -> tuple[Floats, Floats]:
        """The latitudes of `nodes` in each box, and their shares of its area."""
        south, north = ((middle[:, None] + k * self.size[1] / 2).clip(-90, 90) for k in (-1, 1))
        latitudes = (south + north) / 2 + (north - south) * nodes
        areas = cosdg(latitudes).clip(min=1e-300)
        return latitudes, areas / areas.sum(axis=1, keepdims=True)

    def quadrature(self, orders: Ints) -> tuple[Floats, Floats]:
        """Nodes of shape (box, node, axis), and weights of shape (box, node) that sum to one."""
        unit = np.stack(np.meshgrid(*map(_nodes, orders), indexing="ij"), -1).reshape(
            -1, len(orders)
        )
        nodes = self.centres[:, None] + self.size * unit
        if not self.sphere:
            return nodes, np.full(nodes.shape[:2], 1 / len(unit))
        nodes[..., 1], weights = self.latitudes(self.centres[:, 1], unit[:, 1])
        return to_cartesian(nodes.reshape(-1, len(orders))).reshape(*weights.shape, -1), weights

    def variances(self, covariance: Covariance, orders: Ints) -> Floats:
        """The prior variance of each box's quadrature, from the distinct lags between nodes."""
        steps, shares = zip(*map(lags_of_rule, orders), strict=True)
        lags = [side * step for side, step in zip(self.size, steps, strict=True)]
        if not self.sphere:
            values = covariance.at(np.ix_(*lags))
            return np.full(len(self), reduce(np.matmul, reversed(shares), values))
        middles, which = np.unique(self.centres[:, 1], return_inverse=True)
        latitudes, areas = self.latitudes(middles, _nodes(orders[1]))
        out, count = np.zeros(len(middles)), len(lags[0]) * orders[1]
        step = max(1, 2**16 // (count * int(np.prod([len(lag) for lag in lags[2:]]))))
        for first in range(0, len(out), step):
            rows = slice(first, first + step)
            grid = np.stack(np.broadcast_arrays(lags[0], latitudes[rows, :, None]), -1)
            ends = to_cartesian(grid.reshape(-1, 2)).reshape(-1, orders[1], len(lags[0]), 3)
            for k in range(orders[1]):  # From each node at longitude zero to all the others.
                chords = np.moveaxis(ends - ends[:, k, len(lags[0]) // 2][:, None, None], -1, 0)
                chords = chords.reshape(*chords.shape, *(1,) * len(lags[2:]))
                values = covariance.at([*chords, *np.ix_(*lags[2:])])
                values = reduce(np.matmul, [*reversed(shares[2:]), shares[0]], values)
                out[rows] += areas[rows, k] * np.sum(values * areas[rows], axis=1)
        return out[which]
