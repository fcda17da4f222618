"""Kriging under the tapered model, where each target sees only the sites near it."""

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._subset_blocks import block_variances
from skcovprec.kernels._contract import require_stationary
from skcovprec.operators.tapered._matrix import TaperedMatrix
from skcovprec.solvers._cholesky import SparseCholesky
from skcovprec.solvers._contract import Solver


class TaperedPosterior(Posterior):
    """Exact variances from a sparse factor, for one triangular solve a target."""

    matrix: TaperedMatrix
    factorization: SparseCholesky

    def _field_variance(self, points: Floats) -> Floats:
        factor, covariance = self.factorization.factor, require_stationary(self.matrix.covariance)
        variance = np.full(len(points), covariance.variance)

        def explain(rows: Ints, block: csr_array) -> None:
            variance[rows] -= factor.inverse_quadratic(block.T)

        self.matrix.pattern.each_cross_block(covariance, points, explain)
        return variance

    def _block_variance(self, blocks: Blocks) -> Floats:
        return block_variances(self._subsets, blocks, self.matrix.resolution)


def tapered_posterior(data: Observations, matrix: TaperedMatrix, solver: Solver) -> Posterior:
    """Any factorization but a sparse one serves the tapered matrix as it does every other."""
    factorization = solver.factor(matrix)
    kind = TaperedPosterior if isinstance(factorization, SparseCholesky) else Posterior
    return kind(data, matrix, factorization)
