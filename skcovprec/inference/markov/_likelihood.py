"""The likelihood of a Markov field on a given lattice."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._profiled import ProfiledLikelihood
from skcovprec.inference.markov._kriging import MarkovPosterior
from skcovprec.inference.optimize._objective import Evaluation, Optimum
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._parameters import scale_direction
from skcovprec.operators.markov._covariance import MarkovCovariance, Placement
from skcovprec.operators.markov._matern import Scheme
from skcovprec.operators.markov._matrix import MarkovMatrix
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._markov import MarkovCholesky


class MarkovLikelihood(ProfiledLikelihood):
    """The exact likelihood of the discrete model."""

    matrix: MarkovMatrix
    _factored: MarkovMatrix | None = None

    def __init__(
        self, data: Observations, kernel: Kernel, scheme: Scheme, solver: Solver, reml: bool
    ) -> None:
        self.placement = Placement(data.sites, scheme)
        matrix = MarkovMatrix(data.sites, MarkovCovariance.of(kernel, self.placement), data.noise)
        super().__init__(data, kernel, matrix, solver, reml)

    def covariance(self, theta: Floats) -> AnyCovariance:
        return MarkovCovariance.of(self.kernel.clone_with_theta(theta), self.placement)

    def steering(self, theta: Floats) -> Evaluation:
        """The objective of a fit. After its first step, the curvature is no less than the data's.

        Data that are not from the model can bend the likelihood twice as much as expected.
        Their own curvature is about twice the average information, less the expected.
        """
        first, at = self.solution is None, self.profiled(theta)
        if first or self.solution is None or not isinstance(self.factorization, MarkovCholesky):
            return at
        residuals = self.solution @ self.fit_trend(self.solution).contrast
        shift = (at.theta - theta)[np.argmax(scale_direction(self.kernel)[0])]
        average = np.exp(-shift) * self.factorization.average_information(residuals)
        scale = np.sqrt((average + at.information).diagonal().clip(min=1e-60))
        units = np.outer(scale, scale)
        both = (average + at.information) / units + 1e-10 * np.eye(len(scale))
        try:
            excess, vectors = eigh((average - at.information) / units, both)
        except np.linalg.LinAlgError:  # Rounding in the solves has left nothing to compare.
            return at
        root = both @ vectors * np.sqrt(2 * excess.clip(min=0.0))
        return replace(at, information=at.information + root @ root.T * units)

    def settle(self, optimum: Optimum, tol: float) -> Floats:
        """Factorise at the estimate, unless that was last done within `tol` standard errors."""
        theta = self.matrix.covariance.kernel.theta
        step = theta - optimum.last.theta
        current = self._factored is self.matrix
        if current and step @ optimum.last.information @ step < tol**2 and np.abs(step).max() < 0.1:
            return theta
        self.factor(self.covariance(optimum.theta).fixed())
        return optimum.theta

    def factor(self, covariance: AnyCovariance) -> Factorization:
        factorization = super().factor(covariance)
        self._factored = self.matrix
        return factorization

    def posterior(self) -> MarkovPosterior:
        """From the last factorisation, or else at the kernel's own parameters."""
        factorization = self.factorization or self.factor(self.matrix.covariance.fixed())
        return MarkovPosterior(self.data, self.matrix, factorization)
