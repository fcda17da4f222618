"""The points nearest to a place, among those that come early enough in an order."""

from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled, inlined
from skcovprec._runtime._lanes import (
    LANES,
    below,
    count_below,
    first_lane,
    load,
    load_splat,
    splat,
    store,
)
from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._tree import Tree, distance_to_box

_HELD = 2 * LANES  # By an inner node.
_STACK = 128


@compiled
def _hold(positions: Ints, nodes: Ints, places: Ints, counts: Ints) -> None:
    """Move each of `positions` in turn from its leaf in `nodes` to the highest node with room."""
    levels = 0
    while 2 << levels < len(counts):
        levels += 1
    for i in positions:
        up = 0
        while up < levels and counts[nodes[i] >> (up + 1)] < _HELD:
            up += 1
        nodes[i] >>= up
        places[i] = counts[nodes[i]]
        counts[nodes[i]] += 1


class Ranking(NamedTuple):
    """The `rank` of each point of `tree` in an order, laid out for searches under any rank.

    Each node holds the earliest of its points that no node above it holds, so a search among
    early points ends high in the tree. Its slots start at `first[node]`, and none in or under it
    is before `earliest[node]`. `slots` has a row for each coordinate and one for the rank, and
    `positions` says which point of the tree is in each slot.
    """

    tree: Tree
    rank: Ints
    earliest: Floats
    first: Ints
    slots: Floats
    positions: Ints

    @classmethod
    def of(cls, tree: Tree, order: Ints) -> "Ranking":
        n, n_leaves = len(order), len(tree.start) // 2
        rank, by_rank = np.empty((2, n), np.int64)
        rank[order] = np.arange(n)
        rank = rank[tree.rows]
        by_rank[rank] = np.arange(n)
        nodes = np.repeat(np.arange(n_leaves, 2 * n_leaves), (tree.stop - tree.start)[n_leaves:])
        places = np.arange(n) - tree.start[nodes]
        if n > FEW_SITES:  # Fewer may stay in their leaves, and nothing is compiled.
            _hold(by_rank, nodes, places, np.zeros(2 * n_leaves, np.int64))
        first = np.r_[0, np.cumsum(np.bincount(nodes, minlength=2 * n_leaves))]
        positions = np.zeros(n + LANES, np.int64)
        positions[first[nodes] + places] = np.arange(n)
        slots = np.vstack([tree.points.T, rank]).take(positions, axis=1)
        earliest = np.full(2 * n_leaves, np.inf)
        np.minimum.at(earliest, nodes, rank.astype(float))
        while n_leaves := n_leaves // 2:
            level, under = earliest[n_leaves : 2 * n_leaves], earliest[2 * n_leaves : 4 * n_leaves]
            np.minimum(level, np.minimum(under[::2], under[1::2]), out=level)
        return cls(tree, rank, earliest, first, slots, positions)


class Shortlist(NamedTuple):
    """Room for a search. The first rows hold the candidates' squared distances and slots."""

    squares: Floats
    slots: Ints


@compiled
def shortlist(count: int) -> Shortlist:
    """For searches of at most `count` points."""
    width = 2 * count + _STACK
    return Shortlist(np.empty((3, width)), np.empty((3, width), np.int64))


@borrowing
def _sort(room: Shortlist, ordered: int, count: int, wanted: int) -> None:
    """Bring the `wanted` nearest of `count` candidates to the front. The first are `ordered`.

    A candidate's place is the number of those that are nearer, which takes no branch to find.
    """
    squares, slots, width = room.squares, room.slots, room.squares.shape[1]
    for i in range(ordered, count, LANES):
        own, nearer = load(squares, i), splat(0.0)
        for j in range(count):
            nearer = count_below(nearer, load_splat(squares, j), own)
        store(squares, width + i, nearer)
    for i in range(count):
        slots[1, i] = -1
    for i in range(ordered, count):
        place = np.uint64(squares[1, i])
        while slots[1, place] >= 0:  # A tie.
            place += np.uint64(1)
        slots[1, place] = i
    old = 0
    for i in range(wanted):
        source = np.uint64(old if slots[1, i] < 0 else slots[1, i])
        old += slots[1, i] < 0
        squares[1, i], slots[1, i] = squares[0, source], slots[0, source]
    for i in range(wanted):
        squares[0, i], slots[0, i] = squares[1, i], slots[1, i]


@inlined
def _squared_distances(slots: Floats, point: Floats, first: int) -> Floats:
    total = splat(0.0)
    for axis in range(len(point)):
        lag = load(slots, axis * slots.shape[1] + first) - splat(point[axis])
        total += lag * lag
    return total


@borrowing
def _search(
    ranking: Ranking, point: Floats, limit: int, wanted: int, bound: float, room: Shortlist
) -> int:
    """Shortlist at most `wanted` points within the squared distance `bound`, and count them."""
    lower, upper, earliest = ranking.tree.lower, ranking.tree.upper, ranking.earliest
    squares, slots, n_leaves = room.squares, room.slots, len(earliest) // 2
    ranks, spare = len(point) * ranking.slots.shape[1], squares.shape[1]
    count = ordered = 0
    slots[2, 0], squares[2, 0], depth = 1, 0.0, 1
    while depth:
        depth -= 1
        node = slots[2, depth]
        if squares[2, depth] >= bound:
            continue
        # Down to the nearest node first. A negative entry stands for a node's own points.
        while 0 < node < n_leaves and min(earliest[2 * node], earliest[2 * node + 1]) < limit:
            left = distance_to_box(point, lower, upper, 2 * node)
            right = distance_to_box(point, lower, upper, 2 * node + 1)
            left = left if earliest[2 * node] < limit else np.inf
            right = right if earliest[2 * node + 1] < limit else np.inf
            if min(left, right) >= bound:
                break
            slots[2, depth], squares[2, depth] = 2 * node + (left < right), max(left, right)
            depth += max(left, right) < bound
            slots[2, depth], squares[2, depth] = -node, 0.0
            node, depth = 2 * node + (left >= right), depth + 1
        stop = ranking.first[abs(node) + 1]
        for first in range(ranking.first[abs(node)], stop, LANES):
            found = _squared_distances(ranking.slots, point, first)
            early = below(load(ranking.slots, ranks + first), splat(float(limit)))
            hits = below(found, splat(bound)) & early & (1 << min(stop - first, LANES)) - 1
            store(squares, spare, found)
            while hits:
                lane = first_lane(hits)
                squares[0, count], slots[0, count] = squares[1, np.uint64(lane)], first + lane
                count, hits = count + 1, hits & hits - 1
            if count >= (2 * wanted + LANES if bound < np.inf else wanted):
                _sort(room, ordered, count, wanted)
                count, ordered, bound = wanted, wanted, squares[0, wanted - 1]
    _sort(room, ordered, count, min(count, wanted))
    return min(count, wanted)


@borrowing
def nearest_earlier(
    ranking: Ranking, point: Floats, limit: int, out: Ints, guess: float, room: Shortlist
) -> float:
    """Positions of the points nearest to `point` of rank under `limit`, in order, then -1.

    Returns the squared distance of the last. A `guess` a little over that halves the work, and
    any other, such as infinity, gives the same result.
    """
    if not len(out):
        return np.inf
    count = _search(ranking, point, limit, len(out), guess, room)
    if count < len(out) and guess < np.inf:
        count = _search(ranking, point, limit, len(out), np.inf, room)
    for k in range(len(out)):
        out[k] = ranking.positions[room.slots[0, k]] if k < count else -1
    return room.squares[0, count - 1] if count == len(out) else np.inf
