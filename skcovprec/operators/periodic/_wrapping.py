"""Sums of a function over all shifts by whole periods."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfc

from skcovprec._runtime._typing import Floats, Ints

Functions = Callable[[Sequence[Floats]], Floats]
"""From one array of coordinates per axis, which broadcast, to a stack of values."""

# By dimension: the most periods summed on each side, and the Chebyshev nodes on an axis for
# images that are under two periods away along it, and for the others.
REACH = {1: 64, 2: 10, 3: 6}
_NODES = {1: (16, 8), 2: (14, 8), 3: (9, 5)}


def window(x: Floats, n_axes: int) -> Floats:
    """One up to a period away and zero from `REACH` on. Its shifts add up to a constant."""
    reach = REACH[n_axes]
    return erfc((np.abs(x) - (reach + 1) / 2) * 8 / (reach - 1)) / 2


def _interpolation(count: int, places: Floats) -> tuple[Floats, Floats]:
    """At most `count` nodes in [0, 1], and the matrix that takes values there to `places`."""
    if count >= len(places):
        return places, np.eye(len(places))
    nodes = chebyshev.chebpts2(count)
    at_nodes, at_places = (chebyshev.chebvander(x, count - 1) for x in (nodes, 2 * places - 1))
    return (nodes + 1) / 2, at_places @ np.linalg.inv(at_nodes)


@lru_cache(maxsize=8)
def _line(size: int, first: int, last: int, n_axes: int) -> tuple[Floats, Ints, Floats, Floats]:
    """Nodes in the periods from `first` to `last`, and the period that each is in.

    Of the two matrices, one adds the periods up under the window, at common nodes. The other
    takes that sum to `size` + 1 equal steps.
    """
    (common, to_steps), pieces = _interpolation(24, np.arange(size + 1) / size), []
    for shift in range(first, last):
        nodes, matrix = _interpolation(_NODES[n_axes][not -2 <= shift < 2], common)
        matrix = window(shift + common, n_axes)[:, None] * matrix
        pieces.append((shift + nodes, np.full(len(nodes), shift), matrix))
    places, shifts, to_common = map(np.hstack, zip(*pieces, strict=True))
    return places, shifts, to_common, to_steps


def _periods_needed(functions: Functions, n_axes: int) -> int:
    """How many periods away the functions still exceed rounding, along any of many rays."""
    rays = np.indices((9,) * n_axes).reshape(n_axes, -1) / 4 - 1
    rays = rays[:, np.abs(rays).max(axis=0) == 1]
    sizes = np.abs(functions(list(rays[..., None] * np.arange(REACH[n_axes])))).max(axis=(0, 1))
    return int(np.flatnonzero(sizes >= 1e-14 * sizes[0])[-1]) + 1


def _far_images(functions: Functions, shape: Sequence[int], reach: int) -> Floats:
    """Those a period or more away are smooth across the box, so a few nodes give them."""
    lines = (_line(m, -reach * bool(axis), reach, len(shape)) for axis, m in enumerate(shape))
    nodes, shifts, to_common, to_steps = zip(*lines, strict=True)
    values = functions(np.ix_(*nodes))
    values[(slice(None), *np.ix_(*((shift == 0) | (shift == -1) for shift in shifts)))] = 0
    for matrix in to_common + to_steps:
        values = np.tensordot(values, matrix, (1, 1))
    return values


def periodic_sum(functions: Functions, shape: Sequence[int]) -> Floats:
    """Σ f(x + j) over integer vectors j, at x = index / `shape`, for even functions f.

    It costs 2ᵈ⁻¹ values a cell. Slowly decaying tails are faded out by `window`, which
    changes the sum by nearly a constant. A sharp cut would leave a kink at the box's edge,
    and with it negative eigenvalues.
    """
    d = len(shape)
    # Half of the images: f is even, so the others are their mirror images.
    half = sum(
        functions(np.ix_(*(np.arange(m + 1) / m - j for m, j in zip(shape, shift, strict=True))))
        for shift in product((0,), *[(0, 1)] * (d - 1))
    )
    if (reach := _periods_needed(functions, d)) > 1:
        half = half + _far_images(functions, shape, reach)
    return (half + np.flip(half, tuple(range(1, d + 1))))[(slice(None), *map(slice, shape))]
