"""The one-taper and two-taper likelihoods (Kaufman, Schervish and Nychka 2008)."""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.gaussian._profiled import ProfiledLikelihood
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.inference.tapered._sandwich import score_covariance
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.tapered._matrix import TaperedMatrix
from skcovprec.operators.tapered._pattern import TaperPattern
from skcovprec.solvers._cholesky import SparseCholesky
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._sparse import SelectedInverse


class TaperedLikelihood(ProfiledLikelihood):
    """What both likelihoods share: direct factorisations of the tapered matrix A = K ∘ T."""

    matrix: TaperedMatrix

    def __init__(
        self, data: Observations, kernel: Kernel, pattern: TaperPattern, solver: Solver, reml: bool
    ) -> None:
        matrix = TaperedMatrix(pattern, translate(kernel, data.sites.axes), data.noise)
        super().__init__(data, kernel, matrix, solver, reml)
        self.pattern = pattern

    def _factor_at(self, theta: Floats, derivatives: bool = True) -> Factorization:
        if isinstance(self.factorization, SparseCholesky):
            self.factorization.recycle()
        covariance, self.factorization = self.covariance(theta), None
        factorization = self.factor(covariance if derivatives else covariance.fixed())
        if factorization.iterative:
            raise ValueError(
                f"The tapered likelihoods need a direct solver, and {self.solver.name} is "
                "iterative. These can serve: 'auto', 'cholesky', 'cholmod', 'dense'."
            )
        return factorization

    def value(self, theta: Floats) -> tuple[float, float]:
        factorization = self._factor_at(theta, derivatives=False)
        logdet, n = factorization.logdet()[0], len(self.columns)
        return self._regress(factorization).log_likelihood(n, logdet, self.reml), 0.0


class OneTaper(TaperedLikelihood):
    """Eq. 3: the Gaussian likelihood of A."""


class _DenseInverse:
    """What `SelectedInverse` gives, from any solver's whole inverse."""

    def __init__(self, factorization: Factorization, pattern: TaperPattern) -> None:
        n = len(pattern.sites)
        require_memory(32.0 * n * n, f"The inverse for {n:,} sites", "Use solver='cholesky'.")
        self._pattern, self._entries = pattern, (pattern.rows, pattern.lower.indices)
        self._inverse = factorization.solve(np.eye(n))
        self.values = self._inverse[self._entries]

    def sandwich(self, values: Floats) -> Floats:
        middle = self._pattern.symmetric(values).toarray()
        return (self._inverse @ middle @ self._inverse)[self._entries]


class TwoTapers(TaperedLikelihood):
    """Eq. 5: A⁻¹ ∘ T takes the place of A⁻¹ in the quadratic form, so the score has mean zero."""

    _dense_inverse: _DenseInverse

    @property
    def _inverse(self) -> SelectedInverse | _DenseInverse:
        if isinstance(self.factorization, SparseCholesky):
            return self.factorization.inverse
        return self._dense_inverse

    def _regress(self, factorization: Factorization) -> GeneralisedLeastSquares:
        if not isinstance(factorization, SparseCholesky):
            self._dense_inverse = _DenseInverse(factorization, self.pattern)
        weighted = self.pattern.multiply(self._inverse.values * self.pattern.weights, self.columns)
        return GeneralisedLeastSquares.from_gram(self.columns.T @ weighted, len(self.data.offset))

    def _score(self, trend: GeneralisedLeastSquares, logdet_slopes: Floats) -> Floats:
        """½ tr(Aⱼ A⁻¹ S A⁻¹) − ½ tr(Aⱼ A⁻¹), for the tapered sample covariance S.

        One derivative of the selected inverse, along S, serves every parameter.
        """
        residuals, count = self.columns @ trend.contrast, self.data.values.shape[1]
        if self.reml:
            by_trend = self.data.basis @ np.linalg.cholesky(count * trend.coef_cov)
            residuals = np.hstack([residuals, by_trend])
        moved = self._inverse.sandwich(self.pattern.outer(residuals) * self.pattern.weights)
        return (self.pattern.traces(self.matrix.values[1:], moved) - count * logdet_slopes) / 2

    def _influences(self, theta: Floats) -> tuple[GeneralisedLeastSquares, Floats, Floats]:
        """The trend, the weights U of its estimate Uᵀy, and sparse matrices Bⱼ.

        To first order, the estimate of `theta[j]` is ½ rᵀ Bⱼ r plus a constant.
        """
        trend = self._regress(self._factor_at(theta))
        pattern, slopes = self.pattern, self.matrix.values[1:]
        weighted = pattern.multiply(self._inverse.values * pattern.weights, self.columns)
        forms = np.empty_like(slopes)
        for form, slope in zip(forms, slopes, strict=True):
            form[:] = self._inverse.sandwich(slope)
        sensitivity = np.array([pattern.traces(slopes, form) for form in forms])
        bread = invert_information((sensitivity + sensitivity.T) / 4)
        forms *= pattern.weights
        self.factorization = None
        # Combining the forms first keeps a nearly singular bread from amplifying rounding.
        return trend, weighted[:, : len(trend.coef_cov)] @ trend.coef_cov, bread @ forms

    def theta_cov(self, theta: Floats) -> Floats:
        """The inverse of the robust information, from eq. 9 and 10."""
        forms, covariance = self._influences(theta)[2], self.covariance(theta).fixed()
        result = score_covariance(self.pattern, forms, covariance, self.data.noise)
        return result / self.data.values.shape[1]

    def trend_bias(self, theta: Floats) -> Floats:
        """The bias of the estimate that comes of the trend's taking up a part of the field.

        It is ½ tr(Bⱼ (Cov r − K)), where r = y − X Uᵀy and K is untapered.
        """
        basis, data = self.data.basis, self.data
        if not basis.size:
            return np.zeros(len(theta))
        trend, weights, forms = self._influences(theta)
        untapered = CovarianceMatrix(data.sites, self.covariance(theta).fixed(), data.noise)
        spread = untapered @ weights
        returned = basis @ (weights.T @ spread + self.reml * trend.coef_cov) / 2 - spread
        return np.array([np.vdot(self.pattern.multiply(form, basis), returned) for form in forms])
