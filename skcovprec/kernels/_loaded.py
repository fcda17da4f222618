"""Stationary structures whose weight differs from row to row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance

Loading = Callable[[Floats], Floats]
"""From m points to their loadings, then the derivatives of those in `theta`: shape (1 + p, m)."""


@dataclass(frozen=True)
class LoadedTerm:
    """D K D, for the stationary `structure` K and the diagonal D of `loading`.

    Both have a derivative in every entry of `theta`, which is zero where they do not depend on it.
    """

    loading: Loading
    structure: Covariance


@dataclass(frozen=True)
class LoadedCovariance(AnyCovariance):
    """Σ Dₖ Kₖ Dₖ, as in a linear model of coregionalisation or a field whose sill varies.

    The first `n_axes` coordinates of a point are its place. Any others, such as the number of a
    variable, are read by the loadings alone.
    """

    terms: tuple[LoadedTerm, ...]
    n_axes: int

    def fixed(self) -> Self:
        terms = tuple(replace(term, structure=term.structure.fixed()) for term in self.terms)
        return replace(self, terms=terms)

    def between(self, a: Floats, b: Floats) -> Floats:
        out = np.zeros((len(a), len(b)))
        for term in self.terms:
            weights = np.outer(term.loading(a)[0], term.loading(b)[0])
            out += weights * term.structure.between(a[:, : self.n_axes], b[:, : self.n_axes])
        return out

    def matrices(self, points: Floats) -> Floats:
        out = np.zeros((1 + len(self.terms[0].structure.derivatives), len(points), len(points)))
        for term in self.terms:
            own = term.structure.matrices(points[:, : self.n_axes])
            loading, *slopes = term.loading(points)
            out += own * np.outer(loading, loading)
            for derivative, slope in zip(out[1:], slopes, strict=False):
                derivative += own[0] * (np.outer(slope, loading) + np.outer(loading, slope))
        return out

    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        each = (
            term.loading(points)[0] ** 2 * term.structure.prior_variance(points, include_noise)
            for term in self.terms
        )
        return sum(each, np.zeros(len(points)))
