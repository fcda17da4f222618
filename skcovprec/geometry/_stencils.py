"""Each site's nearest neighbours among the sites before it in coarse-to-fine order."""

from dataclasses import dataclass

import numpy as np

from skcovprec._compile import compiled
from skcovprec._parallel import spans, thread_map
from skcovprec._typing import Floats, Ints
from skcovprec.geometry._tree import (
    Tree,
    build_tree,
    distance_between,
    distance_to_box,
    over_nodes,
    search_space,
)

N_NEIGHBOURS = 30


@dataclass(frozen=True, eq=False)
class Stencils:
    """`index[i]` lists the neighbours of a site, nearest first, and ends with the site.

    The first sites in `order` have few neighbours, and repeat themselves to fill the row.
    """

    index: Ints
    order: Ints


@compiled
def _pick_farthest(
    tree: Tree, gap: Floats, widest: Floats, order: Ints, first: int, last: int
) -> None:
    """Fill `order[first:last]`. `gap` is each point's distance to those already picked."""
    points, lower, upper, start, stop = tree.points, tree.lower, tree.upper, tree.start, tree.stop
    n_leaves = len(start) // 2
    stack = np.empty(192, np.int64)
    for k in range(first, last):
        if k:
            node = 1
            while node < n_leaves:
                node = 2 * node + (widest[2 * node + 1] > widest[2 * node])
            order[k] = start[node]
            for i in range(start[node], stop[node]):
                if gap[i] > gap[order[k]]:
                    order[k] = i
        new = order[k]
        gap[new] = -1.0
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if node < 0:
                widest[-node] = max(widest[-2 * node], widest[1 - 2 * node])
            elif distance_to_box(points, new, lower, upper, node) > widest[node]:
                continue
            elif node < n_leaves:
                stack[depth], stack[depth + 1], stack[depth + 2] = -node, 2 * node, 2 * node + 1
                depth += 3
            else:
                widest[node] = -1.0
                for i in range(start[node], stop[node]):
                    gap[i] = min(gap[i], distance_between(points, new, i))
                    widest[node] = max(widest[node], gap[i])


@compiled
def _nearest_earlier(tree: Tree, rank: Ints, earliest: Ints, queries: Ints, out: Ints) -> None:
    """`earliest` is the least rank in each node. Positions are in tree order."""
    points, lower, upper, start, stop = tree.points, tree.lower, tree.upper, tree.start, tree.stop
    n_leaves, last = len(start) // 2, out.shape[1] - 2
    best, stack, bounds = np.empty(last + 1), np.empty(128, np.int64), np.empty(128)
    for row in range(len(queries)):
        own = queries[row]
        out[row, :], best[:] = own, np.inf
        stack[0], bounds[0], depth = 1, 0.0, 1
        while depth and last >= 0:
            depth -= 1
            node = stack[depth]
            if bounds[depth] >= best[last] or earliest[node] >= rank[own]:
                continue
            if node < n_leaves:
                left = distance_to_box(points, own, lower, upper, 2 * node)
                right = distance_to_box(points, own, lower, upper, 2 * node + 1)
                stack[depth], bounds[depth] = 2 * node + (left < right), max(left, right)
                stack[depth + 1], bounds[depth + 1] = 2 * node + (left >= right), min(left, right)
                depth += 2
                continue
            for i in range(start[node], stop[node]):
                distance = distance_between(points, own, i)
                if (distance < best[last]) & (rank[i] < rank[own]):
                    k = last
                    while k and best[k - 1] > distance:
                        best[k], out[row, k] = best[k - 1], out[row, k - 1]
                        k -= 1
                    best[k], out[row, k] = distance, i


class Maximin:
    """Sites ordered so that each is the farthest from those before it, in O(n log n).

    Distance is that among `points @ whitening`.
    """

    def __init__(self, points: Floats, whitening: Floats) -> None:
        self.whitening = whitening
        tree = self._tree = build_tree(search_space(points, whitening), leaf_size=24)
        n = len(points)
        gap, widest = np.full(n, np.inf), np.full(len(tree.start), np.inf)
        picks = np.full(n, np.argmin(np.sum(tree.points**2, axis=1)))
        for span in spans(n, 100_000):
            _pick_farthest(tree, gap, widest, picks, span.start, span.stop)
        self._rank = np.empty(n, np.int64)
        self._rank[picks] = np.arange(n)
        self.order = tree.rows[picks]

    def suits(self, whitening: Floats) -> bool:
        """Whether `whitening` would rank neighbours much as this order's own does."""
        return bool(np.linalg.cond(np.linalg.solve(self.whitening, whitening)) < 1.3)

    def neighbours(self, rows: Ints, count: int = N_NEIGHBOURS) -> Ints:
        """The stencils of the sites `rows`, shape (len(rows), count + 1)."""
        tree = self._tree
        position = np.empty_like(tree.rows)
        position[tree.rows] = np.arange(len(position))
        earliest = over_nodes(np.minimum, self._rank, tree.start)
        index = np.empty((len(rows), min(count, len(position) - 1) + 1), np.int32)

        def search(span: slice) -> None:
            _nearest_earlier(tree, self._rank, earliest, position[rows[span]], index[span])
            index[span] = tree.rows[index[span]]

        thread_map(search, spans(len(rows), 2048))
        return index

    def stencils(self, count: int = N_NEIGHBOURS) -> Stencils:
        return Stencils(self.neighbours(np.arange(len(self.order)), count), self.order)
