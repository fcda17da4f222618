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
_MOST_WRAPPED = np.exp(-0.5)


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
        if self._plain_kernel != self.kernel:
            return self._whittle_information(theta)
        stencils = self.data.sites.stencils
        assert stencils is not None
        return VecchiaLikelihood(self.data, self.kernel, self.reml, stencils)(theta).information

    def too_short(self, theta: Floats) -> tuple[int, float, float] | None:
        """The axis whose two ends the period ties most, if too much.

        With it come their correlation, and a `tau` that would do (infinite if none up to 4).
        """
        grid, terms = self.embedding.grid, self.covariance(theta).terms
        field = Covariance(tuple(term for term in terms if term.factors))
        if self.embedding.kind in EXACT_KINDS or not field.variance > 0:
            return None
        taus, found = np.array([1.25, 1.5, 2, 3, 4]), []
        for axis, (n, m) in enumerate(zip(grid.shape, self.embedding.period, strict=True)):
            gaps = np.outer(
                grid.spacing * (np.arange(len(grid.shape)) == axis), np.r_[m, taus * n] - n + 1
            )
            own, *others = field.at(list(gaps)) / field.variance
            if n > 1 and own > _MOST_WRAPPED:
                enough = taus[np.less_equal(others, _MOST_WRAPPED)].min(initial=np.inf)
                found.append((axis, float(own), float(enough)))
        return max(found, key=lambda entry: entry[1], default=None)
