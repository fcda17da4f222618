"""The weights of a layer's donors, by ridge regression on the cells that the layer sees."""

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._radial import Matern
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.rasters.stacks._guess import BLURS, blurred

# The errors of the regression, in cells. Other shapes changed the errors of maps by under 1%.
_ERRORS = Matern(15.0, nu=0.5) + WhiteKernel(0.01)
_DAMPING = 0.3  # Added to the correlation's diagonal for the first weights, which it evens out.
# Prior variances to start from: of a factor on the first guess, and of one donor's weight.
_SHARED_VARIANCE, _OWN_VARIANCE, _FLAT = 0.1, 0.01, 1e6
_PRIOR_COUNT, _N_STEPS = 2, 20  # Those count as so many weights, in so many steps of EM.
_N_DRAWS = 8  # Of the weights' errors, which make a small part of the whole variance.


def _ridge(design: Floats, y: Floats, groups: Ints, start: Floats) -> tuple[Floats, Floats]:
    """The posterior mean and covariance. EM estimates a prior variance for each group."""
    gram, moments, variances = design.T @ design, design.T @ y, start
    noise = total = float(np.mean(y**2))
    for _ in range(_N_STEPS):
        cov = np.linalg.inv(gram / noise + np.diag(1 / variances[groups]))
        coef = cov @ moments / noise
        noise = np.mean((y - design @ coef) ** 2) + np.sum(cov * gram) / len(y)
        noise = max(noise, 1e-8 * total)  # A layer may be a copy of a donor.
        squares = np.bincount(groups, coef**2 + cov.diagonal()) + _PRIOR_COUNT * start
        variances = squares / (np.bincount(groups) + _PRIOR_COUNT)
    return coef, np.asarray(cov, float)


def donor_weights(
    layer: Floats, patterns: Floats, domain: Bools, among: Floats, with_layer: Floats
) -> Floats:
    """The weights and then draws of their errors, each with a row for each of `BLURS`.

    The `layer` is standardised as the `patterns` are.
    The correlations `among` the donors and `with_layer` give first weights, towards which the
    others are shrunk. Vecchia's filter whitens the rows, so that a front counts as one fact.
    """
    count, seen = len(patterns), np.isfinite(layer)
    first = np.linalg.solve(among + _DAMPING * np.eye(count), with_layer)
    own = np.array([blurred(patterns, domain, blur)[:, seen] for blur in BLURS])
    shared = first @ own
    y = layer[seen] - shared[0]
    weights = np.zeros((1 + _N_DRAWS, len(BLURS), count))
    weights[0, 0] = first
    if not np.ptp(y):
        return weights
    sites = Sites.from_coordinates(np.argwhere(seen).astype(float))
    whiten = adaptive_filter(stationary_covariance(_ERRORS, sites.axes), sites, np.zeros(len(y)))
    table = whiten.apply(np.vstack([y - y.mean(), np.ones(len(y)), shared, *own]).T.copy())
    groups = np.repeat(np.arange(2 + len(BLURS)), [1, len(BLURS), *[count] * len(BLURS)])
    start = np.array([_FLAT, _SHARED_VARIANCE, *[_OWN_VARIANCE] * len(BLURS)])
    coef, cov = _ridge(table[:, 1:], table[:, 0], groups, start)
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    rows = np.vstack([coef, np.random.default_rng(0).standard_normal((_N_DRAWS, len(coef))) @ root])
    return weights + rows[:, groups == 1, None] * first + rows[:, groups > 1].reshape(weights.shape)
