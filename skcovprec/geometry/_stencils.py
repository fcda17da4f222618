"""Each site's nearest neighbours among the sites before it in coarse-to-fine order."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._read_ahead import usual
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._nearest import Ranking, nearest_earlier, shortlist
from skcovprec.geometry._tree import (
    Tree,
    build_tree,
    distance_to_box,
    distance_to_point,
    search_space,
)

Kept = TypeVar("Kept")

N_NEIGHBOURS = 30
_N_NEAR, _PER_LEVEL, THINNING = 18, 4, 6  # Of a stencil that reaches far.
LEAF_SIZE = 24
_MARGIN = 1.4  # A search first looks in an area this many times that of the last one like it.


@dataclass(frozen=True, eq=False)
class Stencils:
    """`index[i]` lists the neighbours of a site, nearest first, and ends with the site.

    A site with too few neighbours, as the first in `order` have, fills its row with itself.
    """

    index: Ints
    order: Ints

    def narrowed(self) -> "Stencils":
        """With 12 neighbours, near and far: enough to approach a maximum, at a fifth the cost."""
        if self.index.shape[1] <= N_NEIGHBOURS:
            return self
        columns = np.r_[:9, _N_NEAR : N_NEIGHBOURS + 1 : _PER_LEVEL]
        return Stencils(np.ascontiguousarray(self.index[:, columns]), self.order)


def without_repeats(neighbours: Ints) -> Ints:
    """With -1 in place of each entry that came earlier in its row."""
    order = np.argsort(neighbours, axis=1, kind="stable")
    ordered, repeated = np.take_along_axis(neighbours, order, 1), np.zeros(neighbours.shape, bool)
    np.put_along_axis(repeated, order[:, 1:], ordered[:, 1:] == ordered[:, :-1], 1)
    return np.where(repeated, -1, neighbours)


@usual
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
        new, gap[order[k]] = points[order[k]], -1.0
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if node < 0:
                widest[-node] = max(widest[-2 * node], widest[1 - 2 * node])
            elif distance_to_box(new, lower, upper, node) > widest[node]:
                continue
            elif node < n_leaves:
                stack[depth], stack[depth + 1], stack[depth + 2] = -node, 2 * node, 2 * node + 1
                depth += 3
            else:
                widest[node] = -1.0
                for i in range(start[node], stop[node]):
                    gap[i] = min(gap[i], distance_to_point(new, points, i))
                    widest[node] = max(widest[node], gap[i])


@usual
@compiled
def _fill_stencils(ranking: Ranking, queries: Ints, turns: Ints, far: bool, out: Ints) -> None:
    """The rows `turns`, which should follow the tree, so that each search is like the last."""
    count, rows = out.shape[1] - 1, ranking.tree.rows
    found, room = np.empty(count + 2 * _PER_LEVEL, np.int64), shortlist(count + 2 * _PER_LEVEL)
    reaches = np.full((count + 1, 64), np.inf)  # The last of each kind, by the octave of its limit.
    for row in turns:
        point, limit = ranking.tree.points[queries[row]], ranking.rank[queries[row]]
        near = _N_NEAR if far and limit > _PER_LEVEL * THINNING**3 else count
        for k in range(count + 1):
            out[row, k] = rows[queries[row]]
        first, stop, wanted = 0, near, near
        while first < count:
            octave = int(np.log2(limit + 1))
            guess = _MARGIN * (1 + 4 / wanted) * reaches[stop, octave] / (limit + 1)
            reach = nearest_earlier(ranking, point, limit, found[:wanted], guess, room)
            reaches[stop, octave], k = reach * (limit + 1), first
            for site in found[:wanted]:
                if site < 0 or k == stop:
                    break
                seen = False
                for j in range(first):
                    seen |= out[row, j] == rows[site]
                if not seen:
                    out[row, k], k = rows[site], k + 1
            # The finest of the coarser levels overlaps the near neighbours most.
            wanted = _PER_LEVEL + 2 if first else 2 * _PER_LEVEL
            first, stop, limit = stop, stop + _PER_LEVEL, limit // THINNING


def _pick_among_few(points: Floats, order: Ints) -> None:
    """As `_pick_farthest`, with nothing to compile."""
    squares, gap = cdist(points, points, "sqeuclidean"), np.full(len(points), np.inf)
    np.fill_diagonal(squares, -1.0)
    for k in range(1, len(points)):
        order[k] = np.minimum(gap, squares[order[k - 1]], out=gap).argmax()


def _stencils_among_few(ranking: Ranking, queries: Ints) -> Ints:
    """As `_fill_stencils`, with nothing to compile."""
    tree, rank = ranking.tree, ranking.rank
    squares = cdist(tree.points[queries], tree.points, "sqeuclidean")
    squares[rank >= rank[queries, None]] = np.inf
    nearest = np.argsort(squares, axis=1)[:, : min(N_NEIGHBOURS, len(rank) - 1)]
    nearest = np.where(rank[nearest] < rank[queries, None], nearest, queries[:, None])
    return tree.rows[np.column_stack([nearest, queries])].astype(np.int32)


class Maximin:
    """Sites ordered so that each is the farthest from those before it, in O(n log n).

    Distance is that among `points @ whitening`.
    """

    follows_kernel: ClassVar[bool] = True
    """Whether another anisotropy would call for another order."""

    def __init__(self, points: Floats, whitening: Floats) -> None:
        self.whitening = whitening
        tree = build_tree(search_space(points, whitening), LEAF_SIZE)
        n = len(points)
        gap, widest = np.full(n, np.inf), np.full(len(tree.start), np.inf)
        picks = np.full(n, np.argmin(np.sum(tree.points**2, axis=1)))
        if n <= FEW_SITES:
            _pick_among_few(tree.points, picks)
        else:
            for span in spans(n, 100_000):
                _pick_farthest(tree, gap, widest, picks, span.start, span.stop)
        self.order = tree.rows[picks]
        self.ranking = Ranking.of(tree, self.order)
        self._kept: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Neighbours that were found with this order, kept for all the models that share it."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def suits(self, whitening: Floats, stretch: float) -> bool:
        """Whether `whitening` is this order's own, but for a `stretch` along some axis."""
        return not self.follows_kernel or bool(
            np.linalg.cond(np.linalg.solve(self.whitening, whitening)) < stretch
        )

    def stencils(self, reach_far: bool = False, rows: Ints | None = None) -> Stencils:
        """The stencils of all sites, or of `rows`.

        With `reach_far`, the farthest neighbours give way to sites of three coarser levels.
        """
        tree = self.ranking.tree
        position = np.empty_like(tree.rows)
        position[tree.rows] = np.arange(len(position))
        queries = position if rows is None else position[rows]
        if len(position) <= FEW_SITES:  # Too few to have coarser levels.
            return Stencils(_stencils_among_few(self.ranking, queries), self.order)
        index = np.empty((len(queries), min(N_NEIGHBOURS, len(position) - 1) + 1), np.int32)
        turns = tree.rows if rows is None else np.argsort(queries)
        thread_map(
            lambda span: _fill_stencils(self.ranking, queries, turns[span], reach_far, index),
            spans(len(queries), 1024),
        )
        return Stencils(index, self.order)
