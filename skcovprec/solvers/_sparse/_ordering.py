"""An elimination order with little fill, cut into supernodes."""

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._typing import Ints
from skcovprec.solvers._sparse import _dissection

# Wider supernodes are cut, which bounds the scratch space and lets threads share a separator.
MAX_WIDTH = 128


def _nested_dissection(graph: csr_array) -> Ints:
    """By METIS, where it is installed."""
    try:
        from skcovprec.solvers._sparse._metis import nested_dissection
    except ImportError:
        return _dissection.nested_dissection(graph.indptr, graph.indices)
    return nested_dissection(graph.indptr, graph.indices)


def order_supernodes(graph: csr_array) -> tuple[Ints, Ints, Ints]:
    """Nested dissection of a symmetric graph without loops, in O(edges · log n).

    Returns the vertices in elimination order, each supernode's first place in that order
    (then n), and each supernode's parent (-1 at a root). Subtrees are contiguous.
    """
    n = graph.shape[0]
    order = _nested_dissection(graph)
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    order, parent = _postordered_tree(indptr, indices, order, np.argsort(order))
    below, earliest = _column_counts(indptr, indices, order, np.argsort(order), parent)
    top = _merge_columns(parent, below)

    # Columns that the same subtree touches become adjacent, so that updates come in runs.
    order = order[np.lexsort((earliest, top))]
    tops, widths = np.unique(top, return_counts=True)
    pieces = -(-widths // MAX_WIDTH)
    ends = np.cumsum(pieces)
    group = np.repeat(np.arange(len(tops)), pieces)
    piece = np.arange(ends[-1]) - (ends - pieces)[group]
    first = (np.cumsum(widths) - widths)[group] + piece * widths[group] // pieces[group]
    above = np.arange(1, ends[-1] + 1)
    parent_group = np.searchsorted(tops, top[parent[tops]])
    above[ends - 1] = np.where(parent[tops] < 0, -1, (ends - pieces)[parent_group])
    return order, np.append(first, n), above


@compiled
def _postordered_tree(indptr: Ints, indices: Ints, order: Ints, rank: Ints) -> tuple[Ints, Ints]:
    """Liu's elimination tree, renumbered so that each subtree is contiguous."""
    n = len(order)
    parent, ancestor, size = np.full(n, n), np.full(n, n), np.full(n + 1, 1)
    for i in range(n):
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = rank[indices[entry]]
            while j < i:
                following = ancestor[j]
                ancestor[j] = i
                if following == n:
                    parent[j] = i
                    size[i] += size[j]
                j = following
    place, free = np.full(n + 1, -1), np.full(n + 1, n - 1)
    new_order, new_parent = np.full(n, 0), np.full(n, 0)
    for j in range(n - 1, -1, -1):
        place[j] = free[parent[j]]
        free[parent[j]] -= size[j]
        free[j] = place[j] - 1
        new_order[place[j]] = order[j]
        new_parent[place[j]] = place[parent[j]]
    return new_order, new_parent


@compiled
def _column_counts(
    indptr: Ints, indices: Ints, order: Ints, rank: Ints, parent: Ints
) -> tuple[Ints, Ints]:
    """Entries below the diagonal in each column of the factor, and each row's first column.

    A row of the factor is a union of paths in the tree. Each path adds one where it starts
    and takes one where it meets the previous path (Gilbert, Ng and Peyton's method).
    """
    n = len(order)
    below, previous, root, earliest = np.full(n, 0), np.full(n, -1), np.arange(n), np.arange(n)
    for j in range(n):
        for entry in range(indptr[order[j]], indptr[order[j] + 1]):
            i = rank[indices[entry]]
            if i > j:
                below[j] += 1
                meeting = previous[i]
                if meeting < 0:
                    earliest[i] = j
                    meeting = i
                while root[meeting] != meeting:
                    root[meeting] = root[root[meeting]]
                    meeting = root[meeting]
                below[meeting] -= 1
                previous[i] = j
        if parent[j] >= 0:
            below[parent[j]] += below[j]
            root[j] = parent[j]
    return below, earliest


@compiled
def _merge_columns(parent: Ints, below: Ints) -> Ints:
    """The last column of each column's supernode.

    A child joins its parent when the zeros that this stores cost less than scattering the
    child's update would, and stay a small share of the supernode.
    """
    n = len(parent)
    top, width, zeros = np.arange(n), np.full(n, 1), np.full(n, 0)
    for j in range(n):
        p = parent[j]
        if p >= 0:
            extra = width[j] * (width[p] + below[p] - below[j])
            merged, wasted = width[j] + width[p], zeros[j] + zeros[p] + extra
            cheap = extra <= 4 * below[j] + 32
            if cheap and wasted <= 64 + 0.3 * merged * (below[p] + merged / 2):
                top[j], width[p], zeros[p] = p, merged, wasted
    for j in range(n - 1, -1, -1):
        top[j] = top[top[j]]
    return top
