"""A tree of sites with a ball around each node, for telling near from far."""

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._tree import build_tree, search_space

_SEPARATION = 2.1
_LEAF_SIZE = 64


class Balls:
    """Node i lies within `radius[i]` of `centre[i]`, and its far field starts at `reach[i]`.

    All is in whitened space. A node's far field is part of that of each of its children.
    """

    def __init__(self, points: Floats, whitening: Floats, sphere: bool) -> None:
        self._origin, self._sphere = points.mean(axis=0), sphere
        self._whitening = whitening
        self.unwhitening = np.linalg.inv(whitening).astype(float)
        tree = self.tree = build_tree(search_space(points, whitening), _LEAF_SIZE)
        self.centre = (tree.lower + tree.upper) / 2
        self.diameter = float(np.linalg.norm(tree.upper[1] - tree.lower[1]))
        self._jitter = 2e-9 * self.diameter  # The most that the tree has moved a point.
        self.radius, self.reach = np.zeros((2, len(self.centre)))
        width = len(self.centre) // 2
        while width:
            level = slice(width, 2 * width)
            offsets = tree.points - self.centre[level].repeat(
                (tree.stop - tree.start)[level], axis=0
            )
            squares = np.maximum.reduceat(
                np.einsum("ij,ij->i", offsets, offsets), tree.start[level]
            )
            self.radius[level] = np.sqrt(squares) + self._jitter
            self.reach[level] = np.maximum(self.reach[level], _SEPARATION * self.radius[level])
            if width > 1:
                parents = slice(width // 2, width)
                shift = self.centre[level] - self.centre[parents].repeat(2, axis=0)
                needed = self.reach[level] + np.linalg.norm(shift, axis=1)
                self.reach[parents] = needed.reshape(-1, 2).max(axis=1)
            width //= 2

    def whitened(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._whitening

    def unwhitened(self, space: Floats) -> Floats:
        return space @ self.unwhitening + self._origin

    def along_surface(self, nodes: Ints, directions: Floats) -> Floats:
        """The columns `directions` at length one. On the sphere, every other one is made tangent.

        The result then has a first axis for the `nodes`.
        """
        if self._sphere:
            outward = self.unwhitened(self.centre[nodes])[:, :3] @ self.unwhitening[:3]
            outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(min=1e-300)
            heights = 0.97 * (outward @ directions) * (np.arange(directions.shape[1]) % 2)
            directions = directions - heights[:, None] * outward[..., None]
        return directions / np.linalg.norm(directions, axis=-2, keepdims=True)

    def clearance(self, a: Ints, b: Ints) -> Floats:
        """A lower bound on the distance from the centre of each `a` to the points of its `b`."""
        centre, tree = self.centre[a], self.tree
        outside = np.maximum(tree.lower[b] - centre, centre - tree.upper[b]).clip(min=0.0)
        apart = np.linalg.norm(centre - self.centre[b], axis=1)
        return np.maximum(np.linalg.norm(outside, axis=1), apart - self.radius[b])

    def distances(self, a: Ints, b: Ints) -> tuple[Floats, Floats]:
        """Bounds on the distances between the points of each `a` and those of its `b`."""
        lower, upper = self.tree.lower, self.tree.upper
        gaps = np.maximum(lower[a] - upper[b], lower[b] - upper[a]).clip(min=0.0)
        spans = np.maximum(upper[a] - lower[b], upper[b] - lower[a])
        slack = 2 * self._jitter
        return np.linalg.norm(gaps, axis=1) - slack, np.linalg.norm(spans, axis=1) + slack
