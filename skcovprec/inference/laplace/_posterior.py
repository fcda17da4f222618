"""The field given the data, as the Gaussian posterior that Laplace's method makes of it."""

from dataclasses import replace

import numpy as np

from skcovprec._runtime._sizes import DENSE_LIMIT, MOST_DENSE_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.laplace._likelihood import LaplaceLikelihood
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver


def _solver_of_rows(solver: Solver, matrix: CovarianceMatrix, shared: bool) -> Solver:
    """The rows may be far more than the sites that they share, for which `solver` was chosen."""
    most = 2 * DENSE_LIMIT if matrix.covariance.stationary else MOST_DENSE_SITES
    too_many = shared and isinstance(solver, DenseSolver) and matrix.shape[0] > most
    return PCGSolver(random_state=0) if too_many else solver


class LatentPosterior(Posterior):
    """Kriging with the noise 1 / W, whose weights `alphas` and whose trend are already known.

    `field` is its mean at the rows, and `prior` the precision of any prior on the trend.
    """

    def __init__(
        self,
        data: Observations,
        matrix: CovarianceMatrix,
        factorization: Factorization,
        alphas: Floats,
        field: Floats,
        prior: Floats,
    ) -> None:
        super().__init__(replace(data, values=np.zeros((len(field), 1))), matrix, factorization)
        self._weights, self.field = alphas[:, None], field
        if prior.any():
            precision = data.basis.T @ self._solved_basis + prior
            self.trend = replace(self.trend, coef_cov=np.linalg.inv((precision + precision.T) / 2))

    @classmethod
    def of(
        cls, likelihood: LaplaceLikelihood, model: LatentModel, skewed: bool
    ) -> "LatentPosterior":
        """At the last mode of `likelihood`, whose parameters are those of `model`.

        With `skewed`, the mean is the mode plus the first term of the expansion of their
        difference: -Σ (variance × dW/df) / 2, where Σ is the covariance given the data.
        """
        mode, system, places = likelihood.mode, likelihood.system, model.places
        alphas, field, noise = likelihood.row_alphas(), mode.field, 1 / mode.row_weights[0]
        if skewed:
            skews = likelihood.leverages * places.total(mode.row_weights[1]) / mode.weights
            extra = system.solve((-skews / 2 / mode.weights)[:, None], 1e-4)[:, 0]
            alphas, field = likelihood.row_alphas(extra), field + system.multiply(extra)[places.at]
        offset = model.data.offset + model.coef[:, None] * model.coef_scale
        covariance = system.matrix.covariance.fixed()
        data = replace(model.data, noise=noise, offset=offset)
        if places.shared:
            matrix = CovarianceMatrix(data.sites, covariance, noise)
        else:
            data = replace(data, sites=places.sites)
            matrix = system.matrix.updated(covariance, Noise(noise))
        factorization = _solver_of_rows(likelihood.solver, matrix, places.shared).factor(matrix)
        return cls(data, matrix, factorization, alphas, field, model.prior / model.coef_scale**2)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each row's field without its own term of the Gaussian approximation."""
        variance = super().leave_one_out()[1]
        return self.field[:, None] - self._weights * variance[:, None], variance
