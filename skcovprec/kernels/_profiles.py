"""Correlation as a function of the squared scaled distance s = r² / ℓ²."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from skcovprec._runtime._typing import Floats


@dataclass(frozen=True)
class Profile(ABC):
    """A hashable function of s. A subclass's fields are its shape parameters."""

    @abstractmethod
    def __call__(self, s: Floats) -> Floats:
        """The value at s >= 0."""

    def slope(self, s: Floats) -> Floats:
        """The derivative at s > 0."""
        raise NotImplementedError(f"{self} has no derivative in the distance")

    @property
    def costly(self) -> bool:
        """Whether interpolating a table is faster than calling it."""
        return False

    @property
    def analytic(self) -> bool:
        """Whether it is costly, and so smooth at s > 0 that few calls give its whole table."""
        return False


@dataclass(frozen=True)
class Identity(Profile):
    """s itself."""

    def __call__(self, s: Floats) -> Floats:
        return s


@dataclass(frozen=True)
class Slope(Profile):
    """The derivative in s, taken as zero at s = 0, where a zero always multiplies it."""

    profile: Profile

    def __call__(self, s: Floats) -> Floats:
        return np.where(s > 0, self.profile.slope(np.where(s > 0, s, 1.0)), 0.0)

    @property
    def costly(self) -> bool:
        return self.profile.costly

    @property
    def analytic(self) -> bool:
        return self.profile.analytic


@dataclass(frozen=True)
class LogSlope(Slope):
    """The derivative in log s."""

    def __call__(self, s: Floats) -> Floats:
        return s * super().__call__(s)


@dataclass(frozen=True)
class ShapeDerivative(Profile):
    """The derivative in the logarithm of one shape parameter, by central differences."""

    profile: Profile
    name: str

    def __call__(self, s: Floats) -> Floats:
        step, shape = 1e-4, getattr(self.profile, self.name)
        up, down = (
            replace(self.profile, **{self.name: shape * np.exp(move)})(s) for move in (step, -step)
        )
        return (up - down) / (2 * step)

    @property
    def costly(self) -> bool:
        return True

    @property
    def analytic(self) -> bool:
        return isinstance(self.profile, MaternProfile) or self.profile.analytic


def _scaled_bessel(nu: float, x: Floats) -> Floats:
    """eˣ Kᵥ(x). Orders 0 and 1 have routines of their own, which are several times as quick."""
    if nu in (0, 1):
        return special.k1e(x) if nu else special.k0e(x)
    return special.kve(nu, x)


def _bessel_correlation(nu: float, x: Floats) -> Floats:
    """2¹⁻ᵛ xᵛ Kᵥ(x) / Γ(ν)."""
    # The logarithms cancel near zero, where the regular part of the series is enough.
    near = x < (2 * np.exp((special.gammaln(nu) - 20) / nu) if nu > 1 else 1e-300)
    near &= x * x < 16 * nu
    term = total = np.ones(np.count_nonzero(near))
    for k in range(1, min(int(np.ceil(nu - 0.5)), 40)):
        term = -term * x[near] ** 2 / (4 * k * (nu - k))
        total = total + term
    value, rest = np.zeros(np.shape(x)), ~near & ~(x > 1e3 + 40 * nu)  # Beyond, it underflows.
    with np.errstate(all="ignore"):
        x = x[rest]
        exponent = np.log(2 * _scaled_bessel(nu, x)) + nu * np.log(x / 2) - x - special.gammaln(nu)
    value[near], value[rest] = total, np.exp(exponent)
    return value


@dataclass(frozen=True)
class MaternProfile(Profile):
    nu: float

    def __call__(self, s: Floats) -> Floats:
        if np.isinf(self.nu):
            return np.exp(-s / 2)
        x = np.sqrt(2 * self.nu * s)
        if self.nu == 0.5:
            return np.exp(-x)
        if self.nu == 1.5:
            return (1 + x) * np.exp(-x)
        if self.nu == 2.5:
            return (1 + x + x * x / 3) * np.exp(-x)
        return _bessel_correlation(self.nu, x)

    def slope(self, s: Floats) -> Floats:
        nu = self.nu
        if np.isinf(nu):
            return -np.exp(-s / 2) / 2
        if nu > 1:
            return -nu / (2 * (nu - 1)) * MaternProfile(nu - 1)(s * (nu / (nu - 1)))
        x = np.sqrt(2 * nu * s)
        if nu == 0.5:
            return -np.exp(-x) / (2 * x)
        bessel = _scaled_bessel(1 - nu, x.clip(max=1e3)) * np.exp(-x)
        return -nu / special.gamma(nu) * (x / 2) ** (nu - 1) * bessel

    @property
    def costly(self) -> bool:
        return self.nu not in (0.5, 1.5, 2.5, np.inf)

    @property
    def analytic(self) -> bool:
        return self.costly


@dataclass(frozen=True)
class PoweredExponentialProfile(Profile):
    power: float

    def __call__(self, s: Floats) -> Floats:
        return np.exp(-(s ** (self.power / 2)))

    def slope(self, s: Floats) -> Floats:
        return -self.power / 2 * s ** (self.power / 2 - 1) * self(s)


@dataclass(frozen=True)
class RationalQuadraticProfile(Profile):
    alpha: float

    def __call__(self, s: Floats) -> Floats:
        return np.exp(-self.alpha * np.log1p(s / (2 * self.alpha)))

    def slope(self, s: Floats) -> Floats:
        return -self(s) / (2 + s / self.alpha)


@dataclass(frozen=True)
class CauchyProfile(Profile):
    alpha: float
    beta: float

    def __call__(self, s: Floats) -> Floats:
        return np.exp(-self.beta / self.alpha * np.log1p(s ** (self.alpha / 2)))

    def slope(self, s: Floats) -> Floats:
        power = s ** (self.alpha / 2)
        return -self.beta / 2 * power / (s * (1 + power)) * self(s)


@dataclass(frozen=True)
class CompactProfile(Profile):
    """(1 - r)^power times a polynomial in r = √s, and zero from r = 1 on."""

    power: int
    coefficients: tuple[float, ...]

    def __call__(self, s: Floats) -> Floats:
        r = np.sqrt(np.minimum(s, 1.0))
        return (1 - r) ** self.power * Polynomial(self.coefficients)(r)

    def slope(self, s: Floats) -> Floats:
        r, factor = np.sqrt(np.minimum(s, 1.0)), Polynomial(self.coefficients)
        inner = Polynomial([1, -1]) * factor.deriv() - self.power * factor
        return (1 - r) ** (self.power - 1) * inner(r) / (2 * r)


SPHERICAL = CompactProfile(2, (1.0, 0.5))
WENDLAND = (
    CompactProfile(2, (1.0,)),
    CompactProfile(4, (1.0, 4.0)),
    CompactProfile(6, (1.0, 6.0, 35 / 3)),
)
