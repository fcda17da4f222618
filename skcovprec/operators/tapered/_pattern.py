"""The pairs of sites that a taper leaves correlated."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._pairs import Neighbourhoods
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.kernels._covariance import Covariance, evaluate
from skcovprec.kernels._taper import Taper

BYTES_PER_ENTRY = 120
"""What a fit holds for each entry of the pattern: indices, taper, values and derivatives."""


_ENTRIES_PER_TASK = 1 << 15


def _at_pairs(
    parts: Sequence[Covariance], a: Floats, rows: Ints, b: Floats, columns: Ints
) -> list[Floats]:
    lags = (a.take(rows, axis=0) - b.take(columns, axis=0)).T.copy()
    return evaluate(parts, lags.__getitem__, (len(rows),))


class TaperPattern:
    """The pairs of sites within a taper's range, found once for all kernels.

    A symmetric matrix on them is a vector of values, one for each entry of `lower`.
    """

    def __init__(self, sites: Sites, taper: Taper) -> None:
        self.sites, self.taper = sites, taper
        self.search = Neighbourhoods(sites.points[:, : taper.n_axes])
        self.neighbours = self.search.mean_count(taper.range)
        self.analyses: dict[str, Any] = {}  # What each solver has made of the pattern.

    def with_taper(self, taper: Taper) -> Self:
        """The same pairs, for another taper of the same range."""
        other = copy.copy(self)
        other.taper = taper
        vars(other).pop("weights", None)
        return other

    @cached_property
    def lower(self) -> csr_array:
        """The lower triangle. Each row ends with its diagonal entry."""
        require_memory(
            BYTES_PER_ENTRY * len(self.sites) * (1 + self.neighbours / 2),
            f"A taper over {self.neighbours:,.0f} neighbours of {len(self.sites):,} sites",
            "Use a shorter taper_range.",
        )
        return self.search.lower_pattern(self.taper.range)

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(len(self.sites), dtype=np.int32), np.diff(self.lower.indptr))

    @property
    def diagonal(self) -> Ints:
        return self.lower.indptr[1:] - 1

    @cached_property
    def weights(self) -> Floats:
        """The taper's own values."""
        return self.field_values([self.taper.correlation])[0]

    def _fill(self, count: int, values: Callable[[Ints, Ints], Sequence[Floats]]) -> Floats:
        rows, columns = self.rows, self.lower.indices
        out = np.empty((count, len(rows)))

        def task(span: slice) -> None:
            for row, part in zip(out, values(rows[span], columns[span]), strict=True):
                row[span] = part

        thread_map(task, spans(len(rows), _ENTRIES_PER_TASK))
        return out

    def field_values(self, parts: Sequence[Covariance]) -> Floats:
        """Each of `parts`, with neither taper nor nugget."""
        points = self.sites.points
        return self._fill(len(parts), lambda i, j: _at_pairs(parts, points, i, points, j))

    def outer(self, columns: Floats) -> Floats:
        """`columns` times their transpose."""
        blocks = [np.ascontiguousarray(columns[:, span]) for span in spans(columns.shape[1], 16)]

        def products(i: Ints, j: Ints) -> list[Floats]:
            terms = (np.einsum("ij,ij->i", x.take(i, axis=0), x.take(j, axis=0)) for x in blocks)
            return [sum(terms, np.zeros(len(i)))]

        return self._fill(1, products)[0]

    def traces(self, matrices: Floats, values: Floats) -> Floats:
        """tr(M V) for each M in `matrices`."""
        return 2 * (matrices @ values) - matrices[..., self.diagonal] @ values[self.diagonal]

    def _triangle(self, values: Floats) -> csr_array:
        return csr_array((values, self.lower.indices, self.lower.indptr), shape=self.lower.shape)

    def multiply(self, values: Floats, columns: Floats) -> Floats:
        lower, columns = self._triangle(values), np.ascontiguousarray(columns)
        below, above = thread_map(lambda half: half @ columns, [lower, lower.T])
        return below + above - values[self.diagonal, None] * columns

    def symmetric(self, values: Floats) -> csr_array:
        """The whole matrix."""
        half = self._triangle(values.copy())
        half.data[self.diagonal] /= 2
        return csr_array(half + half.T)

    def each_cross_block(
        self, covariance: Covariance, targets: Floats, use: Callable[[Ints, csr_array], None]
    ) -> None:
        """Call `use(rows, block)` with the sparse covariance from `targets[rows]` to the sites."""
        order, radius = spatial_order(targets), self.taper.range

        def task(span: slice) -> None:
            points = targets[order[span]]
            near = self.search.near(points[:, : self.taper.n_axes], radius)
            rows = np.repeat(np.arange(len(points)), np.diff(near.indptr))
            (values,) = _at_pairs([covariance], points, rows, self.sites.points, near.indices)
            use(order[span], csr_array((values, near.indices, near.indptr), shape=near.shape))

        thread_map(task, spans(len(targets), min(1024, self.search.rows_per_task(radius))))
