"""A dilated factor, such as Gneiting's, as a short sum of separable terms.

φ(s g) is interpolated in log g, as Σ φ(s gᵣ) Lᵣ(g) at Chebyshev's points. The first of each pair
depends on space alone, and the second on time.
"""

from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebval, chebvander

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import Covariance, Factor, Term
from skcovprec.kernels._profiles import Profile

_MOST_NODES = 96
_SQUARES = np.geomspace(1e-4, 1e8, 100)[:, None]  # The values of s at which the error is measured.
_MARGIN = 1.1  # In the squared lag, so that a table has no kink among the lags that occur.


@dataclass(frozen=True)
class _Cardinal(Profile):
    """A Chebyshev series in the logarithm of `dilation`, from `least` up to zero."""

    dilation: Profile
    least: float
    coefficients: tuple[float, ...]

    def __call__(self, s: Floats) -> Floats:
        share = np.log(self.dilation(s).clip(min=1e-300)) / self.least
        return chebval(2 * share.clip(0.0, 1.0) - 1, self.coefficients)

    @property
    def costly(self) -> bool:
        return True


def _nodes(dilation: Factor, longest: float, count: int) -> list[tuple[float, Factor]]:
    """Each gᵣ with its Lᵣ, for squared lags up to `longest`."""
    least = min(float(np.log(dilation.profile(np.array(_MARGIN * longest)).clip(1e-300))), -1e-9)
    points = chebpts2(count)
    series = np.linalg.inv(chebvander(points, count - 1)).T.tolist()
    cardinals = (
        Factor(_Cardinal(dilation.profile, least, tuple(c)), dilation.form) for c in series
    )
    return list(zip(np.exp(least * (points + 1) / 2).tolist(), cardinals, strict=True))


def _enough_nodes(
    term: Term, factor: Factor, longest: float, tolerance: float
) -> list[tuple[float, Factor]]:
    """The fewest with which `term` is right to `tolerance`, in root mean square over time."""
    dilation = factor.dilation
    assert dilation is not None
    lags = longest * np.linspace(0, 1, 100) ** 4
    alongside = (f.profile(lags) for f in term.factors if f.form == dilation.form)
    weight = prod(alongside, start=np.full(len(lags), term.weight))
    exact = factor.profile(_SQUARES * dilation.profile(lags))
    for count in (*range(2, 24), *range(24, _MOST_NODES + 1, 8)):
        nodes = _nodes(dilation, longest, count)
        values = factor.profile(_SQUARES * [g for g, _ in nodes])
        error = weight * (values @ np.array([f.profile(lags) for _, f in nodes]) - exact)
        if np.sqrt(np.mean(error**2, axis=1).max()) <= tolerance:
            break
    return nodes


class Separation:
    """Rewrites `covariance` and its derivatives, for lags of at most `extent` along each axis."""

    def __init__(self, covariance: Covariance, extent: Floats, tolerance: float) -> None:
        self._nodes: dict[Factor, list[tuple[float, Factor]]] = {}
        for term in covariance.terms:
            for factor in term.factors:
                if dilation := factor.dilation:
                    longest = sum(abs(w) * extent[i] * extent[j] for i, j, w in dilation.form)
                    nodes = _enough_nodes(term, factor, float(longest), tolerance)
                    self._nodes[dilation] = max(nodes, self._nodes.get(dilation, []), key=len)

    def _choices(self, factor: Factor) -> list[tuple[Factor, ...]]:
        if factor.dilation is None:
            return [(factor,)]
        return [
            (Factor(factor.profile, tuple((i, j, g * w) for i, j, w in factor.form)), cardinal)
            for g, cardinal in self._nodes[factor.dilation]
        ]

    def __call__(self, part: Covariance) -> Covariance:
        """`part` without any dilation."""
        terms = (
            Term(term.weight, sum(choice, ()))
            for term in part.terms
            for choice in product(*map(self._choices, term.factors))
        )
        return replace(part, terms=tuple(terms), derivatives=tuple(map(self, part.derivatives)))
