"""Covariance products for a separable covariance on a product of site sets."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators.products._contract import Chooser, FieldProduct
from skcovprec.operators.products._factors import (
    KeptMatrices,
    Subspace,
    axis_groups,
    dense_limit,
    distinct,
    factor_product,
)
from skcovprec.operators.products._separation import Separation

# Beyond this, halving the time axis is faster. That does not serve a dilated covariance.
_MOST_CELLS_PER_SITE, _MOST_IF_DILATED = 16, 100
# In multiply-adds of a matrix product: an FFT for each padded cell, and one pair of sites.
_FFT_COST, _PAIR_COST = 200, 20
_ROOM = 2**24  # The numbers that one factor may keep in dense matrices.
_FEWEST_COLUMNS = 64  # That a factor is given at once, so that they share its evaluation.


class _Table:
    """Points as cells of a table. Its axis i has the distinct values in subspace i.

    Those need not be evenly spaced, and a cell may have no point, or several.
    """

    def __init__(self, sides: Sequence[tuple[Floats, Ints]]) -> None:
        self.levels, self._positions = zip(*sides, strict=True)
        self.shape = tuple(len(level) for level in self.levels)

    @cached_property
    def cells(self) -> Ints:
        return np.asarray(np.ravel_multi_index(self._positions, self.shape))


def _effort(subspaces: list[Subspace], sources: _Table, targets: _Table) -> tuple[int, int]:
    """The cells of the largest table on the way, and the multiply-adds of one term."""
    largest = size = prod(sources.shape)
    cost = 0
    for subspace, n, m in zip(subspaces, sources.shape, targets.shape, strict=True):
        cost += size // n * min(n * m, dense_limit(len(subspace.axes)) * (n + m) // 2)
        size = size // n * m
        largest = max(largest, size)
    return largest, cost


def _cost_otherwise(sites: Sites, targets: Floats | None) -> int:
    if sites.grid and (targets is None or sites.grid.holds(targets).all()):
        return _FFT_COST * prod(2 * size - 1 for size in sites.grid.shape)
    return _PAIR_COST * len(sites) * len(sites.points if targets is None else targets)


class KroneckerProduct:
    """Multiplies by K₁ ⊗ K₂ ⊗ …, one factor at a time, each by the fastest product for it."""

    def __init__(
        self,
        factors: list[tuple[Subspace, FieldProduct]],
        sources: _Table,
        targets: _Table,
        separation: Separation,
    ) -> None:
        self._factors, self._sources, self._targets = factors, sources, targets
        self._separation = separation

    @classmethod
    def if_fastest(
        cls,
        sites: Sites,
        covariance: Covariance,
        tolerance: float,
        targets: Floats | None,
        choose: Chooser,
    ) -> "KroneckerProduct | None":
        """The product, if the covariance and the points all split and nothing else is faster."""
        points, groups = sites.points, axis_groups(covariance, sites.points.shape[1])
        if not groups.any() or not covariance.terms:
            return None
        spaces = [Subspace.of(sites, np.flatnonzero(groups == k)) for k in range(groups.max() + 1)]
        starts = [distinct(points[:, space.axes]) for space in spaces]
        stops = starts if targets is None else [distinct(targets[:, s.axes]) for s in spaces]
        # The factors that shrink the table most go first.
        order = sorted(range(len(spaces)), key=lambda k: len(stops[k][0]) / len(starts[k][0]))
        spaces, sources = [spaces[k] for k in order], _Table([starts[k] for k in order])
        ends = sources if targets is None else _Table([stops[k] for k in order])
        everywhere = points if targets is None else np.vstack([points, targets])
        largest, cost = _effort(spaces, sources, ends)
        most = _MOST_IF_DILATED if covariance.dilated else _MOST_CELLS_PER_SITE
        if largest > most * len(everywhere):
            return None
        separation = Separation(covariance, np.ptp(everywhere, axis=0), tolerance)
        covariance = separation(covariance)
        if len(covariance.terms) * cost > _cost_otherwise(sites, targets):
            return None
        factors, room = [], _ROOM if targets is None else _ROOM // 16
        for space, start, stop in zip(spaces, sources.levels, ends.levels, strict=True):
            levels = start, None if targets is None else stop
            factors.append(
                (space, factor_product(space, covariance, tolerance, levels, choose, room))
            )
        return cls(factors, sources, ends, separation)

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """What it keeps belongs to one covariance."""
        return False

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""
        parts = [self._separation(part.fixed()) for part in parts]
        terms = [term for part in parts for term in part.terms]
        split = {term: [space.factor(term) for space, _ in self._factors] for term in terms}
        for k, (_, product) in enumerate(self._factors):
            if isinstance(product, KeptMatrices):
                product.keep([factors[k] for factors in split.values()])
        sources, ends, size = self._sources, self._targets.cells, prod(self._sources.shape)
        out = np.zeros((len(parts), columns.shape[1], len(ends)))

        def fill(span: slice) -> None:
            cube = np.stack([np.bincount(sources.cells, x, size) for x in columns.T[span]], axis=1)
            for result, part in zip(out, parts, strict=True):
                for term in part.terms:
                    # Each product moves its axis from the front to the back, so all come round.
                    x: Floats = np.asarray(cube, dtype=float)
                    steps = zip(self._factors, split[term], sources.shape, strict=True)
                    for (_, product), factor, length in steps:
                        x = product.multiply([factor], x.reshape(length, -1))[0].T
                    result[span] += term.weight * x.reshape(cube.shape[1], -1)[:, ends]

        width = 1 + max(2**15, _FEWEST_COLUMNS * max(sources.shape)) // size
        thread_map(fill, spans(columns.shape[1], width))
        return out.transpose(0, 2, 1)
