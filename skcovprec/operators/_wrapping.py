"""Sums of a function over all shifts by whole periods."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfc

from skcovprec._typing import Floats

Functions = Callable[[Sequence[Floats]], Floats]
"""From one array of coordinates per axis, which broadcast, to a stack of values."""

# By dimension: the most periods summed on each side, and the Chebyshev nodes on each axis.
REACH = {1: 64, 2: 10, 3: 6}
_NODES = {1: 24, 2: 14, 3: 10}


def window(x: Floats, n_axes: int) -> Floats:
    """One up to a period away and zero from `REACH` on. Its shifts add up to a constant."""
    reach = REACH[n_axes]
    return erfc((np.abs(x) - (reach + 1) / 2) * 8 / (reach - 1)) / 2


@cache
def _interpolation(size: int, n_nodes: int) -> tuple[Floats, Floats]:
    """Nodes in [0, 1], and the matrix that takes values there to `size` equal steps."""
    steps = np.arange(size) / size
    if size <= n_nodes:
        return steps, np.eye(size)
    nodes = chebyshev.chebpts1(n_nodes)
    at_nodes, at_steps = (chebyshev.chebvander(x, n_nodes - 1) for x in (nodes, 2 * steps - 1))
    return (nodes + 1) / 2, at_steps @ np.linalg.inv(at_nodes)


def _periods_needed(functions: Functions, n_axes: int) -> int:
    """How many periods away the functions still exceed rounding, along any of many rays."""
    rays = np.indices((9,) * n_axes).reshape(n_axes, -1) / 4 - 1
    rays = rays[:, np.abs(rays).max(axis=0) == 1]
    sizes = np.abs(functions(list(rays[..., None] * np.arange(REACH[n_axes])))).max(axis=(0, 1))
    return int(np.flatnonzero(sizes >= 1e-15 * sizes[0])[-1]) + 1


def _far_images(functions: Functions, shape: Sequence[int], reach: int) -> Floats:
    """Those a period or more away are smooth across the box, so a few nodes give them."""
    d = len(shape)
    nodes, matrices = zip(*(_interpolation(size, _NODES[d]) for size in shape), strict=True)
    lines = [np.add.outer(np.arange(-reach, reach), x).ravel() for x in nodes]
    values = functions(np.ix_(*lines))
    values[(slice(None), *(slice((reach - 1) * len(x), (reach + 1) * len(x)) for x in nodes))] = 0
    for line, matrix in zip(lines, matrices, strict=True):
        values = np.tensordot(values, np.tile(matrix, 2 * reach) * window(line, d), (1, 1))
    return values


def periodic_sum(functions: Functions, shape: Sequence[int]) -> Floats:
    """Σ f(x + j) over integer vectors j, at x = index / `shape`, for even functions f.

    It costs 2ᵈ⁻¹ values a cell. Slowly decaying tails are faded out by `window`, which
    changes the sum by nearly a constant. A sharp cut would leave a kink at the box's edge,
    and with it negative eigenvalues.
    """
    d = len(shape)
    # Half of the nearest images: f is even, so the others are their mirror images.
    half = sum(
        functions(np.ix_(*(np.arange(m + 1) / m - j for m, j in zip(shape, shift, strict=True))))
        for shift in product((0,), *[(0, 1)] * (d - 1))
    )
    total = (half + np.flip(half, tuple(range(1, d + 1))))[(slice(None), *map(slice, shape))]
    reach = _periods_needed(functions, d)
    return total + _far_images(functions, shape, reach) if reach > 1 else total
