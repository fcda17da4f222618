"""The variance of a block's average value, where values are a warp of a Gaussian field.

Each point's value is expanded in Hermite polynomials of its error. Terms of degree k are correlated
as the errors are, to the power k (Mehler). The errors' correlation is taken to fall off with
distance at the rate that gives their average its known variance. One correlation for all pairs, as
in the discrete Gaussian model, would miss most of the variance of a large block.
"""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._warps import Warp, normal_quadrature

_DEGREES = np.arange(1, 11)
_POWER = 1.5  # Of distance in the correlation's exponent: between a rough field and a smooth one.
_LOG_RATES = np.linspace(-12, 16, 113)


@cache
def _log_shares(n_sides: int) -> Floats:
    """The mean correlation in a unit box at each of `_LOG_RATES`, as if it were a product."""
    lags = np.geomspace(1e-7, 1, 400)
    along = np.exp(-np.outer(np.exp(_LOG_RATES), lags**_POWER)) @ (lags * (1 - lags))
    return n_sides * np.log(along / (lags @ (1 - lags)))


def _share(log_rate: Floats, n_sides: int) -> Floats:
    return np.exp(np.interp(log_rate, _LOG_RATES, _log_shares(n_sides)))


def _log_rate(share: Floats, n_sides: int) -> Floats:
    return np.interp(-np.log(share.clip(1e-300, 1)), -_log_shares(n_sides), _LOG_RATES)


def hermite_terms(warp: Warp, mean: Floats, std: Floats, field_std: Floats) -> Floats:
    """Normalised coefficients, along a last axis. `std` has the nugget and `field_std` has not."""
    nodes, weights = normal_quadrature()
    basis = weights[:, None] * hermevander(nodes, _DEGREES[-1])[:, 1:]
    basis /= np.sqrt([factorial(k) for k in _DEGREES])
    values = warp.inverse(mean[..., None] + std[..., None] * nodes) - warp.inverse(mean)[..., None]
    return values @ basis * (field_std / std.clip(min=1e-300))[..., None] ** _DEGREES


def block_variance(
    terms: Floats, averages: csr_array, errors: Floats, surface: Floats, n_sides: int
) -> Floats:
    """From the `terms` at the nodes, and the mean correlations in each block.

    `errors` is that of the errors, and `surface` that of the field, along which the terms vary.
    """
    first, second = (
        (averages @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]) for x in (terms, terms**2)
    )
    rates = _log_rate(errors, n_sides)[..., None] + np.log(_DEGREES)
    surface = surface.clip(max=1 - 1e-4)[..., None]
    shares = _share(rates, n_sides)
    both = _share(np.logaddexp(rates, _log_rate(surface, n_sides)), n_sides)
    varying = ((both - shares * surface) / (1 - surface)).clip(0, shares)
    return np.sum(first**2 * shares + (second - first**2).clip(min=0.0) * varying, axis=-1)
