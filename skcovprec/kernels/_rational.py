"""Kernels whose spectral density is a ratio of polynomials."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray
from scipy import special

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._base import LENGTH_BOUNDS, Bounds, RadialKernel
from skcovprec.kernels._profiles import Profile

Complexes = NDArray[np.complex128]


def _bessel_term(order: float, kappa: complex, r: Floats) -> Complexes:
    """(r / κ)^order K_order(κ r), for r > 0."""
    r = np.minimum(r, 600 / kappa.real)
    return (r / kappa) ** order * special.kv(order, kappa * r)


def _regular_term(order: float, kappa: complex, r: Floats) -> Complexes:
    """`_bessel_term`, without the singularity at zero that cancels in the sum over poles."""
    away = np.where(r > 0, r, 1.0)
    if order < 0:
        return np.sqrt(np.pi / 2) * np.where(r > 0, np.expm1(-kappa * away) / away, -kappa)
    origin = 2 ** (order - 1) * special.gamma(order) / kappa ** (2 * order) if order else None
    return np.where(r > 0, _bessel_term(order, kappa, away), origin or -np.log(kappa))


@dataclass(frozen=True)
class RationalProfile(Profile):
    """Each partial fraction 1 / (|ω|² + κ²)ᵐ is a Matérn function, perhaps with complex κ."""

    zeros: tuple[complex, ...]
    poles: tuple[complex, ...]
    n_axes: int

    @cached_property
    def fractions(self) -> list[tuple[complex, float, complex]]:
        """Weight, Bessel order and κ of each partial fraction, scaled to a correlation."""
        fractions = []
        for pole, count in Counter(self.poles).items():
            # The Taylor series of the other factors about this pole.
            series = np.ones(1, complex)
            for zero in self.zeros:
                series = polynomial.polymul(series, [zero - pole, 1])
            for gap in (other - pole for other in self.poles if other != pole):
                series = polynomial.polymul(series, (-1 / gap) ** np.arange(count) / gap)
            for power, residue in zip(range(count, 0, -1), series, strict=False):
                weight = residue / (2 ** (power - 1) * factorial(power - 1))
                fractions.append((weight, power - self.n_axes / 2, pole**0.5))
        origin = np.array([w * _regular_term(mu, k, np.zeros(1)) for w, mu, k in fractions])
        if np.abs(origin).sum() > 1e6 * origin.sum().real:
            raise ValueError(
                f"The poles {self.poles} are so close that their terms cancel. Make the close "
                "ones equal, or move them apart."
            )
        return [(w / origin.sum().real, order, kappa) for w, order, kappa in fractions]

    def __call__(self, s: Floats) -> Floats:
        r = np.sqrt(s)
        return np.real(sum(w * _regular_term(mu, kappa, r) for w, mu, kappa in self.fractions))

    def slope(self, s: Floats) -> Floats:
        # Nearer zero the singular terms cancel to noise, and s times the slope is negligible.
        r = np.maximum(np.sqrt(s), 1e-7 / max(abs(kappa) for *_, kappa in self.fractions))
        terms = [w * _bessel_term(mu - 1, kappa, r) for w, mu, kappa in self.fractions]
        return -np.sum(terms, axis=0).real / 2

    @property
    def costly(self) -> bool:
        return True


class RationalSpectrum(RadialKernel):
    """Correlation with spectral density ∝ ∏(u + zeros) / ∏(u + poles), where u = |ℓ ω|².

    This is every isotropic P(|ω|²) / Q(|ω|²), in up to 3 dimensions. Equal poles give a
    Matérn; complex poles give a damped oscillation; in one dimension it is a continuous-time
    ARMA process. The field is as smooth as a Matérn with ν = len(poles) - len(zeros) - d / 2.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    poles : sequence of complex, default=(1.0, 1.0)
        Positive numbers or conjugate pairs: minus the roots of Q. They are not estimated.
    zeros : sequence of complex, default=()
        Minus the roots of P. Zero is allowed too, and so is a negative number taken twice.
    angle : float or array-like of shape (3,), default=0.0
        As for `Matern`.
    angle_bounds : pair of floats, "free" or "fixed", default="fixed"

    Examples
    --------
    The spectrum 1 / (1 + ω⁴), whose correlation turns negative:

    >>> RationalSpectrum(poles=(1j, -1j))([[0]], [[1], [4]]).round(3)
    array([[ 0.695, -0.038]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        poles: Sequence[complex] = (1.0, 1.0),
        zeros: Sequence[complex] = (),
        angle: ArrayLike = 0.0,
        angle_bounds: Bounds = "fixed",
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.poles = poles
        self.zeros = zeros
        self.angle = angle
        self.angle_bounds = angle_bounds

    def __repr__(self) -> str:
        lengths, angle = (
            np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.3g}".format})
            for value in (self.length_scale, self.angle)
        )
        shown = f"length_scale={lengths}, poles={self.poles}, zeros={self.zeros}"
        return f"RationalSpectrum({shown}{f', angle={angle}' if np.any(self.angle) else ''})"

    def _profile(self, n_axes: int) -> Profile:
        poles, zeros = (tuple(map(complex, np.ravel(roots))) for roots in (self.poles, self.zeros))
        if n_axes > 3:
            raise ValueError(
                f"RationalSpectrum serves at most 3 dimensions, and these sites have {n_axes}. "
                "Use Matern, or choose the coordinates with coords=."
            )
        for name, roots in (("poles", poles), ("zeros", zeros)):
            paired = Counter(roots) == Counter(root.conjugate() for root in roots)
            if not (paired and np.isfinite(roots).all()):
                raise ValueError(f"{name} must be finite, and real or conjugate pairs: {roots}.")
        if any(pole.imag == 0 and pole.real <= 0 for pole in poles):
            raise ValueError(
                f"A real pole must be positive, or the variance is infinite; got {self.poles}. "
                "PowerLaw has a spectrum with a pole at zero."
            )
        if any(z.imag == 0 and z.real < 0 and count % 2 for z, count in Counter(zeros).items()):
            raise ValueError(
                f"The spectrum with zeros={self.zeros} changes sign. Take a negative zero twice."
            )
        if 2 * (len(poles) - len(zeros)) <= n_axes:
            raise ValueError(
                f"In {n_axes} dimension(s) a finite variance needs at least {n_axes // 2 + 1} "
                f"more pole(s) than zeros, got {len(poles)} and {len(zeros)}."
            )
        return RationalProfile(zeros, poles, n_axes)
