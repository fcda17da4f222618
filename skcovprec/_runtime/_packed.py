"""Linear algebra on eight small matrices at once, one in each lane.

A symmetric or triangular matrix is stored by its lower rows, and a triangular one holds the
inverse of its diagonal.
"""

from skcovprec._runtime._compile import borrowing, inlined
from skcovprec._runtime._lanes import LANES, inverse_root, load, store
from skcovprec._runtime._typing import Floats


@inlined
def at(i: int, j: int) -> int:
    """The offset of entry (i, j), for j <= i."""
    return (i * (i + 1) // 2 + j) * LANES


@borrowing
def differences(x: Floats, out: Floats, size: int) -> None:
    """The matrix of x[i] - x[j]."""
    for i in range(size):
        own, row = load(x, i * LANES), at(i, 0)
        for j in range(0, (i + 1) * LANES, LANES):
            store(out, row + j, own - load(x, j))


@borrowing
def cholesky(matrix: Floats, floor: Floats, size: int) -> None:
    """In place. A row whose pivot is under its `floor` adds nothing, and gets weight zero."""
    for j in range(size):
        other, end, last = at(j, 0), j * LANES, size - 1
        pivot = load(matrix, other + end)
        for k in range(0, end, LANES):
            pivot -= load(matrix, other + k) * load(matrix, other + k)
        scale = inverse_root(pivot, load(floor, end))
        store(matrix, other + end, scale)
        for i in range(j + 1, size, 4):  # Four sums at a time hide each other's latency.
            a, b = at(i, 0), at(min(i + 1, last), 0)
            c, d = at(min(i + 2, last), 0), at(min(i + 3, last), 0)
            p, q = load(matrix, a + end), load(matrix, b + end)
            r, s = load(matrix, c + end), load(matrix, d + end)
            for k in range(0, end, LANES):
                shared = load(matrix, other + k)
                p, q = p - shared * load(matrix, a + k), q - shared * load(matrix, b + k)
                r, s = r - shared * load(matrix, c + k), s - shared * load(matrix, d + k)
            for row, total in ((a, p), (b, q), (c, r), (d, s)):
                store(matrix, row + end, total * scale)


@borrowing
def forward_substitute(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(0, size, 2):  # Two rows at a time. An odd last one is done twice.
        j = min(i + 1, size - 1)
        a, b, end = at(i, 0), at(j, 0), i * LANES
        p, q = load(vector, end), load(vector, j * LANES)
        for k in range(0, end, LANES):
            x = load(vector, k)
            p, q = p - load(factor, a + k) * x, q - load(factor, b + k) * x
        p *= load(factor, a + end)
        store(vector, j * LANES, (q - load(factor, b + end) * p) * load(factor, b + j * LANES))
        store(vector, end, p)


@borrowing
def back_substitute(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size - 1, 0, -2):  # Two rows at a time.
        a, b, end = at(i, 0), at(i - 1, 0), (i - 1) * LANES
        x = load(vector, end + LANES) * load(factor, a + end + LANES)
        y = (load(vector, end) - x * load(factor, a + end)) * load(factor, b + end)
        store(vector, end + LANES, x)
        store(vector, end, y)
        for k in range(0, end, LANES):
            store(vector, k, load(vector, k) - x * load(factor, a + k) - y * load(factor, b + k))
    if size % 2:
        store(vector, 0, load(vector, 0) * load(factor, 0))


@borrowing
def add_product(matrix: Floats, x: Floats, out: Floats, size: int) -> None:
    """out += matrix x, for a symmetric matrix."""
    if size % 2:
        store(out, 0, load(out, 0) + load(matrix, 0) * load(x, 0))
    for i in range(size % 2, size, 2):  # Two rows at a time.
        a, b, end = at(i, 0), at(i + 1, 0), i * LANES
        u, v, between = load(x, end), load(x, end + LANES), load(matrix, b + end)
        p = load(matrix, a + end) * u + between * v
        q = between * u + load(matrix, b + end + LANES) * v
        for k in range(0, end, LANES):
            upper, lower, other = load(matrix, a + k), load(matrix, b + k), load(x, k)
            p, q = p + upper * other, q + lower * other
            store(out, k, load(out, k) + upper * u + lower * v)
        store(out, end, load(out, end) + p)
        store(out, end + LANES, load(out, end + LANES) + q)
