"""Multilevel nested dissection, for platforms that have no wheel of METIS.

A graph is coarsened by matching its heaviest edges. A separator of the coarsest graph is then
improved on each finer one by moving vertices, as METIS does.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Ints

_SEPARATOR = 2  # The two sides are 0 and 1.
_LEAF = 6  # A part this small keeps its order.
_COARSEST = 60  # Vertices.
_LARGEST_SIDE = 0.6  # Of the weight. METIS allows the same.
_MOST_PASSES, _MOST_IDLE_MOVES = 10, 300
_TASKS = 16  # Into which the parts of one depth are divided.


class _Graph(NamedTuple):
    indptr: Ints
    indices: Ints
    edge_weights: Ints
    weights: Ints


@compiled
def _shuffled(n: int) -> Ints:
    """By a generator of its own, so that the order is the same on every run and thread."""
    order, state = np.arange(n), 1
    for k in range(n - 1, 0, -1):
        state = state * 48271 % 2147483647
        j = state % (k + 1)
        order[k], order[j] = order[j], order[k]
    return order


@compiled
def _subgraph(indptr: Ints, indices: Ints, vertices: Ints, local: Ints) -> _Graph:
    """`local` is scratch space, which is -1 at the separators around these vertices."""
    n, most = len(vertices), 0
    for k in range(n):
        local[vertices[k]] = k
        most += indptr[vertices[k] + 1] - indptr[vertices[k]]
    starts, neighbours, count = np.zeros(n + 1, np.int64), np.empty(most, np.int32), 0
    for k in range(n):
        for entry in range(indptr[vertices[k]], indptr[vertices[k] + 1]):
            neighbours[count] = local[indices[entry]]
            count += neighbours[count] >= 0
        starts[k + 1] = count
    return _Graph(starts, neighbours, np.ones(count, np.int32), np.ones(n, np.int64))


@compiled
def _coarsened(graph: _Graph, heaviest: int) -> tuple[_Graph, Ints]:
    """The graph of matched pairs, none over the weight `heaviest`, and each vertex's pair."""
    indptr, indices, edge_weights, weights = graph
    n = len(weights)
    mate = np.full(n, -1)
    for v in _shuffled(n):
        if mate[v] < 0:
            best, most = v, 0
            for entry in range(indptr[v], indptr[v + 1]):
                u = indices[entry]
                if (
                    edge_weights[entry] > most
                    and mate[u] < 0
                    and weights[u] <= heaviest - weights[v]
                ):
                    best, most = u, edge_weights[entry]
            mate[v], mate[best] = best, v
    pair, m = np.empty(n, np.int64), 0
    for v in range(n):
        if mate[v] >= v:
            pair[v] = pair[mate[v]] = m
            m += 1
    starts, totals, slot = np.zeros(m + 1, np.int64), np.zeros(m, np.int64), np.full(m, -1)
    neighbours, sums, count = np.empty_like(indices), np.empty_like(edge_weights), 0
    for v in range(n):
        if mate[v] >= v:
            own = pair[v]
            for member in range(v, mate[v] + 1, max(mate[v] - v, 1)):
                totals[own] += weights[member]
                for entry in range(indptr[member], indptr[member + 1]):
                    other = pair[indices[entry]]
                    if slot[other] >= starts[own]:
                        sums[slot[other]] += edge_weights[entry]
                    elif other != own:
                        slot[other], neighbours[count] = count, other
                        sums[count] = edge_weights[entry]
                        count += 1
            starts[own + 1] = count
    return _Graph(starts, neighbours[:count].copy(), sums[:count].copy(), totals), pair


@compiled
def _grown(graph: _Graph, seed: int) -> Ints:
    """Each vertex's side. Side 0 grows from `seed`, breadth first, to nearly half of the weight."""
    indptr, indices, _, weights = graph
    n = len(weights)
    side, queue, head, tail = np.ones(n, np.int64), np.empty(n, np.int64), 0, 0
    lead = -weights.sum()  # Of side 0 over side 1.
    while lead < 0 and head < n:
        if head == tail:  # The component is used up.
            while side[seed] != 1:
                seed = (seed + 1) % n
            queue[tail], tail, lead = seed, tail + 1, lead + weights[seed]
        v, head = queue[head], head + 1
        side[v], lead = 0, lead + weights[v]
        for entry in range(indptr[v], indptr[v + 1]):
            u = indices[entry]
            if side[u] == 1:
                side[u], queue[tail], tail, lead = _SEPARATOR, u, tail + 1, lead + weights[u]
    return side


@compiled
def _shift(graph: _Graph, side: Ints, sizes: Ints, to: int, scratch: Ints) -> bool:
    """Move the separator away from the side `to`, and stop where it was smallest.

    A vertex that joins that side draws its neighbours on the other into the separator. `sizes`
    are the weights of the sides and of the separator. Returns whether anything moved.
    """
    indptr, indices, _, weights = graph
    cost, changed, other = scratch[0], scratch[1], 1 - to
    heap: list[Any] = [(0, 0, 0)][:0]  # Numba needs the type of its items.
    for v in range(len(side)):
        if side[v] == _SEPARATOR:
            cost[v] = -weights[v]
            for entry in range(indptr[v], indptr[v + 1]):
                cost[v] += weights[indices[entry]] * (side[indices[entry]] == other)
            heapq.heappush(heap, (cost[v], 0, v))
    largest, patience = _LARGEST_SIDE * sizes.sum(), min(3 * len(heap), _MOST_IDLE_MOVES)
    best, count, kept, idle = (sizes[_SEPARATOR], abs(sizes[0] - sizes[1])), 0, 0, 0
    while heap and idle <= patience:
        v = heapq.heappop(heap)[2]
        if side[v] != _SEPARATOR:  # It was queued again when its cost fell.
            continue
        if sizes[to] + weights[v] > largest:
            break
        side[v], changed[count], count = to, v, count + 1
        sizes[to] += weights[v]
        sizes[_SEPARATOR] -= weights[v]
        for entry in range(indptr[v], indptr[v + 1]):
            u = np.int64(indices[entry])
            if side[u] == other:
                side[u], changed[count], count, cost[u] = _SEPARATOR, u, count + 1, -weights[u]
                sizes[other] -= weights[u]
                sizes[_SEPARATOR] += weights[u]
                for beyond in range(indptr[u], indptr[u + 1]):
                    w = np.int64(indices[beyond])
                    if side[w] == other:
                        cost[u] += weights[w]
                    elif side[w] == _SEPARATOR:
                        cost[w] -= weights[u]
                        heapq.heappush(heap, (cost[w], -count, w))
                heapq.heappush(heap, (cost[u], -count, u))
        now, idle = (sizes[_SEPARATOR], abs(sizes[0] - sizes[1])), idle + 1
        if now < best:
            best, kept, idle = now, count, 0
    for k in range(count - 1, kept - 1, -1):
        v = changed[k]
        sizes[side[v]] -= weights[v]
        side[v] = _SEPARATOR if side[v] == to else other
        sizes[side[v]] += weights[v]
    return kept > 0


@compiled
def _refine(graph: _Graph, side: Ints) -> int:
    """Shrink the separator in place, and return its weight."""
    sizes, scratch = np.zeros(3, np.int64), np.empty((2, 2 * len(side)), np.int64)
    for v in range(len(side)):
        sizes[side[v]] += graph.weights[v]
    to, failures = np.int64(sizes[1] < sizes[0]), 0
    for _ in range(2 * _MOST_PASSES):
        failures = 0 if _shift(graph, side, sizes, to, scratch) else failures + 1
        if failures == 2:
            break
        to = 1 - to
    return sizes[_SEPARATOR]


@compiled
def _bisected(graph: _Graph) -> Ints:
    """Each vertex's side of a small separator."""
    n = len(graph.weights)
    graphs, pairs = [graph], []
    while len(graphs[-1].weights) > _COARSEST:
        coarse, pair = _coarsened(graphs[-1], 2 + 2 * n // _COARSEST)
        if len(coarse.weights) > 0.9 * len(pair):
            break
        graphs.append(coarse)
        pairs.append(pair)
    coarse, side, least = graphs[-1], graph.weights, n + 1
    n_trials = 2 + 2 * min(len(pairs), 3)
    for k in range(n_trials):
        trial = _grown(coarse, k * len(coarse.weights) // n_trials)
        size = _refine(coarse, trial)
        if size < least:
            side, least = trial, size
    for level in range(len(pairs) - 1, -1, -1):
        pair = pairs[level]
        finer = np.empty_like(pair)
        for v in range(len(pair)):
            finer[v] = side[pair[v]]
        side = finer
        _refine(graphs[level], side)
    return side


@compiled
def _dissect(indptr: Ints, indices: Ints, order: Ints, local: Ints, parts: Ints) -> Ints:
    """Sort each (start, stop) of `order` into two sides and a separator. Returns the sides."""
    sides = np.zeros((2 * len(parts), 2), np.int64)
    for k in range(len(parts)):
        place = parts[k, 0]
        vertices = order[place : parts[k, 1]].copy()
        side = _bisected(_subgraph(indptr, indices, vertices, local))
        for kind in range(3):
            start = place
            for j in range(len(vertices)):
                if side[j] == kind:
                    order[place], place = vertices[j], place + 1
                    local[vertices[j]] = -1
            if kind != _SEPARATOR and place - start < len(vertices):
                sides[2 * k + kind, 0], sides[2 * k + kind, 1] = start, place
    return sides


def nested_dissection(indptr: Ints, indices: Ints) -> Ints:
    """The vertices of a symmetric graph without loops, in elimination order.

    Parts that do not touch are dissected at once, in O(edges) for each depth.
    """
    n, graph = len(indptr) - 1, (indptr.astype(np.int64), indices.astype(np.int32, copy=False))
    order, local, parts = np.arange(n), np.full(n, -1), np.array([[0, n]])
    while len(parts := parts[parts[:, 1] - parts[:, 0] > _LEAF]):
        tasks = [parts[span] for span in spans(len(parts), 1 + len(parts) // _TASKS)]
        parts = np.vstack(thread_map(lambda some: _dissect(*graph, order, local, some), tasks))
    return order
