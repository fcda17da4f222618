"""The inner step of products of small matrices, sized to stay in the processor's registers."""

from typing import Any

from skcovprec._runtime._compile import inlined
from skcovprec._runtime._lanes import load, load_splat, splat
from skcovprec._runtime._typing import Floats


@inlined
def four_rows(
    matrix: Floats, first: int, down: int, across: int, count: int, x: Floats, at: int, width: int
) -> tuple[Any, Any, Any, Any]:
    """Four rows of a `matrix` with `count` columns, times eight columns of `x`.

    The matrix starts at offset `first`, with steps `down` and `across`. The columns start at offset
    `at`, in rows of this `width`.
    """
    a = b = c = d = splat(0.0)
    for _ in range(count):
        value = load(x, at)
        a += load_splat(matrix, first) * value
        b += load_splat(matrix, first + down) * value
        c += load_splat(matrix, first + 2 * down) * value
        d += load_splat(matrix, first + 3 * down) * value
        first, at = first + across, at + width
    return a, b, c, d
