"""A balanced k-d tree in flat arrays, for compiled searches that SciPy's does not offer."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._compile import inlined
from skcovprec._runtime._typing import Floats, Ints


class Tree(NamedTuple):
    """Node 1 is the root, node i has children 2i and 2i + 1, and leaves are the last half.

    `points` are in tree order, so that a node holds those from `start` to `stop`, inside
    the box from `lower` to `upper`. `rows` are their positions in the original order.
    """

    points: Floats
    rows: Ints
    start: Ints
    stop: Ints
    lower: Floats
    upper: Floats


def sides_of(points: Floats) -> Floats:
    """`np.ptp(points, axis=0)`, which NumPy is ten times slower at on a few columns."""
    return np.array([np.ptp(column) for column in points.T])


def quick_tree(points: Floats) -> KDTree:
    """SciPy's tree, built quickly at some cost to each search."""
    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def search_space(points: Floats, whitening: Floats) -> Floats:
    """Centred, whitened points with a fixed jitter of 1e-9 of their extent.

    Ties in distance, which grids are full of, are then broken the same way in any units.
    """
    space = (points - points.mean(axis=0)) @ whitening
    extent = sides_of(space).max() or 1.0
    return space + 1e-9 * extent * np.random.default_rng(0).random(space.shape)


def over_nodes(reduction: np.ufunc, values: np.ndarray, start: Ints) -> np.ndarray:
    """For every node, the reduction of the `values` of its points."""
    levels = [reduction.reduceat(values, start[len(start) // 2 :])]
    while len(levels[-1]) > 1:
        levels.append(reduction(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *reversed(levels)])


def build_tree(points: Floats, leaf_size: int) -> Tree:
    """Halve distinct `points` along their longest axis until leaves hold `leaf_size` at most."""
    rows = KDTree(points, leafsize=leaf_size // 2).indices
    edges = [np.array([0, len(points)])]
    while np.diff(edges[-1]).max() > leaf_size:
        last = edges[-1]
        edges.append(np.insert(last, np.arange(1, len(last)), (last[:-1] + last[1:]) // 2))
    start = np.concatenate([[0], *(level[:-1] for level in edges)])
    stop = np.concatenate([[0], *(level[1:] for level in edges)])
    points = points[rows]
    lower, upper = (over_nodes(bound, points, start) for bound in (np.minimum, np.maximum))
    return Tree(points, rows, start, stop, lower, upper)


@inlined
def distance_to_box(point: Floats, lower: Floats, upper: Floats, node: int) -> float:
    """Squared."""
    total = 0.0
    for axis in range(len(point)):
        x = point[axis]
        total += max(lower[node, axis] - x, x - upper[node, axis], 0.0) ** 2
    return total


@inlined
def distance_to_point(point: Floats, points: Floats, i: int) -> float:
    """Squared."""
    total = 0.0
    for axis in range(len(point)):
        total += (point[axis] - points[i, axis]) ** 2
    return total
