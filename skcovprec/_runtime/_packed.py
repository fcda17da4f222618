"""Linear algebra on eight small matrices at once, one in each lane.

A symmetric or triangular matrix is stored by its lower rows, and a triangular one holds the
inverse of its diagonal.
"""

from skcovprec._runtime._compile import borrowing, inlined
from skcovprec._runtime._lanes import LANES, inverse_root, load, splat, store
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
    for i in range(size):
        row, end, total = at(i, 0), i * LANES, load(vector, i * LANES)
        for k in range(0, end, LANES):
            total -= load(factor, row + k) * load(vector, k)
        store(vector, end, total * load(factor, row + end))


@borrowing
def back_substitute(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size - 1, -1, -1):
        row, end = at(i, 0), i * LANES
        x = load(vector, end) * load(factor, row + end)
        store(vector, end, x)
        for k in range(0, end, LANES):
            store(vector, k, load(vector, k) - x * load(factor, row + k))


@borrowing
def add_product(matrix: Floats, x: Floats, out: Floats, size: int) -> None:
    """out += matrix x, for a symmetric matrix."""
    for i in range(size):
        row, end, own, total = at(i, 0), i * LANES, load(x, i * LANES), splat(0.0)
        for k in range(0, end, LANES):
            entry = load(matrix, row + k)
            total += entry * load(x, k)
            store(out, k, load(out, k) + entry * own)
        store(out, end, load(out, end) + total + own * load(matrix, row + end))
