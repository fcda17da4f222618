"""Exact covariance products for a separable covariance on a product of site sets."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance, Factor, Term

_MOST_CELLS_PER_SITE = 4
_MOST_LEVELS = 3000  # Of one factor, whose matrix is dense.
_FFT_COST = 200  # Per cell of a padded grid, in the multiply-adds of a matrix product.


def _axis_groups(covariance: Covariance, n_axes: int) -> Ints:
    """A label for each axis, shared by the axes that some factor ties together."""
    tied = np.zeros((n_axes, n_axes), bool)
    for factor in (factor for term in covariance.terms for factor in term.factors):
        axes = [axis for i, j, _ in factor.form for axis in (i, j)]
        tied[np.ix_(axes, axes)] = True
    return connected_components(tied)[1]


class KroneckerProduct:
    """Multiplies by K₁ ⊗ K₂ ⊗ …, one factor at a time, in O(N Σ nᵢ) for N = ∏ nᵢ cells.

    Factor i has the distinct values that the sites take on the axes of group i. They need
    not be evenly spaced, and a cell may have no site, or several.
    """

    def __init__(self, groups: Ints, levels: list[Floats], positions: list[Ints]) -> None:
        self._groups, self._levels = groups, levels
        self._shape = tuple(len(level) for level in levels)
        self._cells = np.ravel_multi_index(positions, self._shape)
        self._matrices: dict[tuple[int, tuple[Factor, ...]], Floats] = {}

    @classmethod
    def if_fastest(cls, sites: Sites, covariance: Covariance) -> "KroneckerProduct | None":
        """The product, if the covariance and the sites both split and nothing else is faster."""
        points = sites.points
        groups = _axis_groups(covariance, points.shape[1])
        if not groups.any() or not covariance.terms:
            return None
        levels, positions = [], []
        for group in range(groups.max() + 1):
            position = np.zeros(len(points), int)
            for column in points.T[groups == group]:
                key = position * len(points) + np.unique(column, return_inverse=True)[1]
                _, first, position = np.unique(key, return_index=True, return_inverse=True)
            levels.append(points[first])
            positions.append(position)
        sizes = [len(level) for level in levels]
        if max(sizes) > _MOST_LEVELS or prod(sizes) > _MOST_CELLS_PER_SITE * len(points):
            return None
        cost = len(covariance.terms) * prod(sizes) * sum(sizes)
        if sites.grid and cost > _FFT_COST * prod(2 * size - 1 for size in sites.grid.shape):
            return None
        return cls(groups, levels, positions)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_matrices": {}}

    def _split(self, term: Term) -> list[tuple[int, tuple[Factor, ...]]]:
        """Each group with its factors. A factor with an empty form is a constant."""
        owners = [self._groups[f.form[0][0]] if f.form else 0 for f in term.factors]
        return [
            (
                group,
                tuple(f for f, owner in zip(term.factors, owners, strict=True) if owner == group),
            )
            for group in range(len(self._shape))
        ]

    def _matrix(self, key: tuple[int, tuple[Factor, ...]]) -> Floats:
        return Covariance((Term(1.0, key[1]),)).matrices(self._levels[key[0]])[0]

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n, k)."""
        keys = {term: self._split(term) for part in parts for term in part.terms}
        wanted, known = {key for split in keys.values() for key in split}, self._matrices
        if new := list(wanted - known.keys()):
            known = {key: known[key] for key in wanted & known.keys()}
            self._matrices = known = known | dict(
                zip(new, thread_map(self._matrix, new), strict=True)
            )
        out, size = np.zeros((len(parts), columns.shape[1], len(columns))), prod(self._shape)

        def fill(span: slice) -> None:
            cube = np.stack([np.bincount(self._cells, x, size) for x in columns.T[span]])
            for result, part in zip(out, parts, strict=True):
                for term in part.terms:
                    # Each product moves its axis from the front to the back, so all come round.
                    x: Floats = np.asarray(cube, dtype=float)
                    for key, length in zip(keys[term], self._shape, strict=True):
                        x = x.reshape(len(cube), length, -1).transpose(0, 2, 1) @ known[key]
                    result[span] += term.weight * x.reshape(len(cube), size)[:, self._cells]

        thread_map(fill, spans(columns.shape[1], 1 + 2**15 // size))
        return out.transpose(0, 2, 1)
