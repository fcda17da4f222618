"""The power-law generalised covariance of an intrinsic field."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.gaussian_process import kernels as sk

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._base import Bounds, RadialKernel
from skcovprec.kernels._covariance import Covariance, Factor, Form, Term
from skcovprec.kernels._profiles import Identity, Profile, ShapeDerivative, Slope

# With these, `BoundedPowerProfile` is positive definite in a ball of unit diameter. Each row
# is at least twice what a search over exponents and dimensions found to be needed.
_MOMENTS = ((1.0,), (8.0, 2.0), (4096.0, 64.0, 4.0))


def _log(s: Floats) -> Floats:
    return np.log(np.where(s > 0, s, 1.0))


@dataclass(frozen=True)
class PowerProfile(Profile):
    """Γ(-a) sᵃ for a = α / 2, or at a whole number (-1)ᵃ⁺¹ sᵃ log s / a! (Chen, section 7.2)."""

    alpha: float

    def __call__(self, s: Floats) -> Floats:
        a = self.alpha / 2
        if a % 1:
            return special.gamma(-a) * s**a
        return -((-s) ** int(a)) * _log(s) / factorial(int(a))

    def slope(self, s: Floats) -> Floats:
        a = self.alpha / 2
        if a % 1:
            return special.gamma(-a) * a * s ** (a - 1)
        return (-s) ** int(a - 1) * (a * _log(s) + 1) / factorial(int(a))


@dataclass(frozen=True)
class BoundedPowerProfile(Profile):
    """`PowerProfile` plus a polynomial of degree `order` in s, which makes it a covariance.

    The polynomial also cancels the poles of Γ(-a), so this is smooth in α up to 2 (order + 1).
    """

    alpha: float
    order: int

    def _parts(self) -> tuple[int, float, float, np.polynomial.Polynomial]:
        """j, δ, g and P in (-s)ʲ / j! · (1 - exp(g) s^δ) / δ + P(s), for a = j + δ."""
        a, k = self.alpha / 2, self.order
        j = min(round(a), k)
        delta = a - j or 1e-100
        g = special.gammaln(1 - delta) - np.log1p(delta / np.arange(1, j + 1)).sum()
        moments = (
            moment / (k + 1 - a) ** (k + 2 - i) + (0 if i == j else 1 / (a - i))
            for i, moment in enumerate(_MOMENTS[k])
        )
        coefficients = [(-1) ** i * moment / factorial(i) for i, moment in enumerate(moments)]
        if abs(delta) < 1e-6:  # The series, since 1 - δ has lost δ's digits.
            g = delta * (delta * special.polygamma(1, j + 1) / -2 - special.digamma(j + 1))
            g += (delta * np.pi) ** 2 / 6
        return j, delta, g, np.polynomial.Polynomial(coefficients)

    def __call__(self, s: Floats) -> Floats:
        j, delta, g, polynomial = self._parts()
        excess = np.where(s > 0, np.expm1(g + delta * _log(s)), -1.0)
        return polynomial(s) - (-s) ** j * excess / (delta * factorial(j))

    def slope(self, s: Floats) -> Floats:
        j, delta, g, polynomial = self._parts()
        excess = np.expm1(g + delta * np.log(s))
        inner = (j * excess / delta + excess + 1) / factorial(j)
        return polynomial.deriv()(s) + (-s) ** (j - 1.0) * inner

    @property
    def costly(self) -> bool:
        return True


def _scaled(form: Form, factor: float) -> Form:
    return tuple((i, j, factor * weight) for i, j, weight in form)


class PowerLaw(RadialKernel):
    """Generalised covariance of an intrinsic field: Γ(-α/2) (r / ℓ)^α.

    For even α it is 2 (-1)^(α/2 + 1) (r / ℓ)^α log(r / ℓ) / (α/2)!. α = 1 is Brownian motion,
    α = 2 in the plane the thin-plate spline, and α = 3 on a line the cubic spline. It is the
    limit of a Matérn with ν = α / 2 as the range grows.

    Only contrasts that remove the polynomials of degree ⌊α/2⌋ have a variance, so its matrix
    is not positive definite. `DifferenceFilterGP` puts those polynomials in the trend and
    maximises the restricted likelihood. It may be scaled and added to, but not multiplied by
    another kernel.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default="fixed"
        ℓ only scales the kernel, so estimate either it or a `ConstantKernel` factor. Free
        lengths without that factor estimate the anisotropy too.
    alpha : float in (0, 6), default=1.0
    alpha_bounds : pair of floats or "fixed", default="fixed"
        A pair has `alpha` estimated. The upper bound then sets the degree of the trend.
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    >>> PowerLaw(alpha=2)([[0]], [[0], [np.e]]).round(3) + 0
    array([[ 0.   , 14.778]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = "fixed",
        alpha: float = 1.0,
        alpha_bounds: Bounds = "fixed",
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.alpha = alpha
        self.alpha_bounds = alpha_bounds
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_alpha(self) -> sk.Hyperparameter:
        return sk.Hyperparameter("alpha", "numeric", self.alpha_bounds)

    def _order(self) -> int:
        bounds = self.alpha_bounds
        reach = [self.alpha] if isinstance(bounds, str) else [self.alpha, *np.ravel(bounds)]
        if not all(0 < alpha < 6 for alpha in reach):
            raise ValueError(
                f"PowerLaw needs 0 < alpha < 6, got alpha={self.alpha} and alpha_bounds={bounds!r}."
            )
        return int(max(reach) // 2)

    def _profile(self, n_axes: int) -> Profile:
        self._order()
        return PowerProfile(float(self.alpha))

    def _covariance(self, axes: Axes) -> Covariance:
        """The generalised covariance, or given `axes.extent` a proper one with its contrasts.

        That is Dᵃ H(s / D), where √D is twice the scaled diagonal of the data's box.
        """
        general, a = super()._covariance(axes), self.alpha / 2
        (own,) = general.terms[0].factors
        if axes.extent is None:
            return general
        sides = axes.extent

        def across(form: Form) -> float:
            return 4 * sum(weight * sides[i] ** 2 for i, j, weight in form if i == j)

        size = across(own.form) or 1.0
        profile, form = (
            BoundedPowerProfile(float(self.alpha), self._order()),
            _scaled(own.form, 1 / size),
        )
        value, derivatives = (Factor(profile, form),), []
        for derivative in general.derivatives:
            others = derivative.terms[0].factors[1:]
            if others:
                growth = across(others[0].form) / size
                change = _scaled(others[0].form, 1 / size) + _scaled(form, -growth)
                factors: tuple[Factor, ...] = (
                    Factor(Slope(profile), form),
                    Factor(Identity(), change),
                )
            else:
                growth, factors = np.log(size), (Factor(ShapeDerivative(profile, "alpha"), form),)
            terms = (Term(size**a, factors), Term(size**a * a * growth, value))
            derivatives.append(Covariance(terms))
        return Covariance((Term(size**a, value),), derivatives=tuple(derivatives))


def intrinsic_order(kernel: sk.Kernel | None) -> int:
    """The degree of the polynomials that `kernel` leaves undefined, or -1 if there are none."""
    if isinstance(kernel, PowerLaw):
        return kernel._order()
    if isinstance(kernel, sk.KernelOperator):
        order = max(intrinsic_order(kernel.k1), intrinsic_order(kernel.k2))
        scaled = sk.ConstantKernel in (type(kernel.k1), type(kernel.k2))
        valid = type(kernel) is sk.Sum or (type(kernel) is sk.Product and scaled)
    elif isinstance(kernel, sk.Exponentiation):
        order, valid = intrinsic_order(kernel.kernel), False
    else:
        return -1
    if order >= 0 and not valid:
        raise ValueError(
            f"{kernel} is not a generalised covariance: a PowerLaw may only be added to, or "
            "multiplied by a ConstantKernel. A Matern with nu = alpha / 2 can take its place."
        )
    return order
