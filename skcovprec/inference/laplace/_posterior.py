"""The field given the data, as the Gaussian posterior that Laplace's method makes of it."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from skcovprec._runtime._sizes import DENSE_LIMIT, MOST_DENSE_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._pooling import pool_noisy_sites
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.laplace._groups import Groups
from skcovprec.inference.laplace._likelihood import LaplaceLikelihood
from skcovprec.inference.laplace._model import LatentModel
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._subset_kriging import SubsetKriging
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver

# Within these limits on a group's signal and contrast, its mean is as good as one value at its
# centre, to about 2% of the field's standard deviation.
_AS_ONE_SITE = 4.0, 0.025
_BASIS_TOL = 5e-5  # A start that spares the posterior's solver, whose filter has no groups.


def _solver_of_rows(solver: Solver, matrix: CovarianceMatrix, shared: bool) -> Solver:
    """The rows may be far more than the sites that they share, for which `solver` was chosen."""
    most = 2 * DENSE_LIMIT if matrix.covariance.stationary else MOST_DENSE_SITES
    too_many = shared and isinstance(solver, DenseSolver) and matrix.shape[0] > most
    return PCGSolver(random_state=0) if too_many else solver


class LatentPosterior(Posterior):
    """Kriging with the noise 1 / W, whose weights `alphas` and whose trend are already known.

    `field` is its centre at the rows, and `prior` the precision of any prior on the trend.
    `solved_basis` is a start for its one solve.
    """

    def __init__(
        self,
        data: Observations,
        matrix: CovarianceMatrix,
        factorization: Factorization,
        alphas: Floats,
        field: Floats,
        prior: Floats,
        solved_basis: Floats | None,
    ) -> None:
        nothing = np.zeros((len(field), 1))
        guess = None if solved_basis is None else np.hstack([solved_basis, nothing])
        super().__init__(replace(data, values=nothing), matrix, factorization, guess)
        self._weights, self.field = alphas[:, None], field
        if prior.any():
            precision = data.basis.T @ self._solved_basis + prior
            self.trend = replace(self.trend, coef_cov=invert_information(precision))

    @cached_property
    def _subsets(self) -> SubsetKriging:
        covariance = require_stationary(self.matrix.covariance)
        precisions = 1 / self.matrix.total_noise.variances
        groups = Groups.of(self.data.sites, covariance, precisions, *_AS_ONE_SITE)
        noise = 1 / np.bincount(groups.label, precisions)
        sites, noise = pool_noisy_sites(groups.centres, covariance, noise)
        return SubsetKriging(sites, covariance, noise)

    def recentred(self, alphas: Floats, field: Floats) -> "LatentPosterior":
        other = copy.copy(self)
        other._weights, other.field = alphas[:, None], field
        return other

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each row's field without its own term of the Gaussian approximation."""
        variance = super().leave_one_out()[1]
        return self.field[:, None] - self._weights * variance[:, None], variance


def at_mode(likelihood: LaplaceLikelihood, model: LatentModel) -> LatentPosterior:
    """At the last mode of `likelihood`, whose parameters are those of `model`."""
    mode, system, places = likelihood.mode, likelihood.system, model.places
    noise, covariance = 1 / mode.row_weights[0], system.matrix.covariance.fixed()
    offset = model.data.offset + model.coef[:, None] * model.coef_scale
    data = replace(model.data, noise=noise, offset=offset)
    if places.shared:
        matrix = CovarianceMatrix(data.sites, covariance, noise)
    else:
        data = replace(data, sites=places.sites)
        matrix = system.matrix.updated(covariance, Noise(noise))
    factorization = _solver_of_rows(likelihood.solver, matrix, places.shared).factor(matrix)
    centre = likelihood.row_alphas(), mode.field
    solved = (
        None if places.shared else system.solve(data.basis, _BASIS_TOL, likelihood.solved_basis)
    )
    slopes = model.split(model.level_misfit(model.vector)[1])[2]
    trend = (model.prior + np.outer(slopes, slopes)) / model.coef_scale**2, solved
    return LatentPosterior(data, matrix, factorization, *centre, *trend)


def at_mean(likelihood: LaplaceLikelihood, posterior: LatentPosterior) -> LatentPosterior:
    """Moved from the mode by the first term of the expansion of the mean about it.

    That is -Σ (variance × dW/df) / 2, where Σ is the covariance given the data. Without it a
    skewed field biases every count upwards, and every chance towards one half.
    """
    mode, system, places = likelihood.mode, likelihood.system, likelihood.model.places
    if not (mode.family.log_concave and mode.row_weights[1].any()):
        return posterior
    skews = likelihood.leverages * places.total(mode.row_weights[1]) / mode.weights
    extra = system.solve((-skews / 2 / mode.weights)[:, None], 3e-3)[:, 0]
    field = mode.field + system.multiply(extra)[places.at]
    return posterior.recentred(likelihood.row_alphas(extra), field)
