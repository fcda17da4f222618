"""The internal covariance: a sum of products of radial factors, plus a nugget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._profiles import Profile
from skcovprec.kernels._table import interpolate

Form = tuple[tuple[int, int, float], ...]
"""A quadratic form of the lag h, as triples (i, j, w) that each add w hᵢ hⱼ."""

SMALLEST_PIVOT = 1e-13
"""A variance given other sites is lost to rounding under this share of the prior variance."""


class SingularCovariance(ValueError):
    """The covariance matrix is not positive definite in float64."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "The covariance matrix is singular to working precision: some sites are so close, "
            "for a kernel this smooth or this long in range, that their neighbours fix their "
            "values. Add WhiteKernel() to the kernel or raise its lower bound, pass noise_var, or "
            "use a rougher kernel."
        )


def as_form(matrix: Floats) -> Form:
    """The form hᵀ M h of a symmetric matrix M."""
    upper = np.triu(matrix) + np.triu(matrix, 1)
    return tuple((int(i), int(j), float(upper[i, j])) for i, j in np.argwhere(upper))


def as_matrix(form: Form, n_axes: int) -> Floats:
    """The symmetric matrix of a form."""
    matrix = np.zeros((n_axes, n_axes))
    for i, j, weight in form:
        matrix[i, j] += weight / 2
        matrix[j, i] += weight / 2
    return matrix


@dataclass(frozen=True)
class Factor:
    """`profile(form(lag))`, or with a `dilation` `profile(form(lag) * dilation(lag))`.

    A dilation falls from one at lag zero, as the range in space grows with the lag in time.
    """

    profile: Profile
    form: Form
    dilation: "Factor | None" = None


@dataclass(frozen=True)
class Term:
    """`weight` times the product of `factors`."""

    weight: float
    factors: tuple[Factor, ...] = ()


@dataclass(frozen=True)
class Covariance(AnyCovariance):
    """A stationary covariance, with its derivatives in the kernel's `theta`.

    The derivatives are of this class too, so whatever evaluates or multiplies by a
    covariance serves them as well. Values are those of the field: the nugget belongs to a
    row of data, not to a lag, and is added only on the diagonal of a matrix.
    """

    terms: tuple[Term, ...] = ()
    nugget: float = 0.0
    derivatives: tuple["Covariance", ...] = ()

    def __add__(self, other: "Covariance") -> "Covariance":
        """The sum. Its parameters are those of `self`, then those of `other`."""
        return Covariance(
            self.terms + other.terms,
            self.nugget + other.nugget,
            self.derivatives + other.derivatives,
        )

    def __mul__(self, other: "Covariance") -> "Covariance":
        """The product. Its parameters are those of `self`, then those of `other`."""
        a, b = self.fixed(), other.fixed()
        nugget = (a.nugget and a.nugget * (b.variance + b.nugget)) + (
            b.nugget and a.variance * b.nugget
        )
        return Covariance(
            tuple(
                Term(s.weight * t.weight, s.factors + t.factors) for s in a.terms for t in b.terms
            ),
            nugget,
            tuple(d * b for d in self.derivatives) + tuple(a * d for d in other.derivatives),
        )

    def fixed(self) -> "Covariance":
        return Covariance(self.terms, self.nugget) if self.derivatives else self

    @property
    def stationary(self) -> "Covariance":
        return self

    def times(self, correlation: "Covariance") -> "Covariance":
        return self * correlation

    def nugget_at(self, points: Floats) -> Floats:
        return np.full(len(points), self.nugget)

    @property
    def dilated(self) -> bool:
        """Whether some factor is not a function of one quadratic form."""
        return any(factor.dilation for term in self.terms for factor in term.factors)

    @cached_property
    def variance(self) -> float:
        """The field's variance, without the nugget."""
        return float(evaluate([self], lambda axis: np.zeros(1), (1,))[0][0])

    def at(self, lags: Sequence[Floats]) -> Floats:
        """Values at lags given as one array per axis; the arrays broadcast."""
        return evaluate([self], lags.__getitem__, np.broadcast_shapes(*map(np.shape, lags)))[0]

    def between(self, a: Floats, b: Floats) -> Floats:
        return evaluate([self], lambda axis: a[:, axis, None] - b[:, axis], (len(a), len(b)))[0]

    def matrices(self, points: Floats) -> Floats:
        parts, n = (self, *self.derivatives), len(points)
        out = np.empty((len(parts), n, n))
        height = 64
        for start in range(0, n, height):
            rows, columns = points[start : start + height], points[: start + height]
            lags = [rows[:, axis, None] - columns[:, axis] for axis in range(points.shape[1])]
            blocks = evaluate(parts, lags.__getitem__, (len(rows), len(columns)))
            for matrix, block in zip(out, blocks, strict=True):
                matrix[start : start + height, : start + height] = block
                matrix[: start + height, start : start + height] = block.T
        for matrix, part in zip(out, parts, strict=True):
            matrix.flat[:: n + 1] += part.nugget
        return out

    def prior_variance(self, points: Floats, include_noise: bool) -> Floats:
        return np.full(len(points), self.variance + include_noise * self.nugget)

    def whitening(self, points: Floats) -> Floats:
        """A matrix W such that distance among `points @ W` ranks correlation.

        It is the shape of the covariance at short lags, averaged over the terms, and has
        largest singular value one.
        """
        n_axes = points.shape[1]
        metric = np.zeros((n_axes, n_axes))
        for term in self.terms:
            for factor in term.factors:
                metric += abs(term.weight) * as_matrix(factor.form, n_axes)
        if not metric.any():
            return np.eye(n_axes)
        values, vectors = np.linalg.eigh(metric)
        return vectors * np.sqrt((values / values[-1]).clip(min=1e-30)) @ vectors.T


def evaluate(
    covariances: Sequence[Covariance], lag: Callable[[int], Floats], shape: tuple[int, ...]
) -> list[Floats]:
    """Several covariances at the same lags, sharing factors. `lag(i)` is along axis i."""
    distances: dict[Form, Floats] = {}
    values: dict[Factor, Floats] = {}

    def distance(form: Form) -> Floats:
        if form not in distances:
            distances[form] = s = np.zeros(shape)
            for i, j, weight in form:
                h = lag(i)
                s += weight * h * (h if i == j else lag(j))
        return distances[form]

    def value(factor: Factor) -> Floats:
        """It must not call itself: that cycle of references would keep every array alive."""
        for part in filter(None, (factor.dilation, factor)):
            if part not in values:
                s, profile = distance(part.form), part.profile
                s = s * values[part.dilation] if part.dilation else s
                values[part] = interpolate(profile, s) if profile.costly else profile(s)
        return values[factor]

    totals = [np.zeros(shape) for _ in covariances]
    for total, covariance in zip(totals, covariances, strict=True):
        for term in covariance.terms:
            product: Floats | float = term.weight
            for factor in term.factors:
                product = product * value(factor)
            total += product
    return totals
