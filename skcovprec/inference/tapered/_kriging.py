"""Kriging under the tapered model, where each target sees only the sites near it."""

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels._translate import require_stationary
from skcovprec.operators.tapered._matrix import TaperedMatrix
from skcovprec.solvers._cholesky import SparseCholesky


class TaperedPosterior(Posterior):
    """Exact variances, for one sparse triangular solve a target."""

    matrix: TaperedMatrix

    def _field_variance(self, points: Floats) -> Floats:
        if not isinstance(self.factorization, SparseCholesky):
            return super()._field_variance(points)
        factor, covariance = self.factorization.factor, require_stationary(self.matrix.covariance)
        variance = np.full(len(points), covariance.variance)

        def explain(rows: Ints, block: csr_array) -> None:
            variance[rows] -= factor.inverse_quadratic(block.T)

        self.matrix.pattern.each_cross_block(covariance, points, explain)
        return variance

    def _block_variance(self, blocks: Blocks) -> Floats:
        if not isinstance(self.factorization, SparseCholesky):
            return super()._block_variance(blocks)
        return self._block_variance_nearby(blocks)
