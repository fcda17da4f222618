"""The Gaussian likelihood through a direct solver, with the overall variance profiled out."""

from dataclasses import replace

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.kernels._parameters import scale_direction
from skcovprec.solvers._contract import Factorization


class ProfiledLikelihood(GaussianLikelihood):
    """For a model whose factorisations are dear, so that no step is spent on the scale."""

    def _regress(self, factorization: Factorization) -> GeneralisedLeastSquares:
        return self.fit_trend(factorization.solve(self.columns))

    def _score(self, trend: GeneralisedLeastSquares, logdet_slopes: Floats) -> Floats:
        assert self.solution is not None
        gram_slopes = -self.solution.T @ self.matrix.derivative_products(self.solution)
        return trend.score(gram_slopes, logdet_slopes, self.reml)

    def _factor_at(self, theta: Floats) -> Factorization:
        return self.factor(self.covariance(theta))

    def _best_scale(self, theta: Floats, quadratic: float, freedom: int) -> tuple[Floats, float]:
        """`theta` with the overall variance at its maximum within bounds, and the log ratio."""
        direction, whole = scale_direction(self.kernel)
        if not whole or self.data.noise.any() or quadratic <= 0:
            return theta, 0.0
        low, high = (self.kernel.bounds.T - theta)[:, direction > 0]
        best = np.log(quadratic / (freedom * self.data.values.shape[1]))
        shift = float(np.clip(best, low.max(), high.min()))
        return theta + shift * direction, shift

    def __call__(self, theta: Floats, profile: bool = False) -> Evaluation:
        """With `profile`, the evaluation is moved to the best overall variance, at no cost."""
        factorization = self._factor_at(theta)
        trend, traces = self._regress(factorization), factorization.traces()
        (n, q), logdet = self.data.basis.shape, factorization.logdet()[0]
        if profile:
            theta, shift = self._best_scale(theta, trend.quadratic, n - self.reml * q)
            # Scaling the covariance up is scaling the residuals down, but for a Jacobian.
            shrink, logdet = np.exp(-shift / 2), logdet + (n - self.reml * q) * shift
            trend = replace(
                trend, contrast=trend.contrast * shrink, quadratic=trend.quadratic * shrink**2
            )
        value, score = trend.log_likelihood(n, logdet, self.reml), self._score(trend, traces.values)
        return Evaluation(theta, value, score, self.data.values.shape[1] * traces.information)

    def profiled(self, theta: Floats) -> Evaluation:
        """The objective that a fit climbs."""
        return self(theta, profile=True)
