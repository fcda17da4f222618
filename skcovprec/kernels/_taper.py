"""Tapers: compactly supported correlations that multiply a covariance."""

from dataclasses import dataclass
from fractions import Fraction
from math import comb, floor, inf, isfinite

import numpy as np

from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance, Factor, Term, as_matrix
from skcovprec.kernels._profiles import SPHERICAL, CompactProfile, MaternProfile


def wendland(order: int, dimension: int) -> CompactProfile:
    """Wendland's function with 2 · `order` derivatives, valid in `dimension` and in three.

    It is (1 − r)^power, integrated `order` times against r dr from r to 1.
    """
    power = max(dimension, 3) // 2 + order + 1
    series = {power: Fraction(1)}  # In powers of u = 1 − r, so that r dr is (1 − u) du.
    for _ in range(order):
        lowest, highest = min(series) + 1, max(series) + 2
        series = {
            m: Fraction(series.get(m - 1, 0) - series.get(m - 2, 0), m)
            for m in range(lowest, highest + 1)
        }
    power += order
    coefficients = [
        (-1) ** k * sum(c * comb(m - power, k) for m, c in series.items()) for k in range(order + 1)
    ]
    return CompactProfile(power, tuple(float(c / coefficients[0]) for c in coefficients))


def _dimension(axes: Axes) -> int:
    return 2 if axes.sphere else len(axes.columns)


def least_order(covariance: AnyCovariance, axes: Axes) -> int | None:
    """The least Wendland order k > max(1/2, ν + (d − 2)/4), or None without a Matérn factor.

    With it the tapered and untapered fields are equivalent (Kaufman, Schervish and Nychka
    2008, Theorems 1 and 2). The roughest factor sets ν, as it does the field's smoothness.
    """
    terms = covariance.stationary.terms if covariance.stationary else ()
    profiles = [factor.profile for term in terms for factor in term.factors]
    nus = [p.nu for p in profiles if isinstance(p, MaternProfile) and isfinite(p.nu)]
    return floor(max(0.5, min(nus) + (_dimension(axes) - 2) / 4) + 1e-9) + 1 if nus else None


@dataclass(frozen=True)
class Taper:
    """The correlation `name`, zero from `range` on. On the sphere it sees only the chord.

    The name "none" is one throughout, for a covariance that is itself zero from `range` on.
    """

    name: str
    range: float
    axes: Axes

    def __post_init__(self) -> None:
        if self.name == "spherical" and _dimension(self.axes) > 3:
            raise ValueError(
                f"taper='spherical' is not positive definite in {_dimension(self.axes)} "
                "dimensions. Use a Wendland taper, or coords= if some columns are covariates."
            )

    @property
    def order(self) -> int:
        """Half the number of derivatives at the origin."""
        return 0 if self.name == "spherical" else int(self.name.removeprefix("wendland"))

    @property
    def n_axes(self) -> int:
        """It is a function of the distance along this many leading axes."""
        return 3 if self.axes.sphere else len(self.axes.columns)

    @property
    def correlation(self) -> Covariance:
        if self.name == "none":
            return Covariance((Term(1.0),))
        profile = SPHERICAL if self.name == "spherical" else wendland(self.order, self.n_axes)
        form = tuple((axis, axis, self.range**-2.0) for axis in range(self.n_axes))
        return Covariance((Term(1.0, (Factor(profile, form),)),))

    def apply(self, covariance: AnyCovariance) -> AnyCovariance:
        """The tapered covariance, with the same parameters."""
        return covariance.times(self.correlation)


def smooth_enough(covariance: AnyCovariance, radius: float, axes: Axes) -> Taper:
    """The Wendland taper of `least_order`, or of order 2 where the theorem says nothing."""
    return Taper(f"wendland{least_order(covariance, axes) or 2}", radius, axes)


def support(covariance: Covariance, axes: Axes) -> float:
    """A distance, as a taper measures it, from which `covariance` is zero. It may be infinite."""
    n_axes, tapered = sum(map(len, axes.columns)), Taper("none", 1.0, axes).n_axes

    def reach(factor: Factor) -> float:
        form = as_matrix(factor.form, n_axes)
        if not isinstance(factor.profile, CompactProfile) or np.linalg.eigvalsh(form)[0] <= 0:
            return inf
        return float(np.linalg.eigvalsh(np.linalg.inv(form)[:tapered, :tapered])[-1] ** 0.5)

    return max((min(map(reach, t.factors), default=inf) for t in covariance.terms), default=0.0)
