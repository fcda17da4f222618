"""A padded periodic lattice, with multilinear interpolation from its nodes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats, Ints

_ON_NODE = 1e-6  # Of a cell.


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The corners of each point's cell, as `nodes` and `weights` of shape (corners, points).

    If every point is on a node, there is one corner. `fade` falls from one to zero towards
    the lattice's edge, and is a factor of `weights`. `depth` is zero on a node and one at the
    centre of a cell.
    """

    corners: Ints
    nodes: Ints
    weights: Floats
    fade: Floats
    depth: Floats
    n_nodes: int

    @cached_property
    def matrix(self) -> csr_array:
        """Of shape (points, nodes)."""
        indptr = len(self.corners) * np.arange(len(self.fade) + 1)
        entries = self.weights.T.ravel(), self.nodes.T.ravel(), indptr
        return csr_array(entries, shape=(len(self.fade), self.n_nodes))

    def _pairs(self) -> list[tuple[int, int, int]]:
        """Two corners, and the place of the step between them among the 3ᵈ steps."""
        code = self.corners @ 3 ** np.arange(self.corners.shape[1])[::-1]
        centre = 3 ** self.corners.shape[1] // 2
        return [(a, b, centre + code[b] - code[a]) for a, b in product(range(len(code)), repeat=2)]

    def gram(self, scales: Floats) -> Floats:
        """Aᵀ diag(`scales`) A, as its entry from each node along each step: (3ᵈ, nodes)."""
        out, scaled = np.zeros((3 ** self.corners.shape[1], self.n_nodes)), scales * self.weights
        for a, b, step in self._pairs():
            out[step] += np.bincount(self.nodes[a], scaled[a] * self.weights[b], self.n_nodes)
        return out

    def quadratic_forms(self, local: Floats) -> Floats:
        """The diagonal of A Z Aᵀ, for a symmetric Z laid out as the result of `gram`."""
        out = np.zeros(len(self.fade))
        for a, b, step in self._pairs():
            if a <= b:
                out += (
                    (1 + (a < b)) * self.weights[a] * self.weights[b] * local[step, self.nodes[a]]
                )
        return out


@dataclass(frozen=True, eq=False)
class Lattice:
    """`inner` nodes from `corner` on, which cover the data, and `margin` more on each side."""

    corner: Floats
    spacing: Floats
    inner: tuple[int, ...]
    margin: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + 2 * more for n, more in zip(self.inner, self.margin, strict=True))

    @property
    def size(self) -> int:
        return prod(self.shape)

    def axes(self) -> tuple[Floats, ...]:
        """The coordinates of the nodes along each axis."""
        lines = zip(self.corner, self.spacing, self.shape, self.margin, strict=True)
        return tuple(start + step * (np.arange(n) - more) for start, step, n, more in lines)

    def interpolation(self, points: Floats) -> Interpolation:
        """In O(points). It fades out over the outer third of the margin, so nothing wraps."""
        d, margin = len(self.inner), np.array(self.margin)
        place = (points - self.corner) / self.spacing
        place = np.where(np.abs(place - np.rint(place)) < _ON_NODE, np.rint(place), place)
        beyond = np.maximum(-place, place - (np.array(self.inner) - 1)) / margin.clip(min=1)
        fade = np.sin(np.pi / 2 * (3 - 3 * beyond).clip(0, 1)).prod(axis=1)
        place = (place + margin).clip(0, np.array(self.shape) - 1).T
        cell = place.astype(np.int64)
        within = place - cell
        corners = np.array(list(product(range(1 + bool(within.any())), repeat=d)))
        nodes = [np.ravel_multi_index(cell + c[:, None], self.shape, "wrap") for c in corners]
        weights = np.array([np.where(c[:, None], within, 1 - within).prod(axis=0) for c in corners])
        depth = (1 - np.sum(weights**2, axis=0)).clip(min=0.0) / (1 - 0.5**d)
        return Interpolation(corners, np.array(nodes), fade * weights, fade, depth, self.size)


def neighbours(shape: tuple[int, ...], steps: Ints) -> Ints:
    """The node at each of `steps` from each node of a periodic lattice: (nodes, steps)."""
    nodes, axes = np.arange(prod(shape)).reshape(shape), tuple(range(len(shape)))
    return np.column_stack([np.roll(nodes, tuple(-step), axes).ravel() for step in steps])
