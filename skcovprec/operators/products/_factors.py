"""The factors of a separable covariance, each on its own axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._grid import detect_grid
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance, Term
from skcovprec.operators.products._contract import ROUNDING, Chooser, FieldProduct
from skcovprec.operators.products._direct import DirectProduct

# Up to this many levels, on one axis and on several, a matrix product beats the fast products.
_MOST_DENSE_LEVELS = 600, 3000
_EXACTLY = 1e-12  # Levels within this share of their size of a lattice are on it but for rounding.


def axis_groups(covariance: Covariance, n_axes: int) -> Ints:
    """A label for each axis, shared by the axes that some factor's own form ties together."""
    tied = np.zeros((n_axes, n_axes), bool)
    for factor in (factor for term in covariance.terms for factor in term.factors):
        axes = [axis for i, j, _ in factor.form for axis in (i, j)]
        tied[np.ix_(axes, axes)] = True
    return connected_components(tied)[1]


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """The distinct points in ascending order, and the position of each point among them."""
    position = np.zeros(len(points), int)
    for column in points.T:
        key = position * len(points) + np.unique(column, return_inverse=True)[1]
        _, first, position = np.unique(key, return_index=True, return_inverse=True)
    return points[first], position


def factor_tolerance(covariance: Covariance, tolerance: float) -> float:
    """The error that each factor may have, if the whole covariance may have `tolerance`."""

    def size(term: Term) -> float:
        at_zero = (abs(float(f.profile(np.zeros(1))[0])) for f in term.factors)
        return abs(term.weight) * prod(max(1.0, value) for value in at_zero)

    return max(tolerance / (sum(map(size, covariance.terms)) or 1.0), ROUNDING)


def dense_limit(n_axes: int) -> int:
    return _MOST_DENSE_LEVELS[n_axes > 1]


@dataclass(frozen=True)
class Subspace:
    """Some `axes` of the points, which no factor ties to the others."""

    axes: tuple[int, ...]
    sphere: bool

    @classmethod
    def of(cls, sites: Sites, axes: Ints) -> "Subspace":
        return cls(tuple(axes.tolist()), sites.axes.sphere and axes[:3].tolist() == [0, 1, 2])

    def factor(self, term: Term) -> Covariance:
        """The factors of `term` on these axes, renumbered. One with no form goes with axis 0."""
        number = self.axes.index
        own = (f for f in term.factors if (f.form[0][0] if f.form else 0) in self.axes)
        moved = (
            replace(f, form=tuple((number(i), number(j), w) for i, j, w in f.form)) for f in own
        )
        return Covariance((Term(1.0, tuple(moved)),))

    def all_factors(self, covariance: Covariance) -> Covariance:
        """A covariance whose terms and derivatives are each one's `factor`, to set a product up."""
        own = dict.fromkeys(map(self.factor, covariance.terms))
        slopes = dict.fromkeys(self.factor(t) for d in covariance.derivatives for t in d.terms)
        others = tuple(factor for factor in slopes if factor not in own)
        return Covariance(tuple(factor.terms[0] for factor in own), derivatives=others)

    def sites(self, levels: Floats) -> Sites:
        if self.sphere:
            return Sites(levels, Axes.lonlat(len(self.axes) - 1))
        grid, rounding = detect_grid(levels), _EXACTLY * np.abs(levels).max(axis=0)
        exact = grid and np.all(np.abs(grid.snap(levels) - levels) <= rounding)
        return Sites(levels, Axes.euclidean(len(self.axes)), grid if exact else None)


class KeptMatrices:
    """Multiplies by dense matrices, and keeps those that fit in `room` numbers."""

    def __init__(self, sources: Floats, targets: Floats | None, room: int) -> None:
        self._sources, self._targets, self._room = sources, targets, room
        self._kept: dict[Covariance, Floats] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": {}}

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        return False

    def keep(self, parts: Sequence[Covariance]) -> None:
        sources, targets = self._sources, self._targets
        size = len(sources) * len(sources if targets is None else targets)
        for part in parts:
            if part not in self._kept and size * (len(self._kept) + 1) <= self._room:
                self._kept[part] = (
                    part.matrices(sources)[0] if targets is None else part.between(sources, targets)
                )

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The result is contiguous once its last two axes are swapped, if the matrices are kept."""
        if not all(part in self._kept for part in parts):
            return DirectProduct(self._sources, self._targets).multiply(parts, columns)
        each = [columns.T @ self._kept[part] for part in parts]
        return (each[0][None] if len(each) == 1 else np.stack(each)).swapaxes(1, 2)


def factor_product(
    subspace: Subspace,
    covariance: Covariance,
    tolerance: float,
    levels: tuple[Floats, Floats | None],
    choose: Chooser,
    room: int = 0,
) -> FieldProduct:
    """For the factors of `covariance` in `subspace`, from the first `levels` to any others."""
    sources, targets = levels
    n, m = len(sources), len(sources if targets is None else targets)
    if 2 * n * m <= dense_limit(len(subspace.axes)) * (n + m):
        return KeptMatrices(sources, targets, room)
    factors, allowed = subspace.all_factors(covariance), factor_tolerance(covariance, tolerance)
    return choose(subspace.sites(sources), factors, allowed, targets)
