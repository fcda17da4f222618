"""Carrying values between the skeletons of a node and those of its children."""

from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled
from skcovprec._runtime._lanes import LANES, load, load_pair, load_twice, splat, store
from skcovprec._runtime._typing import Floats, Ints

GROUP = 4
"""Slots come in groups of this many. The spare ones repeat a point, and hold zero."""
NARROW = LANES // GROUP
"""So few columns are not filled up to a whole number of lanes: a group of slots fills them."""


class Transfer(NamedTuple):
    """How some nodes' slots follow from their children's.

    Node k has `sizes[k]` entries in `members`: its `ranks[k]` skeleton slots, which are
    copied to the slots from `own[k]` on, then the rest, each with a row of `weights`.
    A group of zeros follows the last row.
    """

    own: Ints
    ranks: Ints
    sizes: Ints
    members: Ints
    weights: Floats


@borrowing
def carry(transfer: Transfer, x: Floats, upwards: bool) -> None:
    """Sources from the children's slots up to the nodes', or results from there down."""
    width, members, weights = x.shape[1], transfer.members, transfer.weights
    start, used = 0, 0
    for node in range(len(transfer.sizes)):
        rank, size = transfer.ranks[node], transfer.sizes[node]
        for column in range(0, width, LANES):
            own = transfer.own[node] * width + column
            for i in range(size):
                at, row = members[start + i] * width + column, used + (i - rank) * rank
                value = load(x, at)
                if upwards and i < rank:
                    store(x, own + i * width, value)
                elif upwards:
                    for k in range(rank):
                        to = own + k * width
                        store(x, to, load(x, to) + splat(weights[row + k]) * value)
                elif i < rank:
                    store(x, at, value + load(x, own + i * width))
                else:
                    for k in range(rank):
                        value += splat(weights[row + k]) * load(x, own + k * width)
                    store(x, at, value)
        start, used = start + size, used + rank * (size - rank)


@compiled
def carry_narrow(transfer: Transfer, x: Floats, upwards: bool) -> None:
    """As `carry`, for two columns. A row of weights is read in whole groups, into the next one."""
    members, weights, lanes = transfer.members, transfer.weights, np.empty(LANES)
    start, used = 0, 0
    for node in range(len(transfer.sizes)):
        rank, size, own = transfer.ranks[node], transfer.sizes[node], transfer.own[node]
        for i in range(rank):
            for column in range(NARROW):
                if upwards:
                    x[own + i, column] = x[members[start + i], column]
                else:
                    x[members[start + i], column] += x[own + i, column]
        for k in range(0, rank if upwards else 0, GROUP):
            value, row = load(x, (own + k) * NARROW), used + k
            for i in range(start + rank, start + size):
                value += load_twice(weights, row) * load_pair(x, members[i] * NARROW)
                row += rank
            store(x, (own + k) * NARROW, value)
        for spare in range(own + rank, own + rank + -rank % GROUP):
            x[spare, 0] = x[spare, 1] = 0.0
        for i in range(0 if upwards else size - rank):
            value, slot = splat(0.0), members[start + rank + i]
            for k in range(0, rank, GROUP):
                value += load_twice(weights, used + i * rank + k) * load(x, (own + k) * NARROW)
            store(lanes, 0, value)
            x[slot, 0] += (lanes[0] + lanes[2]) + (lanes[4] + lanes[6])
            x[slot, 1] += (lanes[1] + lanes[3]) + (lanes[5] + lanes[7])
        start, used = start + size, used + rank * (size - rank)
