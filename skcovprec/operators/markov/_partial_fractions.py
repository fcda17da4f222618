"""A rational approximation of a fractional power, as a sum of positive partial fractions."""

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from skcovprec._runtime._typing import Floats

MOST_POLES = 6
_SHORTEST = 30.0  # On a shorter interval the nodes are too close to tell poles apart.


def relative_error(n_poles: int, top: float) -> float:
    """About the largest error in the logarithm of `partial_fractions`, at a power of 1/2."""
    ripple = 4 * np.exp(-(np.pi**2) * (2 * n_poles + 1) / np.log(16 * (top + _SHORTEST)))
    return float(np.arctanh(ripple)) if ripple < 1 else np.inf


def partial_fractions(power: float, n_poles: int, top: float) -> tuple[Floats, Floats]:
    """w and p such that x^(−power) ≈ w₀ + Σ wᵢ / (x + pᵢ) on [1, top], for 0 < power < 1.

    It interpolates at Zolotarev's nodes, which give the least relative error for a power of 1/2,
    and a result that is smooth in the arguments. The power is a Stieltjes function, so every w
    and p is positive.
    """
    top += _SHORTEST
    phases = special.ellipkm1(1 / top) * (np.arange(n_poles) + 0.5) / (2 * n_poles + 1)
    lower = special.ellipj(phases, 1 - 1 / top)[2] ** -2
    x = np.r_[lower, np.sqrt(top), top / lower[::-1]]
    f = x**-power
    support, other = x[::2], x[1::2]
    loewner = (f[1::2, None] - f[::2]) / (other[:, None] - support)
    barycentric = np.r_[1.0, np.linalg.solve(loewner[:, 1:], -loewner[:, 0])]
    cofactors = [polynomial.polyfromroots(np.delete(support, j)) for j in range(n_poles + 1)]
    shifts = np.sort(-polynomial.polyroots(barycentric @ np.array(cofactors)).real)
    fractions = np.column_stack([np.ones(n_poles + 1), 1 / (support[:, None] + shifts)])
    return np.linalg.solve(fractions, f[::2]).astype(float), shifts
