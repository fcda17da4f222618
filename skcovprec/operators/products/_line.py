"""Exact products with an exponential covariance on a line, by two sweeps."""

from collections.abc import Sequence

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance, Term
from skcovprec.kernels._profiles import Identity, MaternProfile, ShapeDerivative, Slope

_EXPONENTIAL = MaternProfile(0.5)


def _slopes(covariance: Covariance) -> list[Term]:
    return [term for part in covariance.derivatives for term in part.terms if term.factors]


def decay_rate(sites: Sites, model: AnyCovariance) -> float | None:
    """λ, if the sites ascend along one axis and the field's covariance is σ² exp(-λ |h|)."""
    if sites.points.shape[1] != 1 or (covariance := model.stationary) is None:
        return None
    if len(covariance.terms) != 1 or len((term := covariance.terms[0]).factors) != 1:
        return None
    if term.factors[0].profile != _EXPONENTIAL or not term.weight > 0:
        return None
    if any(isinstance(t.factors[0].profile, ShapeDerivative) for t in _slopes(covariance)):
        return None  # The smoothness is being estimated, and only passes through 1/2.
    ascending = np.all(sites.points[1:] >= sites.points[:-1])
    return float(np.sqrt(term.factors[0].form[0][2])) if ascending else None


def line_weights(part: Covariance) -> tuple[float, float, float]:
    """(a, b, λ) of such a covariance or its derivative: (a + b λ |h|) exp(-λ |h|)."""
    a = b = rate = 0.0
    for term in part.terms:
        first, square = term.factors[0], term.factors[-1].form[0][2]
        rate = float(np.sqrt(first.form[0][2]))
        if first.profile == _EXPONENTIAL:
            a += term.weight
        else:
            assert (first.profile, term.factors[1].profile) == (Slope(_EXPONENTIAL), Identity())
            b -= term.weight * square / (2 * rate**2)
    return a, b, rate


@compiled
def _sweeps(steps: Floats, a: float, b: float, columns: Floats, out: Floats) -> None:
    """`steps` are λ times the gaps between neighbours, with a zero at each end."""
    n, decays = len(columns), np.exp(-steps)
    for c in range(columns.shape[1]):
        level = moment = 0.0
        for i in range(n):
            moment = decays[i] * (moment + steps[i] * level)
            level = decays[i] * level + columns[i, c]
            out[i, c] = a * level + b * moment
        level = moment = 0.0
        for i in range(n - 1, -1, -1):
            moment = decays[i + 1] * (moment + steps[i + 1] * level)
            level *= decays[i + 1]
            out[i, c] += a * level + b * moment
            level += columns[i, c]


class LineProduct:
    """Multiplies in O(n) from ascending `sources` to themselves, or to any `targets`."""

    def __init__(self, sources: Floats, targets: Floats | None = None) -> None:
        self._n, self._order, x = len(sources), None, sources[:, 0]
        if targets is not None:
            x = np.r_[x, targets[:, 0]]
            self._order = np.argsort(x, kind="stable")
            x = x[self._order]
        self._gaps = np.r_[0.0, np.diff(x), 0.0]

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """It has next to nothing to keep."""
        return False

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""
        if self._order is not None:
            columns = np.pad(columns, [(0, len(self._order) - self._n), (0, 0)])[self._order]
        columns, out = np.array(columns, order="C"), np.empty((len(parts), *columns.shape))
        for part, result in zip(parts, out, strict=True):
            a, b, rate = line_weights(part)
            _sweeps(rate * self._gaps, a, b, columns, result)
        if self._order is None:
            return out
        position = np.empty_like(self._order)
        position[self._order] = np.arange(len(position))
        return out[:, position[self._n :]]
