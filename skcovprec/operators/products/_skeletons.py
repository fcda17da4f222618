"""For each node of a tree, a few of its points that stand for all of them from afar.

Seen from proxy points around the node, the covariances of its other points are linear
combinations of theirs, which a pivoted QR factorisation finds. A parent chooses among its
children's skeletons.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._compile import compiled, inlined
from skcovprec._runtime._lanes import LANES, aligned, load, splat, store, total
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._read_ahead import usual
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._balls import Balls
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._program import Program, fill_block, program, workspace
from skcovprec.operators.products._far_field import FarField
from skcovprec.operators.products._proxies import PROXY_BATCH, Proxies, count_batches
from skcovprec.operators.products._transfer import GROUP, Transfer

TABLE_SHARE = 0.1
"""The share of a tolerance that the largest error of a table may take."""
_MOST_CANDIDATES = 640


@dataclass(frozen=True, eq=False)
class Skeletons:
    """Runs of slots: one per node's skeleton, then one per leaf's own points.

    Run r has `length[r]` slots from `first[r]` on, and a negative length if the node has no
    skeleton. `site[s]` is the point in slot s. `transfers` go level by level from the leaves.
    """

    first: Ints
    length: Ints
    site: Ints
    transfers: list[list[Transfer]]


@inlined
def _reduce(a: Floats, own: int, pivot: int, share: float, following: int) -> tuple[float, float]:
    """Take `share` of row `pivot` from row `own`. Returns its products with itself and another."""
    width, weight = a.shape[1], splat(share)
    own, pivot, following = own * width, pivot * width, following * width
    square = product = other_square = other_product = splat(0.0)
    for j in range(0, width, 2 * LANES):
        x = load(a, own + j) - weight * load(a, pivot + j)
        y = load(a, own + j + LANES) - weight * load(a, pivot + j + LANES)
        store(a, own + j, x)
        store(a, own + j + LANES, y)
        square, other_square = square + x * x, other_square + y * y
        product += x * load(a, following + j)
        other_product += y * load(a, following + j + LANES)
    return total(square + other_square), total(product + other_product)


@compiled
def _interpolate(a: Floats, tolerance: float, members: Ints, out: Floats) -> int:
    """Move the rows that span `a` to the front of `members`; `out` gets the others' weights.

    The next pivot is chosen from the norms that this one will leave, so that one pass over a row
    both reduces it and gives its product with that pivot.
    """
    size, width = a.shape
    order, upper = np.arange(size), np.empty((size, size))
    norms, shares, pivot = np.empty(size), np.zeros(size), 0
    for i in range(size):
        norms[i] = _reduce(a, i, i, 0.0, i)[0]
    rank, weight, enough = 0, 0.0, width * tolerance**2
    while rank < size:
        best, most = rank, -1.0
        for i in range(rank, size):
            # The difference is rounding under this share of the norm before.
            left = max(norms[order[i]] - shares[order[i]] ** 2 * weight, 1e-14 * norms[order[i]])
            if left > most:
                best, most = i, left
        if most <= enough:
            break
        following = order[best]
        norms[following] = _reduce(a, following, pivot, shares[following], following)[0]
        shares[following] = 0.0
        if norms[following] <= max(enough, most / 4):  # Rounding had flattered it.
            continue
        order[rank], order[best] = following, order[rank]
        members[rank], members[best] = members[best], members[rank]
        weight = norms[following]
        for i in order[rank + 1 :]:
            norms[i], product = _reduce(a, i, pivot, shares[i], following)
            shares[i] = upper[i, rank] = product / weight
        pivot, rank = following, rank + 1
    for i in range(rank, size):
        weights = out[(i - rank) * rank :]
        for k in range(rank):
            weights[k] = upper[order[i], k]
        for k in range(rank - 1, 0, -1):
            row, weight = upper[order[k]], weights[k]
            for j in range(k):
                weights[j] -= weight * row[j]
    return rank


@usual
@compiled
def _skeletonise(
    steps: Program,
    points: Floats,
    proxies: Floats,
    mixes: Floats,
    n_terms: int,
    tolerance: float,
    transfer: Transfer,
) -> int:
    """Fill in `transfer`, whose members are at `points`. Returns the count of weights."""
    n_axes, start, used = points.shape[1], 0, 0
    for node in range(len(transfer.sizes)):
        size = transfer.sizes[node]
        own = np.empty((n_axes, size))
        for i in range(size):
            for axis in range(n_axes):
                own[axis, i] = points[start + i, axis]
        n_batches = min(proxies.shape[1], count_batches(size, n_terms))
        seen = aligned(size * n_batches * PROXY_BATCH).reshape(size, n_batches * PROXY_BATCH)
        work = workspace(steps, size * PROXY_BATCH)
        for batch in range(n_batches):
            fill_block(steps, own, proxies[node, batch], work)
            for part in range(mixes.shape[2]):
                values, mix = work[n_axes + part], mixes[node, batch, part]
                for i in range(size):
                    for j in range(0, PROXY_BATCH, LANES):
                        at = (i * n_batches + batch) * PROXY_BATCH + j
                        term = load(mix, j) * load(values, i * PROXY_BATCH + j)
                        store(seen, at, load(seen, at) + term if part else term)
        members = transfer.members[start : start + size]
        rank = _interpolate(seen, tolerance, members, transfer.weights[used:])
        transfer.ranks[node] = rank
        start, used = start + size, used + rank * (size - rank)
    return used


def _runs(first: Ints, length: Ints) -> Ints:
    """The ranges from each `first` of each `length`, end to end."""
    return np.repeat(first - np.cumsum(length) + length, length) + np.arange(length.sum())


def _in_groups(sites: Ints, length: Ints) -> tuple[Ints, Ints]:
    """Consecutive runs of `sites`, each filled to whole groups; and where each then starts."""
    filled, ends = -(-length // GROUP) * GROUP, np.cumsum(length)
    positions = np.minimum(_runs(ends - length, filled), np.repeat(ends - 1, filled))
    return sites[positions], np.cumsum(filled) - filled


def build_skeletons(
    points: Floats, balls: Balls, parts: Sequence[Covariance], far: FarField, tolerance: float
) -> Skeletons:
    """Skeletons that reproduce the far field of each of `parts` to about `tolerance`."""
    tree, n_nodes = balls.tree, len(balls.radius)
    leaves = np.arange(n_nodes // 2, n_nodes)
    first, length = np.zeros(2 * n_nodes, np.int64), np.full(2 * n_nodes, -1)
    length[n_nodes + leaves] = (tree.stop - tree.start)[leaves]
    site, first[n_nodes + leaves] = _in_groups(tree.rows, length[n_nodes + leaves])
    forms = {term.factors[0].form for part in parts for term in part.terms if term.factors}
    n_terms = int(np.clip(len(forms), 1, 3))
    steps = program(parts, points.shape[1], TABLE_SHARE * tolerance)
    proxies = Proxies(balls, far, len(parts), n_terms, _MOST_CANDIDATES)

    def choose(nodes: Ints, sources: Ints) -> Transfer:
        sizes = length[sources].sum(axis=1)
        members = _runs(first[sources].ravel(), length[sources].ravel())
        room = np.empty(int(np.sum(sizes**2 // 4)) + 1)
        transfer = Transfer(np.empty_like(sizes), np.empty_like(sizes), sizes, members, room)
        around = proxies.around(nodes, int(sizes.max()))
        used = _skeletonise(steps, points[site[members]], *around, n_terms, tolerance, transfer)
        return transfer._replace(weights=np.r_[room[:used], np.zeros(GROUP)])

    transfers, nodes, sources = [], leaves, n_nodes + leaves[:, None]
    support = far.edges.min(initial=np.inf)
    while len(nodes) > 2:
        sizes = length[sources]
        able = (sizes.min(axis=1) >= 0) & (sizes.sum(axis=1) <= _MOST_CANDIDATES)
        able &= balls.reach[nodes] < min(balls.diameter, support / 3)
        if not able.any():
            break
        chunk = int(np.clip(4e6 // (sizes[able].sum(axis=1).mean() + 8) ** 3, 1, 64))
        chunks = [np.flatnonzero(able)[span] for span in spans(int(able.sum()), chunk)]
        level = thread_map(lambda job: choose(*job), [(nodes[k], sources[k]) for k in chunks])
        ranks = np.concatenate([transfer.ranks for transfer in level])
        kept = [t.members[_runs(np.cumsum(t.sizes) - t.sizes, t.ranks)] for t in level]
        chosen, starts = _in_groups(site[np.concatenate(kept)], ranks)
        first[nodes[able]], length[nodes[able]] = len(site) + starts, ranks
        for transfer, k in zip(level, chunks, strict=True):
            transfer.own[:] = first[nodes[k]]
        site, nodes = np.r_[site, chosen], nodes[::2] // 2
        sources = np.column_stack([2 * nodes, 2 * nodes + 1])
        transfers.append(level)
    return Skeletons(first, length, site, transfers)
