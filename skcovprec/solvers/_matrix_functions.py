"""Logarithm and square root of a well-conditioned operator, from products alone."""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import eigh_tridiagonal

from skcovprec._runtime._typing import Floats
from skcovprec.solvers._cg import Iterate, Operator


def spectral_measures(iterate: Iterate) -> list[tuple[Floats, Floats]]:
    """Gauss nodes and weights of the spectrum that each right-hand side sees."""
    pairs = (eigh_tridiagonal(*iterate.lanczos(k)) for k in range(iterate.steps.shape[1]))
    return [(nodes.clip(min=1e-300), vectors[0] ** 2) for nodes, vectors in pairs]


def mean_log(measures: list[tuple[Floats, Floats]]) -> tuple[float, float]:
    """Mean log-eigenvalue, and its standard error, of a matrix with a unit diagonal.

    The mean eigenvalue is known to be one, which serves as a control variate.
    """
    nodes, weights = map(np.concatenate, zip(*measures, strict=True))
    slope = weights @ (np.log(nodes) * (nodes - 1)) / max(weights @ (nodes - 1) ** 2, 1e-300)
    samples = [w @ (np.log(x) - slope * (x - 1)) for x, w in measures]
    return float(np.mean(samples)), float(np.std(samples, ddof=1) / np.sqrt(len(samples)))


def square_root(multiply: Operator, low: float, high: float, x: Floats, tol: float) -> Floats:
    """A^½ x by a Chebyshev series, for a spectrum within [low, high], in O(n) memory."""
    middle, radius = (high + low) / 2, (high - low) / 2
    degree = int(np.sqrt(high / low) * np.log(1 / tol) / 2) + 4
    series = Chebyshev.interpolate(np.sqrt, degree, [low, high]).trim(tol * np.sqrt(low)).coef
    before, current, total = np.zeros_like(x), x, series[0] * x
    for k, coefficient in enumerate(series[1:]):
        shifted = (multiply(current) - middle * current) * ((2 if k else 1) / radius)
        before, current = current, shifted - before
        total += coefficient * current
    return total
