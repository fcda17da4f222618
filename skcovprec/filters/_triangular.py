"""Products and solves with the adaptive filter, once its rows are known."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from skcovprec._runtime._compile import borrowing
from skcovprec._runtime._lanes import LANES, aligned_zeros, in_lanes, load, splat, store
from skcovprec._runtime._parallel import over_rows, spans, thread_map
from skcovprec._runtime._typing import Floats, Ints


def _halves(n: int) -> list[slice]:
    """Rows for two threads, each of which needs an output of its own."""
    return spans(n, max(-(-n // 2), 4096))


def readable(columns: Floats) -> Floats:
    """`columns` in whole lanes, and not copied if they already are."""
    flags = columns.flags
    whole = flags.c_contiguous and flags.writeable and not columns.shape[1] % LANES
    return columns if whole and columns.dtype == np.float64 else in_lanes(columns)


def _add_rows(total: Floats, other: Floats, rows: slice) -> None:
    total[rows] += other[rows]


@borrowing
def _gather(index: Ints, weights: Floats, x: Floats, out: Floats) -> None:
    width = x.shape[1]
    for row in range(len(index)):
        for column in range(0, width, LANES):
            total = splat(0.0)
            for k in range(index.shape[1]):
                total += splat(weights[row, k]) * load(x, index[row, k] * width + column)
            store(out, row * width + column, total)


@borrowing
def _gather_several(
    index: Ints, weights: Floats, x: Floats, first: int, last: int, out: Floats
) -> None:
    """As `_gather`, for the rows `first` to `last` of each of `weights`. Four share their loads."""
    width, step, final = x.shape[1], out.shape[1] * x.shape[1], len(weights) - 1
    for row in range(first, last):
        for column in range(0, width, LANES):
            for p in range(0, len(weights), 4):
                q, r, s = min(p + 1, final), min(p + 2, final), min(p + 3, final)
                a = b = c = d = splat(0.0)
                for k in range(index.shape[1]):
                    value = load(x, index[row, k] * width + column)
                    a += splat(weights[p, row, k]) * value
                    b += splat(weights[q, row, k]) * value
                    c += splat(weights[r, row, k]) * value
                    d += splat(weights[s, row, k]) * value
                for part, total in (p, a), (q, b), (r, c), (s, d):
                    store(out, part * step + row * width + column, total)


@borrowing
def _scatter(index: Ints, weights: Floats, x: Floats, out: Floats, gather_first: bool) -> None:
    """out += Fᵀ x, or Fᵀ F x, for rows of F. `x` holds all sites in the second case."""
    width = x.shape[1]
    for row in range(len(index)):
        for column in range(0, width, LANES):
            if gather_first:
                value = splat(0.0)
                for k in range(index.shape[1]):
                    value += splat(weights[row, k]) * load(x, index[row, k] * width + column)
            else:
                value = load(x, row * width + column)
            for k in range(index.shape[1]):
                at = index[row, k] * width + column
                store(out, at, load(out, at) + splat(weights[row, k]) * value)


@borrowing
def _precondition_pair(index: Ints, weights: Floats, x: Floats, out: Floats) -> None:
    """out += Fᵀ F x for two columns, as one complex one. Unsigned indices spare a test."""
    for row in range(len(index)):
        real = imag = 0.0
        for k in range(index.shape[1]):
            value = x[np.uint32(index[row, k])]
            real += weights[row, k] * value.real
            imag += weights[row, k] * value.imag
        for k in range(index.shape[1]):
            out[np.uint32(index[row, k])] += complex(weights[row, k] * real, weights[row, k] * imag)


@borrowing
def _forward_substitute(index: Ints, weights: Floats, order: Ints, x: Floats) -> None:
    width, last = x.shape[1], index.shape[1] - 1
    for row in order:
        for column in range(0, width, LANES):
            total = load(x, row * width + column)
            for k in range(last):
                total -= splat(weights[row, k]) * load(x, index[row, k] * width + column)
            store(x, row * width + column, total * splat(1 / weights[row, last]))


@borrowing
def _backward_substitute(index: Ints, weights: Floats, order: Ints, x: Floats) -> None:
    width, last = x.shape[1], index.shape[1] - 1
    for row in order[::-1]:
        for column in range(0, width, LANES):
            value = load(x, row * width + column) * splat(1 / weights[row, last])
            for k in range(last):
                at = index[row, k] * width + column
                store(x, at, load(x, at) - splat(weights[row, k]) * value)
            store(x, row * width + column, value)


@dataclass(frozen=True, eq=False)
class AdaptiveFilter:
    """Rows of F in `weights[0]`, and of its derivatives in the rest, at the sites `index`.

    `information` is the Fisher information of the likelihood that treats F y as white.
    Products take and give 2-D arrays, and cost O(n) a column.
    """

    index: Ints
    order: Ints
    weights: Floats
    information: Floats

    @property
    def diagonal(self) -> Floats:
        """One over each row's standard deviation."""
        return self.weights[0, :, -1]

    @property
    def diagonal_slopes(self) -> Floats:
        """The derivatives of log `diagonal`, shape (p, n)."""
        return self.weights[1:, :, -1] / self.diagonal

    def _apply(self, weights: Floats, columns: Floats) -> Floats:
        x = readable(columns)
        out = np.empty((len(weights), len(self.index), x.shape[1]))

        def rows(span: slice) -> None:
            if len(weights) == 1:
                _gather(self.index[span], weights[0, span], x, out[0, span])
            else:
                _gather_several(self.index, weights, x, span.start, span.stop, out)

        thread_map(rows, spans(len(self.index), 8192))
        return out[..., : columns.shape[1]]

    def apply(self, columns: Floats) -> Floats:
        """F x."""
        return self._apply(self.weights[:1], columns)[0]

    def apply_derivatives(self, columns: Floats) -> Floats:
        """∂F/∂θⱼ x for each j, shape (p, n, k)."""
        return self._apply(self.weights[1:], columns)

    def apply_all(self, columns: Floats) -> Floats:
        """F x, and then `apply_derivatives`."""
        return self._apply(self.weights, columns)

    def _over_threads(self, columns: Floats, gather_first: bool, part: int = 0) -> Floats:
        x = readable(columns)

        def half(span: slice) -> Floats:
            out = aligned_zeros(*x.shape)
            source = x if gather_first else x[span]
            _scatter(self.index[span], self.weights[part, span], source, out, gather_first)
            return out

        total, *rest = thread_map(half, _halves(len(x)))
        for other in rest:
            over_rows(partial(_add_rows, total, other), total.shape)
        return total[:, : columns.shape[1]]

    def transpose(self, columns: Floats) -> Floats:
        """Fᵀ x."""
        return self._over_threads(columns, gather_first=False)

    def transpose_derivatives(self, columns: Floats) -> Floats:
        """∂Fᵀ/∂θⱼ x for each j, shape (p, n, k)."""
        return np.stack(
            [self._over_threads(columns, False, j) for j in range(1, len(self.weights))]
        )

    def precondition(self, columns: Floats) -> Floats:
        """Fᵀ F x, which is close to K⁻¹ x."""
        n, k = columns.shape
        if k > 2:
            return self._over_threads(columns, gather_first=True)
        x = np.zeros((n, 2))  # Filling eight lanes would cost more than it saves.
        x[:, :k] = columns

        def half(span: slice) -> Floats:
            out = np.zeros((n, 2))
            pairs = (a.view(complex).ravel() for a in (x, out))
            _precondition_pair(self.index[span], self.weights[0, span], *pairs)
            return out

        return reduce(np.add, thread_map(half, _halves(n)))[:, :k]

    def solve(self, columns: Floats) -> Floats:
        """F⁻¹ x."""
        x = in_lanes(columns)
        _forward_substitute(self.index, self.weights[0], self.order, x)
        return x[:, : columns.shape[1]]

    def solve_transpose(self, columns: Floats) -> Floats:
        """F⁻ᵀ x."""
        x = in_lanes(columns)
        _backward_substitute(self.index, self.weights[0], self.order, x)
        return x[:, : columns.shape[1]]
