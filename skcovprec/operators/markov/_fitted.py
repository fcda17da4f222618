"""A rational spectrum whose coefficients are all fitted to the Matérn's.

The partial fractions of a power share the factor (1 + L)^⌊α⌋, and each pays for it in the sparse
factor. Here every term has a polynomial of its own, so fewer terms reach the same accuracy.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from skcovprec._runtime._typing import Floats
from skcovprec.operators.markov._alias_fit import spectrum_on_rays

HIGHEST_DEGREE = 12
"""The most that the degrees of a fitted field may add up to."""

_STEPS = 80
_DAMPING, _RIDGE = 1e-4, 1e-7
_DYNAMIC_RANGE = 1e-13  # A spectrum under this share of its peak is lost to rounding.


@dataclass(frozen=True, eq=False)
class FittedSpectrum:
    """`white` + Σ 1 / polynomial(L). `misfit` is the root mean square error of its logarithm."""

    polynomials: list[Floats]
    white: float
    misfit: float


def _degrees(alpha: float, order: int) -> list[int]:
    """Terms of degree ⌈α⌉ that add up to `order`, of which the last may be lower."""
    full, rest = divmod(order, ceil(alpha - 1e-3))
    return [ceil(alpha - 1e-3)] * full + ([rest] if rest else [])


def _start(alpha: float, degrees: list[int], top: float) -> list[Floats]:
    """Each term takes over from the one before at its own stretch of the eigenvalues."""
    polynomials = []
    for k, degree in enumerate(degrees):
        corner = top ** (k / (len(degrees) + 0.5))
        roots = np.full(degree, corner * min(1.0, degree / alpha))
        if degree > alpha:
            roots[-1] *= top ** ((degree - alpha) / (len(degrees) + 0.5))
        polynomial = np.asarray(polyfromroots(-roots), float)
        polynomials.append(polynomial / polynomial[0] * (4**k * corner**alpha))
    return polynomials


def fit_spectrum(alpha: float, diffusion: Floats, order: int, noise: float) -> FittedSpectrum:
    """Near (1 + L)^(−α) with its aliases, wherever that stands out from `noise`.

    The coefficients are positive. A fixed number of damped Gauss–Newton steps on their logarithms
    keeps the result smooth in the arguments.
    """
    top, degrees = 2 + 4 * float(np.trace(diffusion)), _degrees(alpha, order)
    # Wide gaps are filled by every octave, and a single cell mostly by the highest two.
    radii = np.r_[
        np.geomspace(min(0.3 / np.sqrt(top / 8), 0.3), 1, 24), np.linspace(1.2, np.pi, 12)
    ]
    symbol, wanted = spectrum_on_rays(alpha, diffusion, radii)
    noise += _DYNAMIC_RANGE * wanted.max()
    # The white part is one more term, of degree zero.
    start = np.log(np.concatenate([*_start(alpha, degrees, top), [4 / (wanted.min() + noise)]]))
    term = np.repeat(np.arange(len(degrees) + 1), np.add([*degrees, 0], 1))
    powers = symbol[:, None] ** np.concatenate([np.arange(k + 1) for k in [*degrees, 0]])
    members, logs = np.eye(len(degrees) + 1)[term], start.copy()
    for _ in range(_STEPS):
        monomials = powers * np.exp(logs)
        parts = 1 / (monomials @ members)
        total = parts.sum(axis=1) + noise
        errors = np.log(total / (wanted + noise))
        slopes = -monomials * parts[:, term] ** 2 / total[:, None]
        curvature = slopes.T @ slopes / len(errors) + _DAMPING * np.eye(len(logs))
        gradient = slopes.T @ errors / len(errors) + _RIDGE * (logs - start)
        step = np.linalg.solve(curvature, gradient)
        logs -= step / np.sqrt(1 + step @ step)
    *polynomials, white = (np.exp(logs[term == k]) for k in range(len(degrees) + 1))
    return FittedSpectrum(polynomials, float(1 / white[0]), float(np.sqrt(np.mean(errors**2))))
