"""Exact covariance products for a separable covariance on a product of site sets."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance, Factor, Term

_MOST_CELLS_PER_SITE = 4
_MOST_LEVELS = 3000  # The largest side of one factor, whose matrix is dense.
# An FFT costs as much for each padded cell as this many multiply-adds of a matrix product.
_FFT_COST = 200


def _axis_groups(covariance: Covariance, n_axes: int) -> Ints:
    """A label for each axis, shared by the axes that some factor ties together."""
    tied = np.zeros((n_axes, n_axes), bool)
    for factor in (factor for term in covariance.terms for factor in term.factors):
        axes = [axis for i, j, _ in factor.form for axis in (i, j)]
        tied[np.ix_(axes, axes)] = True
    return connected_components(tied)[1]


class _Table:
    """Points as cells of a table. Its axis i has the distinct values on the axes of group i.

    Those need not be evenly spaced, and a cell may have no point, or several.
    """

    def __init__(self, points: Floats, groups: Ints) -> None:
        self.levels, self._positions = [], []
        for group in range(groups.max() + 1):
            position = np.zeros(len(points), int)
            for column in points.T[groups == group]:
                key = position * len(points) + np.unique(column, return_inverse=True)[1]
                _, first, position = np.unique(key, return_index=True, return_inverse=True)
            self.levels.append(points[first])
            self._positions.append(position)
        self.shape = tuple(len(level) for level in self.levels)

    @cached_property
    def cells(self) -> Ints:
        return np.asarray(np.ravel_multi_index(self._positions, self.shape))


class KroneckerProduct:
    """Multiplies by K₁ ⊗ K₂ ⊗ …, one factor at a time, in O(N Σ nᵢ) for N = ∏ nᵢ cells."""

    def __init__(self, groups: Ints, sources: _Table, targets: _Table) -> None:
        self._groups, self._sources, self._targets = groups, sources, targets
        self._matrices: dict[tuple[int, tuple[Factor, ...]], Floats] = {}

    @classmethod
    def if_fastest(
        cls, sites: Sites, covariance: Covariance, targets: Floats | None = None
    ) -> "KroneckerProduct | None":
        """The product, if the covariance and the points all split and nothing else is faster."""
        groups = _axis_groups(covariance, sites.points.shape[1])
        if not groups.any() or not covariance.terms:
            return None
        sources = _Table(sites.points, groups)
        ends = sources if targets is None else _Table(targets, groups)
        sizes = [max(pair) for pair in zip(sources.shape, ends.shape, strict=True)]
        n_points = len(sites) + (0 if targets is None else len(targets))
        if max(sizes) > _MOST_LEVELS or prod(sizes) > _MOST_CELLS_PER_SITE * n_points:
            return None
        cost = len(covariance.terms) * prod(sizes) * sum(sizes)
        grid = (
            sites.grid
            if sites.grid and (targets is None or sites.grid.holds(targets).all())
            else None
        )
        if grid and cost > _FFT_COST * prod(2 * size - 1 for size in grid.shape):
            return None
        return cls(groups, sources, ends)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_matrices": {}}

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """It is exact for any covariance that splits along the same axes."""
        return np.array_equal(_axis_groups(covariance, len(self._groups)), self._groups)

    def _split(self, term: Term) -> list[tuple[int, tuple[Factor, ...]]]:
        """Each group with its factors. A factor with an empty form is a constant."""
        owned = [(self._groups[f.form[0][0]] if f.form else 0, f) for f in term.factors]
        groups = range(len(self._sources.shape))
        return [(group, tuple(f for owner, f in owned if owner == group)) for group in groups]

    def _matrix(self, key: tuple[int, tuple[Factor, ...]]) -> Floats:
        group, factor = key[0], Covariance((Term(1.0, key[1]),))
        if self._targets is self._sources:
            return factor.matrices(self._sources.levels[group])[0]
        return factor.between(self._sources.levels[group], self._targets.levels[group])

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""
        keys = {term: self._split(term) for part in parts for term in part.terms}
        wanted, known = {key for split in keys.values() for key in split}, self._matrices
        if new := list(wanted - known.keys()):
            known = {key: known[key] for key in wanted & known.keys()}
            known |= dict(zip(new, thread_map(self._matrix, new), strict=True))
            self._matrices = known
        sources, ends, size = self._sources, self._targets.cells, prod(self._sources.shape)
        out = np.zeros((len(parts), columns.shape[1], len(ends)))

        def fill(span: slice) -> None:
            cube = np.stack([np.bincount(sources.cells, x, size) for x in columns.T[span]])
            for result, part in zip(out, parts, strict=True):
                for term in part.terms:
                    # Each product moves its axis from the front to the back, so all come round.
                    x: Floats = np.asarray(cube, dtype=float)
                    for key, length in zip(keys[term], sources.shape, strict=True):
                        x = x.reshape(len(cube), length, -1).transpose(0, 2, 1) @ known[key]
                    result[span] += term.weight * x.reshape(len(cube), -1)[:, ends]

        thread_map(fill, spans(columns.shape[1], 1 + 2**15 // size))
        return out.transpose(0, 2, 1)
