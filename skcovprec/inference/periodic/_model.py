"""Data on a lattice under the periodic version of a kernel."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._estimation import fit_roughly
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import fit_vecchia
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.periodic._imputation import nugget_on_lattice
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._quasi_matern import continuum_limit
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.operators.periodic._embedding import EXACT_KINDS, Embedding
from skcovprec.operators.periodic._matrix import PeriodicMatrix
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver

# The paper finds tau = 1.25 enough for an exponential whose range is half the lattice.
MOST_WRAPPED = float(np.exp(-0.5))
TAUS = np.array([1.25, 1.5, 2, 3, 4])
_LEAST_OBSERVED = 0.25


@dataclass(frozen=True, eq=False)
class PeriodicModel:
    """`data` have their sites on the nodes of `embedding`. `kernel` gives `theta` its meaning."""

    data: Observations
    kernel: Kernel
    embedding: Embedding
    solver: Solver
    reml: bool

    @property
    def imputes(self) -> bool:
        """Whether the lattice is filled in by simulation. A dense factor has no need to."""
        return not isinstance(self.solver, DenseSolver)

    def covariance(self, theta: Floats) -> Covariance:
        kernel = self.kernel.clone_with_theta(theta)
        return stationary_covariance(kernel, self.data.sites.axes).fixed()

    def _matrix(self, theta: Floats) -> PeriodicMatrix:
        data = self.data
        return PeriodicMatrix(data.sites, self.covariance(theta), data.noise, self.embedding)

    def likelihood(self) -> GaussianLikelihood:
        matrix = self._matrix(self.kernel.theta)
        return GaussianLikelihood(self.data, self.kernel, matrix, self.solver, self.reml)

    def require_definite(self, theta: Floats) -> None:
        matrix = self._matrix(theta)
        nugget = matrix.nuggets[0] * (nugget_on_lattice(matrix) or not self.imputes)
        self.embedding.require_definite(matrix.parts[0], nugget)

    @cached_property
    def _plain_kernel(self) -> Kernel:
        return continuum_limit(self.kernel)

    @property
    def is_plain(self) -> bool:
        """Whether the kernel means the same without a lattice, as all but `QuasiMatern` do."""
        return bool(self._plain_kernel == self.kernel)

    def started(self) -> tuple["PeriodicModel", Optimum]:
        """A cheap estimate without periodicity, and the model with the neighbours it found."""
        plain = Problem(self.data, self._plain_kernel, self.reml, estimate=True)
        data, start = fit_vecchia(plain, 0.3) if self.imputes else fit_roughly(plain, 0.1, 0.3)
        return replace(self, data=data), start

    def _whittle_information(self, theta: Floats) -> Floats:
        """The filled cells' share of that of a full lattice, plus that of rows within cells."""
        likelihood = self.likelihood()
        matrix = likelihood.matrix.updated(likelihood.covariance(theta))
        assert isinstance(matrix, PeriodicMatrix)
        n, filled = matrix.shape[0], len(np.unique(matrix.torus.cells))
        ones = [1] * len(self.embedding.period)
        noise = matrix.nuggets + np.r_[self.data.noise.mean(), np.zeros(len(theta))]
        spectrum, *slopes = matrix.spectra + (noise * filled / n).reshape(-1, *ones)
        ratios = slopes / spectrum.clip(min=1e-16 * spectrum.max())
        flat = (ratios * np.sqrt(self.embedding.multiplicity)).reshape(len(theta), -1)
        within = (n - filled) * np.outer(noise[1:], noise[1:]) / (noise[0] ** 2 or 1.0)
        return (
            self.data.values.shape[1] * (flat @ flat.T * filled / self.embedding.size + within) / 2
        )

    def rough_information(self, theta: Floats) -> Floats:
        """That of the adaptive filter where it is cheap, for a model that `started` returned."""
        if not self.is_plain:
            return self._whittle_information(theta)
        stencils = self.data.sites.stencils
        assert stencils is not None
        problem = Problem(self.data, self.kernel, self.reml, estimate=False)
        return VecchiaLikelihood(problem, stencils)(theta).information

    def wrapped_correlations(self, theta: Floats, taus: Floats | None = None) -> Floats:
        """Between the two ends of each axis, across the margin: shape (axes, len(`taus`)).

        None stands for the embedding's own period.
        """
        grid, terms = self.embedding.grid, self.covariance(theta).terms
        field = Covariance(tuple(term for term in terms if term.factors))
        shape, period = np.array(grid.shape)[:, None], np.array(self.embedding.period)[:, None]
        margins = (period if taus is None else np.ceil(taus * shape - 1e-9)) - shape + 1
        out = np.zeros(margins.shape)
        if self.embedding.kind not in EXACT_KINDS and field.variance > 0:
            for axis in np.flatnonzero(shape > 1):
                lags = np.outer(grid.spacing * (np.arange(len(shape)) == axis), margins[axis])
                out[axis] = field.at(list(lags)) / field.variance
        return out

    def least_tau(self, theta: Floats, correlation: float = MOST_WRAPPED) -> Floats:
        """For each axis, what ties its ends by no more than this. It is infinite beyond 4."""
        loose = self.wrapped_correlations(theta, TAUS) <= correlation
        return np.where(loose, TAUS, np.inf).min(axis=1)

    def too_short(self, theta: Floats) -> tuple[int, float, float] | None:
        """The axis whose two ends the period ties most, if too much.

        With it come their correlation, and a `tau` that would do (infinite if none up to 4).
        """
        own = self.wrapped_correlations(theta)[:, 0]
        axis = int(np.argmax(own))
        if own[axis] <= MOST_WRAPPED:
            return None
        return axis, float(own[axis]), float(self.least_tau(theta)[axis])

    def suits_imputation(self, theta: Floats) -> bool:
        """Whether conditional draws are a cheap way to the score.

        They need hundreds of solves if most of the lattice is missing, and a long range makes
        each of them slow. Probes through the adaptive filter need a few, but only a kernel that
        is its own continuum limit has a filter that is quick to build.
        """
        sparse = len(self.data.sites) < _LEAST_OBSERVED * self.embedding.size
        return not self.is_plain or not (sparse or self.too_short(theta))
