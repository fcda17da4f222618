"""The exact likelihood of an exponential covariance plus noise on a line, in O(n)."""

from contextlib import suppress

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.optimize._objective import Evaluation, Optimum
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import climb_from_starts
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._family import stationary_family
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._parameters import parameters
from skcovprec.solvers._tridiagonal import Tridiagonal

_SAMPLE, _RUN = 30_000, 64  # The sites that a search starts on, in runs of this many neighbours.


class LineLikelihood:
    """Of the ascending `rows` of the data."""

    def __init__(self, data: Observations, kernel: Kernel, reml: bool, rows: Ints | slice) -> None:
        self._family, self._reml = stationary_family(kernel, data.sites.axes), reml
        self._x, self._noise = data.sites.points[rows, 0], Noise(data.noise[rows])
        self._columns, self._q = np.hstack([data.basis, data.values])[rows], data.basis.shape[1]

    def __call__(self, theta: Floats) -> Evaluation:
        covariance = self._family(theta)
        factor = Tridiagonal(self._x, covariance, self._noise.with_nugget(covariance))
        found = factor.products(self._columns)
        trend = GeneralisedLeastSquares.from_gram(found.gram, self._q)
        return Evaluation(
            theta,
            trend.log_likelihood(len(self._x), factor.logdet()[0], self._reml),
            trend.score(found.gram_slopes, found.traces.values, self._reml),
            trend.coef.shape[1] * found.traces.information,
        )


def fit_line_likelihood(data: Observations, kernel: Kernel, reml: bool) -> Optimum:
    """Search on runs of neighbouring sites, which see every scale; then climb on all."""
    n, whole = len(data.sites), LineLikelihood(data, kernel, reml, slice(None))
    start = None
    if n >= 2 * _SAMPLE:
        rows = np.flatnonzero(np.arange(n) // _RUN % (n // _SAMPLE) == 0)
        # A covariate may be constant in the runs; then search on all.
        with suppress(SingularCovariance):
            start = climb_from_starts(LineLikelihood(data, kernel, reml, rows), data, kernel, 0.1)
    if start is None or start.on_bound.any():
        start = climb_from_starts(whole, data, kernel, 0.1)
    return fisher_scoring(whole, parameters(kernel), start.theta, 1e-3)
