"""The tapered covariance matrix, which is sparse."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.tapered._pattern import TaperPattern


class TaperedMatrix(CovarianceMatrix):
    """K ∘ T, where K is the matrix of `untapered`. Its `covariance` is the tapered one."""

    def __init__(
        self, pattern: TaperPattern, covariance: AnyCovariance, noise: Noise | Floats
    ) -> None:
        super().__init__(pattern.sites, pattern.taper.apply(covariance), noise)
        self.pattern, self.untapered = pattern, covariance

    def updated(self, covariance: AnyCovariance, noise: Noise | None = None) -> Self:
        """The tapered matrix of another untapered covariance."""
        return type(self)(self.pattern, covariance, noise or self.own_noise)

    @cached_property
    def values(self) -> Floats:
        """The matrix on the pattern, then its derivatives: shape (1 + p, entries)."""
        pattern = self.pattern
        if self._arrays is not None:
            return self._arrays[:, pattern.rows, pattern.lower.indices]
        covariance = require_stationary(self.untapered)
        parts = (covariance, *covariance.derivatives)
        values = pattern.field_values(parts)
        values *= pattern.weights
        noise = self.total_noise
        for row, diagonal in zip(values, (noise.variances, *noise.slopes), strict=True):
            row[pattern.diagonal] += diagonal
        return values

    def _matmat(self, columns: Floats) -> Floats:
        if not self.covariance.stationary:
            return self.arrays()[0] @ columns
        return self.pattern.multiply(self.values[0], columns)

    def derivative_products(self, columns: Floats) -> Floats:
        if self._arrays is not None or not self.covariance.stationary:
            return self.arrays()[1:] @ columns
        products = [self.pattern.multiply(values, columns) for values in self.values[1:]]
        return np.reshape(products, (len(products), *columns.shape))

    def cross_product(self, targets: Floats, columns: Floats) -> Floats:
        if (covariance := self.covariance.stationary) is None:
            return super().cross_product(targets, columns)
        out, columns = np.empty((len(targets), columns.shape[1])), np.ascontiguousarray(columns)

        def multiply(rows: Ints, block: csr_array) -> None:
            out[rows] = block @ columns

        self.pattern.each_cross_block(covariance, targets, multiply)
        return out
