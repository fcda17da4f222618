"""The Gaussian likelihood of any covariance matrix, through a solver."""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.optimize._objective import (
    Evaluation,
    Optimum,
    Secants,
    invert_information,
    resumed,
)
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._family import family
from skcovprec.kernels._parameters import parameters
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Factorization, Solver, Traces
from skcovprec.solvers._pcg import FilteredFactorization, PCGSolver

# How near the top a climb stops, in standard errors. Random probes blur it by about 0.06, and the
# last step, which is taken unseen, leaves a small part of its length.
_DIRECT_TOL, PROBED_TOL = 1e-5, 0.15
MOST_PROBED_STEPS = 30  # From the top of Vecchia's likelihood, a few are usual.


class GaussianLikelihood:
    """The objective of a matrix's own model, with the trend profiled out.

    With an iterative solver it gives the score equations alone. Each call starts from the
    work of the one before. A `stand_in` for the information spares a direct solver its own.
    """

    def __init__(
        self,
        data: Observations,
        kernel: Kernel,
        matrix: CovarianceMatrix,
        solver: Solver,
        reml: bool,
    ) -> None:
        self.data, self.kernel, self.matrix = data, kernel, matrix
        self.solver, self.reml = solver, reml
        self._family = family(kernel, data.sites.axes)
        self.columns = np.hstack([data.basis, data.values])
        self.factorization: Factorization | None = None
        self.solution: Floats | None = None
        self.traces: Traces | None = None
        self.prior: Prior | None = None
        self.stand_in: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, solver: Solver) -> "GaussianLikelihood":
        """That of the exact model. Its evaluations include any prior, and `value` does not."""
        matrix = problem.matrix()
        exact = GaussianLikelihood(problem.data, problem.kernel, matrix, solver, problem.reml)
        exact.prior = problem.prior
        if problem.cached_filter and isinstance(solver, PCGSolver):
            exact.factorization = FilteredFactorization(solver, matrix, None, problem.cached_filter)
        return exact

    def covariance(self, theta: Floats) -> AnyCovariance:
        return self._family(theta)

    def factor(self, covariance: AnyCovariance) -> Factorization:
        self.matrix = self.matrix.updated(covariance)
        self.factorization = self.solver.factor(self.matrix, self.factorization)
        return self.factorization

    def fit_trend(self, solution: Floats) -> GeneralisedLeastSquares:
        self.solution = solution
        q = self.data.basis.shape[1]
        return GeneralisedLeastSquares.from_gram(self.columns.T @ solution, q)

    def value(self, theta: Floats) -> tuple[float, float]:
        """The log-likelihood and its standard error."""
        factorization = self.factor(self.covariance(theta).fixed())
        trend = self.fit_trend(factorization.solve(self.columns, self.solution))
        logdet, error = factorization.logdet()
        value = trend.log_likelihood(len(self.columns), logdet, self.reml)
        return value, self.data.values.shape[1] * error / 2

    def __call__(self, theta: Floats) -> Evaluation:
        factorization = self.factor(self.covariance(theta))
        if self.stand_in is None or factorization.iterative:
            solution, traces = factorization.solve_with_traces(self.columns, self.solution)
        else:
            solution, each = factorization.solve(self.columns), self.data.values.shape[1]
            traces = Traces(factorization.trace_values(), self.stand_in / each)
        trend, self.traces = self.fit_trend(solution), replace(traces, products=None)
        products = traces.products
        if products is None:
            products = self.matrix.derivative_products(solution)
        gram_slopes = -solution.T @ products
        value = None
        if not factorization.iterative:
            value = trend.log_likelihood(len(solution), factorization.logdet()[0], self.reml)
        score = trend.score(gram_slopes, traces.values, self.reml)
        information = self.data.values.shape[1] * traces.information
        return Evaluation(theta, value, score, information).with_prior(self.prior)

    def with_value(self, theta: Floats) -> Evaluation:
        """An evaluation that has a value, which an iterative solver estimates from fixed probes."""
        at = self(theta)
        return at if at.value is not None else replace(at, value=self.value(theta)[0])

    def maximise(self, theta: Floats, secants: Secants = ()) -> Optimum:
        """Climb from a good start: to many digits, or to the level of the probes' error."""
        return self.maximise_from(self(theta), secants)

    def maximise_from(
        self, first: Evaluation, secants: Secants, many_digits: bool = True
    ) -> Optimum:
        """As `maximise`, from the latest evaluation."""
        theta, entries = first.theta, parameters(self.kernel)
        objective = resumed(self, first)
        if first.value is not None:
            tol = _DIRECT_TOL if many_digits else PROBED_TOL
            return fisher_scoring(objective, entries, theta, tol, secants=secants)
        return fisher_scoring(
            objective,
            entries,
            theta,
            PROBED_TOL,
            MOST_PROBED_STEPS,
            self.with_full_traces,
            secants,
        )

    def with_full_traces(self, latest: Evaluation) -> Evaluation:
        """The `latest` evaluation, with as many probes as an estimate needs."""
        assert self.factorization is not None and self.traces is not None
        rough, self.traces = self.traces, self.factorization.traces()
        shift = self.data.values.shape[1] * (rough.values - self.traces.values) / 2
        return replace(latest, score=latest.score + shift)

    def probe_cov(self) -> Floats | None:
        """What probes add to the estimate's covariance (Stein, Chen and Anitescu 2012, eq. 1.4)."""
        if self.traces is None or self.traces.covariance is None:
            return None
        inverse = invert_information(self.traces.information)
        return inverse @ self.traces.covariance @ inverse / 4

    def theta_cov(self, theta: Floats) -> Floats:
        """The inverse Fisher information."""
        factorization, basis = self.factor(self.covariance(theta)), self.data.basis
        information = factorization.information()
        q, p = self.data.basis.shape[1], len(information)
        if self.reml and q and p:
            # REML loses the information that goes into estimating the trend's coefficients.
            unit = factorization.solve(basis)
            unit = unit @ np.linalg.inv(np.linalg.cholesky(basis.T @ unit)).T
            moved = self.matrix.derivative_products(unit)
            solved = np.stack(np.hsplit(factorization.solve(np.hstack(list(moved))), p))
            small = (unit.T @ moved).reshape(p, -1)
            lost = moved.reshape(p, -1) @ solved.reshape(p, -1).T - small @ small.T / 2
            information = information - (lost + lost.T) / 2
        curvature = self.prior.terms(theta)[2] if self.prior else 0.0
        return invert_information(self.data.values.shape[1] * information + curvature)
