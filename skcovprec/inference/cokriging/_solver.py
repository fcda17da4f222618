"""Conjugate gradients and probes for the matrix of several variables."""

from dataclasses import replace

import numpy as np

from skcovprec._runtime._lanes import LANES
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.filters._coregional import coregional_filter, coregional_slopes
from skcovprec.filters._triangular import AdaptiveFilter
from skcovprec.geometry._samples import SampleStencils
from skcovprec.operators._coregional_matrix import CoregionalMatrix
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Factorization, Solver, Traces
from skcovprec.solvers._pcg import FilteredFactorization, PCGSolver

_PROBE_SHARE = 0.1  # The probes' error, in standard errors. It adds 1% to an estimate's variance.
_FEWEST_PROBES = 5
_MOST_PROBES = 64  # The error that is left with these is reported, and is part of the intervals.


class CoregionalSolver(Solver):
    """The `settings` of a `PCGSolver`, with the filter that has these `stencils`."""

    name = "pcg"

    def __init__(self, settings: PCGSolver, stencils: SampleStencils) -> None:
        self.settings, self.stencils = settings, stencils

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        self.settings._check_settings()
        known = previous if isinstance(previous, _Factorization) else None
        return _Factorization(self.settings, matrix, known, self.stencils)


class _Factorization(FilteredFactorization):
    _matrix: CoregionalMatrix

    def __init__(
        self,
        settings: PCGSolver,
        matrix: CovarianceMatrix,
        previous: FilteredFactorization | None,
        stencils: SampleStencils,
    ) -> None:
        super().__init__(settings, matrix, previous)
        self._stencils, self._information = stencils, np.empty((0, 0))

    @property
    def _variance(self) -> float:
        return float(np.max(self._matrix.covariance.sills[:-1].sum(axis=0)))

    def _new_filter(self) -> AdaptiveFilter:
        matrix = self._matrix
        return coregional_filter(matrix.covariance, matrix.samples, matrix.noise, self._stencils)

    def _control(self, u: Floats, z: Floats) -> Floats:
        matrix = self._matrix
        slopes = coregional_slopes(
            matrix.covariance, matrix.samples, matrix.noise, self._stencils, u, z
        )
        self._information = slopes.information
        return 2 * (slopes.forms - slopes.logdet[:, None])

    @property
    def _batch(self) -> int:
        """Each column is one for each variable in a product, and one for each derivative after."""
        return min(super()._batch, 32)

    def _summary(self) -> Traces:
        return replace(super()._summary(), information=self._information)

    def _fewest_probes(self, n_columns: int) -> int:
        """They fill the lanes of a product that the `n_columns` of the data leave."""
        return max(-n_columns % LANES, _FEWEST_PROBES)

    def _probes_wanted(self, traces: Traces) -> int:
        """Enough for the mean over all directions, since among dozens one is always the worst."""
        assert traces.covariance is not None
        scale = np.sqrt(traces.information.diagonal()).clip(min=1e-150)
        unit = np.outer(scale, scale)
        inverse = np.linalg.pinv(traces.information / unit, 1e-9, hermitian=True)
        share = np.vdot(inverse, traces.covariance / unit) / (4 * len(scale) * _PROBE_SHARE**2)
        return int(min(np.ceil(traces.n_probes * share), _MOST_PROBES))

    def _add_probes(self, wanted: int) -> None:
        first, nothing = self._samples.shape[1], np.empty((self._matrix.shape[0], 0))
        for span in spans(max(wanted - first, 0), self._batch):
            probes = slice(first + span.start, first + span.stop)
            self._samples = np.hstack([self._samples, self._probe(probes, nothing, nothing)[0]])

    def information(self) -> Floats:
        """The filter's."""
        return self.traces().information
