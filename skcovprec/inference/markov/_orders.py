"""Choosing the order of a Markov field on a given lattice."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import fft

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.operators.markov._field import WELL_CONDITIONED
from skcovprec.operators.markov._fitted import HIGHEST_DEGREE
from skcovprec.operators.markov._matern import MaternParts, Scheme
from skcovprec.operators.markov._partial_fractions import MOST_POLES, relative_error
from skcovprec.operators.markov._taylor import binomial_series, orders_up_to

_HIGHEST_ORDER = 12
_NEGLIGIBLE = 1e-4  # A gain in the covariance error that does not pay for a higher order.
_SPECTRUM_ERROR = 0.03
_HARMLESS_MISFIT = 0.15  # In the logarithm of the spectrum. It costs kriging about 1%.
_WORTHWHILE = 0.8  # A higher order must leave under this share of the misfit.

# Coupling is the nodes times the squared sum of the degrees. A million is about 0.8 GB in a fit.
_MOST_COUPLING = 8e6
_LIGHT_COUPLING, _COUPLING_PER_SITE = (7e5, 2e6), 20


def fewest_poles(scheme: Scheme, matern: MaternParts) -> int:
    whole = int(matern.alpha)
    for n_poles in range(1, MOST_POLES):
        wider = whole + (n_poles + 1) * (whole + 1)
        too_large = scheme.lattice.size * wider**2 > _MOST_COUPLING
        if too_large or relative_error(n_poles, scheme.top) < _SPECTRUM_ERROR:
            return n_poles
    return MOST_POLES


def fitted_order(scheme: Scheme, matern: MaternParts, n_sites: int) -> int:
    """The lowest that has the spectrum, or else the best that is light and well conditioned."""
    allowed = np.clip(_COUPLING_PER_SITE * n_sites, *_LIGHT_COUPLING)
    highest = max(int(np.sqrt(allowed / scheme.lattice.size)), min(int(matern.alpha + 0.5), 3), 2)
    highest = HIGHEST_DEGREE if n_sites <= FEW_SITES else min(highest, HIGHEST_DEGREE)
    best, least = 1, np.inf
    for order in range(1, highest + 1):
        fitted = matern.fitted(scheme.lattice.spacing, order)
        condition = max(polyval(scheme.top - 1, b) / b[0] for b in fitted.polynomials)
        if condition < WELL_CONDITIONED and fitted.misfit < _WORTHWHILE * least:
            best, least = order, fitted.misfit
        if least < _SPECTRUM_ERROR:
            break
    return best


def _misfit(matern: MaternParts, order: int, apart: Floats) -> float:
    """That of the spectrum's shape over the top decade of frequencies that sites so `apart` see."""
    highest = np.pi**2 * np.trace(matern.diffusion(apart)) / len(apart)
    symbol, noise = highest * np.geomspace(0.01, 1, 20), matern.noise_level(apart)
    taylor = 1 / polyval(symbol, binomial_series(matern.alpha, order))
    return float(
        np.std(np.log((taylor + noise) / ((1 + symbol) ** -matern.alpha + noise + 1e-300)))
    )


def taylor_order(scheme: Scheme, matern: MaternParts, apart: Floats | None = None) -> int:
    """The one with the least covariance error, unless it would krige badly at sites so `apart`.

    The covariance is mostly its low frequencies, and kriging rests on the highest that the sites
    see. There a Taylor field's spectrum falls as its order does, and not as α.
    """
    highest = min(int(matern.alpha) + 3, _HIGHEST_ORDER)
    orders = orders_up_to(matern.alpha, len(matern.form), highest)
    errors = []
    for order in orders:
        # The lattice's own error is left out, or a costly order could win by cancelling it.
        field = replace(scheme, order=order).discretise(matern)[0]
        exact = (1 + field.symbol) ** -matern.alpha / field.polynomials[0][0]
        error = np.abs(fft.ifftn(field.spectrum - exact)).max() / matern.variance
        errors.append(error if field.condition < WELL_CONDITIONED else np.inf)
    best = int(np.argmax(np.array(errors) <= min(errors) + _NEGLIGIBLE))
    if apart is not None:
        misfits = [_misfit(matern, order, apart) for order in orders[: best + 1]]
        if misfits[best] > max(_HARMLESS_MISFIT, min(misfits) / _WORTHWHILE):
            best = int(np.argmin(misfits))
    return orders[best]
